//! Logging of failures that repeat.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use assent_cluster::text::printable;

/// The least time between two lines on one topic.
const PAUSE: Duration = Duration::from_secs(1);

/// The least time between two lines that say the very same.
const REPEAT: Duration = Duration::from_secs(60);

/// Logs failures of work that is tried again and again, without flooding the log. The first failure
/// on each topic is logged at once, and each later line counts those that were left out.
#[derive(Default)]
pub(crate) struct Warnings(Mutex<HashMap<&'static str, Line>>);

/// The last line on one topic.
struct Line {
    at: Instant,
    text: String,
    left_out: u64,
}

impl Warnings {
    pub(crate) fn warn(&self, topic: &'static str, error: impl Display) {
        let text = printable(&error.to_string());
        let mut lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(last) = lines.get_mut(topic)
            && last.at.elapsed() < if last.text == text { REPEAT } else { PAUSE }
        {
            last.left_out += 1;
            return;
        }
        let line = Line { at: Instant::now(), text: text.clone(), left_out: 0 };
        let left_out = lines.insert(topic, line).map_or(0, |last| last.left_out);
        drop(lines);
        match left_out {
            0 => tracing::warn!("{topic}: {text}"),
            _ => tracing::warn!("{topic}: {text} ({left_out} more since the last such line)"),
        }
    }
}
