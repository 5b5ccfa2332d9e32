//! Reads a request's JSON, within limits on its size, its items and its time.

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;

use super::{JSON, Problem};
use crate::intake::{Budget, OVER_BUDGET, SMALL};
use crate::server::Service;

/// JSON may take this many times the room of the text in it, as when it escapes all that is not ASCII.
const EXPANSION: usize = 3;

/// An item of work has five strings and counts 48 bytes against `limits.work_bytes`, and an argument has one and
/// counts 16. So work within the limit has at most one string for this many bytes.
const STRING_BYTES: usize = 8;

/// What a request must have if it has nothing to say. An empty body counts as `{}`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    /// Nothing. Only the holder of an id can make such a request.
    Optional,
    /// The JSON content type, which no page of another site can send.
    Declared,
}

/// Whether the headers say that the body is JSON in UTF-8.
fn declares_json(headers: &HeaderMap) -> bool {
    let value = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let value = value.unwrap_or_default().to_ascii_lowercase().replace([' ', '\t', '"'], "");
    let mut parts = value.split(';');
    parts.next() == Some(JSON)
        && parts
            .filter_map(|part| part.strip_prefix("charset="))
            .all(|c| c == "utf-8" || c == "utf8")
        && headers.get(CONTENT_ENCODING).is_none_or(|coding| coding == "identity")
}

/// Counts the strings in JSON without parsing it, which would take far more memory than the text.
fn count_strings(json: &[u8]) -> usize {
    let mut is_escaped = false;
    let is_quote = |byte: &&u8| {
        let was_escaped = std::mem::take(&mut is_escaped);
        is_escaped = !was_escaped && **byte == b'\\';
        !was_escaped && **byte == b'"'
    };
    json.iter().filter(is_quote).count() / 2
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, Problem> {
    // Some Windows tools begin a file with a byte order mark.
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    let json = if json.trim_ascii().is_empty() { b"{}" } else { json };
    let wrong = |why: &str| {
        let why: String = why.chars().take(512).collect();
        Problem::invalid(format!("the body is wrong: {why}; {} describes it", super::DESCRIPTION))
    };
    // The parser would also take an array for an object, with the fields in order.
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(wrong("it must be a JSON object in UTF-8"));
    }
    serde_json::from_slice(json).map_err(|error| wrong(&error.to_string()))
}

impl Service {
    /// Reads and parses the body. A large one is charged to `budget` while it arrives.
    pub(super) async fn read<T: DeserializeOwned>(
        &self,
        request: Request,
        budget: &Budget,
        presence: Presence,
    ) -> Result<T, Problem> {
        let (head, body) = request.into_parts();
        let is_json = declares_json(&head.headers);
        let not_json = || {
            let detail =
                "send the header `Content-Type: application/json`, with a body of plain UTF-8";
            Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail)
        };
        if !is_json && presence == Presence::Declared {
            return Err(not_json());
        }
        let limit = self.shared.cluster.settings().timeouts.max_transaction;
        let late = |_| {
            let detail =
                format!("the body did not arrive within {limit:?} (timeouts.max_transaction)");
            Problem::new(StatusCode::REQUEST_TIMEOUT, detail)
        };
        let json =
            tokio::time::timeout(limit, self.collect(body, budget)).await.map_err(late)??;
        if !is_json && !json.is_empty() {
            return Err(not_json());
        }
        parse(&json)
    }

    async fn collect(&self, mut body: Body, budget: &Budget) -> Result<Vec<u8>, Problem> {
        let work_bytes = self.shared.cluster.settings().limits.work_bytes;
        let most = EXPANSION * work_bytes + SMALL;
        let too_large = || {
            let detail = format!(
                "the request is over the limit of {work_bytes} bytes (limits.work_bytes): split it"
            );
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
        };
        if body.size_hint().lower() > most as u64 {
            return Err(too_large());
        }
        let mut json = Vec::new();
        let mut charge: Option<tokio::sync::OwnedSemaphorePermit> = None;
        while let Some(frame) = body.frame().await {
            let frame =
                frame.map_err(|error| Problem::invalid(format!("the body broke off: {error}")))?;
            let Some(data) = frame.data_ref() else { continue };
            if json.len() + data.len() > most {
                return Err(too_large());
            }
            if json.len() + data.len() > SMALL {
                let busy = || Problem::new(StatusCode::TOO_MANY_REQUESTS, OVER_BUDGET);
                let more = budget.take(data.len()).ok_or_else(busy)?;
                match &mut charge {
                    Some(charge) => charge.merge(more),
                    None => charge = Some(more),
                }
            }
            json.extend_from_slice(data);
        }
        if json.len() > SMALL && count_strings(&json) > (work_bytes + SMALL) / STRING_BYTES {
            return Err(too_large());
        }
        Ok(json)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_escaped_quote_ends_no_string() {
        assert_eq!(count_strings(br#"{"a": ["\"\"\"\"", "\\", ""]}"#), 4);
    }
}
