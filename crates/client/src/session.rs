//! A session: one gRPC stream to one TM, shared by all of a client's requests.
//!
//! Each request carries a token, which the TM copies into its reply, so replies may come in any
//! order.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use assent_cluster::dial::{Caller, Failure, connect};
use assent_cluster::settings::NodeSettings;
use assent_cluster::text::root_cause;
use assent_core::{Reply, Request};
use assent_proto::v1::transactions_client::TransactionsClient;
use assent_proto::{MAX_MESSAGE, decode_reply, v1};
use foldhash::HashMap;
use futures_util::StreamExt;
use tokio::sync::{mpsc, oneshot};
use tonic::Streaming;

use crate::{Cluster, Protocol, TxId};

/// How many requests may be queued for sending. When the queue is full, callers wait.
const QUEUE: usize = 4096;

/// Converts a request to its gRPC form. The session adds the token when it sends the request.
pub(crate) fn wire(request: Request) -> v1::request::Kind {
    assent_proto::encode_request(0, request).kind.expect("a client's request has a wire form")
}

/// The protocol and timeout that an id is issued with. A prefetched id can serve only a
/// transaction that wants the same ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct IdOptions {
    pub(crate) protocol: Protocol,
    pub(crate) timeout: Duration,
}

impl IdOptions {
    /// True if an id that was requested at `asked` has used too much of its timeout to be given to
    /// a new transaction.
    pub(crate) fn is_stale(self, asked: Instant) -> bool {
        asked.elapsed() > (self.timeout / 10).min(Duration::from_secs(1))
    }
}

/// An id that was requested before any transaction needed it.
struct Prefetched {
    id: TxId,
    options: IdOptions,
    asked: Instant,
}

impl Prefetched {
    fn is_stale(&self) -> bool {
        self.options.is_stale(self.asked)
    }
}

/// Where the reply to a request goes.
enum Waiter {
    Caller(oneshot::Sender<Reply>),
    /// The request is a Begin, and its id is kept for a later transaction.
    Prefetch {
        options: IdOptions,
        asked: Instant,
    },
}

/// The state that callers share with the task that reads replies.
#[derive(Default)]
struct Table {
    /// Why the stream has ended, once it has.
    closed: Option<String>,
    last_token: u64,
    /// The requests that have no reply yet, by token.
    waiters: HashMap<u64, Waiter>,
    /// Unused ids, oldest first.
    prefetched: VecDeque<Prefetched>,
}

pub(crate) struct Session {
    requests: mpsc::Sender<v1::Request>,
    table: Mutex<Table>,
}

impl Session {
    /// Connects to `tm`. The caller must pass the returned stream to `read`, or no reply arrives.
    pub(crate) async fn open(
        cluster: &Cluster,
        tm: &NodeSettings,
    ) -> Result<(Arc<Session>, Streaming<v1::Reply>), Failure> {
        let channel = connect(cluster, tm, Caller::Client).await?;
        let (requests, mut queue) = mpsc::channel(QUEUE);
        let output = futures_util::stream::poll_fn(move |cx| queue.poll_recv(cx));
        let mut client = TransactionsClient::new(channel).max_decoding_message_size(MAX_MESSAGE);
        let replies = client.session(output).await?;
        Ok((Arc::new(Session { requests, table: Mutex::default() }), replies.into_inner()))
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn send(&self, slot: mpsc::Permit<'_, v1::Request>, kind: v1::request::Kind, waiter: Waiter) {
        let mut table = self.table();
        // A closed session gets no more replies. Dropping the waiter wakes its caller at once.
        if table.closed.is_none() {
            table.last_token += 1;
            let token = table.last_token;
            let can_wait = matches!(waiter, Waiter::Prefetch { .. });
            table.waiters.insert(token, waiter);
            slot.send(v1::Request { token, kind: Some(kind), can_wait });
        }
    }

    /// Sends a request and waits for its reply. Returns `None` if the stream breaks first.
    pub(crate) async fn ask(&self, kind: v1::request::Kind) -> Option<Reply> {
        let (sender, reply) = oneshot::channel();
        self.send(self.requests.reserve().await.ok()?, kind, Waiter::Caller(sender));
        reply.await.ok()
    }

    /// Sends a request without waiting, and discards its reply.
    pub(crate) fn send_and_forget(&self, kind: v1::request::Kind) {
        self.try_send(kind, Waiter::Caller(oneshot::channel().0));
    }

    /// Asks for an id without waiting. `take_prefetched` returns it once it has arrived.
    pub(crate) fn prefetch_id(&self, options: IdOptions) {
        let IdOptions { protocol, timeout } = options;
        let begin = Request::Begin { protocol, timeout: Some(timeout), participants: vec![] };
        self.try_send(wire(begin), Waiter::Prefetch { options, asked: Instant::now() });
    }

    /// Sends a request, or drops it if the queue is full.
    fn try_send(&self, kind: v1::request::Kind, waiter: Waiter) {
        if let Ok(slot) = self.requests.try_reserve() {
            self.send(slot, kind, waiter);
        }
    }

    /// Takes the oldest prefetched id that has these options and is not stale.
    pub(crate) fn take_prefetched(&self, options: IdOptions) -> Option<TxId> {
        let mut table = self.table();
        while table.prefetched.front().is_some_and(Prefetched::is_stale) {
            table.prefetched.pop_front();
        }
        let usable = |kept: &Prefetched| kept.options == options && !kept.is_stale();
        let at = table.prefetched.iter().position(usable)?;
        table.prefetched.remove(at).map(|kept| kept.id)
    }

    /// Passes each reply to its waiter until the stream ends, and returns why it ended.
    pub(crate) async fn read(&self, replies: Streaming<v1::Reply>) -> String {
        let mut replies = replies.ready_chunks(256);
        while let Some(chunk) = replies.next().await {
            let mut table = self.table();
            for reply in chunk {
                let (token, reply) = match reply.map(|r| (r.token, decode_reply(r.kind))) {
                    Ok((token, Ok(reply))) => (token, reply),
                    Ok((_, Err(error))) => return format!("a malformed reply: {error}"),
                    Err(status) => return root_cause(&status),
                };
                match (table.waiters.remove(&token), reply) {
                    (Some(Waiter::Caller(caller)), reply) => drop(caller.send(reply)),
                    (Some(Waiter::Prefetch { options, asked }), Reply::Begun(id)) => {
                        table.prefetched.push_back(Prefetched { id, options, asked });
                    }
                    _ => {}
                }
            }
        }
        "it closed the stream".into()
    }

    /// Fails every request that is still waiting, and discards the prefetched ids.
    pub(crate) fn close(&self, reason: String) {
        *self.table() = Table { closed: Some(reason), ..Table::default() };
    }

    /// Why the stream has ended, if it has.
    pub(crate) fn why_closed(&self) -> Option<String> {
        self.table().closed.clone()
    }
}
