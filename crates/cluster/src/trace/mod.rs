//! Records spans for OpenTelemetry.
//!
//! The trace id is derived from the transaction's id, and the client's and the owner's spans have
//! fixed span ids. Every process can therefore place its spans in the right trace, even after a
//! takeover, although no message carries a trace context.

#[cfg(feature = "otel")]
mod export;

use std::time::SystemTime;

use assent_core::TxId;
use tokio::sync::{mpsc, oneshot};

use crate::Cluster;

/// Which part of a transaction a span covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The client's commit, which is the root span.
    Commit,
    /// The owner's round, below the root.
    Round,
    /// Another node's takeover, below the root.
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
    /// A span, and the time at which it ended.
    Span(Span, SystemTime),
    /// A marker whose sender is dropped once the spans before it have been dealt with.
    Flush(oneshot::Sender<()>),
}

/// Sends spans to the cluster's collector. Spans are dropped if the collector is slow or down.
#[derive(Clone, Debug)]
pub struct Tracer {
    queue: mpsc::Sender<Item>,
    sample: f64,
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
        Some(Tracer { queue: queue?, sample: cluster.settings().tracing.sample })
    }

    /// Whether `id` is traced. Every process gives the same answer.
    pub fn samples(&self, id: TxId) -> bool {
        // Multiplicative hashing spreads consecutive times evenly over 32 bits.
        let scattered = id.stamp().time.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (scattered as f64) < self.sample * (1u64 << 32) as f64
    }

    /// Queues a span, unless its transaction is not sampled or the queue is full.
    pub fn record(&self, span: Span) {
        if self.samples(span.id) {
            let _ = self.queue.try_send(Item::Span(span, SystemTime::now()));
        }
    }

    /// Waits up to a second until the queued spans have been sent or dropped.
    pub async fn flush(&self) {
        let (sender, sent) = oneshot::channel();
        let _ = self.queue.try_send(Item::Flush(sender));
        let _ = tokio::time::timeout(std::time::Duration::from_secs(1), sent).await;
    }
}
