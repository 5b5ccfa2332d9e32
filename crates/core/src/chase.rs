//! Deciding when a transaction has been left alone too long, and whom to ask about it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::context::Context;
use crate::{Peer, Stamp, TxId};

/// When to ask next about each transaction that this node waits on, and how often it has asked.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ReportTimers(BTreeMap<TxId, (Duration, u32)>);

impl ReportTimers {
    /// Asks about `id` at `at`, unless it is already watched.
    pub(crate) fn watch(&mut self, id: TxId, at: Duration) {
        self.0.entry(id).or_insert((at, 0));
    }

    /// Asks about `id` at `at`, starting over with the first choice of whom to ask.
    pub(crate) fn hurry(&mut self, id: TxId, at: Duration) {
        self.0.insert(id, (at, 0));
    }

    pub(crate) fn is_watching(&self, id: TxId) -> bool {
        self.0.contains_key(&id)
    }

    pub(crate) fn remove(&mut self, id: TxId) {
        self.0.remove(&id);
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// The transactions to ask about now, each with the number of earlier attempts.
    pub(crate) fn due(&mut self, cx: &Context) -> Vec<(TxId, u32)> {
        let mut due = Vec::new();
        for (id, (at, attempts)) in self.0.iter_mut().filter(|(_, (at, _))| *at <= cx.now) {
            due.push((*id, *attempts));
            *at = cx.now + cx.config.timeouts.backoff(*attempts);
            *attempts = attempts.saturating_add(1);
        }
        due
    }
}

/// The node to report `id` to; this node itself means a takeover here.
///
/// `ballot` is the highest that this node knows. Its author gets the report while it is in reach,
/// and ignores it if it still drives the transaction. But an author can be in reach of this node
/// and cut off from the witnesses, so once a prepared branch is `overdue`, others get their turn.
pub(crate) fn whom(
    id: TxId,
    ballot: Stamp,
    overdue: bool,
    attempts: u32,
    cx: &Context,
) -> Option<Peer> {
    if let Some(author) = cx.links.author(ballot).filter(|_| !overdue) {
        return Some(author);
    }
    if cx.config.role.is_tm() {
        return Some(cx.me);
    }
    let mut candidates = cx.links.tms();
    if id.is_three_phase() && cx.config.has_log(cx.me.name) && (overdue || candidates.is_empty()) {
        candidates.push(cx.me);
    }
    candidates.get((attempts as usize).checked_rem(candidates.len())?).copied()
}
