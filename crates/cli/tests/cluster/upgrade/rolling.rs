//! A released cluster is upgraded node by node, under load and with transactions in doubt.

use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::{Aborted, Committed};
use assent_core::Point;
use assent_harness::{Etcd, LocalCluster, Shape};

use super::bank::Bank;
use super::release::*;
use crate::etcd::PROGRAM;
use crate::support::*;

/// Kills a released node while a transaction of each protocol is in doubt, and starts it on this program.
/// The vote that they wait for comes only after that.
async fn upgrade_in_doubt(local: &mut LocalCluster, bank: &Bank, name: &str) {
    for tm in local.cluster().settings().tms() {
        wait_for_ledger(local, tm.name.as_str()).await;
    }
    let (voter, slow) = if name == "b" { ("b", "a") } else { ("a", "b") };
    local.freeze(slow).unwrap();
    let mut clients = Vec::new();
    for (protocol, parties) in [(TwoPhase, &["a", "b", "ledger"][..]), (ThreePhase, &["a", "b"])] {
        let (id, client) = bank.start(protocol, parties).await;
        wait_state(local, voter, id, "prepared").await;
        clients.push(client);
    }
    local.kill(name).unwrap();
    local.start(name, &[]).unwrap();
    describe(local, name).await;
    local.thaw(slow).unwrap();
    local.wait_connected().await.unwrap();
    for client in clients {
        client.await.unwrap();
    }
}

/// Restarts a node on the released program, with a crash point.
async fn arm_released(local: &mut LocalCluster, name: &str, point: Point) {
    assert!(local.stop(name).await.unwrap().success(), "{name} did not stop cleanly");
    start_released(local, name, &["--crash-at", point.name()]);
    local.wait_connected().await.unwrap();
}

/// Upgrades the nodes with an address in this order, to `program`. The participants `c` and `d` sleep through
/// all of it with a prepared branch each, of a commit and of an abort. They wake on either program.
async fn upgrade_under_load(shape: Shape, program: &str, order: &[&str]) {
    let mut local = launch_released(shape).await;
    local.set_program(program);
    let (bank, _ledger) = (Bank::new(&local), start_ledger(&local).await);
    for (parties, point, outcome) in [
        (&["a", "c"], Point::ParticipantBeforeCommit, Committed),
        (&["a", "d"], Point::ParticipantAfterPrepare, Aborted),
    ] {
        arm_released(&mut local, parties[1], point).await;
        let (_, client) = bank.start(TwoPhase, parties).await;
        crashed(&mut local, parties[1]).await;
        assert_eq!(client.await.unwrap(), Some(outcome));
    }

    let load = bank.load(&["a", "b", "ledger"]);
    for name in order {
        load.goes_on().await;
        upgrade_in_doubt(&mut local, &bank, name).await;
    }
    wait_cutover(&local).await;
    load.goes_on().await;
    load.stop().await;

    start_released(&mut local, "c", &[]);
    local.start_rest().await.unwrap();
    bank.audit(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_lone_coordinator_goes_first() {
    upgrade_under_load(bank_shape(0, &["c", "d"]), ASSENT, &["tm1", "a", "b"]).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_lone_coordinator_goes_last() {
    upgrade_under_load(bank_shape(0, &["c", "d"]), ASSENT, &["b", "a", "tm1"]).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn two_tms_go_before_their_tie_breaker() {
    upgrade_under_load(bank_shape(1, &["c", "d"]), ASSENT, &["tm2", "tm1", "b", "a"]).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn two_tms_go_after_their_tie_breaker() {
    upgrade_under_load(bank_shape(1, &["c", "d"]), ASSENT, &["a", "tm1", "b", "tm2"]).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn three_tms_go_coordinator_first() {
    upgrade_under_load(bank_shape(2, &["c", "d"]), ASSENT, &["tm1", "a", "tm2", "tm3", "b"]).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn three_tms_go_coordinator_last() {
    upgrade_under_load(bank_shape(2, &["c", "d"]), ASSENT, &["tm3", "b", "tm2", "a", "tm1"]).await;
}

fn on_etcd(etcd: &Etcd) -> Shape {
    Shape { coordinators: 2, ..bank_shape(0, &["c", "d"]) }.with_etcd(etcd)
}

#[tokio::test]
#[ignore = "needs the released program and etcd: run `.ci/run upgrade`"]
async fn tms_on_etcd_go_first() {
    let etcd = Etcd::start(1, &[]).await.unwrap();
    upgrade_under_load(on_etcd(&etcd), &PROGRAM, &["tm2", "tm1", "a", "b"]).await;
}

#[tokio::test]
#[ignore = "needs the released program and etcd: run `.ci/run upgrade`"]
async fn tms_on_etcd_go_last() {
    let etcd = Etcd::start(1, &[]).await.unwrap();
    upgrade_under_load(on_etcd(&etcd), &PROGRAM, &["a", "tm1", "b", "tm2"]).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_released_id_that_nobody_has_decided_is_decided_after_the_cutover() {
    let mut local = launch_released(bank_shape(0, &["c", "d"])).await;
    let bank = Bank::new(&local);
    bank.commits_both().await;
    // Only the branches will know of the transaction, and they are away until the cutover is complete.
    arm_released(&mut local, "tm1", Point::CoordinatorAfterVotes).await;
    let id = released(&local, &["begin"]).await.out.trim().to_owned();
    let work = ["tx", "--id", &id, "c: put k paid", "d: put k paid"];
    let mut client = released_command(local.dir(), &work).spawn().unwrap();
    crashed(&mut local, "tm1").await;
    client.kill().await.unwrap();
    for name in ["c", "d"] {
        local.kill(name).unwrap();
    }
    for name in ["a", "b"] {
        restart(&mut local, name).await;
    }
    local.start("tm1", &[]).unwrap();
    wait_cutover(&local).await;
    bank.commits_both().await;

    start_released(&mut local, "c", &[]);
    local.start_rest().await.unwrap();
    let state = local.client().wait(id.parse().unwrap(), LONG).await.unwrap().state;
    let expected = match state {
        Committed => serde_json::json!([[["paid"]], [["paid"]]]),
        Aborted => serde_json::json!([[], []]),
        _ => panic!("{id} is {state}"),
    };
    let read = released(&local, &["--json", "tx", "c: get k", "d: get k"]).await.json(0);
    assert_eq!(read["results"], expected, "{id} is {state}");
    bank.audit(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn the_released_commands_drive_an_upgrade_over_tls() {
    let mut local = launch_released(bank_shape(1, &[]).with_tls()).await;
    let bank = Bank::new(&local);
    let earlier = bank.commits(ThreePhase, &["a", "b"]).await;
    let load = bank.load(&["a", "b"]);
    for name in local.names() {
        load.goes_on().await;
        released(&local, &["drain", &name]).await.says(0, &[]);
        restart(&mut local, &name).await;
        released(&local, &["nodes", "--wait", "1m"]).await.says(0, &[]);
    }
    wait_cutover(&local).await;
    load.goes_on().await;
    load.stop().await;

    let later = bank.commits(TwoPhase, &["a", "b"]).await;
    for id in [earlier, later] {
        let status = ["--json", "status", &id.to_string(), "--wait", "1m"];
        assert_eq!(released(&local, &status).await.json(0)["outcome"], "committed");
    }
    let nodes = released(&local, &["--json", "nodes", "--wait", "1m"]).await.json(0);
    let up = nodes.as_array().unwrap().iter().filter(|node| node["up"] == true);
    assert_eq!(up.map(|node| node["name"].as_str().unwrap()).collect::<Vec<_>>(), local.names());

    local.freeze("b").unwrap();
    let (id, client) = bank.start(TwoPhase, &["a", "b"]).await;
    wait_state(&local, "a", id, "prepared").await;
    let list = ["list", "--set", "timeouts.connect=3s"];
    assert!(released(&local, &list).await.out.contains(&id.to_string()));
    local.thaw("b").unwrap();
    assert_eq!(client.await.unwrap(), Some(Committed));

    let drained = released(&local, &["--json", "drain", "--all"]).await.json(0);
    assert_eq!(drained["safe_to_remove"], true, "{drained}");
    assert!(describe(&local, "tm1").await.draining);
    released(&local, &["drain", "--all", "--cancel"]).await.says(0, &[]);
    bank.commits_both().await;
    bank.audit(&mut local).await;
}
