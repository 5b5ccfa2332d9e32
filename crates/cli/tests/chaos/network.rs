//! Partitions, silent connections and moved nodes, between real processes.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use assent_client::{Options, Protocol, State, TxId, admin};
use assent_harness::chaos::{Cut, Processes, Stage};
use assent_harness::{Port, Shape, eventually};
use assent_history::Step;
use assent_runtime::crash::EXIT_STATUS;

use crate::ASSENT;

const PARTICIPANTS: [&str; 3] = ["a", "b", "c"];

async fn launch(backups: usize) -> Result<Processes> {
    // No timeout of the transaction's own comes to the rescue within a test's patience.
    let shape = Shape::new(backups, 3)
        .with("timeouts.suspect", "5s")
        .with("timeouts.transaction", "5m")
        .with("timeouts.max_transaction", "5m");
    Processes::launch(ASSENT, shape, None).await
}

async fn arm(stage: &mut Processes, node: &str, point: &str) -> Result<()> {
    stage.kill(node).await?;
    stage.start(node, Some(point)).await?;
    stage.local.wait_connected().await
}

/// Starts a commit that writes `key` on every participant, and does not wait for it.
async fn submit(stage: &Processes, protocol: Protocol) -> Result<(TxId, tokio::task::AbortHandle)> {
    let expected = PARTICIPANTS.iter().map(|name| name.parse()).collect::<Result<_, _>>()?;
    let options = Options::new().protocol(protocol).expecting(expected);
    let mut tx = stage.local.client().begin_with(options).await?;
    for name in PARTICIPANTS {
        tx.add(name, "add", ["key", "1"]);
    }
    Ok((tx.id(), tokio::spawn(tx.commit()).abort_handle()))
}

/// Lets tm1 reach its crash point in a commit. The client leaves, so that it drives nothing.
async fn lose_coordinator(stage: &mut Processes, protocol: Protocol) -> Result<TxId> {
    let (id, client) = submit(stage, protocol).await?;
    assert_eq!(stage.local.wait_exit("tm1").await?.code(), Some(EXIT_STATUS));
    client.abort();
    Ok(id)
}

fn has_recorded(stage: &Processes, node: &str, wanted: impl Fn(&Step) -> bool) -> Result<bool> {
    let mut found = false;
    let file = stage.dir().join(format!("{node}.jsonl"));
    assent_history::read(&file, |event| found |= wanted(&event.step))?;
    Ok(found)
}

async fn wait_for(stage: &Processes, node: &str, wanted: fn(&Step) -> bool) -> Result<()> {
    eventually(&format!("a step of {node}"), async || {
        has_recorded(stage, node, wanted)?.then_some(()).context("it is not recorded")
    })
    .await
}

async fn peers(stage: &Processes, node: &str) -> Result<Vec<String>> {
    let node = stage.cluster().settings().expect_node(node)?;
    let seen = admin::describe(stage.cluster(), node).await.map_err(anyhow::Error::msg)?;
    Ok(seen.peers.into_iter().map(|peer| peer.name).collect())
}

fn ended(step: &Step) -> bool {
    matches!(step, Step::Committed | Step::Aborted)
}

async fn assert_everywhere(stage: &mut Processes, id: TxId, outcome: State) -> Result<()> {
    let value = (outcome == State::Committed).then(|| b"1".to_vec());
    for name in PARTICIPANTS {
        wait_for(stage, name, ended).await?;
        assert_eq!(stage.local.client().get(name, "key").await?, value);
    }
    stage.local.wait_settled().await?;
    assert_eq!(stage.local.client().status(id).await?.state, outcome);
    let report = stage.local.check(true)?;
    assert!(report.passed(), "{report}");
    Ok(())
}

/// Leaves every participant prepared, and the vote of c held up on its way.
async fn hold_a_commit(stage: &mut Processes) -> Result<TxId> {
    stage.network.cut(&["c"], Cut::OneWay);
    let (id, _) = submit(stage, Protocol::TwoPhase).await?;
    for name in PARTICIPANTS {
        wait_for(stage, name, |step| matches!(step, Step::Prepared { .. })).await?;
    }
    Ok(id)
}

#[tokio::test]
async fn a_half_open_connection_is_replaced_and_the_outcome_delivered() -> Result<()> {
    let mut stage = launch(0).await?;
    let id = hold_a_commit(&mut stage).await?;
    wait_for_votes(&stage, &["c"]).await?;
    // The outcome for a will be sent into the void.
    stage.network.cut(&["a"], Cut::HalfOpen);
    stage.network.heal();
    assert_everywhere(&mut stage, id, State::Committed).await?;
    let connections = stage.local.log("a").matches("connected to tm1").count();
    assert!(connections >= 2, "a kept its connection:\n{}", stage.local.log("a"));
    Ok(())
}

async fn wait_for_votes(stage: &Processes, missing: &[&str]) -> Result<()> {
    let tm1 = stage.cluster().settings().expect_node("tm1")?;
    eventually("the other votes", async || {
        let listed = admin::list(stage.cluster(), tm1).await.map_err(anyhow::Error::msg)?;
        ensure!(listed.iter().any(|tx| tx.awaiting == missing), "tm1 lists {listed:?}");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_silent_network_gives_a_client_unknown_and_never_aborted() -> Result<()> {
    let shape = Shape::new(0, 1).with("timeouts.suspect", "5s");
    let stage = Processes::launch(ASSENT, shape, None).await?;
    let client = assent_client::Client::new(stage.clients());
    let mut tx = client.begin_with(Options::new().timeout(Duration::from_secs(30))).await?;
    tx.add("a", "put", ["key", "1"]).set_timeout(Duration::from_secs(1));
    stage.network.cut(&["tm1"], Cut::Silent);
    let heard = tokio::time::timeout(Duration::from_secs(60), tx.commit()).await?;
    assert!(matches!(heard, Err(assent_client::Error::Unknown { .. })), "{heard:?}");
    Ok(())
}

#[tokio::test]
async fn a_tm_that_returns_at_another_address_delivers_its_outcome() -> Result<()> {
    let mut stage = launch(0).await?;
    arm(&mut stage, "tm1", "coordinator.after-decision").await?;
    let pids = PARTICIPANTS.map(|name| stage.local.pid(name));
    let id = lose_coordinator(&mut stage, Protocol::TwoPhase).await?;

    let port = Port::pick()?;
    stage.network.place("tm1", &port.address());
    stage.start_with("tm1", &["--listen", &port.address()])?;
    for name in PARTICIPANTS {
        wait_for(&stage, name, |step| *step == Step::Committed).await?;
        assert_eq!(stage.local.client().get(name, "key").await?, Some(b"1".to_vec()));
    }
    let client = assent_client::Client::new(stage.clients());
    assert_eq!(client.status(id).await?.state, State::Committed);
    assert_eq!(PARTICIPANTS.map(|name| stage.local.pid(name)), pids);
    Ok(())
}

#[tokio::test]
async fn after_the_textbook_split_the_majority_finishes_and_the_minority_waits() -> Result<()> {
    let mut stage = launch(0).await?;
    arm(&mut stage, "tm1", "coordinator.after-first-proposal").await?;
    // The participants hear only tm1, so none can take over before the split is in place.
    stage.network.cut_between(&PARTICIPANTS, &PARTICIPANTS, Cut::Reset);
    let id = lose_coordinator(&mut stage, Protocol::ThreePhase).await?;
    let precommitted = |stage: &Processes| {
        let has = |name: &&str| has_recorded(stage, name, |s| *s == Step::Precommitted).unwrap();
        PARTICIPANTS.into_iter().filter(has).collect::<Vec<_>>()
    };
    let alone =
        eventually("a precommit", async || precommitted(&stage).pop().context("none")).await?;
    assert_eq!(precommitted(&stage), [alone]);

    stage.network.heal();
    stage.network.cut(&[alone], Cut::Reset);
    // The majority has accepted nothing and cannot ask the third branch, so it aborts (R3).
    for name in PARTICIPANTS.into_iter().filter(|name| *name != alone) {
        wait_for(&stage, name, |step| *step == Step::Aborted).await?;
    }
    assert_eq!(peers(&stage, alone).await?, [""; 0]);
    assert!(!has_recorded(&stage, alone, ended)?, "{alone} did not wait");
    assert!(stage.local.unsettled(alone).await?.iter().any(|(held, _)| *held == id.to_string()));

    stage.network.heal();
    wait_for(&stage, alone, |step| *step == Step::Aborted).await?;
    stage.start("tm1", None).await?;
    stage.local.wait_connected().await?;
    assert_everywhere(&mut stage, id, State::Aborted).await
}
