//! An operator's slips with logs, cluster files and clocks. None may split a transaction.

use std::fs;

use anyhow::{Context, ensure};
use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::{Aborted, Committed, Unknown};
use assent_client::TxId;
use assent_core::Point;
use assent_harness::{LocalCluster, Port, Shape, eventually};
use assent_participant::{Participant, Store};
use futures_util::future::join_all;

use crate::http::{metric, wait_metric};
use crate::support::*;

const HOURS_8: i64 = 8 * 3600 * 1000;

/// A cluster that does not wait long before it answers `unknown`.
fn brisk(backups: usize, participants: usize) -> Shape {
    shape(backups, participants).with("timeouts.apply", "500ms")
}

/// Crashes tm1 when `a` has committed a transaction, and `b` is still prepared.
async fn half_commit(local: &mut LocalCluster) -> TxId {
    let flight = Flight::start(local, &local.client(), TwoPhase).await;
    crashed(local, "tm1").await;
    wait_state(local, "a", flight.id, "committed").await;
    flight.abandon()
}

/// Runs [`half_commit`], and puts tm1's log back as it was just before.
async fn half_commit_and_restore(local: &mut LocalCluster) -> TxId {
    arm(local, "tm1", Point::CoordinatorAfterFirstOutcome).await;
    // The run publishes its charter here, so that the backup has it.
    local.client().begin().await.unwrap().detach();
    let (dir, backup) = (local.data_dir("tm1").unwrap(), local.dir().join("backup"));
    copy(&dir, &backup);
    let id = half_commit(local).await;
    fs::remove_dir_all(&dir).unwrap();
    fs::rename(backup, dir).unwrap();
    id
}

async fn resolve(local: &LocalCluster, id: TxId, outcome: &str) -> Ran {
    assent(local, &["resolve", &id.to_string(), outcome, "--reason=a slip", "--yes"]).await
}

#[tokio::test]
async fn a_coordinator_that_ran_once_without_its_volume_presumes_nothing() {
    let mut local = launch(brisk(0, 2)).await;
    commits(&local, &local.client(), TwoPhase).await;
    local.stop("tm1").await.unwrap();
    let stray = local.dir().join("unmounted");
    let on_stray = ["--data-dir", stray.to_str().unwrap()];
    let crash = ["--crash-at", "coordinator.after-first-outcome"];
    local.start("tm1", &[on_stray, crash].concat()).unwrap();
    local.wait_connected().await.unwrap();
    let id = half_commit(&mut local).await;
    local.start_rest().await.unwrap();
    wait_needs_resolve(&local, id, "another log than when it began: tm1").await;
    assert_eq!(local.client().status(id).await.unwrap().state, Unknown);
    commits(&local, &local.client(), TwoPhase).await;
    holds(&local, &["b"], id).await;
    // The log that the charter names still has the decision.
    local.stop("tm1").await.unwrap();
    local.start("tm1", &on_stray).unwrap();
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn a_log_from_a_backup_is_noticed_and_votes_no_more() {
    let mut local = launch(brisk(0, 2)).await;
    let id = half_commit_and_restore(&mut local).await;
    local.start_rest().await.unwrap();
    wait_log(&local, "tm1", "was probably restored from a backup").await;
    wait_needs_resolve(&local, id, "another log than when it began: tm1").await;
    assert_eq!(local.client().status(id).await.unwrap().state, Unknown);
    resolve(&local, id, "commit").await.says(0, &[]);
    ends_as(&mut local, id, Committed).await;
    commits(&local, &local.client(), TwoPhase).await;
}

#[tokio::test]
async fn a_committed_branch_forbids_an_abort_when_no_peer_knows_of_the_restore() {
    let mut local = launch(brisk(0, 2)).await;
    let id = half_commit_and_restore(&mut local).await;
    for name in ["a", "b"] {
        local.stop(name).await.unwrap();
    }
    local.start("a", &[]).unwrap();
    local.start("tm1", &[]).unwrap();
    local.wait_connected().await.unwrap();
    local.start_rest().await.unwrap();
    wait_needs_resolve(&local, id, "a has committed, but the witnesses have no record").await;
    resolve(&local, id, "abort").await.says(2, &["cannot be aborted"]);
    resolve(&local, id, "commit").await.says(0, &["resolved"]);
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn a_second_process_on_a_copied_store_is_refused() {
    let mut local = launch(shape(1, 2)).await;
    local.stop("b").await.unwrap();
    let twin = local.dir().join("twin");
    copy(&local.data_dir("b").unwrap(), &twin);
    local.start_rest().await.unwrap();
    let port = Port::pick().unwrap();
    let flags = ["--node", "b", "--listen", &port.address(), "--data-dir", twin.to_str().unwrap()];
    let second = assent(&local, &[&["participant"], &flags[..]].concat()).await;
    second.says(1, &["two processes run as b", "a copy of the same store", "stop one of them"]);
    wait_log(&local, "b", "two processes run as b").await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn new_tms_do_not_decide_for_a_coordinator_on_the_old_file() {
    let mut local = launch(brisk(0, 2)).await;
    let old = local.client();
    arm(&mut local, "tm1", Point::CoordinatorAfterFirstOutcome).await;
    let _ports = ["tm2", "tm3"].map(|name| add_node(&mut local, name, "backup-tm"));
    for name in ["a", "b"] {
        local.stop(name).await.unwrap();
    }
    for name in ["tm2", "tm3", "a", "b"] {
        local.start(name, &[]).unwrap();
    }
    assent(&local, &["nodes", "--wait", "1m"]).await.says(0, &["on another cluster file"]);
    let flight = Flight::start(&local, &old, TwoPhase).await;
    crashed(&mut local, "tm1").await;
    let id = flight.abandon();
    assert_eq!(local.client().status(id).await.unwrap().state, Unknown);
    holds(&local, &["b"], id).await;
    ends_as(&mut local, id, Committed).await;
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn a_commit_from_between_shrinking_and_growing_never_reads_as_aborted() {
    let mut local = launch(brisk(2, 2)).await;
    let three = fs::read_to_string(local.config()).unwrap();
    let stop_all = async |local: &mut LocalCluster| {
        assent(local, &["drain", "--all"]).await.says(0, &["the cluster is drained"]);
        for name in local.names() {
            local.stop(&name).await.unwrap();
        }
    };
    stop_all(&mut local).await;
    drop_nodes(&mut local, &["tm2", "tm3"]);
    local.start_rest().await.unwrap();
    let id = commits(&local, &local.client(), TwoPhase).await;
    stop_all(&mut local).await;
    local.rewrite(|_| three).unwrap();
    for name in ["tm2", "tm3", "a", "b"] {
        local.start(name, &["--new-membership"]).unwrap();
    }
    local.wait_connected().await.unwrap();
    assert_eq!(local.client().status(id).await.unwrap().state, Unknown);
    commits(&local, &local.client(), TwoPhase).await;
    local.start_rest().await.unwrap();
    assert_eq!(client_of(&local, "tm2").wait(id, LONG).await.unwrap().state, Committed);
    // The questions have left nothing behind.
    stop_all(&mut local).await;
}

#[tokio::test]
async fn an_aborted_branch_that_was_away_while_the_cluster_grew_rolls_back() {
    let mut local = launch(brisk(0, 1)).await;
    // Only x's own file lists it, so no drain can wait for it.
    let own =
        fs::read_to_string(local.config()).unwrap() + "[[node]]\nname = 'x'\nrole = 'participant'";
    fs::write(local.dir().join("x.toml"), own).unwrap();
    let stranger =
        ["participant", "--node=x", "--config=x.toml", "--crash-at=participant.after-prepare"];
    let work = async {
        wait_log(&local, "tm1", "connected to x").await;
        assent(&local, &["tx", "a: put k 1", "x: put k 1"]).await.says(1, &["aborted"]);
    };
    let (died, ()) = tokio::join!(assent(&local, &stranger), work);
    died.says(assent_runtime::crash::EXIT_STATUS, &[]);
    assent(&local, &["drain", "--all"]).await.says(0, &[]);
    local.names().iter().for_each(|name| local.kill(name).unwrap());
    let _ports = ["tm2", "tm3"].map(|name| add_node(&mut local, name, "backup-tm"));
    local.start_rest().await.unwrap();
    let _x = Participant::<Store>::start(local.cluster(), "x", ()).await.unwrap();
    let freed = eventually("the key to be free", async || {
        let tx = assent(&local, &["tx", "x: add k 5"]).await;
        ensure!(tx.code == Some(0), "{tx:?}");
        Ok(tx)
    });
    freed.await.unwrap().says(0, &["-> 5"]);
}

#[tokio::test]
async fn another_cluster_with_the_same_names_does_not_know_an_id() {
    let (real, mut other) = tokio::join!(launch(shape(1, 1)), launch(brisk(1, 1)));
    let id = commits(&real, &real.client(), TwoPhase).await.to_string();
    let repeat = ["tx", "--id", &id, "--timeout", "1s", "a: put paid yes"];
    for args in [&["status", &id][..], &repeat] {
        let asked = assent(&other, &[&["--set", "timeouts.connect=5s"], args].concat()).await;
        asked.says(3, &["unknown", "no node in reach knows of this id"]);
    }
    assert_eq!(value(&other.client(), "a", "paid").await, None);
    commits(&other, &other.client(), TwoPhase).await;
    checks_clean(&mut other).await;
}

#[tokio::test]
async fn questions_about_forgotten_ids_do_not_stop_new_work() {
    let shape = brisk(2, 1).with("limits.unsettled", "10").with("timeouts.retention", "4s");
    let shape = shape.with("timeouts.transaction", "3s").with("timeouts.max_transaction", "3s");
    let mut local = launch(shape).await;
    let (client, mut ids) = (local.client(), Vec::new());
    for _ in 0..25 {
        ids.push(commits(&local, &client, TwoPhase).await);
        local.wait_settled().await.unwrap();
    }
    for tm in ["tm1", "tm2"] {
        wait_metric(&local, tm, "assent_retained", |count| count == 0.0).await;
    }
    local.stop("tm3").await.unwrap();
    let questions = join_all(ids.iter().map(|id| client.status(*id)));
    let (answers, _) = tokio::join!(questions, commits(&local, &client, TwoPhase));
    assert!(answers.into_iter().all(|answer| answer.unwrap().state == Unknown));
    commits(&local, &client, TwoPhase).await;
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn a_resolution_reaches_a_participant_that_was_away_and_stays() {
    let mut local = launch(brisk(0, 3)).await;
    arm(&mut local, "tm1", Point::CoordinatorAfterVotes).await;
    for name in ["a", "b", "c"] {
        arm(&mut local, name, Point::ParticipantAfterVote).await;
    }
    let flight = Flight::start(&local, &local.client(), ThreePhase).await;
    for name in local.names() {
        crashed(&mut local, &name).await;
    }
    let id = flight.abandon();
    // With these three logs, every copy of the charter that is in reach is lost.
    for name in ["tm1", "a", "b"] {
        fs::remove_dir_all(local.data_dir(name).unwrap().join("log")).unwrap();
        local.start(name, &[]).unwrap();
    }
    local.wait_connected().await.unwrap();
    wait_needs_resolve(&local, id, "no node in reach knows of this id").await;
    resolve(&local, id, "commit").await.says(0, &["on tm1, a, b"]);
    local.running().iter().for_each(|name| local.kill(name).unwrap());
    ends_as(&mut local, id, Committed).await;
    resolve(&local, id, "abort").await.says(2, &["has seen it committed"]);
    resolve(&local, id, "commit").await.says(0, &["on tm1, a, b, c"]);
}

#[tokio::test]
async fn clear_leaves_a_healthy_transaction_alone() {
    let mut local = launch(shape(1, 2).with("timeouts.transaction", "1m")).await;
    let tx = marking(&local, &local.client(), TwoPhase).await;
    local.freeze("b").unwrap();
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    wait_state(&local, "a", id, "prepared").await;
    let clear = ["--set", "timeouts.connect=3s", "--json", "clear", &id.to_string()];
    let told = assent(&local, &clear).await.json(3);
    assert_eq!((&told["cleared"], &told["outcome"]), (&false.into(), &"pending".into()));
    assert_eq!(local.unsettled("tm2").await.unwrap(), []);
    local.thaw("b").unwrap();
    assert_eq!(state_of(&commit.await.unwrap()), Committed);
}

/// A cluster whose clocks can be stepped, and whose nodes compare them often.
fn with_clocks(backups: usize) -> Shape {
    let shape = shape(backups, 2).with("timeouts.heartbeat", "50ms");
    Shape { clocks: true, ..shape.with("timeouts.clock_skew", "1s") }
}

/// Steps tm1's clock, and waits until its new run is connected.
async fn step_clock(local: &mut LocalCluster, offset_ms: i64) {
    let runs = |local: &LocalCluster| local.log("tm1").matches("its clock has stepped").count();
    let before = runs(local);
    local.set_clock("tm1", offset_ms).unwrap();
    let stepped = async || (runs(local) > before).then_some(()).context("it has not begun");
    eventually("a new run", stepped).await.unwrap();
    local.wait_connected().await.unwrap();
}

#[tokio::test]
async fn a_stepped_clock_is_reported_and_stops_nothing() {
    let mut local = launch(with_clocks(2)).await;
    let mut ids = vec![commits(&local, &local.client(), TwoPhase).await];
    assert!(!assent(&local, &["nodes"]).await.out.contains("clock"));
    for (offset, side) in [(HOURS_8, "ahead of"), (-HOURS_8, "behind")] {
        let open = local.client().begin().await.unwrap().detach();
        step_clock(&mut local, offset).await;
        wait_log(&local, "a", &format!("{side} this node's")).await;
        let nodes = assent(&local, &["nodes"]).await;
        nodes.says(0, &["its clock is about", &format!("{side} this host's")]);
        assert_eq!(nodes.out.matches("its clock").count(), 1, "{nodes:?}");
        assert_eq!(local.client().wait(open, LONG).await.unwrap().state, Aborted);
        for protocol in [ThreePhase, TwoPhase] {
            ids.push(commits(&local, &local.client(), protocol).await);
        }
    }
    step_clock(&mut local, 0).await;
    assert!(!assent(&local, &["nodes"]).await.out.contains("clock"));
    ids.push(commits(&local, &local.client(), TwoPhase).await);
    for id in ids {
        ends_as(&mut local, id, Committed).await;
    }
}

#[tokio::test]
async fn a_cluster_whose_clock_was_ahead_commits_after_it_is_put_right() {
    let shape = with_clocks(1).with("timeouts.retention", "4s");
    let shape = shape.with("timeouts.transaction", "3s").with("timeouts.max_transaction", "3s");
    let mut local = LocalCluster::new(ASSENT, shape).unwrap();
    for offset in [HOURS_8, 0] {
        for name in local.names() {
            local.kill(&name).unwrap();
            local.set_clock(&name, offset).unwrap();
        }
        local.start_rest().await.unwrap();
        for protocol in [TwoPhase, ThreePhase] {
            commits(&local, &local.client(), protocol).await;
        }
        local.wait_settled().await.unwrap();
        // Forgetting the outcomes raises the floors to the times in their ids.
        for name in local.names().iter().filter(|_| offset != 0) {
            wait_metric(&local, name, "assent_retained", |count| count == 0.0).await;
        }
    }
}

#[tokio::test]
async fn ages_do_not_follow_a_wrong_clock() {
    for offset in [HOURS_8, -HOURS_8] {
        let mut local = LocalCluster::new(ASSENT, with_clocks(0)).unwrap();
        local.set_clock("tm1", offset).unwrap();
        local.start_rest().await.unwrap();
        arm(&mut local, "tm1", Point::CoordinatorAfterVotes).await;
        let flight = Flight::start(&local, &local.client(), TwoPhase).await;
        crashed(&mut local, "tm1").await;
        flight.abandon();
        wait_metric(&local, "a", "assent_in_doubt_age_seconds", |age| age > 0.2).await;
        assert!(metric(&local, "a", "assent_in_doubt_age_seconds") < Some(600.0));
        let age = assent(&local, &["--json", "list"]).await.json(0)[0]["age_ms"].as_u64().unwrap();
        assert!((1..600_000).contains(&age), "{age}");
    }
}
