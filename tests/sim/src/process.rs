//! Starting, stepping and crashing the runs of a node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use assent_core::{BranchId, Call, Config, Effect, Event as Step, Input, Link, LogId, Message};
use assent_core::{Name, Node, Now, Outcome, Peer, Record};
use fastrand::Rng;

use crate::Rule;
use crate::charters::Voter;
use crate::disk::Disk;
use crate::network::REDIAL;
use crate::plan::{Chance, Plan, SKEW, TICK};
use crate::slips::Slip;
use crate::upgrade::as_released;
use crate::world::{Event, World};

/// A machine, which outlives the runs of its node.
pub(crate) struct Host {
    /// The cluster file that its node starts with, and what the node makes of it.
    pub(crate) file: usize,
    pub(crate) config: Arc<Config>,
    /// Whether its node is started whenever it is down.
    pub(crate) in_service: bool,
    /// Whether it has the released program.
    pub(crate) released: bool,
    pub(crate) process: Option<Process>,
    pub(crate) disk: Option<Disk>,
    /// The logs that it had before, a copy of its log from earlier, and which it will start on.
    pub(crate) shelf: Vec<Disk>,
    pub(crate) backup: Option<Disk>,
    pub(crate) slip: Option<Slip>,
    /// Its wall clock is ahead by the sum of these: one within `clock_skew`, and one of any size.
    pub(crate) drift: i64,
    pub(crate) error: i64,
    pub(crate) frozen_until: u64,
    /// For each host, how many partitions block what this one sends to it.
    pub(crate) cuts: Vec<u32>,
    epoch: u64,
    runs: u32,
}

pub(crate) struct Process {
    /// Its first run, by which events name it. A TM may go on to other runs, which its links then name.
    pub(crate) run: Peer,
    pub(crate) config: Arc<Config>,
    pub(crate) node: Node,
    /// The branches with a call that the resource has yet to answer.
    pub(crate) calls: BTreeSet<BranchId>,
    /// The last log of each peer, and how far it has heard that this had synced (E2).
    pub(crate) heard: BTreeMap<Name, (LogId, u64)>,
    started: u64,
}

impl Process {
    fn link(&self) -> Link {
        *self.node.own_link()
    }

    pub(crate) fn voter(&self) -> Option<Voter> {
        let link = self.link();
        Some(Voter { name: link.peer.name, log: link.log?, birth: link.birth? })
    }
}

/// An incarnation is random in its high bits, so that runs sort in any order, and ends in the host.
pub(crate) fn host_of(run: Peer) -> usize {
    run.incarnation as usize & 15
}

/// An offset that keeps any two clocks within the bound.
pub(crate) fn drift(rng: &mut Rng) -> i64 {
    rng.i64(0..SKEW as i64)
}

impl Host {
    pub(crate) fn new(plan: &Plan, index: usize, rng: &mut Rng) -> Host {
        let config = (0..plan.files.len()).find_map(|file| plan.config(index, file));
        let config = config.expect("some file lists each host");
        Host {
            file: 0,
            config: Arc::new(config),
            in_service: plan.config(index, 0).is_some(),
            released: plan.released && plan.config(index, 0).is_some(),
            process: None,
            disk: None,
            shelf: Vec::new(),
            backup: None,
            slip: None,
            drift: drift(rng),
            error: 0,
            frozen_until: 0,
            cuts: vec![0; plan.names.len()],
            epoch: plan.epoch,
            runs: 0,
        }
    }

    pub(crate) fn run(&self) -> Option<Peer> {
        self.process.as_ref().map(|process| process.run)
    }

    /// What the present run says of itself when a stream opens.
    pub(crate) fn link(&self) -> Option<Link> {
        Some(Link { released: self.released, ..self.process.as_ref()?.link() })
    }

    /// The run by which its peers know it.
    pub(crate) fn peer(&self) -> Option<Peer> {
        self.link().map(|link| link.peer)
    }

    pub(crate) fn wall(&self, now: u64) -> u64 {
        (self.epoch + now).saturating_add_signed(self.drift + self.error)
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
        if self.hosts[index].process.is_some() || !self.hosts[index].in_service {
            return;
        }
        self.swap_log(index);
        let (first, is_behind) = (self.first_records(index), self.is_behind(index));
        let host = &mut self.hosts[index];
        let config = if host.released { as_released(&host.config) } else { host.config.clone() };
        if config.has_log(config.name) {
            host.disk.get_or_insert_with(|| Disk::new(config.name));
        }
        let mut log = None;
        if let Some(disk) = &mut host.disk {
            if stormy && self.rng.u8(..8) == 0 {
                disk.crash_in_recovery(&mut self.rng);
                self.counts.note("faults: crash in recovery");
            }
            match disk.open(first, &mut self.oracle) {
                Ok(replayed) => log = Some(replayed),
                Err(error) => return self.oracle.fail(Rule::Recovers, error),
            }
        }
        let run = Peer { name: config.name, incarnation: self.incarnation(index) };
        let node = Node::new(config.clone(), run.incarnation, log);
        let (calls, heard) = Default::default();
        let process = Process { run, config, node, calls, heard, started: self.now };
        let (link, file) = (process.link(), self.hosts[index].file);
        self.hosts[index].process = Some(process);
        self.log(format_args!(
            "{}/{:x} starts on file {file}: {link:?}",
            run.name, run.incarnation
        ));
        if is_behind {
            self.counts.note("restored logs that a peer noticed");
            let log = self.rng.u64(..);
            self.step(run, Input::NewLog(log));
        }
        if self.plan.files.len() > 1 {
            self.after(REDIAL, Event::Redial(run));
        }
        let delay = self.rng.u64(..TICK);
        self.after(delay, Event::Input(run, Input::Tick));
        (0..self.hosts.len()).for_each(|other| self.streams_change(index, other));
    }

    fn incarnation(&mut self, host: usize) -> u32 {
        self.hosts[host].runs += 1;
        let cluster = u32::from(self.plan.is_neighbour);
        self.rng.u32(..16) << 16 | cluster << 15 | self.hosts[host].runs << 4 | host as u32
    }

    /// Gives a TM the new run that it has asked for (C6), and opens its streams again.
    pub(crate) fn new_run(&mut self, run: Peer) {
        let Some(old) = self.process(run).map(|process| process.link().peer) else { return };
        self.counts.note("new runs without a restart");
        let index = host_of(run);
        let incarnation = self.incarnation(index);
        self.step(run, Input::NewRun { incarnation });
        for other in 0..self.hosts.len() {
            self.notice_later(other, old);
            self.streams_change(index, other);
        }
    }

    /// Ends a run, by a kill or a power cut, and starts another later.
    pub(crate) fn crash(&mut self, run: Peer) {
        let Some(peer) = self.process(run).map(|process| process.link().peer) else { return };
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
            self.notice_later(other, peer);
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
        let (peer, mut effects) = (process.link().peer, Vec::new());
        process.node.step(Now { monotonic, wall }, input, &mut effects);
        process.node.check_invariants();
        for effect in effects {
            if self.is_alive(run) {
                self.carry_out(run, peer, effect);
            }
        }
    }

    /// Carries out an effect of the process `run`, whose streams name it `peer`.
    fn carry_out(&mut self, run: Peer, peer: Peer, effect: Effect) {
        if !matches!(effect, Effect::Call(Call::Scan) | Effect::Append { record: Record::Aged, .. })
        {
            self.log(format_args!("{}/{:x}   -> {effect:?}", run.name, run.incarnation));
        }
        if let Effect::Send { message: Message::Charter { charter, runs }, .. }
        | Effect::Append { record: Record::Chartered { charter, runs }, .. } = &effect
        {
            self.oracle.on_charter(charter, runs);
        }
        match effect {
            Effect::Send { to, message } => {
                let disk = self.hosts[host_of(run)].disk.as_ref();
                if disk.is_some_and(|disk| !disk.backs(&message)) {
                    let text = format!("{} sent {message:?} before its sync", run.name);
                    self.oracle.fail(Rule::SyncsFirst, text);
                }
                self.send(peer, to, message);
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
            Effect::EndRun(_) => {
                let delay = self.latency(Chance(0));
                self.after(delay, Event::NewRun(run));
            }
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
