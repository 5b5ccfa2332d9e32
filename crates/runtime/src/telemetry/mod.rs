//! How a node reports on its work: log output, metrics and trace spans.

mod metrics;
mod observer;

pub use self::metrics::SyncTimer;
pub(crate) use self::metrics::{Metrics, Rates};
pub(crate) use self::observer::Observer;
