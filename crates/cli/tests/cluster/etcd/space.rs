//! etcd's space: compaction, deleted keys, and an etcd that is full.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;

/// Starts an etcd that, as by default, never compacts itself.
async fn etcd_with_quota(bytes: u64) -> Etcd {
    let quota = format!("--quota-backend-bytes={bytes}");
    Etcd::start(1, &["--auto-compaction-retention=0", &quota]).await.unwrap()
}

async fn ctl(etcd: &Etcd, args: &[&str]) -> anyhow::Result<String> {
    Etcd::ctl(&etcd.endpoints(), args).await
}

/// Writes 100 kB, as another user of etcd might. Returns the revision.
async fn put_ballast(etcd: &Etcd, key: &str) -> anyhow::Result<String> {
    let put = ctl(etcd, &["put", key, &"x".repeat(100_000), "-w", "json"]).await?;
    Ok(serde_json::from_str::<serde_json::Value>(&put)?["header"]["revision"].to_string())
}

async fn is_compacted(etcd: &Etcd, revision: &str) -> bool {
    let read = ctl(etcd, &["get", "none", "--rev", revision]).await;
    read.is_err_and(|error| error.to_string().contains("has been compacted"))
}

/// Fills etcd with keys that no compaction removes.
async fn fill(etcd: &Etcd) {
    let mut count = 0;
    let full = async || {
        count += 1;
        require(put_ballast(etcd, &format!("ballast/{count}")).await.is_err())
    };
    eventually("etcd to fill up", full).await.unwrap();
    assert!(ctl(etcd, &["alarm", "list"]).await.unwrap().contains("NOSPACE"));
}

/// Removes the ballast, and runs the manual's steps word for word.
async fn make_room(etcd: &Etcd, local: &LocalCluster) {
    ctl(etcd, &["del", "--prefix", "ballast/"]).await.unwrap();
    let manual = include_str!("../../../../../docs/etcd.md");
    let section = manual.split_once("## When etcd is full").unwrap().1;
    let steps = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    let mut shell = program("bash", local.dir());
    shell.args(["-euo", "pipefail", "-c", steps]);
    shell.env("ETCDCTL_ENDPOINTS", etcd.endpoints().join(","));
    Ran::of(&mut shell).await.says(0, &["NOSPACE"]);
}

/// How many calls of this gRPC method etcd has had.
fn calls(etcd: &Etcd, method: &str) -> u64 {
    let mut stream = TcpStream::connect(&etcd.endpoints()[0]).unwrap();
    stream.set_read_timeout(Some(LONG)).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut metrics = String::new();
    stream.read_to_string(&mut metrics).unwrap();
    let series = format!("grpc_server_started_total{{grpc_method=\"{method}\"");
    let line = metrics.lines().find(|line| line.starts_with(&series)).unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

/// Waits until the TMs have asked for etcd's status `count` more times. Each asks once in a scan's time.
async fn wait_looks(etcd: &Etcd, count: u64) {
    let goal = calls(etcd, "Status") + count;
    let looked = async || require(calls(etcd, "Status") >= goal);
    eventually("the TMs to look at etcd", looked).await.unwrap();
}

fn one_coordinator(etcd: &Etcd) -> Shape {
    Shape { coordinators: 1, ..two_coordinators(etcd) }
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn old_revisions_are_compacted_unless_that_is_turned_off() {
    let etcd = etcd_with_quota(64 << 20).await;
    let mut local = start(one_coordinator(&etcd)).await;
    let revision = put_ballast(&etcd, "other").await.unwrap();
    let id = commits(&local, &local.client(), TwoPhase).await;
    for said in ["etcd's quota is 64.0 MiB", "bytes of it for 15m", "older than 5m"] {
        wait_log(&local, "tm1", said).await;
    }
    wait_looks(&etcd, 4).await;
    assert!(!is_compacted(&etcd, &revision).await, "a recent revision is gone");

    local.stop("tm1").await.unwrap();
    local.start("tm1", &["--set=etcd.compact_after=1ms", "--set=etcd.compact=false"]).unwrap();
    wait_log(&local, "tm1", "This TM does not compact").await;
    wait_looks(&etcd, 4).await;
    assert!(!is_compacted(&etcd, &revision).await, "compaction is turned off");

    local.stop("tm1").await.unwrap();
    local.start("tm1", &["--set=etcd.compact_after=500ms"]).unwrap();
    let compacted = async || require(is_compacted(&etcd, &revision).await);
    eventually("a compaction", compacted).await.unwrap();
    assert!(ctl(&etcd, &["get", "other"]).await.unwrap().contains("xxx"));
    ends_as(&mut local, id, Committed).await;
    checks_clean(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn history_never_fills_a_small_etcd() {
    let etcd = etcd_with_quota(8 << 20).await;
    let local = start(one_coordinator(&etcd).with("timeouts.scan", "20ms")).await;
    // This is twice the quota.
    for _ in 0..170 {
        put_ballast(&etcd, "other").await.unwrap();
        wait_looks(&etcd, 2).await;
    }
    commits(&local, &local.client(), TwoPhase).await;
    assert!(!local.log("tm1").contains("etcd is nearly full"), "{}", local.log("tm1"));
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn present_keys_bring_a_warning_before_etcd_is_full() {
    // The quota limits etcd's file, which also has the free pages that a write leaves behind when it copies its
    // neighbours. Those come to several hundred kB here, and must fit between the warning and the quota.
    let etcd = etcd_with_quota(16 << 20).await;
    let local = start(one_coordinator(&etcd).with("timeouts.scan", "20ms")).await;
    for count in 0.. {
        if local.log("tm1").contains("etcd is nearly full") {
            assert!(count > 100, "the warning came after {count} writes");
            break;
        }
        put_ballast(&etcd, &format!("ballast/{count:03}")).await.expect("no warning came in time");
        wait_looks(&etcd, 2).await;
    }
    assert_eq!(ctl(&etcd, &["alarm", "list"]).await.unwrap(), "");
    // An etcd that stays well filled is not compacted at every look.
    wait_looks(&etcd, 4).await;
    let before = calls(&etcd, "Compact");
    for _ in 0..10 {
        commits(&local, &local.client(), TwoPhase).await;
        wait_looks(&etcd, 2).await;
    }
    assert!(calls(&etcd, "Compact") <= before + 1);
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn a_scan_reads_no_range_and_misses_no_record() {
    let mut etcd = etcd_with_quota(64 << 20).await;
    let mut local = start(Shape { participants: 1, ..two_coordinators(&etcd) }).await;
    // The second time, the TMs' watches have broken.
    for restart in [false, true] {
        if restart {
            etcd.kill_all().unwrap();
            etcd.start_rest().unwrap();
            etcd.leader().await.unwrap();
            local.start_rest().await.unwrap();
        }
        arm(&mut local, "tm1", Point::CoordinatorAfterDecision).await;
        // This id sorts before the later ones, and is written after them.
        let mut tx = client_of(&local, "tm1").begin().await.unwrap();
        tx.add("a", "get", ["k"]);
        let client = client_of(&local, "tm2");
        let no_range = async || {
            let before = calls(&etcd, "Range");
            join_all((0..20).map(|_| commits(&local, &client, TwoPhase))).await;
            wait_looks(&etcd, 8).await;
            require(calls(&etcd, "Range") == before)
        };
        eventually("some scans that read no range", no_range).await.unwrap();
        local.wait_settled().await.unwrap();

        // No node but etcd knows of this transaction by the time that tm2 thaws.
        local.freeze("tm2").unwrap();
        let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
        crashed(&mut local, "tm1").await;
        commit.abort();
        local.kill("a").unwrap();
        local.thaw("tm2").unwrap();
        wait_log(&local, "tm2", &format!("took the transaction over: committed tx={id}")).await;
    }
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn an_outcome_that_sorts_before_the_forgotten_ones_is_forgotten_too() {
    let etcd = etcd_with_quota(64 << 20).await;
    let brief = one_coordinator(&etcd).with("timeouts.transaction", "4s");
    let brief = brief.with("timeouts.max_transaction", "4s").with("timeouts.retention", "5s");
    let mut local = start(brief).await;
    let client = local.client();
    let first = commits(&local, &client, TwoPhase).await;
    local.wait_settled().await.unwrap();
    wait_no_keys(&etcd, "live/").await;
    let key = format!("/assent/local/settled/{first}");
    wait_no_keys(&etcd, "settled/").await;
    commits(&local, &client, TwoPhase).await;
    wait_no_keys(&etcd, "live/").await;
    wait_no_keys(&etcd, "settled/").await;
    // Only the key and its revision matter for forgetting.
    ctl(&etcd, &["put", &key, "late"]).await.unwrap();
    wait_no_keys(&etcd, "settled/").await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn a_full_etcd_says_so_serves_settled_outcomes_and_recovers() {
    let etcd = etcd_with_quota(1 << 20).await;
    let mut local = start(two_coordinators(&etcd).with("timeouts.connect", "2s")).await;
    let aborted = strand(&mut local, Point::CoordinatorAfterFirstPrepare).await;
    ends_as(&mut local, aborted, Aborted).await;
    let committed = commits(&local, &client_of(&local, "tm1"), TwoPhase).await;
    let stored = async || require(keys(&etcd, &format!("settled/{committed}")).await == 1);
    eventually("the outcome to be stored", stored).await.unwrap();
    let open = marking(&local, &client_of(&local, "tm1"), TwoPhase).await;

    // The cluster is idle, so no write of its own shows the alarm.
    fill(&etcd).await;
    for tm in ["tm1", "tm2"] {
        wait_log(&local, tm, "etcd is out of space").await;
    }
    let (in_doubt, commit) = (open.id(), tokio::spawn(open.commit()));
    holds(&local, &["a", "b"], in_doubt).await;
    commit.abort();

    for restart in [false, true] {
        if restart {
            for name in local.names() {
                local.kill(&name).unwrap();
            }
            for name in local.names() {
                local.start(&name, &[]).unwrap();
            }
        }
        for tm in ["tm1", "tm2"] {
            let client = client_of(&local, tm);
            assert_eq!(client.wait(committed, LONG).await.unwrap().state, Committed);
            assert_eq!(client.wait(aborted, LONG).await.unwrap().state, Aborted);
            let state = client.status(in_doubt).await.unwrap().state;
            assert!(matches!(state, State::Pending | State::Unknown), "{state}");
        }
        assent(&local, &["status", &committed.to_string()]).await.says(0, &["committed"]);
        let status = ["status", &in_doubt.to_string()];
        let resolve = ["resolve", status[1], "abort", "--reason=impatience", "--yes"];
        let commands: [&[&str]; 8] = [
            &["begin"],
            &["tx", "a: put k 1", "b: put k 1"],
            &["nodes"],
            &["health", "--node", "tm1"],
            &["list"],
            &["drain", "--all", "--wait=1ms"],
            &resolve,
            &status,
        ];
        // The owner is still at work until it restarts, so its status is only `pending`.
        for command in &commands[..if restart { 8 } else { 7 }] {
            let Ran { out, err, .. } = assent(&local, command).await;
            let said = out + &err;
            assert!(said.contains("out of space"), "{command:?} says: {said}");
            assert!(!said.contains("start etcd"), "{command:?} says: {said}");
        }
        // A resolution could not be stored, so a TM refuses it by itself too.
        let fate = assent_proto::v1::Fate::from(assent_core::Outcome::Abort).into();
        let ask =
            assent_proto::v1::ResolveRequest { id: status[1].into(), fate, reason: "x".into() };
        let tm = local.cluster().settings().expect_node("tm2").unwrap();
        let refusal = assent_client::admin::resolve(local.cluster(), tm, ask).await.unwrap_err();
        assert!(refusal.reason.contains("out of space"), "{refusal}");
        assent(&local, &["drain", "--all", "--cancel"]).await.says(0, &[]);
        holds(&local, &["a", "b"], in_doubt).await;
    }

    make_room(&etcd, &local).await;
    for tm in ["tm1", "tm2"] {
        wait_log(&local, tm, "no longer refusing 2PC").await;
        commits(&local, &client_of(&local, tm), TwoPhase).await;
    }
    let outcome = local.client().wait(in_doubt, LONG).await.unwrap().state;
    ends_as(&mut local, in_doubt, outcome).await;
    checks_clean(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn a_write_that_meets_the_alarm_waits_for_room() {
    let etcd = etcd_with_quota(1 << 20).await;
    let shape = two_coordinators(&etcd).with("timeouts.connect", "2s").with("timeouts.scan", "3s");
    let mut local = start(shape).await;
    let open = marking(&local, &client_of(&local, "tm1"), TwoPhase).await;
    fill(&etcd).await;
    let (id, commit) = (open.id(), tokio::spawn(open.commit()));
    // tm2 has yet to store its charter, and has most likely not seen the alarm.
    let refusal = client_of(&local, "tm2").begin().await.map(drop).unwrap_err().to_string();
    assert!(refusal.contains("out of space") && !refusal.contains("start etcd"), "{refusal}");
    holds(&local, &["a", "b"], id).await;
    commit.abort();
    make_room(&etcd, &local).await;
    ends_as(&mut local, id, Committed).await;
    checks_clean(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the packages etcd-server, etcd-client, protobuf-compiler and libprotobuf-dev"]
async fn a_new_cluster_on_a_full_etcd_says_so_and_starts_once_there_is_room() {
    let etcd = etcd_with_quota(1 << 20).await;
    fill(&etcd).await;
    let mut local = LocalCluster::new(&*PROGRAM, one_coordinator(&etcd)).unwrap();
    local.start("tm1", &[]).unwrap();
    wait_log(&local, "tm1", "etcd is out of space").await;
    assent(&local, &["begin"]).await.says(3, &["out of space"]);
    make_room(&etcd, &local).await;
    local.start_rest().await.unwrap();
    commits(&local, &local.client(), TwoPhase).await;
}
