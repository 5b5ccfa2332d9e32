//! `assent clear`: removes a damaged transaction from `assent list`. It changes no data and no
//! outcome.

use std::time::Instant;

use anyhow::{Result, ensure};
use assent_client::{Client, Cluster, Error, TxId, admin};
use assent_cluster::text::printable;
use futures_util::future::join_all;
use serde_json::json;

use crate::inspect::fail_if_denied;
use crate::output::{Exit, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The damaged transaction's id, from `assent list`
    id: TxId,
}

/// Returns a line for each TM that lists the transaction. All the TMs are asked, because
/// participants report damage to every one.
async fn listings(cluster: &Cluster, id: TxId) -> Result<Vec<String>> {
    let tms = || cluster.settings().tms();
    let pages = join_all(tms().map(|tm| admin::list(cluster, tm))).await;
    fail_if_denied(&pages)?;
    if pages.iter().all(Result::is_err) {
        return Err(Error::Unavailable("no TM is in reach: is the cluster running?".into()).into());
    }
    let id = id.to_string();
    let mut found = Vec::new();
    for (tm, page) in tms().zip(pages) {
        for tx in page.into_iter().flatten().filter(|tx| tx.id == id) {
            let name = tm.name;
            let awaiting = tx.awaiting.join(", ");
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
    // An outcome that was already on its way to a participant can make it report the damage again,
    // so clearing may take more than one try.
    while !left.is_empty() && Instant::now() < deadline {
        answers = join_all(cluster.settings().tms().map(|tm| admin::clear(cluster, tm, id))).await;
        fail_if_denied(&answers)?;
        tokio::time::sleep(timeouts.retry).await;
        left = listings(cluster, id).await?;
    }
    let cleared = left.is_empty();
    let outcome = Client::new(cluster).status(id).await?.state;
    out.value(&json!({"id": id.to_string(), "cleared": cleared, "outcome": outcome.as_str()}));
    if cleared {
        out.line(format!("cleared {id}; its outcome is still {outcome}"));
        return Ok(Exit::Success);
    }
    out.line(format!("{id} is still listed: only damage is cleared, on participants that are up"));
    for line in left.into_iter().chain(answers.into_iter().filter_map(|a| Some(a.err()?.reason))) {
        out.line(printable(&format!("  {}", line.trim_end())));
    }
    Ok(Exit::Unknown)
}
