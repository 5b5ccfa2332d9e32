//! The transaction manager (TM) as a program. It issues ids, runs rounds and is a witness.
//!
//! This crate is internal to Assent: run `assent-coordinator` or `assent coordinator`.

use std::process::ExitCode;

use assent_core::Role;
use assent_program::{ConfigArgs, NodeArgs};

/// Runs a coordinator until a signal stops it.
pub fn run(config: &ConfigArgs, args: NodeArgs) -> ExitCode {
    run_tm(config, args, Role::Coordinator)
}

/// Runs a TM of either role.
pub fn run_tm(config: &ConfigArgs, args: NodeArgs, role: Role) -> ExitCode {
    assent_program::run(config, args, role, async |_, _, starting| starting.start(None).await)
}
