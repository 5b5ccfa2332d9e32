//! Prints results and errors, and defines the exit statuses.

use std::fmt::Display;
use std::io::Write;

use assent_client::{Error, State};
use assent_cluster::text::printable;
use assent_program::StopSignals;
use serde::Serialize;

/// The exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// The transaction committed, or the command succeeded.
    Success = 0,
    /// The transaction aborted, a check failed, or the key does not exist.
    Failure = 1,
    /// The usage, input or credential was bad.
    BadInput = 2,
    /// The transaction is pending, expired or unknown, or no node could be reached.
    Unknown = 3,
    /// Ctrl-C or SIGTERM ended the command.
    Interrupted = 130,
}

impl From<State> for Exit {
    fn from(state: State) -> Exit {
        match state {
            State::Committed => Exit::Success,
            State::Aborted => Exit::Failure,
            _ => Exit::Unknown,
        }
    }
}

/// Prints on standard output, as text or as JSON. A command calls both `line` and `value`, and only
/// the one that matches `--json` prints anything.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints a line of text, unless `--json` was given.
    pub fn line(self, text: impl Display) {
        if !self.json {
            write(&format!("{text}\n"));
        }
    }

    /// Prints a value as JSON, if `--json` was given.
    pub fn value(self, value: &impl Serialize) {
        if let (true, Ok(text)) = (self.json, serde_json::to_string(value)) {
            write(&(text + "\n"));
        }
    }

    /// Prints rows in aligned columns.
    pub fn table<const N: usize>(self, rows: impl IntoIterator<Item = [String; N]>) {
        let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
        let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
        let widths: [usize; N] = std::array::from_fn(width);
        for row in &rows {
            let pad = |(cell, width): (&String, usize)| {
                format!("{cell}{}", " ".repeat(width - cell.chars().count()))
            };
            self.line(row.iter().zip(widths).map(pad).collect::<Vec<_>>().join("  ").trim_end());
        }
    }
}

/// An age for a table: in whole seconds, unless it is less than one.
pub fn age(millis: u64) -> String {
    let millis = if millis < 1000 { millis } else { millis / 1000 * 1000 };
    humantime::format_duration(std::time::Duration::from_millis(millis)).to_string()
}

/// Writes to standard output.
///
/// A closed pipe, as with `| head`, is not an error. Any other failure, such as a full disk, ends
/// the process, so that a script does not go on as if it had the result.
pub fn write(text: &str) {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            note(format!("error: cannot write the output: {error}: {}", text.trim_end()));
            std::process::exit(Exit::Unknown as i32);
        }
        _ => {}
    }
}

/// Prints on standard error, with control characters escaped.
pub fn note(text: impl Display) {
    for line in text.to_string().lines() {
        let _ = writeln!(std::io::stderr(), "{}", printable(line));
    }
}

/// Prints an error, and returns the exit status for it. An error that does not come from the client
/// library counts as bad input.
pub fn report(error: &anyhow::Error) -> Exit {
    note(format!("error: {error:#}"));
    match error.downcast_ref() {
        Some(Error::Invalid(_) | Error::Denied(_)) | None => Exit::BadInput,
        Some(Error::Aborted { .. }) => Exit::Failure,
        Some(_) => Exit::Unknown,
    }
}

/// Runs `work` until it ends or a stop signal arrives. It is dropped in both cases, which stops any
/// processes that it started.
pub async fn interruptible(
    work: impl Future<Output = anyhow::Result<Exit>>,
) -> anyhow::Result<Exit> {
    let mut signals = StopSignals::listen()?;
    tokio::select! {
        exit = work => exit,
        () = signals.next() => Ok(Exit::Interrupted),
    }
}
