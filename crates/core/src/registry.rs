//! What a node knows about who may decide: the charters, and the identities of logs.
//!
//! A node with a log keeps all of this for good. A TM without one learns it again from its peers.
//!
//! - **C3.** A round takes its witnesses from the id's charter, and never from the cluster file.
//! - **C4.** A log votes only where the charter names it. Any other log *abstains*, whether it is new,
//!   an older one that has returned, or from another cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::{Charter, Cutover, Link, LogId, Name, Record, Role, Run, Stamp, TxId};

/// Like a witness, the registry changes only by applying a record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Registry {
    /// The identity of this node's log, if it has one.
    pub(crate) log: Option<LogId>,
    /// The birth of this node's log. Only the released rule uses it (`cutover.rs`).
    pub(crate) birth: u64,
    /// It is `None` in a cluster that has never run under the released rule.
    pub(crate) cutover: Option<Cutover>,
    charters: BTreeMap<Run, Arc<Charter>>,
    /// Each different charter once, so that runs can share it.
    lists: BTreeSet<Arc<Charter>>,
    /// The last log that each node was known to have.
    met: BTreeMap<Name, LogId>,
}

impl Registry {
    /// Applies a record, unless it is one of the witness's.
    pub(crate) fn apply(&mut self, record: &Record) {
        match record {
            Record::Born(birth) => {
                self.birth = *birth;
                self.log.get_or_insert(*birth);
            }
            Record::Identified(log) => self.log = Some(*log),
            Record::Met { name, log } => drop(self.met.insert(*name, *log)),
            Record::Chartered { charter, runs } => {
                let shared = self.lists.get(charter).unwrap_or(charter).clone();
                self.lists.insert(shared.clone());
                let replaced: BTreeSet<_> = runs
                    .iter()
                    .filter_map(|run| self.charters.insert(*run, shared.clone()))
                    .collect();
                for earlier in replaced {
                    if !self.charters.values().any(|charter| Arc::ptr_eq(charter, &earlier)) {
                        self.lists.remove(&earlier);
                    }
                }
            }
            Record::Cutover(cutover) => self.cutover = Some(cutover.clone()),
            _ => {}
        }
    }

    /// Gives records that rebuild this state.
    pub(crate) fn snapshot(&self, write: &mut dyn FnMut(Record)) {
        write(Record::Born(self.birth));
        self.log.into_iter().map(Record::Identified).for_each(&mut *write);
        self.cutover.clone().into_iter().map(Record::Cutover).for_each(&mut *write);
        for (&name, &log) in &self.met {
            write(Record::Met { name, log });
        }
        for (charter, runs) in self.grouped() {
            write(Record::Chartered { charter, runs });
        }
    }

    /// Each different charter, with the runs that have it.
    pub(crate) fn grouped(&self) -> BTreeMap<Arc<Charter>, Vec<Run>> {
        let mut groups = BTreeMap::<_, Vec<Run>>::new();
        for (run, charter) in &self.charters {
            groups.entry(charter.clone()).or_default().push(*run);
        }
        groups
    }

    /// The charter that `run` has published.
    pub(crate) fn of_run(&self, run: Run) -> Option<&Arc<Charter>> {
        self.charters.get(&run)
    }

    /// Who may decide `id`: its run's charter or, for an id from before the cutover, the witnesses of
    /// that time. With `None`, this node can take no part in deciding it (C5).
    pub(crate) fn charter(&self, id: TxId) -> Option<&Arc<Charter>> {
        // No clock gives such an id, and a takeover of it could use up the ballots of its run.
        if id.stamp.time > Stamp::MAX_TIME / 2 {
            return None;
        }
        self.of_run(id.run()).or_else(|| self.cutover.as_ref()?.members_for(id))
    }

    /// Whether the log at the other end of `link` may vote on `id` (C4).
    pub(crate) fn admits(&self, id: TxId, link: &Link) -> bool {
        let Some(seat) = self.charter(id).and_then(|charter| charter.seat(link.peer.name)) else {
            return false;
        };
        let chartered = self.of_run(id.run()).is_some();
        let named = !chartered || (seat.log.is_some() && seat.log == link.log);
        named && crate::cutover::is_old_enough(link, id, chartered)
    }

    /// Each different charter, and the witnesses of the released ids.
    pub(crate) fn lists(&self) -> impl Iterator<Item = &Arc<Charter>> {
        self.lists.iter().chain(self.cutover.iter().map(|cutover| &cutover.members))
    }

    /// Whether any charter has a seat for the named node in this role.
    pub(crate) fn mentions(&self, name: Name, role: Role) -> bool {
        self.lists().any(|charter| match role.is_tm() {
            true => charter.has_tm(name),
            false => charter.has_participant(name),
        })
    }

    /// Whether any charter names this log of the named node.
    pub(crate) fn names_log(&self, name: Name, log: LogId) -> bool {
        self.lists().any(|charter| charter.seat(name).is_some_and(|seat| seat.log == Some(log)))
    }

    /// The last log that the named node is known to have had.
    pub(crate) fn last_log_of(&self, name: Name) -> Option<LogId> {
        self.met.get(&name).copied()
    }
}
