//! The manager: the table of rounds that a node drives, its own and those it has taken over.

mod ballots;
mod delivery;
mod owner;
mod relay;
mod requests;
mod round;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use self::relay::Relay;
use self::requests::WaitingBegin;
use self::round::{Load, Round};
use crate::context::Context;
use crate::stamp::micros;
use crate::{
    Cause, Effect, Message, Name, Outcome, Peer, Reply, Roster, Stamp, Tables, TxId, Unsettled,
    UnsettledState, Witness,
};

/// How many causes of recent aborts are kept for clients that ask again.
const RECENT_ABORTS: usize = 4096;

/// Who gets a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Caller {
    token: u64,
    /// The TM that relayed the request, if one did.
    via: Option<Peer>,
}

impl Caller {
    fn answer(self, reply: Reply, cx: &mut Context) {
        let token = self.token;
        match self.via {
            Some(tm) => cx.send(tm, Message::Relayed { token, reply }),
            None => cx.emit(Effect::Reply { token, reply }),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Manager {
    rounds: BTreeMap<TxId, Box<Round>>,
    /// How many rounds are [`Load::Open`] and [`Load::InFlight`].
    open: usize,
    in_flight: usize,
    begins: VecDeque<WaitingBegin>,
    relays: BTreeMap<u64, Relay>,
    /// When clients' questions started takeovers, within the retention time.
    inquiries: VecDeque<Duration>,
    /// No log keeps the cause of an abort.
    aborts: BTreeMap<TxId, Cause>,
    /// Which participant has reported damage, what it said, and when it last did.
    damaged: BTreeMap<TxId, (Name, String, Duration)>,
}

impl Manager {
    fn tally(&mut self, load: Load, change: isize) {
        match load {
            Load::Open => self.open = self.open.wrapping_add_signed(change),
            Load::InFlight => self.in_flight = self.in_flight.wrapping_add_signed(change),
            Load::Other => {}
        }
    }

    fn insert(&mut self, round: Round) {
        self.tally(round.load(), 1);
        self.rounds.insert(round.id, Box::new(round));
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
        if let Some(cause) = self.rounds.remove(&id).and_then(|round| round.into_abort_cause()) {
            self.aborts.insert(id, cause);
            if self.aborts.len() > RECENT_ABORTS {
                self.aborts.pop_first();
            }
        }
    }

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
            Message::Relayed { token, reply } => self.on_relayed(from, token, reply, witness, cx),
            Message::Report { id, branch, roster } => {
                self.on_report(from, id, branch, roster, witness, cx);
            }
            Message::Enlist { id, token } if !self.rounds.contains_key(&id) => {
                let result = Err("the transaction is over".into());
                cx.send(from, Message::Enlisted { id, token, result });
            }
            Message::Damaged { id, reason } => {
                if self.damaged.len() < cx.config.limits.unsettled {
                    self.damaged.insert(id, (from.name, reason, cx.now));
                }
            }
            message => {
                if let Some(id) = message.id() {
                    self.update(id, cx, |round, cx| round.on_message(from, message, cx));
                }
            }
        }
    }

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
            if let Some((outcome, ballot)) = witness.and_then(|witness| witness.settled(id)) {
                return cx.send(from, Message::Settled { id, outcome, ballot });
            }
            if self.rounds.len() >= cx.config.limits.unsettled {
                return; // The report will be repeated.
            }
            self.insert(Round::takeover(id, cx));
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
        // The cap is on the records that questions create, and this one has found an old record.
        if self.rounds.get_mut(&id).is_some_and(|round| std::mem::take(&mut round.inquiry)) {
            self.inquiries.pop_back();
        }
        self.update(id, cx, |round, cx| round.on_settled(outcome, ballot, cx));
    }

    pub(crate) fn on_clear(&mut self, id: TxId, cx: &mut Context) {
        self.damaged.remove(&id);
        self.update(id, cx, |round, cx| round.give_up_on_lost_stores(cx));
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

    pub(crate) fn sweep(&mut self, cx: &mut Context) {
        let timeouts = &cx.config.timeouts;
        let expired = self.inquiries.partition_point(|at| *at + timeouts.retention <= cx.now);
        self.inquiries.drain(..expired);
        let oldest = cx.clock.wall.saturating_sub(micros(timeouts.retention));
        self.aborts.retain(|id, _| id.stamp.time > oldest);
        // A participant repeats its report while the damage lasts, so silence from one that is in
        // reach means that it was cleared.
        self.damaged.retain(|_, (name, _, at)| {
            cx.links.named(*name).is_none() || *at + timeouts.backoff(3) > cx.now
        });
    }

    pub(crate) fn is_quiet(&self) -> bool {
        self.relays.is_empty() && self.rounds.values().all(|round| round.is_unused())
    }

    pub(crate) fn roster(&self, id: TxId) -> Option<Arc<Roster>> {
        self.rounds.get(&id)?.roster.clone()
    }

    pub(crate) fn outcome(&self, id: TxId) -> Option<Outcome> {
        let aborted = || self.aborts.contains_key(&id).then_some(Outcome::Abort);
        self.rounds.get(&id).map_or_else(aborted, |round| round.outcome())
    }

    pub(crate) fn count(&self, tables: &mut Tables) {
        tables.open = self.open;
        tables.rounds = self.rounds.len() - self.open;
        tables.damaged = self.damaged.len();
        tables.oldest_damaged = self.damaged.keys().next().copied();
        let mut driven = self.rounds.values().filter(|round| round.load() != Load::Open);
        tables.oldest_unsettled = driven.next().map(|round| round.id);
        tables.other += self.begins.len() + self.relays.len();
        tables.other += self.inquiries.len() + self.aborts.len();
    }

    pub(crate) fn unsettled(
        &self,
        after: Option<TxId>,
        limit: usize,
        cx: &Context,
    ) -> Vec<Unsettled> {
        let range = (after.map_or(Unbounded, Excluded), Unbounded);
        let rounds = self.rounds.range(range).filter(|(_, round)| !round.is_unused());
        let damaged = self.damaged.range(range).take(limit).map(|(&id, (name, reason, _))| {
            let error = Some(format!("{name}: {reason}"));
            Unsettled { id, state: UnsettledState::Damaged, awaiting: vec![*name], error }
        });
        rounds.take(limit).map(|(_, round)| round.describe(cx)).chain(damaged).collect()
    }
}
