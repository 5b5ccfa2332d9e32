//! One node, which routes each input to its witness, its manager or its participant.
//!
//! The three parts talk to each other by messages, as they do to other nodes. A message that a node sends
//! to itself is handled within the same step, and waits for the log like any other. So a proposer treats
//! its own witness like a remote one, and no rule needs a special case for it.

mod charters;
mod inspect;
mod linking;
mod outcomes;
mod permissions;
mod reports;

use std::sync::Arc;
use std::time::Duration;

pub use self::inspect::{Lookup, Tables};
use self::reports::ReportTimers;
use crate::context::Context;
use crate::cutover::Progress;
use crate::manager::Manager;
use crate::participant::Participant;
use crate::recent::Steps;
use crate::{
    Config, Effect, Event, Input, Link, Message, Now, Peer, Record, Replayed, Role, Stamp, Witness,
};

/// A coordinator, a backup TM or a participant.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    cx: Context,
    /// It is there if the node has a log.
    witness: Option<Witness>,
    manager: Manager,
    participant: Option<Participant>,
    cutover: Progress,
    report_timers: ReportTimers,
    /// The steps in which the witness's settled outcomes age.
    retention: Steps,
    next_sweep: Duration,
}

impl Node {
    /// Starts a node. `log` is its replayed log, if it has one.
    ///
    /// Safety rests on two duties of the caller. A new log must durably begin with [`Record::Born`], at the
    /// wall clock plus `clock_skew`, and a [`Record::Identified`] that no other log of this node has had. And
    /// `incarnation` must differ from that of every other run under this name, so that no stamp is ever
    /// issued twice.
    pub fn new(config: Arc<Config>, incarnation: u32, log: Option<Replayed>) -> Node {
        let me = Peer { name: config.name, incarnation };
        let (registry, witness) = log.map(|log| (log.registry, log.witness)).unzip();
        Node {
            participant: (config.role == Role::Participant).then(Participant::default),
            cx: Context::new(config, me, registry.unwrap_or_default()),
            witness,
            manager: Manager::default(),
            cutover: Progress::default(),
            report_timers: ReportTimers::default(),
            retention: Steps::default(),
            next_sweep: Duration::ZERO,
        }
    }

    /// Takes one input, and adds what must be done about it to `effects`.
    pub fn step(&mut self, now: Now, input: Input, effects: &mut Vec<Effect>) {
        let earlier = effects.len();
        std::mem::swap(&mut self.cx.ready, effects);
        self.on_time(now);
        self.on_input(input);
        while let Some(message) = self.cx.own_mail.pop_front() {
            self.on_message(self.cx.me, message);
        }
        std::mem::swap(&mut self.cx.ready, effects);
        if self.cx.links.iter().any(|link| link.released) {
            let new = effects.split_off(earlier);
            effects.extend(new.into_iter().filter_map(|effect| self.fit_to_peer(effect)));
        }
    }

    /// Turns a message to a released node into one that it knows, or into none.
    fn fit_to_peer(&self, effect: Effect) -> Option<Effect> {
        let Effect::Send { to, message } = effect else { return Some(effect) };
        let message = match self.cx.links.get(to).filter(|link| link.released) {
            Some(link) => self.cx.for_released(link, message)?,
            None => message,
        };
        Some(Effect::Send { to, message })
    }

    /// What this node tells its peers of itself.
    pub fn own_link(&self) -> &Link {
        self.cx.links.own()
    }

    /// What this node tells its peers of itself, followed by what they have told it.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.cx.links.iter()
    }

    /// Gives records that rebuild what this node's log holds, so that the log before them can be deleted.
    pub fn snapshot(&self, mut write: impl FnMut(Record)) {
        if let Some(witness) = &self.witness {
            self.cx.registry.snapshot(&mut write);
            witness.snapshot(&mut write);
        }
    }

    /// The witness's records, if this node has a log.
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

    /// Takes the time of a step. What has grown old goes first, so that what the step adds is not counted
    /// as having been there during a long pause.
    fn on_time(&mut self, now: Now) {
        let cx = &mut self.cx;
        cx.set_time(now);
        if cx.reconnecting_until.is_zero() {
            cx.reconnecting_until = cx.now + 2 * cx.config.timeouts.retry;
        }
        cx.check_clock();
        if let Some(witness) = &mut self.witness {
            for _ in 0..self.retention.take(cx.now, cx.config.timeouts.retention) {
                witness.age(cx);
            }
        }
        if let Some(participant) = &mut self.participant {
            participant.age(cx);
        }
    }

    fn on_input(&mut self, input: Input) {
        let cx = &mut self.cx;
        match (input, &mut self.participant) {
            (Input::Tick, _) => self.on_tick(),
            (Input::Linked(link), _) if link.peer.name != cx.me.name => self.on_linked(link),
            (Input::Joinable(peer, templates), _) => cx.links.set_templates(peer, templates),
            (Input::Unlinked(peer), _) if peer != cx.me => self.on_unlinked(peer),
            (Input::NewRun { incarnation }, None) => {
                self.manager.on_run_ending(cx);
                self.unlink_all();
                self.cx.start_run(incarnation);
            }
            (Input::NewLog(log), _) if self.witness.is_some() => self.on_new_log(log),
            (Input::Message { from, message }, _) => match self.reason_to_drop(from, &message) {
                None => {
                    self.cx.check_for_unissued_id(&message);
                    self.cx.note_abstention(from, &message);
                    self.on_message(from, message);
                }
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
            (Input::DeferTo(tm), _) => self.manager.defer_to = tm,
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

    /// Routes a message from a peer that was allowed to send it, or from this node itself.
    fn on_message(&mut self, from: Peer, message: Message) {
        let Node { cx, witness, manager, participant, .. } = self;
        match message {
            // A node that was started without its log must say so, or F2 would wait for it for ever.
            Message::Claim { id, ballot, .. } | Message::Propose { id, ballot, .. }
                if witness.is_none() =>
            {
                cx.send(from, Message::Abstained { id, ballot, birth: Stamp::MAX_TIME });
            }
            Message::Claim { id, ballot, roster } => {
                if let Some(witness) = witness {
                    witness.on_claim(from, id, ballot, roster, cx);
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
            Message::Kept { id, outcome } => {
                if let Some(witness) = witness {
                    witness.keep(id, outcome, cx);
                }
                if let Some(participant) = participant {
                    participant.on_kept(id, outcome, cx);
                }
                manager.on_kept(id, outcome, cx);
            }
            Message::Inquire { id } => self.on_inquire(from, id),
            Message::Charter { charter, runs } => {
                charters::on_charter(from, charter, runs, cx);
                manager.on_charter_news(cx);
            }
            Message::Chartered { run } => {
                cx.on_chartered(from, run);
                manager.on_charter_news(cx);
            }
            Message::Cutover { cutover, latest } => {
                let latest_record = || witness.as_ref().map_or(0, Witness::latest);
                self.cutover.on_message(from, cutover, latest, latest_record, cx);
                cx.check_rule();
                manager.retry_begins(cx);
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
        for id in self.awaited().into_iter().chain(self.manager.stalled(&self.cx)) {
            self.report_timers.start(id, at);
        }
        self.manager.sweep(&mut self.cx);
        self.cx.repeat_charter();
        self.cutover.sweep(|| self.witness.as_ref().map_or(0, Witness::latest), &mut self.cx);
        if let Some(participant) = &mut self.participant {
            participant.sweep(self.witness.as_mut(), &mut self.cx);
        }
    }
}
