//! Servers that are killed or misconfigured. Each test has its own.

use anyhow::Result;
use assent_client::CauseKind;
use assent_harness::{Engine, LocalCluster};
use assent_participant::mysql_async::prelude::Queryable;
use assent_participant::mysql_async::{Conn, Opts, OptsBuilder};

use super::bank::{Bank, aborted, adding, listed, private, refuses, strand};
use crate::support::{ASSENT, Ran, checks_clean, program, wait_log};

on! {
    all: phase_two_outlasts_the_server a_wrong_setting_is_named
        a_setting_that_turns_unsafe_stops_only_promises;
    postgres: ;
    xa: ;
    mariadb: a_commit_that_only_says_ok_is_not_done;
}

async fn phase_two_outlasts_the_server(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let bank = Bank::on(&server).await?;
    let mut local = bank.launch("").await;
    strand(&mut local, "coordinator.after-decision").await?;
    bank.end_sessions().await?;
    local.start_rest().await?;
    bank.ends_with([105, 100, 100]).await?;

    let id = strand(&mut local, "coordinator.after-decision").await?;
    server.write().await.kill()?;
    local.start_rest().await?;
    listed(&local, id, &["no connection"]).await?;
    assert!(adding(&local, 1, 2).await?.commit().await.is_err_and(|error| error.is_retryable()));
    wait_log(&local, "db", "this node is unable to use its resource").await;
    // The program waits for a database that is down.
    local.kill("db")?;
    local.start("db", &[])?;
    wait_log(&local, "db", "waiting for its database").await;
    server.write().await.restart().await?;
    bank.ends_with([110, 100, 100]).await?;
    checks_clean(&mut local).await;
    Ok(())
}

/// After a reset of the connection that prepared, MariaDB says OK to another's XA COMMIT, commits
/// nothing, and hides the branch until it restarts.
async fn a_commit_that_only_says_ok_is_not_done(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let bank = Bank::on(&server).await?;
    let mut local = bank.launch("").await;
    let id = strand(&mut local, "coordinator.after-decision").await?;
    local.kill("db")?;
    let xid = bank.prepared().await?.remove(0);
    let dirty = "SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED; \
                 SELECT CONCAT_WS(',', QUOTE(owner), stamp, QUOTE(branch), state, session) \
                 FROM assent_branches_v1";
    let marker = bank.sql(dirty).await?.remove(0);
    bank.end_by_hand("ROLLBACK").await?;

    // The same branch again, on a connection that is then treated as the driver's pool would.
    let options = OptsBuilder::from_opts(Opts::from_url(&bank.url)?).prefer_socket(false);
    let mut conn = Conn::new(options).await?;
    conn.query_drop(format!(
        "XA START {xid}; UPDATE accounts SET cents = 105 WHERE id = 1; \
         INSERT INTO assent_branches_v1 VALUES ({marker}); XA END {xid}; XA PREPARE {xid}"
    ))
    .await?;
    assert!(conn.reset().await?);
    local.start_rest().await?;
    let applied = bank.shows("SELECT cents FROM accounts WHERE id = 1", &["105"]);
    tokio::select! {
        stuck = listed(&local, id, &["restart the database server"]) => stuck?,
        applied = applied => {
            applied?;
            eprintln!("this server commits the branch of a connection that was reset");
        }
    }
    server.write().await.restart().await?;
    bank.ends_with([105, 100, 100]).await?;
    checks_clean(&mut local).await;
    Ok(())
}

async fn a_wrong_setting_is_named(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let bank = Bank::on(&server).await?;
    let node = bank.node("db");
    let tables = [
        (node.replace("app:", "app:wrong"), "SQLSTATE 28"),
        (node.replace("@127", "/@127"), "%2F"),
        (node.replace(&bank.name, &format!("{}?colour=red", bank.name)), "unknown parameter"),
        (node.replace(&bank.name, &format!("{}?sslmode=maybe", bank.name)), "verify-full"),
        (node.replace("SELECT cents", "SELECT pence"), "statements.get: "),
        (node.replace("SELECT cents FROM", "COMMIT --"), "statements.get: Assent begins"),
        (node.clone() + "pool_size = 0", "`pool_size` must"),
        (node.replace("://", ":"), "postgres:// or mysql://"),
    ];
    for (table, words) in tables {
        refuses(&bank, table, &[words]).await?;
    }

    // The URL from a file and from a variable reaches the server, which names the statement.
    let wrong = node.replace("SELECT cents", "SELECT pence");
    let from = |key| wrong.replace(&format!("resource = {:?}", bank.url), key);
    refuses(&bank, from("resource_env = 'ORDERS_URL'"), &["set ORDERS_URL"]).await?;
    refuses(&bank, from("resource_file = 'url'"), &["cannot read"]).await?;
    for key in ["resource_env = 'ORDERS_URL'", "resource_file = 'url'"] {
        let local = LocalCluster::new(ASSENT, bank.shape(from(key)))?;
        std::fs::write(local.dir().join("url"), format!("{}\n", bank.url))?;
        let mut command = program(ASSENT, local.dir());
        command.env("ORDERS_URL", &bank.url).args(["participant", "--node", "db", "--config"]);
        Ran::of(command.arg(local.config())).await.says(2, &["pence"]);
    }

    let (revoke, words) = bank.pick(
        ("REVOKE EXECUTE ON FUNCTION pg_prepared_xact FROM PUBLIC".into(), "pg_prepared_xact"),
        (format!("REVOKE DELETE ON {}.* FROM app", bank.name), "grant CREATE, SELECT"),
    );
    bank.server().await.admin(&bank.name, &revoke).await?;
    refuses(&bank, node.clone(), &[words]).await?;

    let settings = bank.pick(
        [("max_prepared_transactions=0", "ALTER SYSTEM SET"), ("fsync=off", "set fsync = on")],
        [
            ("innodb_flush_log_at_trx_commit=0", "set innodb_flush_log_at_trx_commit = 1"),
            ("log_bin=binlog sync_binlog=0", "set sync_binlog = 1"),
        ],
    );
    for (setting, fix) in settings {
        server.write().await.restart_with(&setting.split(' ').collect::<Vec<_>>()).await?;
        refuses(&bank, node.clone(), &[fix]).await?;
    }
    Ok(())
}

async fn a_setting_that_turns_unsafe_stops_only_promises(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let bank = Bank::on(&server).await?;
    let mut local = bank.launch("").await;
    let id = strand(&mut local, "coordinator.after-decision").await?;
    let set = async |value: [&str; 2]| {
        let server = bank.server().await;
        if engine.is_postgres() {
            server.admin("", &format!("ALTER SYSTEM SET fsync = {}", value[0])).await?;
            return server.admin("", "SELECT pg_reload_conf()").await;
        }
        server.admin("", &format!("SET GLOBAL innodb_flush_log_at_trx_commit = {}", value[1])).await
    };
    set(["off", "2"]).await?;
    wait_log(&local, "db", "can lose a prepared branch").await;
    local.start_rest().await?;
    bank.ends_with([105, 100, 100]).await?;
    listed(&local, id, &["can lose a prepared branch"]).await?;
    aborted(adding(&local, 1, 2).await?.commit().await, CauseKind::Invalid, "can lose");
    set(["on", "1"]).await?;
    checks_clean(&mut local).await;
    Ok(())
}
