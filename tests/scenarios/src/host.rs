//! One machine: a node's process, its log, its clocks and its calls to the resource.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use assent_core::{Call, Config, Link, Message, Node, Now, Point, Record, Witness};

/// One machine of a [`Cluster`](crate::Cluster).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Host {
    pub(crate) config: Arc<Config>,
    pub(crate) node: Option<Node>,
    pub(crate) runs: u32,
    pub(crate) now: Now,
    durable: Vec<Record>,
    /// Appended, and lost in a crash; with whether something waits for each.
    pub(crate) unsynced: Vec<(Record, bool)>,
    /// How many of this run's records are durable.
    position: u64,
    pub(crate) calls: VecDeque<Call>,
    pub(crate) crash_at: Option<Point>,
}

impl Host {
    pub(crate) fn new(config: Config, now: Now) -> Host {
        let mut host = Host {
            config: Arc::new(config),
            node: None,
            runs: 0,
            now,
            durable: Vec::new(),
            unsynced: Vec::new(),
            position: 0,
            calls: VecDeque::new(),
            crash_at: None,
        };
        host.lose_disk();
        host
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
        self.node.as_ref()?.links().next().copied()
    }

    pub(crate) fn has_log(&self) -> bool {
        self.config.has_log(self.config.name)
    }

    pub(crate) fn pass(&mut self, time: Duration) {
        self.now.monotonic += time;
        self.now.wall += time.as_micros() as u64;
    }

    pub(crate) fn lose_disk(&mut self) {
        let birth = self.now.wall + self.config.timeouts.clock_skew.as_micros() as u64;
        self.durable = vec![Record::Born(birth)];
    }

    /// Puts back a copy of the log from before its first transaction, which is never safe.
    pub fn restore_backup(&mut self) {
        self.durable.truncate(1);
    }

    /// Starts a run from the durable records alone.
    pub(crate) fn start(&mut self, number: usize) {
        let mut witness = Witness::default();
        self.durable.iter().for_each(|record| witness.apply(record.clone()));
        self.runs += 1;
        let incarnation = (number as u32) << 16 | self.runs;
        let witness = self.has_log().then_some(witness);
        self.node = Some(Node::new(self.config.clone(), incarnation, witness));
    }

    pub(crate) fn crash(&mut self) {
        self.node = None;
        self.unsynced.clear();
        self.position = 0;
        self.calls.clear();
        self.crash_at = None;
    }

    /// Syncs the log, and returns how many of this run's records are durable.
    pub(crate) fn sync(&mut self) -> u64 {
        self.position += self.unsynced.len() as u64;
        self.durable.extend(self.unsynced.drain(..).map(|(record, _)| record));
        self.position
    }

    /// Replaces the log with a snapshot.
    pub(crate) fn compact(&mut self) {
        if let Some(witness) = self.node.as_ref().and_then(Node::witness) {
            self.durable.clear();
            witness.snapshot(|record| self.durable.push(record));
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
            _ => true,
        }
    }
}
