//! Runs a MariaDB or MySQL branch, from its first statement up to and including XA PREPARE.

use std::sync::Arc;

use mysql_async::prelude::{FromRow, Queryable};
use mysql_async::{Params, Row};

use super::error::{READ_ONLY_TRANSACTION, describe};
use super::server::Server;
use super::session::{Session, convert};
use super::{steps, syntax};
use crate::sql::branches::{Activity, Entry};
use crate::sql::pool::{CONNECT, Pooled};
use crate::sql::{Step, in_background};
use crate::{Error, Output, Vote};

/// A branch in MariaDB or MySQL: a database transaction that is part of an Assent transaction. Its
/// methods are those of the driver's [`Queryable`], with the driver's parameters, rows and errors.
///
/// These servers undo only the statement that fails, and would commit the rest. This type therefore
/// wraps the connection and sees every error: a call that fails or is cancelled aborts the Assent
/// transaction even if you ignore it. The participant closes the connection at the transaction's
/// deadline, or to break a deadlock.
pub struct MySqlWork {
    /// This is `None` only once the branch is over.
    attached: Option<Attached>,
    server: Arc<Server>,
    /// Whether anything has run inside the XA transaction.
    used: bool,
    /// The first failure of a call, which makes the branch vote no.
    failure: Option<Error>,
}

/// A branch's connection, with its entry in the table of branches. While the connection lives, a
/// prepared branch can be finished safely only on it.
pub(super) struct Attached {
    pub(super) entry: Entry,
    pub(super) session: Pooled<Session>,
}

/// Runs `$call`, a call of the driver that executes `$sql` on `$conn`, and passes its result
/// through `$convert`. Unless all of that succeeds, the branch is marked as failed.
macro_rules! watched {
    ($work:ident, $sql:ident, $conn:ident => $call:expr, $convert:expr) => {{
        let earlier = $work.enter();
        let result = async {
            $work.keep_shared_locks(&[$sql]).await?;
            let Session { conn: $conn, guard, .. } = $work.session();
            guard.call($call).await
        };
        let result = result.await.and_then($convert);
        $work.leave(earlier.or_else(|| result.as_ref().err().map(describe)));
        result
    }};
}

fn all<T: FromRow>(rows: Vec<Row>) -> mysql_async::Result<Vec<T>> {
    rows.into_iter().map(convert).collect()
}

fn first<T: FromRow>(row: Option<Row>) -> mysql_async::Result<Option<T>> {
    row.map(convert).transpose()
}

impl MySqlWork {
    /// Runs a prepared statement, and returns its rows.
    pub async fn exec<T: FromRow + Send + 'static>(
        &mut self,
        sql: &str,
        params: impl Into<Params> + Send,
    ) -> mysql_async::Result<Vec<T>> {
        watched!(self, sql, conn => conn.exec(&*syntax::for_driver(sql, conn), params), all)
    }

    /// Runs a prepared statement, and returns its first row.
    pub async fn exec_first<T: FromRow + Send + 'static>(
        &mut self,
        sql: &str,
        params: impl Into<Params> + Send,
    ) -> mysql_async::Result<Option<T>> {
        watched!(self, sql, conn => conn.exec_first(&*syntax::for_driver(sql, conn), params), first)
    }

    /// Runs a prepared statement, and drops its rows.
    pub async fn exec_drop(
        &mut self,
        sql: &str,
        params: impl Into<Params> + Send,
    ) -> mysql_async::Result<()> {
        watched!(self, sql, conn => conn.exec_drop(&*syntax::for_driver(sql, conn), params), Ok)
    }

    /// Runs a prepared statement once for each set of parameters.
    pub async fn exec_batch(
        &mut self,
        sql: &str,
        params: impl IntoIterator<Item: Into<Params> + Send, IntoIter: Send> + Send,
    ) -> mysql_async::Result<()> {
        watched!(self, sql, conn => conn.exec_batch(&*syntax::for_driver(sql, conn), params), Ok)
    }

    /// Runs SQL without parameters, and returns its rows.
    pub async fn query<T: FromRow + Send + 'static>(
        &mut self,
        sql: &str,
    ) -> mysql_async::Result<Vec<T>> {
        watched!(self, sql, conn => conn.query(sql), all)
    }

    /// Runs SQL without parameters, and returns its first row.
    pub async fn query_first<T: FromRow + Send + 'static>(
        &mut self,
        sql: &str,
    ) -> mysql_async::Result<Option<T>> {
        watched!(self, sql, conn => conn.query_first(sql), first)
    }

    /// Runs SQL without parameters, and drops its rows.
    pub async fn query_drop(&mut self, sql: &str) -> mysql_async::Result<()> {
        watched!(self, sql, conn => conn.query_drop(sql), Ok)
    }

    /// How many rows the last statement matched, whether or not it changed them.
    pub fn affected_rows(&self) -> u64 {
        self.attached.as_ref().map_or(0, |attached| attached.session.conn.affected_rows())
    }

    /// The `AUTO_INCREMENT` value that the last statement generated.
    pub fn last_insert_id(&self) -> Option<u64> {
        self.attached.as_ref()?.session.conn.last_insert_id()
    }

    pub(super) fn new(mut entry: Entry, session: Pooled<Session>, server: Arc<Server>) -> Self {
        entry.connected(session.id, &session.guard.closer, Activity::Idle);
        MySqlWork {
            attached: Some(Attached { entry, session }),
            server,
            used: false,
            failure: None,
        }
    }

    pub(super) fn entry(&self) -> &Entry {
        &self.attached.as_ref().expect("the session stays until the work is consumed").entry
    }

    fn session(&mut self) -> &mut Session {
        &mut self.attached.as_mut().expect("the session stays until the work is consumed").session
    }

    /// Begins a call. The branch counts as failed until `leave`, in case the call is cancelled.
    /// Returns the failure from before the call, if any.
    fn enter(&mut self) -> Option<Error> {
        self.entry().set(Activity::Running);
        let earlier = self.failure.clone();
        self.failure
            .get_or_insert_with(|| Error::rejected("a statement in the branch was cancelled"));
        earlier
    }

    /// Ends a call, and records the branch's first failure, if any.
    fn leave(&mut self, failure: Option<Error>) {
        self.entry().set(Activity::Idle);
        self.failure = failure;
    }

    /// Readies the branch for `statements`. At XA PREPARE, MariaDB releases shared locks unless the
    /// transaction is serializable. So if the first statements ask for a shared lock, the still
    /// empty transaction is restarted as serializable. Later on it is too late, and this only
    /// warns.
    async fn keep_shared_locks(&mut self, statements: &[&str]) -> mysql_async::Result<()> {
        let used = std::mem::replace(&mut self.used, true);
        let Session { facts, serializable, .. } = self.session();
        if !facts.mariadb || *serializable || !statements.iter().any(|s| syntax::locks_to_share(s))
        {
            return Ok(());
        }
        if used {
            self.server.dialer.shared.warnings.warn(
                "MariaDB lets go of a branch's shared locks when it prepares",
                "take the first of them in the branch's first statement, or use FOR UPDATE",
            );
            return Ok(());
        }
        let xid = self.server.xid(self.entry().id);
        let again = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; XA START";
        let session = self.session();
        session.serializable = true;
        session.run(&format!("XA END {xid}; XA ROLLBACK {xid}; {again} {xid}")).await
    }

    /// Runs a client's steps, whose results may take at most `bytes`.
    pub(super) async fn run(
        &mut self,
        steps: &[Step<'_>],
        bytes: usize,
    ) -> Result<Vec<Output>, Error> {
        let earlier = self.enter();
        let outputs = async {
            if let Some(outputs) = self.run_as_reads(steps, bytes).await? {
                return Ok(outputs);
            }
            self.keep_shared_locks(&steps.iter().map(|step| step.sql).collect::<Vec<_>>()).await?;
            steps::run(self.session(), steps, bytes).await.map_err(|failure| failure.error)
        };
        let outputs = outputs.await;
        self.leave(earlier.or_else(|| outputs.as_ref().err().cloned()));
        outputs
    }

    /// If the steps look like plain reads, runs them in a read-only transaction outside XA, so that
    /// the branch needs no second phase. Returns `None` if they must run inside XA after all, which
    /// includes the case that the server refuses one of them as a write.
    async fn run_as_reads(
        &mut self,
        steps: &[Step<'_>],
        bytes: usize,
    ) -> Result<Option<Vec<Output>>, Error> {
        let reads = |step: &Step| {
            syntax::first_word(step.sql) == "SELECT" && !syntax::locks_to_read(step.sql)
        };
        if self.used || self.session().serializable || !steps.iter().all(reads) {
            return Ok(None);
        }
        let xid = self.server.xid(self.entry().id);
        let session = self.session();
        session
            .run(&format!("XA END {xid}; XA ROLLBACK {xid}; START TRANSACTION READ ONLY"))
            .await?;
        let outputs = steps::run(session, steps, bytes).await;
        let back = session.run(&format!("ROLLBACK; XA START {xid}")).await;
        match outputs {
            Ok(outputs) => Ok(back.map(|()| Some(outputs))?),
            Err(failure) if failure.code == Some(READ_ONLY_TRANSACTION) => Ok(back.map(|()| None)?),
            Err(failure) => Err(failure.error),
        }
    }

    /// Prepares the branch. A yes vote comes with the connection, which the caller must keep in
    /// order to finish the branch. An error means that the branch may be prepared.
    pub(super) async fn vote(mut self) -> Result<(Vote, Option<Attached>), Error> {
        if let Some(failure) = self.failure.take() {
            return Ok((Vote::No(self.session().guard.closer.explain(failure)), None));
        }
        if !self.used {
            return Ok((Vote::ReadOnly, None));
        }
        self.entry().set(Activity::Running);
        let server = self.server.clone();
        let id = self.entry().id;
        let xid = server.xid(id);
        let session = self.session();
        let settings = server.dialer.finishing_settings(session);
        let mark = server.dialer.tables.mark(&server.ids, id, session.token);
        if let Err(error) = session.run(&format!("{settings}; {mark}; XA END {xid}")).await {
            return Ok((Vote::No(error.into()), None));
        }
        // From here on the branch may be prepared, so a failure is an error and never a no. The
        // connection is taken out of `self` so that a failure closes it, without a rollback.
        let mut attached = self.attached.take().expect("only this and `drop` take the session");
        let semi_sync = attached.session.run_on_primary(&format!("XA PREPARE {xid}")).await?;
        if semi_sync {
            let closer = &attached.session.guard.closer;
            tokio::select! {
                confirmed = server.await_replica(closer) => confirmed?,
                Some(reason) = closer.closed() => return Err(reason),
            }
        }
        attached.entry.set(Activity::Prepared);
        Ok((Vote::Yes(Vec::new()), Some(attached)))
    }
}

impl Drop for MySqlWork {
    fn drop(&mut self) {
        let Some(Attached { entry, mut session }) = self.attached.take() else { return };
        let server = self.server.clone();
        let xid = self.server.xid(entry.id);
        drop(entry);
        // If a call was cut short, the guard refuses these statements. The connection is then
        // closed and its session killed, which also rolls the branch back.
        in_background(async move {
            let rollback = async {
                // After a deadlock XA END fails, and XA ROLLBACK is still needed.
                let _ = session.run(&format!("XA END {xid}")).await;
                session.run(&format!("XA ROLLBACK {xid}")).await
            };
            if let Ok(Ok(())) = tokio::time::timeout(CONNECT, rollback).await {
                server.recycle(session).await;
            }
        });
    }
}
