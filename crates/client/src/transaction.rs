//! One transaction, from its id to its outcome.

use std::time::{Duration, SystemTime};

use assent_cluster::dial::pause;
use assent_cluster::trace::{Part, Span};
use assent_core::{Command, RefusalKind, Reply, Request, TxStatus, Work};
use assent_proto::MAX_REQUEST;
use assent_proto::v1::request::Kind;
use tokio::time::{Instant, sleep};

use crate::client::{ask, wire};
use crate::session::Terms;
use crate::{Client, Committed, Error, State, Status, TxId};

/// An open transaction. Add commands to it, or let participants enlist with its [`id`](Self::id),
/// or both; then commit. Dropping it aborts it.
#[derive(Debug)]
#[must_use = "dropping a transaction aborts it"]
pub struct Transaction {
    client: Client,
    id: TxId,
    timeout: Option<Duration>,
    /// The terms of the next id to fetch ahead, if one should be.
    refill: Option<Terms>,
    /// Or what was wrong with the first bad item.
    work: Result<Vec<Work>, String>,
    abort_on_drop: bool,
}

impl Transaction {
    pub(crate) fn new(
        client: Client,
        id: TxId,
        timeout: Option<Duration>,
        refill: Option<Terms>,
    ) -> Transaction {
        Transaction { client, id, timeout, refill, work: Ok(Vec::new()), abort_on_drop: true }
    }

    /// The id. Store it before committing, to learn the outcome after a crash of your own.
    pub fn id(&self) -> TxId {
        self.id
    }

    /// Adds a command for `participant`. Nothing is sent until the commit.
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

    /// Leaves the transaction open until its timeout, for [`Client::resume`].
    pub fn detach(mut self) -> TxId {
        self.abort_on_drop = false;
        self.id
    }

    /// Aborts the transaction, and returns its outcome. That can be a commit only if somebody has
    /// already committed this id.
    pub async fn abort(mut self) -> Result<Status, Error> {
        self.abort_on_drop = false;
        self.client.inquire(self.id, Request::Abort { id: self.id }, Duration::ZERO).await
    }

    /// Commits, and waits up to `timeouts.apply` for every participant to apply the commit.
    ///
    /// If this future is dropped, the transaction still ends, one way or the other.
    pub async fn commit(mut self) -> Result<Committed, Error> {
        let work = std::mem::replace(&mut self.work, Ok(Vec::new())).map_err(Error::Invalid)?;
        let request = wire(Request::Commit { id: self.id, work, timeout: self.timeout });
        if request.encoded_len() > MAX_REQUEST - 64 {
            return Err(Error::Invalid(
                "the work is too large (limits.work_bytes): split it".into(),
            ));
        }
        self.abort_on_drop = false;
        if let Some(terms @ (protocol, timeout)) = self.refill {
            let begin = Request::Begin { protocol, timeout: Some(timeout), participants: vec![] };
            self.client.tell(self.id, begin, Some(terms));
        }
        let tracer = self.client.tracer().map(|tracer| (tracer, SystemTime::now()));
        let status = self.decide(request).await;
        if let Some((tracer, began)) = tracer {
            let outcome = status.as_ref().map_or(State::Unknown, |status| status.state).as_str();
            tracer.record(Span { id: self.id, part: Part::Commit, began, outcome });
        }
        let TxStatus { id, state, cause, pending, outputs } = status?;
        match state {
            State::Committed => Ok(Committed { id, outputs, pending }),
            State::Aborted => Err(Error::Aborted { id, cause }),
            _ => Err(Error::Expired { id }),
        }
    }

    /// Repeats the request at one TM after another, until one gives an outcome.
    async fn decide(&self, request: Kind) -> Result<TxStatus, Error> {
        let (id, timeouts) = (self.id, self.client.timeouts());
        let votes = self.timeout.unwrap_or(timeouts.transaction).min(timeouts.max_transaction);
        let limit = votes + timeouts.apply + timeouts.retry;
        let deadline = Instant::now() + limit + timeouts.connect;
        let (mut tries, mut asked) = (0, Vec::new());
        loop {
            let tms = self.client.tms().reach(Some(id), deadline).await;
            let tms = tms.map_err(|failure| match failure.denied && tries == 0 {
                true => Error::Denied(failure.reason),
                false => Error::Unknown { id, reason: failure.reason },
            })?;
            // The best one not yet asked. Participants report to the same one, and without their
            // reports its takeover could only abort.
            let tm = tms.iter().find(|(name, _)| !asked.contains(name)).unwrap_or_else(|| {
                asked.clear();
                &tms[0]
            });
            asked.push(tm.0);
            let limit = limit.min(deadline.saturating_duration_since(Instant::now()));
            let reason = match ask(tm, request.clone(), limit).await {
                Ok(Reply::Status(status)) if status.id == id => match status.state {
                    State::Committed | State::Aborted | State::Expired => return Ok(status),
                    _ => status.cause.map_or("its TM has not decided".into(), |c| c.to_string()),
                },
                // After a first try, a refusal says nothing of what that one started.
                Ok(Reply::Refused(refusal))
                    if refusal.kind == RefusalKind::Invalid && tries == 0 =>
                {
                    return Err(Error::Invalid(refusal.message));
                }
                Ok(Reply::Refused(refusal)) => refusal.message,
                Ok(_) => format!("the reply of {} was about something else", tm.0),
                Err(reason) => reason,
            };
            if tries > 0 {
                sleep(pause(&self.client.0.cluster, tries)).await;
            }
            if Instant::now() >= deadline {
                return Err(Error::Unknown { id, reason });
            }
            tries += 1;
        }
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        // If this does not get through, the transaction aborts at its timeout.
        if self.abort_on_drop {
            self.client.tell(self.id, Request::Abort { id: self.id }, None);
        }
    }
}
