//! PostgreSQL, MariaDB and MySQL as resources, on real servers. Run with `--ignored databases::`.

/// Makes a test of each function: for all engines, for PostgreSQL, for the two that have XA, and
/// for MariaDB.
macro_rules! on {
    (all: $($all:ident)*; postgres: $($pg:ident)*; xa: $($xa:ident)*; mariadb: $($maria:ident)*;) => {
        on!(postgres, Postgres, $($all)* $($pg)*);
        on!(mariadb, MariaDb, $($all)* $($xa)* $($maria)*);
        on!(mysql, MySql, $($all)* $($xa)*);
    };
    ($module:ident, $engine:ident, $($test:ident)*) => {
        mod $module {$(
            #[tokio::test]
            #[ignore = "needs a database server: see docs/databases.md"]
            async fn $test() -> anyhow::Result<()> {
                super::$test(assent_harness::Engine::$engine).await
            }
        )*}
    };
}

mod bank;
mod branches;
mod defaults;
mod failover;
mod guide;
mod joined;
mod locks;
mod logins;
mod meaning;
mod recovery;
mod servers;
mod sessions;
mod statements;
