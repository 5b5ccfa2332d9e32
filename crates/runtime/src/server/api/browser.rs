//! Keeps a page in a browser from running transactions on its visitor's behalf.
//!
//! The browser may be inside the network, and may hold a certificate or a token. A node sends no CORS headers,
//! so another site cannot send it JSON. But a site can point its own host name at the node, and then counts as
//! the same origin. So every request is refused that a browser marks as coming from a page.

use axum::http::HeaderMap;
use axum::http::header::ORIGIN;

/// Why such a request is refused.
pub(in crate::server) const FROM_A_PAGE: &str = "a page in a browser may not use transactions: call from a \
    server, without the headers Origin and Sec-Fetch-Site";

/// Whether a page made the request. A browser names the origin of every POST. It says that no site is behind an
/// address that the user has typed.
pub(in crate::server) fn is_from_a_page(headers: &HeaderMap) -> bool {
    headers.contains_key(ORIGIN) || headers.get("sec-fetch-site").is_some_and(|site| site != "none")
}
