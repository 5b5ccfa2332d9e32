//! What the SQL resources share.

mod config;
pub(crate) mod ids;
pub(crate) mod pool;
pub(crate) mod url;

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::task::AbortHandle;

pub use self::config::{Database, Statement};
pub(crate) use self::config::{Step, first_word};
use crate::{BranchId, CauseKind, Error};

/// How long a connection that may be busy gets to roll back, before it is closed instead.
pub(crate) const ROLLBACK_GRACE: Duration = Duration::from_millis(250);

/// Locks a table that no panic can leave half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The kind of failure that a standard SQLSTATE stands for.
pub(crate) fn kind_of(sqlstate: &str) -> CauseKind {
    match sqlstate.get(..2).unwrap_or_default() {
        "23" | "27" | "44" | "45" | "P0" => CauseKind::Rejected,
        "40" => CauseKind::Conflict,
        "0A" | "21" | "22" | "25" | "26" | "28" | "2D" | "34" | "3D" | "3F" | "42" | "54" => {
            CauseKind::Invalid
        }
        _ => CauseKind::Unavailable,
    }
}

/// `error`, with what was being done in front.
pub(crate) fn during(what: &str, error: &Error) -> Error {
    Error::new(error.kind(), format!("{what}: {error}"))
}

/// Refuses to start unless the server is as it must be.
pub(crate) fn require(holds: bool, fix: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::invalid(fix)) }
}

/// Refuses a new connection that has reached other data than the participant started on.
pub(crate) fn same_store(expected: u64, found: u64) -> Result<(), Error> {
    let message = "the URL now leads to another database than the one that this participant \
                   started on: bring that one back, or restart the participant to use this one";
    if expected == found { Ok(()) } else { Err(Error::unavailable(message)) }
}

/// A task that ends when this is dropped.
pub(crate) struct Task(pub(crate) AbortHandle);

impl Task {
    /// Runs `action` at `deadline`.
    pub(crate) fn at(deadline: Instant, action: impl Future<Output = ()> + Send + 'static) -> Task {
        let task = tokio::spawn(async move {
            tokio::time::sleep_until(deadline.into()).await;
            action.await;
        });
        Task(task.abort_handle())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Cleans up after a drop. With no runtime `cleanup` is dropped, which closes its connection.
pub(crate) fn in_background(cleanup: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(cleanup);
    }
}

/// Counts the bytes of a branch's results as they arrive, so that a huge one is never held.
pub(crate) struct Budget(pub(crate) usize);

impl Budget {
    pub(crate) fn spend(&mut self, value: Option<&[u8]>) -> Result<(), Error> {
        let over = || Error::invalid("its results are too large (limits.work_bytes)");
        self.0 = self.0.checked_sub(16 + value.map_or(0, <[u8]>::len)).ok_or_else(over)?;
        Ok(())
    }
}

/// What this process knows of branches that it has seen prepared.
pub(crate) struct Sightings<T>(Mutex<HashMap<BranchId, (T, Option<Instant>)>>);

impl<T: Copy> Sightings<T> {
    pub(crate) fn new() -> Self {
        Sightings(Mutex::default())
    }

    /// This process has prepared the branch, so it will be asked to end it.
    pub(crate) fn prepared(&self, id: BranchId, value: T) {
        lock(&self.0).insert(id, (value, None));
    }

    /// A scan has listed these. A replica may end them unnoticed, so they are kept only so long.
    pub(crate) fn scanned(&self, found: impl Iterator<Item = (BranchId, T)>, keep: Duration) {
        let (mut all, now) = (lock(&self.0), Instant::now());
        all.retain(|_, (_, until)| until.is_none_or(|until| until > now));
        for (id, value) in found {
            let (_, until) = all.entry(id).or_insert((value, Some(now)));
            *until = until.map(|_| now + keep);
        }
    }

    pub(crate) fn get(&self, id: BranchId) -> Option<T> {
        lock(&self.0).get(&id).map(|(value, _)| *value)
    }

    pub(crate) fn remove(&self, id: BranchId) {
        lock(&self.0).remove(&id);
    }
}
