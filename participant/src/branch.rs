//! A branch that the service works in itself.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::{mpsc, oneshot, watch};

use crate::host::Errand;
use crate::resource::Interruption;
use crate::{BranchId, CauseKind, Error, Resource, Revoker};

/// What the node keeps of a branch while the service has its work.
#[derive(Default)]
pub(crate) struct Loan {
    revoked: watch::Sender<bool>,
    revoker: Mutex<Option<Revoker>>,
}

impl Loan {
    fn revoker(&self) -> MutexGuard<'_, Option<Revoker>> {
        self.revoker.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The branch has aborted under the service.
    pub(crate) fn revoke(&self) {
        // Held through the call, so that the work cannot be dropped meanwhile and its connection
        // given to another branch.
        let mut revoker = self.revoker();
        self.revoked.send_replace(true);
        if let Some(revoke) = revoker.take() {
            revoke();
        }
    }
}

/// The right to work in a branch. Unless it is handed back, the transaction is doomed.
pub(crate) struct Lease<W> {
    pub(crate) id: BranchId,
    pub(crate) deadline: Instant,
    /// Why the transaction aborts if this is dropped; `None` once the work is handed back.
    pub(crate) failure: Option<Error>,
    pub(crate) loan: Arc<Loan>,
    interruption: Option<Interruption>,
    errands: mpsc::UnboundedSender<Errand<W>>,
}

impl<W> Lease<W> {
    pub(crate) fn new(
        id: BranchId,
        deadline: Instant,
        errands: mpsc::UnboundedSender<Errand<W>>,
    ) -> Self {
        let failure = Some(Error::rejected("its branch was dropped without `done`"));
        Lease { id, deadline, failure, loan: Arc::default(), interruption: None, errands }
    }

    /// Why the branch failed: the resource's own reason if it ended the branch, or else `error`.
    fn cause(&self, error: Error) -> Error {
        self.interruption.as_ref().and_then(|interruption| interruption()).unwrap_or(error)
    }

    /// Waits until the branch has aborted under the service, and says so.
    pub(crate) fn revoked(&self) -> impl Future<Output = Error> + Send + use<W> {
        let (mut revoked, id, deadline) = (self.loan.revoked.subscribe(), self.id, self.deadline);
        async move {
            let _ = revoked.wait_for(|revoked| *revoked).await;
            aborted(id, deadline)
        }
    }
}

fn aborted(id: BranchId, deadline: Instant) -> Error {
    match deadline <= Instant::now() {
        true => Error::new(CauseKind::Timeout, format!("transaction {} ran out of time", id.tx)),
        false => Error::unavailable(format!("transaction {} has aborted", id.tx)),
    }
}

impl<W> Drop for Lease<W> {
    fn drop(&mut self) {
        self.loan.revoker().take();
        if let Some(error) = self.failure.take() {
            let _ = self.errands.send(Errand::Failed(self.id, self.cause(error)));
        }
    }
}

/// An enlisted branch. It dereferences to the resource's [`Work`](Resource::Work).
///
/// Call [`done`](Branch::done) when the work is complete. Dropping the branch instead, as an early
/// return or a panic does, aborts the whole transaction, so half of the work never commits.
#[must_use = "dropping a branch aborts its transaction"]
pub struct Branch<R: Resource> {
    // Dropped first, so that the revoker never outlives the work.
    lease: Lease<R::Work>,
    work: R::Work,
}

impl<R: Resource> Branch<R> {
    pub(crate) fn new(resource: &R, mut lease: Lease<R::Work>, mut work: R::Work) -> Self {
        lease.interruption = resource.interruption(&work);
        *lease.loan.revoker() = resource.revoker(&mut work);
        if *lease.loan.revoked.borrow() {
            lease.loan.revoke(); // It aborted while the resource was beginning it.
        }
        Branch { lease, work }
    }

    /// The error to report for work that failed with `error`.
    pub(crate) fn cause(&self, error: Error) -> Error {
        self.lease.cause(error)
    }

    /// The branch's id.
    pub fn id(&self) -> BranchId {
        self.lease.id
    }

    /// When the transaction's time runs out.
    pub fn deadline(&self) -> Instant {
        self.lease.deadline
    }

    /// Waits until the transaction has aborted or run out of time, so that the work is in vain.
    /// The future does not borrow the branch. After [`done`](Self::done) it means nothing.
    pub fn aborted(&self) -> impl Future<Output = Error> + Send + use<R> {
        self.lease.revoked()
    }

    /// Hands the branch back, to commit or abort with its transaction. Do this before the commit
    /// begins: a branch that is still in use then aborts the transaction. It fails if the
    /// transaction is known to have aborted.
    pub async fn done(mut self) -> Result<(), Error> {
        let (sender, accepted) = oneshot::channel();
        self.lease.failure = None;
        self.lease.loan.revoker().take();
        let Branch { lease, work } = self;
        let _ = lease.errands.send(Errand::Done(lease.id, work, sender));
        match accepted.await {
            Ok(true) => Ok(()),
            Ok(false) => Err(aborted(lease.id, lease.deadline)),
            Err(_) => Err(Error::unavailable("the participant has stopped")),
        }
    }

    /// Aborts the transaction. Its client is given the error's kind and text as the cause.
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
