//! The participant, which takes each of its branches from Prepare to the outcome.
//!
//! It asks its resource to do the work through [`Call`](crate::Call)s, and keeps nothing on disk itself. A
//! prepared branch survives a crash in the resource, and a *scan* finds it there. A branch goes through
//! these states:
//!
//! ```text
//! Working ──► Preparing ──► InDoubt ──► Ending ──► Applied ──► Committed ──► (dropped when settled)
//!    │            │                        ├──► (dropped after a rollback)
//!    └────────────┴──► (dropped: it never   └──► Damaged
//!                       prepared)
//! ```
//!
//! A branch that a service enlists starts at `Working` (`enlist.rs`). One that comes with a client's work
//! starts at `Preparing` (`vote.rs`), and so does one that a service has joined (`join.rs`). One that a scan
//! finds starts at `InDoubt` or `Committed` (`scan.rs`). `finish.rs` does the rest.
//!
//! Three rules keep the participant consistent with the others:
//!
//! - **P1. It prepares a branch at most once.** Otherwise a late copy of Prepare could run the work again
//!   after the branch had committed.
//! - **P2. A vote binds it.** After a yes, only the outcome ends the branch; no timeout does. After a no,
//!   the branch is never prepared. When it can promise neither, it answers *unsure*.
//! - **F1. It says that a commit is done only when that is durable,** and keeps the evidence until the
//!   transaction is settled.

mod enlist;
mod finish;
mod join;
mod scan;
mod vote;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use crate::context::Context;
use crate::recent::{Recent, Steps};
use crate::{
    Answer, BranchId, Bytes, Message, Outcome, Peer, Roster, Run, Stamp, Tables, TxId, Unsettled,
    UnsettledState, Vote, Witness,
};

/// How many runs have a mark of their own (P1). Only made-up ids can come from so many.
const MARKS: usize = 1 << 16;

/// A branch that this process knows of.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Branch {
    state: State,
    /// The node that gets the vote or the acknowledgement.
    notify: Option<Peer>,
    /// It comes with Prepare, so a branch that a scan has found lacks it.
    roster: Option<Arc<Roster>>,
    /// When the owner stops waiting for this branch's work or vote.
    deadline: Duration,
    /// Under 3PC, the log position of the roster's record. The vote waits until that is durable.
    roster_position: u64,
    /// Whether a scan has adopted the branch, and the latest one has not found it prepared any more. A
    /// replica has then ended it.
    has_vanished: bool,
    /// Whether the branch is told to commit by news that may be about an earlier prepare under its id (J8).
    may_be_rerun: bool,
    /// The last thing that went wrong, for `assent list`.
    error: Option<String>,
}

/// An outcome that has arrived while the branch was preparing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct EarlyOutcome {
    outcome: Outcome,
    receipt: Option<Bytes>,
}

/// A request to enlist that the owner has yet to answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Enlistment {
    id: TxId,
    /// When to give up.
    until: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum State {
    /// A service has enlisted the branch, and `in_use` says whether it is still working in it. The branch
    /// has not voted, so it may abort at any time.
    Working { in_use: bool },
    /// The resource is preparing. An outcome that arrives now must wait, or a rollback could
    /// overtake the prepare and leave it prepared for ever.
    Preparing { then: Option<EarlyOutcome> },
    /// The branch has voted yes, or is unsure whether it has prepared. Only the outcome ends it (P2).
    InDoubt(Vote),
    /// The resource is committing or aborting, or will be asked again at `retry_at`.
    Ending { outcome: Outcome, receipt: Bytes, retry_at: Option<Duration> },
    /// The branch has committed, but not yet durably.
    Applied,
    /// The branch has durably committed. The evidence stays until the transaction is settled (F1).
    Committed,
    /// The branch has ended against this outcome. It stays until an operator clears it.
    Damaged(Outcome),
}

impl Branch {
    fn new(state: State, deadline: Duration) -> Box<Branch> {
        Box::new(Branch {
            state,
            notify: None,
            roster: None,
            deadline,
            roster_position: 0,
            has_vanished: false,
            may_be_rerun: false,
            error: None,
        })
    }

    /// Whether the branch can only go on once a proposer tells it the outcome, or that it is settled.
    fn awaits_news(&self) -> bool {
        matches!(self.state, State::InDoubt(_) | State::Committed)
    }
}

/// What a participant has to report about one transaction.
#[derive(Default)]
pub(crate) struct Waiting {
    /// The numbers of the branches that wait for news.
    pub(crate) branches: Vec<u32>,
    /// Those of them that hold something in the resource.
    pub(crate) writers: Vec<u32>,
    pub(crate) roster: Option<Arc<Roster>>,
    /// Whether a branch is still in doubt well past the time by which its owner should have decided.
    pub(crate) overdue: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Participant {
    branches: BTreeMap<BranchId, Box<Branch>>,
    /// The transactions in which a branch has ended here, or was told to abort. A Prepare for a new
    /// branch of one of them is refused (P1).
    finished: Recent,
    /// The steps in which `finished` ages.
    steps: Steps,
    /// For each run, the highest id that has been dropped from `finished` for its age. All the run's ids up
    /// to it count as finished, so P1 holds without keeping every id for ever.
    marks: BTreeMap<Run, Stamp>,
    /// The highest mark that has left `marks` for lack of room. It counts for every run.
    common_mark: Stamp,
    /// By the token that the service gave.
    enlisting: BTreeMap<u64, Enlistment>,
    /// The applied commits that the resource's running sync covers.
    syncing: Vec<BranchId>,
    /// The commits that were applied after that sync began, and so need the next one.
    unsynced: Vec<BranchId>,
    scan: scan::Scan,
}

impl Participant {
    pub(crate) fn on_message(
        &mut self,
        from: Peer,
        message: Message,
        witness: Option<&mut Witness>,
        cx: &mut Context,
    ) {
        match message {
            Message::Enlisted { id, token, result } => {
                self.on_enlisted(from, id, token, result, cx)
            }
            Message::Prepare(prepare) => self.on_prepare(from, prepare, witness, cx),
            Message::Canvass { branch, roster } => {
                self.on_canvass(from, branch, roster, witness, cx);
            }
            Message::Finish { branch, outcome, receipt } => {
                self.finish(Some(from), branch, outcome, receipt, cx);
            }
            _ => {}
        }
    }

    /// Takes the resource's answer, and returns the transactions to ask a TM about at once.
    pub(crate) fn on_answer(&mut self, answer: Answer, cx: &mut Context) -> Vec<TxId> {
        match answer {
            Answer::Voted(branch, vote) => {
                self.on_voted(branch, vote, cx);
                // The owner may have gone while the resource was busy.
                if cx.links.author(branch.tx.stamp).is_none() {
                    return vec![branch.tx];
                }
            }
            Answer::Ended(branch, ending) => self.on_ended(branch, ending, cx),
            Answer::Synced(result) => self.on_synced(result, cx),
            Answer::Scanned(found) => return self.on_scanned(found, cx),
        }
        Vec::new()
    }

    pub(crate) fn on_tick(&mut self, cx: &mut Context) {
        self.expire_enlistments(cx);
        self.retry_endings(cx);
        self.scan.start_if_due(cx);
    }

    /// Drops the ids that finished more than `timeouts.max_transaction` ago. The owner has by then given up
    /// on every id that it issued before them.
    pub(crate) fn age(&mut self, cx: &Context) {
        for _ in 0..self.steps.take(cx.now, cx.config.timeouts.max_transaction) {
            self.finished.age(|run, stamp| {
                let mark = self.marks.entry(run).or_default();
                *mark = stamp.max(*mark);
            });
            if self.marks.len() > MARKS {
                let mut marks: Vec<Stamp> = self.marks.values().copied().collect();
                let median = *marks.select_nth_unstable(self.marks.len() / 2).1;
                self.common_mark = self.common_mark.max(median);
                self.marks.retain(|_, mark| *mark > median);
            }
        }
    }

    /// Repeats what may have failed or been lost.
    pub(crate) fn sweep(&mut self, witness: Option<&mut Witness>, cx: &mut Context) {
        self.start_sync(cx);
        self.report_damage(cx);
        if let Some(witness) = witness {
            self.bar_branches_that_never_voted(witness, cx);
        }
    }

    /// Whether P1 bars a new branch of `id`.
    fn is_finished(&self, id: TxId) -> bool {
        id.stamp <= self.common_mark
            || self.marks.get(&id.run()).is_some_and(|mark| id.stamp <= *mark)
            || self.finished.get(id).is_some()
    }

    /// Bars any later Prepare for a transaction (P1).
    fn bar(&mut self, id: TxId, outcome: Outcome) {
        self.finished.insert(id, outcome, id.stamp);
    }

    /// Drops a branch, and bars any later Prepare for its transaction (P1).
    fn remove(&mut self, id: BranchId, outcome: Outcome) {
        self.branches.remove(&id);
        self.scan.on_ended(id);
        self.bar(id.tx, outcome);
    }

    /// The branches of one transaction.
    fn of(&self, tx: TxId) -> impl Iterator<Item = (&BranchId, &Branch)> {
        let branches = self.branches.range(BranchId::new(tx, 0)..=BranchId::new(tx, u32::MAX));
        branches.map(|(id, branch)| (id, &**branch))
    }

    /// How a branch of `id` has lately ended here, or was told to.
    pub(crate) fn outcome(&self, id: TxId) -> Option<Outcome> {
        let told = self.of(id).find_map(|(_, branch)| match branch.state {
            State::Ending { outcome, .. } | State::Damaged(outcome) => Some(outcome),
            State::Applied | State::Committed => Some(Outcome::Commit),
            _ => None,
        });
        told.or(self.finished.get(id).map(|(outcome, _)| outcome))
            .filter(|outcome| *outcome != Outcome::Expired)
    }

    /// The transaction of each branch that waits for news.
    pub(crate) fn awaited(&self) -> impl Iterator<Item = TxId> {
        self.branches.iter().filter(|(_, branch)| branch.awaits_news()).map(|(id, _)| id.tx)
    }

    pub(crate) fn waiting(&self, id: TxId, cx: &Context) -> Waiting {
        let roster = self.of(id).find_map(|(_, branch)| branch.roster.clone());
        let mut waiting = Waiting { roster, ..Waiting::default() };
        for (id, branch) in self.of(id).filter(|(_, branch)| branch.awaits_news()) {
            waiting.branches.push(id.number);
            if !matches!(branch.state, State::InDoubt(Vote::Yes { receipt: None, .. }))
                && !branch.has_vanished
            {
                waiting.writers.push(id.number);
            }
            waiting.overdue |= branch.state != State::Committed
                && cx.now > branch.deadline + cx.config.timeouts.retry;
        }
        waiting
    }

    /// Whether every branch has ended, so that stopping now would leave no locks held.
    pub(crate) fn is_quiet(&self) -> bool {
        let at_rest =
            |branch: &Branch| matches!(branch.state, State::Committed | State::Damaged(_));
        self.branches.values().all(|branch| at_rest(branch))
    }

    /// Adds the sizes of the participant's tables to `tables`.
    pub(crate) fn count(&self, tables: &mut Tables) {
        tables.branches = self.branches.len();
        for (id, branch) in &self.branches {
            let (count, oldest) = match branch.state {
                State::InDoubt(_) => (&mut tables.in_doubt, &mut tables.oldest_in_doubt),
                State::Damaged(_) => (&mut tables.damaged, &mut tables.oldest_damaged),
                _ => continue,
            };
            *count += 1;
            oldest.get_or_insert(id.tx);
        }
        tables.other += self.finished.len() + self.enlisting.len() + self.scan.len();
        tables.other += self.syncing.len() + self.unsynced.len();
    }

    /// Up to `limit` transactions with ids above `after`, each in the state of its first branch.
    pub(crate) fn unsettled(&self, after: Option<TxId>, limit: usize) -> Vec<Unsettled> {
        let start = after.map_or(Unbounded, |tx| Excluded(BranchId::new(tx, u32::MAX)));
        let mut seen = BTreeSet::new();
        let branches = self.branches.range((start, Unbounded)).filter(|(id, _)| seen.insert(id.tx));
        let describe = |id: &BranchId, branch: &Branch| {
            let state = match branch.state {
                State::Working { .. } => UnsettledState::Working,
                State::Preparing { .. } => UnsettledState::Preparing,
                State::InDoubt(_) => UnsettledState::Prepared,
                State::Ending { outcome: Outcome::Commit, .. } => UnsettledState::Committing,
                State::Ending { .. } => UnsettledState::Aborting,
                State::Applied | State::Committed => UnsettledState::Committed,
                State::Damaged(_) => UnsettledState::Damaged,
            };
            Unsettled { id: id.tx, state, awaiting: Vec::new(), error: branch.error.clone() }
        };
        branches.take(limit).map(|(id, branch)| describe(id, branch)).collect()
    }

    /// Panics if a branch is in a state that the rules cannot lead to, or could never leave its state.
    pub(crate) fn check_invariants(&self, cx: &Context) {
        for (id, branch) in &self.branches {
            assert!(branch.roster_position <= cx.log_position(), "{id:?} waits for no record");
            match &branch.state {
                State::Working { .. } => {
                    assert!(branch.roster.is_none(), "{id:?} takes work after its Prepare");
                }
                State::Preparing { .. } => {
                    assert!(branch.roster.is_some(), "{id:?} prepares without a Prepare");
                }
                State::InDoubt(vote) => {
                    assert!(!matches!(vote, Vote::No(..)), "{id:?} is in doubt after voting no");
                }
                State::Applied => {
                    let will_sync = self.syncing.contains(id) || self.unsynced.contains(id);
                    assert!(will_sync, "{id:?} is applied, and no sync will make it durable");
                }
                State::Damaged(outcome) => {
                    assert!(*outcome != Outcome::Expired, "{id:?} cannot contradict an expiry");
                    assert!(branch.error.is_some(), "{id:?} is damaged for no reason");
                }
                State::Ending { .. } | State::Committed => {}
            }
        }
        self.finished.check_invariants();
    }
}
