//! Changing the witnesses by a rolling restart, under load and with no flag.

use std::time::Duration;

use anyhow::ensure;
use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::{Aborted, Committed, Unknown};
use assent_client::{Client, Error, Options, State, TxId};
use assent_core::Point;
use assent_harness::{LocalCluster, eventually};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::support::*;

/// A client that runs marking transactions on `a` and `b`, by both protocols in turn.
struct Load {
    /// The client to use. `None` ends the load.
    client: watch::Sender<Option<Client>>,
    heard: watch::Receiver<Vec<(TxId, State)>>,
    task: JoinHandle<()>,
}

impl Load {
    async fn start(local: &LocalCluster) -> Load {
        let (client, clients) = watch::channel(Some(local.client()));
        let (report, heard) = watch::channel(Vec::new());
        let task = tokio::spawn(async move {
            for protocol in [TwoPhase, ThreePhase].into_iter().cycle() {
                let Some(client) = clients.borrow().clone() else { return };
                let Ok(mut tx) = client.begin_with(Options::new().protocol(protocol)).await else {
                    continue;
                };
                let id = tx.id();
                mark(&mut tx, &["a", "b"]);
                let state = match tx.commit().await {
                    // A participant with no address cannot take part in 3PC.
                    Err(Error::Invalid(_)) => Aborted,
                    result => state_of(&result),
                };
                report.send_modify(|heard| heard.push((id, state)));
                // This only paces the load. A client that hurries would also keep spare ids open.
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        });
        let load = Load { client, heard, task };
        load.goes_on().await;
        load
    }

    /// Gives the client the present cluster file.
    fn follow(&self, local: &LocalCluster) {
        self.client.send_replace(Some(local.client()));
    }

    /// Waits until two more transactions have committed.
    async fn goes_on(&self) {
        let count = || self.heard.borrow().iter().filter(|(_, state)| *state == Committed).count();
        let before = count();
        let more = eventually("the load to commit", async || {
            ensure!(count() >= before + 2, "the last was {:?}", self.heard.borrow().last());
            Ok(())
        });
        more.await.unwrap();
    }

    /// Ends the load, and checks each transaction in both stores. Returns the outcomes.
    async fn ends_whole(self, local: &mut LocalCluster) -> Vec<(TxId, State)> {
        self.goes_on().await;
        self.client.send_replace(None);
        self.task.await.unwrap();
        local.wait_settled().await.unwrap();
        let (heard, mut outcomes) = (self.heard.borrow().clone(), Vec::new());
        let mut read = local.client().begin().await.unwrap();
        for (id, _) in &heard {
            read.add("a", "get", [id.to_string()]).add("b", "get", [id.to_string()]);
        }
        let outputs = read.commit().await.unwrap().outputs;
        assert_eq!(outputs.len(), 2 * heard.len());
        for ((id, heard), found) in heard.into_iter().zip(outputs.chunks(2)) {
            assert_eq!(found[0], found[1], "{id} is split");
            let outcome = if found[0].rows.is_empty() { Aborted } else { Committed };
            assert!([outcome, Unknown].contains(&heard), "{id} is {outcome}, but was told {heard}");
            outcomes.push((id, outcome));
        }
        checks_clean(local).await;
        outcomes
    }
}

/// Checks that the TMs still give the outcome of each 2PC commit.
async fn still_read(local: &LocalCluster, outcomes: &[(TxId, State)]) {
    let client = local.client();
    for (id, _) in outcomes.iter().filter(|(id, s)| *s == Committed && id.protocol() == TwoPhase) {
        assert_eq!(client.status(*id).await.unwrap().state, Committed, "{id}");
    }
}

/// Restarts nodes one by one on the present file, as the manual says.
async fn roll(local: &mut LocalCluster, load: &Load, names: &[&str]) {
    for name in names {
        // A node that has had no address so far cannot be asked to drain.
        if row(local, name).await["witnesses"].is_object() {
            assent(local, &["drain", name]).await.says(0, &["safe to stop"]);
        }
        assert!(local.stop(name).await.unwrap().success());
        local.start(name, &[]).unwrap();
        assent(local, &["nodes", "--wait", "1m"]).await.says(0, &[]);
        load.goes_on().await;
    }
}

/// The node's entry in `assent nodes`.
async fn row(local: &LocalCluster, name: &str) -> Value {
    let rows = assent(local, &["--json", "nodes"]).await.json(0);
    rows.as_array().unwrap().iter().find(|row| row["name"] == name).cloned().unwrap_or_default()
}

/// Checks that `assent drain` does not let the node go, for this reason, and lets it work again.
async fn must_stay(local: &LocalCluster, name: &str, reason: &str) {
    let drain = assent(local, &["--json", "drain", name, "--remove", "--wait", "1ms"]).await;
    assert_eq!(drain.json(3)["safe_to_remove"], false);
    drain.says(3, &[reason]);
    assent(local, &["drain", name, "--cancel"]).await;
}

/// Waits until `assent drain` lets the nodes go, and stops them.
async fn remove(local: &mut LocalCluster, names: &[&str]) {
    let drained = assent(local, &[&["--json", "drain"], names].concat()).await.json(0);
    assert_eq!(drained["safe_to_remove"], true, "{drained}");
    for name in names {
        local.kill(name).unwrap();
    }
}

/// Three TMs or one, and two participants. Unused ids hold up a drain until they time out.
async fn cluster(backups: usize) -> LocalCluster {
    launch(shape(backups, 2).with("timeouts.transaction", "5s").with("timeouts.apply", "2s")).await
}

#[tokio::test]
async fn one_tm_grows_to_three() {
    let mut local = cluster(0).await;
    let load = Load::start(&local).await;
    let _ports = ["tm2", "tm3"].map(|name| add_node(&mut local, name, "backup-tm"));
    for name in ["tm2", "tm3"] {
        local.start(name, &[]).unwrap();
    }
    assent(&local, &["nodes", "--wait", "1m"])
        .await
        .says(0, &["on another cluster file (witnesses of 2PC: tm1;", "on this cluster file"]);
    assert_eq!(row(&local, "tm2").await["witnesses"]["two_phase"], json!(["tm1", "tm2", "tm3"]));
    load.follow(&local);
    roll(&mut local, &load, &["a", "tm1", "b"]).await;
    assert_eq!(row(&local, "tm1").await["note"], "");
    let outcomes = load.ends_whole(&mut local).await;
    still_read(&local, &outcomes).await;
    local.kill("tm1").unwrap();
    commits(&local, &local.client(), TwoPhase).await;
}

#[tokio::test]
async fn three_tms_shrink_to_one() {
    let mut local = cluster(2).await;
    let load = Load::start(&local).await;
    drop_nodes(&mut local, &["tm2", "tm3"]);
    let tm3 = row(&local, "tm3").await;
    assert_eq!((&tm3["up"], &tm3["listed"]), (&json!(true), &json!(false)), "{tm3}");
    assent(&local, &["nodes"]).await.says(0, &["not in this cluster file, but named by tm1, a"]);
    must_stay(&local, "tm3", "tm3 is a witness in the cluster file of tm1: restart tm1").await;
    // While tm1 is down, the client's old file makes a backup start a run of its own.
    local.stop("tm1").await.unwrap();
    load.goes_on().await;
    must_stay(&local, "tm3", "tm1 does not answer").await;
    local.start("tm1", &[]).unwrap();
    load.follow(&local);
    roll(&mut local, &load, &["a", "b"]).await;
    must_stay(&local, "tm3", "tm2 is leaving too, but may still commit ids that name tm3").await;
    remove(&mut local, &["tm2", "tm3"]).await;
    let outcomes = load.ends_whole(&mut local).await;
    // tm1 was away for some of the later ones, so it may not know those.
    still_read(&local, &outcomes[..2]).await;
    assert_eq!(row(&local, "tm3").await, Value::Null);
}

#[tokio::test]
async fn idle_backups_can_leave_one_after_the_other() {
    let mut local = cluster(2).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    let old = local.dir().join("old.toml");
    std::fs::copy(local.config(), &old).unwrap();
    drop_nodes(&mut local, &["tm2", "tm3"]);
    local.stop("tm1").await.unwrap();
    local.start_rest().await.unwrap();
    remove(&mut local, &["tm2"]).await;
    // The answer does not depend on which file the command has.
    let drain = ["--config", old.to_str().unwrap(), "drain", "tm3", "--remove"];
    assent(&local, &drain).await.says(0, &["tm3 is safe to stop or remove"]);
    local.kill("tm3").unwrap();
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn a_dead_tm_is_replaced() {
    let mut local = cluster(2).await;
    let load = Load::start(&local).await;
    local.kill("tm3").unwrap();
    drop_nodes(&mut local, &["tm3"]);
    let _port = add_node(&mut local, "tm4", "backup-tm");
    local.start("tm4", &[]).unwrap();
    load.follow(&local);
    must_stay(&local, "tm3", "in the cluster file of tm1, tm2").await;
    assert_eq!(row(&local, "tm3").await["up"], false);
    // The old file has no witness to spare, so the first restart pauses 2PC, and `drain` says so.
    assent(&local, &["drain", "tm2", "--wait", "1ms"]).await.says(3, &["lose its majority"]);
    local.stop("tm2").await.unwrap();
    local.start("tm2", &[]).unwrap();
    roll(&mut local, &load, &["a", "b", "tm1"]).await;
    remove(&mut local, &["tm3"]).await;
    let outcomes = load.ends_whole(&mut local).await;
    still_read(&local, &outcomes).await;
    local.kill("tm2").unwrap();
    commits(&local, &local.client(), TwoPhase).await;
}

#[tokio::test]
async fn the_coordinator_is_replaced_by_one_of_another_name() {
    for backups in [0, 2] {
        let mut local = cluster(backups).await;
        let load = Load::start(&local).await;
        let on_old_file = local.client();
        let _port = add_node(&mut local, "tm9", "coordinator");
        drop_nodes(&mut local, &["tm1"]);
        local.start("tm9", &[]).unwrap();
        assent(&local, &["nodes", "--wait", "1m"]).await.says(0, &["not in this cluster file"]);
        must_stay(&local, "tm1", "a has no link to tm9").await;
        // The client stays with tm1 until a participant no longer dials it.
        roll(&mut local, &load, &["tm2", "tm3"][..backups]).await;
        for name in ["a", "b"] {
            local.stop(name).await.unwrap();
            local.start(name, &[]).unwrap();
        }
        load.follow(&local);
        load.goes_on().await;
        let early = load.heard.borrow()[0];
        // If the files share no TM, tm1 accepts tm9 only if a participant has had reason to tell it of tm9.
        let knows = if backups > 0 { local.client() } else { on_old_file };
        assert_eq!(knows.wait(early.0, LONG).await.unwrap().state, early.1);
        assert!([early.1, Unknown].contains(&local.client().status(early.0).await.unwrap().state));
        remove(&mut local, &["tm1"]).await;
        let outcomes = load.ends_whole(&mut local).await;
        if backups > 0 {
            still_read(&local, &outcomes[..2]).await;
        } else {
            assert_ne!(local.client().status(early.0).await.unwrap().state, Aborted);
        }
    }
}

#[tokio::test]
async fn a_participant_gains_an_address_and_loses_it() {
    let shape = shape(0, 2).with("timeouts.transaction", "5s").with("timeouts.apply", "2s");
    let mut local = LocalCluster::new(ASSENT, shape).unwrap();
    let with_address = std::fs::read_to_string(local.config()).unwrap();
    take_address(&mut local, "b");
    local.start_rest().await.unwrap();
    let load = Load::start(&local).await;
    let three_phase = ["tx", "--protocol", "3pc", "a: add n 1", "b: add n 1"];
    assent(&local, &three_phase).await.says(2, &["address"]);

    local.rewrite(|_| with_address).unwrap();
    roll(&mut local, &load, &["tm1", "a", "b"]).await;
    assent(&local, &three_phase).await.says(0, &["-> 1"]);
    assent(&local, &["drain", "b"]).await.says(0, &["safe to stop, but not to remove"]);
    assent(&local, &["drain", "b", "--cancel"]).await.says(0, &[]);

    take_address(&mut local, "b");
    must_stay(&local, "b", "b is a witness in the cluster file of tm1").await;
    roll(&mut local, &load, &["tm1", "a"]).await;
    remove(&mut local, &["b"]).await;
    local.start_rest().await.unwrap();
    assent(&local, &["drain", "b"]).await.says(2, &["no `address`"]);
    let outcomes = load.ends_whole(&mut local).await;
    still_read(&local, &outcomes).await;
}

#[tokio::test]
async fn a_witness_stays_while_a_transaction_needs_it() {
    let mut local = cluster(2).await;
    arm(&mut local, "b", Point::ParticipantBeforeCommit).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    crashed(&mut local, "b").await;
    drop_nodes(&mut local, &["tm2", "tm3"]);
    local.stop("tm1").await.unwrap();
    local.start("tm1", &[]).unwrap();
    wait_state(&local, "tm1", id, "committed").await;
    let drain = assent(&local, &["drain", "tm2", "tm3", "--wait", "1ms"]).await;
    drain.says(3, &["b does not answer", "tm2 has open or unsettled", "may need tm3"]);
    local.start("b", &[]).unwrap();
    remove(&mut local, &["tm2", "tm3"]).await;
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn a_participant_that_outstays_its_witnesses_needs_resolving() {
    let mut local = cluster(0).await;
    arm(&mut local, "b", Point::ParticipantBeforeCommit).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    crashed(&mut local, "b").await;
    local.kill("tm1").unwrap();
    let _port = add_node(&mut local, "tm9", "coordinator");
    drop_nodes(&mut local, &["tm1"]);
    local.stop("a").await.unwrap();
    local.start_rest().await.unwrap();
    wait_needs_resolve(&local, id, "too many of its witnesses have been removed").await;
    let text = id.to_string();
    let resolve = |outcome| ["resolve", &text, outcome, "--reason=tm1 is gone", "--yes"];
    assent(&local, &resolve("abort")).await.says(2, &["a has seen it committed"]);
    assent(&local, &resolve("commit")).await.says(0, &["on tm9, a, b"]);
    ends_as(&mut local, id, Committed).await;
    let kept = crate::http::metric(&local, "tm9", "assent_kept");
    assert_eq!(kept, Some(1.0));
}
