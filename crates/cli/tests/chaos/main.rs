//! Chaos runs, the checks behind them, and faults of the network on real processes.

mod checks;
mod command;
mod compose;
mod databases;
mod grey;
mod network;
mod servers;
mod slips;

const ASSENT: &str = env!("CARGO_BIN_EXE_assent");
