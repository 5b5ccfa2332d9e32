//! The coordinator as a program. A coordinator is a transaction manager (TM) that accepts new
//! transactions: it issues their ids and runs their rounds. It can also be a witness.
//!
//! This crate is internal to Assent: run `assent-coordinator` or `assent coordinator`.

use std::process::ExitCode;

use assent_core::Role;
use assent_program::{ConfigArgs, NodeArgs};

/// Runs a coordinator until a signal stops it.
pub fn run(config: &ConfigArgs, args: NodeArgs) -> ExitCode {
    run_tm(config, args, Role::Coordinator)
}

/// Runs a coordinator or a backup TM, as `role` says, until a signal stops it.
pub fn run_tm(config: &ConfigArgs, args: NodeArgs, role: Role) -> ExitCode {
    assent_program::run(config, args, role, async |_, _, starting| starting.start(None).await)
}
