//! What a node says of its work: log lines, metrics and spans.

mod metrics;
mod observer;

pub use self::metrics::SyncTimer;
pub(crate) use self::metrics::{Metrics, Rates};
pub(crate) use self::observer::Observer;
