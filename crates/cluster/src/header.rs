//! Carrying a transaction from one service to the next, in the header `assent-transaction`.
//!
//! The functions here take the `http` crate's map, as hyper, axum and reqwest use it. The feature
//! `tonic` adds the module `grpc`. With anything else, send [`NAME`] with the id as text.

use assent_core::TxId;
use http::{HeaderMap, HeaderValue};

/// The header's name. Its value is the transaction's id.
pub const NAME: &str = "assent-transaction";

/// A request that does not name exactly one transaction. It is the caller's fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadHeader {
    /// There is no such header.
    #[error("the request has no `{NAME}` header: begin a transaction, and send its id in that")]
    Missing,
    /// Its value is not an id, or it is there twice.
    #[error("the `{NAME}` header is wrong: {0}")]
    Malformed(String),
}

/// Puts the transaction in a request's headers, in place of any other.
pub fn insert(headers: &mut HeaderMap, id: TxId) {
    headers.insert(NAME, HeaderValue::try_from(id.to_string()).expect("an id is ASCII"));
}

/// The transaction that a request belongs to.
pub fn extract(headers: &HeaderMap) -> Result<TxId, BadHeader> {
    parse(headers.get_all(NAME).iter().map(HeaderValue::as_bytes))
}

fn parse<'a>(mut values: impl Iterator<Item = &'a [u8]>) -> Result<TxId, BadHeader> {
    let value = values.next().ok_or(BadHeader::Missing)?;
    // Picking one could put the work in a transaction that the caller did not mean.
    if values.any(|other| other != value) {
        return Err(BadHeader::Malformed("it has several values: send one".into()));
    }
    let id = String::from_utf8_lossy(value).trim().parse::<TxId>();
    id.map_err(|error| BadHeader::Malformed(error.to_string()))
}

/// The same for tonic. With `?`, a [`BadHeader`] becomes the status `INVALID_ARGUMENT`.
#[cfg(feature = "tonic")]
pub mod grpc {
    use tonic::{IntoRequest, Request, Status};

    use super::{BadHeader, NAME, TxId};

    /// A call that belongs to the transaction, from a message or from a `Request` of one.
    pub fn request<T>(id: TxId, message: impl IntoRequest<T>) -> Request<T> {
        let mut request = message.into_request();
        request.metadata_mut().insert(NAME, id.to_string().parse().expect("an id is ASCII"));
        request
    }

    /// The transaction that a call belongs to.
    pub fn extract<T>(request: &Request<T>) -> Result<TxId, BadHeader> {
        super::parse(request.metadata().get_all(NAME).iter().map(|value| value.as_encoded_bytes()))
    }

    impl From<BadHeader> for Status {
        fn from(error: BadHeader) -> Status {
            Status::invalid_argument(error.to_string())
        }
    }
}
