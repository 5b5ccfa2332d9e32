//! `assent bench` works. How fast is for the benchmark to say, not for a test.

use assent_harness::scan_all;

use crate::support::*;

const BRIEF: [&str; 8] = [
    "--json",
    "bench",
    "--clients=4",
    "--duration=1s",
    "--warmup=1ms",
    "--keys=50",
    "--set",
    "timeouts.suspect=30s",
];

#[tokio::test]
async fn it_measures_a_cluster_of_its_own_and_checks_the_stores() {
    let home = tempfile::tempdir().unwrap();
    for flags in
        [&["--protocol=3pc", "--tls"][..], &["--coordinators=2", "--fault=restart"], &["--http"]]
    {
        let mut bench = program(ASSENT, home.path());
        bench.args(BRIEF).args(["--set", "timeouts.connect=20s"]).args(flags);
        let figures = Ran::of(&mut bench).await.json(0);
        for key in ["tx_per_s", "p50_ms", "p99_ms", "round_trip_us"] {
            assert!(figures[key].as_f64() > Some(0.0), "{key}: {figures}");
        }
        assert_eq!(figures["mismatches"], serde_json::json!([]));
    }
}

#[tokio::test]
async fn a_kill_comes_at_a_moment_when_there_is_something_to_take_over() {
    let home = tempfile::tempdir().unwrap();
    let mut bench = program(ASSENT, home.path());
    bench.args([
        "--json",
        "bench",
        "--clients=2",
        "--duration=6s",
        "--warmup=1ms",
        "--backups=2",
        "--fault=kill",
    ]);
    bench.args(["--set", "timeouts.suspect=30s", "--set", "timeouts.connect=20s"]);
    let figures = Ran::of(&mut bench).await.json(0);
    assert!(figures["takeover_ms"].as_f64() > Some(0.0), "{figures}");
}

/// Runs a brief benchmark that passes. Returns its commits of the hot key, and all its commits.
async fn hot_commits(flags: &[&str]) -> (u64, u64) {
    let home = tempfile::tempdir().unwrap();
    let mut bench = program(ASSENT, home.path());
    bench.args(["--json", "bench", "--warmup=1ms", "--duration=3s", "--participants=2"]);
    bench.args(["--set", "timeouts.suspect=30s", "--set", "timeouts.connect=20s"]).args(flags);
    let figures = Ran::of(&mut bench).await.json(0);
    (figures["hot_committed"].as_u64().unwrap(), figures["committed"].as_u64().unwrap())
}

#[tokio::test]
async fn the_given_share_of_transfers_uses_the_hot_key() {
    let (hot, all) = hot_commits(&["--clients=4", "--hot=100"]).await;
    assert_eq!(hot, all);
    let (hot, all) = hot_commits(&["--clients=4", "--hot=50"]).await;
    assert!(0 < hot && hot < all, "{hot} of {all}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn transfers_commit_on_a_hot_row_in_postgres() {
    let (hot, all) = hot_commits(&["--postgres", "--clients=2", "--keys=50", "--hot=100"]).await;
    assert_eq!(hot, all);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn one_run_measures_joined_branches_and_named_statements() {
    let home = tempfile::tempdir().unwrap();
    let mut bench = program(ASSENT, home.path());
    bench.args(["--json", "bench", "--postgres", "--join", "--participants=2", "--clients=2"]);
    bench.args(["--duration=3s", "--set", "timeouts.suspect=30s", "--set", "timeouts.connect=20s"]);
    let figures = Ran::of(&mut bench).await.json(0);
    for key in ["tx_per_s", "named_tx_per_s"] {
        assert!(figures[key].as_f64() > Some(0.0), "{key}: {figures}");
    }
    assert_eq!(figures["mismatches"], serde_json::json!([]));
}

#[tokio::test]
async fn on_a_given_cluster_it_leaves_no_keys_behind() {
    let local = launch(shape(0, 3)).await;
    assert!(assent(&local, &BRIEF).await.json(0)["committed"].as_u64() > Some(0));
    assert!(scan_all(&local.client(), "a", "").await.unwrap().is_empty());
    assent(&local, &["bench", "--backups", "1"]).await.says(2, &["a cluster of its own"]);
    assent(&local, &["bench", "--participants", "4"]).await.says(2, &["lower --participants"]);
}
