//! The errors that a log can return.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

/// Why a log cannot be opened or written.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The disk refused an operation. Whether a write in progress is durable is unknown.
    #[error("cannot {action} {}: {cause}; {}", file.display(), remedy(cause))]
    Io {
        /// The operation that failed.
        action: &'static str,
        /// The file or directory.
        file: PathBuf,
        /// The error from the operating system.
        cause: Arc<io::Error>,
    },
    /// Another process has the log open.
    #[error("the log in {} is in use by another process; stop that process or use another directory", dir.display())]
    Locked {
        /// The log's directory.
        dir: PathBuf,
    },
    /// Synced data is changed, cut short or missing.
    #[error(
        "the log is damaged in {} at offset {offset}: {problem}. If the file was moved, put it \
         back. Do not cut the log or restore it from a backup, since it may hold commits: see \
         \"A damaged log\" in docs/operations.md",
        file.display()
    )]
    Damaged {
        /// The damaged or missing file.
        file: PathBuf,
        /// Where the first bad block starts, or the file ends.
        offset: u64,
        /// What is wrong there.
        problem: &'static str,
    },
    /// The log is in a format that this build does not know.
    #[error(
        "{} is in log format {found}, and this build reads format {}; run the release that wrote it, or a newer one",
        file.display(), crate::FORMAT
    )]
    UnknownFormat {
        /// The manifest.
        file: PathBuf,
        /// The format version that the manifest gives.
        found: u8,
    },
    /// The caller refused an intact record.
    #[error("cannot replay the record in {} at offset {offset}: {reason}", file.display())]
    Replay {
        /// The record's file.
        file: PathBuf,
        /// Where the record starts.
        offset: u64,
        /// The reason that the caller gave.
        reason: String,
    },
    /// There is no log to inspect.
    #[error("there is no log in {}; give the directory that holds the file `manifest`", dir.display())]
    NoLog {
        /// The directory.
        dir: PathBuf,
    },
    /// An earlier operation failed, so the log refuses all later ones.
    #[error("the log has stopped after an earlier failure: {0}")]
    Poisoned(Box<Error>),
    /// The writer's thread could not start, or panicked.
    #[error("the log's thread {0}; restart the process")]
    Thread(String),
}

impl Error {
    pub(crate) fn io(action: &'static str, file: impl Into<PathBuf>, cause: io::Error) -> Error {
        Error::Io { action, file: file.into(), cause: Arc::new(cause) }
    }
}

/// Returns advice on what to do about an I/O error.
fn remedy(cause: &io::Error) -> &'static str {
    use io::ErrorKind::*;
    match cause.kind() {
        StorageFull | QuotaExceeded => "free some space on that disk and start again",
        PermissionDenied | ReadOnlyFilesystem => "give this user a directory it can read and write",
        NotFound | NotADirectory | AlreadyExists => "check that the log's path names a directory",
        _ => "check the disk and start again",
    }
}
