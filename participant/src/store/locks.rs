//! The built-in store's exclusive locks on keys, whose waiters are queued by age.
//!
//! A branch asks for a set of keys. It gets them all at once, when they are free and no older
//! branch is waiting for any of them. If a younger transaction holds one, the branch gives up after
//! a short wait (see `StoreWork::wait`). So a branch waits long only for older transactions, and no
//! deadlock can last, even across participants.

use std::collections::BTreeSet;

use assent_core::{BranchId, Stamp};
use foldhash::HashMap;
use tokio::sync::oneshot;

use super::bytes::Key;

/// Identifies a branch in the queues. It sorts by the transaction's age first.
pub(super) type Ticket = (Stamp, BranchId);

/// Which holders [`Locks::blocker`] looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holders {
    Any,
    /// Only those that are not older than the waiter, since they could be part of a deadlock.
    NotOlder,
}

/// The lock on one key.
#[derive(Default)]
struct Lock {
    holder: Option<Ticket>,
    queue: BTreeSet<Ticket>,
}

/// The keys that one branch holds and those that it waits for.
#[derive(Default)]
struct Claims {
    held: Vec<Key>,
    wanted: Vec<Key>,
    /// Wakes the branch when it gets the keys in `wanted`.
    granted: Option<oneshot::Sender<()>>,
}

/// The table of locks, indexed both by key and by branch.
#[derive(Default)]
pub(super) struct Locks {
    keys: HashMap<Key, Lock>,
    branches: HashMap<Ticket, Claims>,
}

impl Locks {
    /// Locks `keys` and returns `None` if they are available. Otherwise it queues the branch, and
    /// returns a channel that fires when the branch has them.
    pub(super) fn acquire<'a>(
        &mut self,
        ticket: Ticket,
        keys: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Option<oneshot::Receiver<()>> {
        let claims = self.branches.entry(ticket).or_default();
        // Keys that nobody else holds or wants need no queue.
        let is_alone = keys.clone().all(|key| !self.keys.contains_key(key));
        for key in keys.map(Key::from) {
            let lock = self.keys.entry(key.clone()).or_default();
            if lock.holder == Some(ticket) || lock.queue.contains(&ticket) {
                continue;
            }
            if is_alone {
                lock.holder = Some(ticket);
                claims.held.push(key);
            } else {
                lock.queue.insert(ticket);
                claims.wanted.push(key);
            }
        }
        if claims.wanted.is_empty() || self.grant(ticket) {
            return None;
        }
        let (sender, granted) = oneshot::channel();
        self.branches.entry(ticket).or_default().granted = Some(sender);
        Some(granted)
    }

    /// Gives the branch all the keys that it waits for, if each is free and the branch is first in
    /// its queue. Returns whether it did.
    fn grant(&mut self, ticket: Ticket) -> bool {
        let Some(claims) = self.branches.get_mut(&ticket) else { return false };
        let turn = |lock: &Lock| lock.holder.is_none() && lock.queue.first() == Some(&ticket);
        if !claims.wanted.iter().all(|key| self.keys.get(key).is_some_and(turn)) {
            return false;
        }
        for key in claims.wanted.drain(..) {
            if let Some(lock) = self.keys.get_mut(&key) {
                lock.holder = lock.queue.pop_first();
            }
            claims.held.push(key);
        }
        if let Some(granted) = claims.granted.take() {
            let _ = granted.send(());
        }
        true
    }

    /// Returns a key that `ticket` waits for and that one of `holders` holds, with that holder.
    pub(super) fn blocker(&self, ticket: Ticket, holders: Holders) -> Option<(Key, BranchId)> {
        self.branches.get(&ticket)?.wanted.iter().find_map(|key| {
            let (age, holder) = self.keys.get(key)?.holder?;
            (holders == Holders::Any || age >= ticket.0).then(|| (key.clone(), holder))
        })
    }

    /// The keys that `ticket` holds.
    pub(super) fn held(&self, ticket: Ticket) -> &[Key] {
        self.branches.get(&ticket).map_or(&[], |claims| &claims.held)
    }

    /// Frees the keys that `ticket` holds, takes it out of every queue, and wakes the branches that
    /// can now go on.
    pub(super) fn release(&mut self, ticket: Ticket) {
        let Some(claims) = self.branches.remove(&ticket) else { return };
        let mut next = Vec::new();
        for key in claims.held.iter().chain(&claims.wanted) {
            let Some(lock) = self.keys.get_mut(key) else { continue };
            lock.holder.take_if(|holder| *holder == ticket);
            lock.queue.remove(&ticket);
            match (lock.holder, lock.queue.first()) {
                (None, None) => drop(self.keys.remove(key)),
                (None, Some(first)) => next.push(*first),
                (Some(_), _) => {}
            }
        }
        for ticket in next {
            self.grant(ticket);
        }
    }
}
