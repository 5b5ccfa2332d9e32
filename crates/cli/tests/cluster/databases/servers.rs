//! Servers that are killed, misconfigured or behind TLS. Each test has its own.

use std::process::Command;

use anyhow::{Result, ensure};
use assent_harness::{Engine, LocalCluster};
use assent_participant::mysql_async::prelude::Queryable;
use assent_participant::mysql_async::{Conn, Opts, OptsBuilder};

use super::bank::{Bank, adding, listed, private, strand};
use crate::support::{ASSENT, Ran, assent, checks_clean, program, wait_log};

on! {
    Postgres: phase_two_outlasts_the_server a_wrong_setting_is_named tls_is_verified;
    MariaDb: phase_two_outlasts_the_server a_wrong_setting_is_named tls_is_verified
        a_commit_that_only_says_ok_is_not_done;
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

/// Checks that the participant `db` of this table refuses to start, and shows no password.
async fn refuses(bank: &Bank<'_>, table: String, words: &[&str]) -> Result<()> {
    let local = LocalCluster::new(ASSENT, bank.shape(table))?;
    let ran = assent(&local, &["participant", "--node", "db"]).await;
    ran.says(2, words);
    let password = bank.url.split([':', '@']).nth(2).unwrap();
    assert!(!ran.err.contains(password), "{ran:?}");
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
        (node.replace(&bank.name, &format!("{}?sslmode=prefer", bank.name)), "verify-full"),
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
            ("log_bin=binlog", "set sync_binlog = 1"),
        ],
    );
    for (setting, fix) in settings {
        server.write().await.restart_with(&[setting]).await?;
        refuses(&bank, node.clone(), &[fix]).await?;
    }
    Ok(())
}

async fn tls_is_verified(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut bank = Bank::on(&server).await?;
    let dir = tempfile::tempdir()?;
    let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \
                  -addext subjectAltName=IP:127.0.0.1";
    let misnamed = signed.replace("IP:127.0.0.1", "DNS:other");
    for (name, more) in [("ca", ""), ("stranger", ""), ("good", signed), ("misnamed", &misnamed)] {
        let arguments = format!(
            "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
             -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
        );
        let mut openssl = Command::new("openssl");
        let made = openssl.current_dir(&dir).args(arguments.split_whitespace()).output()?;
        ensure!(made.status.success(), "openssl: {}", String::from_utf8_lossy(&made.stderr));
    }
    let serve = async |name: &str| {
        let mut server = server.write().await;
        let [cert, key] = ["pem", "key"].map(|kind| {
            let text = std::fs::read_to_string(dir.path().join(format!("{name}.{kind}"))).unwrap();
            server.write_file(kind, &text).unwrap().display().to_string()
        });
        // From here the server takes nothing but TLS.
        let hba = "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n";
        let hba = server.write_file("hba", hba)?.display().to_string();
        let settings = match engine {
            Engine::Postgres => {
                format!("ssl=on ssl_cert_file={cert} ssl_key_file={key} hba_file={hba}")
            }
            _ => format!("ssl_cert={cert} ssl_key={key} require_secure_transport=on"),
        };
        server.restart_with(&settings.split(' ').collect::<Vec<_>>()).await
    };
    let plain = bank.url.clone();
    let trusting = |name| format!("{plain}?sslrootcert={}/{name}.pem", dir.path().display());

    bank.url = trusting("ca");
    refuses(&bank, bank.node("db"), &["offers no TLS"]).await?;
    serve("misnamed").await?;
    refuses(&bank, bank.node("db"), &["TLS failed", "not valid for name"]).await?;
    serve("good").await?;
    let local = bank.launch("").await;
    adding(&local, 5, 1).await?.commit().await?;
    bank.ends_with([105, 100, 100]).await?;
    bank.url = trusting("stranger") + "&sslmode=require";
    refuses(&bank, bank.node("db"), &["TLS failed", "UnknownIssuer"]).await?;
    bank.url = plain.clone();
    refuses(&bank, bank.node("db"), &["SQLSTATE"]).await
}
