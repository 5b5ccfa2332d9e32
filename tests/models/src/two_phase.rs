//! TwoPhase: two-phase commit with one TM that never fails.

use stateright::{Model, Property};

use crate::{CONSISTENT, Decision, Rm, consistent};

/// The model.
#[derive(Clone, Copy, Debug)]
pub struct TwoPhase {
    /// How many participants there are.
    pub participants: usize,
}

/// The specification's variables. Its set of messages is `sent_prepared` and `decision`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    pub(crate) rms: Vec<Rm>,
    sent_prepared: Vec<bool>,
    tm_prepared: Vec<bool>,
    /// The TM is done just when it has broadcast a decision.
    pub(crate) decision: Option<Decision>,
}

/// The specification's actions. A number is a participant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// The TM receives a yes.
    TmRcvPrepared(usize),
    /// The TM broadcasts Commit.
    TmCommit,
    /// The TM broadcasts Abort.
    TmAbort,
    /// A participant prepares and votes yes.
    RmPrepare(usize),
    /// A participant that has not prepared aborts.
    RmChooseToAbort(usize),
    /// A participant receives Commit.
    RmRcvCommitMsg(usize),
    /// A participant receives Abort.
    RmRcvAbortMsg(usize),
}

impl Model for TwoPhase {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let nobody = vec![false; self.participants];
        let rms = vec![Rm::Working; self.participants];
        vec![State { rms, sent_prepared: nobody.clone(), tm_prepared: nobody, decision: None }]
    }

    fn actions(&self, _: &State, actions: &mut Vec<Action>) {
        use Action::*;
        actions.extend([TmCommit, TmAbort]);
        for r in 0..self.participants {
            actions.extend([
                TmRcvPrepared(r),
                RmPrepare(r),
                RmChooseToAbort(r),
                RmRcvCommitMsg(r),
                RmRcvAbortMsg(r),
            ]);
        }
    }

    fn next_state(&self, now: &State, action: Action) -> Option<State> {
        use Action::*;
        let undecided = now.decision.is_none();
        let mut next = now.clone();
        match action {
            TmRcvPrepared(r) if undecided && now.sent_prepared[r] => next.tm_prepared[r] = true,
            TmCommit if undecided && !now.tm_prepared.contains(&false) => {
                next.decision = Some(Decision::Commit)
            }
            TmAbort if undecided => next.decision = Some(Decision::Abort),
            RmPrepare(r) if now.rms[r] == Rm::Working => {
                (next.rms[r], next.sent_prepared[r]) = (Rm::Prepared, true)
            }
            RmChooseToAbort(r) if now.rms[r] == Rm::Working => next.rms[r] = Rm::Aborted,
            RmRcvCommitMsg(r) if now.decision == Some(Decision::Commit) => {
                next.rms[r] = Rm::Committed
            }
            RmRcvAbortMsg(r) if now.decision == Some(Decision::Abort) => next.rms[r] = Rm::Aborted,
            _ => return None,
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always(CONSISTENT, |_, state: &State| consistent(&state.rms))]
    }
}
