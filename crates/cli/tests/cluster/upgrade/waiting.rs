//! What holds while the cutover waits for a node.

use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::Aborted;
use assent_harness::LocalCluster;

use super::bank::Bank;
use super::release::*;
use crate::support::*;

/// Starts a released cluster, and upgrades these nodes.
async fn half_upgraded(backups: usize, upgraded: &[&str]) -> (LocalCluster, Bank) {
    let mut local = launch_released(bank_shape(backups, &[])).await;
    let bank = Bank::new(&local);
    bank.commits_both().await;
    for name in upgraded {
        restart(&mut local, name).await;
    }
    (local, bank)
}

/// Writes a cluster file that lacks these nodes, and returns its path.
fn file_without(local: &LocalCluster, names: &[&str]) -> String {
    let file = std::fs::read_to_string(local.config()).unwrap();
    let path = local.dir().join("smaller.toml");
    std::fs::write(&path, names.iter().fold(file, |file, name| without_node(&file, name))).unwrap();
    path.display().to_string()
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn one_released_witness_keeps_the_rule_and_the_witnesses_as_they_are() {
    let (mut local, bank) = half_upgraded(2, &["tm1", "tm2", "tm3", "a"]).await;
    bank.commits_both().await;
    for name in ["tm1", "tm2", "tm3", "a"] {
        wait_awaited(&local, name, &["b"]).await;
    }
    let nodes = assent(&local, &["nodes"]).await.out;
    let awaited = nodes.lines().filter(|line| line.contains("the upgrade awaits it"));
    assert_eq!(awaited.filter_map(|line| line.split(' ').next()).collect::<Vec<_>>(), ["b"]);

    assert!(local.stop("tm1").await.unwrap().success());
    let data = local.data_dir("tm1").unwrap().display().to_string();
    let log = assent(&local, &["log", &data]).await;
    log.says(0, &["cutover open"]);
    assert!(!log.out.contains("charter of"), "{}", log.out);
    let smaller = file_without(&local, &["tm2", "tm3"]);
    let start = ["coordinator", "--node", "tm1", "--config", &smaller];
    let refusal =
        ["cannot change until every node with an address is upgraded", "Restore the file"];
    assent(&local, &start).await.says(2, &refusal);
    local.start_rest().await.unwrap();
    bank.commits_both().await;

    let open = released(&local, &["begin"]).await.out;
    restart(&mut local, "b").await;
    wait_cutover(&local).await;
    wait_log(&local, "tm1", "every node is upgraded").await;
    let late = released(&local, &["--json", "tx", "--id", open.trim(), "a: put k v"]).await.json(1);
    assert_eq!((&late["outcome"], &late["kind"]), (&"aborted".into(), &"unavailable".into()));
    let nodes = assent(&local, &["nodes"]).await;
    assert!(!format!("{}{}", nodes.out, nodes.err).contains("upgrade"), "{nodes:?}");
    let load = bank.load(&["a", "b"]);
    for name in ["tm1", "a", "b"] {
        load.goes_on().await;
        assert!(local.stop(name).await.unwrap().success());
        local.start(name, &["--config", &smaller]).unwrap();
        describe(&local, name).await;
    }
    load.goes_on().await;
    load.stop().await;
    bank.audit(&mut local).await;
    for name in ["tm2", "tm3"] {
        local.kill(name).unwrap();
    }
    bank.commits_both().await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn upgraded_tms_with_different_witnesses_do_not_link_under_the_released_rule() {
    let (mut local, bank) = half_upgraded(2, &["tm1", "tm2", "tm3", "a"]).await;
    local.wait_settled().await.unwrap();
    assert!(local.stop("tm1").await.unwrap().success());
    let smaller = file_without(&local, &["tm3"]);
    local.start("tm1", &["--config", &smaller, "--new-membership"]).unwrap();
    for name in ["tm2", "a"] {
        wait_log(&local, name, "give both the same cluster file").await;
    }
    let peers = describe(&local, "tm1").await.peers;
    assert!(peers.is_empty(), "{peers:?}");

    assert!(local.stop("tm1").await.unwrap().success());
    local.start("tm1", &["--new-membership"]).unwrap();
    local.wait_connected().await.unwrap();
    restart(&mut local, "b").await;
    wait_cutover(&local).await;
    bank.commits_both().await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_stopped_cluster_changes_its_witnesses_as_the_release_does() {
    let (mut local, bank) = half_upgraded(2, &[]).await;
    released(&local, &["drain", "--all"]).await.says(0, &[]);
    for name in local.names() {
        assert!(local.stop(&name).await.unwrap().success());
    }
    local.rewrite(|file| without_node(&without_node(&file, "tm2"), "tm3")).unwrap();
    for name in local.names() {
        local.start(&name, &["--new-membership"]).unwrap();
    }
    wait_cutover(&local).await;
    bank.commits_both().await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_dead_witness_is_started_on_an_empty_log() {
    let (mut local, bank) = half_upgraded(2, &["tm2"]).await;
    // The owner is lost with its disk, and a takeover must abort, because a branch is gone too.
    local.freeze("b").unwrap();
    let mut clients = Vec::new();
    for protocol in [TwoPhase, ThreePhase] {
        let (id, client) = bank.start(protocol, &["a", "b"]).await;
        wait_state(&local, "a", id, "prepared").await;
        clients.push(client);
    }
    lose_disk(&mut local, "tm1");
    local.kill("b").unwrap();
    start_released(&mut local, "b", &[]);
    for client in clients {
        assert_eq!(client.await.unwrap(), Some(Aborted));
    }

    local.start_rest().await.unwrap();
    wait_awaited(&local, "tm1", &["tm3", "a", "b"]).await;
    bank.commits_both().await;
    // The released witnesses must be rid of both aborts, although the lost log never accepts them.
    bank.audit(&mut local).await;
    for name in ["tm3", "a", "b"] {
        restart(&mut local, name).await;
    }
    wait_cutover(&local).await;
    local.kill("tm2").unwrap();
    bank.commits_both().await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn the_cutover_waits_for_a_dead_witness_which_can_then_be_dropped() {
    let (mut local, bank) = half_upgraded(2, &[]).await;
    local.wait_settled().await.unwrap();
    lose_disk(&mut local, "tm3");
    for name in ["tm1", "tm2", "a", "b"] {
        restart(&mut local, name).await;
    }
    wait_awaited(&local, "tm1", &["tm3"]).await;
    bank.commits_both().await;

    local.start_rest().await.unwrap();
    wait_cutover(&local).await;
    lose_disk(&mut local, "tm3");
    local.rewrite(|file| without_node(&file, "tm3")).unwrap();
    for name in local.names() {
        restart(&mut local, &name).await;
    }
    bank.commits_both().await;
    bank.audit(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_participant_that_loses_its_disk_leaves_no_record_on_a_released_witness() {
    let (mut local, _) = half_upgraded(0, &["tm1"]).await;
    let bank = Bank::new(&local);
    local.freeze("b").unwrap();
    let (id, client) = bank.start(ThreePhase, &["a", "b"]).await;
    wait_state(&local, "a", id, "prepared").await;
    lose_disk(&mut local, "b");
    assert_eq!(client.await.unwrap(), Some(Aborted));
    local.start_rest().await.unwrap();
    wait_awaited(&local, "b", &["a"]).await;
    bank.commits_both().await;
    bank.audit(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_lone_coordinator_on_an_empty_log_joins_the_cutover_of_its_participants() {
    let (mut local, _) = half_upgraded(0, &[]).await;
    local.wait_settled().await.unwrap();
    lose_disk(&mut local, "tm1");
    local.start_rest().await.unwrap();
    let bank = Bank::new(&local);
    bank.commits_both().await;
    restart(&mut local, "a").await;
    wait_awaited(&local, "tm1", &["b"]).await;
    bank.commits_both().await;
    restart(&mut local, "b").await;
    wait_cutover(&local).await;
    bank.commits_both().await;
    bank.audit(&mut local).await;
}
