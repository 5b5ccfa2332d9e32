//! Fixed seeds, quick enough for every commit.

use assent_core::Point;
use assent_sim::{Counts, Options, run};

/// What the seeds must do, for their passing to mean something.
const EXERCISED: &[&str] = &[
    "answers: aborted",
    "answers: committed",
    "answers: expired",
    "answers: pending",
    "answers: refused",
    "answers: unknown",
    "applied commits undone by a crash",
    "changes: a TM removed",
    "changes: a dead TM replaced",
    "changes: a node left on the old file",
    "changes: an address given",
    "changes: an address taken away",
    "changes: back to the first file",
    "changes: to one TM",
    "changes: to three TMs",
    "commits of a branch that is gone",
    "compactions",
    "cutovers before the faults end",
    "enlisted branches",
    "faults: all clocks step back",
    "faults: all clocks step forward",
    "faults: ambush",
    "faults: broken stream",
    "faults: clear",
    "faults: clock drift",
    "faults: crash in a compaction",
    "faults: crash in a write",
    "faults: crash in recovery",
    "faults: crash with records unwritten",
    "faults: drain",
    "faults: foreign log",
    "faults: freeze",
    "faults: lost log",
    "faults: older log",
    "faults: one clock steps back",
    "faults: one clock steps forward",
    "faults: one-way partition",
    "faults: partition",
    "faults: resolve",
    "faults: restored log",
    "joined branches",
    "messages lost",
    "messages repeated",
    "new runs without a restart",
    "outcomes kept for good",
    "prepares that landed late",
    "questions: an earlier id",
    "questions: an id of no run",
    "questions: an id that its run never issued",
    "questions: another cluster's id",
    "restored logs that a peer noticed",
    "second prepares that were reported",
    "services that never prepared",
    "services that prepared an unfit branch",
    "services that prepared late",
    "services that prepared twice",
    "takeovers by a participant",
    "takeovers: abort",
    "takeovers: commit",
    "takeovers: expired",
    "transactions left to an operator",
    "transactions: 2pc aborted",
    "transactions: 2pc committed",
    "transactions: 3pc aborted",
    "transactions: 3pc committed",
    "votes: no",
    "votes: read-only",
    "votes: unsure",
    "votes: yes for a joined branch",
];

#[test]
fn fixed_seeds_keep_every_rule_and_exercise_every_fault() {
    let mut counts = Counts::default();
    for seed in 0..1000 {
        let report = run(seed, Options::default());
        assert_eq!(report.violation, None, "cargo run -p assent-sim -- {seed} --trace");
        counts.merge(&report.counts);
    }
    // The log's own crash points are covered by failing its disk at a random operation.
    let points = Point::ALL.iter().map(|point| point.name()).filter(|p| !p.starts_with("log."));
    for what in EXERCISED.iter().copied().chain(points) {
        assert!(counts.get(what) > 0, "no seed exercised {what:?}:\n{counts}");
    }
}

#[test]
fn seeds_that_reach_rare_states_finish() {
    for (seed, state) in [
        (12729, "a replica still takes a committed and forgotten branch for prepared"),
        (30033, "a TM that was taken out waits for a witness that will never connect to it"),
        (31028, "a new log moves its birth after its Hello"),
        (37848, "a majority loses its logs while a decided expiry waits for F2"),
        (57308, "a new log misses the news of the cutover"),
        (59201, "a new log hears an old stage of the cutover"),
        (99651, "a TM that was taken out has taken over an id whose branch does not believe it"),
    ] {
        assert_eq!(run(seed, Options::default()).violation, None, "seed {seed}: {state}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let traced = Options { trace: true, ..Options::default() };
    let mut last = String::new();
    for seed in 0..20 {
        let report = run(seed, traced);
        assert!(report == run(seed, traced), "seed {seed} gave two traces");
        assert_eq!(report.counts, run(seed, Options::default()).counts, "tracing changed the run");
        assert!(report.trace.contains("heal") && report.trace != last);
        last = report.trace;
    }
}
