//! `list`, `nodes` and `faults`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use assent_client::{Cluster, Error, admin};
use assent_cluster::dial::Failure;
use assent_cluster::settings::{ETCD, NodeSettings, role_name};
use assent_core::{Point, Role};
use futures_util::future::join_all;
use serde::Serialize;
use serde_json::json;

use crate::output::{Exit, Output, note};

#[derive(Serialize)]
struct Unsettled {
    id: String,
    state: String,
    age_ms: u64,
    awaiting: Vec<String>,
    error: String,
    /// Its state on each node that has it.
    nodes: BTreeMap<String, String>,
}

/// The nodes that have a port, TMs first.
pub fn addressed(cluster: &Cluster) -> impl Iterator<Item = &NodeSettings> {
    let nodes = cluster.settings().tms().chain(cluster.settings().participants());
    nodes.filter(|node| node.address.is_some())
}

/// Fails if no node answered, and one said that the credential is why.
pub fn permitted<T>(answers: &[Result<T, Failure>]) -> Result<(), Error> {
    let denial = answers.iter().filter_map(|answer| answer.as_ref().err()).find(|f| f.denied);
    match denial.filter(|_| answers.iter().all(Result::is_err)) {
        Some(denial) => Err(Error::Denied(denial.reason.clone())),
        None => Ok(()),
    }
}

/// Which node's word for a transaction is shown: the first that says more than "witnessed", TMs
/// before participants, unless one says "damaged".
fn rank(state: &str) -> u8 {
    match state {
        "witnessed" => 0,
        "damaged" => 2,
        _ => 1,
    }
}

pub async fn list(cluster: &Cluster, out: Output) -> Result<Exit> {
    let pages = join_all(addressed(cluster).map(|node| admin::list(cluster, node))).await;
    permitted(&pages)?;
    let (mut all, mut answered) = (BTreeMap::new(), false);
    for (node, page) in addressed(cluster).zip(pages) {
        let page =
            page.inspect_err(|error| note(format!("warning: {} is left out: {error}", node.name)));
        answered |= page.is_ok();
        for tx in page.unwrap_or_default() {
            let merged = all.entry(tx.id.clone()).or_insert_with(|| Unsettled {
                id: tx.id,
                state: tx.state.clone(),
                age_ms: tx.age_ms,
                awaiting: Vec::new(),
                error: String::new(),
                nodes: BTreeMap::new(),
            });
            let outranks = rank(&tx.state) > rank(&merged.state);
            if outranks {
                merged.state = tx.state.clone();
            }
            if merged.error.is_empty() || (outranks && !tx.error.is_empty()) {
                merged.error = tx.error;
            }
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
        return Ok(Exit::Fine);
    }
    let row = |tx: Unsettled| {
        let age = if tx.age_ms < 1000 { tx.age_ms } else { tx.age_ms / 1000 * 1000 };
        let age = humantime::format_duration(Duration::from_millis(age)).to_string();
        [tx.id, tx.state, age, tx.awaiting.join(","), tx.error]
    };
    let header = ["ID", "STATE", "AGE", "AWAITING", "LAST ERROR"].map(String::from);
    out.table([header].into_iter().chain(all.into_iter().map(row)));
    Ok(Exit::Fine)
}

#[derive(Serialize)]
struct NodeLine {
    name: String,
    role: &'static str,
    address: Option<String>,
    up: bool,
    note: String,
}

pub async fn nodes(cluster: &Cluster, out: Output) -> Result<Exit> {
    let listed = &cluster.settings().nodes;
    let answers = join_all(listed.iter().map(|node| admin::describe(cluster, node))).await;
    permitted(&answers)?;
    // A participant with no address is up if a TM hears it.
    let mut heard = BTreeMap::<&str, usize>::new();
    for description in answers.iter().flatten() {
        for peer in &description.peers {
            let replicas = description.peers.iter().filter(|other| other.name == peer.name).count();
            let most = heard.entry(&peer.name).or_default();
            *most = replicas.max(*most);
        }
    }
    let replicas = |count| if count > 1 { format!("{count} replicas") } else { String::new() };
    let mut lines = Vec::new();
    for (node, answer) in listed.iter().zip(&answers) {
        let (up, note) = match (answer, heard.remove(node.name.as_str())) {
            (Ok(description), _) if description.ready => (true, String::new()),
            (Ok(_), _) => (true, "starting or stopping".into()),
            (Err(_), Some(count)) if node.address.is_none() => (true, replicas(count)),
            (Err(_), None) if node.address.is_none() => (false, "no TM hears it".into()),
            (Err(error), _) => (false, error.to_string()),
        };
        let (name, role) = (node.name.to_string(), role_name(node.role));
        lines.push(NodeLine { name, role, address: node.address.clone(), up, note });
    }
    if let Some(etcd) = &cluster.settings().etcd {
        let (up, address) = (heard.remove(ETCD).is_some(), Some(etcd.endpoints.join(",")));
        let note = if up { "" } else { "no TM can write to it" }.into();
        lines.push(NodeLine { name: ETCD.into(), role: ETCD, address, up, note });
    }
    for (name, count) in heard {
        let (name, role) = (name.to_owned(), role_name(Role::Participant));
        lines.push(NodeLine { name, role, address: None, up: true, note: replicas(count) });
    }
    out.value(&lines);
    let any = lines.iter().any(|line| line.up);
    let row = |line: NodeLine| {
        let state = if line.up { "up" } else { "down" }.into();
        [line.name, line.role.into(), line.address.unwrap_or("-".into()), state, line.note]
    };
    let header = ["NAME", "ROLE", "ADDRESS", "STATE", ""].map(String::from);
    out.table([header].into_iter().chain(lines.into_iter().map(row)));
    Ok(if any { Exit::Fine } else { Exit::Unknown })
}

pub fn faults(out: Output) -> Exit {
    let points = || Point::ALL.iter().map(|point| [point.name(), point.description()]);
    let objects =
        points().map(|[name, description]| json!({"name": name, "description": description}));
    out.value(&objects.collect::<Vec<_>>());
    out.table(points().map(|row| row.map(String::from)));
    Exit::Fine
}
