//! An operator's tools, and the manual's steps. The clusters have TLS, as in production.

use std::fs;

use assent_client::Protocol::{self, ThreePhase, TwoPhase};
use assent_client::State::{Aborted, Committed};
use assent_client::TxId;
use assent_core::Point;
use assent_harness::{LocalCluster, Shape, eventually};
use assent_participant::{Participant, Store};
use tokio::io::AsyncWriteExt;

use crate::manual::follow;
use crate::support::*;

/// As `assent init` would write it.
async fn cluster(backups: usize) -> LocalCluster {
    let shape = shape(backups, 3).with_tls().with("timeouts.apply", "500ms");
    launch(Shape { name: "assent".into(), ..shape }).await
}

/// Crashes the coordinator at `point` of a transaction.
async fn strand(local: &mut LocalCluster, point: Point, protocol: Protocol) -> TxId {
    arm(local, "tm1", point).await;
    let flight = Flight::start(local, &local.client(), protocol).await;
    crashed(local, "tm1").await;
    flight.abandon()
}

fn lose_disk(local: &LocalCluster, name: &str) {
    fs::remove_dir_all(local.data_dir(name).unwrap()).unwrap();
}

#[tokio::test]
async fn the_steps_for_a_stuck_transaction() {
    let mut local = cluster(0).await;
    let id = strand(&mut local, Point::CoordinatorAfterDecision, TwoPhase).await;
    let printed = follow(&mut local, "A stuck transaction", id).await;
    assert!(printed.contains(&format!("{id}  prepared")) && printed.contains("down"), "{printed}");
    assert!(printed.contains(&format!("committed {id}")), "{printed}");
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn the_steps_for_a_lost_disk() {
    let mut local = cluster(2).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    local.kill("tm2").unwrap();
    lose_disk(&local, "tm2");
    follow(&mut local, "A lost disk", id).await;
    ends_as(&mut local, id, Committed).await;
    // The new log now makes the majority.
    local.kill("tm1").unwrap();
    commits(&local, &local.client(), TwoPhase).await;
}

#[tokio::test]
async fn the_steps_for_a_damaged_log() {
    let mut local = cluster(2).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    local.wait_settled().await.unwrap();
    let dir = local.data_dir("tm2").unwrap();
    assent(&local, &["log", dir.to_str().unwrap()]).await.says(2, &["in use"]);
    local.stop("tm2").await.unwrap();
    let segment = dir.join("log/0000000000000001.wal");
    let mut bytes = fs::read(&segment).unwrap();
    bytes[20] ^= 1;
    fs::write(&segment, &bytes).unwrap();
    let printed = follow(&mut local, "A damaged log", id).await;
    assert!(printed.contains("DAMAGED") && printed.contains("01.wal at offset 0"), "{printed}");
    assert_eq!(fs::read(local.dir().join("tm2-damaged/log/0000000000000001.wal")).unwrap(), bytes);
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn the_steps_for_renewing_certificates() {
    let mut local = cluster(1).await;
    let (client, keys) = (local.client(), local.dir().join("keys"));
    let id = commits(&local, &client, TwoPhase).await;
    let read = |file: &str| fs::read_to_string(keys.join(file)).unwrap();
    let (authority, old) = (read("ca.pem"), read("tm1.pem"));
    follow(&mut local, "Renewing certificates", id).await;
    assert!(read("ca.pem") == authority && read("tm1.pem") != old);
    wait_log(&local, "tm1", "credential has changed").await;
    commits(&local, &client, TwoPhase).await;

    follow(&mut local, "Revoking a credential", id).await;
    assent(&local, &["--credential", "keys/reports.client.pem", "begin"])
        .await
        .says(2, &["revoked"]);

    fs::write(keys.join("stolen.pem"), read("admin.operator.pem")).unwrap();
    follow(&mut local, "Replacing the authority", id).await;
    assert!(!read("ca.pem").contains(&authority));
    // The links that the old certificates opened close once the old authority is gone.
    for name in local.names() {
        wait_log(&local, &name, "lost ").await;
    }
    let committed = eventually("a commit", async || {
        Ok(marking(&local, &client, ThreePhase).await.commit().await?)
    });
    committed.await.unwrap();
    assent(&local, &["--credential", "keys/stolen.pem", "nodes"])
        .await
        .says(2, &["does not vouch"]);
}

#[tokio::test]
async fn the_steps_for_growing_from_one_tm_to_three() {
    let mut local = cluster(0).await;
    let before = commits(&local, &local.client(), TwoPhase).await;
    follow(&mut local, "Growing from one TM to three", before).await;
    local.wait_connected().await.unwrap();
    let id = strand(&mut local, Point::CoordinatorAfterDecision, TwoPhase).await;
    assert_eq!(local.client().wait(id, LONG).await.unwrap().state, Committed);
    assert_eq!(in_stores(&mut local, before).await, Committed);
    ends_as(&mut local, before, Committed).await;
}

#[tokio::test]
async fn the_steps_for_removing_a_node() {
    let mut local = cluster(2).await;
    let before = commits(&local, &local.client(), TwoPhase).await;
    let printed = follow(&mut local, "Removing a node", before).await;
    assert!(printed.contains("tm2, tm3 are safe to stop or remove"), "{printed}");
    assert!(!local.is_running("tm2") && !local.is_running("tm3"));
    commits(&local, &local.client(), TwoPhase).await;
    ends_as(&mut local, before, Committed).await;
}

#[tokio::test]
async fn the_steps_for_resolving_by_hand() {
    let mut local = cluster(0).await;
    let id = strand(&mut local, Point::CoordinatorAfterFirstOutcome, TwoPhase).await;
    wait_state(&local, "a", id, "committed").await;
    lose_disk(&local, "tm1");
    let text = id.to_string();
    let resolve = async |local: &LocalCluster, outcome| {
        let args = ["--set", "timeouts.connect=6s", "resolve", &text, outcome, "--reason", "test"];
        assent(local, &args).await
    };
    resolve(&local, "commit").await.says(2, &["start one"]);
    local.start_rest().await.unwrap();
    resolve(&local, "abort").await.says(2, &["a has seen it committed"]);
    resolve(&local, "commit").await.says(2, &["b: its branch is prepared", "nothing was changed"]);
    holds(&local, &["b", "c"], id).await;

    // A participant that is away gets the same outcome when it is back.
    local.kill("c").unwrap();
    local.kill("tm1").unwrap();
    follow(&mut local, "Resolving by hand", id).await;
    ends_as(&mut local, id, Committed).await;
    checks_clean(&mut local).await;
    for name in ["tm1", "b"] {
        assert!(local.log(name).contains("operator:admin has resolved"));
        local.stop(name).await.unwrap();
        let dir = local.data_dir(name).unwrap();
        let log = assent(&local, &["log", dir.to_str().unwrap()]).await;
        log.says(0, &[&format!("resolved {id} committed at"), "by operator:admin: "]);
    }
}

#[tokio::test]
async fn resolve_refuses_while_the_protocol_can_decide() {
    let mut local = cluster(2).await;
    arm(&mut local, "c", Point::ParticipantBeforeCommit).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    crashed(&mut local, "c").await;
    local.kill("tm1").unwrap();
    for outcome in ["commit", "abort"] {
        let args = ["resolve", &id.to_string(), outcome, "--reason", "impatience", "--yes"];
        assent(&local, &args).await.says(2, &["needs no resolving"]);
    }
    // The node checks for itself, whatever the caller has.
    let fate = assent_proto::v1::Fate::Commit.into();
    let ask = assent_proto::v1::ResolveRequest { id: id.to_string(), fate, reason: "x".into() };
    let tm2 = local.cluster().settings().expect_node("tm2").unwrap();
    let refusal = assent_client::admin::resolve(local.cluster(), tm2, ask).await.unwrap_err();
    assert!(refusal.reason.contains("enough witnesses"), "{refusal}");
    assert!(!local.data_dir("tm2").unwrap().join("resolutions.jsonl").exists());
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn resolve_will_not_commit_what_a_participant_has_refused() {
    let mut local = cluster(0).await;
    arm(&mut local, "tm1", Point::CoordinatorAfterDecision).await;
    let mut tx = local.client().begin().await.unwrap();
    tx.add("b", "put", ["k", "1"]).add("a", "add", ["n", "-1", "min", "0"]);
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    crashed(&mut local, "tm1").await;
    commit.abort();
    lose_disk(&local, "tm1");
    local.start_rest().await.unwrap();
    wait_state(&local, "b", id, "prepared").await;
    let id = id.to_string();
    let resolve = |outcome| ["resolve", &id, outcome, "--reason=x", "--yes"];
    assent(&local, &resolve("commit")).await.says(2, &["a has seen it aborted"]);
    assent(&local, &resolve("abort")).await.says(0, &["resolved"]);
    assert_eq!(value(&local.client(), "b", "k").await, None);
}

#[tokio::test]
async fn resolve_reaches_a_participant_with_no_port() {
    let mut local = launch(shape(0, 1).with("timeouts.apply", "500ms")).await;
    let shop = Participant::<Store>::start(local.cluster(), "shop", ()).await.unwrap();
    arm(&mut local, "tm1", Point::CoordinatorAfterVotes).await;
    let tx = local.client().begin().await.unwrap();
    let id = tx.id();
    shop.within(id, async |work| Ok(work.run("put", ["k", "1"]).await?)).await.unwrap();
    let commit = tokio::spawn(tx.commit());
    crashed(&mut local, "tm1").await;
    commit.abort();
    lose_disk(&local, "tm1");
    local.start_rest().await.unwrap();
    wait_state(&local, "tm1", id, "taking-over").await;

    let mut resolve = program(ASSENT, local.dir());
    resolve.env("ASSENT_CONFIG", local.config()).stdin(std::process::Stdio::piped());
    let mut resolve =
        resolve.args(["resolve", &id.to_string(), "abort", "--reason=x"]).spawn().unwrap();
    resolve.stdin.take().unwrap().write_all(b"abort\n").await.unwrap();
    assert!(resolve.wait().await.unwrap().success());
    assent(&local, &["tx", "shop: get k"]).await.says(0, &["(missing)"]);
    assert_eq!(local.client().status(id).await.unwrap().state, Aborted);
    local.wait_settled().await.unwrap();
}

#[tokio::test]
async fn resolve_ends_a_three_phase_branch_that_has_lost_its_majority() {
    let mut local = cluster(0).await;
    arm(&mut local, "tm1", Point::CoordinatorAfterVotes).await;
    for name in ["b", "c"] {
        arm(&mut local, name, Point::ParticipantAfterVote).await;
    }
    let flight = Flight::start(&local, &local.client(), ThreePhase).await;
    for name in ["tm1", "b", "c"] {
        crashed(&mut local, name).await;
    }
    let id = flight.abandon().to_string();
    let args = ["--set", "timeouts.connect=6s", "resolve", &id, "commit", "--reason=fire", "--yes"];
    assent(&local, &args).await.says(0, &["the participants are a, b, c", "committed on a"]);
    assert_eq!(value(&local.client(), "a", &id).await.as_deref(), Some("1"));
    local.wait_settled().await.unwrap();
}

#[tokio::test]
async fn drain_says_when_a_node_can_stop() {
    let mut local = cluster(2).await;
    let client = local.client();
    local.freeze("c").unwrap();
    let flight = Flight::start(&local, &client, TwoPhase).await;
    wait_state(&local, "a", flight.id, "prepared").await;
    let drain = async |local: &LocalCluster, who: &[&str]| {
        let args = ["--set", "timeouts.connect=6s", "drain", "--wait", "1ms"];
        assent(local, &[&args[..], who].concat()).await
    };
    drain(&local, &["tm1"]).await.says(3, &["tm1 has transactions to finish"]);
    drain(&local, &["--all"]).await.says(3, &["c must be up", "unsettled"]);
    assent(&local, &["drain", "tm2", "--cancel"]).await.says(0, &["takes new work again"]);
    local.thaw("c").unwrap();
    assert_eq!(flight.heard(&local).await, Committed);
    let drained = assent(&local, &["--json", "drain", "tm1"]).await.json(0);
    assert_eq!(
        (&drained["safe_to_stop"], &drained["safe_to_remove"]),
        (&true.into(), &false.into())
    );
    let id = commits(&local, &local.client(), TwoPhase).await;
    assert_eq!(id.stamp().node, "tm2".parse::<assent_client::Name>().unwrap().number());

    local.stop("tm1").await.unwrap();
    drain(&local, &["tm3"]).await.says(3, &["lose its majority", "first start tm1"]);
    assent(&local, &["drain", "a"]).await.says(0, &["a is safe to stop"]);
    assent(&local, &["tx", "a: put k 1"]).await.says(1, &["stopping"]);
    assent(&local, &["drain", "a", "--cancel"]).await.says(0, &[]);
    assent(&local, &["tx", "a: put k 1"]).await.says(0, &[]);
    assent(&local, &["drain", "nobody"]).await.says(2, &["it has: tm1"]);
}

#[tokio::test]
async fn log_prints_a_data_directory_and_changes_nothing() {
    let mut local = launch(shape(0, 1)).await;
    let other = commits(&local, &local.client(), TwoPhase).await;
    let put = assent(&local, &["--json", "tx", "--protocol=3pc", "a: put 'k\x1b' secret"]).await;
    let id = put.json(0)["id"].as_str().unwrap().to_owned();
    local.wait_settled().await.unwrap();
    local.stop("a").await.unwrap();
    let dir = local.data_dir("a").unwrap().display().to_string();
    let checksum = async || {
        let script = r#"find "$0" -type f | sort | xargs cksum"#;
        Ran::of(program("sh", local.dir()).args(["-c", script, &dir])).await.out
    };
    let before = checksum().await;
    let log = assent(&local, &["log", &dir, "--tx", &id]).await;
    let lines =
        ["enrolled", "accepted", "settled", "prepared", "committed"].map(|w| format!("{w} {id}"));
    log.says(0, &lines.each_ref().map(String::as_str));
    assert!(!log.out.contains(['\x1b']) && !log.out.contains("secret"), "{log:?}");
    assert!(!log.out.contains(&other.to_string()));
    let verdict = assent(&local, &["--json", "log", &dir]).await.json(0);
    assert!(verdict["intact"] == true && verdict["logs"].as_array().unwrap().len() == 2);
    assert_eq!(checksum().await, before);
    assent(&local, &["log", "."]).await.says(2, &["no data directory"]);
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/a");
    let log = assent(&local, &["log", fixture]).await;
    log.says(0, &["retained 3pc-", "by operator:admin: the disk of tm1 is lost"]);
}

#[tokio::test]
async fn a_former_witness_goes_on_serving_the_ids_that_name_it() {
    let mut local = launch(shape(2, 1)).await;
    arm(&mut local, "tm1", Point::CoordinatorAfterDecision).await;
    local.stop("tm3").await.unwrap();
    let flight = Flight::start(&local, &local.client(), TwoPhase).await;
    crashed(&mut local, "tm1").await;
    let id = flight.abandon();
    local.rewrite(|file| format!("witnesses = ['tm1']\n{file}")).unwrap();
    local.start("tm3", &[]).unwrap();
    // With tm1 down, tm2 has a majority only with the log of tm3.
    assert_eq!(local.client().wait(id, LONG).await.unwrap().state, Committed);
    ends_as(&mut local, id, Committed).await;
}

#[tokio::test]
async fn completions_complete() {
    let home = tempfile::tempdir().unwrap();
    let script = r#"eval "$("$0" completions bash)"
        COMP_WORDS=(assent dra) COMP_CWORD=1; _assent assent dra assent; echo "${COMPREPLY[@]}""#;
    let completed = Ran::of(program("bash", home.path()).args(["-c", script, ASSENT])).await;
    assert_eq!(completed.out, "drain\n", "{completed:?}");
    for shell in ["zsh", "fish"] {
        Ran::of(program(ASSENT, home.path()).args(["completions", shell]))
            .await
            .says(0, &["resolve"]);
    }
}
