//! The HTTP routes for the metrics and the console. Neither changes anything in the node.

use std::time::UNIX_EPOCH;

use assent_core::Node;
use axum::Router;
use axum::extract::RawQuery;
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;

use super::Service;
use crate::console::{self, Query};
use crate::keys::Keys;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The console's content security policy. It forbids outside resources, and any script but the page's own, in case
/// some text on the page was not escaped.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; connect-src 'self'; form-action 'self'; \
    base-uri 'none'; frame-ancestors 'none'";

pub(super) fn add_routes(router: Router, service: Service) -> Router {
    let stopped = || (StatusCode::SERVICE_UNAVAILABLE, "the node has stopped\n").into_response();
    let for_metrics = service.clone();
    let metrics = async move || for_metrics.metrics().await.unwrap_or_else(stopped);
    let page = async move |RawQuery(query)| service.console(query).await.unwrap_or_else(stopped);
    router
        .route("/", get(page))
        .route("/metrics", get(metrics))
        .route("/favicon.ico", get(async || StatusCode::NO_CONTENT))
}

impl Service {
    /// Renders the metrics. Returns `None` if the node has stopped.
    async fn metrics(&self) -> Option<Response> {
        let look = |node: &Node| (node.tables(), node.links().copied().collect::<Vec<_>>());
        let (tables, links) = self.shared.inspect(look).await?;
        let peers = self.shared.expected_nodes(&links).into_iter().map(|(name, _)| name);
        let peers = peers.filter(|name| *name != self.shared.me.name);
        let peers = peers.map(|name| (name.to_string(), links.iter().any(|l| l.peer.name == name)));
        let ready = self.shared.why_not_ready().is_none();
        let mut gauges = vec![("ready", "Whether the node takes new work", f64::from(ready))];
        if let Some(spare) = self.shared.spare_witnesses(&links) {
            let help = "Witnesses of 2PC that this TM hears beyond a majority";
            gauges.push(("spare_witnesses", help, spare as f64));
        }
        if let Some(expiry) = self.shared.keys.as_ref().and_then(Keys::expiry) {
            let help = "When callers begin to refuse the node's certificate";
            let seconds = expiry.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            gauges.push(("certificate_expiry_timestamp_seconds", help, seconds as f64));
        }
        let peers: Vec<_> = peers.collect();
        let text = self.shared.metrics.render(&tables, &peers, &self.shared.health.all(), &gauges);
        Some(([(CONTENT_TYPE, OPEN_METRICS)], text).into_response())
    }

    /// Renders the console. Returns `None` if the node has stopped.
    async fn console(&self, query: Option<String>) -> Option<Response> {
        let (query, nonce) = (Query::parse(&query.unwrap_or_default()), crate::random().ok()?);
        let page = console::render(&self.shared, &query, nonce).await?;
        let policy = format!("{POLICY}; script-src 'nonce-{nonce}'");
        let headers = [(CONTENT_SECURITY_POLICY, policy), (CACHE_CONTROL, "no-store".into())];
        Some((headers, Html(page)).into_response())
    }
}
