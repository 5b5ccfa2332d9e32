//! The records in a node's log.
//!
//! What a node keeps changes only by applying a record, both while it runs and when it replays its log
//! after a restart. The two therefore cannot come to differ.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::registry::Registry;
use crate::witness::Witness;
use crate::{Charter, Cutover, Decision, LogId, Name, Outcome, Roster, Run, Stamp, TxId};

/// A change to what a node keeps. The log stores variants and fields by position, so add new variants
/// only at the end.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Record {
    /// The first record of a log. The log abstains on released ids up to this time. Unless an `Identified`
    /// follows, the time also serves as the log's identity.
    Born(u64),
    /// The witness has learned the roster of a 3PC transaction.
    Enrolled { id: TxId, roster: Arc<Roster> },
    /// The witness has promised to refuse ballots below this one (W1).
    Promised { id: TxId, ballot: Stamp },
    /// The witness has accepted a decision at this ballot (W2).
    Accepted { id: TxId, ballot: Stamp, decision: Decision },
    /// The transaction is settled. `ballot` is the highest that the witness knows for it.
    Settled { id: TxId, outcome: Outcome, ballot: Stamp },
    /// The witness has forgotten the released transactions whose ballots are at most this one.
    Floor(Stamp),
    /// Many settled transactions from the same run of a TM as `first`, packed. Only snapshots have it.
    Retained { first: TxId, gaps: Vec<u64> },
    /// The log has this identity from now on.
    Identified(LogId),
    /// The named node has this log, as far as this one knows.
    Met { name: Name, log: LogId },
    /// These runs have this charter. It replaces a copy with more blanks.
    Chartered { charter: Arc<Charter>, runs: Vec<Run> },
    /// A sixteenth of the retention time has passed. The witness forgets the outcomes that are now too
    /// old, and raises their runs' floors. One record does both, so a crash cannot part them.
    Aged,
    /// The highest ballot that the witness has forgotten among the ids of `run`.
    RunFloor { run: Run, floor: Stamp },
    /// The transaction has this outcome, which is never forgotten.
    Kept { id: TxId, outcome: Outcome },
    /// The cutover from the released rule has come this far.
    Cutover(Cutover),
}

impl Record {
    /// The ids and outcomes in a [`Record::Retained`].
    pub fn unpack(first: TxId, gaps: &[u64]) -> impl Iterator<Item = (TxId, Outcome)> {
        crate::id_map::unpack_piece(first, gaps)
    }

    /// Whether messages must wait until the record is durable. They need not wait for one that only lets
    /// the witness forget, since a witness that loses it in a crash remembers more than it has to. A `Met`
    /// is only a hint.
    pub(crate) fn is_urgent(&self) -> bool {
        !matches!(self, Record::Settled { .. } | Record::Aged | Record::Met { .. })
    }
}

/// What a node's log holds: the result of applying its records in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Replayed {
    pub(crate) registry: Registry,
    pub(crate) witness: Witness,
}

impl Replayed {
    /// Applies one record. The rules were checked before the record was written.
    pub fn apply(&mut self, record: Record) {
        self.registry.apply(&record);
        self.witness.apply(record, &self.registry);
    }

    /// Gives records that rebuild this state, so that the log before them can be deleted.
    pub fn snapshot(&self, mut write: impl FnMut(Record)) {
        self.registry.snapshot(&mut write);
        self.witness.snapshot(&mut write);
    }

    /// The log's identity, once it has any record.
    pub fn log(&self) -> Option<LogId> {
        self.registry.log
    }

    /// The witness's records.
    pub fn witness(&self) -> &Witness {
        &self.witness
    }

    /// How far the cutover has come, if the cluster has ever run under the released rule.
    pub fn cutover(&self) -> Option<&Cutover> {
        self.registry.cutover.as_ref()
    }
}
