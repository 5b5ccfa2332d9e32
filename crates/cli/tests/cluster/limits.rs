//! Past a limit, the refusal is clear and nothing is prepared.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use anyhow::ensure;
use assent_client::Protocol::TwoPhase;
use assent_client::{Error, Options, admin};
use assent_cluster::dial::{Caller, connect};
use assent_harness::{LocalCluster, eventually};
use assent_proto::v1::nodes_client::NodesClient;
use assent_proto::v1::transactions_client::TransactionsClient;
use assent_proto::v1::{self, envelope, request};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::process::Command;

use crate::support::*;

fn prepared(local: &LocalCluster, name: &str) -> usize {
    let history = std::fs::read_to_string(local.dir().join(format!("{name}.jsonl"))).unwrap();
    history.matches(r#""prepared""#).count()
}

#[tokio::test]
async fn work_branches_timeouts_and_open_ids_are_bounded() {
    let shape = shape(0, 3).with("limits.work_bytes", "1000").with("limits.branches", "2");
    let local = launch(shape.with("limits.open", "2")).await;
    let large = format!("a: put k {}", "x".repeat(1000));
    for (args, key) in [
        (&["tx", &large][..], "limits.work_bytes"),
        (&["tx", "a: put k 1", "b: put k 1", "c: put k 1"], "limits.branches"),
        (&["tx", "--timeout", "1h", "a: put k 1"], "timeouts.max_transaction"),
    ] {
        assent(&local, args).await.says(2, &[key]);
    }
    for _ in 0..2 {
        assent(&local, &["begin"]).await.says(0, &["2pc-"]);
    }
    assent(&local, &["tx", "a: put k 1"]).await.says(3, &["limits.open"]);
    assert_eq!(["a", "b", "c"].map(|name| prepared(&local, name)), [0; 3]);
}

#[tokio::test]
async fn transactions_in_flight_are_bounded() {
    let mut local = launch(shape(0, 2).with("limits.in_flight", "1")).await;
    local.freeze("b").unwrap();
    let flight = Flight::start(&local, &local.client(), TwoPhase).await;
    wait_state(&local, "a", flight.id, "prepared").await;
    assent(&local, &["tx", "a: put k 1"]).await.says(1, &["limits.in_flight"]);
    assert_eq!(prepared(&local, "a"), 1);
    local.thaw("b").unwrap();
    assert_eq!(flight.heard(&local).await, assent_client::State::Committed);
}

#[tokio::test]
async fn clients_past_the_limit_are_refused_and_lock_nobody_else_out() {
    let mut local = launch(shape(0, 1).with("limits.connections", "2")).await;
    let clients = [local.client(), local.client()];
    for client in &clients {
        commits(&local, client, TwoPhase).await;
    }
    let hasty = ["--set", "timeouts.connect=2s", "tx", "a: put k 1"];
    assent(&local, &hasty).await.says(3, &["limits.connections"]);
    let connect = |_| std::net::TcpStream::connect(address(&local, "tm1")).unwrap();
    let mut idle: Vec<_> = (0..300).map(connect).collect();
    // The oldest are closed to make room.
    idle[0].set_read_timeout(Some(LONG)).unwrap();
    assert_eq!(std::io::Read::read(&mut idle[0], &mut [0]).unwrap(), 0);
    local.kill("a").unwrap();
    local.start_rest().await.unwrap();
    assent(&local, &["nodes"]).await.says(0, &["up"]);
    commits(&local, &clients[0], TwoPhase).await;
    drop(clients);
    assent(&local, &["tx", "a: put k 1"]).await.says(0, &["committed"]);
}

#[tokio::test]
async fn a_client_that_reads_no_replies_is_cut_off() {
    let shape =
        shape(0, 1).with("limits.work_bytes", "200000").with("limits.queue_bytes", "400000");
    let mut local = launch(shape).await;
    // Only the TM gets the small queue. A burst of large votes could overflow the participant's
    // link, and the transactions would then abort with replies too small to fill any queue.
    local.kill("a").unwrap();
    local.start("a", &["--set", "limits.queue_bytes=64000000"]).unwrap();
    local.wait_connected().await.unwrap();
    let client = local.client();
    let mut tx = client.begin().await.unwrap();
    tx.add("a", "put", [b"big".to_vec(), vec![b'x'; 150_000]]);
    tx.commit().await.unwrap();

    // 30 MB of replies: far more than the stream's window and the node's queue together.
    let mut requests = Vec::new();
    for token in 0..200 {
        let id =
            client.begin_with(Options::new().timeout(LONG)).await.unwrap().detach().to_string();
        let command = Some(v1::Command { name: "get".into(), args: vec![b"big".into()] });
        let work = vec![v1::Work { participant: "a".into(), command }];
        let kind =
            Some(request::Kind::Commit(v1::CommitRequest { id, work, ..Default::default() }));
        requests.push(v1::Request { token, kind, can_wait: false });
    }
    let tm = local.cluster().settings().expect_node("tm1").unwrap();
    let mut stuck =
        TransactionsClient::new(connect(local.cluster(), tm, Caller::Client).await.unwrap());
    let replies = stuck.session(stream::iter(requests).chain(stream::pending())).await.unwrap();
    let answered = eventually("every request to be answered", async || {
        ensure!(prepared(&local, "a") > 100 && admin::describe(local.cluster(), tm).await?.quiet);
        Ok(())
    });
    answered.await.unwrap();
    let (mut replies, mut count) = (replies.into_inner(), 0);
    let end = loop {
        match tokio::time::timeout(LONG, replies.message()).await.expect("it is never cut off") {
            Ok(reply) => count += reply.map(|_| 1).expect("the stream ends with an error"),
            Err(end) => break end,
        }
    };
    assert!(count < 100 && end.message().contains("limits.queue_bytes"), "{count}: {end}");
    commits(&local, &client, TwoPhase).await;
}

#[tokio::test]
async fn a_participant_that_reads_nothing_is_cut_off() {
    let shape =
        shape(0, 1).with("limits.work_bytes", "500000").with("limits.queue_bytes", "1000000");
    let mut local = launch(shape.with("timeouts.apply", "100ms")).await;
    let client = local.client();
    local.freeze("a").unwrap();
    let commit = async |_| {
        let mut tx = client.begin().await.unwrap();
        tx.add("a", "put", [b"k".to_vec(), vec![b'x'; 400_000]])
            .set_timeout(Duration::from_secs(3));
        tx.commit().await
    };
    let results = join_all((0..50).map(commit)).await;
    assert!(
        results.iter().all(|result| matches!(result, Err(Error::Aborted { .. }))),
        "{results:?}"
    );
    wait_log(&local, "tm1", "limits.queue_bytes").await;
    local.thaw("a").unwrap();
    local.wait_connected().await.unwrap();
    local.wait_settled().await.unwrap();
    assert_eq!(value(&client, "a", "k").await, None);
}

#[tokio::test]
async fn listings_are_paged_and_whole() {
    let mut local = launch(shape(0, 1)).await;
    let client = local.client();
    let mut open = Vec::new();
    for _ in 0..1100 {
        let mut tx = client.begin_with(Options::new().timeout(LONG)).await.unwrap();
        mark(&mut tx, &["a"]);
        open.push(tx);
    }
    local.freeze("a").unwrap();
    let commits = tokio::spawn(join_all(open.into_iter().map(|tx| tx.commit())));
    let listed = eventually("all to be listed", async || {
        ensure!(local.unsettled("tm1").await?.len() == 1100);
        Ok(())
    });
    listed.await.unwrap();
    let tm = local.cluster().settings().expect_node("tm1").unwrap();
    let channel = connect(local.cluster(), tm, Caller::Client).await.unwrap();
    let page = v1::admin_client::AdminClient::new(channel).list(v1::ListRequest::default()).await;
    assert_eq!(page.unwrap().into_inner().transactions.len(), 1000);
    local.thaw("a").unwrap();
    assert!(commits.await.unwrap().iter().all(Result::is_ok));
}

/// The coordinator, under a shell that first runs `ulimit` with these flags. It logs to `tm1.log`.
fn coordinator_under(local: &LocalCluster, ulimit: &str) -> Command {
    let script = format!("ulimit {ulimit} && exec \"$0\" coordinator --node tm1");
    let mut command = program("sh", local.dir());
    command.args(["-c", &script, ASSENT]).env("ASSENT_CONFIG", local.config());
    command
}

#[tokio::test]
async fn connections_never_take_the_descriptors_that_the_log_needs() {
    let shape = shape(0, 1).with("storage.segment_bytes", "8192").with("limits.connections", "300");
    let mut local = LocalCluster::new(ASSENT, shape).unwrap();
    local.start("a", &[]).unwrap();
    Ran::of(&mut coordinator_under(&local, "-n 100")).await.says(2, &["only 100 files", "ulimit"]);
    let log = std::fs::File::create(local.dir().join("tm1.log")).unwrap();
    let mut tm = coordinator_under(&local, "-n 200").stderr(Stdio::from(log)).spawn().unwrap();
    let client = local.client();
    commits(&local, &client, TwoPhase).await;
    wait_log(&local, "tm1", "and not 300 (limits.connections)").await;

    let mut idle = Vec::new();
    for request in ["", "GET /metrics HTTP/1.1\r\n\r\n"].repeat(125) {
        idle.push(std::net::TcpStream::connect(address(&local, "tm1")).unwrap());
        let _ = idle.last().unwrap().write_all(request.as_bytes());
    }
    let mut sessions = Vec::new();
    let node = local.cluster().settings().expect_node("tm1").unwrap();
    let refusal = loop {
        let channel = connect(local.cluster(), node, Caller::Client).await.unwrap();
        match TransactionsClient::new(channel).session(stream::pending()).await {
            Ok(session) if sessions.len() < 200 => sessions.push(session),
            ended => break ended.map(drop).unwrap_err(),
        }
    };
    assert!(refusal.message().contains("limits.connections"), "{refusal}");
    // Each commit fills a segment, so the log must open a new file.
    for _ in 0..10 {
        commits(&local, &client, TwoPhase).await;
    }
    assent(&local, &["nodes"]).await.says(0, &["up"]);

    tm.kill().await.unwrap();
    let log = std::fs::File::create(local.dir().join("tm1.log")).unwrap();
    let _tm = coordinator_under(&local, "-Sn 100").stderr(Stdio::from(log)).spawn().unwrap();
    wait_log(&local, "tm1", "listens on").await;
    assert!(!local.log("tm1").contains("may open only"), "the soft limit was not raised");
}

#[tokio::test]
async fn one_participant_s_links_leave_room_for_the_others() {
    let mut local =
        LocalCluster::new(ASSENT, shape(0, 1).with("limits.connections", "2").with_tls()).unwrap();
    assent(&local, &["issue", "shop"]).await.says(0, &[]);
    local.start("tm1", &[]).unwrap();
    local.wait_connected().await.unwrap();
    let set = ["security.credential_file=keys/shop.pem".to_owned()];
    let cluster = assent_client::Cluster::load_with(Some(&local.config()), &set).unwrap();
    let tm = cluster.settings().expect_node("tm1").unwrap();
    let mut links = Vec::new();
    let mut link = async |channel| {
        let (role, incarnation) = (v1::Role::Participant.into(), links.len() as u32);
        let hello = v1::Hello {
            cluster: "local".into(),
            name: "shop".into(),
            role,
            incarnation,
            ..Default::default()
        };
        let hello = stream::iter([v1::Envelope { kind: Some(envelope::Kind::Hello(hello)) }]);
        assert!(links.len() < 1000, "nothing was refused");
        NodesClient::new(channel)
            .link(hello.chain(stream::pending()))
            .await
            .map(|link| links.push(link))
            .err()
    };
    let dial = async || connect(&cluster, tm, Caller::Client).await.unwrap();
    let first = dial().await;
    assert!(link(first.clone()).await.is_none());
    let refusal = loop {
        if let Some(refusal) = link(dial().await).await {
            break refusal;
        }
    };
    assert!(refusal.message().contains("its share of limits.connections"), "{refusal}");
    let refusal = loop {
        if let Some(refusal) = link(first.clone()).await {
            break refusal;
        }
    };
    assert!(refusal.message().contains("256 links of shop"), "{refusal}");
    local.start_rest().await.unwrap();
    commits(&local, &local.client(), TwoPhase).await;
}
