//! Parses one line of a history into an [`Event`].

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde_json::Value;

use crate::text::{clipped, listed, shown};

/// How many characters of a `reason` or `detail` are kept.
const REMARK_CHARS: usize = 200;
/// The events that count as faults even if their line names a transaction.
const FAULTS: [&str; 7] =
    ["crashed", "restarted", "killed", "frozen", "thawed", "partitioned", "healed"];

/// One line of a history.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event<'a> {
    /// The transaction; `None` for a start, a stop or a fault.
    pub tx: Option<Cow<'a, str>>,
    /// The node that it happened to.
    pub node: Cow<'a, str>,
    /// What happened.
    pub step: Step,
    /// When, in Unix microseconds.
    pub time_us: Option<u64>,
    /// The line in its file, from 1.
    pub line: u64,
}

/// What an event records.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Step {
    /// The TM that issued the id fixed the transaction's participants.
    #[non_exhaustive]
    Begin {
        /// The protocol, such as `2pc` or `3pc`.
        protocol: Option<String>,
        /// The participants' node names.
        participants: Option<Vec<String>>,
    },
    /// A participant voted yes.
    #[non_exhaustive]
    Prepared {
        /// The branch wrote nothing, and so finishes here.
        read_only: bool,
    },
    /// A participant accepted the Precommit of 3PC.
    Precommitted,
    /// A participant committed.
    Committed,
    /// A participant aborted.
    Aborted,
    /// A node learned that the outcome is decided.
    #[non_exhaustive]
    Decided {
        /// The outcome that was decided.
        outcome: Outcome,
        /// True if a takeover decided it, rather than the first attempt of the TM that issued the
        /// id.
        takeover: bool,
        /// The reason for the outcome, if the line gives one.
        reason: Option<String>,
    },
    /// A client was given an answer.
    Told(Outcome),
    /// A node started.
    Started,
    /// A node stopped in good order.
    Stopped,
    /// A fault began or ended.
    #[non_exhaustive]
    Fault {
        /// The event's name, such as `crashed` or `healed`.
        name: String,
        /// Any further text that the line gives.
        detail: Option<String>,
    },
}

/// The `outcome` field of an event: what was decided, or what a client was told. Only `Committed`
/// and `Aborted` can contradict another event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// The transaction committed.
    Committed,
    /// The transaction aborted.
    Aborted,
    /// The transaction is so old that its outcome has been forgotten.
    Expired,
    /// The transaction has no outcome yet.
    Pending,
    /// The outcome could not be found out.
    Unknown,
}

impl Outcome {
    const DECIDED: &[Self] = &[Self::Committed, Self::Aborted, Self::Expired];
    const TOLD: &[Self] =
        &[Self::Committed, Self::Aborted, Self::Expired, Self::Pending, Self::Unknown];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Committed => "committed",
            Self::Aborted => "aborted",
            Self::Expired => "expired",
            Self::Pending => "pending",
            Self::Unknown => "unknown",
        }
    }
}

/// Describes the step in a few words that are safe to print on a terminal.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let after = |lead, text: &Option<String>| {
            text.as_ref().map_or(String::new(), |t| format!("{lead}{}", shown(t)))
        };
        match self {
            Self::Begin { protocol, participants } => {
                write!(f, "begin{}", after(" ", protocol))?;
                match participants {
                    Some(names) if !names.is_empty() => write!(f, " with {}", listed(names.iter())),
                    _ => Ok(()),
                }
            }
            Self::Prepared { read_only: true } => f.write_str("prepared (read-only)"),
            Self::Prepared { read_only: false } => f.write_str("prepared"),
            Self::Precommitted => f.write_str("precommitted"),
            Self::Committed => f.write_str("committed"),
            Self::Aborted => f.write_str("aborted"),
            Self::Decided { outcome, takeover, reason } => {
                let how = if *takeover { " by takeover" } else { "" };
                write!(f, "decided {}{how}{}", outcome.name(), after(": ", reason))
            }
            Self::Told(outcome) => write!(f, "told {}", outcome.name()),
            Self::Started => f.write_str("started"),
            Self::Stopped => f.write_str("stopped"),
            Self::Fault { name, detail } => write!(f, "{}{}", shown(name), after(": ", detail)),
        }
    }
}

/// A string that borrows from the line where it can. Serde always copies a bare `Option<Cow>`.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// The JSON fields of a line, before they are checked.
#[derive(Deserialize)]
struct Fields<'a> {
    #[serde(borrow)]
    tx: Option<Text<'a>>,
    node: Option<Text<'a>>,
    event: Option<Text<'a>>,
    outcome: Option<Text<'a>>,
    protocol: Option<String>,
    participants: Option<Vec<String>>,
    read_only: Option<bool>,
    takeover: Option<bool>,
    reason: Option<Value>,
    detail: Option<Value>,
    time_us: Option<Value>,
}

impl<'a> Event<'a> {
    /// Parses a trimmed line. The error says what is wrong with it.
    pub(crate) fn parse(text: &'a str, line: u64) -> Result<Self, String> {
        // Without this check, serde would accept an array and fill the fields by position.
        if !text.starts_with('{') {
            return Err(format!(
                "expected one JSON object on each line, found: {}",
                clipped(text, 40)
            ));
        }
        let fields: Fields = serde_json::from_str(text).map_err(|error| {
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
            let fix = if error.is_data() {
                "correct that field"
            } else {
                "write one whole JSON object on each line"
            };
            format!("{} at column {}; {fix}", clipped(cause, 200), error.column())
        })?;
        let event = required(fields.event, "event")?;
        let node = required(fields.node, "node")?;
        let step = match &*event {
            "begin" => Step::Begin { protocol: fields.protocol, participants: fields.participants },
            "prepared" => Step::Prepared { read_only: fields.read_only == Some(true) },
            "precommitted" => Step::Precommitted,
            "committed" => Step::Committed,
            "aborted" => Step::Aborted,
            "decided" => Step::Decided {
                outcome: outcome(fields.outcome, Outcome::DECIDED)?,
                takeover: fields.takeover == Some(true),
                reason: fields.reason.map(remark),
            },
            "told" => Step::Told(outcome(fields.outcome, Outcome::TOLD)?),
            "started" => Step::Started,
            "stopped" => Step::Stopped,
            name if fields.tx.is_none() || FAULTS.contains(&name) => {
                Step::Fault { name: clipped(name, REMARK_CHARS), detail: fields.detail.map(remark) }
            }
            // An unknown event is an error, because skipping a misspelt "aborted" could let a
            // history pass that breaks the rules.
            name => {
                return Err(format!(
                    "unknown event \"{}\"; with a \"tx\", use begin, prepared, precommitted, committed, aborted, \
                     decided or told",
                    clipped(name, 40)
                ));
            }
        };
        let tx = match step {
            Step::Started | Step::Stopped | Step::Fault { .. } => None,
            _ => Some(required(fields.tx, "tx")?),
        };
        let time_us = fields.time_us.map_or(Ok(None), microseconds)?;
        Ok(Self { tx, node, step, time_us, line })
    }
}

fn required<'a>(value: Option<Text<'a>>, field: &str) -> Result<Cow<'a, str>, String> {
    let value = value.map(|text| text.0).filter(|text| !text.is_empty());
    value.ok_or_else(|| format!("\"{field}\" is missing or empty; give it as a string"))
}

fn outcome(value: Option<Text>, allowed: &[Outcome]) -> Result<Outcome, String> {
    let name = required(value, "outcome")?;
    allowed.iter().copied().find(|outcome| outcome.name() == name).ok_or_else(|| {
        let names = listed(allowed.iter().map(|outcome| outcome.name()));
        format!("this event cannot have the outcome \"{}\"; use one of {names}", clipped(&name, 40))
    })
}

/// Reads `time_us` from a number or a string, since some encoders (protobuf's JSON, for one) write
/// 64-bit numbers as strings. A time before 1970 counts as missing.
fn microseconds(value: Value) -> Result<Option<u64>, String> {
    // An f64 holds every microsecond up to the year 2255 exactly.
    let time = value.as_f64().or_else(|| value.as_str()?.parse().ok());
    let time =
        time.ok_or("\"time_us\" is not a number; give Unix microseconds, or leave it out")?;
    Ok((time >= 0.0).then_some(time as u64))
}

fn remark(value: Value) -> String {
    match value {
        Value::String(text) => clipped(&text, REMARK_CHARS),
        other => clipped(&other.to_string(), REMARK_CHARS),
    }
}
