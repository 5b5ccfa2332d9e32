//! Connects the node's event loop to a [`Resource`].
//!
//! The protocol core does no I/O, and asks for it with a [`Call`]. The [`ResourceHost`] runs each
//! call on the resource, usually in a task of its own, and gives the result back to the core. It
//! also passes on the requests of a service that enlists branches.

use std::collections::{HashMap, VecDeque};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use assent_cluster::settings::Settings;
use assent_core::{self as core, Answer, BranchId, Call, CauseKind, Command, Input, Output, TxId};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{timeout, timeout_at};

use crate::branch::{Lease, Revocation};
use crate::warnings::Warnings;
use crate::{Age, Error, NewBranch, Resource, Vote};

/// How long the calls that are still running have to finish when the node stops.
const LAST_CALLS: Duration = Duration::from_secs(1);

/// Sends a task that called `enlist` its lease, or the reason for a refusal.
type EnlistReply<W> = oneshot::Sender<Result<Lease<W>, String>>;

/// A request from one of the service's tasks to the event loop.
pub(crate) enum Request<W> {
    /// Opens a branch of this transaction.
    Enlist(TxId, EnlistReply<W>),
    /// Hands a branch's work back. The sender is told `false` if the branch was already revoked.
    Done(BranchId, W, oneshot::Sender<bool>),
    /// Aborts the branch's transaction, with this cause.
    Failed(BranchId, Error),
}

/// The result of a task: an answer for the core, `None` for a call of `forget`, or a fatal error.
type Finished = Result<Option<Answer>, Error>;

/// The state of the calls on one resource, and of its enlisted branches.
pub(crate) struct ResourceHost<R: Resource> {
    resource: Arc<R>,
    /// The longest that any call may take.
    limit: Duration,
    /// The most bytes that one branch may return.
    output_bytes: usize,
    tasks: JoinSet<Finished>,
    /// The results of calls that needed no task. An `Err` describes a panic.
    ready: VecDeque<Result<Finished, String>>,
    /// The channel needs no bound, because each request comes from a call that the service is
    /// waiting for, or from a branch in the core's bounded table.
    requests: mpsc::UnboundedReceiver<Request<R::Work>>,
    sender: mpsc::UnboundedSender<Request<R::Work>>,
    /// The calls of `enlist` that the core has yet to answer, by token.
    enlisting: HashMap<u64, EnlistReply<R::Work>>,
    last_token: u64,
    /// Enlisted branches that the service is still working in.
    in_use: HashMap<BranchId, Arc<Revocation>>,
    /// Enlisted branches that the service has handed back.
    awaiting_prepare: HashMap<BranchId, R::Work>,
    /// Settled branches whose evidence the next call of `forget` will drop.
    settled: Vec<BranchId>,
    /// Whether a call of `forget` is under way. Only one runs at a time, so that they batch.
    forgetting: bool,
    warnings: Arc<Warnings>,
}

/// Runs `call` for at most `limit`. The outer error is fatal to the participant. The inner one is
/// an ordinary failure or a timeout.
async fn with_time_limit<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<Result<T, String>, Error> {
    match timeout(limit, call).await {
        Ok(Err(error)) if error.is_fatal() => Err(error),
        Ok(result) => Ok(result.map_err(|error| error.to_string())),
        Err(_) => Ok(Err(format!(
            "the resource did not answer within {limit:?}: check that it is up and not overloaded"
        ))),
    }
}

fn no_vote(error: &Error) -> core::Vote {
    core::Vote::No(error.kind(), error.to_string())
}

/// Asks the resource to prepare a branch, and turns its answer into the core's vote.
async fn prepare<R: Resource>(
    resource: &R,
    limit: Duration,
    work: R::Work,
    outputs: Vec<Output>,
) -> Result<core::Vote, Error> {
    Ok(match with_time_limit(limit, resource.prepare(work)).await? {
        Ok(Vote::Yes(receipt)) => core::Vote::Yes { receipt: Some(receipt), outputs },
        Ok(Vote::ReadOnly) => core::Vote::Yes { receipt: None, outputs },
        Ok(Vote::No(error)) => no_vote(&error),
        // The branch may be found prepared later, so a failure is not a no (rule P2 in
        // docs/protocol.md).
        Err(error) => core::Vote::Unsure(error),
    })
}

/// Begins a branch and runs a client's commands in it.
async fn execute<R: Resource>(
    resource: &R,
    branch: NewBranch,
    commands: &[Command],
    output_bytes: usize,
) -> Result<(R::Work, Vec<Output>), Error> {
    let run = async {
        let mut work = resource.begin_for(&branch, commands).await?;
        let outputs = resource.execute(&mut work, commands).await?;
        Ok::<_, Error>((work, outputs))
    };
    let late = |_| Error::new(CauseKind::Timeout, "its work did not finish in time");
    let (work, outputs) = timeout_at(branch.deadline.into(), run).await.map_err(late)??;
    let values = outputs.iter().flat_map(|output| output.rows.iter().flatten());
    // Each value counts 16 bytes more than its length, so that nulls and empty values count too.
    let bytes: usize = values.map(|value| 16 + value.as_ref().map_or(0, Vec::len)).sum();
    if bytes > output_bytes {
        return Err(Error::invalid(format!(
            "its results are {bytes} bytes, over the limit of {output_bytes} (limits.work_bytes): \
             read less in one transaction"
        )));
    }
    Ok((work, outputs))
}

impl<R: Resource> ResourceHost<R> {
    pub(crate) fn new(resource: Arc<R>, settings: &Settings) -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        ResourceHost {
            resource,
            limit: settings.timeouts.max_transaction,
            // The results of all of a transaction's branches must fit in one reply to the client.
            output_bytes: settings.limits.work_bytes.min((48 << 20) / settings.limits.branches),
            tasks: JoinSet::new(),
            ready: VecDeque::new(),
            requests,
            sender,
            enlisting: HashMap::new(),
            last_token: 0,
            in_use: HashMap::new(),
            awaiting_prepare: HashMap::new(),
            settled: Vec::new(),
            forgetting: false,
            warnings: Arc::default(),
        }
    }

    pub(crate) fn requests(&self) -> mpsc::UnboundedSender<Request<R::Work>> {
        self.sender.clone()
    }

    fn spawn(&mut self, call: impl Future<Output = Result<Answer, Error>> + Send + 'static) {
        self.tasks.spawn(Box::pin(call).map(|answer| answer.map(Some)));
    }

    /// Polls `call` once, and spawns a task only if it is not ready. That saves a task for each
    /// commit of the built-in store. A panic is handled as if it had happened in a task.
    fn run_or_spawn(&mut self, call: impl Future<Output = Result<Answer, Error>> + Send + 'static) {
        let mut call = Box::pin(call);
        match AssertUnwindSafe(&mut call).catch_unwind().now_or_never() {
            Some(Ok(answer)) => self.ready.push_back(Ok(answer.map(Some))),
            Some(Err(panic)) => {
                let text = panic.downcast_ref::<String>().map(String::as_str);
                let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default();
                self.ready.push_back(Err(format!("it panicked: {text}")));
            }
            None => self.spawn(call),
        }
    }

    /// Starts a call of `forget` for all settled branches, unless one is under way.
    fn forget_settled(&mut self) {
        if self.forgetting || self.settled.is_empty() {
            return;
        }
        self.forgetting = true;
        let (resource, limit) = (self.resource.clone(), self.limit);
        let settled = std::mem::take(&mut self.settled);
        let warnings = self.warnings.clone();
        self.tasks.spawn(async move {
            // A failure needs no retry here, because a later scan finds the evidence again.
            if let Err(error) = with_time_limit(limit, resource.forget(&settled)).await? {
                warnings.warn("cannot drop the evidence of settled commits", error);
            }
            Ok(None)
        });
    }

    /// Logs a failure that the core would otherwise retry in silence.
    fn log_failure(&self, answer: &Answer) {
        match answer {
            Answer::Voted(id, core::Vote::Unsure(error)) => {
                self.warnings.warn("a branch may be prepared", format!("{}: {error}", id.tx));
            }
            Answer::Ended(id, Err(error)) => {
                self.warnings.warn("cannot finish a branch yet", format!("{}: {error}", id.tx));
            }
            Answer::Synced(Err(error)) => self.warnings.warn("cannot sync commits", error),
            Answer::Scanned(Err(error)) => {
                self.warnings.warn("cannot scan for prepared branches", error);
            }
            _ => {}
        }
    }

    /// Turns a request of the service into an input for the core.
    fn on_request(&mut self, request: Request<R::Work>) -> Input {
        match request {
            Request::Enlist(id, answer) => {
                self.last_token += 1;
                self.enlisting.insert(self.last_token, answer);
                Input::Enlist { token: self.last_token, id }
            }
            Request::Done(branch, work, accepted) => {
                self.awaiting_prepare.insert(branch, work);
                let _ = accepted.send(self.in_use.remove(&branch).is_some());
                Input::Release { branch, failure: None }
            }
            Request::Failed(branch, error) => {
                Input::Release { branch, failure: Some((error.kind(), error.to_string())) }
            }
        }
    }
}

impl<R: Resource> Drop for ResourceHost<R> {
    fn drop(&mut self) {
        self.in_use.values().for_each(|revocation| revocation.revoke());
    }
}

impl<R: Resource> assent_runtime::Host for ResourceHost<R> {
    fn call(&mut self, call: Call) {
        let (resource, limit) = (self.resource.clone(), self.limit);
        match call {
            Call::Run { branch: id, age, timeout, commands } => {
                let branch = NewBranch { id, age: Age(age), deadline: Instant::now() + timeout };
                let output_bytes = self.output_bytes;
                self.spawn(async move {
                    let vote = match execute(&*resource, branch, &commands, output_bytes).await {
                        Ok((work, outputs)) => prepare(&*resource, limit, work, outputs).await?,
                        Err(error) if error.is_fatal() => return Err(error),
                        Err(error) => no_vote(&error),
                    };
                    Ok(Answer::Voted(id, vote))
                });
            }
            Call::Prepare(id) => {
                let work = self.awaiting_prepare.remove(&id);
                self.spawn(async move {
                    let vote = match work {
                        Some(work) => prepare(&*resource, limit, work, Vec::new()).await?,
                        None => no_vote(&Error::unavailable("the enlisted branch is gone")),
                    };
                    Ok(Answer::Voted(id, vote))
                });
            }
            Call::LookUp { branch, timeout } => self.spawn(async move {
                let found = with_time_limit(timeout, resource.look_up_joined(branch)).await?;
                let yes = |receipt| core::Vote::Yes { receipt: Some(receipt), outputs: Vec::new() };
                Ok(Answer::Voted(branch, found.map_or_else(core::Vote::Unsure, yes)))
            }),
            Call::Discard(id) => {
                self.awaiting_prepare.remove(&id);
                if let Some(revocation) = self.in_use.remove(&id) {
                    revocation.revoke();
                }
            }
            Call::Commit { branch, receipt } => self.run_or_spawn(async move {
                Ok(Answer::Ended(
                    branch,
                    with_time_limit(limit, resource.commit(branch, &receipt)).await?,
                ))
            }),
            Call::Confirm { branch, receipt } => self.spawn(async move {
                let ending = resource.commit_unless_joined(branch, &receipt);
                Ok(Answer::Ended(branch, with_time_limit(limit, ending).await?))
            }),
            Call::Abort(branch) => self.spawn(async move {
                Ok(Answer::Ended(branch, with_time_limit(limit, resource.abort(branch)).await?))
            }),
            Call::Sync => {
                self.spawn(async move {
                    Ok(Answer::Synced(with_time_limit(limit, resource.sync()).await?))
                });
            }
            Call::Forget(branch) => self.settled.push(branch),
            Call::Scan => self.spawn(async move {
                Ok(Answer::Scanned(with_time_limit(limit, resource.recover()).await?))
            }),
        }
    }

    fn enlisted(&mut self, token: u64, result: Result<(BranchId, Duration), String>) {
        let lease = result.map(|(id, time)| Lease::new(id, Instant::now() + time, self.requests()));
        self.in_use.extend(lease.iter().map(|lease| (lease.id, lease.revocation.clone())));
        // If the service has stopped waiting, the lease is dropped, which aborts the transaction.
        if let Some(answer) = self.enlisting.remove(&token) {
            let _ = answer.send(lease);
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Input, assent_runtime::Error>> {
        if let Poll::Ready(Some(request)) = self.requests.poll_recv(cx) {
            return Poll::Ready(Ok(self.on_request(request)));
        }
        loop {
            self.forget_settled();
            let next = match self.ready.pop_front() {
                Some(finished) => Some(finished),
                None => ready!(self.tasks.poll_join_next(cx)).map(|r| r.map_err(|e| e.to_string())),
            };
            let failure = match next {
                // No waker is needed: only `call` adds tasks, and the event loop polls after it.
                None => return Poll::Pending,
                Some(Ok(Ok(Some(answer)))) => {
                    self.log_failure(&answer);
                    return Poll::Ready(Ok(Input::Answer(answer)));
                }
                Some(Ok(Ok(None))) => {
                    self.forgetting = false;
                    continue;
                }
                Some(Ok(Err(fatal))) => fatal.to_string(),
                // After a panic the branch's state is unknown. Stopping the node is safe, because
                // the protocol treats it like a crash.
                Some(Err(panic)) => format!("the resource has failed: {panic}"),
            };
            return Poll::Ready(Err(assent_runtime::Error(failure)));
        }
    }

    fn sync(&self) -> BoxFuture<'static, ()> {
        let resource = self.resource.clone();
        async move { drop(resource.sync().await) }.boxed()
    }

    fn close(mut self: Box<Self>) -> BoxFuture<'static, Result<(), assent_runtime::Error>> {
        async move {
            // A call that is cancelled cannot clean its connection, which a pooler would then hand on.
            let finished = async { while self.tasks.join_next().await.is_some() {} };
            let _ = timeout(LAST_CALLS, finished).await;
            self.tasks.shutdown().await;
            let (resource, limit) = (self.resource.clone(), self.limit);
            drop(self);
            let closed = with_time_limit(limit, resource.close()).await;
            closed.unwrap_or_else(|fatal| Err(fatal.to_string())).map_err(assent_runtime::Error)
        }
        .boxed()
    }
}
