//! Reads and checks histories of atomic commit, from Assent or any other system.
//!
//! A history is a set of JSON Lines files, in which nodes and clients record what they did.
//! [`check`] tests each transaction in them against every [`Rule`], and returns a [`Report`]. The
//! rules follow TCommit, Gray and Lamport's specification of atomic commit. [`read`] gives the
//! events of one file.
//!
//! ```no_run
//! let files = ["tm1.jsonl".into(), "a.jsonl".into(), "b.jsonl".into()];
//! let report = assent_history::check(&files, &assent_history::Options::default())?;
//! println!("{report}");
//! assert!(report.passed());
//! # Ok::<(), assent_history::Error>(())
//! ```

mod error;
mod event;
mod history;
mod page;
mod reader;
mod report;
mod rules;
mod text;

use std::path::PathBuf;

pub use error::Error;
pub use event::{Event, Outcome, Step};
pub use reader::read;
pub use report::{Evidence, Place, Report, Verdict, Violation};
pub use rules::Rule;

/// The options of [`check`]. Build them with `..Options::default()`, as fields may be added.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Count an unfinished transaction as a violation.
    pub require_finished: bool,
    /// Also write a self-contained HTML page here.
    pub html: Option<PathBuf>,
}

/// Checks the history that `files` hold together. Their order does not matter.
///
/// A history that breaks a rule gives `Ok` with a report that has not [passed](Report::passed).
///
/// # Errors
///
/// Fails if a file cannot be read, a line is not an event, the history has no transactions, or the
/// page cannot be written. A last line that is torn (cut short by a crash) is skipped instead.
pub fn check(files: &[PathBuf], options: &Options) -> Result<Report, Error> {
    let history = history::History::load(files)?;
    let mut report = Report::new(&history);
    let mut page = options.html.as_ref().map(|file| page::Page::new(&history, file));
    for tx in history.transactions() {
        let judgement = rules::judge(&history, &tx);
        report.add(&history, &tx, &judgement, options.require_finished);
        if let Some(page) = &mut page {
            page.add(&tx, &judgement, options.require_finished);
        }
    }
    if let Some(page) = page {
        page.write(&report)?;
    }
    Ok(report)
}
