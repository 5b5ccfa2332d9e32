//! Messages come back from the wire unchanged, and an empty or unknown value never means yes.

use std::sync::Arc;
use std::time::Duration;

use assent_core::*;
use assent_proto::v1::envelope::Kind;
use assent_proto::{decode_message, decode_reply, decode_request, encode_message, v1};
use prost::Message as _;

const BALLOT: Stamp = Stamp { time: 7, node: 8, incarnation: 9 };

fn id() -> TxId {
    TxId::new(Stamp { time: 1, node: 2, incarnation: 3 }, Protocol::ThreePhase)
}

#[test]
fn every_kind_of_message_survives_the_wire() {
    let (id, ballot, token, name) = (id(), BALLOT, 11, "a".parse::<Name>().unwrap());
    let (branch, member) = (BranchId::new(id, 4), Member { participant: name, store: 5 });
    let full = Arc::new(Roster { branches: vec![member], witnesses: vec![name] });
    let (roster, timeout) = (|| Some(full.clone()), Duration::from_millis(1500));
    let command = Command::new("put", vec![vec![], vec![0xff]]);
    let outputs = vec![Output::from_rows(vec![vec![None, Some(vec![])]])];
    // No receipt means read-only, and an empty one does not.
    let receipts = [None, Some(vec![]), Some(vec![1])];
    let commit = receipts.iter().map(|receipt| PreparedBranch { member, receipt: receipt.clone() });
    let decisions = [Decision::Commit(commit.collect()), Decision::Abort, Decision::Expired];

    let mut messages = vec![
        Message::Enlist { id, token },
        Message::Enlisted { id, token, result: Ok((0, timeout)) },
        Message::Enlisted { id, token, result: Err("closed".into()) },
        Message::Prepare(Prepare {
            branch,
            incarnation: 6,
            roster: full.clone(),
            age: ballot,
            timeout,
            commands: vec![command.clone()],
            joined: true,
        }),
        Message::Canvass { branch, roster: full.clone() },
        Message::Vote { branch, vote: Vote::No(CauseKind::Conflict, "locked".into()) },
        Message::Vote { branch, vote: Vote::Unsure("lost".into()) },
        Message::Claim { id, ballot, roster: roster() },
        Message::Accepted { id, ballot },
        Message::Refused { id, ballot, promised: id.stamp() },
        Message::Abstained { id, ballot, birth: 12 },
        Message::Report { id, branch: Some(0), roster: roster() },
        Message::Report { id, branch: None, roster: None },
        Message::Doom { id, kind: CauseKind::Conflict, reason: "gone".into() },
        Message::Damaged { id, reason: "by hand".into() },
        Message::Clear { id },
    ];
    for (receipt, outcome) in
        receipts.into_iter().zip([Outcome::Abort, Outcome::Commit, Outcome::Expired])
    {
        let vote = Vote::Yes { receipt: receipt.clone(), outputs: outputs.clone() };
        messages.push(Message::Vote { branch, vote });
        messages.push(Message::Finish { branch, outcome, receipt });
        messages.push(Message::Settled { id, outcome, ballot });
    }
    for decision in decisions {
        let promise =
            Promise { accepted: Some((ballot, decision.clone())), old: true, roster: None };
        messages.push(Message::Promised { id, ballot, promise });
        messages.push(Message::Propose { id, ballot, decision, roster: roster() });
    }
    let seat = |log| Seat { name, address: "host:1".into(), log };
    let charter =
        Arc::new(Charter { two_phase: vec![seat(Some(0))], participants: vec![seat(None)] });
    messages.extend([
        Message::Charter { charter: charter.clone(), runs: vec![id.run(), ballot.into()] },
        Message::Chartered { run: id.run() },
        Message::Inquire { id },
        Message::Kept { id, outcome: Outcome::Expired },
    ]);
    for standing in
        [Standing::Abstains, Standing::Recorded, Standing::Blank, Standing::Old, Standing::Full]
    {
        let sighting =
            Sighting { standing, branches: vec![0, 2], committed: true, roster: roster() };
        messages.push(Message::Sighted { id, sighting });
    }
    for stage in [Stage::Open, Stage::Paused, Stage::Cut, Stage::Done] {
        let cutover = Cutover { members: charter.clone(), stage, stamp: 13 };
        messages.push(Message::Cutover { cutover, latest: 14 });
    }
    let acks = [Ack::Applied, Ack::Done, Ack::Failed("down".into())];
    messages.extend(acks.map(|ack| Message::Finished { branch, ack }));
    let requests = [
        Request::Begin { protocol: Protocol::TwoPhase, timeout: None, participants: vec![name] },
        Request::Commit {
            id,
            work: vec![Work { participant: name, command }],
            timeout: Some(timeout),
        },
        Request::Join { id, participant: name, key: "second".into() },
        Request::Abort { id, reason: "out of stock".into() },
        Request::Status { id, wait: timeout },
    ];
    messages.extend(requests.map(|request| Message::Relay { token, request }));
    let cause = Some(Cause::new(name, CauseKind::Rejected, "no"));
    let states = [State::Committed, State::Aborted, State::Pending, State::Expired, State::Unknown];
    let verdicts = states.map(|state| {
        let (cause, outputs) = (cause.clone(), outputs.clone());
        Reply::Status(TxStatus { id, state, cause, pending: vec![name], outputs, open: true })
    });
    let joined = assent_core::JoinedBranch::new(vec!["a".into()], vec!["b".into()], true, timeout);
    let replies = [
        Reply::Begun(id),
        Reply::Joined(joined),
        Reply::refused(RefusalKind::Busy, "later"),
        Reply::refused(RefusalKind::Closed, "over"),
    ];
    messages.extend(
        verdicts
            .into_iter()
            .chain(replies)
            .map(|reply| Message::Relayed { token, reply: reply.into() }),
    );

    for message in messages {
        let bytes = encode_message(message.clone()).encode_to_vec();
        let kind = v1::Envelope::decode(&bytes[..]).unwrap().kind.unwrap();
        assert_eq!(decode_message(kind), Ok(Some(message)));
    }
}

#[test]
fn an_empty_message_or_unknown_value_is_never_a_yes_or_an_acknowledgement() {
    let (id, ballot) = (Some(v1::TxId::from(id())), Some(v1::Stamp::from(BALLOT)));
    let vote = decode_message(Kind::Vote(v1::Vote { id, ..Default::default() }));
    assert!(matches!(vote, Ok(Some(Message::Vote { vote: Vote::Unsure(_), .. }))), "{vote:?}");
    for value in [0, 99, -1] {
        let finished = v1::Finished { id, progress: value, ..Default::default() };
        let ack = decode_message(Kind::Finished(finished));
        assert!(matches!(ack, Ok(Some(Message::Finished { ack: Ack::Failed(_), .. }))), "{ack:?}");
        let outcome = Some(v1::Outcome { fate: value, branches: vec![] });
        for kind in [
            Kind::Finish(v1::Finish { id, fate: value, ..Default::default() }),
            Kind::Settled(v1::Settled { id, fate: value, ballot }),
            Kind::Propose(v1::Propose { id, ballot, outcome, roster: None }),
        ] {
            assert!(decode_message(kind.clone()).is_err(), "{kind:?}");
        }
    }
    for kind in [
        Kind::Vote(Default::default()),
        Kind::Finished(Default::default()),
        Kind::Accepted(v1::Ballot { id, ballot: None }),
        Kind::Enlisted(v1::Enlisted { id, ..Default::default() }),
        Kind::Promised(v1::Promised { id, ballot, accepted_ballot: ballot, ..Default::default() }),
    ] {
        assert!(decode_message(kind.clone()).is_err(), "{kind:?}");
    }
    assert!(decode_request(None).is_err() && decode_reply(None).is_err());
}

#[test]
fn a_charter_that_lists_a_witness_twice_is_malformed() {
    let seat = v1::Seat { name: "a".into(), ..v1::Seat::default() };
    let decode = |two_phase| {
        let charter = Some(v1::Charter { two_phase, participants: vec![seat.clone()] });
        decode_message(Kind::Charters(v1::Charters { charter, runs: Vec::new() }))
    };
    assert!(decode(vec![seat.clone()]).is_ok());
    assert!(decode(vec![seat.clone(), seat.clone()]).unwrap_err().0.contains("twice"));
}

#[test]
fn a_roster_of_too_many_branches_is_malformed() {
    use assent_proto::v1;
    let report = |count| {
        let member = v1::Member { participant: "a".into(), store: 0 };
        let roster = Some(v1::Roster { branches: vec![member; count], witnesses: vec![] });
        let id = Some(v1::TxId { time: 1, node: 1, incarnation: 1, protocol: 1 });
        assent_proto::decode_message(v1::envelope::Kind::Report(v1::Report {
            id,
            branch: None,
            roster,
        }))
    };
    assert!(report(1024).is_ok() && report(2000).is_err());
}
