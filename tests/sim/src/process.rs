//! Starting, stepping and crashing the runs of a node.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use assent_core::{BranchId, Config, Effect, Event as Step, Input, Link, Node, Now, Outcome, Peer};
use fastrand::Rng;

use crate::Rule;
use crate::disk::Disk;
use crate::plan::{SKEW, TICK};
use crate::world::{Event, World};

/// The wall clock when a run starts.
const EPOCH: u64 = 1_800_000_000_000_000;

/// A machine, which outlives the runs of its node.
pub(crate) struct Host {
    pub(crate) config: Arc<Config>,
    pub(crate) process: Option<Process>,
    pub(crate) disk: Option<Disk>,
    /// How far its wall clock is ahead.
    pub(crate) clock: i64,
    pub(crate) frozen_until: u64,
    /// For each host, how many partitions block what this one sends to it.
    pub(crate) cuts: Vec<u32>,
    runs: u32,
}

pub(crate) struct Process {
    pub(crate) run: Peer,
    pub(crate) node: Node,
    /// The branches with a call that the resource has yet to answer.
    pub(crate) calls: BTreeSet<BranchId>,
    started: u64,
}

/// An incarnation is random in its high bits, so that runs sort in any order, and ends in the host.
pub(crate) fn host_of(run: Peer) -> usize {
    run.incarnation as usize & 15
}

/// An offset that keeps any two clocks within the bound.
pub(crate) fn clock_within_bound(rng: &mut Rng) -> i64 {
    rng.i64(0..SKEW as i64)
}

impl Host {
    pub(crate) fn new(config: &Config, hosts: usize, rng: &mut Rng) -> Host {
        Host {
            config: Arc::new(config.clone()),
            process: None,
            disk: config.has_log(config.name).then(|| Disk::new(config.name)),
            clock: clock_within_bound(rng),
            frozen_until: 0,
            cuts: vec![0; hosts],
            runs: 0,
        }
    }

    pub(crate) fn run(&self) -> Option<Peer> {
        self.process.as_ref().map(|process| process.run)
    }

    /// What the present run says of itself when a stream opens.
    pub(crate) fn link(&self) -> Option<Link> {
        self.process.as_ref()?.node.links().next().copied()
    }

    fn wall(&self, now: u64) -> u64 {
        (EPOCH + now).saturating_add_signed(self.clock)
    }
}

impl World {
    pub(crate) fn is_alive(&self, run: Peer) -> bool {
        self.hosts[host_of(run)].run() == Some(run)
    }

    pub(crate) fn process(&mut self, run: Peer) -> Option<&mut Process> {
        self.hosts[host_of(run)].process.as_mut().filter(|process| process.run == run)
    }

    pub(crate) fn start(&mut self, index: usize) {
        let stormy = self.now > 0 && !self.is_healed();
        let host = &mut self.hosts[index];
        if host.process.is_some() {
            return;
        }
        let birth = host.wall(self.now) + SKEW;
        let mut witness = None;
        if let Some(disk) = &mut host.disk {
            if stormy && self.rng.u8(..8) == 0 {
                disk.crash_in_recovery(&mut self.rng);
                self.counts.note("faults: crash in recovery");
            }
            match disk.open(birth, &mut self.oracle) {
                Ok(replayed) => witness = Some(replayed),
                Err(error) => return self.oracle.fail(Rule::Recovers, error),
            }
        }
        host.runs += 1;
        let incarnation = self.rng.u32(..16) << 16 | host.runs << 4 | index as u32;
        let run = Peer { name: host.config.name, incarnation };
        let node = Node::new(host.config.clone(), incarnation, witness);
        host.process = Some(Process { run, node, calls: BTreeSet::new(), started: self.now });
        self.log(format_args!("{}/{incarnation:x} starts", run.name));
        let delay = self.rng.u64(..TICK);
        self.after(delay, Event::Input(run, Input::Tick));
        (0..self.hosts.len()).for_each(|other| self.streams_change(index, other));
    }

    /// Ends a run, by a kill or a power cut, and starts another later.
    pub(crate) fn crash(&mut self, run: Peer) {
        if !self.is_alive(run) {
            return;
        }
        self.log(format_args!("{}/{:x} crashes", run.name, run.incarnation));
        self.counts.note("faults: crash");
        let (index, power_cut) = (host_of(run), self.rng.u8(..4) > 0);
        let host = &mut self.hosts[index];
        (host.process, host.frozen_until) = (None, 0);
        if let Some(disk) = &mut host.disk {
            disk.crash(power_cut, &mut self.rng, &mut self.counts);
        }
        if !host.config.role.is_tm() {
            self.crash_store(run, power_cut);
        }
        self.clients.forget_requests_to(run);
        for other in 0..self.hosts.len() {
            self.notice_later(other, run);
        }
        let downtime = if self.is_healed() { TICK } else { self.outage() };
        self.after(downtime, Event::Start(index));
    }

    /// Gives a run one input, and carries out the effects in order, for as long as it lives.
    pub(crate) fn step(&mut self, run: Peer, input: Input) {
        if !self.is_alive(run) {
            return;
        }
        if !is_routine(&input) {
            self.log(format_args!("{}/{:x} <- {input:?}", run.name, run.incarnation));
        }
        self.steps += 1;
        let (now, wall) = (self.now, self.hosts[host_of(run)].wall(self.now));
        let Some(process) = self.process(run) else { return };
        if let Input::Answer(answer) = &input {
            process.on_answer(answer);
        }
        let monotonic = Duration::from_micros(now - process.started);
        let mut effects = Vec::new();
        process.node.step(Now { monotonic, wall }, input, &mut effects);
        process.node.check_invariants();
        for effect in effects {
            if self.is_alive(run) {
                self.carry_out(run, effect);
            }
        }
    }

    fn carry_out(&mut self, run: Peer, effect: Effect) {
        if effect != Effect::Call(assent_core::Call::Scan) {
            self.log(format_args!("{}/{:x}   -> {effect:?}", run.name, run.incarnation));
        }
        match effect {
            Effect::Send { to, message } => {
                let disk = self.hosts[host_of(run)].disk.as_ref();
                if disk.is_some_and(|disk| !disk.backs(&message)) {
                    let text = format!("{} sent {message:?} before its sync", run.name);
                    self.oracle.fail(Rule::SyncsFirst, text);
                }
                self.send(run, to, message);
            }
            Effect::Append { record, urgent } => self.append(run, record, urgent),
            Effect::Reply { token, reply } => self.on_reply(token, reply),
            Effect::Call(call) => self.call(run, call),
            Effect::Enlisted { token, result } => self.on_enlisted(run, token, result),
            Effect::Event(id, step) => {
                if let Step::Decided { outcome, takeover: true, .. } = step {
                    self.counts.note(match outcome {
                        Outcome::Commit => "takeovers: commit",
                        Outcome::Abort => "takeovers: abort",
                        Outcome::Expired => "takeovers: expired",
                    });
                    if !self.hosts[host_of(run)].config.role.is_tm() {
                        self.counts.note("takeovers by a participant");
                    }
                }
                self.oracle.on_event(run.name, id, step);
            }
            Effect::Reached(point) => self.trap(run, point),
        }
    }
}

/// Whether an input would only clutter a trace.
fn is_routine(input: &Input) -> bool {
    match input {
        Input::Answer(assent_core::Answer::Scanned(Ok(found))) => found.is_empty(),
        input => matches!(input, Input::Tick),
    }
}
