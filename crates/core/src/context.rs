//! What the parts of a node share: the time, the links, the charters, and the queue of effects.
//!
//! This is where messages wait for the log. The records of a process are numbered from 1, and a record's number
//! is its *position*. An effect that depends on a record is held until an [`Input::Durable`](crate::Input)
//! reports that position. A crash loses the held effects together with the unsynced records, so no peer has
//! ever heard of something that the log lacks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use crate::links::Links;
use crate::name::is_set;
use crate::registry::Registry;
use crate::run::OwnRun;
use crate::stamp::Clock;
use crate::{
    Call, Config, Effect, Event, Link, Message, Name, Now, Peer, Point, Record, Run, Stamp, TxId,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Context {
    pub(crate) config: Arc<Config>,
    pub(crate) me: Peer,
    /// The monotonic time of the present step.
    pub(crate) now: Duration,
    pub(crate) clock: Clock,
    pub(crate) links: Links,
    /// Until when a participant that has no link may be about to connect.
    pub(crate) reconnecting_until: Duration,
    pub(crate) registry: Registry,
    pub(crate) run: OwnRun,
    /// The time in the last ballot that this process has used for the ids of each run. The released ids
    /// share one entry.
    ballots: BTreeMap<Option<Run>, u64>,
    /// When clients' questions have made the witnesses write records, within the retention time.
    /// `limits.inquiries` bounds them.
    pub(crate) inquiries: VecDeque<Duration>,
    /// Whether the node refuses new transactions and branches.
    pub(crate) draining: bool,
    /// The effects that may leave, in order. During a step this is the caller's own list.
    pub(crate) ready: Vec<Effect>,
    /// The messages that this node has sent to itself, and has yet to handle.
    pub(crate) own_mail: VecDeque<Message>,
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
    pub(crate) fn new(config: Arc<Config>, me: Peer, registry: Registry) -> Context {
        let Config { role, store, .. } = *config;
        let link = Link { peer: me, role, store, log: None, birth: None, released: false };
        let mut cx = Context {
            config,
            me,
            now: Duration::ZERO,
            clock: Clock::default(),
            links: Links::new(link),
            reconnecting_until: Duration::ZERO,
            registry,
            run: OwnRun::default(),
            ballots: BTreeMap::new(),
            inquiries: VecDeque::new(),
            draining: false,
            ready: Vec::new(),
            own_mail: VecDeque::new(),
            held: Vec::new(),
            appended: 0,
            last_urgent: 0,
            durable: 0,
        };
        cx.update_own_link();
        cx
    }

    /// Brings what this node says of itself up to date with its run and its log.
    pub(crate) fn update_own_link(&mut self) {
        let Registry { log, birth, .. } = self.registry;
        let own = self.links.own_mut();
        *own = Link { peer: self.me, log, birth: log.map(|_| birth), ..*own };
    }

    /// Whether this node takes part in deciding transactions.
    pub(crate) fn decides(&self) -> bool {
        self.links.own().decides()
    }

    /// Whether this node has a log that may vote on `id` (C4).
    pub(crate) fn may_vote(&self, id: TxId) -> bool {
        self.registry.admits(id, self.links.own())
    }

    /// Whether the named node is linked, with a log that may vote on `id`.
    pub(crate) fn can_witness(&self, name: Name, id: TxId) -> bool {
        self.links.named(name).is_some_and(|link| self.registry.admits(id, link))
    }

    /// Whether the cluster file or the charter of `id` makes the named node a witness.
    pub(crate) fn is_witness_of(&self, id: TxId, name: Name) -> bool {
        self.config.has_log(name)
            || self.registry.charter(id).is_some_and(|c| c.seat(name).is_some())
    }

    /// Whether the named node is out of reach, and is no witness in the cluster file any more. It may never
    /// come back.
    pub(crate) fn is_removed(&self, name: Name) -> bool {
        !self.config.has_log(name) && self.links.named(name).is_none()
    }

    /// Takes a ballot for `id` that is just above `highest`, and that nobody has used (C7). It names this
    /// run of this node, and is above every ballot that this process has taken for the id's run. There is
    /// none if a faulty peer has named the highest possible one.
    pub(crate) fn next_ballot(&mut self, id: TxId, highest: Stamp) -> Option<Stamp> {
        let earliest = self.earliest_ballot(id);
        let last =
            self.ballots.entry(self.registry.of_run(id.run()).map(|_| id.run())).or_default();
        let time = (highest.time.max(*last).saturating_add(1)).max(earliest);
        *last = Some(time).filter(|time| *time <= Stamp::MAX_TIME)?;
        Some(Stamp { time, node: self.me.name.number(), incarnation: self.me.incarnation })
    }

    /// The time in the last ballot that this process has taken for a released id.
    pub(crate) fn last_released_ballot(&self) -> u64 {
        self.ballots.get(&None).copied().unwrap_or(0)
    }

    /// Applies a record to the registry, and appends it if this node has a log.
    pub(crate) fn register(&mut self, record: Record) {
        self.registry.apply(&record);
        self.update_own_link();
        if self.registry.log.is_some() {
            self.append(record);
        }
    }

    pub(crate) fn set_time(&mut self, now: Now) {
        self.now = now.monotonic;
        self.clock.set(now);
    }

    #[inline(always)] // The match then goes away, and the effect is built in its place.
    pub(crate) fn emit(&mut self, effect: Effect) {
        match effect {
            // The message may have waited for the log since an earlier run of this process.
            Effect::Send { to, message } if to.name == self.me.name => {
                self.own_mail.push_back(message)
            }
            effect => self.ready.push(effect),
        }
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
        let mut held = std::mem::take(&mut self.held);
        for (_, effect) in held.extract_if(.., |(needs, _)| *needs <= position) {
            self.emit(effect);
        }
        self.held = held;
    }

    pub(crate) fn held(&self) -> usize {
        self.held.len()
    }

    /// How long this node lets others go first before it takes over. Each linked node that could take
    /// over, and that sorts before this one, gets `timeouts.stagger`.
    pub(crate) fn stagger(&self) -> Duration {
        let ahead =
            |link: &&Link| (link.role, link.peer) < (self.config.role, self.me) && link.decides();
        self.config.timeouts.stagger * self.links.iter().filter(ahead).count() as u32
    }

    /// Panics if an effect is left waiting for nothing, or the links are inconsistent.
    pub(crate) fn check_invariants(&self) {
        let is_done = self.ready.is_empty() && self.own_mail.is_empty();
        assert!(is_done, "a step has ended with effects left over");
        assert!(self.last_urgent.max(self.durable) <= self.appended, "a position is past the log");
        for (position, effect) in &self.held {
            assert!(*position > self.durable, "{effect:?} waits for a record that is durable");
        }
        assert!(
            self.inquiries.len() <= self.config.limits.inquiries,
            "questions have logged too much"
        );
        let peers: Vec<Peer> = self.links.iter().map(|link| link.peer).collect();
        assert!(peers.first() == Some(&self.me), "the node has lost its link to itself");
        assert!(is_set(&peers), "the node has two links to one peer");
    }
}
