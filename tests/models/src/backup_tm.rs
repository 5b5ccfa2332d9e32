//! 2PCwithBTM: two-phase commit with a backup TM, where everyone reads everyone's state at once.
//!
//! It follows the TLA+ translation, program counters and all, since those count towards the number of states.

use stateright::{Model, Property};

use crate::{CONSISTENT, Decision, Rm, consistent};

/// The model.
#[derive(Clone, Copy, Debug)]
pub struct BackupTm {
    /// How many participants there are.
    pub participants: usize,
    /// One participant may fail.
    pub rm_may_fail: bool,
    /// The TM fails once it has decided.
    pub tm_may_fail: bool,
    /// `canAbort` demands that none has committed, as published.
    pub abort_needs_no_commit: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Tm {
    Init,
    Shows(Decision),
    Hidden,
}

/// A program counter of the TM or the backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Counter {
    /// TS or BTS.
    Start,
    /// TC, TA, BTC or BTA.
    Chose(Decision),
    /// F1 or F2.
    Announced(Decision),
    Done,
}

/// The specification's variables.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    rms: Vec<Rm>,
    rm_done: Vec<bool>,
    tm: Tm,
    tm_counter: Counter,
    backup_counter: Counter,
}

/// The branches of the specification's processes. A number is a participant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A participant prepares.
    Prepare(usize),
    /// A participant commits or aborts.
    Decide(usize, Decision),
    /// A participant fails.
    Fail(usize),
    /// A participant leaves its loop.
    Finish(usize),
    /// The TM reads the participants and chooses.
    TmChoose(Decision),
    /// The TM shows its choice, or then ends.
    TmContinue,
    /// The backup reads the participants and chooses.
    BackupChoose(Decision),
    /// The backup shows its choice.
    BackupAnnounce,
}

/// `canCommit` and `canAbort`.
pub(crate) fn can(decision: Decision, rms: &[Rm], abort_needs_no_commit: bool) -> bool {
    let committed = rms.contains(&Rm::Committed);
    match decision {
        Decision::Commit => committed || rms.iter().all(|rm| *rm == Rm::Prepared),
        Decision::Abort => {
            (rms.contains(&Rm::Aborted) || rms.contains(&Rm::Failed))
                && !(abort_needs_no_commit && committed)
        }
    }
}

impl Model for BackupTm {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State {
            rms: vec![Rm::Working; self.participants],
            rm_done: vec![false; self.participants],
            tm: Tm::Init,
            tm_counter: Counter::Start,
            backup_counter: Counter::Start,
        }]
    }

    fn actions(&self, _: &State, actions: &mut Vec<Action>) {
        use Action::*;
        actions.extend([TmContinue, BackupAnnounce]);
        actions.extend(
            Decision::BOTH
                .into_iter()
                .flat_map(|decision| [TmChoose(decision), BackupChoose(decision)]),
        );
        for r in 0..self.participants {
            actions.extend([
                Prepare(r),
                Decide(r, Decision::Commit),
                Decide(r, Decision::Abort),
                Fail(r),
                Finish(r),
            ]);
        }
    }

    fn next_state(&self, now: &State, action: Action) -> Option<State> {
        use {Action::*, Counter::*};
        let active = |r: usize| matches!(now.rms[r], Rm::Working | Rm::Prepared);
        let can = |decision| can(decision, &now.rms, self.abort_needs_no_commit);
        let mut next = now.clone();
        match (action, now.tm_counter, now.backup_counter) {
            (Prepare(r), ..) if now.rms[r] == Rm::Working => next.rms[r] = Rm::Prepared,
            (Decide(r, Decision::Abort), ..) if now.rms[r] == Rm::Working => {
                next.rms[r] = Rm::Aborted
            }
            (Decide(r, decision), ..) if active(r) && now.tm == Tm::Shows(decision) => {
                next.rms[r] = decision.applied()
            }
            (Fail(r), ..) if active(r) && self.rm_may_fail && !now.rms.contains(&Rm::Failed) => {
                next.rms[r] = Rm::Failed
            }
            (Finish(r), ..) if !active(r) => next.rm_done[r] = true,
            (TmChoose(decision), Start, _) if can(decision) => next.tm_counter = Chose(decision),
            (TmContinue, Chose(decision), _) => {
                (next.tm, next.tm_counter) = (Tm::Shows(decision), Announced(decision))
            }
            (TmContinue, Announced(_), _) if self.tm_may_fail => {
                (next.tm, next.tm_counter) = (Tm::Hidden, Done)
            }
            (TmContinue, Announced(_), _) => next.tm_counter = Done,
            (BackupChoose(decision), _, Start) if can(decision) && now.tm == Tm::Hidden => {
                next.backup_counter = Chose(decision);
            }
            (BackupAnnounce, _, Chose(decision)) => {
                (next.tm, next.backup_counter) = (Tm::Shows(decision), Done)
            }
            _ => return None,
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always(CONSISTENT, |_, state: &State| consistent(&state.rms))]
    }
}
