//! Probes and drains tell the truth.

use std::time::{Duration, Instant};

use assent_client::Protocol::TwoPhase;
use assent_client::{Cluster, State};
use assent_cluster::dial::{Caller, Channel, connect};
use assent_harness::LocalCluster;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus::{NotServing, ServiceUnknown, Serving};
use tonic_health::pb::health_client::HealthClient;

use crate::http::fetch;
use crate::support::*;

async fn health(cluster: &Cluster, node: &str) -> HealthClient<Channel> {
    let node = cluster.settings().expect_node(node).unwrap();
    HealthClient::new(connect(cluster, node, Caller::Anonymous).await.unwrap())
}

fn of(service: &str) -> HealthCheckRequest {
    HealthCheckRequest { service: service.into() }
}

fn without_tls(local: &LocalCluster) -> Cluster {
    let file = std::fs::read_to_string(local.config()).unwrap();
    let lines = file.lines().filter(|line| !line.starts_with("security."));
    Cluster::parse(&lines.collect::<Vec<_>>().join("\n")).unwrap()
}

#[tokio::test]
async fn probes_need_neither_a_credential_nor_tls_and_follow_a_drain() {
    let local = launch(shape(0, 1).with_tls()).await;
    let pages = |node, path| [true, false].map(|tls| fetch(&local, node, tls, path, "").0);
    for node in ["tm1", "a"] {
        let mut health = health(&without_tls(&local), node).await;
        let mut watch = health.watch(of("")).await.unwrap().into_inner();
        let mut next = async || watch.message().await.unwrap().unwrap().status();
        assert_eq!((next().await, pages(node, "/readyz")), (Serving, [200; 2]));

        assent(&local, &["drain", node]).await.says(0, &["safe to stop"]);
        assert_eq!((next().await, pages(node, "/readyz")), (NotServing, [503; 2]));
        assert_eq!(pages(node, "/healthz"), [200; 2]);
        assent(&local, &["health", "--node", node]).await.says(1, &["draining"]);
        assert_eq!(
            health.check(of("assent.v1.Nodes")).await.unwrap().into_inner().status(),
            Serving
        );

        assent(&local, &["drain", node, "--cancel"]).await.says(0, &[]);
        assert_eq!((next().await, pages(node, "/readyz")), (Serving, [200; 2]));
    }
    for path in ["/health", "/readyz/", "/grpc.health.v1.Health/Check", "/assent.v1.Admin/Drain"] {
        assert_eq!(pages("tm1", path), [404; 2], "{path}");
    }
}

#[tokio::test]
async fn the_health_service_knows_its_services_by_name() {
    let mut local = launch(shape(0, 1)).await;
    let (mut tm, mut participant) =
        (health(local.cluster(), "tm1").await, health(local.cluster(), "a").await);
    for (service, expected) in [
        ("assent.v1.Transactions", [Serving, NotServing]),
        ("assent.v1.Reads", [NotServing, Serving]),
        ("assent.v1.Admin", [Serving, Serving]),
    ] {
        let found = [tm.check(of(service)).await, participant.check(of(service)).await];
        assert_eq!(
            found.map(|answer| answer.unwrap().into_inner().status()),
            expected,
            "{service}"
        );
    }
    assert_eq!(tm.check(of("other")).await.unwrap_err().code(), Code::NotFound);
    let mut unknown = tm.watch(of("other")).await.unwrap().into_inner();
    assert_eq!(unknown.message().await.unwrap().unwrap().status(), ServiceUnknown);

    let mut watches = Vec::new();
    let refusal = loop {
        match tm.watch(of("")).await {
            Ok(watch) if watches.len() < 100 => watches.push(watch.into_inner()),
            ended => break ended.map(drop).unwrap_err(),
        }
    };
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    local.stop("tm1").await.unwrap();
    for status in [Serving, NotServing] {
        assert_eq!(watches[0].message().await.unwrap().unwrap().status(), status);
    }
}

#[tokio::test]
async fn a_drain_waits_for_an_id_that_was_begun_before_it() {
    let local = launch(shape(0, 1)).await;
    let tx = marking(&local, &local.client(), TwoPhase).await;
    assent(&local, &["drain", "tm1", "--wait", "300ms"]).await.says(3, &["still open"]);
    tx.commit().await.unwrap();
    assent(&local, &["drain", "tm1"]).await.says(0, &["safe to stop"]);
}

#[tokio::test]
async fn a_wait_may_be_longer_than_any_transaction() {
    let shape = shape(0, 1).with("timeouts.transaction", "300ms");
    let mut local = launch(shape.with("timeouts.max_transaction", "300ms")).await;
    let id = local.client().begin().await.unwrap().detach();
    assert_eq!(local.client().wait(id, Duration::MAX).await.unwrap().state, State::Aborted);
    local.kill("tm1").unwrap();
    let began = Instant::now();
    let wait = ["--set", "timeouts.connect=100ms", "status", &id.to_string(), "--wait", "2s"];
    assent(&local, &wait).await.says(3, &["unknown"]);
    assert!(began.elapsed() >= Duration::from_secs(2), "it gave up early");
}
