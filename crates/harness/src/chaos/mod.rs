//! Runs bank transfers under faults, and then checks the result. `docs/chaos.md` is the manual.
//!
//! A run is put together from a [`Stage`], where the nodes run, and a [`Bank`], which says what
//! each participant's [`Accounts`] live in. A script gives the faults to the [`Nemesis`].

mod accounts;
pub mod amnesia;
mod audit;
mod containers;
mod databases;
mod failover;
mod gap;
mod grey;
mod load;
mod majority;
mod nemesis;
mod network;
mod plan;
mod processes;
mod service;
mod settle;
mod slip;
mod stage;
mod summary;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use assent_client::Protocol;

pub use self::accounts::{Accounts, Bank, Books, BuiltIn, Expected, Leg};
pub use self::containers::{Containers, docker};
pub use self::failover::Failover;
pub use self::gap::Gap;
pub use self::grey::Grey;
use self::load::Load;
pub use self::nemesis::Nemesis;
use self::nemesis::Tally;
pub use self::network::{CLIENTS, Network};
pub use self::plan::{Fault, Plan, Step};
pub use self::processes::Processes;
pub use self::service::Joins;
pub use self::slip::{Change, Layout, OtherLog, Slips};
pub use self::stage::{Cut, Life, Repertoire, Stage};
pub use self::summary::{Check, Problem, Summary, Transfers};

/// How a run loads the cluster and reports.
#[derive(Clone, Debug)]
pub struct Options {
    /// The seed that chooses the transfers and the faults.
    pub seed: u64,
    /// The protocols from which each transfer picks one.
    pub protocols: Vec<Protocol>,
    /// How many transfers run at once.
    pub clients: usize,
    /// Whether services join most transfers on databases, in place of sending named statements.
    pub join: bool,
    /// The slips that a plan includes. With any, the clients also ask about earlier transfers.
    pub slips: Vec<Slips>,
    /// The grey faults that a plan includes. Only [`Processes`] can inject them.
    pub grey: Vec<Grey>,
    /// How long a healed cluster may take to commit again, and to settle.
    pub patience: Duration,
    /// Where to write the history's page.
    pub report: Option<PathBuf>,
    /// The function that prints each line of progress.
    pub progress: fn(&str),
}

impl Default for Options {
    fn default() -> Options {
        Options {
            seed: 0,
            protocols: vec![Protocol::TwoPhase, Protocol::ThreePhase],
            clients: 4,
            join: false,
            slips: Vec::new(),
            grey: Vec::new(),
            patience: Duration::from_secs(60),
            report: None,
            progress: |line| eprintln!("{line}"),
        }
    }
}

/// Runs transfers for as long as `script` does. Then heals, waits, and checks.
///
/// Whatever the cluster does wrong is in the summary. An error means that the run itself failed.
pub async fn run(
    stage: &mut dyn Stage,
    bank: &Bank,
    options: &Options,
    script: impl AsyncFnOnce(&mut Nemesis<'_>) -> Result<()>,
) -> Result<Summary> {
    let load = Load::open(stage, bank, options).await?;
    let mut nemesis = Nemesis::new(stage, &load, options)?;
    let faults = async {
        let scripted = script(&mut nemesis).await;
        // Heal even after an error, because containers outlive the run.
        let healed = nemesis.finish().await;
        load.stop();
        scripted.and(healed)
    };
    let (faults, loaded) = tokio::join!(faults, load.run());
    faults.and(loaded)?;

    nemesis.say("waiting for every transaction to finish");
    let mut problems = load.resolve(options.patience).await?;
    problems.extend(settle::wait(nemesis.cluster(), nemesis.gone(), options.patience).await);
    nemesis.say("checking the stores and the history");
    problems.extend(load.audit().await);
    problems.extend(load.wrong_answers());
    let Tally { faults, crash_points, problems: failures } = nemesis.end().await?;
    problems.extend(failures);

    let checks = assent_history::Options { require_finished: true, html: options.report.clone() };
    let history = assent_history::check(&stage.histories().await?, &checks)?;
    Ok(Summary::new(load.transfers(), load.longest_gap(), faults, crash_points, history, problems))
}
