//! Writes a running node's history, in such a way that the file can neither block the node nor stop it.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use assent_core::{Event, TxId};

use super::History;
use crate::Error;
use crate::spool::Spool;

/// How long the node waits for a write, before it goes on without.
const PATIENCE: Duration = Duration::from_millis(500);

/// The least time between two warnings about the file.
const WARNING_PAUSE: Duration = Duration::from_secs(60);

/// Keeps a warning from being repeated too often.
#[derive(Default)]
struct Warned(Option<Instant>);

impl Warned {
    fn is_due(&mut self) -> bool {
        let due = self.0.is_none_or(|at| at.elapsed() >= WARNING_PAUSE);
        if due {
            self.0 = Some(Instant::now());
        }
        due
    }
}

/// The file, as the spool's thread writes it.
struct Sink {
    file: Arc<File>,
    path: PathBuf,
    warned: Warned,
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).inspect_err(|error| {
            if self.warned.is_due() {
                let path = self.path.display();
                tracing::error!("cannot write the history {path}, so it will have gaps: {error}");
            }
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A node's history, and the thread that writes it.
pub(crate) struct Recorder {
    history: History,
    spool: Spool,
    warned: Warned,
}

impl Recorder {
    /// Starts the thread, and records that the node has started.
    pub(crate) fn start(mut history: History) -> Result<Recorder, Error> {
        let (file, path) = (history.file.clone(), history.path.clone());
        let spool = Spool::start(Sink { file, path, warned: Warned::default() }, PATIENCE);
        let spool = spool.map_err(|e| Error(format!("cannot start the history's thread: {e}")))?;
        history.fault(if history.resumed { "restarted" } else { "started" }, "");
        Ok(Recorder { history, spool, warned: Warned::default() })
    }

    pub(crate) fn event(&mut self, id: TxId, event: &Event) {
        self.history.event(id, event);
    }

    /// Writes the events so far, and waits for that unless the file is slow.
    pub(crate) async fn flush(&mut self) {
        if self.history.buffer.is_empty() {
            return;
        }
        let piece = std::mem::take(&mut self.history.buffer);
        let gap = |lost: usize| {
            self.history.fault("gap", &format!("{lost} events were not written"));
            std::mem::take(&mut self.history.buffer)
        };
        let queued = self.spool.push(piece, gap);
        if !(queued && self.spool.wait_briefly().await) && self.warned.is_due() {
            tracing::warn!(
                "the history {} is slow to write, so the node does not wait for it, and it may lack events",
                self.history.path.display()
            );
        }
    }

    /// Records how the node has ended.
    pub(crate) async fn close(mut self, event: &str) {
        self.history.fault(event, "");
        self.flush().await;
        self.spool.wait().await;
    }
}
