//! Finding branches in the resource that this process does not know.
//!
//! The participant lists the resource's prepared branches and evidence when it starts, and every
//! `timeouts.scan` afterwards. An unknown branch may be its own from before a crash, a dead replica's, or
//! one whose prepare took effect only after its rollback had been tried. The participant *adopts* it: it
//! treats the branch as in doubt, and reports it so that some node tells it the outcome.
//!
//! Adopting is safe even if a live replica is working on the same branch. It decides nothing, and both
//! processes hear the same outcome.
//!
//! - **J5.** A service prepares a joined branch before the commit, so a scan may find a branch whose transaction
//!   is still open. It is not overdue until that transaction must have ended, or a takeover would abort it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Branch, Participant, State};
use crate::context::Context;
use crate::{BranchId, Call, Event, Found, TxId, Vote};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Scan {
    running: bool,
    /// When the next scan is due.
    next: Duration,
    /// Whether any scan of this run has succeeded. Until then the resource may hold anything.
    succeeded: bool,
    /// The unknown branches that the last scan saw. The next one adopts those that are still there.
    unadopted: BTreeSet<BranchId>,
}

impl Scan {
    pub(super) fn start_if_due(&mut self, cx: &mut Context) {
        if !self.running && cx.now >= self.next {
            self.running = true;
            cx.call(Call::Scan);
        }
    }

    /// Notes that a branch has ended. A scan that is still running may list it, and must not adopt it.
    pub(super) fn on_ended(&mut self, id: BranchId) {
        self.unadopted.remove(&id);
    }

    pub(super) fn len(&self) -> usize {
        self.unadopted.len()
    }
}

impl Participant {
    /// Adopts the unknown branches that seem abandoned, and returns their transactions.
    pub(super) fn on_scanned(
        &mut self,
        found: Result<Vec<Found>, String>,
        cx: &mut Context,
    ) -> Vec<TxId> {
        let timeouts = &cx.config.timeouts;
        self.scan.running = false;
        self.scan.next = cx.now + if found.is_ok() { timeouts.scan } else { timeouts.retry };
        // A failed scan says nothing. It must not be taken to mean that the resource holds no branch.
        let Ok(found) = found else { return Vec::new() };
        let first = !std::mem::replace(&mut self.scan.succeeded, true);
        let unadopted = std::mem::take(&mut self.scan.unadopted);
        let may_be_open = cx.config.templates.is_some();
        let deadline =
            cx.now + if may_be_open { timeouts.max_transaction } else { timeouts.transaction };
        let mut adopted = Vec::new();
        for branch in self.branches.values_mut().filter(|branch| branch.roster.is_none()) {
            branch.has_vanished = matches!(branch.state, State::InDoubt(_));
        }
        for found in found {
            let (id, state, event) = match found {
                Found::Prepared(id, receipt) => {
                    let vote = Vote::Yes { receipt: Some(receipt), outputs: Vec::new() };
                    (id, State::InDoubt(vote), Some(Event::Prepared { read_only: false }))
                }
                Found::Committed(id) => (id, State::Committed, Some(Event::Committed)),
                // J4. A takeover must not count it, but the abort must reach it.
                Found::Unfit(id, reason) => (id, State::InDoubt(Vote::Unsure(reason)), None),
            };
            if let Some(branch) = self.branches.get_mut(&id) {
                branch.has_vanished &= state == State::Committed;
                continue;
            }
            // A busy resource always shows branches that are about to finish, here or on a replica. So a
            // branch is adopted only when two scans in a row have seen it. The first scan of a run
            // adopts at once, for a quick recovery, except what this run has ended in the meantime.
            if (!first || self.is_finished(id.tx)) && !unadopted.contains(&id) {
                self.scan.unadopted.insert(id);
                continue;
            }
            if let Some(event) = event {
                cx.event(id.tx, event);
            }
            let mut branch = Branch::new(state, deadline);
            if let State::InDoubt(Vote::Unsure(reason)) = &branch.state {
                branch.error = Some(reason.clone());
            }
            self.branches.insert(id, branch);
            adopted.push(id.tx);
        }
        adopted
    }
}
