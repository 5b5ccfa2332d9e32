//! The record of outcomes that an operator has imposed: JSON Lines in a witness's data directory.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::time::SystemTime;

use assent_cluster::text::printable;
use assent_core::{Outcome, State, TxId};
use serde::{Deserialize, Serialize};

use crate::Error;

/// The file's name.
pub const FILE: &str = "resolutions.jsonl";

/// One line of the file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resolution {
    /// The version of this line's form.
    pub format: u32,
    /// When, in RFC 3339.
    pub time: String,
    /// The transaction.
    pub tx: String,
    /// `committed` or `aborted`.
    pub outcome: String,
    /// The operator's identity.
    pub by: String,
    /// What the operator said.
    pub reason: String,
}

impl Resolution {
    pub(crate) fn new(id: TxId, outcome: Outcome, by: String, reason: String) -> Resolution {
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let (tx, outcome) = (id.to_string(), State::from(outcome).to_string());
        Resolution { format: 1, time, tx, outcome, by, reason }
    }
}

/// Logs the resolution and, given a data directory, makes it durable there.
pub(crate) fn record(dir: Option<PathBuf>, resolution: &Resolution) -> Result<(), Error> {
    if let Some(dir) = dir {
        let write = || {
            let mut file = File::options().create(true).append(true).open(dir.join(FILE))?;
            // The first line break ends a line that a crash may have torn.
            file.write_all(format!("\n{}\n", serde_json::to_string(resolution)?).as_bytes())?;
            file.sync_all()?;
            File::open(&dir)?.sync_all()
        };
        write().map_err(|e| Error(format!("cannot write {}: {e}", dir.join(FILE).display())))?;
    }
    let Resolution { tx, outcome, by, reason, .. } = resolution;
    tracing::warn!(%tx, "{by} has resolved the transaction as {outcome}: {}", printable(reason));
    Ok(())
}
