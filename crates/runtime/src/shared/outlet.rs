//! The sending side of a stream: a queue that is bounded in bytes, and never makes the node wait.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use assent_proto::v1::envelope::Kind;
use assent_proto::v1::{Envelope, Ping};
use futures_util::Stream;
use prost::Message;
use tokio::sync::watch;

#[derive(Default)]
struct Waiting {
    envelopes: VecDeque<(Envelope, usize)>,
    bytes: usize,
    writer: Option<Waker>,
    closed: bool,
}

#[derive(Clone, Copy, Default)]
struct Signals {
    closed: Option<&'static str>,
    pong: u64,
}

/// The envelopes that wait to go out on one stream.
#[derive(Clone)]
pub(crate) struct Queue {
    /// Tells this stream from a later one to the same peer.
    pub(crate) stream: u64,
    limit: usize,
    waiting: Arc<Mutex<Waiting>>,
    signals: watch::Sender<Signals>,
}

/// A queue of at most `limit` bytes, and the stream that empties it.
pub(crate) fn queue(limit: usize) -> (Queue, impl Stream<Item = Envelope> + Send + 'static) {
    static STREAMS: AtomicU64 = AtomicU64::new(0);
    let stream = STREAMS.fetch_add(1, Ordering::Relaxed);
    let queue = Queue { stream, limit, waiting: Arc::default(), signals: Default::default() };
    let source = queue.clone();
    let output = futures_util::stream::poll_fn(move |cx| {
        let mut waiting = source.lock();
        match waiting.envelopes.pop_front() {
            Some((envelope, bytes)) => {
                waiting.bytes -= bytes;
                Poll::Ready(Some(envelope))
            }
            None if waiting.closed => Poll::Ready(None),
            None => {
                waiting.writer = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    });
    (queue, output)
}

impl Queue {
    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn send(&self, envelopes: impl Iterator<Item = Envelope>) {
        let mut waiting = self.lock();
        if waiting.closed {
            return;
        }
        // The peer is stuck. The protocol repeats what matters once it has reconnected.
        if waiting.bytes > self.limit {
            drop(waiting);
            return self.close("it does not read its stream (limits.queue_bytes)");
        }
        for envelope in envelopes {
            let bytes = size_of::<Envelope>() + envelope.encoded_len();
            waiting.bytes += bytes;
            waiting.envelopes.push_back((envelope, bytes));
        }
        if let Some(writer) = waiting.writer.take() {
            writer.wake();
        }
    }

    pub(crate) fn send_one(&self, kind: Kind) {
        self.send([Envelope { kind: Some(kind) }].into_iter());
    }

    pub(crate) fn close(&self, reason: &'static str) {
        let writer = {
            let mut waiting = self.lock();
            std::mem::replace(&mut *waiting, Waiting { closed: true, ..Waiting::default() }).writer
        };
        writer.inspect(Waker::wake_by_ref);
        self.signals.send_modify(|signals| signals.closed = signals.closed.or(Some(reason)));
    }

    /// Waits until the queue is closed, and returns why it was.
    pub(crate) async fn closed(&self) -> &'static str {
        let mut signals = self.signals.subscribe();
        let closed = signals.wait_for(|signals| signals.closed.is_some()).await;
        closed.ok().and_then(|signals| signals.closed).unwrap_or_default()
    }

    pub(crate) fn on_pong(&self, token: u64) {
        self.signals.send_modify(|signals| signals.pong = token);
    }

    pub(crate) fn outlet(&self, batches: bool) -> Outlet {
        let (queue, batch) = (self.clone(), batches.then(Vec::new));
        Outlet { stream: self.stream, queue, envelopes: Vec::new(), batch, urgent: false }
    }
}

/// The size from which a batch takes no more messages.
const BATCH_BYTES: usize = 256 << 10;

/// The node's end of a [`Queue`]. Dropping it ends the stream.
pub(crate) struct Outlet {
    pub(crate) stream: u64,
    queue: Queue,
    envelopes: Vec<Envelope>,
    /// The messages after those, if the peer reads batches.
    batch: Option<Vec<u8>>,
    urgent: bool,
}

impl Outlet {
    pub(crate) fn push(&mut self, message: assent_core::Message) {
        // No client waits for a Settled, so it rides on the next write.
        self.urgent |= !matches!(message, assent_core::Message::Settled { .. });
        match &mut self.batch {
            None => self.envelopes.push(assent_proto::encode_message(message)),
            Some(batch) => {
                if batch.is_empty() {
                    batch.reserve(4096);
                }
                assent_proto::append_message(message, batch);
                if batch.len() >= BATCH_BYTES {
                    self.close_batch();
                }
            }
        }
    }

    fn close_batch(&mut self) {
        let batch = self.batch.as_mut().filter(|batch| !batch.is_empty()).map(std::mem::take);
        self.envelopes.extend(batch.map(|batch| Envelope { kind: Some(Kind::Batch(batch)) }));
    }

    /// Sends what was pushed if any of it is urgent, or if `all` must go.
    pub(crate) fn flush(&mut self, all: bool) {
        if std::mem::take(&mut self.urgent) || all {
            self.close_batch();
            if !self.envelopes.is_empty() {
                self.queue.send(self.envelopes.drain(..));
            }
        }
    }

    /// Waits until the peer has all that was pushed, or the stream has ended.
    pub(crate) async fn delivered(&mut self) {
        self.flush(true);
        let mut signals = self.queue.signals.subscribe();
        let token = signals.borrow().pong.wrapping_add(1).max(1);
        self.queue.send_one(Kind::Ping(Ping { token, etcd_birth: 0 }));
        let _ = signals.wait_for(|signals| signals.pong == token || signals.closed.is_some()).await;
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        self.queue.close("this node closed the stream");
    }
}
