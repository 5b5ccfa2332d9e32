//! Log records, and the state that they rebuild.

use std::sync::Arc;

use assent_core::{
    Charter, Cutover, Decision, Member, Outcome, PreparedBranch, Protocol, Record, Replayed,
    Roster, Run, Seat, Stage, Stamp, TxId,
};
use proptest::prelude::*;
use proptest::sample::select;

const START: u64 = 1_700_000_000_000_000;
const OUTCOMES: &[Outcome] = &[Outcome::Commit, Outcome::Abort, Outcome::Expired];
const STAGES: &[Stage] = &[Stage::Open, Stage::Paused, Stage::Cut, Stage::Done];

fn stamp(time: u64, node: u32) -> Stamp {
    Stamp { time: START + time, node, incarnation: 0x9b03_a4f1 }
}

fn member(name: &str) -> Member {
    Member { participant: name.parse().unwrap(), store: u64::MAX - 1 }
}

fn roster() -> Arc<Roster> {
    let branches = vec![member("bank-a"), member("bank-b")];
    let witnesses = ["bank-a", "bank-b", "tm"].map(|name| name.parse().unwrap()).into();
    Arc::new(Roster { branches, witnesses })
}

fn decisions() -> Vec<Decision> {
    let wrote = PreparedBranch { member: member("bank-a"), receipt: Some(vec![0, 255]) };
    let read = PreparedBranch { member: member("bank-b"), receipt: None };
    vec![Decision::Commit([wrote, read].into()), Decision::Abort, Decision::Expired]
}

/// Every variant of a record, and of each enum within one.
fn format_1() -> Vec<Record> {
    let (id, ballot) = (TxId::new(stamp(1, 7), Protocol::TwoPhase), stamp(2, 0x5e2c_11d7));
    let mut records = vec![
        Record::Born(START),
        Record::Enrolled { id: TxId::new(stamp(1, 7), Protocol::ThreePhase), roster: roster() },
        Record::Promised { id, ballot },
    ];
    records.extend(decisions().into_iter().map(|decision| Record::Accepted {
        id,
        ballot,
        decision,
    }));
    records.extend(OUTCOMES.iter().map(|&outcome| Record::Settled { id, outcome, ballot }));
    records.push(Record::Floor(ballot));
    records.push(Record::Retained { first: id, gaps: vec![(START + 1) << 2, 5, 401] });
    records
}

fn charter(log: Option<u64>) -> Arc<Charter> {
    let seat = |name: &str, log| Seat {
        name: name.parse().unwrap(),
        address: format!("{name}:7400"),
        log,
    };
    Arc::new(Charter {
        two_phase: vec![seat("tm", Some(u64::MAX))],
        participants: vec![seat("bank-a", log)],
    })
}

fn cutover(stage: Stage) -> Record {
    Record::Cutover(Cutover { members: charter(None), stage, stamp: START + 9 })
}

/// Every variant that format 2 has added, and of each enum within one.
fn format_2() -> Vec<Record> {
    let id = TxId::new(stamp(1, 7), Protocol::ThreePhase);
    let runs = vec![id.run(), Run { node: 0x5e2c_11d7, incarnation: 3 }];
    let mut records = vec![
        Record::Identified(0x0123_4567_89ab_cdef),
        Record::Met { name: "bank-a".parse().unwrap(), log: 300 },
        Record::Chartered { charter: charter(None), runs },
        Record::Aged,
        Record::RunFloor { run: id.run(), floor: stamp(2, 0x5e2c_11d7) },
    ];
    records.extend(OUTCOMES.iter().map(|&outcome| Record::Kept { id, outcome }));
    records.extend(STAGES.iter().copied().map(cutover));
    records
}

fn rebuild(records: impl IntoIterator<Item = Record>) -> Replayed {
    let mut log = Replayed::default();
    records.into_iter().for_each(|record| log.apply(record));
    log
}

fn snapshot(log: &Replayed) -> Vec<Record> {
    let mut records = Vec::new();
    log.snapshot(|record| records.push(record));
    records
}

/// Users' logs hold these bytes: never change a fixture.
fn assert_stored_as(records: Vec<Record>, mut bytes: &[u8]) {
    for expected in records {
        let (record, rest) = postcard::take_from_bytes::<Record>(bytes).unwrap();
        assert_eq!(record, expected);
        assert_eq!(postcard::to_stdvec(&record).unwrap(), bytes[..bytes.len() - rest.len()]);
        bytes = rest;
    }
    assert!(bytes.is_empty());
}

#[test]
fn stored_format_1_still_decodes() {
    assert_stored_as(format_1(), include_bytes!("../fixtures/records-format-1.bin"));
}

#[test]
fn stored_format_2_still_decodes() {
    assert_stored_as(format_2(), include_bytes!("../fixtures/records-format-2.bin"));
}

/// A new variant fails this until a fixture has it.
#[test]
fn the_fixtures_have_every_variant() {
    let tag = |record: &Record| postcard::to_stdvec(record).unwrap()[0];
    let mut tags: Vec<u8> = format_1().iter().chain(&format_2()).map(tag).collect();
    tags.dedup();
    let next = tags.len() as u8;
    assert_eq!(tags, Vec::from_iter(0..next));
    // A tag that names a variant would decode, or would run out of bytes.
    assert_eq!(postcard::from_bytes::<Record>(&[next]), Err(postcard::Error::SerdeDeCustom));
}

#[test]
fn a_released_log_is_known_by_its_birth() {
    assert_eq!(rebuild([Record::Born(START), Record::Born(START + 1)]).log(), Some(START));
    assert_eq!(rebuild([Record::Born(START), Record::Identified(5)]).log(), Some(5));
}

/// The packing within `Retained` is part of the stored format too.
#[test]
fn retained_ids_are_packed_as_in_format_1() {
    let settled = [1, 2, 102].into_iter().zip(OUTCOMES).map(|(time, &outcome)| {
        let id = TxId::new(stamp(time, 7), Protocol::TwoPhase);
        Record::Settled { id, outcome, ballot: id.stamp() }
    });
    assert_eq!(rebuild(format_1().pop()), rebuild(settled));
}

/// Only the release forgets in this way, but its logs must replay as they did.
#[test]
fn a_floor_drops_the_outcomes_up_to_it() {
    let ids = [1, 2, 3].map(|time| TxId::new(stamp(time, 7), Protocol::TwoPhase));
    let settled =
        ids.map(|id| Record::Settled { id, outcome: Outcome::Commit, ballot: id.stamp() });
    let log = rebuild(settled.into_iter().chain([Record::Floor(ids[1].stamp())]));
    for log in [rebuild(snapshot(&log)), log] {
        assert_eq!(
            (log.witness().retained_count(), log.witness().floor(ids[2])),
            (1, ids[1].stamp())
        );
    }
}

#[test]
fn a_snapshot_of_many_settled_ids_comes_in_pieces() {
    let settled = (0..10_000).map(|time| {
        let id = TxId::new(stamp(time * 7919 % 10_000, 7), Protocol::TwoPhase);
        Record::Settled { id, outcome: OUTCOMES[time as usize % 3], ballot: id.stamp() }
    });
    let log = rebuild([Record::Born(START)].into_iter().chain(settled));
    let records = snapshot(&log);
    assert!(records.iter().filter(|record| matches!(record, Record::Retained { .. })).count() > 2);
    assert_eq!(log.witness().retained_count(), 10_000);
    assert_eq!(rebuild(records), log);
}

/// Few ids, so that records meet.
fn record() -> impl Strategy<Value = Record> {
    let protocol = select(&[Protocol::TwoPhase, Protocol::ThreePhase][..]);
    let id =
        (0..6u64, 0..2u32, protocol).prop_map(|(time, node, p)| TxId::new(stamp(time, node), p));
    (0..30, id, 0..3u64, select(decisions())).prop_map(|(kind, id, later, decision)| {
        let ballot = Stamp { time: id.stamp().time + later, ..id.stamp() };
        match kind {
            0 => Record::Born(ballot.time),
            1 => Record::RunFloor { run: id.run(), floor: ballot },
            2 | 3 => Record::Enrolled { id, roster: roster() },
            4 | 5 => Record::Promised { id, ballot },
            6 | 7 => Record::Accepted { id, ballot, decision },
            8 => Record::Identified(later),
            9 => Record::Met { name: member("bank-a").participant, log: later },
            10 => {
                Record::Chartered { charter: charter(later.checked_sub(1)), runs: vec![id.run()] }
            }
            11 => Record::Kept { id, outcome: decision.outcome() },
            12 => cutover(STAGES[later as usize]),
            13..=25 => Record::Aged,
            _ => Record::Settled { id, outcome: decision.outcome(), ballot },
        }
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_snapshot_rebuilds_the_same_state(records in prop::collection::vec(record(), 0..120)) {
        let log = rebuild([Record::Born(START), Record::Floor(stamp(2, 0))].into_iter().chain(records));
        prop_assert_eq!(rebuild(snapshot(&log)), log);
    }
}
