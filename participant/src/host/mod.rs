//! Connects the node's event loop to a [`Resource`].
//!
//! The protocol core does no I/O, and asks for it with a [`Call`]. The [`ResourceHost`] runs each
//! call on the resource, and gives the result back to the core. It also passes on the requests of a
//! service that enlists branches.

mod calls;
mod steps;

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use assent_cluster::settings::Settings;
use assent_core::{self as core, Answer, BranchId, Call, Input, TxId};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};

use self::calls::Calls;
use self::steps::{execute, no_vote, prepare, with_time_limit};
use crate::branch::{Lease, Revocation};
use crate::{Age, Error, NewBranch, Resource};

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

/// The state of the calls on one resource, and of its enlisted branches.
pub(crate) struct ResourceHost<R: Resource> {
    calls: Calls<R>,
    /// The most bytes that one branch may return.
    output_bytes: usize,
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
}

impl<R: Resource> ResourceHost<R> {
    pub(crate) fn new(resource: Arc<R>, settings: &Settings) -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        ResourceHost {
            calls: Calls::new(resource, settings.timeouts.max_transaction),
            // The results of all of a transaction's branches must fit in one reply to the client.
            output_bytes: settings.limits.work_bytes.min((48 << 20) / settings.limits.branches),
            requests,
            sender,
            enlisting: HashMap::new(),
            last_token: 0,
            in_use: HashMap::new(),
            awaiting_prepare: HashMap::new(),
        }
    }

    pub(crate) fn requests(&self) -> mpsc::UnboundedSender<Request<R::Work>> {
        self.sender.clone()
    }

    /// Logs a failure that the core would otherwise retry in silence.
    fn log_failure(&self, answer: &Answer) {
        let warnings = &self.calls.warnings;
        match answer {
            Answer::Voted(id, core::Vote::Unsure(error)) => {
                warnings.warn("a branch may be prepared", format!("{}: {error}", id.tx));
            }
            Answer::Ended(id, Err(error)) => {
                warnings.warn("cannot finish a branch yet", format!("{}: {error}", id.tx));
            }
            Answer::Synced(Err(error)) => warnings.warn("cannot sync commits", error),
            Answer::Scanned(Err(error)) => {
                warnings.warn("cannot scan for prepared branches", error);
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
        let (resource, limit) = (self.calls.resource.clone(), self.calls.limit);
        match call {
            Call::Run { branch: id, age, timeout, commands } => {
                let branch = NewBranch { id, age: Age(age), deadline: Instant::now() + timeout };
                let output_bytes = self.output_bytes;
                self.calls.vote(id, async move {
                    match execute(&*resource, branch, &commands, output_bytes).await {
                        Ok((work, outputs)) => prepare(&*resource, limit, work, outputs).await,
                        Err(error) if error.is_fatal() => Err(error),
                        Err(error) => Ok(no_vote(&error)),
                    }
                });
            }
            Call::Prepare(id) => {
                let work = self.awaiting_prepare.remove(&id);
                self.calls.vote(id, async move {
                    match work {
                        Some(work) => prepare(&*resource, limit, work, Vec::new()).await,
                        None => Ok(no_vote(&Error::unavailable("the enlisted branch is gone"))),
                    }
                });
            }
            Call::LookUp { branch, timeout } => self.calls.spawn(async move {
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
            Call::Commit { branch, receipt } => self.calls.run_or_spawn(async move {
                Ok(Answer::Ended(
                    branch,
                    with_time_limit(limit, resource.commit(branch, &receipt)).await?,
                ))
            }),
            Call::Confirm { branch, receipt } => self.calls.spawn(async move {
                let ending = resource.commit_unless_joined(branch, &receipt);
                Ok(Answer::Ended(branch, with_time_limit(limit, ending).await?))
            }),
            Call::Abort(branch) => self.calls.spawn(async move {
                Ok(Answer::Ended(branch, with_time_limit(limit, resource.abort(branch)).await?))
            }),
            Call::Sync => self.calls.sync(),
            Call::Forget(branch) => self.calls.forget(branch),
            Call::Scan => self.calls.spawn(async move {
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
        if let Poll::Ready(answer) = self.calls.poll(cx) {
            let answer = answer.map_err(assent_runtime::Error)?;
            self.log_failure(&answer);
            return Poll::Ready(Ok(Input::Answer(answer)));
        }
        match self.requests.poll_recv(cx) {
            Poll::Ready(Some(request)) => Poll::Ready(Ok(self.on_request(request))),
            _ => Poll::Pending,
        }
    }

    fn sync(&self) -> BoxFuture<'static, ()> {
        let resource = self.calls.resource.clone();
        async move { drop(resource.sync().await) }.boxed()
    }

    fn close(mut self: Box<Self>) -> BoxFuture<'static, Result<(), assent_runtime::Error>> {
        async move {
            self.calls.end().await;
            let (resource, limit) = (self.calls.resource.clone(), self.calls.limit);
            drop(self);
            let closed = with_time_limit(limit, resource.close()).await;
            closed.unwrap_or_else(|fatal| Err(fatal.to_string())).map_err(assent_runtime::Error)
        }
        .boxed()
    }
}
