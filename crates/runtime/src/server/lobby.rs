//! Where a connection waits until it has made a call that is allowed.
//!
//! The lobby never turns a newcomer away. When it is full the oldest goes, so that idle or refused
//! connections cannot keep nodes and operators out.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

/// How long a connection may stay.
const GRACE: Duration = Duration::from_secs(10);

/// The least room.
const ROOM: usize = 256;

/// Ends when a connection that is still in the lobby must close.
pub(super) type Dismissal = BoxFuture<'static, ()>;

/// Where a connection counts against `limits.connections`.
pub(super) enum Seat {
    Lobby { _ticket: Ticket },
    Admitted { _permit: OwnedSemaphorePermit },
}

#[derive(Default)]
struct Guests {
    arrivals: u64,
    /// Dropping a sender dismisses its connection.
    waiting: BTreeMap<u64, oneshot::Sender<()>>,
}

#[derive(Clone)]
pub(super) struct Lobby {
    room: usize,
    guests: Arc<Mutex<Guests>>,
}

/// Dropping it frees the place.
pub(super) struct Ticket(Lobby, u64);

impl Lobby {
    pub(super) fn new(room: usize) -> Lobby {
        Lobby { room: room.max(ROOM), guests: Arc::default() }
    }

    fn guests(&self) -> MutexGuard<'_, Guests> {
        self.guests.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn enter(&self) -> (Seat, Dismissal) {
        let (mut guests, (sender, dismissed)) = (self.guests(), oneshot::channel());
        guests.arrivals += 1;
        let number = guests.arrivals;
        guests.waiting.insert(number, sender);
        if guests.waiting.len() > self.room {
            guests.waiting.pop_first();
        }
        let dismissal = tokio::time::timeout(GRACE, dismissed).map(drop).boxed();
        (Seat::Lobby { _ticket: Ticket(self.clone(), number) }, dismissal)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.guests().waiting.remove(&self.1);
    }
}
