//! The queue of replies to one client.
//!
//! The event loop must never wait for a client. A handler therefore reserves a slot for the reply
//! before it passes a request on. If the client leaves too many bytes unread, its stream is ended
//! with an error.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, ready};

use assent_proto::v1;
use futures_util::Stream;
use prost::Message;
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc};
use tonic::Status;

/// Counts the bytes of the replies that a client has not read.
struct Backlog {
    /// The unread bytes. An overflow sets this to [`OVERFLOWED`], and it never returns to normal.
    bytes: AtomicUsize,
    limit: usize,
    overflow: Notify,
}

/// The byte count that marks an overflow. A reply that is being read at that moment still subtracts
/// its size, so any count above half of this means the same.
const OVERFLOWED: usize = usize::MAX / 2;

/// The sending end of one client's queue, from which slots are reserved.
pub(crate) struct Replies {
    sender: mpsc::Sender<(v1::Reply, usize)>,
    backlog: Arc<Backlog>,
}

/// A reserved slot for the reply to one request.
pub(crate) struct Replier {
    /// The token that the client gave its request, which the reply must repeat.
    pub(crate) token: u64,
    /// Whether the reply may wait for another one, or for the next tick.
    pub(crate) can_wait: bool,
    /// What the request has taken from its sender's budget.
    pub(crate) charge: Option<OwnedSemaphorePermit>,
    slot: mpsc::OwnedPermit<(v1::Reply, usize)>,
    backlog: Arc<Backlog>,
}

/// Creates a queue of `count` slots that overflows past `limit` unread bytes, and the stream that
/// takes replies from it.
pub(crate) fn replies(
    count: usize,
    limit: usize,
) -> (Replies, impl Stream<Item = Result<v1::Reply, Status>> + Unpin) {
    let (sender, mut receiver) = mpsc::channel(count);
    let backlog = Arc::new(Backlog { bytes: AtomicUsize::new(0), limit, overflow: Notify::new() });
    let replies = Replies { sender, backlog: backlog.clone() };
    let stream = futures_util::stream::poll_fn(move |cx| {
        if backlog.bytes.load(Relaxed) > OVERFLOWED / 2 {
            let message = "this client does not read its replies (limits.queue_bytes)";
            return Poll::Ready(Some(Err(Status::resource_exhausted(message))));
        }
        Poll::Ready(ready!(receiver.poll_recv(cx)).map(|(reply, bytes)| {
            backlog.bytes.fetch_sub(bytes, Relaxed);
            Ok(reply)
        }))
    });
    (replies, stream)
}

impl Replies {
    /// Waits for a free slot. Returns `None` if the client has gone.
    pub(crate) async fn reserve(&self, token: u64) -> Option<Replier> {
        let slot = self.sender.clone().reserve_owned().await.ok()?;
        Some(Replier { token, can_wait: false, charge: None, slot, backlog: self.backlog.clone() })
    }

    /// Waits until a reply has been dropped because the client left too much unread.
    pub(crate) async fn overflowed(&self) {
        self.backlog.overflow.notified().await;
    }
}

impl Replier {
    /// Queues the reply. If too much is unread, it ends the client's stream instead.
    pub(crate) fn send(self, reply: v1::Reply) {
        let Backlog { bytes, limit, overflow } = &*self.backlog;
        if bytes.load(Relaxed) > *limit {
            bytes.store(OVERFLOWED, Relaxed);
            return overflow.notify_one();
        }
        let size = reply.encoded_len();
        bytes.fetch_add(size, Relaxed);
        self.slot.send((reply, size));
    }
}
