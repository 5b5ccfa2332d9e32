//! What clients ask of a TM, and what they are told.
//!
//! A refusal means that the request started no work. A status of `committed` or `aborted` is final. Every
//! other state admits that this TM cannot tell, and the client must not assume either outcome.

use std::fmt;
use std::time::Duration;

use crate::{Command, JoinedBranch, Name, Output, Protocol, TxId};

/// One command for one participant.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Work {
    /// Who runs it.
    pub participant: Name,
    /// What to run.
    pub command: Command,
}

/// A client's request. Each gets one [`Reply`], within a bounded time.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Request {
    /// Opens an id for `timeout`. Under 3PC it waits for the `participants` that it names, since
    /// they must have logged the run's charter before they can take part.
    Begin { protocol: Protocol, timeout: Option<Duration>, participants: Vec<Name> },
    /// Commits the enlisted branches and `work`. For an id that is not open it starts nothing.
    Commit { id: TxId, work: Vec<Work>, timeout: Option<Duration> },
    /// Adds a branch of `participant` for a service to run itself. Each `key` gets one branch, once (J3).
    Join { id: TxId, participant: Name, key: String },
    /// Aborts the transaction, unless it is too late. The `reason` may be empty.
    Abort { id: TxId, reason: String },
    /// Asks for the outcome, waiting up to `wait` for it to be decided and applied.
    Status { id: TxId, wait: Duration },
    /// Stops waiting for branches that are damaged, or whose resource has been replaced. It changes no
    /// outcome, and starts no takeover.
    Clear { id: TxId },
}

impl Request {
    /// An Abort that gives no reason.
    pub fn abort(id: TxId) -> Request {
        Request::Abort { id, reason: String::new() }
    }

    /// The transaction that the request is about.
    pub fn id(&self) -> Option<TxId> {
        match self {
            Request::Begin { .. } => None,
            Request::Commit { id, .. }
            | Request::Join { id, .. }
            | Request::Abort { id, .. }
            | Request::Status { id, .. }
            | Request::Clear { id } => Some(*id),
        }
    }
}

/// A TM's answer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reply {
    /// A new, open id.
    Begun(TxId),
    /// A new branch, for the service to run.
    Joined(JoinedBranch),
    /// Where the transaction stands.
    Status(TxStatus),
    /// The request started nothing.
    Refused(Refusal),
}

/// Where a transaction stands.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TxStatus {
    /// The transaction.
    pub id: TxId,
    /// Its outcome, or that there is none to tell.
    pub state: State,
    /// Why it aborted, or why its outcome is unknown, if this TM can say.
    pub cause: Option<Cause>,
    /// The participants that have yet to apply the outcome.
    pub pending: Vec<Name>,
    /// One for each item of work, if the owner answers for a commit whose votes it still has.
    /// Otherwise it is empty.
    pub outputs: Vec<Output>,
    /// Whether it is pending because nobody has yet asked to commit it, so that nothing is prepared.
    pub open: bool,
}

impl TxStatus {
    /// A status that has only its state.
    pub fn new(id: TxId, state: State) -> TxStatus {
        TxStatus { id, state, cause: None, pending: Vec::new(), outputs: Vec::new(), open: false }
    }
}

/// What is known of a transaction's outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// It happens everywhere.
    Committed,
    /// It happens nowhere.
    Aborted,
    /// Its owner is still working on it.
    Pending,
    /// It is over, and too old for anyone to remember how it ended.
    Expired,
    /// Nobody in reach can know yet. It may still commit.
    Unknown,
}

impl From<crate::Outcome> for State {
    fn from(outcome: crate::Outcome) -> State {
        match outcome {
            crate::Outcome::Commit => State::Committed,
            crate::Outcome::Abort => State::Aborted,
            crate::Outcome::Expired => State::Expired,
        }
    }
}

impl State {
    /// The word that histories and `--json` use.
    pub fn as_str(self) -> &'static str {
        match self {
            State::Committed => "committed",
            State::Aborted => "aborted",
            State::Pending => "pending",
            State::Expired => "expired",
            State::Unknown => "unknown",
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Who ended a transaction, and why.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Cause {
    /// The participant or TM.
    pub by: Name,
    /// The reason, for programs.
    pub kind: CauseKind,
    /// The reason, for people.
    pub reason: String,
}

impl Cause {
    #[doc(hidden)]
    pub fn new(by: Name, kind: CauseKind, reason: impl Into<String>) -> Cause {
        Cause { by, kind, reason: reason.into() }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.by, self.reason)
    }
}

/// The kinds of [`Cause`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CauseKind {
    /// A participant refused the work: a guard or a constraint failed.
    Rejected,
    /// The work is malformed, or names something that does not exist.
    Invalid,
    /// Another transaction holds what this one needs. A new transaction may succeed.
    Conflict,
    /// Time ran out. A new transaction may succeed.
    Timeout,
    /// A node was down, stopping or overloaded. A new transaction may succeed.
    Unavailable,
    /// The client asked for the abort.
    Requested,
}

impl CauseKind {
    /// The word that `--json` and metrics use.
    pub fn as_str(self) -> &'static str {
        match self {
            CauseKind::Rejected => "rejected",
            CauseKind::Invalid => "invalid",
            CauseKind::Conflict => "conflict",
            CauseKind::Timeout => "timeout",
            CauseKind::Unavailable => "unavailable",
            CauseKind::Requested => "requested",
        }
    }
}

/// Why a request started nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Refusal {
    /// The reason, for programs.
    pub kind: RefusalKind,
    /// For people: the cause and the fix.
    pub message: String,
}

/// The kinds of [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RefusalKind {
    /// The request is wrong, and would be wrong again.
    Invalid,
    /// A limit is reached. Try again later.
    Busy,
    /// This TM cannot serve it now. Try another.
    Unavailable,
    /// The transaction is not open, so it takes no more branches. Only a Join gets this.
    Closed,
}

impl Reply {
    /// A refusal of this kind.
    pub fn refused(kind: RefusalKind, message: impl Into<String>) -> Reply {
        Reply::Refused(Refusal { kind, message: message.into() })
    }
}
