//! The models reach exactly the states, and the counterexamples, that TLC finds for the specifications.

use std::fmt::Debug;
use std::hash::Hash;

use assent_models::backup_tm::BackupTm;
use assent_models::late_decisions::{self, LateDecisions};
use assent_models::three_phase::{self, ThreePhaseCommit};
use assent_models::two_phase::TwoPhase;
use assent_models::{CONSISTENT, Decision, Rm};
use stateright::{Checker, Model};

/// The number of states if `Consistent` holds, or else a shortest way to break it: one thread searches breadth first.
fn search<M>(model: M) -> Result<usize, Vec<M::Action>>
where
    M: Model<State: Hash + Send + Sync + Clone + PartialEq, Action: Debug + Clone + PartialEq>,
    M: Debug + Send + Sync + 'static,
{
    let checker = model.checker().threads(1).spawn_bfs().join();
    let result = match checker.discovery(CONSISTENT) {
        None => Ok(checker.unique_state_count()),
        Some(path) => Err(path.into_actions()),
    };
    println!("{:?}: {result:?}", checker.model());
    result
}

#[test]
fn two_phase_holds() {
    for (participants, states) in [(2, 56), (3, 288), (4, 1_568), (5, 8_832), (6, 50_816)] {
        assert_eq!(search(TwoPhase { participants }), Ok(states));
    }
}

#[test]
fn three_phase_holds_without_crashes() {
    for (servers, states) in [(2, 99), (3, 503), (4, 2_787)] {
        assert_eq!(search(ThreePhaseCommit { servers, crash_from: &[] }), Ok(states));
    }
}

#[test]
fn three_phase_holds_with_crashes_before_precommit() {
    for (servers, states) in [(2, 136), (3, 736), (4, 4_192)] {
        assert_eq!(
            search(ThreePhaseCommit { servers, crash_from: &[Rm::Working, Rm::Prepared] }),
            Ok(states)
        );
    }
}

#[test]
fn three_phase_fails_as_printed() {
    for (servers, steps) in [(2, 13), (3, 17)] {
        let crash_from = &[Rm::Working, Rm::Prepared, Rm::Precommitted, Rm::Committed];
        let path = search(ThreePhaseCommit { servers, crash_from }).unwrap_err();
        assert_eq!(path.len(), steps);
        assert!(path.iter().any(|action| matches!(action, three_phase::Action::ServCrash(_))));
    }
}

#[test]
fn backup_tm_holds_whoever_fails() {
    for (tm_may_fail, rm_may_fail, states) in
        [(false, false, 287), (true, false, 453), (false, true, 785), (true, true, 1_245)]
    {
        let model =
            BackupTm { participants: 3, tm_may_fail, rm_may_fail, abort_needs_no_commit: true };
        assert_eq!(search(model), Ok(states));
    }
}

#[test]
fn backup_tm_fails_if_it_may_abort_after_a_commit() {
    let model = BackupTm {
        participants: 3,
        tm_may_fail: true,
        rm_may_fail: true,
        abort_needs_no_commit: false,
    };
    assert_eq!(search(model).unwrap_err().len(), 11);
}

#[test]
fn backup_tm_fails_when_decisions_can_be_late() {
    use late_decisions::Action::{BackupDecide, TmDecide};
    let path = search(LateDecisions { participants: 3, rm_may_fail: true }).unwrap_err();
    assert_eq!(path.len(), 8);
    assert!(
        path.contains(&TmDecide(Decision::Commit)) && path.contains(&BackupDecide(Decision::Abort))
    );
    assert!(search(LateDecisions { participants: 3, rm_may_fail: false }).is_ok());
}
