//! Every crash point under 2PC, with no backup, one and two; and TMs that freeze, die and stop.

use std::time::Duration;

use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::{self, Aborted, Committed};
use assent_core::Point;
use assent_harness::{LocalCluster, eventually};

use crate::support::*;

/// The outcome that a crash at `point` forces. With no wildcard, a new point must be placed here.
pub fn forced(point: Point) -> Option<State> {
    use Point::*;
    match point {
        CoordinatorBeforePrepare | ParticipantBeforePrepare => Some(Aborted),
        CoordinatorAfterDecision
        | CoordinatorAfterFirstOutcome
        | ParticipantAfterPrecommit
        | ParticipantBeforeCommit
        | ParticipantAfterCommit => Some(Committed),
        CoordinatorAfterFirstPrepare
        | CoordinatorAfterVotes
        | CoordinatorAfterFirstProposal
        | TakeoverAfterPromises
        | TakeoverAfterDecision
        | ParticipantAfterPrepare
        | ParticipantAfterVote
        | LogBeforeSync
        | LogTornWrite
        | LogDuringCompaction => None,
    }
}

/// Whose point it is: the first part of its name.
pub fn family(point: Point) -> &'static str {
    point.name().split_once('.').unwrap().0
}

async fn every_point(backups: usize) {
    // The client's answer waits `apply` for a dead participant.
    let shape = shape(backups, 3).with("timeouts.apply", "200ms");
    let mut local = launch(shape.with("storage.compact_after_bytes", "1024")).await;
    for &point in Point::ALL {
        println!("{point}");
        match family(point) {
            "coordinator" => coordinator_crashes(&mut local, point, backups).await,
            "takeover" => takeover_crashes(&mut local, point, backups).await,
            "participant" => participant_crashes(&mut local, point).await,
            "log" => {
                log_crashes(&mut local, "tm1", point, backups > 0).await;
                log_crashes(&mut local, "a", point, true).await;
            }
            other => panic!("no test crashes a node at the points of {other}"),
        }
        checks_clean(&mut local).await;
    }
}

async fn coordinator_crashes(local: &mut LocalCluster, point: Point, backups: usize) {
    arm(local, "tm1", point).await;
    let flight = Flight::start(local, &local.client(), TwoPhase).await;
    let id = flight.id;
    crashed(local, "tm1").await;
    if backups == 0 {
        let prepared: &[&str] = match point {
            Point::CoordinatorBeforePrepare => &[],
            Point::CoordinatorAfterFirstPrepare => &["a"],
            Point::CoordinatorAfterFirstOutcome => &["b", "c"],
            _ => &["a", "b", "c"],
        };
        holds(local, prepared, id).await;
        assert!(!flight.commit.is_finished(), "the client was answered with no TM alive");
        local.start("tm1", &[]).unwrap();
    }
    let heard = flight.heard(local).await;
    assert_eq!(heard, forced(point).unwrap_or(heard));
    assert_eq!(in_stores(local, id).await, heard);
    assert_eq!(local.is_running("tm1"), backups == 0);
    ends_as(local, id, heard).await;
}

/// The coordinator crashes, and then so does the TM that takes over.
async fn takeover_crashes(local: &mut LocalCluster, point: Point, backups: usize) {
    let takers = &["tm2", "tm3"][..backups];
    for taker in takers {
        arm(local, taker, point).await;
    }
    arm(local, "tm1", Point::CoordinatorAfterVotes).await;
    let flight = Flight::start(local, &local.client(), TwoPhase).await;
    let id = flight.id;
    crashed(local, "tm1").await;
    let dead = if backups == 0 {
        local.start("tm1", &["--crash-at", point.name()]).unwrap();
        "tm1"
    } else {
        let dead = eventually("a backup to crash", async || {
            let dead = takers.iter().find(|taker| !local.is_running(taker));
            dead.copied().ok_or(anyhow::anyhow!("all run"))
        });
        dead.await.unwrap()
    };
    crashed(local, dead).await;
    for other in takers.iter().filter(|taker| **taker != dead) {
        local.kill(other).unwrap();
        local.start(other, &[]).unwrap();
    }
    if backups < 2 {
        holds(local, &["a", "b", "c"], id).await;
    }
    // That makes a majority again, and a backup that crashed stays dead.
    local.start("tm1", &[]).unwrap();
    let heard = flight.heard(local).await;
    assert_eq!(in_stores(local, id).await, heard);
    ends_as(local, id, heard).await;
}

// With one backup, `a` is also the witness that breaks ties.
async fn participant_crashes(local: &mut LocalCluster, point: Point) {
    let protocol = if point == Point::ParticipantAfterPrecommit { ThreePhase } else { TwoPhase };
    arm(local, "a", point).await;
    let flight = Flight::start(local, &local.client(), protocol).await;
    let id = flight.id;
    crashed(local, "a").await;
    let heard = flight.heard(local).await;
    assert_eq!(heard, forced(point).unwrap_or(heard));
    assert_eq!(in_stores(local, id).await, heard);
    ends_as(local, id, heard).await;
}

/// Commits one transaction after another, until the log of `victim` gets to the point.
async fn log_crashes(local: &mut LocalCluster, victim: &str, point: Point, survivable: bool) {
    arm(local, victim, point).await;
    let (client, mut outcomes) = (local.client(), Vec::new());
    while local.is_running(victim) {
        assert!(outcomes.len() < 2000, "{victim} never got to {point}");
        // A node may crash between transactions, which would leave the next one waiting.
        let mut tx = tokio::select! {
            tx = client.begin() => tx.unwrap(),
            _ = local.wait_exit(victim) => break,
        };
        mark(&mut tx, &["a", "b", "c"]);
        tx.set_timeout(Duration::from_secs(3));
        let flight = Flight { id: tx.id(), commit: tokio::spawn(tx.commit()) };
        while !flight.commit.is_finished() && local.is_running(victim) {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        if !survivable && !flight.commit.is_finished() {
            crashed(local, victim).await;
            local.start(victim, &[]).unwrap();
            outcomes.push((flight.id, flight.heard(local).await));
            break;
        }
        let (id, heard) = (flight.id, flight.heard(local).await);
        if survivable && !local.is_running(victim) {
            assert_eq!(in_stores(local, id).await, heard);
        }
        outcomes.push((id, heard));
    }
    if !local.is_running(victim) {
        crashed(local, victim).await;
    }
    local.start_rest().await.unwrap();
    local.wait_settled().await.unwrap();
    for (id, heard) in outcomes {
        assert_eq!(in_stores(local, id).await, heard);
    }
}

#[tokio::test]
async fn every_crash_point_with_one_coordinator() {
    every_point(0).await;
}

#[tokio::test]
async fn every_crash_point_with_a_backup() {
    every_point(1).await;
}

#[tokio::test]
async fn every_crash_point_with_two_backups() {
    every_point(2).await;
}

#[tokio::test]
async fn a_frozen_overtaken_and_woken_coordinator_changes_nothing() {
    let mut local = launch(shape(1, 3).with("timeouts.suspect", "3s")).await;
    // While `c` is frozen its vote is missing, so the coordinator freezes with nothing decided.
    local.freeze("c").unwrap();
    let flight = Flight::start(&local, &local.client(), TwoPhase).await;
    let id = flight.id;
    wait_state(&local, "b", id, "prepared").await;
    local.freeze("tm1").unwrap();
    local.thaw("c").unwrap();
    let heard = flight.heard(&local).await;
    assert_eq!(in_stores(&mut local, id).await, heard);
    let later = commits(&local, &client_of(&local, "tm2"), TwoPhase).await;

    local.thaw("tm1").unwrap();
    ends_as(&mut local, id, heard).await;
    let woken = client_of(&local, "tm1");
    assert_eq!(woken.wait(id, LONG).await.unwrap().state, heard);
    assert_eq!(woken.wait(later, LONG).await.unwrap().state, Committed);
    commits(&local, &woken, TwoPhase).await;
    checks_clean(&mut local).await;
    assert!(local.check(true).unwrap().takeovers > 0);
}

#[tokio::test]
async fn losing_the_backup_alone_stops_nothing() {
    let mut local = launch(shape(1, 3)).await;
    let client = local.client();
    let during = Flight::start(&local, &client, TwoPhase).await;
    local.kill("tm2").unwrap();
    assert_eq!(during.heard(&local).await, Committed);
    commits(&local, &client, ThreePhase).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    assert_eq!(in_stores(&mut local, id).await, Committed);
    ends_as(&mut local, id, Committed).await;
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn the_backup_takes_new_work_until_the_coordinator_rejoins() {
    let mut local = launch(shape(1, 2)).await;
    let client = local.client();
    let owner = async |local: &LocalCluster| commits(local, &client, TwoPhase).await.stamp().node;
    let number = |name: &str| name.parse::<assent_client::Name>().unwrap().number();
    assert_eq!(owner(&local).await, number("tm1"));
    local.kill("tm1").unwrap();
    assert_eq!(owner(&local).await, number("tm2"));
    local.start_rest().await.unwrap();
    assert_eq!(owner(&local).await, number("tm1"));
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn sigterm_finishes_the_work_in_hand_and_exits_cleanly() {
    let mut local = launch(shape(0, 2).with("timeouts.stop", "30s")).await;
    local.freeze("b").unwrap();
    let flight = Flight::start(&local, &local.client(), TwoPhase).await;
    let id = flight.id;
    wait_state(&local, "a", id, "prepared").await;
    signal(local.pid("tm1").unwrap(), rustix::process::Signal::TERM);
    wait_log(&local, "tm1", "is stopping").await;
    local.thaw("b").unwrap();
    assert_eq!(flight.heard(&local).await, Committed);
    assert!(local.wait_exit("tm1").await.unwrap().success());
    assert_eq!(in_stores(&mut local, id).await, Committed);
    for name in ["a", "b"] {
        assert!(local.stop(name).await.unwrap().success());
    }
    ends_as(&mut local, id, Committed).await;
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn nodes_start_in_any_order() {
    for order in [["a", "b", "tm2", "tm1"], ["tm1", "b", "tm2", "a"], ["tm2", "a", "tm1", "b"]] {
        let mut local = LocalCluster::new(ASSENT, shape(1, 2)).unwrap();
        for name in order {
            local.start(name, &[]).unwrap();
            wait_log(&local, name, "listens on").await;
        }
        let id = commits(&local, &local.client(), TwoPhase).await;
        assert_eq!(in_stores(&mut local, id).await, Committed);
    }
}
