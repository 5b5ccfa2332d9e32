//! Exhaustive searches of the real core. `search/mod.rs` defines their steps and what must hold.

mod search;

use assent_core::Protocol::{self, ThreePhase, TwoPhase};
use assent_models::CONSISTENT;
use stateright::Checker;

use self::search::Fault::{self, *};
use self::search::Goal::{Abort, Commit, TakeoversCommit};
use self::search::Grain::{self, Answers, Messages, Syncs};
use self::search::{Search, TRUTHFUL};

/// What a search has unless it says otherwise.
const PLAIN: Search = Search {
    nodes: &["c", "p1", "p2"],
    protocol: TwoPhase,
    grain: Messages,
    before: &[],
    absent: &[],
    faults: &[],
    goals: &[Commit, Abort, TakeoversCommit],
};

fn search(
    nodes: &'static [&'static str],
    protocol: Protocol,
    grain: Grain,
    faults: &'static [Fault],
) -> impl Checker<Search> {
    Search { nodes, protocol, grain, faults, ..PLAIN }.run()
}

#[test]
fn two_phase_alone() {
    let nodes = &["c", "p1", "p2"];
    search(nodes, TwoPhase, Answers, &[Crash(&["c", "p1", "p2"])]).assert_properties();
    search(nodes, TwoPhase, Syncs, &[Crash(&["c", "p1", "p2"]), Timeout("c")]).assert_properties();
}

#[test]
fn two_phase_with_a_backup() {
    search(&["c", "b", "p1", "p2"], TwoPhase, Syncs, &[Kill("c")]).assert_properties();
    search(&["c", "b", "p1"], TwoPhase, Syncs, &[Cut("c", "p1")]).assert_properties();
}

#[test]
fn two_phase_with_a_backup_and_a_restart() {
    let faults = &[Kill("c"), Crash(&["b", "p1"])];
    search(&["c", "b", "p1"], TwoPhase, Syncs, faults).assert_properties();
}

#[test]
fn three_phase() {
    search(&["c", "p1"], ThreePhase, Answers, &[Crash(&["c", "p1"]), Timeout("p1")])
        .assert_properties();
    search(&["c", "p1", "p2"], ThreePhase, Answers, &[Kill("c")]).assert_properties();
    search(&["c", "p1", "p2"], ThreePhase, Syncs, &[Cut("c", "p1")]).assert_properties();
}

#[test]
fn three_phase_with_a_restart() {
    let faults = &[Kill("c"), Crash(&["p1"])];
    search(&["c", "p1", "p2"], ThreePhase, Syncs, faults).assert_properties();
}

/// The backup restarts on a file by which it is the only witness, or the owner has done so.
#[test]
fn two_cluster_files() {
    let (nodes, goals) = (&["c", "b", "p1"], &[Commit, TakeoversCommit]);
    let faults = &[OtherFile("b", &["b", "p1"]), Kill("c")];
    Search { nodes, faults, goals, ..PLAIN }.run().assert_properties();
    let (before, faults) = (&[OtherFile("c", &["c", "p1"])], &[Crash(&["c"]), Status("b")]);
    Search { nodes, before, faults, goals, ..PLAIN }.run().assert_properties();
}

/// The transaction begins while a witness is on an empty log, and then its earlier log returns.
#[test]
fn an_older_log_returns() {
    // The owner may go back to the later log, which can finish the transaction.
    let (before, faults) = (&[OtherLog("c")], &[OtherLog("c"), OtherLog("c")]);
    Search { before, faults, ..PLAIN }.run().assert_properties();
    let (before, goals) = (&[OtherLog("b")], &[Commit, Abort]);
    Search { nodes: &["c", "b", "p1"], before, faults: before, goals, ..PLAIN }
        .run()
        .assert_properties();
    let before = &[OtherLog("p1")];
    Search { protocol: ThreePhase, before, faults: before, goals, ..PLAIN }
        .run()
        .assert_properties();
}

#[test]
fn a_foreign_log() {
    Search { faults: &[ForeignLog("c")], goals: &[Commit], ..PLAIN }.run().assert_properties();
}

/// The backup first starts during the transaction, so some copies of the charter have its seat blank. A
/// takeover can commit only if it has been filled in.
#[test]
fn a_blank_is_filled() {
    let (nodes, goals) = (&["c", "b", "p1"], &[Commit, TakeoversCommit]);
    Search { nodes, absent: &["b"], faults: &[Kill("c")], goals, ..PLAIN }
        .run()
        .assert_properties();
    Search { nodes, grain: Syncs, absent: &["b"], goals: &[Commit], ..PLAIN }
        .run()
        .assert_properties();
}

#[test]
fn clocks_step() {
    let goals = &[Commit, Abort];
    Search { grain: Syncs, faults: &[Clock("c", 1)], goals, ..PLAIN }.run().assert_properties();
    Search { protocol: ThreePhase, faults: &[Clock("c", -1)], goals, ..PLAIN }
        .run()
        .assert_properties();
    // By the clock, the new log is older than the id.
    Search { faults: &[Clock("c", -1), OtherLog("c")], goals, ..PLAIN }.run().assert_properties();
}

/// E1 makes up for a backup that no peer has noticed, while every participant is in reach.
#[test]
fn evidence_saves_a_witness_that_forgets() {
    Search { faults: &[Amnesia("c")], ..PLAIN }.run().assert_properties();
}

/// No rule can help if the branch that has committed is out of reach as well.
#[test]
fn the_search_catches_a_witness_that_forgets() {
    let checker = Search { faults: &[Amnesia("c"), Kill("p1"), Timeout("c")], ..PLAIN }.run();
    checker.assert_any_discovery(CONSISTENT);
    checker.assert_any_discovery(TRUTHFUL);
}

#[test]
#[ignore = "takes minutes"]
fn larger_two_phase() {
    let faults = &[Kill("c"), Status("b")];
    search(&["c", "b", "p1", "p2"], TwoPhase, Syncs, faults).assert_properties();
}

#[test]
#[ignore = "takes minutes"]
fn larger_three_phase() {
    search(&["c", "p1", "p2", "p3"], ThreePhase, Syncs, &[Kill("c")]).assert_properties();
}
