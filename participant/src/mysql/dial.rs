//! Turns a MariaDB or MySQL URL into connections to the primary, and sets their sessions up.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use mysql_async::{Conn, Opts, OptsBuilder};
use rustls::ClientConfig;

use super::session::{Facts, Guard, Login, Session, random};
use super::tables::Tables;
use super::tunnel;
use crate::sql::tls::{Tls, Transport};
use crate::sql::url::Url;
use crate::sql::watch::Shared;
use crate::sql::{ids, require, require_same_store_id};
use crate::{Database, Error, Setup};

/// Options of `mysql` that make no difference here. Assent asks for the server's key when it needs
/// it, has its own limit on connecting, tells a socket from a host by itself, and speaks UTF-8.
const IGNORED: [&str; 6] = [
    "compress",
    "protocol",
    "get-server-public-key",
    "connect-timeout",
    "default-character-set",
    "charset",
];

/// The largest value of `sql_select_limit`.
const NO_LIMIT: u64 = u64::MAX;

/// Makes Assent's own queries give up quickly on a locked table. Whoever wants that table's lock
/// may be waiting for a prepared branch, which only those queries can finish.
pub(super) const BRIEF_WAITS: &str = "SET SESSION lock_wait_timeout = 1";

/// What a connection is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The connection runs branches, whose statements get the server's default settings.
    Branches,
    /// The connection runs Assent's own SQL, which must not depend on those defaults.
    Upkeep,
}

/// The settings for reaching one host, with or without TLS.
struct Route {
    options: Opts,
    tls: Option<Arc<ClientConfig>>,
}

/// What [`Session::examine`] reads from a usable server.
pub(super) struct Examined {
    pub(super) facts: Facts,
    /// A message about the setting, if any, that could lose a prepared branch or a commit.
    pub(super) unsafe_setting: Option<&'static str>,
}

/// Opens connections to the primary.
pub(super) struct Dialer {
    /// For each host, the routes to try in order.
    hosts: Vec<Vec<Route>>,
    /// `timeouts.max_transaction`, in seconds.
    max_transaction: u128,
    /// The `lock_timeout` setting, in seconds.
    lock_timeout: Option<u128>,
    pub(super) tables: Tables,
    pub(super) shared: Shared,
}

fn is_on(value: &str) -> bool {
    !matches!(value, "" | "0" | "OFF")
}

/// The error for a server that has `read_only` on.
fn demoted() -> Error {
    Error::unavailable("the server has read_only on: promote it, or give the URL of the primary")
}

impl Session {
    /// Reads the server's settings. The inner error says why the server must not be used at all,
    /// and the outer one means that the query failed.
    pub(super) async fn examine(&mut self) -> Result<Result<Examined, Error>, Error> {
        let sql = "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('version', 'server_id', 'hostname', \
                   'port', 'read_only', 'innodb_flush_log_at_trx_commit', 'log_bin', 'sync_binlog', \
                   'init_connect', 'rpl_semi_sync_master_enabled', 'rpl_semi_sync_source_enabled')";
        let all: HashMap<String, Option<String>> = self.rows(sql).await?.into_iter().collect();
        let get = |name: &str| all.get(name).and_then(Option::as_deref).unwrap_or_default();
        let mariadb = get("version").contains("MariaDB");
        let version = self.conn.server_version();
        let facts = || {
            require(
                version >= if mariadb { (10, 5, 2) } else { (8, 0, 30) },
                "this server can lose a prepared branch: use MariaDB 10.5.2 or MySQL 8.0.30, or \
                 later",
            )?;
            if is_on(get("read_only")) {
                return Err(demoted());
            }
            let unsafe_setting = if !matches!(get("innodb_flush_log_at_trx_commit"), "1" | "3") {
                Some(
                    "the server can lose a prepared branch: set innodb_flush_log_at_trx_commit = 1",
                )
            } else if is_on(get("log_bin")) && get("sync_binlog") != "1" {
                Some("the server's binary log can lose a commit: set sync_binlog = 1")
            } else {
                None
            };
            let prefixes = ["rpl_semi_sync_source", "rpl_semi_sync_master"].into_iter();
            let mut installed = prefixes.filter(|p| all.contains_key(&format!("{p}_enabled")));
            let old_name = mariadb && version < (11, 1, 1);
            let facts = Facts {
                identity: ["server_id", "hostname", "port"].map(get).join("/"),
                mariadb,
                isolation: if old_name { "tx_isolation" } else { "transaction_isolation" },
                semi_sync: installed.next().filter(|_| is_on(get("log_bin"))),
                init_connect: !get("init_connect").is_empty(),
            };
            Ok(Examined { facts, unsafe_setting })
        };
        Ok(facts())
    }

    /// Runs `sql`, and returns whether the server has semi-synchronous replication on.
    ///
    /// It fails if the server is no longer a primary afterwards. An account with the right to
    /// ignore `read_only` would not notice that otherwise.
    pub(super) async fn run_on_primary(&mut self, sql: &str) -> Result<bool, Error> {
        let semi_sync =
            self.facts.semi_sync.map_or("0".into(), |p| format!("@@global.{p}_enabled"));
        let sql = format!("{sql}; SELECT @@global.read_only, {semi_sync} LIMIT 1");
        match self.first::<(String, String)>(&sql).await? {
            Some((read_only, semi_sync)) if !is_on(&read_only) => Ok(is_on(&semi_sync)),
            _ => Err(demoted()),
        }
    }
}

impl Dialer {
    pub(super) fn new(database: &Database, setup: &Setup) -> Result<Dialer, Error> {
        let mut url = Url::parse(&database.url, ["mysql", "mariadb"])?;
        let tls = Tls::from_url(&mut url)?;
        IGNORED.iter().for_each(|name| drop(url.take(name)));
        let cleartext = url.take("enable-cleartext-plugin").is_some_and(|on| on != "false");
        let config = Arc::new(tls.config);
        let mut schema = String::new();
        let mut host = |(name, port): &(String, Option<u16>)| {
            // The driver wants a host even when it is to use a socket.
            let socket = name.starts_with('/').then_some(name.as_str());
            let name = if name.is_empty() || socket.is_some() { "localhost" } else { name };
            let name = if name.contains(':') { format!("[{name}]") } else { name.to_owned() };
            let address = format!("{name}:{}", port.unwrap_or(3306));
            let given = url.for_driver(&address, |url| Opts::from_url(url).ok())?;
            let fix = "ask for TLS with `sslmode` and `sslrootcert` in the URL, not `require_ssl`";
            require(given.ssl_opts().is_none(), fix)?;
            schema = given.db_name().unwrap_or_default().to_owned();
            let socket = socket.or(given.socket()).map(String::from);
            let attempts = if socket.is_some() { &[Transport::Plain] } else { tls.attempts };
            let keepalive = given.tcp_keepalive().or(Some(Duration::from_secs(30)));
            let options = OptsBuilder::from_opts(given).socket(socket).prefer_socket(false);
            let options = options.tcp_keepalive(keepalive).enable_cleartext_plugin(cleartext);
            // `expect_rows` counts the rows that an UPDATE matches, changed or not.
            let options: Opts = options.client_found_rows(true).into();
            let route = |transport: &Transport| Route {
                options: options.clone(),
                tls: (*transport == Transport::Encrypted).then(|| config.clone()),
            };
            Ok(attempts.iter().map(route).collect())
        };
        let hosts = url.hosts.iter().map(&mut host).collect::<Result<_, Error>>()?;
        require(!schema.is_empty(), "the URL names no database: end it with /DATABASE")?;

        let seconds = |time: Duration| time.as_millis().div_ceil(1000).clamp(1, 31_536_000);
        Ok(Dialer {
            hosts,
            max_transaction: seconds(setup.cluster.settings().timeouts.max_transaction),
            lock_timeout: database.lock_timeout.map(seconds),
            tables: Tables::new(&schema, ids::qualifier(setup)),
            shared: Shared::default(),
        })
    }

    /// Connects to the first host that is a primary and has the given store id. The id is `None` at
    /// start-up, when it is not yet known.
    pub(super) async fn connect(
        &self,
        purpose: Purpose,
        store_id: Option<u64>,
        limit: Duration,
    ) -> Result<Session, Error> {
        let connect = |route| self.open(route, purpose, store_id);
        let session = self.shared.connections.dial(&self.hosts, limit, connect).await?;
        self.shared.connections.admit(&format!("{:?}", session.facts), &session.guard.closer);
        Ok(session)
    }

    /// Logs in over one route, checks the server, and sets the session up for `purpose`.
    async fn open(
        &self,
        route: &Route,
        purpose: Purpose,
        store_id: Option<u64>,
    ) -> Result<Session, Error> {
        let login = async {
            match &route.tls {
                Some(tls) => tunnel::connect(&route.options, tls).await.map(|(c, t)| (c, Some(t))),
                None => Ok((Conn::new(route.options.clone()).await?, None)),
            }
        };
        let failed = |_| Err(Error::invalid("the database's driver has failed during the login"));
        let (conn, _tunnel) =
            AssertUnwindSafe(login).catch_unwind().await.unwrap_or_else(failed)?;
        let mut session = Session {
            conn,
            guard: Guard::default(),
            id: 0,
            token: random()?,
            facts: Facts::default(),
            login: Login::default(),
            serializable: false,
            _tunnel,
        };

        // The defaults of `sql_select_limit` and `sql_big_selects` could cut Assent's own queries
        // short, so they are overridden. A session for branches gets them back below.
        let sql = "SELECT CONNECTION_ID(), @@sql_select_limit, @@sql_big_selects, \
                   @@collation_connection LIMIT 1";
        let given: Option<(u64, u64, u8, String)> = session.first(sql).await?;
        let (id, select_limit, big_selects, collation) = given.unwrap_or_default();
        let limits = |select_limit, big_selects| {
            format!(
                "SET SESSION sql_select_limit = {select_limit}, sql_big_selects = {big_selects}"
            )
        };
        session.run(&format!("SET SESSION autocommit = 1; {}", limits(NO_LIMIT, 1))).await?;
        session.id = id;
        let Examined { facts, unsafe_setting } = session.examine().await??;
        session.facts = facts;
        if let Some(store_id) = store_id {
            require_same_store_id(store_id, self.tables.read_store_id(&mut session).await?)?;
        }
        self.shared.set_unsafe_setting(unsafe_setting);
        match purpose {
            Purpose::Upkeep => {
                let settings = self.upkeep_settings(&session);
                session.run(&settings).await?;
            }
            Purpose::Branches => {
                // The driver asks for an old collation, which SET NAMES replaces with the server's
                // default. Any other collation must have been chosen by `init_connect`, and is
                // kept.
                let chosen = collation.starts_with("utf8mb4_") && collation != "utf8mb4_general_ci";
                let names = if chosen { "DO 0" } else { "SET NAMES utf8mb4" };
                let first = format!("{}; {names}", limits(select_limit, big_selects));
                session.login = self.set_up_for_branches(&mut session, &first).await?;
            }
        }
        Ok(session)
    }

    /// Returns the statements that set the time limits which a prepared branch's session needs,
    /// whatever the branch itself has set.
    ///
    /// The idle timeout ends the sessions of a process that is frozen or cut off, so that a replica
    /// can finish its prepared branches. The other limits are long because XA COMMIT may have to
    /// wait for a backup's lock.
    pub(super) fn finishing_settings(&self, session: &Session) -> String {
        let max_transaction = self.max_transaction;
        let time_limit =
            if session.facts.mariadb { "max_statement_time" } else { "max_execution_time" };
        format!(
            "SET SESSION wait_timeout = {max_transaction}, lock_wait_timeout = \
             {max_transaction}, {time_limit} = 0; {}",
            session.take_token()
        )
    }

    /// The seconds that a branch may wait for a lock, if that is set, and that it may be idle.
    pub(super) fn branch_timeouts(&self) -> (Option<u128>, u128) {
        (self.lock_timeout, self.max_transaction)
    }

    /// Returns the statement that lets an upkeep connection wait for a backup's lock, for as long
    /// as any call may take.
    pub(super) fn wait_out_backups(&self) -> String {
        format!("SET SESSION lock_wait_timeout = {}", self.max_transaction)
    }

    /// Returns the statements that set an upkeep session up. READ COMMITTED would avoid some brief
    /// gap locks, but it cannot write under `binlog_format = STATEMENT`.
    fn upkeep_settings(&self, session: &Session) -> String {
        format!(
            "SET NAMES utf8mb4; SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION', \
             sql_safe_updates = 0, completion_type = 0, innodb_lock_wait_timeout = 2; \
             SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ WRITE; {}; {BRIEF_WAITS}",
            self.finishing_settings(session)
        )
    }

    /// Runs the SQL in `first`, applies the settings that every branch needs, and returns the
    /// session's database and role.
    async fn set_up_for_branches(
        &self,
        session: &mut Session,
        first: &str,
    ) -> Result<Login, Error> {
        let waits = self.lock_timeout.map_or(String::new(), |seconds| {
            format!(", innodb_lock_wait_timeout = {seconds}, lock_wait_timeout = {seconds}")
        });
        // Warnings are the only sign of a malformed number, so the session must keep them. The
        // setting is left alone on MySQL, where changing it needs a privilege.
        let warnings = if session.facts.mariadb { ", max_error_count = 1024" } else { "" };
        let sql = format!(
            "{first}; SET SESSION autocommit = 1, completion_type = 0, wait_timeout = {}\
             {warnings}{waits}; \
             SET SESSION TRANSACTION READ WRITE; {}; \
             SELECT DATABASE(), CURRENT_ROLE(), @@{} = 'SERIALIZABLE' LIMIT 1",
            self.max_transaction,
            session.take_token(),
            session.facts.isolation
        );
        let row: Option<(Option<String>, Option<String>, bool)> = session.first(&sql).await?;
        let (database, role, serializable) = row.unwrap_or((None, None, true));
        session.serializable = serializable;
        Ok(Login { database, role })
    }

    /// Resets a session whose branch is over, and returns whether it is now like a new one.
    ///
    /// The server's reset drops variables, settings, temporary tables, locks and statements. But it
    /// does not run `init_connect` again, and does not undo USE or SET ROLE.
    pub(super) async fn reset(&self, session: &mut Session) -> Result<bool, Error> {
        if session.facts.init_connect || !session.guard.call(session.conn.reset()).await? {
            return Ok(false);
        }
        Ok(self.set_up_for_branches(session, "SET NAMES utf8mb4").await? == session.login)
    }
}
