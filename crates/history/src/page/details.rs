//! Lists the events of transactions that deserve a look, such as violations and takeovers. Only the
//! first few transactions of each kind are shown.

use std::collections::{BTreeMap, HashSet};

use super::axis::{Axis, percent};
use crate::history::{History, Record, Transaction};
use crate::rules::{Ending, Judgement};
use crate::text::shown;
use crate::{Outcome, Rule, Step};

const CASES_PER_KIND: usize = 25;
const EVENTS_PER_CASE: usize = 40;
const FAULTS_PER_CASE: usize = 10;
const FAULTS_LISTED: usize = 200;

/// Why a transaction is shown. It is listed under the first kind that fits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Violation(Rule),
    Unproven,
    Unfinished,
    TakenOver,
    Aborted,
}

impl Kind {
    pub fn title(&self) -> String {
        match self {
            Self::Violation(rule) => format!("Violations of {rule:?}"),
            Self::Unproven => "Commits with a missing vote".to_owned(),
            Self::Unfinished => "Unfinished".to_owned(),
            Self::TakenOver => "Taken over".to_owned(),
            Self::Aborted => "Aborted".to_owned(),
        }
    }

    pub fn is_bad(&self) -> bool {
        *self <= Self::Unproven
    }
}

/// The transactions of one kind: how many there are, and the first few.
#[derive(Default)]
pub(super) struct Group {
    pub total: usize,
    pub cases: Vec<Case>,
}

/// One transaction, with a row for each of its events.
pub(super) struct Case {
    pub id: String,
    pub ending: &'static str,
    pub summary: String,
    pub rows: Vec<Row>,
    /// How many of its events have no row.
    pub omitted: usize,
}

pub(super) struct Row {
    pub time: String,
    /// Where the event falls between the first row and the last.
    pub left: Option<String>,
    pub node: String,
    pub event: String,
    /// The row's CSS class.
    pub class: &'static str,
    pub place: String,
    /// True if this event is one of those that show a broken rule.
    pub evidence: bool,
}

pub(super) struct Details<'a> {
    history: &'a History,
    axis: Axis<'a>,
    /// Every fault in the history. They are sorted by time if the axis shows time.
    faults: Vec<Record>,
    pub groups: BTreeMap<Kind, Group>,
}

impl<'a> Details<'a> {
    pub fn new(history: &'a History, axis: Axis<'a>) -> Self {
        let mut faults: Vec<_> = history.faults().copied().collect();
        if axis.is_time() {
            faults.sort_by_key(Record::time_us);
        }
        Self { history, axis, faults, groups: BTreeMap::new() }
    }

    pub fn first_faults(&self) -> Vec<Row> {
        self.faults.iter().take(FAULTS_LISTED).map(|fault| self.row(fault)).collect()
    }

    pub fn add(&mut self, tx: &Transaction, judgement: &Judgement, require_finished: bool) {
        let kind = match judgement.violations(require_finished).next() {
            Some(breach) => Kind::Violation(breach.rule),
            None if judgement.unproven.is_some() => Kind::Unproven,
            None if judgement.unfinished.is_some() => Kind::Unfinished,
            None if judgement.takeover => Kind::TakenOver,
            None if judgement.ending == Ending::Aborted => Kind::Aborted,
            None => return,
        };
        let has_room =
            self.groups.get(&kind).is_none_or(|group| group.cases.len() < CASES_PER_KIND);
        let case = has_room.then(|| self.case(tx, judgement));
        let group = self.groups.entry(kind).or_default();
        group.total += 1;
        group.cases.extend(case);
    }

    fn case(&self, tx: &Transaction, judgement: &Judgement) -> Case {
        let breaches =
            || judgement.breaches.iter().chain(&judgement.unproven).chain(&judgement.unfinished);
        let is_evidence = |record: &Record| {
            breaches().flat_map(|b| &b.records).any(|r| r.position == record.position)
        };
        let mut records = tx.records.clone();
        // Put the evidence first, so that it survives the cut.
        records.sort_by_key(|record| !is_evidence(record));
        records.truncate(EVENTS_PER_CASE);
        let omitted = tx.records.len() - records.len();
        records.sort_by_key(|record| record.position);

        let times: Option<Vec<u64>> = records.iter().map(Record::time_us).collect();
        let span = times
            .filter(|_| self.axis.is_time())
            .and_then(|t| Some((*t.iter().min()?, *t.iter().max()?)));
        // Add the faults that hit the transaction's nodes while it ran.
        if let Some((first, last)) = span {
            let nodes: HashSet<_> = records.iter().map(|record| record.node).collect();
            let from = self.faults.partition_point(|fault| fault.time_us() < Some(first));
            let during =
                self.faults[from..].iter().take_while(|fault| fault.time_us() <= Some(last));
            records
                .extend(during.filter(|fault| nodes.contains(&fault.node)).take(FAULTS_PER_CASE));
            records.sort_by_key(Record::time_us);
        }
        let row = |record: &Record| Row {
            left: span
                .zip(record.time_us())
                .map(|((first, last), t)| percent((t - first) as f64, (last - first) as f64)),
            evidence: is_evidence(record),
            ..self.row(record)
        };
        let decision = || {
            let found = tx
                .records
                .iter()
                .find(|record| matches!(self.history.step(record), Step::Decided { .. }));
            found.map(|record| self.row(record)).map(|row| format!("{} {}", row.node, row.event))
        };
        Case {
            id: shown(tx.id),
            ending: match judgement.ending {
                Ending::Undecided => "undecided",
                Ending::Committed => "committed",
                Ending::Aborted => "aborted",
                Ending::Conflicting => "conflicting",
            },
            summary: breaches()
                .map(|b| b.message())
                .reduce(|a, b| a + "; " + &b)
                .or_else(decision)
                .unwrap_or_default(),
            rows: records.iter().map(row).collect(),
            omitted,
        }
    }

    fn row(&self, record: &Record) -> Row {
        let step = self.history.step(record);
        Row {
            time: self.axis.time(record),
            left: None,
            node: shown(self.history.name(record.node)),
            event: step.to_string(),
            class: match step {
                Step::Committed
                | Step::Decided { outcome: Outcome::Committed, .. }
                | Step::Told(Outcome::Committed) => "committed",
                Step::Aborted
                | Step::Decided { outcome: Outcome::Aborted, .. }
                | Step::Told(Outcome::Aborted) => "aborted",
                Step::Fault { .. } => "failed",
                _ => "other",
            },
            place: self.history.place(record).to_string(),
            evidence: false,
        }
    }
}
