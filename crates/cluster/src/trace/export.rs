//! Sends spans to a collector, by OTLP over gRPC.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_client::TraceServiceClient;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{self, ResourceSpans, ScopeSpans, span::SpanKind};
use tokio::sync::mpsc;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use super::{Item, Part, Span};
use crate::text::root_cause;
use crate::{Cluster, read_text};

/// How many spans may be queued, which is also the most that one request holds.
const QUEUE: usize = 8192;

/// The pause between requests, in which spans collect into a batch.
const BATCH_PAUSE: Duration = Duration::from_millis(50);
/// How long the collector has to answer a request.
const EXPORT_TIMEOUT: Duration = Duration::from_secs(5);

/// The span id of the client's commit. It is fixed so that any process can name it as a parent.
const ROOT: u64 = 1;
/// The span id of the owner's round, which is fixed for the same reason.
const ROUND: u64 = 2;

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

async fn export(channel: Channel, resource: Resource, mut queue: mpsc::Receiver<Item>) {
    let mut client = TraceServiceClient::new(channel);
    let mut items = Vec::new();
    // True while requests fail, so that an outage is logged only once.
    let mut failing = false;
    while queue.recv_many(&mut items, QUEUE).await > 0 {
        let mut spans = Vec::new();
        // Dropping these senders wakes the callers of `flush`, so they are held until the export ends.
        let mut flushes = Vec::new();
        for item in items.drain(..) {
            match item {
                Item::Span(span, ended) => spans.push(encode(span, ended)),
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
            Ok(answer) => answer.err().map(|status| root_cause(&status)),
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

fn encode(Span { id, part, began, outcome }: Span, ended: SystemTime) -> v1::Span {
    let fresh = || RandomState::new().hash_one(ended).max(ROUND + 1);
    let (name, kind, span, parent) = match part {
        Part::Commit => ("commit", SpanKind::Client, ROOT, None),
        Part::Round => ("round", SpanKind::Server, ROUND, Some(ROOT)),
        Part::Takeover => ("takeover", SpanKind::Server, fresh(), Some(ROOT)),
        Part::Branch(name) => (name, SpanKind::Server, fresh(), Some(ROUND)),
    };
    let nanos =
        |at: SystemTime| at.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
    let stamp = id.stamp();
    let run = u64::from(stamp.node) << 32 | u64::from(stamp.incarnation);
    v1::Span {
        trace_id: [stamp.time.to_be_bytes(), run.to_be_bytes()].concat(),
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
