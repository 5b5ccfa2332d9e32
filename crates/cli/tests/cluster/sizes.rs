//! Every call and page has a size limit, which applies before anything is decoded.

use std::io::{Read, Write};

use assent_client::Protocol::TwoPhase;
use assent_client::{Error, Options, State};
use assent_cluster::dial::{Caller, Channel, connect};
use assent_harness::LocalCluster;
use assent_proto::v1::admin_client::AdminClient;
use assent_proto::v1::nodes_client::NodesClient;
use assent_proto::v1::reads_client::ReadsClient;
use assent_proto::v1::transactions_client::TransactionsClient;
use assent_proto::v1::{self, envelope, refusal, reply, request};
use futures_util::{StreamExt, stream};
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::support::*;

async fn channel(local: &LocalCluster, node: &str) -> Channel {
    let node = local.cluster().settings().expect_node(node).unwrap();
    connect(local.cluster(), node, Caller::Client).await.unwrap()
}

async fn new_id(local: &LocalCluster) -> String {
    local.client().begin_with(Options::new().timeout(LONG)).await.unwrap().detach().to_string()
}

fn put(id: String, args: Vec<Vec<u8>>) -> v1::CommitRequest {
    let command = Some(v1::Command { name: "put".into(), args });
    v1::CommitRequest {
        id,
        work: vec![v1::Work { participant: "a".into(), command }],
        ..Default::default()
    }
}

fn value_of(bytes: usize) -> Vec<Vec<u8>> {
    vec![b"k".to_vec(), vec![b'x'; bytes]]
}

/// The most memory that the node has had, in MiB.
fn peak(local: &LocalCluster, node: &str) -> Option<usize> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", local.pid(node)?)).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.trim().strip_suffix(" kB")?.parse::<usize>().ok()? / 1024)
}

#[tokio::test]
async fn too_much_work_is_refused_for_good_at_any_size_and_closes_its_id() {
    let local = launch(shape(0, 1)).await;
    let committed = commits(&local, &local.client(), TwoPhase).await.to_string();
    let before = peak(&local, "tm1");
    let mut tm = TransactionsClient::new(channel(&local, "tm1").await);
    let oversize =
        [value_of(1 << 20), value_of(2 << 20), value_of(70 << 20), vec![vec![]; 500_000]];
    let mut requests = Vec::new();
    for args in oversize {
        let id = new_id(&local).await;
        let refusal = tm.commit(put(id.clone(), args.clone())).await.unwrap_err();
        assert!(
            refusal.code() == Code::InvalidArgument
                && refusal.message().contains("limits.work_bytes"),
            "{refusal}"
        );
        assert_eq!(
            tm.commit(put(id, value_of(1))).await.unwrap().into_inner().state(),
            v1::State::Aborted
        );
        requests.push(put(new_id(&local).await, args));
    }
    // A repeated Commit is told the outcome of the first, whatever its work.
    requests.extend([
        put(committed, value_of(2 << 20)),
        put(new_id(&local).await, value_of(1_000_000)),
    ]);
    let requests = requests.into_iter().zip(0..).map(|(commit, token)| v1::Request {
        token,
        kind: Some(request::Kind::Commit(commit)),
        can_wait: false,
    });
    let replies =
        tm.session(stream::iter(requests.collect::<Vec<_>>())).await.unwrap().into_inner();
    let replies: Vec<v1::Reply> = replies.map(Result::unwrap).collect().await;
    assert_eq!(replies.len(), 6);
    for v1::Reply { token, kind } in replies {
        match kind.unwrap() {
            reply::Kind::Refusal(no) if token < 4 => assert_eq!(no.kind(), refusal::Kind::Invalid),
            reply::Kind::Verdict(verdict) if token >= 4 => {
                assert_eq!(verdict.state(), v1::State::Committed)
            }
            other => panic!("{token}: {other:?}"),
        }
    }
    if cfg!(target_os = "linux") {
        let grown = peak(&local, "tm1").unwrap() - before.unwrap();
        assert!(grown < 50, "the TM grew by {grown} MiB");
    }

    let mut tx = local.client().begin().await.unwrap();
    tx.add("a", "put", value_of(3 << 20));
    assert!(
        matches!(tx.commit().await, Err(Error::Invalid(why)) if why.contains("limits.work_bytes"))
    );
}

#[tokio::test]
async fn every_other_call_and_page_has_a_limit_too() {
    let local = launch(shape(0, 1)).await;
    let (to, long) = (channel(&local, "a").await, || "x".repeat(2 << 20));
    let hello = |name: String| {
        let role = v1::Role::Participant.into();
        let hello = v1::Hello { cluster: "local".into(), name, role, ..Default::default() };
        v1::Envelope { kind: Some(envelope::Kind::Hello(hello)) }
    };
    let mut nodes = NodesClient::new(channel(&local, "tm1").await);
    for refusal in [
        HealthClient::new(to.clone()).check(HealthCheckRequest { service: long() }).await.map(drop),
        AdminClient::new(to.clone()).look_up(v1::LookUpRequest { id: long() }).await.map(drop),
        ReadsClient::new(to.clone())
            .read(v1::Command { name: "get".into(), args: vec![vec![]; 500_000] })
            .await
            .map(drop),
        nodes.link(stream::iter([hello(long())])).await.map(drop),
    ] {
        let refusal = refusal.unwrap_err();
        let is_final = matches!(refusal.code(), Code::InvalidArgument | Code::FailedPrecondition);
        assert!(is_final && refusal.message().contains(" bytes"), "{refusal}");
    }
    let cookie = format!("cookie: {}\r\n", "x".repeat(100 << 10));
    let mut tcp = std::net::TcpStream::connect(address(&local, "a")).unwrap();
    let mut response = String::new();
    // The node may close the connection before it has read all of the request, and then its answer can be lost.
    let _ = write!(tcp, "GET /healthz HTTP/1.1\r\n{cookie}\r\n")
        .and_then(|()| tcp.read_to_string(&mut response));
    assert!(response.is_empty() || response.contains(" 431 "), "{response}");

    // Each of these empty envelopes takes one byte, and there are far more than any work could give rise to.
    let crowded = v1::Envelope { kind: Some(envelope::Kind::Batch(vec![0; 2 << 20])) };
    let _link =
        nodes.link(stream::iter([hello("shop".into()), crowded]).chain(stream::pending())).await;
    wait_log(&local, "tm1", "lost shop: a message of this call may have at most").await;
}

#[tokio::test]
async fn one_caller_s_large_work_is_bounded_while_it_waits() {
    let mut local =
        launch(shape(0, 1).with("timeouts.connect", "1m").with("timeouts.transaction", "1m")).await;
    local.kill("a").unwrap();
    let client = local.client();
    let mut tm = TransactionsClient::new(channel(&local, "tm1").await);
    let mut requests = Vec::new();
    for token in 0..70 {
        let id = client.begin_with(Options::new().timeout(LONG)).await.unwrap().detach();
        let commit = put(id.to_string(), value_of(1_000_000));
        requests.push(v1::Request {
            token,
            kind: Some(request::Kind::Commit(commit)),
            can_wait: false,
        });
    }
    let mut replies = tm.session(stream::iter(requests)).await.unwrap().into_inner();
    let Some(reply::Kind::Refusal(busy)) = replies.message().await.unwrap().unwrap().kind else {
        panic!("nothing was refused")
    };
    assert!(
        busy.kind() == refusal::Kind::Busy && busy.message.contains("too much large work"),
        "{busy:?}"
    );
    assert_eq!(state_of(&client.begin().await.unwrap().commit().await), State::Committed);
}
