//! Commits and rolls back prepared branches, and finds out how a branch ended if it is no longer
//! prepared.

use tokio_postgres::SimpleQueryRow;
use tokio_postgres::error::SqlState;

use super::Untouched;
use super::receipt::{Lineage, Receipt, ServerState};
use super::server::{Listed, SYNCHRONOUS, Server};
use super::session::{Session, field, is_true, known};
use crate::error::REPAIR;
use crate::sql::Verb;
use crate::{BranchId, Ending, Error};

/// Whether anyone may have tried to commit a branch before the current call.
#[derive(Clone, Copy, PartialEq, Eq)]
enum EarlierCommit {
    /// This process prepared the branch, and has seen no attempt to end it.
    NotTried,
    Possible,
}

/// What the server's commit log shows about a branch that is not prepared.
enum Status {
    Committed {
        /// Whether the server has a synchronous standby, which must confirm the commit.
        synchronous: bool,
    },
    Aborted,
    /// The server has truncated its commit log for transactions this old.
    Dropped,
    /// The server never had the branch.
    Lost,
    /// The xid has committed, but it may have been another transaction's.
    Unproven,
}

impl Server {
    /// Commits a branch. If it is not prepared, this uses the receipt to find out how it ended.
    /// `untouched` is there if this process has voted on the branch, and has seen no attempt to end it.
    pub(super) async fn commit(
        &self,
        session: &Session,
        id: BranchId,
        receipt: Option<Receipt>,
        untouched: Option<&Untouched>,
    ) -> Result<Ending, Error> {
        let (earlier, is_there, role) = match untouched {
            Some(untouched) => (EarlierCommit::NotTried, true, untouched.role.clone()),
            None => {
                let listed = self.list(session).await?;
                let found = listed.iter().find(|branch| branch.id == id);
                (EarlierCommit::Possible, found.is_some(), found.and_then(Listed::role))
            }
        };
        // J8. Another replica may have committed the branch, which frees its id, and a service may then have
        // prepared its work under that id a second time. Only the xid shows that.
        let may_be_rerun = untouched.is_none_or(|untouched| untouched.is_joined);
        let xid = receipt.filter(|_| may_be_rerun).map(|receipt| receipt.xid);
        if is_there && self.finish(session, Verb::Commit, id, role, xid).await? {
            return Ok(Ending::Done);
        }
        let damaged =
            |how: &str| Ok(Ending::Damaged(format!("'{}' {how}. {REPAIR}", self.gid(id))));
        let Some(receipt) = receipt else {
            return damaged("is not prepared, and nothing shows that it committed");
        };
        match status(session, receipt, earlier).await? {
            Status::Committed { synchronous } => {
                // Whoever committed the branch may not have waited for the standby. If the standby
                // lacked the commit, a failover would bring the branch back as prepared, perhaps
                // after the witnesses have forgotten its outcome.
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

    /// Rolls a branch back. `receipt` is `Some` if this process has seen the branch prepared.
    pub(super) async fn abort(
        &self,
        session: &Session,
        id: BranchId,
        receipt: Option<Receipt>,
    ) -> Result<Ending, Error> {
        if self.finish(session, Verb::Rollback, id, None, None).await? {
            return Ok(Ending::Done);
        }
        let Some(receipt) = receipt else {
            // The rollback may have overtaken a PREPARE that will still succeed. So this ends any
            // session that is running that PREPARE, waits for it to go, and rolls back again. A
            // PREPARE that has not yet reached the server is left for a later scan. The role is
            // reset because only the role that logged in may see and end its sessions.
            let fence = format!(
                "SET LOCAL ROLE NONE; SELECT pg_terminate_backend(pid, 2000) FROM pg_stat_activity \
                 WHERE state = 'active' AND usename = session_user AND pid <> pg_backend_pid() \
                 AND strpos(query, 'PREPARE ' || 'TRANSACTION ''{}''') > 0",
                self.gid(id)
            );
            session.ask(&fence).await?;
            let found = self.finish(session, Verb::Rollback, id, None, None).await?;
            return Ok(if found { Ending::Done } else { Ending::Gone });
        };
        Ok(match status(session, receipt, EarlierCommit::Possible).await? {
            Status::Aborted => Ending::Done,
            Status::Dropped | Status::Lost | Status::Unproven => Ending::Gone,
            Status::Committed { .. } => Ending::Damaged(format!(
                "'{}' was committed, but the outcome is abort. {REPAIR}",
                self.gid(id)
            )),
        })
    }

    /// Runs COMMIT PREPARED or ROLLBACK PREPARED, and returns whether the branch was prepared. `role`
    /// is the role to switch to, if the caller knows that it needs one. With an `xid`, no other
    /// transaction counts as the branch.
    async fn finish(
        &self,
        session: &Session,
        verb: Verb,
        id: BranchId,
        role: Option<String>,
        xid: Option<i64>,
    ) -> Result<bool, Error> {
        let sql = format!("{verb} PREPARED '{}'", self.gid(id));
        let mut result = replicate_as(session, role, xid, &sql).await?;
        // Only the role that prepared a branch may finish it, and this session may have another. Or the
        // check of the xid has failed, which does not say why.
        let doubts = [SqlState::INSUFFICIENT_PRIVILEGE, SqlState::IN_FAILED_SQL_TRANSACTION];
        if result.as_ref().is_err_and(|e| e.code().is_some_and(|code| doubts.contains(code))) {
            let listed = self.list(session).await?;
            let is_it = |b: &&Listed| b.id == id && xid.is_none_or(|xid| xid == b.receipt.xid);
            let Some(branch) = listed.iter().find(is_it) else { return Ok(false) };
            branch.require_finishable()?;
            result = replicate_as(session, branch.role(), xid, &sql).await?;
        }
        match result {
            Ok(_) => Ok(true),
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_OBJECT) => Ok(false),
            Err(error) => Err(session.explain(error)),
        }
    }
}

type Replicated = Result<Result<Vec<SimpleQueryRow>, tokio_postgres::Error>, Error>;

/// Does [`Session::replicate`], unless `xid` is given and that transaction has ended.
///
/// COMMIT PREPARED takes no condition. So a check goes out with it, and its failure leaves the session in a
/// failed transaction, where the server refuses `sql`. Awaiting the check first would let a pause of this
/// process make it stale.
async fn replicate_if(session: &Session, xid: Option<i64>, sql: &str) -> Replicated {
    let Some(xid) = xid else { return session.replicate(sql).await };
    let check = format!(
        "BEGIN; SELECT 1 / CASE pg_catalog.pg_xact_status('{xid}') WHEN 'in progress' THEN 1 ELSE 0 END; END"
    );
    let (checked, finished) = tokio::join!(biased; session.execute(&check), session.replicate(sql));
    if checked.is_err()
        && let Err(error) = session.execute("ROLLBACK").await
    {
        session.closer.close(error);
    }
    finished
}

/// Does [`replicate_if`], and switches to `role` for that one statement.
async fn replicate_as(
    session: &Session,
    role: Option<String>,
    xid: Option<i64>,
    sql: &str,
) -> Replicated {
    let Some(role) = role else { return replicate_if(session, xid, sql).await };
    session.execute(&format!("SET ROLE {role}")).await?;
    let finished = replicate_if(session, xid, sql).await;
    if let Err(error) = session.execute(&format!("RESET ROLE; {}", session.login)).await {
        // The session may still have the other role, so it must not be used again.
        session.closer.close(error);
    }
    finished
}

/// Looks the receipt's xid up in the commit log, and decides whether the answer is about the
/// branch.
async fn status(
    session: &Session,
    receipt: Receipt,
    earlier: EarlierCommit,
) -> Result<Status, Error> {
    // The third column tells a promotion from crash recovery, and needs no clock: only a standby
    // asks a primary for WAL, and a server forgets that it did at any restart or crash.
    let xid = receipt.xid;
    let sql = format!(
        "SELECT pg_current_wal_insert_lsn() - '0/0', pg_last_wal_replay_lsn() - '0/0', \
            pg_last_wal_receive_lsn() IS NOT NULL, \
            {SYNCHRONOUS}, CASE WHEN '{xid}' < pg_snapshot_xmax(pg_current_snapshot()) \
                THEN pg_xact_status('{xid}') ELSE 'not over' END"
    );
    let row = session.ask_one(&sql).await?;
    let lineage = receipt.lineage(&ServerState {
        run: session.run,
        position: known(&row, 0)?,
        recovered: field(&row, 1)?,
        promoted: is_true(&row, 2),
    });
    match (lineage, field::<String>(&row, 4)?.as_deref()) {
        (Lineage::Lost, _) | (_, Some("not over")) => Ok(Status::Lost),
        (_, Some("aborted")) => Ok(Status::Aborted),
        (Lineage::Unknown, None | Some("committed")) => Ok(Status::Unproven),
        // Nobody has asked to commit the branch, so the xid must have been reused.
        (Lineage::Presumed, Some("committed")) if earlier == EarlierCommit::NotTried => {
            Ok(Status::Unproven)
        }
        (_, None) => Ok(Status::Dropped),
        (_, Some("committed")) => Ok(Status::Committed { synchronous: is_true(&row, 3) }),
        (_, Some(status)) => Err(Error::unavailable(format!("xid {xid} is {status}"))),
    }
}
