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
pub(crate) const RESERVED: usize = 3;

/// The longest that connecting to one host may take.
pub(crate) const CONNECT: Duration = Duration::from_secs(15);

/// What a pool needs to know of its connections.
pub(crate) trait Connection {
    /// Whether it is known to be of no more use.
    fn is_closed(&self) -> bool;
}

pub(crate) struct Pool<C> {
    idle: Mutex<Vec<C>>,
    permits: Arc<Semaphore>,
}

/// A connection in use. Dropping it closes the connection.
pub(crate) struct Pooled<C> {
    connection: C,
    /// Whether it has been idle, and so may have died unnoticed.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code))]
    pub(crate) reused: bool,
    pool: Arc<Pool<C>>,
    _permit: OwnedSemaphorePermit,
}

impl<C: Connection> Pool<C> {
    pub(crate) fn new(size: usize) -> Arc<Pool<C>> {
        Arc::new(Pool { idle: Mutex::default(), permits: Arc::new(Semaphore::new(size)) })
    }

    fn take_idle(&self) -> Option<C> {
        let mut idle = lock(&self.idle);
        std::iter::from_fn(|| idle.pop()).find(|connection| !connection.is_closed())
    }

    /// Waits for room, and takes an idle connection or else makes one.
    pub(crate) async fn get<F: Future<Output = Result<C, Error>>>(
        self: &Arc<Self>,
        connect: impl FnOnce() -> F,
    ) -> Result<Pooled<C>, Error> {
        let permit = self.permits.clone().acquire_owned().await;
        let permit = permit.map_err(|_| Error::unavailable("the participant has stopped"))?;
        let (reused, connection) = match self.take_idle() {
            Some(connection) => (true, connection),
            None => (false, Box::pin(connect()).await?),
        };
        Ok(Pooled { connection, reused, pool: self.clone(), _permit: permit })
    }

    /// An idle connection, if one can be had at once.
    #[cfg(feature = "postgres")]
    pub(crate) fn spare(self: &Arc<Self>) -> Option<Pooled<C>> {
        let permit = self.permits.clone().try_acquire_owned().ok()?;
        let connection = self.take_idle()?;
        Some(Pooled { connection, reused: true, pool: self.clone(), _permit: permit })
    }

    #[cfg(feature = "mysql")]
    pub(crate) fn is_closed(&self) -> bool {
        self.permits.is_closed()
    }

    pub(crate) fn close(&self) {
        self.permits.close();
        lock(&self.idle).clear();
    }
}

impl<C: Connection> Pooled<C> {
    /// Takes the connection out of the pool for good.
    #[cfg(feature = "mysql")]
    pub(crate) fn take(self) -> C {
        self.connection
    }

    /// Gives back a connection that is in no transaction and has nothing under way.
    pub(crate) fn release(self) {
        if !self.pool.permits.is_closed() && !self.connection.is_closed() {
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
