//! Logs failures that repeat, at a limited rate.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use assent_cluster::text::printable;

/// The shortest time between two lines on the same topic.
const PAUSE: Duration = Duration::from_secs(1);

/// The shortest time between two identical lines.
const REPEAT: Duration = Duration::from_secs(60);

/// Logs failures of work that is tried again and again, without flooding the log. The first failure
/// on each topic is logged at once, and each later line counts those that were left out.
#[derive(Default)]
pub(crate) struct Warnings(Mutex<HashMap<&'static str, Line>>);

/// The last line that was logged on a topic.
struct Line {
    at: Instant,
    text: String,
    /// How many failures have not been logged since.
    left_out: u64,
}

impl Warnings {
    /// Logs `TOPIC: ERROR`, unless a line on this topic was logged too recently.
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
