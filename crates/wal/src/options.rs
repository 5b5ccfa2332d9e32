//! A log's settings and crash points.

use std::sync::Arc;

/// A place where a test can make the process die.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrashPoint {
    /// A group is written and not synced.
    BeforeSync,
    /// Only part of a group is written.
    TornWrite,
    /// The snapshot is synced, and the segments it replaces are not yet all removed.
    DuringCompaction,
}

/// Decides when to die at a [`CrashPoint`].
///
/// `BeforeSync` and `TornWrite` are consulted by [`Log::write`](crate::Log::write), and by a
/// [`Writer`](crate::Writer) only for groups that somebody asked it to sync.
pub trait Faults: Send + Sync {
    /// Returns whether to crash on this visit to `point`.
    fn due(&self, point: CrashPoint) -> bool;
    /// Ends the process without cleaning up.
    fn crash(&self) -> !;
}

/// A log's settings. They may differ from one start to the next.
#[derive(Clone)]
pub struct Options {
    /// The largest size of a segment. The first is at most 64 KiB, and later ones double up to
    /// this, rounded down to a multiple of 4 KiB. A segment always has room for one whole group and
    /// its seal, which take at least 8 KiB, however small this setting is.
    pub segment_bytes: u64,
    /// The log asks for no snapshot until it has used this much disk since the last one. Padding
    /// counts, so each group uses at least 4 KiB.
    pub compact_after_bytes: u64,
    /// Crash points, for tests.
    pub faults: Option<Arc<dyn Faults>>,
}

impl Default for Options {
    fn default() -> Self {
        Options { segment_bytes: 16 << 20, compact_after_bytes: 64 << 20, faults: None }
    }
}
