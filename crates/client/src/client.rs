//! The [`Client`], which begins transactions and asks the TMs for their status.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use assent_cluster::dial::{Failure, pause};
use assent_cluster::settings::Timeouts;
use assent_cluster::trace::Tracer;
use assent_core::{RefusalKind, Reply, Request, TxStatus};
use assent_proto::v1::request::Kind;
use tokio::time::{Instant, sleep, timeout};

use crate::read::Channels;
use crate::session::{IdOptions, Session, wire};
use crate::tms::{ConnectedTm, Tms};
use crate::{Cause, CauseKind, Cluster, Error, Name, Protocol, State, Status, Transaction, TxId};

/// As good as for ever, and short enough to add to the present time.
const LONGEST_WAIT: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// A connection to a cluster.
///
/// Clones share the connection, and any number of tasks may use it at once.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Inner>);

/// The state that the clones of a [`Client`] share.
pub(crate) struct Inner {
    pub(crate) cluster: Cluster,
    pub(crate) channels: Channels,
    /// This and `tracer` start at their first use, because they spawn tasks and `Client::new` may
    /// be called outside a runtime.
    tms: OnceLock<Tms>,
    tracer: OnceLock<Option<Tracer>>,
    /// When this client last began a transaction. It shows whether prefetching ids is worthwhile.
    last_begin: Mutex<Option<std::time::Instant>>,
}

/// The options of a new transaction, for [`Client::begin_with`].
#[derive(Clone, Debug, Default)]
pub struct Options {
    protocol: Protocol,
    timeout: Option<Duration>,
    participants: Vec<Name>,
}

impl Options {
    /// Returns the defaults: 2PC, with the cluster's `timeouts.transaction` as the timeout.
    pub fn new() -> Options {
        Options::default()
    }

    /// Chooses the protocol.
    #[must_use]
    pub fn protocol(self, protocol: Protocol) -> Options {
        Options { protocol, ..self }
    }

    /// Sets how long the transaction may stay open, and how long its commit then waits for votes.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Options {
        Options { timeout: Some(timeout), ..self }
    }

    /// Names participants that the TM should wait for before it issues a 3PC id, in case they are
    /// starting for the first time.
    #[doc(hidden)]
    #[must_use]
    pub fn expecting(self, participants: Vec<Name>) -> Options {
        Options { participants, ..self }
    }
}

pub(crate) fn to_error(Failure { reason, denied }: Failure) -> Error {
    if denied { Error::Denied(reason) } else { Error::Unavailable(reason) }
}

/// Sends a request to one TM, and waits up to `limit` for its reply.
///
/// An error means that this TM cannot serve the request now, so the caller should try another.
pub(crate) async fn ask(
    ConnectedTm { name, session, .. }: &ConnectedTm,
    kind: Kind,
    limit: Duration,
) -> Result<Reply, String> {
    match timeout(limit, session.ask(kind)).await {
        Ok(Some(Reply::Refused(refusal))) if refusal.kind == RefusalKind::Unavailable => {
            Err(refusal.message)
        }
        Ok(Some(reply)) => Ok(reply),
        Ok(None) => {
            let reason = session.why_closed().unwrap_or("it takes no more requests".into());
            Err(format!("the stream to {name} broke: {reason}"))
        }
        Err(_) => Err(format!("{name} did not answer")),
    }
}

impl Client {
    /// Creates a client of `cluster`. It connects at its first use, which must be on a tokio
    /// runtime.
    pub fn new(cluster: &Cluster) -> Client {
        Client(Arc::new(Inner {
            cluster: cluster.clone(),
            channels: Channels::default(),
            tms: OnceLock::new(),
            tracer: OnceLock::new(),
            last_begin: Mutex::new(None),
        }))
    }

    pub(crate) fn tms(&self) -> &Tms {
        self.0.tms.get_or_init(|| Tms::connect(&self.0.cluster))
    }

    pub(crate) fn tracer(&self) -> Option<&Tracer> {
        self.0.tracer.get_or_init(|| Tracer::start(&self.0.cluster, "client")).as_ref()
    }

    /// Waits up to a second for this client's OpenTelemetry spans to be exported.
    ///
    /// If the cluster file sets `tracing.otlp_endpoint`, call this before the program ends.
    pub async fn flush_spans(&self) {
        if let Some(tracer) = self.tracer() {
            tracer.flush().await;
        }
    }

    pub(crate) fn timeouts(&self) -> &Timeouts {
        &self.0.cluster.settings().timeouts
    }

    /// The session with the TM that issued `id`, or else with the best other TM that is connected.
    /// This neither waits nor connects, so `Drop` can use it.
    pub(crate) fn session_for(&self, id: TxId) -> Option<Arc<Session>> {
        let tm = self.0.tms.get()?.connected(Some(id)).into_iter().next()?;
        Some(tm.session)
    }

    /// Begins a 2PC transaction with the default [`Options`]. It fails as
    /// [`begin_with`](Self::begin_with) does.
    pub async fn begin(&self) -> Result<Transaction, Error> {
        self.begin_with(Options::new()).await
    }

    /// Begins a transaction, by getting a new id from a TM.
    ///
    /// # Errors
    ///
    /// Returns [`Error::Unavailable`] if the TM is too busy, or if no TM issues an id within
    /// `timeouts.connect`. Returns [`Error::Denied`] if the credential is refused, and
    /// [`Error::Invalid`] if the options are. Nothing has started in any of these cases.
    pub async fn begin_with(&self, options: Options) -> Result<Transaction, Error> {
        let Options { protocol, timeout, participants } = options;
        let wanted =
            IdOptions { protocol, timeout: timeout.unwrap_or(self.timeouts().transaction) };
        // A client that begins transactions in quick succession asks for its next id along with
        // each commit. A transaction then takes one round trip instead of two.
        let now = std::time::Instant::now();
        let last = self.0.last_begin.lock().unwrap_or_else(PoisonError::into_inner).replace(now);
        let prefetch = last.is_some_and(|last| !wanted.is_stale(last)).then_some(wanted);
        let begun = |id| Ok(Transaction::new(self.clone(), id, timeout, prefetch));

        let deadline = Instant::now() + self.timeouts().connect;
        let mut tries = 0;
        loop {
            let mut reason = String::new();
            for tm in self.tms().reach(None, deadline).await.map_err(to_error)? {
                if let Some(id) = tm.session.take_prefetched(wanted) {
                    return begun(id);
                }
                let participants = participants.clone();
                let request =
                    wire(Request::Begin { protocol, timeout: Some(wanted.timeout), participants });
                match ask(&tm, request, 2 * self.timeouts().connect).await {
                    Ok(Reply::Begun(id)) => return begun(id),
                    Ok(Reply::Refused(refusal)) if refusal.kind == RefusalKind::Invalid => {
                        return Err(Error::Invalid(refusal.message));
                    }
                    Ok(Reply::Refused(busy)) => return Err(Error::Unavailable(busy.message)),
                    Ok(_) => reason = format!("{} gave no id", tm.name),
                    Err(error) => reason = error,
                }
            }
            if Instant::now() >= deadline {
                return Err(Error::Unavailable(reason));
            }
            tries += 1;
            sleep(pause(&self.0.cluster, tries)).await;
        }
    }

    /// Continues a transaction whose id was [detached](Transaction::detach) or saved.
    ///
    /// If a commit of this id has been requested before, committing it again runs nothing and
    /// returns the outcome of the first attempt. As with any [`Transaction`], dropping the result
    /// asks for an abort, so use [`status`](Self::status) if you only want to look.
    pub fn resume(&self, id: TxId) -> Transaction {
        Transaction::resumed(self.clone(), id)
    }

    /// Returns the transaction's current status.
    ///
    /// If the TM that issued the id is gone, this request makes another TM finish the transaction.
    /// If no TM can be reached, the result is not an error but a status whose state is
    /// [`State::Unknown`].
    ///
    /// # Errors
    ///
    /// Returns [`Error::Denied`] if the credential is refused, which says nothing about the
    /// transaction. Returns [`Error::Invalid`] if the TM that the id names has never issued it.
    pub async fn status(&self, id: TxId) -> Result<Status, Error> {
        self.wait(id, Duration::ZERO).await
    }

    /// Waits up to `limit` for the outcome to be decided and applied by every participant, and then
    /// returns the [status](Self::status).
    ///
    /// Running out of time is not an error, so check the status that is returned.
    pub async fn wait(&self, id: TxId, limit: Duration) -> Result<Status, Error> {
        let deadline = Instant::now() + limit.min(LONGEST_WAIT);
        let mut tries = 0;
        loop {
            // Each question is short, so that a TM that is cut off cannot keep the client from the others.
            let until = deadline.min(Instant::now() + self.timeouts().apply);
            let status = self.inquire(id, |wait| Request::Status { id, wait }, until).await?;
            let undecided = matches!(status.state, State::Pending | State::Unknown);
            if (!undecided && status.pending.is_empty()) || Instant::now() >= deadline {
                return Ok(status);
            }
            tries += 1;
            sleep(pause(&self.0.cluster, tries)).await;
        }
    }

    /// Sends a Status or Abort request to each TM in turn, until one answers with a state other
    /// than `Unknown`. `request` is given the time that is left `until` the answer is due.
    pub(crate) async fn inquire(
        &self,
        id: TxId,
        request: impl Fn(Duration) -> Request,
        until: Instant,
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
            // The list is read again each time, because a TM may have connected meanwhile.
            let tms = match self.tms().reach(Some(id), deadline).await {
                Ok(tms) => tms,
                Err(failure) if failure.denied => return Err(to_error(failure)),
                Err(Failure { reason, .. }) => {
                    return Ok(unknown(self.0.cluster.settings().name, reason).into());
                }
            };
            let Some(tm) = tms.into_iter().find(|tm| !asked.contains(&tm.name)) else {
                return Ok(status.into());
            };
            asked.push(tm.name);
            // The limit allows for two waits: the TM may first wait for the id's owner, and then
            // take the transaction over.
            let wait = until.saturating_duration_since(Instant::now());
            let limit = 2 * wait.max(timeouts.apply) + timeouts.connect;
            let failed = match ask(&tm, wire(request(wait)), limit).await {
                Ok(Reply::Status(answer)) if answer.id == id && answer.state != State::Unknown => {
                    return Ok(answer.into());
                }
                Ok(Reply::Status(answer)) if answer.id == id => {
                    status = answer;
                    continue;
                }
                Ok(Reply::Refused(refusal)) if refusal.kind == RefusalKind::Invalid => {
                    return Err(Error::Invalid(refusal.message));
                }
                Ok(Reply::Refused(busy)) => unknown(tm.name, busy.message),
                Ok(_) => unknown(tm.name, "its reply was about something else".into()),
                Err(reason) => unknown(tm.name, reason),
            };
            // A TM's own reason says more than another's failure to answer.
            status.cause = status.cause.or(failed.cause);
        }
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(&self.0.cluster).finish()
    }
}
