//! How a node reports on its work: log output, metrics and trace spans.

mod ages;
mod metrics;
mod observer;

pub(crate) use self::ages::Ages;
pub(crate) use self::metrics::{Metrics, SyncTimer};
pub(crate) use self::observer::Observer;
