//! The sending side of a link.
//!
//! The event loop collects a turn's messages in an [`Outlet`] and flushes them into a [`Queue`],
//! from which the gRPC stream takes them. Sending never waits. If a peer reads too slowly and its
//! queue grows past `limits.queue_bytes`, the link is closed instead.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use assent_proto::Batch;
use assent_proto::v1::envelope::Kind;
use assent_proto::v1::{Envelope, Ping};
use futures_util::Stream;
use prost::Message;
use tokio::sync::watch;

/// The contents of a [`Queue`].
#[derive(Default)]
struct Waiting {
    /// Each envelope, with the bytes that it counts for.
    envelopes: VecDeque<(Envelope, usize)>,
    bytes: usize,
    /// The latest heartbeat. It goes before the other envelopes, once the Hello has gone.
    heartbeat: Option<Ping>,
    has_begun: bool,
    /// What goes only when no envelope is waiting, and does not count against the limit.
    extras: VecDeque<Kind>,
    /// Wakes the gRPC stream when there is something to send.
    writer: Option<Waker>,
    closed: bool,
}

/// The changes to a [`Queue`] that other tasks wait for.
#[derive(Clone, Copy, Default)]
struct Signals {
    /// Why the queue was closed, once it has been.
    closed: Option<&'static str>,
    /// The token in the peer's latest Pong.
    pong: u64,
}

/// The envelopes that wait to go out on one stream.
#[derive(Clone)]
pub(crate) struct Queue {
    /// A number that distinguishes this stream from any other to the same peer.
    pub(crate) stream: u64,
    limit: usize,
    waiting: Arc<Mutex<Waiting>>,
    signals: watch::Sender<Signals>,
}

/// Creates a queue that holds about `limit` bytes, and the stream that takes envelopes from it.
pub(crate) fn queue(limit: usize) -> (Queue, impl Stream<Item = Envelope> + Send + 'static) {
    static STREAMS: AtomicU64 = AtomicU64::new(0);
    let stream = STREAMS.fetch_add(1, Ordering::Relaxed);
    let queue = Queue { stream, limit, waiting: Arc::default(), signals: Default::default() };
    let source = queue.clone();
    let output = futures_util::stream::poll_fn(move |cx| {
        let mut waiting = source.lock();
        if waiting.has_begun
            && let Some(ping) = waiting.heartbeat.take()
        {
            return Poll::Ready(Some(Envelope { kind: Some(Kind::Ping(ping)) }));
        }
        match waiting.envelopes.pop_front() {
            Some((envelope, bytes)) => {
                waiting.has_begun = true;
                waiting.bytes -= bytes;
                Poll::Ready(Some(envelope))
            }
            None if waiting.closed => Poll::Ready(None),
            None if waiting.has_begun && !waiting.extras.is_empty() => {
                Poll::Ready(Some(Envelope { kind: waiting.extras.pop_front() }))
            }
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
        // The peer is not reading, so drop the link. The protocol sends again whatever still
        // matters once the peer has reconnected.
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

    /// Sends a heartbeat ahead of whatever is waiting, and in place of one that has not gone yet.
    pub(crate) fn send_heartbeat(&self, ping: Ping) {
        let mut waiting = self.lock();
        waiting.heartbeat = Some(ping).filter(|_| !waiting.closed);
        if let Some(writer) = waiting.writer.take() {
            writer.wake();
        }
    }

    /// Sends what `make` returns whenever the stream is idle. It does not call `make` while earlier extras wait.
    pub(crate) fn send_extras(&self, make: impl FnOnce() -> Vec<Kind>) {
        if !self.lock().extras.is_empty() {
            return;
        }
        let extras = make();
        let mut waiting = self.lock();
        waiting.extras = extras.into();
        if let Some(writer) = waiting.writer.take() {
            writer.wake();
        }
    }

    /// Discards the waiting envelopes and ends the stream. Only the first `reason` is kept.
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

    /// Notes that the peer has answered the Ping with this token.
    pub(crate) fn on_pong(&self, token: u64) {
        self.signals.send_modify(|signals| signals.pong = token);
    }

    /// Waits until the peer has received all that was sent, and returns true. It returns false if the
    /// stream ends first.
    pub(crate) async fn answers(&self) -> bool {
        let mut signals = self.signals.subscribe();
        // The stream keeps its order, so the Pong shows that everything before the Ping has
        // arrived. The token must not be 0, which marks a heartbeat and gets no Pong.
        let token = signals.borrow().pong.wrapping_add(1).max(1);
        self.send_one(Kind::Ping(Ping { token, ..Ping::default() }));
        let ended = signals.wait_for(|signals| signals.pong == token || signals.closed.is_some());
        ended.await.is_ok_and(|signals| signals.closed.is_none())
    }

    /// Creates the event loop's end of this queue.
    pub(crate) fn outlet(&self, framing: Framing) -> Outlet {
        let queue = self.clone();
        let batch = (framing != Framing::Single).then(|| Batch::new(framing == Framing::Repeats));
        Outlet {
            stream: self.stream,
            queue,
            envelopes: Vec::new(),
            batch,
            urgent: false,
            synced: None,
        }
    }
}

/// How an [`Outlet`] packs messages into envelopes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    /// Each message has its own envelope. Every peer can read this.
    Single,
    /// Many messages share an envelope. A peer says in its Hello whether it can read this.
    Batches,
    /// Those batches also leave out what their messages have in common. The Hello says this too.
    Repeats,
}

/// When [`Outlet::flush`] sends the messages that are waiting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flush {
    /// Send them only if at least one is urgent.
    IfUrgent,
    /// Send them in any case.
    All,
}

/// A batch takes no more messages once it has this many bytes.
const BATCH_BYTES: usize = 256 << 10;

/// The event loop's end of a [`Queue`]. Dropping it ends the stream.
pub(crate) struct Outlet {
    pub(crate) stream: u64,
    queue: Queue,
    /// The envelopes that are complete and wait for the next flush.
    envelopes: Vec<Envelope>,
    /// The messages that follow `envelopes`. It is `None` with [`Framing::Single`].
    batch: Option<Batch>,
    /// Whether an urgent message was pushed since the last flush.
    urgent: bool,
    /// How far the peer was last told that the log has synced. It is `None` if the peer is not told.
    synced: Option<u64>,
}

impl Outlet {
    /// Has every later flush tell the peer how far the log has synced (E2).
    pub(crate) fn tell_synced(&mut self) {
        self.synced = Some(0);
    }

    /// Adds a message, which waits here until it is flushed.
    pub(crate) fn push(&mut self, message: assent_core::Message) {
        // No client waits for a Settled, so it can wait for another message or for the next tick.
        self.urgent |= !matches!(message, assent_core::Message::Settled { .. });
        match &mut self.batch {
            None => self.envelopes.push(assent_proto::encode_message(message)),
            Some(batch) => {
                batch.push(message);
                if batch.size() >= BATCH_BYTES {
                    self.close_batch();
                }
            }
        }
    }

    /// Adds an envelope that goes before the next message, and may go before earlier ones of this turn.
    pub(crate) fn push_ahead(&mut self, kind: Kind) {
        self.envelopes.push(Envelope { kind: Some(kind) });
    }

    fn close_batch(&mut self) {
        self.envelopes.extend(self.batch.as_mut().and_then(Batch::take));
    }

    /// Moves the pushed messages to the queue, if `flush` calls for it. `synced` is the log's position.
    pub(crate) fn flush(&mut self, flush: Flush, synced: u64) {
        if std::mem::take(&mut self.urgent) || flush == Flush::All {
            self.close_batch();
            if let Some(told) = self.synced.as_mut().filter(|told| **told < synced) {
                *told = synced;
                self.envelopes.insert(0, Envelope { kind: Some(Kind::Synced(synced)) });
            }
            if !self.envelopes.is_empty() {
                self.queue.send(self.envelopes.drain(..));
            }
        }
    }

    /// Waits until the peer has received every flushed message, or the stream has ended.
    pub(crate) async fn delivered(&self) {
        self.queue.answers().await;
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        self.queue.close("this node closed the stream");
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, StreamExt};

    use super::*;

    #[test]
    fn extras_go_last_do_not_pile_up_and_never_close_a_full_queue() {
        let (queue, output) = queue(1);
        queue.send_one(Kind::Synced(1));
        queue.send_extras(|| vec![Kind::Synced(2)]);
        queue.send_extras(|| vec![Kind::Synced(3)]);
        let sent = output.ready_chunks(9).next().now_or_never().flatten().unwrap();
        let sent = Vec::from_iter(sent.into_iter().filter_map(|envelope| envelope.kind));
        assert_eq!(sent, [Kind::Synced(1), Kind::Synced(2)]);
    }
}
