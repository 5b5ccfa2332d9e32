//! The results and errors that the client returns.

use assent_core::TxStatus;

use crate::{Cause, CauseKind, Name, Output, State, TxId};

/// A transaction that has committed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed {
    /// The transaction's id.
    pub id: TxId,
    /// What each added command returned, in the order in which they were added.
    ///
    /// The cluster does not store outputs. This is therefore empty if the client lost its TM during
    /// the commit, or if the id had been committed before.
    pub outputs: Vec<Output>,
    /// The participants that had not applied the commit within `timeouts.apply`. They will apply it
    /// later, and [`Client::wait`](crate::Client::wait) waits until they have.
    pub pending: Vec<Name>,
}

/// What a TM knows about a transaction.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The transaction's id.
    pub id: TxId,
    /// The outcome, if the TM knows it. Otherwise this is [`State::Pending`] while the TM that
    /// issued the id is still at work, or [`State::Unknown`] while too few nodes answer.
    pub state: State,
    /// Why the transaction aborted, or why its outcome is unknown. Only the TM that decided an
    /// abort knows its cause, so an abort may have none.
    pub cause: Option<Cause>,
    /// The participants that have yet to apply the outcome.
    pub pending: Vec<Name>,
    /// True if the state is [`State::Pending`] because nobody has yet asked to commit the id.
    pub open: bool,
}

impl From<TxStatus> for Status {
    fn from(TxStatus { id, state, cause, pending, open, .. }: TxStatus) -> Status {
        Status { id, state, cause, pending, open }
    }
}

/// Why a call did not succeed.
///
/// From a commit, only [`Unknown`](Error::Unknown) and [`Expired`](Error::Expired) leave open
/// whether the transaction committed. That holds for a [resumed](crate::Client::resume) one too.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The transaction aborted. It took effect on no participant, and never will.
    #[error("transaction {id} aborted{}", cause.as_ref().map(|c| format!(" by {c}")).unwrap_or_default())]
    #[non_exhaustive]
    Aborted {
        /// The transaction's id.
        id: TxId,
        /// Which node aborted the transaction, and why. This is `None` if the TM that knew is gone.
        cause: Option<Cause>,
    },
    /// The transaction may have committed, or may still commit. Do not run it again under a new id:
    /// ask for its [status](crate::Client::status).
    #[error(
        "the outcome of transaction {id} is unknown: {reason}; ask for its status before you run the work again"
    )]
    #[non_exhaustive]
    Unknown {
        /// The transaction's id.
        id: TxId,
        /// The last thing that went wrong.
        reason: String,
    },
    /// The transaction is over, but it is older than `timeouts.retention`, so the cluster no longer
    /// knows whether it committed. Only the participants' data can tell you.
    #[error(
        "transaction {id} is too old for its outcome to be known (timeouts.retention): check the participants' data to see whether it committed"
    )]
    #[non_exhaustive]
    Expired {
        /// The transaction's id.
        id: TxId,
    },
    /// The request is invalid, for the reason given. It started nothing.
    #[error("{0}")]
    Invalid(String),
    /// No node could serve the request. It started nothing, and you can try again later.
    #[error("{0}")]
    Unavailable(String),
    /// The credential is missing, wrong, or does not allow the request. It started nothing.
    #[error("{0}")]
    Denied(String),
}

impl Error {
    /// Returns true if the work certainly did not take effect, and may succeed in a new
    /// transaction.
    ///
    /// That holds for [`Unavailable`](Error::Unavailable), and for an abort whose cause is a
    /// conflict, a timeout, an unavailable node or not known.
    pub fn is_retryable(&self) -> bool {
        let transient = [CauseKind::Conflict, CauseKind::Timeout, CauseKind::Unavailable];
        match self {
            Error::Aborted { cause, .. } => {
                cause.as_ref().is_none_or(|c| transient.contains(&c.kind))
            }
            Error::Unavailable(_) => true,
            _ => false,
        }
    }
}
