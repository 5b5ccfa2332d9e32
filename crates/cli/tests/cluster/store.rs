//! The built-in store: locks, conflicts and reads.

use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::Committed;
use assent_client::{CauseKind, Client, Error, Options};
use assent_core::Point;
use assent_harness::{Shape, scan_all};
use futures_util::future::join_all;

use crate::support::*;

async fn put(client: &Client, key: &str, value: &str) {
    let options = Options::new().protocol(ThreePhase).expecting(vec!["a".parse().unwrap()]);
    let mut tx = client.begin_with(options).await.unwrap();
    tx.add("a", "put", [key, value]);
    tx.commit().await.unwrap();
}

#[tokio::test]
async fn a_prepared_branch_keeps_its_locks_and_stays_unseen_through_kills_and_compaction() {
    // With the only 2PC witness dead the branch stays in doubt, while 3PC goes on beside it.
    let mut shape = shape(1, 1).with("storage.compact_after_bytes", "512");
    shape.settings.push("witnesses = ['tm1']".into());
    let mut local = launch(shape).await;
    let client = local.client();
    put(&client, "held", "old").await;
    put(&client, "guarded", "same").await;
    arm(&mut local, "tm1", Point::CoordinatorAfterDecision).await;
    let mut tx = marking(&local, &client_of(&local, "tm1"), TwoPhase).await;
    tx.add("a", "put", ["held", "new"]).add("a", "expect", ["guarded", "same"]);
    let flight = Flight { id: tx.id(), commit: tokio::spawn(tx.commit()) };
    crashed(&mut local, "tm1").await;
    let id = flight.abandon();

    let store = local.data_dir("a").unwrap().join("store");
    let snapshot = || {
        let files = std::fs::read_dir(&store).unwrap().map(|entry| entry.unwrap().path());
        files.filter(|file| file.extension().is_some_and(|e| e == "snap")).max()
    };
    for _ in 0..2 {
        let before = snapshot();
        for puts in (0..).take_while(|_| snapshot() == before) {
            assert!(puts < 200, "the store was never compacted");
            put(&client, "filler", &"x".repeat(300)).await;
        }
    }
    for _ in 0..2 {
        local.kill("a").unwrap();
        local.start("a", &["--set", "timeouts.read=100ms"]).unwrap();
        local.wait_connected().await.unwrap();
        assent(&local, &["get", "a", "held"]).await.says(3, &["is held by", &id.to_string()]);
        assent(&local, &["scan", "a", "he"]).await.says(3, &["is held by", &id.to_string()]);
        for work in ["a: put held mine", "a: delete guarded"] {
            let tx = ["tx", "--protocol", "3pc", "--timeout", "500ms", work];
            assent(&local, &tx).await.says(1, &["aborted"]);
        }
        put(&client, "free", "1").await;
    }
    ends_as(&mut local, id, Committed).await;
    assert_eq!(value(&client, "a", "held").await.as_deref(), Some("new"));
    assert_eq!(value(&client, "a", "guarded").await.as_deref(), Some("same"));
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn a_read_never_shows_the_old_value_once_the_commit_is_reported() {
    let mut local = launch(shape(0, 1).with("timeouts.apply", "100ms")).await;
    let client = local.client();
    put(&client, "k", "old").await;
    arm(&mut local, "a", Point::ParticipantBeforeCommit).await;
    assent(&local, &["tx", "a: put k new"]).await.says(0, &["yet to apply it: a"]);
    crashed(&mut local, "a").await;
    local.kill("tm1").unwrap();
    local.start("a", &["--set", "timeouts.read=100ms"]).unwrap();
    local.wait_connected().await.unwrap();
    assent(&local, &["get", "a", "k"]).await.says(3, &["is held by"]);
    local.start("tm1", &[]).unwrap();
    assert_eq!(value(&client, "a", "k").await.as_deref(), Some("new"));
}

#[tokio::test]
async fn opposite_orders_through_two_coordinators_never_deadlock() {
    let mut local = launch(Shape { coordinators: 2, ..shape(0, 2) }).await;
    let workers = (0..6).map(async |worker| {
        let client = client_of(&local, ["tm1", "tm2"][worker % 2]);
        let mut steps = [("a", "x"), ("a", "y"), ("b", "x"), ("b", "y")];
        steps.rotate_left(worker % 4);
        if worker % 2 == 1 {
            steps.reverse();
        }
        let mut committed = 0;
        while committed < 10 {
            let mut tx = client.begin().await.unwrap();
            for (participant, key) in steps {
                tx.add(participant, "add", [key, "1"]);
            }
            let began = std::time::Instant::now();
            match tx.commit().await {
                Ok(_) => committed += 1,
                // A deadlock would last until the timeout.
                Err(Error::Aborted { cause: Some(cause), .. }) => {
                    assert_eq!(cause.kind, CauseKind::Conflict, "{cause}");
                    assert!(began.elapsed() < LONG / 2, "{cause}");
                }
                Err(error) => panic!("{error}"),
            }
        }
    });
    join_all(workers).await;
    for name in ["a", "b"] {
        let all = scan_all(&local.client(), name, "").await.unwrap();
        assert_eq!(all.into_values().collect::<Vec<_>>(), ["60", "60"]);
    }
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn a_scan_of_many_pages_gives_each_key_once() {
    let local = launch(shape(0, 1)).await;
    let (client, large) = (local.client(), "v".repeat(100_000));
    let keys: Vec<String> = (0..14).map(|n| format!("p:{n:02}")).collect();
    for key in keys.iter().map(String::as_str).chain(["p", "q"]) {
        put(&client, key, &large).await;
    }
    assert!(client.scan("a", "p:", None).await.unwrap().len() < keys.len() / 2);
    let printed = assent(&local, &["scan", "a", "p:"]).await.out;
    assert!(printed.lines().eq(keys.iter().map(|key| format!("{key}\t{large}"))));
    let object = assent(&local, &["--json", "scan", "a", "p:"]).await.json(0);
    assert!(object.as_object().unwrap().keys().eq(&keys));
}
