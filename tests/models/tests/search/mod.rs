//! The real core as a model: one transaction, in every order of deliveries, syncs and resource answers,
//! with a bounded number of faults.

use std::time::Duration;

use assent_core::{Effect, Input, Message, Name, Protocol, Reply, Request, TxId};
use assent_models::CONSISTENT;
use assent_scenarios::{Cluster, Envelope, Facts, Layout, Log, Note, work};
use stateright::{Checker, HasDiscoveries, Model, Property};

use self::Fault::*;

/// The property that every answer to a client is true.
pub const TRUTHFUL: &str = "Truthful";

/// Longer than every timeout but retention.
const TIMEOUT: Duration = Duration::from_secs(11);

type Names = &'static [&'static str];

/// Something that may happen at any moment, and at most once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// One of these nodes crashes. It may restart, or stay dead.
    Crash(Names),
    /// The node crashes and stays dead.
    Kill(&'static str),
    /// The node crashes, and may restart from a copy of its log from before the commit. No peer notices.
    Amnesia(&'static str),
    /// The node crashes, and may restart on its other log. The first time, that is an empty one.
    OtherLog(&'static str),
    /// The node crashes, and may restart on the log of its namesake in another cluster.
    ForeignLog(&'static str),
    /// The node crashes, and may restart on a cluster file that lists only these nodes.
    OtherFile(&'static str, Names),
    /// The node's wall clock steps by this many hours.
    Clock(&'static str, i64),
    /// The node's timers run out.
    Timeout(&'static str),
    /// Two living nodes lose their stream, so each takes the other for dead.
    Cut(&'static str, &'static str),
    /// A client asks the TM for the outcome.
    Status(&'static str),
}

/// What takes a step of its own, besides a delivery. The rest happens within the step that causes it, which
/// leaves room for more nodes and faults.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grain {
    /// Each sync of a log, and each answer of a resource.
    Answers,
    /// Each sync of a log.
    Syncs,
    /// Nothing.
    Messages,
}

/// An end that a search must be able to reach, so that it does not pass by doing nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Goal {
    Commit,
    Abort,
    TakeoversCommit,
}

/// One search.
#[derive(Clone, Copy, Debug)]
pub struct Search {
    /// The first is the owner. Those whose name starts with `p` have a branch.
    pub nodes: Names,
    pub protocol: Protocol,
    pub grain: Grain,
    /// These have happened, and their nodes have restarted, before the transaction begins.
    pub before: &'static [Fault],
    /// Nobody has met these nodes when the transaction begins. They may start at any moment.
    pub absent: Names,
    pub faults: &'static [Fault],
    pub goals: &'static [Goal],
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    cluster: Cluster,
    /// Which faults have happened.
    spent: Vec<bool>,
    /// The hosts that are down and may restart.
    down: Vec<usize>,
    /// The log that `OtherLog` or `Amnesia` would give each host.
    spare: Vec<Log>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Delivers what is at this place in the network.
    Deliver(usize),
    Sync(usize),
    Answer(usize),
    /// The fault of this number strikes this host.
    Fault(usize, usize),
    Restart(usize),
}

fn parse(names: Names) -> Vec<Name> {
    names.iter().map(|name| name.parse().unwrap()).collect()
}

fn layout(nodes: Names) -> Layout {
    Layout { nodes: parse(nodes), ..Layout::default() }
}

/// Delivers, syncs and answers until nothing moves.
fn come_to_rest(cluster: &mut Cluster) {
    loop {
        if !cluster.network.is_empty() {
            let envelope = cluster.network.remove(0);
            cluster.deliver(envelope);
        } else if let Some(at) = cluster.hosts.iter().position(|host| host.wants_sync()) {
            cluster.sync(at);
        } else if let Some(at) = cluster.hosts.iter().position(|host| host.wants_answer()) {
            cluster.answer(at, false);
        } else {
            return;
        }
    }
}

impl Fault {
    fn targets(&self) -> &[&'static str] {
        match self {
            Crash(names) => names,
            Kill(name)
            | Amnesia(name)
            | OtherLog(name)
            | ForeignLog(name)
            | OtherFile(name, _)
            | Clock(name, _)
            | Timeout(name)
            | Cut(name, _)
            | Status(name) => std::slice::from_ref(name),
        }
    }
}

impl Search {
    /// Tries every order of steps, or stops once it has seen both a split and a false answer.
    pub fn run(self) -> impl Checker<Search> {
        let enough = HasDiscoveries::AllOf([CONSISTENT, TRUTHFUL].into());
        let checker = self.checker().threads(1).finish_when(enough).spawn_bfs().join();
        println!("{self:?}: {} states", checker.unique_state_count());
        checker
    }

    fn host(&self, name: &str) -> usize {
        self.nodes.iter().position(|node| *node == name).expect("a fault names a node")
    }

    /// Has the owner publish its charter, and issue an id.
    fn begin(&self, cluster: &mut Cluster) -> TxId {
        let request =
            Request::Begin { protocol: self.protocol, timeout: None, participants: vec![] };
        cluster.step(0, Input::Request { token: 0, request });
        come_to_rest(cluster);
        let begun = cluster.notes.iter().find_map(|(_, note)| match note {
            Note::Did(Effect::Reply { reply: Reply::Begun(id), .. }) => Some(*id),
            _ => None,
        });
        begun.expect("the owner gives an id")
    }

    fn foreign_log(&self, at: usize) -> Log {
        let mut cluster = Cluster::new(&Layout { number: 1, ..layout(self.nodes) });
        self.begin(&mut cluster);
        cluster.hosts[at].log().clone()
    }

    fn strike(&self, state: &mut State, fault: Fault, at: usize) {
        let cluster = &mut state.cluster;
        if let Crash(_) | Amnesia(_) | OtherLog(_) | ForeignLog(_) | OtherFile(..) = fault {
            cluster.crash(at);
            state.down.push(at);
            state.down.sort_unstable();
        }
        match fault {
            Crash(_) => {}
            Kill(_) => cluster.crash(at),
            Amnesia(_) | OtherLog(_) => {
                state.spare[at] = cluster.host(at).swap_log(std::mem::take(&mut state.spare[at]));
            }
            ForeignLog(_) => drop(cluster.host(at).swap_log(self.foreign_log(at))),
            OtherFile(_, nodes) => cluster.host(at).use_file(&layout(nodes)),
            Clock(_, hours) => {
                cluster.host(at).step_clock(hours * 3_600_000_000);
                cluster.step(at, Input::Tick);
            }
            Timeout(_) => cluster.time_out(at, TIMEOUT),
            Cut(_, other) => cluster.cut(at, self.host(other)),
            Status(_) => {
                let id = *cluster.oracle.facts.keys().next().expect("the transaction has begun");
                let request = Request::Status { id, wait: Duration::ZERO };
                cluster.step(at, Input::Request { token: 2, request });
            }
        }
    }
}

impl State {
    fn any(&self, fact: impl Fn(&Facts) -> bool) -> bool {
        self.cluster.oracle.facts.values().any(fact)
    }

    /// Drops the copies of charters that would tell their receivers nothing. A running node never loses a
    /// charter, so they would tell them nothing later either.
    fn drop_known_charters(&mut self) {
        let before = &self.cluster;
        let is_idle = |envelope: &Envelope| {
            let node = before.hosts[envelope.to].node();
            matches!(envelope.message, Some(Message::Charter { .. }))
                && node.is_some_and(|node| node.links().any(|link| link.peer == envelope.sender))
                && {
                    let mut after = before.clone();
                    after.deliver(envelope.clone());
                    after.hosts == before.hosts && after.network == before.network
                }
        };
        self.cluster.network = before.network.iter().filter(|e| !is_idle(e)).cloned().collect();
    }

    /// Drops what cannot matter, so that equal states compare equal.
    fn normalised(mut self) -> State {
        self.drop_known_charters();
        self.cluster.notes = Vec::new();
        self.cluster.network.sort_by_key(|envelope| (envelope.sender, envelope.to));
        self
    }
}

impl Model for Search {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let layout = Layout { absent: parse(self.absent), ..layout(self.nodes) };
        let mut state = State {
            cluster: Cluster::new(&layout),
            spent: vec![false; self.faults.len()],
            down: Vec::new(),
            spare: vec![Log::new(); self.nodes.len()],
        };
        for fault in self.before {
            self.strike(&mut state, *fault, self.host(fault.targets()[0]));
            come_to_rest(&mut state.cluster);
            state.down.drain(..).for_each(|at| state.cluster.start(at));
            come_to_rest(&mut state.cluster);
        }
        state.down = self.absent.iter().map(|name| self.host(name)).collect();
        let id = self.begin(&mut state.cluster);
        for fault in self.faults {
            if let Amnesia(name) = fault {
                state.spare[self.host(name)] = state.cluster.hosts[self.host(name)].log().clone();
            }
        }
        let participants = layout.nodes.iter().filter(|name| name.as_str().starts_with('p'));
        let work = participants.map(|name| work(*name, "write")).collect();
        let request = Request::Commit { id, work, timeout: None };
        state.cluster.step(0, Input::Request { token: 1, request });
        vec![state.normalised()]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        let Cluster { hosts, network, .. } = &state.cluster;
        // A stream keeps its order, but a dead sender's may end early, losing the rest.
        for (at, envelope) in network.iter().enumerate() {
            let stream = (envelope.sender, envelope.to);
            let first = network[..at].last().is_none_or(|other| (other.sender, other.to) != stream);
            if first || envelope.message.is_none() {
                steps.push(Step::Deliver(at));
            }
        }
        for (at, host) in hosts.iter().enumerate() {
            steps.extend(host.wants_sync().then_some(Step::Sync(at)));
            steps.extend(host.wants_answer().then_some(Step::Answer(at)));
        }
        steps.extend(state.down.iter().map(|at| Step::Restart(*at)));
        for (number, fault) in self.faults.iter().enumerate().filter(|(n, _)| !state.spent[*n]) {
            let targets = fault.targets().iter().map(|name| self.host(name));
            let running = targets.filter(|at| hosts[*at].node().is_some());
            steps.extend(running.map(|at| Step::Fault(number, at)));
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut state = state.clone();
        let cluster = &mut state.cluster;
        match step {
            Step::Deliver(at) => {
                let envelope = cluster.network.remove(at);
                if envelope.message.is_none() {
                    let stream = (envelope.sender, envelope.to);
                    cluster.network.retain(|other| (other.sender, other.to) != stream);
                }
                cluster.deliver(envelope);
            }
            Step::Sync(at) => cluster.sync(at),
            Step::Answer(at) => cluster.answer(at, false),
            Step::Restart(at) => {
                cluster.start(at);
                state.down.retain(|host| *host != at);
            }
            Step::Fault(number, at) => {
                state.spent[number] = true;
                self.strike(&mut state, self.faults[number], at);
            }
        }
        let cluster = &mut state.cluster;
        loop {
            let answer = cluster.hosts.iter().position(|host| host.wants_answer());
            let sync = cluster.hosts.iter().position(|host| host.wants_sync());
            match (self.grain, answer, sync) {
                (Grain::Syncs | Grain::Messages, Some(at), _) => cluster.answer(at, false),
                (Grain::Messages, _, Some(at)) => cluster.sync(at),
                _ => break,
            }
        }
        Some(state.normalised())
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always(CONSISTENT, |_, s| !s.any(|facts| !facts.is_consistent())),
            Property::<Self>::always(TRUTHFUL, |_, s| !s.any(|facts| !facts.is_truthful())),
            Property::<Self>::always("no step breaks a rule", |_, s| {
                s.cluster.oracle.breach.is_none()
            }),
        ];
        properties.extend(self.goals.iter().map(|goal| match goal {
            Goal::Commit => Property::<Self>::sometimes("commit", |_, s| {
                s.any(|facts| facts.committed && !facts.committed_by_takeover)
            }),
            Goal::Abort => {
                Property::<Self>::sometimes("abort", |_, s| s.any(|facts| facts.aborted))
            }
            Goal::TakeoversCommit => Property::<Self>::sometimes("a takeover's commit", |_, s| {
                s.any(|facts| facts.committed && facts.committed_by_takeover)
            }),
        }));
        properties
    }
}
