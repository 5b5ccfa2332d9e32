//! Runs the commands of `docs/join.md`, word for word, against `assent dev --database`.

use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use anyhow::{Context, Result};
use assent_client::Cluster;
use assent_harness::{DatabaseServer, Engine, Port};
use rustix::process::Signal;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::support::{ASSENT, LONG, Ran, program, signal};

const GUIDE: &str = include_str!("../../../../../docs/join.md");

/// The blocks of the guide that are fenced as this language.
fn blocks(language: &str) -> String {
    let fence = format!("```{language}\n");
    GUIDE.split(&fence).skip(1).filter_map(|block| block.split("```").next()).collect()
}

/// Starts `assent dev`, and returns what it prints once it is ready.
async fn start(dev: &mut Command) -> Result<(Child, Value)> {
    let mut dev = dev.stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(dev.stdout.take().unwrap()).lines();
    let line = tokio::time::timeout(2 * LONG, lines.next_line()).await??;
    Ok((dev, serde_json::from_str(&line.context("`assent dev` has ended")?)?))
}

#[tokio::test]
#[ignore = "needs PostgreSQL and curl"]
async fn curl_and_psql_move_money_through_a_killed_coordinator() -> Result<()> {
    let (home, server) = (tempfile::tempdir()?, DatabaseServer::start(Engine::Postgres).await?);
    let (east, west) =
        (server.create_database("east").await?, server.create_database("west").await?);
    let shell = |script: &str| {
        let bin = std::path::Path::new(ASSENT).parent().unwrap().display();
        let mut shell = program("bash", home.path());
        shell.args(["-euo", "pipefail", "-c", script]).env("EAST", &east).env("WEST", &west);
        shell.env("PATH", format!("{bin}:{}", std::env::var("PATH").unwrap()));
        // The machine may be slow, and a TM that is suspected too soon changes the outcomes.
        shell.env("ASSENT_TIMEOUTS_SUSPECT", "30s").env("ASSENT_TIMEOUTS_CONNECT", "20s");
        shell.env("ASSENT_TIMEOUTS_STALL", "60s").env("ASSENT_TIMEOUTS_APPLY", "20s");
        shell
    };
    let dev_line = format!("exec {} --json", blocks("text").trim());
    let (mut dev, printed) = start(&mut shell(&dev_line)).await?;
    let config = printed["config"].as_str().unwrap();
    let cluster = Cluster::load(config)?;
    let address = |tm| cluster.settings().expect_node(tm).unwrap().address.clone().unwrap();
    let addresses = format!("TM1={} TM2={}", address("tm1"), address("tm2"));
    let script = blocks("sh").replace("TM1=127.0.0.1:7401 TM2=127.0.0.1:7402", &addresses);
    let ran = Ran::of(shell(&script).env("TM1_PID", printed["pids"]["tm1"].to_string())).await;
    assert_eq!(ran.code, Some(0), "{ran:?}");

    // Each comment in the guide quotes what its command prints.
    let promised: Vec<&str> = script.lines().filter_map(|line| line.split(" # ").nth(1)).collect();
    assert!(promised.len() >= 9, "{promised:?}");
    let mut rest = ran.out.as_str();
    for words in promised.iter().flat_map(|comment| comment.split(' ')) {
        rest = rest.split_once(words).with_context(|| format!("no {words} in {ran:?}"))?.1;
    }
    assert_eq!(server.prepared().await?, [""; 0]);

    // The passwords are in no file that others can read.
    let password = east.split([':', '@']).nth(2).unwrap();
    assert!(!std::fs::read_to_string(config)?.contains(password));
    let url = std::path::Path::new(config).with_file_name("east.url");
    assert_eq!(std::fs::metadata(url)?.permissions().mode() & 0o077, 0);

    // A branch that one run leaves prepared is finished by the next.
    let helpers = script.split("prepare_transfer 10\n").next().unwrap().lines();
    let helpers: Vec<&str> = helpers.filter(|line| !line.starts_with("psql -q")).collect();
    let strand = format!("{}\nTM1=$TM2\nprepare_transfer 5", helpers.join("\n"));
    Ran::of(&mut shell(&strand)).await.says(0, &[]);
    signal(printed["pids"]["tm2"].as_u64().unwrap() as u32, Signal::KILL);
    signal(dev.id().unwrap(), Signal::TERM);
    dev.wait().await?;
    assert_eq!(server.prepared().await?.len(), 2);
    let (mut dev, printed) = start(&mut shell(&dev_line)).await?;
    assent_harness::eventually("the branches to end", async || {
        anyhow::ensure!(server.prepared().await?.is_empty());
        Ok(())
    })
    .await?;

    // A clean stop leaves nothing prepared.
    let cluster = Cluster::load(printed["config"].as_str().unwrap())?;
    let tm = cluster.settings().expect_node("tm1")?.address.clone().unwrap();
    Ran::of(&mut shell(&strand.replace("TM1=$TM2", &format!("TM1={tm}")))).await.says(0, &[]);
    assert_eq!(server.prepared().await?.len(), 2);
    signal(dev.id().unwrap(), Signal::TERM);
    dev.wait().await?;
    assert_eq!(server.prepared().await?, [""; 0]);
    assert_eq!(server.sql("east", "SELECT balance FROM accounts").await?, ["70"]);
    Ok(())
}

#[tokio::test]
async fn dev_refuses_a_bad_database_and_shows_no_password() -> Result<()> {
    let (home, port) = (tempfile::tempdir()?, Port::pick()?);
    let url = format!("postgres://app:hunter2@{}/east?sslmode=disable", port.address());
    for (databases, words) in [
        (vec![url.clone()], "takes NAME=URL"),
        (vec![format!("tm1={url}")], "two nodes are called tm1"),
        (vec![format!("east={url}"), format!("east={url}")], "two nodes are called east"),
        (vec![format!("a=sqlite{url}")], "is not a database URL"),
    ] {
        let mut dev = program(ASSENT, home.path());
        dev.args(["dev", "--participants=1", "--backups=0"]);
        let ran = Ran::of(dev.args(databases.iter().map(|d| format!("--database={d}")))).await;
        ran.says(2, &[words]);
        assert!(!ran.err.contains("hunter2"), "{ran:?}");
    }
    Ok(())
}
