//! Take part in Assent transactions.
//!
//! A [`Participant`] is a node that runs inside your program. It does each transaction's work in a
//! [`Resource`], which holds the data, and votes on the transaction. [`Store`] is the built-in
//! resource. Clients can send a participant commands, and your own code can
//! [enlist](Participant::enlist) in a transaction and work in the resource directly.
//!
//! The cargo features `postgres` and `mysql` add the resources `Postgres` and `MySql`, and
//! re-export their SQL drivers. To use other data, implement [`Resource`] and test it with
//! [`conformance`].
//!
//! ```no_run
//! use assent_participant::{Cluster, Participant, Store};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = Cluster::find()?;
//! let stock = Participant::<Store>::start(&cluster, "stock", ()).await?;
//! // Clients can now send work to `stock`.
//! stock.stopped().await?;
//! # Ok(()) }
//! ```

mod branch;
pub mod conformance;
mod error;
mod host;
#[cfg(feature = "mysql")]
mod mysql;
mod node;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "program")]
#[doc(hidden)]
pub mod program;
mod resource;
#[cfg(any(feature = "mysql", feature = "postgres"))]
mod sql;
mod store;
mod warnings;

pub use assent_cluster::{Cluster, ClusterError, header};
pub use assent_core::{BranchId, CauseKind, Command, Ending, Found, Output, TxId};
pub use branch::Branch;
pub use error::{BoxError, Error};
pub use node::{Options, Participant};
pub use resource::{Age, NewBranch, Resource, Revoker, Setup, Vote};
#[cfg(any(feature = "mysql", feature = "postgres"))]
pub use sql::{Database, Statement};
#[doc(hidden)]
pub use store::record as store_format;
pub use store::{Store, StoreWork};
#[cfg(feature = "mysql")]
pub use {mysql::MySql, mysql::MySqlWork, mysql_async};
#[cfg(feature = "postgres")]
pub use {postgres::Postgres, postgres::PostgresWork, tokio_postgres};
