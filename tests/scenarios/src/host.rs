//! One machine: a node's process, its log, its clocks and its calls to the resource.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use assent_core::{Call, Config, Cutover, Link, Message, Node, Now, Point, Record, Replayed};

use crate::Layout;

/// The synced records of a log.
pub type Log = Vec<Record>;

/// One machine of a [`Cluster`](crate::Cluster).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Host {
    pub(crate) config: Arc<Config>,
    pub(crate) node: Option<Node>,
    /// Whether it stands in for a node of the first release. It is then today's core under the released
    /// rule, and sends and receives no message that the release lacks.
    pub(crate) released: bool,
    /// The last number that it has used as an incarnation, or as the identity of a log.
    serial: u32,
    pub(crate) now: Now,
    /// It is empty until the node first needs a log.
    durable: Log,
    /// Appended, and lost in a crash; with whether something waits for each.
    pub(crate) unsynced: Vec<(Record, bool)>,
    /// How many of this process's records are durable.
    position: u64,
    pub(crate) calls: VecDeque<Call>,
    pub(crate) crash_at: Option<Point>,
}

impl Host {
    /// A machine that has never run. No other may have a `serial` close to this one.
    pub(crate) fn new(config: Config, now: Now, serial: u32) -> Host {
        Host {
            config: Arc::new(config),
            node: None,
            released: false,
            serial,
            now,
            durable: Vec::new(),
            unsynced: Vec::new(),
            position: 0,
            calls: VecDeque::new(),
            crash_at: None,
        }
    }

    /// The running node, unless it is down.
    pub fn node(&self) -> Option<&Node> {
        self.node.as_ref()
    }

    /// Whether something waits for the log to be synced.
    pub fn wants_sync(&self) -> bool {
        self.unsynced.iter().any(|(_, urgent)| *urgent)
    }

    /// Whether a call waits for the resource.
    pub fn wants_answer(&self) -> bool {
        !self.calls.is_empty()
    }

    pub(crate) fn link(&self) -> Option<Link> {
        Some(Link { released: self.released, ..*self.node.as_ref()?.own_link() })
    }

    pub(crate) fn pass(&mut self, time: Duration) {
        self.now.monotonic += time;
        self.now.wall += time.as_micros() as u64;
    }

    /// Steps the wall clock by this many microseconds, and leaves the monotonic one alone.
    pub fn step_clock(&mut self, micros: i64) {
        self.now.wall = self.now.wall.saturating_add_signed(micros);
    }

    /// Gives the node another cluster file for its next start.
    pub fn use_file(&mut self, layout: &Layout) {
        let config = Config { store: self.config.store, ..layout.config(self.config.name) };
        self.config = Arc::new(config);
    }

    /// What a backup of the log would hold.
    pub fn log(&self) -> &Log {
        &self.durable
    }

    /// Gives the node another log for its next start, and returns the one that it had. On an empty log it
    /// starts as a new witness.
    pub fn swap_log(&mut self, log: Log) -> Log {
        assert!(self.node.is_none(), "a running node keeps its log");
        std::mem::replace(&mut self.durable, log)
    }

    /// A number that no run and no log has had.
    pub(crate) fn next_serial(&mut self) -> u32 {
        self.serial += 1;
        self.serial
    }

    /// Creates a log, if the node needs one and has none.
    pub(crate) fn create_log(&mut self) {
        if self.durable.is_empty() && self.config.has_log(self.config.name) {
            let birth = self.now.wall + self.config.timeouts.clock_skew.as_micros() as u64;
            let second = match self.released {
                true => Record::Cutover(Cutover::open(&self.config)),
                false => Record::Identified(self.next_serial().into()),
            };
            self.durable = vec![Record::Born(birth), second];
        }
    }

    /// Starts a process from the durable records alone.
    pub(crate) fn start(&mut self) {
        self.create_log();
        let mut log = Replayed::default();
        self.durable.iter().for_each(|record| log.apply(record.clone()));
        let log = (!self.durable.is_empty()).then_some(log);
        self.node = Some(Node::new(self.config.clone(), self.next_serial(), log));
    }

    pub(crate) fn crash(&mut self) {
        self.node = None;
        self.unsynced.clear();
        self.position = 0;
        self.calls.clear();
        self.crash_at = None;
    }

    /// Syncs the log, and returns how many of this process's records are durable.
    pub(crate) fn sync(&mut self) -> u64 {
        self.position += self.unsynced.len() as u64;
        self.durable.extend(self.unsynced.drain(..).map(|(record, _)| record));
        self.position
    }

    /// Replaces the log with a snapshot.
    pub(crate) fn compact(&mut self) {
        if let Some(node) = &self.node {
            self.durable.clear();
            node.snapshot(|record| self.durable.push(record));
        }
    }

    /// Whether the record that `message` reveals would survive a crash.
    pub(crate) fn may_send(&self, message: &Message) -> bool {
        let mut durable = self.durable.iter();
        match *message {
            Message::Promised { id, ballot, .. } => {
                self.durable.contains(&Record::Promised { id, ballot })
            }
            Message::Accepted { id, ballot } => durable.any(|record| {
                matches!(*record, Record::Accepted { id: i, ballot: b, .. } if (i, b) == (id, ballot))
            }),
            Message::Chartered { run } => durable
                .any(|record| matches!(record, Record::Chartered { runs, .. } if runs.contains(&run))),
            Message::Cutover { ref cutover, .. } if !self.durable.is_empty() => durable
                .any(|record| matches!(record, Record::Cutover(ours) if ours.stage >= cutover.stage)),
            _ => true,
        }
    }
}
