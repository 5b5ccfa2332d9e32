//! One node, which routes each input to its witness, its manager or its participant.
//!
//! The three parts talk to each other by messages, as they do to other nodes. A message that a node sends
//! to itself is handled within the same step, and waits for the log like any other. So a proposer treats
//! its own witness like a remote one, and no rule needs a special case for it.

mod inspect;
mod permissions;
mod reports;

use std::sync::Arc;
use std::time::Duration;

pub use self::inspect::{Lookup, Tables};
use self::reports::{LinkChange, ReportTimers};
use crate::context::Context;
use crate::manager::Manager;
use crate::participant::Participant;
use crate::{Config, Effect, Event, Input, Link, Message, Now, Outcome, Peer, Role, TxId, Witness};

/// A coordinator, a backup TM or a participant.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    cx: Context,
    /// It is there if the node has a log.
    witness: Option<Witness>,
    manager: Manager,
    participant: Option<Participant>,
    report_timers: ReportTimers,
    next_sweep: Duration,
}

impl Node {
    /// Starts a run of a node. `witness` is its replayed log, if it has one.
    ///
    /// Safety rests on two duties of the caller. A new log must durably begin with
    /// [`Record::Born`](crate::Record::Born), at the wall clock plus `clock_skew`. And `incarnation` must
    /// differ from that of every other run under this name, so that no stamp is ever issued twice.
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

    /// Panics if the node's state breaks one of its invariants. No input can make it do so, unless the
    /// core has a bug. It takes time in proportion to the node's tables, so only tests call it.
    pub fn check_invariants(&self) {
        self.cx.check_invariants();
        self.manager.check_invariants(&self.cx);
        if let Some(witness) = &self.witness {
            witness.check_invariants();
        }
        if let Some(participant) = &self.participant {
            participant.check_invariants(&self.cx);
        }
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
                let change = if link.role.is_tm() { LinkChange::NewTm } else { LinkChange::Other };
                self.on_links_changed(change);
            }
            (Input::Unlinked(peer), participant) if peer != cx.me => {
                cx.links.remove(peer);
                if let Some(participant) = participant {
                    participant.on_unlinked(peer, cx);
                }
                self.manager.on_unlinked(peer, self.witness.as_ref(), cx);
                self.on_links_changed(LinkChange::Other);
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
                    self.report_timers.restart(id, cx.now);
                }
            }
            (Input::Enlist { token, id }, Some(participant)) => participant.enlist(token, id, cx),
            (Input::Release { branch, failure }, Some(participant)) => {
                participant.release(branch, failure, cx);
            }
            _ => {}
        }
    }

    /// Settles a transaction with the outcome that an operator gives. This is outside the protocol's
    /// guarantees, so it is ignored if the witnesses can still decide, or are known to have decided
    /// otherwise.
    ///
    /// Witnesses then give this outcome to whoever asks, so a participant that is away gets the same
    /// one. A TM passes it on, since a 2PC participant may have no port for an operator to reach.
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

    /// Routes a message from a peer that was allowed to send it, or from this node itself.
    fn on_message(&mut self, from: Peer, message: Message) {
        let Node { cx, witness, manager, participant, .. } = self;
        match message {
            Message::Claim { id, ballot, roster } => {
                let holds = participant.as_ref().is_some_and(|p| p.may_hold(id));
                if let Some(witness) = witness {
                    witness.on_claim(from, id, ballot, roster, holds, cx);
                }
            }
            Message::Propose { id, ballot, decision, roster } => {
                if let Some(witness) = witness {
                    witness.on_propose(from, id, ballot, decision, roster, cx);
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
                // The next ballot must be above the one that was promised. A peer's stamps were seen in
                // `reason_to_drop`, but this node's own witness may hold one from before a restart.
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
        self.send_due_reports();
    }

    /// Does the upkeep whose cost grows with the tables, and which is therefore not done on every tick.
    fn sweep(&mut self) {
        let first = self.next_sweep.is_zero();
        self.next_sweep = self.cx.now + self.cx.config.timeouts.retry;
        // What the log held at the start has been waiting since before it, so it is reported at once.
        // Anything newer is left to its proposer for a while.
        let at = if first { self.cx.now } else { self.next_sweep };
        for id in self.awaited() {
            self.report_timers.start(id, at);
        }
        self.manager.sweep(&mut self.cx);
        if let Some(witness) = &mut self.witness {
            witness.forget(&mut self.cx);
        }
        if let Some(participant) = &mut self.participant {
            participant.sweep(&mut self.cx);
        }
    }
}
