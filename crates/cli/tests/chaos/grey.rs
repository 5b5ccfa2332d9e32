//! The grey faults take effect, and healing ends them. Each bound on a time is a lower one, which
//! the fault guarantees on any machine.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use assent_client::{Client, Cluster, admin};
use assent_harness::chaos::{
    self, Cut, Fault, Grey, Nemesis, Options, Plan, Processes, Stage, Step, Summary,
};
use assent_harness::{LocalCluster, Shape, eventually};

use crate::ASSENT;

async fn launch(backups: usize) -> Result<Processes> {
    let shape = Processes::shape(backups, 2).with("timeouts.stop", "500ms");
    Processes::launch(ASSENT, Shape { disks: true, ..shape }, None).await
}

/// Runs `script` under load. The cluster must then recover, and pass every check.
async fn play(
    stage: &mut Processes,
    script: impl AsyncFnOnce(&mut Nemesis<'_>) -> Result<()>,
) -> Result<Summary> {
    let (bank, options) = (stage.bank(), Options { clients: 2, ..Options::default() });
    let summary = chaos::run(stage, &bank, &options, async |nemesis| {
        script(nemesis).await?;
        nemesis.recover().await.map(drop)
    });
    let summary = summary.await?;
    assert!(summary.passed, "{summary}");
    Ok(summary)
}

/// Commits a value of `bytes` bytes on `a`, and returns how long the successful try took.
async fn put(client: &Client, bytes: usize) -> Result<Duration> {
    eventually("a commit on a", async || {
        let mut tx = client.begin().await?;
        tx.add("a", "put", ["probe".into(), "x".repeat(bytes)]);
        let began = Instant::now();
        tx.commit().await?;
        Ok(began.elapsed())
    })
    .await
}

/// Waits until `node` answers through `cluster`, and hears exactly these peers.
async fn hears(cluster: &Cluster, node: &str, peers: &[&str]) -> Result<()> {
    let settings = cluster.settings().expect_node(node)?;
    eventually(&format!("{node} to hear only {peers:?}"), async || {
        let seen = admin::describe(cluster, settings).await.map_err(anyhow::Error::msg)?;
        let mut heard: Vec<_> = seen.peers.into_iter().map(|peer| peer.name).collect();
        heard.sort();
        ensure!(heard == peers, "it hears {heard:?}");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_slow_disk_delays_a_commit_and_a_hung_one_allows_none() -> Result<()> {
    const DELAY: Duration = Duration::from_millis(200);
    let mut stage = launch(0).await?;
    let client = stage.local.client();
    let summary = play(&mut stage, async |nemesis| {
        nemesis.inject(Fault::SlowDisk("a".into(), DELAY)).await?;
        assert!(put(&client, 1).await? >= DELAY);

        let mut tx = eventually("an id", async || Ok(client.begin().await?)).await?;
        nemesis.inject(Fault::HangDisk("a".into())).await?;
        tx.add("a", "put", ["hung", "1"]).set_timeout(5 * DELAY);
        assert!(tx.commit().await.is_err(), "a voted without its disk");
        Ok(())
    });
    let summary = summary.await?;
    assert_eq!((summary.faults["slow-disk"], summary.faults["hung-disk"]), (1, 1));
    Ok(())
}

#[tokio::test]
async fn a_node_on_a_hung_disk_obeys_sigterm() -> Result<()> {
    let mut stage = launch(0).await?;
    let client = stage.local.client();
    let summary = play(&mut stage, async |nemesis| {
        for node in ["a", "tm1"] {
            nemesis.recover().await?;
            let mut tx = eventually("an id", async || Ok(client.begin().await?)).await?;
            nemesis.inject(Fault::HangDisk(node.into())).await?;
            tx.add("a", "put", [node, "1"]);
            let commit = tokio::time::timeout(Duration::from_millis(500), tx.commit()).await;
            assert!(!matches!(commit, Ok(Ok(_))), "{node} did without its disk");
            nemesis.inject(Fault::Restart(node.into())).await?;
        }
        Ok(())
    });
    assert_eq!(summary.await?.faults["restart"], 2);
    Ok(())
}

#[tokio::test]
async fn a_slow_link_delays_bulk_work_and_the_load_sends_some() -> Result<()> {
    const BYTES_A_SECOND: u64 = 200_000;
    let mut stage = launch(0).await?;
    let client = stage.local.client();
    let summary = play(&mut stage, async |nemesis| {
        nemesis.inject(Fault::SlowLink("a".into(), BYTES_A_SECOND)).await?;
        assert!(put(&client, 60_000).await? >= Duration::from_millis(250));
        eventually("a transfer with bulk work", async || {
            ensure!(nemesis.transfers().bulk_committed > 0, "none has committed");
            Ok(())
        })
        .await
    });
    assert_eq!(summary.await?.faults["slow-link"], 1);
    Ok(())
}

#[tokio::test]
async fn a_node_loses_its_peers_and_still_answers_the_clients() -> Result<()> {
    let mut stage = launch(1).await?;
    let clients = stage.clients().clone();
    let summary = play(&mut stage, async |nemesis| {
        nemesis.inject(Fault::CutOff("tm1".into(), vec!["b".into()], Cut::Reset)).await?;
        hears(&clients, "tm1", &["a", "tm2"]).await?;
        nemesis.inject(Fault::Deafen("tm1".into(), vec!["a".into(), "tm2".into()])).await?;
        hears(&clients, "tm1", &[]).await?;
        nemesis.heal().await?;
        hears(&clients, "tm1", &["a", "b", "tm2"]).await
    });
    let summary = summary.await?;
    assert_eq!((summary.faults["cut-off"], summary.faults["deaf"]), (1, 1));
    Ok(())
}

#[test]
fn a_plan_has_the_grey_faults_that_were_asked_for() -> Result<()> {
    let local = LocalCluster::new(ASSENT, Processes::shape(2, 3))?;
    let repertoire =
        chaos::Repertoire { crash_points: true, etcd: false, failover: true, cuts: &[] };
    let plan = |grey: &[Grey]| {
        let options = Options { grey: grey.into(), ..Options::default() };
        Plan::new(local.cluster(), repertoire, &options).take(200).collect::<Vec<_>>()
    };
    let all = ["SlowDisk", "HangDisk", "SlowLink", "Deafen", "CutOff"];
    for (grey, expected) in [
        (&[][..], &[][..]),
        (&[Grey::Disks], &all[..2]),
        (&[Grey::Links], &all[2..3]),
        (&[Grey::Peers], &all[3..]),
        (&Grey::ALL, &all),
    ] {
        let text = format!("{:?}", plan(grey));
        assert_eq!(
            all.into_iter().filter(|kind| text.contains(kind)).collect::<Vec<_>>(),
            expected
        );
    }

    let stall = local.cluster().settings().timeouts.stall;
    let mut endings = Vec::new();
    for episode in plan(&[Grey::Disks]) {
        if let [_, Step::Inject(Fault::HangDisk(_)), Step::Wait(a), Step::Wait(b), rest @ ..] =
            &*episode
        {
            assert!(*a + *b > stall);
            endings.push(format!("{:?}", rest.first()));
        }
    }
    for ending in ["None", "Kill", "Restart"] {
        assert!(endings.iter().any(|text| text.contains(ending)), "no hang ends with {ending}");
    }
    Ok(())
}
