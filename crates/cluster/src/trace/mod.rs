//! Records spans for OpenTelemetry.
//!
//! A transaction's spans go in the trace of its caller, if that has named a [`Parent`]. Nodes pass the parent on to
//! each other. Everything else follows from a hash of the transaction's id: the ids of the spans that have children,
//! and the trace's id if there is no parent. So any process can place its spans, even after a takeover.

#[cfg(feature = "otel")]
mod export;
mod parent;

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use assent_core::TxId;
use tokio::sync::{mpsc, oneshot};

use self::parent::SAMPLED;
pub use self::parent::{Parent, TRACEPARENT};
use crate::Cluster;

/// For how many transactions a process remembers the parent.
const PARENTS: usize = 1 << 14;

/// Which part of a transaction a span covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The client's commit, below the client's own span if it has named one.
    Commit,
    /// The owner's round, below the span that the client has named.
    Round,
    /// Another node's takeover, below the same.
    Takeover,
    /// The named step of a participant, below the round.
    Branch(&'static str),
}

/// Something that took time, and has just ended.
#[derive(Debug)]
pub struct Span {
    /// Its transaction.
    pub id: TxId,
    /// What it covers.
    pub part: Part,
    /// When it began.
    pub began: SystemTime,
    /// How it ended, in one word.
    pub outcome: &'static str,
}

/// An entry in the export queue.
#[cfg_attr(not(feature = "otel"), expect(dead_code))]
enum Item {
    /// A span, the time at which it ended, and its transaction's parent.
    Span(Span, SystemTime, Option<Parent>),
    /// A marker whose sender is dropped once the spans before it have been dealt with.
    Flush(oneshot::Sender<()>),
}

/// The ids that follow from a transaction's id: the parts of the SHA-256 hash of its text.
struct Derived {
    trace: u128,
    commit: u64,
    #[cfg_attr(not(feature = "otel"), expect(dead_code))]
    round: u64,
}

impl Derived {
    fn of(id: TxId) -> Derived {
        let hash = ring::digest::digest(&ring::digest::SHA256, id.to_string().as_bytes());
        let number = |bytes: &[u8]| bytes.iter().fold(0, |n, byte| n << 8 | u128::from(*byte));
        let [trace, commit, round] = [0..16, 16..24, 24..32].map(|at| number(&hash.as_ref()[at]));
        Derived { trace, commit: commit as u64, round: round as u64 }
    }
}

/// The parents of recent transactions.
#[derive(Debug, Default)]
struct Parents {
    by_id: HashMap<TxId, Parent>,
    /// The keys of `by_id`, in the order in which they came.
    order: VecDeque<TxId>,
}

/// Sends spans to the cluster's collector. Spans are dropped if the collector is slow or down.
#[derive(Clone, Debug)]
pub struct Tracer {
    queue: mpsc::Sender<Item>,
    sample: f64,
    parents: Arc<Mutex<Parents>>,
}

impl Tracer {
    /// Starts exporting the spans of `service`. Returns `None` unless the cluster file names a
    /// collector and the build has the cargo feature `otel`.
    pub fn start(cluster: &Cluster, service: &str) -> Option<Tracer> {
        #[cfg(feature = "otel")]
        let queue = export::start(cluster, service);
        #[cfg(not(feature = "otel"))]
        let queue = cluster.settings().tracing.otlp_endpoint.as_ref().and_then(|_| {
            tracing::warn!("{service} exports no spans: build it with the cargo feature `otel`");
            None
        });
        let sample = cluster.settings().tracing.sample;
        Some(Tracer { queue: queue?, sample, parents: Arc::default() })
    }

    fn parents(&self) -> MutexGuard<'_, Parents> {
        self.parents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Puts this process's later spans of `id` below `parent`.
    pub fn adopt(&self, id: TxId, parent: Parent) {
        let Parents { by_id, order } = &mut *self.parents();
        if by_id.insert(id, parent).is_none() {
            order.push_back(id);
        }
        if order.len() > PARENTS
            && let Some(oldest) = order.pop_front()
        {
            by_id.remove(&oldest);
        }
    }

    /// The parent of `id`, if this process has been told of one.
    pub fn parent(&self, id: TxId) -> Option<Parent> {
        self.parents().by_id.get(&id).copied()
    }

    /// What a client names to the TM as the parent: its own span of the commit, if it will record one.
    pub fn below_commit(&self, id: TxId) -> Option<Parent> {
        let parent = self.parent(id);
        if !self.samples(id) {
            return parent;
        }
        let Derived { trace, commit: span, .. } = Derived::of(id);
        Some(Parent { span, ..parent.unwrap_or(Parent { trace, span, flags: SAMPLED }) })
    }

    /// Whether `id` is traced. Its caller decides that, and otherwise every process gives the same answer.
    pub fn samples(&self, id: TxId) -> bool {
        // Multiplicative hashing spreads consecutive times evenly over 32 bits.
        let scattered = id.stamp().time.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let by_chance = (scattered as f64) < self.sample * (1u64 << 32) as f64;
        self.parent(id).map_or(by_chance, |parent| parent.flags & SAMPLED != 0)
    }

    /// Queues a span, unless its transaction is not sampled or the queue is full.
    pub fn record(&self, span: Span) {
        if self.samples(span.id) {
            let parent = self.parent(span.id);
            let _ = self.queue.try_send(Item::Span(span, SystemTime::now(), parent));
        }
    }

    /// Waits up to a second until the queued spans have been sent or dropped.
    pub async fn flush(&self) {
        let (sender, sent) = oneshot::channel();
        let _ = self.queue.try_send(Item::Flush(sender));
        let _ = tokio::time::timeout(std::time::Duration::from_secs(1), sent).await;
    }
}

#[cfg(test)]
mod tests {
    use assent_core::{Protocol, Stamp};

    use super::*;

    fn id(time: u64) -> TxId {
        TxId::new(Stamp { time, node: 1, incarnation: 1 }, Protocol::TwoPhase)
    }

    #[test]
    fn a_sampler_that_reads_the_low_bytes_keeps_its_share_of_one_run() {
        let is_kept = |time: &u64| Derived::of(id(*time)).trace % (1 << 56) < (1 << 56) / 10;
        assert!((900..1100).contains(&(0..10_000).filter(is_kept).count()));
    }

    #[test]
    fn the_oldest_parents_are_forgotten() {
        let tracer = Tracer { queue: mpsc::channel(1).0, sample: 0.0, parents: Arc::default() };
        let times = 0..PARENTS as u64 + 1;
        times.rev().for_each(|time| tracer.adopt(id(time), Parent { trace: 1, span: 1, flags: 1 }));
        assert_eq!([0, PARENTS as u64].map(|time| tracer.samples(id(time))), [true, false]);
    }
}
