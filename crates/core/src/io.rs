//! What goes into a [`Node`](crate::Node), and what comes out.
//!
//! The code that runs a node is its *event loop*. It may lose, delay or repeat messages. But it must append
//! records in order, report them durable only once they are, and answer every call that has an answer.

use std::sync::Arc;
use std::time::Duration;

use crate::{
    BranchId, Bytes, Cause, CauseKind, Command, Link, LogId, Message, Name, Outcome, Peer, Point,
    Record, Reply, Request, Roster, Stamp, Templates, TxId, Vote,
};

/// The time, by both clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Now {
    /// The time since any fixed moment. It never goes back. Timeouts use it.
    pub monotonic: Duration,
    /// Microseconds since the Unix epoch. It may jump either way. A run's ids start from it.
    pub wall: u64,
}

/// Something that has happened to a node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Input {
    /// Time has passed. Timeouts fire no more finely than ticks come.
    Tick,
    /// A link to a peer has opened.
    Linked(Link),
    /// The participant whose `Linked` comes next can be joined, with these templates.
    Joinable(Peer, Arc<Templates>),
    /// The link to a peer has broken or gone silent.
    Unlinked(Peer),
    /// A linked peer has sent a message.
    Message { from: Peer, message: Message },
    /// A client asks something. The reply carries the same `token`.
    Request { token: u64, request: Request },
    /// This many of the records that this run has appended are now durable.
    Durable(u64),
    /// The resource has answered a [`Call`].
    Answer(Answer),
    /// The participant's service wants a branch of `id` to work in.
    Enlist { token: u64, id: TxId },
    /// The service is done with its branch; with a `failure`, the transaction must abort.
    Release { branch: BranchId, failure: Option<(CauseKind, String)> },
    /// Take no new work from now on.
    Drain,
    /// Take new work again.
    Resume,
    /// Pass clients' Begins on to this other TM while it is linked, or with `None` stop doing so.
    DeferTo(Option<Name>),
    /// An operator gives the outcome of a transaction whose witnesses are lost. It is ignored while
    /// this node is linked to a majority of them.
    Resolve { id: TxId, outcome: Outcome },
    /// Answers [`Effect::EndRun`] with an incarnation that this node has never had. The node drops all
    /// its links, and the event loop must close them and open them again.
    NewRun { incarnation: u32 },
    /// A peer has seen this node's log further on than it was at the start, so it was put back from a
    /// backup (E2). It goes on with this new identity. The node drops all its links, as for a new run.
    NewLog(LogId),
}

/// Something that the event loop must do, in order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Effect {
    /// Send this message, or drop it if the link has closed.
    Send { to: Peer, message: Message },
    /// Append this record to the log. An `urgent` one must be synced soon, because messages wait for it.
    /// Any other can wait for the next sync.
    Append { record: Record, urgent: bool },
    /// Answer a client.
    Reply { token: u64, reply: Reply },
    /// Call the resource.
    Call(Call),
    /// Answer [`Input::Enlist`] with the branch and the time that it has, or with a reason.
    Enlisted { token: u64, result: Result<(BranchId, Duration), String> },
    /// Record this in the history, before any later message leaves.
    Event(TxId, Event),
    /// The node has reached a crash point. Crash now, if a test has asked for that.
    Reached(Point),
    /// The TM needs a new run, for this reason (C6). It issues no ids until [`Input::NewRun`].
    EndRun(String),
}

/// A call to the resource. Calls for one branch never overlap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Call {
    /// Begin a branch, run the commands and prepare it. Answered by [`Answer::Voted`].
    Run { branch: BranchId, age: Stamp, timeout: Duration, commands: Vec<Command> },
    /// Prepare an enlisted branch. Answered by [`Answer::Voted`].
    Prepare(BranchId),
    /// See whether a service has prepared a joined branch, and whether this participant can finish it (J4).
    /// Answered by [`Answer::Voted`], with a yes or with unsure.
    LookUp { branch: BranchId, timeout: Duration },
    /// Drop an enlisted branch that was never prepared. Not answered.
    Discard(BranchId),
    /// Commit a prepared branch, or show that it has committed. Answered by [`Answer::Ended`].
    Commit { branch: BranchId, receipt: Bytes },
    /// Like `Commit`, where nothing says that what is prepared now is what voted. A joined branch that is
    /// prepared must be left so, and is damaged (J8).
    Confirm { branch: BranchId, receipt: Bytes },
    /// Roll back a branch that may be prepared. Answered by [`Answer::Ended`].
    Abort(BranchId),
    /// Wait until all that was [`Ending::Applied`] is durable. Answered by [`Answer::Synced`].
    Sync,
    /// Drop the evidence of a settled commit. Not answered.
    Forget(BranchId),
    /// List prepared branches and evidence of commits. Answered by [`Answer::Scanned`].
    Scan,
}

/// The resource's answer to a [`Call`]. An error means "try again".
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    /// The branch's vote.
    Voted(BranchId, Vote),
    /// How the branch ended.
    Ended(BranchId, Result<Ending, String>),
    /// Whether applied commits are now durable.
    Synced(Result<(), String>),
    /// What the resource holds.
    Scanned(Result<Vec<Found>, String>),
}

/// What a resource found when it was told to commit or abort a branch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Ending {
    /// The branch has ended as told, now or earlier, and the resource can show it. A commit is
    /// durable.
    Done,
    /// The commit is visible, and will be durable when the resource's next `sync` returns.
    Applied,
    /// The resource has nothing of the branch. For a commit, this is right only if the evidence of
    /// transactions this old has been dropped: "I do not have it" is no proof of a commit.
    Gone,
    /// The branch has ended the other way, or is lost. The text says what shows it.
    Damaged(String),
}

/// A branch that a resource holds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Found {
    /// It is prepared, with this receipt.
    Prepared(BranchId, Bytes),
    /// It is durably committed, and the resource still keeps the evidence.
    Committed(BranchId),
    /// It is prepared, but must not count as a yes, for this reason. It can only be rolled back.
    #[doc(hidden)]
    Unfit(BranchId, String),
}

/// A step in a transaction's life, for histories, logs and metrics.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Event {
    /// The owner is about to send Prepare to these branches.
    Begin(Arc<Roster>),
    /// The owner has every vote, and all are yes.
    Voted,
    /// A branch is prepared.
    Prepared { read_only: bool },
    /// A 3PC participant has durably accepted the commit.
    Precommitted,
    /// A branch has committed.
    Committed,
    /// A branch has aborted.
    Aborted,
    /// This node has seen the outcome decided, by its first round or by a `takeover`.
    Decided { outcome: Outcome, takeover: bool, cause: Option<Cause> },
    /// A branch has ended against the outcome.
    Damaged(String),
    /// This node's round for the transaction is over.
    Settled,
    /// A message from this peer was dropped, for this reason.
    Dropped(Name, &'static str),
}
