//! The code that the PostgreSQL and MySQL resources share: settings, URLs, TLS, connection pools,
//! branch ids and the breaking of deadlocks.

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
use crate::{BranchId, Ending, Error};

/// Why a joined branch that the server does not list gets no yes.
pub(crate) const NOT_PREPARED: &str = "the joined branch is not prepared: before the commit, run `before`, \
    the work and `after` in one transaction, and stop at the first error";

/// Reports a joined branch that is prepared after its transaction's commit (J8). `rollback` is the statement
/// that removes it.
pub(crate) fn prepared_again(rollback: &str) -> Ending {
    Ending::Damaged(format!(
        "a joined branch is prepared although its transaction has committed, so its service has probably \
         run it a second time. If the data has its work already, run {rollback}, and otherwise commit it \
         by hand. Then run `assent clear` on the transaction"
    ))
}

/// The SQL keyword that ends a prepared branch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verb {
    Commit,
    Rollback,
}

impl std::fmt::Display for Verb {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Verb::Commit => "COMMIT",
            Verb::Rollback => "ROLLBACK",
        })
    }
}

/// Locks a mutex and ignores poisoning. Use it only for data that a panic cannot leave half
/// changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Prefixes `error` with `what` was being done, and keeps its kind.
pub(crate) fn during(what: &str, error: &Error) -> Error {
    Error::new(error.kind(), format!("{what}: {error}"))
}

/// Unless the condition holds, fails with the message `fix` and the kind `Invalid`, which is not
/// retried.
pub(crate) fn require(holds: bool, fix: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::invalid(fix)) }
}

/// Refuses a connection whose database is not the one that the participant started on.
pub(crate) fn require_same_store_id(expected: u64, found: u64) -> Result<(), Error> {
    let message = "the URL now leads to another database than the one that this participant \
                   started on: bring that one back, or restart the participant to use this one";
    if expected == found { Ok(()) } else { Err(Error::unavailable(message)) }
}

/// A spawned task that is aborted when this handle is dropped.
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

/// Spawns `cleanup`, which lets a `Drop` do async work. If there is no runtime, `cleanup` is
/// dropped, which closes any connection that it owns.
pub(crate) fn in_background(cleanup: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(cleanup);
    }
}

/// The number of bytes that a branch's results may still take. It is spent as rows arrive, so that
/// a huge result is never held in memory.
pub(crate) struct Budget(AtomicUsize);

impl Budget {
    pub(crate) fn new(bytes: usize) -> Budget {
        Budget(AtomicUsize::new(bytes))
    }

    /// Charges for one value: its length, plus 16 bytes so that nulls count too.
    pub(crate) fn spend(&self, value: Option<&[u8]>) -> Result<(), Error> {
        let take = |left: usize| left.checked_sub(16 + value.map_or(0, <[u8]>::len));
        let spent = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        require(
            spent.is_ok(),
            "its results are too large (limits.work_bytes): read less in one transaction",
        )
    }
}

/// The branches that this process knows to have been durably prepared, with a value for each.
///
/// An entry that came from a scan also has the time at which it expires.
pub(crate) struct KnownPrepared<T>(Mutex<HashMap<BranchId, (T, Option<Instant>)>>);

impl<T: Copy> KnownPrepared<T> {
    pub(crate) fn new() -> Self {
        KnownPrepared(Mutex::default())
    }

    /// Records a branch that this process has prepared. The entry never expires, because this
    /// process will be asked to end the branch.
    pub(crate) fn prepared(&self, id: BranchId, value: T) {
        lock(&self.0).insert(id, (value, None));
    }

    /// Records the branches that a scan has listed. A replica may end them without this process
    /// noticing, so each entry expires `keep` after the last scan that listed it.
    pub(crate) fn scanned(&self, found: impl Iterator<Item = (BranchId, T)>, keep: Duration) {
        let mut all = lock(&self.0);
        let now = Instant::now();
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
