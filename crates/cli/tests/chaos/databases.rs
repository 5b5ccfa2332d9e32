//! Chaos on real database servers.

use std::time::Duration;

use anyhow::{Result, ensure};
use assent_harness::chaos::{self, Failover, Fault, Options, Processes, Stage, Step};
use assent_harness::{Engine, eventually};

use crate::ASSENT;

/// How long the load runs before and after each fault.
const LOAD: Step = Step::Wait(Duration::from_secs(1));

#[tokio::test]
#[ignore = "needs PostgreSQL, MariaDB and MySQL"]
async fn transfers_survive_every_kind_of_failover_on_every_engine() -> Result<()> {
    let engines = [Engine::Postgres, Engine::MariaDb, Engine::MySql].map(Some);
    let mut stage = Processes::launch_on(ASSENT, Processes::shape(1, 3), &engines).await?;
    let (bank, options) = (stage.bank(), Options::default());
    let lagging = Failover::Lagging(Duration::from_millis(500));
    let summary = chaos::run(&mut stage, &bank, &options, async |nemesis| {
        for how in [Failover::Sudden, lagging, Failover::Planned] {
            for server in ["a-db", "b-db", "c-db"] {
                if !nemesis.recover().await? {
                    return Ok(());
                }
                for step in [LOAD, Step::Inject(Fault::FailOver(server.into(), how)), LOAD] {
                    nemesis.step(step).await?;
                }
            }
        }
        nemesis.recover().await.map(drop)
    });
    let summary = summary.await?;
    assert!(summary.passed, "{summary}");
    for kind in ["failover", "lagging-failover", "switchover"] {
        assert_eq!(summary.faults.get(kind), Some(&3), "{kind}: {summary}");
    }
    assert!(summary.transfers.late > 0, "{summary}");
    Ok(())
}

#[tokio::test]
#[ignore = "needs PostgreSQL, MariaDB and MySQL"]
async fn joined_transfers_survive_their_services_and_the_nodes() -> Result<()> {
    let engines = [Engine::Postgres, Engine::MariaDb, Engine::MySql].map(Some);
    let mut stage = Processes::launch_on(ASSENT, Processes::shape(1, 3), &engines).await?;
    let (bank, options) = (stage.bank(), Options { join: true, ..Options::default() });
    let summary = chaos::run(&mut stage, &bank, &options, async |nemesis| {
        for node in ["tm1", "a", "b", "c", "a-db", "b-db", "c-db"] {
            if !nemesis.recover().await? {
                return Ok(());
            }
            for step in [LOAD, Step::Inject(Fault::Kill(node.into())), LOAD] {
                nemesis.step(step).await?;
            }
        }
        nemesis.recover().await?;
        eventually("services to be killed and to be late", async || {
            let joined = nemesis.transfers().joined.unwrap_or_default();
            ensure!(joined.killed > 0 && joined.late > 0 && joined.committed > 0, "{joined:?}");
            Ok(())
        })
        .await
    });
    let summary = summary.await?;
    assert!(summary.passed, "{summary}");
    Ok(())
}
