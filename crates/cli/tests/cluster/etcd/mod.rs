//! Several coordinators, and the decision log in a real etcd.

mod space;

use std::collections::BTreeSet;
use std::sync::LazyLock;

use anyhow::ensure;
use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::{self, Aborted, Committed, Expired};
use assent_client::TxId;
use assent_core::Point;
use assent_harness::{Etcd, LocalCluster, Shape, eventually};
use futures_util::future::join_all;

use crate::stored;
use crate::support::*;

/// `assent` with the feature `etcd`: this build if it has it, or else the one of the image.
pub static PROGRAM: LazyLock<String> = LazyLock::new(|| {
    if cfg!(feature = "etcd") {
        return ASSENT.into();
    }
    if let Ok(given) = std::env::var("ASSENT_BINARY") {
        return given;
    }
    let build = concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy/build-static.sh");
    let built = Ran::from(std::process::Command::new(build).output().unwrap());
    built.says(0, &[]);
    built.out.trim().into()
});

fn require(condition: bool) -> anyhow::Result<()> {
    ensure!(condition, "not yet");
    Ok(())
}

fn two_coordinators(etcd: &Etcd) -> Shape {
    Shape { coordinators: 2, ..shape(0, 2) }.with_etcd(etcd).with("timeouts.apply", "500ms")
}

async fn start(shape: Shape) -> LocalCluster {
    LocalCluster::launch(&*PROGRAM, shape).await.unwrap()
}

async fn keys(etcd: &Etcd, prefix: &str) -> usize {
    let get = ["get", "--prefix", "--keys-only", &format!("/assent/local/{prefix}")];
    Etcd::ctl(&etcd.endpoints(), &get).await.unwrap().split_whitespace().count()
}

async fn wait_no_keys(etcd: &Etcd, prefix: &str) {
    let gone = async || require(keys(etcd, prefix).await == 0);
    eventually(&format!("the keys under {prefix} to go"), gone).await.unwrap();
}

/// Crashes tm1 at `point` of a transaction of its own.
async fn strand(local: &mut LocalCluster, point: Point) -> TxId {
    arm(local, "tm1", point).await;
    let flight = Flight::start(local, &client_of(local, "tm1"), TwoPhase).await;
    crashed(local, "tm1").await;
    flight.abandon()
}

async fn refuses_new_work(local: &LocalCluster) {
    let refused = eventually("a refusal", async || {
        let ran = assent(local, &["begin"]).await;
        ensure!(ran.code != Some(0));
        Ok(ran)
    });
    refused.await.unwrap().says(3, &["etcd"]);
}

#[tokio::test]
async fn clients_spread_over_the_coordinators() {
    let mut local = launch(Shape { coordinators: 3, ..shape(0, 1) }).await;
    let (client, mut of_one, mut of_many) = (local.client(), BTreeSet::new(), BTreeSet::new());
    let spread = eventually("every coordinator to get work", async || {
        of_one.insert(commits(&local, &client, TwoPhase).await.stamp().node);
        of_many.insert(commits(&local, &local.client(), TwoPhase).await.stamp().node);
        require(of_one.len() == 3 && of_many.len() > 1)
    });
    spread.await.unwrap();
    checks_clean(&mut local).await;
}

#[cfg(not(feature = "etcd"))]
#[tokio::test]
async fn a_build_without_etcd_says_so() {
    let mut local = LocalCluster::new(ASSENT, shape(0, 1)).unwrap();
    let spare = assent_harness::Port::pick().unwrap();
    local.rewrite(|file| format!("etcd.endpoints = [{:?}]\n{file}", spare.address())).unwrap();
    assent(&local, &["coordinator", "--node", "tm1"]).await.says(2, &["--features etcd"]);
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn any_tm_finishes_at_every_crash_point_and_none_has_a_disk() {
    let etcd = Etcd::start(3, &[]).await.unwrap();
    let mut local = start(two_coordinators(&etcd)).await;
    commits(&local, &local.client(), ThreePhase).await;
    for (point, outcome) in [
        (Point::CoordinatorBeforePrepare, Aborted),
        (Point::CoordinatorAfterFirstPrepare, Aborted),
        (Point::CoordinatorAfterVotes, Committed),
        (Point::CoordinatorAfterFirstProposal, Committed),
        (Point::CoordinatorAfterDecision, Committed),
        (Point::CoordinatorAfterFirstOutcome, Committed),
    ] {
        let id = strand(&mut local, point).await;
        assert_eq!(local.client().wait(id, LONG).await.unwrap().state, outcome, "{point}");
        ends_as(&mut local, id, outcome).await;
    }
    checks_clean(&mut local).await;
    assert!(["tm1", "tm2"].iter().all(|tm| !local.data_dir(tm).unwrap().exists()));
    assent(&local, &["nodes"]).await.says(0, &["etcd"]);
    assent(&local, &["tx", "etcd: put k 1"]).await.says(2, &["no participant etcd"]);
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn writes_are_batched_and_old_outcomes_are_forgotten_under_a_floor() {
    let etcd = Etcd::start(1, &[]).await.unwrap();
    let mut local = start(two_coordinators(&etcd)).await;
    let revision = async || {
        let meta = Etcd::ctl(&etcd.endpoints(), &["get", "none", "-w", "json"]).await.unwrap();
        serde_json::from_str::<serde_json::Value>(&meta).unwrap()["header"]["revision"]
            .as_u64()
            .unwrap()
    };
    let (client, before) = (local.client(), revision().await);
    let mut ids = join_all((0..400).map(|_| commits(&local, &client, TwoPhase))).await;
    local.wait_settled().await.unwrap();
    wait_no_keys(&etcd, "live/").await;
    assert_eq!(keys(&etcd, "settled/").await, 400);
    let latest = revision().await;
    assert!(latest - before < 400, "800 records took {} writes", latest - before);
    // Nothing reads an old revision.
    Etcd::ctl(&etcd.endpoints(), &["compact", &latest.to_string()]).await.unwrap();
    ids.push(strand(&mut local, Point::CoordinatorAfterVotes).await);
    assert_eq!(in_stores(&mut local, ids[400]).await, Committed);
    ends_as(&mut local, ids[400], Committed).await;
    assert_eq!(client.status(ids[0]).await.unwrap().state, Committed);

    let brief = ["transaction=1s", "max_transaction=1s", "retention=2s"]
        .map(|s| format!("--set=timeouts.{s}"));
    for tm in ["tm1", "tm2"] {
        local.kill(tm).unwrap();
        local.start(tm, &brief.each_ref().map(String::as_str)).unwrap();
    }
    wait_no_keys(&etcd, "settled/").await;
    wait_no_keys(&etcd, "live/").await;
    for id in [ids[0], ids[400]] {
        assert_eq!(client.wait(id, LONG).await.unwrap().state, Expired);
    }
    wait_no_keys(&etcd, "live/").await;
    checks_clean(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn a_record_that_no_node_remembers_is_found_and_settled() {
    let etcd = Etcd::start(1, &[]).await.unwrap();
    let mut local = start(Shape { participants: 1, ..two_coordinators(&etcd) }).await;
    local.kill("tm2").unwrap();
    arm(&mut local, "tm1", Point::CoordinatorAfterDecision).await;
    let mut tx = client_of(&local, "tm1").begin().await.unwrap();
    tx.add("a", "get", ["k"]);
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    crashed(&mut local, "tm1").await;
    commit.abort();
    local.kill("a").unwrap();
    local.start("tm2", &[]).unwrap();
    wait_log(&local, "tm2", &format!("took the transaction over: committed tx={id}")).await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn an_etcd_that_is_frozen_or_down_gives_unknown_or_a_refusal() {
    let mut etcd = Etcd::start(3, &[]).await.unwrap();
    let mut local = start(two_coordinators(&etcd).with("timeouts.connect", "2s")).await;
    let client = local.client();
    for frozen in [true, false] {
        let tx = marking(&local, &client, TwoPhase).await;
        let id = tx.id();
        local.freeze("b").unwrap();
        let commit = tokio::spawn(tx.commit());
        wait_state(&local, "a", id, "prepared").await;
        if frozen { etcd.freeze(true) } else { etcd.kill_all() }.unwrap();
        local.thaw("b").unwrap();
        refuses_new_work(&local).await;
        let state = client.status(id).await.unwrap().state;
        assert!(matches!(state, State::Pending | State::Unknown), "{state}");
        holds(&local, &["a", "b"], id).await;
        let resolve = ["resolve", &id.to_string(), "abort", "--reason=impatience", "--yes"];
        assent(&local, &resolve).await.says(2, &["etcd may hold the outcome"]);
        assent(&local, &["drain", "--all", "--wait=1ms"]).await.says(3, &["cannot reach etcd"]);
        assent(&local, &["drain", "--all", "--cancel"]).await.says(0, &[]);
        if frozen { etcd.freeze(false) } else { etcd.start_rest() }.unwrap();
        ends_as(&mut local, id, Committed).await;
        commit.abort();
    }
    checks_clean(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn a_wiped_etcd_is_a_lost_disk() {
    let mut etcd = Etcd::start(3, &[]).await.unwrap();
    let mut local = start(two_coordinators(&etcd)).await;
    for whole in [true, false] {
        local.kill("tm2").unwrap();
        let id = strand(&mut local, Point::CoordinatorAfterFirstOutcome).await;
        if whole {
            etcd.wipe().unwrap();
        } else {
            // Under a running TM, which has yet to hear of the transaction.
            for name in ["a", "b"] {
                local.freeze(name).unwrap();
            }
            Etcd::ctl(&etcd.endpoints(), &["del", "--prefix", "/assent/local/live"]).await.unwrap();
            let links = local.log("tm2").matches("connected to etcd").count();
            local.start("tm2", &[]).unwrap();
            let linked =
                async || require(local.log("tm2").matches("connected to etcd").count() > links);
            eventually("tm2 to link to etcd", linked).await.unwrap();
            Etcd::ctl(&etcd.endpoints(), &["del", "--prefix", "/assent/"]).await.unwrap();
            for name in ["a", "b"] {
                local.thaw(name).unwrap();
            }
            wait_log(&local, "tm2", "counts as a lost disk").await;
        }
        local.start_rest().await.unwrap();
        assert_eq!(local.client().status(id).await.unwrap().state, State::Unknown);
        commits(&local, &local.client(), TwoPhase).await;
        holds(&local, &["b"], id).await;
        let resolve = ["resolve", &id.to_string(), "commit", "--reason=wiped", "--yes"];
        assent(&local, &resolve).await.says(0, &["resolved"]);
        ends_as(&mut local, id, Committed).await;
    }
    checks_clean(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn etcd_may_demand_tls_and_a_certificate() {
    let keys = LocalCluster::new(ASSENT, shape(0, 1).with_tls()).unwrap();
    let [ca, server, client] =
        ["ca", "a", "tm1"].map(|n| format!("{}/keys/{n}.pem", keys.dir().display()));
    let flags = [
        format!("--cert-file={server}"),
        format!("--key-file={server}"),
        format!("--trusted-ca-file={ca}"),
        "--client-cert-auth".into(),
    ];
    let etcd = Etcd::start(1, &flags.each_ref().map(String::as_str)).await.unwrap();
    let shape =
        two_coordinators(&etcd).with("etcd.ca_file", &ca).with("etcd.credential_file", &client);
    let local = start(shape).await;
    commits(&local, &local.client(), TwoPhase).await;
    wait_log(&local, "tm1", "etcd's quota is 2048.0 MiB").await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn keys_in_format_1_open_whole() {
    let etcd = Etcd::start(1, &[]).await.unwrap();
    let keys = stored::put_keys(&etcd, include_str!("../../fixtures/etcd-format-1.txt")).await;
    let ids: Vec<TxId> =
        keys.iter().filter_map(|key| key.rsplit('/').next()?.parse().ok()).collect();
    assert_eq!(ids.len(), 3);
    let local = start(two_coordinators(&etcd)).await;
    // The first is decided, and awaits a store that is gone. The others are soon forgotten.
    assert_eq!(local.client().status(ids[0]).await.unwrap().state, Committed);
    for id in &ids[1..] {
        let state = local.client().wait(*id, LONG).await.unwrap().state;
        assert!(matches!(state, Committed | Expired), "{id} is {state}");
    }
    assert!(!local.log("tm1").contains("cannot use etcd"), "{}", local.log("tm1"));
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn chaos_that_kills_tms_and_the_leader_checks_clean() {
    let home = tempfile::tempdir().unwrap();
    let flags =
        "--json chaos --etcd --coordinators 3 --backups 0 --protocol 2pc --seed 1 --duration 30s";
    let summary = Ran::of(program(&*PROGRAM, home.path()).args(flags.split(' '))).await.json(0);
    for fault in ["kill", "etcd-leader-kill"] {
        assert!(summary["faults"][fault].as_u64() > Some(0), "{summary}");
    }
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn a_tm_on_another_prefix_says_nothing_false_of_the_first_one_s_commits() {
    let etcd = Etcd::start(1, &[]).await.unwrap();
    let mut local = start(two_coordinators(&etcd).with("timeouts.connect", "2s")).await;
    local.stop("tm2").await.unwrap();
    local.start("tm2", &["--set", "etcd.prefix=/other"]).unwrap();
    local.wait_connected().await.unwrap();
    commits(&local, &client_of(&local, "tm2"), TwoPhase).await;
    let id = strand(&mut local, Point::CoordinatorAfterFirstOutcome).await;
    assert_eq!(client_of(&local, "tm2").status(id).await.unwrap().state, State::Unknown);
    holds(&local, &["b"], id).await;
    local.start("tm1", &[]).unwrap();
    ends_as(&mut local, id, Committed).await;
    checks_clean(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn an_etcd_that_is_restored_from_a_snapshot_reverses_no_commit() {
    let mut etcd = Etcd::start(1, &[]).await.unwrap();
    let mut local = start(two_coordinators(&etcd).with("timeouts.connect", "2s")).await;
    let client = client_of(&local, "tm1");
    let before = commits(&local, &client, TwoPhase).await;
    local.wait_settled().await.unwrap();
    etcd.back_up().unwrap();
    local.wait_connected().await.unwrap();
    let after = commits(&local, &client, TwoPhase).await;
    local.wait_settled().await.unwrap();

    local.freeze("tm1").unwrap();
    local.freeze("tm2").unwrap();
    etcd.restore().unwrap();
    // Other users of etcd take its revision past the one that the TMs know.
    let put = async || Etcd::ctl(&etcd.endpoints(), &["put", "other", "1"]).await;
    for _ in 0..20 {
        eventually("a write", put).await.unwrap();
    }
    local.thaw("tm1").unwrap();
    wait_log(&local, "tm1", "restored from a snapshot").await;
    local.thaw("tm2").unwrap();
    local.wait_connected().await.unwrap();
    let client = local.client();
    assert_eq!(client.status(after).await.unwrap().state, State::Unknown);
    assert_eq!(client.wait(before, LONG).await.unwrap().state, Committed);
    commits(&local, &client, TwoPhase).await;
}
