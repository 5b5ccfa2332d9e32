//! The audit record of the outcomes that operators have imposed with `assent resolve`. A witness
//! keeps it in its data directory, as one JSON object on each line.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::time::SystemTime;

use assent_cluster::text::printable;
use assent_core::{Outcome, State, TxId};
use serde::{Deserialize, Serialize};

use crate::Error;

/// The name of the file in the data directory.
pub const FILE: &str = "resolutions.jsonl";

/// One imposed outcome, which is one line of the file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resolution {
    /// The version of this line's format.
    pub format: u32,
    /// When the outcome was imposed, in RFC 3339 format.
    pub time: String,
    /// The transaction's id.
    pub tx: String,
    /// The imposed outcome: `committed` or `aborted`.
    pub outcome: String,
    /// The operator's identity.
    pub by: String,
    /// The reason that the operator gave.
    pub reason: String,
}

impl Resolution {
    pub(crate) fn new(id: TxId, outcome: Outcome, by: String, reason: String) -> Resolution {
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let tx = id.to_string();
        let outcome = State::from(outcome).to_string();
        Resolution { format: 1, time, tx, outcome, by, reason }
    }
}

/// Reports the resolution in the log output. If `dir` is given, it first appends the resolution to
/// the file there and syncs it.
pub(crate) fn record(dir: Option<PathBuf>, resolution: &Resolution) -> Result<(), Error> {
    if let Some(dir) = dir {
        let write = || {
            let mut file = File::options().create(true).append(true).open(dir.join(FILE))?;
            // Begin with a line break, in case a crash left the previous line unfinished.
            file.write_all(format!("\n{}\n", serde_json::to_string(resolution)?).as_bytes())?;
            file.sync_all()?;
            // The file may be new, so its directory entry must be synced too.
            File::open(&dir)?.sync_all()
        };
        write().map_err(|e| Error(format!("cannot write {}: {e}", dir.join(FILE).display())))?;
    }
    let Resolution { tx, outcome, by, reason, .. } = resolution;
    tracing::warn!(%tx, "{by} has resolved the transaction as {outcome}: {}", printable(reason));
    Ok(())
}
