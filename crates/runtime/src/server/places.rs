//! How many connections of each kind a node takes.
//!
//! The numbers are fitted to the process's limit of open files, so that connections can never use up the
//! descriptors that the log and the links need. Each kind has places of its own, so that none can lock another
//! out.

use std::sync::Arc;

use assent_cluster::security::Identity;
use assent_cluster::settings::Settings;
use assent_core::Name;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::pending::PendingConnections;
use super::tally::{Counted, Tally};
use crate::Error;

/// The descriptors that are kept for logs, snapshots, key files, etcd and the runtime.
const RESERVED: usize = 64;

/// How many connections may stay open although they have only made health checks.
const PROBES: usize = 16;

/// How many connections may be on their way to closing, after they have lost their places.
const CLOSING: usize = 8;

/// What a connection is admitted for. That is decided by its first call that is no probe.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Purpose {
    Probe,
    Transactions,
    Link,
    Administration,
}

/// A connection's place. Dropping it frees the place.
pub(super) struct Place {
    pub(super) is_for_probes: bool,
    _permit: OwnedSemaphorePermit,
    _holder: Option<Counted>,
}

/// The number of places of each kind.
#[derive(Debug, PartialEq)]
struct Plan {
    pending: usize,
    others: usize,
    clients: usize,
}

impl Plan {
    /// Shares out `files` descriptors, of which the node needs `kept` for itself. Returns `None` if they are
    /// too few.
    fn new(files: usize, kept: usize, connections: usize, nodes: usize) -> Option<Plan> {
        let least_others = 4 * nodes + 32;
        let wanted = Plan {
            pending: connections.clamp(256, 1024),
            others: connections.saturating_add(least_others),
            clients: connections,
        };
        let free = files.checked_sub(kept + PROBES + CLOSING)?;
        if wanted.total() <= free {
            return Some(wanted);
        }
        let pending = wanted.pending.min(free / 8);
        let others = wanted.others.min(least_others.max(free / 4));
        let clients = wanted.clients.min(free.checked_sub(pending + others)?);
        (pending > 0 && clients > 0).then_some(Plan { pending, others, clients })
    }

    fn total(&self) -> usize {
        self.pending.saturating_add(self.others).saturating_add(self.clients)
    }
}

/// Somebody who holds places: the holder of a credential if the cluster has TLS, and what they are for.
type Holder = (Option<Identity>, Purpose);

/// The places of one port.
pub(super) struct Places {
    /// One permit for each socket that may be open.
    pub(super) descriptors: Arc<Semaphore>,
    pub(super) pending: PendingConnections,
    probes: Arc<Semaphore>,
    clients: Arc<Semaphore>,
    /// How many permits `clients` has in all.
    client_places: usize,
    /// The places of nodes, monitors and operators.
    others: Arc<Semaphore>,
    /// How many of those each holder has.
    holders: Tally<Holder>,
}

impl Places {
    /// Fits the named node's places to the process's limit of open files.
    pub(super) fn fit(settings: &Settings, name: Name) -> Result<Places, Error> {
        let files = rlimit::Resource::NOFILE.get_soft().unwrap_or(rlimit::INFINITY);
        let files = usize::try_from(files).unwrap_or(usize::MAX);
        let database = settings.node(name).filter(|node| node.has_database());
        let pool =
            database.map_or(0, |node| node.pool_size.unwrap_or(16).saturating_mul(2).min(files));
        let nodes = settings.nodes.len();
        let connections = settings.limits.connections;
        let fix = "raise the hard limit, as with `ulimit -Hn` or systemd's LimitNOFILE";
        let plan =
            Plan::new(files, RESERVED + 2 * nodes + pool, connections, nodes).ok_or_else(|| {
                Error(format!(
                    "{name} may open only {files} files, which is too few to serve anyone: {fix}"
                ))
            })?;
        if plan.clients < connections {
            tracing::warn!(
                "{name} may open only {files} files, so it takes {} connections of clients and not \
                 {connections} (limits.connections): {fix}",
                plan.clients
            );
        }
        let permits = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        Ok(Places {
            descriptors: permits(plan.total().saturating_add(PROBES + CLOSING)),
            pending: PendingConnections::new(plan.pending),
            probes: permits(PROBES),
            clients: permits(plan.clients),
            client_places: plan.clients,
            others: permits(plan.others),
            holders: Tally::default(),
        })
    }

    /// Takes a place. The error completes the sentence "the node has ...".
    pub(super) fn take(&self, caller: Option<Identity>, purpose: Purpose) -> Result<Place, String> {
        let is_for_probes = purpose == Purpose::Probe;
        let take = |permits: &Arc<Semaphore>, _holder| {
            permits.clone().try_acquire_owned().ok().map(|_permit| Place {
                is_for_probes,
                _permit,
                _holder,
            })
        };
        match purpose {
            Purpose::Probe => take(&self.probes, None).ok_or_else(|| "no place for probes".into()),
            Purpose::Transactions => take(&self.clients, None).ok_or_else(|| {
                let count = self.client_places;
                format!("{count} connections (limits.connections): share one client among tasks")
            }),
            // One holder gets no more places than it leaves free, so there are always some for the next.
            Purpose::Link | Purpose::Administration => {
                let is_fair = |held| held < self.others.available_permits();
                let holder = self.holders.add((caller, purpose), is_fair);
                holder.and_then(|holder| take(&self.others, Some(holder))).ok_or_else(|| {
                    "as many connections of this caller as its share of limits.connections allows: close some".into()
                })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_places_never_need_more_descriptors_than_there_are() {
        for files in (0..3000).chain([10_000, 1 << 20, usize::MAX]) {
            for connections in [1, 100, 4096, u32::MAX as usize] {
                match Plan::new(files, 70, connections, 3) {
                    Some(plan) => {
                        assert!(plan.total() + PROBES + CLOSING + 70 <= files, "{files}: {plan:?}")
                    }
                    None => assert!(files < 150, "{files} files are enough"),
                }
            }
        }
        assert_eq!(Plan::new(10_000, 70, 4096, 3).unwrap().clients, 4096);
    }
}
