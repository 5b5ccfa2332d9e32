//! Log records, and the witness that they rebuild.

use std::sync::Arc;

use assent_core::{
    Decision, Member, Outcome, PreparedBranch, Protocol, Record, Roster, Stamp, TxId, Witness,
};
use proptest::prelude::*;
use proptest::sample::select;

const START: u64 = 1_700_000_000_000_000;
const OUTCOMES: &[Outcome] = &[Outcome::Commit, Outcome::Abort, Outcome::Expired];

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

fn rebuild(records: impl IntoIterator<Item = Record>) -> Witness {
    let mut witness = Witness::default();
    records.into_iter().for_each(|record| witness.apply(record));
    witness
}

fn snapshot(witness: &Witness) -> Vec<Record> {
    let mut records = Vec::new();
    witness.snapshot(|record| records.push(record));
    records
}

/// Users' logs hold these bytes: never change the fixture.
#[test]
fn stored_format_1_still_decodes() {
    let mut bytes = &include_bytes!("../fixtures/records-format-1.bin")[..];
    for expected in format_1() {
        let (record, rest) = postcard::take_from_bytes::<Record>(bytes).unwrap();
        assert_eq!(record, expected);
        bytes = rest;
    }
    assert!(bytes.is_empty());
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

#[test]
fn a_snapshot_of_many_settled_ids_comes_in_pieces() {
    let witness = rebuild((0..10_000).map(|time| {
        let id = TxId::new(stamp(time * 7919 % 10_000, 7), Protocol::TwoPhase);
        Record::Settled { id, outcome: OUTCOMES[time as usize % 3], ballot: id.stamp() }
    }));
    let records = snapshot(&witness);
    assert!(records.iter().filter(|record| matches!(record, Record::Retained { .. })).count() > 2);
    assert_eq!(witness.retained_count(), 10_000);
    assert_eq!(rebuild(records), witness);
}

/// Few ids, so that records meet.
fn record() -> impl Strategy<Value = Record> {
    let protocol = select(&[Protocol::TwoPhase, Protocol::ThreePhase][..]);
    let id =
        (0..6u64, 0..2u32, protocol).prop_map(|(time, node, p)| TxId::new(stamp(time, node), p));
    (0..11, id, 0..3u64, select(decisions())).prop_map(|(kind, id, later, decision)| {
        let ballot = Stamp { time: id.stamp().time + later, ..id.stamp() };
        match kind {
            0 => Record::Born(ballot.time),
            1 => Record::Floor(id.stamp()),
            2 | 3 => Record::Enrolled { id, roster: roster() },
            4 | 5 => Record::Promised { id, ballot },
            6 | 7 => Record::Accepted { id, ballot, decision },
            _ => Record::Settled { id, outcome: decision.outcome(), ballot },
        }
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_snapshot_rebuilds_the_same_witness(records in prop::collection::vec(record(), 0..60)) {
        let witness = rebuild(records);
        prop_assert_eq!(rebuild(snapshot(&witness)), witness);
    }
}
