//! Asks every node to describe itself: those in the cluster file, and those that only other nodes know of.
//!
//! While the witnesses change, nodes are on different cluster files, and one that has left the file may
//! still hold the records of earlier transactions.

use std::collections::BTreeSet;

use assent_client::admin::{self, Callee};
use assent_client::{Cluster, Error, Name};
use assent_cluster::dial::Failure;
use assent_cluster::text::printable;
use assent_core::Role;
use assent_proto::v1::description::Trouble;
use assent_proto::v1::{Description, Seat};
use assent_runtime::wall_clock;
use futures_util::future::join_all;

use crate::inspect::fail_if_denied;
use crate::output::note;

/// The most addresses outside the cluster file that one survey tries.
const STRANGERS: usize = 256;

/// One node, and what it has said.
pub struct Found {
    pub name: Name,
    pub role: Role,
    pub address: Option<String>,
    /// True if the command's cluster file lists the node with an address.
    pub in_file: bool,
    pub answer: Result<Description, Failure>,
    /// This host's wall clock before and after the call.
    pub asked: (u64, u64),
}

impl Callee for Found {
    fn name(&self) -> Name {
        self.name
    }

    fn address(&self) -> Option<&str> {
        self.address.as_deref()
    }
}

/// Whether one of `seats` is the named node's.
pub fn has_seat<'a>(seats: impl IntoIterator<Item = &'a Seat>, name: Name) -> bool {
    seats.into_iter().any(|seat| seat.name == name.as_str())
}

/// Whether the cluster file of the described node makes `name` a witness.
pub fn file_names(description: &Description, name: Name) -> bool {
    let files = description.file.iter();
    has_seat(files.flat_map(|file| file.two_phase.iter().chain(&file.participants)), name)
}

impl Found {
    fn new(name: Name, role: Role, address: Option<String>, in_file: bool) -> Found {
        let answer = Err(Failure::transient("it was not asked"));
        Found { name, role, address, in_file, answer, asked: (0, 0) }
    }

    async fn ask(self, cluster: &Cluster) -> Found {
        let before = wall_clock();
        let answer = admin::describe(cluster, &self).await;
        // A charter does not say which kind of TM a node is.
        let said =
            answer.as_ref().ok().filter(|_| !self.in_file).and_then(|seen| seen.role().known());
        Found { role: said.unwrap_or(self.role), answer, asked: (before, wall_clock()), ..self }
    }

    /// What the node says is wrong with it.
    pub fn troubles(&self) -> &[Trouble] {
        self.answer.as_ref().map_or(&[], |seen| &seen.troubles)
    }

    /// Whether the node has a link to the named one.
    pub fn hears(&self, name: &str) -> bool {
        self.answer.iter().flat_map(|seen| &seen.peers).any(|peer| peer.name == name)
    }
}

/// The nodes of the cluster file in its order, followed by the others that were found.
pub struct Survey {
    pub nodes: Vec<Found>,
}

impl Survey {
    /// The nodes of the cluster file, with no answers.
    pub fn unasked(cluster: &Cluster) -> Survey {
        let nodes = cluster.settings().nodes.iter();
        let nodes =
            nodes.map(|n| Found::new(n.name, n.role, n.address.clone(), n.address.is_some()));
        Survey { nodes: nodes.collect() }
    }

    /// Asks the nodes of the cluster file, and then those that the answers list, need or are linked to.
    pub async fn take(cluster: &Cluster) -> Result<Survey, Error> {
        Survey::take_seeking(cluster, |_| false).await
    }

    /// Like [`take`](Self::take), but also tries the former witnesses that are `sought`.
    pub async fn take_seeking(
        cluster: &Cluster,
        sought: impl Fn(&str) -> bool,
    ) -> Result<Survey, Error> {
        let listed = Survey::unasked(cluster).nodes.into_iter().map(|node| node.ask(cluster));
        let mut survey = Survey { nodes: join_all(listed).await };
        let answers = survey.nodes.iter().map(|node| node.answer.as_ref().map_err(Clone::clone));
        fail_if_denied(&answers.collect::<Vec<_>>())?;
        let mut tried = BTreeSet::new();
        loop {
            let mut leads = survey.leads(&sought);
            leads.retain(|lead| {
                tried.len() < STRANGERS && tried.insert((lead.name, lead.address.clone()))
            });
            if leads.is_empty() {
                return Ok(survey);
            }
            for found in join_all(leads.into_iter().map(|lead| lead.ask(cluster))).await {
                match survey.nodes.iter_mut().find(|node| node.name == found.name) {
                    Some(node) if node.answer.is_err() => *node = found,
                    Some(_) => {}
                    None => survey.nodes.push(found),
                }
            }
        }
    }

    /// The addresses at which the answers so far place nodes that have not been reached.
    fn leads(&self, sought: impl Fn(&str) -> bool) -> Vec<Found> {
        let mut leads = Vec::new();
        for (_, seen) in self.answering() {
            let listed = seen.listed.iter().map(|node| (node, true));
            for (node, listed) in listed.chain(seen.former.iter().map(|node| (node, false))) {
                let (Ok(name), Some(role)) = (node.name.parse(), node.role().known()) else {
                    continue;
                };
                let matters = listed
                    || sought(&node.name)
                    || self.links_to(name) > 0
                    || self.answering().any(|(_, other)| has_seat(&other.needs, name));
                let reached = self.node(name).is_some_and(|n| n.in_file || n.answer.is_ok());
                if matters && !reached && !node.address.is_empty() {
                    leads.push(Found::new(name, role, Some(node.address.clone()), false));
                }
            }
        }
        leads
    }

    /// Warns of each trouble that keeps a node from doing its job.
    pub fn warn_of_troubles(&self) {
        for node in &self.nodes {
            for trouble in node.troubles().iter().filter(|trouble| trouble.grave) {
                note(format!("warning: {} is {}", node.name, printable(&trouble.text)));
            }
        }
    }

    /// The node of this name.
    pub fn node(&self, name: Name) -> Option<&Found> {
        self.nodes.iter().find(|node| node.name == name)
    }

    /// The nodes that have answered, with their answers.
    pub fn answering(&self) -> impl Iterator<Item = (&Found, &Description)> {
        self.nodes.iter().filter_map(|node| Some((node, node.answer.as_ref().ok()?)))
    }

    /// The nodes that should answer, TMs first: those with an address in the cluster file, and any other
    /// that has answered.
    pub fn worth_asking(&self) -> Vec<&Found> {
        let nodes = self.nodes.iter().filter(|node| node.in_file || node.answer.is_ok());
        let mut nodes: Vec<&Found> = nodes.collect();
        nodes.sort_by_key(|node| !node.role.is_tm());
        nodes
    }

    /// The most links that any node has to the named one. That is its number of replicas.
    pub fn links_to(&self, name: Name) -> usize {
        let links = |seen: &Description| {
            seen.peers.iter().filter(|peer| peer.name == name.as_str()).count()
        };
        self.answering().map(|(_, seen)| links(seen)).max().unwrap_or(0)
    }
}
