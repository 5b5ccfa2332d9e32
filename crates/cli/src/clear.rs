//! `clear`.

use std::time::Instant;

use anyhow::{Result, ensure};
use assent_client::{Client, Cluster, Error, TxId, admin};
use assent_cluster::text::printable;
use futures_util::future::join_all;
use serde_json::json;

use crate::inspect::permitted;
use crate::output::{Exit, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The transaction, from `assent list`
    id: TxId,
}

/// What each TM that lists the transaction says of it. Participants report damage to every TM.
async fn listings(cluster: &Cluster, id: TxId) -> Result<Vec<String>> {
    let tms = || cluster.settings().tms();
    let pages = join_all(tms().map(|tm| admin::list(cluster, tm))).await;
    permitted(&pages)?;
    if pages.iter().all(Result::is_err) {
        return Err(Error::Unavailable("no TM is in reach: is the cluster running?".into()).into());
    }
    let (id, mut found) = (id.to_string(), Vec::new());
    for (tm, page) in tms().zip(pages) {
        for tx in page.into_iter().flatten().filter(|tx| tx.id == id) {
            let (name, awaiting) = (tm.name, tx.awaiting.join(", "));
            found.push(format!("{} on {name}, awaiting [{awaiting}] {}", tx.state, tx.error));
        }
    }
    Ok(found)
}

pub async fn run(Args { id }: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let mut left = listings(cluster, id).await?;
    ensure!(!left.is_empty(), "{id} is not damaged: no TM lists it; see `assent list`");
    let timeouts = &cluster.settings().timeouts;
    let deadline = Instant::now() + timeouts.connect + 4 * timeouts.retry;
    let mut answers = Vec::new();
    // An outcome that was on its way can bring the damage back, so it may take another go.
    while !left.is_empty() && Instant::now() < deadline {
        answers = join_all(cluster.settings().tms().map(|tm| admin::clear(cluster, tm, id))).await;
        permitted(&answers)?;
        tokio::time::sleep(timeouts.retry).await;
        left = listings(cluster, id).await?;
    }
    let (cleared, outcome) = (left.is_empty(), Client::new(cluster).status(id).await?.state);
    out.value(&json!({"id": id.to_string(), "cleared": cleared, "outcome": outcome.as_str()}));
    if cleared {
        out.line(format!("cleared {id}; its outcome is still {outcome}"));
        return Ok(Exit::Fine);
    }
    out.line(format!("{id} is still listed: only damage is cleared, on participants that are up"));
    for line in left.into_iter().chain(answers.into_iter().filter_map(|a| Some(a.err()?.reason))) {
        out.line(printable(&format!("  {}", line.trim_end())));
    }
    Ok(Exit::Unknown)
}
