//! The server, as a whole resource, its branches and its background tasks use it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::dial::{BRIEF_WAITS, Dialer, Purpose};
use super::error::{UNKNOWN_THREAD, code};
use super::session::Session;
use super::{syntax, waits};
use crate::sql::branches::Snapshot;
use crate::sql::deadlock::Wait;
use crate::sql::ids::Ids;
use crate::sql::pool::{CONNECT, Pool, Pooled};
use crate::sql::startup::Checked;
use crate::sql::watch::{Shared, Watched};
use crate::sql::{FirstWord, in_background, same_store};
use crate::{BranchId, CauseKind, Error};

/// The pause between two tries to end a session that Assent has closed.
const KILL_AGAIN: Duration = Duration::from_secs(1);

pub(super) struct Server {
    pub(super) dialer: Arc<Dialer>,
    pub(super) ids: Ids,
    pub(super) working: Arc<Pool<Session>>,
    pub(super) reserved: Arc<Pool<Session>>,
    /// `timeouts.max_transaction`, after which the server ends an idle session by itself.
    pub(super) longest: Duration,
    /// When the last write began that a replica has confirmed.
    pub(super) confirmed: tokio::sync::Mutex<Option<Instant>>,
    pub(super) me: std::sync::Weak<Server>,
}

impl Server {
    pub(super) fn xid(&self, id: BranchId) -> String {
        format!("'{}','{}'", self.ids.write(id), self.ids.owner)
    }

    async fn connect(&self, purpose: Purpose) -> Result<Session, Error> {
        let session = self.dialer.connect(purpose, Some(self.ids.store), CONNECT).await?;
        // Closing the socket is not enough: a service may still hold it, and a session that waits
        // for a lock or a replica does not notice.
        let (closed, server, token) =
            (session.guard.closer.closed(), self.me.clone(), session.token);
        in_background(async move {
            if closed.await.is_some()
                && let Some(server) = server.upgrade()
            {
                server.kill(token).await;
            }
        });
        Ok(session)
    }

    /// Ends one of this process's sessions, wherever the URL now leads.
    fn kill(&self, token: u64) -> futures_util::future::BoxFuture<'_, ()> {
        let kill = move || async move {
            let mut session = self.finisher().await?;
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
        Box::pin(async move { _ = timeout(self.longest, until_done).await })
    }

    /// A connection that has just run `first`. That finds out those that died while they were idle.
    /// With it comes whether the server has semi-synchronous replication on.
    pub(super) async fn session(
        &self,
        purpose: Purpose,
        first: &str,
    ) -> Result<(Pooled<Session>, bool), Error> {
        let pool = if purpose == Purpose::Branches { &self.working } else { &self.reserved };
        loop {
            let mut session = pool.get(|| self.connect(purpose)).await?;
            match session.run_on_primary(first).await {
                Ok(semi_sync) => return Ok((session, semi_sync)),
                Err(error) if session.reused && error.kind() != CauseKind::Invalid => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// A connection for finishing and recovery. A database can be dropped and made again under a
    /// connection that stays open, so its identity is checked each time.
    pub(super) async fn finisher(&self) -> Result<Pooled<Session>, Error> {
        let (mut session, _) = self.session(Purpose::Upkeep, BRIEF_WAITS).await?;
        same_store(self.ids.store, self.dialer.ledger.store(&mut session).await?)?;
        Ok(session)
    }

    /// Gives a connection whose branch is over back to the pool, once it is like a new one.
    pub(super) async fn recycle(&self, mut session: Pooled<Session>) {
        match timeout(CONNECT, self.dialer.reset(&mut session)).await {
            Ok(Ok(true)) => session.release(),
            // The server logs a warning for each connection that closes without a goodbye.
            Ok(Ok(false)) => _ = timeout(CONNECT, session.take().conn.disconnect()).await,
            _ => {}
        }
    }

    /// The prepared branches that have one of `ids`.
    pub(super) async fn prepared(
        session: &mut Session,
        ids: &[Ids],
    ) -> Result<Vec<BranchId>, Error> {
        let rows = session.rows("XA RECOVER").await.map_err(|error| match code(&error) {
            Some(1227 | 1401) => Error::invalid(
                "this account may not list prepared branches: GRANT XA_RECOVER_ADMIN ON *.* to it",
            ),
            _ => error.into(),
        })?;
        let ours = |(_, length, _, data): &(i64, usize, usize, Vec<u8>)| {
            let (first, owner) = str::from_utf8(data).ok()?.split_at_checked(*length)?;
            ids.iter().find(|ids| ids.owner == owner)?.read(first)
        };
        Ok(rows.iter().filter_map(ours).collect())
    }
}

impl Watched for Server {
    type Session = Session;

    fn shared(&self) -> &Shared {
        &self.dialer.shared
    }

    async fn connect_watcher(&self, limit: Duration) -> Result<Session, Error> {
        self.dialer.connect(Purpose::Upkeep, Some(self.ids.store), limit).await
    }

    async fn why_unfit(&self, session: &mut Session) -> Result<Option<Error>, Error> {
        Ok(match session.examine().await? {
            Ok((facts, weakness)) if facts == session.facts => {
                self.shared().set_weakness(weakness);
                None
            }
            Ok(_) => Some(Error::unavailable("the server's set-up has changed")),
            Err(reason) => Some(reason),
        })
    }

    async fn waits(
        &self,
        session: &mut Session,
        suspects: &[Snapshot],
        branches: &[Snapshot],
    ) -> Result<Vec<Wait>, Error> {
        let neighbours = self.dialer.ledger.neighbours(session).await?;
        let prepared = Server::prepared(session, &neighbours).await?;
        waits::find(session, suspects, branches, &prepared).await
    }
}

impl Checked for Server {
    const FIRST_WORD: FirstWord = syntax::first_word;

    async fn in_doubt(&self) -> Result<Vec<BranchId>, Error> {
        let mut session = self.finisher().await?;
        let prepared = Server::prepared(&mut session, std::slice::from_ref(&self.ids)).await?;
        session.release();
        Ok(prepared)
    }

    async fn parse(&self, sql: &str) -> Result<(), Error> {
        use mysql_async::prelude::Queryable;
        let (mut pooled, _) = self.session(Purpose::Branches, BRIEF_WAITS).await?;
        let session = &mut *pooled;
        let sql = syntax::for_driver(sql, syntax::escapes(&session.conn));
        let parsed = session.guard.call(session.conn.prep(&*sql)).await;
        self.recycle(pooled).await;
        Ok(parsed.map(drop)?)
    }
}
