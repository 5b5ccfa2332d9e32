//! Limits the gRPC messages that a node reads, before anything decodes them.
//!
//! Every stream of messages passes through a [`Sieve`], which applies the [`Limit`] of its call. A large
//! message also takes from its sender's [`Budget`] while it arrives.

mod items;
mod sieve;
mod stand_in;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use assent_cluster::settings::Limits;
use assent_core::Role;
use assent_proto::{MAX_MESSAGE, MAX_WORK};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(crate) use self::sieve::Sieve;
pub(crate) use self::stand_in::{Unread, unread};

/// A message of up to this size costs too little to count its items, or to charge it to a budget.
pub(crate) const SMALL: usize = 4 << 10;

/// What an item counts against `limits.work_bytes` at the least, besides its own bytes.
const ITEM_BYTES: usize = 16;

// The ends of the names of the messages that have repeated fields.
const REQUEST: &str = ".Request";
const COMMIT: &str = ".CommitRequest";
const ENVELOPE: &str = ".Envelope";

/// How large each message of one call may be.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    bytes: usize,
    /// The type of the messages, by which their items are counted.
    message: &'static str,
    /// The setting from which `bytes` follows, if there is one.
    setting: Option<&'static str>,
}

impl Limit {
    /// The limit of the call at this path.
    pub(crate) fn of_call(path: &str, limits: &Limits) -> Limit {
        // Work takes less room on the wire than it counts for, but an id and a token come with it.
        let work = |message| Limit {
            bytes: limits.work_bytes + SMALL,
            message,
            setting: Some("limits.work_bytes"),
        };
        let fixed = |bytes, message| Limit { bytes, message, setting: None };
        match path {
            "/assent.v1.Transactions/Session" => work(REQUEST),
            "/assent.v1.Transactions/Commit" => work(COMMIT),
            "/assent.v1.Transactions/Begin" => work(".BeginRequest"),
            "/assent.v1.Reads/Read" => work(".Command"),
            "/assent.v1.Nodes/Link" => Limit::HELLO,
            _ => fixed(SMALL, ".none"),
        }
    }

    /// The limit of a link until its Hello is checked.
    pub(crate) const HELLO: Limit = Limit { bytes: 64 << 10, message: ENVELOPE, setting: None };

    /// The limit of a link to a peer with this role. It cannot follow from this node's `limits.work_bytes`,
    /// because the peer's cluster file may have a higher one.
    pub(crate) fn of_link(role: Role) -> Limit {
        // A participant sends one branch's results at a time, and a TM may pass on those of all branches.
        let bytes = if role.is_tm() { MAX_MESSAGE } else { MAX_WORK + (1 << 20) };
        Limit { bytes, ..Limit::HELLO }
    }

    /// Whether a message that is not too long has so many items that it counts as too large.
    fn has_too_many_items(&self, message: &[u8]) -> bool {
        // Results count for each value, and not for the row and the command that it is in.
        let most = self.bytes / if self.message == ENVELOPE { ITEM_BYTES / 2 } else { ITEM_BYTES };
        // An item takes at least one byte, so nearly all messages are too short to need counting.
        message.len() > SMALL.max(most) && items::count(self.message, message) > most
    }

    fn refusal(&self) -> String {
        match self.setting {
            Some(setting) => {
                format!(
                    "the request is over the limit of {} bytes ({setting}): split it",
                    self.bytes - SMALL
                )
            }
            None => {
                format!(
                    "a message of this call may have at most {} bytes, and items in proportion: send less",
                    self.bytes
                )
            }
        }
    }
}

/// The reason for refusing a request whose sender's budget is used up.
pub(crate) const OVER_BUDGET: &str =
    "this caller has too much large work under way (limits.queue_bytes): try again later";

/// How many bytes of large messages one caller may have in a node at once.
#[derive(Clone)]
pub(crate) struct Budget(Arc<Semaphore>);

impl Budget {
    pub(crate) fn new(limits: &Limits) -> Budget {
        Budget(Arc::new(Semaphore::new(limits.queue_bytes.max(MAX_MESSAGE + SMALL))))
    }

    /// Whether this budget has a clone, or some of it is taken.
    pub(crate) fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Takes `bytes` until the result is dropped, if there are that many left.
    pub(crate) fn take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.0.clone().try_acquire_many_owned(u32::try_from(bytes).ok()?).ok()
    }
}

/// What a stream's [`Sieve`] shares with the stream's reader.
pub(crate) struct Intake {
    limit: Mutex<Limit>,
    pub(crate) budget: Budget,
    /// How many pieces of the stream have arrived, whether or not they complete a message.
    arrivals: AtomicU64,
}

impl Intake {
    pub(crate) fn new(limit: Limit, budget: Budget) -> Arc<Intake> {
        Arc::new(Intake { limit: Mutex::new(limit), budget, arrivals: AtomicU64::new(0) })
    }

    fn limit(&self) -> Limit {
        *self.limit.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sets the limit of the messages that have not been read yet.
    pub(crate) fn set_limit(&self, limit: Limit) {
        *self.limit.lock().unwrap_or_else(PoisonError::into_inner) = limit;
    }

    /// A number that grows whenever bytes arrive.
    pub(crate) fn arrivals(&self) -> u64 {
        self.arrivals.load(Ordering::Relaxed)
    }
}
