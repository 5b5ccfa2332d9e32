//! 2PCwithBTM on a network: a decision is a message, which outlives its sender and may arrive late.
//!
//! It has the same `canCommit` and `canAbort`, and no program counters. The TM fails only once it has decided, so
//! deciding and failing are one step.

use stateright::{Model, Property};

use crate::backup_tm::can;
use crate::{CONSISTENT, Decision, Rm, consistent};

/// The model.
#[derive(Clone, Copy, Debug)]
pub struct LateDecisions {
    /// How many participants there are.
    pub participants: usize,
    /// One participant may fail.
    pub rm_may_fail: bool,
}

/// The participants, and the decision that each TM has sent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    rms: Vec<Rm>,
    tm: Option<Decision>,
    backup: Option<Decision>,
}

/// A step. A number is a participant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A participant prepares.
    Prepare(usize),
    /// A participant that has not prepared aborts.
    Refuse(usize),
    /// A participant fails.
    Fail(usize),
    /// A participant receives a decision.
    Receive(usize, Decision),
    /// The TM broadcasts a decision and fails.
    TmDecide(Decision),
    /// The backup broadcasts a decision.
    BackupDecide(Decision),
}

impl Model for LateDecisions {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State { rms: vec![Rm::Working; self.participants], tm: None, backup: None }]
    }

    fn actions(&self, _: &State, actions: &mut Vec<Action>) {
        use Action::*;
        actions.extend(
            Decision::BOTH
                .into_iter()
                .flat_map(|decision| [TmDecide(decision), BackupDecide(decision)]),
        );
        for r in 0..self.participants {
            actions.extend([
                Prepare(r),
                Refuse(r),
                Fail(r),
                Receive(r, Decision::Commit),
                Receive(r, Decision::Abort),
            ]);
        }
    }

    fn next_state(&self, now: &State, action: Action) -> Option<State> {
        use Action::*;
        let active = |r: usize| matches!(now.rms[r], Rm::Working | Rm::Prepared);
        let sent = |decision| [now.tm, now.backup].contains(&Some(decision));
        let mut next = now.clone();
        match action {
            Prepare(r) if now.rms[r] == Rm::Working => next.rms[r] = Rm::Prepared,
            Refuse(r) if now.rms[r] == Rm::Working => next.rms[r] = Rm::Aborted,
            Fail(r) if active(r) && self.rm_may_fail && !now.rms.contains(&Rm::Failed) => {
                next.rms[r] = Rm::Failed
            }
            Receive(r, decision) if active(r) && sent(decision) => next.rms[r] = decision.applied(),
            TmDecide(decision) if now.tm.is_none() && can(decision, &now.rms, true) => {
                next.tm = Some(decision)
            }
            BackupDecide(decision)
                if now.tm.is_some() && now.backup.is_none() && can(decision, &now.rms, true) =>
            {
                next.backup = Some(decision);
            }
            _ => return None,
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always(CONSISTENT, |_, state: &State| consistent(&state.rms))]
    }
}
