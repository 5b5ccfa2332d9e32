//! The large faults, and healing them.

use assent_core::{Input, Peer, Point};

use crate::plan::{Chance, HOUR, MS, Rates, pick};
use crate::process::{drift, host_of};
use crate::slips::Slip;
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
    /// A clock moves within `clock_skew` of the others.
    ClockDrift,
    /// One clock, or all, step by up to hours.
    ClockStep,
    Slip(Slip),
    Questions,
    Clear,
    Resolve,
}

impl Fault {
    /// The kinds of which each is in half of all runs.
    pub(crate) const COMMON: [Fault; 8] = [
        Fault::Crash,
        Fault::Drain,
        Fault::Freeze,
        Fault::Isolation,
        Fault::Partition,
        Fault::OneWayPartition,
        Fault::BrokenStream,
        Fault::ClockDrift,
    ];

    /// The kinds of which each is in a quarter of all runs.
    pub(crate) const RARE: [Fault; 8] = [
        Fault::ClockStep,
        Fault::Slip(Slip::Empty),
        Fault::Slip(Slip::Older),
        Fault::Slip(Slip::Foreign),
        Fault::Slip(Slip::Backup),
        Fault::Questions,
        Fault::Clear,
        Fault::Resolve,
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
        if point == Point::CoordinatorAfterVotes && self.plan.rates.ambush.hits(&mut self.rng) {
            return self.ambush(host_of(run));
        }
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

    /// Cuts an owner and one participant off just as the owner proposes commit, so that the others abort
    /// and the owner's log has a losing commit. That log stays away until the others may have forgotten.
    fn ambush(&mut self, owner: usize) {
        self.counts.note("faults: ambush");
        self.plan.rates.ambush = Chance(0);
        let near = [owner, self.rng.usize(self.plan.tms..self.hosts.len())];
        let far = (0..self.hosts.len()).filter(|host| !near.contains(host));
        let cuts = far.flat_map(|far| near.into_iter().flat_map(move |n| [(n, far), (far, n)]));
        let long = self.plan.retention + self.rng.u64(300 * MS..700 * MS);
        if self.plan.is_neighbour || self.rng.bool() {
            return self.cut(cuts.collect(), long);
        }
        self.cut(cuts.collect(), 200 * MS);
        self.after(5 * MS, Event::Slip(owner, Slip::Empty));
        self.after(200 * MS + long, Event::Slip(owner, Slip::Older));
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
                let outage = self.outage();
                self.cut(cuts, outage);
            }
            (Fault::BrokenStream, _) => {
                self.counts.note("faults: broken stream");
                let other = (host + self.rng.usize(1..hosts)) % hosts;
                self.break_stream(host, other);
            }
            (Fault::ClockDrift, _) => {
                self.counts.note("faults: clock drift");
                self.hosts[host].drift = drift(&mut self.rng);
            }
            (Fault::ClockStep, _) => self.step_clocks(host),
            (Fault::Slip(slip), _) => {
                let victim = pick(&mut self.rng, &self.plan.victims);
                self.slip(victim, slip);
            }
            (Fault::Questions, _) => self.ask_stray_questions(),
            (Fault::Clear, _) => self.clear(),
            (Fault::Resolve, Some(run)) => self.resolve(run),
            (Fault::Crash | Fault::Drain | Fault::Freeze | Fault::Resolve, None) => {}
        }
    }

    /// Sets the clock of one host, or of all, wrong or right again.
    fn step_clocks(&mut self, host: usize) {
        if self.keeps_released_rule() {
            return;
        }
        let most = pick(&mut self.rng, &[1, 600 * MS, 20_000 * MS, 5 * HOUR]) as i64;
        let error = self.rng.i64(-most..most);
        let all = self.rng.u8(..3) == 0;
        self.counts.note(match (all, error > self.hosts[host].error) {
            (false, true) => "faults: one clock steps forward",
            (false, false) => "faults: one clock steps back",
            (true, true) => "faults: all clocks step forward",
            (true, false) => "faults: all clocks step back",
        });
        for host in if all { 0..self.hosts.len() } else { host..host + 1 } {
            self.log(format_args!("the clock of host {host} is {error} us ahead"));
            self.hosts[host].error = error;
        }
    }

    /// Ends the faults. Wrong logs stay, and wrong clocks may. A TM that was taken out may serve on.
    pub(crate) fn heal(&mut self) {
        self.log(format_args!("heal"));
        self.plan.rates = Rates::default();
        let clocks_are_set = self.rng.bool();
        for host in 0..self.hosts.len() {
            if clocks_are_set {
                self.hosts[host].error = 0;
            }
            self.roll(host, self.file);
            self.start(host);
        }
    }
}
