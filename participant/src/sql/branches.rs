//! The branches that hold or await one of this process's connections, and what each is doing.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::connections::Closer;
use super::{Task, lock};
use crate::resource::Interruption;
use crate::{Age, BranchId, CauseKind, Error, NewBranch, Revoker};

/// What a branch is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    /// It waits for a connection.
    Queued,
    /// One of its statements is under way.
    Running,
    /// A service has its connection, and may or may not be running a statement on it.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Lent,
    /// It holds its connection and its locks, and runs nothing.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code))]
    Idle,
    /// Like `Idle`, but it has voted yes, so only the outcome may end it.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code))]
    Prepared,
}

/// One branch at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Snapshot {
    pub(crate) id: BranchId,
    pub(crate) age: Age,
    pub(crate) activity: Activity,
    /// When that activity began.
    pub(crate) since: Instant,
    /// The server's number for its session, once it has one.
    pub(crate) session: u64,
}

/// The table of branches. It is bounded by the core's own table.
#[derive(Default)]
pub(crate) struct Branches(Mutex<HashMap<BranchId, (Snapshot, Closer)>>);

impl Branches {
    /// Adds a branch, which is interrupted at its deadline.
    pub(crate) fn enter(self: &Arc<Self>, branch: &NewBranch) -> Entry {
        let NewBranch { id, age, deadline } = *branch;
        let snapshot =
            Snapshot { id, age, activity: Activity::Queued, since: Instant::now(), session: 0 };
        let closer = Closer::default();
        lock(&self.0).insert(id, (snapshot, closer.clone()));
        let branches = self.clone();
        let expire = async move {
            tokio::time::sleep_until(deadline.into()).await;
            let reason = Error::new(CauseKind::Timeout, "its work did not finish in time");
            branches.interrupt(id, reason);
        };
        Entry { id, branches: self.clone(), closer, _deadline: Task::spawn(expire) }
    }

    pub(crate) fn snapshot(&self) -> Vec<Snapshot> {
        lock(&self.0).values().map(|(snapshot, _)| *snapshot).collect()
    }

    /// Closes the connection of a branch that has not voted. A connection returns to the pool only
    /// after its branch has left the table, so this never hits the next branch.
    pub(crate) fn interrupt(&self, id: BranchId, reason: Error) {
        if let Some((snapshot, closer)) = lock(&self.0).get(&id)
            && snapshot.activity != Activity::Prepared
        {
            closer.close(reason);
        }
    }
}

/// A branch's row in the table. Dropping it removes the row.
pub(crate) struct Entry {
    pub(crate) id: BranchId,
    branches: Arc<Branches>,
    closer: Closer,
    _deadline: Task,
}

impl Entry {
    /// Waits for `connection`, unless the branch is interrupted first.
    pub(crate) async fn queue<C>(
        &self,
        connection: impl Future<Output = Result<C, Error>>,
    ) -> Result<C, Error> {
        tokio::select! {
            biased;
            connection = connection => connection,
            Some(reason) = self.closer.closed() => Err(reason),
        }
    }

    /// Records the branch's connection, which later interruptions close.
    pub(crate) fn connected(&mut self, session: u64, closer: &Closer, activity: Activity) {
        if let Some(row) = lock(&self.branches.0).get_mut(&self.id) {
            if let Some(reason) = self.closer.reason() {
                closer.close(reason);
            }
            *row = (Snapshot { session, activity, since: Instant::now(), ..row.0 }, closer.clone());
        }
        self.closer = closer.clone();
    }

    pub(crate) fn set(&self, activity: Activity) {
        if let Some((snapshot, _)) = lock(&self.branches.0).get_mut(&self.id) {
            *snapshot = Snapshot { activity, since: Instant::now(), ..*snapshot };
        }
    }

    pub(crate) fn revoker(&self) -> Revoker {
        let (branches, id) = (self.branches.clone(), self.id);
        Box::new(move || branches.interrupt(id, Error::unavailable("the transaction has aborted")))
    }

    pub(crate) fn interruption(&self) -> Interruption {
        let closer = self.closer.clone();
        Box::new(move || closer.reason())
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        lock(&self.branches.0).remove(&self.id);
    }
}
