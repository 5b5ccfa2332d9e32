//! From a URL to a connection with the primary, and that connection's settings.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use mysql_async::{Conn, Opts, OptsBuilder};
use rustls::ClientConfig;

use super::ledger::Ledger;
use super::session::{Facts, Guard, Login, Session, random};
use super::tunnel;
use crate::sql::tls::Tls;
use crate::sql::url::Url;
use crate::sql::watch::Shared;
use crate::sql::{ids, require, same_store};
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

/// Assent's own queries give up on a locked table, whose locker may be waiting for a prepared branch.
pub(super) const BRIEF_WAITS: &str = "SET SESSION lock_wait_timeout = 1";

/// What a connection is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Branches, whose statements get the server's defaults.
    Branches,
    /// Assent's own SQL, which depends on none of them.
    Upkeep,
}

/// One way to reach one host.
struct Way {
    options: Opts,
    tls: Option<Arc<ClientConfig>>,
}

pub(super) struct Dialer {
    hosts: Vec<Vec<Way>>,
    /// `timeouts.max_transaction`, in seconds.
    longest: u128,
    lock_timeout: Option<u128>,
    pub(super) ledger: Ledger,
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
    /// Reads the server's settings, and with them the one that lets it lose a branch, if any. The
    /// inner error says why the server must not be used at all.
    pub(super) async fn examine(
        &mut self,
    ) -> Result<Result<(Facts, Option<&'static str>), Error>, Error> {
        let sql = "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('version', 'server_id', 'hostname', \
                   'port', 'read_only', 'innodb_flush_log_at_trx_commit', 'log_bin', 'sync_binlog', \
                   'init_connect', 'rpl_semi_sync_master_enabled', 'rpl_semi_sync_source_enabled')";
        let all: HashMap<String, Option<String>> = self.rows(sql).await?.into_iter().collect();
        let get = |name: &str| all.get(name).and_then(Option::as_deref).unwrap_or_default();
        let (mariadb, version) = (get("version").contains("MariaDB"), self.conn.server_version());
        let facts = || {
            require(
                version >= if mariadb { (10, 5, 2) } else { (8, 0, 30) },
                "this server can lose a prepared branch: use MariaDB 10.5.2 or MySQL 8.0.30, or later",
            )?;
            if is_on(get("read_only")) {
                return Err(demoted());
            }
            let weakness = if !matches!(get("innodb_flush_log_at_trx_commit"), "1" | "3") {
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
            Ok((facts, weakness))
        };
        Ok(facts())
    }

    /// Runs `sql`, and fails if the server is no longer a primary by then. An account with the
    /// right to ignore `read_only` would not notice otherwise. Returns whether the server has
    /// semi-synchronous replication on.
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
        let (config, mut schema) = (Arc::new(tls.config), String::new());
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
            let attempts = if socket.is_some() { &[false] } else { tls.attempts };
            let keepalive = given.tcp_keepalive().or(Some(Duration::from_secs(30)));
            let options = OptsBuilder::from_opts(given).socket(socket).prefer_socket(false);
            let options = options.tcp_keepalive(keepalive).enable_cleartext_plugin(cleartext);
            // `expect_rows` counts the rows that an UPDATE matches, changed or not.
            let options: Opts = options.client_found_rows(true).into();
            let way =
                |tls: &bool| Way { options: options.clone(), tls: tls.then(|| config.clone()) };
            Ok(attempts.iter().map(way).collect())
        };
        let hosts = url.hosts.iter().map(&mut host).collect::<Result<_, Error>>()?;
        require(!schema.is_empty(), "the URL names no database: end it with /DATABASE")?;

        let seconds = |time: Duration| time.as_millis().div_ceil(1000).clamp(1, 31_536_000);
        Ok(Dialer {
            hosts,
            longest: seconds(setup.cluster.settings().timeouts.max_transaction),
            lock_timeout: database.lock_timeout.map(seconds),
            ledger: Ledger::new(&schema, ids::owner(setup)),
            shared: Shared::default(),
        })
    }

    /// Connects to the first host that is a primary and has `store`, if that is known yet.
    pub(super) async fn connect(
        &self,
        purpose: Purpose,
        store: Option<u64>,
        limit: Duration,
    ) -> Result<Session, Error> {
        let connect = |way| self.open(way, purpose, store);
        let session = self.shared.connections.dial(&self.hosts, limit, connect).await?;
        self.shared.connections.admit(&format!("{:?}", session.facts), &session.guard.closer);
        Ok(session)
    }

    async fn open(
        &self,
        way: &Way,
        purpose: Purpose,
        store: Option<u64>,
    ) -> Result<Session, Error> {
        let login = async {
            match &way.tls {
                Some(tls) => tunnel::connect(&way.options, tls).await.map(|(c, t)| (c, Some(t))),
                None => Ok((Conn::new(way.options.clone()).await?, None)),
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

        // Two defaults could cut Assent's own queries short. A session for branches gets them back.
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
        let weakness;
        (session.facts, weakness) = session.examine().await??;
        if let Some(store) = store {
            same_store(store, self.ledger.store(&mut session).await?)?;
        }
        self.shared.set_weakness(weakness);
        match purpose {
            Purpose::Upkeep => {
                let settings = self.upkeep_settings(&session);
                session.run(&settings).await?;
            }
            Purpose::Branches => {
                // The driver asks for an old collation. Only `init_connect` can have chosen another.
                let chosen = collation.starts_with("utf8mb4_") && collation != "utf8mb4_general_ci";
                let names = if chosen { "DO 0" } else { "SET NAMES utf8mb4" };
                let first = format!("{}; {names}", limits(select_limit, big_selects));
                session.login = self.set_up_for_branches(&mut session, &first).await?;
            }
        }
        Ok(session)
    }

    /// The limits that a prepared branch's session needs, whatever the branch has set. The idle
    /// timeout ends the sessions of a process that is frozen or cut off, which frees its prepared
    /// branches for a replica to finish. XA COMMIT may have to wait out a backup's lock.
    pub(super) fn finishing_settings(&self, session: &Session) -> String {
        let longest = self.longest;
        let time_limit =
            if session.facts.mariadb { "max_statement_time" } else { "max_execution_time" };
        format!(
            "SET SESSION wait_timeout = {longest}, lock_wait_timeout = {longest}, {time_limit} = 0; {}",
            session.take_token()
        )
    }

    /// The statement that lets a connection for upkeep wait as long as any call may.
    pub(super) fn wait_out_backups(&self) -> String {
        format!("SET SESSION lock_wait_timeout = {}", self.longest)
    }

    /// READ COMMITTED would spare some brief gap locks, but cannot write under
    /// `binlog_format = STATEMENT`.
    fn upkeep_settings(&self, session: &Session) -> String {
        format!(
            "SET NAMES utf8mb4; SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION', \
             sql_safe_updates = 0, completion_type = 0, innodb_lock_wait_timeout = 2; \
             SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ WRITE; {}; {BRIEF_WAITS}",
            self.finishing_settings(session)
        )
    }

    /// Runs `first`, makes the settings that every branch needs, and returns the session's database
    /// and role.
    async fn set_up_for_branches(
        &self,
        session: &mut Session,
        first: &str,
    ) -> Result<Login, Error> {
        let waits = self.lock_timeout.map_or(String::new(), |seconds| {
            format!(", innodb_lock_wait_timeout = {seconds}, lock_wait_timeout = {seconds}")
        });
        // Warnings are the only sign of a malformed number. On MySQL this setting needs a privilege.
        let warnings = if session.facts.mariadb { ", max_error_count = 1024" } else { "" };
        let sql = format!(
            "{first}; SET SESSION autocommit = 1, completion_type = 0, wait_timeout = {}\
             {warnings}{waits}; \
             SET SESSION TRANSACTION READ WRITE; {}; \
             SELECT DATABASE(), CURRENT_ROLE(), @@{} = 'SERIALIZABLE' LIMIT 1",
            self.longest,
            session.take_token(),
            session.facts.isolation
        );
        let row: Option<(Option<String>, Option<String>, bool)> = session.first(&sql).await?;
        let (database, role, serializable) = row.unwrap_or((None, None, true));
        session.serializable = serializable;
        Ok((database, role))
    }

    /// Makes a session whose branch is over like a new one, and returns whether that was possible.
    /// The server's reset drops variables, settings, temporary tables, locks and statements. It
    /// neither runs `init_connect` again, nor undoes USE or SET ROLE.
    pub(super) async fn reset(&self, session: &mut Session) -> Result<bool, Error> {
        if session.facts.init_connect || !session.guard.call(session.conn.reset()).await? {
            return Ok(false);
        }
        Ok(self.set_up_for_branches(session, "SET NAMES utf8mb4").await? == session.login)
    }
}
