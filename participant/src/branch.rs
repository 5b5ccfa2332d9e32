//! Enlisted branches, in which a service does a transaction's work with its own code.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::{mpsc, oneshot, watch};

use crate::host::Request;
use crate::resource::Interruption;
use crate::{BranchId, CauseKind, Error, Resource, Revoker};

/// Lets the event loop take a branch away from the service that is working in it. The event loop
/// and the branch's [`Lease`] share it.
#[derive(Default)]
pub(crate) struct Revocation {
    /// Becomes true when the branch is revoked.
    revoked: watch::Sender<bool>,
    /// The resource's function that frees the branch's locks, if it has one.
    revoker: Mutex<Option<Revoker>>,
}

impl Revocation {
    fn revoker(&self) -> MutexGuard<'_, Option<Revoker>> {
        self.revoker.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Tells the service that its branch has aborted, and frees the branch's locks.
    pub(crate) fn revoke(&self) {
        // The lock is held until the revoker returns. Otherwise the service could drop its work
        // meanwhile, and the revoker could close a connection that another branch now uses.
        let mut revoker = self.revoker();
        self.revoked.send_replace(true);
        if let Some(revoke) = revoker.take() {
            revoke();
        }
    }
}

/// A service's right to work in a branch. Dropping it before the work is handed back aborts the
/// transaction.
pub(crate) struct Lease<W> {
    pub(crate) id: BranchId,
    pub(crate) deadline: Instant,
    /// The cause to abort with if the lease is dropped. It is `None` once the work is handed back.
    pub(crate) failure: Option<Error>,
    pub(crate) revocation: Arc<Revocation>,
    /// Tells why the resource ended the branch, if it did.
    interruption: Option<Interruption>,
    requests: mpsc::UnboundedSender<Request<W>>,
}

impl<W> Lease<W> {
    pub(crate) fn new(
        id: BranchId,
        deadline: Instant,
        requests: mpsc::UnboundedSender<Request<W>>,
    ) -> Self {
        let failure = Some(Error::rejected(
            "its branch was dropped without `done`: call `done` when the work is complete",
        ));
        Lease { id, deadline, failure, revocation: Arc::default(), interruption: None, requests }
    }

    /// Returns the resource's own reason if it ended the branch, and otherwise `error`.
    fn cause(&self, error: Error) -> Error {
        self.interruption.as_ref().and_then(|interruption| interruption()).unwrap_or(error)
    }

    /// Waits until the branch is revoked, and returns the error to give the service.
    pub(crate) fn revoked(&self) -> impl Future<Output = Error> + Send + use<W> {
        let mut revoked = self.revocation.revoked.subscribe();
        let id = self.id;
        let deadline = self.deadline;
        async move {
            let _ = revoked.wait_for(|revoked| *revoked).await;
            aborted(id, deadline)
        }
    }
}

/// The error for a service whose branch has been revoked.
fn aborted(id: BranchId, deadline: Instant) -> Error {
    match deadline <= Instant::now() {
        true => Error::new(
            CauseKind::Timeout,
            format!(
                "transaction {} ran out of time: retry it, with a longer timeout if need be",
                id.tx
            ),
        ),
        false => Error::unavailable(format!(
            "transaction {} has aborted: run `assent status` on it to see why",
            id.tx
        )),
    }
}

impl<W> Drop for Lease<W> {
    fn drop(&mut self) {
        // The revoker must not be called once the work has been dropped.
        self.revocation.revoker().take();
        if let Some(error) = self.failure.take() {
            let _ = self.requests.send(Request::Failed(self.id, self.cause(error)));
        }
    }
}

/// A branch that a service has [enlisted](crate::Participant::enlist) in order to work in it. It
/// dereferences to the resource's [`Work`](Resource::Work).
///
/// Call [`done`](Branch::done) when the work is complete. Dropping the branch instead, as an early
/// return or a panic does, aborts the whole transaction, so half of the work never commits.
#[must_use = "dropping a branch aborts its transaction"]
pub struct Branch<R: Resource> {
    // Fields are dropped in order. The lease comes first, so the revoker never outlives the work.
    lease: Lease<R::Work>,
    work: R::Work,
}

impl<R: Resource> Branch<R> {
    pub(crate) fn new(resource: &R, mut lease: Lease<R::Work>, mut work: R::Work) -> Self {
        lease.interruption = resource.interruption(&work);
        *lease.revocation.revoker() = resource.revoker(&mut work);
        if *lease.revocation.revoked.borrow() {
            // The transaction aborted while the resource was beginning the branch, when there was
            // no revoker to call yet.
            lease.revocation.revoke();
        }
        Branch { lease, work }
    }

    /// Returns the error to report for work that failed with `error`.
    pub(crate) fn cause(&self, error: Error) -> Error {
        self.lease.cause(error)
    }

    /// The branch's id.
    pub fn id(&self) -> BranchId {
        self.lease.id
    }

    /// The time at which the transaction times out.
    pub fn deadline(&self) -> Instant {
        self.lease.deadline
    }

    /// Waits until the transaction has aborted or timed out, so that the service can stop working.
    ///
    /// The future does not borrow the branch. Its result has no meaning after [`done`](Self::done).
    pub fn aborted(&self) -> impl Future<Output = Error> + Send + use<R> {
        self.lease.revoked()
    }

    /// Hands the branch back to the participant, which commits or aborts it with its transaction.
    ///
    /// Call this before the client asks to commit, because a branch that is still in use at that
    /// point aborts the transaction. It returns an error if the transaction is known to have
    /// aborted.
    pub async fn done(mut self) -> Result<(), Error> {
        let (sender, accepted) = oneshot::channel();
        self.lease.failure = None;
        self.lease.revocation.revoker().take();
        let Branch { lease, work } = self;
        let _ = lease.requests.send(Request::Done(lease.id, work, sender));
        match accepted.await {
            Ok(true) => Ok(()),
            Ok(false) => Err(aborted(lease.id, lease.deadline)),
            Err(_) => Err(Error::unavailable(crate::error::STOPPED)),
        }
    }

    /// Aborts the transaction. The client sees the kind and text of `error` as the cause.
    pub fn fail(mut self, error: Error) {
        self.lease.failure = Some(error);
    }
}

impl<R: Resource> std::fmt::Debug for Branch<R> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Branch").field(&self.lease.id).finish()
    }
}

impl<R: Resource> Deref for Branch<R> {
    type Target = R::Work;

    fn deref(&self) -> &R::Work {
        &self.work
    }
}

impl<R: Resource> DerefMut for Branch<R> {
    fn deref_mut(&mut self) -> &mut R::Work {
        &mut self.work
    }
}
