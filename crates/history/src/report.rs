//! The result of a check, for programs and for people.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;

use crate::Rule;
use crate::history::{History, Record, Transaction};
use crate::rules::{Breach, Ending, Judgement};
use crate::text::{counted, listed, shown};

/// How many violations of each rule a report lists. The limit is per rule so that many violations
/// of one rule cannot hide those of another.
const KEPT_PER_RULE: usize = 20;
/// How many unfinished transactions, and how many unproven ones, a report lists.
const KEPT_EXAMPLES: usize = 5;
/// How many participants with no events a report names.
const KEPT_ABSENT: usize = 100;

/// The result of a check. Its `Display` form is meant for people, is safe to print on a terminal,
/// and ends with the verdict.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// What the check concludes.
    pub verdict: Verdict,
    /// The number of files read.
    pub files: u64,
    /// The number of events read.
    pub events: u64,
    /// The number of distinct node names.
    pub nodes: u64,
    /// The number of distinct transaction ids, which is the sum of the next four counts.
    pub transactions: u64,
    /// Transactions that committed.
    pub committed: u64,
    /// Transactions that aborted.
    pub aborted: u64,
    /// Transactions with no sign of either outcome.
    pub undecided: u64,
    /// Transactions with signs of both outcomes. Each has a violation.
    pub conflicting: u64,
    /// Transactions, decided or not, in which a participant is still prepared.
    pub unfinished: u64,
    /// Transactions that a takeover decided.
    pub takeovers: u64,
    /// Events with no transaction, other than `started` and `stopped`.
    pub faults: u64,
    /// The first 20 violations of each rule.
    pub violations: Vec<Violation>,
    /// The number of violations, including those that `violations` leaves out.
    pub violations_total: u64,
    /// The first few unfinished transactions, unless they are among the violations.
    pub unfinished_examples: Vec<Violation>,
    /// Commits with a listed participant that has no events in these files.
    pub unproven: u64,
    /// The first few of the commits that `unproven` counts.
    pub unproven_examples: Vec<Violation>,
    /// Commits with no list of participants, where only those that left events were checked.
    pub unlisted: u64,
    /// Up to 100 listed participants that have no events in these files.
    pub absent_nodes: BTreeSet<String>,
    /// Last lines that were torn, and skipped.
    pub torn_lines: Vec<Place>,
}

/// What a check concludes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    /// No rule is broken.
    Passed,
    /// Either a participant's file is missing, or a transaction committed without its vote.
    #[default]
    Inconclusive,
    /// A rule is broken.
    Failed,
}

/// A rule that a transaction breaks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Violation {
    /// The transaction's id, exactly as in the files.
    pub tx: String,
    /// The rule that it breaks.
    pub rule: Rule,
    /// What went wrong, for people.
    pub message: String,
    /// The few events that show it.
    pub events: Vec<Evidence>,
}

/// An event that shows a violation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Evidence {
    /// The file and line of the event.
    #[serde(flatten)]
    pub place: Place,
    /// The node's name, exactly as in the file.
    pub node: String,
    /// What it records, for people.
    pub event: String,
}

/// A line of a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Place {
    /// The file, as it was given.
    pub file: String,
    /// The line, from 1.
    pub line: u64,
}

impl Violation {
    fn new(history: &History, tx: &Transaction, breach: &Breach) -> Self {
        let evidence = |record: &Record| Evidence {
            place: history.place(record),
            node: history.name(record.node).to_owned(),
            event: history.step(record).to_string(),
        };
        Self {
            tx: tx.id.to_owned(),
            rule: breach.rule,
            message: breach.message(),
            events: breach.records.iter().map(evidence).collect(),
        }
    }
}

impl Report {
    /// Whether the verdict is [`Verdict::Passed`].
    pub fn passed(&self) -> bool {
        self.verdict == Verdict::Passed
    }

    pub(crate) fn new(history: &History) -> Self {
        Self {
            files: history.files.len() as u64,
            events: history.records.len() as u64,
            nodes: history.node_count() as u64,
            faults: history.faults().count() as u64,
            torn_lines: history.torn.clone(),
            ..Self::default()
        }
    }

    pub(crate) fn add(
        &mut self,
        history: &History,
        tx: &Transaction,
        judgement: &Judgement,
        require_finished: bool,
    ) {
        self.transactions += 1;
        *match judgement.ending {
            Ending::Committed => &mut self.committed,
            Ending::Aborted => &mut self.aborted,
            Ending::Undecided => &mut self.undecided,
            Ending::Conflicting => &mut self.conflicting,
        } += 1;
        self.takeovers += u64::from(judgement.takeover);
        self.unfinished += u64::from(judgement.unfinished.is_some());
        self.unproven += u64::from(judgement.unproven.is_some());
        self.unlisted += u64::from(judgement.unlisted);
        for node in &judgement.absent {
            if self.absent_nodes.len() < KEPT_ABSENT {
                self.absent_nodes.insert((*node).to_owned());
            }
        }

        for breach in judgement.violations(require_finished) {
            self.violations_total += 1;
            let start = self.violations.partition_point(|kept| kept.rule < breach.rule);
            let end = self.violations.partition_point(|kept| kept.rule <= breach.rule);
            if end - start < KEPT_PER_RULE {
                self.violations.insert(end, Violation::new(history, tx, breach));
            }
        }
        let tolerated = judgement.unfinished.as_ref().filter(|_| !require_finished);
        for (examples, breach) in [
            (&mut self.unfinished_examples, tolerated),
            (&mut self.unproven_examples, judgement.unproven.as_ref()),
        ] {
            if examples.len() < KEPT_EXAMPLES {
                examples.extend(breach.map(|breach| Violation::new(history, tx, breach)));
            }
        }
        self.verdict = match (self.violations_total, self.unproven) {
            (0, 0) => Verdict::Passed,
            (0, _) => Verdict::Inconclusive,
            _ => Verdict::Failed,
        };
    }

    /// Says how much was read, such as "12 events from 3 nodes in 3 files".
    pub(crate) fn extent(&self) -> String {
        let events = counted(self.events, "event");
        let nodes = counted(self.nodes, "node");
        format!("{events} from {nodes} in {}", counted(self.files, "file"))
    }

    /// What was skipped or could not be checked.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings: Vec<_> = self
            .torn_lines
            .iter()
            .map(|place| format!("{place}: skipped a torn last line"))
            .collect();
        if !self.absent_nodes.is_empty() {
            warnings.push(format!(
                "not checked: listed participants with no events in these files ({}); give every node's file",
                listed(self.absent_nodes.iter())
            ));
        }
        if self.unlisted > 0 {
            warnings.push(format!(
                "not checked: that every participant prepared and finished, in {} with no \"begin\" that lists them; \
                 give every TM's file",
                counted(self.unlisted, "commit")
            ));
        }
        warnings
    }

    pub(crate) fn verdict_line(&self) -> String {
        let all = counted(self.transactions, "transaction");
        match self.verdict {
            Verdict::Failed => {
                format!("FAILED: {} in {all}", counted(self.violations_total, "violation"))
            }
            Verdict::Inconclusive => format!(
                "INCONCLUSIVE: {} without a vote from {}; either a file is missing or AllPrepared is broken",
                counted(self.unproven, "commit"),
                listed(self.absent_nodes.iter())
            ),
            Verdict::Passed => {
                let mut line = format!("PASSED: no violation in {all}");
                if self.unfinished > 0 {
                    line += &format!("; {} unfinished", self.unfinished);
                }
                if self.unlisted > 0 || !self.absent_nodes.is_empty() {
                    line += "; the history is incomplete, so some checks could not be made";
                }
                line
            }
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", shown(&self.file), self.line)
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "transaction {}, rule {:?}: {}", shown(&self.tx), self.rule, self.message)?;
        self.events
            .iter()
            .try_for_each(|e| write!(f, "\n    {}: {} {}", e.place, shown(&e.node), e.event))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (label, kept, total) in [
            ("violation", &self.violations, self.violations_total),
            ("unproven", &self.unproven_examples, self.unproven),
            ("unfinished", &self.unfinished_examples, self.unfinished),
        ] {
            for violation in kept {
                writeln!(f, "{label}: {violation}")?;
            }
            if !kept.is_empty() && total > kept.len() as u64 {
                writeln!(f, "{label}: {} more, not shown", total - kept.len() as u64)?;
            }
        }
        for warning in self.warnings() {
            writeln!(f, "warning: {warning}")?;
        }
        writeln!(f, "{}", self.extent())?;
        let all = counted(self.transactions, "transaction");
        write!(f, "{all}: {} committed, {} aborted", self.committed, self.aborted)?;
        for (count, what) in [(self.undecided, "undecided"), (self.conflicting, "conflicting")] {
            if count > 0 {
                write!(f, ", {count} {what}")?;
            }
        }
        let takeovers = counted(self.takeovers, "takeover");
        let faults = counted(self.faults, "fault");
        writeln!(f, "\n{} unfinished, {takeovers}, {faults}", self.unfinished)?;
        f.write_str(&self.verdict_line())
    }
}
