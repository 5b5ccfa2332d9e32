//! Spans, as a collector gets them.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use anyhow::ensure;
use assent_client::Protocol::TwoPhase;
use assent_harness::{Port, eventually};
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use tonic::{Request, Response, Status};

use crate::support::*;

/// Each span, with its service.
#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<(String, Span)>>>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        for group in request.into_inner().resource_spans {
            let name =
                group.resource.unwrap().attributes.into_iter().find(|a| a.key == "service.name");
            let Some(Value::StringValue(service)) = name.unwrap().value.unwrap().value else {
                panic!()
            };
            let spans = group.scope_spans.into_iter().flat_map(|scope| scope.spans);
            self.0.lock().unwrap().extend(spans.map(|span| (service.clone(), span)));
        }
        Ok(Response::new(Default::default()))
    }
}

#[tokio::test]
async fn one_trace_spans_client_tm_and_participants() {
    let (port, collector) = (Port::pick().unwrap(), Collector::default());
    let local = launch(shape(0, 2).with("tracing.otlp_endpoint", &port.address())).await;
    // With no collector, transactions go on.
    commits(&local, &local.client(), TwoPhase).await;
    wait_log(&local, "tm1", "dropping spans").await;

    let incoming = tonic::transport::server::TcpIncoming::bind(port.address().parse().unwrap());
    let service = TraceServiceServer::new(collector.clone());
    tokio::spawn(
        tonic::transport::Server::builder().serve_with_incoming(service, incoming.unwrap()),
    );
    let parts = ["client commit", "tm1 round", "a prepare", "b prepare", "a apply", "b apply"];
    // A node may still be failing to send earlier spans, and drop some of the first transaction's.
    let spans = eventually("a whole trace", async || {
        let told = assent(&local, &["--json", "tx", "a: put k 1", "b: put k 1"]).await.json(0);
        let trace = format!("00{}", told["id"].as_str().unwrap()[4..].replace('-', ""));
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
        let mut spans = collector.0.lock().unwrap().clone();
        spans.retain(|(_, span)| assent_cluster::security::hex(&span.trace_id) == trace);
        let found: BTreeSet<_> =
            spans.iter().map(|(by, span)| format!("{by} {}", span.name)).collect();
        ensure!(found == parts.map(String::from).into(), "it has {found:?}");
        Ok(spans)
    });
    let spans = spans.await.unwrap();
    for (service, span) in &spans {
        let parent = spans.iter().find(|(_, other)| other.span_id == span.parent_span_id);
        let expected = match service.as_str() {
            "client" => None,
            "tm1" => Some("client"),
            _ => Some("tm1"),
        };
        assert_eq!(parent.map(|(service, _)| service.as_str()), expected);
        assert!(span.start_time_unix_nano < span.end_time_unix_nano);
    }
}
