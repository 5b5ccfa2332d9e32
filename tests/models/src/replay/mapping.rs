//! Which steps of each model an event stands for. A state changes only through the model's own `next_state`.

use std::fmt::Debug;

use stateright::Model;

use crate::three_phase::{self, Action::*, ThreePhaseCommit};
use crate::two_phase::{self, Action::*, TwoPhase};
use crate::{Decision, Rm};

/// One behaviour of a model, so far.
pub(super) struct Run<M: Model> {
    model: M,
    pub state: M::State,
    read_only: Vec<usize>,
    /// The states that branches have been in. To record one again is a repeat, which is no step.
    reached: Vec<(usize, Rm)>,
}

/// The functions that take a run return whether the model allows the step.
pub(super) trait Mapping: Model<State: Debug> {
    const NAME: &str;
    fn view(state: &Self::State) -> (&[Rm], Option<Decision>);
    fn prepare(branch: usize) -> Self::Action;
    fn commit(branch: usize) -> Self::Action;
    /// Following a decision, and refusing.
    fn aborts(branch: usize) -> [Self::Action; 2];
    fn begin(run: &mut Run<Self>) -> bool;
    fn precommit(run: &mut Run<Self>, branches: &[usize]) -> bool;
    fn decide(run: &mut Run<Self>, decision: Decision) -> bool;
}

impl<M: Mapping> Run<M> {
    pub fn new(model: M) -> Self {
        Self {
            state: model.init_states().remove(0),
            model,
            read_only: Vec::new(),
            reached: Vec::new(),
        }
    }

    pub fn decision(&self) -> Option<Decision> {
        M::view(&self.state).1
    }

    pub fn take(&mut self, action: M::Action) -> bool {
        self.model.next_state(&self.state, action).map(|next| self.state = next).is_some()
    }

    fn take_for_all(&mut self, action: fn(usize) -> M::Action) -> bool {
        (0..M::view(&self.state).0.len()).all(|branch| self.take(action(branch)))
    }

    pub fn prepare(&mut self, branch: usize, read_only: bool) -> bool {
        let taken = self.take(M::prepare(branch));
        self.read_only.extend((taken && read_only).then_some(branch));
        taken
    }

    /// Moves one of a node's branches to `goal`. Branches prepare in order, so an outcome goes to a prepared one
    /// before one that may yet prepare.
    pub fn advance(
        &mut self,
        branches: &[usize],
        goal: Rm,
        step: impl Fn(&mut Self, usize) -> bool,
    ) -> bool {
        let (repeated, fresh): (Vec<_>, Vec<_>) =
            branches.iter().partition(|b| self.reached.contains(&(**b, goal)));
        let moved = fresh.into_iter().find(|branch| step(self, *branch));
        self.reached.extend(moved.map(|branch| (branch, goal)));
        moved.is_some() || !repeated.is_empty()
    }
}

impl Mapping for TwoPhase {
    const NAME: &str = "TwoPhase";

    fn view(state: &two_phase::State) -> (&[Rm], Option<Decision>) {
        (&state.rms, state.decision)
    }

    fn prepare(branch: usize) -> two_phase::Action {
        RmPrepare(branch)
    }

    fn commit(branch: usize) -> two_phase::Action {
        RmRcvCommitMsg(branch)
    }

    fn aborts(branch: usize) -> [two_phase::Action; 2] {
        [RmRcvAbortMsg(branch), RmChooseToAbort(branch)]
    }

    /// TwoPhase leaves the Prepare message out.
    fn begin(_: &mut Run<Self>) -> bool {
        true
    }

    fn precommit(_: &mut Run<Self>, _: &[usize]) -> bool {
        false
    }

    fn decide(run: &mut Run<Self>, decision: Decision) -> bool {
        match decision {
            Decision::Commit => run.take_for_all(TmRcvPrepared) && run.take(TmCommit),
            Decision::Abort => run.take(TmAbort),
        }
    }
}

impl Mapping for ThreePhaseCommit {
    const NAME: &str = "ThreePhaseCommit";

    fn view(state: &three_phase::State) -> (&[Rm], Option<Decision>) {
        (&state.servers, state.decision)
    }

    fn prepare(branch: usize) -> three_phase::Action {
        ServReady(branch)
    }

    fn commit(branch: usize) -> three_phase::Action {
        ServRecCommit(branch)
    }

    fn aborts(branch: usize) -> [three_phase::Action; 2] {
        [ServRecAbort(branch), ServCrash(branch)]
    }

    fn begin(run: &mut Run<Self>) -> bool {
        run.take(CoordReady)
    }

    /// A node accepts Precommit once, for all its branches.
    fn precommit(run: &mut Run<Self>, branches: &[usize]) -> bool {
        broadcast_precommit(run)
            && branches
                .iter()
                .all(|b| run.advance(&[*b], Rm::Precommitted, |run, b| run.take(ServPrecommit(b))))
    }

    fn decide(run: &mut Run<Self>, decision: Decision) -> bool {
        match decision {
            // A read-only branch finishes at Prepare, and need not record its Precommit.
            Decision::Commit => {
                let read_only = run.read_only.clone();
                Self::precommit(run, &read_only)
                    && run.take_for_all(CoordRecPrecommit)
                    && run.take(CoordCommit)
            }
            Decision::Abort => run.take(CoordAbort),
        }
    }
}

/// No event records the broadcast, so it is taken as late as it can be: just before its first effect.
fn broadcast_precommit(run: &mut Run<ThreePhaseCommit>) -> bool {
    run.state.asked_precommit || (run.take_for_all(CoordRecReady) && run.take(CoordPrecommit))
}
