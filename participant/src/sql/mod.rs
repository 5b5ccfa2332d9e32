//! What the SQL resources share.

pub(crate) mod branches;
mod certificate;
mod config;
pub(crate) mod connections;
pub(crate) mod deadlock;
pub(crate) mod ids;
pub(crate) mod pool;
mod rows;
pub(crate) mod startup;
pub(crate) mod tls;
pub(crate) mod url;
pub(crate) mod watch;

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::task::AbortHandle;

pub use self::config::{Database, Statement};
pub(crate) use self::config::{FirstWord, Step};
use crate::{BranchId, Error};

/// Locks a table that no panic can leave half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `error`, with what was being done in front.
pub(crate) fn during(what: &str, error: &Error) -> Error {
    Error::new(error.kind(), format!("{what}: {error}"))
}

/// Fails with `fix`, as something that no retry will mend, unless the condition holds.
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
pub(crate) struct Task(AbortHandle);

impl Task {
    pub(crate) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Task {
        Task(tokio::spawn(work).abort_handle())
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
pub(crate) struct Budget(AtomicUsize);

impl Budget {
    pub(crate) fn new(bytes: usize) -> Budget {
        Budget(AtomicUsize::new(bytes))
    }

    pub(crate) fn spend(&self, value: Option<&[u8]>) -> Result<(), Error> {
        let take = |left: usize| left.checked_sub(16 + value.map_or(0, <[u8]>::len));
        let spent = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        require(spent.is_ok(), "its results are too large (limits.work_bytes)")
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
