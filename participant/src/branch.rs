//! A branch that the service works in itself.

use std::ops::{Deref, DerefMut};
use std::time::Instant;

use tokio::sync::{mpsc, oneshot};

use crate::host::Errand;
use crate::{BranchId, Error, Resource};

/// The right to work in a branch. Unless it is handed back, the transaction is doomed.
pub(crate) struct Lease<W> {
    pub(crate) id: BranchId,
    pub(crate) deadline: Instant,
    /// Why the transaction aborts if this is dropped; `None` once the work is handed back.
    pub(crate) failure: Option<String>,
    errands: mpsc::UnboundedSender<Errand<W>>,
}

impl<W> Lease<W> {
    pub(crate) fn new(
        id: BranchId,
        deadline: Instant,
        errands: mpsc::UnboundedSender<Errand<W>>,
    ) -> Self {
        let failure = Some("its branch was dropped without `done`".into());
        Lease { id, deadline, failure, errands }
    }
}

impl<W> Drop for Lease<W> {
    fn drop(&mut self) {
        if let Some(reason) = self.failure.take() {
            let _ = self.errands.send(Errand::Failed(self.id, reason));
        }
    }
}

/// An enlisted branch. It dereferences to the resource's [`Work`](Resource::Work).
///
/// Call [`done`](Branch::done) when the work is complete. Dropping the branch instead, as an early
/// return or a panic does, aborts the whole transaction, so half of the work never commits.
#[must_use = "dropping a branch aborts its transaction"]
pub struct Branch<R: Resource> {
    pub(crate) work: R::Work,
    pub(crate) lease: Lease<R::Work>,
}

impl<R: Resource> Branch<R> {
    /// The branch's id.
    pub fn id(&self) -> BranchId {
        self.lease.id
    }

    /// When the transaction's time runs out.
    pub fn deadline(&self) -> Instant {
        self.lease.deadline
    }

    /// Hands the branch back, to commit or abort with its transaction. Do this before the commit
    /// begins: a branch that is still in use then aborts the transaction.
    pub async fn done(self) -> Result<(), Error> {
        let Branch { work, mut lease } = self;
        let (sender, heard) = oneshot::channel();
        lease.failure = None;
        let _ = lease.errands.send(Errand::Done(lease.id, work, sender));
        heard.await.map_err(|_| Error::unavailable("the participant has stopped"))
    }

    /// Aborts the transaction, and gives its client this reason.
    pub fn fail(mut self, reason: impl Into<String>) {
        self.lease.failure = Some(reason.into());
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
