//! What a seed picks before the run starts: the cluster and the rates of faults.

use std::time::Duration;

use assent_core::{Config, Limits, Name, Point, Role, Timeouts};
use fastrand::Rng;

use crate::faults::Fault;

/// A millisecond. Simulated time is in microseconds.
pub(crate) const MS: u64 = 1000;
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
}

#[derive(Debug)]
pub(crate) struct Plan {
    /// One for each process. TMs come first, and replicas last.
    pub(crate) hosts: Vec<Config>,
    pub(crate) tms: usize,
    pub(crate) participants: Vec<Name>,
    pub(crate) retention: u64,
    /// The one host whose log may be lost.
    pub(crate) victim: Option<usize>,
    /// Whether clocks may leave the bound. Never together with a victim.
    pub(crate) wild_clocks: bool,
    pub(crate) transactions: u32,
    pub(crate) three_phase: Chance,
    pub(crate) read_only: Chance,
    pub(crate) heal_at: u64,
    /// The kinds of fault in this run, and the longest gap between two.
    pub(crate) faults: Vec<Fault>,
    pub(crate) fault_gap: u64,
    pub(crate) points: Vec<Point>,
    pub(crate) rates: Rates,
}

impl Plan {
    pub(crate) fn new(rng: &mut Rng) -> Plan {
        let retention = MAX_TRANSACTION + pick(rng, &[1, 1, 20, 100, 600]) * MS;
        let hosts = cluster(rng, retention);
        let logs: Vec<usize> = (0..hosts.len())
            .filter(|&host| {
                let config = &hosts[host];
                let outvoted = config.witnesses.len() >= 3;
                config.has_log(config.name)
                    && (outvoted || !config.witnesses.contains(&config.name))
            })
            .collect();
        let victim = rng.choice(logs).filter(|_| rng.u8(..3) == 0);
        // A run with few kinds of fault gets further with each than one with all of them.
        let mut faults: Vec<Fault> = Fault::ALL.into_iter().filter(|_| rng.bool()).collect();
        faults.retain(|fault| *fault != Fault::LostLog);
        faults.extend(victim.map(|_| Fault::LostLog));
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
        };
        Plan {
            tms: hosts.iter().filter(|config| config.role.is_tm()).count(),
            participants: hosts[0].participants.clone(),
            hosts,
            retention,
            victim,
            wild_clocks: victim.is_none() && rng.u8(..4) == 0,
            transactions: pick(rng, &[4, 10, 20, 40]),
            three_phase: Chance(pick(rng, &[0, 500, 1000])),
            read_only: Chance(pick(rng, &[0, 100, 500])),
            heal_at: rng.u64(600..2000) * MS,
            faults,
            fault_gap: pick(rng, &[100, 300, 800]) * MS,
            points: Point::ALL.iter().copied().filter(|_| rng.u8(..4) == 0).collect(),
            rates,
        }
    }
}

fn names(prefix: &str, count: usize) -> Vec<Name> {
    (0..count).map(|n| format!("{prefix}{n}").parse().expect("a valid name")).collect()
}

fn cluster(rng: &mut Rng, retention: u64) -> Vec<Config> {
    let tms = names("tm", pick(rng, &[1, 2, 2, 3, 3]));
    let participants = names("p", rng.usize(1..=5));
    let diskless = Chance(pick(rng, &[0, 0, 400, 1000]));
    let mut addressed = participants.clone();
    addressed.retain(|_| !diskless.hits(rng));
    let mut witnesses = tms.clone();
    if tms.len() > 1 && rng.u8(..4) == 0 {
        witnesses.remove(rng.usize(..tms.len()));
    }
    if witnesses.len().is_multiple_of(2) {
        witnesses.extend(addressed.first());
    }
    let ms = Duration::from_millis;
    let timeouts = Timeouts {
        transaction: ms(100),
        max_transaction: Duration::from_micros(MAX_TRANSACTION),
        connect: ms(80),
        apply: ms(60),
        retry: ms(40),
        stagger: ms(pick(rng, &[4, 20])),
        scan: ms(150),
        retention: Duration::from_micros(retention),
        clock_skew: Duration::from_micros(SKEW),
    };
    let limits = match rng.u8(..12) {
        0 => Limits { open: 4, in_flight: 2, unsettled: 6, inquiries: 3, ..Limits::default() },
        _ => Limits::default(),
    };
    let config = |name, role, store| Config {
        name,
        role,
        store,
        witnesses: witnesses.clone(),
        participant_witnesses: addressed.clone(),
        participants: participants.clone(),
        trusts_any_roster: true,
        timeouts: timeouts.clone(),
        limits: limits.clone(),
    };
    let coordinators = pick(rng, &[1, 1, 2]);
    let role = |n| if n < coordinators { Role::Coordinator } else { Role::Backup };
    let mut hosts: Vec<Config> = (0..).zip(&tms).map(|(n, tm)| config(*tm, role(n), 0)).collect();
    hosts.extend((0..).zip(&participants).map(|(n, name)| config(*name, Role::Participant, n)));
    let mut replicas = hosts[tms.len()..].to_vec();
    replicas.retain(|config| !config.has_log(config.name) && rng.bool());
    hosts.extend(replicas);
    hosts
}
