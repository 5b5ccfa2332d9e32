//! Remembers how far the built-in store has dropped the evidence of commits.
//!
//! The ids of one run of a TM rise with time, but those of two runs may be hours apart in either
//! direction. So each run has its own mark. Under one mark for all, a run whose clock was ahead
//! would make the lost branches of later runs pass for forgotten ones.

use std::collections::BTreeMap;

use assent_core::TxId;

/// The most runs that have a mark of their own.
const RUNS: usize = 1 << 16;

/// The highest ids whose evidence has been dropped.
#[derive(Default)]
pub(super) struct Marks {
    /// A mark for all runs. It comes from a snapshot that version 0.1.0 wrote, or from the marks
    /// that `runs` had no room for.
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
        if self.runs.len() > RUNS {
            let mut marks: Vec<TxId> = self.of_runs().collect();
            let median = *marks.select_nth_unstable(RUNS / 2).1;
            self.shared = self.shared.max(Some(median));
            self.runs.retain(|_, mark| *mark > median);
        }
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

#[cfg(test)]
mod tests {
    use assent_core::{Protocol, Stamp};

    use super::*;

    #[test]
    fn the_earliest_of_too_many_runs_share_a_mark() {
        let id =
            |run, time| TxId::new(Stamp { time, node: 1, incarnation: run }, Protocol::TwoPhase);
        let ids = || (0..=RUNS as u32).map(|run| id(run, run.into()));
        let mut marks = Marks::default();
        ids().for_each(|id| marks.raise(id));
        assert_eq!(marks.of_runs().count(), RUNS / 2);
        assert!(ids().all(|id| marks.covers(id)) && !marks.covers(id(0, RUNS as u64)));
    }
}
