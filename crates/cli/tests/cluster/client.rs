//! The Rust client, and what any gRPC client sees.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::State::{Aborted, Committed, Unknown};
use assent_client::{CauseKind, Client, Cluster, Error};
use assent_core::Point;
use assent_proto::v1::transactions_client::TransactionsClient;
use assent_proto::v1::{self, nodes_client::NodesClient};
use futures_util::{StreamExt, stream};
use tonic::transport::Channel;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;

use crate::support::*;

#[tokio::test]
async fn a_commit_dropped_at_any_await_point_still_ends() {
    let mut local = launch(shape(1, 2)).await;
    let (steady, mut outcomes) = (local.client(), Vec::new());
    for (protocol, disconnect) in [(TwoPhase, false), (TwoPhase, true), (ThreePhase, true)] {
        for polls in 0.. {
            // A new client has yet to connect, which gives the most await points.
            let client = local.client();
            let id = marking(&local, &steady, protocol).await.detach();
            let mut tx = if polls == 0 { steady.resume(id) } else { client.resume(id) };
            mark(&mut tx, &["a", "b"]);
            let (mut commit, mut left) = (Box::pin(tx.commit()), polls);
            let finished = poll_fn(|cx| match left {
                0 => Poll::Ready(false),
                _ if commit.as_mut().poll(cx).is_ready() => Poll::Ready(true),
                _ => {
                    left -= 1;
                    if left == 0 { Poll::Ready(false) } else { Poll::Pending }
                }
            });
            let finished = finished.await;
            drop(commit);
            let _kept = (!disconnect).then_some(client);
            commits(&local, &steady, TwoPhase).await;
            // An id whose request never left stays open until its timeout, or until this.
            steady.resume(id).abort().await.unwrap();
            let outcome = steady.wait(id, LONG).await.unwrap().state;
            assert_eq!(in_stores(&mut local, id).await, outcome);
            outcomes.push(outcome);
            if finished {
                break;
            }
        }
    }
    assert!(outcomes.contains(&Aborted) && outcomes.contains(&Committed), "{outcomes:?}");
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn aborted_is_told_from_unknown() {
    let mut local = launch(shape(0, 2)).await;
    let mut tx = marking(&local, &local.client(), TwoPhase).await;
    tx.add("b", "expect", ["k", "v"]);
    let Err(Error::Aborted { cause: Some(cause), .. }) = tx.commit().await else { panic!() };
    assert_eq!((cause.by.as_str(), cause.kind), ("b", CauseKind::Rejected));

    let dropped = marking(&local, &local.client(), TwoPhase).await.detach();
    let client = local.client();
    client.status(dropped).await.unwrap();
    drop(client.resume(dropped));
    assert_eq!(client.wait(dropped, LONG / 2).await.unwrap().state, Aborted);

    arm(&mut local, "tm1", Point::CoordinatorAfterDecision).await;
    let flight = Flight::start(&local, &client, TwoPhase).await;
    crashed(&mut local, "tm1").await;
    let id = flight.abandon();
    let hasty = ["connect", "apply", "transaction"].map(|key| format!("timeouts.{key}=50ms"));
    let hasty = Client::new(&Cluster::load_with(Some(&local.config()), &hasty).unwrap());
    let error = hasty.resume(id).commit().await.unwrap_err();
    assert!(matches!(error, Error::Unknown { .. }) && !error.is_retryable(), "{error}");
    assert_eq!(hasty.wait(id, Duration::ZERO).await.unwrap().state, Unknown);
    ends_as(&mut local, id, Committed).await;
}

async fn channel(local: &assent_harness::LocalCluster, name: &str) -> Channel {
    let endpoint = Channel::from_shared(format!("http://{}", address(local, name))).unwrap();
    endpoint.connect().await.unwrap()
}

#[tokio::test]
async fn every_role_serves_health_and_reflection() {
    let local = launch(shape(1, 1)).await;
    for name in local.names() {
        let channel = channel(&local, &name).await;
        let health = HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await;
        assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);
        let message_request = Some(MessageRequest::ListServices(String::new()));
        let ask = stream::iter([ServerReflectionRequest { message_request, ..Default::default() }]);
        let answers = ServerReflectionClient::new(channel).server_reflection_info(ask).await;
        let services = format!("{:?}", answers.unwrap().into_inner().message().await.unwrap());
        for service in ["assent.v1.Transactions", "assent.v1.Admin", "grpc.health.v1.Health"] {
            assert!(services.contains(service), "{services}");
        }
    }
}

#[tokio::test]
async fn a_reply_that_can_wait_comes_although_no_other_follows() {
    let local = launch(shape(0, 1)).await;
    let kind = Some(v1::request::Kind::Begin(v1::BeginRequest::default()));
    let requests = stream::iter([v1::Request { token: 7, kind, can_wait: true }]);
    let mut tm = TransactionsClient::new(channel(&local, "tm1").await);
    let mut replies = tm.session(requests.chain(stream::pending())).await.unwrap().into_inner();
    let reply = tokio::time::timeout(LONG, replies.message()).await.unwrap().unwrap().unwrap();
    assert!(reply.token == 7 && matches!(reply.kind, Some(v1::reply::Kind::Begun(_))), "{reply:?}");
}

#[tokio::test]
async fn empty_messages_are_refused_and_harm_nothing() {
    let local = launch(shape(0, 1)).await;
    let channel = channel(&local, "tm1").await;
    let empty = stream::iter([v1::Request::default()]);
    let replies = TransactionsClient::new(channel.clone()).session(empty).await;
    let reply = replies.unwrap().into_inner().message().await.unwrap().unwrap();
    let reply = assent_proto::decode_reply(reply.kind);
    assert!(matches!(reply, Ok(assent_core::Reply::Refused(_))), "{reply:?}");
    let link = NodesClient::new(channel).link(stream::iter([v1::Envelope::default()])).await;
    let refusal = match link {
        Ok(answers) => answers.into_inner().message().await.unwrap_err(),
        Err(status) => status,
    };
    assert!(refusal.message().contains("Hello"), "{refusal}");
    commits(&local, &local.client(), TwoPhase).await;
}
