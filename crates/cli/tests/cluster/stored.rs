//! Clusters that start on stored data, with transactions in doubt. `fixtures/README.md` says how it was made.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::{State, TxId, admin};
use assent_core::Stage;
use assent_harness::{Etcd, LocalCluster, Shape, eventually};

use crate::etcd::PROGRAM;
use crate::support::*;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// Writes the keys in a dump to etcd, and returns them. Each line is a key, and its value in base 64.
pub async fn put_keys(etcd: &Etcd, dump: &str) -> Vec<String> {
    let mut keys = Vec::new();
    for (key, value) in dump.lines().filter_map(|line| line.split_once(' ')) {
        let put = r#"printf %s "$2" | base64 -d | ETCDCTL_API=3 etcdctl --endpoints "$0" put "$1""#;
        let put = ["-c", put, &etcd.endpoints()[0], key, value];
        Ran::of(program("sh", &std::env::temp_dir()).args(put)).await.says(0, &["OK"]);
        keys.push(key.to_owned());
    }
    keys
}

/// A cluster on a copy of a fixture. None of its nodes is started.
async fn on_copy(assent: &str, shape: Shape, fixture: &Path) -> LocalCluster {
    let local = LocalCluster::new(assent, shape).unwrap();
    for name in local.names().into_iter().filter(|name| fixture.join(name).exists()) {
        let data = local.data_dir(&name).unwrap();
        fs::create_dir_all(data.parent().unwrap()).unwrap();
        let mut copy = program("cp", local.dir());
        Ran::of(copy.arg("-R").args([fixture.join(&name), data])).await.says(0, &[]);
    }
    local
}

/// Checks that the TM and the stores have the outcome that the fixture lists for each transaction.
async fn has_every_outcome(local: &mut LocalCluster, fixture: &Path) {
    let (client, ids) = (local.client(), fs::read_to_string(fixture.join("ids")).unwrap());
    assert_eq!(ids.lines().count(), 12);
    for line in ids.lines() {
        let [id, outcome, ref parties @ ..] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line:?} is not an id, an outcome and participants");
        };
        let state = client.wait(id.parse::<TxId>().unwrap(), LONG).await.unwrap().state;
        assert_eq!(state.to_string(), outcome, "{id}");
        for name in parties {
            let expected = (state == State::Committed).then_some("1");
            assert_eq!(value(&client, name, id).await.as_deref(), expected, "{id} on {name}");
        }
    }
    local.wait_settled().await.unwrap();
}

/// Starts the cluster. Every transaction must end rightly, the cutover must be complete, and both must still
/// hold after a restart on what this program has written.
async fn ends_rightly(local: &mut LocalCluster, fixture: &Path) {
    for _ in 0..2 {
        local.start_rest().await.unwrap();
        local.wait_settled().await.unwrap();
        for node in &local.cluster().settings().nodes {
            let is_done = async || {
                let seen = admin::describe(local.cluster(), node).await.unwrap();
                ensure!(!seen.upgrading, "{} awaits {:?}", node.name, seen.awaited);
                Ok(())
            };
            eventually("the cutover", is_done).await.unwrap();
        }
        has_every_outcome(local, fixture).await;
        for protocol in [TwoPhase, ThreePhase] {
            let tx = ["tx", "--protocol", &protocol.to_string(), "a: add n -1", "b: add n 1"];
            // The TM may be just starting the run that follows the cutover.
            let commits = async || {
                let ran = assent(local, &tx).await;
                ensure!(ran.code == Some(0), "{ran:?}");
                Ok(())
            };
            eventually("a new transaction to commit", commits).await.unwrap();
        }
        for name in local.names() {
            assert!(local.stop(&name).await.unwrap().success());
        }
    }
    assert_eq!(replayed(local, "a").cutover().map(|cutover| cutover.stage), Some(Stage::Done));
}

#[tokio::test]
async fn a_cluster_starts_on_what_the_release_has_left() {
    let fixture = fixture("released");
    let mut local = on_copy(ASSENT, shape(0, 3), &fixture).await;
    assert_eq!(replayed(&local, "tm1").cutover(), None);
    ends_rightly(&mut local, &fixture).await;
}

#[tokio::test]
async fn a_cluster_starts_on_logs_in_format_2() {
    let fixture = fixture("format-2");
    let mut local = on_copy(ASSENT, shape(0, 3), &fixture).await;
    for name in ["tm1", "a"] {
        let log = replayed(&local, name);
        assert_eq!(log.cutover().map(|cutover| cutover.stage), Some(Stage::Done), "{name}");
        assert_eq!(log.witness().unsettled_count(), 2, "{name}");
    }
    ends_rightly(&mut local, &fixture).await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn a_cluster_starts_on_what_the_release_has_left_in_etcd() {
    starts_on_etcd("released-etcd").await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn a_cluster_starts_on_keys_in_format_2() {
    starts_on_etcd("format-2-etcd").await;
}

async fn starts_on_etcd(name: &str) {
    let (etcd, fixture) = (Etcd::start(1, &[]).await.unwrap(), fixture(name));
    put_keys(&etcd, &fs::read_to_string(fixture.join("etcd.txt")).unwrap()).await;
    let mut local = on_copy(&PROGRAM, shape(0, 3).with_etcd(&etcd), &fixture).await;
    ends_rightly(&mut local, &fixture).await;
}
