//! The rules that every run must keep, checked against what the resources and disks really did.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use assent_core::{
    BranchId, Charter, Event, Name, Outcome, Protocol, Roster, Run, Stamp, State, TxId, TxStatus,
    Work,
};

use crate::Counts;
use crate::charters::{Charters, Voter};

/// A property of every run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// No resource, node or client sees a commit where another sees an abort.
    Consistent,
    /// A commit has all of the client's work, and every branch of it has prepared.
    AllPrepared,
    /// An id is issued once, and its work runs at most once.
    AtMostOnce,
    /// What a client hears of results and of pending participants is so.
    Truthful,
    /// No branch is reported as damaged, unless its service has prepared it again after the commit.
    Undamaged,
    /// All copies of a run's charter differ only by blanks.
    OneCharter,
    /// Nothing leaves a node before the records that it depends on are durable.
    SyncsFirst,
    /// A log opens, and replays exactly what was synced, with or without a torn last group.
    Recovers,
    /// The resource is called only as its interface allows.
    Contract,
    /// Each request gets one answer, in bounded time.
    Answers,
    /// Soon after healing, every TM commits new transactions.
    Resumes,
    /// After healing, every transaction finishes, by itself if its charter allows, and every table empties.
    Finishes,
    /// Nothing panics.
    NoPanic,
}

impl Rule {
    /// Whether breaking this is itself a wrong outcome, and not only a step toward one or a delay.
    pub fn is_about_outcomes(self) -> bool {
        use Rule::*;
        matches!(self, Consistent | AllPrepared | AtMostOnce | Truthful | Undamaged)
    }
}

/// A broken rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// The rule.
    pub rule: Rule,
    /// What shows it.
    pub evidence: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "violates {:?}: {}", self.rule, self.evidence)
    }
}

/// How far a branch has ever come in its resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Progress {
    Worked,
    Prepared,
    Applied,
    /// Durably committed, or prepared with nothing to write.
    Safe,
}

#[derive(Default)]
struct Transaction {
    /// Whether it belongs to the other cluster.
    foreign: bool,
    /// Whether a client has been given the id.
    issued: bool,
    /// Whether an operator has resolved it.
    resolved: bool,
    work: Vec<Work>,
    roster: Option<Arc<Roster>>,
    branches: BTreeMap<u32, (Name, Progress)>,
    /// The participant and the key of each branch that a service has been given.
    joined: BTreeSet<(Name, String)>,
    /// Whether a service has prepared a branch again after its commit.
    has_rerun: bool,
    /// For each ballot, the witnesses that have durably accepted a commit.
    acceptances: BTreeMap<Stamp, Vec<Voter>>,
    /// The first sign of each outcome.
    committed: Option<&'static str>,
    aborted: Option<&'static str>,
}

impl Transaction {
    /// The participants with a branch that has not come as far as `progress`.
    fn behind(&self, progress: Progress) -> impl Iterator<Item = Name> {
        self.branches.values().filter(move |(_, at)| *at < progress).map(|(name, _)| *name)
    }

    /// Whether the roster is exactly the branches that did work, and all of those have prepared.
    fn is_prepared(&self) -> bool {
        let Some(roster) = &self.roster else { return false };
        let listed = (0..).zip(roster.branches.iter().map(|member| member.participant));
        let has_branch = |work: &Work| self.branches.values().any(|b| b.0 == work.participant);
        listed.eq(self.branches.iter().map(|(number, (name, _))| (*number, *name)))
            && self.work.iter().all(has_branch)
            && self.behind(Progress::Prepared).next().is_none()
    }
}

pub(crate) struct Oracle {
    pub(crate) violation: Option<Violation>,
    pub(crate) outcomes_only: bool,
    pub(crate) charters: Charters,
    transactions: BTreeMap<TxId, Transaction>,
}

impl Oracle {
    pub(crate) fn new(outcomes_only: bool) -> Oracle {
        let (charters, transactions) = Default::default();
        Oracle { violation: None, outcomes_only, charters, transactions }
    }

    pub(crate) fn fail(&mut self, rule: Rule, evidence: String) {
        if rule.is_about_outcomes() || !self.outcomes_only {
            self.violation.get_or_insert(Violation { rule, evidence });
        }
    }

    fn of(&mut self, id: TxId) -> &mut Transaction {
        self.transactions.entry(id).or_default()
    }

    /// Takes in what another cluster did, since answers about its ids must be true too. Returns the ids.
    pub(crate) fn adopt(&mut self, other: Oracle) -> Vec<TxId> {
        self.violation = self.violation.take().or(other.violation);
        self.charters.adopt(other.charters);
        let ids = other.transactions.keys().copied().collect();
        let foreign = |(id, tx)| (id, Transaction { foreign: true, ..tx });
        self.transactions.extend(other.transactions.into_iter().map(foreign));
        ids
    }

    /// The work that a client has for `id`.
    pub(crate) fn work(&self, id: TxId) -> Vec<Work> {
        self.transactions.get(&id).map_or_else(Vec::new, |tx| tx.work.clone())
    }

    pub(crate) fn is_foreign(&self, id: TxId) -> bool {
        self.transactions.get(&id).is_some_and(|tx| tx.foreign)
    }

    pub(crate) fn roster(&self, id: TxId) -> Option<&Roster> {
        self.transactions.get(&id)?.roster.as_deref()
    }

    /// The outcome that anything has shown so far.
    pub(crate) fn outcome(&self, id: TxId) -> Option<Outcome> {
        let tx = self.transactions.get(&id)?;
        tx.committed.map(|_| Outcome::Commit).or(tx.aborted.map(|_| Outcome::Abort))
    }

    /// The outcome that an operator who knows the truth gives `id`.
    pub(crate) fn on_resolved(&mut self, id: TxId) -> Outcome {
        self.of(id).resolved = true;
        self.outcome(id).unwrap_or(Outcome::Abort)
    }

    pub(crate) fn on_charter(&mut self, charter: &Charter, runs: &[Run]) {
        if let Some(run) = runs.iter().find(|run| !self.charters.learn(**run, charter)) {
            self.fail(Rule::OneCharter, format!("{run:?} has a second charter: {charter:?}"));
        }
    }

    pub(crate) fn on_begun(&mut self, id: TxId, work: Vec<Work>) {
        let tx = self.of(id);
        tx.work = work;
        if std::mem::replace(&mut tx.issued, true) {
            self.fail(Rule::AtMostOnce, format!("{id} was issued twice"));
        }
    }

    pub(crate) fn on_work(&mut self, participant: Name, branch: BranchId) {
        let tx = self.of(branch.tx);
        let late = tx.committed.is_some();
        if tx.branches.insert(branch.number, (participant, Progress::Worked)).is_some() {
            self.fail(Rule::AtMostOnce, format!("the work of {branch:?} ran twice"));
        } else if late {
            self.fail(Rule::AllPrepared, format!("{branch:?} began after the commit"));
        }
    }

    pub(crate) fn on_joined(&mut self, participant: Name, key: String, branch: BranchId) {
        if !self.of(branch.tx).joined.insert((participant, key)) {
            self.fail(Rule::AtMostOnce, format!("a repeated Join was given {branch:?}"));
        }
        self.on_work(participant, branch);
    }

    pub(crate) fn on_rerun(&mut self, id: TxId) {
        self.of(id).has_rerun = true;
    }

    pub(crate) fn has_rerun(&self, id: TxId) -> bool {
        self.transactions.get(&id).is_some_and(|tx| tx.has_rerun)
    }

    /// Only an operator's word may commit a branch's second prepare (J8).
    pub(crate) fn on_rerun_committed(&mut self, branch: BranchId) {
        if !self.of(branch.tx).resolved {
            self.fail(Rule::AtMostOnce, format!("{branch:?} was committed twice"));
        }
    }

    fn advance(&mut self, branch: BranchId, progress: Progress) {
        if let Some((_, at)) = self.of(branch.tx).branches.get_mut(&branch.number) {
            *at = progress.max(*at);
        }
    }

    pub(crate) fn on_prepared(&mut self, branch: BranchId, wrote: bool) {
        self.advance(branch, if wrote { Progress::Prepared } else { Progress::Safe });
    }

    pub(crate) fn on_applied(&mut self, branch: BranchId, durably: bool) {
        self.advance(branch, if durably { Progress::Safe } else { Progress::Applied });
    }

    pub(crate) fn on_commit_accepted(&mut self, witness: Voter, id: TxId, ballot: Stamp) {
        self.of(id).acceptances.entry(ballot).or_default().push(witness);
    }

    /// Takes any sign that `id` has committed.
    pub(crate) fn on_commit(&mut self, id: TxId, sign: &'static str) {
        let tx = self.transactions.entry(id).or_default();
        if tx.committed.is_some() {
            return;
        }
        tx.committed = Some(sign);
        let majority =
            |voters: &Vec<Voter>| self.charters.is_quorum(id, tx.roster.as_deref(), voters);
        if let Some(earlier) = tx.aborted {
            self.fail(Rule::Consistent, format!("{id}: {earlier}, and then {sign}"));
        } else if !tx.is_prepared() {
            let branches = format!("{:?}", tx.branches);
            self.fail(Rule::AllPrepared, format!("{id}: {sign}, with branches {branches}"));
        } else if !tx.acceptances.values().any(majority) {
            self.fail(Rule::SyncsFirst, format!("{id}: {sign} before a majority had synced it"));
        }
    }

    /// Takes any sign that `id` can never commit.
    pub(crate) fn on_abort(&mut self, id: TxId, sign: &'static str) {
        let tx = self.of(id);
        tx.aborted.get_or_insert(sign);
        if let Some(earlier) = tx.committed {
            self.fail(Rule::Consistent, format!("{id}: {earlier}, and then {sign}"));
        }
    }

    /// Expired says that it is over: committed everywhere, or never to be.
    fn on_expiry(&mut self, id: TxId, sign: &'static str) {
        let tx = self.of(id);
        if tx.committed.is_none() || tx.behind(Progress::Safe).next().is_some() {
            self.on_abort(id, sign);
        }
    }

    pub(crate) fn on_event(&mut self, node: Name, id: TxId, event: Event) {
        match event {
            Event::Begin(roster) => {
                let earlier = self.of(id).roster.replace(roster);
                if earlier.is_some() {
                    self.fail(Rule::AtMostOnce, format!("{id} was sent Prepare twice"));
                }
            }
            // A second prepare is reported as damage, or rolled back once the commit is forgotten. The
            // resources still show whether anything else has been undone.
            Event::Aborted | Event::Damaged(_) if self.has_rerun(id) => {}
            Event::Committed => self.on_commit(id, "a participant recorded a commit"),
            Event::Aborted => self.on_abort(id, "a participant recorded an abort"),
            Event::Decided { outcome: Outcome::Commit, .. } => {
                self.on_commit(id, "commit was decided")
            }
            Event::Decided { outcome: Outcome::Abort, .. } => {
                self.on_abort(id, "abort was decided")
            }
            Event::Decided { outcome: Outcome::Expired, .. } => {
                self.on_expiry(id, "expiry was decided")
            }
            Event::Damaged(why) => self.fail(Rule::Undamaged, format!("{id} at {node}: {why}")),
            _ => {}
        }
    }

    pub(crate) fn on_status(&mut self, status: &TxStatus) {
        let id = status.id;
        match status.state {
            State::Committed => self.on_commit(id, "a client was told committed"),
            State::Aborted => return self.on_abort(id, "a client was told aborted"),
            State::Expired => return self.on_expiry(id, "a client was told expired"),
            _ => return,
        }
        let tx = self.of(id);
        let expected = tx.work.iter().map(|work| Some(work.command.name.as_bytes()));
        let outputs = status.outputs.iter().map(|output| output.value());
        let wrong_outputs = !status.outputs.is_empty() && !outputs.eq(expected);
        let unapplied = tx.behind(Progress::Applied).find(|name| !status.pending.contains(name));
        // An operator's word does not say who has yet to hear it.
        if let Some(name) = unapplied.filter(|_| !tx.resolved && !tx.foreign) {
            self.fail(Rule::Truthful, format!("{name} has not applied {status:?}"));
        } else if wrong_outputs {
            self.fail(Rule::Truthful, format!("the work did not return {status:?}"));
        }
    }

    /// Checks, once all is quiet, that each commit has happened everywhere.
    pub(crate) fn finish(&mut self) {
        let partial =
            self.transactions.iter().filter(|(_, tx)| !tx.foreign).find_map(|(id, tx)| {
                let (sign, name) = (tx.committed?, tx.behind(Progress::Safe).next()?);
                Some(format!("{id}: {sign}, and {name} never committed"))
            });
        if let Some(evidence) = partial {
            self.fail(Rule::Consistent, evidence);
        }
    }

    pub(crate) fn count(&self, counts: &mut Counts) {
        for (id, tx) in self.transactions.iter().filter(|(_, tx)| tx.issued && !tx.foreign) {
            counts.note(match (id.protocol(), tx.committed) {
                (Protocol::ThreePhase, Some(_)) => "transactions: 3pc committed",
                (Protocol::ThreePhase, None) => "transactions: 3pc aborted",
                (_, Some(_)) => "transactions: 2pc committed",
                (_, None) => "transactions: 2pc aborted",
            });
        }
    }
}
