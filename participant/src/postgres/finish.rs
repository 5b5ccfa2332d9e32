//! Committing and rolling back prepared branches, and finding out how one has ended.

use tokio_postgres::error::SqlState;

use super::receipt::{Lineage, Present, Receipt};
use super::server::{SYNCHRONOUS, Server};
use super::session::{Session, field, is_true, known};
use crate::{BranchId, Ending, Error};

/// What a server says of a branch that it does not have prepared.
enum Status {
    /// With whether the commit has yet to be confirmed on a synchronous standby.
    Committed {
        synchronous: bool,
    },
    Aborted,
    /// The log of transactions this old has been dropped.
    Dropped,
    /// The server never had the branch.
    Lost,
    /// The xid has committed, but it may have been another transaction's.
    Unproven,
}

impl Server {
    /// `untouched` says that, for all this process has seen, nobody has tried to commit the branch.
    pub(super) async fn commit(
        &self,
        session: &Session,
        id: BranchId,
        receipt: Option<Receipt>,
        untouched: bool,
    ) -> Result<Ending, Error> {
        if self.finish(session, "COMMIT", id).await? {
            return Ok(Ending::Done);
        }
        let damaged = |how: &str| Ok(Ending::Damaged(format!("'{}' {how}", self.gid(id))));
        let Some(receipt) = receipt else {
            return damaged("is not prepared, and nothing shows that it committed");
        };
        match status(session, receipt, untouched).await? {
            Status::Committed { synchronous } => {
                // Whoever committed it may not have waited for the standby. After a failover the
                // branch would be prepared again, with its outcome forgotten.
                if synchronous {
                    session.await_standby().await?;
                }
                Ok(Ending::Done)
            }
            Status::Dropped => Ok(Ending::Gone),
            Status::Aborted => damaged("was rolled back or lost, but the outcome is commit"),
            Status::Lost => damaged(
                "is lost: a failover or a restore has taken the database back to an earlier state",
            ),
            Status::Unproven => damaged(
                "may be lost: the database has failed over or was restored, and nothing shows that it \
                 had the branch then",
            ),
        }
    }

    /// `receipt` is there if this process has seen the branch prepared.
    pub(super) async fn abort(
        &self,
        session: &Session,
        id: BranchId,
        receipt: Option<Receipt>,
    ) -> Result<Ending, Error> {
        if self.finish(session, "ROLLBACK", id).await? {
            return Ok(Ending::Done);
        }
        let Some(receipt) = receipt else {
            // The rollback may have overtaken a PREPARE, which would then succeed. So end any
            // session that is still at it, and wait for it to go. A PREPARE that has not even
            // reached the server is left for a later scan. Only the role that has logged in may
            // see and end its sessions.
            let fence = format!(
                "SET LOCAL ROLE NONE; SELECT pg_terminate_backend(pid, 2000) FROM pg_stat_activity \
                 WHERE state = 'active' AND usename = session_user AND pid <> pg_backend_pid() \
                 AND strpos(query, 'PREPARE ' || 'TRANSACTION ''{}''') > 0",
                self.gid(id)
            );
            session.ask(&fence).await?;
            let found = self.finish(session, "ROLLBACK", id).await?;
            return Ok(if found { Ending::Done } else { Ending::Gone });
        };
        Ok(match status(session, receipt, false).await? {
            Status::Aborted => Ending::Done,
            Status::Dropped | Status::Lost | Status::Unproven => Ending::Gone,
            Status::Committed { .. } => Ending::Damaged(format!(
                "'{}' was committed, but the outcome is abort",
                self.gid(id)
            )),
        })
    }

    /// Runs COMMIT or ROLLBACK PREPARED, and returns whether the branch was there.
    async fn finish(&self, session: &Session, verb: &str, id: BranchId) -> Result<bool, Error> {
        let sql = format!("{verb} PREPARED '{}'", self.gid(id));
        let mut result = session.replicate(&sql).await?;
        if result.as_ref().is_err_and(|e| e.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE)) {
            // Only the role that prepared a branch may finish it, and that need not be the one
            // which a new session has.
            let listed = self.list(session).await?;
            let Some(branch) = listed.iter().find(|branch| branch.id == id) else {
                return Ok(false);
            };
            session.execute(&format!("SET ROLE {}", branch.owner)).await?;
            let finished = session.replicate(&sql).await;
            if let Err(error) = session.execute(&format!("RESET ROLE; {}", session.login)).await {
                session.closer.close(error);
            }
            result = finished?;
        }
        match result {
            Ok(_) => Ok(true),
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_OBJECT) => Ok(false),
            Err(error) => Err(session.explain(error)),
        }
    }
}

async fn status(session: &Session, receipt: Receipt, untouched: bool) -> Result<Status, Error> {
    // A standby replays commits that are later than its own start, and a recovery from a crash
    // never does. When only the server's sessions crash, its statistics show the new start.
    let xid = receipt.xid;
    let sql = format!(
        "SELECT pg_current_wal_insert_lsn() - '0/0', pg_last_wal_replay_lsn() - '0/0', \
            pg_last_xact_replay_timestamp() > greatest(pg_postmaster_start_time(), stats_reset), \
            {SYNCHRONOUS}, CASE WHEN '{xid}' < pg_snapshot_xmax(pg_current_snapshot()) \
                THEN pg_xact_status('{xid}') ELSE 'not over' END \
        FROM pg_stat_archiver"
    );
    let row = session.ask_one(&sql).await?;
    let lineage = receipt.lineage(&Present {
        run: session.run,
        position: known(&row, 0)?,
        recovered: field(&row, 1)?,
        promoted: is_true(&row, 2),
    });
    match (lineage, field::<String>(&row, 4)?.as_deref()) {
        (Lineage::Lost, _) | (_, Some("not over")) => Ok(Status::Lost),
        (_, Some("aborted")) => Ok(Status::Aborted),
        (Lineage::Unknown, None | Some("committed")) => Ok(Status::Unproven),
        // A commit that nobody has asked for is another transaction's.
        (Lineage::Presumed, Some("committed")) if untouched => Ok(Status::Unproven),
        (_, None) => Ok(Status::Dropped),
        (_, Some("committed")) => Ok(Status::Committed { synchronous: is_true(&row, 3) }),
        (_, Some(status)) => Err(Error::unavailable(format!("xid {xid} is {status}"))),
    }
}
