//! Finishing a branch whose connection this process does not have.

use std::time::Duration;

use super::error::{UNKNOWN_XID, code};
use super::ledger::Marker;
use super::server::Server;
use crate::{BranchId, Error};

/// How long a session is given to let go of its branch in InnoDB, after all else shows that it has
/// gone. MariaDB answers an XA COMMIT in that gap with OK, and hides the branch until it restarts.
const DETACH: Duration = Duration::from_millis(200);

impl Server {
    /// Runs XA COMMIT or XA ROLLBACK if the branch is still there. Returns what its marker then
    /// shows, and whether it was.
    pub(super) async fn finish_detached(
        &self,
        verb: &str,
        id: BranchId,
    ) -> Result<(Marker, bool), Error> {
        let (ledger, ids) = (&self.dialer.ledger, &self.ids);
        let mut session = self.finisher().await?;
        let mut marker = ledger.marker(&mut session, ids, id).await?;
        let was_there = marker == Marker::Locked;
        if was_there {
            let holder = match ledger.writer(&mut session, ids, id).await? {
                Some(token) => session.find(token).await?,
                None => None,
            };
            let closer = session.guard.closer.clone();
            session.release();
            // It may be a live replica's, so it is never killed.
            if let Some(holder) = holder {
                return Err(Error::unavailable(format!(
                    "connection {holder} still has the branch"
                )));
            }
            tokio::time::sleep(DETACH).await;
            session = self.finisher().await?;
            closer.reason().map_or(Ok(()), Err)?; // The holder was looked for on this server.
            session.run(&self.dialer.wait_out_backups()).await?;
            match session.run(&format!("XA {verb} {}", self.xid(id))).await {
                Err(error) if code(&error) != Some(UNKNOWN_XID) => return Err(error.into()),
                _ => {} // Neither answer proves anything.
            }
            marker = ledger.marker(&mut session, ids, id).await?;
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
        // After a failover, a commit that the replica lacks would be prepared again, with its
        // outcome forgotten.
        if semi_sync && marker == Marker::Committed {
            self.await_replica(&closer).await?;
        }
        Ok((marker, was_there))
    }
}
