//! An exhaustive search of the real core: one transaction, in every order of deliveries, syncs and
//! resource answers, with a bounded number of faults.

use std::time::Duration;

use assent_core::{Effect, Input, Protocol, Reply, Request};
use assent_models::CONSISTENT;
use assent_scenarios::{Cluster, Facts, Layout, Note, work};
use stateright::{Checker, Model, Property};

use Fault::{Amnesia, Crash, Cut, Kill, Status, Timeout};
use Protocol::{ThreePhase, TwoPhase};
use Resource::{Instant, Slow};

const TRUTHFUL: &str = "Truthful";

/// Longer than every timeout but retention.
const TIMEOUT: Duration = Duration::from_secs(11);

/// Something that may happen at any moment, and at most once.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// One of these nodes crashes. It may restart, or stay dead.
    Crash(&'static [&'static str]),
    /// The node crashes and stays dead.
    Kill(&'static str),
    /// The node crashes, and may restart from an old copy of its log.
    Amnesia(&'static str),
    /// The node's timers run out.
    Timeout(&'static str),
    /// Two living nodes lose their stream, so each takes the other for dead.
    Cut(&'static str, &'static str),
    /// A client asks the TM for the outcome.
    Status(&'static str),
}

/// When a resource answers.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Resource {
    /// In a step of its own.
    Slow,
    /// Within the step that calls it, which leaves room for more nodes.
    Instant,
}

#[derive(Clone, Copy, Debug)]
struct Search {
    /// The first is the owner. Those whose name starts with `p` have a branch.
    nodes: &'static [&'static str],
    protocol: Protocol,
    resource: Resource,
    faults: &'static [Fault],
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    cluster: Cluster,
    /// Which faults have happened.
    spent: Vec<bool>,
    /// The hosts that are down and may restart.
    down: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq)]
enum Step {
    /// Delivers what is at this place in the network.
    Deliver(usize),
    Sync(usize),
    Answer(usize),
    /// The fault of this number strikes this host.
    Fault(usize, usize),
    Restart(usize),
}

impl Search {
    fn host(&self, name: &str) -> usize {
        self.nodes.iter().position(|node| *node == name).expect("a fault names a node")
    }

    fn strike(&self, state: &mut State, number: usize, at: usize) {
        let cluster = &mut state.cluster;
        state.spent[number] = true;
        match self.faults[number] {
            Kill(_) => cluster.crash(at),
            fault @ (Crash(_) | Amnesia(_)) => {
                cluster.crash(at);
                state.down.push(at);
                state.down.sort_unstable();
                if let Amnesia(_) = fault {
                    cluster.host(at).restore_backup();
                }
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

    /// Drops what cannot matter, so that equal states compare equal.
    fn normalised(mut self) -> State {
        self.cluster.notes = Vec::new();
        self.cluster.network.sort_by_key(|envelope| (envelope.sender, envelope.to));
        self
    }
}

impl Model for Search {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let nodes = self.nodes.iter().map(|name| name.parse().unwrap()).collect();
        let layout = Layout { nodes, ..Layout::default() };
        let mut cluster = Cluster::new(&layout);
        let begin = Request::Begin { protocol: self.protocol, timeout: None, participants: vec![] };
        cluster.step(0, Input::Request { token: 0, request: begin });
        let Some((_, Note::Did(Effect::Reply { reply: Reply::Begun(id), .. }))) =
            cluster.notes.pop()
        else {
            panic!("the owner gave no id")
        };
        let participants = layout.nodes.iter().filter(|name| name.as_str().starts_with('p'));
        let work = participants.map(|name| work(*name, "write")).collect();
        let request = Request::Commit { id, work, timeout: None };
        cluster.step(0, Input::Request { token: 1, request });
        vec![State { cluster, spent: vec![false; self.faults.len()], down: vec![] }.normalised()]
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
            let names = match fault {
                Crash(names) => names,
                Kill(name) | Amnesia(name) | Timeout(name) | Cut(name, _) | Status(name) => {
                    std::slice::from_ref(name)
                }
            };
            let targets = names.iter().map(|name| self.host(name));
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
            Step::Fault(number, at) => self.strike(&mut state, number, at),
        }
        if self.resource == Instant {
            while let Some(at) = state.cluster.hosts.iter().position(|host| host.wants_answer()) {
                state.cluster.answer(at, false);
            }
        }
        Some(state.normalised())
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always(CONSISTENT, |_, s| !s.any(|facts| !facts.is_consistent())),
            Property::<Self>::always(TRUTHFUL, |_, s| !s.any(|facts| !facts.is_truthful())),
            Property::<Self>::always("no step breaks a rule", |_, s| {
                s.cluster.oracle.breach.is_none()
            }),
            Property::<Self>::sometimes("commit", |_, s| {
                s.any(|facts| facts.committed && !facts.committed_by_takeover)
            }),
            Property::<Self>::sometimes("abort", |_, s| s.any(|facts| facts.aborted)),
            Property::<Self>::sometimes("a takeover's commit", |_, s| {
                s.any(|facts| facts.committed && facts.committed_by_takeover)
            }),
        ]
    }
}

fn search(
    nodes: &'static [&'static str],
    protocol: Protocol,
    resource: Resource,
    faults: &'static [Fault],
) -> impl Checker<Search> {
    let checker =
        Search { nodes, protocol, resource, faults }.checker().threads(1).spawn_bfs().join();
    let states = checker.unique_state_count();
    println!("{nodes:?} {protocol} {resource:?} {faults:?}: {states} states");
    checker
}

#[test]
fn two_phase_alone() {
    let nodes = &["c", "p1", "p2"];
    search(nodes, TwoPhase, Slow, &[Crash(&["c", "p1", "p2"])]).assert_properties();
    search(nodes, TwoPhase, Instant, &[Crash(&["c", "p1", "p2"]), Timeout("c")])
        .assert_properties();
}

#[test]
fn two_phase_with_a_backup() {
    search(&["c", "b", "p1", "p2"], TwoPhase, Instant, &[Kill("c")]).assert_properties();
    search(&["c", "b", "p1"], TwoPhase, Instant, &[Cut("c", "p1")]).assert_properties();
}

#[test]
fn two_phase_with_a_backup_and_a_restart() {
    let faults = &[Kill("c"), Crash(&["b", "p1"])];
    search(&["c", "b", "p1"], TwoPhase, Instant, faults).assert_properties();
}

#[test]
fn three_phase() {
    search(&["c", "p1"], ThreePhase, Slow, &[Crash(&["c", "p1"]), Timeout("p1")])
        .assert_properties();
    search(&["c", "p1", "p2"], ThreePhase, Slow, &[Kill("c")]).assert_properties();
    search(&["c", "p1", "p2"], ThreePhase, Instant, &[Cut("c", "p1")]).assert_properties();
}

#[test]
fn three_phase_with_a_restart() {
    let faults = &[Kill("c"), Crash(&["p1"])];
    search(&["c", "p1", "p2"], ThreePhase, Instant, faults).assert_properties();
}

#[test]
fn the_search_catches_a_witness_that_forgets() {
    let checker = search(&["c", "p1", "p2"], TwoPhase, Slow, &[Amnesia("c")]);
    checker.assert_any_discovery(CONSISTENT);
    checker.assert_any_discovery(TRUTHFUL);
}

#[test]
#[ignore = "takes minutes"]
fn larger_two_phase() {
    let faults = &[Kill("c"), Status("b")];
    search(&["c", "b", "p1", "p2"], TwoPhase, Instant, faults).assert_properties();
}

#[test]
#[ignore = "takes minutes"]
fn larger_three_phase() {
    search(&["c", "p1", "p2", "p3"], ThreePhase, Instant, &[Kill("c")]).assert_properties();
}
