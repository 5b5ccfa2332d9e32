//! Finds the longest time with no commit while a majority was healthy.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use serde::Serialize;

/// An unbroken time in which a majority was healthy, and no client heard of a commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Gap {
    /// How long it lasted, in milliseconds.
    pub length_ms: u64,
    /// When it began, in milliseconds from the start of the load, as in the lines of progress.
    pub began_ms: u64,
    /// The faults that were active at some time in it.
    pub faults: Vec<String>,
    /// The other faults since the last commit before it, from which the cluster had to recover.
    pub after: Vec<String>,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (length, began) = (self.length_ms as f64 / 1e3, self.began_ms as f64 / 1e3);
        write!(f, "{length:.1} s, from {began:.1} s, ")?;
        match self.faults.is_empty() {
            true => f.write_str("with no fault active")?,
            false => write!(f, "during [{}]", self.faults.join("; "))?,
        }
        match self.after.is_empty() {
            true => Ok(()),
            false => write!(f, ", after [{}]", self.after.join("; ")),
        }
    }
}

/// Follows a run's commits and faults, in the order of their times. It keeps only the longest gap.
#[derive(Default)]
pub(super) struct Gaps {
    /// When the present gap began. There is none while no majority is healthy.
    since: Option<Duration>,
    active: BTreeSet<String>,
    /// The faults of the present gap.
    during: BTreeSet<String>,
    /// The faults since the last commit.
    recent: BTreeSet<String>,
    longest: Option<Gap>,
}

impl Gaps {
    /// Notes which faults are active from `now` on, and whether a majority is `healthy`.
    pub(super) fn change(&mut self, now: Duration, healthy: bool, active: BTreeSet<String>) {
        if !healthy {
            self.close(now);
        } else if self.since.is_none() {
            self.since = Some(now);
            self.during.clear();
        }
        self.during.extend(active.iter().cloned());
        self.recent.extend(active.iter().cloned());
        self.active = active;
    }

    /// Notes that a client has heard of a commit.
    pub(super) fn commit(&mut self, now: Duration) {
        self.since = self.close(now).then_some(now);
        self.during.clone_from(&self.active);
        self.recent.clone_from(&self.active);
    }

    /// Ends the present gap, and returns whether there was one.
    pub(super) fn close(&mut self, now: Duration) -> bool {
        let Some(since) = self.since.take() else { return false };
        let length_ms = now.saturating_sub(since).as_millis() as u64;
        if self.longest.as_ref().is_none_or(|longest| length_ms > longest.length_ms) {
            self.longest = Some(Gap {
                length_ms,
                began_ms: since.as_millis() as u64,
                faults: self.during.iter().cloned().collect(),
                after: self.recent.difference(&self.during).cloned().collect(),
            });
        }
        true
    }

    /// The longest gap that has ended.
    pub(super) fn longest(&self) -> Option<Gap> {
        self.longest.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays events such as `3 commit`, `4 healthy FAULT...` and `5 broken FAULT...`, each of which
    /// begins with its second, and describes the longest gap.
    fn longest(timeline: &str) -> String {
        let mut gaps = Gaps::default();
        for event in timeline.split(", ") {
            let words: Vec<_> = event.split(' ').collect();
            let now = Duration::from_secs(words[0].parse().unwrap());
            let faults = words[2..].iter().map(|fault| fault.to_string()).collect();
            match words[1] {
                "commit" => gaps.commit(now),
                "end" => drop(gaps.close(now)),
                state => gaps.change(now, state == "healthy", faults),
            }
        }
        gaps.longest().map_or("none".into(), |gap| gap.to_string())
    }

    #[test]
    fn a_cluster_that_waits_for_one_sick_node_has_a_large_gap() {
        let timeline = "0 healthy, 1 commit, 2 commit, 2 healthy hung, 30 healthy hung deaf, \
                        60 healthy, 62 commit, 63 healthy slow, 64 commit, 65 end";
        assert_eq!(longest(timeline), "60.0 s, from 2.0 s, during [deaf; hung]");
    }

    #[test]
    fn time_without_a_majority_does_not_count_but_the_recovery_does() {
        let timeline =
            "0 healthy old, 1 healthy, 1 commit, 2 broken kill, 50 healthy, 53 commit, 54 end";
        assert_eq!(longest(timeline), "3.0 s, from 50.0 s, with no fault active, after [kill]");
    }

    #[test]
    fn a_loss_of_the_majority_splits_a_gap() {
        let timeline = "0 healthy deaf, 4 broken deaf kill, 5 healthy deaf, 8 commit, 9 end";
        assert_eq!(longest(timeline), "4.0 s, from 0.0 s, during [deaf]");
    }

    #[test]
    fn a_commit_without_a_majority_begins_no_gap() {
        assert_eq!(longest("0 broken kill, 1 commit, 9 commit, 20 end"), "none");
    }

    #[test]
    fn a_gap_that_no_commit_ends_lasts_until_the_load_stops() {
        let timeline = "0 healthy, 1 commit, 21 end, 90 commit";
        assert_eq!(longest(timeline), "20.0 s, from 1.0 s, with no fault active");
    }
}
