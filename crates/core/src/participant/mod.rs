//! The participant: rules P1 and P2, and its side of F1.

mod enlist;
mod finish;
mod scan;
mod vote;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use crate::context::Context;
use crate::id_map::IdMap;
use crate::stamp::micros;
use crate::{
    Answer, BranchId, Bytes, Message, Outcome, Peer, Roster, Stamp, Tables, TxId, Unsettled,
    UnsettledState, Vote, Witness,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Branch {
    state: State,
    /// The node that gets the vote or the acknowledgement.
    notify: Option<Peer>,
    roster: Option<Arc<Roster>>,
    /// When the owner stops waiting for this branch's work or vote.
    deadline: Duration,
    /// The log position that a yes depends on: under 3PC, the roster's record.
    roster_position: u64,
    error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum State {
    /// Enlisted, and free to abort at will.
    Working { in_use: bool },
    /// The resource is preparing. An outcome that arrives now must wait, or a rollback could
    /// overtake the prepare and leave it prepared for ever.
    Preparing { then: Option<(Outcome, Option<Bytes>)> },
    /// Voted yes, or is unsure whether it prepared. Only the outcome ends it (P2).
    InDoubt(Vote),
    /// The resource is committing or aborting, or will be asked again at `retry_at`.
    Ending { outcome: Outcome, receipt: Bytes, retry_at: Option<Duration> },
    /// Committed, and not yet durably.
    Applied,
    /// Durably committed. The evidence stays until the transaction is settled (F1).
    Committed,
    /// Ended against this outcome. It stays until an operator clears it.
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
            error: None,
        })
    }

    fn awaits_news(&self) -> bool {
        matches!(self.state, State::InDoubt(_) | State::Committed)
    }
}

/// What a participant awaits of one transaction.
#[derive(Default)]
pub(crate) struct Waiting {
    pub(crate) branches: Vec<u32>,
    pub(crate) roster: Option<Arc<Roster>>,
    /// A branch is in doubt, well past the time by which its owner should have decided.
    pub(crate) overdue: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Participant {
    branches: BTreeMap<BranchId, Box<Branch>>,
    /// Transactions that are over here, whose Prepare is refused (P1).
    finished: IdMap,
    /// The highest id dropped from `finished`.
    floor: Stamp,
    /// Enlistments that the owner has yet to answer, by token, with when to give up.
    enlisting: BTreeMap<u64, (TxId, Duration)>,
    /// Applied commits that the running sync covers, and those that need the next one.
    syncing: Vec<BranchId>,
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

    pub(crate) fn sweep(&mut self, cx: &mut Context) {
        let until = cx.clock.wall.saturating_sub(micros(cx.config.timeouts.max_transaction));
        if let Some(floor) = self.finished.highest_until(until) {
            self.finished.remove_until(floor);
            self.floor = self.floor.max(floor);
        }
        self.start_sync(cx);
        self.report_damage(cx);
    }

    fn is_finished(&self, id: TxId) -> bool {
        id.stamp <= self.floor || self.finished.get(id).is_some()
    }

    /// Drops a branch, and bars any later Prepare for its transaction (P1).
    fn remove(&mut self, id: BranchId, outcome: Outcome) {
        self.branches.remove(&id);
        self.scan.on_ended(id);
        self.finished.insert(id.tx, outcome);
    }

    fn of(&self, tx: TxId) -> impl Iterator<Item = (&BranchId, &Branch)> {
        let branches = self.branches.range(BranchId::new(tx, 0)..=BranchId::new(tx, u32::MAX));
        branches.map(|(id, branch)| (id, &**branch))
    }

    /// Whether an expiry could roll back a branch of `id` here. Evidence of a commit is past that.
    pub(crate) fn may_hold(&self, id: TxId) -> bool {
        self.scan.may_find(id) || self.of(id).any(|(_, branch)| branch.state != State::Committed)
    }

    /// How a branch of `id` has lately ended here, or was told to.
    pub(crate) fn outcome(&self, id: TxId) -> Option<Outcome> {
        let told = self.of(id).find_map(|(_, branch)| match branch.state {
            State::Ending { outcome, .. } | State::Damaged(outcome) => Some(outcome),
            State::Applied | State::Committed => Some(Outcome::Commit),
            _ => None,
        });
        told.or(self.finished.get(id)).filter(|outcome| *outcome != Outcome::Expired)
    }

    pub(crate) fn awaited(&self) -> impl Iterator<Item = TxId> {
        self.branches.iter().filter(|(_, branch)| branch.awaits_news()).map(|(id, _)| id.tx)
    }

    pub(crate) fn waiting(&self, id: TxId, cx: &Context) -> Waiting {
        let mut waiting = Waiting::default();
        for (id, branch) in self.of(id).filter(|(_, branch)| branch.awaits_news()) {
            waiting.branches.push(id.number);
            waiting.roster = waiting.roster.or_else(|| branch.roster.clone());
            waiting.overdue |= branch.state != State::Committed
                && cx.now > branch.deadline + cx.config.timeouts.retry;
        }
        waiting
    }

    pub(crate) fn is_quiet(&self) -> bool {
        let at_rest =
            |branch: &Branch| matches!(branch.state, State::Committed | State::Damaged(_));
        self.branches.values().all(|branch| at_rest(branch))
    }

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
}
