//! What all parts of a node share: the time, the links and the way out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::links::Links;
use crate::stamp::Clock;
use crate::{Call, Config, Effect, Event, Link, Message, Name, Now, Peer, Point, Record, TxId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Context {
    pub(crate) config: Arc<Config>,
    pub(crate) me: Peer,
    pub(crate) now: Duration,
    pub(crate) clock: Clock,
    pub(crate) links: Links,
    pub(crate) draining: bool,
    ready: VecDeque<Effect>,
    /// Effects that wait for the log, each with the number of the record that it needs.
    held: Vec<(u64, Effect)>,
    appended: u64,
    last_urgent: u64,
    durable: u64,
}

impl Context {
    pub(crate) fn new(config: Arc<Config>, me: Link) -> Context {
        Context {
            config,
            me: me.peer,
            now: Duration::ZERO,
            clock: Clock::default(),
            links: Links::new(me),
            draining: false,
            ready: VecDeque::new(),
            held: Vec::new(),
            appended: 0,
            last_urgent: 0,
            durable: 0,
        }
    }

    pub(crate) fn set_time(&mut self, now: Now) {
        self.now = now.monotonic;
        self.clock.wall = now.wall;
    }

    pub(crate) fn emit(&mut self, effect: Effect) {
        self.ready.push_back(effect);
    }

    pub(crate) fn next_effect(&mut self) -> Option<Effect> {
        self.ready.pop_front()
    }

    pub(crate) fn send(&mut self, to: Peer, message: Message) {
        if self.links.has(to) {
            self.emit(Effect::Send { to, message });
        }
    }

    pub(crate) fn send_named(&mut self, name: Name, message: Message) {
        if let Some(link) = self.links.named(name) {
            self.emit(Effect::Send { to: link.peer, message });
        }
    }

    pub(crate) fn call(&mut self, call: Call) {
        self.emit(Effect::Call(call));
    }

    pub(crate) fn event(&mut self, id: TxId, event: Event) {
        self.emit(Effect::Event(id, event));
    }

    pub(crate) fn reached(&mut self, point: Point) {
        self.emit(Effect::Reached(point));
    }

    pub(crate) fn append(&mut self, record: Record) {
        self.appended += 1;
        let urgent = record.is_urgent();
        if urgent {
            self.last_urgent = self.appended;
        }
        self.emit(Effect::Append { record, urgent });
    }

    /// The record that anything said of the witness's present state depends on.
    pub(crate) fn log_position(&self) -> u64 {
        self.last_urgent
    }

    /// Emits `effect` once the log is durable up to `position`.
    pub(crate) fn after_sync(&mut self, position: u64, effect: Effect) {
        if position <= self.durable {
            self.emit(effect);
        } else {
            self.held.push((position, effect));
        }
    }

    pub(crate) fn on_durable(&mut self, position: u64) {
        self.durable = self.durable.max(position);
        let released = self.held.extract_if(.., |(needs, _)| *needs <= position);
        self.ready.extend(released.map(|(_, effect)| effect));
    }

    pub(crate) fn held(&self) -> usize {
        self.held.len()
    }

    /// How long this node lets others go first before it takes over.
    pub(crate) fn stagger(&self) -> Duration {
        let ahead = |link: &&Link| {
            (link.role, link.peer) < (self.config.role, self.me)
                && (link.role.is_tm() || link.birth.is_some())
        };
        self.config.timeouts.stagger * self.links.iter().filter(ahead).count() as u32
    }
}
