//! Each check can fail, on a cluster whose history is clean.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use assent_client::{Client, Transaction};
use assent_harness::chaos::{
    self, Accounts, Books, BuiltIn, Check, Expected, Fault, Leg, Options, Processes, Stage, Summary,
};
use async_trait::async_trait;

use crate::ASSENT;

/// Accounts whose work, or whose books, are not what they should be.
struct Crooked {
    honest: BuiltIn,
    leg: fn(&mut Leg),
    books: fn(&mut Books),
    opened: Cell<bool>,
}

#[async_trait(?Send)]
impl Accounts for Crooked {
    async fn open(&self, client: &Client, count: u32, balance: i64) -> Result<()> {
        self.honest.open(client, count, balance).await
    }

    fn add(&self, tx: &mut Transaction, leg: &Leg) -> Vec<Expected> {
        let mut leg = leg.clone();
        (self.leg)(&mut leg);
        self.opened.set(true);
        self.honest.add(tx, &leg)
    }

    async fn read(&self, client: &Client) -> Result<Books> {
        let mut books = self.honest.read(client).await?;
        if self.opened.get() {
            (self.books)(&mut books);
        }
        Ok(books)
    }
}

async fn launch() -> Result<Processes> {
    Processes::launch(ASSENT, Processes::shape(0, 2).with("timeouts.suspect", "5s"), None).await
}

/// Runs a few transfers and one fault, with crooked accounts on `crooked`.
async fn run(
    stage: &mut Processes,
    options: Options,
    crooked: &[&str],
    leg: fn(&mut Leg),
    books: fn(&mut Books),
) -> Result<Summary> {
    let mut bank = BuiltIn::bank(["a", "b"]);
    for name in crooked {
        let accounts = Crooked { honest: BuiltIn::new(name), leg, books, opened: Cell::new(false) };
        bank.insert((*name).to_owned(), Box::new(accounts));
    }
    let summary = chaos::run(stage, &bank, &options, async |nemesis| {
        nemesis.recover().await?;
        nemesis.inject(Fault::Freeze("a".into())).await
    });
    let summary = summary.await?;
    assert!(summary.history.passed(), "{summary}");
    Ok(summary)
}

fn failed(summary: &Summary) -> Vec<Check> {
    assert_eq!(summary.passed, summary.problems.is_empty());
    summary.problems.iter().map(|p| p.check).collect::<BTreeSet<_>>().into_iter().collect()
}

#[tokio::test]
async fn the_store_checks_can_fail() -> Result<()> {
    use Check::{Atomic, Balance, Conserved, Heard};
    type Case = (&'static [&'static str], fn(&mut Leg), fn(&mut Books), &'static [Check]);
    let cases: [Case; 7] = [
        (&[], |_| {}, |_| {}, &[]),
        // Money from nowhere.
        (&["a"], |leg| leg.amount += 1, |_| {}, &[Conserved, Balance]),
        // The right sum, in the wrong account.
        (&["a"], |leg| leg.account = (leg.account + 1) % 16, |_| {}, &[Balance]),
        // Lost on one participant, applied twice, and never sent.
        (&["a"], |_| {}, |books| drop(books.markers.pop_first()), &[Atomic, Balance]),
        (&["a", "b"], |_| {}, |b| b.markers.values_mut().for_each(|n| *n = 2), &[Atomic, Balance]),
        (&["a"], |_| {}, |books| _ = books.markers.insert("stray".into(), 1), &[Atomic]),
        // Lost everywhere, after the clients heard of the commits.
        (&["a", "b"], |leg| leg.amount = 0, |books| books.markers.clear(), &[Heard]),
    ];
    let mut stage = launch().await?;
    for (crooked, leg, books, expected) in cases {
        let summary = run(&mut stage, Options::default(), crooked, leg, books).await?;
        assert_eq!(failed(&summary), expected, "{summary}");
    }
    Ok(())
}

/// Accounts that also read a key, and expect either its value or another.
struct Reader {
    honest: BuiltIn,
    expects: &'static str,
}

#[async_trait(?Send)]
impl Accounts for Reader {
    async fn open(&self, client: &Client, count: u32, balance: i64) -> Result<()> {
        self.honest.open(client, count, balance).await
    }

    fn add(&self, tx: &mut Transaction, leg: &Leg) -> Vec<Expected> {
        let mut expected = self.honest.add(tx, leg);
        let key = format!("echo/{}", tx.id());
        tx.add(&leg.participant, "put", [key.as_str(), "mine"]);
        tx.add(&leg.participant, "get", [key]);
        expected.extend([Expected::Anything, Expected::Value(self.expects.into())]);
        expected
    }

    async fn read(&self, client: &Client) -> Result<Books> {
        self.honest.read(client).await
    }
}

#[tokio::test]
async fn a_reply_that_was_not_asked_for_fails_the_run() -> Result<()> {
    let mut stage = launch().await?;
    for (expects, checks) in [("mine", &[][..]), ("another's", &[Check::Replies])] {
        let mut bank = BuiltIn::bank(["a"]);
        bank.insert("b".into(), Box::new(Reader { honest: BuiltIn::new("b"), expects }));
        let options = Options::default();
        let summary = chaos::run(&mut stage, &bank, &options, async |nemesis| {
            nemesis.recover().await?;
            nemesis.inject(Fault::Freeze("a".into())).await
        });
        let summary = summary.await?;
        assert_eq!(failed(&summary), checks, "{summary}");
    }
    Ok(())
}

#[tokio::test]
async fn a_run_that_committed_nothing_fails() -> Result<()> {
    let mut stage = launch().await?;
    let mut bank = BuiltIn::bank(["a"]);
    let (honest, opened) = (BuiltIn::new("b"), Cell::new(false));
    let overdraw = Crooked { honest, leg: |leg| leg.amount = -1_000_000, books: |_| {}, opened };
    bank.insert("b".into(), Box::new(overdraw));
    let options = Options { patience: Duration::from_secs(5), ..Options::default() };
    let summary = chaos::run(&mut stage, &bank, &options, async |nemesis| {
        nemesis.inject(Fault::Freeze("a".into())).await?;
        nemesis.recover().await.map(|recovered| assert!(!recovered))
    });
    let summary = summary.await?;
    assert!(summary.transfers.aborted > 0);
    // Every node was well for all the time that the nemesis waited.
    let gap = summary.longest_gap.as_ref().expect("a majority was healthy");
    assert!(gap.length_ms >= 5000 && gap.faults.is_empty(), "{summary}");
    assert_eq!(gap.after, ["frozen: a"]);
    assert!(summary.to_string().contains("while a majority was healthy: "), "{summary}");
    assert_eq!(failed(&summary), [Check::Alive, Check::Exercised], "{summary}");
    Ok(())
}

#[tokio::test]
async fn a_node_that_exits_by_itself_fails_the_run() -> Result<()> {
    let mut stage = launch().await?;
    // A crash that the nemesis has not planned.
    stage.kill("b").await?;
    stage.start("b", Some("participant.before-prepare:20")).await?;
    let client = stage.local.client();
    let (bank, options) = (BuiltIn::bank(["a", "b"]), Options::default());
    let summary = chaos::run(&mut stage, &bank, &options, async |nemesis| {
        assent_harness::eventually("b to crash", async || match client.get("b", "key").await {
            Ok(_) => anyhow::bail!("it answers"),
            Err(_) => Ok(()),
        })
        .await?;
        assent_harness::eventually("b to be back", async || {
            nemesis.heal().await?;
            Ok(client.get("b", "key").await?)
        })
        .await?;
        nemesis.inject(Fault::Freeze("a".into())).await
    });
    let summary = summary.await?;
    assert_eq!(failed(&summary), [Check::Alive], "{summary}");
    assert!(summary.problems[0].message.starts_with("b exited by itself"), "{summary}");
    Ok(())
}
