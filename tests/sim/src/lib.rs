//! Deterministic simulation of the real protocol core and the real log.
//!
//! A seed picks a cluster, a workload and faults, and [`run`] plays them out in simulated time.
//! `docs/simulation.md` says what is simulated and what is checked.

mod changes;
mod charters;
mod clients;
mod cluster;
mod counts;
mod disk;
mod ending;
mod faults;
mod neighbour;
mod network;
mod oracle;
mod plan;
mod process;
mod questions;
mod services;
mod slips;
mod store;
mod upgrade;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

pub use counts::Counts;
pub use oracle::{Rule, Violation};

/// How to run a seed. No option changes what happens in the run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Record every input, effect and fault.
    pub trace: bool,
    /// Report only the rules for which [`Rule::is_about_outcomes`] holds.
    pub outcomes_only: bool,
}

/// What came of one seed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The first rule that was broken.
    pub violation: Option<Violation>,
    /// What happened how often.
    pub counts: Counts,
    /// One line for each step, if [`Options::trace`] was set.
    pub trace: String,
}

/// Simulates one seed.
pub fn run(seed: u64, options: Options) -> Report {
    let mut world = world::World::new(seed, options);
    if catch_unwind(AssertUnwindSafe(|| world.run_until(u64::MAX))).is_err() {
        world.oracle.fail(Rule::NoPanic, "the run panicked".into());
    }
    world.into_report()
}
