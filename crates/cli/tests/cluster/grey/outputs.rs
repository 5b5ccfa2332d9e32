//! A node's log output, history and spans go to places that may stop taking them.

use std::io::Write;
use std::net::TcpListener;
use std::process::Stdio;

use assent_client::Protocol::TwoPhase;
use assent_harness::LocalCluster;
use rustix::process::Signal;

use crate::support::*;

/// Commits enough to fill any pipe with what the participant has to say about it.
async fn commit_many(local: &LocalCluster) {
    let client = local.client();
    for _ in 0..8 {
        futures_util::future::join_all((0..100).map(|_| commits(local, &client, TwoPhase))).await;
    }
}

#[tokio::test]
async fn a_node_whose_log_output_nobody_reads_works_on_and_stops_cleanly() {
    let mut local = LocalCluster::new(ASSENT, shape(0, 1)).unwrap();
    local.start("tm1", &[]).unwrap();
    let (_unread, mut pipe) = std::io::pipe().unwrap();
    let mut command = program(ASSENT, local.dir());
    command
        .args(["participant", "--node", "a", "--log", "debug"])
        .env("ASSENT_CONFIG", local.config());
    let mut node = command.stderr(Stdio::from(pipe.try_clone().unwrap())).spawn().unwrap();
    // This thread keeps the pipe full, and ends when the test closes it.
    std::thread::spawn(move || pipe.write_all(&vec![b'\n'; 16 << 20]));
    commit_many(&local).await;
    signal(node.id().unwrap(), Signal::TERM);
    assert!(tokio::time::timeout(LONG, node.wait()).await.unwrap().unwrap().success());
}

#[tokio::test]
async fn a_history_that_blocks_or_fails_and_a_silent_collector_stop_nothing() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = collector.local_addr().unwrap().to_string();
    let mut local =
        LocalCluster::new(ASSENT, shape(0, 2).with("tracing.otlp_endpoint", &endpoint)).unwrap();
    let pipe = local.dir().join("unread");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    local.start("a", &["--history", pipe.to_str().unwrap()]).unwrap();
    if cfg!(target_os = "linux") {
        local.start("b", &["--history", "/dev/full"]).unwrap();
        wait_log(&local, "b", "cannot write the history").await;
    }
    local.start_rest().await.unwrap();
    commit_many(&local).await;
    wait_log(&local, "a", "is slow to write").await;
    for name in ["a", "b"] {
        assert!(local.stop(name).await.unwrap().success(), "{name}");
    }
}

#[tokio::test]
async fn sigterm_ends_a_node_that_is_stuck_in_a_call_to_the_system() {
    let home = tempfile::tempdir().unwrap();
    let pipe = home.path().join("assent.toml");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let mut command = program(ASSENT, home.path());
    let node =
        command.args(["coordinator", "--node", "tm1"]).stderr(Stdio::piped()).spawn().unwrap();
    // This returns once the node has opened its cluster file, which it then reads for ever.
    let _writer = std::fs::File::options().write(true).open(&pipe).unwrap();
    signal(node.id().unwrap(), Signal::TERM);
    let ended = tokio::time::timeout(LONG, node.wait_with_output()).await.unwrap().unwrap();
    Ran::from(ended).says(1, &["did not stop cleanly"]);
}
