//! `assent dev`: runs a local cluster, which the other commands find with no configuration.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use assent_cluster::settings::role_name;
use assent_harness::{LocalCluster, Shape};
use assent_program::{ConfigArgs, StopSignals};
use serde_json::json;

use crate::output::{Exit, Output, note};

#[derive(clap::Args)]
pub struct Args {
    /// How many backup TMs to run
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(0..=8))]
    backups: u8,
    /// How many participants to run. They are called a, b, c and so on
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=26))]
    participants: u8,
    /// Keep the data, logs and histories here [default: a temporary folder]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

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

pub async fn run(args: Args, config: &ConfigArgs, out: Output) -> Result<Exit> {
    let mut signals = StopSignals::listen()?;
    let published = Published::claim()?;
    let shape = Shape::new(args.backups.into(), args.participants.into());
    let shape = Shape { name: "dev".into(), usual_ports: true, dir: args.data_dir, ..shape };
    let mut local = LocalCluster::new(std::env::current_exe()?, shape.with_all(&config.set)?)?;
    fs::copy(local.config(), &published.path)?;
    tokio::select! {
        ended = watch(&mut local, out) => ended?,
        () = signals.next() => {}
    }
    // Stop the nodes cleanly, unless a second signal arrives.
    for name in local.running().iter().rev() {
        tokio::select! {
            _ = local.stop(name) => {}
            () = signals.next() => break,
        }
    }
    Ok(Exit::Success)
}

/// Starts the nodes, and reports any that exits. Such a node is not restarted, because the user may
/// have killed it on purpose.
async fn watch(local: &mut LocalCluster, out: Output) -> Result<()> {
    local.start_rest().await?;
    let cluster = local.cluster().clone();
    let nodes = &cluster.settings().nodes;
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
    out.value(&json!({"config": local.config().to_string_lossy(), "pids": pids}));
    out.table([["NAME", "ROLE", "ADDRESS", "PID"].map(String::from)].into_iter().chain(rows));
    let dir = local.dir().display().to_string();
    out.line(format!("\nThe cluster file, logs and histories are in {dir}"));
    out.line("Ready; Ctrl-C stops it. In another terminal, try:\n  assent tx 'a: add alice 100'");
    if std::env::var_os("ASSENT_CONFIG").is_some() || fs::exists("assent.toml").unwrap_or(false) {
        let config = local.config();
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
