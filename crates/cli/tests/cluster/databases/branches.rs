//! Branches that a service works in itself.

use anyhow::Result;
use assent_client::{CauseKind, Client, Error};
use assent_harness::Engine;
use assent_participant::{Database, MySql, Participant, Postgres, conformance};
use futures_util::TryStreamExt;

use super::bank::{Bank, Open, Service, aborted, cent};

on! {
    all: conforms an_ignored_error_aborts ending_the_transaction_commits_nothing
        a_pool_of_one_survives_every_failure a_deadlock_in_one_database_is_a_conflict;
    postgres: two_databases_commit_as_one a_dropped_stream_that_fails_aborts
        a_deferred_violation_is_a_plain_abort;
    xa: a_row_of_the_wrong_type_is_an_error;
    mariadb: ;
}

async fn conforms(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    bank.sql("CREATE TABLE kv (k VARCHAR(64) PRIMARY KEY, v VARCHAR(64) NOT NULL)").await?;
    let config = || Database::new(&bank.url);
    if engine == Engine::Postgres {
        let put = "INSERT INTO kv VALUES ($1, $2) ON CONFLICT (k) DO UPDATE SET v = $2";
        let checked = conformance::check::<Postgres>(
            config,
            async |work, key, value| Ok(work.execute(put, &[&key, &value]).await.map(drop)?),
            async |work, key| {
                let get = work.prepare_cached("SELECT v FROM kv WHERE k = $1").await?;
                Ok(work.query_opt(&get, &[&key]).await?.map(|row| row.get::<_, String>(0).into()))
            },
        );
        return Ok(checked.await?);
    }
    let put = "INSERT INTO kv VALUES (?, ?) ON DUPLICATE KEY UPDATE v = VALUES(v)";
    let checked = conformance::check::<MySql>(
        config,
        async |work, key, value| Ok(work.exec_drop(put, (key, value)).await?),
        async |work, key| Ok(work.exec_first("SELECT v FROM kv WHERE k = ?", (key,)).await?),
    );
    Ok(checked.await?)
}

async fn two_databases_commit_as_one(engine: Engine) -> Result<()> {
    let (one, two) = (Bank::new(engine).await?, Bank::new(engine).await?);
    let local = crate::support::launch(one.shape(String::new())).await;
    let cluster = local.cluster().clone();

    let east = Participant::<Postgres>::start(&cluster, "east", &one.url).await?;
    let west = Participant::<Postgres>::start(&cluster, "west", &two.url).await?;
    let tx = Client::new(&cluster).begin().await?;
    for (database, cents) in [(&east, -30i64), (&west, 30)] {
        let branch = database.enlist(tx.id()).await?;
        branch.execute("UPDATE accounts SET cents = cents + $1 WHERE id = 1", &[&cents]).await?;
        branch.done().await?;
    }
    tx.commit().await?;

    one.ends_with([70, 100, 100]).await?;
    two.ends_with([130, 100, 100]).await
}

/// PostgreSQL would answer PREPARE with a silent rollback, and MariaDB would commit the rest.
async fn an_ignored_error_aborts(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, service) = bank.embed(1).await?;
    let duplicate = "INSERT INTO accounts VALUES (2, 0)";
    for failing in [duplicate.to_owned(), format!("SELECT 1; {duplicate}")] {
        let tx = local.client().begin().await?;
        let mut branch = service.run(&tx, &cent(1)).await?;
        assert!(branch.run(&failing).await.is_err());
        let _ = branch.run(&cent(3)).await;
        branch.done().await?;
        aborted(tx.commit().await, CauseKind::Rejected, bank.pick("25P02", "SQLSTATE 23000"));
    }
    bank.ends_with([100; 3]).await
}

async fn a_dropped_stream_that_fails_aborts(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, service) = bank.embed(1).await?;
    let tx = local.client().begin().await?;
    let Open::Postgres(branch) = service.run(&tx, &cent(1)).await? else { unreachable!() };
    let second_fails = "SELECT 1 / (2 - n) FROM generate_series(1, 2) n";
    let mut rows = Box::pin(branch.query_raw(second_fails, [0; 0]).await?);
    assert!(rows.try_next().await?.is_some());
    drop(rows);
    branch.done().await?;
    aborted(tx.commit().await, CauseKind::Rejected, "25P02");
    bank.ends_with([100; 3]).await
}

async fn ending_the_transaction_commits_nothing(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, service) = bank.embed(1).await?;
    let endings =
        ["COMMIT", "COMMIT AND CHAIN", "ROLLBACK", "ROLLBACK AND CHAIN", "ROLLBACK; BEGIN"];
    for ending in endings.into_iter().chain(["PREPARE TRANSACTION 'mine'"]) {
        let tx = local.client().begin().await?;
        let mut branch = service.run(&tx, &cent(1)).await?;
        let _ = branch.run(ending).await;
        let _ = branch.run(&cent(2)).await;
        branch.done().await?;
        let result = tx.commit().await;
        assert!(matches!(result, Err(Error::Aborted { .. })), "{ending}: {result:?}");
        bank.ends_with([100; 3]).await?;
    }
    Ok(())
}

async fn a_deferred_violation_is_a_plain_abort(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    bank.sql("CREATE TABLE seats (n INT UNIQUE DEFERRABLE INITIALLY DEFERRED)").await?;
    let twice = "INSERT INTO seats VALUES (1), (1)";
    let mut local = bank.launch(&format!("statements.twice.sql = {twice:?}")).await;
    let mut tx = super::bank::adding(&local, 5, 1).await?;
    tx.add("db", "twice", [""; 0]).add("a", "put", ["key", "value"]);
    aborted(tx.commit().await, CauseKind::Rejected, "SQLSTATE 23505");

    let (replica, tx) = (bank.join(&local, "db", 1).await?, local.client().begin().await?);
    replica.run(&tx, twice).await?.done().await?;
    aborted(tx.commit().await, CauseKind::Rejected, "SQLSTATE 23505");
    local.wait_settled().await?;
    bank.ends_with([100; 3]).await
}

async fn commits_a_cent(client: &Client, service: &Service) -> Result<()> {
    let tx = client.begin().await?;
    service.run(&tx, &cent(1)).await?.done().await?;
    Ok(tx.commit().await.map(drop)?)
}

async fn a_pool_of_one_survives_every_failure(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, service) = bank.embed(1).await?;
    let client = local.client();

    // Dropped; then handed back and aborted.
    drop(service.run(&client.begin().await?, &cent(2)).await?);
    commits_a_cent(&client, &service).await?;
    let tx = client.begin().await?;
    service.run(&tx, &cent(2)).await?.done().await?;
    tx.abort().await?;
    commits_a_cent(&client, &service).await?;

    // Aborted while the service holds it. Its locks are freed, and it can do no more.
    let tx = client.begin().await?;
    let mut branch = service.run(&tx, &cent(2)).await?;
    tx.abort().await?;
    bank.ends_with([102, 100, 100]).await?;
    assert!(branch.run(&cent(2)).await.is_err());
    drop(branch);

    // Cancelled in a wait for a lock, while it holds another, which must be freed.
    let (held, tx) = (bank.hold(&cent(3)).await?, client.begin().await?);
    let (mut branch, blocked) = (service.run(&tx, &cent(1)).await?, cent(3));
    tokio::select! {
        result = branch.run(&blocked) => panic!("it did not wait: {result:?}"),
        waiting = bank.has_waiters(1) => waiting?,
    }
    drop(branch);
    commits_a_cent(&client, &service).await?;
    drop(held);

    // Its connection is ended before Prepare; then an idle one is.
    let tx = client.begin().await?;
    service.run(&tx, &cent(2)).await?.done().await?;
    bank.end_sessions().await?;
    assert!(tx.commit().await.is_err_and(|error| error.is_retryable()));
    commits_a_cent(&client, &service).await?;

    // A setting that would break the next branch.
    let tx = client.begin().await?;
    let mut branch = service.run(&tx, &cent(1)).await?;
    branch.run(bank.pick("SET search_path = nowhere", "USE information_schema")).await?;
    branch.done().await?;
    tx.commit().await?;
    commits_a_cent(&client, &service).await?;
    bank.ends_with([106, 100, 100]).await
}

async fn a_deadlock_in_one_database_is_a_conflict(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, service) = bank.embed(2).await?;
    let (client, both_hold) = (local.client(), tokio::sync::Barrier::new(2));
    let transfer = async |first, second| {
        let (tx, first, second) = (client.begin().await?, cent(first), cent(second));
        let worked = match &service {
            Service::Postgres(db) => {
                db.within(tx.id(), async |work| {
                    work.batch_execute(&first).await?;
                    both_hold.wait().await;
                    Ok(work.batch_execute(&second).await?)
                })
                .await
            }
            Service::MySql(db) => {
                db.within(tx.id(), async |work| {
                    work.query_drop(&first).await?;
                    both_hold.wait().await;
                    Ok(work.query_drop(&second).await?)
                })
                .await
            }
        };
        if let Err(error) = worked {
            assert_eq!(error.kind(), CauseKind::Conflict, "{error}");
            assert!(error.to_string().contains(bank.pick("SQLSTATE 40P01", "SQLSTATE 40001")));
        }
        tx.commit().await
    };
    let (one, two) = tokio::join!(transfer(2, 3), transfer(3, 2));
    assert!(one.is_ok() != two.is_ok(), "{one:?} {two:?}");
    // Both connections are of use again.
    let tx = client.begin().await?;
    let both = [service.run(&tx, &cent(1)).await?, service.run(&tx, &cent(2)).await?];
    for branch in both {
        branch.done().await?;
    }
    tx.commit().await?;
    bank.ends_with([101, 102, 101]).await
}

async fn a_row_of_the_wrong_type_is_an_error(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, service) = bank.embed(1).await?;
    let tx = local.client().begin().await?;
    let Open::MySql(mut branch) = service.run(&tx, &cent(1)).await? else { unreachable!() };
    assert!(branch.query::<i64>("SELECT 'words'").await.is_err());
    assert!(branch.exec_first::<(i64, i64)>("SELECT ?", (1,)).await.is_err());
    branch.done().await?;
    aborted(tx.commit().await, CauseKind::Invalid, "converting");
    bank.ends_with([100; 3]).await
}
