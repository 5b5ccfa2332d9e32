//! Converts clients' requests, and the replies to them, to and from their protobuf form.

use std::time::Duration;

use assent_core::{
    Cause, JoinedBranch, Protocol, Refusal, RefusalKind, Reply, Request, State, TxStatus, Work,
};

use crate::parts::{self, all, millis, names, parse, reason, required, texts};
use crate::v1::{refusal, reply, request};
use crate::{Result, v1};

/// Converts a request to its protobuf form. The reply will carry the same `token`.
pub fn encode_request(token: u64, request: Request) -> v1::Request {
    let kind = match request {
        Request::Begin { protocol, timeout, participants } => {
            request::Kind::Begin(v1::BeginRequest {
                protocol: v1::Protocol::from(protocol).into(),
                timeout_ms: timeout.map_or(0, millis),
                participants: texts(&participants),
            })
        }
        Request::Commit { id, work, timeout } => {
            let item = |work: Work| v1::Work {
                participant: work.participant.as_str().to_owned(),
                command: Some(work.command.into()),
            };
            request::Kind::Commit(v1::CommitRequest {
                id: id.to_string(),
                work: work.into_iter().map(item).collect(),
                timeout_ms: timeout.map_or(0, millis),
                traceparent: String::new(),
            })
        }
        Request::Join { id, participant, key } => request::Kind::Join(v1::JoinRequest {
            id: id.to_string(),
            participant: participant.to_string(),
            key,
        }),
        Request::Abort { id, reason } => {
            request::Kind::Abort(v1::AbortRequest { id: id.to_string(), reason })
        }
        Request::Status { id, wait } => {
            request::Kind::Status(v1::StatusRequest { id: id.to_string(), wait_ms: millis(wait) })
        }
        // Clear has no form here. It arrives through the Admin service, and the TM that receives it
        // never passes it on.
        Request::Clear { .. } => return v1::Request { token, kind: None, can_wait: false },
    };
    v1::Request { token, kind: Some(kind), can_wait: false }
}

/// Decodes the `kind` field of a request.
pub fn decode_request(kind: Option<request::Kind>) -> Result<Request> {
    let timeout = |ms: u64| (ms > 0).then(|| Duration::from_millis(ms));
    Ok(match required(kind, "kind")? {
        request::Kind::Begin(begin) => Request::Begin {
            protocol: match begin.protocol {
                0 => Protocol::TwoPhase,
                number => required(parts::protocol(number), "protocol")?,
            },
            timeout: timeout(begin.timeout_ms),
            participants: names(&begin.participants)?,
        },
        request::Kind::Commit(commit) => {
            let item = |work: v1::Work| {
                let command = required(work.command, "command")?.into();
                Ok(Work { participant: parse(&work.participant)?, command })
            };
            Request::Commit {
                id: parse(&commit.id)?,
                work: commit.work.into_iter().map(item).collect::<Result<_>>()?,
                timeout: timeout(commit.timeout_ms),
            }
        }
        request::Kind::Join(join) => Request::Join {
            id: parse(&join.id)?,
            participant: parse(&join.participant)?,
            key: join.key,
        },
        request::Kind::Abort(abort) => {
            Request::Abort { id: parse(&abort.id)?, reason: reason(abort.reason) }
        }
        request::Kind::Status(status) => {
            Request::Status { id: parse(&status.id)?, wait: Duration::from_millis(status.wait_ms) }
        }
    })
}

/// Converts a reply to its protobuf form, with the `token` of its request.
pub fn encode_reply(token: u64, reply: Reply) -> v1::Reply {
    let kind = match reply {
        Reply::Begun(id) => reply::Kind::Begun(v1::BeginResponse { id: id.to_string() }),
        Reply::Joined(JoinedBranch { before, after, close, timeout, .. }) => {
            reply::Kind::Joined(v1::JoinResponse {
                before,
                after,
                close,
                timeout_ms: millis(timeout),
            })
        }
        Reply::Status(verdict) => reply::Kind::Verdict(v1::Verdict {
            id: verdict.id.to_string(),
            state: i32::from(match verdict.state {
                State::Committed => v1::State::Committed,
                State::Aborted => v1::State::Aborted,
                State::Pending => v1::State::Pending,
                State::Expired => v1::State::Expired,
                _ => v1::State::Unknown,
            }),
            cause: verdict.cause.map(Into::into),
            pending: texts(&verdict.pending),
            outputs: all(verdict.outputs),
            open: verdict.open,
        }),
        Reply::Refused(Refusal { kind, message }) => {
            let kind = match kind {
                RefusalKind::Invalid => refusal::Kind::Invalid,
                RefusalKind::Busy => refusal::Kind::Busy,
                RefusalKind::Closed => refusal::Kind::Closed,
                RefusalKind::Unavailable => refusal::Kind::Unavailable,
            };
            reply::Kind::Refusal(v1::Refusal { kind: kind.into(), message })
        }
    };
    v1::Reply { token, kind: Some(kind) }
}

/// Decodes the `kind` field of a reply.
pub fn decode_reply(kind: Option<reply::Kind>) -> Result<Reply> {
    Ok(match required(kind, "kind")? {
        reply::Kind::Begun(begun) => Reply::Begun(parse(&begun.id)?),
        reply::Kind::Joined(v1::JoinResponse { before, after, close, timeout_ms }) => {
            Reply::Joined(JoinedBranch::new(
                before,
                after,
                close,
                Duration::from_millis(timeout_ms),
            ))
        }
        reply::Kind::Verdict(verdict) => Reply::Status(TxStatus {
            id: parse(&verdict.id)?,
            state: match verdict.state() {
                v1::State::Committed => State::Committed,
                v1::State::Aborted => State::Aborted,
                v1::State::Pending => State::Pending,
                v1::State::Expired => State::Expired,
                v1::State::Unknown | v1::State::Unspecified => State::Unknown,
            },
            cause: verdict.cause.map(Cause::try_from).transpose()?,
            pending: names(&verdict.pending)?,
            outputs: all(verdict.outputs),
            open: verdict.open,
        }),
        reply::Kind::Refusal(refusal) => {
            let kind = match refusal.kind() {
                refusal::Kind::Invalid => RefusalKind::Invalid,
                refusal::Kind::Busy => RefusalKind::Busy,
                refusal::Kind::Closed => RefusalKind::Closed,
                refusal::Kind::Unavailable | refusal::Kind::Unspecified => RefusalKind::Unavailable,
            };
            Reply::refused(kind, refusal.message)
        }
    })
}
