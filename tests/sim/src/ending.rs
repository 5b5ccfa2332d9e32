//! The end of a run: after the faults, new transactions must commit, and all others must finish.
//!
//! A transaction whose charter names too many logs that are gone cannot finish by itself. The simulator
//! resolves those as an operator would, and no others. Then every table must empty.

use std::collections::{BTreeMap, BTreeSet};

use assent_core::{Input, Name, Outcome, Protocol, Record, Request, Tables, TxId};

use crate::Rule;
use crate::charters::Voter;
use crate::clients::Action;
use crate::plan::MS;
use crate::process::{Process, host_of};
use crate::store::Store;
use crate::world::{Event, World};

/// How long after healing each TM must have committed a new transaction.
const RECOVERY: u64 = 2_000 * MS;
/// How long after healing the operator starts to resolve transactions.
const OPERATOR: u64 = 3_000 * MS;
/// How long after healing everything must be finished and forgotten.
const PATIENCE: u64 = 12_000 * MS;
const INTERVAL: u64 = 100 * MS;

/// The new transactions that must commit: one for each TM in the newest file, under each protocol.
#[derive(Default)]
pub(crate) struct Probes {
    /// The attempts so far.
    pub(crate) ids: BTreeMap<(usize, Protocol), Vec<TxId>>,
}

impl World {
    /// Looks whether the run is over. Returns whether it is.
    pub(crate) fn check(&mut self) -> bool {
        let since = self.now - self.plan.heal_at;
        if let Some((tm, protocol)) = self.probe() {
            // Under tiny limits, the transactions that wait for the operator leave no room for new ones.
            if since > if self.plan.has_tiny_limits() { PATIENCE } else { RECOVERY } {
                let name = self.plan.names[tm];
                self.oracle.fail(Rule::Resumes, format!("{name} commits nothing under {protocol}"));
                return true;
            }
        } else if let Some(leftover) = self.leftover() {
            if since > PATIENCE {
                self.oracle.fail(Rule::Finishes, leftover);
                return true;
            }
        } else {
            let kept = self.processes().map(|process| process.node.tables().kept).sum::<usize>();
            self.counts.add("outcomes kept for good", kept as u64);
            self.oracle.finish();
            return true;
        }
        if since == OPERATOR - INTERVAL {
            while let Some(host) = (0..self.plan.tms).find(|host| self.is_stranded(*host)) {
                self.counts.note("TMs that were taken out and stranded");
                self.remove(host);
            }
        }
        self.repair_reruns();
        if since >= OPERATOR && since.is_multiple_of(5 * INTERVAL) {
            self.resolve_what_cannot_finish();
        }
        self.after(INTERVAL, Event::Check);
        false
    }

    fn processes(&self) -> impl Iterator<Item = &Process> {
        self.hosts.iter().filter_map(|host| host.process.as_ref())
    }

    /// Tries again wherever no new transaction has committed yet, and returns one such place.
    fn probe(&mut self) -> Option<(usize, Protocol)> {
        let file = &self.plan.files[self.file];
        let three_phase = (!file.addressed.is_empty()).then_some(Protocol::ThreePhase);
        let protocols = [Protocol::TwoPhase].into_iter().chain(three_phase);
        let tms = || file.tms.iter().map(|(tm, _)| self.host_named(*tm));
        let mut places = protocols.flat_map(|protocol| tms().map(move |tm| (tm, protocol)));
        let has_committed = |place: &_| {
            let ids = self.probes.ids.get(place).into_iter().flatten();
            ids.into_iter().any(|id| self.oracle.outcome(*id) == Some(Outcome::Commit))
        };
        let (tm, protocol) = places.find(|place| !has_committed(place))?;
        let others: Vec<_> = places.filter(|place| !has_committed(place)).collect();
        for (turn, (tm, protocol)) in (0..).zip([(tm, protocol)].into_iter().chain(others)) {
            let job = self.probe_job(tm, protocol);
            self.after(turn * 15 * MS, Event::Client(Action::Begin(job)));
        }
        Some((tm, protocol))
    }

    /// Something that is not yet finished and forgotten.
    fn leftover(&self) -> Option<String> {
        for process in self.processes() {
            let tables = Tables { kept: 0, ..process.node.tables() };
            if tables != Tables::default() {
                let (name, first) = (process.run.name, process.node.unsettled(None, 1));
                return Some(format!("{name} is left with {first:?} {tables:?}"));
            }
        }
        (self.stores.iter().find_map(Store::leftover))
            .or_else(|| self.clients.unanswered())
            .or_else(|| self.has_work_in_flight().then(|| "messages never stop".into()))
    }

    /// Whether a host runs a TM that was taken out of the cluster file, and that may never drain. Its file
    /// lists a TM that has stopped, or lacks a present TM, or it has no link to one.
    fn is_stranded(&self, host: usize) -> bool {
        let Some(process) = &self.hosts[host].process else { return false };
        let (file, name) = (&self.plan.files[self.file], process.run.name);
        let is_stopped = |tm: &Name| !self.hosts[self.host_named(*tm)].in_service;
        let is_stranger = |tm: Name| {
            !process.config.tms.contains(&tm)
                || process.node.links().all(|link| link.peer.name != tm)
        };
        !file.has_tm(name)
            && (process.config.tms.iter().any(is_stopped)
                || file.tms.iter().any(|(tm, _)| is_stranger(*tm)))
    }

    /// Whether the nodes that are left can finish `id` without an operator.
    fn can_finish(&self, id: TxId) -> bool {
        let voters: Vec<Voter> = self.processes().filter_map(Process::voter).collect();
        let is_known = self.processes().any(|p| !p.node.look_up(id).participants.is_empty());
        let roster = self.oracle.roster(id).filter(|_| is_known);
        // Another cluster's branches are out of reach.
        !self.oracle.is_foreign(id)
            && self.oracle.charters.is_quorum(id, roster, &voters)
            && !self.has_only_untrusted_charter(id)
    }

    /// Whether only nodes that the newest file does not list have the charter of `id`. The others do not
    /// believe them. The witnesses of a released id may also be lost with every log that had the cutover.
    fn has_only_untrusted_charter(&self, id: TxId) -> bool {
        let file = &self.plan.files[self.file];
        let has_charter = |process: &&Process| {
            let mut found = false;
            process.node.snapshot(|record| match record {
                Record::Chartered { runs, .. } => found |= runs.contains(&id.run()),
                Record::Cutover(_) => found |= !self.oracle.charters.is_chartered(id),
                _ => {}
            });
            found
        };
        let holders: Vec<_> = self.processes().filter(has_charter).map(|p| p.run.name).collect();
        let is_listed = |name: &_| file.has_tm(*name) || file.addressed.contains(name);
        (!holders.is_empty() || !self.oracle.charters.is_chartered(id))
            && !holders.iter().any(is_listed)
    }

    /// Gives each transaction that cannot finish its true outcome, or abort if it has none, at one of the
    /// nodes that list it.
    fn resolve_what_cannot_finish(&mut self) {
        let mut listed = BTreeMap::<TxId, BTreeSet<_>>::new();
        for process in self.processes() {
            for item in process.node.unsettled(None, usize::MAX) {
                listed.entry(item.id).or_default().insert(process.run);
            }
        }
        listed.retain(|id, _| !self.can_finish(*id));
        for (id, runs) in listed {
            self.counts.note("transactions left to an operator");
            let outcome = self.oracle.on_resolved(id);
            for run in runs {
                self.after(0, Event::Input(run, Input::Resolve { id, outcome }));
                if self.oracle.is_foreign(id) {
                    let tm = Some(host_of(run)).filter(|tm| *tm < self.plan.tms);
                    self.after(0, Event::Client(Action::Ask(tm, Request::Clear { id })));
                }
            }
        }
    }
}
