//! Assent's gRPC contract, and its conversions to and from the core's types.
//!
//! The contract is the `.proto` files. The code in `generated` is made from them by
//! `UPDATE_GOLDENFILES=1 cargo test -p assent-proto`. This crate is internal to Assent.

mod batch;
mod charter;
mod link;
mod parts;
mod transactions;

pub use batch::{Batch, decode_messages};
pub use link::{decode_message, encode_message};
pub use transactions::{decode_reply, decode_request, encode_reply, encode_request};

/// The generated code of package `assent.v1`.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    include!("generated/assent.v1.rs");
}

/// The contract's encoded descriptors, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!("generated/descriptors.bin");

/// The metadata key in which a caller names the cluster that it expects to reach.
pub const CLUSTER_HEADER: &str = "assent-cluster";

/// The metadata key in which a node's answer to a health check says why it is not serving.
pub const HEALTH_HEADER: &str = "assent-health";

/// The most that `limits.work_bytes` may be.
pub const MAX_WORK: usize = 8 << 20;

/// The size limit for messages other than clients' requests, such as those on a link, in bytes.
pub const MAX_MESSAGE: usize = 64 << 20;

/// A message that breaks the contract. The text says how.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Malformed(pub String);

impl std::fmt::Display for Malformed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Malformed {}

type Result<T> = std::result::Result<T, Malformed>;
