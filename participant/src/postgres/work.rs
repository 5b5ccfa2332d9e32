//! Runs a PostgreSQL branch, from BEGIN up to and including PREPARE TRANSACTION.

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

/// Declares a cursor that keeps a service's own SQL from ending the branch unnoticed.
///
/// COMMIT runs the query of a cursor that is declared WITH HOLD. This query fails, so a COMMIT
/// rolls back instead. Assent closes the cursor before PREPARE, which fails if the service has
/// begun a different transaction. It also fails if the transaction has failed, in which case
/// PREPARE would roll back without reporting an error.
pub(super) const GUARD: &str = "DECLARE assent_guard CURSOR WITH HOLD FOR \
    SELECT pg_catalog.current_setting('an Assent branch needs BEGIN before it, and allows no COMMIT')";

/// Reads what the receipt needs, and takes the lock that shows the branch's age.
const PROBE: &str = "SELECT pg_catalog.pg_current_xact_id_if_assigned()::text::int8, \
    (pg_catalog.pg_current_wal_insert_lsn() - '0/0')::int8, \
    pg_catalog.current_setting('synchronous_standby_names') <> '', \
    pg_catalog.pg_advisory_xact_lock_shared($1)";

/// Assigns an xid to a branch that wrote nothing but must still be prepared, because it is
/// serializable or holds a lock that must last until the outcome. The age lock, whose key is the
/// argument, does not count.
const XID_IF_NEEDED: &str = "SELECT CASE \
    WHEN pg_catalog.current_setting('transaction_isolation') = 'serializable' \
        OR EXISTS (SELECT FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() \
            AND locktype <> 'virtualxid' AND mode <> 'AccessShareLock' \
            AND (locktype <> 'advisory' OR (classid::int8 << 32) | objid::int8 <> $1)) \
    THEN pg_catalog.pg_current_xact_id()::text::int8 END";

/// A branch in PostgreSQL: a database transaction that is part of an Assent transaction. It
/// dereferences to the driver's [`Client`].
///
/// An error from the server aborts the Assent transaction even if you ignore it, unless you roll
/// back to a savepoint. Running `COMMIT` or `ROLLBACK` aborts it too. The participant closes the
/// connection at the transaction's deadline, or to break a deadlock.
pub struct PostgresWork {
    /// This is `None` only once the branch is over.
    open: Option<Open>,
    /// The key of the lock that shows the branch's age.
    age: i64,
    /// Completed once BEGIN has been sent. It goes out with the first statement, to save a round
    /// trip.
    begun: Once,
    /// Completed once [`GUARD`] has been sent, which happens when a service first uses the client.
    guarded: Once,
    /// What [`PROBE`] read after the last commands, if they succeeded.
    probed: Option<Probed>,
    /// Whether a call was cancelled or timed out, so that the connection must not be used again.
    must_close: bool,
}

/// A branch's entry in the table of branches, and its connection. The entry is dropped first.
struct Open {
    entry: Entry,
    session: Pooled<Session>,
}

/// The result of [`PROBE`].
#[derive(Clone, Copy)]
struct Probed {
    /// The server assigns an xid only to a transaction that has written.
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
            open: Some(Open { entry, session }),
            age: waits::key(branch.age),
            begun: Once::new(),
            guarded: Once::new(),
            probed: None,
            must_close: false,
        }
    }

    /// Like [`Client::prepare`], but the statement is kept with the pooled connection, which saves
    /// later branches a round trip.
    pub async fn prepare_cached(&self, sql: &str) -> Result<Statement, tokio_postgres::Error> {
        self.guard();
        self.session().cached(sql).await
    }

    fn open(&self) -> &Open {
        self.open.as_ref().expect("the session stays until the work is consumed")
    }

    pub(super) fn entry(&self) -> &Entry {
        &self.open().entry
    }

    fn session(&self) -> &Session {
        &self.open().session
    }

    /// Queues BEGIN, [`GUARD`] and the age lock, the first time that it is called.
    ///
    /// It is safe to ignore the reply. If BEGIN fails, the session stays read-only. If the guard
    /// fails, closing its cursor fails later, and the branch votes no.
    fn guard(&self) {
        self.guarded.call_once(|| {
            let mut begin = "";
            self.begun.call_once(|| begin = BEGIN);
            let age = format!("SELECT pg_catalog.pg_advisory_xact_lock_shared({})", self.age);
            let sql = format!("{begin}; {GUARD}; {age}");
            let _ = self.session().client.batch_execute(&sql).now_or_never();
        });
    }

    /// Runs a client's steps, whose results may take at most `bytes`.
    pub(super) async fn run(
        &mut self,
        steps: &[Step<'_>],
        bytes: usize,
    ) -> Result<Vec<Output>, Error> {
        let first = !self.begun.is_completed();
        self.begun.call_once(|| ());
        self.entry().set(Activity::Running);
        // These values remain if the future is dropped before it finishes.
        self.probed = None;
        self.must_close = true;
        let mut result = self.attempt(steps, bytes, first).await;
        if let Err(Failure::Outdated) = result {
            lock(&self.session().shapes).clear();
            // The steps can run again only if the rollback loses no earlier work of this branch.
            if first && self.session().roll_back().await {
                result = Box::pin(self.attempt(steps, bytes, first)).await;
            }
        }
        let result = result.map_err(|failure| self.session().closer.explain(failure.into()));
        self.must_close = result.as_ref().is_err_and(|error| error.kind() == CauseKind::Timeout);
        let (outputs, probed) = result?;
        self.probed = Some(probed);
        Ok(outputs)
    }

    /// Sends BEGIN if `begin` is set, then the steps, and then [`PROBE`].
    async fn attempt(
        &self,
        steps: &[Step<'_>],
        bytes: usize,
        begin: bool,
    ) -> Result<(Vec<Output>, Probed), Failure> {
        let session = self.session();
        let budget = Budget::new(bytes);
        let probe = session.cached(PROBE).await.map_err(explain)?;
        let mut pipeline = Pipeline::new(session, &budget);
        if begin {
            pipeline.own(BEGIN).await;
        }
        for step in steps {
            pipeline.step(step).await?;
        }
        let row = send(async { session.client.query_one(&probe, &[&self.age]).await }).await;
        // Both are awaited together, because the driver holds back later replies until the probe's
        // has been taken, and formatting the outputs may need such replies.
        let (outputs, row) = tokio::try_join!(pipeline.outputs(), row.map(Ok))?;
        Ok((outputs, Probed::read(session, row)?))
    }

    /// Checks that the transaction is still the branch's own and has not failed. Returns its
    /// receipt, or `None` if it is read-only and need not be prepared.
    async fn receipt(&self) -> Result<Option<Receipt>, Error> {
        let session = self.session();
        let client = &session.client;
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

    /// Prepares the branch under the global id `gid`. An error means that it may be prepared.
    pub(super) async fn vote(mut self, gid: &str) -> Result<Vote, Error> {
        self.entry().set(Activity::Running);
        let receipt = match self.receipt().await {
            Ok(Some(receipt)) => receipt,
            Ok(None) => return Ok(Vote::ReadOnly),
            Err(error) => return Ok(Vote::No(self.session().closer.explain(error))),
        };
        // From here on, dropping the work closes the connection, because PREPARE may be under way.
        self.must_close = true;
        // Deferred triggers run first, while the branch's role and settings still apply. The reset
        // comes before PREPARE, so that the branch's role does not decide who may finish it, and
        // its settings do not decide how durable it is. An error in any statement skips the rest.
        let session = self.session();
        let reset = session.reset();
        let sql = format!("SET CONSTRAINTS ALL IMMEDIATE; {reset}; PREPARE TRANSACTION '{gid}'");
        match session.replicate(&sql).await? {
            Ok(rows) => {
                if session.is_clean(&rows)
                    && let Some(Open { entry, session }) = self.open.take()
                {
                    drop(entry);
                    check_in(session);
                }
                Ok(Vote::Yes(receipt.write()))
            }
            // The branch votes no only if the error shows that nothing is prepared under this id. A
            // duplicate id shows the opposite, and a cancellation or a lost session can be reported
            // after PREPARE has taken effect.
            Err(error)
                if error.as_db_error().is_some_and(|db| {
                    db.parsed_severity() == Some(Severity::Error)
                        && ![SqlState::DUPLICATE_OBJECT, SqlState::QUERY_CANCELED]
                            .contains(db.code())
                }) =>
            {
                self.must_close = false;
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
        // If the connection must be closed, this drops it, and the server rolls the branch back.
        let Some(Open { entry, session }) = self.open.take().filter(|_| !self.must_close) else {
            return;
        };
        drop(entry);
        if self.guarded.is_completed() {
            // The service may have failed on a cached statement that a change of schema broke.
            session.clear_cache();
        }
        in_background(async move {
            // Replies come in order, so once the rollback is answered no earlier call is under way.
            if let Ok(true) = tokio::time::timeout(ROLLBACK_GRACE, session.roll_back()).await {
                check_in(session);
            }
        });
    }
}
