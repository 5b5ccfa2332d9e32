//! Builds the bar chart of outcomes, takeovers and violations along the axis.

use super::axis::{Axis, cell, percent};
use crate::history::{History, Record, Transaction};
use crate::rules::{Ending, Judgement};
use crate::text::counted;
use crate::{Outcome, Step};

const MAX_BARS: usize = 120;

/// The transactions in one bar.
#[derive(Clone, Copy, Default)]
struct Counts {
    committed: u64,
    aborted: u64,
    other: u64,
    takeovers: u64,
    /// How many of them broke a rule.
    failed: u64,
}

impl Counts {
    fn total(&self) -> u64 {
        self.committed + self.aborted + self.other
    }
}

pub(super) struct Throughput(Vec<Counts>);

pub(super) struct Chart {
    /// What the full height stands for.
    pub peak: String,
    pub bars: Vec<Bar>,
}

pub(super) struct Bar {
    pub title: String,
    /// A class and a height for each part, from the bottom.
    pub parts: Vec<(&'static str, String)>,
    pub takeovers: u64,
    pub failed: u64,
}

impl Throughput {
    /// A short history gets fewer, wider bars, because narrow ones would exaggerate its peak rate.
    pub fn new(history: &History) -> Self {
        Self(vec![Counts::default(); (history.records.len() / 40).clamp(24, MAX_BARS)])
    }

    /// Counts a transaction where its outcome first shows, or else where it began.
    pub fn add(
        &mut self,
        history: &History,
        axis: &Axis,
        tx: &Transaction,
        judgement: &Judgement,
        require_finished: bool,
    ) {
        let is_outcome = |record: &&Record| match history.step(record) {
            Step::Committed | Step::Aborted => true,
            Step::Decided { outcome, .. } | Step::Told(outcome) => {
                matches!(outcome, Outcome::Committed | Outcome::Aborted)
            }
            _ => false,
        };
        let ended = tx
            .records
            .iter()
            .filter(is_outcome)
            .filter_map(|record| axis.x(record))
            .reduce(f64::min);
        let Some(x) = ended
            .or_else(|| tx.records.iter().filter_map(|record| axis.x(record)).reduce(f64::min))
        else {
            return;
        };
        let index = cell(x, self.0.len());
        let counts = &mut self.0[index];
        match judgement.ending {
            Ending::Committed => counts.committed += 1,
            Ending::Aborted => counts.aborted += 1,
            Ending::Undecided | Ending::Conflicting => counts.other += 1,
        }
        counts.takeovers += u64::from(judgement.takeover);
        counts.failed += u64::from(judgement.violations(require_finished).next().is_some());
    }

    pub fn chart(&self, axis: &Axis) -> Chart {
        let peak = self.0.iter().map(Counts::total).max().unwrap_or(0);
        let width = 1.0 / self.0.len() as f64;
        let bar = |(index, counts): (usize, &Counts)| Bar {
            title: format!(
                "From {}: {} committed, {} aborted, {} other",
                axis.label(index as f64 * width),
                counts.committed,
                counts.aborted,
                counts.other
            ),
            parts: [
                ("committed", counts.committed),
                ("aborted", counts.aborted),
                ("other", counts.other),
            ]
            .into_iter()
            .filter(|(_, count)| *count > 0)
            .map(|(class, count)| (class, percent(count as f64, peak as f64)))
            .collect(),
            takeovers: counts.takeovers,
            failed: counts.failed,
        };
        Chart {
            peak: match axis.seconds().map(|seconds| peak as f64 / (seconds * width)) {
                Some(rate) if rate < 10.0 => format!("{rate:.2} a second"),
                Some(rate) => format!("{rate:.0} a second"),
                None => counted(peak, "transaction"),
            },
            bars: self.0.iter().enumerate().map(bar).collect(),
        }
    }
}
