//! Finishes a *detached* branch: one whose original connection this process does not have, because
//! it has restarted, or because a service has joined the branch.

use std::time::Duration;

use super::error::{ROLLED_BACK, UNKNOWN_XID, code};
use super::server::Server;
use super::tables::{Marker, Writer};
use crate::sql::Verb;
use crate::{BranchId, Error};

/// How long to wait for InnoDB to detach a branch from a session that otherwise appears to have
/// ended. If XA COMMIT arrives in that gap, MariaDB answers OK without committing, and hides the
/// branch until the server restarts. A joined branch is detached sooner, as [`join`](super::join) explains.
const DETACH_DELAY: Duration = Duration::from_millis(200);

/// The result of an attempt to finish a branch.
pub(super) struct Finished {
    /// What the branch's marker shows afterwards.
    pub(super) marker: Marker,
    /// Whether the branch still existed when the attempt began.
    pub(super) was_there: bool,
}

impl Server {
    /// Runs XA COMMIT or XA ROLLBACK if the branch still exists, and reads its marker to see how it
    /// has ended. It fails if the branch is still locked afterwards.
    pub(super) async fn finish_detached(
        &self,
        verb: Verb,
        id: BranchId,
    ) -> Result<Finished, Error> {
        let tables = &self.dialer.tables;
        let ids = &self.ids;
        let mut session = self.finishing_session().await?;
        let mut marker = tables.marker(&mut session, ids, id).await?;
        // A service can prepare a joined branch without its marker. That can only be rolled back.
        let is_unmarked = marker != Marker::Locked
            && verb == Verb::Rollback
            && self.is_prepared(&mut session, id).await?;
        let was_there = marker == Marker::Locked || is_unmarked;
        if was_there {
            let writer = tables.writer(&mut session, ids, id).await?;
            // The session that has the branch may be a service's or a live replica's, so it is never
            // killed.
            if let Writer::Session(token) = writer
                && let Some(holder) = session.find(token).await?
            {
                session.release();
                return Err(Error::unavailable(format!(
                    "connection {holder} still has the branch: wait until its process finishes the \
                     branch or the server ends that connection"
                )));
            }
            if is_unmarked || !writer.is_service(id) {
                let closer = session.guard.closer.clone();
                session.release();
                tokio::time::sleep(DETACH_DELAY).await;
                session = self.finishing_session().await?;
                // The search for a holder is valid only on the server where it ran. If the participant
                // has moved to another server since, the first connection has been closed.
                closer.reason().map_or(Ok(()), Err)?;
            }
            session.run(&self.dialer.wait_out_backups()).await?;
            match session.run(&format!("XA {verb} {}", self.xid(id))).await {
                Err(error) if !matches!(code(&error), Some(UNKNOWN_XID | ROLLED_BACK)) => {
                    return Err(error.into());
                }
                // Neither OK nor "unknown XID" proves how the branch ended. Only its marker does.
                _ => {}
            }
            marker = tables.marker(&mut session, ids, id).await?;
        }
        if is_unmarked && self.is_prepared(&mut session, id).await? {
            session.release();
            return Err(Error::unavailable(format!(
                "a service's connection still has {}: have it close that connection",
                self.xid(id)
            )));
        }
        let semi_sync = session.run_on_primary("DO 0").await?;
        let closer = session.guard.closer.clone();
        session.release();
        if marker == Marker::Locked {
            return Err(Error::unavailable(format!(
                "XA {verb} {} has left the branch locked: if this lasts and XA RECOVER does not \
                 list it, restart the database server",
                self.xid(id)
            )));
        }
        // If the database replica lacked the commit, a failover would bring the branch back as
        // prepared, perhaps after the witnesses have forgotten its outcome.
        if semi_sync && marker == Marker::Committed {
            self.await_replica(&closer).await?;
        }
        Ok(Finished { marker, was_there })
    }
}
