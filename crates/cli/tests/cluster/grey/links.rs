//! Links that work one way or for some peers only, and links that are slow.

use std::fs;

use anyhow::ensure;
use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::{Client, Cluster};
use assent_harness::chaos::{Cut, Network};
use assent_harness::{LocalCluster, Shape, eventually};

use super::{is_from, wait_served};
use crate::http::wait_probe;
use crate::support::*;

/// A cluster that notices silence within seconds.
fn watchful(backups: usize) -> Shape {
    let shape = shape(backups, 2).with("timeouts.heartbeat", "100ms");
    shape.with("timeouts.suspect", "1500ms").with("timeouts.connect", "2s")
}

/// Writes a cluster file with which `caller` reaches every other node through the network, and returns its path.
async fn routed_file(local: &LocalCluster, network: &mut Network, caller: &str) -> String {
    let mut file = fs::read_to_string(local.config()).unwrap();
    for name in local.names().iter().filter(|name| *name != caller) {
        let real = address(local, name);
        network.place(name, &real);
        file = file.replace(
            &format!("{real:?}"),
            &format!("{:?}", network.route(caller, name).await.unwrap()),
        );
    }
    let path = local.dir().join(format!("{caller}.toml"));
    fs::write(&path, file).unwrap();
    path.display().to_string()
}

/// Starts every node, so that they reach each other through the network. Clients reach them directly.
async fn behind_network(shape: Shape) -> (LocalCluster, Network) {
    let mut local = LocalCluster::new(ASSENT, shape).unwrap();
    let mut network = Network::default();
    for name in local.names() {
        let file = routed_file(&local, &mut network, &name).await;
        local.start(&name, &["--config", &file]).unwrap();
    }
    local.wait_connected().await.unwrap();
    (local, network)
}

async fn steps_aside_when(cut: impl Fn(&Network), says: &str) -> (LocalCluster, Network) {
    let (mut local, network) = behind_network(watchful(2)).await;
    let client = local.client();
    wait_served(&local, &client, TwoPhase, true).await;
    local.wait_settled().await.unwrap();
    cut(&network);
    wait_probe(&local, "tm1", "/readyz", 503, says).await;
    wait_probe(&local, "tm1", "/healthz", 200, "alive").await;
    wait_log(&local, "tm1", says).await;
    for protocol in [TwoPhase, ThreePhase] {
        assert!(!is_from(
            client.begin_with(assent_client::Options::new().protocol(protocol)).await.unwrap().id(),
            "tm1"
        ));
        wait_served(&local, &client, protocol, false).await;
    }
    wait_probe(&local, "tm2", "/readyz", 200, "ready").await;
    (local, network)
}

async fn returns((mut local, network): (LocalCluster, Network)) {
    network.heal();
    wait_probe(&local, "tm1", "/readyz", 200, "ready").await;
    wait_served(&local, &local.client(), TwoPhase, true).await;
    checks_clean(&mut local).await;
}

const OTHERS: [&str; 4] = ["tm2", "tm3", "a", "b"];

#[tokio::test]
async fn a_deaf_coordinator_steps_aside_even_after_a_restart() {
    let deafen = |network: &Network| network.cut_between(&OTHERS, &["tm1"], Cut::OneWay);
    let (mut local, network) = steps_aside_when(deafen, "cut off").await;
    // On the plain file it can see that the others are running, and they still cannot reach it. It has no
    // unfinished transaction, for which it would open links of its own.
    local.kill("tm1").unwrap();
    local.start("tm1", &[]).unwrap();
    wait_probe(&local, "tm1", "/readyz", 503, "cut off").await;
    returns((local, network)).await;
}

#[tokio::test]
async fn a_client_that_waits_at_a_coordinator_hears_from_another_once_that_is_cut_off() {
    // Without the dismissal, the client would wait for the coordinator for an hour.
    let shape =
        watchful(2).with("timeouts.transaction", "1h").with("timeouts.max_transaction", "1h");
    let (mut local, network) = behind_network(shape.with("timeouts.retention", "2h")).await;
    let client = local.client();
    wait_served(&local, &client, TwoPhase, true).await;
    local.wait_settled().await.unwrap();
    let tx = marking(&local, &client, TwoPhase).await;
    let id = tx.id();
    // The coordinator gets the votes, and its proposal is lost. It cannot dial the backups either.
    network.cut_between(&["tm1"], &["tm2", "tm3"], Cut::Silent);
    let heard = state_of(&tokio::time::timeout(LONG, tx.commit()).await.unwrap());
    network.heal();
    ends_as(&mut local, id, heard).await;
}

#[tokio::test]
async fn a_mute_coordinator_steps_aside() {
    let mute = |network: &Network| network.cut_between(&["tm1"], &OTHERS, Cut::OneWay);
    returns(steps_aside_when(mute, "cut off").await).await;
}

#[tokio::test]
async fn a_coordinator_that_one_participant_cannot_reach_steps_aside_but_not_for_a_dead_one() {
    let cut = |network: &Network| network.cut_between(&["b"], &["tm1"], Cut::Reset);
    let (mut local, _network) = steps_aside_when(cut, "standing aside").await;
    assent(&local, &["nodes"]).await.says(0, &["tm1 does not hear b, and tm"]);
    local.kill("b").unwrap();
    wait_probe(&local, "tm1", "/readyz", 200, "ready").await;
}

#[tokio::test]
async fn a_node_that_starts_first_is_ready_and_one_that_has_lost_its_peers_is_not() {
    let mut local = LocalCluster::new(ASSENT, watchful(2)).unwrap();
    local.start("tm1", &[]).unwrap();
    // The refusal shows that the node has been alone for long enough to count as cut off.
    assent(&local, &["begin"]).await.says(3, &["majority of the witnesses"]);
    wait_probe(&local, "tm1", "/readyz", 200, "ready").await;
    local.start_rest().await.unwrap();
    wait_served(&local, &local.client(), TwoPhase, true).await;
    for tm in ["tm1", "tm2", "tm3"] {
        local.kill(tm).unwrap();
    }
    wait_probe(&local, "a", "/readyz", 503, "cut off").await;
}

/// At this rate the work takes twice as long to arrive as a peer may be silent.
const SLOW: u64 = 300_000;

/// Commits 0.9 MB of work at `b`, or reads 0.7 MB of it back. A machine that is busy may need several tries, but
/// a node that takes a slow link for a dead one fails every time.
async fn commit_bulk(client: &Client, command: &str) {
    let committed = eventually("bulk work to commit", async || {
        let mut tx = client.begin().await?;
        for n in 0..if command == "put" { 9 } else { 7 } {
            let args = [vec![n], vec![n; 100_000]];
            tx.add("b", command, args.into_iter().take(if command == "put" { 2 } else { 1 }));
        }
        let outputs = tx.commit().await?.outputs;
        ensure!(
            command == "put" || outputs.get(6).and_then(|last| last.value()) == Some(&[6; 100_000])
        );
        Ok(())
    });
    committed.await.unwrap();
}

#[tokio::test]
async fn bulk_work_and_its_results_cross_a_slow_link_between_nodes() {
    let (mut local, network) = behind_network(watchful(0)).await;
    network.throttle(&["b"], SLOW);
    commit_bulk(&local.client(), "put").await;
    commit_bulk(&local.client(), "get").await;
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn bulk_work_and_its_results_cross_a_client_s_slow_link() {
    let local = launch(watchful(0)).await;
    let mut network = Network::default();
    let file = routed_file(&local, &mut network, "client").await;
    network.throttle(&["client"], SLOW);
    let client = Client::new(&Cluster::load(file).unwrap());
    commit_bulk(&client, "put").await;
    commit_bulk(&client, "get").await;
}
