//! PostgreSQL and MariaDB as resources, on real servers. Run with `--ignored databases::`.

/// Makes a test of each function, for the engines that are named.
macro_rules! on {
    (Postgres: $($one:ident)*; MariaDb: $($two:ident)*;) => {
        on!(postgres, Postgres, $($one)*);
        on!(mariadb, MariaDb, $($two)*);
    };
    ($module:ident, $engine:ident, $($test:ident)*) => {
        mod $module {$(
            #[tokio::test]
            #[ignore = "needs the packages postgresql and mariadb-server"]
            async fn $test() -> anyhow::Result<()> {
                super::$test(assent_harness::Engine::$engine).await
            }
        )*}
    };
}

mod bank;
mod branches;
mod recovery;
mod servers;
mod statements;
