//! The large faults, and healing them.

use assent_core::{Input, Peer, Point, Protocol, Record, TxId};

use crate::disk::Disk;
use crate::plan::{MS, Rates, pick};
use crate::process::{clock_within_bound, host_of};
use crate::world::{Event, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Crash,
    /// The node takes no new work, and is stopped soon after.
    Drain,
    Freeze,
    /// One host is cut off from all others.
    Isolation,
    /// The hosts fall into two groups.
    Partition,
    OneWayPartition,
    BrokenStream,
    ClockStep,
    LostLog,
}

impl Fault {
    pub(crate) const ALL: [Fault; 9] = [
        Fault::Crash,
        Fault::Drain,
        Fault::Freeze,
        Fault::Isolation,
        Fault::Partition,
        Fault::OneWayPartition,
        Fault::BrokenStream,
        Fault::ClockStep,
        Fault::LostLog,
    ];
}

impl World {
    pub(crate) fn random_fault(&mut self) {
        if self.is_healed() || self.plan.faults.is_empty() {
            return;
        }
        let fault = pick(&mut self.rng, &self.plan.faults);
        let host = self.rng.usize(..self.hosts.len());
        self.inject(fault, host);
        let gap = self.rng.u64(..self.plan.fault_gap);
        self.after(gap, Event::Fault);
    }

    /// Perhaps strikes a run just where it has reached `point`.
    pub(crate) fn trap(&mut self, run: Peer, point: Point) {
        if !self.plan.points.contains(&point) || !self.plan.rates.trap.hits(&mut self.rng) {
            return;
        }
        let faults =
            [Fault::Crash, Fault::Crash, Fault::Isolation, Fault::Partition, Fault::Freeze];
        let fault = pick(&mut self.rng, &faults);
        if fault == Fault::Crash {
            self.counts.note(point.name());
        }
        self.inject(fault, host_of(run));
    }

    fn inject(&mut self, fault: Fault, host: usize) {
        let hosts = self.hosts.len();
        match (fault, self.hosts[host].run()) {
            (Fault::Crash, Some(run)) => self.crash(run),
            (Fault::Drain, Some(run)) => {
                self.counts.note("faults: drain");
                self.after(0, Event::Input(run, Input::Drain));
                let delay = self.rng.u64(..100 * MS);
                self.after(delay, Event::Crash(run));
            }
            (Fault::Freeze, Some(run)) => {
                self.counts.note("faults: freeze");
                let until = (self.now + self.outage()).min(self.plan.heal_at);
                self.log(format_args!("{} freezes until {}", run.name, until / MS));
                self.hosts[host].frozen_until = self.hosts[host].frozen_until.max(until);
                if self.rng.bool() {
                    (0..hosts).filter(|n| *n != host).for_each(|n| self.break_stream(n, host));
                }
            }
            (Fault::Isolation | Fault::Partition | Fault::OneWayPartition, _) => {
                let alone = fault == Fault::Isolation;
                let (near, far): (Vec<usize>, Vec<usize>) =
                    (0..hosts).partition(|n| *n == host || (!alone && self.rng.bool()));
                let mut cuts: Vec<_> =
                    near.iter().flat_map(|a| far.iter().map(move |b| (*a, *b))).collect();
                if fault == Fault::OneWayPartition {
                    self.counts.note("faults: one-way partition");
                } else {
                    self.counts.note("faults: partition");
                    cuts.extend(cuts.clone().into_iter().map(|(a, b)| (b, a)));
                }
                self.cut(cuts);
            }
            (Fault::BrokenStream, _) => {
                self.counts.note("faults: broken stream");
                let other = (host + self.rng.usize(1..hosts)) % hosts;
                self.break_stream(host, other);
            }
            (Fault::ClockStep, _) => {
                let clock = if self.plan.wild_clocks && self.rng.bool() {
                    self.counts.note("faults: clock step beyond the bound");
                    self.rng.i64(-600..600) * MS as i64
                } else {
                    self.counts.note("faults: clock step");
                    clock_within_bound(&mut self.rng)
                };
                self.log(format_args!("the clock of host {host} is {clock} us ahead"));
                self.hosts[host].clock = clock;
            }
            (Fault::LostLog, _) => self.lose_log(),
            (Fault::Crash | Fault::Drain | Fault::Freeze, None) => {}
        }
    }

    fn lose_log(&mut self) {
        let Some(victim) = self.plan.victim else { return };
        if let Some(run) = self.hosts[victim].run() {
            self.crash(run);
        }
        let name = self.hosts[victim].config.name;
        self.log(format_args!("{name} loses its log"));
        self.counts.note("faults: lost log");
        self.hosts[victim].disk = Some(Disk::new(name));
    }

    pub(crate) fn heal(&mut self) {
        self.log(format_args!("heal"));
        self.plan.rates = Rates::default();
        for host in 0..self.hosts.len() {
            self.hosts[host].clock = clock_within_bound(&mut self.rng);
            self.start(host);
        }
    }

    /// Plays the operator in the one case that blocks by design: a 3PC branch is prepared, its
    /// participant's log is lost, and no other log has the roster. For all that any node can tell,
    /// the lost log was the only witness and held a commit.
    pub(crate) fn roll_back_unlisted_branches(&mut self) {
        let Some(victim) = self.plan.victim.map(|victim| &self.hosts[victim]) else { return };
        let Some(link) = victim.link().filter(|link| !link.role.is_tm()) else { return };
        let mut listed = Vec::new();
        let processes = self.hosts.iter().filter_map(|host| host.process.as_ref());
        for witness in processes.filter_map(|process| process.node.witness()) {
            witness.snapshot(|record| {
                if let Record::Enrolled { id, .. } = record {
                    listed.push(id);
                }
            });
        }
        let unlisted = |id: TxId| {
            id.protocol() == Protocol::ThreePhase
                && link.birth.is_some_and(|birth| id.stamp().time <= birth)
                && !listed.contains(&id)
        };
        let branches = self.stores[link.store as usize].roll_back_where(unlisted);
        for branch in &branches {
            self.counts.note("branches left to an operator by a lost log");
            self.oracle.on_abort(branch.tx, "an operator rolled back a blocked branch");
        }
        if !branches.is_empty() {
            self.crash(link.peer);
        }
    }
}
