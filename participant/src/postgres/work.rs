//! A PostgreSQL branch, until it is prepared.

use std::ops::Deref;
use std::sync::Once;

use futures_util::FutureExt;
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{Client, Row, Statement};

use super::error::explain;
use super::receipt::{Origin, Receipt};
use super::session::{ROLLBACK_GRACE, Session, check_in};
use super::steps::{Failure, Pipeline, send};
use super::waits;
use crate::sql::branches::{Activity, Entry};
use crate::sql::pool::Pooled;
use crate::sql::{Budget, Step, in_background, lock};
use crate::{CauseKind, Error, NewBranch, Output, Vote};

const BEGIN: &str = "BEGIN READ WRITE";

/// Keeps a service's own SQL from ending the branch. COMMIT runs a held cursor's query, and this
/// one fails, so the COMMIT rolls back. Closing the cursor before PREPARE fails in any other
/// transaction, and in one that has failed, where PREPARE would roll back and report no error.
const GUARD: &str = "DECLARE assent_guard CURSOR WITH HOLD FOR \
    SELECT pg_catalog.current_setting('COMMIT is not allowed in an Assent branch')";

/// Reads what the receipt needs, and takes the lock that shows the branch's age.
const PROBE: &str = "SELECT pg_catalog.pg_current_xact_id_if_assigned()::text::int8, \
    (pg_catalog.pg_current_wal_insert_lsn() - '0/0')::int8, \
    pg_catalog.current_setting('synchronous_standby_names') <> '', \
    pg_catalog.pg_advisory_xact_lock_shared($1)";

/// Gives an xid to a branch that wrote nothing but must still last until the outcome. The lock that
/// shows its age, whose key is the argument, does not count.
const XID_IF_NEEDED: &str = "SELECT CASE \
    WHEN pg_catalog.current_setting('transaction_isolation') = 'serializable' \
        OR EXISTS (SELECT FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() \
            AND locktype <> 'virtualxid' AND mode <> 'AccessShareLock' \
            AND (locktype <> 'advisory' OR (classid::int8 << 32) | objid::int8 <> $1)) \
    THEN pg_catalog.pg_current_xact_id()::text::int8 END";

/// A PostgreSQL transaction that is part of an Assent one. It dereferences to the driver's
/// [`Client`].
///
/// An error from the server aborts the Assent transaction even if it is ignored, unless you roll
/// back to a savepoint. So do `COMMIT` and `ROLLBACK`. At the deadline, or to end a deadlock, the
/// connection is closed.
pub struct PostgresWork {
    /// `None` only once the branch is over.
    open: Option<(Entry, Pooled<Session>)>,
    /// The key of the lock that shows the branch's age.
    age: i64,
    /// BEGIN is sent with the first statement, which saves a round trip.
    begun: Once,
    /// Done once the service has had the client.
    guarded: Once,
    /// What the probe has read after the last commands, if they left the transaction healthy.
    probed: Option<Probed>,
    /// Whether a call was cancelled or timed out, so that the connection must not be used again.
    spent: bool,
}

#[derive(Clone, Copy)]
struct Probed {
    xid: Option<i64>,
    origin: Origin,
}

impl Probed {
    fn read(session: &Session, row: Result<Row, tokio_postgres::Error>) -> Result<Probed, Error> {
        let read = row.and_then(|row| {
            let (position, replicated) = (row.try_get(1)?, row.try_get(2)?);
            Ok(Probed {
                xid: row.try_get(0)?,
                origin: Origin { run: session.run, position, replicated },
            })
        });
        read.map_err(explain)
    }
}

impl PostgresWork {
    pub(super) fn new(branch: &NewBranch, mut entry: Entry, session: Pooled<Session>) -> Self {
        entry.connected(session.pid, &session.closer, Activity::Lent);
        PostgresWork {
            open: Some((entry, session)),
            age: waits::key(branch.age),
            begun: Once::new(),
            guarded: Once::new(),
            probed: None,
            spent: false,
        }
    }

    /// Like [`Client::prepare`], but the statement is kept with the pooled connection, which saves
    /// later branches a round trip.
    pub async fn prepare_cached(&self, sql: &str) -> Result<Statement, tokio_postgres::Error> {
        self.guard();
        self.session().cached(sql).await
    }

    fn open(&self) -> &(Entry, Pooled<Session>) {
        self.open.as_ref().expect("the session stays until the work is consumed")
    }

    pub(super) fn entry(&self) -> &Entry {
        &self.open().0
    }

    fn session(&self) -> &Session {
        &self.open().1
    }

    /// Queues the guard and ignores the reply. If BEGIN fails the session stays read-only, and if
    /// the guard fails it cannot be closed.
    fn guard(&self) {
        self.guarded.call_once(|| {
            let mut begin = "";
            self.begun.call_once(|| begin = BEGIN);
            let age = format!("SELECT pg_catalog.pg_advisory_xact_lock_shared({})", self.age);
            let sql = format!("{begin}; {GUARD}; {age}");
            let _ = self.session().client.batch_execute(&sql).now_or_never();
        });
    }

    /// Runs a client's steps, whose results may have so many `bytes`.
    pub(super) async fn run(
        &mut self,
        steps: &[Step<'_>],
        bytes: usize,
    ) -> Result<Vec<Output>, Error> {
        let first = !self.begun.is_completed();
        self.begun.call_once(|| ());
        self.entry().set(Activity::Running);
        (self.probed, self.spent) = (None, true); // These stand if the call is dropped.
        let mut result = self.attempt(steps, bytes, first).await;
        if let Err(Failure::Outdated) = result {
            lock(&self.session().shapes).clear();
            if first && self.session().roll_back().await {
                result = Box::pin(self.attempt(steps, bytes, first)).await;
            }
        }
        let result = result.map_err(|failure| self.session().closer.explain(failure.into()));
        self.spent = result.as_ref().is_err_and(|error| error.kind() == CauseKind::Timeout);
        let (outputs, probed) = result?;
        self.probed = Some(probed);
        Ok(outputs)
    }

    async fn attempt(
        &self,
        steps: &[Step<'_>],
        bytes: usize,
        begin: bool,
    ) -> Result<(Vec<Output>, Probed), Failure> {
        let (session, budget) = (self.session(), Budget::new(bytes));
        let probe = session.cached(PROBE).await.map_err(explain)?;
        let mut pipeline = Pipeline::new(session, &budget);
        if begin {
            pipeline.own(BEGIN).await;
        }
        for step in steps {
            pipeline.step(step).await?;
        }
        let row = send(async { session.client.query_one(&probe, &[&self.age]).await }).await;
        // The driver holds back later replies until the probe's has been taken.
        let (outputs, row) = tokio::try_join!(pipeline.outputs(), row.map(Ok))?;
        Ok((outputs, Probed::read(session, row)?))
    }

    /// Shows that the transaction is still the branch's own and has not failed, and returns its
    /// receipt unless it only read.
    async fn receipt(&self) -> Result<Option<Receipt>, Error> {
        let (session, client) = (self.session(), &self.session().client);
        if let Some(reason) = session.closer.reason() {
            return Err(reason);
        }
        let Probed { mut xid, origin } = match self.probed {
            _ if !self.begun.is_completed() => return Ok(None),
            _ if self.guarded.is_completed() => {
                let unguard = send(client.batch_execute("CLOSE assent_guard")).await;
                let probe =
                    async { client.query_one(&session.cached(PROBE).await?, &[&self.age]).await };
                let (unguarded, row) = tokio::join!(unguard, probe);
                unguarded.map_err(|error| match error.code() {
                    Some(&SqlState::IN_FAILED_SQL_TRANSACTION) => {
                        Error::rejected("a statement in the branch failed (SQLSTATE 25P02)")
                    }
                    Some(&SqlState::INVALID_CURSOR_NAME) => Error::invalid(
                        "the branch's own SQL ended its transaction: remove COMMIT and ROLLBACK",
                    ),
                    _ => explain(error),
                })?;
                Probed::read(session, row)?
            }
            Some(probed) => probed,
            None => return Err(Error::rejected("a command in the branch failed")),
        };
        if xid.is_none() {
            let probe = session.cached(XID_IF_NEEDED).await.map_err(explain)?;
            let row = client.query_one(&probe, &[&self.age]).await;
            xid = row.and_then(|row| row.try_get(0)).map_err(explain)?;
        }
        Ok(xid.map(|xid| Receipt { xid, origin: Some(origin) }))
    }

    /// Prepares the branch as `gid`.
    pub(super) async fn vote(mut self, gid: &str) -> Result<Vote, Error> {
        self.entry().set(Activity::Running);
        let receipt = match self.receipt().await {
            Ok(Some(receipt)) => receipt,
            Ok(None) => return Ok(Vote::ReadOnly),
            Err(error) => return Ok(Vote::No(self.session().closer.explain(error))),
        };
        // From here a drop closes the connection, since PREPARE may be under way.
        self.spent = true;
        // Deferred triggers run first, while the branch's role and settings still hold. The reset
        // comes before PREPARE, so that neither decides who may finish the branch, or how durable
        // it is. An error in any of these statements skips the rest.
        let session = self.session();
        let reset = session.reset();
        let sql = format!("SET CONSTRAINTS ALL IMMEDIATE; {reset}; PREPARE TRANSACTION '{gid}'");
        match session.replicate(&sql).await? {
            Ok(rows) => {
                if session.is_clean(&rows)
                    && let Some((entry, session)) = self.open.take()
                {
                    drop(entry);
                    check_in(session);
                }
                Ok(Vote::Yes(receipt.write()))
            }
            // Only a plain error shows that nothing is prepared under this id. A request to cancel
            // can be answered after PREPARE has taken effect.
            Err(error)
                if error.as_db_error().is_some_and(|db| {
                    db.parsed_severity() == Some(Severity::Error)
                        && ![SqlState::DUPLICATE_OBJECT, SqlState::QUERY_CANCELED]
                            .contains(db.code())
                }) =>
            {
                self.spent = false;
                Ok(Vote::No(explain(error)))
            }
            Err(error) => Err(session.explain(error)),
        }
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
        let Some((entry, session)) = self.open.take().filter(|_| !self.spent) else { return };
        drop(entry);
        if self.guarded.is_completed() {
            // The service's error may have come from a statement that a change of schema broke.
            session.clear_cache();
        }
        in_background(async move {
            // Replies come in order, so after this one nothing is under way.
            if let Ok(true) = tokio::time::timeout(ROLLBACK_GRACE, session.roll_back()).await {
                check_in(session);
            }
        });
    }
}
