//! A PostgreSQL branch, until it is prepared.

use std::future::poll_fn;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Once};
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::maybe_done;
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{Client, Row, Statement};

use super::session::{Dialer, Session, explain};
use super::text::{self, Value};
use crate::sql::pool::Pooled;
use crate::sql::{Budget, ROLLBACK_GRACE, Step, Task, during, in_background};
use crate::{BranchId, CauseKind, Error, NewBranch, Output, Revoker, Vote};

const BEGIN: &str = "BEGIN READ WRITE";

/// Keeps a service's own SQL from ending the branch. COMMIT runs a held cursor's query, and this
/// one fails, so the COMMIT rolls back. Closing the cursor before PREPARE fails in any other
/// transaction, and in one that has failed, where PREPARE would roll back and report no error.
const GUARD: &str = "DECLARE assent_guard CURSOR WITH HOLD FOR \
                     SELECT current_setting('COMMIT is not allowed in an Assent branch')";

/// Deferred triggers run first, while the service's role and settings still hold.
const UNGUARD: &str = "CLOSE assent_guard; SET CONSTRAINTS ALL IMMEDIATE";

/// Undoes what a service may have done to the session. A branch that was prepared under another
/// role could not be finished.
const RESET: &str = "RESET ROLE; RESET ALL; SELECT pg_advisory_unlock_all()";

const XID: &str = "SELECT pg_current_xact_id_if_assigned()::text::int8";

/// Gives an xid to a branch that wrote nothing but must still last until the outcome.
const XID_IF_NEEDED: &str = "SELECT CASE \
    WHEN current_setting('transaction_isolation') = 'serializable' OR EXISTS (SELECT FROM pg_locks \
        WHERE pid = pg_backend_pid() AND locktype <> 'virtualxid' AND mode <> 'AccessShareLock') \
    THEN pg_current_xact_id()::text::int8 END";

/// A PostgreSQL transaction that is part of an Assent one. It dereferences to the driver's
/// [`Client`].
///
/// An error from the server aborts the Assent transaction even if it is ignored, unless you roll
/// back to a savepoint. So do `COMMIT` and `ROLLBACK`. At the deadline the connection is closed.
pub struct PostgresWork {
    pub(super) id: BranchId,
    /// `None` only once the branch is over.
    session: Option<Pooled<Session>>,
    dialer: Arc<Dialer>,
    /// BEGIN is sent with the first statement, which saves a round trip.
    begun: Once,
    /// Done once the service has had the client.
    guarded: Once,
    /// The xid, if commands have been seen to leave the transaction healthy and with one.
    xid: Option<i64>,
    _deadline: Task,
}

/// Polls a call of the driver once, which queues its request behind those before it.
async fn send<F: Future>(call: F) -> impl Future<Output = F::Output> {
    let mut call = Box::pin(maybe_done(call));
    poll_fn(|cx| Poll::Ready(call.poll_unpin(cx).is_ready())).await;
    async move {
        call.as_mut().await;
        Pin::as_mut(&mut call).take_output().expect("the call has just finished")
    }
}

fn xid_of(row: Result<Row, tokio_postgres::Error>) -> Result<Option<i64>, Error> {
    row.and_then(|row| row.try_get(0)).map_err(explain)
}

impl PostgresWork {
    pub(super) fn new(branch: &NewBranch, session: Pooled<Session>, dialer: Arc<Dialer>) -> Self {
        let driver = session.driver.0.clone();
        PostgresWork {
            id: branch.id,
            session: Some(session),
            dialer,
            begun: Once::new(),
            guarded: Once::new(),
            xid: None,
            _deadline: Task::at(branch.deadline, async move { driver.abort() }),
        }
    }

    /// Like [`Client::prepare`], but the statement is kept with the pooled connection, which saves
    /// later branches a round trip.
    pub async fn prepare_cached(&self, sql: &str) -> Result<Statement, tokio_postgres::Error> {
        self.guard();
        self.session().cached(sql).await
    }

    /// Closes the connection, as the deadline does.
    pub(super) fn revoker(&self) -> Revoker {
        let driver = self.session().driver.0.clone();
        Box::new(move || driver.abort())
    }

    fn session(&self) -> &Session {
        self.session.as_ref().expect("the session stays until the work is consumed")
    }

    /// Queues `sql` and ignores its reply. If BEGIN fails the session stays read-only, and if the
    /// guard fails it cannot be closed.
    fn post(&self, sql: &str) {
        let _ = self.session().client.batch_execute(sql).now_or_never();
    }

    fn guard(&self) {
        self.guarded.call_once(|| {
            let mut begin = "";
            self.begun.call_once(|| begin = BEGIN);
            self.post(&format!("{begin}; {GUARD}"));
        });
    }

    /// Runs all steps in one round trip, once their statements are cached.
    pub(super) async fn run(
        &mut self,
        steps: &[Step<'_>],
        budget: Budget,
    ) -> Result<Vec<Output>, Error> {
        let result = self.pipeline(steps, budget).await;
        if result.as_ref().is_err_and(|error| error.kind() == CauseKind::Invalid) {
            self.session().clear_cache();
        }
        self.xid = result.as_ref().ok().and_then(|(_, xid)| *xid);
        Ok(result?.0)
    }

    async fn pipeline(
        &self,
        steps: &[Step<'_>],
        mut budget: Budget,
    ) -> Result<(Vec<Output>, Option<i64>), Error> {
        let session = self.session();
        let (client, probe) = (&session.client, session.cached(XID).await.map_err(explain)?);
        let mut statements = Vec::with_capacity(steps.len());
        for step in steps {
            let statement = session.cached(step.sql).await.map_err(explain);
            let checked = statement.and_then(|s| step.check_args(s.params().len()).map(|()| s));
            statements.push(checked.map_err(|error| during(step.name, &error))?);
        }
        let mut first = false;
        self.begun.call_once(|| first = true);
        let begin = send(async { if first { client.batch_execute(BEGIN).await } else { Ok(()) } });
        let (begin, mut calls) = (begin.await, Vec::with_capacity(steps.len()));
        for (step, statement) in steps.iter().zip(&statements) {
            let args: Vec<Value> = step.args.iter().map(|arg| Value::Text(arg)).collect();
            calls.push(send(client.query_raw(statement, args)).await);
        }
        let xid = send(client.query_one(&probe, &[])).await;

        begin.await.map_err(explain)?;
        let mut results = Vec::with_capacity(steps.len());
        for (step, call) in steps.iter().zip(calls) {
            let rows = match call.await {
                Ok(stream) => text::collect(step, stream, &mut budget).await,
                Err(error) => Err(explain(error)),
            };
            results.push(rows.map_err(|error| during(step.name, &error))?);
        }
        let (xid, mut outputs) = (xid_of(xid.await)?, Vec::with_capacity(steps.len()));
        for (step, rows) in steps.iter().zip(&results) {
            outputs.push(text::render(client, rows).await.map_err(|e| during(step.name, &e))?);
        }
        Ok((outputs, xid))
    }

    /// Shows that the transaction is still the branch's own and has not failed, and returns its
    /// xid unless it only read.
    async fn seal(&self) -> Result<Option<i64>, Error> {
        let (session, mut xid) = (self.session(), self.xid);
        if self.guarded.is_completed() {
            let unguard = format!("{UNGUARD}; {RESET}; {}", self.dialer.settings);
            let unguard = send(session.client.batch_execute(&unguard)).await;
            let probe = async { session.client.query_one(&session.cached(XID).await?, &[]).await };
            let (unguarded, probe) = tokio::join!(unguard, probe);
            unguarded.map_err(|error| match error.code() {
                Some(&SqlState::IN_FAILED_SQL_TRANSACTION) => {
                    Error::rejected("a statement in the branch failed (SQLSTATE 25P02)")
                }
                Some(&SqlState::INVALID_CURSOR_NAME) => Error::invalid(
                    "the branch's own SQL ended its transaction: remove COMMIT and ROLLBACK",
                ),
                _ => explain(error),
            })?;
            xid = xid_of(probe)?;
        }
        if xid.is_none() && self.begun.is_completed() {
            let probe = session.cached(XID_IF_NEEDED).await.map_err(explain)?;
            xid = xid_of(session.client.query_one(&probe, &[]).await)?;
        }
        Ok(xid)
    }

    /// Prepares the branch as `gid`. A yes has the xid as its receipt.
    pub(super) async fn vote(mut self, gid: &str) -> Result<Vote, Error> {
        let xid = match self.seal().await {
            Ok(Some(xid)) => xid,
            Ok(None) => return Ok(Vote::ReadOnly),
            Err(error) => return Ok(Vote::No(error)),
        };
        // From here a drop closes the connection, since PREPARE may be under way.
        let session = self.session.take().expect("only this and `drop` take the session");
        let prepared = session.client.batch_execute(&format!("PREPARE TRANSACTION '{gid}'")).await;
        let vote = match prepared {
            _ if session.unreplicated.load(Ordering::SeqCst) => {
                return Err(Error::unavailable("the wait for a synchronous standby was cancelled"));
            }
            Ok(()) => Vote::Yes(super::receipt(xid)),
            // Only a plain error shows that nothing is prepared under this id.
            Err(error)
                if error.as_db_error().is_some_and(|db| {
                    db.parsed_severity() == Some(Severity::Error)
                        && db.code() != &SqlState::DUPLICATE_OBJECT
                }) =>
            {
                Vote::No(explain(error))
            }
            Err(error) => return Err(explain(error)),
        };
        drop(self); // Its deadline must not close the connection under the next branch.
        session.release();
        Ok(vote)
    }
}

impl Deref for PostgresWork {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.guard();
        &self.session().client
    }
}

impl Drop for PostgresWork {
    fn drop(&mut self) {
        let Some(session) = self.session.take() else { return };
        let mut rollback = String::from("ROLLBACK");
        if self.guarded.is_completed() {
            rollback += &format!("; {RESET}; {}", self.dialer.settings);
            // The service's error may have come from a statement that a change of schema broke.
            session.clear_cache();
        }
        in_background(async move {
            // Replies come in order, so after this one nothing is under way.
            let rollback = session.client.batch_execute(&rollback);
            if let Ok(Ok(())) = tokio::time::timeout(ROLLBACK_GRACE, rollback).await {
                session.release();
            }
        });
    }
}
