//! The backup TM as a program.
//!
//! It is a coordinator in all but one rule: while it hears a coordinator, it passes new work on to
//! that. It witnesses outcomes, and finishes the transactions of any TM that is lost.
//!
//! This crate is internal to Assent: run `assent-backup-tm` or `assent backup-tm`.

use std::process::ExitCode;

use assent_core::Role;
use assent_program::{ConfigArgs, NodeArgs};

/// Runs a backup TM until a signal stops it.
pub fn run(config: &ConfigArgs, args: NodeArgs) -> ExitCode {
    assent_coordinator::run_tm(config, args, Role::Backup)
}
