//! `nodes`: which are up, and which of those do not hear each other.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use assent_client::{Cluster, admin};
use assent_cluster::settings::{ETCD, NodeSettings, join, parse_duration, role_name};
use assent_core::Role;
use assent_proto::v1::Description;
use futures_util::future::join_all;
use serde::Serialize;

use crate::inspect::permitted;
use crate::output::{Exit, Output, note};

#[derive(clap::Args)]
pub struct Args {
    /// Wait this long for every node to be ready and connected; exit with 3 if one is not
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait: Option<Duration>,
}

#[derive(Serialize)]
struct Line {
    name: String,
    role: &'static str,
    address: Option<String>,
    up: bool,
    note: String,
    /// Whether it is ready, and hears every node that is up and that it should hear.
    #[serde(skip)]
    connected: bool,
}

fn replicas(count: usize) -> String {
    if count > 1 { format!("{count} replicas") } else { String::new() }
}

async fn survey(cluster: &Cluster) -> Result<Vec<Line>> {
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
    let running = listed.iter().zip(&answers).filter(|(node, answer)| match node.address {
        Some(_) => answer.is_ok(),
        None => heard.contains_key(node.name.as_str()),
    });
    let running: Vec<&NodeSettings> = running.map(|(node, _)| node).collect();
    let unheard = |node: &NodeSettings, seen: &Description| {
        let peers = running.iter().filter(|peer| node.has_stream_with(peer)).map(|peer| peer.name);
        join(peers.filter(|name| seen.peers.iter().all(|peer| peer.name != name.as_str())))
    };
    let mut lines = Vec::new();
    for (node, answer) in listed.iter().zip(&answers) {
        let (up, connected, note) = match (answer, heard.remove(node.name.as_str())) {
            (Ok(seen), _) if seen.ready => match unheard(node, seen) {
                names if names.is_empty() => (true, true, names),
                names => (true, false, format!("does not hear {names}")),
            },
            (Ok(_), _) => (true, false, "starting or stopping".into()),
            (Err(_), Some(count)) if node.address.is_none() => (true, true, replicas(count)),
            (Err(_), None) if node.address.is_none() => (false, false, "no TM hears it".into()),
            (Err(error), _) => (false, false, error.to_string()),
        };
        let (name, role) = (node.name.to_string(), role_name(node.role));
        lines.push(Line { name, role, address: node.address.clone(), up, note, connected });
    }
    if let Some(etcd) = &cluster.settings().etcd {
        let (up, address) = (heard.remove(ETCD).is_some(), Some(etcd.endpoints.join(",")));
        let note = if up { "" } else { "no TM can write to it" }.into();
        lines.push(Line { name: ETCD.into(), role: ETCD, address, up, note, connected: up });
    }
    for (name, count) in heard {
        let (name, role, note) = (name.to_owned(), role_name(Role::Participant), replicas(count));
        lines.push(Line { name, role, address: None, up: true, note, connected: true });
    }
    Ok(lines)
}

pub async fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let started = Instant::now();
    let is_whole = |lines: &[Line]| lines.iter().all(|line| line.connected);
    let mut lines = survey(cluster).await?;
    while args.wait.is_some_and(|wait| started.elapsed() < wait) && !is_whole(&lines) {
        tokio::time::sleep(Duration::from_millis(200)).await;
        lines = survey(cluster).await?;
    }
    out.value(&lines);
    let late = args.wait.is_some() && !is_whole(&lines);
    let any = lines.iter().any(|line| line.up);
    let row = |line: Line| {
        let state = if line.up { "up" } else { "down" }.into();
        [line.name, line.role.into(), line.address.unwrap_or("-".into()), state, line.note]
    };
    let header = ["NAME", "ROLE", "ADDRESS", "STATE", ""].map(String::from);
    out.table([header].into_iter().chain(lines.into_iter().map(row)));
    if late {
        note("error: not every node is ready and connected: see their logs, or --wait longer");
    }
    Ok(if any && !late { Exit::Fine } else { Exit::Unknown })
}
