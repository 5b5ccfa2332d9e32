//! Nodes that are started wrongly, or whose disks are lost, damaged or full.

use std::fs;
use std::path::Path;

use assent_client::Protocol::TwoPhase;
use assent_client::State::{Aborted, Committed};
use assent_core::Point;
use assent_harness::{LocalCluster, Port};

use crate::support::*;

#[tokio::test]
async fn a_node_that_is_started_wrongly_says_why_and_harms_nothing() {
    let mut local = launch(shape(0, 2)).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    let spare = Port::pick().unwrap();
    let (listen, dir) = (spare.address(), local.data_dir("a").unwrap());
    let dir = dir.to_str().unwrap();
    let cases: &[(&[&str], &str)] = &[
        (&["coordinator", "--node", "tm1"], "stop what uses that port"),
        (&["coordinator", "--node", "tm9"], "it has: tm1, a, b"),
        (&["coordinator", "--node", "a"], "start it with `assent participant`"),
        (&["coordinator", "--node", "tm1", "--listen", &listen], "in use by another process"),
        (&["participant", "--node", "a", "--listen", &listen], "in use by another process"),
        (&["participant", "--node", "a", "--crash-at", "soon"], "`assent faults`"),
        (&["participant", "--node", "a", "--crash-at", "log.torn-write:0"], "1 or more"),
        (&["participant", "--node", "a", "--crash-at", "coordinator.after-votes"], "only a TM"),
    ];
    for (args, words) in cases {
        assent(&local, args).await.says(2, &[words]);
    }
    local.stop("a").await.unwrap();
    for (role, name) in [("participant", "b"), ("coordinator", "tm1")] {
        let args = [role, "--node", name, "--listen", &listen, "--data-dir", dir];
        assent(&local, &args).await.says(2, &["belongs to node a", "its own --data-dir"]);
    }
    let renamed = ["participant", "--node", "a", "--data-dir", dir, "--set", "name=other"];
    assent(&local, &renamed).await.says(2, &["of cluster local"]);
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn another_clusters_node_and_client_are_refused() {
    let mut local = launch(shape(0, 1)).await;
    let other = ["--set", "name=other", "--set", "timeouts.connect=3s"];
    let tx = assent(&local, &[&other[..], &["tx", "a: put k 1"]].concat()).await;
    tx.says(3, &["another cluster, local"]);
    local.stop("a").await.unwrap();
    let mut stranger = program(ASSENT, local.dir());
    stranger.args(["participant", "--node", "a", "--config", "cluster.toml"]).args(other);
    stranger.stderr(fs::File::create(local.dir().join("stranger.log")).unwrap());
    let mut stranger = stranger.spawn().unwrap();
    wait_log(&local, "stranger", "another cluster, local").await;
    let tx = assent(&local, &["tx", "--timeout", "300ms", "a: put k 1"]).await;
    tx.says(1, &["not connected"]);
    stranger.kill().await.unwrap();
    local.start_rest().await.unwrap();
    assert_eq!(value(&local.client(), "a", "k").await, None);
}

#[tokio::test]
async fn a_coordinator_with_a_lost_disk_never_presumes_abort() {
    for backups in [0, 1] {
        let mut local = launch(shape(backups, 3).with("timeouts.apply", "300ms")).await;
        arm(&mut local, "tm1", Point::CoordinatorAfterFirstOutcome).await;
        let flight = Flight::start(&local, &local.client(), TwoPhase).await;
        crashed(&mut local, "tm1").await;
        let id = flight.abandon();
        fs::remove_dir_all(local.data_dir("tm1").unwrap()).unwrap();
        local.start_rest().await.unwrap();
        let client = client_of(&local, "tm1");
        assert_ne!(client.status(id).await.unwrap().state, Aborted);
        commits(&local, &client, TwoPhase).await;
        if backups == 0 {
            // The only record of the decision is gone, so nobody may guess.
            holds(&local, &["b", "c"], id).await;
            assert!(local.check(false).unwrap().passed());
        } else {
            ends_as(&mut local, id, Committed).await;
            checks_clean(&mut local).await;
        }
    }
}

#[tokio::test]
async fn a_damaged_log_stops_the_start_with_file_and_offset() {
    let mut local = launch(shape(0, 1)).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    for (role, name, log) in [("coordinator", "tm1", "log"), ("participant", "a", "store")] {
        assert!(local.stop(name).await.unwrap().success());
        let files = fs::read_dir(local.data_dir(name).unwrap().join(log)).unwrap();
        let files = files.map(|entry| entry.unwrap().path());
        let file = files.filter(|file| file.extension().is_some_and(|e| e == "wal")).min().unwrap();
        let intact = fs::read(&file).unwrap();
        let mut damaged = intact.clone();
        damaged[20] ^= 1; // Inside the first record.
        fs::write(&file, &damaged).unwrap();
        let file_name = file.file_name().unwrap().to_str().unwrap();
        assent(&local, &[role, "--node", name]).await.says(2, &["damaged", file_name, "offset"]);
        assert!(fs::read(&file).unwrap() == damaged, "the refusal changed the file");
        fs::write(&file, intact).unwrap();
        ends_as(&mut local, id, Committed).await;
    }
}

#[tokio::test]
async fn a_failed_write_stops_the_node_and_nothing_acknowledged_is_lost() {
    for (role, name) in [("coordinator", "tm1"), ("participant", "a")] {
        let mut shape = shape(0, 2).with("timeouts.apply", "200ms");
        shape.histories = false;
        let mut local = LocalCluster::new(ASSENT, shape).unwrap();
        // The first segment fits, and the next one does not.
        let mut limited = program("sh", local.dir());
        limited.args(["-c", r#"trap '' XFSZ; ulimit -f "$0"; exec "$@""#, "128", ASSENT, role]);
        limited.args(["--node", name, "--config", "cluster.toml"]);
        let limited = tokio::spawn(async move { Ran::of(&mut limited).await });
        for other in local.names().iter().filter(|other| *other != name) {
            local.start(other, &[]).unwrap();
        }
        let (client, mut outcomes) = (local.client(), Vec::new());
        let mut last = None;
        let load = async {
            loop {
                let flight = last.insert(Flight::start(&local, &client, TwoPhase).await);
                let result = (&mut flight.commit).await.unwrap();
                outcomes.push((flight.id, state_of(&result)));
                last = None;
            }
        };
        tokio::select! {
            ended = limited => ended.unwrap().says(1, &["cannot", "File too large"]),
            () = load => {}
        }
        local.start_rest().await.unwrap();
        if let Some(flight) = last {
            outcomes.push((flight.id, flight.heard(&local).await));
        }
        local.wait_settled().await.unwrap();
        assert!(outcomes.iter().any(|(_, heard)| *heard == Committed));
        for (id, heard) in outcomes {
            assert_eq!(in_stores(&mut local, id).await, heard);
        }
    }
}

/// The fixture has one 2PC and four 3PC commits that are settled, and then one that is decided,
/// with `a` still prepared. Every log has a snapshot. A new format gets a fixture of its own.
#[tokio::test]
async fn a_format_1_data_directory_opens_whole() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    let ids = fs::read_to_string(fixture.join("ids")).unwrap();
    let [settled, prepared] = [0, 1].map(|n| ids.lines().nth(n).unwrap().parse().unwrap());
    let mut local = LocalCluster::new(ASSENT, shape(0, 1)).unwrap();
    for name in local.names() {
        copy(&fixture.join(&name), &local.data_dir(&name).unwrap());
    }
    // A running node would forget outcomes of this age at once.
    for (name, retained_and_unsettled) in [("tm1", (1, 1)), ("a", (4, 0))] {
        let log = replayed(&local, name);
        let witness = log.witness();
        assert_eq!((witness.retained_count(), witness.unsettled_count()), retained_and_unsettled);
    }

    local.start("a", &[]).unwrap();
    wait_state(&local, "a", prepared, "prepared").await;
    assert_eq!(value(&local.client(), "a", "alice").await.as_deref(), Some("100"));
    assert_eq!(value(&local.client(), "a", "n").await.as_deref(), Some("4"));
    local.start_rest().await.unwrap();
    local.wait_settled().await.unwrap();
    for id in [settled, prepared] {
        assert_eq!(in_stores(&mut local, id).await, Committed);
        assert_ne!(local.client().status(id).await.unwrap().state, Aborted);
    }
}
