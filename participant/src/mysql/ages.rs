//! Works out which settled markers are older than the retention time, without the wall clock.
//!
//! The ids of two runs of a TM may be hours apart in either direction, and this machine's clock may
//! agree with neither. But the ids of one run keep pace with real time. So a run's clock has
//! reached at least the time of its newest marker, plus the time since that marker was first seen.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

/// The part of an id's text that names its run: the node and the incarnation.
pub(super) type Run = Vec<u8>;

/// What is known of one run's settled markers.
struct Known {
    /// The earliest time that a marker which is left may have.
    oldest: u64,
    /// The run's clock had reached `time` by the moment `seen`.
    time: u64,
    seen: Instant,
}

impl Known {
    fn clock(&self, now: Instant) -> u64 {
        self.time.saturating_add(micros(now.saturating_duration_since(self.seen)))
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

/// The runs that had settled markers at the last census.
pub(super) struct Ages {
    retention: Duration,
    runs: HashMap<Run, Known>,
    counted: Option<Instant>,
}

impl Ages {
    pub(super) fn new(retention: Duration) -> Ages {
        Ages { retention, runs: HashMap::new(), counted: None }
    }

    /// Whether it is time for a census. One reads every settled marker, so they are rare.
    pub(super) fn wants_census(&self, now: Instant) -> bool {
        self.counted.is_none_or(|at| now.saturating_duration_since(at) >= self.retention / 2)
    }

    /// Takes a census: each run, with the times of its oldest and newest settled markers.
    pub(super) fn count(&mut self, census: Vec<(Run, u64, u64)>, now: Instant) {
        let earlier = std::mem::take(&mut self.runs);
        for (run, oldest, newest) in census {
            let time = earlier.get(&run).map_or(newest, |known| known.clock(now).max(newest));
            self.runs.insert(run, Known { oldest, time, seen: now });
        }
        self.counted = Some(now);
    }

    /// The runs that may have markers to delete, each with the times of those markers.
    pub(super) fn due(&self, now: Instant) -> Vec<(Run, Range<u64>)> {
        let old =
            |known: &Known| known.oldest..known.clock(now).saturating_sub(micros(self.retention));
        let runs = self.runs.iter().map(|(run, known)| (run.clone(), old(known)));
        runs.filter(|(_, times)| !times.is_empty()).collect()
    }

    /// Notes that the markers of `run` from before `time` are deleted. One that settles late is
    /// found by the next census.
    pub(super) fn purged(&mut self, run: &Run, time: u64) {
        if let Some(known) = self.runs.get_mut(run) {
            known.oldest = time;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000;

    #[test]
    fn a_marker_is_due_after_the_retention_time_whatever_its_date() {
        let start = Instant::now();
        let after = |seconds| start + Duration::from_secs(seconds);
        for date in [1000 * SECOND, 1 << 55] {
            let mut ages = Ages::new(Duration::from_secs(60));
            let census = || vec![(b"run".to_vec(), date, date + 10 * SECOND)];
            ages.count(census(), start);
            assert_eq!(ages.due(after(50)), []);
            // A second census of the same markers does not make them young again.
            ages.count(census(), after(50));
            assert_eq!(ages.due(after(55)), [(b"run".to_vec(), date..date + 5 * SECOND)]);
            ages.purged(&b"run".to_vec(), date + 5 * SECOND);
            assert_eq!(ages.due(after(55)), []);
        }
    }

    #[test]
    fn only_a_newer_marker_of_the_same_run_makes_one_old_at_once() {
        let now = Instant::now();
        let mut ages = Ages::new(Duration::from_secs(60));
        let census = vec![(b"long".to_vec(), 0, 100 * SECOND), (b"behind".to_vec(), 0, SECOND)];
        ages.count(census, now);
        assert_eq!(ages.due(now), [(b"long".to_vec(), 0..40 * SECOND)]);
    }
}
