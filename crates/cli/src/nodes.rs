//! `assent nodes`: shows which nodes are up, and which running nodes have no link to each other.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use assent_client::{Cluster, admin};
use assent_cluster::settings::{ETCD, NodeSettings, join, parse_duration, role_name};
use assent_core::Role;
use assent_proto::v1::Description;
use futures_util::future::join_all;
use serde::Serialize;

use crate::inspect::fail_if_denied;
use crate::output::{Exit, Output, note};

#[derive(clap::Args)]
pub struct Args {
    /// Wait up to this long for every node to be ready and connected, and exit with 3 if one is not
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait: Option<Duration>,
}

/// One node's row in the output.
#[derive(Serialize)]
struct Line {
    name: String,
    role: &'static str,
    address: Option<String>,
    up: bool,
    note: String,
    /// True if the node is ready, and has a link to every running node that it should have one to.
    #[serde(skip)]
    connected: bool,
}

fn replicas(count: usize) -> String {
    if count > 1 { format!("{count} replicas") } else { String::new() }
}

async fn survey(cluster: &Cluster) -> Result<Vec<Line>> {
    let listed = &cluster.settings().nodes;
    let answers = join_all(listed.iter().map(|node| admin::describe(cluster, node))).await;
    fail_if_denied(&answers)?;
    // A participant with no address cannot be asked, so it counts as up if a TM has a link to it.
    // This maps each peer's name to the most links that any node has to it: its number of replicas.
    let mut linked = BTreeMap::<&str, usize>::new();
    for description in answers.iter().flatten() {
        for peer in &description.peers {
            let replicas = description.peers.iter().filter(|other| other.name == peer.name).count();
            let most = linked.entry(&peer.name).or_default();
            *most = replicas.max(*most);
        }
    }
    let running = listed.iter().zip(&answers).filter(|(node, answer)| match node.address {
        Some(_) => answer.is_ok(),
        None => linked.contains_key(node.name.as_str()),
    });
    let running: Vec<&NodeSettings> = running.map(|(node, _)| node).collect();
    let missing_links = |node: &NodeSettings, seen: &Description| {
        let peers = running.iter().filter(|peer| node.has_stream_with(peer)).map(|peer| peer.name);
        join(peers.filter(|name| seen.peers.iter().all(|peer| peer.name != name.as_str())))
    };
    let mut lines = Vec::new();
    for (node, answer) in listed.iter().zip(&answers) {
        let down = |note: String| Line {
            name: node.name.to_string(),
            role: role_name(node.role),
            address: node.address.clone(),
            up: false,
            note,
            connected: false,
        };
        let up = |note: String| Line { up: true, ..down(note) };
        let connected = |note: String| Line { connected: true, ..up(note) };
        lines.push(match (answer, linked.remove(node.name.as_str())) {
            (Ok(seen), _) if seen.ready => match missing_links(node, seen) {
                names if names.is_empty() => connected(String::new()),
                names => up(format!("does not hear {names}")),
            },
            (Ok(_), _) => up("starting or stopping".into()),
            (Err(_), Some(count)) if node.address.is_none() => connected(replicas(count)),
            (Err(_), None) if node.address.is_none() => down("no TM hears it".into()),
            (Err(error), _) => down(error.to_string()),
        });
    }
    if let Some(etcd) = &cluster.settings().etcd {
        let up = linked.remove(ETCD).is_some();
        let address = Some(etcd.endpoints.join(","));
        let note = if up { "" } else { "no TM can write to it" }.into();
        lines.push(Line { name: ETCD.into(), role: ETCD, address, up, note, connected: up });
    }
    // The peers that remain are participants which the cluster file does not list.
    for (name, count) in linked {
        lines.push(Line {
            name: name.to_owned(),
            role: role_name(Role::Participant),
            address: None,
            up: true,
            note: replicas(count),
            connected: true,
        });
    }
    Ok(lines)
}

pub async fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let started = Instant::now();
    let all_connected = |lines: &[Line]| lines.iter().all(|line| line.connected);
    let mut lines = survey(cluster).await?;
    while args.wait.is_some_and(|wait| started.elapsed() < wait) && !all_connected(&lines) {
        tokio::time::sleep(Duration::from_millis(200)).await;
        lines = survey(cluster).await?;
    }
    out.value(&lines);
    let timed_out = args.wait.is_some() && !all_connected(&lines);
    let any_up = lines.iter().any(|line| line.up);
    let row = |line: Line| {
        let state = if line.up { "up" } else { "down" }.into();
        [line.name, line.role.into(), line.address.unwrap_or("-".into()), state, line.note]
    };
    let header = ["NAME", "ROLE", "ADDRESS", "STATE", ""].map(String::from);
    out.table([header].into_iter().chain(lines.into_iter().map(row)));
    if timed_out {
        note("error: not every node is ready and connected: see their logs, or --wait longer");
    }
    Ok(if any_up && !timed_out { Exit::Success } else { Exit::Unknown })
}
