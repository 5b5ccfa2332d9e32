//! Sets up a program's log output, as text or JSON on standard error. A reader that stops reading loses
//! lines, and does not hold the node up.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, SystemTime};

use assent_cluster::text::printable;
use assent_runtime::spool::{STANDARD_ERROR, Spool, drain_standard_error};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// How log lines are written.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

/// How long the node waits for a line to be written, before it goes on without.
const PATIENCE: Duration = Duration::from_millis(20);

/// Takes one whole line with each write, and queues it for standard error.
struct Lines(Format);

impl Lines {
    /// The line that stands for those that were lost.
    fn gap(&self, lost: usize) -> Vec<u8> {
        let time = humantime::format_rfc3339_micros(SystemTime::now());
        let text = format!("{lost} lines were lost, because standard error did not take them");
        let line = match self.0 {
            Format::Text => format!("{time}  WARN {text}\n"),
            Format::Json => {
                format!("{{\"timestamp\":\"{time}\",\"level\":\"WARN\",\"message\":\"{text}\"}}\n")
            }
        };
        line.into_bytes()
    }
}

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let Some(spool) = STANDARD_ERROR.get() else { return io::stderr().write(line) };
        spool.push(line.to_vec(), |lost| self.gap(lost));
        spool.block_briefly();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Prints the error that ends the program, after the lines that came before it.
pub(crate) fn last_words(error: &str) {
    let _ = Lines(Format::Text).write_all(format!("error: {}\n", printable(error)).as_bytes());
    drain_standard_error();
}

/// Sends log lines to standard error. `filter` is a level, or `target=level` pairs.
pub(crate) fn init(filter: Targets, format: Format) {
    if let Ok(spool) = Spool::start(io::stderr(), PATIENCE) {
        let _ = STANDARD_ERROR.set(spool);
    }
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(move || Lines(format))
        .with_ansi(io::stderr().is_terminal())
        .log_internal_errors(false)
        .with_target(false);
    let lines = match format {
        Format::Text => lines.boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    // Cap what other libraries print. Their more detailed levels show headers and queries, which
    // may contain secrets.
    let discreet = Targets::new()
        .with_default(tracing::Level::INFO)
        .with_target("assent", tracing::Level::TRACE);
    let _ = tracing_subscriber::registry().with(lines).with(filter).with(discreet).try_init();
}
