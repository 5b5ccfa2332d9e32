//! `assent drain`: makes nodes refuse new work, and waits until they are safe to stop or remove.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use assent_client::admin::{self, Drain};
use assent_client::{Cluster, Name};
use assent_cluster::settings::{ETCD, join, parse_duration};
use assent_proto::v1::Description;
use futures_util::future::join_all;
use serde_json::json;

use crate::inspect::fail_if_denied;
use crate::output::{Exit, Output};
use crate::removal::Removal;
use crate::survey::{Found, Survey};

#[derive(clap::Args)]
pub struct Args {
    /// The nodes to drain. For one that the cluster file no longer gives an address, the command
    /// waits until it is safe to remove, and for any other until it is safe to stop
    #[arg(required_unless_present = "all", value_name = "NODE")]
    nodes: Vec<String>,
    /// Wait until the nodes are safe to remove, even if the cluster file still lists them
    #[arg(long, conflicts_with_all = ["all", "cancel"])]
    remove: bool,
    /// Drain every TM, and wait until every transaction is settled. You can then remove or add
    /// nodes
    #[arg(long, conflicts_with = "nodes")]
    all: bool,
    /// Stop draining, and accept new work again
    #[arg(long)]
    cancel: bool,
    /// How long to wait. If this runs out, the exit status is 3 and the draining goes on
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = parse_duration)]
    wait: Duration,
}

fn not_draining(node: &Found) -> String {
    let name = node.name;
    format!(
        "{name} is not draining: it restarted, or the drain was cancelled. Run `assent drain` again."
    )
}

/// Lists the reasons why `node` cannot stop without holding up its own work.
fn reasons_not_idle(node: &Found, survey: &Survey) -> Option<String> {
    let name = node.name;
    match &node.answer {
        Ok(description) if !description.draining => Some(not_draining(node)),
        Ok(description) if description.open > 0 => Some(format!(
            "{name} has issued {} ids that are still open: wait for their commits or their timeouts",
            description.open
        )),
        Ok(description) if !description.quiet => {
            Some(format!("{name} has transactions to finish: see `assent list`"))
        }
        Ok(_) => None,
        // A dead node that has left the cluster file has stopped already.
        Err(_) if !node.in_file && survey.links_to(name) == 0 => None,
        Err(failure) => Some(format!("{name} does not answer: {failure}")),
    }
}

/// Lists the reasons why the TMs that stay would lose their majority if the `stopping` nodes stopped.
fn reasons_for_majority(
    stopping: &[Name],
    cluster: &Cluster,
    survey: &Survey,
) -> Result<Vec<String>> {
    let ours = cluster.settings().two_phase_witnesses()?;
    let removal = Removal { leaving: stopping, cluster, survey };
    let tms = survey.answering().filter(|(tm, _)| tm.role.is_tm());
    let tms = tms.filter(|(tm, _)| !stopping.contains(&tm.name) && !removal.leaves_too(tm));
    let mut lists: Vec<Vec<Name>> = tms
        .map(|(_, description)| match &description.file {
            Some(file) => file.two_phase.iter().filter_map(|seat| seat.name.parse().ok()).collect(),
            None => ours.clone(),
        })
        .collect();
    if lists.is_empty() {
        lists.push(ours);
    }
    // A witness whose disk hangs, or that is cut off, answers this command and still cannot vote.
    let can_vote = |seen: &Description| {
        seen.ready && seen.troubles.iter().all(|t| t.kind != "hung_disk" && t.kind != "cut_off")
    };
    let is_ready =
        |name: Name| survey.answering().any(|(n, seen)| n.name == name && can_vote(seen));
    let mut reasons = Vec::new();
    // A sole witness is exempt, because there would never be a safe time to stop it.
    for witnesses in lists.iter().filter(|witnesses| witnesses.len() > 1) {
        let others = || witnesses.iter().copied().filter(|name| !stopping.contains(name));
        let staying = others().filter(|name| is_ready(*name)).count();
        if others().count() < witnesses.len() && 2 * staying <= witnesses.len() {
            let down = join(others().filter(|name| !is_ready(*name)));
            let fix =
                if down.is_empty() { "use --all".into() } else { format!("first start {down}") };
            reasons.push(format!("2PC would lose its majority of witnesses: {fix}"));
        }
    }
    reasons.dedup();
    Ok(reasons)
}

/// Lists the reasons why the whole cluster is not drained. Every node must be up and have nothing
/// unsettled.
fn reasons_not_drained(cluster: &Cluster, survey: &Survey) -> Vec<String> {
    let uses_etcd = cluster.settings().etcd.is_some();
    // A participant with no address cannot be asked. Its branches in doubt show only when it
    // reports them to a TM, so every TM must have a link to it.
    let unaddressed = cluster.settings().participants().filter(|node| node.address.is_none());
    let unaddressed: Vec<_> = unaddressed.map(|node| node.name).collect();
    let reason = |node: &Found| match &node.answer {
        Err(failure) => Some(format!("{} must be up, and does not answer: {failure}", node.name)),
        Ok(description) if !description.ready => {
            Some(format!("{} is starting or stopping", node.name))
        }
        Ok(description) if node.in_file && node.role.is_tm() && !description.draining => {
            Some(not_draining(node))
        }
        Ok(_) if node.in_file && node.role.is_tm() && uses_etcd && !node.hears(ETCD) => {
            Some(format!("{} cannot reach etcd", node.name))
        }
        Ok(description) if description.unsettled > 0 || description.open > 0 => {
            Some(format!("{} has open or unsettled transactions: see `assent list`", node.name))
        }
        Ok(_) => {
            let absent = unaddressed
                .iter()
                .find(|name| node.in_file && node.role.is_tm() && !node.hears(name.as_str()))?;
            Some(format!("{absent} must be up, and {} does not hear it", node.name))
        }
    };
    survey.worth_asking().into_iter().filter_map(reason).collect()
}

/// What one survey shows to be in the way.
struct Obstacles {
    to_stopping: Vec<String>,
    /// What is in the way of removing the nodes, besides that.
    to_removing: Vec<String>,
}

impl Obstacles {
    /// Finds the obstacles for the named nodes or, if there are none, for the whole cluster.
    fn find(names: &[Name], cluster: &Cluster, survey: &Survey) -> Result<Obstacles> {
        if names.is_empty() {
            let to_stopping = reasons_not_drained(cluster, survey);
            return Ok(Obstacles { to_stopping, to_removing: Vec::new() });
        }
        let idle = |name: &Name| match survey.node(*name) {
            Some(node) => reasons_not_idle(node, survey),
            None => Some(format!("no node that knows of {name} answers: see `assent nodes`")),
        };
        let mut to_stopping: Vec<String> = names.iter().filter_map(idle).collect();
        to_stopping.extend(reasons_for_majority(names, cluster, survey)?);
        Ok(Obstacles {
            to_stopping,
            to_removing: Removal { leaving: names, cluster, survey }.reasons(),
        })
    }
}

/// Finds the named node, in the cluster file or among those that running nodes know of.
fn target<'a>(name: &str, cluster: &Cluster, survey: &'a Survey) -> Result<&'a Found> {
    let found = name.parse().ok().and_then(|name| survey.node(name));
    let node = found.ok_or_else(|| {
        let known = join(cluster.settings().nodes.iter().map(|node| node.name));
        anyhow!("no running node knows of {name:?}, and nor does the cluster file; it has: {known}")
    })?;
    let is_plain_participant = !node.in_file && !node.role.is_tm() && node.answer.is_err();
    ensure!(
        !is_plain_participant || (node.address.is_some() && survey.links_to(node.name) == 0),
        "that participant has no `address` to ask it at: stop it with SIGTERM, which drains it"
    );
    Ok(node)
}

pub async fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    // Nodes that the cluster file locates are told at once. A survey may wait for one that is down.
    let settings = cluster.settings();
    let is_located = |name: &String| settings.expect_node(name).is_ok_and(|n| n.address.is_some());
    let survey = match args.nodes.iter().all(is_located) {
        true => Survey::unasked(cluster),
        false => Survey::take_seeking(cluster, |name| args.nodes.iter().any(|n| n == name)).await?,
    };
    let named = args.nodes.iter().map(|name| target(name, cluster, &survey));
    let named = named.collect::<Result<Vec<_>>>()?;
    let names: Vec<Name> = named.iter().map(|node| node.name).collect();
    let removing = args.remove || named.iter().any(|node| !node.in_file);
    let mut targets = if args.all { survey.worth_asking() } else { named };
    targets.retain(|node| !args.all || args.cancel || node.role.is_tm());
    let action = if args.cancel { Drain::Cancel } else { Drain::Start };
    let told = join_all(targets.iter().map(|node| admin::drain(cluster, node, action))).await;
    fail_if_denied(&told)?;
    let who = if args.all { "the cluster".into() } else { join(names.iter().copied()) };
    let (is, takes) = if names.len() > 1 { ("are", "take") } else { ("is", "takes") };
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
        out.line(format!("{who} {takes} new work again"));
        return Ok(Exit::Success);
    }
    // The nodes answer at slightly different times, so one survey can miss work that is moving
    // between them. Two clean surveys in a row are required.
    let deadline = Instant::now() + args.wait;
    let mut clean_surveys = 0;
    let mut earlier = Vec::new();
    let (Obstacles { to_stopping, to_removing }, survey) = loop {
        let sought = |name: &str| names.iter().any(|sought| sought.as_str() == name);
        let survey = Survey::take_seeking(cluster, sought).await?;
        let mut found = Obstacles::find(&names, cluster, &survey)?;
        let clean = found.to_stopping.is_empty() && (!removing || found.to_removing.is_empty());
        clean_surveys = if clean { clean_surveys + 1 } else { 0 };
        if clean_surveys == 2 && found.to_removing.is_empty() {
            found.to_removing = std::mem::take(&mut earlier);
        }
        if clean_surveys == 2 || (clean_surveys == 0 && Instant::now() >= deadline) {
            break (found, survey);
        }
        earlier = found.to_removing;
        tokio::time::sleep(settings.timeouts.retry / 2).await;
    };
    survey.warn_of_troubles();
    let can_stop = to_stopping.is_empty();
    let can_remove = can_stop && to_removing.is_empty();
    let mut reasons = to_stopping;
    reasons.extend(to_removing.iter().filter(|_| removing).cloned());
    out.value(&json!({
        "draining": true, "safe_to_stop": can_stop, "safe_to_remove": can_remove,
        "reasons": reasons, "reasons_not_to_remove": to_removing,
    }));
    let safe = reasons.is_empty();
    out.line(match (safe, can_remove) {
        (false, _) => {
            let step = if removing { "remove" } else { "stop" };
            format!("{who} {is} not yet safe to {step}. The draining goes on until --cancel:")
        }
        _ if args.all => "the cluster is drained: any node is safe to stop or remove".into(),
        (true, true) => format!("{who} {is} safe to stop or remove"),
        (true, false) => format!("{who} {is} safe to stop, but not to remove for good:"),
    });
    let shown = if safe { to_removing } else { reasons };
    out.table(shown.into_iter().map(|reason| [String::new(), reason]));
    for (node, seen) in survey.answering().filter(|(node, _)| names.contains(&node.name)) {
        if can_remove && seen.retained + seen.kept > 0 {
            out.line(format!(
                "{} still remembers {} outcomes. Any that no other witness has will read as unknown \
                 while it is away.",
                node.name,
                seen.retained + seen.kept
            ));
        }
    }
    Ok(if safe { Exit::Success } else { Exit::Unknown })
}
