//! Converts the values inside messages to and from their protobuf form.
//!
//! The contract calls an outcome `Fate`, and a decision `Outcome`.
//!
//! An absent field or an unknown enum value is never read as a yes, a commit or an acknowledgement.

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use assent_core::{
    Cause, CauseKind, Command, Decision, Member, Name, Outcome, Output, PreparedBranch, Protocol,
    Role, Roster, Stamp, Templates, TxId, UnsettledState,
};

use crate::{Malformed, Result, v1};

/// The maximum length of a reason that is passed on. A limit is needed because a database's error
/// can quote a whole statement.
const REASON_BYTES: usize = 1024;

pub(crate) fn required<T>(field: Option<T>, name: &str) -> Result<T> {
    field.ok_or_else(|| Malformed(format!("the field `{name}` is missing or has an unknown value")))
}

pub(crate) fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T> {
    text.parse().map_err(|error: T::Err| Malformed(error.to_string()))
}

/// Refuses a list that is too long for any cluster: longer than the highest allowed
/// `limits.branches`, plus one entry for the transaction's owner.
pub(crate) fn bounded<T>(list: &[T]) -> Result<&[T]> {
    match list.len() {
        ..=1025 => Ok(list),
        length => {
            Err(crate::Malformed(format!("a list has {length} nodes, over the limit of 1025")))
        }
    }
}

pub(crate) fn names(texts: &[String]) -> Result<Vec<Name>> {
    bounded(texts)?.iter().map(|text| parse(text)).collect()
}

pub(crate) fn texts(names: &[Name]) -> Vec<String> {
    names.iter().map(|name| name.as_str().to_owned()).collect()
}

pub(crate) fn all<A, B: From<A>>(items: Vec<A>) -> Vec<B> {
    items.into_iter().map(B::from).collect()
}

pub(crate) fn reason(mut text: String) -> String {
    if text.len() > REASON_BYTES {
        let end = (0..=REASON_BYTES).rfind(|at| text.is_char_boundary(*at));
        text.truncate(end.unwrap_or(0));
        text.push('…');
        text.shrink_to_fit();
    }
    text
}

/// Converts a duration to milliseconds. It rounds up, because 0 on the wire means "use the
/// default".
pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

pub(crate) fn stamp(stamp: Option<v1::Stamp>) -> Result<Stamp> {
    let v1::Stamp { time, node, incarnation } = required(stamp, "ballot")?;
    if time > Stamp::MAX_TIME {
        return Err(Malformed(format!("the time {time} is out of range")));
    }
    Ok(Stamp { time, node, incarnation })
}

impl From<Stamp> for v1::Stamp {
    fn from(Stamp { time, node, incarnation }: Stamp) -> Self {
        v1::Stamp { time, node, incarnation }
    }
}

pub(crate) fn id(id: Option<v1::TxId>) -> Result<TxId> {
    let v1::TxId { time, node, incarnation, protocol: number } = required(id, "id")?;
    let stamp = stamp(Some(v1::Stamp { time, node, incarnation }))?;
    Ok(TxId::new(stamp, required(protocol(number), "protocol")?))
}

impl v1::Traced {
    /// The transaction's id, unless it is missing or malformed.
    pub fn known_id(&self) -> Option<TxId> {
        id(self.id).ok()
    }
}

impl From<TxId> for v1::TxId {
    fn from(id: TxId) -> Self {
        let Stamp { time, node, incarnation } = id.stamp();
        v1::TxId { time, node, incarnation, protocol: v1::Protocol::from(id.protocol()).into() }
    }
}

pub(crate) fn protocol(number: i32) -> Option<Protocol> {
    match v1::Protocol::try_from(number).ok()? {
        v1::Protocol::Unspecified => None,
        v1::Protocol::TwoPhase => Some(Protocol::TwoPhase),
        v1::Protocol::ThreePhase => Some(Protocol::ThreePhase),
    }
}

impl From<Protocol> for v1::Protocol {
    fn from(protocol: Protocol) -> Self {
        match protocol {
            Protocol::TwoPhase => v1::Protocol::TwoPhase,
            Protocol::ThreePhase => v1::Protocol::ThreePhase,
            _ => v1::Protocol::Unspecified,
        }
    }
}

impl v1::Role {
    /// Returns the core's role, or `None` if the role is unspecified.
    pub fn known(self) -> Option<Role> {
        match self {
            v1::Role::Unspecified | v1::Role::Etcd => None,
            v1::Role::Coordinator => Some(Role::Coordinator),
            v1::Role::BackupTm => Some(Role::Backup),
            v1::Role::Participant => Some(Role::Participant),
        }
    }
}

impl From<Role> for v1::Role {
    fn from(role: Role) -> Self {
        match role {
            Role::Coordinator => v1::Role::Coordinator,
            Role::Backup => v1::Role::BackupTm,
            Role::Participant => v1::Role::Participant,
            Role::Etcd => v1::Role::Etcd,
        }
    }
}

pub(crate) fn outcome(number: i32) -> Result<Outcome> {
    let fate = match v1::Fate::try_from(number) {
        Ok(v1::Fate::Commit) => Some(Outcome::Commit),
        Ok(v1::Fate::Abort) => Some(Outcome::Abort),
        Ok(v1::Fate::Expired) => Some(Outcome::Expired),
        Ok(v1::Fate::Unspecified) | Err(_) => None,
    };
    required(fate, "fate")
}

pub(crate) fn fate_number(outcome: Outcome) -> i32 {
    v1::Fate::from(outcome).into()
}

impl From<Outcome> for v1::Fate {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Commit => v1::Fate::Commit,
            Outcome::Abort => v1::Fate::Abort,
            Outcome::Expired => v1::Fate::Expired,
        }
    }
}

impl v1::Fate {
    /// Returns the outcome, or `None` if it is unspecified.
    pub fn known(self) -> Option<Outcome> {
        outcome(self.into()).ok()
    }
}

impl v1::list_response::Transaction {
    /// Returns the transaction's state, or `None` if a later version of Assent sent one that this
    /// version does not know.
    pub fn known_state(&self) -> Option<UnsettledState> {
        UnsettledState::from_word(&self.state)
    }
}

const CAUSE_KINDS: [(CauseKind, v1::CauseKind); 6] = [
    (CauseKind::Rejected, v1::CauseKind::Rejected),
    (CauseKind::Invalid, v1::CauseKind::Invalid),
    (CauseKind::Conflict, v1::CauseKind::Conflict),
    (CauseKind::Timeout, v1::CauseKind::Timeout),
    (CauseKind::Unavailable, v1::CauseKind::Unavailable),
    (CauseKind::Requested, v1::CauseKind::Requested),
];

/// Decodes the kind of a cause. A kind that this version does not know becomes one that clients do
/// not retry.
pub(crate) fn cause_kind(number: i32) -> CauseKind {
    let pair = CAUSE_KINDS.iter().find(|(_, wire)| i32::from(*wire) == number);
    pair.map_or(CauseKind::Rejected, |(kind, _)| *kind)
}

pub(crate) fn cause_number(kind: CauseKind) -> i32 {
    CAUSE_KINDS.iter().find(|(own, _)| *own == kind).map_or(0, |(_, wire)| i32::from(*wire))
}

impl From<Cause> for v1::Cause {
    fn from(Cause { by, kind, reason, .. }: Cause) -> Self {
        v1::Cause { by: by.to_string(), kind: cause_number(kind), reason }
    }
}

impl TryFrom<v1::Cause> for Cause {
    type Error = Malformed;

    fn try_from(cause: v1::Cause) -> Result<Cause> {
        Ok(Cause::new(parse(&cause.by)?, cause_kind(cause.kind), cause.reason))
    }
}

impl From<Command> for v1::Command {
    fn from(command: Command) -> Self {
        v1::Command { name: command.name, args: command.args }
    }
}

impl From<v1::Command> for Command {
    fn from(command: v1::Command) -> Self {
        Command::new(command.name, command.args)
    }
}

impl From<Output> for v1::Output {
    fn from(output: Output) -> Self {
        let row = |row: Vec<_>| v1::Row {
            values: row.into_iter().map(|data| v1::Value { data }).collect(),
        };
        v1::Output { rows: output.rows.into_iter().map(row).collect() }
    }
}

impl From<v1::Output> for Output {
    fn from(output: v1::Output) -> Self {
        let row = |row: v1::Row| row.values.into_iter().map(|value| value.data).collect();
        Output::from_rows(output.rows.into_iter().map(row).collect())
    }
}

impl From<Templates> for v1::Templates {
    fn from(Templates { before, after, close }: Templates) -> Self {
        v1::Templates { before, after, close }
    }
}

impl From<v1::Templates> for Templates {
    fn from(v1::Templates { before, after, close }: v1::Templates) -> Self {
        Templates { before, after, close }
    }
}

fn member(member: &v1::Member) -> Result<Member> {
    Ok(Member { participant: parse(&member.participant)?, store: member.store })
}

impl From<&Member> for v1::Member {
    fn from(member: &Member) -> Self {
        v1::Member { participant: member.participant.as_str().to_owned(), store: member.store }
    }
}

pub(crate) fn roster(roster: Option<v1::Roster>) -> Result<Option<Arc<Roster>>> {
    let Some(roster) = roster else { return Ok(None) };
    let branches = bounded(&roster.branches)?.iter().map(member).collect::<Result<_>>()?;
    Ok(Some(Arc::new(Roster { branches, witnesses: names(&roster.witnesses)? })))
}

impl From<Arc<Roster>> for v1::Roster {
    fn from(roster: Arc<Roster>) -> Self {
        let branches = roster.branches.iter().map(v1::Member::from).collect();
        v1::Roster { branches, witnesses: texts(&roster.witnesses) }
    }
}

pub(crate) fn decision(outcome: Option<v1::Outcome>) -> Result<Decision> {
    let outcome = required(outcome, "outcome")?;
    bounded(&outcome.branches)?;
    let branch = |branch: v1::outcome::Branch| {
        let member = member(&required(branch.member, "member")?)?;
        Ok(PreparedBranch { member, receipt: branch.receipt })
    };
    Ok(match self::outcome(outcome.fate)? {
        Outcome::Commit => {
            Decision::Commit(outcome.branches.into_iter().map(branch).collect::<Result<_>>()?)
        }
        Outcome::Abort => Decision::Abort,
        Outcome::Expired => Decision::Expired,
    })
}

impl From<Decision> for v1::Outcome {
    fn from(decision: Decision) -> Self {
        let branch = |branch: &PreparedBranch| v1::outcome::Branch {
            member: Some((&branch.member).into()),
            receipt: branch.receipt.clone(),
        };
        let branches = match &decision {
            Decision::Commit(branches) => branches.iter().map(branch).collect(),
            Decision::Abort | Decision::Expired => Vec::new(),
        };
        v1::Outcome { fate: fate_number(decision.outcome()), branches }
    }
}
