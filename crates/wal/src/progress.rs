//! Shows another thread whether a log is held up by its disk.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// When a log's writer last got anywhere. It holds `None` while the writer is idle.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<Mutex<Option<Instant>>>);

impl Progress {
    fn lock(&self) -> MutexGuard<'_, Option<Instant>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How long the writer has been at work without finishing a sync.
    pub fn busy_for(&self) -> Duration {
        self.lock().map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub(crate) fn begin_work(&self) {
        *self.lock() = Some(Instant::now());
    }

    pub(crate) fn end_work(&self) {
        *self.lock() = None;
    }

    /// Notes that a sync has returned. One piece of work may need several.
    pub(crate) fn note_sync(&self) {
        if let Some(since) = &mut *self.lock() {
            *since = Instant::now();
        }
    }
}
