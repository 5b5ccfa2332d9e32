//! `assent clear`: removes a damaged transaction from `assent list`. It changes no data and no
//! outcome.

use std::time::Instant;

use anyhow::{Result, ensure};
use assent_client::{Cluster, Error, State, TxId, admin};
use assent_cluster::text::printable;
use assent_proto::v1::{self, Verdict};
use futures_util::future::join_all;
use serde_json::json;

use crate::inspect::{addressed, fail_if_denied};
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

/// The outcome, if some node has seen it. A request for the status could start a takeover, and so
/// abort the transaction.
async fn seen_outcome(cluster: &Cluster, id: TxId) -> Option<State> {
    let answers = join_all(addressed(cluster).map(|node| admin::look_up(cluster, node, id))).await;
    let outcomes = answers.iter().flatten().filter_map(|seen| seen.fate().known().map(State::from));
    outcomes.min_by_key(|state| *state == State::Expired)
}

/// What a TM's answer to Clear says of the transaction, unless that TM cannot tell.
fn stated(verdict: &Verdict) -> Option<State> {
    match verdict.state() {
        v1::State::Committed => Some(State::Committed),
        v1::State::Aborted => Some(State::Aborted),
        v1::State::Expired => Some(State::Expired),
        v1::State::Pending => Some(State::Pending),
        v1::State::Unknown | v1::State::Unspecified => None,
    }
}

pub async fn run(Args { id }: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let mut left = listings(cluster, id).await?;
    ensure!(!left.is_empty(), "{id} is not damaged: no TM lists it; see `assent list`");
    // Clearing may remove the last trace of the outcome that a node holds in memory.
    let before = seen_outcome(cluster, id).await;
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
    let outcome = seen_outcome(cluster, id).await.or(before);
    let outcome = outcome.or(answers.iter().flatten().find_map(stated)).unwrap_or(State::Unknown);
    out.value(&json!({"id": id.to_string(), "cleared": cleared, "outcome": outcome.as_str()}));
    if cleared {
        out.line(match outcome {
            State::Pending | State::Unknown => {
                format!("cleared {id}; its outcome is unchanged, and `assent status` gives it")
            }
            _ => format!("cleared {id}; its outcome is still {outcome}"),
        });
        return Ok(Exit::Success);
    }
    out.line(format!("{id} is still listed: only damage is cleared, on participants that are up"));
    for line in left.into_iter().chain(answers.into_iter().filter_map(|a| Some(a.err()?.reason))) {
        out.line(printable(&format!("  {}", line.trim_end())));
    }
    Ok(Exit::Unknown)
}
