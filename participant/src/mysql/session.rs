//! Connections to MariaDB or MySQL, and their errors.

use std::time::Duration;

use assent_cluster::text::root_cause;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, DriverError, Opts, OptsBuilder, SslOpts};

use crate::sql::url::{self, Url};
use crate::sql::{self, require};
use crate::{CauseKind, Database, Error, Setup};

pub(super) const LOCK_WAIT_TIMEOUT: u16 = 1205;
pub(super) const NO_SUCH_TABLE: u16 = 1146;
pub(super) const UNKNOWN_XID: u16 = 1397;
pub(super) const READ_ONLY_TRANSACTION: u16 = 1792;
/// MySQL's answer to NOWAIT. MariaDB's is a lock wait timeout.
pub(super) const LOCK_NOWAIT: u16 = 3572;

/// The server's number for an error.
pub(super) fn code(error: &mysql_async::Error) -> Option<u16> {
    match error {
        mysql_async::Error::Server(error) => Some(error.code),
        _ => None,
    }
}

/// What the driver's error means for a transaction.
pub(super) fn describe(error: &mysql_async::Error) -> Error {
    let server = match error {
        mysql_async::Error::Server(server) => server,
        mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer) => return url::no_tls(),
        mysql_async::Error::Io(_) | mysql_async::Error::Driver(DriverError::ConnectionClosed) => {
            let lost = || format!("no connection to the database: {}", root_cause(error));
            return url::refused_tls(error).unwrap_or_else(|| Error::unavailable(lost()));
        }
        _ => return Error::invalid(root_cause(error)),
    };
    let kind = match server.code {
        LOCK_WAIT_TIMEOUT | LOCK_NOWAIT | 1020 | 1614 => CauseKind::Conflict,
        1969 | 3024 => CauseKind::Timeout,
        3819 => CauseKind::Rejected,
        // Too many connections for the account.
        1203 | 1226 => CauseKind::Unavailable,
        // A host that may not connect, insecure transport, and bad values.
        1130 | 3159 | 1265 | 1364 | 1366 => CauseKind::Invalid,
        // What an XA branch forbids, such as COMMIT.
        1399 => CauseKind::Invalid,
        _ => sql::kind_of(&server.state),
    };
    let mysql_async::ServerError { code, message, state } = server;
    Error::new(kind, format!("{message} (error {code}, SQLSTATE {state})"))
}

/// Gives the error its kind, and its SQLSTATE in the text.
impl From<mysql_async::Error> for Error {
    fn from(error: mysql_async::Error) -> Error {
        describe(&error)
    }
}

pub(super) fn explain(error: mysql_async::Error) -> Error {
    describe(&error)
}

pub(super) fn random() -> Result<u64, Error> {
    getrandom::u64().map_err(|error| Error::unavailable(format!("no random numbers: {error}")))
}

/// One connection.
pub(super) struct Session {
    pub(super) conn: Conn,
    /// Names a lock that the session holds for as long as it lives. Unlike a connection's id, it
    /// is not given out again after the server restarts.
    pub(super) token: u64,
}

impl Session {
    /// The id of the connection that has this token, if it is still there.
    pub(super) async fn find(&mut self, token: u64) -> Result<Option<u64>, Error> {
        let found = self.conn.query_first(format!("SELECT IS_USED_LOCK('assent-{token}')")).await;
        Ok(found.map_err(explain)?.flatten())
    }
}

pub(super) struct Dialer {
    options: Opts,
    settings: String,
    /// The name of the database.
    pub(super) schema: String,
}

impl Dialer {
    pub(super) fn new(database: &Database, setup: &Setup) -> Result<Dialer, Error> {
        let Url { rest, roots } = Url::parse(&database.url, ["mysql", "mariadb"])?;
        let given = Opts::from_url(&rest).map_err(|_| url::malformed("mysql"))?;
        let fix = "ask for TLS with `sslmode` and `sslrootcert` in the URL, not with `require_ssl`";
        require(given.ssl_opts().is_none(), fix)?;
        let schema = given.db_name().unwrap_or_default().to_owned();
        require(!schema.is_empty(), "the URL names no database: end it with /DATABASE")?;
        let tls = roots.map(|roots| {
            // The driver panics if a program has two providers and has chosen neither.
            let _ = url::provider().install_default();
            let roots = roots.iter().map(|root| root.to_vec().into()).collect();
            SslOpts::default().with_disable_built_in_roots(true).with_root_certs(roots)
        });
        // `expect_rows` counts the rows that an UPDATE matches, changed or not.
        let options = OptsBuilder::from_opts(given).client_found_rows(true);
        let options = options.prefer_socket(false).ssl_opts(tls).into();

        let seconds = |time: Duration| time.as_millis().div_ceil(1000).clamp(1, 31_536_000);
        let longest = setup.cluster.settings().timeouts.max_transaction;
        let (idle, wait) = (seconds(longest), seconds(database.lock_timeout.unwrap_or(longest)));
        // The idle timeout ends the sessions of a process that is frozen or cut off, which frees
        // its prepared branches for a replica to finish.
        let settings = format!(
            "SET SESSION autocommit = 1, completion_type = 0, wait_timeout = {idle}, \
             innodb_lock_wait_timeout = {wait}, lock_wait_timeout = {wait}"
        );
        Ok(Dialer { options, settings, schema })
    }

    pub(super) async fn connect(&self) -> Result<Session, Error> {
        let mut conn = Conn::new(self.options.clone()).await.map_err(explain)?;
        let token = random()?;
        let setup = format!("{}; DO GET_LOCK('assent-{token}', 0)", self.settings);
        conn.query_drop(setup).await.map_err(explain)?;
        Ok(Session { conn, token })
    }
}

/// Refuses a server that would break the promise. Returns whether its reads take locks.
pub(super) async fn check_server(conn: &mut Conn) -> Result<bool, Error> {
    let sql = "SELECT VERSION(), @@innodb_flush_log_at_trx_commit, @@log_bin, @@sync_binlog, \
               @@read_only + 0 > 0 OR @@read_only LIKE 'ON%'";
    let row: Option<(String, u64, bool, u64, bool)> =
        conn.query_first(sql).await.map_err(explain)?;
    let (version, flush, binlog, sync_binlog, read_only) = row.unwrap_or_default();
    let mariadb = version.contains("MariaDB");
    require(
        conn.server_version() >= if mariadb { (10, 5, 2) } else { (8, 0, 30) },
        "this server can lose a prepared branch: use MariaDB 10.5.2 or MySQL 8.0.30, or later",
    )?;
    require(
        matches!(flush, 1 | 3),
        "the server can lose a prepared branch: set innodb_flush_log_at_trx_commit = 1",
    )?;
    require(
        !binlog || sync_binlog == 1,
        "the server's binary log can lose a commit: set sync_binlog = 1",
    )?;
    require(!read_only, "the server has read_only on: give the URL of the primary")?;
    let variable = if mariadb { "tx_isolation" } else { "transaction_isolation" };
    let sql = format!("SELECT @@{variable} = 'SERIALIZABLE'");
    Ok(conn.query_first(sql).await.map_err(explain)?.unwrap_or(true))
}
