//! The records in a witness's log.
//!
//! A [`Witness`](crate::Witness) changes only by applying a record, both while it runs and when it
//! replays its log after a restart. The two therefore cannot come to differ.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Decision, Outcome, Roster, Stamp, TxId};

/// A change to a [`Witness`](crate::Witness). The log stores variants and fields by position, so add
/// new variants only at the end.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Record {
    /// The first record of a log. The witness abstains on ids up to this time.
    Born(u64),
    /// The witness has learned the roster of a 3PC transaction.
    Enrolled { id: TxId, roster: Arc<Roster> },
    /// The witness has promised to refuse ballots below this one (W1).
    Promised { id: TxId, ballot: Stamp },
    /// The witness has accepted a decision at this ballot (W2).
    Accepted { id: TxId, ballot: Stamp, decision: Decision },
    /// The transaction is settled. `ballot` is the highest that the witness knows for it.
    Settled { id: TxId, outcome: Outcome, ballot: Stamp },
    /// The witness has forgotten the settled transactions whose ballots are at most this one.
    Floor(Stamp),
    /// Many settled transactions from the same run of a TM as `first`, packed. Only snapshots have it.
    Retained { first: TxId, gaps: Vec<u64> },
}

impl Record {
    /// The ids and outcomes in a [`Record::Retained`].
    pub fn unpack(first: TxId, gaps: &[u64]) -> impl Iterator<Item = (TxId, Outcome)> {
        crate::id_map::unpack_piece(first, gaps)
    }

    /// Whether messages must wait until the record is durable. They need not wait for a `Settled` or
    /// a `Floor`: a witness that loses one in a crash only remembers more than it has to.
    pub(crate) fn is_urgent(&self) -> bool {
        !matches!(self, Record::Settled { .. } | Record::Floor(_))
    }
}
