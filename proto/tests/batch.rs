//! A batch gives back exactly the messages that went into it, and a peer gets only the forms that it reads.

use std::sync::Arc;
use std::time::Duration;

use assent_core::*;
use assent_proto::v1::envelope::Kind;
use assent_proto::{Batch, Malformed, decode_message, decode_messages, encode_message, v1};
use prost::Message as _;

fn id(time: u64) -> TxId {
    TxId::new(Stamp { time, node: 2, incarnation: 3 }, Protocol::TwoPhase)
}

fn done(time: u64) -> Message {
    Message::Finished { branch: BranchId::new(id(time), 1), ack: Ack::Done }
}

fn finish(time: u64, receipt: usize) -> Message {
    let branch = BranchId::new(id(time), 1);
    Message::Finish { branch, outcome: Outcome::Commit, receipt: Some(vec![7; receipt]) }
}

fn prepare(time: u64, branches: usize) -> Message {
    let branches = vec![Member { participant: "a".parse().unwrap(), store: 1 }; branches];
    Message::Prepare(Prepare {
        branch: BranchId::new(id(time), 0),
        incarnation: 6,
        roster: Arc::new(Roster { branches, witnesses: vec![] }),
        age: id(time).stamp(),
        timeout: Duration::from_secs(1),
        commands: vec![],
        joined: false,
    })
}

/// Messages about one time, of which many differ from another in just one field.
fn variants(time: u64) -> Vec<Message> {
    let stamp = id(time).stamp();
    let mut all = Vec::from([1, 2, 32, 33].map(|branches| prepare(time, branches)));
    all.extend([0, 1, 220, 225, 230, 256].map(|receipt| finish(time, receipt)));
    let commit = |store, receipt: Option<&[u8]>, count| {
        let member = Member { participant: "a".parse().unwrap(), store };
        Decision::Commit(
            vec![PreparedBranch { member, receipt: receipt.map(Vec::from) }; count].into(),
        )
    };
    let Message::Prepare(Prepare { roster, .. }) = prepare(time, 1) else { unreachable!() };
    let witnessed = Arc::new(Roster { witnesses: vec!["a".parse().unwrap()], ..(*roster).clone() });
    for (store, receipt, count) in [
        (1, None, 1),
        (2, None, 1),
        (1, None, 2),
        (1, Some(&[][..]), 1),
        (1, Some(&[0]), 1),
        (1, Some(&[1]), 1),
    ] {
        for roster in [None, Some(roster.clone())] {
            let decision = commit(store, receipt, count);
            all.push(Message::Propose { id: id(time), ballot: stamp, decision, roster });
        }
    }
    let Message::Prepare(plain) = prepare(time, 1) else { unreachable!() };
    all.push(Message::Prepare(Prepare { roster: witnessed, ..plain }));
    for id in [
        id(time),
        TxId::new(stamp, Protocol::ThreePhase),
        TxId::new(Stamp { node: 9, ..stamp }, Protocol::TwoPhase),
        TxId::new(Stamp { incarnation: 9, ..stamp }, Protocol::TwoPhase),
    ] {
        for branch in [0, 1].map(|number| BranchId::new(id, number)) {
            let acks = [Ack::Applied, Ack::Done, Ack::Failed("down".into())];
            all.extend(acks.map(|ack| Message::Finished { branch, ack }));
            all.push(Message::Vote { branch, vote: Vote::Yes { receipt: None, outputs: vec![] } });
            all.extend([Outcome::Commit, Outcome::Abort].map(|outcome| Message::Finish {
                branch,
                outcome,
                receipt: None,
            }));
        }
        for ballot in [stamp, Stamp { time: time + 1, ..stamp }, Stamp { time: 500, ..stamp }] {
            all.push(Message::Accepted { id, ballot });
            for decision in [Decision::Commit([].into()), Decision::Abort] {
                all.push(Message::Settled { id, outcome: decision.outcome(), ballot });
                all.push(Message::Propose { id, ballot, decision, roster: None });
            }
        }
    }
    all
}

fn pack(batch: &mut Batch, messages: &[Message]) -> Vec<u8> {
    messages.iter().for_each(|message| batch.push(message.clone()));
    let Some(Kind::Batch(bytes)) = batch.take().unwrap().kind else { panic!("it is no batch") };
    bytes
}

fn unpack(bytes: Vec<u8>) -> Result<Vec<Message>, Malformed> {
    // A message from an earlier envelope, which nothing in this one may refer to.
    let mut messages = vec![done(1)];
    decode_messages(Kind::Batch(bytes), &mut messages).map(|()| messages.split_off(1))
}

#[test]
fn no_message_is_taken_for_a_repeat_of_one_that_differs() {
    let mut batch = Batch::new(true);
    for first in variants(10) {
        for (second, third) in variants(11).into_iter().zip(variants(9)) {
            let sent = [first.clone(), second, third, first.clone()];
            assert_eq!(unpack(pack(&mut batch, &sent)).unwrap(), sent);
        }
    }
    assert!(batch.take().is_none());
}

#[test]
fn a_repeat_takes_eight_bytes_until_the_batch_has_too_many() {
    let sent = Vec::from_iter((1..5000).map(done));
    let mut batch = Batch::new(true);
    assert!(pack(&mut batch, &sent[..4097]).len() < 4096 * 8 + 50);
    assert_eq!(unpack(pack(&mut batch, &sent)).unwrap(), sent);
}

#[test]
fn a_peer_that_reads_no_repeats_gets_each_message_whole() {
    let sent = [prepare(1, 1), prepare(2, 1), done(1), done(2)];
    let whole =
        sent.iter().flat_map(|m| encode_message(m.clone()).encode_length_delimited_to_vec());
    let mut batch = Batch::new(false);
    for _ in 0..2 {
        assert_eq!(pack(&mut batch, &sent), Vec::from_iter(whole.clone()));
    }
    assert!(pack(&mut Batch::new(true), &sent[..2]).len() < pack(&mut batch, &sent[..2]).len());
}

#[test]
fn a_batch_that_is_cut_or_refers_to_nothing_is_malformed() {
    let framed = |kind| v1::Envelope { kind }.encode_length_delimited_to_vec();
    let one = |message| framed(encode_message(message).kind);
    let repeat = |times: &[u64]| framed(Some(Kind::Repeat(v1::Repeat { times: times.to_vec() })));
    let Some(Kind::Prepare(whole)) = encode_message(prepare(1, 1)).kind else { panic!() };
    let bare = framed(Some(Kind::Prepare(v1::Prepare { roster: None, ..whole })));
    let taken_over = Message::Accepted { id: id(1), ballot: id(2).stamp() };
    assert_eq!(unpack([one(done(1)), repeat(&[5, 3])].concat()).unwrap(), [1, 5, 3].map(done));
    for (at, parts) in [
        vec![one(done(1))[..9].to_vec()],
        vec![repeat(&[2])],
        vec![one(done(1)), framed(None), repeat(&[2])],
        vec![one(done(1)), repeat(&[2]), repeat(&[3])],
        vec![one(done(1)), repeat(&[u64::MAX])],
        vec![one(done(1)), repeat(&[2; 4000]), one(done(1)), repeat(&[2; 97])],
        vec![one(finish(1, 256)), repeat(&[2])],
        vec![one(prepare(1, 1)), repeat(&[2])],
        vec![one(taken_over), repeat(&[3])],
        vec![bare.clone()],
        vec![one(prepare(1, 1)), one(prepare(2, 33)), bare],
    ]
    .into_iter()
    .enumerate()
    {
        assert!(unpack(parts.concat()).is_err(), "case {at}");
    }
    assert!(decode_message(Kind::Repeat(v1::Repeat { times: vec![1] })).is_err());
}
