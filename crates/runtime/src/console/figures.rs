//! Counts of outcomes and latencies, second by second, for the console's charts.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use assent_core::{CauseKind, Outcome};
use assent_proto::v1;

use super::Story;

/// How many seconds are remembered.
pub(super) const WINDOW: u64 = 300;

/// The kinds of abort, in the order of their numbers in the gRPC contract.
pub(super) const KINDS: [CauseKind; 6] = [
    CauseKind::Rejected,
    CauseKind::Invalid,
    CauseKind::Conflict,
    CauseKind::Timeout,
    CauseKind::Unavailable,
    CauseKind::Requested,
];

/// The first bucket of latencies ends here. Each further one ends a fourth of a doubling later, up to a minute.
const FIRST_BUCKET: Duration = Duration::from_micros(64);
const BUCKETS: usize = 81;

/// The position in [`KINDS`] of a story's abort, if it has one.
pub(super) fn kind_of(story: &Story) -> Option<usize> {
    KINDS.iter().position(|kind| Some(*kind) == story.cause.as_ref().map(|cause| cause.kind))
}

/// What was decided in some stretch of time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Figures {
    pub(super) commits: u64,
    /// One for each of [`KINDS`].
    pub(super) aborts: [u64; KINDS.len()],
    pub(super) takeovers: u64,
    latencies: [u64; BUCKETS],
}

impl Default for Figures {
    fn default() -> Figures {
        Figures { commits: 0, aborts: [0; KINDS.len()], takeovers: 0, latencies: [0; BUCKETS] }
    }
}

impl Figures {
    fn numbers(&self) -> impl Iterator<Item = &u64> {
        [&self.commits, &self.takeovers].into_iter().chain(&self.aborts).chain(&self.latencies)
    }

    fn numbers_mut(&mut self) -> impl Iterator<Item = &mut u64> {
        let Figures { commits, aborts, takeovers, latencies } = self;
        [commits, takeovers].into_iter().chain(aborts).chain(latencies)
    }

    fn count(&mut self, story: &Story, bucket: Option<usize>) {
        let one_more = |count: &mut u64| *count = count.saturating_add(1);
        if story.outcome() == Some(Outcome::Commit) {
            one_more(&mut self.commits);
        } else if let Some(kind) = kind_of(story) {
            one_more(&mut self.aborts[kind]);
        }
        if story.takeover {
            one_more(&mut self.takeovers);
        }
        if let Some(bucket) = bucket {
            one_more(&mut self.latencies[bucket]);
        }
    }

    pub(super) fn add(&mut self, more: &Figures) {
        self.numbers_mut().zip(more.numbers()).for_each(|(n, more)| *n = n.saturating_add(*more));
    }

    /// What these figures have gained since they were `earlier`.
    pub(super) fn since(&self, earlier: &Figures) -> Figures {
        let mut gain = self.clone();
        gain.numbers_mut().zip(earlier.numbers()).for_each(|(n, old)| *n = n.saturating_sub(*old));
        gain
    }

    pub(super) fn all_aborts(&self) -> f64 {
        self.aborts.iter().map(|count| *count as f64).sum()
    }

    /// The latency that this `share` of the transactions did not exceed, to within a tenth.
    pub(super) fn latency(&self, share: f64) -> Option<Duration> {
        let counts = self.latencies.iter().map(|count| *count as f64);
        let mut left = counts.clone().sum::<f64>() * share;
        let is_reached = |count: f64| {
            left -= count;
            count > 0.0 && left <= 0.0
        };
        let bucket = counts.into_iter().position(is_reached)?;
        Some(FIRST_BUCKET.mul_f64(((bucket as f64 - 0.5) / 4.0).exp2()))
    }

    pub(super) fn encode(&self) -> v1::Figures {
        let Figures { commits, takeovers, .. } = *self;
        v1::Figures {
            commits,
            aborts: self.aborts.into(),
            takeovers,
            latencies: self.latencies.into(),
        }
    }

    pub(super) fn decode(told: &v1::Figures) -> Figures {
        let v1::Figures { commits, takeovers, .. } = *told;
        let mut figures = Figures { commits, takeovers, ..Figures::default() };
        figures.aborts.iter_mut().zip(&told.aborts).for_each(|(n, told)| *n = *told);
        figures.latencies.iter_mut().zip(&told.latencies).for_each(|(n, told)| *n = *told);
        figures
    }
}

fn bucket_of(latency: Duration) -> usize {
    let quarters = 4.0 * (latency.as_secs_f64() / FIRST_BUCKET.as_secs_f64()).log2();
    (quarters.ceil() as usize).min(BUCKETS - 1)
}

/// The figures of the last [`WINDOW`] seconds, from this node and from those that tell it theirs.
#[derive(Clone)]
pub(super) struct Seconds {
    started: Instant,
    /// Each second in which something was decided, with its number, oldest first.
    seconds: VecDeque<(u64, Figures)>,
    /// All that this node itself has decided.
    pub(super) own: Figures,
}

impl Default for Seconds {
    fn default() -> Seconds {
        Seconds { started: Instant::now(), seconds: VecDeque::new(), own: Figures::default() }
    }
}

impl Seconds {
    /// The number of the second that `now` is in.
    pub(super) fn number(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.started).as_secs()
    }

    /// The figures of the present second.
    pub(super) fn present(&mut self, now: Instant) -> &mut Figures {
        let number = self.number(now);
        if self.seconds.back().is_none_or(|(last, _)| *last < number) {
            self.seconds.retain(|(second, _)| second + WINDOW >= number);
            self.seconds.push_back((number, Figures::default()));
        }
        let last = self.seconds.len() - 1;
        &mut self.seconds[last].1
    }

    /// Counts a transaction that this node has just decided.
    pub(super) fn count(&mut self, story: &Story, now: Instant) {
        let bucket = story.took().map(bucket_of);
        self.own.count(story, bucket);
        self.present(now).count(story, bucket);
    }

    /// The sum of the seconds with these numbers.
    pub(super) fn sum(&self, numbers: std::ops::Range<u64>) -> Figures {
        let mut sum = Figures::default();
        let seconds = self.seconds.iter().filter(|(second, _)| numbers.contains(second));
        seconds.for_each(|(_, figures)| sum.add(figures));
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::console::shelves::tests::commit;

    #[test]
    fn percentiles_are_within_a_tenth() {
        let (mut seconds, now) = (Seconds::default(), Instant::now());
        assert_eq!(seconds.own.latency(0.5), None);
        for millis in 1..=1000 {
            let decided = Some((Outcome::Commit, Duration::from_millis(millis)));
            seconds.count(&Story { decided, has_prepare: true, ..commit(millis) }, now);
        }
        for share in [0.01, 0.5, 0.99] {
            let found = seconds.own.latency(share).unwrap().as_secs_f64();
            assert!((found / share - 1.0).abs() < 0.1, "{share}: {found}");
        }
        assert_eq!((bucket_of(Duration::ZERO), bucket_of(Duration::MAX)), (0, BUCKETS - 1));
    }

    #[test]
    fn old_seconds_go_and_a_peer_s_figures_cannot_overflow() {
        let mut seconds = Seconds::default();
        let huge = v1::Figures { commits: u64::MAX, aborts: vec![1; 99], ..Default::default() };
        for second in 0..3 * WINDOW {
            let now = seconds.started + Duration::from_secs(second);
            seconds.present(now).add(&Figures::decode(&huge));
            seconds.count(&commit(second), now);
        }
        assert_eq!(seconds.seconds.len() as u64, WINDOW + 1);
        assert_eq!(seconds.sum(0..2 * WINDOW - 1), Figures::default());
        assert_eq!(seconds.sum(3 * WINDOW - 10..3 * WINDOW).all_aborts(), 60.0);
        assert_eq!(seconds.own.commits, 3 * WINDOW);
    }
}
