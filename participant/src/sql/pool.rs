//! A bounded connection pool that takes a connection back only when told that it is clean.
//!
//! The usual pool crates take a connection back when it is dropped, and some then reset it. The
//! first would hand a cancelled branch's transaction to the next branch, and the second would make
//! MariaDB lose a prepared branch's commit.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::lock;
use crate::Error;

/// The size of the separate pool for finishing branches and for recovery. Branches that wait for
/// locks can fill the main pool, and the commit that frees those locks needs a connection too.
pub(crate) const RESERVED: usize = 3;

/// The longest that connecting to one host may take.
pub(crate) const CONNECT: Duration = Duration::from_secs(15);

/// What a pool needs to know of its connections.
pub(crate) trait Connection {
    /// Whether the connection is known to be unusable.
    fn is_closed(&self) -> bool;
}

/// A pool of connections. Each connection in use holds one of the permits.
pub(crate) struct Pool<C> {
    idle: Mutex<Vec<C>>,
    permits: Arc<Semaphore>,
    #[cfg(feature = "postgres")]
    size: usize,
}

/// A connection in use. Dropping it closes the connection.
pub(crate) struct Pooled<C> {
    connection: C,
    /// Whether the connection has been idle in the pool, and so may have died unnoticed.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code))]
    pub(crate) reused: bool,
    pool: Arc<Pool<C>>,
    _permit: OwnedSemaphorePermit,
}

impl<C: Connection> Pool<C> {
    pub(crate) fn new(size: usize) -> Arc<Pool<C>> {
        Arc::new(Pool {
            idle: Mutex::default(),
            permits: Arc::new(Semaphore::new(size)),
            #[cfg(feature = "postgres")]
            size,
        })
    }

    fn take_idle(&self) -> Option<C> {
        let mut idle = lock(&self.idle);
        std::iter::from_fn(|| idle.pop()).find(|connection| !connection.is_closed())
    }

    /// Waits for a permit, and then takes an idle connection or opens one with `connect`.
    pub(crate) async fn get<F: Future<Output = Result<C, Error>>>(
        self: &Arc<Self>,
        connect: impl FnOnce() -> F,
    ) -> Result<Pooled<C>, Error> {
        let permit = self.permits.clone().acquire_owned().await;
        let permit = permit.map_err(|_| Error::unavailable(crate::error::STOPPED))?;
        let idle = self.take_idle();
        let reused = idle.is_some();
        let connection = match idle {
            Some(connection) => connection,
            None => Box::pin(connect()).await?,
        };
        Ok(Pooled { connection, reused, pool: self.clone(), _permit: permit })
    }

    /// Takes an idle connection, if one is available without waiting.
    #[cfg(feature = "postgres")]
    pub(crate) fn spare(self: &Arc<Self>) -> Option<Pooled<C>> {
        let permit = self.permits.clone().try_acquire_owned().ok()?;
        let connection = self.take_idle()?;
        Some(Pooled { connection, reused: true, pool: self.clone(), _permit: permit })
    }

    /// Whether every connection that the pool may have is in use.
    #[cfg(feature = "postgres")]
    pub(crate) fn is_full(&self) -> bool {
        self.permits.available_permits() == 0
    }

    /// Adds an idle connection in the background, if the pool has room and none is idle.
    #[cfg(feature = "postgres")]
    pub(crate) fn grow(
        self: &Arc<Self>,
        connect: impl Future<Output = Result<C, Error>> + Send + 'static,
    ) where
        C: Send + 'static,
    {
        let Ok(permit) = self.permits.clone().try_acquire_owned() else { return };
        if !lock(&self.idle).is_empty() {
            return;
        }
        let pool = self.clone();
        super::in_background(async move {
            if let Ok(connection) = connect.await {
                Pooled { connection, reused: false, pool, _permit: permit }.release();
            }
        });
    }

    #[cfg(feature = "mysql")]
    pub(crate) fn is_closed(&self) -> bool {
        self.permits.is_closed()
    }

    /// Waits until no connection is in use.
    #[cfg(feature = "postgres")]
    pub(crate) async fn returned(&self) {
        let _ = self.permits.acquire_many(u32::try_from(self.size).unwrap_or(u32::MAX)).await;
    }

    /// Closes the idle connections, and makes every later `get` fail.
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

    /// Returns the connection to the pool. It must be in no transaction and have no call under way.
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
