//! A [`Cluster`] of real [`assent_core::Node`]s in which nothing happens by itself: each delivery,
//! sync, resource answer, crash and tick is a step, and safety is checked at every one. The
//! [`Script`]s in `scripts/` choose the steps by hand; the model checker tries them all.

mod cluster;
mod host;
mod layout;
mod oracle;
mod script;
mod store;

pub use cluster::{Cluster, Envelope, Note};
pub use host::{Host, Log};
pub use layout::Layout;
pub use oracle::{Facts, Oracle};
pub use script::Script;
pub use store::work;
