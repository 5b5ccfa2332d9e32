//! The backup TM as a program.
//!
//! A backup TM differs from a coordinator in one rule: while it is connected to a coordinator, it
//! passes new transactions on instead of accepting them. Like a coordinator, it can witness
//! outcomes, and it finishes the transactions of a TM that has failed.
//!
//! This crate is internal to Assent: run `assent-backup-tm` or `assent backup-tm`.

use std::process::ExitCode;

use assent_core::Role;
use assent_program::{ConfigArgs, NodeArgs};

/// Runs a backup TM until a signal stops it.
pub fn run(config: &ConfigArgs, args: NodeArgs) -> ExitCode {
    assent_coordinator::run_tm(config, args, Role::Backup)
}
