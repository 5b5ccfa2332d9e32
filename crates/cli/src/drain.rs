//! `drain`: keeping new work from a node, and saying when it can go.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use assent_client::{Cluster, admin};
use assent_cluster::dial::Failure;
use assent_cluster::settings::{ETCD, NodeSettings, join, parse_duration};
use assent_proto::v1::Description;
use futures_util::future::join_all;
use serde_json::json;

use crate::inspect::{addressed, permitted};
use crate::output::{Exit, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The node to stop
    #[arg(required_unless_present = "all")]
    node: Option<String>,
    /// Drain every TM, until nothing is unsettled anywhere. Then nodes can be removed or added
    #[arg(long, conflicts_with = "node")]
    all: bool,
    /// Take new work again
    #[arg(long)]
    cancel: bool,
    /// How long to wait
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = parse_duration)]
    wait: Duration,
}

type Survey<'a> = Vec<(&'a NodeSettings, Result<Description, Failure>)>;

async fn survey(cluster: &Cluster) -> Survey<'_> {
    let answers = join_all(addressed(cluster).map(|node| admin::describe(cluster, node))).await;
    addressed(cluster).zip(answers).collect()
}

/// Why stopping `node` would hold something up.
fn against_stopping(node: &NodeSettings, cluster: &Cluster, all: &Survey) -> Result<Vec<String>> {
    let (name, mut reasons) = (node.name, Vec::new());
    match all.iter().find(|(other, _)| other.name == name).map(|(_, answer)| answer) {
        Some(Ok(seen)) if !seen.draining => reasons.push(format!("{name} takes new work again")),
        Some(Ok(seen)) if !seen.quiet => {
            reasons.push(format!("{name} has transactions to finish: see `assent list`"));
        }
        Some(Err(failure)) => reasons.push(format!("{name} does not answer: {failure}")),
        _ => {}
    }
    let witnesses = cluster.settings().two_phase_witnesses()?;
    let is_ready = |answer: &Result<Description, _>| answer.as_ref().is_ok_and(|seen| seen.ready);
    let stays =
        |witness| witness != name && all.iter().any(|(n, a)| n.name == witness && is_ready(a));
    let staying = witnesses.iter().filter(|witness| stays(**witness)).count();
    if witnesses.len() > 1 && witnesses.contains(&name) && 2 * staying <= witnesses.len() {
        let down = join(witnesses.iter().copied().filter(|other| *other != name && !stays(*other)));
        let fix = if down.is_empty() { "use --all".into() } else { format!("first start {down}") };
        reasons.push(format!("2PC would lose its majority of witnesses: {fix}"));
    }
    Ok(reasons)
}

/// Why the witnesses cannot be changed yet.
fn against_changing(cluster: &Cluster, all: &Survey) -> Vec<String> {
    let uses_etcd = cluster.settings().etcd.is_some();
    // One with no port shows what it has in doubt only by reporting that to a TM.
    let portless = cluster.settings().participants().filter(|node| node.address.is_none());
    let portless: Vec<_> = portless.map(|node| node.name).collect();
    let reason = |(node, answer): &(&NodeSettings, Result<Description, Failure>)| match answer {
        Err(failure) => Some(format!("{} must be up, and does not answer: {failure}", node.name)),
        Ok(seen) if !seen.ready => Some(format!("{} is starting or stopping", node.name)),
        Ok(seen) if node.role.is_tm() && !seen.draining => {
            Some(format!("{} takes new work again", node.name))
        }
        Ok(seen) if node.role.is_tm() && uses_etcd && seen.peers.iter().all(|p| p.name != ETCD) => {
            Some(format!("{} cannot reach etcd", node.name))
        }
        Ok(seen) if seen.unsettled > 0 || seen.open > 0 => {
            Some(format!("{} has open or unsettled transactions: see `assent list`", node.name))
        }
        Ok(seen) => {
            let heard = |name: &str| seen.peers.iter().any(|peer| peer.name == name);
            let absent = portless.iter().find(|name| node.role.is_tm() && !heard(name.as_str()))?;
            Some(format!("{absent} must be up, and {} does not hear it", node.name))
        }
    };
    all.iter().filter_map(reason).collect()
}

pub async fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let settings = cluster.settings();
    let node = args.node.as_deref().map(|name| settings.expect_node(name)).transpose()?;
    ensure!(
        node.is_none_or(|node| node.address.is_some()),
        "that participant has no `address` to ask it at: stop it with SIGTERM, which drains it"
    );
    let targets: Vec<_> = match node {
        Some(node) => vec![node],
        None if args.cancel => addressed(cluster).collect(),
        None => settings.tms().collect(),
    };
    let told = join_all(targets.iter().map(|node| admin::drain(cluster, node, args.cancel))).await;
    permitted(&told)?;
    let who = node.map_or("the cluster".into(), |node| node.name.to_string());
    if args.cancel {
        for (node, answer) in targets.iter().zip(told) {
            answer.map_err(|failure| anyhow!("{} was not told: {failure}", node.name))?;
        }
        out.value(&json!({"draining": false}));
        out.line(format!("{who} takes new work again"));
        return Ok(Exit::Fine);
    }
    // One survey is not of one moment, so work that moves between nodes could hide from it.
    let (deadline, mut clear) = (Instant::now() + args.wait, 0);
    let reasons = loop {
        let all = survey(cluster).await;
        let reasons = match node {
            Some(node) => against_stopping(node, cluster, &all)?,
            None => against_changing(cluster, &all),
        };
        clear = if reasons.is_empty() { clear + 1 } else { 0 };
        if clear == 2 || (clear == 0 && Instant::now() >= deadline) {
            break reasons;
        }
        tokio::time::sleep(settings.timeouts.retry / 2).await;
    };
    let safe = reasons.is_empty();
    let config = node.map(|node| settings.core(node.name, node.role, 0)).transpose()?;
    let is_witness = config.is_some_and(|config| config.has_log(config.name));
    out.value(&json!({
        "draining": true, "safe_to_stop": safe, "safe_to_remove": safe && !is_witness,
        "reasons": reasons,
    }));
    out.line(match (safe, node) {
        (false, _) => {
            format!("{who} is not yet safe to stop, and goes on draining until --cancel:")
        }
        (true, None) => "the cluster is drained: any node is safe to stop or remove".into(),
        (true, Some(_)) if is_witness => {
            format!(
                "{who} is safe to stop. It is a witness: to remove it, use `assent drain --all`"
            )
        }
        (true, Some(_)) => format!("{who} is safe to stop or remove"),
    });
    out.table(reasons.into_iter().map(|reason| [String::new(), reason]));
    Ok(if safe { Exit::Fine } else { Exit::Unknown })
}
