//! Converts the messages between nodes to and from their protobuf form.

use std::sync::Arc;
use std::time::Duration;

use assent_core::{Ack, BranchId, Message, Prepare, Promise, Roster, Stamp, TxId, Vote};

use crate::charter::{charter, cutover, encode_cutover, encode_sighting, sighting};
use crate::parts::{self, all, fate_number, id, millis, reason, required, roster, stamp};
use crate::v1::envelope::Kind;
use crate::v1::finished::Progress;
use crate::v1::{enlisted, vote};
use crate::{Malformed, Result, decode_reply, decode_request, encode_reply, encode_request, v1};

/// The maximum length of a receipt. It is small because every witness logs each receipt.
const RECEIPT_BYTES: usize = 256;

fn tx(id: TxId) -> Option<v1::TxId> {
    Some(id.into())
}

fn at(stamp: Stamp) -> Option<v1::Stamp> {
    Some(stamp.into())
}

/// Converts a message to its protobuf form.
pub fn encode_message(message: Message) -> v1::Envelope {
    let notice = |id, text| v1::Notice { id: tx(id), reason: reason(text), kind: 0 };
    let kind = match message {
        Message::Enlist { id, token } => Kind::Enlist(v1::Enlist { id: tx(id), token }),
        Message::Enlisted { id, token, result } => {
            let (result, timeout_ms) = match result {
                Ok((number, time)) => (enlisted::Result::Branch(number), millis(time)),
                Err(text) => (enlisted::Result::Refusal(text), 0),
            };
            Kind::Enlisted(v1::Enlisted { id: tx(id), token, result: Some(result), timeout_ms })
        }
        Message::Prepare(prepare) => {
            let roster = Some(prepare.roster.clone().into());
            Kind::Prepare(v1::Prepare { roster, ..encode_without_roster(prepare) })
        }
        Message::Canvass { branch, roster } => Kind::Canvass(v1::Canvass {
            id: tx(branch.tx),
            branch: branch.number,
            roster: Some(roster.into()),
        }),
        Message::Vote { branch, vote } => Kind::Vote(v1::Vote {
            id: tx(branch.tx),
            branch: branch.number,
            answer: Some(encode_vote(vote)),
        }),
        Message::Claim { id, ballot, roster } => Kind::Claim(v1::Claim {
            id: tx(id),
            ballot: at(ballot),
            roster: roster.map(Into::into),
        }),
        Message::Promised { id, ballot, promise } => Kind::Promised(v1::Promised {
            id: tx(id),
            ballot: at(ballot),
            accepted_ballot: promise.accepted.as_ref().and_then(|(ballot, _)| at(*ballot)),
            accepted: promise.accepted.map(|(_, decision)| decision.into()),
            old: promise.old,
            roster: promise.roster.map(Into::into),
        }),
        Message::Propose { id, ballot, decision, roster } => Kind::Propose(v1::Propose {
            id: tx(id),
            ballot: at(ballot),
            outcome: Some(decision.into()),
            roster: roster.map(Into::into),
        }),
        Message::Accepted { id, ballot } => {
            Kind::Accepted(v1::Ballot { id: tx(id), ballot: at(ballot) })
        }
        Message::Refused { id, ballot, promised } => {
            Kind::Refused(v1::Refused { id: tx(id), ballot: at(ballot), promised: at(promised) })
        }
        Message::Abstained { id, ballot, birth } => {
            Kind::Abstained(v1::Abstained { id: tx(id), ballot: at(ballot), birth, holds: true })
        }
        Message::Finish { branch, outcome, receipt } => Kind::Finish(v1::Finish {
            id: tx(branch.tx),
            branch: branch.number,
            fate: fate_number(outcome),
            receipt,
        }),
        Message::Finished { branch, ack } => {
            let (progress, error) = match ack {
                Ack::Applied => (Progress::Applied, String::new()),
                Ack::Done => (Progress::Done, String::new()),
                Ack::Failed(error) => (Progress::Failed, reason(error)),
            };
            let id = tx(branch.tx);
            let branch = branch.number;
            let progress = progress.into();
            Kind::Finished(v1::Finished { id, branch, progress, error })
        }
        Message::Settled { id, outcome, ballot } => Kind::Settled(v1::Settled {
            id: tx(id),
            fate: fate_number(outcome),
            ballot: at(ballot),
        }),
        Message::Report { id, branch, roster } => {
            Kind::Report(v1::Report { id: tx(id), branch, roster: roster.map(Into::into) })
        }
        Message::Doom { id, kind, reason } => {
            Kind::Doom(v1::Notice { kind: parts::cause_number(kind), ..notice(id, reason) })
        }
        Message::Damaged { id, reason } => Kind::Damaged(notice(id, reason)),
        Message::Clear { id } => Kind::Clear(notice(id, String::new())),
        Message::Relay { token, request } => Kind::Relay(encode_request(token, request)),
        Message::Relayed { token, reply } => Kind::Relayed(encode_reply(token, *reply)),
        Message::Charter { charter, runs } => {
            Kind::Charters(v1::Charters { charter: Some((&*charter).into()), runs: all(runs) })
        }
        Message::Chartered { run } => Kind::Chartered(run.into()),
        Message::Inquire { id } => Kind::Inquire(id.into()),
        Message::Sighted { id, sighting } => Kind::Sighted(encode_sighting(id, sighting)),
        Message::Kept { id, outcome } => {
            Kind::Kept(v1::Settled { id: tx(id), fate: fate_number(outcome), ballot: None })
        }
        Message::Cutover { cutover, latest } => Kind::Cutover(encode_cutover(cutover, latest)),
    };
    v1::Envelope { kind: Some(kind) }
}

pub(crate) fn encode_without_roster(prepare: Prepare) -> v1::Prepare {
    v1::Prepare {
        id: tx(prepare.branch.tx),
        branch: prepare.branch.number,
        incarnation: prepare.incarnation,
        roster: None,
        age: at(prepare.age),
        timeout_ms: millis(prepare.timeout),
        commands: all(prepare.commands),
        joined: prepare.joined,
    }
}

/// Decodes a Prepare. One without a roster has the `earlier` one.
pub(crate) fn decode_prepare(m: v1::Prepare, earlier: Option<Arc<Roster>>) -> Result<Prepare> {
    Ok(Prepare {
        branch: BranchId::new(id(m.id)?, m.branch),
        incarnation: m.incarnation,
        roster: required(roster(m.roster)?.or(earlier), "roster")?,
        age: stamp(m.age)?,
        timeout: Duration::from_millis(m.timeout_ms),
        commands: all(m.commands),
        joined: m.joined,
    })
}

fn encode_vote(vote: Vote) -> vote::Answer {
    match vote {
        Vote::Yes { receipt, outputs } => vote::Answer::Yes(vote::Yes {
            read_only: receipt.is_none(),
            receipt: receipt.unwrap_or_default(),
            outputs: all(outputs),
        }),
        Vote::No(kind, text) => {
            vote::Answer::No(vote::No { kind: parts::cause_number(kind), reason: reason(text) })
        }
        Vote::Unsure(text) => vote::Answer::Unsure(reason(text)),
    }
}

fn decode_vote(answer: Option<vote::Answer>) -> Vote {
    match answer {
        Some(vote::Answer::Yes(yes)) if yes.receipt.len() > RECEIPT_BYTES => {
            Vote::Unsure(format!("its receipt is over {RECEIPT_BYTES} bytes"))
        }
        Some(vote::Answer::Yes(yes)) => Vote::Yes {
            receipt: (!yes.read_only).then_some(yes.receipt),
            outputs: all(yes.outputs),
        },
        Some(vote::Answer::No(no)) => Vote::No(parts::cause_kind(no.kind), reason(no.reason)),
        Some(vote::Answer::Unsure(text)) => Vote::Unsure(reason(text)),
        None => Vote::Unsure("its vote was empty".into()),
    }
}

/// Decodes one message. Returns `None` for one that concerns only the link, such as a Ping, and is
/// not meant for the core.
pub fn decode_message(kind: Kind) -> Result<Option<Message>> {
    let branch = |tx, number| Ok::<_, Malformed>(BranchId::new(id(tx)?, number));
    Ok(Some(match kind {
        Kind::Hello(_)
        | Kind::Ping(_)
        | Kind::Pong(_)
        | Kind::Batch(_)
        | Kind::Synced(_)
        | Kind::Rival(_)
        | Kind::Fitness(_)
        | Kind::Card(_)
        | Kind::Waits(_)
        | Kind::News(_)
        | Kind::Traced(_) => return Ok(None),
        Kind::Repeat(_) => return Err(Malformed("a Repeat is outside a batch".into())),
        Kind::Enlist(m) => Message::Enlist { id: id(m.id)?, token: m.token },
        Kind::Enlisted(m) => Message::Enlisted {
            id: id(m.id)?,
            token: m.token,
            result: match required(m.result, "result")? {
                enlisted::Result::Branch(n) => Ok((n, Duration::from_millis(m.timeout_ms))),
                enlisted::Result::Refusal(text) => Err(reason(text)),
            },
        },
        Kind::Prepare(m) => Message::Prepare(decode_prepare(m, None)?),
        Kind::Canvass(m) => Message::Canvass {
            branch: branch(m.id, m.branch)?,
            roster: required(roster(m.roster)?, "roster")?,
        },
        Kind::Vote(m) => {
            Message::Vote { branch: branch(m.id, m.branch)?, vote: decode_vote(m.answer) }
        }
        Kind::Claim(m) => {
            Message::Claim { id: id(m.id)?, ballot: stamp(m.ballot)?, roster: roster(m.roster)? }
        }
        Kind::Promised(m) => {
            let accepted = match (m.accepted_ballot, m.accepted) {
                (None, None) => None,
                (ballot, decision) => Some((stamp(ballot)?, parts::decision(decision)?)),
            };
            let promise = Promise { accepted, old: m.old, roster: roster(m.roster)? };
            Message::Promised { id: id(m.id)?, ballot: stamp(m.ballot)?, promise }
        }
        Kind::Propose(m) => Message::Propose {
            id: id(m.id)?,
            ballot: stamp(m.ballot)?,
            decision: parts::decision(m.outcome)?,
            roster: roster(m.roster)?,
        },
        Kind::Accepted(m) => Message::Accepted { id: id(m.id)?, ballot: stamp(m.ballot)? },
        Kind::Refused(m) => Message::Refused {
            id: id(m.id)?,
            ballot: stamp(m.ballot)?,
            promised: stamp(m.promised)?,
        },
        Kind::Abstained(m) => {
            Message::Abstained { id: id(m.id)?, ballot: stamp(m.ballot)?, birth: m.birth }
        }
        Kind::Finish(m) => Message::Finish {
            branch: branch(m.id, m.branch)?,
            outcome: parts::outcome(m.fate)?,
            receipt: m.receipt,
        },
        Kind::Finished(m) => Message::Finished {
            branch: branch(m.id, m.branch)?,
            ack: match m.progress() {
                Progress::Applied => Ack::Applied,
                Progress::Done => Ack::Done,
                Progress::Failed => Ack::Failed(reason(m.error)),
                Progress::Unspecified => Ack::Failed("its acknowledgement was empty".into()),
            },
        },
        Kind::Settled(m) => Message::Settled {
            id: id(m.id)?,
            outcome: parts::outcome(m.fate)?,
            ballot: stamp(m.ballot)?,
        },
        Kind::Report(m) => {
            Message::Report { id: id(m.id)?, branch: m.branch, roster: roster(m.roster)? }
        }
        Kind::Doom(m) => Message::Doom {
            id: id(m.id)?,
            kind: parts::cause_kind(m.kind),
            reason: reason(m.reason),
        },
        Kind::Damaged(m) => Message::Damaged { id: id(m.id)?, reason: reason(m.reason) },
        Kind::Clear(m) => Message::Clear { id: id(m.id)? },
        Kind::Relay(m) => Message::Relay { token: m.token, request: decode_request(m.kind)? },
        Kind::Relayed(m) => {
            Message::Relayed { token: m.token, reply: decode_reply(m.kind)?.into() }
        }
        Kind::Charters(m) => Message::Charter { charter: charter(m.charter)?, runs: all(m.runs) },
        Kind::Chartered(run) => Message::Chartered { run: run.into() },
        Kind::Inquire(m) => Message::Inquire { id: id(Some(m))? },
        Kind::Sighted(m) => Message::Sighted { id: id(m.id)?, sighting: sighting(m)? },
        Kind::Kept(m) => Message::Kept { id: id(m.id)?, outcome: parts::outcome(m.fate)? },
        Kind::Cutover(m) => Message::Cutover { latest: m.latest, cutover: cutover(m)? },
    }))
}
