//! Writing a history, in the format of `docs/histories.md`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use assent_core::{Event, State, TxId};
use serde::Serialize;

use crate::{Error, wall_clock};

/// No line that a node writes is longer.
const LONGEST_LINE: u64 = 64 << 10;

/// One node's history file. Lines reach the file, whole, at [`History::flush`].
#[derive(Clone, Debug)]
pub struct History {
    file: Arc<File>,
    path: PathBuf,
    node: String,
    resumed: bool,
    buffer: Vec<u8>,
}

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
        let (file, path, node) = (Arc::new(file), path.to_owned(), node.to_owned());
        Ok(History { file, path, node, resumed, buffer: Vec::new() })
    }

    /// The same file, for the events of another node.
    pub fn for_node(&self, node: &str) -> History {
        History { node: node.to_owned(), buffer: Vec::new(), ..self.clone() }
    }

    fn write(&mut self, line: Line<'_>) {
        let line = Line { node: &self.node, time_us: wall_clock(), ..line };
        if serde_json::to_writer(&mut self.buffer, &line).is_ok() {
            self.buffer.push(b'\n');
        }
    }

    pub(crate) fn started(&mut self) {
        self.fault(if self.resumed { "restarted" } else { "started" }, "");
    }

    /// Records something that happened to the node itself.
    pub fn fault(&mut self, event: &str, detail: &str) {
        self.write(Line { event, detail, ..Line::default() });
    }

    /// Records what a client was told.
    pub fn told(&mut self, id: TxId, state: State) {
        let (tx, outcome) = (Some(id.to_string()), Some(state.as_str()));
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

    /// Hands the recorded lines to the operating system, where they outlive a kill.
    pub fn flush(&mut self) -> Result<(), Error> {
        let written = (&*self.file).write_all(&self.buffer);
        self.buffer.clear();
        written.map_err(|e| Error(format!("cannot write the history {}: {e}", self.path.display())))
    }
}

/// Removes a last line that a kill has torn, and returns the file's length.
fn end_last_line(file: &File) -> io::Result<u64> {
    let length = file.metadata()?.len();
    let mut tail = vec![0; length.min(LONGEST_LINE) as usize];
    let start = length - tail.len() as u64;
    file.read_exact_at(&mut tail, start)?;
    let whole = tail.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1);
    let last = &tail[whole..];
    match serde_json::from_slice::<serde::de::IgnoredAny>(last) {
        _ if last.is_empty() => {}
        Ok(_) if last[0] == b'{' => (&*file).write_all(b"\n")?,
        Err(error) if error.is_eof() && last[0] == b'{' => file.set_len(start + whole as u64)?,
        // Never cut somebody's other file.
        _ => return Err(io::Error::other("its last line is no history event: name another file")),
    }
    Ok(length)
}
