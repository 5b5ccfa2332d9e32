//! Runs the core's calls on a [`Resource`], each in a task of its own.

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

use crate::branch::{Lease, Loan};
use crate::warnings::Warnings;
use crate::{Age, Error, NewBranch, Resource, Vote};

/// A task that waits for a branch.
type Enlister<W> = oneshot::Sender<Result<Lease<W>, String>>;

/// What the service's own tasks ask of the node.
pub(crate) enum Errand<W> {
    Enlist(TxId, Enlister<W>),
    /// The branch's work is done. The sender hears whether the branch was still alive.
    Done(BranchId, W, oneshot::Sender<bool>),
    Failed(BranchId, Error),
}

/// What a task gives the core, if anything; or a fatal error.
type Finished = Result<Option<Answer>, Error>;

pub(crate) struct ResourceHost<R: Resource> {
    resource: Arc<R>,
    /// The longest that any call may take.
    limit: Duration,
    /// The most bytes that one branch may return.
    output_bytes: usize,
    tasks: JoinSet<Finished>,
    /// The results of calls that needed no task.
    ready: VecDeque<Result<Finished, String>>,
    /// Bounded by the service's own calls, and by the core's table of branches.
    errands: mpsc::UnboundedReceiver<Errand<R::Work>>,
    sender: mpsc::UnboundedSender<Errand<R::Work>>,
    enlisting: HashMap<u64, Enlister<R::Work>>,
    last_token: u64,
    /// Enlisted branches whose work the service has.
    lent: HashMap<BranchId, Arc<Loan>>,
    /// Enlisted branches that wait for Prepare.
    parked: HashMap<BranchId, R::Work>,
    /// Settled branches. One call at a time forgets all that have gathered.
    settled: Vec<BranchId>,
    forgetting: bool,
    warnings: Arc<Warnings>,
}

/// Runs `call` for at most `limit`. The outer error is a fatal one.
async fn bounded<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<Result<T, String>, Error> {
    match timeout(limit, call).await {
        Ok(Err(error)) if error.is_fatal() => Err(error),
        Ok(result) => Ok(result.map_err(|error| error.to_string())),
        Err(_) => Ok(Err(format!("the resource did not answer within {limit:?}"))),
    }
}

fn no(error: &Error) -> core::Vote {
    core::Vote::No(error.kind(), error.to_string())
}

async fn prepare<R: Resource>(
    resource: &R,
    limit: Duration,
    work: R::Work,
    outputs: Vec<Output>,
) -> Result<core::Vote, Error> {
    Ok(match bounded(limit, resource.prepare(work)).await? {
        Ok(Vote::Yes(receipt)) => core::Vote::Yes { receipt: Some(receipt), outputs },
        Ok(Vote::ReadOnly) => core::Vote::Yes { receipt: None, outputs },
        Ok(Vote::No(error)) => no(&error),
        // P2: it may be found prepared later, so this is no vote.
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
    let bytes: usize = values.map(|value| 16 + value.as_ref().map_or(0, Vec::len)).sum();
    if bytes > output_bytes {
        return Err(Error::invalid(format!(
            "its results are {bytes} bytes, over the limit of {output_bytes} (limits.work_bytes)"
        )));
    }
    Ok((work, outputs))
}

impl<R: Resource> ResourceHost<R> {
    pub(crate) fn new(resource: Arc<R>, settings: &Settings) -> Self {
        let (sender, errands) = mpsc::unbounded_channel();
        ResourceHost {
            resource,
            limit: settings.timeouts.max_transaction,
            // All branches' results must fit in the one reply.
            output_bytes: settings.limits.work_bytes.min((48 << 20) / settings.limits.branches),
            tasks: JoinSet::new(),
            ready: VecDeque::new(),
            errands,
            sender,
            enlisting: HashMap::new(),
            last_token: 0,
            lent: HashMap::new(),
            parked: HashMap::new(),
            settled: Vec::new(),
            forgetting: false,
            warnings: Arc::default(),
        }
    }

    pub(crate) fn errands(&self) -> mpsc::UnboundedSender<Errand<R::Work>> {
        self.sender.clone()
    }

    fn spawn(&mut self, call: impl Future<Output = Result<Answer, Error>> + Send + 'static) {
        self.tasks.spawn(Box::pin(call).map(|answer| answer.map(Some)));
    }

    /// Like `spawn`, but spares the task if the call ends at once, as the built-in store's commit does.
    fn try_now(&mut self, call: impl Future<Output = Result<Answer, Error>> + Send + 'static) {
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

    fn forget_settled(&mut self) {
        if self.forgetting || self.settled.is_empty() {
            return;
        }
        self.forgetting = true;
        let (resource, limit) = (self.resource.clone(), self.limit);
        let settled = std::mem::take(&mut self.settled);
        let warnings = self.warnings.clone();
        self.tasks.spawn(async move {
            // After a failure, a later scan finds the evidence again.
            if let Err(error) = bounded(limit, resource.forget(&settled)).await? {
                warnings.warn("cannot drop the evidence of settled commits", error);
            }
            Ok(None)
        });
    }

    /// Logs a failure that the core only answers by trying again.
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

    fn on_errand(&mut self, errand: Errand<R::Work>) -> Input {
        match errand {
            Errand::Enlist(id, answer) => {
                self.last_token += 1;
                self.enlisting.insert(self.last_token, answer);
                Input::Enlist { token: self.last_token, id }
            }
            Errand::Done(branch, work, accepted) => {
                self.parked.insert(branch, work);
                let _ = accepted.send(self.lent.remove(&branch).is_some());
                Input::Release { branch, failure: None }
            }
            Errand::Failed(branch, error) => {
                Input::Release { branch, failure: Some((error.kind(), error.to_string())) }
            }
        }
    }
}

impl<R: Resource> Drop for ResourceHost<R> {
    fn drop(&mut self) {
        self.lent.values().for_each(|loan| loan.revoke());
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
                        Err(error) => no(&error),
                    };
                    Ok(Answer::Voted(id, vote))
                });
            }
            Call::Prepare(id) => {
                let work = self.parked.remove(&id);
                self.spawn(async move {
                    let vote = match work {
                        Some(work) => prepare(&*resource, limit, work, Vec::new()).await?,
                        None => no(&Error::unavailable("the enlisted branch is gone")),
                    };
                    Ok(Answer::Voted(id, vote))
                });
            }
            Call::Discard(id) => {
                self.parked.remove(&id);
                if let Some(loan) = self.lent.remove(&id) {
                    loan.revoke();
                }
            }
            Call::Commit { branch, receipt } => self.try_now(async move {
                Ok(Answer::Ended(branch, bounded(limit, resource.commit(branch, &receipt)).await?))
            }),
            Call::Abort(branch) => self.spawn(async move {
                Ok(Answer::Ended(branch, bounded(limit, resource.abort(branch)).await?))
            }),
            Call::Sync => {
                self.spawn(
                    async move { Ok(Answer::Synced(bounded(limit, resource.sync()).await?)) },
                );
            }
            Call::Forget(branch) => self.settled.push(branch),
            Call::Scan => {
                self.spawn(
                    async move { Ok(Answer::Scanned(bounded(limit, resource.recover()).await?)) },
                )
            }
        }
    }

    fn enlisted(&mut self, token: u64, result: Result<(BranchId, Duration), String>) {
        let lease = result.map(|(id, time)| Lease::new(id, Instant::now() + time, self.errands()));
        self.lent.extend(lease.iter().map(|lease| (lease.id, lease.loan.clone())));
        // If the service has stopped waiting, dropping the lease dooms the transaction.
        if let Some(answer) = self.enlisting.remove(&token) {
            let _ = answer.send(lease);
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Input, assent_runtime::Error>> {
        if let Poll::Ready(Some(errand)) = self.errands.poll_recv(cx) {
            return Poll::Ready(Ok(self.on_errand(errand)));
        }
        loop {
            self.forget_settled();
            let next = match self.ready.pop_front() {
                Some(finished) => Some(finished),
                None => ready!(self.tasks.poll_join_next(cx)).map(|r| r.map_err(|e| e.to_string())),
            };
            let failure = match next {
                None => return Poll::Pending, // Only `call` adds tasks, and the driver polls after it.
                Some(Ok(Ok(Some(answer)))) => {
                    self.log_failure(&answer);
                    return Poll::Ready(Ok(Input::Answer(answer)));
                }
                Some(Ok(Ok(None))) => {
                    self.forgetting = false;
                    continue;
                }
                Some(Ok(Err(fatal))) => fatal.to_string(),
                // Nothing is known of the branch now. Stopping is as safe as a crash.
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
            self.tasks.shutdown().await;
            let (resource, limit) = (self.resource.clone(), self.limit);
            drop(self);
            let closed = bounded(limit, resource.close()).await;
            closed.unwrap_or_else(|fatal| Err(fatal.to_string())).map_err(assent_runtime::Error)
        }
        .boxed()
    }
}
