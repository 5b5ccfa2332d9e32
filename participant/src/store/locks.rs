//! Exclusive locks on keys, queued by age.
//!
//! A branch asks for a set of keys and gets all at once, when they are free and no older branch
//! waits for one. So it waits long only for older transactions, and no cycle can form, even
//! across participants. The store gives up early on a wait for a younger holder.

use std::collections::{BTreeSet, HashMap};

use assent_core::{BranchId, Bytes, Stamp};
use tokio::sync::oneshot;

/// A branch's place in every queue: by its transaction's age first.
pub(super) type Ticket = (Stamp, BranchId);

#[derive(Default)]
struct Lock {
    holder: Option<Ticket>,
    queue: BTreeSet<Ticket>,
}

#[derive(Default)]
struct Claims {
    held: Vec<Bytes>,
    wanted: Vec<Bytes>,
    granted: Option<oneshot::Sender<()>>,
}

#[derive(Default)]
pub(super) struct Locks {
    keys: HashMap<Bytes, Lock>,
    branches: HashMap<Ticket, Claims>,
}

impl Locks {
    /// Takes `keys`, or queues for them and returns what tells when they are granted.
    pub(super) fn acquire<'a>(
        &mut self,
        ticket: Ticket,
        keys: impl Iterator<Item = &'a [u8]>,
    ) -> Option<oneshot::Receiver<()>> {
        let claims = self.branches.entry(ticket).or_default();
        for key in keys {
            let lock = self.keys.entry(key.to_vec()).or_default();
            if lock.holder == Some(ticket) || lock.queue.contains(&ticket) {
                continue;
            }
            lock.queue.insert(ticket);
            claims.wanted.push(key.to_vec());
        }
        if self.grant(ticket) {
            return None;
        }
        let (sender, granted) = oneshot::channel();
        self.branches.entry(ticket).or_default().granted = Some(sender);
        Some(granted)
    }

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

    /// A key that `ticket` waits for, and its holder; with `younger`, only a holder that is not
    /// older than `ticket`.
    pub(super) fn obstacle(&self, ticket: Ticket, younger: bool) -> Option<(Bytes, BranchId)> {
        self.branches.get(&ticket)?.wanted.iter().find_map(|key| {
            let (age, holder) = self.keys.get(key)?.holder?;
            (!younger || age >= ticket.0).then(|| (key.clone(), holder))
        })
    }

    /// The keys that `ticket` holds.
    pub(super) fn held(&self, ticket: Ticket) -> &[Bytes] {
        self.branches.get(&ticket).map_or(&[], |claims| &claims.held)
    }

    /// Frees all that `ticket` holds or waits for.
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
