//! Branches that a service runs on a MariaDB or MySQL connection of its own: the statements that it runs, and
//! the checks that stand in for the participant's own work.
//!
//! The participant finishes a joined branch from another session, which is safe only once InnoDB has let go of
//! it. When a session merely ends, nothing that an ordinary account can see shows that moment, and
//! [`finish`](super::finish) must pause. So the statements make XA PREPARE itself detach the branch, and hold a
//! named lock until it has returned. A joined branch that is listed while that lock is free needs no pause.

use std::time::{Duration, Instant};

use assent_core::Templates;

use super::MySql;
use super::server::Server;
use super::session::Session;
use super::tables::Writer;
use crate::sql::NOT_PREPARED;
use crate::{BranchId, Error};

/// The receipt of a joined branch. It is not empty, because an empty one commits no joined branch (J8).
pub(super) const RECEIPT: [u8; 1] = [1];

/// How long a vote waits for the service's last statement, and how often it looks.
const LAST_STATEMENT: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Duration = Duration::from_millis(10);

pub(super) const NO_MARKER: &str = "the joined branch was prepared without its marker row: run every \
    statement of `after`, and stop at the first error";

pub(super) const LOCKED: &str = "the table of markers is locked, so the branch cannot be checked";

impl Writer {
    /// Whether a service wrote the marker of this branch.
    pub(super) fn is_service(self, id: BranchId) -> bool {
        self == Writer::Session(Templates::token(id))
    }
}

impl Server {
    /// The names of the locks by which a service's statements recognise this participant's server. They follow
    /// a failover, and the service needs no privilege to see them. One of the replicas holds the first, and the
    /// second covers the moment after that replica has died.
    fn beacons(&self) -> [String; 2] {
        let store = format!("assent-store-{:012x}", self.ids.store_id);
        [store, format!("assent-process-{}", self.process)]
    }

    /// Takes those of the [`beacons`](Self::beacons) that are free. `session` must be the watcher's.
    pub(super) async fn light_beacons(&self, session: &mut Session) -> Result<(), Error> {
        let take = |name| format!("IF(IS_FREE_LOCK('{name}'), GET_LOCK('{name}', 0), 0)");
        Ok(session.run(&format!("DO {}", self.beacons().map(take).join(", "))).await?)
    }

    /// Builds the statements that a service runs around its work.
    pub(super) async fn templates(
        &self,
        session: &mut Session,
        participant: &str,
    ) -> Result<Templates, Error> {
        let schema: String = session.first("SELECT HEX(DATABASE())").await?.unwrap_or_default();
        let [store, process] = self.beacons();
        let xid = format!("'{}','{}'", self.ids.template(), self.ids.qualifier);
        let (lock_wait, idle) = self.dialer.branch_timeouts();
        let lock_wait = lock_wait.map_or("{timeout_s}".into(), |seconds| seconds.to_string());
        let mariadb = session.facts.mariadb;
        // An ordinary account cannot turn this on for its session.
        let detaches = "IF(@@xa_detach_on_prepare, @@sql_mode, \
                        'Assent needs xa_detach_on_prepare = ON in the settings of this server')";
        // J4. The server refuses a message as a mode, and quotes it. SQL has no plainer way to fail.
        let check = format!(
            "SET SESSION sql_mode = IF(HEX(DATABASE()) = '{schema}' \
             AND COALESCE(IS_USED_LOCK('{store}'), IS_USED_LOCK('{process}')) IS NOT NULL, {}, \
             'this is not the database that the Assent participant {participant} is connected to')",
            if mariadb { "@@sql_mode" } else { detaches }
        );
        let limits =
            format!("SESSION innodb_lock_wait_timeout = {lock_wait}, wait_timeout = {idle}");
        let settings = match mariadb {
            true => format!("SET {limits}"),
            false => format!(
                "SET @assent_lock_wait = @@innodb_lock_wait_timeout, @assent_idle = @@wait_timeout, \
                 {limits}"
            ),
        };
        // The savepoint is gone if the work has ended the branch, or the driver has connected again. The marker
        // would otherwise commit by itself, and pass for evidence of a commit.
        let before =
            vec![check, settings, format!("XA START {xid}"), "SAVEPOINT assent_guard".into()];
        let mut after = vec![
            "RELEASE SAVEPOINT assent_guard".into(),
            "DO GET_LOCK('assent-{token}', 0)".into(),
            self.dialer.tables.mark_template(&self.ids),
            format!("XA END {xid}"),
        ];
        // This is how mysqlbinlog has MariaDB detach a branch. It also spoils the session's CONNECTION_ID(), so
        // the service must close the connection.
        after.extend(mariadb.then(|| "SET SESSION pseudo_slave_mode = 1".into()));
        after.extend([format!("XA PREPARE {xid}"), "DO RELEASE_LOCK('assent-{token}')".into()]);
        let restore =
            "SET SESSION innodb_lock_wait_timeout = @assent_lock_wait, wait_timeout = @assent_idle";
        after.extend((!mariadb).then(|| restore.into()));
        Ok(Templates { before, after, close: mariadb })
    }

    /// Who wrote the marker of a branch, if the server lists that branch as prepared.
    pub(super) async fn writer_of_prepared(
        &self,
        session: &mut Session,
        id: BranchId,
    ) -> Result<Option<Writer>, Error> {
        if !self.is_prepared(session, id).await? {
            return Ok(None);
        }
        self.dialer.tables.writer(session, &self.ids, id).await.map(Some)
    }

    /// Checks a joined branch. The result is `false` if the service has yet to run its last statement.
    async fn check_joined(&self, session: &mut Session, id: BranchId) -> Result<bool, Error> {
        let refusal = match self.writer_of_prepared(session, id).await? {
            None => NOT_PREPARED,
            Some(Writer::Unknown) => LOCKED,
            Some(writer) if !writer.is_service(id) => NO_MARKER,
            Some(_) if self.dialer.tables.visible(session, &self.ids, id).await?.is_some() => {
                "the joined branch's marker row was committed outside the branch: stop at the first error"
            }
            Some(_) => return Ok(session.find(Templates::token(id)).await?.is_none()),
        };
        Err(Error::unavailable(refusal))
    }
}

impl MySql {
    /// Returns the receipt of a joined branch, if it is durably prepared with its marker, and detached.
    pub(super) async fn vote_on_joined(&self, id: BranchId) -> Result<Vec<u8>, Error> {
        let server = &self.server;
        server.dialer.shared.require_durable()?;
        let give_up = Instant::now() + LAST_STATEMENT;
        loop {
            let mut session = server.finishing_session().await?;
            let checked = server.check_joined(&mut session, id).await;
            let semi_sync = session.run_on_primary("DO 0").await?;
            let closer = session.guard.closer.clone();
            session.release();
            if checked? {
                if semi_sync {
                    server.await_replica(&closer).await?;
                }
                self.seen.prepared(id, true);
                return Ok(RECEIPT.into());
            } else if Instant::now() >= give_up {
                return Err(Error::unavailable(
                    "the service's connection still has the joined branch: run every statement of \
                     `after` before the commit",
                ));
            }
            tokio::time::sleep(LOOK_AGAIN).await;
        }
    }
}
