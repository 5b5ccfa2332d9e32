//! Spans, as a collector gets them.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use anyhow::ensure;
use assent_client::Protocol::TwoPhase;
use assent_cluster::dial::{Caller, connect};
use assent_cluster::security::{hex, token_hash};
use assent_core::Point;
use assent_harness::{Port, eventually};
use assent_proto::v1::transactions_client::TransactionsClient;
use assent_proto::v1::{BeginRequest, Command, CommitRequest, Work};
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use tonic::{Request, Response, Status};

use crate::http::send;
use crate::support::*;

/// The caller's span, in the tests that have one.
const CALLER: &str = "00f067aa0ba902b7";

#[derive(Clone, Default)]
struct Collector {
    /// Each span, with its service.
    spans: Arc<Mutex<Vec<(String, Span)>>>,
    answer: Option<ExportTracePartialSuccess>,
}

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
            self.spans.lock().unwrap().extend(spans.map(|span| (service.clone(), span)));
        }
        Ok(Response::new(ExportTraceServiceResponse { partial_success: self.answer.clone() }))
    }
}

impl Collector {
    fn listen(&self, port: &Port) {
        let incoming = tonic::transport::server::TcpIncoming::bind(port.address().parse().unwrap());
        let (server, service) =
            (tonic::transport::Server::builder(), TraceServiceServer::new(self.clone()));
        tokio::spawn(server.serve_with_incoming(service, incoming.unwrap()));
    }

    /// The spans of a trace, each as "SERVICE NAME < PARENT".
    fn tree(&self, trace: &str) -> BTreeSet<String> {
        let mut spans = self.spans.lock().unwrap().clone();
        spans.retain(|(_, span)| hex(&span.trace_id) == trace);
        let line = |(service, span): &(String, Span)| {
            assert!(span.start_time_unix_nano < span.end_time_unix_nano);
            let parent = spans.iter().find(|(_, other)| other.span_id == span.parent_span_id);
            let parent = parent.map_or(hex(&span.parent_span_id), |(_, span)| span.name.clone());
            format!("{service} {} < {}", span.name, parent.replace(CALLER, "caller"))
        };
        spans.iter().map(line).collect()
    }

    /// Waits until a trace has these spans.
    async fn gets(&self, trace: &str, spans: &[&str]) {
        let what = format!("{spans:?}");
        let whole = eventually(&what, async || {
            let tree = self.tree(trace);
            ensure!(spans.iter().all(|span| tree.contains(*span)), "it has {tree:?}");
            Ok(())
        });
        whole.await.unwrap();
    }
}

/// The id of a caller's trace, and its `traceparent`.
fn caller(number: u8, flags: &str) -> (String, String) {
    let trace = hex(&[number; 16]);
    (trace.clone(), format!("00-{trace}-{CALLER}-{flags}"))
}

#[tokio::test]
async fn one_trace_spans_client_tm_and_participants() {
    let (port, collector) = (Port::pick().unwrap(), Collector::default());
    collector.listen(&port);
    let local = launch(shape(0, 2).with("tracing.otlp_endpoint", &port.address())).await;
    let tx = ["--json", "tx", "--traceparent=malformed", "a: put k 1", "b: put k 1"];
    let told = assent(&local, &tx).await.json(0);
    let trace = &token_hash(told["id"].as_str().unwrap())[..32];
    let branches = ["a prepare < round", "b prepare < round", "a apply < round", "b apply < round"];
    let spans = [&["client commit < ", "tm1 round < commit"], &branches[..]].concat();
    collector.gets(trace, &spans).await;
    assert_eq!(collector.tree(trace).len(), spans.len());
}

#[tokio::test]
async fn a_commit_shows_below_its_caller_s_span_however_it_is_sent() {
    let (port, collector) = (Port::pick().unwrap(), Collector::default());
    collector.listen(&port);
    let shape = shape(1, 1).with("tracing.otlp_endpoint", &port.address());
    let mut local = launch(shape.with("tracing.sample", "0")).await;
    let below = ["tm1 round < caller", "a prepare < round", "a apply < round"];

    // Every request goes to the backup, which passes it on.
    let post = |path: &str, parent: &str, body: &str| {
        let headers = format!("content-type: application/json\r\ntraceparent: {parent}\r\n");
        let path = format!("/v1/transactions{path}");
        let (status, answer) = send(&local, "tm2", false, "POST", &path, &headers, body.as_bytes());
        assert_eq!(status, 200, "{answer}");
        answer.split_once("\"id\":\"").unwrap().1[..36].to_owned()
    };
    let work = r#"{"work": [{"participant": "a", "command": "put", "args": ["k", "1"]}]}"#;
    let [unsampled, at_begin, at_commit] = [caller(1, "00"), caller(2, "01"), caller(3, "01")];
    for (begin, commit) in [("", &*unsampled.1), (&at_begin.1, ""), (&at_begin.1, &at_commit.1)] {
        post(&format!("/{}/commit", post("", begin, "{}")), commit, work);
    }
    collector.gets(&at_begin.0, &below).await;
    collector.gets(&at_commit.0, &below).await;
    assert_eq!(collector.tree(&unsampled.0), BTreeSet::new());

    let tm2 = local.cluster().settings().expect_node("tm2").unwrap();
    let mut grpc =
        TransactionsClient::new(connect(local.cluster(), tm2, Caller::Client).await.unwrap());
    let id = grpc.begin(BeginRequest::default()).await.unwrap().into_inner().id;
    let command = Some(Command { name: "delete".into(), args: vec!["k".into()] });
    let work = vec![Work { participant: "a".into(), command }];
    let mut commit = Request::new(CommitRequest { id, work, ..Default::default() });
    let (trace, parent) = caller(4, "01");
    commit.metadata_mut().insert("traceparent", parent.parse().unwrap());
    grpc.commit(commit).await.unwrap();
    collector.gets(&trace, &below).await;

    let (client, (trace, parent)) = (local.client(), caller(5, "01"));
    for _ in 0..2 {
        let mut tx = marking(&local, &client, TwoPhase).await;
        tx.set_traceparent(&parent);
        tx.commit().await.unwrap();
    }
    client.flush_spans().await;
    let spans = ["client commit < caller", "tm1 round < commit", "a apply < round"];
    collector.gets(&trace, &spans).await;
    let all = collector.spans.lock().unwrap().clone();
    assert_eq!(BTreeSet::from_iter(all.iter().map(|(_, span)| &span.span_id)).len(), all.len());

    // The client is gone, so the backup has only the coordinator's word on the trace.
    arm(&mut local, "tm1", Point::CoordinatorAfterDecision).await;
    let (trace, parent) = caller(6, "01");
    let mut tx = marking(&local, &client_of(&local, "tm1"), TwoPhase).await;
    tx.set_traceparent(&parent);
    let commit = tokio::spawn(tx.commit());
    crashed(&mut local, "tm1").await;
    commit.abort();
    let takeover = async || {
        ensure!(collector.tree(&trace).iter().any(|span| span.starts_with("tm2 takeover")));
        Ok(())
    };
    eventually("the takeover's span", takeover).await.unwrap();
}

#[tokio::test]
async fn a_collector_that_is_down_or_rejects_spans_is_logged() {
    let port = Port::pick().unwrap();
    let local = launch(shape(0, 1).with("tracing.otlp_endpoint", &port.address())).await;
    let client = local.client();
    commits(&local, &client, TwoPhase).await;
    wait_log(&local, "tm1", "dropping spans").await;

    let answer = ExportTracePartialSuccess { rejected_spans: 1, error_message: "too\nold".into() };
    Collector { answer: Some(answer), ..Collector::default() }.listen(&port);
    let logged = eventually("a warning", async || {
        commits(&local, &client, TwoPhase).await;
        ensure!(local.log("tm1").contains("has rejected 1 of the spans: too\\nold"));
        Ok(())
    });
    logged.await.unwrap();
}
