//! Joining a transaction with a database connection of the caller's own.

use assent_core::{RefusalKind, Reply, Request};
use tokio::time::Instant;

use crate::client::{ask, to_error};
use crate::session::wire;
use crate::{Client, Error, JoinedBranch, State, Status, Transaction, TxId};

impl Client {
    /// Adds a branch to the transaction `id`, for you to run on your own connection to the database
    /// of `participant`. That participant then votes on the branch, and commits or rolls it back.
    ///
    /// Use this in a service that was given the id in a [header](crate::header). The transaction's
    /// own caller can use [`Transaction::join`].
    ///
    /// # Errors
    ///
    /// After any error, abort the transaction. Do not join again: a branch is given out only once,
    /// and the transaction cannot commit if its statements never arrived.
    ///
    /// Returns [`Error::Invalid`] if the participant is unknown, cannot be joined or has been joined
    /// already, or if the commit has begun. Returns [`Error::Aborted`] if the transaction has
    /// aborted, as at its timeout, and [`Error::Unavailable`] if its TM or the participant is down.
    pub async fn join(&self, id: TxId, participant: &str) -> Result<JoinedBranch, Error> {
        self.join_with_key(id, participant, "").await
    }

    /// Like [`join`](Self::join), for a transaction that needs several branches of one participant.
    /// Each must have its own `key`, of at most 128 bytes.
    ///
    /// The branches do not see each other's changes, and can block on each other's locks.
    pub async fn join_with_key(
        &self,
        id: TxId,
        participant: &str,
        key: &str,
    ) -> Result<JoinedBranch, Error> {
        let participant = participant.parse().map_err(|e| Error::Invalid(format!("{e}")))?;
        let request = wire(Request::Join { id, participant, key: key.into() });
        let connect = self.timeouts().connect;
        let tms = self.tms().reach(Some(id), Instant::now() + connect).await.map_err(to_error)?;
        // J3. The request is sent once. The limit allows for a TM that passes it on to the owner.
        let refusal = match ask(&tms[0], request, 3 * connect).await.map_err(Error::Unavailable)? {
            Reply::Joined(branch) => return Ok(branch),
            Reply::Refused(refusal) => refusal,
            _ => return Err(Error::Unavailable(format!("{} gave no branch", tms[0].name))),
        };
        Err(match refusal.kind {
            RefusalKind::Invalid => Error::Invalid(refusal.message),
            RefusalKind::Busy | RefusalKind::Unavailable => Error::Unavailable(refusal.message),
            // Only an abort makes it right to run the work again, so no other state gets a retryable error.
            RefusalKind::Closed => match self.status(id).await? {
                Status { state: State::Aborted, cause, .. } => Error::Aborted { id, cause },
                _ => Error::Invalid(refusal.message),
            },
        })
    }
}

impl Transaction {
    /// Adds a branch for you to run on your own connection to the database of `participant`. It
    /// fails as [`Client::join`] does.
    pub async fn join(&self, participant: &str) -> Result<JoinedBranch, Error> {
        self.client().join(self.id(), participant).await
    }
}
