//! What one transaction leaves on a connection, for the next or for a pooler's other clients.

use std::time::Duration;

use anyhow::Result;
use assent_client::{CauseKind, Error};
use assent_harness::{Engine, PgBouncer};
use assent_participant::tokio_postgres::{self, NoTls, SimpleQueryMessage};

use super::bank::{Bank, Open, aborted, adding, ask, cent, private, raw, refuses, strand};
use crate::support::checks_clean;

on! {
    all: a_late_statement_leaves_no_reply_behind no_command_changes_the_next_session
        no_service_changes_the_next_session;
    postgres: a_pooler_in_session_mode_gets_its_sessions_back_clean
        a_pooler_that_shares_sessions_is_refused;
    xa: a_cancelled_call_ends_its_connection;
    mariadb: ;
}

const ONE: &str = "pool_size = 1\nallow_raw_sql = true";

/// On MariaDB, each later reply was then that of the statement before.
async fn a_late_statement_leaves_no_reply_behind(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch(ONE).await;
    let slow = bank.pick(
        "UPDATE accounts SET cents = 0 FROM pg_sleep($1) WHERE id = 3",
        "UPDATE accounts SET cents = SLEEP(?) WHERE id = 3",
    );
    for seconds in ["0.51", "0.55", "0.6", "0.7", "5"] {
        let mut tx = local.client().begin().await?;
        tx.add("db", "sql", [slow, seconds]).set_timeout(Duration::from_millis(500));
        assert!(tx.commit().await.is_err_and(|error| error.is_retryable()));
        aborted(adding(&local, 1, 99).await?.commit().await, CauseKind::Rejected, "0 rows");
        assert_eq!(ask(&local, &["SELECT cents FROM accounts WHERE id = 2"]).await?, ["100"]);
        adding(&local, 1, 1).await?.commit().await?;
    }
    checks_clean(&mut local).await;
    bank.ends_with([105, 100, 100]).await
}

async fn a_cancelled_call_ends_its_connection(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, service) = bank.embed(1).await?;
    let (held, tx) = (bank.hold(&cent(3)).await?, local.client().begin().await?);
    let (mut branch, blocked) = (service.run(&tx, &cent(1)).await?, cent(3));
    tokio::select! {
        result = branch.run(&blocked) => panic!("it did not wait: {result:?}"),
        waiting = bank.has_waiters(1) => waiting?,
    }
    drop(held); // The reply is now on its way, and must not be taken for the next call's.
    let Open::MySql(mut branch) = branch else { unreachable!() };
    assert!(branch.query::<i64>("SELECT 7").await.is_err());
    branch.done().await?;
    aborted(tx.commit().await, CauseKind::Rejected, "cancelled");
    bank.ends_with([100; 3]).await
}

/// SQL that changes a session, and a query that shows the change.
async fn changes(bank: &Bank<'_>) -> Result<Vec<(&'static str, &'static str)>> {
    if bank.engine.is_postgres() {
        bank.sql("CREATE SEQUENCE s").await?;
        bank.sql(
            "CREATE FUNCTION last() RETURNS int8 LANGUAGE plpgsql AS \
             'BEGIN RETURN lastval(); EXCEPTION WHEN OTHERS THEN RETURN 0; END'",
        )
        .await?;
        return Ok(vec![
            (
                "SELECT set_config('TimeZone', 'Asia/Tokyo', false)",
                "SELECT current_setting('TimeZone')",
            ),
            ("DO 'BEGIN SET search_path = nowhere; END'", "SELECT count(*) FROM accounts"),
            ("SELECT set_config('role', 'pg_database_owner', false)", "SELECT current_user"),
            (
                "SELECT pg_advisory_lock(7)",
                "SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND objid = 7",
            ),
            ("SELECT nextval('s')", "SELECT last()"),
            (
                "DO 'BEGIN EXECUTE ''PREPARE mine AS SELECT 1''; END'",
                "SELECT count(*) FROM pg_prepared_statements WHERE name = 'mine'",
            ),
            ("DO 'BEGIN EXECUTE ''DEALLOCATE ALL''; END'", "SELECT 1"),
        ]);
    }
    bank.sql("CREATE PROCEDURE loosen() SET SESSION foreign_key_checks = 0, time_zone = '+09:00'")
        .await?;
    bank.sql("CREATE TABLE numbered (n INT AUTO_INCREMENT PRIMARY KEY)").await?;
    Ok(vec![
        ("SELECT @mine := 7", "SELECT @mine IS NULL"),
        ("CALL loosen()", "SELECT @@foreign_key_checks, @@time_zone"),
        ("SELECT GET_LOCK(DATABASE(), 0)", "SELECT IS_FREE_LOCK(DATABASE())"),
        ("INSERT INTO numbered VALUES ()", "SELECT LAST_INSERT_ID()"),
        ("CREATE TEMPORARY TABLE accounts (n INT)", "SELECT count(*) FROM accounts"),
    ])
}

async fn no_command_changes_the_next_session(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (changes, local) = (changes(&bank).await?, bank.launch(ONE).await);
    let (write, fail) = (cent(1), "UPDATE accounts SET cents = -1");
    for (change, show) in changes {
        let before = ask(&local, &[show]).await?;
        // In a branch that may only read, in one that commits, and in one that aborts.
        for steps in [&[&[change][..]][..], &[&[&write], &[change]], &[&[change], &[fail]]] {
            let ended = raw(&local, steps).await;
            assert!(matches!(ended, Ok(_) | Err(Error::Aborted { .. })), "{change}: {ended:?}");
            assert_eq!(ask(&local, &[show]).await?, before, "after {steps:?}");
        }
    }
    // The connection is reused all the same.
    let id = [bank.pick("SELECT pg_backend_pid()", "SELECT CONNECTION_ID()")];
    let mut ids = Vec::new();
    for _ in 0..10 {
        ids.push(raw(&local, &[&[&write], &id]).await?.outputs[1].rows.clone());
    }
    assert!(ids.windows(2).any(|pair| pair[0] == pair[1]), "{ids:?}");
    Ok(())
}

async fn no_service_changes_the_next_session(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (mut changes, (local, service)) = (changes(&bank).await?, bank.embed(1).await?);
    changes.extend(bank.pick(
        [
            (
                "PREPARE mine AS SELECT 1",
                "SELECT count(*) FROM pg_prepared_statements WHERE from_sql",
            ),
            ("ROLLBACK; SET TimeZone = 'Asia/Tokyo'", "SELECT current_setting('TimeZone')"),
        ],
        [
            ("USE information_schema", "SELECT DATABASE()"),
            ("SET NAMES latin1", "SELECT length('é'), char_length('é')"),
        ],
    ));
    let show = async |sql: &str| -> Result<String> {
        let tx = local.client().begin().await?;
        Ok(match service.run(&tx, "SELECT 1").await? {
            Open::Postgres(branch) => format!("{:?}", branch.simple_query(sql).await?),
            Open::MySql(mut branch) => {
                let rows = branch.query::<assent_participant::mysql_async::Row>(sql).await?;
                format!("{:?}", rows.into_iter().map(|row| row.unwrap()).collect::<Vec<_>>())
            }
        })
    };
    for (change, sql) in changes {
        let before = show(sql).await?;
        for commit in [true, false] {
            let tx = local.client().begin().await?;
            let mut branch = service.run(&tx, &cent(1)).await?;
            // MySQL refuses a temporary table in a branch.
            if branch.run(change).await.is_ok() && commit {
                branch.done().await?;
                let _ = tx.commit().await;
            } else {
                drop(branch);
            }
            assert_eq!(show(sql).await?, before, "after {change}");
        }
    }
    Ok(())
}

/// The settings and prepared statements of the sessions that ten clients of a pooler get at once.
async fn leftovers(url: &str) -> Result<Vec<String>> {
    let sql = "BEGIN; SELECT name FROM pg_settings WHERE source = 'session' \
               AND name NOT IN ('application_name', 'client_encoding') AND name NOT LIKE 'transaction%' \
               UNION ALL SELECT statement FROM pg_prepared_statements";
    let (mut clients, mut found) = (Vec::new(), Vec::new());
    for _ in 0..10 {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
        tokio::spawn(connection);
        for message in client.simple_query(sql).await? {
            if let SimpleQueryMessage::Row(row) = message {
                found.extend(row.get(0).map(String::from));
            }
        }
        clients.push(client);
    }
    Ok(found)
}

async fn a_pooler_in_session_mode_gets_its_sessions_back_clean(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut bank = Bank::on(&server).await?;
    // The pooler sets the client's encoding with SET, and does no cleaning of its own here.
    let latin = format!("ALTER DATABASE {} SET client_encoding = 'LATIN1'", bank.name);
    bank.sql(&latin).await?;
    let settings = ["pool_mode=session", "server_reset_query="];
    let pooler = PgBouncer::start(&*bank.server().await, &settings).await?;
    bank.url = server.read().await.url_at(&pooler.address(), &bank.name);
    let mut local = bank.launch("allow_raw_sql = true").await;
    strand(&mut local, "coordinator.after-decision").await?;
    // A participant that is killed in the middle of a call cannot clean up, so only a pooler could.
    assert!(local.stop("db").await?.success());
    local.start_rest().await?;
    for _ in 0..3 {
        adding(&local, 1, 2).await?.commit().await?;
        assert_eq!(ask(&local, &["SELECT length($1), chr(233)", "é"]).await?, ["1\té"]);
        assert!(raw(&local, &[&["UPDATE accounts SET cents = -1"]]).await.is_err());
    }
    bank.ends_with([105, 103, 100]).await?;
    local.wait_settled().await?;
    local.stop("db").await?;
    assert_eq!(leftovers(&bank.url).await?, [""; 0]);
    Ok(())
}

async fn a_pooler_that_shares_sessions_is_refused(engine: Engine) -> Result<()> {
    let mut bank = Bank::new(engine).await?;
    for order in ["server_round_robin=0", "server_round_robin=1"] {
        let server = bank.server().await;
        let pooler = PgBouncer::start(&server, &["pool_mode=transaction", order]).await?;
        bank.url = server.url_at(&pooler.address(), &bank.name);
        refuses(&bank, bank.node("db"), &["pool_mode = session"]).await?;
        assert_eq!(leftovers(&bank.url).await?, [""; 0]);
    }
    Ok(())
}
