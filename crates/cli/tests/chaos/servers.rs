//! The replicas, relay and pooler that failovers are staged with do what they promise.

use std::time::Duration;

use anyhow::{Result, ensure};
use assent_harness::{DatabaseServer, Engine, PgBouncer, Relay, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

/// How long something must fail to happen before it counts as held up.
const HELD_UP: Duration = Duration::from_secs(1);

/// How long something that must happen may take.
const LIMIT: Duration = Duration::from_secs(30);

async fn prepare(server: &DatabaseServer, row: u32) -> Result<()> {
    let (insert, id) = (format!("INSERT INTO t VALUES ({row})"), format!("'branch-{row}'"));
    let sql = match server.engine().is_postgres() {
        true => format!("BEGIN; {insert}; PREPARE TRANSACTION {id}"),
        false => format!(
            "XA START {id}, x'00ff', 7; {insert}; XA END {id}, x'00ff', 7; XA PREPARE {id}, x'00ff', 7"
        ),
    };
    server.sql("x", &sql).await.map(drop)
}

async fn commit_the_only_branch(server: &DatabaseServer) -> Result<()> {
    let prepared = server.prepared().await?;
    assert_eq!(prepared.len(), 1, "{prepared:?}");
    let commit = if server.engine().is_postgres() { "COMMIT PREPARED" } else { "XA COMMIT" };
    server.sql("x", &format!("{commit} {}", prepared[0])).await.map(drop)
}

async fn rows(server: &DatabaseServer) -> Result<String> {
    Ok(server.sql("x", "SELECT n FROM t ORDER BY n").await?.join(" "))
}

async fn is_read_only(server: &DatabaseServer) -> Result<bool> {
    let sql = match server.engine().is_postgres() {
        true => "SELECT pg_is_in_recovery()::int",
        false => "SELECT @@read_only + 0",
    };
    Ok(server.admin("", sql).await? == ["1"])
}

/// Fails over from the first server to the second, and then switches over to a third.
async fn replicas_take_over(engine: Engine) -> Result<()> {
    let mut first = DatabaseServer::start(engine).await?;
    first.create_database("x").await?;
    first.sql("x", "CREATE TABLE t (n INT PRIMARY KEY)").await?;
    prepare(&first, 1).await?;

    let mut second = first.replica(true).await?;
    if !engine.is_postgres() {
        assert_eq!(second.prepared().await?, first.prepared().await?);
    }
    commit_the_only_branch(&first).await?;
    second.catch_up(&first).await?;
    assert_eq!(rows(&second).await?, "1");

    first.restart().await?;
    second.restart().await?;
    assert!(is_read_only(&second).await? && !is_read_only(&first).await?);
    second.pause_replication().await?;
    {
        let mut insert = std::pin::pin!(first.sql("x", "INSERT INTO t VALUES (2)"));
        assert!(timeout(HELD_UP, &mut insert).await.is_err(), "the primary did not wait");
        assert_eq!(rows(&second).await?, "1");
        second.resume_replication().await?;
        timeout(LIMIT, insert).await??;
    }

    prepare(&first, 3).await?;
    if engine == Engine::MariaDb {
        // Its XA PREPARE does not wait for the replica. A later write does, and so confirms the branch too.
        first.sql("x", "INSERT INTO t VALUES (0); DELETE FROM t WHERE n = 0").await?;
    }
    first.kill()?;
    second.promote().await?;
    commit_the_only_branch(&second).await?;
    second.restart().await?;
    assert!(!is_read_only(&second).await?);
    timeout(LIMIT, prepare(&second, 4)).await??;

    let mut third = second.replica(false).await?;
    third.pause_replication().await?;
    timeout(LIMIT, second.sql("x", "INSERT INTO t VALUES (5)")).await??;
    third.resume_replication().await?;
    second.demote().await?;
    assert!(is_read_only(&second).await?);
    third.catch_up(&second).await?;
    third.promote().await?;
    commit_the_only_branch(&third).await?;
    assert_eq!(rows(&third).await?, "1 2 3 4 5");
    Ok(())
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_standbys_take_over() -> Result<()> {
    replicas_take_over(Engine::Postgres).await
}

#[tokio::test]
#[ignore = "needs MariaDB"]
async fn mariadb_replicas_take_over() -> Result<()> {
    replicas_take_over(Engine::MariaDb).await
}

#[tokio::test]
#[ignore = "needs MySQL"]
async fn mysql_replicas_take_over() -> Result<()> {
    replicas_take_over(Engine::MySql).await
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn pgbouncer_takes_its_settings_and_the_password_of_app() -> Result<()> {
    let server = DatabaseServer::start(Engine::Postgres).await?;
    server.create_database("x").await?;
    let pooler =
        PgBouncer::start(&server, &["pool_mode=transaction", "server_reset_query="]).await?;
    let url = server.url_at(&pooler.address(), "x");
    let set = ["-XAtq", "-c", "SET lock_timeout = '7s'", &url];
    let show = ["-XAtq", "-c", "SHOW lock_timeout", &url];
    let psql = async |args| {
        // Variables such as PGHOSTADDR must not lead it to another server.
        let mut psql = tokio::process::Command::new("psql");
        psql.env_clear().env("PATH", "/usr/local/bin:/usr/bin:/bin").args(args).output().await
    };
    assert!(psql(set).await?.status.success());
    // With no reset, the second client inherits the first one's session.
    assert_eq!(String::from_utf8(psql(show).await?.stdout)?.trim(), "7s");

    let address = pooler.address();
    drop(pooler);
    eventually("the pooler to end", async || {
        ensure!(TcpStream::connect(&address).await.is_err(), "it still listens");
        Ok(())
    })
    .await
}

/// Connects through the relay, and returns the client's end and the server's.
async fn connect(relay: &Relay, server: &TcpListener) -> Result<(TcpStream, TcpStream)> {
    let client = TcpStream::connect(relay.address()).await?;
    Ok((client, timeout(LIMIT, server.accept()).await??.0))
}

#[tokio::test]
async fn a_relay_moves_and_falls_silent() -> Result<()> {
    let old = TcpListener::bind("127.0.0.1:0").await?;
    let new = TcpListener::bind("127.0.0.1:0").await?;
    let relay = Relay::start(old.local_addr()?.port()).await?;
    let (mut client, mut server) = connect(&relay, &old).await?;

    relay.point_to(new.local_addr()?.port());
    let mut open = Vec::new();
    for _ in 0..100 {
        open.push(connect(&relay, &new).await?);
    }
    client.write_u8(1).await?;
    assert_eq!(timeout(LIMIT, server.read_u8()).await??, 1);

    relay.silence();
    let mut refused = TcpStream::connect(relay.address()).await?;
    assert!(timeout(LIMIT, refused.read_u8()).await?.is_err());
    relay.point_to(old.local_addr()?.port());
    connect(&relay, &old).await?;
    server.write_u8(2).await?;
    drop(server);
    assert!(timeout(HELD_UP, client.read_u8()).await.is_err(), "a byte or a close came through");
    Ok(())
}
