//! Remembers how far the built-in store has dropped the evidence of commits.
//!
//! The ids of one run of a TM rise with time, but those of two runs may be hours apart in either
//! direction. So each run has its own mark. Under one mark for all, a run whose clock was ahead
//! would make the lost branches of later runs pass for forgotten ones.

use std::collections::BTreeMap;

use assent_core::TxId;

/// The highest ids whose evidence has been dropped. Like a witness's log, it keeps a few bytes for
/// each run for good.
#[derive(Default)]
pub(super) struct Marks {
    /// A mark for all runs. Only a snapshot that version 0.1.0 wrote can have set it.
    pub(super) shared: Option<TxId>,
    /// By the node and incarnation of the run.
    runs: BTreeMap<(u32, u32), TxId>,
}

fn run(id: TxId) -> (u32, u32) {
    (id.stamp().node, id.stamp().incarnation)
}

impl Marks {
    /// Notes that the evidence of `id` is dropped.
    pub(super) fn raise(&mut self, id: TxId) {
        let mark = self.runs.entry(run(id)).or_insert(id);
        *mark = id.max(*mark);
    }

    /// Whether the evidence of `id` may have been dropped.
    pub(super) fn covers(&self, id: TxId) -> bool {
        Some(id) <= self.shared.max(self.runs.get(&run(id)).copied())
    }

    /// The mark of each run.
    pub(super) fn of_runs(&self) -> impl Iterator<Item = TxId> {
        self.runs.values().copied()
    }
}
