//! Waits for a healed cluster to settle every transaction.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use assent_client::{Cluster, admin};

use super::{Check, Problem};

/// Waits until no node has anything unsettled, and returns what is left after `patience`.
///
/// Some records settle only once every witness has them. So if nodes are `gone` for good, this
/// waits only until no branch is in doubt.
pub(super) async fn wait(
    cluster: &Cluster,
    gone: &BTreeSet<String>,
    patience: Duration,
) -> Vec<Problem> {
    let deadline = Instant::now() + patience;
    loop {
        let mut waiting = Vec::new();
        let mut damaged = BTreeMap::new();
        let nodes = cluster.settings().nodes.iter();
        for node in nodes.filter(|n| n.address.is_some() && !gone.contains(n.name.as_str())) {
            let name = node.name;
            let seen = tokio::try_join!(admin::describe(cluster, node), admin::list(cluster, node));
            match seen {
                Err(error) => waiting.push((None, format!("{name} does not answer: {error}"))),
                Ok((description, _)) if !description.ready => {
                    waiting.push((None, format!("{name} is not ready")));
                }
                Ok((description, listed)) => {
                    for tx in listed {
                        let mut text = format!("{name} lists {} as {}", tx.id, tx.state);
                        if !tx.error.is_empty() {
                            text += &format!(": {}", tx.error);
                        }
                        if tx.known_state() == Some(assent_core::UnsettledState::Damaged) {
                            damaged.insert(tx.id, text);
                        } else if gone.is_empty() || description.in_doubt > 0 {
                            waiting.push((Some(tx.id), text));
                        }
                    }
                }
            }
        }
        // Only an operator ends a damaged transaction, so waiting for it is no use.
        waiting.retain(|(id, _)| id.as_ref().is_none_or(|id| !damaged.contains_key(id)));
        if waiting.is_empty() || Instant::now() > deadline {
            let left = damaged.into_values().chain(waiting.into_iter().map(|(_, text)| text));
            return left.map(|message| Problem { check: Check::Finished, message }).collect();
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
