//! One stream to one TM, shared by all of a client's requests.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use assent_cluster::dial::{Caller, Failure, connect};
use assent_cluster::settings::NodeSettings;
use assent_cluster::text::root_cause;
use assent_core::Reply;
use assent_proto::v1::transactions_client::TransactionsClient;
use assent_proto::{MAX_MESSAGE, decode_reply, v1};
use futures_util::StreamExt;
use tokio::sync::{mpsc, oneshot};
use tonic::Streaming;

use crate::{Cluster, Protocol, TxId};

/// Requests that may wait to be written. Past that, callers wait.
const QUEUE: usize = 4096;

/// The protocol and timeout that an id was issued for.
pub(crate) type Terms = (Protocol, Duration);

enum Waiter {
    Caller(oneshot::Sender<Reply>),
    /// A Begin whose id is for whoever begins next.
    Spare(Terms, Instant),
}

#[derive(Default)]
struct Table {
    closed: bool,
    last_token: u64,
    waiters: HashMap<u64, Waiter>,
    /// Ids that were fetched ahead, oldest first, with when they were asked for.
    spares: VecDeque<(TxId, Terms, Instant)>,
}

pub(crate) struct Session {
    requests: mpsc::Sender<v1::Request>,
    table: Mutex<Table>,
}

/// Whether an id that was asked for at `asked` has used up too much of its time to hand out.
pub(crate) fn is_stale((_, timeout): Terms, asked: Instant) -> bool {
    asked.elapsed() > (timeout / 10).min(Duration::from_secs(1))
}

impl Session {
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
        if !table.closed {
            table.last_token += 1;
            let token = table.last_token;
            table.waiters.insert(token, waiter);
            slot.send(v1::Request { token, kind: Some(kind) });
        }
    }

    /// Sends a request and waits for its reply. `None` if the stream broke first.
    pub(crate) async fn ask(&self, kind: v1::request::Kind) -> Option<Reply> {
        let (sender, reply) = oneshot::channel();
        self.send(self.requests.reserve().await.ok()?, kind, Waiter::Caller(sender));
        reply.await.ok()
    }

    /// Sends a request, if there is room, and does not wait. With `spare`, it is a Begin to keep.
    pub(crate) fn tell(&self, kind: v1::request::Kind, spare: Option<Terms>) {
        let waiter = match spare {
            Some(terms) => Waiter::Spare(terms, Instant::now()),
            None => Waiter::Caller(oneshot::channel().0),
        };
        if let Ok(slot) = self.requests.try_reserve() {
            self.send(slot, kind, waiter);
        }
    }

    pub(crate) fn take_spare(&self, terms: Terms) -> Option<TxId> {
        let mut table = self.table();
        while table.spares.front().is_some_and(|(_, terms, asked)| is_stale(*terms, *asked)) {
            table.spares.pop_front();
        }
        let usable = |(_, kept, asked): &(_, Terms, _)| *kept == terms && !is_stale(terms, *asked);
        let at = table.spares.iter().position(usable)?;
        table.spares.remove(at).map(|(id, ..)| id)
    }

    /// Hands out replies until the stream ends, and returns why it did.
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
                    (Some(Waiter::Spare(terms, asked)), Reply::Begun(id)) => {
                        table.spares.push_back((id, terms, asked));
                    }
                    _ => {}
                }
            }
        }
        "it closed the stream".into()
    }

    /// Wakes every caller that still waits.
    pub(crate) fn close(&self) {
        *self.table() = Table { closed: true, ..Table::default() };
    }
}
