//! E2: a log never goes back.
//!
//! A log that is put back from a backup has its old identity, but lacks the promises that it has made
//! since. It cannot tell that by itself. So each node tells its peers how far its log has synced, and they
//! tell it back when it next connects. They remember this only while they run.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use assent_core::Name;
use assent_proto::v1::Mark;

/// The most nodes that are remembered. No cluster file lists more witnesses.
const NODES: usize = 4096;

/// How far each peer's log is known to have synced.
#[derive(Default)]
pub(crate) struct Marks(Mutex<HashMap<Name, Mark>>);

impl Marks {
    fn lock(&self) -> MutexGuard<'_, HashMap<Name, Mark>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn of(&self, name: Name) -> Option<Mark> {
        self.lock().get(&name).copied()
    }

    /// Notes what a peer says of its log. A lower mark for the same log does not replace a higher one.
    pub(super) fn note(&self, name: Name, mark: Mark) {
        let mut marks = self.lock();
        let is_news = match marks.get(&name) {
            Some(known) => known.log != mark.log || known.synced < mark.synced,
            None => marks.len() < NODES,
        };
        if is_news {
            marks.insert(name, mark);
        }
    }
}
