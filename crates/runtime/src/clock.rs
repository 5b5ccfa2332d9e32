//! Reads the wall clock, which a test can step with `--clock-offset-file`.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::Error;

/// The latest time that a clock can show. It leaves room for the stamps that follow it.
const LATEST: u64 = assent_core::Stamp::MAX_TIME / 2;

static OFFSET_FILE: OnceLock<PathBuf> = OnceLock::new();

/// Reads the wall clock, in microseconds since the Unix epoch.
pub fn wall_clock() -> u64 {
    let offset = OFFSET_FILE.get().and_then(|file| read_offset(file).ok());
    system_clock().saturating_add_signed(offset.unwrap_or(0)).min(LATEST)
}

/// Reads the system's clock, which no test's offset moves.
pub(crate) fn system_clock() -> u64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_micros().min(u128::from(LATEST)) as u64
}

/// Adds the milliseconds that `file` holds to every later reading of [`wall_clock`] in this
/// process. Each reading opens the file anew, so a test steps the clock by replacing it.
pub fn offset_by(file: &Path) -> Result<(), Error> {
    read_offset(file).map_err(|error| {
        let file = file.display();
        Error(format!("--clock-offset-file {file} must hold a number of milliseconds: {error}"))
    })?;
    tracing::warn!("the wall clock is offset by {}, which is only for tests", file.display());
    OFFSET_FILE.set(file.to_owned()).map_err(|_| Error("the clock has an offset already".into()))
}

/// Reads an offset, and returns it in microseconds.
fn read_offset(file: &Path) -> Result<i64, Box<dyn std::error::Error>> {
    Ok(std::fs::read_to_string(file)?.trim().parse::<i64>()?.saturating_mul(1000))
}
