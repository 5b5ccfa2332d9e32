//! The errors of the HTTP interface, as problem details (RFC 9457).

use std::fmt::Display;

use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};
use tonic::{Code, Status};

/// A request that has failed. It says nothing about any transaction's outcome.
#[derive(Debug)]
pub(in crate::server) struct Problem {
    status: StatusCode,
    detail: String,
}

impl Problem {
    pub(in crate::server) fn new(status: StatusCode, detail: impl Into<String>) -> Problem {
        Problem { status, detail: detail.into() }
    }

    /// A request that is wrong, and would be wrong again.
    pub(super) fn invalid(detail: impl Display) -> Problem {
        Problem::new(StatusCode::BAD_REQUEST, detail.to_string())
    }

    pub(super) fn bug(what: &str) -> Problem {
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, format!("{what}; please report this bug"))
    }
}

/// Converts the error that the same request would get over gRPC.
impl From<Status> for Problem {
    fn from(error: Status) -> Problem {
        let status = match error.code() {
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Code::FailedPrecondition => StatusCode::CONFLICT,
            Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Problem::new(status, error.message())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Problem { status, detail } = self;
        let body = serde_json::json!({
            "type": "about:blank",
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "detail": detail,
        });
        let headers =
            [(CONTENT_TYPE, "application/problem+json"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
        (status, headers, format!("{body}\n")).into_response()
    }
}
