//! Says in the log output when a peer's wall clock disagrees with this node's.
//!
//! No outcome depends on that, but the ages that operators see do, and so do certificates.

use std::time::Duration;

use assent_cluster::settings::Timeouts;
use assent_core::Name;

use crate::wall_clock;

/// How many heartbeats in a row must disagree. A single one may only have been delayed.
const BEATS: u32 = 5;

/// Compares one peer's heartbeats with this node's clock.
#[derive(Default)]
pub(super) struct ClockWatch {
    disagreeing_beats: u32,
}

impl ClockWatch {
    /// Takes the time in the peer's latest heartbeat.
    pub(super) fn compare(&mut self, peer: Name, theirs: u64, timeouts: &Timeouts) {
        let ours = wall_clock();
        let gap = Duration::from_micros(theirs.abs_diff(ours));
        // A heartbeat that has waited in a queue makes its sender seem to be behind, but never ahead.
        let delay = if theirs < ours { timeouts.suspect } else { Duration::ZERO };
        if gap <= timeouts.clock_skew + delay {
            if std::mem::take(&mut self.disagreeing_beats) >= BEATS {
                tracing::info!("the clock of {peer} agrees with this node's again");
            }
            return;
        }
        self.disagreeing_beats = self.disagreeing_beats.saturating_add(1);
        if self.disagreeing_beats == BEATS {
            let gap = humantime::format_duration(Duration::from_secs(gap.as_secs().max(1)));
            let side = if theirs > ours { "ahead of" } else { "behind" };
            tracing::warn!(
                "the clock of {peer} is about {gap} {side} this node's: check the time service on \
                 both hosts"
            );
        }
    }
}
