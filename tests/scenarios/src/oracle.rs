//! The safety checks. They judge what stores did and what clients heard, not the nodes' own state.

use std::collections::{BTreeMap, BTreeSet};

use assent_core::{BranchId, Event, Name, Outcome, State, TxId, TxStatus};

use crate::store::Held;

/// What has ever been true of one transaction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Facts {
    /// Some branch has committed.
    pub committed: bool,
    /// Some branch has aborted.
    pub aborted: bool,
    /// A client has heard, or a node has announced, that it committed.
    pub told_committed: bool,
    /// A client has heard, or a node has announced, that it aborted.
    pub told_aborted: bool,
    /// A takeover has decided to commit it.
    pub committed_by_takeover: bool,
    /// Each branch's participant, once Prepare is sent.
    branches: Option<Vec<Name>>,
    prepared: BTreeSet<u32>,
    /// The branches that wrote, and whose commit has never been visible.
    behind: BTreeSet<u32>,
}

impl Facts {
    fn all_prepared(&self) -> bool {
        self.branches.as_ref().is_some_and(|branches| branches.len() == self.prepared.len())
    }

    /// No branch has committed while another has aborted, or had not prepared.
    pub fn is_consistent(&self) -> bool {
        !self.committed || (!self.aborted && self.all_prepared())
    }

    /// Every answer agrees with the branches, and with every other answer.
    pub fn is_truthful(&self) -> bool {
        (!self.told_committed || (!self.told_aborted && !self.aborted && self.all_prepared()))
            && !(self.told_aborted && self.committed)
    }
}

/// Watches a cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Oracle {
    /// By transaction.
    pub facts: BTreeMap<TxId, Facts>,
    /// A rule that a single step broke.
    pub breach: Option<&'static str>,
}

impl Oracle {
    /// What is wrong, if anything is.
    pub fn violation(&self) -> Option<&'static str> {
        if !self.facts.values().all(Facts::is_consistent) {
            Some("the branches are not consistent")
        } else if !self.facts.values().all(Facts::is_truthful) {
            Some("an answer was not the truth")
        } else {
            self.breach
        }
    }

    pub(crate) fn require(&mut self, holds: bool, breach: &'static str) {
        if !holds {
            self.breach = Some(breach);
        }
    }

    pub(crate) fn on_store(&mut self, branch: BranchId, held: Held) {
        let facts = self.facts.entry(branch.tx).or_default();
        match held {
            Held::Read | Held::Prepared => {
                let first = facts.prepared.insert(branch.number);
                if held == Held::Prepared {
                    facts.behind.insert(branch.number);
                }
                self.require(first, "a branch prepared twice");
            }
            Held::Applied | Held::Committed | Held::Forgotten => {
                facts.committed = true;
                facts.behind.remove(&branch.number);
            }
            Held::Aborted => facts.aborted = true,
            Held::RolledBack | Held::Unfit | Held::Rerun | Held::Doubled => {}
        }
    }

    /// An operator answers for the transaction's missing branches from now on.
    pub(crate) fn on_clear(&mut self, id: TxId) {
        self.facts.entry(id).or_default().behind.clear();
    }

    pub(crate) fn on_event(&mut self, id: TxId, event: &Event) {
        let facts = self.facts.entry(id).or_default();
        match event {
            Event::Begin(roster) => {
                let names = roster.branches.iter().map(|member| member.participant).collect();
                let first = facts.branches.replace(names).is_none();
                self.require(first, "a transaction ran twice");
            }
            Event::Committed => facts.committed = true,
            Event::Aborted => facts.aborted = true,
            Event::Decided { outcome: Outcome::Commit, takeover, .. } => {
                facts.told_committed = true;
                facts.committed_by_takeover |= takeover;
            }
            Event::Decided { outcome: Outcome::Abort, .. } => facts.told_aborted = true,
            _ => {}
        }
    }

    pub(crate) fn on_status(&mut self, status: &TxStatus) {
        let facts = self.facts.entry(status.id).or_default();
        facts.told_aborted |= status.state == State::Aborted;
        if status.state == State::Committed {
            facts.told_committed = true;
            let branches = facts.branches.as_deref().unwrap_or_default();
            let mut behind = facts.behind.iter().map(|number| branches[*number as usize]);
            let named = behind.all(|name| status.pending.contains(&name));
            self.require(named, "a client was not told of a participant that is behind");
        }
    }
}
