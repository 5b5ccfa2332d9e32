//! The released program and its Python participant, and moving a node from that program to this one.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::LazyLock;

use anyhow::{anyhow, ensure};
use assent_client::admin;
use assent_harness::{LocalCluster, Shape, eventually};
use assent_proto::v1::Description;
use tokio::process::{Child, Command};

use crate::support::*;

fn given(variable: &str) -> PathBuf {
    let path = std::env::var_os(variable);
    path.unwrap_or_else(|| panic!("{variable} is not set: run `.ci/run upgrade`")).into()
}

/// The released `assent`, with the feature `etcd`.
pub static RELEASED: LazyLock<PathBuf> = LazyLock::new(|| given("ASSENT_RELEASED"));

/// TMs, the participants `a` and `b`, and these participants without an address. A client is answered soon
/// although a participant is down.
pub fn bank_shape(backups: usize, without_address: &[&str]) -> Shape {
    let table = |name| format!("\n[[node]]\nname = {name:?}\nrole = \"participant\"\n");
    let appendix = without_address.iter().map(table).collect();
    let mut shape = Shape { appendix, ..shape(backups, 2).with("timeouts.apply", "500ms") };
    // The released program refuses a setting that it does not know.
    shape.settings.retain(|line| !line.starts_with("timeouts.stall"));
    shape
}

/// Starts a cluster on the released program. Nodes that start later run this one.
pub async fn launch_released(shape: Shape) -> LocalCluster {
    let mut local = LocalCluster::launch(&*RELEASED, shape).await.unwrap();
    local.set_program(ASSENT);
    local
}

/// Starts one node on the released program.
pub fn start_released(local: &mut LocalCluster, name: &str, flags: &[&str]) {
    let usual = local.set_program(&*RELEASED);
    local.start(name, flags).unwrap();
    local.set_program(usual);
}

/// A command of the released program, for the cluster whose file is in `dir`.
pub fn released_command(dir: &Path, args: &[&str]) -> Command {
    let mut command = program(&*RELEASED, dir);
    command.env("ASSENT_CONFIG", dir.join("cluster.toml")).args(args);
    command
}

/// Runs the released program on this cluster.
pub async fn released(local: &LocalCluster, args: &[&str]) -> Ran {
    Ran::of(&mut released_command(local.dir(), args)).await
}

/// Runs the Python participant until its input closes, so that it never outlives the test.
const TETHERED: &str = "import os, threading, participant
threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
participant.main()";

/// Starts the released Python participant under the name `ledger`, and waits until it takes work.
pub async fn start_ledger(local: &LocalCluster) -> Child {
    let example = given("ASSENT_RELEASED_EXAMPLE");
    let mut python = program(example.join("venv/bin/python"), local.dir());
    python.args(["-c", TETHERED, "cluster.toml", "ledger", "ledger.db"]);
    python.env("PYTHONPATH", &example).stdin(Stdio::piped());
    let output = std::fs::File::create(local.dir().join("ledger.log")).unwrap();
    let child = python.stderr(output).spawn().unwrap();
    let takes_work = async || {
        let ran = released(local, &["tx", "ledger: add probe 0"]).await;
        ensure!(ran.code == Some(0), "{ran:?}\n{}", local.log("ledger"));
        Ok(())
    };
    eventually("the ledger to take work", takes_work).await.unwrap();
    child
}

/// Waits until a TM hears the ledger. The cluster file does not list it, so nothing else waits for it.
pub async fn wait_for_ledger(local: &LocalCluster, tm: &str) {
    let hears_ledger = async || {
        let peers = describe(local, tm).await.peers;
        ensure!(peers.iter().any(|peer| peer.name == "ledger"), "it hears {peers:?}");
        Ok(())
    };
    eventually("the ledger to connect", hears_ledger).await.unwrap();
}

/// What a node says of itself, once it is ready.
pub async fn describe(local: &LocalCluster, name: &str) -> Description {
    let node = local.cluster().settings().expect_node(name).unwrap();
    let ready = async || {
        let seen = admin::describe(local.cluster(), node).await.map_err(|e| anyhow!("{e}"))?;
        ensure!(seen.ready, "it is not ready");
        Ok(seen)
    };
    eventually(&format!("{name} to be ready"), ready).await.unwrap()
}

/// Stops a node cleanly, and starts it on this program.
pub async fn restart(local: &mut LocalCluster, name: &str) {
    assert!(local.stop(name).await.unwrap().success(), "{name} did not stop cleanly");
    local.start(name, &[]).unwrap();
    local.wait_connected().await.unwrap();
}

/// Waits until the upgraded node `name` says that the cutover awaits exactly these nodes.
pub async fn wait_awaited(local: &LocalCluster, name: &str, expected: &[&str]) {
    let awaits = async || {
        let Description { upgrading, awaited, .. } = describe(local, name).await;
        ensure!(upgrading && awaited == expected, "upgrading: {upgrading}; awaited: {awaited:?}");
        Ok(())
    };
    eventually(&format!("{name} to await {expected:?}"), awaits).await.unwrap();
}

/// Waits until every node with an address runs this program, and has completed the cutover.
pub async fn wait_cutover(local: &LocalCluster) {
    for node in local.cluster().settings().nodes.iter().filter(|node| node.address.is_some()) {
        let done = async || {
            let seen = describe(local, node.name.as_str()).await;
            ensure!(seen.file.is_some(), "it runs the released program");
            ensure!(!seen.upgrading, "it awaits {:?}", seen.awaited);
            Ok(())
        };
        eventually(&format!("{} to complete the cutover", node.name), done).await.unwrap();
    }
}

/// Starts a cluster on the released program, and upgrades all of it.
pub async fn launch_upgraded(shape: Shape) -> LocalCluster {
    let mut local = launch_released(shape).await;
    for name in local.names() {
        restart(&mut local, &name).await;
    }
    wait_cutover(&local).await;
    local
}

/// Ends a node, and empties its data directory.
pub fn lose_disk(local: &mut LocalCluster, name: &str) {
    local.kill(name).unwrap();
    std::fs::remove_dir_all(local.data_dir(name).unwrap()).unwrap();
}

/// The cluster file without the named node.
pub fn without_node(file: &str, name: &str) -> String {
    let is_other = |table: &&str| !table.starts_with(&format!("\nname = {name:?}\n"));
    file.split("[[node]]").filter(is_other).collect::<Vec<_>>().join("[[node]]")
}
