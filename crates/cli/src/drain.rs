//! `assent drain`: makes nodes refuse new work, and waits until they are safe to stop or remove.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use assent_client::Cluster;
use assent_client::admin::{self, Drain};
use assent_cluster::dial::Failure;
use assent_cluster::settings::{ETCD, NodeSettings, join, parse_duration};
use assent_proto::v1::Description;
use futures_util::future::join_all;
use serde_json::json;

use crate::inspect::{addressed, fail_if_denied};
use crate::output::{Exit, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The node to drain
    #[arg(required_unless_present = "all")]
    node: Option<String>,
    /// Drain every TM, and wait until every transaction is settled. You can then remove or add
    /// nodes
    #[arg(long, conflicts_with = "node")]
    all: bool,
    /// Stop draining, and accept new work again
    #[arg(long)]
    cancel: bool,
    /// How long to wait. If this runs out, the exit status is 3 and the draining goes on
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = parse_duration)]
    wait: Duration,
}

/// Each node that has an address, with its description or the reason why it gave none.
type Survey<'a> = Vec<(&'a NodeSettings, Result<Description, Failure>)>;

async fn survey(cluster: &Cluster) -> Survey<'_> {
    let answers = join_all(addressed(cluster).map(|node| admin::describe(cluster, node))).await;
    addressed(cluster).zip(answers).collect()
}

fn not_draining(node: &NodeSettings) -> String {
    let name = node.name;
    format!(
        "{name} is not draining: it restarted, or the drain was cancelled. Run `assent drain` again."
    )
}

/// Lists the reasons why `node` is not yet safe to stop.
fn reasons_not_to_stop(
    node: &NodeSettings,
    cluster: &Cluster,
    all: &Survey,
) -> Result<Vec<String>> {
    let name = node.name;
    let mut reasons = Vec::new();
    match all.iter().find(|(other, _)| other.name == name).map(|(_, answer)| answer) {
        Some(Ok(description)) if !description.draining => reasons.push(not_draining(node)),
        Some(Ok(description)) if !description.quiet => {
            reasons.push(format!("{name} has transactions to finish: see `assent list`"));
        }
        Some(Err(failure)) => reasons.push(format!("{name} does not answer: {failure}")),
        _ => {}
    }
    let witnesses = cluster.settings().two_phase_witnesses()?;
    let is_ready = |answer: &Result<Description, _>| {
        answer.as_ref().is_ok_and(|description| description.ready)
    };
    let stays =
        |witness| witness != name && all.iter().any(|(n, a)| n.name == witness && is_ready(a));
    let staying = witnesses.iter().filter(|witness| stays(**witness)).count();
    // A sole witness is exempt, because there would never be a safe time to stop it.
    if witnesses.len() > 1 && witnesses.contains(&name) && 2 * staying <= witnesses.len() {
        let down = join(witnesses.iter().copied().filter(|other| *other != name && !stays(*other)));
        let fix = if down.is_empty() { "use --all".into() } else { format!("first start {down}") };
        reasons.push(format!("2PC would lose its majority of witnesses: {fix}"));
    }
    Ok(reasons)
}

/// Lists the reasons why nodes cannot be removed or added yet. That may change the witnesses, so
/// every node must be up and have nothing unsettled.
fn reasons_not_to_remove(cluster: &Cluster, all: &Survey) -> Vec<String> {
    let uses_etcd = cluster.settings().etcd.is_some();
    // A participant with no address cannot be asked. Its branches in doubt show only when it
    // reports them to a TM, so every TM must have a link to it.
    let unaddressed = cluster.settings().participants().filter(|node| node.address.is_none());
    let unaddressed: Vec<_> = unaddressed.map(|node| node.name).collect();
    let reason = |(node, answer): &(&NodeSettings, Result<Description, Failure>)| match answer {
        Err(failure) => Some(format!("{} must be up, and does not answer: {failure}", node.name)),
        Ok(description) if !description.ready => {
            Some(format!("{} is starting or stopping", node.name))
        }
        Ok(description) if node.role.is_tm() && !description.draining => Some(not_draining(node)),
        Ok(description)
            if node.role.is_tm()
                && uses_etcd
                && description.peers.iter().all(|p| p.name != ETCD) =>
        {
            Some(format!("{} cannot reach etcd", node.name))
        }
        Ok(description) if description.unsettled > 0 || description.open > 0 => {
            Some(format!("{} has open or unsettled transactions: see `assent list`", node.name))
        }
        Ok(description) => {
            let has_link = |name: &str| description.peers.iter().any(|peer| peer.name == name);
            let absent =
                unaddressed.iter().find(|name| node.role.is_tm() && !has_link(name.as_str()))?;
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
    let action = if args.cancel { Drain::Cancel } else { Drain::Start };
    let told = join_all(targets.iter().map(|node| admin::drain(cluster, node, action))).await;
    fail_if_denied(&told)?;
    let who = node.map_or("the cluster".into(), |node| node.name.to_string());
    if args.cancel {
        for (node, answer) in targets.iter().zip(told) {
            answer.map_err(|failure| {
                anyhow!(
                    "{} was not told: {failure}; if it is running, repeat this command",
                    node.name
                )
            })?;
        }
        out.value(&json!({"draining": false}));
        out.line(format!("{who} takes new work again"));
        return Ok(Exit::Success);
    }
    // The nodes answer at slightly different times, so one survey can miss work that is moving
    // between them. Two clean surveys in a row are required.
    let deadline = Instant::now() + args.wait;
    let mut clean_surveys = 0;
    let reasons = loop {
        let all = survey(cluster).await;
        let reasons = match node {
            Some(node) => reasons_not_to_stop(node, cluster, &all)?,
            None => reasons_not_to_remove(cluster, &all),
        };
        clean_surveys = if reasons.is_empty() { clean_surveys + 1 } else { 0 };
        if clean_surveys == 2 || (clean_surveys == 0 && Instant::now() >= deadline) {
            break reasons;
        }
        tokio::time::sleep(settings.timeouts.retry / 2).await;
    };
    let safe = reasons.is_empty();
    // Only the list of witnesses matters here, so any store id will do.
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
    Ok(if safe { Exit::Success } else { Exit::Unknown })
}
