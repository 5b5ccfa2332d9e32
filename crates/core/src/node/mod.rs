//! One node: routes each input to the witness, the manager or the participant.

mod inspect;

use std::sync::Arc;
use std::time::Duration;

pub use self::inspect::{Lookup, Tables};
use crate::chase::{self, ReportTimers};
use crate::context::Context;
use crate::manager::Manager;
use crate::participant::Participant;
use crate::{
    Config, Effect, Event, Input, Link, Message, Now, Outcome, Peer, Role, Stamp, TxId, Witness,
};

/// A coordinator, a backup TM or a participant.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    cx: Context,
    witness: Option<Witness>,
    manager: Manager,
    participant: Option<Participant>,
    report_timers: ReportTimers,
    next_sweep: Duration,
}

impl Node {
    /// Starts a run of a node. `witness` is its replayed log, if it has one; a new log must
    /// durably begin with [`Record::Born`](crate::Record::Born), at the wall clock plus
    /// `clock_skew`. `incarnation` must differ from that of every other run under this name.
    pub fn new(config: Arc<Config>, incarnation: u32, witness: Option<Witness>) -> Node {
        let me = Link {
            peer: Peer { name: config.name, incarnation },
            role: config.role,
            store: config.store,
            birth: witness.as_ref().map(Witness::birth),
        };
        Node {
            participant: (config.role == Role::Participant).then(Participant::default),
            cx: Context::new(config, me),
            witness,
            manager: Manager::default(),
            report_timers: ReportTimers::default(),
            next_sweep: Duration::ZERO,
        }
    }

    /// Takes one input, and adds what must be done about it to `effects`.
    pub fn step(&mut self, now: Now, input: Input, effects: &mut Vec<Effect>) {
        self.cx.set_time(now);
        self.on_input(input);
        while let Some(effect) = self.cx.next_effect() {
            match effect {
                Effect::Send { to, message } if to == self.cx.me => self.on_message(to, message),
                effect => effects.push(effect),
            }
        }
    }

    /// What this node tells its peers of itself, followed by what they have told it.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.cx.links.iter()
    }

    /// The state to snapshot when the log is compacted.
    pub fn witness(&self) -> Option<&Witness> {
        self.witness.as_ref()
    }

    /// Whether the node refuses new work.
    pub fn is_draining(&self) -> bool {
        self.cx.draining
    }

    /// Whether stopping now would leave no client or branch waiting on this node's own work.
    pub fn is_quiet(&self) -> bool {
        self.manager.is_quiet() && self.participant.as_ref().is_none_or(Participant::is_quiet)
    }

    fn on_input(&mut self, input: Input) {
        let cx = &mut self.cx;
        match (input, &mut self.participant) {
            (Input::Tick, _) => self.on_tick(),
            (Input::Linked(link), participant) if link.peer != cx.me => {
                cx.links.insert(link);
                if let Some(participant) = participant {
                    participant.on_linked(link.peer, cx);
                }
                self.manager.on_linked(link.peer, cx);
                self.on_links_changed(link.role.is_tm());
            }
            (Input::Unlinked(peer), participant) if peer != cx.me => {
                cx.links.remove(peer);
                if let Some(participant) = participant {
                    participant.on_unlinked(peer, cx);
                }
                self.manager.on_unlinked(peer, self.witness.as_ref(), cx);
                self.on_links_changed(false);
            }
            (Input::Message { from, message }, _) => match self.reason_to_drop(from, &message) {
                None => self.on_message(from, message),
                Some(reason) => {
                    if let Some(id) = message.id() {
                        self.cx.event(id, Event::Dropped(from.name, reason));
                    }
                }
            },
            (Input::Request { token, request }, _) => {
                self.manager.on_request(token, request, self.witness.as_ref(), cx);
            }
            (Input::Durable(position), _) => cx.on_durable(position),
            (Input::Drain, _) => cx.draining = true,
            (Input::Resume, _) => cx.draining = false,
            (Input::Resolve { id, outcome }, _) => self.resolve(id, outcome),
            (Input::Answer(answer), Some(participant)) => {
                for id in participant.on_answer(answer, cx) {
                    self.report_timers.hurry(id, cx.now);
                }
            }
            (Input::Enlist { token, id }, Some(participant)) => participant.enlist(token, id, cx),
            (Input::Release { branch, failure }, Some(participant)) => {
                participant.release(branch, failure, cx);
            }
            _ => {}
        }
    }

    /// Settles a transaction by hand. Witnesses then give this outcome to whoever asks, so a
    /// participant that is away gets the same one. A TM passes it on, since a 2PC participant may
    /// have no port where an operator could reach it.
    fn resolve(&mut self, id: TxId, outcome: Outcome) {
        let lookup = self.look_up(id);
        if lookup.decidable || lookup.outcome.is_some_and(|known| known != outcome) {
            return;
        }
        let cx = &mut self.cx;
        let ballot = cx.clock.stamp(cx.me);
        let everyone = cx.config.role.is_tm() && !id.is_three_phase();
        let peers = cx.links.iter().map(|link| link.peer).filter(|peer| everyone || *peer == cx.me);
        for peer in peers.collect::<Vec<_>>() {
            cx.send(peer, Message::Settled { id, outcome, ballot });
        }
    }

    /// Why a peer's message must be dropped, if it must.
    fn reason_to_drop(&mut self, from: Peer, message: &Message) -> Option<&'static str> {
        let cx = &mut self.cx;
        let Some(link) = cx.links.get(from) else { return Some("its stream is closed") };
        let three_phase = message.id().is_some_and(|id| id.is_three_phase());
        let runs_rounds = link.role.is_tm()
            || (three_phase && cx.config.participant_witnesses.contains(&from.name));
        let allowed = match message {
            Message::Prepare(prepare) => link.role.is_tm() && prepare.branch.tx.stamp.is_from(from),
            Message::Relay { .. } | Message::Relayed { .. } => {
                link.role.is_tm() && cx.config.role.is_tm()
            }
            Message::Enlisted { .. } | Message::Clear { .. } => link.role.is_tm(),
            Message::Canvass { .. }
            | Message::Claim { .. }
            | Message::Propose { .. }
            | Message::Finish { .. } => runs_rounds,
            Message::Settled { .. } => runs_rounds || cx.config.witnesses.contains(&from.name),
            Message::Report { .. } => {
                cx.config.role.is_tm() || (three_phase && self.witness.is_some())
            }
            Message::Damaged { .. } => cx.config.role.is_tm(),
            // A round checks the sender of these against its own lists.
            _ => true,
        };
        if !allowed {
            return Some("its role does not allow that message");
        }
        let skew = cx.config.timeouts.clock_skew;
        let plausible = message.stamp().is_none_or(|stamp| cx.clock.observe(stamp, skew));
        (!plausible).then_some("its stamp is in the future: check both clocks")
    }

    fn on_message(&mut self, from: Peer, message: Message) {
        let Node { cx, witness, manager, participant, .. } = self;
        match message {
            Message::Claim { id, ballot, roster } => {
                let holds = participant.as_ref().is_some_and(|p| p.may_hold(id));
                if let Some(witness) = witness {
                    witness.on_claim(from, (id, ballot), roster, holds, cx);
                }
            }
            Message::Propose { id, ballot, decision, roster } => {
                if let Some(witness) = witness {
                    witness.on_propose(from, (id, ballot), decision, roster, cx);
                }
            }
            Message::Settled { id, outcome, ballot } => {
                if let Some(witness) = witness {
                    witness.on_settled(id, outcome, ballot, cx);
                }
                if let Some(participant) = participant {
                    participant.on_settled(id, outcome, cx);
                }
                manager.on_settled(id, outcome, ballot, cx);
            }
            Message::Clear { id } => {
                if let Some(participant) = participant {
                    participant.on_clear(id, cx);
                }
                manager.on_clear(id, cx);
            }
            Message::Enlisted { .. }
            | Message::Prepare(_)
            | Message::Canvass { .. }
            | Message::Finish { .. } => {
                if let Some(participant) = participant {
                    participant.on_message(from, message, witness.as_mut(), cx);
                }
            }
            Message::Refused { promised, .. } => {
                // This node's own witness may hold a ballot from before a restart.
                cx.clock.observe(promised, cx.config.timeouts.clock_skew);
                manager.on_message(from, message, witness.as_ref(), cx);
            }
            message => manager.on_message(from, message, witness.as_ref(), cx),
        }
    }

    fn on_tick(&mut self) {
        self.manager.on_tick(self.witness.as_ref(), &mut self.cx);
        if let Some(participant) = &mut self.participant {
            participant.on_tick(&mut self.cx);
        }
        if self.cx.now >= self.next_sweep {
            self.sweep();
        }
        self.chase();
    }

    /// The work that may take time in proportion to the tables, and so is done rarely.
    fn sweep(&mut self) {
        let first = self.next_sweep.is_zero();
        self.next_sweep = self.cx.now + self.cx.config.timeouts.retry;
        // Whatever the log held at the start has already lost its driver.
        let at = if first { self.cx.now } else { self.next_sweep };
        for id in self.awaited() {
            self.report_timers.watch(id, at);
        }
        self.manager.sweep(&mut self.cx);
        if let Some(witness) = &mut self.witness {
            witness.forget(&mut self.cx);
        }
        if let Some(participant) = &mut self.participant {
            participant.sweep(&mut self.cx);
        }
    }

    /// The transactions that this node needs somebody to finish.
    fn awaited(&self) -> Vec<TxId> {
        let records = self.witness.iter().flat_map(|witness| witness.unsettled.keys().copied());
        records.chain(self.participant.iter().flat_map(Participant::awaited)).collect()
    }

    fn highest_ballot(&self, id: TxId) -> Stamp {
        let entry = self.witness.as_ref().and_then(|witness| witness.unsettled.get(&id));
        entry.and_then(|entry| entry.promised).unwrap_or(id.stamp)
    }

    /// Chases at once whatever has lost its driver, or was waiting for a TM to ask.
    fn on_links_changed(&mut self, new_tm: bool) {
        let cx = &self.cx;
        let reports = !cx.config.role.is_tm() && !cx.links.tms().is_empty();
        let at = if reports { cx.now } else { cx.now + cx.stagger() };
        for id in self.awaited() {
            let orphan = self.cx.links.author(self.highest_ballot(id)).is_none();
            if orphan || (new_tm && self.report_timers.is_watching(id)) {
                self.report_timers.hurry(id, at);
            }
        }
        self.chase();
    }

    fn chase(&mut self) {
        for (id, attempts) in self.report_timers.due(&self.cx) {
            let entry = self.witness.as_ref().and_then(|witness| witness.unsettled.get(&id));
            let waiting = self.participant.as_ref().map(|p| p.waiting(id, &self.cx));
            let waiting = waiting.unwrap_or_default();
            if entry.is_none() && waiting.branches.is_empty() {
                self.report_timers.remove(id);
                continue;
            }
            let roster = waiting.roster.or_else(|| entry.and_then(|entry| entry.roster.clone()));
            let ballot = self.highest_ballot(id);
            let Some(to) = chase::whom(id, ballot, waiting.overdue, attempts, &self.cx) else {
                continue;
            };
            if waiting.branches.is_empty() {
                self.cx.send(to, Message::Report { id, branch: None, roster: roster.clone() });
            }
            for number in waiting.branches {
                let report = Message::Report { id, branch: Some(number), roster: roster.clone() };
                self.cx.send(to, report);
            }
        }
    }
}
