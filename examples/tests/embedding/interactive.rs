//! Interactive transactions on the built-in store, under both protocols.

use std::time::Duration;

use anyhow::{Result, ensure};
use assent_client::{CauseKind, Options, State, Transaction};
use assent_harness::eventually;
use assent_participant::{Branch, Error, Participant, Store};

use crate::{PROTOCOLS, Site, cause};

/// A branch that has written `key`, and is still in use.
async fn writing(at: &Participant<Store>, tx: &Transaction, key: &str) -> Result<Branch<Store>> {
    let mut branch = at.enlist(tx.id()).await?;
    branch.run("put", [key, "new"]).await?;
    Ok(branch)
}

async fn assert_untouched(site: &Site) -> Result<()> {
    assert_eq!((site.get("a", "k").await?, site.get("b", "k").await?), (None, None));
    Ok(())
}

#[tokio::test]
async fn branches_read_as_they_go_and_commit_with_one_shot_work() -> Result<()> {
    let (site, a, b) = Site::with_stores().await?;
    for (protocol, total) in PROTOCOLS.into_iter().zip(["7", "14"]) {
        let mut tx = site.begin(protocol).await?;
        let (mut first, mut second) = (a.enlist(tx.id()).await?, a.enlist(tx.id()).await?);
        assert_ne!(first.id(), second.id());
        first.run("add", ["x", "7"]).await?;
        let read = first.run("get", ["x"]).await?;
        let x = read.value().expect("a branch sees its own write");
        second.run("put", [b"copy", x]).await?;
        b.within(tx.id(), async |work| Ok(work.run("put", [b"copy", x]).await?)).await?;
        b.within(tx.id(), async |work| Ok(work.run("get", ["unset"]).await?)).await?;
        tx.add("b", "add", ["y", "7"]);
        first.done().await?;
        second.done().await?;
        assert_eq!(site.client.get("b", "copy").await?.is_some(), total == "14");
        let committed = tx.commit().await?;
        assert_eq!(committed.outputs.len(), 1);
        assert_eq!(committed.outputs[0].value(), Some(total.as_bytes()));
        for (participant, key) in [("a", "x"), ("a", "copy"), ("b", "copy"), ("b", "y")] {
            assert_eq!(site.get(participant, key).await?.as_deref(), Some(total));
        }
    }
    site.finish().await
}

#[tokio::test]
async fn failed_one_shot_work_undoes_the_branches() -> Result<()> {
    let (site, a, _b) = Site::with_stores().await?;
    for protocol in PROTOCOLS {
        let mut tx = site.begin(protocol).await?;
        writing(&a, &tx, "k").await?.done().await?;
        tx.add("b", "add", ["k", "-1", "min", "0"]);
        assert_eq!(cause(tx.commit().await)?.kind, CauseKind::Rejected);
        assert_untouched(&site).await?;
    }
    site.finish().await
}

#[tokio::test]
async fn a_dropped_transaction_aborts_and_frees_even_a_held_branch() -> Result<()> {
    let (site, a, b) = Site::with_stores().await?;
    for protocol in PROTOCOLS {
        let tx = site.begin(protocol).await?;
        writing(&a, &tx, "k").await?.done().await?;
        let mut held = writing(&b, &tx, "k").await?;
        let id = tx.id();
        drop(tx);
        assert_untouched(&site).await?;
        assert_eq!(site.client.status(id).await?.state, State::Aborted);
        assert!(held.aborted().await.to_string().contains("has aborted"));
        assert!(held.run("put", ["k", "late"]).await.is_err());
        assert_untouched(&site).await?;
        assert!(held.done().await.is_err());
        assert!(a.enlist(id).await.is_err());
    }
    site.finish().await
}

#[tokio::test]
async fn a_branch_that_is_dropped_or_fails_aborts_the_others() -> Result<()> {
    let (site, a, b) = Site::with_stores().await?;
    for protocol in PROTOCOLS {
        for (way, kind, words) in [
            ("drop", CauseKind::Rejected, "dropped without `done`"),
            ("panic", CauseKind::Rejected, "dropped without `done`"),
            ("fail", CauseKind::Conflict, "try again"),
            ("own error", CauseKind::Invalid, "unknown command"),
            ("other error", CauseKind::Rejected, "invalid digit"),
        ] {
            let tx = site.begin(protocol).await?;
            writing(&a, &tx, "k").await?.done().await?;
            match way {
                "drop" => drop(writing(&b, &tx, "k").await?),
                "panic" => {
                    let branch = writing(&b, &tx, "k").await?;
                    let task = tokio::spawn(async move { panic!("a bug in {branch:?}") });
                    assert!(task.await.is_err());
                }
                "fail" => writing(&b, &tx, "k").await?.fail(Error::new(kind, words)),
                _ => {
                    let failed = b.within(tx.id(), async |work| {
                        work.run(if way == "own error" { "nonsense" } else { "put" }, ["k", "new"])
                            .await?;
                        Ok("x".parse::<u8>()?)
                    });
                    assert_eq!(failed.await.unwrap_err().kind(), kind);
                }
            }
            // The other branch's locks are freed before anybody commits.
            assert_untouched(&site).await?;
            let cause = cause(tx.commit().await)?;
            assert_eq!((cause.by.as_str(), cause.kind), ("b", kind));
            assert!(cause.reason.contains(words), "{cause}");
        }
    }
    site.finish().await
}

#[tokio::test]
async fn an_ignored_error_still_aborts() -> Result<()> {
    let (site, a, _b) = Site::with_stores().await?;
    for protocol in PROTOCOLS {
        let tx = site.begin(protocol).await?;
        let mut branch = writing(&a, &tx, "k").await?;
        assert!(branch.run("expect", ["k", "old"]).await.is_err());
        branch.done().await?;
        assert_eq!(cause(tx.commit().await)?.kind, CauseKind::Rejected);
        assert_untouched(&site).await?;
    }
    site.finish().await
}

#[tokio::test]
async fn work_after_the_commit_began_is_refused() -> Result<()> {
    let (site, a, b) = Site::with_stores().await?;
    for protocol in PROTOCOLS {
        // An older transaction's lock holds the commit open.
        let older = site.begin(protocol).await?;
        let gate = writing(&b, &older, "gate").await?;
        let mut tx = site.begin(protocol).await?;
        let id = tx.id();
        tx.add("b", "put", ["gate", "open"]);
        let commit = tokio::spawn(tx.commit());
        eventually("the commit to begin", async || {
            ensure!(site.local.unsettled("b").await?.iter().any(|(tx, _)| *tx == id.to_string()));
            Ok(())
        })
        .await?;
        let refusal = a.enlist(id).await.unwrap_err().to_string();
        assert!(refusal.contains("already begun"), "{refusal}");
        drop(gate);
        commit.await??;
        assert!(a.enlist(id).await.is_err());
    }
    site.finish().await
}

#[tokio::test]
async fn a_branch_that_is_still_in_use_aborts_the_commit() -> Result<()> {
    let (site, a, b) = Site::with_stores().await?;
    for protocol in PROTOCOLS {
        let tx = site.begin(protocol).await?;
        writing(&a, &tx, "k").await?.done().await?;
        let held = writing(&b, &tx, "k").await?;
        assert!(cause(tx.commit().await)?.reason.contains("still in use"));
        assert_untouched(&site).await?;
        assert!(held.done().await.is_err());
    }
    site.finish().await
}

#[tokio::test]
async fn the_deadline_frees_a_held_branch_and_cancels_a_closure() -> Result<()> {
    let (site, a, b) = Site::with_stores().await?;
    for protocol in PROTOCOLS {
        // On a busy machine, the time can run out before both have written.
        let (tx, held) = eventually("both branches to write in time", async || {
            let options = Options::new().protocol(protocol).timeout(Duration::from_secs(1));
            let tx = site.client.begin_with(options).await?;
            let (held, mut wrote) = (writing(&a, &tx, "k").await?, false);
            let stuck = b.within(tx.id(), async |work| {
                wrote = work.run("put", ["k", "new"]).await.is_ok();
                std::future::pending().await
            });
            let stuck: Result<(), _> = stuck.await;
            ensure!(stuck.is_err() && wrote);
            Ok((tx, held))
        })
        .await?;
        assert_untouched(&site).await?;
        assert!(held.done().await.is_err());
        assert_eq!(cause(tx.commit().await)?.kind, CauseKind::Timeout);
    }
    site.finish().await
}

#[tokio::test]
async fn a_deadlock_across_participants_ends_with_one_winner() -> Result<()> {
    let (site, a, b) = Site::with_stores().await?;
    let (older, younger) = (site.begin(PROTOCOLS[0]).await?, site.begin(PROTOCOLS[0]).await?);
    writing(&a, &older, "k").await?.done().await?;
    writing(&b, &younger, "k").await?.done().await?;
    let cross = async |at: &Participant<Store>, tx: Transaction| {
        let _ = at.within(tx.id(), async |work| Ok(work.run("put", ["k", "2"]).await?)).await;
        tx.commit().await
    };
    let (older, younger) = tokio::join!(cross(&b, older), cross(&a, younger));
    younger?;
    assert!(older.as_ref().is_err_and(|error| error.is_retryable()), "{older:?}");
    assert_eq!(site.get("a", "k").await?.as_deref(), Some("2"));
    site.finish().await
}

#[tokio::test]
async fn losing_the_tm_frees_a_held_branch() -> Result<()> {
    let (site, a, _b) = Site::with_stores().await?;
    let tx = site.begin(PROTOCOLS[0]).await?;
    let held = writing(&a, &tx, "k").await?;
    site.tm.stop();
    held.aborted().await;
    assert!(held.done().await.is_err());
    Ok(())
}
