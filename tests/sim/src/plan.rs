//! What a seed picks before the run starts: the cluster and the rates of faults.

use std::time::Duration;

use assent_core::{Config, Limits, Name, Point, Role, Timeouts};
use fastrand::Rng;

use crate::cluster::{File, name};
use crate::faults::Fault;
use crate::slips::Slip;

/// A millisecond. Simulated time is in microseconds.
pub(crate) const MS: u64 = 1000;
pub(crate) const HOUR: u64 = 3_600_000 * MS;
pub(crate) const TICK: u64 = 20 * MS;
pub(crate) const SKEW: u64 = 30 * MS;
pub(crate) const MAX_TRANSACTION: u64 = 200 * MS;

/// A probability, in thousandths.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Chance(pub(crate) u32);

impl Chance {
    pub(crate) fn hits(self, rng: &mut Rng) -> bool {
        self.0 > 0 && rng.u32(..1000) < self.0
    }
}

pub(crate) fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

/// How often small things go wrong. All are zero once the run has healed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rates {
    pub(crate) loss: Chance,
    pub(crate) repeat: Chance,
    pub(crate) slow_message: Chance,
    pub(crate) slow_disk: Chance,
    pub(crate) slow_call: Chance,
    pub(crate) failing_call: Chance,
    pub(crate) no_vote: Chance,
    pub(crate) unsure_vote: Chance,
    /// Of a fault at one of [`Plan::points`].
    pub(crate) trap: Chance,
    /// Of the one fault in a run that aims at a losing commit.
    pub(crate) ambush: Chance,
}

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    /// The name on each host. The TMs of all files come first, and replicas last.
    pub(crate) names: Vec<Name>,
    pub(crate) tms: usize,
    pub(crate) participants: Vec<Name>,
    /// The participants that services can join. Their resources are database servers.
    pub(crate) joinable: Vec<Name>,
    /// The cluster files, in the order in which they are handed out.
    pub(crate) files: Vec<File>,
    timeouts: Timeouts,
    limits: Limits,
    pub(crate) retention: u64,
    /// Whether this is the other cluster, whose runs and stores must differ from those of the first.
    pub(crate) is_neighbour: bool,
    /// Whether the cluster begins under the released rule.
    pub(crate) released: bool,
    /// Whether there is another cluster.
    pub(crate) has_neighbour: bool,
    /// The hosts whose logs an operator may slip with.
    pub(crate) victims: Vec<usize>,
    pub(crate) transactions: u32,
    pub(crate) three_phase: Chance,
    pub(crate) read_only: Chance,
    /// The wall clock at the start.
    pub(crate) epoch: u64,
    pub(crate) heal_at: u64,
    /// The kinds of fault in this run, and the longest gap between two.
    pub(crate) faults: Vec<Fault>,
    pub(crate) fault_gap: u64,
    pub(crate) points: Vec<Point>,
    pub(crate) rates: Rates,
}

impl Plan {
    pub(crate) fn new(rng: &mut Rng) -> Plan {
        let participants: Vec<Name> = (0..rng.usize(1..=5)).map(|n| name("p", n)).collect();
        let mut files = vec![File::first(&participants, rng)];
        let wanted = pick(rng, &[1, 1, 1, 2, 3, 3]);
        while files.len() < wanted {
            files.extend(File::next(&files, &participants, rng));
        }
        let mut names: Vec<Name> = files.iter().flat_map(|f| &f.tms).map(|(tm, _)| *tm).collect();
        names.sort_unstable();
        names.dedup();
        let tms = names.len();
        names.extend(&participants);
        let mut victims: Vec<usize> = (0..names.len()).collect();
        if rng.bool() {
            victims = vec![pick(rng, &victims)];
        }
        let has_address = |name: &Name| files.iter().any(|file| file.addressed.contains(name));
        names.extend(participants.iter().filter(|name| !has_address(name) && rng.bool()));

        // A run with few kinds of fault gets further with each than one with all of them.
        let mut faults: Vec<Fault> = Fault::COMMON.into_iter().filter(|_| rng.bool()).collect();
        faults.extend(Fault::RARE.into_iter().filter(|_| rng.u8(..4) == 0));
        let mut rate = |choices: &[u32]| Chance(pick(rng, choices));
        let rates = Rates {
            loss: rate(&[0, 0, 10, 50, 200]),
            repeat: rate(&[0, 10, 100]),
            slow_message: rate(&[0, 10, 50, 200]),
            slow_disk: rate(&[0, 20, 300]),
            slow_call: rate(&[0, 20, 200]),
            failing_call: rate(&[0, 20, 200]),
            no_vote: rate(&[0, 20, 100]),
            unsure_vote: rate(&[0, 20, 100]),
            trap: rate(&[0, 30, 100, 400]),
            ambush: rate(&[0, 0, 500]),
        };
        let retention = MAX_TRANSACTION + pick(rng, &[1, 1, 20, 100, 600]) * MS;
        let released = rng.u8(..5) == 0;
        Plan {
            released,
            epoch: 1_800_000_000_000_000,
            names,
            tms,
            participants,
            files,
            joinable: Vec::new(),
            timeouts: timeouts(retention, rng),
            limits: limits(rng),
            retention,
            is_neighbour: false,
            has_neighbour: faults.contains(&Fault::Slip(Slip::Foreign)) || rng.u8(..4) == 0,
            victims,
            transactions: pick(rng, &[4, 10, 20, 40]),
            three_phase: Chance(pick(rng, &[0, 500, 1000])),
            read_only: Chance(pick(rng, &[0, 100, 500])),
            heal_at: rng.u64(if released { 1200..3000 } else { 600..2000 }) * MS,
            faults,
            fault_gap: pick(rng, &[100, 300, 800]) * MS,
            points: Point::ALL.iter().copied().filter(|_| rng.u8(..4) == 0).collect(),
            rates,
        }
    }

    /// Lets services join some of the participants.
    pub(crate) fn allow_joins(&mut self, rng: &mut Rng) {
        self.joinable = self.participants.iter().copied().filter(|_| rng.u8(..4) > 0).collect();
        // A scan adopts a branch when it sees it for the second time, which may be before the commit.
        self.timeouts.scan = Duration::from_millis(pick(rng, &[20, 150]));
    }

    pub(crate) fn has_joins(&self) -> bool {
        !self.joinable.is_empty()
    }

    /// The plan of another cluster with the same names. It has one file, and its operator makes no slips.
    pub(crate) fn for_neighbour(&self) -> Plan {
        let mut plan =
            Plan { is_neighbour: true, has_neighbour: false, released: false, ..self.clone() };
        (plan.transactions, plan.heal_at) = (10, 600 * MS);
        plan.joinable.clear();
        if self.released {
            // Nothing tells another cluster's id from a released one, unless it is later than the cutover.
            plan.epoch += 2 * HOUR;
        }
        plan.faults.retain(|fault| Fault::COMMON.contains(fault));
        plan
    }

    pub(crate) fn has_tiny_limits(&self) -> bool {
        self.limits != Limits::default()
    }

    /// The index of the store that a participant's host uses.
    pub(crate) fn store(&self, host: usize) -> Option<usize> {
        self.participants.iter().position(|name| *name == self.names[host])
    }

    /// What a host's node makes of a cluster file, if the file lists it.
    pub(crate) fn config(&self, host: usize, file: usize) -> Option<Config> {
        let (name, file) = (self.names[host], &self.files[file]);
        let (role, store) = match self.store(host) {
            Some(store) => {
                (Role::Participant, store as u64 + if self.is_neighbour { 100 } else { 0 })
            }
            None => (file.tms.iter().find(|(tm, _)| *tm == name)?.1, 0),
        };
        let tms: Vec<Name> = file.tms.iter().map(|(tm, _)| *tm).collect();
        let address = |name: &Name| (*name, format!("{name}:1"));
        Some(Config {
            addresses: tms.iter().chain(&file.addressed).map(address).collect(),
            tms,
            name,
            role,
            store,
            templates: self.joinable.contains(&name).then(crate::services::templates),
            witnesses: file.witnesses(),
            participant_witnesses: file.addressed.clone(),
            participants: self.participants.clone(),
            trusts_any_roster: true,
            timeouts: self.timeouts.clone(),
            limits: self.limits.clone(),
        })
    }
}

fn timeouts(retention: u64, rng: &mut Rng) -> Timeouts {
    let ms = Duration::from_millis;
    Timeouts {
        transaction: ms(100),
        max_transaction: Duration::from_micros(MAX_TRANSACTION),
        connect: ms(80),
        apply: ms(60),
        retry: ms(40),
        stagger: ms(pick(rng, &[4, 20])),
        scan: ms(150),
        retention: Duration::from_micros(retention),
        clock_skew: Duration::from_micros(SKEW),
    }
}

fn limits(rng: &mut Rng) -> Limits {
    match rng.u8(..12) {
        0 => Limits { open: 4, in_flight: 2, unsettled: 6, inquiries: 3, ..Limits::default() },
        _ => Limits::default(),
    }
}
