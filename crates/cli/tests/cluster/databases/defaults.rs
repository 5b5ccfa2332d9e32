//! Servers with unusual modes and defaults, which Assent's own SQL must not depend on, and which
//! its users' statements must get.

use anyhow::Result;
use assent_harness::Engine;

use super::bank::{Bank, adding, adds, ask, private, strand};
use crate::support::{self, checks_clean};

on! {
    all: own_sql_works_under_any_default statements_get_the_defaults;
    postgres: ;
    xa: ;
    mariadb: ;
}

fn unusual(engine: Engine) -> [&'static [&'static str]; 2] {
    match engine {
        Engine::Postgres => [
            &[
                "default_transaction_isolation=serializable",
                "default_transaction_deferrable=on",
                "default_transaction_read_only=on",
            ],
            &[
                "search_path=public,pg_catalog",
                "standard_conforming_strings=off",
                "DateStyle=German",
                "client_min_messages=error",
                "statement_timeout=20s",
                "quote_all_identifiers=on",
                "array_nulls=off",
                "transform_null_equals=on",
            ],
        ],
        Engine::MariaDb => [
            &[
                "sql_mode=ORACLE,EMPTY_STRING_IS_NULL,NO_BACKSLASH_ESCAPES",
                "autocommit=0",
                "completion_type=RELEASE",
            ],
            &[
                "log_bin=bin",
                "sync_binlog=1",
                "binlog_format=STATEMENT",
                "sql_safe_updates=1",
                "max_join_size=10",
                "transaction_isolation=SERIALIZABLE",
                "lc_messages=de_DE",
            ],
        ],
        Engine::MySql => [
            &[
                "sql_mode=ANSI,NO_BACKSLASH_ESCAPES",
                "autocommit=0",
                "completion_type=RELEASE",
                "xa_detach_on_prepare=OFF",
            ],
            &[
                "binlog_format=STATEMENT",
                "max_join_size=10",
                "sql_require_primary_key=ON",
                "transaction_isolation=SERIALIZABLE",
            ],
        ],
    }
}

async fn own_sql_works_under_any_default(engine: Engine) -> Result<()> {
    for settings in unusual(engine) {
        let server = private(engine).await?;
        let bank = Bank::on(&server).await?;
        server.write().await.restart_with(settings).await?;
        if !engine.is_postgres() {
            bank.sql("SET GLOBAL sql_select_limit = 0").await?;
        }
        let mut local = bank.launch("").await;
        strand(&mut local, "coordinator.after-decision").await?;
        local.kill("db")?;
        local.start_rest().await?;
        for _ in 0..3 {
            adds(&local, 1, 2).await?;
        }
        checks_clean(&mut local).await;
        if !engine.is_postgres() {
            let markers = "SELECT count(*) FROM assent_branches_v1 WHERE state = 0 LIMIT 1";
            bank.shows(markers, &["0"]).await?;
            // A replica with a short retention deletes them.
            let short =
                ["transaction", "max_transaction", "retention"].iter().zip(["2s", "2s", "3s"]);
            let shape = short.fold(bank.shape(bank.node("db")), |shape, (key, value)| {
                shape.with(&format!("timeouts.{key}"), value)
            });
            let _purger = support::launch(shape).await;
            let settled = "SELECT count(*) FROM assent_branches_v1 WHERE state = 1 LIMIT 1";
            bank.shows(settled, &["0"]).await?;
        }
        let log = local.log("db");
        assert!(!log.contains("SQLSTATE"), "{settings:?}: {log}");
        bank.shows("SELECT cents FROM accounts ORDER BY id LIMIT 3", &["105", "103", "100"])
            .await?;
    }
    Ok(())
}

async fn statements_get_the_defaults(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let bank = Bank::on(&server).await?;
    let name = &bank.name;
    let collation =
        if engine == Engine::MySql { "utf8mb4_0900_ai_ci" } else { "utf8mb4_general_ci" };
    let stages = bank.pick(
        vec![(
            format!("ALTER ROLE app IN DATABASE {name} SET TimeZone = 'Asia/Tokyo'; ALTER DATABASE {name} SET lock_timeout = '7s'"),
            "SELECT timestamptz '2024-01-01 00:00Z', current_setting('lock_timeout')",
            "2024-01-01 09:00:00+09\t7s".to_owned(),
        )],
        vec![
            (
                "SET GLOBAL time_zone = '+09:00', innodb_lock_wait_timeout = 7".into(),
                "SELECT @@time_zone, @@innodb_lock_wait_timeout, @@collation_connection",
                format!("+09:00\t7\t{collation}"),
            ),
            (
                "SET GLOBAL init_connect = 'SET NAMES utf8mb4 COLLATE utf8mb4_bin, @tenant = 5'".into(),
                "SELECT @tenant, 'a' = 'A'",
                "5\t0".into(),
            ),
        ],
    );
    for (change, sql, row) in stages {
        bank.server().await.admin("", &change).await?;
        let local = bank.launch("pool_size = 1\nallow_raw_sql = true").await;
        // On a new session, and after each way that a branch can end.
        for cents in [1, -500, 1] {
            assert_eq!(ask(&local, &[sql]).await?, [row.as_str()]);
            assert_eq!(adding(&local, cents, 1).await?.commit().await.is_ok(), cents > 0);
        }
    }
    Ok(())
}
