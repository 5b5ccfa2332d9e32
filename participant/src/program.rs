//! The participant as a program of its own.

use std::process::ExitCode;

use assent_core::Role;
use assent_runtime::process::{self, ConfigArgs, NodeArgs};

use crate::Store;
use crate::node::launch;

/// Runs a participant until a signal stops it.
pub fn run(config: &ConfigArgs, args: NodeArgs) -> ExitCode {
    process::run(config, args, Role::Participant, async |cluster, name, starting| {
        let launched = launch::<Store>(cluster, name, starting, ()).await;
        launched.map(|(_, _, running)| running).map_err(|e| assent_runtime::Error(e.to_string()))
    })
}
