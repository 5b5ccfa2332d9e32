//! Reads and checks histories of atomic commit, from Assent or any other system.
//!
//! A history is a set of JSON Lines files. [`check`] tests each transaction in them against TCommit and returns a
//! [`Report`]; [`read`] gives the events of one file.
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

/// What [`check`] demands and writes. Build it with `..Options::default()`, as it may grow.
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
/// A file that cannot be read, a bad line other than a torn last one, a history with no transactions, or a page that
/// cannot be written.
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
