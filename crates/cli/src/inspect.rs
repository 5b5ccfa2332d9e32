//! `assent list` and `assent faults`, and helpers for the commands that ask every node.

use std::collections::BTreeMap;

use anyhow::Result;
use assent_client::{Cluster, Error, admin};
use assent_cluster::dial::Failure;
use assent_cluster::settings::NodeSettings;
use assent_core::Point;
use assent_core::UnsettledState;
use futures_util::future::join_all;
use serde::Serialize;
use serde_json::json;

use crate::output::{Exit, Output, age, note};
use crate::survey::{Found, Survey};

/// What a node's error names when only an operator, or a witness's return, can end a transaction.
const RESOLVE: &str = "assent resolve";

/// One transaction, merged from the lists of all the nodes that have it.
#[derive(Serialize)]
struct Unsettled {
    id: String,
    state: String,
    age_ms: u64,
    awaiting: Vec<String>,
    error: String,
    /// True if a node finds that the witnesses which are left cannot decide it.
    needs_resolve: bool,
    /// Its state on each node that has it.
    nodes: BTreeMap<String, String>,
}

/// The nodes that have an address and can therefore be asked, TMs first.
pub fn addressed(cluster: &Cluster) -> impl Iterator<Item = &NodeSettings> {
    let nodes = cluster.settings().tms().chain(cluster.settings().participants());
    nodes.filter(|node| node.address.is_some())
}

/// Fails if every call failed and at least one node refused the credential. The user is then told
/// about the credential, rather than that the cluster is down.
pub fn fail_if_denied<T>(answers: &[Result<T, Failure>]) -> Result<(), Error> {
    let denial = answers.iter().filter_map(|answer| answer.as_ref().err()).find(|f| f.denied);
    match denial.filter(|_| answers.iter().all(Result::is_err)) {
        Some(denial) => Err(Error::Denied(denial.reason.clone())),
        None => Ok(()),
    }
}

/// Ranks a state when nodes list different ones for a transaction. The highest is shown, and among
/// equals the first, which favours TMs. "Damaged" matters most, and "witnessed" says least.
fn rank(state: &str) -> u8 {
    match UnsettledState::from_word(state) {
        Some(UnsettledState::Witnessed) => 0,
        Some(UnsettledState::Damaged) => 2,
        _ => 1,
    }
}

pub async fn list(cluster: &Cluster, out: Output) -> Result<Exit> {
    let survey = Survey::take(cluster).await?;
    survey.warn_of_troubles();
    let nodes = survey.worth_asking();
    let list = async |node: &&Found| match &node.answer {
        Ok(_) => admin::list(cluster, node).await,
        Err(failure) => Err(failure.clone()),
    };
    let pages = join_all(nodes.iter().map(list)).await;
    let mut all = BTreeMap::new();
    let mut answered = false;
    for (node, page) in nodes.iter().zip(pages) {
        let page = page.inspect_err(|error| {
            note(format!("warning: {} is left out: {error}; the list may be incomplete", node.name))
        });
        answered |= page.is_ok();
        for tx in page.unwrap_or_default() {
            let merged = all.entry(tx.id.clone()).or_insert_with(|| Unsettled {
                id: tx.id,
                state: tx.state.clone(),
                age_ms: tx.age_ms,
                awaiting: Vec::new(),
                error: String::new(),
                needs_resolve: false,
                nodes: BTreeMap::new(),
            });
            let outranks = rank(&tx.state) > rank(&merged.state);
            if outranks {
                merged.state = tx.state.clone();
            }
            let needs_resolve = tx.error.contains(RESOLVE);
            if merged.error.is_empty()
                || (outranks && !tx.error.is_empty())
                || (needs_resolve && !merged.needs_resolve)
            {
                merged.error = tx.error;
            }
            merged.needs_resolve |= needs_resolve;
            // A node that has restarted can tell the age only from the id, whose clock may have been slow.
            merged.age_ms = merged.age_ms.min(tx.age_ms);
            merged.awaiting.extend(tx.awaiting);
            merged.awaiting.sort();
            merged.awaiting.dedup();
            merged.nodes.insert(node.name.to_string(), tx.state);
        }
    }
    if !answered {
        return Err(
            Error::Unavailable("no node is in reach: is the cluster running?".into()).into()
        );
    }
    let mut all: Vec<Unsettled> = all.into_values().collect();
    all.sort_by_key(|tx| std::cmp::Reverse(tx.age_ms));
    out.value(&all);
    if all.is_empty() {
        out.line("no unsettled transactions");
        return Ok(Exit::Success);
    }
    let row = |tx: Unsettled| [tx.id, tx.state, age(tx.age_ms), tx.awaiting.join(","), tx.error];
    let header = ["ID", "STATE", "AGE", "AWAITING", "LAST ERROR"].map(String::from);
    out.table([header].into_iter().chain(all.into_iter().map(row)));
    Ok(Exit::Success)
}

pub fn faults(out: Output) -> Exit {
    let points = || Point::ALL.iter().map(|point| [point.name(), point.description()]);
    let objects =
        points().map(|[name, description]| json!({"name": name, "description": description}));
    out.value(&objects.collect::<Vec<_>>());
    out.table(points().map(|row| row.map(String::from)));
    Exit::Success
}
