//! The command line: its JSON and exit status, `demo`, `dev`, and bad commands.

use std::path::Path;
use std::process::Stdio;

use assent_core::Point;
use rustix::process::{Pid, Signal, test_kill_process};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::support::*;

#[tokio::test]
async fn json_and_exit_status_are_as_documented() {
    let mut local = launch(shape(1, 2)).await;
    let run = async |args: &[&str]| assent(&local, &[&["--json"], args].concat()).await;
    let done = run(&["tx", "a: put alice 100", "b: add bob 5", "a: get alice"]).await.json(0);
    assert_eq!((&done["outcome"], &done["reason"]), (&json!("committed"), &json!("")));
    assert_eq!(done["pending"], json!([]));
    assert_eq!(done["results"], json!([[], [["5"]], [["100"]]]));
    let no = run(&["tx", "a: add alice -101 min 0", "b: add bob 101"]).await.json(1);
    assert_eq!([&no["outcome"], &no["by"], &no["kind"]], ["aborted", "a", "rejected"]);
    assert!(no["reason"].as_str().unwrap().contains("below the minimum"), "{no}");
    for (told, code) in [(done, 0), (no, 1)] {
        let status = run(&["status", told["id"].as_str().unwrap()]).await.json(code);
        assert_eq!((&status["id"], &status["outcome"]), (&told["id"], &told["outcome"]));
    }
    assert_eq!(run(&["get", "a", "alice"]).await.json(0), json!({"key": "alice", "value": "100"}));
    assert_eq!(run(&["get", "a", "bob"]).await.json(1)["value"], Value::Null);
    assert_eq!(run(&["scan", "b"]).await.json(0), json!({"bob": "5"}));
    assert_eq!(run(&["scan", "b", "x"]).await.json(0), json!({}));
    let faults = assent(&local, &["faults"]).await.out;
    let names = faults.lines().map(|line| line.split(' ').next().unwrap());
    assert!(names.eq(Point::ALL.iter().map(|point| point.name())), "{faults}");

    let open = run(&["begin"]).await.json(0)["id"].clone();
    assert_eq!(run(&["status", open.as_str().unwrap()]).await.json(3)["outcome"], "pending");
    run(&["tx", "--id", open.as_str().unwrap(), "a: delete alice"]).await.json(0);
    checks_clean(&mut local).await;
    assert_eq!(assent(&local, &["list", "--json"]).await.json(0), json!([]));
    assent(&local, &["check", "tm1.jsonl", "a.jsonl", "b.jsonl"]).await.says(0, &[]);

    local.kill("tm2").unwrap();
    let nodes = assent(&local, &["nodes", "--json"]).await.json(0);
    let seen = |at: usize| json!([nodes[at]["name"], nodes[at]["role"], nodes[at]["up"]]);
    assert_eq!(seen(0), json!(["tm1", "coordinator", true]));
    assert_eq!(seen(1), json!(["tm2", "backup-tm", false]));
}

#[tokio::test]
async fn nodes_names_who_is_not_heard_and_waits_for_them() {
    let mut local = launch(shape(1, 1)).await;
    local.kill("tm2").unwrap();
    assent(&local, &["nodes", "--wait", "300ms"]).await.says(3, &["down", "not every node"]);

    // Up and ready, but its file sends it to a port of ours where nobody listens.
    let closed = assent_harness::Port::pick().unwrap();
    let text = std::fs::read_to_string(local.config()).unwrap();
    let astray = local.config().with_file_name("astray.toml");
    std::fs::write(&astray, text.replace(&address(&local, "tm1"), &closed.address())).unwrap();
    local.start("tm2", &["--config", astray.to_str().unwrap()]).unwrap();
    assent_harness::eventually("tm2 to be up without tm1", async || {
        let nodes = assent(&local, &["nodes", "--json"]).await.json(0);
        let notes = json!([nodes[0]["note"], nodes[1]["note"], nodes[2]["note"]]);
        anyhow::ensure!(notes == json!(["does not hear tm2", "does not hear tm1", ""]), "{nodes}");
        Ok(())
    })
    .await
    .unwrap();
    assent(&local, &["nodes", "--wait", "300ms"]).await.says(3, &["does not hear tm1"]);

    local.kill("tm2").unwrap();
    local.start("tm2", &[]).unwrap();
    let waited = assent(&local, &["nodes", "--wait", "1m"]).await;
    waited.says(0, &["tm2"]);
    assert!(!waited.out.contains("down") && !waited.out.contains("hear"), "{waited:?}");
}

#[tokio::test]
async fn a_participant_that_is_behind_is_named_and_listed() {
    let mut local = launch(shape(0, 2).with("timeouts.apply", "200ms")).await;
    arm(&mut local, "b", Point::ParticipantBeforeCommit).await;
    let told = assent(&local, &["--json", "tx", "a: put k 1", "b: put k 1"]).await.json(0);
    assert!(told["pending"].as_array().unwrap().contains(&json!("b")), "{told}");
    crashed(&mut local, "b").await;
    let listed = assent(&local, &["--json", "list"]).await.json(0);
    assert_eq!(listed[0]["id"], told["id"]);
    assert!(listed[0]["awaiting"].as_array().unwrap().contains(&json!("b")), "{listed}");
    local.start("b", &[]).unwrap();
    let status = ["--json", "status", "--wait", "1m", told["id"].as_str().unwrap()];
    assert_eq!(assent(&local, &status).await.json(0)["pending"], json!([]));
}

#[tokio::test]
async fn a_repeated_id_never_runs_twice_even_on_another_tm() {
    let mut local = launch(shape(1, 2)).await;
    for (round, protocol) in ["2pc", "3pc"].into_iter().enumerate() {
        let id = assent(&local, &["begin", "--protocol", protocol]).await.out;
        let tx = ["tx", "--id", id.trim(), "a: add n 1", "b: add n 1"];
        let both = tokio::join!(assent(&local, &tx), assent(&local, &tx));
        [both.0, both.1].iter().for_each(|ran| ran.says(0, &["committed"]));
        local.kill("tm1").unwrap();
        assent(&local, &tx).await.says(0, &["committed"]);
        local.start_rest().await.unwrap();
        assent(&local, &tx).await.says(0, &["committed"]);
        for name in ["a", "b"] {
            assert_eq!(value(&local.client(), name, "n").await, Some((round + 1).to_string()));
        }
    }
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn bad_commands_get_a_clear_error_and_leave_nothing_prepared() {
    let mut local = launch(shape(0, 2)).await;
    let setup = ["tx", "b: put most 9223372036854775807", "b: put word x"];
    assent(&local, &setup).await.says(0, &[]);
    let good = "a: put k 1";
    let cases: &[(&[&str], i32, &str)] = &[
        (&["tx"], 2, "WORK"),
        (&["tx", good, "z: put k 1"], 2, "there is no participant z; this cluster has: a, b"),
        (&["tx", good, "tm1: put k 1"], 2, "there is no participant tm1"),
        (&["tx", good, "put k 1"], 2, "there is no ':'"),
        (&["tx", good, "b: put k 'v"], 2, "quote is not closed"),
        (&["tx", good, "b: frob k"], 1, "unknown command \"frob\""),
        (&["tx", good, "b: put k"], 1, "write `put KEY VALUE`"),
        (&["tx", good, "b: add k 9223372036854775808"], 1, "not a whole number"),
        (&["tx", good, "b: add most 1"], 1, "overflows"),
        (&["tx", good, "b: add word 1"], 1, "no whole number"),
        (&["tx", "--protocol", "4pc", good], 2, "3pc"),
        (&["tx", "--timeout", "99999999999999999999s", good], 2, "not a duration"),
        (&["tx", "--timeout", "2h", good], 2, "timeouts.max_transaction"),
        (&["tx", "--id", "17", good], 2, "\"17\""),
        (&["status", "2pc-zz"], 2, "\"2pc-zz\""),
        (
            &["status", "2pc-ffffffffffffff-ffffffff-ffffffff", "--wait=1s"],
            3,
            "no node in reach knows",
        ),
        (&["get", "z", "k"], 2, "z"),
        (&["scan", "tm1"], 2, "tm1"),
        (&["list", "--config", "missing.toml"], 2, "missing.toml"),
        (&["list", "--set", "limits.open=99999999999999999999"], 2, "limits.open"),
        (&["check", "missing.jsonl"], 2, "missing.jsonl"),
    ];
    for (args, code, words) in cases {
        println!("{args:?}");
        assent(&local, args).await.says(*code, &[words]);
    }
    checks_clean(&mut local).await;
    assert_eq!(assent(&local, &["--json", "scan", "a"]).await.json(0), json!({}));
    assent(&local, &["tx", good, "b: add most -1"]).await.says(0, &[]);

    local.names().iter().for_each(|name| local.kill(name).unwrap());
    let hasty = ["--set", "timeouts.connect=100ms", "--json"];
    let down = assent(&local, &[&hasty[..], &["tx", good]].concat()).await;
    assert_eq!(down.json(3)["outcome"], "unknown");
    down.says(3, &["nothing was started", "is the cluster running?"]);
    assent(&local, &[&hasty[..], &["list"]].concat()).await.says(3, &["is the cluster running?"]);
}

/// `assent` with its temporary files under `home`, and patient timeouts.
fn at_home(home: &Path) -> Command {
    let mut command = program(ASSENT, home);
    command.env("TMPDIR", home).env("ASSENT_TIMEOUTS_SUSPECT", "30s");
    command.env("ASSENT_TIMEOUTS_CONNECT", "20s").env("ASSENT_TIMEOUTS_READ", "30s");
    command
}

fn follow(command: &mut Command) -> (Child, Lines<BufReader<ChildStdout>>) {
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    (child, lines)
}

/// Checks that these processes have ended, and that no cluster's folder is left under `home`.
fn nothing_is_left(pids: &[i32], home: &Path) {
    assert_eq!(pids.len(), 5);
    for pid in pids {
        assert!(test_kill_process(Pid::from_raw(*pid).unwrap()).is_err(), "{pid} still runs");
    }
    for entry in std::fs::read_dir(home).unwrap() {
        assert!(!entry.unwrap().path().join("cluster.toml").exists());
    }
}

fn demo_pids(output: &str) -> Vec<i32> {
    let line = output.lines().find(|line| line.contains("process ids:")).unwrap();
    line.split([' ', ',']).filter_map(|word| word.parse().ok()).collect()
}

#[tokio::test]
async fn the_demo_passes_and_leaves_nothing_running() {
    let home = tempfile::tempdir().unwrap();
    let ran = Ran::of(at_home(home.path()).arg("demo")).await;
    ran.says(0, &["below the minimum", "tm1 has crashed", "tm2 took the transaction over"]);
    ran.says(0, &["are still prepared", "3PC finishes", "alice = 50 on a"]);
    nothing_is_left(&demo_pids(&ran.out), home.path());
}

#[tokio::test]
async fn the_demo_leaves_nothing_running_after_ctrl_c() {
    let home = tempfile::tempdir().unwrap();
    let (mut demo, mut lines) = follow(at_home(home.path()).arg("demo"));
    let mut output = String::new();
    while !output.contains("process ids:") {
        output = lines.next_line().await.unwrap().unwrap();
    }
    signal(demo.id().unwrap(), Signal::INT);
    assert_eq!(demo.wait().await.unwrap().code(), Some(130));
    nothing_is_left(&demo_pids(&output), home.path());
}

#[tokio::test]
async fn other_commands_find_the_dev_cluster() {
    let home = tempfile::tempdir().unwrap();
    let run = async |args: &[&str]| Ran::of(at_home(home.path()).args(args)).await;
    run(&["nodes"]).await.says(2, &["no cluster file", "assent dev"]);
    let (mut dev, mut lines) = follow(at_home(home.path()).args(["dev", "--json"]));
    let ready: Value = serde_json::from_str(&lines.next_line().await.unwrap().unwrap()).unwrap();
    run(&["tx", "a: add alice 7", "c: put k v"]).await.says(0, &["committed"]);
    assert_eq!(run(&["get", "a", "alice"]).await.out, "7\n");
    run(&["dev"]).await.says(2, &["already running"]);
    let console = ready["consoles"][1].as_str().unwrap();
    run(&["nodes"]).await.says(0, &["backup-tm", &console["http://".len()..console.len() - 1]]);

    signal(dev.id().unwrap(), Signal::INT);
    assert!(dev.wait().await.unwrap().success());
    let pids = ready["pids"].as_object().unwrap().values().map(|pid| pid.as_i64().unwrap() as i32);
    nothing_is_left(&pids.collect::<Vec<_>>(), home.path());
    run(&["nodes"]).await.says(2, &["no cluster file"]);
}
