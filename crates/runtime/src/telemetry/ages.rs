//! Tells how old a transaction is, even if the clock that dated its id was wrong.
//!
//! The ids of one run advance with monotonic time. So a node that has seen one of them while it was new can
//! tell the age of all the others, with no wall clock at all.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use assent_core::{Run, Timeouts, TxId};

use crate::wall_clock;

/// The most runs that are remembered.
const RUNS: usize = 1024;

/// What is known of one run's clock.
#[derive(Clone, Copy)]
struct RunClock {
    /// The least that this process's monotonic time has exceeded the time in one of the run's ids, in
    /// microseconds. It gives a lower bound on the age of every id of the run.
    lag: i64,
    /// Whether one of those ids was new, so that the bound is close.
    seen_new: bool,
    /// The monotonic time of the last use.
    used: i64,
}

/// The clocks of the runs whose ids this node has seen.
pub(crate) struct Ages {
    started: Instant,
    /// How old an id can be when its work reaches this node.
    slack: Duration,
    runs: Mutex<HashMap<Run, RunClock>>,
}

impl Ages {
    pub(crate) fn new(timeouts: &Timeouts) -> Ages {
        let slack = timeouts.max_transaction + timeouts.clock_skew;
        Ages { started: Instant::now(), slack, runs: Mutex::default() }
    }

    fn runs(&self) -> MutexGuard<'_, HashMap<Run, RunClock>> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes that `id` exists by now. Returns its least possible age, and whether that is close.
    fn note(&self, id: TxId, is_new: bool) -> (Duration, bool) {
        let now = self.started.elapsed().as_micros() as i64;
        let lag = now.saturating_sub_unsigned(id.stamp().time);
        let run = Run::from(id.stamp());
        let mut runs = self.runs();
        if runs.len() >= RUNS
            && !runs.contains_key(&run)
            && let Some((&stalest, _)) = runs.iter().min_by_key(|(_, clock)| clock.used)
        {
            runs.remove(&stalest);
        }
        let clock = runs.entry(run).or_insert(RunClock { lag, seen_new: false, used: now });
        *clock =
            RunClock { lag: clock.lag.min(lag), seen_new: clock.seen_new || is_new, used: now };
        (Duration::from_micros(lag.abs_diff(clock.lag)), clock.seen_new)
    }

    /// Notes an id whose owner has just issued it, or is just working on it.
    pub(crate) fn note_new(&self, id: TxId) {
        self.note(id, true);
    }

    /// The time since `id` was issued. The wall clock gives it, unless this node knows better.
    pub(crate) fn of(&self, id: TxId) -> Duration {
        let by_wall = Duration::from_micros(wall_clock().saturating_sub(id.stamp().time));
        match self.note(id, false) {
            (least, true) if by_wall > least + self.slack => least,
            (least, _) => by_wall.max(least),
        }
    }
}
