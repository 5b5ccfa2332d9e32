//! What every Assent node shares: it drives the core with real streams, a real log and real time.
//!
//! One task owns the core (`event_loop`). Streams to other nodes (`link`) and gRPC handlers
//! (`server`) only hand it what arrives, so a client that leaves cancels nothing. One thread
//! writes the log ([`storage`]).
//!
//! This crate is internal to Assent. Programs use `assent-client` and `assent-participant`.

pub mod crash;
#[cfg(feature = "etcd")]
mod etcd;
mod event_loop;
pub mod history;
mod host;
mod link;
mod node;
pub mod resolutions;
mod server;
mod shared;
pub mod storage;
mod telemetry;

use std::time::{SystemTime, UNIX_EPOCH};

pub use host::{Host, Reader};
pub use node::{Options, Running, Starting};
pub use telemetry::SyncTimer;

/// Why a node cannot start, or has stopped. The text names the cause and the fix.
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

/// The wall clock, in microseconds since the Unix epoch.
pub fn wall_clock() -> u64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_micros().min(u128::from(assent_core::Stamp::MAX_TIME / 2)) as u64
}

/// A number that no other run or store is likely to have.
pub fn random() -> Result<u64, Error> {
    getrandom::u64().map_err(|error| Error(format!("the system gives no random numbers: {error}")))
}
