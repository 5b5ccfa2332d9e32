//! E3: one process for one log or built-in store.
//!
//! A lock on the folder keeps a second process out of it, but not out of a copy. Two copies that both took
//! work would each miss the other's. So while one process still answers, its peers refuse another.

use std::sync::{Mutex, MutexGuard, PoisonError};

use assent_core::Link;
use assent_proto::v1::Rival;
use assent_proto::v1::envelope::Kind;
use tokio::time::timeout;

use super::hello::Greeting;
use crate::shared::{Queue, Shared};

/// A linked process that has data of its own.
struct Holder {
    link: Link,
    process: u64,
    has_own_store: bool,
    queue: Queue,
}

impl Holder {
    /// What the two processes cannot both have, if they clash. Replicas over one database do not.
    fn clash(&self, other: &Holder) -> Option<&'static str> {
        let same_store =
            self.has_own_store && other.has_own_store && self.link.store == other.link.store;
        if self.link.peer.name != other.link.peer.name || self.process == other.process {
            None
        } else if same_store {
            Some("a copy of the same store")
        } else if self.link.log.is_some() && self.link.log == other.link.log {
            Some("a copy of the same log")
        } else {
            self.link.log.and(other.link.log).map(|_| "another log")
        }
    }
}

/// The linked processes that have a log or a built-in store.
#[derive(Default)]
pub(crate) struct Holders(Mutex<Vec<Holder>>);

impl Holders {
    fn lock(&self) -> MutexGuard<'_, Vec<Holder>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Forgets a link that has ended.
    pub(super) fn release(&self, queue: &Queue) {
        self.lock().retain(|holder| holder.queue.stream != queue.stream);
    }
}

/// Whether a new link may be used. If a rival still answers, both processes are told why not.
pub(super) async fn admit(shared: &Shared, greeting: &Greeting, queue: &Queue) -> bool {
    let Greeting { link, process, has_own_store, .. } = *greeting;
    if link.log.is_none() && !has_own_store {
        return true;
    }
    let new = Holder { link, process, has_own_store, queue: queue.clone() };
    loop {
        let (first, what) = {
            let mut holders = shared.holders.lock();
            match holders.iter().find_map(|first| Some((first.queue.clone(), first.clash(&new)?))) {
                Some(found) => found,
                None => {
                    holders.push(new);
                    return true;
                }
            }
        };
        if timeout(shared.cluster.settings().timeouts.suspect, first.answers()).await == Ok(true) {
            let (name, me) = (link.peer.name, shared.me.name);
            let reason = format!(
                "two processes run as {name}, the second with {what}, and {me} refuses the second \
                 while the first answers: stop one of them, and keep the data of the one that took work"
            );
            tracing::error!("{reason}");
            first.send_one(Kind::Rival(Rival { reason: reason.clone(), refused: false }));
            queue.send_one(Kind::Rival(Rival { reason, refused: true }));
            return false;
        }
        first.close("another process has taken its place");
        shared.holders.release(&first);
    }
}
