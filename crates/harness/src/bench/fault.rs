//! Injects a fault into the coordinator, and times the takeover or the restart that follows.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use assent_client::{TxId, admin};
use assent_runtime::wall_clock;
use serde::Deserialize;

use crate::{LocalCluster, eventually};

const COORDINATOR: &str = "tm1";

/// How many moments are tried for a fault.
const MOMENTS: usize = 50;

/// How long the messages of a paused coordinator get to arrive and be carried out.
const LANDING: Duration = Duration::from_millis(5);

const NONE_UNDER_WAY: &str = "no transaction was under way at the fault: use more --clients";

/// A fault that the benchmark injects into the coordinator.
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

    /// Injects the fault, and returns its time in microseconds, on the clock that histories use.
    ///
    /// The clients move in step, so at many moments no branch is prepared, and there would be nothing to take over.
    /// This therefore pauses the coordinator to look, and lets it go on if the moment is such a one.
    pub(super) async fn strike(self, local: &mut LocalCluster) -> Result<u64> {
        for _ in 0..MOMENTS {
            let paused = wall_clock();
            local.freeze(COORDINATOR)?;
            tokio::time::sleep(LANDING).await;
            if !may_be_in_doubt(local).await {
                local.thaw(COORDINATOR)?;
                tokio::time::sleep(LANDING.mul_f64(fastrand::f64())).await;
            } else if self == Fault::Freeze {
                return Ok(paused);
            } else {
                let now = wall_clock();
                return local.kill(COORDINATOR).map(|()| now);
            }
        }
        bail!("{NONE_UNDER_WAY}")
    }
}

/// Whether the first participant has a branch in doubt, or cannot be asked because it has no address.
async fn may_be_in_doubt(local: &LocalCluster) -> bool {
    let Some(first) = local.cluster().settings().participants().next() else { return false };
    let listed = local.unsettled(first.name.as_str()).await;
    listed.map_or(true, |listed| listed.iter().any(|(_, state)| state == "prepared"))
}

#[derive(Deserialize)]
struct Line {
    tx: Option<String>,
    event: String,
    time_us: u64,
}

/// Returns the time from the fault, at `struck`, until the last of the coordinator's transactions
/// had ended on every participant.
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
    Ok(last.context(NONE_UNDER_WAY)? as f64 / 1000.0)
}

/// What a restart of the coordinator measured.
pub(super) struct Restart {
    /// The time from its start until it was ready.
    pub(super) ms: f64,
    /// How many outcomes it then retained.
    pub(super) retained: u64,
}

/// Kills the coordinator, starts it again, and waits until it is ready.
pub(super) async fn restart(local: &mut LocalCluster) -> Result<Restart> {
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
    Ok(Restart { ms: began.elapsed().as_millis() as f64, retained })
}
