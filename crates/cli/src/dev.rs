//! `assent dev`: runs a local cluster, which the other commands find with no configuration.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use assent_client::Name;
use assent_cluster::settings::role_name;
use assent_core::UnsettledState;
use assent_harness::{LocalCluster, Shape};
use assent_program::{ConfigArgs, StopSignals};
use serde_json::json;

use crate::issue::write_secret;
use crate::output::{Exit, Output, note};

#[derive(clap::Args)]
pub struct Args {
    /// How many backup TMs to run
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(0..=8))]
    backups: u8,
    /// How many participants to run with the built-in store. They are called a, b, c and so on
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=26))]
    participants: u8,
    /// Also run a participant over this PostgreSQL, MariaDB or MySQL database, for services to join.
    /// Repeat it for each database
    #[arg(long, value_name = "NAME=URL")]
    database: Vec<String>,
    /// Keep the data, logs and histories here [default: a temporary folder or, with --database, one
    /// beside the cluster file that the other commands find]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

/// How long a stop waits for transactions to end in the user's databases.
const LAST_ABORTS: Duration = Duration::from_secs(10);

/// The copy of the cluster file that other commands find. It is removed when this is dropped.
struct Published {
    path: PathBuf,
    /// This lock keeps a second `assent dev` from replacing the file.
    _lock: File,
}

impl Published {
    fn claim() -> Result<Published> {
        let path = assent_cluster::dev_file()
            .context("there is no folder for the cluster file: set HOME or XDG_STATE_HOME")?;
        let lock = path.parent().map_or(Ok(()), fs::create_dir_all);
        let lock = lock.and_then(|()| File::create(path.with_extension("lock")));
        let lock =
            lock.with_context(|| format!("cannot write {}; set XDG_STATE_HOME", path.display()))?;
        lock.try_lock()
            .map_err(|_| anyhow!("`assent dev` is already running: use it, or stop it"))?;
        Ok(Published { path, _lock: lock })
    }
}

impl Drop for Published {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Adds a participant for each `NAME=URL`. The URLs go in files that only this user can read, since they may
/// have passwords, and no error quotes one.
fn add_databases(shape: &mut Shape, databases: &[String], dir: &Path) -> Result<()> {
    let tms = shape.coordinators + shape.backups;
    for database in databases {
        let pair =
            database.split_once('=').and_then(|(n, url)| Some((n.parse::<Name>().ok()?, url)));
        let (name, url) = pair.context(
            "--database takes NAME=URL, such as east=postgres://app@localhost/east, with a name of 1 \
             to 32 letters, digits, '-', '_' or '.'",
        )?;
        let name = name.to_string();
        let is_taken = shape.others.contains(&name) || (1..=tms).any(|n| name == format!("tm{n}"));
        ensure!(!is_taken, "two nodes are called {name}: give --database another name");
        let file = std::path::absolute(dir.join(format!("{name}.url")))?;
        write_secret(&file, url)?;
        let file = file
            .to_str()
            .context("the folder's path is not UTF-8: choose another with --data-dir")?;
        shape.keys.insert(name.clone(), format!("resource_file = {}\n", json!(file)));
        shape.others.push(name);
    }
    Ok(())
}

pub async fn run(args: Args, config: &ConfigArgs, out: Output) -> Result<Exit> {
    let mut signals = StopSignals::listen()?;
    let published = Published::claim()?;
    let shape = Shape::new(args.backups.into(), args.participants.into());
    let mut shape = Shape { name: "dev".into(), usual_ports: true, dir: args.data_dir, ..shape };
    if !args.database.is_empty() {
        // A branch that is prepared in the user's database outlives this run, and only these logs can end it.
        let dir = shape.dir.get_or_insert_with(|| published.path.with_file_name("dev")).clone();
        add_databases(&mut shape, &args.database, &dir)?;
    }
    let mut local = LocalCluster::new(std::env::current_exe()?, shape.with_all(&config.set)?)?;
    fs::copy(local.config(), &published.path)?;
    tokio::select! {
        ended = watch(&mut local, out) => ended?,
        () = signals.next() => {}
    }
    // Stop the nodes cleanly, unless a second signal arrives.
    if !args.database.is_empty() {
        let is_finished = tokio::select! {
            finished = tokio::time::timeout(LAST_ABORTS, finish(&mut local)) => matches!(finished, Ok(Ok(()))),
            () = signals.next() => false,
        };
        if !is_finished {
            note(
                "A branch may still be prepared, and keep its locks. To finish it, run this command again.",
            );
        }
    }
    for name in local.running().iter().rev() {
        tokio::select! {
            _ = local.stop(name) => {}
            () = signals.next() => break,
        }
    }
    Ok(Exit::Success)
}

/// Aborts the transactions that are open, so that no branch stays prepared in the user's databases.
async fn finish(local: &mut LocalCluster) -> Result<()> {
    let client = local.client();
    for name in local.names() {
        for (id, state) in local.unsettled(&name).await? {
            if state == UnsettledState::Open.as_str() {
                client.resume(id.parse()?).abort().await?;
            }
        }
    }
    local.wait_settled().await
}

/// Prints each reason for which a participant waits for its database, once. It never returns.
async fn explain_waits(logs: &[PathBuf]) {
    let mut printed = BTreeSet::new();
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        for log in logs.iter().filter_map(|log| fs::read_to_string(log).ok()) {
            let last = log.lines().rfind(|line| line.contains("is waiting for its database"));
            if let Some(line) = last.filter(|line| printed.insert(line.to_string())) {
                note(line);
            }
        }
    }
}

/// Starts the nodes, and reports any that exits. Such a node is not restarted, because the user may
/// have killed it on purpose.
async fn watch(local: &mut LocalCluster, out: Output) -> Result<()> {
    let cluster = local.cluster().clone();
    let nodes = &cluster.settings().nodes;
    let databases: Vec<Name> = nodes.iter().filter(|n| n.has_database()).map(|n| n.name).collect();
    // A folder that is kept has the output of earlier runs, which would be quoted with this one's errors.
    let log_of = |name: &Name| local.dir().join(format!("{name}.log"));
    let logs: Vec<PathBuf> = databases.iter().map(log_of).collect();
    logs.iter().for_each(|log| _ = fs::rename(log, log.with_extension("earlier.log")));
    tokio::select! {
        started = local.start_rest() => started?,
        never = explain_waits(&logs) => never,
    }
    let rows: Vec<[String; 4]> = nodes
        .iter()
        .map(|node| {
            let pid = local.pid(node.name.as_str()).unwrap_or_default().to_string();
            let address = node.address.clone().unwrap_or_default();
            [node.name.to_string(), role_name(node.role).into(), address, pid]
        })
        .collect();
    let pids: serde_json::Map<_, _> =
        local.names().into_iter().map(|name| (name.clone(), json!(local.pid(&name)))).collect();
    let tms = cluster.settings().tms().filter_map(|tm| tm.address.as_deref());
    let consoles: Vec<String> = tms.map(|address| format!("http://{address}/")).collect();
    let config = local.config();
    out.value(&json!({"config": config.to_string_lossy(), "pids": pids, "consoles": consoles}));
    out.table([["NAME", "ROLE", "ADDRESS", "PID"].map(String::from)].into_iter().chain(rows));
    let dir = local.dir().display().to_string();
    out.line(format!("\nThe cluster file, logs and histories are in {dir}"));
    out.line(format!("The console is at {}", consoles.join(" and ")));
    let tm = nodes.first().and_then(|tm| tm.address.as_deref()).unwrap_or_default();
    let first_step = match databases.first() {
        Some(name) => format!(
            "curl {tm}/v1/transactions -H 'Content-Type: application/json' -d '{{\"join\": [\"{name}\"]}}'"
        ),
        None => "assent tx 'a: add alice 100'".into(),
    };
    out.line(format!("Ready; Ctrl-C stops it. In another terminal, try:\n  {first_step}"));
    if std::env::var_os("ASSENT_CONFIG").is_some() || fs::exists("assent.toml").unwrap_or(false) {
        note(format!(
            "Other commands will use ASSENT_CONFIG or ./assent.toml instead of this cluster, so pass --config {}",
            config.display()
        ));
    }
    let mut running = local.names();
    loop {
        tokio::time::sleep(Duration::from_millis(200)).await;
        for node in nodes.iter().filter(|node| running.contains(&node.name.to_string())) {
            let name = node.name;
            let role = role_name(node.role);
            if !local.is_running(name.as_str()) {
                let file = |file: &str| shell_words::quote(&format!("{dir}/{file}")).into_owned();
                let config = file("cluster.toml");
                let history = file(&format!("{name}.jsonl"));
                note(format!(
                    "{name} has exited. To bring it back:\n  \
                     assent {role} --node {name} --config {config} --history {history}"
                ));
            }
        }
        running.retain(|name| local.is_running(name));
    }
}
