//! Checks one transaction against the rules. No rule relies on time, or on any order between nodes
//! or files.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::history::{History, Record, Transaction};
use crate::text::shown;
use crate::{Outcome, Step};

/// A rule that every transaction must keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub enum Rule {
    /// No participant commits while another aborts.
    Consistent,
    /// No participant's outcome ever changes.
    Irrevocable,
    /// There is no commit unless every participant prepared.
    AllPrepared,
    /// There is one decision, and participants follow it.
    OneDecision,
    /// A client is told only what happened.
    Truthful,
    /// Every branch that prepared learns the outcome.
    Finished,
}

/// A broken rule. It becomes a [`Violation`](crate::Violation), with its text, only if the report
/// lists it. Most are only counted.
pub(crate) struct Breach<'a> {
    pub rule: Rule,
    /// The subject of the message.
    pub node: &'a str,
    /// The rest of the message, such as "both committed and aborted".
    pub what: &'static str,
    /// The events that show the breach.
    pub records: Vec<Record>,
}

impl Breach<'_> {
    pub fn message(&self) -> String {
        format!("{} {}", shown(self.node), self.what)
    }
}

/// How a transaction ended, going by all of its events.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Ending {
    #[default]
    Undecided,
    Committed,
    Aborted,
    /// Some events show a commit, and others an abort.
    Conflicting,
}

/// The result of checking one transaction.
#[derive(Default)]
pub(crate) struct Judgement<'a> {
    pub ending: Ending,
    pub takeover: bool,
    pub breaches: Vec<Breach<'a>>,
    /// A participant that is still prepared. This is a violation only with `require_finished`.
    pub unfinished: Option<Breach<'a>>,
    /// A commit that lacks the vote of a participant with no events at all. Either that
    /// participant's file was left out, or the commit broke a rule.
    pub unproven: Option<Breach<'a>>,
    /// Listed participants that wrote nothing in any of the files.
    pub absent: Vec<&'a str>,
    /// True if the transaction committed, and no `begin` event says who had to prepare.
    pub unlisted: bool,
}

impl<'a> Judgement<'a> {
    /// The breaches that make the check fail.
    pub fn violations(&self, require_finished: bool) -> impl Iterator<Item = &Breach<'a>> {
        self.breaches.iter().chain(self.unfinished.iter().filter(move |_| require_finished))
    }
}

/// The first event that shows a commit and the first that shows an abort, among events of one kind.
#[derive(Clone, Copy, Default)]
struct Signs {
    commit: Option<Record>,
    abort: Option<Record>,
}

impl Signs {
    fn note(&mut self, outcome: Outcome, record: Record) {
        match outcome {
            Outcome::Committed => self.commit = self.commit.or(Some(record)),
            Outcome::Aborted => self.abort = self.abort.or(Some(record)),
            Outcome::Expired | Outcome::Pending | Outcome::Unknown => {}
        }
    }

    fn or(self, other: Self) -> Self {
        Self { commit: self.commit.or(other.commit), abort: self.abort.or(other.abort) }
    }

    fn both(self) -> Option<(Record, Record)> {
        self.commit.zip(self.abort)
    }

    /// Returns an event from `self` and one from `other` that show opposite outcomes, if there are
    /// any.
    fn against(self, other: Self) -> Option<(Record, Record)> {
        self.commit.zip(other.abort).or(self.abort.zip(other.commit))
    }
}

/// What one participant did in the transaction. Its replicas share its name, and count as one.
#[derive(Default)]
struct Participant {
    /// The `begin` that lists it.
    listed: Option<Record>,
    prepared: Option<Record>,
    /// The first `prepared` that is not read-only.
    wrote: Option<Record>,
    /// True if replicas prepared in different files. The order of their events is then unknown.
    prepared_in_several_files: bool,
    ended: Signs,
}

/// A summary of one transaction's events, which is all that the rules need.
#[derive(Default)]
struct Facts<'a> {
    participants: BTreeMap<&'a str, Participant>,
    /// True if a `begin` event lists the participants.
    has_list: bool,
    takeover: bool,
    /// What participants did.
    applied: Signs,
    /// What was decided.
    decided: Signs,
    /// What clients were told.
    told: Signs,
}

/// Checks `tx` against every rule.
pub(crate) fn judge<'a>(history: &'a History, tx: &Transaction) -> Judgement<'a> {
    let facts = Facts::gather(history, tx);
    let signs = facts.decided.or(facts.applied).or(facts.told);
    let mut judgement = Judgement {
        ending: match (signs.commit, signs.abort) {
            (None, None) => Ending::Undecided,
            (Some(_), None) => Ending::Committed,
            (None, Some(_)) => Ending::Aborted,
            (Some(_), Some(_)) => Ending::Conflicting,
        },
        takeover: facts.takeover,
        breaches: facts.contradictions(history),
        unfinished: facts.unfinished(signs),
        unlisted: signs.commit.is_some() && !facts.has_list,
        ..Judgement::default()
    };
    let mut unprepared = None;
    for (&node, participant) in &facts.participants {
        let absent = !history.has_events_of(node);
        if absent {
            judgement.absent.push(node);
        }
        if let Some((what, records)) =
            signs.commit.and_then(|commit| participant.missing_vote(history, commit))
        {
            let breach = Breach { rule: Rule::AllPrepared, node, what, records };
            if absent {
                let what = "had to prepare before the commit, and has no events in these files";
                judgement.unproven.get_or_insert(Breach { what, ..breach });
            } else {
                unprepared.get_or_insert(breach);
            }
        }
    }
    judgement.breaches.extend(unprepared);
    judgement
}

impl Participant {
    /// Checks that this participant prepared, given that `commit` shows a commit. If it did not,
    /// returns the message and the events for a [`Breach`].
    fn missing_vote(
        &self,
        history: &History,
        commit: Record,
    ) -> Option<(&'static str, Vec<Record>)> {
        match (self.prepared, self.ended.commit, self.listed) {
            (None, Some(own), _) => Some(("committed and never prepared", vec![own])),
            (None, None, Some(begin)) => {
                let records = [begin, commit].into_iter().chain(self.ended.abort).collect();
                Some(("never prepared, yet the transaction committed", records))
            }
            (Some(prepared), Some(own), _)
                if own.position < prepared.position
                    && !self.prepared_in_several_files
                    && history.file(&own) == history.file(&prepared) =>
            {
                Some(("committed before it prepared", vec![own, prepared]))
            }
            _ => None,
        }
    }
}

impl<'a> Facts<'a> {
    fn gather(history: &'a History, tx: &Transaction) -> Self {
        let mut facts = Self::default();
        for &record in &tx.records {
            let node = history.name(record.node);
            match history.step(&record) {
                Step::Begin { participants: Some(names), .. } => {
                    facts.has_list = true;
                    for name in names {
                        facts.participants.entry(name).or_default().listed.get_or_insert(record);
                    }
                }
                Step::Prepared { read_only } => {
                    let participant = facts.participants.entry(node).or_default();
                    let first = *participant.prepared.get_or_insert(record);
                    participant.prepared_in_several_files |=
                        history.file(&first) != history.file(&record);
                    if !read_only {
                        participant.wrote.get_or_insert(record);
                    }
                }
                step @ (Step::Committed | Step::Aborted) => {
                    let outcome = if *step == Step::Committed {
                        Outcome::Committed
                    } else {
                        Outcome::Aborted
                    };
                    facts.participants.entry(node).or_default().ended.note(outcome, record);
                    facts.applied.note(outcome, record);
                }
                Step::Decided { outcome, takeover, .. } => {
                    facts.decided.note(*outcome, record);
                    facts.takeover |= takeover;
                }
                Step::Told(outcome) => facts.told.note(*outcome, record),
                _ => {}
            }
        }
        facts
    }

    /// Finds events that show opposite outcomes.
    ///
    /// Once participants disagree, any decision or answer to a client contradicts one of them. Only
    /// the first cause is reported, and not what follows from it.
    fn contradictions(&self, history: &'a History) -> Vec<Breach<'a>> {
        let mut breaches = Vec::new();
        let mut report = |rule, what, pair: Option<(Record, Record)>| {
            breaches.extend(pair.map(|(a, b)| Breach {
                rule,
                node: history.name(a.node),
                what,
                records: vec![a, b],
            }));
        };
        let ends = || self.participants.values().map(|participant| participant.ended);
        // If any two nodes disagree, then one of the first two that committed is in such a pair.
        let split = ends().filter_map(|ended| ended.commit).take(2).find_map(|commit| {
            ends()
                .filter_map(|ended| ended.abort)
                .find(|abort| abort.node != commit.node)
                .map(|abort| (commit, abort))
        });
        report(Rule::Consistent, "committed, and another participant aborted", split);
        report(Rule::Irrevocable, "both committed and aborted", ends().find_map(Signs::both));
        if self.decided.both().is_some() {
            report(
                Rule::OneDecision,
                "decided to commit, and there is also a decision to abort",
                self.decided.both(),
            );
        } else if self.applied.both().is_none() {
            report(
                Rule::OneDecision,
                "did the opposite of the decision",
                self.applied.against(self.decided),
            );
        }
        let happened = self.decided.or(self.applied);
        if happened.both().is_none() {
            match self.told.against(happened) {
                None => report(
                    Rule::Truthful,
                    "was told committed, and a client was told aborted",
                    self.told.both(),
                ),
                lie => report(Rule::Truthful, "was told the opposite of what happened", lie),
            }
        }
        breaches
    }

    /// Finds a participant that prepared a write, and then neither committed nor aborted.
    fn unfinished(&self, signs: Signs) -> Option<Breach<'a>> {
        self.participants.iter().find_map(|(&node, participant)| {
            let wrote = participant.wrote?;
            (participant.ended.commit.is_none() && participant.ended.abort.is_none()).then(|| {
                Breach {
                    rule: Rule::Finished,
                    node,
                    what: "prepared, and neither committed nor aborted",
                    records: [wrote].into_iter().chain(signs.commit.or(signs.abort)).collect(),
                }
            })
        })
    }
}
