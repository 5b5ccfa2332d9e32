//! Waits for locks and connections, and deadlocks that no one server can see. Transactions have 30 s
//! here, so a wait that ended only at its deadline would show as a timeout, and not as a conflict.

use anyhow::Result;
use assent_client::{CauseKind, Committed, Error};
use assent_harness::Engine;
use futures_util::future::{join_all, try_join_all};

use super::bank::{Bank, aborted, adding, cent, raw};
use crate::support::{self, arm, checks_clean, crashed, wait_log};

on! {
    all: a_deadlock_across_databases_has_one_survivor a_deadlock_across_replicas_ends
        a_deadlock_with_the_built_in_store_ends a_hot_row_stalls_nobody
        a_wait_for_an_older_or_foreign_transaction_lasts waiters_do_not_starve_other_rows
        a_prepared_branch_keeps_its_shared_locks;
    postgres: ;
    xa: a_deadlock_over_connections_ends;
    mariadb: ;
}

fn kind(result: &Result<Committed, Error>) -> Option<CauseKind> {
    match result {
        Ok(_) => None,
        Err(Error::Aborted { cause: Some(cause), .. }) => Some(cause.kind),
        Err(error) => panic!("{error:?}"),
    }
}

/// The older transaction waits on this engine, and the younger on another.
async fn a_deadlock_across_databases_has_one_survivor(engine: Engine) -> Result<()> {
    let here = Bank::new(engine).await?;
    let there = Bank::new(here.pick(Engine::MariaDb, Engine::Postgres)).await?;
    let (local, one) = here.embed(2).await?;
    let (client, two) = (local.client(), there.join(&local, "west", 2).await?);
    let (older, younger) = (client.begin().await?, client.begin().await?);
    two.run(&older, &cent(1)).await?.done().await?;
    one.run(&younger, &cent(1)).await?.done().await?;
    let sql = cent(1);
    let (lost, won) = tokio::join!(one.run(&older, &sql), two.run(&younger, &sql));
    assert!(lost.is_err());
    won?.done().await?;
    younger.commit().await?;
    aborted(older.commit().await, CauseKind::Conflict, "gave way");
    here.ends_with([101, 100, 100]).await?;
    there.shows("SELECT cents FROM accounts WHERE id = 1", &["101"]).await
}

/// The holder of each lock is in another process than its waiter.
async fn a_deadlock_across_replicas_ends(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, one) = bank.embed(2).await?;
    let (client, two) = (local.client(), bank.join(&local, "db", 2).await?);
    let (older, younger) = (client.begin().await?, client.begin().await?);
    one.run(&older, &cent(1)).await?.done().await?;
    one.run(&younger, &cent(2)).await?.done().await?;
    let finish = async |tx: assent_client::Transaction, account| {
        if let Ok(branch) = two.run(&tx, &cent(account)).await {
            branch.done().await.unwrap();
        } else {
            client.wait(tx.id(), support::LONG).await.unwrap(); // The TM has then heard why.
        }
        kind(&tx.commit().await)
    };
    let kinds = <[_; 2]>::from(tokio::join!(finish(older, 2), finish(younger, 1)));
    assert!(kinds.contains(&Some(CauseKind::Conflict)), "{kinds:?}");
    assert!(!kinds.contains(&Some(CauseKind::Timeout)), "{kinds:?}");
    let commits = kinds.iter().filter(|kind| kind.is_none()).count() as i64;
    bank.ends_with([100 + commits, 100 + commits, 100]).await
}

/// The store lets the younger transaction wait, so the database must not do so for the older.
async fn a_deadlock_with_the_built_in_store_ends(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("allow_raw_sql = true").await;
    // The older one has the store's key, and is held up here until the younger has account 1.
    let gate = bank.hold(&cent(3)).await?;
    let mut older = adding(&local, 1, 3).await?;
    older.add("db", "add", ["1", "1"]).add("a", "put", ["key", "older"]);
    let older = tokio::spawn(older.commit());
    bank.has_waiters(1).await?;
    let mut younger = adding(&local, 5, 1).await?;
    younger.add("a", "put", ["key", "younger"]);
    let younger = tokio::spawn(younger.commit());
    bank.shows("SELECT cents FROM accounts WHERE id = 1 FOR UPDATE SKIP LOCKED", &[]).await?;
    drop(gate);
    aborted(older.await?, CauseKind::Conflict, "gave way");
    younger.await??;
    bank.ends_with([105, 100, 100]).await
}

async fn a_hot_row_stalls_nobody(engine: Engine) -> Result<()> {
    let (east, west) = (Bank::new(engine).await?, Bank::new(engine).await?);
    let small = "pool_size = 4\n";
    let shape = east.shape(east.node("db") + small + &west.node("west") + small);
    let mut local = support::launch(shape).await;
    let client = async |_| {
        let mut commits = 0;
        while commits < 5 {
            let mut tx = adding(&local, -1, 1).await?;
            tx.add("west", "add", ["1", "1"]);
            match tx.commit().await {
                Ok(_) => commits += 1,
                // A branch that gives way just as it prepares can only vote unsure, which has another kind.
                Err(Error::Aborted { cause: Some(cause), .. })
                    if cause.reason.contains("gave way") =>
                {
                    assert!(
                        matches!(cause.kind, CauseKind::Conflict | CauseKind::Unavailable),
                        "{cause}"
                    );
                }
                aborted => assert_eq!(kind(&aborted), Some(CauseKind::Conflict)),
            }
        }
        anyhow::Ok(())
    };
    tokio::time::timeout(2 * support::LONG, try_join_all((0..8).map(client))).await??;
    checks_clean(&mut local).await;
    east.ends_with([60, 100, 100]).await?;
    west.shows("SELECT cents FROM accounts WHERE id = 1", &["140"]).await
}

async fn a_wait_for_an_older_or_foreign_transaction_lasts(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("pool_size = 8\nallow_raw_sql = true").await;
    let foreign = bank.hold(&cent(2)).await?;
    // This one holds its lock, and stays prepared until `a` has voted.
    let mut first = adding(&local, 1, 1).await?;
    first.add("a", "put", ["key", "value"]);
    local.freeze("a")?;
    let mut commits = vec![tokio::spawn(first.commit())];
    bank.has_prepared(1).await?;
    for account in [1, 2] {
        commits.push(tokio::spawn(adding(&local, 1, account).await?.commit()));
    }
    bank.has_waiters(2).await?;
    // A slow statement is not taken for a wait either. It outlasts every grace.
    raw(&local, &[&[bank.pick("SELECT pg_sleep(2)", "SELECT SLEEP(2)")]]).await?;
    local.thaw("a")?;
    drop(foreign);
    for commit in commits {
        commit.await??;
    }
    bank.ends_with([102, 101, 100]).await
}

async fn waiters_do_not_starve_other_rows(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("pool_size = 4").await;
    let (held, mut waiters) = (bank.hold(&cent(1)).await?, Vec::new());
    for count in 1..=12 {
        waiters.push(tokio::spawn(adding(&local, 1, 1).await?.commit()));
        if count == 4 {
            bank.has_waiters(4).await?;
        }
    }
    adding(&local, 1, 2).await?.commit().await?;
    drop(held);
    let kinds: Vec<_> = join_all(waiters).await.iter().flatten().map(kind).collect();
    assert!(kinds.iter().flatten().all(|kind| *kind == CauseKind::Conflict), "{kinds:?}");
    let commits = kinds.iter().filter(|kind| kind.is_none()).count() as i64;
    assert!(commits >= 1, "the oldest waiter keeps its place");
    bank.ends_with([100 + commits, 101, 100]).await
}

/// Each transaction has the only connection of one participant, and needs that of the other.
async fn a_deadlock_over_connections_ends(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (local, one) = bank.embed(1).await?;
    let (client, two) = (local.client(), bank.join(&local, "west", 1).await?);
    let (older, younger) = (client.begin().await?, client.begin().await?);
    two.run(&older, &cent(1)).await?.done().await?;
    one.run(&younger, &cent(2)).await?.done().await?;
    let sql = cent(3);
    let (lost, won) = tokio::join!(one.run(&older, &sql), two.run(&younger, &sql));
    assert!(lost.is_err());
    won?.done().await?;
    younger.commit().await?;
    aborted(older.commit().await, CauseKind::Conflict, "pool_size");
    bank.ends_with([100, 101, 101]).await
}

async fn a_prepared_branch_keeps_its_shared_locks(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let lock = bank.pick("FOR SHARE", "LOCK IN SHARE MODE");
    let keys = format!("statements.check.sql = 'SELECT 1 FROM accounts WHERE id = 1 {lock}'");
    let mut local = bank.launch(&keys).await;
    if !engine.is_postgres() {
        wait_log(&local, "db", "statements.check locks rows that it only reads").await;
    }
    arm(&mut local, "tm1", "coordinator.after-decision").await;
    let mut tx = adding(&local, 1, 2).await?;
    tx.add("db", "check", [""; 0]);
    let commit = tokio::spawn(tx.commit());
    crashed(&mut local, "tm1").await;
    commit.abort();
    let write = "SELECT 1 FROM accounts WHERE id = 1 FOR UPDATE NOWAIT";
    assert!(bank.sql(write).await.is_err());
    local.start_rest().await?;
    bank.ends_with([100, 101, 100]).await
}
