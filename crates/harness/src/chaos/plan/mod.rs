//! Turns a seed into a series of faults.

mod grey;
mod slips;

use std::time::Duration;

use assent_client::{Cluster, Protocol};
use assent_core::Point;
use fastrand::Rng;

use self::slips::Episode;
use super::databases::SERVER;
use super::{CLIENTS, Change, Cut, Failover, Layout, Options, Repertoire};

/// How long a node gets to reach its crash point before the plan goes on. It stays armed.
const REACH: Duration = Duration::from_secs(2);

/// Something to do to the cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Ends the node with SIGKILL, until healing.
    Kill(String),
    /// Ends whichever member leads etcd, until healing.
    KillEtcdLeader,
    /// Has this database server's standby take over. Healing gives it a fresh standby.
    FailOver(String, Failover),
    /// Suspends the node, until healing.
    Freeze(String),
    /// Stops the node with SIGTERM, and starts it again.
    Restart(String),
    /// Kills the node, and starts it set to crash at this visit to the point.
    Arm(String, Point, u32),
    /// Cuts these nodes off from the rest, until healing.
    Partition(Vec<String>, Cut),
    /// Makes each sync of the node take this much longer, until healing.
    SlowDisk(String, Duration),
    /// Lets no sync of the node end, until healing.
    HangDisk(String),
    /// Slows each link of the node to this many bytes a second, until healing. Some transfers carry
    /// bulk work meanwhile.
    SlowLink(String, u64),
    /// Holds back all that these peers send to the node, until healing. The clients still reach it.
    Deafen(String, Vec<String>),
    /// Cuts the node off from these peers, until healing. The clients still reach it.
    CutOff(String, Vec<String>, Cut),
}

/// One step of a plan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Injects a fault.
    Inject(Fault),
    /// Lets the load run.
    Wait(Duration),
    /// Waits for the node to reach its crash point, but no longer than this.
    AwaitCrash(String, Duration),
    /// Ends all faults.
    Heal,
    /// Changes a node's files. The steps up to the next `Settle` are then never left out.
    Change(String, Change),
    /// Heals, and waits until `assent drain` says that these nodes are safe to remove.
    Drain(Vec<String>),
    /// Waits for transfers to commit under each protocol, which they must do within seconds.
    Recover,
    /// Heals, holds the load back until nothing is unsettled, and then acts as `Recover`. If that
    /// takes long, the named node gets the log on its shelf.
    Settle(Option<String>),
}

#[derive(Clone, Copy)]
enum Kind {
    Kill,
    KillMany,
    KillDatabase,
    Failover,
    LaggingFailover,
    Switchover,
    KillEtcdLeader,
    Freeze,
    Restart,
    Crash,
    Partition(Cut),
}

/// Deals every card once, in random order, before any comes again. A short run thus has variety.
struct Deck<T> {
    all: Vec<T>,
    left: Vec<T>,
}

impl<T: Copy> Deck<T> {
    fn new(all: Vec<T>) -> Self {
        Deck { all, left: Vec::new() }
    }

    fn deal(&mut self, rng: &mut Rng) -> T {
        if self.left.is_empty() {
            self.left.clone_from(&self.all);
        }
        self.left.swap_remove(rng.usize(..self.left.len()))
    }
}

/// An endless series of episodes, each of one to three faults that may overlap. It depends on the
/// seed and the cluster's shape alone.
pub struct Plan {
    rng: Rng,
    /// The nodes that are in the cluster after the steps that are planned so far.
    layout: Layout,
    /// The database servers that the stage can kill.
    databases: Vec<String>,
    three_phase: bool,
    etcd: bool,
    /// The cluster's `timeouts.stall`.
    stall: Duration,
    slips: Deck<Episode>,
    grey: Deck<grey::Episode>,
    kinds: Deck<Kind>,
    points: Deck<Point>,
    /// Which of `databases` fails over next.
    failovers: Deck<usize>,
}

impl Plan {
    /// The plan of `options.seed`.
    pub fn new(cluster: &Cluster, repertoire: Repertoire, options: &Options) -> Plan {
        let three_phase = options.protocols.contains(&Protocol::ThreePhase);
        let mut kinds = vec![Kind::Kill, Kind::Kill, Kind::KillMany, Kind::Freeze, Kind::Restart];
        kinds.extend(repertoire.cuts.iter().copied().map(Kind::Partition));
        if repertoire.crash_points {
            kinds.extend([Kind::Crash; 5]);
        }
        let with_database = cluster.settings().participants().filter(|p| p.has_database());
        let databases: Vec<_> = with_database.map(|p| format!("{}{SERVER}", p.name)).collect();
        if !databases.is_empty() {
            kinds.extend([Kind::KillDatabase; 4]);
            if repertoire.failover {
                kinds.extend([Kind::Failover, Kind::LaggingFailover, Kind::Switchover]);
            }
        }
        if repertoire.etcd {
            kinds.extend([Kind::KillEtcdLeader; 4]);
        }
        let mut points = Point::ALL.to_vec();
        points.retain(|point| three_phase || *point != Point::ParticipantAfterPrecommit);
        Plan {
            rng: Rng::with_seed(options.seed),
            layout: Layout::of(cluster.settings()),
            failovers: Deck::new((0..databases.len()).collect()),
            databases,
            three_phase,
            etcd: cluster.settings().etcd.is_some(),
            slips: Deck::new(Episode::of(&options.slips)),
            stall: cluster.settings().timeouts.stall,
            grey: Deck::new(grey::Episode::of(&options.grey)),
            kinds: Deck::new(kinds),
            points: Deck::new(points),
        }
    }

    fn nodes(&self) -> Vec<String> {
        self.layout.nodes().map(|(name, _)| name).collect()
    }

    fn tms(&self) -> Vec<String> {
        self.layout.tms.iter().map(|(name, _)| name.clone()).collect()
    }

    fn participant(&mut self) -> String {
        self.layout.participants[self.rng.usize(..self.layout.participants.len())].clone()
    }

    /// Picks a node. The first coordinator is three times as likely as any other.
    fn victim(&mut self) -> String {
        let nodes = self.nodes();
        nodes[self.rng.usize(..nodes.len() + 2).saturating_sub(2)].clone()
    }

    /// Picks at least one of `names`, and not all of them if there are several.
    fn some(&mut self, mut names: Vec<String>) -> Vec<String> {
        self.rng.shuffle(&mut names);
        names.truncate(self.rng.usize(1..names.len().max(2)));
        names.sort();
        names
    }

    fn wait(&mut self, millis: std::ops::Range<u64>) -> Step {
        Step::Wait(Duration::from_millis(self.rng.u64(millis)))
    }

    fn fault(&mut self) -> Vec<Step> {
        let faults = match self.kinds.deal(&mut self.rng) {
            Kind::Kill => vec![Fault::Kill(self.victim())],
            Kind::KillMany => {
                let nodes = match self.rng.u8(..3) {
                    0 => self.tms(),
                    1 => self.nodes(),
                    _ => self.some(self.nodes()),
                };
                nodes.into_iter().map(Fault::Kill).collect()
            }
            Kind::KillDatabase => {
                let server = self.databases[self.rng.usize(..self.databases.len())].clone();
                // As when their machine fails, its participant sometimes dies with it.
                let participant = server.strip_suffix(SERVER).filter(|_| self.rng.u8(..3) == 0);
                let participant = participant.map(str::to_owned);
                [server].into_iter().chain(participant).map(Fault::Kill).collect()
            }
            Kind::Failover => vec![self.failover(Failover::Sudden)],
            Kind::LaggingFailover => {
                let pause = Duration::from_millis(self.rng.u64(100..1500));
                vec![self.failover(Failover::Lagging(pause))]
            }
            Kind::Switchover => vec![self.failover(Failover::Planned)],
            Kind::KillEtcdLeader => vec![Fault::KillEtcdLeader],
            Kind::Freeze => vec![Fault::Freeze(self.victim())],
            Kind::Restart => vec![Fault::Restart(self.victim())],
            Kind::Partition(cut) => {
                let mut side =
                    if self.rng.bool() { vec![self.victim()] } else { self.some(self.nodes()) };
                side.extend((self.rng.u8(..3) == 0).then(|| CLIENTS.to_owned()));
                vec![Fault::Partition(side, cut)]
            }
            Kind::Crash => return self.crash(),
        };
        faults.into_iter().map(Step::Inject).collect()
    }

    fn failover(&mut self, how: Failover) -> Fault {
        Fault::FailOver(self.databases[self.failovers.deal(&mut self.rng)].clone(), how)
    }

    fn crash(&mut self) -> Vec<Step> {
        let point = self.points.deal(&mut self.rng);
        let participant = self.participant();
        let tms = self.tms();
        let (node, visit, victims) = match point.name().split('.').next() {
            Some("coordinator") => (tms[0].clone(), self.rng.u32(1..10), Vec::new()),
            Some("participant") => (participant, self.rng.u32(1..10), Vec::new()),
            // A node reaches a takeover's crash point only after an owner has died, so the plan
            // kills one. A lone coordinator takes over from its own last run.
            Some("takeover") if self.three_phase && self.rng.u8(..3) == 0 => {
                (self.layout.participants[0].clone(), 1, tms)
            }
            Some("takeover") if tms.len() > 1 => (tms[1].clone(), 1, tms[..1].into()),
            Some("takeover") => (tms[0].clone(), 1, Vec::new()),
            _ if point == Point::LogDuringCompaction => (self.victim(), 1, Vec::new()),
            _ => (self.victim(), self.rng.u32(1..30), Vec::new()),
        };
        let mut steps = vec![Step::Inject(Fault::Arm(node.clone(), point, visit))];
        if !victims.is_empty() {
            steps.push(self.wait(500..1000));
            steps.extend(victims.into_iter().map(Fault::Kill).map(Step::Inject));
        }
        steps.push(Step::AwaitCrash(node, REACH));
        steps
    }
}

impl Iterator for Plan {
    type Item = Vec<Step>;

    fn next(&mut self) -> Option<Vec<Step>> {
        let mut steps = vec![self.wait(100..700)];
        // A family that is left out draws no number, so a seed's other faults stay what they are.
        if !self.slips.all.is_empty() && self.rng.u8(..3) > 0 {
            steps.extend(self.slip());
            return Some(steps);
        }
        if !self.grey.all.is_empty() && self.rng.u8(..4) == 0 {
            steps.extend(self.grey_episode());
            return Some(steps);
        }
        for _ in 0..self.rng.u8(..3) {
            steps.extend(self.fault());
            steps.push(self.wait(0..900));
            // The next fault then falls into the recovery from this one.
            if self.rng.u8(..3) == 0 {
                steps.extend([Step::Heal, self.wait(0..200)]);
            }
        }
        steps.extend(self.fault());
        // The last fault may end before or after `timeouts.suspect` runs out.
        steps.push(self.wait(100..1800));
        Some(steps)
    }
}
