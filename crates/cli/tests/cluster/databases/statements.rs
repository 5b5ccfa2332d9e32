//! Named statements, in a participant that runs as a program.

use anyhow::Result;
use assent_client::{CauseKind, Options, Protocol, State};
use assent_harness::{Engine, Port};
use serde_json::json;

use super::bank::{Bank, aborted, adding, strand};
use crate::support::{self, LONG, arm, assent, checks_clean, crashed, value};

on! {
    all: failures_have_kinds values_travel_as_text only_safe_reads_skip_phase_two;
    postgres: all_three_resources_commit_as_one;
    xa: ;
    mariadb: ;
}

async fn all_three_resources_commit_as_one(engine: Engine) -> Result<()> {
    let (east, west) = (Bank::new(engine).await?, Bank::new(Engine::MariaDb).await?);
    let ports = [Port::pick()?, Port::pick()?];
    let [one, two] = ports.each_ref().map(|port| format!("address = {:?}\n", port.address()));
    let shape = east.shape(east.node("east") + &one + &west.node("west") + &two);
    let mut local = support::launch(shape).await;
    for protocol in ["2pc", "3pc"] {
        let tx = |last| ["tx", "--protocol", protocol, "east: add -10 1", "west: add 9 1", last];
        assent(&local, &tx("a: add fees 1")).await.says(0, &["committed"]);
        assent(&local, &tx("a: add fees -9 min 0")).await.says(1, &["aborted"]);
    }
    east.ends_with([80, 100, 100]).await?;

    // Under 3PC they finish with no TM.
    arm(&mut local, "tm1", "coordinator.after-votes").await;
    let names = ["east".parse()?, "west".parse()?, "a".parse()?];
    let options = Options::new().protocol(Protocol::ThreePhase).expecting(names.into());
    let mut tx = local.client().begin_with(options).await?;
    tx.add("east", "add", ["-10", "1"]).add("west", "add", ["9", "1"]).add(
        "a",
        "add",
        ["fees", "1"],
    );
    let commit = tokio::spawn(tx.commit());
    crashed(&mut local, "tm1").await;
    commit.abort();
    east.ends_with([70, 100, 100]).await?;
    west.shows("SELECT cents FROM accounts WHERE id = 1", &["127"]).await?;
    assert_eq!(value(&local.client(), "a", "fees").await.as_deref(), Some("3"));
    local.start_rest().await?;
    checks_clean(&mut local).await;
    Ok(())
}

async fn failures_have_kinds(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("pool_size = 1").await;
    let check = match engine {
        Engine::Postgres => "SQLSTATE 23514",
        Engine::MariaDb => "error 4025",
        Engine::MySql => "error 3819",
    };
    let cases: [(&str, &[&str], _, _); 7] = [
        ("add", &["-500", "2"], CauseKind::Rejected, check),
        ("add", &["1", "99"], CauseKind::Rejected, "add: it matched 0 rows, not 1"),
        ("add", &["1"], CauseKind::Invalid, "takes 2 arguments, but got 1"),
        ("add", &["1; DROP TABLE accounts", "2"], CauseKind::Invalid, "SQLSTATE 22"),
        ("nope", &[], CauseKind::Invalid, "[add, get]"),
        ("sql", &["SELECT 1"], CauseKind::Invalid, "allow_raw_sql"),
        ("get", &[], CauseKind::Invalid, "takes 1 arguments"),
    ];
    for (name, args, kind, words) in cases {
        let mut tx = adding(&local, 5, 1).await?;
        tx.add("db", name, args.iter().copied());
        aborted(tx.commit().await, kind, words);
    }
    // A row that is matched and not changed counts.
    adding(&local, 0, 1).await?.commit().await?;
    checks_clean(&mut local).await;
    bank.ends_with([100; 3]).await
}

async fn values_travel_as_text(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (bytes, time) = bank.pick(("BYTEA", "TIMESTAMP(3)"), ("BLOB", "DATETIME(3)"));
    let columns = format!("t TEXT, b {bytes}, n DECIMAL(8, 2), d DATE, s {time}, f FLOAT8, z INT");
    bank.sql(&format!("CREATE TABLE things ({columns})")).await?;
    let local = bank.launch("allow_raw_sql = true").await;
    let marks = bank.pick("$1, $2, $3, $4, $5, $6", "?, ?, ?, ?, ?, ?");
    let insert = format!("INSERT INTO things VALUES ({marks}, NULL)");
    let values: [&[u8]; 6] = [
        "'); -- é".as_bytes(),
        b"\0\xff\\",
        b"-12.50",
        b"2024-02-29",
        b"2024-02-29 01:02:03.125",
        b"1.5",
    ];
    let mut tx = local.client().begin().await?;
    tx.add("db", "sql", [insert.as_bytes()].into_iter().chain(values));
    tx.add("db", "sql", ["SELECT * FROM things"]);
    let row: Vec<_> = values.iter().map(|value| Some(value.to_vec())).chain([None]).collect();
    assert_eq!(tx.commit().await?.outputs[1].rows, [row]);
    let printed = assent(&local, &["--json", "tx", "db: add 1 2", "db: get 2"]).await.json(0);
    assert_eq!(printed["results"], json!([[], [["101"]]]));

    let huge = "SELECT repeat('x', 1000000) FROM accounts a, accounts b, accounts c";
    let refused = [
        ("COMMIT", "must begin"),
        ("/* */ END", "must begin"),
        ("SELECT 1; COMMIT", "SQLSTATE 42"),
    ];
    for (sql, words) in refused.into_iter().chain([(huge, "limits.work_bytes")]) {
        let mut tx = adding(&local, 5, 1).await?;
        tx.add("db", "sql", [sql]);
        aborted(tx.commit().await, CauseKind::Invalid, words);
    }
    bank.ends_with([100, 101, 100]).await
}

async fn only_safe_reads_skip_phase_two(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("allow_raw_sql = true").await;
    let locking = bank.pick("LOCK TABLE accounts", "SELECT * FROM accounts LOCK IN SHARE MODE");
    let reads =
        [("SELECT * FROM accounts", 0), ("SELECT * FROM accounts FOR UPDATE", 1), (locking, 1)];
    for (sql, prepared) in reads {
        arm(&mut local, "tm1", "coordinator.after-decision").await;
        let mut tx = local.client().begin().await?;
        tx.add("db", "sql", [sql]);
        let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
        crashed(&mut local, "tm1").await;
        commit.abort();
        assert_eq!(bank.prepared().await?.len(), prepared, "{sql}");
        local.start_rest().await?;
        assert_eq!(local.client().wait(id, LONG).await?.state, State::Committed);
        bank.ends_with([100; 3]).await?;
    }
    // A write after those reads, on the same connection, is prepared like any other.
    strand(&mut local, "coordinator.after-decision").await?;
    assert_eq!(bank.prepared().await?.len(), 1);
    local.start_rest().await?;
    bank.ends_with([105, 100, 100]).await
}
