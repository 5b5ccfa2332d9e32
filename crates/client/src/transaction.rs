//! A [`Transaction`]: collecting its work, and committing or aborting it.

use std::time::{Duration, SystemTime};

use assent_cluster::dial::pause;
use assent_cluster::trace::{Parent, Part, Span};
use assent_core::{Command, RefusalKind, Reply, Request, TxStatus, Work};
use assent_proto::MAX_WORK;
use assent_proto::v1::request::Kind;
use tokio::time::{Instant, sleep};

use crate::client::ask;
use crate::session::{IdOptions, wire};
use crate::{Client, Committed, Error, State, Status, TxId};

/// An open transaction.
///
/// You can [`add`](Self::add) commands for participants to run, and [`join`](Self::join) it with
/// your own database connections. You can also send its [`id`](Self::id) to other services, for
/// example in a [header](crate::header), so that they join or enlist in it from their own code. Then
/// call [`commit`](Self::commit).
///
/// Dropping a transaction aborts it, unless you [`detach`](Self::detach) it.
#[derive(Debug)]
#[must_use = "dropping a transaction aborts it"]
pub struct Transaction {
    client: Client,
    id: TxId,
    /// How long the commit waits for votes, if the caller has chosen that.
    timeout: Option<Duration>,
    /// If this is set, the commit also asks for an id with these options, for the next `begin`.
    prefetch: Option<IdOptions>,
    /// The commands added so far, or the error of the first invalid one, which `commit` returns.
    work: Result<Vec<Work>, String>,
    abort_on_drop: bool,
    /// Whether the id came from elsewhere, so that it may have been committed already.
    resumed: bool,
    /// The caller's span, below which the commit is traced.
    parent: Option<Parent>,
}

impl Transaction {
    pub(crate) fn new(
        client: Client,
        id: TxId,
        timeout: Option<Duration>,
        prefetch: Option<IdOptions>,
    ) -> Transaction {
        let work = Ok(Vec::new());
        Transaction {
            client,
            id,
            timeout,
            prefetch,
            work,
            abort_on_drop: true,
            resumed: false,
            parent: None,
        }
    }

    pub(crate) fn resumed(client: Client, id: TxId) -> Transaction {
        let mut transaction = Transaction::new(client, id, None, None);
        transaction.resumed = true;
        transaction
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    /// Returns the transaction's id.
    ///
    /// If your program may crash, save the id before you commit. [`Client::status`] can then tell
    /// you the outcome after a restart.
    pub fn id(&self) -> TxId {
        self.id
    }

    /// Adds a command for `participant` to run. Each participant runs its commands in the order in
    /// which they were added.
    ///
    /// Nothing is sent or reported until [`commit`](Self::commit). If `participant` is not a valid
    /// name, that call returns [`Error::Invalid`].
    pub fn add(
        &mut self,
        participant: &str,
        command: &str,
        args: impl IntoIterator<Item: Into<Vec<u8>>>,
    ) -> &mut Transaction {
        let command = Command::new(command, args.into_iter().map(Into::into).collect());
        match (&mut self.work, participant.parse()) {
            (Ok(work), Ok(participant)) => work.push(Work { participant, command }),
            (Ok(_), Err(error)) => self.work = Err(error.to_string()),
            (Err(_), _) => {}
        }
        self
    }

    /// Sets how long the commit waits for votes.
    pub fn set_timeout(&mut self, timeout: Duration) -> &mut Transaction {
        self.timeout = Some(timeout);
        self
    }

    /// Makes the commit show inside your own trace. `traceparent` is the W3C header of your current
    /// span, or of the request that you are serving. A malformed value counts as none.
    pub fn set_traceparent(&mut self, traceparent: &str) -> &mut Transaction {
        self.parent = Parent::parse(traceparent);
        self
    }

    /// Returns the id and leaves the transaction open, so that [`Client::resume`] can continue it.
    /// The transaction still aborts at its timeout.
    pub fn detach(mut self) -> TxId {
        self.abort_on_drop = false;
        self.id
    }

    /// Asks for the transaction to be aborted, and returns its status.
    ///
    /// The state can be [`State::Committed`] only if someone has already committed this id. It is
    /// [`State::Unknown`] if no TM could give the outcome. This call fails as [`Client::status`]
    /// does, and a refused credential does not mean that the transaction has aborted.
    pub async fn abort(mut self) -> Result<Status, Error> {
        self.abort_on_drop = false;
        let id = self.id;
        self.client.inquire(id, |_| Request::abort(id), Instant::now()).await
    }

    /// Commits the transaction, and waits up to `timeouts.apply` for every participant to apply the
    /// commit.
    ///
    /// Dropping this future does not cancel a request that has been sent. The transaction still
    /// commits or aborts, and [`Client::status`] tells you which.
    ///
    /// # Errors
    ///
    /// After [`Error::Unknown`] or [`Error::Expired`] the transaction may have committed, so do not
    /// run its work again under a new id. [`Error::Aborted`] means that it took effect nowhere. Any
    /// other error means that this call started nothing. For a [resumed](Client::resume)
    /// transaction it also means that no earlier call has committed the id.
    pub async fn commit(mut self) -> Result<Committed, Error> {
        let id = self.id;
        match self.try_commit().await {
            Err(Error::Denied(reason)) if self.resumed => Err(Error::Unknown { id, reason }),
            // The id is spent either way. Only its outcome shows whether an earlier call used it.
            Err(Error::Invalid(reason)) if self.resumed => match self.abort().await {
                Ok(Status { state: State::Committed, pending, .. }) => {
                    Ok(Committed { id, outputs: Vec::new(), pending })
                }
                Ok(Status { state: State::Expired, .. }) => Err(Error::Expired { id }),
                Ok(Status { state: State::Aborted, .. }) | Err(Error::Invalid(_)) => {
                    Err(Error::Invalid(reason))
                }
                _ => Err(Error::Unknown { id, reason }),
            },
            result => result,
        }
    }

    /// Commits the transaction. An error that says that nothing started speaks only of this call.
    async fn try_commit(&mut self) -> Result<Committed, Error> {
        let work = std::mem::replace(&mut self.work, Ok(Vec::new())).map_err(Error::Invalid)?;
        let mut request = wire(Request::Commit { id: self.id, work, timeout: self.timeout });
        // No TM takes this much, and one of the first release would end the session rather than refuse it.
        if request.encoded_len() > MAX_WORK + 4096 {
            return Err(Error::Invalid(
                "the work is too large (limits.work_bytes): split it into several transactions"
                    .into(),
            ));
        }
        self.abort_on_drop = false;
        if let Some(options) = self.prefetch
            && let Some(session) = self.client.session_for(self.id)
        {
            session.prefetch_id(options);
        }
        let tracer = self.client.tracer().map(|tracer| (tracer, SystemTime::now()));
        let parent = tracer.map_or(self.parent, |(tracer, _)| {
            self.parent.inspect(|parent| tracer.adopt(self.id, *parent));
            tracer.below_commit(self.id)
        });
        if let (Kind::Commit(commit), Some(parent)) = (&mut request, parent) {
            commit.traceparent = parent.to_string();
        }
        let status = self.request_outcome(request).await;
        if let Some((tracer, began)) = tracer {
            let outcome = status.as_ref().map_or(State::Unknown, |status| status.state).as_str();
            tracer.record(Span { id: self.id, part: Part::Commit, began, outcome });
        }
        let TxStatus { id, state, cause, pending, outputs, .. } = status?;
        match state {
            State::Committed => Ok(Committed { id, outputs, pending }),
            State::Aborted => Err(Error::Aborted { id, cause }),
            _ => Err(Error::Expired { id }),
        }
    }

    /// Sends the Commit request to one TM after another, until one gives an outcome or time runs
    /// out. Repeating it is safe, because the work of an id runs at most once.
    async fn request_outcome(&self, request: Kind) -> Result<TxStatus, Error> {
        let id = self.id;
        let timeouts = self.client.timeouts();
        let vote_timeout =
            self.timeout.unwrap_or(timeouts.transaction).min(timeouts.max_transaction);
        let limit = vote_timeout + timeouts.apply + timeouts.retry;
        let deadline = Instant::now() + limit + timeouts.connect;
        let mut tries = 0;
        let mut asked = Vec::new();
        // Why a TM last said that it cannot tell. That says more than a later failure to answer.
        let mut explained = None;
        loop {
            let tms = self.client.tms().reach(Some(id), deadline).await;
            // `Denied` promises that nothing started, which is certain only before the first try.
            let tms = tms.map_err(|failure| match failure.denied && tries == 0 {
                true => Error::Denied(failure.reason),
                false => Error::Unknown { id, reason: failure.reason },
            })?;
            // Choose the best TM that has not been asked yet. The order matters: participants
            // report their branches to the same TM, and a takeover without those reports could only
            // abort.
            let tm = tms.iter().find(|tm| !asked.contains(&tm.name)).unwrap_or_else(|| {
                asked.clear();
                &tms[0]
            });
            asked.push(tm.name);
            let limit = limit.min(deadline.saturating_duration_since(Instant::now()));
            let reason = match ask(tm, request.clone(), limit).await {
                Ok(Reply::Status(status)) if status.id == id => match status.state {
                    State::Committed | State::Aborted | State::Expired => return Ok(status),
                    _ => {
                        explained = status.cause.map(|cause| cause.to_string());
                        "its TM has not decided".into()
                    }
                },
                // `Invalid` also promises that nothing started. On a later try, an earlier one may
                // have started the commit, whatever this TM says.
                Ok(Reply::Refused(refusal))
                    if refusal.kind == RefusalKind::Invalid && tries == 0 =>
                {
                    return Err(Error::Invalid(refusal.message));
                }
                Ok(Reply::Refused(refusal)) => refusal.message,
                Ok(_) => format!("the reply of {} was about something else", tm.name),
                Err(reason) => reason,
            };
            if tries > 0 {
                sleep(pause(&self.client.0.cluster, tries)).await;
            }
            if Instant::now() >= deadline {
                return Err(Error::Unknown { id, reason: explained.unwrap_or(reason) });
            }
            tries += 1;
        }
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        // If the request is lost or cannot be sent, the transaction aborts at its timeout.
        if self.abort_on_drop
            && let Some(session) = self.client.session_for(self.id)
        {
            session.send_and_forget(wire(Request::abort(self.id)));
        }
    }
}
