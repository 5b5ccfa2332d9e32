//! What a client hears.

use assent_core::TxStatus;

use crate::{Cause, CauseKind, Name, Output, State, TxId};

/// A transaction that has committed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed {
    /// Its id.
    pub id: TxId,
    /// What each added command returned, in order. Outputs are not logged, so this is empty if
    /// the TM was lost on the way, or if the commit was a repeat.
    pub outputs: Vec<Output>,
    /// Participants that had not applied the commit within `timeouts.apply`. They will;
    /// [`Client::wait`](crate::Client::wait) waits for that.
    pub pending: Vec<Name>,
}

/// Where a transaction stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Its id.
    pub id: TxId,
    /// Its outcome, or that there is none to tell.
    pub state: State,
    /// Why it aborted, or why nobody knows. Only the TM that decided an abort knows its cause.
    pub cause: Option<Cause>,
    /// Participants that have yet to apply the outcome.
    pub pending: Vec<Name>,
}

impl From<TxStatus> for Status {
    fn from(TxStatus { id, state, cause, pending, .. }: TxStatus) -> Status {
        Status { id, state, cause, pending }
    }
}

/// Why a call did not succeed. Only [`Unknown`](Error::Unknown) and [`Expired`](Error::Expired)
/// leave it open whether the transaction happened.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The transaction happened nowhere, and never will.
    #[error("transaction {id} aborted{}", cause.as_ref().map(|c| format!(" by {c}")).unwrap_or_default())]
    #[non_exhaustive]
    Aborted {
        /// The transaction.
        id: TxId,
        /// Who aborted it and why, unless the TM that knew has gone.
        cause: Option<Cause>,
    },
    /// The transaction may have committed, or may yet. Do not run it again under a new id: ask for
    /// its [status](crate::Client::status).
    #[error("the outcome of transaction {id} is unknown: {reason}")]
    #[non_exhaustive]
    Unknown {
        /// The transaction.
        id: TxId,
        /// The last thing that went wrong.
        reason: String,
    },
    /// The transaction is over, and older than the cluster remembers.
    #[error("transaction {id} is too old for its outcome to be known (timeouts.retention)")]
    #[non_exhaustive]
    Expired {
        /// The transaction.
        id: TxId,
    },
    /// The request is wrong. It started nothing.
    #[error("{0}")]
    Invalid(String),
    /// No node could serve the request. It started nothing.
    #[error("{0}")]
    Unavailable(String),
    /// The credential is missing, wrong, or does not allow the request. It started nothing.
    #[error("{0}")]
    Denied(String),
}

impl Error {
    /// Whether the work certainly did not happen, and may succeed in a new transaction.
    pub fn is_retryable(&self) -> bool {
        let passing = [CauseKind::Conflict, CauseKind::Timeout, CauseKind::Unavailable];
        match self {
            Error::Aborted { cause, .. } => {
                cause.as_ref().is_none_or(|c| passing.contains(&c.kind))
            }
            Error::Unavailable(_) => true,
            _ => false,
        }
    }
}
