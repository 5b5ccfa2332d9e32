//! The runtime of an Assent node. It runs the protocol core, which does no I/O, against a real
//! network, disk and clock.
//!
//! One task, the event loop (`event_loop`), owns the core. The links to other nodes (`link`) and
//! the gRPC handlers (`server`) only pass it what arrives, so a client that disconnects cannot
//! cancel a transaction halfway. A separate thread writes the log ([`storage`]).
//!
//! This crate is internal to Assent. Programs use `assent-client` and `assent-participant`.

pub mod clock;
pub mod console;
pub mod crash;
#[cfg(feature = "etcd")]
mod etcd;
mod event_loop;
pub mod health;
pub mod history;
mod host;
mod intake;
mod keys;
mod link;
mod node;
pub mod resolutions;
mod server;
mod shared;
pub mod spool;
pub mod storage;
mod telemetry;
pub mod witness_log;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use clock::wall_clock;
pub use health::disks::Disks;
pub use host::{Host, Hosted, Reader};
pub use node::{Options, Running, Starting};

/// Why a node cannot start, or has stopped. The text says what happened and what to do.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

impl From<assent_cluster::ClusterError> for Error {
    fn from(error: assent_cluster::ClusterError) -> Self {
        Error(error.to_string())
    }
}

impl From<assent_wal::Error> for Error {
    fn from(error: assent_wal::Error) -> Self {
        Error(error.to_string())
    }
}

/// Locks a mutex, even if another thread has panicked while it held it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns a random number from the operating system, for an incarnation number or a store id.
pub fn random() -> Result<u64, Error> {
    getrandom::u64()
        .map_err(|error| Error(format!("cannot get a random number from the system: {error}")))
}
