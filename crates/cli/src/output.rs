//! Printing, and the exit status.

use std::fmt::Display;
use std::io::Write;

use assent_client::{Error, State};
use assent_cluster::text::printable;
use assent_program::StopSignals;
use serde::Serialize;

/// The exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// Committed, or fine.
    Fine = 0,
    /// Aborted, or a violation found.
    No = 1,
    /// Bad usage or input.
    BadInput = 2,
    /// Pending, expired or unknown.
    Unknown = 3,
    /// Ended by Ctrl-C or SIGTERM.
    Interrupted = 130,
}

impl From<State> for Exit {
    fn from(state: State) -> Exit {
        match state {
            State::Committed => Exit::Fine,
            State::Aborted => Exit::No,
            _ => Exit::Unknown,
        }
    }
}

/// Standard output. A reader that has gone, as `head` does, is no error.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints a line for people, unless programs are reading.
    pub fn line(self, text: impl Display) {
        if !self.json {
            write(&format!("{text}\n"));
        }
    }

    /// Prints a value for programs, if they are reading.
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

/// Writes to standard output. If that fails for want of space, a script must not go on as if it
/// had the result.
pub fn write(text: &str) {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            note(format!("error: cannot write the output: {error}: {}", text.trim_end()));
            std::process::exit(Exit::Unknown as i32);
        }
        _ => {}
    }
}

/// Prints on standard error.
pub fn note(text: impl Display) {
    for line in text.to_string().lines() {
        let _ = writeln!(std::io::stderr(), "{}", printable(line));
    }
}

/// Prints an error, and returns the status that it calls for.
pub fn report(error: &anyhow::Error) -> Exit {
    note(format!("error: {error:#}"));
    match error.downcast_ref() {
        Some(Error::Invalid(_) | Error::Denied(_)) | None => Exit::BadInput,
        Some(Error::Aborted { .. }) => Exit::No,
        Some(_) => Exit::Unknown,
    }
}

/// Runs `work` until it ends or a signal comes. Either way it is dropped, which cleans up.
pub async fn interruptible(
    work: impl Future<Output = anyhow::Result<Exit>>,
) -> anyhow::Result<Exit> {
    let mut signals = StopSignals::listen()?;
    tokio::select! {
        exit = work => exit,
        () = signals.next() => Ok(Exit::Interrupted),
    }
}
