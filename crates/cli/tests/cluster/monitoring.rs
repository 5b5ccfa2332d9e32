//! Metrics, alert rules and logs.

use assent_client::Protocol::TwoPhase;
use assent_client::TxId;
use assent_core::Point;
use assent_harness::LocalCluster;
use serde_json::Value;

use crate::http::{fetch, metric, wait_metric};
use crate::support::*;

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy");

#[tokio::test]
async fn metrics_follow_outcomes_takeovers_peers_and_doubt() {
    let mut local = launch(shape(1, 2)).await;
    commits(&local, &local.client(), TwoPhase).await;
    assent(&local, &["tx", "a: add n -1 min 0"]).await.says(1, &[]);
    assent(&local, &["tx", "nobody: get k"]).await.says(2, &[]);
    local.wait_settled().await.unwrap();
    for (series, value) in [
        (r#"assent_outcomes_total{outcome="committed",reason=""}"#, 1.0),
        (r#"assent_outcomes_total{outcome="aborted",reason="rejected"}"#, 1.0),
        (r#"assent_refusals_total{reason="invalid"}"#, 1.0),
        (r#"assent_phase_seconds_count{phase="vote"}"#, 1.0),
        (r#"assent_phase_seconds_count{phase="decide"}"#, 2.0),
        (r#"assent_phase_seconds_count{phase="settle"}"#, 2.0),
        (r#"assent_peer_up{peer="tm2"}"#, 1.0),
        ("assent_spare_witnesses", 1.0),
        ("assent_takeovers_total", 0.0),
        ("assent_unsettled", 0.0),
        ("assent_ready", 1.0),
    ] {
        assert_eq!(metric(&local, "tm1", series), Some(value), "{series}");
    }
    for node in ["tm1", "b"] {
        assert!(metric(&local, node, "assent_sync_seconds_sum") > Some(0.0), "{node}");
    }

    arm(&mut local, "tm1", Point::CoordinatorAfterVotes).await;
    local.freeze("tm2").unwrap();
    let flight = Flight::start(&local, &client_of(&local, "tm1"), TwoPhase).await;
    crashed(&mut local, "tm1").await;
    flight.abandon();
    wait_metric(&local, "b", "assent_in_doubt", |count| count == 1.0).await;
    wait_metric(&local, "b", "assent_in_doubt_age_seconds", |age| age > 0.2).await;
    wait_metric(&local, "b", r#"assent_peer_up{peer="tm1"}"#, |up| up == 0.0).await;
    local.thaw("tm2").unwrap();
    wait_metric(&local, "tm2", "assent_takeovers_total", |count| count >= 1.0).await;
    wait_metric(&local, "tm2", "assent_spare_witnesses", |spare| spare == 0.0).await;
    wait_metric(&local, "b", "assent_in_doubt_age_seconds", |age| age == 0.0).await;

    // The rules and the manual name only what exists, and the manual names it all.
    let (_, served) = fetch(&local, "tm2", false, "/metrics", "");
    let manual = include_str!("../../../../docs/monitoring.md");
    let rules = std::fs::read_to_string(format!("{DEPLOY}/alerts.yml")).unwrap() + manual;
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("assent_") && !word.contains("certificate")) {
        assert!(served.contains(name.trim_end_matches("_total")), "no metric {name}");
    }
    for name in served.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(manual.contains(name), "the manual lacks {name}");
    }
}

/// Puts back an older copy of a's store, which lacks a branch that is then committed.
async fn damage(local: &mut LocalCluster) -> TxId {
    let (store, copy) = (local.data_dir("a").unwrap().join("store"), local.dir().join("copy"));
    local.stop("a").await.unwrap();
    assert!(
        Ran::of(program("cp", local.dir()).arg("-R").arg(&store).arg(&copy)).await.code == Some(0)
    );
    local.start("a", &["--crash-at", "participant.before-commit"]).unwrap();
    local.wait_connected().await.unwrap();
    let flight = Flight::start(local, &local.client(), TwoPhase).await;
    crashed(local, "a").await;
    std::fs::remove_dir_all(&store).unwrap();
    std::fs::rename(copy, store).unwrap();
    local.start_rest().await.unwrap();
    wait_state(local, "tm1", flight.id, "damaged").await;
    flight.abandon()
}

#[tokio::test]
async fn damage_is_counted_and_shown_until_it_is_cleared() {
    let mut local = launch(shape(0, 2)).await;
    let id = damage(&mut local).await.to_string();
    for node in ["tm1", "a"] {
        assert_eq!(metric(&local, node, "assent_damaged"), Some(1.0));
        assert!(metric(&local, node, "assent_damaged_age_seconds") > Some(0.0));
    }
    let (_, page) = fetch(&local, "tm1", false, "/", "");
    assert!(page.contains(&id) && page.contains("has lost the branch"), "{page}");
    let (_, page) = fetch(&local, "tm1", false, &format!("/?id={id}"), "");
    assert!(page.contains(&format!("<pre>assent clear {id}</pre>")), "{page}");
    assent(&local, &["clear", &id]).await.says(0, &["cleared"]);
    wait_metric(&local, "tm1", "assent_damaged", |count| count == 0.0).await;
}

#[tokio::test]
async fn json_logs_carry_the_id() {
    let mut local = LocalCluster::new(ASSENT, shape(0, 1)).unwrap();
    local.start("tm1", &["--log-format", "json", "--log", "debug"]).unwrap();
    local.start("a", &["--log", "debug"]).unwrap();
    let id = commits(&local, &local.client(), TwoPhase).await.to_string();
    local.stop("tm1").await.unwrap();
    let lines: Vec<Value> =
        local.log("tm1").lines().map(|l| serde_json::from_str(l).unwrap()).collect();
    assert!(lines.iter().all(|line| line["level"].is_string() && line["timestamp"].is_string()));
    let decided = |line: &Value| line["message"].as_str().unwrap().contains("Decided");
    assert!(lines.iter().any(|line| line["tx"] == id.as_str() && decided(line)), "{lines:?}");
    assert!(local.log("a").contains(&format!("tx={id}")));
}

#[tokio::test]
#[ignore = "needs the package prometheus"]
async fn promtool_accepts_the_alert_rules_and_they_fire() {
    for args in [["check", "rules", "alerts.yml"], ["test", "rules", "alerts.test.yml"]] {
        Ran::of(program("promtool", DEPLOY.as_ref()).args(args)).await.says(0, &["SUCCESS"]);
    }
}
