//! A statement means what it means in the server's own client.

use anyhow::Result;
use assent_client::CauseKind;
use assent_harness::Engine;
use serde_json::json;

use super::bank::{Bank, Open, aborted, ask, raw};
use crate::support::{assent, wait_log};

on! {
    all: comments_and_quotes_are_the_servers results_are_those_of_the_own_client
        bytes_print_without_loss a_malformed_number_is_invalid statements_survive_migrations
        expect_rows_counts_alike only_passing_errors_are_retryable;
    postgres: a_step_sees_the_steps_before_it literals_are_read_anew_each_time
        a_named_statement_follows_migrations_that_a_prepared_one_would_miss;
    xa: backslashes_follow_the_mode;
    mariadb: ;
}

const RAW: &str = "pool_size = 1\nallow_raw_sql = true\n";

async fn comments_and_quotes_are_the_servers(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let tagged = "statements.tagged.sql = \"/* shop */ -- checkout\\nSELECT 1\"";
    let local = bank.launch(&format!("{RAW}{tagged}")).await;
    assent(&local, &["tx", "db: tagged"]).await.says(0, &["tagged -> 1"]);
    let own = bank.pick(
        ["/* a /* b */ COMMIT */ SELECT 1", "SELECT $$it's :v ?$$"],
        ["# it's\nSELECT 'k:v'", "SELECT 6/'2', 1--'1', /* it's **/ 'k:v' AS `a:b`"],
    );
    for sql in own.into_iter().chain(["SELECT 5-'1', 'k:v'", "(SELECT 1); -- it's the end"]) {
        assert_eq!(ask(&local, &[sql]).await?, bank.sql(sql).await?, "{sql}");
    }
    let hidden = bank.pick("/* /* */ SELECT */ COMMIT", "/*!99999 SELECT */ COMMIT");
    aborted(raw(&local, &[&[hidden]]).await, CauseKind::Invalid, "must begin");
    Ok(())
}

async fn results_are_those_of_the_own_client(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (schema, queries): (_, &[&str]) = bank.pick(
        (
            "CREATE TYPE mood AS ENUM ('ok'); CREATE TYPE pair AS (a int, b aclitem); \
             CREATE DOMAIN blob AS bytea; \
             CREATE PROCEDURE twice(INOUT p pair) LANGUAGE plpgsql AS 'BEGIN p.a := 2 * p.a; END'",
            &[
                "SELECT true, 1.50::numeric, 1e-320::float8, 12.34::money, '{1,2}'::int[], '(1,2)'::point",
                "SELECT 'ok'::mood, '{ok}'::mood[], interval '1 year -2 days', '0/10'::pg_lsn, 'accounts'::regclass",
                "SELECT (id, 'a \"b\"', (1, 2)), array[(id, cents)] FROM accounts ORDER BY id",
                "SELECT 'app=r/app'::aclitem, (1, 'app=r/app')::pair, 'x'::cstring",
                "SELECT ''::tsquery, ''::int2vector",
                "SELECT ev_action FROM pg_rewrite ORDER BY oid LIMIT 1",
                "UPDATE accounts SET cents = cents WHERE id = 1 RETURNING (id, cents), accounts",
                "CALL twice('(2,)')",
            ][..],
        ),
        (
            "CREATE TABLE t (f FLOAT, g FLOAT(7, 2), z INT(5) ZEROFILL, y YEAR, d DOUBLE(10, 3), j JSON, \
                s DATETIME(2), i TIME(1), u BIGINT UNSIGNED); \
             INSERT INTO t VALUES (16777216, 1.1, 3, 0, 2, '[1]', '2024-02-29 01:02:03.5', '-838:59:58.5', 18446744073709551615), \
                (1.2345678e-10, 1, 1, 2024, -1, '{}', '2024-02-29', '0', 0), (1e20, 0, 0, 1, 0, '1', '1000-01-01', '1', 1)",
            &[
                "SELECT * FROM t",
                "SELECT 1e15, 1e14, 123456789012345678e0, 1e-15, 1e-16, -1.5e300, 1234567890123456.7e0, 0.1e0 + 0.2e0",
                "SELECT f * 2, g / 3, 1 / 3, round(d, 1), s + INTERVAL 1 DAY, date(s), timediff(s, s) FROM t",
            ][..],
        ),
    );
    bank.sql(schema).await?;
    let local = bank.launch(RAW).await;
    for sql in queries {
        assert_eq!(ask(&local, &[sql]).await?, bank.sql(sql).await?, "{sql}");
    }
    if engine.is_postgres() {
        // Arguments stay values, and bytes stay bytes, beside a result that must travel as text.
        let text = "it's \\ é😀'); COMMIT; --";
        let sql = "SELECT ROW(1), $1::text, $2::bytea, length($3::blob)";
        for output in ["hex", "escape"] {
            let choose = ["SELECT set_config('bytea_output', $1, true)", output];
            let committed = raw(&local, &[&choose, &[sql, text, text, "\\x41"]]).await?;
            let row = ["(1)", text, text, "4"].map(|value| Some(value.as_bytes().to_vec()));
            assert_eq!(committed.outputs[1].rows, [row]);
        }
        assert_eq!(ask(&local, &["SELECT length($1::blob)", "\\x41"]).await?, ["4"]);
    }
    Ok(())
}

async fn bytes_print_without_loss(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let sql = bank.pick(
        r"SELECT '\xff5c41'::bytea, '\xfe'::bytea, '\x5c786665'::bytea",
        "SELECT X'ff5c41', X'fe', X'5c786665'",
    );
    let local = bank.launch(&format!("statements.bytes.sql = {sql:?}")).await;
    let printed = assent(&local, &["--json", "tx", "db: bytes"]).await.json(0);
    assert_eq!(printed["results"], json!([[[r"\xff\x5cA", r"\xfe", r"\xfe"]]]));
    assert_eq!(printed["escaped"], json!([[0, 0, 0], [0, 0, 1]]));
    Ok(())
}

async fn a_malformed_number_is_invalid(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    bank.sql("CREATE TABLE t (id BIGINT PRIMARY KEY); INSERT INTO t VALUES (0), (1)").await?;
    let (local, mark) = (bank.launch(RAW).await, bank.pick("$1", "?"));
    let long = format!("1{}", "x".repeat(300));
    for statement in ["DELETE FROM t", "SELECT * FROM t", "UPDATE t SET id = id + 5"] {
        let sql = format!("{statement} WHERE id = {mark}");
        for bad in ["abc", "1abc", "", "é", "1'\n", &long] {
            aborted(raw(&local, &[&[&sql, bad]]).await, CauseKind::Invalid, "SQLSTATE 22");
        }
    }
    if !engine.is_postgres() {
        let changed = ["DELETE FROM t WHERE id = lower(trim(?))", " Abc"];
        aborted(raw(&local, &[&changed]).await, CauseKind::Invalid, "SQLSTATE 22");
    }
    bank.shows("SELECT id FROM t ORDER BY id", &["0", "1"]).await
}

async fn statements_survive_migrations(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    bank.sql("CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 0)").await?;
    let local = bank.launch(RAW).await;
    let set = format!("UPDATE t SET v = {} WHERE id = 1", bank.pick("$1", "?"));
    let time = bank.pick("TIMESTAMP", "DATETIME");
    // Under the type before it, each value would be refused, or silently lose something.
    for (kind, value) in [
        ("INT", "7"),
        ("BIGINT", "9000000000"),
        ("VARCHAR(30)", "007"),
        ("DATE", "2024-02-29"),
        (time, "2024-02-29 01:02:03"),
    ] {
        bank.sql(&format!("ALTER TABLE t DROP v; ALTER TABLE t ADD v {kind}")).await?;
        for _ in 0..2 {
            raw(&local, &[&[&set, value]]).await?;
            assert_eq!(ask(&local, &["SELECT * FROM t"]).await?, [format!("1\t{value}")]);
        }
    }
    bank.sql("ALTER TABLE t ADD w INT DEFAULT 5").await?;
    assert_eq!(ask(&local, &["SELECT * FROM t"]).await?, ["1\t2024-02-29 01:02:03\t5"]);
    if engine.is_postgres() {
        // One type cannot be read back in binary, and the other cannot even be sent.
        for (kind, value) in [("tsquery", ""), ("aclitem", "app=r/app")] {
            bank.sql("ALTER TABLE t DROP w").await?;
            ask(&local, &["SELECT * FROM t"]).await?;
            bank.sql(&format!("ALTER TABLE t ADD w {kind}; UPDATE t SET w = '{value}'")).await?;
            assert_eq!(
                ask(&local, &["SELECT * FROM t"]).await?,
                bank.sql("SELECT * FROM t").await?
            );
        }
    }
    Ok(())
}

async fn a_named_statement_follows_migrations_that_a_prepared_one_would_miss(
    engine: Engine,
) -> Result<()> {
    let bank = Bank::new(engine).await?;
    bank.sql(
        "CREATE SCHEMA app; CREATE TABLE public.t (v INT, half INT); INSERT INTO t VALUES (7, 0)",
    )
    .await?;
    let local = bank
        .launch(&format!("{RAW}statements.halve.sql = 'UPDATE t SET half = $1 / 2 WHERE v = $1'"))
        .await;
    let halve = async || {
        let mut tx = local.client().begin().await?;
        tx.add("db", "halve", ["7"]);
        tx.commit().await
    };
    halve().await?;
    bank.shows("SELECT half FROM public.t", &["3"]).await?;
    // The argument would stay an integer, and the division with it.
    bank.sql("ALTER TABLE public.t ALTER v TYPE NUMERIC, ALTER half TYPE NUMERIC(2, 1)").await?;
    halve().await?;
    bank.shows("SELECT half FROM public.t", &["3.5"]).await?;
    // The role's own schema comes first in the search path, but a new table there changes no plan.
    bank.sql("CREATE TABLE app.t (v INT, half INT); INSERT INTO app.t VALUES (7, 0)").await?;
    halve().await?;
    bank.shows("SELECT half FROM app.t", &["3"]).await
}

async fn a_step_sees_the_steps_before_it(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch(RAW).await;
    let steps: [&[&str]; 4] = [
        &["CREATE SCHEMA tenant"],
        &["SELECT set_config('search_path', $1, true)", "tenant"],
        &["CREATE TABLE t (n INT)"],
        &["INSERT INTO t VALUES ($1)", "7"],
    ];
    raw(&local, &steps).await?;
    bank.shows("SELECT n FROM tenant.t", &["7"]).await
}

async fn expect_rows_counts_alike(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let update = bank.pick(
        "ON CONFLICT (id) DO UPDATE SET cents = excluded.cents",
        "ON DUPLICATE KEY UPDATE cents = VALUES(cents)",
    );
    let (one, two) =
        (bank.pick("(4, $1)", "(4, ?)"), bank.pick("(4, $1), (5, 1)", "(4, ?), (5, 1)"));
    let statements = [
        ("one", format!("INSERT INTO accounts VALUES {one} {update}"), 1),
        ("two", format!("INSERT INTO accounts VALUES {two} {update}"), 2),
        (
            "other",
            bank.pick(
                format!("INSERT INTO accounts VALUES {one} {update}"),
                format!("REPLACE INTO accounts VALUES {one}"),
            ),
            1,
        ),
        ("call", "CALL nothing()".into(), 1),
    ];
    bank.sql(
        bank.pick(
            "CREATE PROCEDURE nothing() AS '' LANGUAGE sql",
            "CREATE PROCEDURE nothing() DO 0",
        ),
    )
    .await?;
    let key = |(name, sql, rows): &(_, String, _)| {
        format!("statements.{name} = {{ sql = {sql:?}, expect_rows = {rows} }}\n")
    };
    let local = bank.launch(&statements.iter().map(key).collect::<String>()).await;
    wait_log(&local, "db", "statements.call: `expect_rows` cannot count").await;
    // A row that is new, changed, and the same as before.
    for work in ["one 1", "one 2", "one 2", "two 3", "two 4", "two 4", "other 5", "other 5"] {
        assent(&local, &["tx", &format!("db: {work}")]).await.says(0, &["committed"]);
    }
    bank.shows("SELECT cents FROM accounts WHERE id > 3 ORDER BY id", &["5", "1"]).await
}

async fn only_passing_errors_are_retryable(engine: Engine) -> Result<()> {
    use CauseKind::{Conflict, Invalid, Rejected, Timeout, Unavailable};
    let bank = Bank::new(engine).await?;
    let (local, _held) = (bank.launch(RAW).await, bank.hold(&super::bank::cent(3)).await?);
    let mut cases = vec![
        ("SELECT 1 FROM accounts WHERE id = 3 FOR UPDATE NOWAIT", Conflict),
        ("SELECT id FROM accounts WHERE sum(cents) > 1", Invalid),
        ("SELECT id FROM accounts a, accounts b", Invalid),
    ];
    if engine.is_postgres() {
        cases.extend([
            ("SELECT lastval()", Invalid),
            ("DO 'BEGIN RAISE SQLSTATE ''U0001''; END'", Rejected),
            ("DO 'BEGIN RAISE serialization_failure; END'", Conflict),
            ("DO 'BEGIN RAISE EXCEPTION ''no connection to parameter''; END'", Rejected),
            ("SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(9)", Timeout),
            ("SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(9)", Unavailable),
        ]);
    } else {
        bank.sql("CREATE PROCEDURE refuse() SIGNAL SQLSTATE '99001'").await?;
        bank.sql("CREATE PROCEDURE numbered() SIGNAL SQLSTATE '45000' SET MYSQL_ERRNO = 30001")
            .await?;
        bank.sql("CREATE PROCEDURE die() KILL CONNECTION_ID()").await?;
        cases.extend([
            ("CALL numbered()", Rejected),
            ("SELECT repeat('x', @@max_allowed_packet), repeat('x', 1000)", Invalid),
            ("SELECT 'a' COLLATE utf8mb4_bin = 'a' COLLATE utf8mb4_general_ci", Invalid),
            ("CALL refuse()", Rejected),
            ("CALL die()", Unavailable),
        ]);
    }
    for (sql, kind) in cases {
        aborted(raw(&local, &[&[sql]]).await, kind, "");
    }
    Ok(())
}

async fn literals_are_read_anew_each_time(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch(RAW).await;
    let (now, noon) =
        (["SELECT 'now'::timestamptz = now()"], ["SELECT '2024-01-01 12:00'::timestamptz"]);
    let zone = |name| ["SELECT set_config('TimeZone', $1, true)", name];
    for (name, offset) in [("Asia/Tokyo", "+09"), ("UTC", "+00"), ("Asia/Tokyo", "+09")] {
        let steps: [&[&str]; 4] = [&now, &zone(name), &noon, &zone("America/Lima")];
        let outputs = raw(&local, &steps).await?.outputs;
        assert_eq!(outputs[0].value(), Some(&b"t"[..]));
        assert_eq!(outputs[2].value(), Some(format!("2024-01-01 12:00:00{offset}").as_bytes()));
    }
    Ok(())
}

async fn backslashes_follow_the_mode(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, service) = bank.embed(1).await?;
    let tx = local.client().begin().await?;
    let branch = service.run(&tx, "SET sql_mode = 'NO_BACKSLASH_ESCAPES'").await?;
    let Open::MySql(mut branch) = branch else { unreachable!() };
    let row = branch.exec_first(r"SELECT REPLACE('a\b', '\', '/'), 'a-/b:c'", ()).await?;
    assert_eq!(row, Some(("a/b".to_owned(), "a-/b:c".to_owned())));
    Ok(())
}
