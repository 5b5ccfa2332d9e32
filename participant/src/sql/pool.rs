//! A bounded pool that takes a connection back only when told that it is clean.
//!
//! The usual pools take it back on drop, and some then reset it. That would hand a cancelled
//! branch's transaction to the next one, or make MariaDB lose a prepared branch's commit.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::lock;
use crate::Error;

/// How many connections are kept for finishing and recovery. Branches that wait for locks can
/// fill their own pool, and only a commit may free those locks.
pub(crate) const RESERVED: usize = 4;

/// The longest that connecting may take.
const CONNECT: Duration = Duration::from_secs(15);

pub(crate) struct Pool<C> {
    idle: Mutex<Vec<C>>,
    permits: Arc<Semaphore>,
}

/// A connection in use. Dropping it closes the connection.
pub(crate) struct Pooled<C> {
    connection: C,
    /// Whether it has been idle, and so may have died unnoticed.
    pub(crate) reused: bool,
    pool: Arc<Pool<C>>,
    _permit: OwnedSemaphorePermit,
}

impl<C> Pool<C> {
    pub(crate) fn new(size: usize) -> Arc<Pool<C>> {
        Arc::new(Pool { idle: Mutex::default(), permits: Arc::new(Semaphore::new(size)) })
    }

    /// Waits for room, and takes an idle connection or else makes one.
    pub(crate) async fn get<F: Future<Output = Result<C, Error>>>(
        self: &Arc<Self>,
        connect: impl FnOnce() -> F,
    ) -> Result<Pooled<C>, Error> {
        let permit = self.permits.clone().acquire_owned().await;
        let permit = permit.map_err(|_| Error::unavailable("the participant has stopped"))?;
        let idle = lock(&self.idle).pop();
        let (reused, connection) = match idle {
            Some(connection) => (true, connection),
            None => (false, Box::pin(in_time(connect())).await?),
        };
        Ok(Pooled { connection, reused, pool: self.clone(), _permit: permit })
    }

    /// An idle connection, if one can be had at once.
    #[cfg(feature = "postgres")]
    pub(crate) fn spare(self: &Arc<Self>) -> Option<Pooled<C>> {
        let permit = self.permits.clone().try_acquire_owned().ok()?;
        let connection = lock(&self.idle).pop()?;
        Some(Pooled { connection, reused: true, pool: self.clone(), _permit: permit })
    }

    pub(crate) fn close(&self) {
        self.permits.close();
        lock(&self.idle).clear();
    }
}

pub(crate) async fn in_time<C>(
    connect: impl Future<Output = Result<C, Error>>,
) -> Result<C, Error> {
    let late = |_| Error::unavailable(format!("cannot connect to the database within {CONNECT:?}"));
    tokio::time::timeout(CONNECT, connect).await.map_err(late)?
}

impl<C> Pooled<C> {
    /// Gives back a connection that is in no transaction and has nothing under way.
    pub(crate) fn release(self) {
        if !self.pool.permits.is_closed() {
            lock(&self.pool.idle).push(self.connection);
        }
    }
}

impl<C> Deref for Pooled<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.connection
    }
}

impl<C> DerefMut for Pooled<C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.connection
    }
}
