//! Finding branches that this process does not know: its own from before a crash, a dead
//! replica's, or one whose prepare landed after its abort.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Branch, Participant, State};
use crate::context::Context;
use crate::{BranchId, Call, Event, Found, TxId, Vote};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Scan {
    running: bool,
    next: Duration,
    succeeded: bool,
    /// Unknown branches that the last scan saw and left alone.
    unadopted: BTreeSet<BranchId>,
}

impl Scan {
    pub(super) fn start_if_due(&mut self, cx: &mut Context) {
        if !self.running && cx.now >= self.next {
            self.running = true;
            cx.call(Call::Scan);
        }
    }

    /// Whether the resource may have a branch of `tx` that no scan has adopted yet.
    pub(super) fn may_find(&self, tx: TxId) -> bool {
        let branches = BranchId::new(tx, 0)..=BranchId::new(tx, u32::MAX);
        !self.succeeded || self.unadopted.range(branches).next().is_some()
    }

    /// The branch has ended, so a scan that is still out must not bring it back.
    pub(super) fn on_ended(&mut self, id: BranchId) {
        self.unadopted.remove(&id);
    }

    pub(super) fn len(&self) -> usize {
        self.unadopted.len()
    }
}

impl Participant {
    /// Adopts the orphans among `found`, and returns their transactions.
    pub(super) fn on_scanned(
        &mut self,
        found: Result<Vec<Found>, String>,
        cx: &mut Context,
    ) -> Vec<TxId> {
        let timeouts = &cx.config.timeouts;
        self.scan.running = false;
        self.scan.next = cx.now + if found.is_ok() { timeouts.scan } else { timeouts.retry };
        // A failed scan is never an empty one.
        let Ok(found) = found else { return Vec::new() };
        let first = !std::mem::replace(&mut self.scan.succeeded, true);
        let unadopted = std::mem::take(&mut self.scan.unadopted);
        let deadline = cx.now + timeouts.transaction;
        let mut adopted = Vec::new();
        for found in found {
            let (id, state, event) = match found {
                Found::Prepared(id, receipt) => {
                    let vote = Vote::Yes { receipt: Some(receipt), outputs: Vec::new() };
                    (id, State::InDoubt(vote), Event::Prepared { read_only: false })
                }
                Found::Committed(id) => (id, State::Committed, Event::Committed),
            };
            if self.branches.contains_key(&id) {
                continue;
            }
            // A busy store always shows branches that are about to finish, here or on a replica.
            // Even the first scan may show one that this run has ended while the scan was out.
            if (!first || self.is_finished(id.tx)) && !unadopted.contains(&id) {
                self.scan.unadopted.insert(id);
                continue;
            }
            cx.event(id.tx, event);
            self.branches.insert(id, Branch::new(state, deadline));
            adopted.push(id.tx);
        }
        adopted
    }
}
