//! Counts how many of something each holder has, for as long as it has them.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError, Weak};

/// One thing that a [`Tally`] has counted. Dropping it takes it off the count.
pub(super) type Counted = Arc<()>;

/// The number of references to a holder's entry is its count.
pub(super) struct Tally<H>(Mutex<HashMap<H, Weak<()>>>);

impl<H> Default for Tally<H> {
    fn default() -> Self {
        Tally(Mutex::default())
    }
}

impl<H: Eq + Hash> Tally<H> {
    /// Counts one more for `holder`, if its present count `is_allowed`.
    pub(super) fn add(&self, holder: H, is_allowed: impl FnOnce(usize) -> bool) -> Option<Counted> {
        let mut holders = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        holders.retain(|_, entry| entry.strong_count() > 0);
        let entry = holders.entry(holder).or_default();
        if !is_allowed(entry.strong_count()) {
            return None;
        }
        let counted = entry.upgrade().unwrap_or_default();
        *entry = Arc::downgrade(&counted);
        Some(counted)
    }
}
