//! `assent resolve`: sets an outcome by hand. It is the last resort for a transaction that has lost
//! a majority of its witnesses for good.

use std::io::Write;

use anyhow::{Result, bail, ensure};
use assent_client::{Client, Cluster, Protocol, State, TxId, admin};
use assent_cluster::text::printable;
use assent_core::Outcome;
use assent_proto::v1::{self, Sighting};
use futures_util::future::join_all;
use serde_json::json;

use crate::inspect::fail_if_denied;
use crate::output::{Exit, Output, note};
use crate::survey::{Found, Survey};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Choice {
    Commit,
    Abort,
}

#[derive(clap::Args)]
pub struct Args {
    /// The transaction's id, from `assent list`
    id: TxId,
    /// The outcome that every prepared participant will apply
    outcome: Choice,
    /// Why you chose this outcome. The nodes record it, and `assent log` shows it
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// Do not ask for confirmation
    #[arg(long)]
    yes: bool,
}

/// The outcome, if the node has seen it decided. (`Sighting` and `fate` are the gRPC contract's
/// names for the result of a look-up and for an outcome.)
fn known_outcome(seen: &Sighting) -> Option<State> {
    seen.fate().known().map(State::from)
}

/// Says what one node knows about the transaction, to help the operator choose.
fn describe(seen: &Sighting) -> String {
    let branch = (!seen.branch.is_empty()).then(|| format!("its branch is {}", seen.branch));
    let accepted =
        seen.accepted().known().map(State::from).map(|state| {
            format!("it accepted \"{state}\", which the lost witnesses may have decided")
        });
    let outcome = known_outcome(seen).map(|state| format!("it has seen it {state}"));
    let names = seen.participants.join(", ");
    let names = (!names.is_empty()).then(|| format!("the participants are {names}"));
    let facts: Vec<_> = [branch, accepted, outcome, names].into_iter().flatten().collect();
    if facts.is_empty() { "nothing".into() } else { facts.join("; ") }
}

/// True if some node listed the transaction in `before`, and still answers in `now`. The listings
/// in `now` do not count, because the status request in between makes the TMs list the id.
fn is_stuck<E>(before: &[Result<Sighting, E>], now: &[Result<Sighting, E>]) -> bool {
    let lists = |seen: &Result<Sighting, E>| seen.as_ref().is_ok_and(|s| s.unsettled.is_some());
    before.iter().zip(now).any(|(before, now)| lists(before) && now.is_ok())
}

/// Checks that the cluster cannot decide `id` by itself, and that no node has seen an outcome other
/// than `state`. Prints what each of `nodes` knows, and returns those that can be told.
async fn examine<'a>(
    cluster: &Cluster,
    nodes: &[&'a Found],
    id: TxId,
    state: State,
) -> Result<Vec<&'a Found>> {
    let look = || join_all(nodes.iter().map(|node| admin::look_up(cluster, node, id)));
    let before = look().await;
    fail_if_denied(&before)?;
    // Asking for the status starts a takeover, which gives the protocol a chance to finish first.
    let status = Client::new(cluster).status(id).await?.state;
    let answers = look().await;
    // Only the node whose takeover has met a committed branch knows that the witnesses cannot decide.
    let vetoed = answers.iter().flatten().any(|seen| seen.vetoed);
    let mut reached = Vec::new();
    for (node, answer) in nodes.iter().zip(&answers) {
        let Ok(seen) = answer else { continue };
        let name = node.name;
        ensure!(
            !seen.decidable || vetoed,
            "{id} needs no resolving: {name} hears enough witnesses, and its outcome is {status}"
        );
        if let Some(other) = known_outcome(seen).filter(|other| *other != state) {
            bail!(
                "{id} cannot be {state}: {name} has seen it {other}, and an outcome never changes"
            );
        }
        reached.extend((!seen.decidable).then_some(*node));
    }
    ensure!(
        !vetoed || state == State::Committed,
        "{id} cannot be {state}: a branch has committed, and an outcome never changes"
    );
    // Repeating a known outcome is harmless, and brings it to the logs that were out of reach.
    let known = answers.iter().flatten().any(|seen| known_outcome(seen).is_some());
    ensure!(known || is_stuck(&before, &answers), "no node in reach lists {id}: see `assent list`");
    ensure!(
        id.protocol() != Protocol::TwoPhase || reached.iter().any(|node| node.role.is_tm()),
        "a TM must pass the outcome on: start one, on an empty data directory if its own is lost"
    );
    note(format!("What the nodes know of {id}:"));
    for (node, answer) in nodes.iter().zip(&answers) {
        let text = answer.as_ref().map_or_else(|error| format!("no answer ({error})"), describe);
        note(printable(&format!("  {}: {text}", node.name)));
    }
    let named =
        |name: &str| answers.iter().flatten().any(|s| s.participants.iter().any(|p| p == name));
    for (node, answer) in nodes.iter().zip(&answers) {
        let empty =
            answer.as_ref().is_ok_and(|s| s.branch.is_empty() && known_outcome(s).is_none());
        if state == State::Committed && empty && named(node.name.as_str()) {
            let name = node.name;
            note(format!("warning: {name} has no branch. Unless it only read, it has aborted."));
        }
    }
    Ok(reached)
}

fn confirm(word: &str) -> Result<()> {
    note(
        "If any participant has ended the other way, this splits the transaction: it will be committed on some participants and aborted on others.",
    );
    let _ = write!(std::io::stderr(), "If the witnesses are lost for good, type \"{word}\": ");
    let mut line = String::new();
    let _ = std::io::stdin().read_line(&mut line);
    ensure!(line.trim() == word, "nothing was changed; type \"{word}\", or pass --yes");
    Ok(())
}

pub async fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let Args { id, outcome, reason, yes } = args;
    ensure!((1..=1024).contains(&reason.trim().len()), "give a --reason of 1 to 1024 bytes");
    let (outcome, word) = match outcome {
        Choice::Commit => (Outcome::Commit, "commit"),
        Choice::Abort => (Outcome::Abort, "abort"),
    };
    let state = State::from(outcome);
    let survey = Survey::take(cluster).await?;
    survey.warn_of_troubles();
    let nodes = examine(cluster, &survey.worth_asking(), id, state).await?;
    if !yes {
        confirm(word)?;
    }
    let fate = v1::Fate::from(outcome).into();
    let ask = v1::ResolveRequest { id: id.to_string(), fate, reason: reason.trim().into() };
    // The nodes are told one at a time, so that a refusal stops the rest. A node refuses if, for
    // example, a witness has come back.
    let mut told = Vec::new();
    for node in nodes {
        match admin::resolve(cluster, node, ask.clone()).await {
            Ok(()) => told.push(node.name.as_str()),
            Err(failure) if told.is_empty() => bail!("nothing was changed: {failure}"),
            Err(failure) => bail!(
                "{} took the outcome, but {} did not: {failure}; see `assent list`",
                told.join(", "),
                node.name
            ),
        }
    }
    let stored = async || Client::new(cluster).status(id).await.is_ok_and(|s| s.state == state);
    if id.protocol() == Protocol::TwoPhase && !stored().await {
        note(
            "warning: no witness gives this outcome yet: check with `assent status` and `assent list`",
        );
    }
    out.value(&json!({"id": id.to_string(), "outcome": state.as_str(), "nodes": told}));
    out.line(format!("resolved {id} as {state} on {}", told.join(", ")));
    Ok(Exit::Success)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_node_that_can_still_be_told_counts() {
        let listed = || Ok(Sighting { unsettled: Some(Default::default()), ..Sighting::default() });
        let unlisted = || Ok::<_, ()>(Sighting::default());
        assert!(is_stuck(&[listed(), Err(())], &[listed(), Err(())]));
        assert!(!is_stuck(&[listed(), unlisted()], &[Err(()), listed()]));
    }
}
