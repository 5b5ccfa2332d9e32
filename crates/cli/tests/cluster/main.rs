//! Tests of real processes, each on a cluster of its own on loopback.

mod client;
mod commands;
mod crashes;
mod databases;
mod nodes;
mod settings;
mod store;
mod support;
mod three_phase;
