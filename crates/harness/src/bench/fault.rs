//! Timing what follows the loss of the coordinator.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use assent_client::{TxId, admin};
use assent_runtime::wall_clock;
use serde::Deserialize;

use crate::{LocalCluster, eventually};

const COORDINATOR: &str = "tm1";

/// What happens to the coordinator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Fault {
    /// Kill it half-way, and time the takeover
    Kill,
    /// Freeze it half-way, which its peers cannot tell from a silent partition, and time the takeover
    Freeze,
    /// Kill it after the run, and time its restart
    Restart,
}

impl Fault {
    pub(super) fn needs_backup(self) -> bool {
        self != Fault::Restart
    }

    /// Returns the time of the blow, as histories write it.
    pub(super) fn strike(self, local: &mut LocalCluster) -> Result<u64> {
        let now = wall_clock();
        match self {
            Fault::Freeze => local.freeze(COORDINATOR)?,
            Fault::Kill | Fault::Restart => local.kill(COORDINATOR)?,
        }
        Ok(now)
    }
}

#[derive(Deserialize)]
struct Line {
    tx: Option<String>,
    event: String,
    time_us: u64,
}

/// From `struck` until the last participant ended one of the coordinator's transactions.
pub(super) fn takeover_ms(local: &LocalCluster, struck: u64) -> Result<f64> {
    let settings = local.cluster().settings();
    let owner = settings.expect_node(COORDINATOR)?.name.number();
    let mut last = None;
    for participant in settings.participants() {
        let history = File::open(local.dir().join(format!("{}.jsonl", participant.name)))?;
        // The node is running, so the last line may be half written.
        let lines = BufReader::new(history).lines().map_while(Result::ok);
        for line in lines.filter_map(|line| serde_json::from_str::<Line>(&line).ok()) {
            let id = line.tx.and_then(|id| id.parse::<TxId>().ok());
            if id.is_some_and(|id| id.stamp().node == owner)
                && ["committed", "aborted"].contains(&&*line.event)
            {
                last = last.max(line.time_us.checked_sub(struck));
            }
        }
    }
    Ok(last.context("no transaction was under way at the fault: use more --clients")? as f64
        / 1000.0)
}

/// Kills the coordinator and starts it again. Returns how long that took, and what it retains.
pub(super) async fn restart(local: &mut LocalCluster) -> Result<(f64, u64)> {
    local.kill(COORDINATOR)?;
    let began = Instant::now();
    local.start(COORDINATOR, &[])?;
    let node = local.cluster().settings().expect_node(COORDINATOR)?;
    let retained = eventually("the coordinator to be ready", async || {
        let description = admin::describe(local.cluster(), node).await.map_err(|e| anyhow!(e))?;
        ensure!(description.ready, "it is recovering");
        Ok(description.retained)
    });
    let retained = retained.await?;
    Ok((began.elapsed().as_millis() as f64, retained))
}
