//! Disks that hang, and disks that are slow.

use std::time::Duration;

use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State;
use assent_harness::{LocalCluster, Shape};

use super::{is_from, wait_served};
use crate::http::{metric, wait_metric, wait_probe};
use crate::support::*;

const FOR_EVER: Duration = Duration::from_secs(3600);

/// A cluster in which only the named node is quick to give up on its disk.
async fn with_wary(name: &str, shape: Shape) -> LocalCluster {
    let mut local = LocalCluster::new(ASSENT, Shape { disks: true, ..shape }).unwrap();
    local.start(name, &["--set", "timeouts.stall=2s"]).unwrap();
    local.start_rest().await.unwrap();
    local
}

#[tokio::test]
async fn a_coordinator_whose_disk_hangs_leaves_its_clients_to_the_backups() {
    let mut local = with_wary("tm1", shape(2, 2)).await;
    let client = local.client();
    wait_served(&local, &client, TwoPhase, true).await;
    local.delay_disk("tm1", FOR_EVER).unwrap();
    let caught = Flight::start(&local, &client, TwoPhase).await;
    let id = caught.id;

    wait_log(&local, "tm1", "stalled by its disk").await;
    for path in ["/healthz", "/readyz"] {
        wait_probe(&local, "tm1", path, 503, "stalled by its disk").await;
    }
    assent(&local, &["health", "--node", "tm1"]).await.says(1, &["stalled by its disk"]);
    assent(&local, &["nodes"]).await.says(0, &["timeouts.stall"]);
    assent(&local, &["list"]).await.says(0, &["tm1 is stalled"]);
    assent(&local, &["drain", "tm2", "--wait", "1ms"]).await.says(3, &["lose its majority"]);
    assent(&local, &["drain", "tm2", "--cancel"]).await.says(0, &[]);
    assert_eq!(metric(&local, "tm1", r#"assent_trouble{kind="hung_disk"}"#), Some(1.0));
    let heard = caught.heard(&local).await;
    assert_eq!(heard, in_stores(&mut local, id).await);
    for protocol in [TwoPhase, ThreePhase] {
        assert!(!is_from(commits(&local, &client, protocol).await, "tm1"));
    }

    local.delay_disk("tm1", Duration::ZERO).unwrap();
    wait_probe(&local, "tm1", "/readyz", 200, "ready").await;
    wait_served(&local, &client, TwoPhase, true).await;
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn a_participant_whose_disk_hangs_fails_its_transactions_and_no_others() {
    let mut local = with_wary("b", shape(0, 2)).await;
    let client = local.client();
    commits(&local, &client, TwoPhase).await;
    local.delay_disk("b", FOR_EVER).unwrap();
    let mut tx = marking(&local, &client, TwoPhase).await;
    // The vote times out only after an age, so it is the closed link that ends the transaction.
    tx.set_timeout(LONG);
    let id = tx.id();
    let caught = tokio::spawn(tx.commit());
    wait_probe(&local, "b", "/readyz", 503, "stalled by its disk").await;
    wait_metric(&local, "tm1", r#"assent_peer_up{peer="b"}"#, |up| up == 0.0).await;
    assent(&local, &["tx", "a: put k 1"]).await.says(0, &["committed"]);
    local.delay_disk("b", Duration::ZERO).unwrap();
    assert_eq!(state_of(&caught.await.unwrap()), State::Aborted);
    ends_as(&mut local, id, State::Aborted).await;
}

#[tokio::test]
async fn a_coordinator_with_a_very_slow_disk_passes_new_transactions_on() {
    let mut local = launch(Shape { disks: true, ..shape(2, 1) }).await;
    let client = local.client();
    wait_served(&local, &client, TwoPhase, true).await;
    local.delay_disk("tm1", Duration::from_millis(1100)).unwrap();
    wait_served(&local, &client, TwoPhase, false).await;
    wait_log(&local, "tm1", "slowed by its disk").await;
    wait_metric(&local, "tm1", r#"assent_trouble{kind="slow_disk"}"#, |slow| slow == 1.0).await;
    wait_probe(&local, "tm1", "/readyz", 503, "standing aside").await;
    wait_probe(&local, "tm1", "/healthz", 200, "alive").await;
    for tm in ["tm1", "tm2"] {
        assert!(!is_from(commits(&local, &client_of(&local, tm), TwoPhase).await, "tm1"));
    }

    local.delay_disk("tm1", Duration::ZERO).unwrap();
    wait_served(&local, &client, TwoPhase, true).await;
    checks_clean(&mut local).await;
}
