//! What nodes say to each other.
//!
//! A commit without faults takes `Prepare` and `Vote` with each branch, `Propose` and `Accepted` with each
//! witness, `Finish` and `Finished` with each branch, and then `Settled` to all. A takeover begins with
//! `Claim` and `Promised`, and may use `Canvass` in place of `Prepare`.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{CauseKind, Charter, Cutover, Name, Reply, Request, Run, Stamp, TxId};

/// Bytes that the protocol carries and does not read.
pub type Bytes = Vec<u8>;

/// Identifies the data of a participant's resource. Replicas share it, and wiped data gets a new one.
pub type StoreId = u64;

/// One participant process's part of one transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BranchId {
    /// The transaction.
    pub tx: TxId,
    /// The branch's number within it.
    pub number: u32,
}

impl BranchId {
    /// Branch `number` of transaction `tx`.
    pub fn new(tx: TxId, number: u32) -> BranchId {
        BranchId { tx, number }
    }
}

/// One step of work for a resource.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Command {
    /// What to do, such as `put` or the name of a SQL statement.
    pub name: String,
    /// Its arguments.
    pub args: Vec<Bytes>,
}

impl Command {
    /// The command `name` with these arguments.
    pub fn new(name: impl Into<String>, args: Vec<Bytes>) -> Command {
        Command { name: name.into(), args }
    }
}

/// What one [`Command`] returned.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Output {
    /// Rows of values; `None` is SQL's null.
    pub rows: Vec<Vec<Option<Bytes>>>,
}

impl Output {
    /// An output of these rows.
    pub fn from_rows(rows: Vec<Vec<Option<Bytes>>>) -> Output {
        Output { rows }
    }

    /// An output of one row with one value.
    pub fn from_value(value: impl Into<Bytes>) -> Output {
        Output { rows: vec![vec![Some(value.into())]] }
    }

    /// The first value of the first row.
    pub fn value(&self) -> Option<&[u8]> {
        self.rows.first()?.first()?.as_deref()
    }
}

/// Where a branch lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Member {
    /// The participant.
    pub participant: Name,
    /// Its store id. Only a process with this name and store id can speak for the branch.
    pub store: StoreId,
}

/// A transaction's final lists of branches and witnesses, which its owner fixes before it sends Prepare (R1).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Roster {
    /// The branches, by number.
    pub branches: Vec<Member>,
    /// The witnesses of a 3PC transaction. Empty under 2PC, whose witnesses the charter gives.
    pub witnesses: Vec<Name>,
}

/// A branch that has voted yes. A decision to commit lists them all.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PreparedBranch {
    /// Where it lives.
    pub member: Member,
    /// What its resource gave when it prepared; `None` if the branch only read.
    pub receipt: Option<Bytes>,
}

/// What the witnesses accept: an outcome and, for a commit, all that is needed to carry it out.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Decision {
    /// Commit these branches, listed by number.
    Commit(Arc<[PreparedBranch]>),
    /// Abort.
    Abort,
    /// The witnesses may have forgotten the outcome (R4). A branch that is still prepared rolls back.
    Expired,
}

impl Decision {
    /// The outcome that was decided.
    pub fn outcome(&self) -> Outcome {
        match self {
            Decision::Commit(_) => Outcome::Commit,
            Decision::Abort => Outcome::Abort,
            Decision::Expired => Outcome::Expired,
        }
    }
}

/// How a transaction ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Outcome {
    /// Every branch commits.
    Commit,
    /// Every branch rolls back.
    Abort,
    /// The transaction is too old to tell how it ended. This contradicts neither of the others.
    Expired,
}

/// Asks one branch to prepare.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Prepare {
    /// The branch.
    pub branch: BranchId,
    /// The run of the participant that this is meant for (P1).
    pub incarnation: u32,
    /// The transaction's roster.
    pub roster: Arc<Roster>,
    /// Orders transactions that want the same lock; the lower is the older.
    pub age: Stamp,
    /// How long the owner will wait for the vote.
    pub timeout: Duration,
    /// The work. Empty for a branch that enlisted and has done its own.
    pub commands: Vec<Command>,
    /// Whether a service has joined the branch, and should have prepared it on its own connection.
    pub joined: bool,
}

/// A branch's answer to Prepare, or to a takeover's question.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Vote {
    /// The branch is prepared, and will wait for the outcome (P2).
    Yes {
        /// What the resource needs to look the branch up later. It is `None` if the branch only read.
        receipt: Option<Bytes>,
        /// One for each command.
        outputs: Vec<Output>,
    },
    /// The branch has rolled back, and can never be found prepared.
    No(CauseKind, String),
    /// The branch may or may not be prepared, so an abort must go through the witnesses.
    Unsure(String),
}

/// A witness's promise (W1).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Promise {
    /// The last decision that it accepted, and at which ballot.
    pub accepted: Option<(Stamp, Decision)>,
    /// Whether the id is at or below its floor, so that it may have forgotten a decision.
    pub old: bool,
    /// The roster of a 3PC transaction, if it has logged one.
    pub roster: Option<Arc<Roster>>,
}

/// What a node's log could say about a transaction that it knows no outcome of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Standing {
    /// The node has no log that may vote on the id.
    Abstains,
    /// It has an unsettled record.
    Recorded,
    /// It has no record, and has never had one.
    Blank,
    /// It has no record, and may have forgotten one.
    Old,
    /// It has no record, and a question must not add one: it is draining, or keeps too many outcomes of the
    /// id's run.
    Full,
}

/// What a node knows of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sighting {
    /// What its log holds.
    pub standing: Standing,
    /// The numbers of its branches that wait for the outcome, or to hear that it is settled. Those that only
    /// read are left out.
    pub branches: Vec<u32>,
    /// Whether a branch has committed there, or has been told to.
    pub committed: bool,
    /// The roster, if it has that.
    pub roster: Option<Arc<Roster>>,
}

/// How far a branch has come with its outcome.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Ack {
    /// The commit is visible, but not yet durable. That is enough to answer the client, and not to
    /// settle (F1).
    Applied,
    /// The branch has ended as told, and a commit is durable.
    Done,
    /// The resource failed; the participant will try again.
    Failed(String),
}

/// A message between nodes. Any may be lost, late or repeated.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Message {
    /// A participant asks the owner for a branch. `token` matches the answer to the question.
    Enlist { id: TxId, token: u64 },
    /// The new branch's number and how long the transaction stays open, or why there is none.
    Enlisted { id: TxId, token: u64, result: Result<(u32, Duration), String> },
    /// An enlisted branch has failed, so the transaction cannot commit.
    Doom { id: TxId, kind: CauseKind, reason: String },
    /// The owner asks for a vote.
    Prepare(Prepare),
    /// A takeover asks whether a branch is prepared (R3).
    Canvass { branch: BranchId, roster: Arc<Roster> },
    /// The answer to `Prepare` or `Canvass`.
    Vote { branch: BranchId, vote: Vote },
    /// A takeover asks a witness to refuse lower ballots (R2).
    Claim { id: TxId, ballot: Stamp, roster: Option<Arc<Roster>> },
    /// A witness grants a `Claim`.
    Promised { id: TxId, ballot: Stamp, promise: Promise },
    /// Asks a witness to accept a decision. At 3PC's first ballot, a commit is the Precommit.
    Propose { id: TxId, ballot: Stamp, decision: Decision, roster: Option<Arc<Roster>> },
    /// A witness has durably accepted the proposal of this ballot.
    Accepted { id: TxId, ballot: Stamp },
    /// A witness refuses `ballot`, since it has promised or forgotten `promised`.
    Refused { id: TxId, ballot: Stamp, promised: Stamp },
    /// The charter does not name the witness's log, so it takes no part (C4). Only a released proposer
    /// reads `birth`.
    Abstained { id: TxId, ballot: Stamp, birth: u64 },
    /// Tells a branch the outcome. A commit has the `receipt` of its vote, unless it only read.
    Finish { branch: BranchId, outcome: Outcome, receipt: Option<Bytes> },
    /// The answer to `Finish`.
    Finished { branch: BranchId, ack: Ack },
    /// Nobody needs this transaction's records or evidence any more (F1, F2).
    Settled { id: TxId, outcome: Outcome, ballot: Stamp },
    /// Asks the receiver to finish the transaction, and to tell the sender and its `branch`.
    Report { id: TxId, branch: Option<u32>, roster: Option<Arc<Roster>> },
    /// The sender's branch has ended against the outcome.
    Damaged { id: TxId, reason: String },
    /// An operator has dealt with the transaction's damage.
    Clear { id: TxId },
    /// A TM passes on a client's request to the TM that should serve it.
    Relay { token: u64, request: Request },
    /// The answer to `Relay`. Without the box it would make every message half as large again.
    Relayed { token: u64, reply: Box<Reply> },
    /// These runs have this charter.
    Charter { charter: Arc<Charter>, runs: Vec<Run> },
    /// A witness tells a run that it has durably logged its charter, which names that log (C2).
    Chartered { run: Run },
    /// Asks what the receiver knows of a transaction. It answers with the charter, and then with
    /// `Settled`, `Kept` or `Sighted`.
    Inquire { id: TxId },
    /// The answer to `Inquire` from a node that knows no outcome.
    Sighted { id: TxId, sighting: Sighting },
    /// Like `Settled`, but every log that hears it keeps the outcome for good (F3).
    Kept { id: TxId, outcome: Outcome },
    /// The sender has logged this stage of the cutover, and knows no id or ballot later than `latest`.
    Cutover { cutover: Cutover, latest: u64 },
}

impl Message {
    /// The transaction that the message is about.
    pub fn id(&self) -> Option<TxId> {
        match self {
            Message::Enlist { id, .. }
            | Message::Enlisted { id, .. }
            | Message::Doom { id, .. }
            | Message::Claim { id, .. }
            | Message::Promised { id, .. }
            | Message::Propose { id, .. }
            | Message::Accepted { id, .. }
            | Message::Refused { id, .. }
            | Message::Abstained { id, .. }
            | Message::Settled { id, .. }
            | Message::Report { id, .. }
            | Message::Damaged { id, .. }
            | Message::Inquire { id }
            | Message::Sighted { id, .. }
            | Message::Kept { id, .. }
            | Message::Clear { id } => Some(*id),
            Message::Prepare(Prepare { branch, .. })
            | Message::Canvass { branch, .. }
            | Message::Vote { branch, .. }
            | Message::Finish { branch, .. }
            | Message::Finished { branch, .. } => Some(branch.tx),
            Message::Relay { .. }
            | Message::Relayed { .. }
            | Message::Charter { .. }
            | Message::Chartered { .. }
            | Message::Cutover { .. } => None,
        }
    }

    /// The latest stamp in the message.
    pub(crate) fn stamp(&self) -> Option<Stamp> {
        let ballot = match self {
            Message::Claim { ballot, .. }
            | Message::Propose { ballot, .. }
            | Message::Settled { ballot, .. }
            | Message::Refused { promised: ballot, .. } => Some(*ballot),
            _ => None,
        };
        ballot.max(self.id().map(|id| id.stamp))
    }
}
