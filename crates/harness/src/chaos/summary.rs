//! Summarises what a chaos run did and which checks failed.

use std::collections::BTreeMap;
use std::fmt;

use assent_cluster::text::printable;
use assent_history::Report;
use serde::Serialize;

use super::{Gap, Joins};

/// How many problems of each check a summary lists. The limit is per check so that many problems of
/// one kind cannot hide those of another.
const KEPT_PER_CHECK: usize = 10;

/// How often each named thing happened.
pub(super) type Counts = BTreeMap<String, u64>;

/// What a run demands besides a clean history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Check {
    /// The accounts hold as much as they began with.
    Conserved,
    /// Each transfer is applied once at all of its participants, or at none.
    Atomic,
    /// Each account holds what its applied transfers leave, and no less than zero.
    Balance,
    /// The participants' data agrees with what each client was told.
    Heard,
    /// Each read in a committed transfer returned what it asked for.
    Replies,
    /// Nothing stays prepared, unsettled or unknown.
    Finished,
    /// No node exits by itself or outlasts SIGTERM, and the healed cluster commits again.
    Alive,
    /// The run committed something and injected something.
    Exercised,
}

/// A check that failed.
#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    /// The check.
    pub check: Check,
    /// What went wrong, for people.
    pub message: String,
}

/// What the clients heard in the end.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Transfers {
    /// Transfers that committed.
    pub committed: u64,
    /// Transfers that aborted, or were refused.
    pub aborted: u64,
    /// Transfers whose outcome was forgotten before the client could ask.
    pub expired: u64,
    /// Transfers that still have no outcome.
    pub unknown: u64,
    /// Those of all the above whose commit gave no outcome, so that the client had to ask.
    pub asked_later: u64,
    /// The aborted ones that had a statement which was to outlast their deadline, and timed out.
    pub late: u64,
    /// The transfers that carried bulk work while a link was slow.
    pub bulk: u64,
    /// Those of them that committed.
    pub bulk_committed: u64,
    /// What the services did, if the run had any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub joined: Option<Joins>,
}

/// The result of a run. `Display` is for people, and ends with the verdict.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    /// Whether the history passed, and there is no problem.
    pub passed: bool,
    /// What the clients heard.
    pub transfers: Transfers,
    /// The longest time with no commit while a majority was healthy, if one ever was.
    pub longest_gap: Option<Gap>,
    /// The faults that took effect, by kind.
    pub faults: Counts,
    /// The crash points that were reached.
    pub crash_points: Counts,
    /// The checker's report.
    pub history: Report,
    /// The first 10 problems of each check.
    pub problems: Vec<Problem>,
    /// The number of problems, including those that `problems` leaves out.
    pub problems_total: usize,
}

impl Summary {
    pub(super) fn new(
        transfers: Transfers,
        longest_gap: Option<Gap>,
        faults: Counts,
        crash_points: Counts,
        history: Report,
        mut problems: Vec<Problem>,
    ) -> Summary {
        for (idle, message) in [
            (
                transfers.committed == 0,
                "no transfer committed, so the run shows nothing: see the nodes' log output, or give a longer --duration",
            ),
            (
                transfers.joined.is_some_and(|joined| joined.committed == 0),
                "no transfer with a joined branch committed: see the nodes' log output, or give a longer --duration",
            ),
            (faults.is_empty(), "no fault was injected: give a longer --duration"),
        ] {
            problems
                .extend(idle.then(|| Problem { check: Check::Exercised, message: message.into() }));
        }
        let problems_total = problems.len();
        let mut seen = BTreeMap::new();
        problems.sort_by_key(|problem| problem.check);
        problems.retain(|p| {
            *seen.entry(p.check).and_modify(|n| *n += 1).or_insert(1) <= KEPT_PER_CHECK
        });
        let passed = history.passed() && problems.is_empty();
        Summary {
            passed,
            transfers,
            longest_gap,
            faults,
            crash_points,
            history,
            problems,
            problems_total,
        }
    }
}

fn listed(counts: &Counts) -> String {
    let items: Vec<_> = counts.iter().map(|(name, count)| format!("{count} {name}")).collect();
    if items.is_empty() { "none".into() } else { items.join(", ") }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "History:")?;
        self.history.to_string().lines().try_for_each(|line| writeln!(f, "  {line}"))?;
        let Transfers {
            committed,
            aborted,
            expired,
            unknown,
            asked_later,
            late,
            bulk,
            bulk_committed,
            joined,
        } = self.transfers;
        writeln!(
            f,
            "Transfers: {committed} committed, {aborted} aborted, {expired} expired, \
             {unknown} unknown; {asked_later} had to be asked about later"
        )?;
        if late > 0 {
            writeln!(f, "Statements that outlasted their deadline: {late}")?;
        }
        if bulk > 0 {
            writeln!(f, "Transfers with bulk work: {bulk}, of which {bulk_committed} committed")?;
        }
        if let Some(Joins { transfers, committed, killed, late }) = joined {
            writeln!(
                f,
                "Transfers with joined branches: {transfers}, of which {committed} committed; \
                 {killed} services were killed, and {late} prepared late"
            )?;
        }
        if let Some(gap) = &self.longest_gap {
            writeln!(f, "Longest time with no commit while a majority was healthy: {gap}")?;
        }
        writeln!(f, "Takeovers: {}", self.history.takeovers)?;
        writeln!(f, "Faults: {}", listed(&self.faults))?;
        writeln!(f, "Crash points reached: {}", listed(&self.crash_points))?;
        for Problem { check, message } in &self.problems {
            writeln!(f, "problem: {check:?}: {}", printable(message))?;
        }
        match self.passed {
            true => f.write_str(
                "PASSED: the history is clean, money is conserved, each transfer is applied \
                 everywhere once or nowhere, and nothing stays prepared",
            ),
            false => write!(
                f,
                "FAILED: violations in the history: {}; other problems: {}",
                self.history.violations_total + self.history.unproven,
                self.problems_total
            ),
        }
    }
}
