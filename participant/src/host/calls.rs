//! Keeps the calls that are under way on a resource, and collects their answers.
//!
//! Each call has a task of its own, unless it ends at its first poll. A resource that is
//! [in memory](Resource::IS_IN_MEMORY) waits only for locks and for its log, and the event loop waits for the log
//! itself. All the votes of one sync then reach the core in the same turn, and leave in one write.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use assent_core::{Answer, BranchId, Vote};
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::steps::with_time_limit;
use crate::warnings::Warnings;
use crate::{Error, Resource};

/// How long the calls that are still running have to finish when the node stops.
const LAST_CALLS: Duration = Duration::from_secs(1);

/// What a call has come to.
enum Finished {
    Answer(Answer),
    /// A yes that must wait for a sync.
    Staged(BranchId, Vote),
    /// The staged votes of one sync, and whether that has made them durable.
    Synced(Vec<(BranchId, Vote)>, Result<(), String>),
    /// A call of `forget` has ended.
    Forgot,
}

/// The calls that are under way on one resource. An error from any of them is fatal to the participant.
pub(super) struct Calls<R> {
    pub(super) resource: Arc<R>,
    /// The longest that any call may take.
    pub(super) limit: Duration,
    tasks: JoinSet<Result<Finished, Error>>,
    /// The waits for the log of a resource in memory.
    syncs: FuturesUnordered<BoxFuture<'static, Result<Finished, Error>>>,
    /// The answers that the core has yet to get. An `Err` says why the participant must stop.
    ready: VecDeque<Result<Answer, String>>,
    /// The votes for which no sync has been asked yet.
    staged: Vec<(BranchId, Vote)>,
    /// Settled branches whose evidence the next call of `forget` will drop.
    settled: Vec<BranchId>,
    /// Whether a call of `forget` is under way. Only one runs at a time, so that they batch.
    forgetting: bool,
    pub(super) warnings: Arc<Warnings>,
}

impl<R: Resource> Calls<R> {
    pub(super) fn new(resource: Arc<R>, limit: Duration) -> Self {
        Calls {
            resource,
            limit,
            tasks: JoinSet::new(),
            syncs: FuturesUnordered::new(),
            ready: VecDeque::new(),
            staged: Vec::new(),
            settled: Vec::new(),
            forgetting: false,
            warnings: Arc::default(),
        }
    }

    /// Runs `call` in a task.
    pub(super) fn spawn(
        &mut self,
        call: impl Future<Output = Result<Answer, Error>> + Send + 'static,
    ) {
        self.tasks.spawn(Box::pin(call).map(|answer| answer.map(Finished::Answer)));
    }

    /// Polls `call` once, and spawns a task only if it is not ready.
    pub(super) fn run_or_spawn(
        &mut self,
        call: impl Future<Output = Result<Answer, Error>> + Send + 'static,
    ) {
        self.start(true, Box::pin(call).map(|answer| answer.map(Finished::Answer)));
    }

    /// Runs a call that ends by staging a branch, or by failing to.
    pub(super) fn vote(
        &mut self,
        id: BranchId,
        call: impl Future<Output = Result<Vote, Error>> + Send + 'static,
    ) {
        let finish = move |vote| match vote {
            Vote::Yes { receipt: Some(_), .. } if R::IS_IN_MEMORY => Finished::Staged(id, vote),
            _ => Finished::Answer(Answer::Voted(id, vote)),
        };
        self.start(R::IS_IN_MEMORY, Box::pin(call).map(move |vote| vote.map(finish)));
    }

    /// Has the resource make its applied commits durable.
    pub(super) fn sync(&mut self) {
        let (resource, limit) = (self.resource.clone(), self.limit);
        let call = async move {
            Ok(Finished::Answer(Answer::Synced(with_time_limit(limit, resource.sync()).await?)))
        };
        if R::IS_IN_MEMORY {
            self.syncs.push(call.boxed());
        } else {
            self.tasks.spawn(call);
        }
    }

    /// Has the resource drop the evidence of a commit soon.
    pub(super) fn forget(&mut self, id: BranchId) {
        self.settled.push(id);
    }

    /// Starts a call, with a first poll here if it `may_be_ready`. A panic counts as if it had happened in a task.
    fn start(
        &mut self,
        may_be_ready: bool,
        mut call: impl Future<Output = Result<Finished, Error>> + Send + Unpin + 'static,
    ) {
        match may_be_ready
            .then(|| AssertUnwindSafe(&mut call).catch_unwind().now_or_never())
            .flatten()
        {
            Some(Ok(finished)) => self.take(finished),
            Some(Err(panic)) => {
                let text = panic.downcast_ref::<String>().map(String::as_str);
                let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default();
                self.on_panic(format!("it panicked: {text}"));
            }
            None => drop(self.tasks.spawn(call)),
        }
    }

    fn take(&mut self, finished: Result<Finished, Error>) {
        match finished {
            Ok(Finished::Answer(answer)) => self.ready.push_back(Ok(answer)),
            Ok(Finished::Staged(id, vote)) => self.staged.push((id, vote)),
            Ok(Finished::Synced(votes, result)) => {
                // A branch whose sync has failed may still be found prepared, so it does not vote no (P2).
                let checked = |vote| result.clone().map_or_else(Vote::Unsure, |()| vote);
                self.ready.extend(
                    votes.into_iter().map(|(id, vote)| Ok(Answer::Voted(id, checked(vote)))),
                );
            }
            Ok(Finished::Forgot) => self.forgetting = false,
            Err(fatal) => self.ready.push_back(Err(fatal.to_string())),
        }
    }

    /// After a panic the branch's state is unknown. Stopping the node is safe, because the protocol treats it like
    /// a crash.
    fn on_panic(&mut self, panic: String) {
        self.ready.push_back(Err(format!("the resource has failed: {panic}")));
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
        let call = async move {
            // A failure needs no retry here, because a later scan finds the evidence again.
            if let Err(error) = with_time_limit(limit, resource.forget(&settled)).await? {
                warnings.warn("cannot drop the evidence of settled commits", error);
            }
            Ok(Finished::Forgot)
        };
        self.start(R::IS_IN_MEMORY, Box::pin(call));
    }

    /// Starts one sync for all the staged votes.
    fn sync_staged(&mut self) {
        if self.staged.is_empty() {
            return;
        }
        let (resource, limit) = (self.resource.clone(), self.limit);
        let votes = std::mem::take(&mut self.staged);
        let call = async move {
            Ok(Finished::Synced(votes, with_time_limit(limit, resource.sync_staged()).await?))
        };
        self.syncs.push(call.boxed());
    }

    /// Polls for the next answer. An error says why the participant must stop.
    ///
    /// With no call under way this keeps no waker. It needs none, because the event loop polls after each new call.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Answer, String>> {
        loop {
            if let Some(answer) = self.ready.pop_front() {
                return Poll::Ready(answer);
            }
            self.forget_settled();
            match self.tasks.poll_join_next(cx) {
                Poll::Ready(Some(Ok(finished))) => self.take(finished),
                Poll::Ready(Some(Err(panic))) => self.on_panic(panic.to_string()),
                _ => {
                    self.sync_staged();
                    match self.syncs.poll_next_unpin(cx) {
                        Poll::Ready(Some(finished)) => self.take(finished),
                        _ if self.ready.is_empty() => return Poll::Pending,
                        _ => {}
                    }
                }
            }
        }
    }

    /// Gives the running calls a moment to finish, and then cancels them.
    pub(super) async fn end(&mut self) {
        // A call that is cancelled cannot clean its connection, which a pooler would then hand on.
        let finished = async { while self.tasks.join_next().await.is_some() {} };
        let _ = timeout(LAST_CALLS, finished).await;
        self.tasks.shutdown().await;
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use assent_core::{Protocol, Stamp, TxId};
    use tokio::sync::{mpsc, oneshot};

    use super::*;
    use crate::{Ending, Found, NewBranch, Setup};

    type Ends = oneshot::Sender<Result<(), Error>>;

    /// A resource in memory whose syncs end when and how the test says. No other call reaches it.
    struct Held(mpsc::UnboundedSender<Ends>);

    impl Resource for Held {
        type Config = ();
        type Work = ();

        const IS_IN_MEMORY: bool = true;

        async fn sync_staged(&self) -> Result<(), Error> {
            let (ends, ended) = oneshot::channel();
            self.0.send(ends).unwrap();
            ended.await.unwrap()
        }
        async fn open((): (), _: &Setup) -> Result<Held, Error> {
            unreachable!()
        }
        fn store_id(&self) -> u64 {
            unreachable!()
        }
        async fn begin(&self, _: &NewBranch) -> Result<(), Error> {
            unreachable!()
        }
        async fn prepare(&self, (): ()) -> Result<crate::Vote, Error> {
            unreachable!()
        }
        async fn commit(&self, _: BranchId, _: &[u8]) -> Result<Ending, Error> {
            unreachable!()
        }
        async fn abort(&self, _: BranchId) -> Result<Ending, Error> {
            unreachable!()
        }
        async fn recover(&self) -> Result<Vec<Found>, Error> {
            unreachable!()
        }
    }

    /// Stages these branches. Returns the votes that are then ready, each with whether it is a yes.
    fn turn(calls: &mut Calls<Held>, numbers: &[u32]) -> Vec<(u32, bool)> {
        for number in numbers {
            let id = BranchId::new(TxId::new(Stamp::default(), Protocol::TwoPhase), *number);
            calls.vote(id, async {
                Ok(Vote::Yes { receipt: Some(Vec::new()), outputs: Vec::new() })
            });
        }
        let next = || match calls.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(Answer::Voted(id, Vote::Yes { .. }))) => Some((id.number, true)),
            Poll::Ready(Ok(Answer::Voted(id, Vote::Unsure(_)))) => Some((id.number, false)),
            Poll::Ready(other) => panic!("{other:?}"),
            Poll::Pending => None,
        };
        std::iter::from_fn(next).collect()
    }

    #[tokio::test]
    async fn a_staged_yes_waits_for_a_sync_that_began_after_it_and_succeeded() {
        let (sender, mut syncs) = mpsc::unbounded_channel();
        let mut calls = Calls::new(Arc::new(Held(sender)), Duration::from_secs(600));
        assert_eq!(turn(&mut calls, &[1, 2, 3]), []);
        assert_eq!(turn(&mut calls, &[4]), []);
        assert_eq!(syncs.len(), 2, "the branches of one turn share a sync");
        syncs.try_recv().unwrap().send(Ok(())).unwrap();
        assert_eq!(turn(&mut calls, &[]), [(1, true), (2, true), (3, true)]);
        syncs.try_recv().unwrap().send(Err(Error::unavailable("no disk"))).unwrap();
        assert_eq!(turn(&mut calls, &[]), [(4, false)]);
    }
}
