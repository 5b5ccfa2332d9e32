//! The error type of this crate.

use std::io;
use std::path::PathBuf;

use crate::text::{listed, shown, shown_path};

/// Why a history could not be checked. The messages are safe to print on a terminal.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file could not be opened or read.
    #[error("cannot read {}: {cause}; give the history files themselves", shown_path(.file))]
    Read {
        /// The file.
        file: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// A line is not a valid event.
    #[error("{}:{line}: {}", shown_path(.file), shown(.problem))]
    Line {
        /// The file.
        file: PathBuf,
        /// The line, from 1.
        line: u64,
        /// What is wrong with it.
        problem: String,
    },
    /// No line of any file names a transaction.
    #[error(
        "no transactions in {}, so there is nothing to check; record a history while transactions run",
        if .files.is_empty() { "an empty list of files".into() } else { listed(.files.iter().map(|f| f.to_string_lossy())) }
    )]
    NoTransactions {
        /// The files that were read.
        files: Vec<PathBuf>,
    },
    /// The history has more lines than one check can index.
    #[error("the history has more than {} lines; split it by transaction and check each part", u32::MAX - 1)]
    TooLong,
    /// The HTML page could not be written.
    #[error("cannot write the report {}: {cause}; choose another path", shown_path(.file))]
    Write {
        /// The page.
        file: PathBuf,
        /// Why it could not be written.
        cause: io::Error,
    },
}
