//! `assent chaos`: runs bank transfers while injecting faults, and checks the result. The test
//! itself is in `assent_harness::chaos`. This module sets up its cluster and prints its summary.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use assent_client::Protocol;
use assent_cluster::settings::parse_duration;
use assent_harness::chaos::{
    self, Containers, Grey, Options, Plan, Processes, Slips, Stage, Summary, amnesia,
};
use assent_harness::{Engine, Etcd, Shape};
use assent_program::{ConfigArgs, StopSignals};
use clap::{ValueEnum, value_parser};
use serde::Serialize;

use crate::output::{Exit, Output, note};

/// The participant that `--bug` replaces.
const FAULTY: &str = "b";

#[derive(Clone, Copy, ValueEnum)]
enum Protocols {
    #[value(name = "2pc")]
    TwoPhase,
    #[value(name = "3pc")]
    ThreePhase,
    Both,
}

#[derive(Clone, Copy, ValueEnum)]
enum Bug {
    /// A participant that comes back from a crash with its prepared branches aborted
    Amnesia,
}

#[derive(Clone, Copy, ValueEnum)]
enum Resource {
    /// The built-in store
    Store,
    /// A private PostgreSQL server
    Postgres,
    /// A private MariaDB server
    Mariadb,
    /// A private MySQL server, from the folder that ASSENT_MYSQL_BIN names or from PATH
    Mysql,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum GreyFaults {
    /// A node's disk is slow, or hangs
    Disks,
    /// A node's links are slow, and some transfers carry bulk work
    Links,
    /// A node is deaf to its peers or cut off from them, while clients still reach it
    Peers,
    /// None of these
    None,
}

#[derive(clap::Args)]
pub struct Args {
    /// The seed that chooses the faults and the transfers [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How long to inject faults
    #[arg(long, value_name = "D", default_value = "30s", value_parser = parse_duration)]
    duration: Duration,
    /// The commit protocol that the transfers use
    #[arg(long, value_enum, default_value = "both")]
    protocol: Protocols,
    /// How many coordinators to run
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=8))]
    coordinators: u8,
    /// Keep the decision log in a private etcd of three members, and kill its leader too
    #[arg(long)]
    etcd: bool,
    /// How many backup TMs to run
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(0..=8))]
    backups: u8,
    /// How many participants to run
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(2..=7))]
    participants: u8,
    /// Where the participants keep their accounts: a comma-separated list, assigned to them in
    /// turn. Database servers are also killed and failed over
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',', conflicts_with_all = ["bug", "compose"])]
    resources: Vec<Resource>,
    /// Have services join most transfers on their own database connections. Some are killed between
    /// two statements, and some prepare late
    #[arg(long, requires = "resources")]
    join: bool,
    /// Also make an operator's slips: a comma-separated list
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',', conflicts_with_all = ["bug", "compose"])]
    slips: Vec<Slips>,
    /// The faults that leave a node half dead: a comma-separated list. Containers cannot have them
    /// [default: disks,links,peers]
    #[arg(
        long,
        value_enum,
        value_name = "LIST",
        value_delimiter = ',',
        conflicts_with = "compose"
    )]
    grey: Vec<GreyFaults>,
    /// How many transfers run at once
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u16).range(1..=256))]
    clients: u16,
    /// Replace one participant with a faulty one, to show that the checks catch it
    #[arg(long, value_enum)]
    bug: Option<Bug>,
    /// Test the running containers of this Docker Compose project. Give their cluster file with
    /// --config
    #[arg(long, value_name = "PROJECT", conflicts_with_all = ["coordinators", "etcd", "backups", "participants", "bug"])]
    compose: Option<String>,
    /// Also write an HTML report, with a timeline for each node
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Keep the histories, logs and data in this new folder [default: a temporary folder, kept only
    /// after a failure]
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

/// The `--json` output.
#[derive(Serialize)]
struct Printed<'a> {
    seed: u64,
    #[serde(flatten)]
    summary: &'a Summary,
    repeat: &'a str,
    files: Option<String>,
}

impl Args {
    /// Returns the command line that repeats this run.
    fn repeat(&self, seed: u64, config: &ConfigArgs) -> String {
        fn name(value: impl ValueEnum) -> String {
            value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
        }
        let mut flags = vec![
            ("seed", seed.to_string()),
            ("duration", humantime::format_duration(self.duration).to_string()),
            ("protocol", name(self.protocol)),
            ("clients", self.clients.to_string()),
        ];
        if let Some(project) = &self.compose {
            flags.push(("compose", project.clone()));
            flags.extend(config.config.iter().map(|path| ("config", path.display().to_string())));
        } else {
            flags.push(("coordinators", self.coordinators.to_string()));
            flags.push(("backups", self.backups.to_string()));
            flags.push(("participants", self.participants.to_string()));
        }
        let resources: Vec<String> = self.resources.iter().copied().map(name).collect();
        flags.extend((!resources.is_empty()).then(|| ("resources", resources.join(","))));
        let slips: Vec<String> = self.slips.iter().copied().map(name).collect();
        flags.extend((!slips.is_empty()).then(|| ("slips", slips.join(","))));
        let grey: Vec<String> = self.grey.iter().copied().map(name).collect();
        flags.extend((!grey.is_empty()).then(|| ("grey", grey.join(","))));
        flags.extend(self.bug.map(|bug| ("bug", name(bug))));
        flags.extend(config.set.iter().map(|pair| ("set", pair.clone())));
        let flag = |(flag, value): &(_, String)| format!(" --{flag} {}", shell_words::quote(value));
        let etcd = if self.etcd { " --etcd" } else { "" };
        let join = if self.join { " --join" } else { "" };
        format!("assent chaos{}{etcd}{join}", flags.iter().map(flag).collect::<String>())
    }

    /// The families of grey faults that the run includes.
    fn grey(&self) -> Vec<Grey> {
        if self.grey.is_empty() && self.compose.is_none() {
            return Grey::ALL.into();
        }
        let family = |chosen: &GreyFaults| match chosen {
            GreyFaults::Disks => Some(Grey::Disks),
            GreyFaults::Links => Some(Grey::Links),
            GreyFaults::Peers => Some(Grey::Peers),
            GreyFaults::None => None,
        };
        self.grey.iter().filter_map(family).collect()
    }

    /// Starts the cluster to be tested, or attaches to the containers of `--compose`.
    async fn stage(&self, config: &ConfigArgs, dir: &Path) -> Result<Box<dyn Stage>> {
        if let Some(project) = &self.compose {
            return Ok(Box::new(Containers::attach(project, config.load()?, dir).await?));
        }
        let shape = Processes::shape(self.backups.into(), self.participants.into());
        let shape = Shape {
            dir: Some(dir.to_owned()),
            coordinators: self.coordinators.into(),
            clocks: self.slips.contains(&Slips::Clocks),
            disks: self.grey().contains(&Grey::Disks),
            ..shape
        };
        let mut shape = shape.with_all(&config.set)?;
        let mut etcd = None;
        if self.etcd {
            shape = shape.with_etcd(etcd.insert(Etcd::start(3, &[]).await?));
        }
        let engine = |resource: &Resource| match resource {
            Resource::Store => None,
            Resource::Postgres => Some(Engine::Postgres),
            Resource::Mariadb => Some(Engine::MariaDb),
            Resource::Mysql => Some(Engine::MySql),
        };
        let engines: Vec<_> = self.resources.iter().map(engine).collect();
        let program = std::env::current_exe()?;
        let mut processes = match self.bug {
            Some(Bug::Amnesia) => Processes::launch(program, shape, Some(FAULTY)).await?,
            None => Processes::launch_on(program, shape, &engines).await?,
        };
        processes.etcd = etcd;
        Ok(Box::new(processes))
    }

    fn options(&self, seed: u64, out: Output) -> Options {
        Options {
            seed,
            protocols: match self.protocol {
                Protocols::TwoPhase => vec![Protocol::TwoPhase],
                Protocols::ThreePhase => vec![Protocol::ThreePhase],
                Protocols::Both => vec![Protocol::TwoPhase, Protocol::ThreePhase],
            },
            clients: self.clients.into(),
            join: self.join,
            slips: self.slips.clone(),
            grey: self.grey(),
            report: self.report.clone(),
            progress: if out.json { |_| {} } else { |line| note(line) },
            ..Options::default()
        }
    }

    /// Runs the test. A first signal stops the faults early, and the checks still run. A second one
    /// ends the run, and the result is then `None`.
    async fn play(&self, stage: &mut dyn Stage, options: &Options) -> Result<Option<Summary>> {
        let mut signals = StopSignals::listen()?;
        let interrupted = Cell::new(false);
        let bank = stage.bank();
        let plan = Plan::new(stage.cluster(), stage.repertoire(), options);
        let run = chaos::run(stage, &bank, options, async |nemesis| {
            if let Some(Bug::Amnesia) = self.bug {
                for step in amnesia::provoke(FAULTY, options.patience) {
                    nemesis.step(step).await?;
                }
            }
            nemesis.follow(plan, self.duration, &interrupted).await
        });
        let interruption = async {
            signals.next().await;
            note("healing and checking now; a second Ctrl-C ends the run at once");
            interrupted.set(true);
            signals.next().await;
        };
        tokio::select! {
            summary = run => summary.map(Some),
            () = interruption => Ok(None),
        }
    }
}

/// Creates the folder for the run's files. It must be empty, because old histories in it would be
/// checked as part of this run.
fn folder(keep: Option<&Path>) -> Result<PathBuf> {
    let Some(dir) = keep else {
        let dir = tempfile::Builder::new().prefix("assent-chaos-").tempdir();
        return Ok(dir.context("cannot create a temporary folder; check TMPDIR")?.keep());
    };
    let entries = fs::create_dir_all(dir).and_then(|()| fs::read_dir(dir));
    let mut entries = entries.with_context(|| format!("cannot create {}", dir.display()))?;
    ensure!(entries.next().is_none(), "{} is not empty: give --keep a new folder", dir.display());
    Ok(dir.to_owned())
}

pub async fn run(args: Args, config: &ConfigArgs, out: Output) -> Result<Exit> {
    ensure!(
        !args.grey.contains(&GreyFaults::None) || args.grey().is_empty(),
        "--grey has both `none` and a fault: give one or the other"
    );
    // A random seed is cut to 32 bits, so that it is short enough to type.
    let seed = args.seed.map_or_else(|| assent_runtime::random().map(|n| n >> 32), Ok)?;
    let repeat = args.repeat(seed, config);
    let dir = folder(args.keep.as_deref())?;
    // Removes the folder unless `--keep` named it, and returns true if it did.
    let remove_files = || args.keep.is_none() && fs::remove_dir_all(&dir).is_ok();
    let stage = async {
        // Check the report's path now, rather than fail after a long run.
        if let Some(page) = &args.report {
            let folder =
                page.parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."));
            let page_text = page.display();
            ensure!(
                folder.is_dir() && !page.is_dir(),
                "cannot write {page_text}: give --report a file in a folder that exists"
            );
        }
        args.stage(config, &dir).await
    };
    let mut stage = stage.await.inspect_err(|_| _ = remove_files())?;
    out.line(&repeat);
    let played = args.play(&mut *stage, &args.options(seed, out)).await;
    drop(stage);
    let played = played.with_context(|| {
        format!("the run could not finish (its files are in {})", dir.display())
    })?;
    let Some(summary) = played else {
        remove_files();
        return Ok(Exit::Interrupted);
    };
    let files = (!(summary.passed && remove_files())).then(|| dir.display().to_string());
    out.line(format!("\nTo repeat: {repeat}"));
    files.iter().for_each(|dir| out.line(format!("Files: {dir}")));
    out.line(&summary);
    out.value(&Printed { seed, summary: &summary, repeat: &repeat, files });
    Ok(if summary.passed { Exit::Success } else { Exit::Failure })
}
