//! Runs commands in a branch of the built-in store, before the branch is prepared.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, MutexGuard};
use std::time::Instant;

use tokio::sync::oneshot;
use tokio::time::timeout_at;

use super::bytes::{Key, Value};
use super::command::{Change, Operation, quote};
use super::locks::{Holders, Ticket};
use super::{Shared, State};
use crate::{CauseKind, Command, Error, Output};

/// A branch of the built-in [`Store`](crate::Store). Nobody else sees its changes until it commits.
pub struct StoreWork {
    pub(super) store: Arc<Shared>,
    pub(super) ticket: Ticket,
    pub(super) deadline: Instant,
    /// The branch's changes so far. `None` deletes the key.
    pub(super) writes: BTreeMap<Key, Option<Value>>,
    /// Whether the branch has run `expect`. If so it must be prepared even if it wrote nothing, so
    /// that the value holds until the outcome.
    pub(super) guarded: bool,
    /// Set once a command has failed or was cancelled. Only part of the work has then run, so the
    /// branch must vote no.
    pub(super) failure: Option<Error>,
    /// Whether the branch is prepared, so that dropping this value must not free its locks.
    pub(super) prepared: bool,
    /// Whether the branch's locks have been revoked. Only an enlisted branch has this flag. It is
    /// read and written only under the store's lock.
    pub(super) revoked: Option<Arc<AtomicBool>>,
}

/// Locks the store's state, or fails if the branch has lost its locks.
fn state_unless_revoked<'a>(
    store: &'a Shared,
    revoked: &Option<Arc<AtomicBool>>,
) -> Result<MutexGuard<'a, State>, Error> {
    let state = store.state();
    match revoked.as_ref().is_some_and(|revoked| revoked.load(Ordering::Relaxed)) {
        true => Err(Error::unavailable("the transaction has aborted, or run out of time")),
        false => Ok(state),
    }
}

impl StoreWork {
    /// Runs one of the store's commands, such as `run("add", ["alice", "-10"])`. After an error
    /// the transaction can only abort.
    pub async fn run(
        &mut self,
        command: &str,
        args: impl IntoIterator<Item: Into<Vec<u8>>>,
    ) -> Result<Output, Error> {
        let command = Command::new(command, args.into_iter().map(Into::into).collect());
        Ok(self.execute(&[command]).await?.pop().unwrap_or_default())
    }

    pub(super) async fn execute(&mut self, commands: &[Command]) -> Result<Vec<Output>, Error> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        // This failure remains if the future is dropped before it finishes.
        self.failure = Some(Error::rejected("a command was cancelled"));
        let outputs = self.lock_and_run(commands).await;
        self.failure = outputs.as_ref().err().cloned();
        outputs
    }

    async fn lock_and_run(&mut self, commands: &[Command]) -> Result<Vec<Output>, Error> {
        let operations = commands.iter().map(Operation::parse).collect::<Result<Vec<_>, _>>()?;
        let keys = operations.iter().map(|operation| operation.key);
        let queued =
            state_unless_revoked(&self.store, &self.revoked)?.locks.acquire(self.ticket, keys);
        if let Some(granted) = queued {
            self.wait(granted).await?;
        }
        let state = state_unless_revoked(&self.store, &self.revoked)?;
        let mut outputs = Vec::with_capacity(operations.len());
        let mut bytes = 0;
        for operation in &operations {
            let key = Key::from(operation.key);
            let current = match self.writes.get(&key) {
                Some(written) => written.as_deref(),
                None => state.contents.data.get(&key).map(|value| &**value),
            };
            let (change, output) = operation.run(current)?;
            match change {
                Change::Read => {}
                Change::Guard => self.guarded = true,
                Change::Write(value) => drop(self.writes.insert(key, value)),
            }
            // The limit is checked after each command, because a short request could otherwise copy
            // a large value many times over.
            bytes += output.value().map_or(0, <[u8]>::len);
            if bytes > self.store.cluster.settings().limits.work_bytes {
                return Err(Error::invalid(
                    "its results are over the limit (limits.work_bytes): read less in one \
                     transaction",
                ));
            }
            outputs.push(output);
        }
        Ok(outputs)
    }

    /// Waits until the branch has the keys that it is queued for, or fails with a conflict.
    async fn wait(&self, mut granted: oneshot::Receiver<()>) -> Result<(), Error> {
        // A younger holder may be waiting for this transaction on another participant, which would
        // be a deadlock. The holder cannot be aborted from here, because it may be prepared. So it
        // gets a grace period to finish, and after that this branch gives way.
        let grace = Instant::now() + self.store.cluster.settings().timeouts.lock_grace;
        if timeout_at(grace.min(self.deadline).into(), &mut granted).await.is_ok() {
            return Ok(());
        }
        let blocker = |holders| self.store.state().locks.blocker(self.ticket, holders);
        let holder = match blocker(Holders::NotOlder) {
            Some(younger) => Some(younger),
            None if timeout_at(self.deadline.into(), granted).await.is_ok() => return Ok(()),
            None => blocker(Holders::Any),
        };
        let message = holder
            .map_or("older transactions are queued for its keys".into(), |(key, holder)| {
                format!("{} is locked by transaction {}", quote(&key), holder.tx)
            });
        Err(Error::new(CauseKind::Conflict, message))
    }
}

impl Drop for StoreWork {
    fn drop(&mut self) {
        if !self.prepared {
            self.store.state().locks.release(self.ticket);
        }
    }
}
