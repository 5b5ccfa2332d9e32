//! The connection pools for one PostgreSQL database, and the queries that the resource and its
//! background tasks share.

use std::sync::Arc;
use std::time::Duration;

use super::dial::Dialer;
use super::receipt::{Origin, Receipt, widen};
use super::session::{Session, TextRow, check_in, field, is_true, known};
use super::{steps, waits};
use crate::sql::branches::Snapshot;
use crate::sql::deadlock::Wait;
use crate::sql::ids::Ids;
use crate::sql::pool::{CONNECT, Pool, Pooled};
use crate::sql::startup::Checked;
use crate::sql::watch::{Shared, Watched};
use crate::sql::{FirstWord, during};
use crate::{BranchId, Error};

/// A SQL expression that is true if commits wait for a standby.
pub(super) const SYNCHRONOUS: &str = "current_setting('synchronous_standby_names') <> ''";

/// A SQL expression for the right that `pg_has_role` must find for SET ROLE to work.
pub(super) const SET_ROLE: &str =
    "CASE WHEN current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END";

/// Lists the database's prepared transactions.
///
/// The view shows only the low 32 bits of an xid, so a recent full xid is read to supply the rest. The server
/// flushes its WAL before it shows a branch, so the position that is read with each row is past that branch's
/// PREPARE.
const LIST: &str = "SELECT gid, transaction::text, \
        pg_catalog.pg_snapshot_xmax(pg_catalog.pg_current_snapshot())::text, \
        (pg_catalog.pg_current_wal_flush_lsn() - '0/0')::text, \
        (pg_catalog.current_setting('synchronous_standby_names') <> '')::text, \
        pg_catalog.quote_ident(owner), \
        pg_catalog.pg_has_role(session_user, owner, CASE \
            WHEN pg_catalog.current_setting('server_version_num')::int < 160000 THEN 'MEMBER' \
            ELSE 'SET' END)::text, \
        (owner = current_user OR pg_catalog.current_setting('is_superuser')::bool)::text \
    FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database()";

pub(super) struct Server {
    pub(super) dialer: Arc<Dialer>,
    pub(super) ids: Ids,
    /// The connections for branches.
    pub(super) working: Arc<Pool<Session>>,
    /// The connections for finishing branches and for recovery.
    pub(super) reserved: Arc<Pool<Session>>,
}

/// One of this participant's branches that the server lists as prepared.
#[derive(Clone)]
pub(super) struct Listed {
    pub(super) id: BranchId,
    /// The receipt may be used only once the synchronous standby, if any, is known to have the
    /// branch.
    pub(super) receipt: Receipt,
    /// The role that prepared the branch, quoted for SQL.
    owner: String,
    /// Whether this session may switch to that role.
    can_finish: bool,
    /// Whether this session can finish the branch without switching.
    is_own: bool,
}

impl Listed {
    /// The role to switch to in order to finish the branch, if that is needed.
    pub(super) fn role(&self) -> Option<String> {
        (!self.is_own).then(|| self.owner.clone())
    }

    /// Fails if the participant could neither commit the branch nor roll it back (J4).
    pub(super) fn require_finishable(&self) -> Result<(), Error> {
        let owner = &self.owner;
        let fix = format!(
            "only the role {owner} can finish the branches that it prepared: connect as {owner}, or \
             grant that role to this one"
        );
        crate::sql::require(self.can_finish, &fix)
    }
}

impl Server {
    /// Returns the branch's global id, as PREPARE TRANSACTION takes it.
    pub(super) fn gid(&self, id: BranchId) -> String {
        format!("{}:{}", self.ids.write(id), self.ids.qualifier)
    }

    /// Takes a connection from `pool`, and readies it for use.
    pub(super) async fn session(
        &self,
        pool: &Arc<Pool<Session>>,
    ) -> Result<Pooled<Session>, Error> {
        let session = pool.get(|| self.dialer.connect(Some(self.ids.store_id), CONNECT)).await?;
        session.check_out().await.map(|()| session)
    }

    /// Takes a connection for finishing a branch. It uses an idle one from the main pool if there
    /// is one, and otherwise a reserved one, so it never waits behind a branch.
    pub(super) async fn finishing_session(&self) -> Result<Pooled<Session>, Error> {
        if let Some(session) = self.working.spare() {
            return session.check_out().await.map(|()| session);
        }
        // If all branches are joined, nothing else fills the main pool, and the reserved connections alone
        // would limit how many commits share a sync.
        if self.reserved.is_full() {
            let (dialer, store_id) = (self.dialer.clone(), self.ids.store_id);
            self.working.grow(async move { dialer.connect(Some(store_id), CONNECT).await });
        }
        self.session(&self.reserved).await
    }

    /// Lists this participant's prepared branches, whatever the defaults of the role or the database.
    pub(super) async fn list(&self, session: &Session) -> Result<Vec<Listed>, Error> {
        self.read_list(session, session.ask(LIST).await)
    }

    /// Like [`list`](Self::list), for only these branches, and with a statement that stays prepared. It costs the
    /// server far less, but runs under those defaults, as a branch does.
    pub(super) async fn look_up(
        &self,
        session: &Session,
        ids: &[BranchId],
    ) -> Result<Vec<Listed>, Error> {
        // The subquery hides the argument from the planner, which might otherwise plan every call anew.
        let sql = format!("{LIST} AND gid = ANY ((SELECT $1::text[])::text[])");
        let gids: Vec<String> = ids.iter().map(|id| self.gid(*id)).collect();
        let rows = async { session.client.query(&session.cached(&sql).await?, &[&gids]).await };
        self.read_list(session, rows.await.map_err(|error| session.explain(error)))
    }

    fn read_list(
        &self,
        session: &Session,
        rows: Result<Vec<impl TextRow>, Error>,
    ) -> Result<Vec<Listed>, Error> {
        let mut listed = Vec::new();
        for row in rows.map_err(|error| during("cannot list prepared branches", &error))? {
            let gid: String = known(&row, 0)?;
            let first =
                gid.strip_suffix(&self.ids.qualifier).and_then(|rest| rest.strip_suffix(':'));
            let Some(id) = first.and_then(|first| self.ids.read(first)) else { continue };
            let origin = Origin {
                run: session.run,
                position: known(&row, 3)?,
                replicated: is_true(&row, 4),
            };
            let receipt =
                Receipt { xid: widen(known(&row, 1)?, known(&row, 2)?), origin: Some(origin) };
            let owner = field(&row, 5)?.unwrap_or_default();
            let can_finish = is_true(&row, 6);
            listed.push(Listed { id, receipt, owner, can_finish, is_own: is_true(&row, 7) });
        }
        Ok(listed)
    }

    /// Refuses a pooler that does not give each of its clients a session of its own. With such a
    /// pooler, nothing could keep a branch's statements from committing outside the branch.
    pub(super) async fn refuse_shared_sessions(&self, one: &Session) -> Result<(), Error> {
        let other = self.dialer.connect(Some(self.ids.store_id), CONNECT).await?;
        let mut own = one.pid != other.pid;
        // The order is irregular in order to detect a pooler that hands out sessions in rotation.
        for session in [one, &other, one, one, &other, &other, one] {
            own &=
                known::<u64>(&session.ask_one("SELECT pg_backend_pid()").await?, 0)? == session.pid;
        }
        let fix = "the URL leads to a pooler in transaction or statement mode: give this database \
                   `pool_mode = session`, or connect to the server directly";
        crate::sql::require(own, fix)
    }
}

impl Watched for Server {
    type Session = Session;

    fn shared(&self) -> &Shared {
        &self.dialer.shared
    }

    async fn connect_watcher(&self, limit: Duration) -> Result<Session, Error> {
        self.dialer.connect(Some(self.ids.store_id), limit).await
    }

    async fn why_unfit(&self, session: &mut Session) -> Result<Option<Error>, Error> {
        Ok(session
            .examine()
            .await?
            .map(|unsafe_setting| self.shared().set_unsafe_setting(unsafe_setting))
            .err())
    }

    async fn waits(
        &self,
        session: &mut Session,
        suspects: &[Snapshot],
        _: &[Snapshot],
    ) -> Result<Vec<Wait>, Error> {
        waits::find(session, suspects).await
    }
}

impl Checked for Server {
    const FIRST_WORD: FirstWord = steps::first_word;

    async fn in_doubt(&self) -> Result<Vec<BranchId>, Error> {
        let session = self.session(&self.reserved).await?;
        let listed = self.list(&session).await;
        check_in(session);
        Ok(listed?.into_iter().map(|branch| branch.id).collect())
    }

    async fn parse(&self, sql: &str) -> Result<(), Error> {
        let session = self.session(&self.reserved).await?;
        session.execute("BEGIN READ WRITE; SET LOCAL lock_timeout = 500").await?;
        let parsed = session.client.prepare(sql).await.map(drop).map_err(|e| session.explain(e));
        session.execute("ROLLBACK").await?;
        check_in(session);
        parsed
    }
}
