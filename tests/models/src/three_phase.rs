//! ThreePhaseCommit: three-phase commit with one coordinator that never fails.

use stateright::{Model, Property};

use crate::{CONSISTENT, Decision, Rm, consistent};

/// The model.
#[derive(Clone, Copy, Debug)]
pub struct ThreePhaseCommit {
    /// How many participants there are.
    pub servers: usize,
    /// The states from which `ServCrash` turns a server into an aborted one.
    pub crash_from: &'static [Rm],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Coordinator {
    Init,
    WaitingR,
    WaitingP,
    Done,
}

/// How far one server's answer in one phase has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Answer {
    Unsent,
    Sent,
    Received,
}

/// The specification's variables. Its sets of messages and of servers heard from are the last five fields.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    pub(crate) servers: Vec<Rm>,
    coordinator: Coordinator,
    asked_ready: bool,
    pub(crate) asked_precommit: bool,
    ready: Vec<Answer>,
    precommit: Vec<Answer>,
    pub(crate) decision: Option<Decision>,
}

/// The specification's actions. A number is a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// The coordinator asks for votes.
    CoordReady,
    /// The coordinator receives a yes.
    CoordRecReady(usize),
    /// The coordinator broadcasts Precommit.
    CoordPrecommit,
    /// The coordinator receives an answer to Precommit.
    CoordRecPrecommit(usize),
    /// The coordinator broadcasts Commit.
    CoordCommit,
    /// The coordinator broadcasts Abort.
    CoordAbort,
    /// A server votes yes.
    ServReady(usize),
    /// A server accepts Precommit.
    ServPrecommit(usize),
    /// A server receives Commit.
    ServRecCommit(usize),
    /// A server receives Abort.
    ServRecAbort(usize),
    /// A server aborts on its own.
    ServCrash(usize),
}

impl Model for ThreePhaseCommit {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State {
            servers: vec![Rm::Working; self.servers],
            coordinator: Coordinator::Init,
            asked_ready: false,
            asked_precommit: false,
            ready: vec![Answer::Unsent; self.servers],
            precommit: vec![Answer::Unsent; self.servers],
            decision: None,
        }]
    }

    fn actions(&self, _: &State, actions: &mut Vec<Action>) {
        use Action::*;
        actions.extend([CoordReady, CoordPrecommit, CoordCommit, CoordAbort]);
        for s in 0..self.servers {
            actions.extend([
                CoordRecReady(s),
                CoordRecPrecommit(s),
                ServReady(s),
                ServPrecommit(s),
            ]);
            actions.extend([ServRecCommit(s), ServRecAbort(s), ServCrash(s)]);
        }
    }

    fn next_state(&self, now: &State, action: Action) -> Option<State> {
        use {Action::*, Coordinator::*};
        let all_in = |answers: &[Answer]| answers.iter().all(|answer| *answer == Answer::Received);
        let mut next = now.clone();
        match (action, now.coordinator) {
            (CoordReady, Init) => (next.coordinator, next.asked_ready) = (WaitingR, true),
            (CoordRecReady(s), WaitingR) if now.ready[s] != Answer::Unsent => {
                next.ready[s] = Answer::Received
            }
            (CoordPrecommit, WaitingR) if all_in(&now.ready) => {
                (next.coordinator, next.asked_precommit) = (WaitingP, true);
            }
            (CoordRecPrecommit(s), WaitingP) if now.precommit[s] != Answer::Unsent => {
                next.precommit[s] = Answer::Received;
            }
            (CoordCommit, WaitingP) if all_in(&now.precommit) => {
                (next.coordinator, next.decision) = (Done, Some(Decision::Commit));
            }
            (CoordAbort, Init | WaitingR | WaitingP) => {
                (next.coordinator, next.decision) = (Done, Some(Decision::Abort))
            }
            (ServReady(s), _) if now.servers[s] == Rm::Working && now.asked_ready => {
                (next.servers[s], next.ready[s]) = (Rm::Prepared, Answer::Sent);
            }
            (ServPrecommit(s), _) if now.servers[s] == Rm::Prepared && now.asked_precommit => {
                (next.servers[s], next.precommit[s]) = (Rm::Precommitted, Answer::Sent);
            }
            (ServRecCommit(s), _)
                if now.servers[s] == Rm::Precommitted && now.decision == Some(Decision::Commit) =>
            {
                next.servers[s] = Rm::Committed;
            }
            (ServRecAbort(s), _) if now.decision == Some(Decision::Abort) => {
                next.servers[s] = Rm::Aborted
            }
            (ServCrash(s), _) if self.crash_from.contains(&now.servers[s]) => {
                next.servers[s] = Rm::Aborted
            }
            _ => return None,
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always(CONSISTENT, |_, state: &State| consistent(&state.servers))]
    }
}
