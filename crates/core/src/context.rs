//! What the parts of a node share: the time, the links, and the queue of effects.
//!
//! This is where messages wait for the log. The records of a run are numbered from 1, and a record's number
//! is its *position*. An effect that depends on a record is held until an [`Input::Durable`](crate::Input)
//! reports that position. A crash loses the held effects together with the unsynced records, so no peer has
//! ever heard of something that the log lacks.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::links::Links;
use crate::name::is_set;
use crate::stamp::Clock;
use crate::{Call, Config, Effect, Event, Link, Message, Name, Now, Peer, Point, Record, TxId};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Context {
    pub(crate) config: Arc<Config>,
    pub(crate) me: Peer,
    /// The monotonic time of the present step.
    pub(crate) now: Duration,
    pub(crate) clock: Clock,
    pub(crate) links: Links,
    /// Whether the node refuses new transactions and branches.
    pub(crate) draining: bool,
    /// The effects that may leave, in order.
    ready: VecDeque<Effect>,
    /// Effects that wait for the log, each with the position of the record that it needs.
    held: Vec<(u64, Effect)>,
    /// The position of the last record.
    appended: u64,
    /// The position of the last record that messages must wait for.
    last_urgent: u64,
    /// The position up to which the log is durable.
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

    /// Sends a message at once, or drops it if the peer is not linked.
    pub(crate) fn send(&mut self, to: Peer, message: Message) {
        if self.links.has(to) {
            self.emit(Effect::Send { to, message });
        }
    }

    /// Like [`Self::send`], to the newest run of the named node.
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

    /// The position that must be durable before the witness may show its present state to anyone.
    pub(crate) fn log_position(&self) -> u64 {
        self.last_urgent
    }

    /// Emits `effect` once the log is durable up to `position`.
    pub(crate) fn after_sync(&mut self, position: u64, effect: Effect) {
        // Only an urgent record is sure to be synced soon.
        assert!(position <= self.last_urgent, "an effect waits for a record that nobody will sync");
        if position <= self.durable {
            self.emit(effect);
        } else {
            self.held.push((position, effect));
        }
    }

    /// Releases the effects that have waited for records up to `position`.
    pub(crate) fn on_durable(&mut self, position: u64) {
        assert!(position <= self.appended, "the log has synced records that were never appended");
        self.durable = self.durable.max(position);
        let released = self.held.extract_if(.., |(needs, _)| *needs <= position);
        self.ready.extend(released.map(|(_, effect)| effect));
    }

    pub(crate) fn held(&self) -> usize {
        self.held.len()
    }

    /// How long this node lets others go first before it takes over. Each linked node that could take
    /// over, and that sorts before this one, gets `timeouts.stagger`.
    pub(crate) fn stagger(&self) -> Duration {
        let ahead = |link: &&Link| {
            (link.role, link.peer) < (self.config.role, self.me)
                && (link.role.is_tm() || link.birth.is_some())
        };
        self.config.timeouts.stagger * self.links.iter().filter(ahead).count() as u32
    }

    /// Panics if an effect is left waiting for nothing, or the links are inconsistent.
    pub(crate) fn check_invariants(&self) {
        assert!(self.ready.is_empty(), "a step has ended with effects left over");
        assert!(self.last_urgent.max(self.durable) <= self.appended, "a position is past the log");
        for (position, effect) in &self.held {
            assert!(*position > self.durable, "{effect:?} waits for a record that is durable");
        }
        let peers: Vec<Peer> = self.links.iter().map(|link| link.peer).collect();
        assert!(peers.first() == Some(&self.me), "the node has lost its link to itself");
        assert!(is_set(&peers), "the node has two links to one peer");
    }
}
