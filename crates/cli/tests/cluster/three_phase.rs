//! 3PC: its steps, participants that come back, and finishing with no TM alive.

use std::time::Duration;

use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::{Aborted, Committed, Unknown};
use assent_core::{Decision, Point, Record};
use futures_util::future::join_all;

use crate::crashes::{family, forced};
use crate::support::*;

#[tokio::test]
async fn fault_free_runs_of_both_protocols_side_by_side_replay_as_the_specifications() {
    for backups in [0, 1] {
        // A participant whose precommit takes longer than `retry` counts as a fault.
        let mut local = launch(shape(backups, 3).with("timeouts.retry", "20s")).await;
        let client = local.client();
        let runs = (0..24).map(async |n| {
            let mut tx = marking(&local, &client, [TwoPhase, ThreePhase][n % 2]).await;
            let overdraft = n % 3 == 0;
            if overdraft {
                tx.add(["a", "b", "c"][n / 3 % 3], "add", ["empty", "-1", "min", "0"]);
            }
            let id = tx.id();
            let heard = Flight { id, commit: tokio::spawn(tx.commit()) }.heard(&local).await;
            assert_eq!(heard, if overdraft { Aborted } else { Committed });
            (id, heard)
        });
        for (id, heard) in join_all(runs).await {
            assert_eq!(in_stores(&mut local, id).await, heard);
        }
        checks_clean(&mut local).await;
        for name in local.names() {
            assert!(local.stop(&name).await.unwrap().success());
        }
        let replayed = assent_models::replay(&local.histories().unwrap()).unwrap();
        assert_eq!((replayed.two_phase, replayed.three_phase), (12, 12));
        assert_eq!((replayed.committed, replayed.aborted), (16, 8));
    }
}

#[tokio::test]
async fn a_participant_comes_back_ready_precommitted_or_committed() {
    let mut local = launch(shape(0, 3).with("timeouts.apply", "200ms")).await;
    for (point, precommitted, committed) in [
        (Point::ParticipantAfterPrepare, false, false),
        (Point::ParticipantAfterPrecommit, true, false),
        (Point::ParticipantAfterCommit, true, true),
    ] {
        arm(&mut local, "a", point).await;
        let flight = Flight::start(&local, &local.client(), ThreePhase).await;
        let id = flight.id;
        crashed(&mut local, "a").await;
        let heard = flight.heard(&local).await;
        assert_eq!(in_stores(&mut local, id).await, heard);
        // Alone, it can know only what its own disk says.
        local.names().iter().for_each(|name| local.kill(name).unwrap());
        let mut accepted = false;
        replayed(&local, "a").snapshot(|record| {
            accepted |= matches!(record, Record::Accepted { id: of, decision: Decision::Commit(_), .. } if of == id);
        });
        assert_eq!(accepted, precommitted, "{point}");
        local.start("a", &["--set", "timeouts.read=100ms"]).unwrap();
        local.wait_connected().await.unwrap();
        let read = assent(&local, &["get", "a", &id.to_string()]).await;
        match committed {
            true => assert_eq!(read.out, "1\n", "{read:?}"),
            false => read.says(3, &["which is prepared"]),
        }
        ends_as(&mut local, id, heard).await;
        checks_clean(&mut local).await;
    }
}

/// Ends both TMs at each of their points, and the last `dead` participants as soon as they have
/// voted, or with the coordinator if it never asks them.
async fn with_every_tm_dead(participants: usize, dead: usize) {
    let mut local = launch(shape(1, participants)).await;
    let minority = crate::support::participants(&local).split_off(participants - dead);
    for &point in Point::ALL.iter().filter(|p| ["coordinator", "takeover"].contains(&family(**p))) {
        println!("{point}");
        let takeover = family(point) == "takeover";
        if takeover {
            arm(&mut local, "tm2", point).await;
        }
        arm(&mut local, "tm1", if takeover { Point::CoordinatorAfterVotes } else { point }).await;
        for name in &minority {
            arm(&mut local, name, Point::ParticipantAfterVote).await;
        }
        if !takeover {
            local.kill("tm2").unwrap();
        }
        let flight = Flight::start(&local, &client_of(&local, "tm1"), ThreePhase).await;
        crashed(&mut local, "tm1").await;
        let id = flight.abandon();
        minority.iter().for_each(|name| local.kill(name).unwrap());
        if takeover {
            crashed(&mut local, "tm2").await;
        }
        local.kill("tm2").unwrap();

        // A read waits for a prepared branch, so this shows that the survivors have finished.
        let outcome = in_stores(&mut local, id).await;
        assert_eq!(outcome, forced(point).unwrap_or(outcome));
        assert_eq!(local.running().len(), participants - dead);
        ends_as(&mut local, id, outcome).await;
        checks_clean(&mut local).await;
    }
}

macro_rules! with_every_tm_dead {
    ($($name:ident: $participants:literal, $dead:literal;)*) => {$(
        #[tokio::test]
        async fn $name() {
            with_every_tm_dead($participants, $dead).await;
        }
    )*};
}

with_every_tm_dead! {
    with_every_tm_dead_1_participant_finishes: 1, 0;
    with_every_tm_dead_2_participants_finish: 2, 0;
    with_every_tm_dead_3_participants_finish: 3, 0;
    with_every_tm_dead_4_participants_finish: 4, 0;
    with_every_tm_dead_5_participants_finish: 5, 0;
    with_every_tm_dead_2_of_3_participants_finish: 3, 1;
    with_every_tm_dead_3_of_4_participants_finish: 4, 1;
    with_every_tm_dead_3_of_5_participants_finish: 5, 2;
}

#[tokio::test]
async fn another_tm_gives_the_outcome_by_id_alone_or_unknown() {
    let mut local = launch(shape(1, 3).with("timeouts.apply", "300ms")).await;
    for (point, outcome) in [
        (Point::CoordinatorAfterDecision, Committed),
        (Point::CoordinatorAfterFirstPrepare, Aborted),
    ] {
        arm(&mut local, "tm1", point).await;
        local.kill("tm2").unwrap();
        let flight = Flight::start(&local, &local.client(), ThreePhase).await;
        crashed(&mut local, "tm1").await;
        let id = flight.abandon();
        local.names().iter().for_each(|name| local.kill(name).unwrap());

        // The backup has never heard of it, and no witness is alive.
        local.start("tm2", &[]).unwrap();
        local.wait_connected().await.unwrap();
        let client = local.client();
        assert_eq!(client.wait(id, Duration::ZERO).await.unwrap().state, Unknown);
        for name in ["a", "b", "c"] {
            local.start(name, &[]).unwrap();
        }
        assert_eq!(client.wait(id, LONG).await.unwrap().state, outcome);
        ends_as(&mut local, id, outcome).await;
    }
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn a_commit_that_never_reached_its_dead_owner_is_aborted_and_not_unknown() {
    let mut local = launch(shape(2, 2)).await;
    let tx = marking(&local, &local.client(), ThreePhase).await;
    let id = tx.id();
    local.kill("tm1").unwrap();
    assert_eq!(state_of(&tx.commit().await), Aborted);
    ends_as(&mut local, id, Aborted).await;
}

#[tokio::test]
async fn a_participant_that_cannot_be_a_witness_is_refused_before_prepare() {
    let mut shape = shape(0, 1);
    shape.appendix = "\n[[node]]\nname = \"hidden\"\nrole = \"participant\"\n".into();
    let mut local = launch(shape).await;
    let work = ["a: put k 1", "hidden: put k 1"];
    let refused = assent(&local, &["tx", "--protocol", "3pc", work[0], work[1]]).await;
    refused.says(2, &["hidden cannot be a witness", "give it an `address`", "or use 2PC"]);
    for file in local.histories().unwrap() {
        assert!(!std::fs::read_to_string(file).unwrap().contains("prepared"));
    }
    assent(&local, &["tx", work[0], work[1]]).await.says(0, &["committed"]);
    checks_clean(&mut local).await;
}
