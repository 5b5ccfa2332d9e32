//! Passes a transaction's id from one service to the next, in the header `assent-transaction`.
//!
//! These functions take the `http` crate's header map, which hyper, axum and reqwest use. The cargo
//! feature `tonic` adds the module `grpc`. With any other library, send a header called [`NAME`]
//! whose value is the id as text.

use assent_core::TxId;
use http::{HeaderMap, HeaderValue};

/// The header's name. Its value is the transaction's id.
pub const NAME: &str = "assent-transaction";

/// The error for a request that does not name exactly one transaction. The sender is at fault, so
/// answer with a client error such as HTTP 400.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadHeader {
    /// The request does not have the header.
    #[error(
        "the request has no `{NAME}` header: begin a transaction, and send its id in that header"
    )]
    Missing,
    /// The header's value is not an id, or the header has several different values.
    #[error("the `{NAME}` header is wrong: {0}")]
    Malformed(String),
}

/// Puts the transaction's id in a request's headers, replacing any id that is there.
pub fn insert(headers: &mut HeaderMap, id: TxId) {
    headers.insert(NAME, HeaderValue::try_from(id.to_string()).expect("an id is ASCII"));
}

/// Returns the id of the transaction that a request belongs to.
pub fn extract(headers: &HeaderMap) -> Result<TxId, BadHeader> {
    parse(headers.get_all(NAME).iter().map(HeaderValue::as_bytes))
}

fn parse<'a>(mut values: impl Iterator<Item = &'a [u8]>) -> Result<TxId, BadHeader> {
    let value = values.next().ok_or(BadHeader::Missing)?;
    // Choosing among different values could put the work in a transaction that the sender did not
    // mean.
    if values.any(|other| other != value) {
        return Err(BadHeader::Malformed("it has several values: send one".into()));
    }
    let id = String::from_utf8_lossy(value).trim().parse::<TxId>();
    id.map_err(|error| BadHeader::Malformed(error.to_string()))
}

/// Passes a transaction's id in the metadata of a tonic call. The `?` operator turns a
/// [`BadHeader`] into the status `INVALID_ARGUMENT`.
#[cfg(feature = "tonic")]
pub mod grpc {
    use tonic::{IntoRequest, Request, Status};

    use super::{BadHeader, NAME, TxId};

    /// Makes a request that carries the transaction's id, from a message or an existing `Request`.
    pub fn request<T>(id: TxId, message: impl IntoRequest<T>) -> Request<T> {
        let mut request = message.into_request();
        request.metadata_mut().insert(NAME, id.to_string().parse().expect("an id is ASCII"));
        request
    }

    /// Returns the id of the transaction that a call belongs to.
    pub fn extract<T>(request: &Request<T>) -> Result<TxId, BadHeader> {
        super::parse(request.metadata().get_all(NAME).iter().map(|value| value.as_encoded_bytes()))
    }

    impl From<BadHeader> for Status {
        fn from(error: BadHeader) -> Status {
            Status::invalid_argument(error.to_string())
        }
    }
}
