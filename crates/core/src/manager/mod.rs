//! The manager, which holds a node's rounds and serves its clients.
//!
//! A *round* is one node's effort to finish one transaction. The owner starts one when it issues an id.
//! Any TM, and under 3PC any participant with a log, starts one when it is asked about a transaction for
//! which it has no round. That is a takeover. A transaction passes through these files:
//!
//! 1. `requests.rs` issues its id, and `relay.rs` brings later requests to its owner.
//! 2. `join.rs` adds the branches that services run themselves, and `owner.rs` fixes the roster, sends Prepare
//!    and counts the votes.
//! 3. `ballots.rs` gets a decision accepted by the witnesses, and `survey.rs` asks around for a takeover.
//! 4. `delivery.rs` tells the branches, and settles the transaction.
//!
//! The manager keeps nothing on disk. After a crash it has no rounds, and it never resumes one: the
//! restarted node is a new run, which owns none of the old ids. It treats them like any other node's, and
//! learns their outcomes from the witnesses. So it never concludes "aborted" merely because it has no
//! record of a transaction.

mod ballots;
mod delivery;
mod join;
mod owner;
mod relay;
mod requests;
mod round;
mod shares;
mod status;
mod survey;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::ballots::Witnesses;
use self::relay::Relay;
use self::requests::WaitingBegin;
use self::round::{Load, Round};
use self::shares::Shares;
use crate::context::Context;
use crate::{
    Cause, Effect, Message, Name, Outcome, Peer, Reply, Role, Roster, Stamp, Tables, TxId,
    Unsettled, UnsettledState, Witness,
};

/// How many causes of recent aborts are kept for clients that ask again.
const RECENT_ABORTS: usize = 4096;

/// Who gets a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Caller {
    /// Matches the reply to its request.
    token: u64,
    /// The TM that relayed the request, if one did.
    via: Option<Peer>,
}

impl Caller {
    fn answer(self, reply: Reply, cx: &mut Context) {
        let token = self.token;
        match self.via {
            Some(tm) => cx.send(tm, Message::Relayed { token, reply: Box::new(reply) }),
            None => cx.emit(Effect::Reply { token, reply }),
        }
    }
}

/// A participant's latest report that its branch of a transaction is damaged.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct DamageReport {
    participant: Name,
    reason: String,
    at: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Manager {
    rounds: BTreeMap<TxId, Box<Round>>,
    /// How many rounds are [`Load::Open`].
    open: usize,
    /// How many rounds are [`Load::InFlight`].
    in_flight: usize,
    /// How many rounds are [`Load::Branchless`].
    branchless: usize,
    /// Begin requests that wait for witnesses.
    begins: VecDeque<WaitingBegin>,
    /// Requests that were passed on to another TM, by token.
    relays: BTreeMap<u64, Relay>,
    /// The TM that is better placed to serve new transactions, if there is one.
    pub(crate) defer_to: Option<Name>,
    /// The causes of recent aborts, each with its time. No log keeps them.
    aborts: BTreeMap<TxId, (Cause, Duration)>,
    damaged: BTreeMap<TxId, DamageReport>,
    /// How many of the rounds each participant's reports have started.
    reported: Shares,
    /// How many of the damage reports each participant has made.
    damaged_by: Shares,
}

impl Manager {
    /// Adds `change` to the number of rounds that have this load.
    fn tally(&mut self, load: Load, change: isize) {
        let count = match load {
            Load::Open => &mut self.open,
            Load::InFlight => &mut self.in_flight,
            Load::Branchless => &mut self.branchless,
            Load::Other => return,
        };
        *count = count.checked_add_signed(change).expect("a round is counted before it is dropped");
    }

    /// How many more rounds with this load `limits.unsettled` allows. Branchless rounds have that many
    /// places, and so have all the others together.
    fn room(&self, load: Load, cx: &Context) -> usize {
        let limit = cx.config.limits.unsettled;
        let used = match load {
            Load::Branchless => self.branchless,
            _ => self.rounds.len() - self.branchless,
        };
        limit.saturating_sub(used).min(limit.saturating_mul(2).saturating_sub(self.rounds.len()))
    }

    fn has_room(&self, load: Load, cx: &Context) -> bool {
        self.room(load, cx) > 0
    }

    fn insert(&mut self, round: Round) {
        self.tally(round.load(), 1);
        let earlier = self.rounds.insert(round.id, Box::new(round));
        assert!(earlier.is_none(), "a node runs at most one round for each transaction");
    }

    /// Changes a round, lets it make what progress it can, and drops it if it is over.
    fn update(
        &mut self,
        id: TxId,
        cx: &mut Context,
        change: impl FnOnce(&mut Round, &mut Context),
    ) {
        let Some(round) = self.rounds.get_mut(&id) else { return };
        let before = round.load();
        change(round, cx);
        let over = round.progress(cx);
        let after = round.load();
        self.tally(before, -1);
        if !over {
            return self.tally(after, 1);
        }
        let Some(round) = self.rounds.remove(&id) else { return };
        round.started_by.inspect(|participant| self.reported.remove(*participant));
        if let Some(cause) = round.into_abort_cause() {
            if self.aborts.len() >= RECENT_ABORTS {
                self.aborts.pop_first();
            }
            self.aborts.insert(id, (cause, cx.now));
        }
    }

    /// Does [`Self::update`] for each round that is `wanted`.
    fn update_where(
        &mut self,
        cx: &mut Context,
        wanted: impl Fn(&Round, &Context) -> bool,
        change: impl Fn(&mut Round, &mut Context),
    ) {
        let rounds = self.rounds.values().filter(|round| wanted(round, cx));
        for id in rounds.map(|round| round.id).collect::<Vec<_>>() {
            self.update(id, cx, &change);
        }
    }

    pub(crate) fn on_message(
        &mut self,
        from: Peer,
        message: Message,
        witness: Option<&Witness>,
        cx: &mut Context,
    ) {
        match message {
            Message::Relay { token, request } => {
                self.serve(Caller { token, via: Some(from) }, request, witness, cx);
            }
            Message::Relayed { token, reply } => self.on_relayed(from, token, *reply, witness, cx),
            Message::Report { id, branch, roster } => {
                self.on_report(from, id, branch, roster, witness, cx);
            }
            Message::Enlist { id, token } if !self.rounds.contains_key(&id) => {
                let result = Err("the transaction is over: begin a new one".into());
                cx.send(from, Message::Enlisted { id, token, result });
            }
            Message::Damaged { id, reason } => {
                self.forget_damage(id);
                let room = cx.config.limits.unsettled.saturating_sub(self.damaged.len());
                if self.damaged_by.add(from.name, room) {
                    let report = DamageReport { participant: from.name, reason, at: cx.now };
                    self.damaged.insert(id, report);
                }
            }
            message => {
                if let Some(id) = message.id() {
                    self.update(id, cx, |round, cx| round.on_message(from, message, cx));
                }
            }
        }
    }

    /// Handles a node that waits for a transaction. If this node has no round for it, and does not know
    /// it to be settled, it takes over.
    fn on_report(
        &mut self,
        from: Peer,
        id: TxId,
        branch: Option<u32>,
        roster: Option<Arc<Roster>>,
        witness: Option<&Witness>,
        cx: &mut Context,
    ) {
        if !self.rounds.contains_key(&id) {
            if let Some(verdict) = witness.and_then(|witness| witness.verdict(id)) {
                cx.finish_released_branch(from, branch, &verdict);
                return cx.send(from, verdict);
            }
            let load = if branch.is_some() { Load::Other } else { Load::Branchless };
            if cx.is_unissued(id) || !self.has_room(load, cx) {
                return; // The sender will report again.
            }
            let is_participant = cx
                .links
                .get(from)
                .is_some_and(|link| !link.role.is_tm() && link.role != Role::Etcd);
            let started_by = (is_participant && from != cx.me).then_some(from.name);
            // A round can gain branches later, so the branchless ones that participants started count too.
            let unreported = cx.config.limits.unsettled.saturating_sub(self.reported.total());
            let room = self.room(load, cx).min(unreported);
            if started_by.is_some_and(|participant| !self.reported.add(participant, room)) {
                return;
            }
            let mut round = Round::takeover(id, cx);
            round.started_by = started_by;
            self.insert(round);
        }
        self.update(id, cx, |round, cx| round.on_report(from, branch, roster, cx));
    }

    pub(crate) fn on_settled(
        &mut self,
        id: TxId,
        outcome: Outcome,
        ballot: Stamp,
        cx: &mut Context,
    ) {
        self.update(id, cx, |round, cx| round.on_settled(outcome, ballot, cx));
    }

    /// Ends the round of a transaction whose outcome is kept for good, and passes that on.
    pub(crate) fn on_kept(&mut self, id: TxId, outcome: Outcome, cx: &mut Context) {
        self.update(id, cx, |round, cx| {
            round.keep = true;
            round.on_settled(outcome, id.stamp, cx);
        });
    }

    /// Goes on with whatever was waiting for a charter, or for a witness to log one.
    pub(crate) fn on_charter_news(&mut self, cx: &mut Context) {
        self.update_where(cx, |round, _| round.waits_for_charter(), Round::on_tick);
        self.retry_begins(cx);
    }

    /// Aborts the ids of a run that is ending, unless their branches may be prepared (C6).
    pub(crate) fn on_run_ending(&mut self, cx: &mut Context) {
        self.update_where(cx, |round, _| round.is_before_prepare(), Round::abort_with_run);
    }

    /// An operator has dealt with the transaction's damage, and the round may stop waiting for it.
    pub(crate) fn on_clear(&mut self, id: TxId, cx: &mut Context) {
        self.forget_damage(id);
        self.update(id, cx, |round, cx| round.give_up_on_replaced_resources(cx));
    }

    fn forget_damage(&mut self, id: TxId) {
        if let Some(report) = self.damaged.remove(&id) {
            self.damaged_by.remove(report.participant);
        }
    }

    pub(crate) fn on_linked(&mut self, peer: Peer, cx: &mut Context) {
        self.update_where(cx, |_, _| true, |round, cx| round.on_linked(peer, cx));
        self.retry_begins(cx);
    }

    pub(crate) fn on_unlinked(&mut self, peer: Peer, witness: Option<&Witness>, cx: &mut Context) {
        self.update_where(cx, |_, _| true, |round, cx| round.on_unlinked(peer, cx));
        self.recall_relays(witness, cx);
    }

    pub(crate) fn on_tick(&mut self, witness: Option<&Witness>, cx: &mut Context) {
        self.update_where(cx, |round, cx| round.is_due(cx), Round::on_tick);
        self.retry_begins(cx);
        self.recall_relays(witness, cx);
    }

    /// Drops what has grown too old to keep.
    pub(crate) fn sweep(&mut self, cx: &mut Context) {
        let timeouts = &cx.config.timeouts;
        let expired = cx.inquiries.partition_point(|at| *at + timeouts.retention <= cx.now);
        cx.inquiries.drain(..expired);
        self.aborts.retain(|_, (_, at)| *at + timeouts.retention > cx.now);
        // A participant repeats its report while the damage lasts, so silence from one that is in
        // reach means that it was cleared.
        let is_cleared = |report: &DamageReport| {
            cx.links.named(report.participant).is_some()
                && report.at + timeouts.longest_backoff() <= cx.now
        };
        let cleared = self.damaged.iter().filter(|(_, report)| is_cleared(report));
        for id in cleared.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.forget_damage(id);
        }
    }

    /// Whether no client or branch is waiting for this manager.
    pub(crate) fn is_quiet(&self) -> bool {
        self.relays.is_empty() && self.rounds.values().all(|round| round.is_unused())
    }

    /// The transactions that have a round here, apart from unused ids.
    pub(crate) fn under_way(&self) -> impl Iterator<Item = TxId> {
        self.rounds.values().filter(|round| !round.is_unused()).map(|round| round.id)
    }

    /// The transactions whose rounds have long been waiting for other nodes.
    pub(crate) fn stalled(&self, cx: &Context) -> impl Iterator<Item = TxId> {
        self.rounds.values().filter(|round| round.is_stalled(cx)).map(|round| round.id)
    }

    pub(crate) fn is_stalled(&self, id: TxId, cx: &Context) -> bool {
        self.rounds.get(&id).is_some_and(|round| round.is_stalled(cx))
    }

    pub(crate) fn has_round(&self, id: TxId) -> bool {
        self.rounds.contains_key(&id)
    }

    pub(crate) fn roster(&self, id: TxId) -> Option<Arc<Roster>> {
        self.rounds.get(&id)?.roster.clone()
    }

    /// Whether a committed branch keeps the round from deciding (E1).
    pub(crate) fn is_vetoed(&self, id: TxId) -> bool {
        self.rounds.get(&id).is_some_and(|round| round.vetoed.is_some() && round.decided.is_none())
    }

    /// The transaction's final outcome, if a round here has found it.
    pub(crate) fn outcome(&self, id: TxId) -> Option<Outcome> {
        let aborted = || self.aborts.contains_key(&id).then_some(Outcome::Abort);
        self.rounds.get(&id).map_or_else(aborted, |round| round.outcome())
    }

    /// Adds the sizes of the manager's tables to `tables`.
    pub(crate) fn count(&self, tables: &mut Tables) {
        tables.open = self.open;
        tables.rounds = self.rounds.len() - self.open;
        tables.damaged = self.damaged.len();
        tables.oldest_damaged = self.damaged.keys().next().copied();
        let mut under_way = self.rounds.values().filter(|round| round.load() != Load::Open);
        tables.oldest_unsettled = under_way.next().map(|round| round.id);
        tables.other += self.begins.len() + self.relays.len();
        tables.other += self.aborts.len();
    }

    /// Up to `limit` rounds with ids above `after`, and then as many damaged transactions.
    pub(crate) fn unsettled(
        &self,
        after: Option<TxId>,
        limit: usize,
        cx: &Context,
    ) -> Vec<Unsettled> {
        let range = (after.map_or(Unbounded, Excluded), Unbounded);
        let rounds = self.rounds.range(range).filter(|(_, round)| !round.is_unused());
        let damaged = self.damaged.range(range).take(limit).map(|(&id, report)| {
            let DamageReport { participant, reason, .. } = report;
            let error = Some(format!("{participant}: {reason}"));
            Unsettled { id, state: UnsettledState::Damaged, awaiting: vec![*participant], error }
        });
        rounds.take(limit).map(|(_, round)| round.describe(cx)).chain(damaged).collect()
    }

    /// Panics if a round is in an impossible state, or a table has outgrown its bound.
    pub(crate) fn check_invariants(&self, cx: &Context) {
        let count = |load| self.rounds.values().filter(|round| round.load() == load).count();
        assert_eq!(self.open, count(Load::Open), "the count of open rounds is wrong");
        assert_eq!(self.in_flight, count(Load::InFlight), "the count of rounds in flight is wrong");
        assert_eq!(
            self.branchless,
            count(Load::Branchless),
            "the count of branchless rounds is wrong"
        );
        let limits = &cx.config.limits;
        self.reported
            .check(self.rounds.values().filter_map(|round| round.started_by), limits.unsettled);
        self.damaged_by
            .check(self.damaged.values().map(|report| report.participant), limits.unsettled);
        assert!(self.open + self.begins.len() <= limits.open, "too many ids are open");
        assert!(
            self.rounds.len() <= limits.unsettled.saturating_mul(2),
            "there are too many rounds"
        );
        assert!(self.damaged.len() <= limits.unsettled, "there are too many damage reports");
        assert!(self.relays.len() <= limits.in_flight, "too many requests are relayed");
        assert!(self.aborts.len() <= RECENT_ABORTS, "too many causes are kept");
        for round in self.rounds.values() {
            round.check_invariants(cx);
        }
    }
}
