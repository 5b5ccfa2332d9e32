//! The simulated world: its state and its queue of events.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt::{self, Write};

use assent_core::{BranchId, Call, Input, Peer};
use fastrand::Rng;

use crate::clients::{Action, Clients};
use crate::ending::Probes;
use crate::neighbour::Neighbour;
use crate::network::Letter;
use crate::oracle::Oracle;
use crate::plan::{Chance, MS, Plan, TICK};
use crate::process::{Host, host_of};
use crate::services::Prepared;
use crate::slips::Slip;
use crate::store::Store;
use crate::{Counts, Options, Report};

/// Something that is due. One that names a run of a node is void once that run has ended.
pub(crate) enum Event {
    Input(Peer, Input),
    Deliver(Letter),
    /// A process looks whether it should dial another.
    Redial(Peer),
    /// A TM gets the new run that it has asked for.
    NewRun(Peer),
    /// A host gets the present program in place of the released one.
    Upgrade(usize),
    /// A run finds out whether its stream to `other` works.
    Notice {
        at: Peer,
        other: Peer,
    },
    /// A run's end of a stream breaks, and it dials again after `outage`.
    Break {
        at: Peer,
        other: Peer,
        outage: u64,
    },
    /// A run's log writes and syncs what has been appended.
    Write(Peer),
    /// The resource carries out a run's call.
    Execute(Peer, Call),
    /// A prepare whose caller has given up on it takes effect.
    Land {
        store: usize,
        branch: BranchId,
    },
    /// A service's own connection prepares a joined branch.
    ServicePrepares {
        store: usize,
        branch: BranchId,
        prepared: Prepared,
    },
    Start(usize),
    Crash(Peer),
    Client(Action),
    Fault,
    /// An operator gives a host the wrong log.
    Slip(usize, Slip),
    /// This cluster file is handed out.
    Change(usize),
    /// A host moves to a cluster file.
    Roll {
        host: usize,
        file: usize,
    },
    /// These directions between hosts work again.
    Mend(Vec<(usize, usize)>),
    Heal,
    /// Looks whether the run is over.
    Check,
}

impl Event {
    /// The run that must be awake for this to happen.
    fn actor(&self) -> Option<Peer> {
        match self {
            Event::Input(at, _)
            | Event::Deliver(Letter { to: at, .. })
            | Event::Notice { at, .. } => Some(*at),
            Event::Write(at) | Event::NewRun(at) | Event::Redial(at) | Event::Break { at, .. } => {
                Some(*at)
            }
            _ => None,
        }
    }

    /// Whether this could put something into a table that is now empty.
    fn brings_work(&self) -> bool {
        matches!(
            self,
            Event::Deliver(_)
                | Event::Land { .. }
                | Event::ServicePrepares { .. }
                | Event::Client(_)
                | Event::Start(_)
                | Event::Crash(_)
                | Event::Execute(_, Call::Run { .. } | Call::Prepare(_))
        )
    }
}

/// Events by time, and those of one time in the order in which they were scheduled.
#[derive(Default)]
struct Queue {
    order: BinaryHeap<Reverse<(u64, u64, usize)>>,
    slots: Vec<Option<Event>>,
    free: Vec<usize>,
    scheduled: u64,
}

impl Queue {
    fn push(&mut self, at: u64, event: Event) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.scheduled += 1;
        self.order.push(Reverse((at, self.scheduled, slot)));
    }

    fn pop(&mut self) -> Option<(u64, Event)> {
        let Reverse((at, _, slot)) = self.order.pop()?;
        self.free.push(slot);
        Some((at, self.slots[slot].take()?))
    }
}

pub(crate) struct World {
    pub(crate) rng: Rng,
    pub(crate) plan: Plan,
    pub(crate) now: u64,
    /// The newest cluster file that has been handed out.
    pub(crate) file: usize,
    /// Whether a cluster that began under the released rule has left it.
    pub(crate) is_cut_over: bool,
    pub(crate) probes: Probes,
    pub(crate) hosts: Vec<Host>,
    pub(crate) stores: Vec<Store>,
    pub(crate) clients: Clients,
    pub(crate) neighbour: Option<Neighbour>,
    pub(crate) oracle: Oracle,
    pub(crate) counts: Counts,
    pub(crate) steps: u64,
    queue: Queue,
    trace: Option<String>,
}

impl World {
    pub(crate) fn new(seed: u64, options: Options) -> World {
        let mut rng = Rng::with_seed(seed);
        let mut plan = Plan::new(&mut rng);
        if seed % 3 == 1 {
            plan.allow_joins(&mut rng);
        }
        World::with_plan(plan, rng, options)
    }

    pub(crate) fn with_plan(plan: Plan, mut rng: Rng, options: Options) -> World {
        let hosts = (0..plan.names.len()).map(|host| Host::new(&plan, host, &mut rng)).collect();
        let replicated = |name| plan.names.iter().filter(|other| **other == name).count() > 1;
        let store = |name: &_| {
            Store::new(!replicated(*name) && !plan.joinable.contains(name) && rng.bool())
        };
        let mut oracle = Oracle::new(options.outcomes_only);
        let first = plan.config(0, 0).filter(|_| plan.released);
        oracle.charters.released = first.map(|config| config.charter(|_| None));
        World {
            stores: plan.participants.iter().map(store).collect(),
            neighbour: None,
            oracle,
            trace: options.trace.then(|| format!("{plan:?}\n")),
            rng,
            plan,
            hosts,
            now: 0,
            file: 0,
            is_cut_over: false,
            probes: Probes::default(),
            clients: Clients::default(),
            counts: Counts::default(),
            steps: 0,
            queue: Queue::default(),
        }
    }

    pub(crate) fn run_until(&mut self, end: u64) {
        (0..self.hosts.len()).for_each(|host| self.start(host));
        self.plan_clients();
        self.plan_changes();
        self.plan_upgrade();
        self.after(self.plan.fault_gap / 4, Event::Fault);
        self.after(self.plan.heal_at, Event::Heal);
        self.after(self.plan.heal_at, Event::Check);
        while self.oracle.violation.is_none()
            && let Some((at, event)) = self.queue.pop()
            && at < end
        {
            self.now = at;
            match event.actor().map(|run| self.hosts[host_of(run)].frozen_until) {
                Some(thaw) if thaw > at => self.queue.push(thaw, event),
                _ => self.happen(event),
            }
        }
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Input(run, Input::Tick) if self.is_alive(run) => {
                self.after(TICK, Event::Input(run, Input::Tick));
                self.step(run, Input::Tick);
            }
            Event::Input(run, input) => self.step(run, input),
            Event::Deliver(letter) => self.deliver(letter),
            Event::Redial(run) => self.redial(run),
            Event::NewRun(run) => self.new_run(run),
            Event::Upgrade(host) => self.upgrade(host),
            Event::Notice { at, other } => self.notice(at, other),
            Event::Break { at, other, outage } => {
                self.step(at, Input::Unlinked(other));
                self.after(outage, Event::Notice { at, other });
            }
            Event::Write(run) => self.write(run),
            Event::Execute(run, call) => self.execute(run, call),
            Event::Land { store, branch } => self.land(store, branch),
            Event::ServicePrepares { store, branch, prepared } => {
                self.prepare_joined(store, branch, prepared);
            }
            Event::Start(host) => self.start(host),
            Event::Crash(run) => self.crash(run),
            Event::Client(action) => self.act(action),
            Event::Fault => self.random_fault(),
            Event::Slip(host, slip) => self.slip(host, slip),
            Event::Change(file) => self.change(file),
            Event::Roll { host, file } => self.roll(host, file),
            Event::Mend(cuts) => self.mend(&cuts),
            Event::Heal => self.heal(),
            Event::Check => {
                if self.check() {
                    self.queue = Queue::default();
                }
            }
        }
    }

    pub(crate) fn after(&mut self, delay: u64, event: Event) {
        self.queue.push(self.now + delay, event);
    }

    pub(crate) fn is_healed(&self) -> bool {
        self.now >= self.plan.heal_at
    }

    /// How long a fault lasts: a moment, about a timeout, or until others have forgotten.
    pub(crate) fn outage(&mut self) -> u64 {
        match self.rng.u8(..3) {
            0 => self.rng.u64(MS..30 * MS),
            1 => self.rng.u64(30 * MS..250 * MS),
            _ => self.plan.retention + self.rng.u64(..500 * MS),
        }
    }

    /// How long a message, a sync or a call takes.
    pub(crate) fn latency(&mut self, slow: Chance) -> u64 {
        if slow.hits(&mut self.rng) { self.outage() } else { self.rng.u64(50..2 * MS) }
    }

    pub(crate) fn log(&mut self, line: fmt::Arguments) {
        if let Some(trace) = &mut self.trace {
            let (ms, us) = (self.now / MS, self.now % MS);
            writeln!(trace, "{ms:>5}.{us:03} {line}").expect("a string takes any text");
        }
    }

    /// Whether anything is due that could put something into a table that is now empty.
    pub(crate) fn has_work_in_flight(&self) -> bool {
        self.queue.slots.iter().flatten().any(Event::brings_work)
    }

    pub(crate) fn into_report(mut self) -> Report {
        self.counts.note("seeds");
        self.counts.add("steps", self.steps);
        self.oracle.count(&mut self.counts);
        let trace = self.trace.unwrap_or_default();
        Report { violation: self.oracle.violation, counts: self.counts, trace }
    }
}
