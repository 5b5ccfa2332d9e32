//! Runs clusters of real processes on one machine, for the demo, tests, chaos runs and benchmarks.
//!
//! This crate is internal to Assent.

pub mod bench;
pub mod chaos;
mod database;
mod etcd;
mod local;

pub use database::{Connection, DatabaseServer, Engine, PgBouncer, Relay};
pub use etcd::Etcd;
pub use local::{LocalCluster, Port, Shape, eventually, scan_all};
