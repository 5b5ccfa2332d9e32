//! `assent check`: checks recorded histories against the rules of atomic commit.

use std::path::PathBuf;

use anyhow::Result;

use crate::output::{Exit, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The history files that --history wrote, in any order. Give every node's file
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Count a transaction that has not finished everywhere as a violation
    #[arg(long)]
    require_finished: bool,
    /// Also write an HTML report, with a timeline for each node
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

pub fn run(args: Args, out: Output) -> Result<Exit> {
    let Args { files, require_finished, report: html } = args;
    let report =
        assent_history::check(&files, &assent_history::Options { require_finished, html })?;
    out.value(&report);
    out.line(&report);
    Ok(match report.passed() {
        true => Exit::Success,
        false if report.violations_total > 0 => Exit::Failure,
        false => Exit::Unknown,
    })
}
