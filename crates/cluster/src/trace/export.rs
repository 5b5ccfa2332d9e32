//! Sends spans to a collector, by OTLP over gRPC.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use opentelemetry_proto::tonic::collector::trace::v1::trace_service_client::TraceServiceClient;
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceRequest,
};
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{self, ResourceSpans, ScopeSpans, span::SpanKind};
use tokio::sync::mpsc;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use super::{Derived, Item, Parent, Part, Span};
use crate::text::{printable, root_cause};
use crate::{Cluster, read_text};

/// How many spans may be queued, which is also the most that one request holds.
const QUEUE: usize = 8192;

/// The pause between requests, in which spans collect into a batch.
const BATCH_PAUSE: Duration = Duration::from_millis(50);
/// How long the collector has to answer a request.
const EXPORT_TIMEOUT: Duration = Duration::from_secs(5);

/// The least time between two warnings that the collector rejects spans.
const WARNING_PAUSE: Duration = Duration::from_secs(60);

pub(super) fn start(cluster: &Cluster, service: &str) -> Option<mpsc::Sender<Item>> {
    let channel = channel(cluster, cluster.settings().tracing.otlp_endpoint.as_ref()?)
        .inspect_err(|error| {
            tracing::warn!("cannot export spans: {error}; check `[tracing]` in the cluster file")
        })
        .ok()?;
    let attributes = vec![text("service.name", service), text("service.namespace", cluster.name())];
    let (sender, queue) = mpsc::channel(QUEUE);
    tokio::spawn(export(channel, Resource { attributes, ..Default::default() }, queue));
    Some(sender)
}

fn channel(cluster: &Cluster, address: &str) -> Result<Channel, String> {
    let settings = cluster.settings();
    let endpoint = match &settings.tracing.ca_file {
        None => Endpoint::from_shared(format!("http://{address}")),
        Some(path) => {
            let pem = read_text(&settings.base.join(path));
            let ca = Certificate::from_pem(pem.map_err(|e| format!("`tracing.ca_file`: {e}"))?);
            Endpoint::from_shared(format!("https://{address}"))
                .and_then(|endpoint| endpoint.tls_config(ClientTlsConfig::new().ca_certificate(ca)))
        }
    };
    Ok(endpoint.map_err(|error| root_cause(&error))?.connect_lazy())
}

/// Logs the spans that the collector has rejected in a request which it otherwise took.
#[derive(Default)]
struct Rejections {
    /// How many it has rejected since the last warning.
    unlogged: u64,
    warned: Option<Instant>,
}

impl Rejections {
    fn note(&mut self, answer: ExportTracePartialSuccess) {
        let ExportTracePartialSuccess { rejected_spans, error_message } = answer;
        self.unlogged = self.unlogged.saturating_add(rejected_spans.max(0) as u64);
        let has_news = rejected_spans > 0 || !error_message.is_empty();
        if has_news && self.warned.is_none_or(|at| at.elapsed() >= WARNING_PAUSE) {
            self.warned = Some(Instant::now());
            let why = printable(&error_message.chars().take(1024).collect::<String>());
            let why = if why.is_empty() { "it gives no reason" } else { &why };
            match std::mem::take(&mut self.unlogged) {
                0 => tracing::warn!("the collector takes the spans, but warns: {why}"),
                count => tracing::warn!(
                    "the collector has rejected {count} of the spans: {why}; see its log"
                ),
            }
        }
    }
}

async fn export(channel: Channel, resource: Resource, mut queue: mpsc::Receiver<Item>) {
    let mut client = TraceServiceClient::new(channel);
    let mut items = Vec::new();
    // True while requests fail, so that an outage is logged only once.
    let mut failing = false;
    let mut rejections = Rejections::default();
    while queue.recv_many(&mut items, QUEUE).await > 0 {
        let mut spans = Vec::new();
        // Dropping these senders wakes the callers of `flush`, so they are held until the export ends.
        let mut flushes = Vec::new();
        for item in items.drain(..) {
            match item {
                Item::Span(span, ended, parent) => spans.push(encode(span, ended, parent)),
                Item::Flush(flush) => flushes.push(flush),
            }
        }
        if spans.is_empty() {
            continue;
        }
        let scope_spans = vec![ScopeSpans { spans, ..Default::default() }];
        let spans =
            ResourceSpans { resource: Some(resource.clone()), scope_spans, ..Default::default() };
        let request = client.export(ExportTraceServiceRequest { resource_spans: vec![spans] });
        let error = match tokio::time::timeout(EXPORT_TIMEOUT, request).await {
            Ok(Ok(answer)) => {
                rejections.note(answer.into_inner().partial_success.unwrap_or_default());
                None
            }
            Ok(Err(status)) => Some(root_cause(&status)),
            Err(_) => Some("it does not answer".into()),
        };
        if let Some(error) = error.as_ref().filter(|_| !failing) {
            tracing::warn!("dropping spans until `tracing.otlp_endpoint` takes them: {error}");
        }
        failing = error.is_some();
        drop(flushes);
        tokio::time::sleep(BATCH_PAUSE).await;
    }
}

fn text(key: &str, value: impl Into<String>) -> KeyValue {
    let value = AnyValue { value: Some(any_value::Value::StringValue(value.into())) };
    KeyValue { key: key.into(), value: Some(value), ..Default::default() }
}

fn encode(span: Span, ended: SystemTime, caller: Option<Parent>) -> v1::Span {
    let Span { id, part, began, outcome } = span;
    let Derived { trace, commit, round } = Derived::of(id);
    let fresh = || RandomState::new().hash_one(ended).max(1);
    let above = caller.map(|caller| caller.span);
    let (name, kind, span, parent) = match part {
        Part::Commit => ("commit", SpanKind::Client, commit, above),
        Part::Round => ("round", SpanKind::Server, round, above),
        Part::Takeover => ("takeover", SpanKind::Server, fresh(), above),
        Part::Branch(name) => (name, SpanKind::Server, fresh(), Some(round)),
    };
    let nanos =
        |at: SystemTime| at.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
    v1::Span {
        trace_id: caller.map_or(trace, |caller| caller.trace).to_be_bytes().into(),
        span_id: span.to_be_bytes().into(),
        parent_span_id: parent.map(|parent| parent.to_be_bytes().into()).unwrap_or_default(),
        name: name.into(),
        kind: kind.into(),
        start_time_unix_nano: nanos(began),
        end_time_unix_nano: nanos(ended),
        attributes: vec![text("assent.tx", id.to_string()), text("assent.outcome", outcome)],
        ..Default::default()
    }
}
