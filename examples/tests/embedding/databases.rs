//! The two-database transfer, and held branches, on real servers.

use anyhow::{Result, ensure};
use assent_client::Protocol;
use assent_harness::{DatabaseServer, Engine, eventually};
use assent_participant::{MySql, Postgres};
use tokio::process::Command;

use crate::Site;

async fn bank(server: &DatabaseServer, name: &str, account: &str) -> Result<String> {
    let url = server.create_database(name).await?;
    let sql = format!(
        "CREATE TABLE accounts (name varchar(9) PRIMARY KEY, balance bigint CHECK (balance >= 0));
         INSERT INTO accounts VALUES ('{account}', 25)"
    );
    server.sql(name, &sql).await?;
    Ok(url)
}

/// Runs an example on two databases. It must print `words`, and leave these balances and nothing prepared.
async fn transfers(
    site: &Site,
    server: &DatabaseServer,
    example: &str,
    urls: [&String; 2],
    words: &str,
    balances: [&str; 2],
) -> Result<()> {
    let mut transfer = Command::new(example);
    transfer.args(urls).env("ASSENT_CONFIG", site.local.config());
    let output = transfer.kill_on_drop(true).output().await?;
    let said = String::from_utf8([output.stdout, output.stderr].concat())?;
    assert!(said.contains(words), "{said}");
    assert_eq!(output.status.success(), words.starts_with("alice"), "{said}");
    for (database, balance) in ["east", "west"].into_iter().zip(balances) {
        assert_eq!(server.sql(database, "SELECT balance FROM accounts").await?, [balance]);
    }
    assert_eq!(server.prepared().await?, [""; 0]);
    Ok(())
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_transfer_changes_both_databases_or_neither() -> Result<()> {
    let (site, server) = (Site::new().await?, DatabaseServer::start(Engine::Postgres).await?);
    let (east, west) = (bank(&server, "east", "alice").await?, bank(&server, "west", "bob").await?);
    let empty = bank(&server, "empty", "nobody").await?;
    for (to, words, balances) in [
        (&west, "alice has 15", ["15", "35"]),
        (&empty, "RowCount", ["15", "35"]),
        (&west, "alice has 5", ["5", "45"]),
        (&west, "accounts_balance_check", ["5", "45"]),
    ] {
        transfers(&site, &server, env!("CARGO_BIN_EXE_transfer"), [&east, to], words, balances)
            .await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_transfer_on_sqlx_pools_changes_both_databases_or_neither() -> Result<()> {
    let (site, server) = (Site::new().await?, DatabaseServer::start(Engine::Postgres).await?);
    let (east, west) = (bank(&server, "east", "alice").await?, bank(&server, "west", "bob").await?);
    let _east = site.embed::<Postgres>("east", east.clone().into()).await?;
    let _west = site.embed::<Postgres>("west", west.clone().into()).await?;
    for (to, words, balances) in [
        (&west, "alice has 15", ["15", "35"]),
        (&east, "not the database of the Assent participant west", ["15", "35"]),
        (&west, "alice has 5", ["5", "45"]),
        (&west, "accounts_balance_check", ["5", "45"]),
    ] {
        transfers(&site, &server, env!("CARGO_BIN_EXE_join"), [&east, to], words, balances).await?;
    }
    Ok(())
}

const EMPTY: &str = "UPDATE accounts SET balance = 0";
const LOCK: &str = "SELECT balance FROM accounts FOR UPDATE NOWAIT";

async fn wait_rolled_back(server: &DatabaseServer) -> Result<()> {
    eventually("the row to be free", async || {
        ensure!(server.sql("east", LOCK).await? == ["25"]);
        Ok(())
    })
    .await
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_abort_frees_a_held_postgres_branch() -> Result<()> {
    let (site, server) = (Site::new().await?, DatabaseServer::start(Engine::Postgres).await?);
    let east = site.embed::<Postgres>("east", bank(&server, "east", "alice").await?.into()).await?;
    let tx = site.begin(Protocol::TwoPhase).await?;
    let held = east.enlist(tx.id()).await?;
    held.execute(EMPTY, &[]).await?;
    assert!(server.sql("east", LOCK).await.is_err());
    drop(tx);
    wait_rolled_back(&server).await?;
    assert!(held.execute(EMPTY, &[]).await.is_err());
    assert!(held.done().await.is_err());
    let tx = site.begin(Protocol::TwoPhase).await?;
    east.within(tx.id(), async |db| Ok(db.execute(EMPTY, &[]).await?)).await?;
    tx.commit().await?;
    assert_eq!(server.sql("east", LOCK).await?, ["0"]);
    Ok(())
}

#[tokio::test]
#[ignore = "needs MariaDB"]
async fn an_abort_frees_a_held_mariadb_branch() -> Result<()> {
    let (site, server) = (Site::new().await?, DatabaseServer::start(Engine::MariaDb).await?);
    let east = site.embed::<MySql>("east", bank(&server, "east", "alice").await?.into()).await?;
    let tx = site.begin(Protocol::TwoPhase).await?;
    let mut held = east.enlist(tx.id()).await?;
    held.query_drop(EMPTY).await?;
    assert!(server.sql("east", LOCK).await.is_err());
    drop(tx);
    wait_rolled_back(&server).await?;
    assert!(held.query_drop(EMPTY).await.is_err());
    assert!(held.done().await.is_err());
    let tx = site.begin(Protocol::TwoPhase).await?;
    east.within(tx.id(), async |db| Ok(db.query_drop(EMPTY).await?)).await?;
    tx.commit().await?;
    assert_eq!(server.sql("east", LOCK).await?, ["0"]);
    Ok(())
}
