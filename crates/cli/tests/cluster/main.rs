//! Tests of real processes, each on a cluster of its own on loopback.

mod bench;
mod changes;
mod client;
mod commands;
mod crashes;
mod databases;
mod etcd;
mod http;
mod limits;
mod manual;
mod monitoring;
mod nodes;
mod operations;
mod repeats;
mod security;
mod settings;
mod slips;
mod store;
mod stored;
mod support;
mod three_phase;
mod traces;
mod upgrade;
