//! The systemd unit in `deploy/`.

use assent_harness::LocalCluster;
use rustix::process::Signal;

use crate::support::*;

const UNIT: &str = include_str!("../../../../deploy/assent@.service");

#[tokio::test]
#[ignore = "needs the package systemd"]
async fn systemd_finds_nothing_to_say_about_the_unit() {
    let dir = tempfile::tempdir().unwrap();
    let verify = async |unit: &str| {
        std::fs::write(dir.path().join("assent@.service"), unit).unwrap();
        let mut analyze = program("systemd-analyze", dir.path());
        Ran::of(analyze.args(["verify", "./assent@tm1.service"])).await
    };
    // A misspelt key only gets a warning.
    assert!(verify(&UNIT.replace("Restart=", "Restrat=")).await.err.contains("Restrat"));
    let ran = verify(UNIT).await;
    assert!(ran.code == Some(0) && !ran.err.contains("assent"), "{ran:?}");
}

#[tokio::test]
async fn the_unit_s_command_and_environment_run_a_node_that_stops_cleanly() {
    let mut local = LocalCluster::new(ASSENT, shape(0, 1)).unwrap();
    let (config, state) = (local.config(), local.dir().join("state"));
    let unit = UNIT.replace("%i", "tm1").replace("${ROLE}", "coordinator");
    let unit = unit.replace("/etc/assent/assent.toml", config.to_str().unwrap());
    let unit = unit.replace("/var/lib/assent", state.to_str().unwrap());
    let words = |key| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap().split(' ');
    let mut node = program(words("ExecStart=").next().unwrap(), local.dir());
    node.args(words("ExecStart=").skip(1));
    node.envs(words("Environment=").map(|pair| pair.split_once('=').unwrap()));
    let bin = std::path::Path::new(ASSENT).parent().unwrap();
    let mut node = node.env("PATH", bin).stderr(std::process::Stdio::null()).spawn().unwrap();
    local.start("a", &[]).unwrap();
    assent(&local, &["tx", "a: put k 1"]).await.says(0, &["committed"]);
    signal(node.id().unwrap(), Signal::TERM);
    assert!(node.wait().await.unwrap().success());
    assert!(state.join("tm1/log").is_dir());
}
