//! Sets up a program's log output, as text or JSON on standard error.

use std::io::IsTerminal;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// How log lines are written.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

/// Sends log lines to standard error. `filter` is a level, or `target=level` pairs.
pub(crate) fn init(filter: Targets, format: Format) {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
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
