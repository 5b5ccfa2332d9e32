//! The client library of Assent, which makes one change across several services and databases
//! happen everywhere or nowhere.
//!
//! A [`Client`] begins a [`Transaction`], adds commands for the *participants* that hold the data,
//! and asks a *transaction manager* (TM) to commit it. The TM runs two-phase commit (2PC) or
//! three-phase commit (3PC). The [`Cluster`] file lists the TMs and the participants.
//!
//! ```no_run
//! use assent_client::{Client, Cluster, Error};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(&Cluster::find()?);
//! let mut tx = client.begin().await?;
//! tx.add("a", "add", ["alice", "-10", "min", "0"]);
//! tx.add("b", "add", ["bob", "10"]);
//! match tx.commit().await {
//!     Ok(_) => println!("it happened everywhere"),
//!     Err(Error::Aborted { cause, .. }) => println!("it happened nowhere: {cause:?}"),
//!     Err(Error::Unknown { id, .. }) => println!("ask later: {}", client.status(id).await?.state),
//!     Err(other) => return Err(other.into()),
//! }
//! # Ok(()) }
//! ```
//!
//! The client keeps a stream to every TM, and moves to another TM when one fails. It never runs a
//! transaction twice: after a failure it repeats the request under the same id, and a TM answers a
//! repeated request with the outcome of the first.
//!
//! To do a branch's work on a database connection of your own, with any driver, use
//! [`Transaction::join`].
//!
//! Names such as `timeouts.apply` in these pages are settings in the cluster file.

#[doc(hidden)]
pub mod admin;
mod client;
mod join;
mod outcome;
mod read;
mod session;
mod tms;
mod transaction;

pub use assent_cluster::{Cluster, ClusterError, header};
pub use assent_core::{BadId, Cause, CauseKind, JoinedBranch, Name, Output, Protocol, State, TxId};
pub use client::{Client, Options};
pub use outcome::{Committed, Error, Status};
pub use transaction::Transaction;
