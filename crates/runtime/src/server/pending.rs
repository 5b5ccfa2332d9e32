//! Limits the connections that are *pending*, which means that they have not yet made an authorised
//! call.
//!
//! A new connection is never refused here. When too many are pending, the oldest is closed instead,
//! so that idle or unauthorised connections cannot keep nodes and operators out.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::places::Place;

/// How long a connection may stay pending before it is closed.
const GRACE: Duration = Duration::from_secs(10);

/// A future that completes when a connection must close, unless it has been admitted by then.
pub(super) type Eviction = BoxFuture<'static, ()>;

/// Which limit a connection counts against. Dropping this frees its place.
pub(super) enum Admission {
    /// The connection has not yet made an authorised call.
    Pending { _entry: Entry },
    /// It has made one, and holds a place among its kind.
    Admitted { place: Place },
}

#[derive(Default)]
struct Table {
    /// How many connections have arrived so far. It numbers them in order of age.
    arrivals: u64,
    /// The pending connections by number. Dropping a sender completes that connection's
    /// [`Eviction`].
    waiting: BTreeMap<u64, oneshot::Sender<()>>,
}

/// The set of a port's pending connections.
#[derive(Clone)]
pub(super) struct PendingConnections {
    capacity: usize,
    table: Arc<Mutex<Table>>,
}

/// A connection's place among the pending ones. Dropping it frees the place.
pub(super) struct Entry {
    pending: PendingConnections,
    number: u64,
}

impl PendingConnections {
    pub(super) fn new(capacity: usize) -> PendingConnections {
        PendingConnections { capacity, table: Arc::default() }
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds a new connection, and evicts the oldest if there are now too many.
    pub(super) fn add(&self) -> (Admission, Eviction) {
        let (sender, evicted) = oneshot::channel();
        let mut table = self.table();
        table.arrivals += 1;
        let number = table.arrivals;
        table.waiting.insert(number, sender);
        if table.waiting.len() > self.capacity {
            table.waiting.pop_first();
        }
        let eviction = tokio::time::timeout(GRACE, evicted).map(drop).boxed();
        (Admission::Pending { _entry: Entry { pending: self.clone(), number } }, eviction)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.pending.table().waiting.remove(&self.number);
    }
}
