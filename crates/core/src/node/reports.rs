//! Noticing that a transaction has lost its proposer, and asking another node to finish it.
//!
//! A node *waits for* a transaction while it has an unsettled witness record of it, a branch in doubt,
//! or the evidence of a commit. It sends a Report about each such transaction: at once if the link to
//! its proposer breaks, and otherwise after a pause that grows. The receiver takes the transaction over,
//! unless it is already running a round for it.
//!
//! Nothing here matters for safety, because any number of takeovers is safe. These rules only make sure
//! that some node takes over, and that usually just one does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Node;
use crate::charter::names;
use crate::context::Context;
use crate::participant::Participant;
use crate::{Charter, Message, Peer, Seat, Stamp, TxId};

/// How many reports go to the usual node before any goes to a TM with another cluster file.
const PATIENCE: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Timer {
    /// When the next report is due.
    at: Duration,
    /// How many reports were due before it.
    attempts: u32,
}

/// When to report each transaction that this node waits for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct ReportTimers(BTreeMap<TxId, Timer>);

impl ReportTimers {
    /// Reports `id` at `at`, unless it already has a timer.
    pub(super) fn start(&mut self, id: TxId, at: Duration) {
        self.0.entry(id).or_insert(Timer { at, attempts: 0 });
    }

    /// Reports `id` at `at`, and starts again with the first choice of whom to ask.
    pub(super) fn restart(&mut self, id: TxId, at: Duration) {
        self.0.insert(id, Timer { at, attempts: 0 });
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns the transactions to report now, each with its number of earlier attempts, and sets their
    /// timers for the next report.
    fn take_due(&mut self, cx: &Context) -> Vec<(TxId, u32)> {
        let mut due = Vec::new();
        for (id, timer) in self.0.iter_mut().filter(|(_, timer)| timer.at <= cx.now) {
            due.push((*id, timer.attempts));
            timer.at = cx.now + cx.config.timeouts.backoff(timer.attempts);
            timer.attempts = timer.attempts.saturating_add(1);
        }
        due
    }
}

/// How a node's links have changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LinkChange {
    /// A TM has connected, so there is someone new to report to.
    NewTm,
    /// A participant has connected, or a link has closed.
    Other,
}

impl Node {
    /// The transactions that this node waits for.
    pub(super) fn awaited(&self) -> Vec<TxId> {
        let records = self.witness.iter().flat_map(|witness| witness.unsettled.keys().copied());
        records.chain(self.participant.iter().flat_map(Participant::awaited)).collect()
    }

    /// The highest ballot that this node knows for `id`. Its author is taken to be the proposer.
    fn highest_ballot(&self, id: TxId) -> Stamp {
        self.witness.as_ref().and_then(|witness| witness.promised(id)).unwrap_or(id.stamp)
    }

    /// Reports the transactions whose proposer is out of reach, and those that may have been waiting
    /// for a TM to report to.
    pub(super) fn on_links_changed(&mut self, change: LinkChange) {
        let cx = &self.cx;
        // A participant that can reach a TM reports at once, so that the TM has the roster before it
        // takes over. A node that would take over itself waits for its turn.
        let asks_a_tm = !cx.config.role.is_tm() && !cx.links.tms().is_empty();
        let at = if asks_a_tm { cx.now } else { cx.now + cx.stagger() };
        for id in self.awaited() {
            let lost_proposer = self.cx.links.author(self.highest_ballot(id)).is_none();
            let has_timer = self.report_timers.0.contains_key(&id);
            if lost_proposer || (change == LinkChange::NewTm && has_timer) {
                self.report_timers.restart(id, at);
            }
        }
        self.send_due_reports();
    }

    /// Sends the reports that are due, and drops the timers of transactions that have finished here.
    pub(super) fn send_due_reports(&mut self) {
        for (id, attempts) in self.report_timers.take_due(&self.cx) {
            let entry = self.witness.as_ref().and_then(|witness| witness.unsettled.get(&id));
            let waiting = self.participant.as_ref().map(|p| p.waiting(id, &self.cx));
            let waiting = waiting.unwrap_or_default();
            if entry.is_none() && waiting.branches.is_empty() {
                self.report_stalled_round(id, attempts);
                continue;
            }
            let roster = waiting.roster.or_else(|| entry.and_then(|entry| entry.roster.clone()));
            let Some(to) = self.whom_to_ask(id, waiting.overdue, attempts) else { continue };
            if waiting.branches.is_empty() {
                self.cx.send(to, Message::Report { id, branch: None, roster: roster.clone() });
            }
            for number in waiting.branches {
                let report = Message::Report { id, branch: Some(number), roster: roster.clone() };
                self.cx.send(to, report);
            }
        }
    }

    /// Reports a transaction of which this node has only a round. While cluster files differ, the nodes that
    /// it waits for may never connect to it, and then only a TM of the other file can tell how it has ended.
    fn report_stalled_round(&mut self, id: TxId, attempts: u32) {
        if !self.manager.is_stalled(id, &self.cx) {
            self.report_timers.0.remove(&id);
            return;
        }
        let others = self.tms_of_another_file(id, Some(self.cx.me));
        if let Some(turn) = (attempts as usize).checked_rem(others.len()) {
            let roster = self.manager.roster(id);
            self.cx.send(others[turn], Message::Report { id, branch: None, roster });
        }
    }

    /// The node to report `id` to. A report to this node itself starts a takeover here.
    ///
    /// The proposer gets the report while it is in reach. But it can be in reach of this node and cut
    /// off from the witnesses. So once a branch in doubt is `overdue`, the TMs get it in turn.
    ///
    /// While nodes have different cluster files, a proposer may also be cut off from a branch for good, or
    /// wait for a witness that the other file has dropped. So every other late report goes to a TM of the
    /// file that the proposer lacks.
    fn whom_to_ask(&self, id: TxId, overdue: bool, attempts: u32) -> Option<Peer> {
        let cx = &self.cx;
        let proposer = cx.links.author(self.highest_ballot(id));
        let others =
            if attempts < PATIENCE { Vec::new() } else { self.tms_of_another_file(id, proposer) };
        let turn = (if others.is_empty() { attempts } else { attempts / 2 }) as usize;
        if !others.is_empty() && attempts.is_multiple_of(2) {
            return Some(others[turn % others.len()]);
        }
        if let Some(proposer) = proposer.filter(|_| !overdue) {
            return Some(proposer);
        }
        if cx.config.role.is_tm() {
            return Some(cx.me);
        }
        let mut candidates = cx.links.tms();
        // A TM that has left the cluster file is believed only about the ids whose charter lists it.
        candidates.retain(|tm| {
            cx.config.tms.contains(&tm.name)
                || id.stamp.is_from(*tm)
                || cx.registry.charter(id).is_some_and(|charter| charter.has_tm(tm.name))
        });
        // This is how 3PC finishes with every TM dead.
        let may_take_over = id.is_three_phase() && self.witness.is_some();
        if may_take_over && (overdue || candidates.is_empty()) {
            candidates.push(cx.me);
        }
        candidates.get(turn.checked_rem(candidates.len())?).copied()
    }

    /// The linked TMs whose cluster file seems to differ from that of the `proposer` of `id`.
    fn tms_of_another_file(&self, id: TxId, proposer: Option<Peer>) -> Vec<Peer> {
        let cx = &self.cx;
        let is_listed = |peer: &Peer| cx.config.tms.contains(&peer.name);
        let has_this_file = |peer: &Peer| {
            let charter = cx.registry.of_run((*peer).into());
            let agrees = |charter: &Arc<Charter>| {
                names(&charter.two_phase) == cx.config.witnesses
                    && names(&charter.participants) == cx.config.participant_witnesses
            };
            is_listed(peer) && charter.is_none_or(agrees)
        };
        // Only a TM can reach a participant whose address has been taken away.
        let has_lost_address = |seat: &Seat| !cx.config.has_log(seat.name);
        let needs_a_tm =
            cx.registry.charter(id).is_some_and(|c| c.participants.iter().any(has_lost_address));
        let is_stranger = proposer.is_some_and(|Peer { name, .. }| {
            !cx.config.tms.contains(&name) && (needs_a_tm || !cx.config.has_log(name))
        });
        let mut tms = cx.links.tms();
        tms.retain(|tm| Some(*tm) != proposer && (is_stranger || !has_this_file(tm)));
        tms
    }
}
