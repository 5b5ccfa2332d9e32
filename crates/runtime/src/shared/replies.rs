//! The replies that wait for one client. The node never waits for it, and holds only so much for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, ready};

use assent_proto::v1;
use futures_util::Stream;
use prost::Message;
use tokio::sync::{Notify, mpsc};
use tonic::Status;

struct Backlog {
    /// Never falls back once it has overflowed.
    bytes: AtomicUsize,
    limit: usize,
    overflow: Notify,
}

const OVERFLOWED: usize = usize::MAX / 2;

/// Hands out the places for one client's replies.
pub(crate) struct Replies {
    sender: mpsc::Sender<(v1::Reply, usize)>,
    backlog: Arc<Backlog>,
}

/// Where one reply goes: a place that is already reserved.
pub(crate) struct Replier {
    pub(crate) token: u64,
    slot: mpsc::OwnedPermit<(v1::Reply, usize)>,
    backlog: Arc<Backlog>,
}

/// Room for `count` replies of `limit` bytes in all, and the stream of them.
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
    /// Waits for a place. `None` if the client has gone.
    pub(crate) async fn reserve(&self, token: u64) -> Option<Replier> {
        let slot = self.sender.clone().reserve_owned().await.ok()?;
        Some(Replier { token, slot, backlog: self.backlog.clone() })
    }

    /// Waits until a reply has been dropped for want of room.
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
