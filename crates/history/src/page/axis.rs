//! The horizontal axis: time where the history has it, and otherwise the position in each file.

use std::time::Duration;

use crate::history::{History, Record};

#[derive(Clone, Copy)]
pub(super) struct Axis<'a> {
    history: &'a History,
    /// The time of the first event and the length of the history, in microseconds. This is `None`
    /// if the axis shows positions in files instead.
    span: Option<(u64, u64)>,
    /// How many events cannot be drawn because they have no time.
    pub undrawn: usize,
}

impl<'a> Axis<'a> {
    pub fn new(history: &'a History) -> Self {
        let times = || history.records.iter().filter_map(Record::time_us);
        let untimed = history.records.len() - times().count();
        let span = times().min().zip(times().max()).map(|(first, last)| (first, last - first));
        // Use time only if at least half of the events have one, and not all the same.
        let span = span.filter(|(_, length)| *length > 0 && untimed * 2 <= history.records.len());
        Self { history, span, undrawn: if span.is_some() { untimed } else { 0 } }
    }

    pub fn is_time(&self) -> bool {
        self.span.is_some()
    }

    pub fn seconds(&self) -> Option<f64> {
        self.span.map(|(_, length)| length as f64 / 1e6)
    }

    /// The record's position on the axis, from 0 to 1. Returns `None` if it lacks a time that the
    /// axis needs.
    pub fn x(&self, record: &Record) -> Option<f64> {
        match self.span {
            Some((first, length)) => {
                record.time_us().map(|time| (time - first) as f64 / length as f64)
            }
            None => Some(self.history.progress(record)),
        }
    }

    /// Formats the time since the first event. The result is empty if that is not known.
    pub fn time(&self, record: &Record) -> String {
        let since = self.span.zip(record.time_us()).map(|((first, _), time)| time - first);
        since.map_or(String::new(), |us| format!("{}.{:06} s", us / 1_000_000, us % 1_000_000))
    }

    pub fn label(&self, x: f64) -> String {
        match self.span {
            Some((_, length)) => {
                format!("{:.1?}", Duration::from_micros((length as f64 * x) as u64))
            }
            None => format!("{:.0}%", x * 100.0),
        }
    }

    pub fn ticks(&self) -> [String; 5] {
        [0.0, 0.25, 0.5, 0.75, 1.0].map(|x| if x == 0.0 { "0".to_owned() } else { self.label(x) })
    }
}

/// Which of `count` equal parts of the axis holds `x`.
pub(super) fn cell(x: f64, count: usize) -> usize {
    ((x * count as f64) as usize).min(count - 1)
}

/// `part` of `whole`, as a CSS percentage.
pub(super) fn percent(part: f64, whole: f64) -> String {
    format!("{:.2}%", if whole > 0.0 { part / whole * 100.0 } else { 0.0 })
}
