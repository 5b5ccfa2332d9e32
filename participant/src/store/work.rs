//! A branch of the built-in store, before it is prepared.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, MutexGuard};
use std::time::Instant;

use assent_core::Bytes;
use tokio::sync::oneshot;
use tokio::time::timeout_at;

use super::command::{Change, Operation, quote};
use super::locks::Ticket;
use super::{Shared, State};
use crate::{CauseKind, Command, Error, Output};

/// A branch of the built-in [`Store`](crate::Store). Nobody else sees its changes until it commits.
pub struct StoreWork {
    pub(super) store: Arc<Shared>,
    pub(super) ticket: Ticket,
    pub(super) deadline: Instant,
    pub(super) writes: BTreeMap<Bytes, Option<Bytes>>,
    /// Whether an `expect` must hold until the outcome.
    pub(super) guarded: bool,
    /// Why the branch can only abort: some of its commands have run, and others have not.
    pub(super) failure: Option<Error>,
    /// Whether its locks have passed to a prepared branch.
    pub(super) prepared: bool,
    /// Whether an enlisted branch's locks have been taken away. It changes under the store's lock.
    pub(super) revoked: Option<Arc<AtomicBool>>,
}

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
        // Stands if this future is dropped half-way.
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
        let (mut outputs, mut bytes) = (Vec::with_capacity(operations.len()), 0);
        for operation in &operations {
            let current = match self.writes.get(operation.key) {
                Some(written) => written.as_ref(),
                None => state.contents.data.get(operation.key),
            };
            let (change, output) = operation.run(current.map(Vec::as_slice))?;
            match change {
                Change::Read => {}
                Change::Guard => self.guarded = true,
                Change::Write(value) => drop(self.writes.insert(operation.key.to_vec(), value)),
            }
            // A few bytes of `get`s could otherwise copy a large value without end.
            bytes += output.value().map_or(0, <[u8]>::len);
            if bytes > self.store.cluster.settings().limits.work_bytes {
                return Err(Error::invalid("its results are over the limit (limits.work_bytes)"));
            }
            outputs.push(output);
        }
        Ok(outputs)
    }

    async fn wait(&self, mut granted: oneshot::Receiver<()>) -> Result<(), Error> {
        // A younger holder may be waiting for this transaction on another participant. It cannot
        // be made to yield, since it may be prepared; so it gets a moment, and then this one yields.
        let grace = Instant::now() + self.store.cluster.settings().timeouts.lock_grace;
        if timeout_at(grace.min(self.deadline).into(), &mut granted).await.is_ok() {
            return Ok(());
        }
        let obstacle = |younger| self.store.state().locks.obstacle(self.ticket, younger);
        let holder = match obstacle(true) {
            Some(younger) => Some(younger),
            None if timeout_at(self.deadline.into(), granted).await.is_ok() => return Ok(()),
            None => obstacle(false),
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
