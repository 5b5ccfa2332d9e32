//! One connection to PostgreSQL, and the state that it has on the server.
//!
//! On a direct connection, Assent's settings and prepared statements stay on the session. A pooler
//! such as PgBouncer passes its sessions on to other clients, so there they are set up when the
//! connection leaves Assent's pool, and removed when it returns.

use std::collections::HashMap;
use std::future::poll_fn;
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio_postgres::error::SqlState;
use tokio_postgres::{
    AsyncMessage, Client, Config, Row, SimpleQueryMessage, SimpleQueryRow, Statement,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::error::explain;
use super::receipt::Run;
use super::steps::Shape;
use crate::Error;
use crate::sql::connections::Closer;
use crate::sql::pool::{Connection, Pooled};
use crate::sql::{ids, in_background, lock, require};

/// How many prepared statements one connection keeps.
const CACHED: usize = 256;

/// How long a connection gets to roll back and reset. If it takes longer, it is closed instead.
pub(super) const ROLLBACK_GRACE: Duration = Duration::from_millis(250);

/// The longest that a request to cancel may take.
const CANCEL: Duration = Duration::from_secs(5);

/// Precedes Assent's own queries, so that they do not depend on the defaults of the role or the
/// database. The statements in one message form one transaction, so these settings do not last.
const OWN_SETTINGS: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; \
                   SET LOCAL statement_timeout = 0; SET LOCAL search_path = pg_catalog";

/// Reads whether the server is a standby, whether it syncs, and whether it can prepare.
const HEALTH: &str = "SELECT pg_is_in_recovery(), current_setting('fsync')::bool, \
                       current_setting('max_prepared_transactions')::int > 0";

/// Reads the database's identity, the session's process id, the server's timeline and start time,
/// whether commits wait for `remote_apply`, and whether they would skip a synchronous standby.
const IDENTITY: &str = "SELECT system_identifier || '/' || d.oid, pg_backend_pid(), \
        ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int8, \
        (extract(epoch FROM pg_postmaster_start_time()) * 1000000)::int8, \
        current_setting('synchronous_commit') = 'remote_apply', \
        current_setting('synchronous_commit') NOT IN ('on', 'remote_apply') \
            AND current_setting('synchronous_standby_names') <> '' \
    FROM pg_control_system(), pg_database d WHERE datname = current_database()";

/// Reads whether the session comes from a pooler, and builds SQL that restores what the pooler set.
///
/// The driver sends `application_name` when it logs in. A pooler logs in by itself, and passes on
/// that name, the encoding and more with SET. That gives the pooler away, and RESET would undo it.
const POOLER: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; \
    SELECT bool_or(name = 'application_name' AND source <> 'client'), \
        string_agg(format('SELECT pg_catalog.set_config(%L, %L, false); ', name, setting), '') \
            FILTER (WHERE source = 'session' AND name NOT LIKE 'transaction%') \
    FROM (SELECT name, setting, source FROM pg_catalog.pg_settings UNION ALL \
        SELECT 'role', role, 'session' FROM current_setting('role') role WHERE role <> 'none') s";

/// One connection. Dropping it closes the socket at once, whatever is under way.
pub(super) struct Session {
    pub(super) client: Client,
    pub(super) closer: Closer,
    /// The id of the server's process for this session.
    pub(super) pid: u64,
    pub(super) store_id: u64,
    pub(super) run: Run,
    /// The unsafe setting, if any, that [`examine`](Self::examine) found when the session opened.
    pub(super) unsafe_setting: Option<&'static str>,
    /// Whether the defaults would let a commit return before the synchronous standby has it.
    pub(super) overrides_default: bool,
    /// Whether the session comes from a pooler.
    pub(super) pooled: bool,
    /// The statements that restore what the pooler had set. It is empty on a direct connection.
    pub(super) login: String,
    /// The statements that apply Assent's settings.
    settings: String,
    flags: Arc<Flags>,
    /// The statements that are prepared on this session, by their SQL.
    cache: Mutex<HashMap<String, Statement>>,
    /// The shapes of the clients' statements that have run on this session, by their SQL.
    pub(super) shapes: Mutex<HashMap<String, Shape>>,
}

/// What a session shares with the task that drives its socket.
#[derive(Default)]
struct Flags {
    /// A call is under way that may wait for a synchronous standby.
    replicating: AtomicBool,
    /// Such a wait was cancelled. The server then reports success, with only a warning.
    unreplicated: AtomicBool,
}

/// A row whose columns are all text.
pub(super) trait TextRow {
    fn text(&self, at: usize) -> Result<Option<&str>, tokio_postgres::Error>;
}

impl TextRow for SimpleQueryRow {
    fn text(&self, at: usize) -> Result<Option<&str>, tokio_postgres::Error> {
        self.try_get(at)
    }
}

impl TextRow for Row {
    fn text(&self, at: usize) -> Result<Option<&str>, tokio_postgres::Error> {
        self.try_get(at)
    }
}

/// Parses a column in the answer to one of Assent's own queries. A null gives `None`.
pub(super) fn field<T: FromStr>(row: &impl TextRow, at: usize) -> Result<Option<T>, Error> {
    let text = row.text(at).map_err(explain)?;
    let odd = |_| Error::invalid(format!("the server gave {text:?} in answer to Assent's own SQL"));
    text.map(str::parse).transpose().map_err(odd)
}

/// Like [`field`], but a null is an error.
pub(super) fn known<T: FromStr>(row: &impl TextRow, at: usize) -> Result<T, Error> {
    field(row, at)?.ok_or_else(|| Error::invalid("the server gave null to Assent's own SQL"))
}

/// Whether a column holds the boolean true.
pub(super) fn is_true(row: &impl TextRow, at: usize) -> bool {
    matches!(row.text(at), Ok(Some("t" | "true")))
}

/// Inserts into one of a session's caches. A cache that has [`CACHED`] entries is emptied first.
pub(super) fn remember<T>(table: &Mutex<HashMap<String, T>>, sql: &str, value: T) {
    let mut table = lock(table);
    if table.len() >= CACHED {
        table.clear();
    }
    table.insert(sql.to_owned(), value);
}

fn rows(messages: Vec<SimpleQueryMessage>) -> Vec<SimpleQueryRow> {
    let row = |message| if let SimpleQueryMessage::Row(row) = message { Some(row) } else { None };
    messages.into_iter().filter_map(row).collect()
}

impl Session {
    /// Connects and sets the session up. It refuses a server that is too old or is not a primary.
    pub(super) async fn open(
        config: &Config,
        tls: &MakeRustlsConnect,
        settings: &str,
    ) -> Result<Session, Error> {
        let (client, mut connection) = config.connect(tls.clone()).await.map_err(explain)?;
        let version = connection.parameter("server_version").unwrap_or_default();
        let major =
            version.split(|c: char| !c.is_ascii_digit()).next().and_then(|n| n.parse().ok());
        require(major >= Some(14u32), "this PostgreSQL is too old: use version 14 or later")?;

        let closer = Closer::default();
        let flags = Arc::new(Flags::default());
        let closed = closer.closed();
        let seen = flags.clone();
        let canceller = client.cancel_token();
        let tls = tls.clone();
        // This task drives the socket until the connection ends or the closer closes it.
        tokio::spawn(async move {
            let drive = async {
                while let Some(Ok(message)) = poll_fn(|cx| connection.poll_message(cx)).await {
                    // The driver delivers a warning before the reply that follows it, so the flag
                    // is set by the time that `replicate` reads it.
                    if let AsyncMessage::Notice(notice) = message
                        && (notice.code() == &SqlState::ADMIN_SHUTDOWN
                            || notice.routine() == Some("SyncRepWaitForLSN"))
                    {
                        seen.unreplicated.store(true, Ordering::SeqCst);
                    }
                }
            };
            tokio::select! {
                biased;
                _ = closed => {}
                () = drive => return,
            }
            let replicating = seen.replicating.load(Ordering::SeqCst);
            drop(connection);
            // A session that waits for a standby does not notice that its socket has closed, so its
            // wait must be cancelled.
            if replicating {
                let _ = tokio::time::timeout(CANCEL, canceller.cancel_query(tls)).await;
            }
        });

        let mut session = Session {
            client,
            closer,
            pid: 0,
            store_id: 0,
            run: Run::default(),
            unsafe_setting: None,
            overrides_default: false,
            pooled: false,
            login: String::new(),
            settings: String::new(),
            flags,
            cache: Mutex::default(),
            shapes: Mutex::default(),
        };
        session.unsafe_setting = session.examine().await??;
        let row = session.ask_one(IDENTITY).await?;
        session.store_id = ids::store_id(&known::<String>(&row, 0)?);
        session.pid = known(&row, 1)?;
        session.run = Run { timeline: known(&row, 2)?, started: known(&row, 3)? };
        // Any level below `on` would let PREPARE return before a synchronous standby has it.
        let level = if is_true(&row, 4) { "remote_apply" } else { "on" };
        session.settings = format!("{settings}; SET synchronous_commit = {level}");
        session.overrides_default = is_true(&row, 5);
        let pooler = rows(session.client.simple_query(POOLER).await.map_err(explain)?);
        match pooler.first().filter(|row| is_true(*row, 0)) {
            Some(row) => {
                session.login = field(row, 1)?.unwrap_or_default();
                session.pooled = true;
            }
            None => session.execute(&session.settings).await?,
        }
        Ok(session)
    }

    /// Reads the server's settings, and returns a message about the one that is unsafe, if any. The
    /// inner error means that the server is not a primary, and the outer one that the query failed.
    pub(super) async fn examine(&self) -> Result<Result<Option<&'static str>, Error>, Error> {
        let row = self.ask_one(HEALTH).await?;
        Ok(match [0, 1, 2].map(|at| is_true(&row, at)) {
            [true, ..] => Err(Error::unavailable(
                "this PostgreSQL is a standby: promote it, or give the URL of the primary",
            )),
            [_, _, false] => Ok(Some(
                "PostgreSQL has max_prepared_transactions = 0: run `ALTER SYSTEM SET \
                 max_prepared_transactions = 100`, and restart the server",
            )),
            [_, false, _] => Ok(Some(
                "PostgreSQL has fsync = off, so it can lose a prepared branch: set fsync = on",
            )),
            _ => Ok(None),
        })
    }

    /// Converts an error on this session. If Assent has closed the session, it returns the reason
    /// for that instead.
    pub(super) fn explain(&self, error: tokio_postgres::Error) -> Error {
        self.closer.explain(explain(error))
    }

    pub(super) async fn execute(&self, sql: &str) -> Result<(), Error> {
        self.client.batch_execute(sql).await.map_err(|error| self.explain(error))
    }

    /// Runs a query of Assent's own, outside any branch.
    pub(super) async fn ask(&self, sql: &str) -> Result<Vec<SimpleQueryRow>, Error> {
        let messages = self.client.simple_query(&format!("{OWN_SETTINGS}; {sql}")).await;
        messages.map(rows).map_err(|error| self.explain(error))
    }

    /// Like [`ask`](Self::ask), for a query that returns one row.
    pub(super) async fn ask_one(&self, sql: &str) -> Result<SimpleQueryRow, Error> {
        let none = || Error::invalid("the server gave no row in answer to Assent's own SQL");
        self.ask(sql).await?.pop().ok_or_else(none)
    }

    /// Runs SQL that ends by waiting for the synchronous standby, if there is one. The outer error
    /// means that the wait was cut short, so the SQL has taken effect on this server but perhaps
    /// not on the standby. The inner error is the SQL's own.
    pub(super) async fn replicate(
        &self,
        sql: &str,
    ) -> Result<Result<Vec<SimpleQueryRow>, tokio_postgres::Error>, Error> {
        self.flags.replicating.store(true, Ordering::SeqCst);
        let result = self.client.simple_query(sql).await;
        self.flags.replicating.store(false, Ordering::SeqCst);
        match self.flags.unreplicated.swap(false, Ordering::SeqCst) {
            true => Err(Error::unavailable("the wait for a synchronous standby was cancelled")),
            false => Ok(result.map(rows)),
        }
    }

    /// Waits until the synchronous standby has everything that this server has shown so far.
    ///
    /// The standby receives the WAL in order, so it is enough to commit any write. The two writes
    /// used here need no table and leave no row. The logical message is visible to logical
    /// decoding, so it is only the fallback for a role that may not use large objects.
    pub(super) async fn await_standby(&self) -> Result<(), Error> {
        let write = async |what: &str| {
            self.replicate(&format!("SET TRANSACTION READ WRITE; {OWN_SETTINGS}; SELECT {what}"))
                .await
        };
        let mut written = write("lo_unlink(lo_create(0))").await?;
        if written.as_ref().is_err_and(|e| e.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE)) {
            written = write("pg_logical_emit_message(true, 'assent', '')").await?;
        }
        written.map(drop).map_err(|error| self.explain(error))
    }

    /// Returns the statements that undo a branch's changes to the session, where those would
    /// outlast its transaction. Pass their rows to [`is_clean`](Self::is_clean).
    pub(super) fn reset(&self) -> String {
        let Session { login, settings, .. } = self;
        format!(
            "SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; DISCARD SEQUENCES; \
             {login}{settings}; SET LOCAL statement_timeout = 0; \
             SELECT pg_catalog.pg_advisory_unlock_all(); \
             SELECT (pg_catalog.pg_prepared_statement()).from_sql"
        )
    }

    /// Whether the [`reset`](Self::reset) that returned `rows` has left the session fit for another
    /// branch. It has not if the branch ran the SQL statement PREPARE or DEALLOCATE, because
    /// undoing those would lose the driver's own prepared statements.
    pub(super) fn is_clean(&self, rows: &[SimpleQueryRow]) -> bool {
        let from_sql = rows.iter().any(|row| is_true(row, 0));
        let from_driver = rows.iter().filter(|row| row.get(0) == Some("f")).count();
        !from_sql && from_driver >= lock(&self.cache).len()
    }

    /// Rolls back any open transaction and resets the session. Returns whether it is then clean.
    pub(super) async fn roll_back(&self) -> bool {
        let sql = format!(
            "ROLLBACK; SET TRANSACTION READ WRITE; CLOSE ALL; UNLISTEN *; DISCARD TEMP; {}",
            self.reset()
        );
        self.client.simple_query(&sql).await.is_ok_and(|all| self.is_clean(&rows(all)))
    }

    /// Prepares `sql`, or returns the statement that was prepared for it earlier.
    pub(super) async fn cached(&self, sql: &str) -> Result<Statement, tokio_postgres::Error> {
        if let Some(statement) = lock(&self.cache).get(sql) {
            return Ok(statement.clone());
        }
        let statement = Box::pin(self.client.prepare(sql)).await?;
        remember(&self.cache, sql, statement.clone());
        Ok(statement)
    }

    /// Drops the prepared statements. After a change of schema, one of them could fail every time.
    pub(super) fn clear_cache(&self) {
        lock(&self.cache).clear();
    }

    /// Readies a session that has just left Assent's pool, by applying the settings if a pooler is
    /// used.
    pub(super) async fn check_out(&self) -> Result<(), Error> {
        if self.pooled { self.execute(&self.settings).await } else { Ok(()) }
    }
}

/// Returns a session to its pool. It must be in no transaction, and in the state in which
/// [`Session::check_out`] left it. A pooler's session is first cleared of Assent's settings.
pub(super) fn check_in(session: Pooled<Session>) {
    if !session.pooled {
        return session.release();
    }
    session.clear_cache();
    in_background(async move {
        let reset = format!("RESET ALL; {}", session.login);
        if let Ok(Ok(())) = tokio::time::timeout(ROLLBACK_GRACE, session.execute(&reset)).await {
            session.release();
        }
    });
}

impl Connection for Session {
    fn is_closed(&self) -> bool {
        self.client.is_closed() || self.closer.reason().is_some()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.closer.close(Error::unavailable("the connection was closed"));
    }
}
