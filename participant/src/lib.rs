//! Take part in Assent transactions.
//!
//! A [`Participant`] is a node that runs inside your program, over a [`Resource`]: what holds the
//! data. [`Store`] is the built-in one. Clients can send it commands, and your own code can
//! [enlist](Participant::enlist) in a transaction and work in the resource directly.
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
mod node;
#[doc(hidden)]
pub mod program;
mod resource;
mod store;

pub use assent_cluster::{Cluster, ClusterError};
pub use assent_core::{BranchId, CauseKind, Command, Ending, Found, Output, TxId};
pub use branch::Branch;
pub use error::{BoxError, Error};
pub use node::{Options, Participant};
pub use resource::{Age, NewBranch, Resource, Setup, Vote};
#[doc(hidden)]
pub use store::record as store_format;
pub use store::{Store, StoreWork};
