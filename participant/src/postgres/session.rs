//! Connections to PostgreSQL, and its errors.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use assent_cluster::text::root_cause;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{AsyncMessage, Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::sql::url::{self, Url};
use crate::sql::{self, Task, ids, lock};
use crate::{CauseKind, Database, Error, Setup};

/// How many prepared statements one connection keeps.
const CACHED: usize = 256;

/// The server's cluster and the database in it, and whether the server is a standby.
const IDENTITY: &str = "SELECT system_identifier || '/' || d.oid, pg_is_in_recovery() \
                        FROM pg_control_system(), pg_database d WHERE datname = current_database()";

/// Gives the error its kind, and its SQLSTATE in the text.
impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Error {
        explain(error)
    }
}

/// What the driver's error means for a transaction.
pub(super) fn explain(error: tokio_postgres::Error) -> Error {
    let Some(db) = error.as_db_error() else {
        return url::refused_tls(&error).unwrap_or_else(|| match root_cause(&error) {
            cause if cause.contains("does not support TLS") => url::no_tls(),
            cause if cause.contains("password missing") => {
                Error::invalid("PostgreSQL wants a password: add it to the URL")
            }
            cause if error.to_string() == "invalid configuration" => {
                Error::invalid(format!("the database's URL is incomplete: {cause}"))
            }
            cause if is_lost(&error) => {
                Error::unavailable(format!("no connection to PostgreSQL: {cause}"))
            }
            // Such as a parameter of the wrong type.
            cause => Error::invalid(format!("{error}: {cause}")),
        });
    };
    let code = db.code().code();
    let kind = match code {
        "55P03" => CauseKind::Conflict,
        "57014" | "25P03" => CauseKind::Timeout,
        _ => sql::kind_of(code),
    };
    let hint = db.hint().map(|hint| format!(" {hint}")).unwrap_or_default();
    Error::new(kind, format!("{} (SQLSTATE {code}){hint}", db.message()))
}

/// Whether the connection failed. The driver shows its kinds of error only in words.
fn is_lost(error: &tokio_postgres::Error) -> bool {
    let (text, mistakes) = (error.to_string(), ["parameter", "column", "number of rows"]);
    !mistakes.iter().any(|mistake| text.contains(mistake))
}

/// One connection. Dropping it closes the socket at once, whatever is under way.
pub(super) struct Session {
    pub(super) client: Client,
    pub(super) store: u64,
    pub(super) driver: Task,
    /// Someone has cancelled a wait for a synchronous standby, which then looks like a success.
    pub(super) unreplicated: Arc<AtomicBool>,
    cache: Mutex<HashMap<String, Statement>>,
}

impl Session {
    pub(super) async fn cached(&self, sql: &str) -> Result<Statement, tokio_postgres::Error> {
        if let Some(statement) = lock(&self.cache).get(sql) {
            return Ok(statement.clone());
        }
        let statement = Box::pin(self.client.prepare(sql)).await?;
        let mut cache = lock(&self.cache);
        if cache.len() >= CACHED {
            cache.clear();
        }
        cache.insert(sql.to_owned(), statement.clone());
        Ok(statement)
    }

    /// After a change of schema, a prepared statement can fail for ever.
    pub(super) fn clear_cache(&self) {
        lock(&self.cache).clear();
    }
}

pub(super) struct Dialer {
    config: Config,
    tls: MakeRustlsConnect,
    /// The statements that set a session up.
    pub(super) settings: String,
}

impl Dialer {
    pub(super) fn new(database: &Database, setup: &Setup) -> Result<Dialer, Error> {
        let Url { rest, roots } = Url::parse(&database.url, ["postgres", "postgresql"])?;
        let mut config: Config = rest.parse().map_err(|_| url::malformed("postgres"))?;
        config.ssl_mode(if roots.is_some() { SslMode::Require } else { SslMode::Disable });
        if config.get_application_name().is_none() {
            config.application_name(format!("assent {}", ids::owner(setup)));
        }
        if config.get_keepalives_idle() == Config::new().get_keepalives_idle() {
            config.keepalives_idle(Duration::from_secs(30));
        }
        let mut trusted = RootCertStore::empty();
        trusted.add_parsable_certificates(roots.unwrap_or_default());
        let tls = ClientConfig::builder_with_provider(url::provider().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::invalid(format!("cannot set up TLS: {error}")))?;
        let tls = MakeRustlsConnect::new(tls.with_root_certificates(trusted).with_no_client_auth());

        let millis = |time: Duration| time.as_millis().clamp(1, i32::MAX as u128);
        let longest = millis(setup.cluster.settings().timeouts.max_transaction);
        // Read-only by default: a statement that finds itself outside its branch cannot commit.
        // The connection check ends a session whose process has died, even in a lock wait or a
        // slow PREPARE, so nobody has to guess which sessions are a live replica's. The idle
        // timeout does the same for a process that is frozen or cut off.
        let mut settings = format!(
            "SET default_transaction_read_only = on; SET client_connection_check_interval = 100; \
             SET idle_in_transaction_session_timeout = {longest}"
        );
        if let Some(timeout) = database.lock_timeout {
            settings += &format!("; SET lock_timeout = {}", millis(timeout));
        }
        Ok(Dialer { config, tls, settings })
    }

    pub(super) async fn connect(&self) -> Result<Session, Error> {
        let (client, mut connection) =
            self.config.connect(self.tls.clone()).await.map_err(explain)?;
        let version = connection.parameter("server_version").unwrap_or_default();
        let major =
            version.split(|c: char| !c.is_ascii_digit()).next().and_then(|n| n.parse().ok());
        sql::require(major >= Some(14u32), "this PostgreSQL is too old: use version 14 or later")?;
        let unreplicated = Arc::new(AtomicBool::new(false));
        let flag = unreplicated.clone();
        let driver = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|cx| connection.poll_message(cx)).await {
                // The driver hands over a warning before the reply that follows it.
                if let AsyncMessage::Notice(notice) = message
                    && (notice.code() == &SqlState::ADMIN_SHUTDOWN
                        || notice.routine() == Some("SyncRepWaitForLSN"))
                {
                    flag.store(true, Ordering::SeqCst);
                }
            }
        });
        let driver = Task(driver.abort_handle());
        let set = client.batch_execute(&self.settings);
        let ((), row) = tokio::try_join!(set, client.query_one(IDENTITY, &[])).map_err(explain)?;
        let standby: bool = row.try_get(1).map_err(explain)?;
        sql::require(!standby, "this PostgreSQL is a standby: give the URL of the primary")?;
        let store = ids::store_id(row.try_get(0).map_err(explain)?);
        Ok(Session { client, store, driver, unreplicated, cache: Mutex::default() })
    }
}
