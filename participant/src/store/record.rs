//! The built-in store's durable state, and the records that change it.

use std::collections::BTreeMap;

use assent_core::{BranchId, Stamp, TxId};
use assent_runtime::storage::Owner;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::bytes::{Key, Value};
use super::marks::Marks;

/// The folder of the store's log, inside the data directory.
pub const DIR: &str = "store";

/// The version of the format in which [`Record`] is stored.
pub(super) const FORMAT: u32 = 1;

/// Roughly how many bytes of data one record of a snapshot holds.
const CHUNK_BYTES: usize = 64 << 10;

/// A record in the store's log. A variant is stored as its position, so add new ones only at the
/// end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record {
    /// The cluster and node that the store belongs to, and its store id.
    Identity(Owner, u64),
    /// The branch is prepared. One record holds both the vote and the data, so one sync is enough.
    Prepared(BranchId, Prepared),
    /// The branch has committed. In a snapshot its changes are already in `Data`, and this record
    /// only keeps the evidence.
    Committed(BranchId),
    /// The branch is rolled back.
    Aborted(BranchId),
    /// The evidence of these commits is dropped. Directly after `Identity`, where only a snapshot
    /// has it, the record stands for every earlier id of any run.
    Forgotten(Vec<BranchId>),
    /// Committed keys and their values. Only snapshots have this record.
    Data(Vec<(Key, Value)>),
}

/// Formats the record as one line for `assent log`. It shows keys, but never values.
impl std::fmt::Display for Record {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Record::Identity(owner, id) => write!(f, "store {id:016x} of {owner}"),
            Record::Prepared(branch, prepared) => {
                write!(f, "prepared {} branch {}, which writes", branch.tx, branch.number)?;
                prepared.writes.keys().try_for_each(|key| write!(f, " \"{}\"", key.escape_ascii()))
            }
            Record::Committed(branch) => {
                write!(f, "committed {} branch {}", branch.tx, branch.number)
            }
            Record::Aborted(branch) => write!(f, "aborted {} branch {}", branch.tx, branch.number),
            Record::Forgotten(branches) => write!(f, "forgot {} settled commits", branches.len()),
            Record::Data(pairs) => write!(f, "data of {} keys", pairs.len()),
        }
    }
}

/// A prepared branch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prepared {
    pub(super) age: Stamp,
    /// The keys that the branch changes, with their new values. `None` deletes the key.
    pub(super) writes: BTreeMap<Key, Option<Value>>,
    /// The keys that the branch has only read. They stay locked too.
    pub(super) reads: Vec<Key>,
}

/// The result of applying the log's records in order.
#[derive(Default)]
pub(super) struct Contents {
    pub(super) identity: Option<(Owner, u64)>,
    pub(super) data: BTreeMap<Key, Value>,
    pub(super) prepared: HashMap<BranchId, Prepared>,
    /// The evidence of commits that are not yet settled (rule F1 in docs/protocol.md).
    pub(super) committed: HashSet<BranchId>,
    pub(super) forgotten: Marks,
    /// Whether the last record was `Identity`.
    at_start: bool,
}

impl Contents {
    pub(super) fn apply(&mut self, record: Record) {
        let is_identity = matches!(record, Record::Identity(..));
        let at_start = std::mem::replace(&mut self.at_start, is_identity);
        match record {
            Record::Identity(owner, id) => self.identity = Some((owner, id)),
            Record::Prepared(branch, prepared) => drop(self.prepared.insert(branch, prepared)),
            Record::Committed(branch) => {
                for (key, value) in self.prepared.remove(&branch).into_iter().flat_map(|p| p.writes)
                {
                    match value {
                        Some(value) => self.data.insert(key, value),
                        None => self.data.remove(&key),
                    };
                }
                self.committed.insert(branch);
            }
            Record::Aborted(branch) => drop(self.prepared.remove(&branch)),
            Record::Forgotten(marks) if at_start => {
                let marks = marks.iter().map(|branch| branch.tx);
                self.forgotten.shared = marks.chain(self.forgotten.shared).max();
            }
            Record::Forgotten(branches) => {
                for branch in branches {
                    self.committed.remove(&branch);
                    self.forgotten.raise(branch.tx);
                }
            }
            Record::Data(pairs) => self.data.extend(pairs),
        }
    }

    /// Calls `write` with a series of records from which these contents can be rebuilt.
    pub(super) fn snapshot(&self, write: &mut dyn FnMut(Record)) {
        if let Some((owner, id)) = self.identity.clone() {
            write(Record::Identity(owner, id));
        }
        // Replaying these restores `forgotten`. They must come before the `Committed` records, or
        // they could remove the evidence of a real branch 0.
        let first = |tx: TxId| BranchId::new(tx, 0);
        write(Record::Forgotten(self.forgotten.shared.into_iter().map(first).collect()));
        write(Record::Forgotten(self.forgotten.of_runs().map(first).collect()));
        let mut chunk = Vec::new();
        let mut bytes = 0;
        for (key, value) in &self.data {
            chunk.push((key.clone(), value.clone()));
            bytes += 2 + key.len() + value.len();
            if bytes >= CHUNK_BYTES {
                write(Record::Data(std::mem::take(&mut chunk)));
                bytes = 0;
            }
        }
        write(Record::Data(chunk));
        self.committed.iter().for_each(|branch| write(Record::Committed(*branch)));
        for (branch, prepared) in &self.prepared {
            write(Record::Prepared(*branch, prepared.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use assent_core::Protocol;

    use super::*;

    const HOUR: u64 = 3_600_000_000;

    fn id(incarnation: u32, time: u64) -> TxId {
        TxId::new(Stamp { time, node: 1, incarnation }, Protocol::TwoPhase)
    }

    /// Returns what the records leave, and what a snapshot of that leaves.
    fn replay(records: impl IntoIterator<Item = Record>) -> [Contents; 2] {
        let name = "a".parse().unwrap();
        let [mut contents, mut copy] = [Contents::default(), Contents::default()];
        contents.apply(Record::Identity(Owner { format: FORMAT, cluster: name, node: name }, 7));
        records.into_iter().for_each(|record| contents.apply(record));
        contents.snapshot(&mut |record| copy.apply(record));
        [contents, copy]
    }

    #[test]
    fn a_run_whose_clock_was_ahead_hides_no_lost_branch_of_another() {
        let settled = [id(1, 9 * HOUR), id(2, HOUR)].map(|id| BranchId::new(id, 0));
        let records = settled.map(|id| [Record::Committed(id), Record::Forgotten(vec![id])]);
        for Contents { forgotten, .. } in replay(records.concat()) {
            assert!(forgotten.covers(id(1, 9 * HOUR)) && forgotten.covers(id(2, HOUR - 1)));
            assert!(!forgotten.covers(id(2, HOUR + 1)) && !forgotten.covers(id(3, 1)));
        }
    }

    #[test]
    fn the_one_mark_of_a_released_snapshot_stands_for_every_run() {
        let mark = Record::Forgotten(vec![BranchId::new(id(1, HOUR), 0)]);
        for Contents { forgotten, .. } in replay([mark, Record::Data(Vec::new())]) {
            assert!(forgotten.covers(id(2, HOUR - 1)) && !forgotten.covers(id(2, HOUR + 1)));
        }
    }
}
