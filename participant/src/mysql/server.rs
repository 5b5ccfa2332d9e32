//! The connection pools for one MariaDB or MySQL database, and the queries that the resource, its
//! branches and its background tasks share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::dial::{BRIEF_WAITS, Dialer, Examined, Purpose};
use super::error::{UNKNOWN_THREAD, code};
use super::session::Session;
use super::{syntax, waits};
use crate::sql::branches::Snapshot;
use crate::sql::deadlock::Wait;
use crate::sql::ids::Ids;
use crate::sql::pool::{CONNECT, Pool, Pooled};
use crate::sql::startup::Checked;
use crate::sql::watch::{Shared, Watched};
use crate::sql::{FirstWord, in_background, require_same_store_id};
use crate::{BranchId, CauseKind, Error};

/// The pause between two attempts to kill the session of a connection that Assent has closed.
const KILL_AGAIN: Duration = Duration::from_secs(1);

pub(super) struct Server {
    pub(super) dialer: Arc<Dialer>,
    pub(super) ids: Ids,
    /// The connections for branches.
    pub(super) working: Arc<Pool<Session>>,
    /// The connections for finishing branches and for recovery.
    pub(super) reserved: Arc<Pool<Session>>,
    /// `timeouts.max_transaction`, after which the server ends an idle session by itself.
    pub(super) max_transaction: Duration,
    /// The start time of the last write that a database replica has confirmed.
    pub(super) confirmed: tokio::sync::Mutex<Option<Instant>>,
    /// A random number that tells this process from the participant's other replicas.
    pub(super) process: u64,
    /// A reference to this server, for the tasks that it spawns.
    pub(super) me: std::sync::Weak<Server>,
}

/// A connection that has just been taken from a pool and shown to lead to a primary.
pub(super) struct CheckedOut {
    pub(super) session: Pooled<Session>,
    /// Whether the server has semi-synchronous replication on.
    pub(super) semi_sync: bool,
}

impl Server {
    /// Returns the branch's XA id, quoted for SQL.
    pub(super) fn xid(&self, id: BranchId) -> String {
        format!("'{}','{}'", self.ids.write(id), self.ids.qualifier)
    }

    /// Opens a connection whose session will be killed if its closer is used.
    async fn connect(&self, purpose: Purpose) -> Result<Session, Error> {
        let session = self.dialer.connect(purpose, Some(self.ids.store_id), CONNECT).await?;
        // Closing the socket would not be enough: a service may still hold it, and a session that
        // waits for a lock or for a database replica does not notice that it has closed.
        let closed = session.guard.closer.closed();
        let server = self.me.clone();
        let token = session.token;
        in_background(async move {
            if closed.await.is_some()
                && let Some(server) = server.upgrade()
            {
                server.kill(token).await;
            }
        });
        Ok(session)
    }

    /// Kills the session that has `token`, if it exists on the server that the URL now leads to. It
    /// retries until the server would have ended an idle session by itself.
    fn kill(&self, token: u64) -> futures_util::future::BoxFuture<'_, ()> {
        let kill = move || async move {
            let mut session = self.finishing_session().await?;
            if let Some(id) = session.find(token).await?
                && let Err(error) = session.run(&format!("KILL CONNECTION {id}")).await
                && code(&error) != Some(UNKNOWN_THREAD)
            {
                return Err(error.into());
            }
            session.release();
            Ok::<(), Error>(())
        };
        let until_done = async move {
            while let Err(error) = kill().await {
                if self.reserved.is_closed() {
                    break;
                }
                self.shared().warnings.warn("cannot end a closed connection's session yet", error);
                sleep(KILL_AGAIN).await;
            }
        };
        Box::pin(async move { _ = timeout(self.max_transaction, until_done).await })
    }

    /// Takes a connection from the pool for `purpose`, and runs the SQL in `first` on it. If that
    /// fails on a connection that may have died while it was idle, it tries another.
    pub(super) async fn session(&self, purpose: Purpose, first: &str) -> Result<CheckedOut, Error> {
        let pool = if purpose == Purpose::Branches { &self.working } else { &self.reserved };
        loop {
            let mut session = pool.get(|| self.connect(purpose)).await?;
            match session.run_on_primary(first).await {
                Ok(semi_sync) => return Ok(CheckedOut { session, semi_sync }),
                Err(error) if session.reused && error.kind() != CauseKind::Invalid => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Takes a connection for finishing or recovery. A database can be dropped and created again
    /// while a connection stays open, so this checks the store id every time.
    pub(super) async fn finishing_session(&self) -> Result<Pooled<Session>, Error> {
        let mut session = self.session(Purpose::Upkeep, BRIEF_WAITS).await?.session;
        require_same_store_id(
            self.ids.store_id,
            self.dialer.tables.read_store_id(&mut session).await?,
        )?;
        Ok(session)
    }

    /// Resets a connection whose branch is over and returns it to the pool. If it cannot be reset,
    /// it is closed.
    pub(super) async fn recycle(&self, mut session: Pooled<Session>) {
        match timeout(CONNECT, self.dialer.reset(&mut session)).await {
            Ok(Ok(true)) => session.release(),
            // This disconnects properly, because the server logs a warning for each connection that
            // is merely dropped.
            Ok(Ok(false)) => _ = timeout(CONNECT, session.take().conn.disconnect()).await,
            _ => {}
        }
    }

    /// Lists the prepared branches of the participants whose id formats are in `ids`.
    pub(super) async fn prepared(
        session: &mut Session,
        ids: &[Ids],
    ) -> Result<Vec<BranchId>, Error> {
        let rows = session.rows("XA RECOVER").await.map_err(|error| match code(&error) {
            // These are the two errors that MySQL gives for a missing privilege.
            Some(1227 | 1401) => Error::invalid(
                "this account may not list prepared branches: GRANT XA_RECOVER_ADMIN ON *.* to it",
            ),
            _ => error.into(),
        })?;
        let ours = |(_, length, _, data): &(i64, usize, usize, Vec<u8>)| {
            let (first, qualifier) = str::from_utf8(data).ok()?.split_at_checked(*length)?;
            ids.iter().find(|ids| ids.qualifier == qualifier)?.read(first)
        };
        Ok(rows.iter().filter_map(ours).collect())
    }

    /// Whether the server lists the branch as prepared.
    pub(super) async fn is_prepared(
        &self,
        session: &mut Session,
        id: BranchId,
    ) -> Result<bool, Error> {
        Ok(Server::prepared(session, std::slice::from_ref(&self.ids)).await?.contains(&id))
    }
}

impl Watched for Server {
    type Session = Session;

    fn shared(&self) -> &Shared {
        &self.dialer.shared
    }

    async fn connect_watcher(&self, limit: Duration) -> Result<Session, Error> {
        self.dialer.connect(Purpose::Upkeep, Some(self.ids.store_id), limit).await
    }

    async fn why_unfit(&self, session: &mut Session) -> Result<Option<Error>, Error> {
        Ok(match session.examine().await? {
            Ok(Examined { facts, unsafe_setting }) if facts == session.facts => {
                self.shared().set_unsafe_setting(unsafe_setting);
                self.light_beacons(session).await?;
                None
            }
            Ok(_) => Some(Error::unavailable(
                "the server's set-up has changed, so the participant is connecting again",
            )),
            Err(reason) => Some(reason),
        })
    }

    async fn waits(
        &self,
        session: &mut Session,
        suspects: &[Snapshot],
        branches: &[Snapshot],
    ) -> Result<Vec<Wait>, Error> {
        let all_participants = self.dialer.tables.all_participants(session).await?;
        let prepared = Server::prepared(session, &all_participants).await?;
        waits::find(session, suspects, branches, &prepared).await
    }
}

impl Checked for Server {
    const FIRST_WORD: FirstWord = syntax::first_word;

    async fn in_doubt(&self) -> Result<Vec<BranchId>, Error> {
        let mut session = self.finishing_session().await?;
        let prepared = Server::prepared(&mut session, std::slice::from_ref(&self.ids)).await?;
        session.release();
        Ok(prepared)
    }

    async fn parse(&self, sql: &str) -> Result<(), Error> {
        use mysql_async::prelude::Queryable;
        let mut pooled = self.session(Purpose::Branches, BRIEF_WAITS).await?.session;
        let session = &mut *pooled;
        let sql = syntax::for_driver(sql, &session.conn);
        let parsed = session.guard.call(session.conn.prep(&*sql)).await;
        self.recycle(pooled).await;
        Ok(parsed.map(drop)?)
    }
}
