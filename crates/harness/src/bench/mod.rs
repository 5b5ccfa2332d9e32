//! Runs the benchmark. Clients make transfers as fast as they can, and the participants' data is
//! then checked against what the clients were told.

mod fault;
mod http;
mod join;
mod load;
mod machine;
mod postgres;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use assent_client::{Client, Cluster, Protocol};
use serde::Serialize;

pub use self::fault::Fault;
use self::load::Workload;
pub use self::machine::Usage;
use crate::{LocalCluster, Shape};

/// What to run.
#[derive(Clone, Debug)]
pub struct Plan {
    /// How many transactions are under way at once.
    pub clients: usize,
    /// How long the load runs before it is measured.
    pub warmup: Duration,
    /// How long it is measured.
    pub duration: Duration,
    /// The protocol.
    pub protocol: Protocol,
    /// How many participants each transaction changes.
    pub participants: usize,
    /// How many keys each participant has. A transaction picks among them at random.
    pub keys: usize,
    /// The percentage of transactions that use the same one key on every participant.
    pub hot: u8,
    /// Whether each participant is a private PostgreSQL server, and not the built-in store.
    pub postgres: bool,
    /// Whether the clients join those servers. The run then also measures named statements, in turn.
    pub join: bool,
    /// Whether the clients use HTTP and JSON, each on a connection of its own.
    pub http: bool,
}

/// What a run measured.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Figures {
    /// Transactions that every participant applied, per second.
    pub tx_per_s: f64,
    /// The median time from begin until every participant had applied the commit.
    pub p50_ms: f64,
    /// Its 99th percentile.
    pub p99_ms: f64,
    /// Its maximum.
    pub max_ms: f64,
    /// Transactions that committed while the load was measured.
    pub committed: u64,
    /// Those of them that used the hot key on every participant, if the plan has a hot key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hot_committed: Option<u64>,
    /// In a run with joined branches, the rate with named statements.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub named_tx_per_s: Option<f64>,
    /// Transactions that aborted, or were refused, by kind.
    pub failed: BTreeMap<&'static str, u64>,
    /// The plan's number of clients.
    pub clients: usize,
    /// The plan's protocol.
    pub protocol: String,
    /// The median time of a small write and its sync, on this machine at rest.
    pub sync_us: f64,
    /// The median time of a question and its answer on a stream to a TM, at rest.
    pub round_trip_us: f64,
    /// What each process used. Empty on a given cluster, or where there is no `/proc`.
    pub nodes: BTreeMap<String, Usage>,
    /// From the coordinator's loss until the last of its transactions had ended everywhere.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub takeover_ms: Option<f64>,
    /// From the coordinator's start after the run until it was ready.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restart_ms: Option<f64>,
    /// How many outcomes the coordinator retained after that restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retained: Option<u64>,
    /// Where the participants' data differs from what clients were told. Empty if the check passed.
    pub mismatches: Vec<String>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `plan` on a cluster of its own, with `program` as its nodes.
pub async fn on_new_cluster(
    program: &Path,
    mut shape: Shape,
    plan: &Plan,
    fault: Option<Fault>,
) -> Result<Figures> {
    let takeover = fault.is_some_and(Fault::needs_backup);
    ensure!(!takeover || shape.backups > 0, "that fault needs a backup TM: add --backups 1");
    let mut servers = Vec::new();
    if plan.postgres {
        (servers, shape.appendix) = postgres::start(plan).await?;
        shape.participants = 0;
    }
    let mut local = LocalCluster::launch(program, Shape { histories: takeover, ..shape }).await?;
    let workload = Workload::new(local.cluster(), plan, &servers)?;
    let mut figures = calibrate(&workload.client, local.dir(), plan).await?;
    let idle = machine::sample(&local);
    let mut struck = None;
    let strike = async {
        if let Some(fault) = fault.filter(|_| takeover) {
            tokio::time::sleep(plan.warmup + plan.duration / 2).await;
            struck = Some(fault.strike(&mut local).await?);
        }
        Ok(())
    };
    let (tally, ()) = tokio::try_join!(workload.run(), strike)?;
    figures.nodes = machine::usage(&local, &idle, tally.all_committed);
    tally.report(plan, &mut figures);
    figures.mismatches = workload.check(&tally, &servers).await?;
    if let Some(struck) = struck {
        figures.takeover_ms = Some(fault::takeover_ms(&local, struck)?);
    } else if fault.is_some() {
        let restart = fault::restart(&mut local).await?;
        figures.restart_ms = Some(restart.ms);
        figures.retained = Some(restart.retained);
    }
    Ok(figures)
}

/// Runs `plan` on a running cluster, under keys of its own, and then deletes them.
pub async fn on_cluster(cluster: &Cluster, plan: &Plan) -> Result<Figures> {
    let workload = Workload::new(cluster, plan, &[])?;
    let mut figures = calibrate(&workload.client, &std::env::temp_dir(), plan).await?;
    let tally = workload.run().await?;
    tally.report(plan, &mut figures);
    figures.mismatches = workload.check(&tally, &[]).await?;
    if figures.mismatches.is_empty() {
        workload.clean_up().await.context("cannot delete the keys under bench/")?;
    }
    Ok(figures)
}

async fn calibrate(client: &Client, dir: &Path, plan: &Plan) -> Result<Figures> {
    Ok(Figures {
        clients: plan.clients,
        protocol: plan.protocol.to_string(),
        round_trip_us: machine::round_trip_us(client).await?,
        sync_us: machine::sync_us(dir).context("cannot measure the time of a sync")?,
        ..Figures::default()
    })
}
