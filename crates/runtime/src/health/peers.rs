//! Notices that a node is cut off from its peers, or that another TM would serve clients better.
//!
//! TMs tell each other whether they are fit, and which participants they hear. So a TM can tell a participant
//! that is down, which it must live with, from one that only it cannot reach. Nothing here matters for safety:
//! it only decides which TM issues an id, and what the probes say.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use assent_cluster::settings::join;
use assent_core::{Name, Role};
use assent_proto::v1::Fitness;
use futures_util::future::join_all;

use super::disks::Pace;
use super::{Detours, Trouble};
use crate::link;
use crate::shared::{Shared, Stage};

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
    /// Whether the node has ever heard enough peers.
    has_joined: bool,
    lacks_majority: bool,
    no_majority: Lasting,
    alone: Lasting,
    shunned: Lasting,
    outdone: Lasting,
}

/// Keeps the troubles `CutOff` and `Aside` up to date, for as long as this task runs.
pub(crate) async fn watch_peers(shared: Arc<Shared>) {
    shared.reached(Stage::Ready).await;
    let mut watcher = Watcher::default();
    loop {
        watcher.look(&shared).await;
        tokio::time::sleep(shared.cluster.settings().timeouts.heartbeat).await;
    }
}

/// Whether a node that this one should be linked to is running, although there is no link.
async fn is_shunned(shared: &Shared, view: &View) -> bool {
    let settings = shared.cluster.settings();
    let others = settings.nodes.iter().filter(|node| {
        node.name != shared.me.name
            && !view.hears(node.name)
            && (shared.me.role.is_tm() || node.role.is_tm())
    });
    let probes = others
        .filter_map(|node| Some(link::takes_links(shared, node.name, node.address.as_ref()?)));
    join_all(probes).await.contains(&true)
}

/// What a node that is cut off advises.
const FIX: &str = "check those nodes and the network with `assent nodes`";

impl Watcher {
    async fn look(&mut self, shared: &Shared) {
        let settings = shared.cluster.settings();
        let me = shared.me.name;
        let view = shared.peers.view();
        let missing = view.missing_majority(shared);
        let is_crawling =
            shared.disks.pace(settings.timeouts.stall) >= Pace::Crawling(Default::default());
        let is_open =
            *shared.stage.borrow() == Stage::Ready && !shared.health.0.borrow().is_draining;
        shared.peers.lock().own = Fitness {
            fit: is_open && missing.is_none() && !is_crawling,
            participants: view
                .participants
                .iter()
                .take(PARTICIPANTS)
                .map(|name| name.number())
                .collect(),
        };

        // A hung node has closed its links itself, and a full etcd has a better explanation of its own.
        let is_hung = shared.health.has(Trouble::HungDisk);
        let missing = missing.filter(|_| !is_hung && !shared.health.has(Trouble::EtcdFull));
        let no_majority = self.no_majority.filter(missing, shared).map(|missing| {
            format!("{me} cannot reach a majority of the witnesses, for it does not hear {missing}: {FIX}")
        });
        let whom = if shared.me.role.is_tm() { "other node" } else { "TM" };
        let alone =
            (view.is_alone(shared) && !is_hung).then(|| format!("{me} hears no {whom}: {FIX}"));
        let alone = self.alone.filter(alone, shared);
        let detour = self.step_aside(shared, &view, is_crawling);
        if settings.tms().any(|tm| tm.name != me) {
            let three_phase = alone.clone().or(detour.clone());
            self.steer(
                shared,
                Detours { two_phase: no_majority.clone().or(detour), three_phase },
                no_majority.is_some(),
            );
        }
        self.report_cut_off(shared, &view, no_majority.or(alone)).await;
    }

    /// Returns why clients should use another TM, and notes it if that is a trouble of this one.
    fn step_aside(&mut self, shared: &Shared, view: &View, is_crawling: bool) -> Option<String> {
        let me = shared.me.name;
        let rival = view.best_rival().filter(|_| shared.me.role.is_tm());
        let outdone =
            self.outdone.filter(rival.clone().filter(|(_, more)| !more.is_empty()), shared);
        let mut is_trouble = true;
        let why = if let Some((rival, _)) = rival.filter(|_| is_crawling) {
            Some(format!(
                "the disk of {me} is very slow, and that of {rival} is not: check that disk"
            ))
        } else {
            outdone.map(|(rival, more)| {
                let ever = &shared.peers.lock().ever;
                let lost = join(
                    ever.participants.iter().copied().filter(|name| more.contains(&name.number())),
                );
                // A participant that has never been heard may only be on a cluster file without this TM.
                is_trouble = !lost.is_empty();
                let whom = if is_trouble { &lost } else { "some participants" };
                format!(
                    "{me} does not hear {whom}, and {rival} does: check the network between them"
                )
            })
        };
        shared.health.set(Trouble::Aside, why.clone().filter(|_| is_trouble));
        why
    }

    /// Sends new clients elsewhere, and the waiting ones too at the moment at which the majority is lost.
    fn steer(&mut self, shared: &Shared, detours: Detours, lacks_majority: bool) {
        let has_lost_it =
            !std::mem::replace(&mut self.lacks_majority, lacks_majority) && lacks_majority;
        shared.health.0.send_if_modified(|condition| {
            condition.detours = detours;
            condition.times_cut_off += u64::from(has_lost_it);
            has_lost_it
        });
    }

    /// Notes that the node is cut off, unless its peers may only be waiting for it to be ready before they start.
    async fn report_cut_off(&mut self, shared: &Shared, view: &View, mut why: Option<String>) {
        if !self.has_joined {
            let ever = &shared.peers.lock().ever;
            self.has_joined = !ever.is_alone(shared) && ever.missing_majority(shared).is_none();
        }
        if !self.has_joined && why.is_some() {
            tokio::time::sleep(shared.config.timeouts.retry).await;
            let is_shunned = is_shunned(shared, view).await;
            why = self.shunned.filter(why.filter(|_| is_shunned), shared);
        }
        shared.health.set(Trouble::CutOff, why);
    }
}
