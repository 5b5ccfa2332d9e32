//! The client: beginning transactions and asking about them.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use assent_cluster::dial::{Failure, pause};
use assent_cluster::settings::Timeouts;
use assent_cluster::trace::Tracer;
use assent_core::{RefusalKind, Reply, Request, TxStatus};
use assent_proto::v1::request::Kind;
use tokio::time::{Instant, sleep, timeout};

use crate::read::Channels;
use crate::session::{Session, Terms, is_stale};
use crate::tms::Tms;
use crate::{Cause, CauseKind, Cluster, Error, Name, Protocol, State, Status, Transaction, TxId};

/// A connection to a cluster. Clones share it, and any number of tasks may use it at once.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub(crate) cluster: Cluster,
    pub(crate) channels: Channels,
    tms: OnceLock<Tms>,
    tracer: OnceLock<Option<Tracer>>,
    last_begin: Mutex<Option<std::time::Instant>>,
}

/// How a transaction is run.
#[derive(Clone, Debug, Default)]
pub struct Options {
    protocol: Protocol,
    timeout: Option<Duration>,
    participants: Vec<Name>,
}

impl Options {
    /// 2PC, with the cluster's `timeouts.transaction`.
    pub fn new() -> Options {
        Options::default()
    }

    /// Chooses the protocol.
    #[must_use]
    pub fn protocol(self, protocol: Protocol) -> Options {
        Options { protocol, ..self }
    }

    /// How long the transaction may stay open, and how long its commit then waits for votes.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Options {
        Options { timeout: Some(timeout), ..self }
    }

    /// Participants that a 3PC id should wait for, if they are starting for the first time.
    #[doc(hidden)]
    #[must_use]
    pub fn expecting(self, participants: Vec<Name>) -> Options {
        Options { participants, ..self }
    }
}

pub(crate) fn wire(request: Request) -> Kind {
    assent_proto::encode_request(0, request).kind.expect("a client's request has a wire form")
}

fn refusal(Failure { reason, denied }: Failure) -> Error {
    if denied { Error::Denied(reason) } else { Error::Unavailable(reason) }
}

/// Asks one TM. Anything but an answer is the reason to try another.
pub(crate) async fn ask(
    (name, session): &(Name, Arc<Session>),
    kind: Kind,
    limit: Duration,
) -> Result<Reply, String> {
    match timeout(limit, session.ask(kind)).await {
        Ok(Some(Reply::Refused(refusal))) if refusal.kind == RefusalKind::Unavailable => {
            Err(refusal.message)
        }
        Ok(Some(reply)) => Ok(reply),
        Ok(None) => Err(format!("the stream to {name} broke")),
        Err(_) => Err(format!("{name} did not answer")),
    }
}

impl Client {
    /// A client of `cluster`. It connects at its first use, which must be on a tokio runtime.
    pub fn new(cluster: &Cluster) -> Client {
        let (tms, tracer, last_begin, channels) = Default::default();
        Client(Arc::new(Inner { cluster: cluster.clone(), channels, tms, tracer, last_begin }))
    }

    pub(crate) fn tms(&self) -> &Tms {
        self.0.tms.get_or_init(|| Tms::connect(&self.0.cluster))
    }

    pub(crate) fn tracer(&self) -> Option<&Tracer> {
        self.0.tracer.get_or_init(|| Tracer::start(&self.0.cluster, "client")).as_ref()
    }

    /// Waits up to a second for this client's spans to be exported. Call it before the program
    /// ends, if the cluster file has `tracing.otlp_endpoint`.
    pub async fn flush_spans(&self) {
        if let Some(tracer) = self.tracer() {
            tracer.flush().await;
        }
    }

    pub(crate) fn timeouts(&self) -> &Timeouts {
        &self.0.cluster.settings().timeouts
    }

    /// Sends a request to the owner of `id` if that can be done without waiting.
    pub(crate) fn tell(&self, id: TxId, request: Request, spare: Option<Terms>) {
        if let Some((_, session)) =
            self.0.tms.get().and_then(|t| t.connected(Some(id)).into_iter().next())
        {
            session.tell(wire(request), spare);
        }
    }

    /// Begins a 2PC transaction.
    pub async fn begin(&self) -> Result<Transaction, Error> {
        self.begin_with(Options::new()).await
    }

    /// Begins a transaction.
    pub async fn begin_with(&self, options: Options) -> Result<Transaction, Error> {
        let Options { protocol, timeout, participants } = options;
        let terms = (protocol, timeout.unwrap_or(self.timeouts().transaction));
        // A busy client fetches its next id along with each commit, and so needs one round trip.
        let now = std::time::Instant::now();
        let last = self.0.last_begin.lock().unwrap_or_else(PoisonError::into_inner).replace(now);
        let refill = last.is_some_and(|last| !is_stale(terms, last)).then_some(terms);
        let begun = |id| Ok(Transaction::new(self.clone(), id, timeout, refill));

        let deadline = Instant::now() + self.timeouts().connect;
        let mut rounds = 0;
        loop {
            let mut reason = String::new();
            for tm in self.tms().reach(None, deadline).await.map_err(refusal)? {
                if let Some(id) = tm.1.take_spare(terms) {
                    return begun(id);
                }
                let participants = participants.clone();
                let request =
                    wire(Request::Begin { protocol, timeout: Some(terms.1), participants });
                match ask(&tm, request, 2 * self.timeouts().connect).await {
                    Ok(Reply::Begun(id)) => return begun(id),
                    Ok(Reply::Refused(refusal)) if refusal.kind == RefusalKind::Invalid => {
                        return Err(Error::Invalid(refusal.message));
                    }
                    Ok(Reply::Refused(busy)) => return Err(Error::Unavailable(busy.message)),
                    Ok(Reply::Status(_)) => reason = format!("{} gave no id", tm.0),
                    Err(error) => reason = error,
                }
            }
            if Instant::now() >= deadline {
                return Err(Error::Unavailable(reason));
            }
            rounds += 1;
            sleep(pause(&self.0.cluster, rounds)).await;
        }
    }

    /// Takes up a transaction whose id was [detached](Transaction::detach) or stored. If it has
    /// been committed already, committing it again runs nothing and returns the same outcome.
    pub fn resume(&self, id: TxId) -> Transaction {
        Transaction::new(self.clone(), id, None, None)
    }

    /// Where the transaction stands now. If its TM is gone, asking finishes it.
    pub async fn status(&self, id: TxId) -> Result<Status, Error> {
        self.wait(id, Duration::ZERO).await
    }

    /// The same, after waiting up to `limit` for the outcome to be decided and applied everywhere.
    /// The wait is at most `timeouts.max_transaction`.
    pub async fn wait(&self, id: TxId, limit: Duration) -> Result<Status, Error> {
        let deadline = Instant::now() + limit.min(self.timeouts().max_transaction);
        let mut rounds = 0;
        loop {
            let wait = deadline.saturating_duration_since(Instant::now());
            let status = self.inquire(id, Request::Status { id, wait }, wait).await?;
            let open = matches!(status.state, State::Pending | State::Unknown);
            if (!open && status.pending.is_empty()) || Instant::now() >= deadline {
                return Ok(status);
            }
            rounds += 1;
            sleep(pause(&self.0.cluster, rounds)).await;
        }
    }

    /// Asks each TM in turn, until one knows more than "unknown".
    pub(crate) async fn inquire(
        &self,
        id: TxId,
        request: Request,
        wait: Duration,
    ) -> Result<Status, Error> {
        let timeouts = self.timeouts();
        let unknown = |by: Name, reason: String| TxStatus {
            cause: Some(Cause::new(by, CauseKind::Unavailable, reason)),
            ..TxStatus::new(id, State::Unknown)
        };
        let mut status = TxStatus::new(id, State::Unknown);
        let deadline = Instant::now() + timeouts.connect;
        let mut asked = Vec::new();
        loop {
            // Read anew each time, since a TM may have connected while another was asked.
            let tms = match self.tms().reach(Some(id), deadline).await {
                Ok(tms) => tms,
                Err(failure) if failure.denied => return Err(refusal(failure)),
                Err(Failure { reason, .. }) => {
                    return Ok(unknown(self.0.cluster.settings().name, reason).into());
                }
            };
            let Some(tm) = tms.into_iter().find(|(name, _)| !asked.contains(name)) else {
                return Ok(status.into());
            };
            asked.push(tm.0);
            // A TM may first wait for the owner, and then take over.
            let limit = 2 * wait.max(timeouts.apply) + timeouts.connect;
            status = match ask(&tm, wire(request.clone()), limit).await {
                Ok(Reply::Status(status)) if status.id == id => status,
                Ok(Reply::Refused(refusal)) if refusal.kind == RefusalKind::Invalid => {
                    return Err(Error::Invalid(refusal.message));
                }
                Ok(Reply::Refused(busy)) => unknown(tm.0, busy.message),
                Ok(_) => unknown(tm.0, "its reply was about something else".into()),
                Err(reason) => unknown(tm.0, reason),
            };
            if status.state != State::Unknown {
                return Ok(status.into());
            }
        }
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(&self.0.cluster).finish()
    }
}
