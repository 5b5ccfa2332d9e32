//! Writes a history: a file of the events at a node, which can be checked afterwards for violations
//! of atomicity. `docs/histories.md` describes the format.

mod recorder;

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use assent_core::{Event, State, TxId};
use serde::Serialize;

pub(crate) use self::recorder::Recorder;
use crate::Error;
use crate::clock::system_clock;

/// An upper bound on the length of a line that a node writes, in bytes.
const LONGEST_LINE: u64 = 64 << 10;

/// One node's history file. Events are buffered, and [`History::flush`] writes them as whole lines.
#[derive(Clone, Debug)]
pub struct History {
    file: Arc<File>,
    path: PathBuf,
    node: String,
    /// Whether the file already had content when it was opened, which means that the node
    /// restarted.
    resumed: bool,
    buffer: Vec<u8>,
}

/// One event, as it is written to the file.
#[derive(Default, Serialize)]
struct Line<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    tx: Option<String>,
    node: &'a str,
    event: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    protocol: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    participants: Option<Vec<&'a str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<&'a str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    takeover: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    read_only: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "str::is_empty")]
    detail: &'a str,
    time_us: u64,
}

impl History {
    /// Opens `path` to append the events of `node`.
    pub fn open(path: &Path, node: &str) -> Result<History, Error> {
        let open = || {
            let file = File::options().read(true).append(true).create(true).open(path)?;
            let length = end_last_line(&file)?;
            Ok::<_, io::Error>((file, length > 0))
        };
        let (file, resumed) = open().map_err(|error| {
            Error(format!("cannot open the history {}: {error}", path.display()))
        })?;
        Ok(History {
            file: Arc::new(file),
            path: path.to_owned(),
            node: node.to_owned(),
            resumed,
            buffer: Vec::new(),
        })
    }

    /// Returns a history that writes the events of another node to the same file.
    pub fn for_node(&self, node: &str) -> History {
        History { node: node.to_owned(), buffer: Vec::new(), ..self.clone() }
    }

    fn write(&mut self, line: Line<'_>) {
        let line = Line { node: &self.node, time_us: system_clock(), ..line };
        if serde_json::to_writer(&mut self.buffer, &line).is_ok() {
            self.buffer.push(b'\n');
        }
    }

    /// Records something that happened to the node itself, such as a start or a crash.
    pub fn fault(&mut self, event: &str, detail: &str) {
        self.write(Line { event, detail, ..Line::default() });
    }

    /// Records what a client was told.
    pub fn told(&mut self, id: TxId, state: State) {
        let tx = Some(id.to_string());
        let outcome = Some(state.as_str());
        self.write(Line { tx, event: "told", outcome, ..Line::default() });
    }

    /// Records a step in a transaction's life.
    pub fn event(&mut self, id: TxId, event: &Event) {
        let line = |event| Line { tx: Some(id.to_string()), event, ..Line::default() };
        self.write(match event {
            Event::Begin(roster) => Line {
                protocol: Some(id.protocol().to_string()),
                participants: Some(
                    roster.branches.iter().map(|b| b.participant.as_str()).collect(),
                ),
                ..line("begin")
            },
            Event::Prepared { read_only } => Line { read_only: *read_only, ..line("prepared") },
            Event::Precommitted => line("precommitted"),
            Event::Committed => line("committed"),
            Event::Aborted => line("aborted"),
            Event::Decided { outcome, takeover, cause } => Line {
                outcome: Some(State::from(*outcome).as_str()),
                takeover: *takeover,
                reason: cause.as_ref().map(ToString::to_string),
                ..line("decided")
            },
            _ => return,
        });
    }

    /// Writes the buffered lines to the file. They are not synced, so they survive a kill of the
    /// process but perhaps not a power cut.
    pub fn flush(&mut self) -> Result<(), Error> {
        let written = (&*self.file).write_all(&self.buffer);
        self.buffer.clear();
        written.map_err(|e| Error(format!("cannot write the history {}: {e}", self.path.display())))
    }
}

/// Repairs a last line that a kill left unfinished, and returns the file's length before that.
fn end_last_line(file: &File) -> io::Result<u64> {
    let length = file.metadata()?.len();
    let mut tail = vec![0; length.min(LONGEST_LINE) as usize];
    let start = length - tail.len() as u64;
    file.read_exact_at(&mut tail, start)?;
    let whole = tail.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1);
    let last = &tail[whole..];
    match serde_json::from_slice::<serde::de::IgnoredAny>(last) {
        _ if last.is_empty() => {}
        // The event is whole, and only its line break is missing.
        Ok(_) if last[0] == b'{' => (&*file).write_all(b"\n")?,
        // The event was cut short, so remove it.
        Err(error) if error.is_eof() && last[0] == b'{' => file.set_len(start + whole as u64)?,
        // This is probably not a history at all, so leave the file as it is.
        _ => {
            return Err(io::Error::other(
                "its last line is not a history event: name another file",
            ));
        }
    }
    Ok(length)
}
