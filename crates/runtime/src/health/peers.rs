//! Notices that a node is cut off from its peers, or that another TM would serve clients better.
//!
//! TMs tell each other whether they are fit, and which participants they hear. So a TM can tell a participant
//! that is down, which it must live with, from one that only it cannot reach. Nothing here matters for safety:
//! it only decides which TM issues an id, and what the probes say.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use assent_cluster::settings::join;
use assent_core::{Input, Name, Role};
use assent_proto::v1::Fitness;
use futures_util::future::join_all;
use tokio::time::sleep;

use super::disks::Pace;
use super::{Refusals, Trouble};
use crate::link;
use crate::shared::{Mail, Shared, Stage};

/// The most participants that one TM tells another of, and that it remembers having heard.
const PARTICIPANTS: usize = 4096;

/// A peer that has said something since its Hello. That shows that the link works in both directions, which a
/// Hello alone does not.
struct Heard {
    name: Name,
    role: Role,
    fitness: Fitness,
}

#[derive(Default)]
struct Table {
    /// By the number of the link's stream.
    heard: BTreeMap<u64, Heard>,
    /// The TMs and the participants that have been heard at any time since the start.
    ever: View,
    has_joined: bool,
    own: Fitness,
}

/// The peers that a node hears, as its links report them.
#[derive(Default)]
pub(crate) struct Peers(Mutex<Table>);

impl Peers {
    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn add(&self, stream: u64, name: Name, role: Role) {
        let Table { heard, ever, .. } = &mut *self.lock();
        heard.insert(stream, Heard { name, role, fitness: Fitness::default() });
        let names = if role.is_tm() { &mut ever.tms } else { &mut ever.participants };
        if names.len() < PARTICIPANTS {
            names.insert(name);
        }
    }

    pub(crate) fn remove(&self, stream: u64) {
        self.lock().heard.remove(&stream);
    }

    /// The participants that have been heard at any time since the start.
    pub(crate) fn participants_ever(&self) -> BTreeSet<Name> {
        self.lock().ever.participants.clone()
    }

    /// Takes what the TM on this stream says of itself.
    pub(crate) fn note(&self, stream: u64, mut fitness: Fitness) {
        fitness.participants.truncate(PARTICIPANTS);
        if let Some(peer) = self.lock().heard.get_mut(&stream).filter(|peer| peer.role.is_tm()) {
            peer.fitness = fitness;
        }
    }

    /// What this TM says of itself, unless that is what it has `told` already.
    pub(crate) fn news(&self, told: &Fitness) -> Option<Fitness> {
        Some(&self.lock().own).filter(|own| *own != told).cloned()
    }

    /// Whether the node has heard enough peers to do its job, at some time since its start.
    fn has_joined(&self, shared: &Shared) -> bool {
        let table = &mut *self.lock();
        table.has_joined |=
            !table.ever.is_alone(shared) && table.ever.missing_majority(shared).is_none();
        table.has_joined
    }

    fn view(&self) -> View {
        let table = self.lock();
        let of = |is_tm: bool| {
            table.heard.values().filter(|p| p.role.is_tm() == is_tm).map(|p| p.name).collect()
        };
        let fit = table.heard.values().filter(|peer| peer.fitness.fit);
        let fit = fit.map(|tm| (tm.name, tm.fitness.participants.iter().copied().collect()));
        View { tms: of(true), participants: of(false), fit: fit.collect() }
    }
}

/// Whom a node hears.
#[derive(Default)]
struct View {
    tms: BTreeSet<Name>,
    participants: BTreeSet<Name>,
    /// The other TMs that are fit, each with the numbers of the participants that it hears.
    fit: Vec<(Name, BTreeSet<u32>)>,
}

impl View {
    fn hears(&self, name: Name) -> bool {
        self.tms.contains(&name) || self.participants.contains(&name)
    }

    /// Whether the node hears nobody that it could work with.
    fn is_alone(&self, shared: &Shared) -> bool {
        let has_company =
            !self.participants.is_empty() || shared.cluster.settings().nodes.len() == 1;
        self.tms.is_empty() && !(shared.me.role.is_tm() && has_company)
    }

    /// The witnesses of 2PC that a TM does not hear, if the rest are no majority.
    fn missing_majority(&self, shared: &Shared) -> Option<String> {
        let witnesses = &shared.config.witnesses;
        let is_missing = |name: &Name| match shared.cluster.settings().etcd {
            Some(_) => shared.lacks_etcd(),
            None => *name != shared.me.name && !self.hears(*name),
        };
        let missing: Vec<Name> = witnesses.iter().copied().filter(is_missing).collect();
        (shared.me.role.is_tm() && 2 * missing.len() >= witnesses.len()).then(|| join(missing))
    }

    /// Finds a fit TM that hears every participant that this one does. Returns the one that hears the most
    /// others too, and their numbers.
    fn best_rival(&self) -> Option<(Name, BTreeSet<u32>)> {
        let ours: BTreeSet<u32> = self.participants.iter().map(|name| name.number()).collect();
        let rivals = self.fit.iter().filter(|(_, theirs)| theirs.is_superset(&ours));
        rivals.map(|(name, theirs)| (*name, theirs - &ours)).max_by_key(|(_, more)| more.len())
    }
}

/// Lets a finding through once it has held for `timeouts.connect`. Links come and go whenever a node restarts.
#[derive(Default)]
struct Lasting(Option<Instant>);

impl Lasting {
    fn filter<T>(&mut self, finding: Option<T>, shared: &Shared) -> Option<T> {
        self.0 = finding.as_ref().map(|_| self.0.unwrap_or_else(Instant::now));
        finding.filter(|_| {
            self.0.is_some_and(|since| since.elapsed() >= shared.config.timeouts.connect)
        })
    }
}

/// The state of [`watch_peers`].
#[derive(Default)]
struct Watcher {
    defers_to: Option<Name>,
    no_majority: Lasting,
    alone: Lasting,
    shunned: Lasting,
    outdone: Lasting,
}

/// Keeps the troubles `CutOff` and `Aside` up to date, for as long as this task runs.
pub(crate) async fn watch_peers(shared: Arc<Shared>) {
    shared.reached(Stage::Ready).await;
    let timeouts = &shared.cluster.settings().timeouts;
    let others_run = AtomicBool::new(false);
    let probe = async {
        sleep(timeouts.connect).await;
        while !shared.peers.has_joined(&shared) {
            others_run.store(unlinked_peer_runs(&shared).await, Relaxed);
            sleep(timeouts.retry).await;
        }
    };
    let watch = async {
        let mut watcher = Watcher::default();
        loop {
            watcher.look(&shared, others_run.load(Relaxed)).await;
            sleep(timeouts.heartbeat).await;
        }
    };
    tokio::join!(probe, watch);
}

/// Whether a node that this one should be linked to is running, although there is no link.
async fn unlinked_peer_runs(shared: &Shared) -> bool {
    let (me, view) = (shared.me, shared.peers.view());
    let nodes = shared.cluster.settings().nodes.iter();
    let peers = nodes.filter(|node| node.name != me.name && (me.role.is_tm() || node.role.is_tm()));
    let unlinked = peers.filter(|node| !view.hears(node.name));
    let probes = unlinked
        .filter_map(|node| Some(link::takes_links(shared, node.name, node.address.as_ref()?)));
    join_all(probes).await.contains(&true)
}

impl Watcher {
    async fn look(&mut self, shared: &Shared, others_run: bool) {
        let view = shared.peers.view();
        let missing = view.missing_majority(shared);
        let has_joined = shared.peers.has_joined(shared);
        let stall = shared.cluster.settings().timeouts.stall;
        let is_crawling = shared.disks.pace(stall) >= Pace::Crawling(Default::default());
        let is_draining = shared.health.0.borrow().is_draining;
        let is_open = *shared.stage.borrow() == Stage::Ready && !is_draining;
        shared.peers.lock().own = Fitness {
            fit: is_open && missing.is_none() && !is_crawling,
            participants: view
                .participants
                .iter()
                .take(PARTICIPANTS)
                .map(|name| name.number())
                .collect(),
        };

        let cut_off = self.refuse_if_cut_off(shared, &view, missing);
        // Peers that have never been heard may be waiting for this node to be ready before they start.
        let is_shunned = self.shunned.filter(others_run.then_some(()), shared).is_some();
        shared.health.set(Trouble::CutOff, cut_off.filter(|_| is_shunned || has_joined));

        let better = self.find_better_tm(shared, &view, is_crawling);
        if std::mem::replace(&mut self.defers_to, better.as_ref().map(|(tm, _)| *tm))
            != self.defers_to
        {
            shared
                .health
                .0
                .send_modify(|condition| condition.is_deferring = self.defers_to.is_some());
            let _ = shared.mail.send(Mail::Operator(Input::DeferTo(self.defers_to))).await;
        }
        shared.health.set(Trouble::Aside, better.and_then(|(_, trouble)| trouble));
    }

    /// Returns why the node is cut off, if it is. A TM then sends new clients to the other TMs, and the waiting
    /// ones too at the moment at which it loses its majority.
    fn refuse_if_cut_off(
        &mut self,
        shared: &Shared,
        view: &View,
        missing: Option<String>,
    ) -> Option<String> {
        let me = shared.me.name;
        // A hung node has closed its links itself, and a full etcd has a better explanation of its own.
        let is_hung = shared.health.has(Trouble::HungDisk);
        let missing = missing.filter(|_| !is_hung && !shared.health.has(Trouble::EtcdFull));
        let no_majority = self.no_majority.filter(missing, shared).map(|missing| {
            format!("{me} cannot reach a majority of the witnesses: start {missing}, or mend the network")
        });
        let whom = if shared.me.role.is_tm() { "other node" } else { "TM" };
        let alone = self.alone.filter((view.is_alone(shared) && !is_hung).then_some(()), shared);
        let alone = alone.map(|()| format!("{me} hears no {whom}: start one, or mend the network"));
        if shared.cluster.settings().tms().any(|tm| tm.name != me) {
            // 3PC needs no witness but its own participants.
            let has_nobody = no_majority.clone().filter(|_| view.participants.is_empty());
            shared.health.0.send_if_modified(|condition| {
                let has_lost_it = condition.refusals.two_phase.is_none() && no_majority.is_some();
                condition.refusals = Refusals {
                    two_phase: no_majority.clone(),
                    three_phase: alone.clone().or(has_nobody),
                };
                condition.times_cut_off += u64::from(has_lost_it);
                has_lost_it
            });
        }
        no_majority.or(alone)
    }

    /// Returns the TM that should serve new transactions in this one's place, and why if that is a trouble.
    fn find_better_tm(
        &mut self,
        shared: &Shared,
        view: &View,
        is_crawling: bool,
    ) -> Option<(Name, Option<String>)> {
        let me = shared.me.name;
        let rival = view.best_rival().filter(|_| shared.me.role.is_tm());
        let outdone =
            self.outdone.filter(rival.clone().filter(|(_, more)| !more.is_empty()), shared);
        if let Some((rival, _)) = rival.filter(|_| is_crawling) {
            let why = format!(
                "the disk of {me} is very slow, and that of {rival} is not: check that disk"
            );
            return Some((rival, Some(why)));
        }
        let (rival, more) = outdone?;
        // A participant that has never been heard may only be on a cluster file without this TM.
        let ever = &shared.peers.lock().ever;
        let lost =
            join(ever.participants.iter().copied().filter(|name| more.contains(&name.number())));
        let why =
            format!("{me} does not hear {lost}, and {rival} does: check the network between them");
        Some((rival, (!lost.is_empty()).then_some(why)))
    }
}
