//! The HTTP routes for the metrics and the status page. Neither changes anything in the node.

use std::time::{Duration, UNIX_EPOCH};

use assent_cluster::settings::role_name;
use assent_cluster::text::printable;
use assent_core::{Link, Lookup, Node, Role, State, TxId, UnsettledState};
use assent_proto::v1::list_response::Transaction;
use axum::Router;
use axum::extract::RawQuery;
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;

use super::Service;
use super::admin::row;
use super::page::{Page, PeerRow};
use crate::keys::Keys;
use crate::shared::Stage;
use crate::telemetry::Ages;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The page's content security policy. It forbids scripts and outside resources, in case some text
/// on the page was not escaped.
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'";

/// How many stuck transactions the page shows, oldest first.
const ROWS: usize = 100;

/// The age from which an unsettled transaction counts as stuck.
const STUCK: Duration = Duration::from_secs(1);

/// Returns the `id` parameter of a URL's query, or an empty string if there is none.
fn asked_id(query: Option<String>) -> String {
    let mut pairs = form_urlencoded::parse(query.as_deref().unwrap_or_default().as_bytes());
    pairs.find(|(key, _)| key == "id").map(|(_, id)| id.into_owned()).unwrap_or_default()
}

pub(super) fn add_routes(router: Router, service: Service) -> Router {
    let stopped = || (StatusCode::SERVICE_UNAVAILABLE, "the node has stopped\n").into_response();
    let for_metrics = service.clone();
    let metrics = async move || for_metrics.metrics().await.unwrap_or_else(stopped);
    let page =
        async move |RawQuery(query)| service.page(asked_id(query)).await.unwrap_or_else(stopped);
    router
        .route("/", get(page))
        .route("/metrics", get(metrics))
        .route("/favicon.ico", get(async || StatusCode::NO_CONTENT))
}

/// Returns the node's links to other nodes, leaving out its link to itself.
fn links(node: &Node) -> Vec<Link> {
    node.links().skip(1).copied().collect()
}

/// Describes in a sentence what this node knows about a transaction.
fn summary(id: TxId, lookup: Lookup, ages: &Ages) -> String {
    match (lookup.unsettled, lookup.outcome) {
        (Some(tx), _) => {
            let Transaction { state, awaiting, error, .. } = row(tx, ages);
            let awaiting = if awaiting.is_empty() { "nobody".into() } else { awaiting.join(", ") };
            format!("{state}, and not settled; awaiting {awaiting}. {}", printable(&error))
        }
        (None, Some(outcome)) => format!("{}, and settled.", State::from(outcome)),
        (None, None) => format!("This node has no record of it. Ask them all: assent status {id}"),
    }
}

impl Service {
    /// Lists the nodes that this one should be linked to, and any others that it is linked to.
    fn peers(&self, links: &[Link]) -> Vec<PeerRow> {
        let me = self.shared.me;
        let config = &self.shared.config;
        let listed = self.shared.cluster.settings().nodes.iter().map(|node| (node.name, node.role));
        let etcd = config.witnesses.iter().map(|name| (*name, Role::Etcd));
        let expected = listed.chain(etcd).filter(|(name, role)| {
            let both_witness = me.has_log && config.participant_witnesses.contains(name);
            me.role.is_tm() || role.is_tm() || both_witness
        });
        let mut rows: Vec<PeerRow> = Vec::new();
        for (name, role) in expected.chain(links.iter().map(|link| (link.peer.name, link.role))) {
            if name != me.name && rows.iter().all(|row| row.name != name) {
                let links = links.iter().filter(|link| link.peer.name == name).count();
                rows.push(PeerRow { name, role: role_name(role), links });
            }
        }
        rows
    }

    /// Renders the metrics. Returns `None` if the node has stopped.
    async fn metrics(&self) -> Option<Response> {
        let (tables, links) =
            self.shared.inspect(|node: &Node| (node.tables(), links(node))).await?;
        let peers = self.peers(&links).into_iter().map(|row| (row.name.to_string(), row.links > 0));
        let ready = self.shared.why_not_ready().is_none();
        let mut gauges = vec![("ready", "Whether the node takes new work", f64::from(ready))];
        if self.shared.me.role.is_tm() {
            let witnesses = &self.shared.config.witnesses;
            let all = links.iter().map(|link| link.peer.name).chain([self.shared.me.name]);
            let up = all.filter(|name| witnesses.contains(name)).count();
            let help = "Witnesses of 2PC that this TM hears beyond a majority";
            gauges.push(("spare_witnesses", help, up as f64 - (witnesses.len() / 2 + 1) as f64));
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

    /// Renders the status page, with a look-up of `id` unless that is empty. Returns `None` if the
    /// node has stopped.
    async fn page(&self, id: String) -> Option<Response> {
        let asked = Some(id.trim()).filter(|id| !id.is_empty()).map(str::parse::<TxId>);
        let metrics = self.shared.metrics.clone();
        let look = move |node: &Node| {
            let found = asked.map(|id| {
                id.map_or_else(|e| e.to_string(), |id| summary(id, node.look_up(id), &metrics.ages))
            });
            (node.tables(), links(node), node.unsettled(None, ROWS), node.is_draining(), found)
        };
        let (tables, links, unsettled, draining, found) = self.shared.inspect(look).await?;
        let is_stuck = |tx: &Transaction| {
            tx.known_state() == Some(UnsettledState::Damaged)
                || u128::from(tx.age_ms) >= STUCK.as_millis()
        };
        let stage = *self.shared.stage.borrow();
        let page = Page {
            cluster: self.shared.cluster.name().to_owned(),
            name: self.shared.me.name,
            role: role_name(self.shared.me.role),
            state: match stage {
                Stage::Recovering => "starting",
                Stage::Ready if draining => "draining",
                Stage::Ready if self.shared.why_not_ready().is_some() => "unwell",
                Stage::Ready => "ready",
                Stage::Draining | Stage::Stopped => "stopping",
            },
            troubles: self
                .shared
                .health
                .all()
                .into_iter()
                .map(|(t, text)| t.sentence(&text))
                .collect(),
            rates: self.shared.metrics.rates(),
            peers: self.peers(&links),
            stuck: unsettled
                .into_iter()
                .map(|tx| row(tx, &self.shared.metrics.ages))
                .filter(is_stuck)
                .collect(),
            tables,
            id,
            found,
        };
        let headers = [(CONTENT_SECURITY_POLICY, POLICY), (CACHE_CONTROL, "no-store")];
        Some((headers, Html(page.to_string())).into_response())
    }
}
