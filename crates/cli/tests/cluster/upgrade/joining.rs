//! Released nodes in a cluster that uses charters.

use anyhow::ensure;
use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::Committed;
use assent_core::Point;
use assent_harness::{Etcd, LocalCluster, Shape, eventually};

use super::bank::Bank;
use super::release::*;
use crate::etcd::PROGRAM;
use crate::support::*;

/// Starts `a`, which has an address and breaks the TMs' ties, and `c`, which has none, on the released
/// program and on empty disks. They must commit, witness, and finish what they have in doubt. Then they
/// are upgraded.
async fn released_participants_serve(local: &mut LocalCluster) {
    for name in ["a", "c"] {
        start_released(local, name, &[]);
    }
    local.start_rest().await.unwrap();
    let (bank, _ledger) = (Bank::new(local), start_ledger(local).await);
    bank.commits(TwoPhase, &["a", "b", "c", "ledger"]).await;
    bank.commits(ThreePhase, &["a", "b"]).await;

    // With tm1 gone, there is no majority without the released witness.
    for (protocol, parties) in [(TwoPhase, &["a", "c", "ledger"][..]), (ThreePhase, &["a", "b"])] {
        arm(local, "tm1", Point::CoordinatorAfterDecision).await;
        wait_for_ledger(local, "tm1").await;
        let (_, client) = bank.start(protocol, parties).await;
        crashed(local, "tm1").await;
        assert_eq!(client.await.unwrap(), Some(Committed));
        bank.commits(protocol, parties).await;
        local.start_rest().await.unwrap();
    }

    // With no TM at all, the two participants finish a 3PC transaction between them.
    arm(local, "tm1", Point::CoordinatorAfterVotes).await;
    local.kill("tm2").unwrap();
    let (id, client) = bank.start(ThreePhase, &["a", "b"]).await;
    crashed(local, "tm1").await;
    for name in ["a", "b"] {
        let has_ended = async || {
            for (listed, state) in local.unsettled(name).await? {
                let in_doubt = matches!(state.as_str(), "prepared" | "precommitted");
                ensure!(listed != id.to_string() || !in_doubt, "it is {state}");
            }
            Ok(())
        };
        eventually("the branch to end", has_ended).await.unwrap();
    }
    local.start_rest().await.unwrap();
    client.await.unwrap();
    bank.audit(local).await;
    assert!(
        !describe(local, "tm1").await.upgrading,
        "the cluster has gone back to the released rule"
    );

    let load = bank.load(&["a", "b", "c"]);
    for name in ["a", "c"] {
        load.goes_on().await;
        restart(local, name).await;
    }
    wait_cutover(local).await;
    load.goes_on().await;
    load.stop().await;
    bank.audit(local).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn released_participants_join_a_new_cluster() {
    let mut local = LocalCluster::new(ASSENT, bank_shape(1, &["c"])).unwrap();
    released_participants_serve(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn released_participants_join_a_cluster_that_has_cut_over() {
    let mut local = launch_upgraded(bank_shape(1, &["c"])).await;
    for name in ["a", "c"] {
        lose_disk(&mut local, name);
    }
    released_participants_serve(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_participant_that_is_upgraded_on_an_old_file_brings_no_old_witnesses_back() {
    let mut local = LocalCluster::new(ASSENT, bank_shape(2, &[])).unwrap();
    start_released(&mut local, "b", &[]);
    local.start_rest().await.unwrap();
    let bank = Bank::new(&local);
    bank.commits_both().await;
    local.wait_settled().await.unwrap();
    let old = local.dir().join("old.toml").display().to_string();
    std::fs::copy(local.config(), &old).unwrap();
    for name in local.names() {
        assert!(local.stop(&name).await.unwrap().success());
    }
    local.rewrite(|file| without_node(&without_node(&file, "tm2"), "tm3")).unwrap();
    local.start("b", &["--config", &old]).unwrap();
    local.start_rest().await.unwrap();
    bank.commits_both().await;
    assert!(!describe(&local, "tm1").await.upgrading);

    local.wait_settled().await.unwrap();
    assert!(local.stop("b").await.unwrap().success());
    local.start("b", &["--new-membership"]).unwrap();
    wait_cutover(&local).await;
    bank.commits_both().await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_released_tm_is_refused_after_the_cutover() {
    let mut local = launch_upgraded(bank_shape(2, &[])).await;
    // A client could take an id from the refused TM, and no other node could ever tell its outcome.
    let bank = Bank::avoiding(&local, "tm2");
    lose_disk(&mut local, "tm2");
    start_released(&mut local, "tm2", &[]);
    // tm2 dials tm1, and so hears why. The other nodes dial tm2.
    for name in ["tm2", "tm3", "a", "b"] {
        wait_log(&local, name, "tm2 does not know charters, which this cluster uses: upgrade it")
            .await;
    }
    bank.commits_both().await;
    lose_disk(&mut local, "tm2");
    local.start_rest().await.unwrap();
    wait_cutover(&local).await;
    bank.audit(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the released program and etcd: run `.ci/run upgrade`"]
async fn a_released_tm_cannot_use_etcd_after_the_cutover() {
    let etcd = Etcd::start(1, &[]).await.unwrap();
    let shape = Shape { coordinators: 2, ..bank_shape(0, &[]) }.with_etcd(&etcd);
    let mut local = launch_released(shape).await;
    let bank = Bank::new(&local);
    bank.commits_both().await;
    local.set_program(&*PROGRAM);
    for name in local.names() {
        restart(&mut local, &name).await;
    }
    wait_cutover(&local).await;
    bank.commits_both().await;

    assert!(local.stop("tm2").await.unwrap().success());
    start_released(&mut local, "tm2", &[]);
    wait_log(&local, "tm2", "cannot use etcd").await;
    wait_log(&local, "tm2", "does not know charters").await;
    let peers = describe(&local, "tm2").await.peers;
    assert!(peers.iter().all(|peer| peer.name != "etcd"), "{peers:?}");
    restart(&mut local, "tm2").await;
    bank.audit(&mut local).await;
}
