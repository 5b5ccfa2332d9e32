//! Spans for OpenTelemetry.
//!
//! A transaction's id is its trace's id, and the ids of the client's and the owner's spans are
//! fixed. So every process can place its spans in the one trace, after a takeover too, and no
//! message carries a context.

#[cfg(feature = "otel")]
mod export;

use std::time::SystemTime;

use assent_core::TxId;
use tokio::sync::{mpsc, oneshot};

use crate::Cluster;

/// Which part of a transaction a span covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The client's commit: the root.
    Commit,
    /// The owner's round, below the root.
    Round,
    /// Another node's takeover, below the root.
    Takeover,
    /// A step of a participant's, below the round.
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

#[cfg_attr(not(feature = "otel"), expect(dead_code))]
enum Item {
    Span(Span, SystemTime),
    Flush(oneshot::Sender<()>),
}

/// Sends spans to the cluster's collector. If that is slow or down, they are dropped.
#[derive(Clone, Debug)]
pub struct Tracer {
    queue: mpsc::Sender<Item>,
    sample: f64,
}

impl Tracer {
    /// Starts the export of the spans of `service`, if the cluster file and the build have it.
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
        let scattered = id.stamp().time.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (scattered as f64) < self.sample * (1u64 << 32) as f64
    }

    /// Queues a span.
    pub fn record(&self, span: Span) {
        if self.samples(span.id) {
            let _ = self.queue.try_send(Item::Span(span, SystemTime::now()));
        }
    }

    /// Waits until what is queued is sent or dropped, for a second at the most.
    pub async fn flush(&self) {
        let (sender, sent) = oneshot::channel();
        let _ = self.queue.try_send(Item::Flush(sender));
        let _ = tokio::time::timeout(std::time::Duration::from_secs(1), sent).await;
    }
}
