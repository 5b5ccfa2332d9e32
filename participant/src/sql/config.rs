//! A SQL resource's settings, and the translation of clients' commands into SQL statements.

use std::collections::BTreeMap;
use std::time::Duration;

use assent_cluster::text::printable;

use super::require;
use crate::{CauseKind, Command, Error, Setup};

/// The name of the command whose first argument is raw SQL.
const RAW: &str = "sql";

/// A function that returns a statement's first keyword, in capitals. Each server needs its own,
/// because their comment syntax differs.
pub(crate) type FirstWord = fn(&str) -> String;

/// The first keywords of statements for which the servers report no count of matched rows.
const UNCOUNTED: [&str; 7] = ["CALL", "DO", "LOCK", "CREATE", "ALTER", "DROP", "TRUNCATE"];

/// The keywords that a statement may begin with. Those that would end the transaction are left out.
const VERBS: [&str; 16] = [
    "SELECT", "INSERT", "UPDATE", "DELETE", "MERGE", "REPLACE", "WITH", "VALUES", "TABLE", "CALL",
    "DO", "LOCK", "CREATE", "ALTER", "DROP", "TRUNCATE",
];

/// The settings of a SQL resource: the database's URL, and how the participant uses it. A URL alone
/// converts into a `Database` with the default settings.
///
/// ```
/// use assent_participant::{Database, Statement};
///
/// let debit = Statement::new("UPDATE accounts SET cents = cents - $2 WHERE id = $1");
/// let orders = Database::new("postgres://app@127.0.0.1/orders")
///     .pool_size(32)
///     .statement("debit", debit.expect_rows(1));
/// ```
#[derive(Clone)]
pub struct Database {
    pub(crate) url: String,
    pub(crate) pool_size: usize,
    pub(crate) lock_timeout: Option<Duration>,
    statements: BTreeMap<String, Statement>,
    allow_raw_sql: bool,
    /// Whether [`open`](Self::open) waits for a server that is down, instead of failing.
    wait_for_server: bool,
}

/// A SQL statement that clients can run by name. See [`Database::statement`].
#[derive(Clone, Debug)]
pub struct Statement {
    sql: String,
    expect_rows: Option<u64>,
}

impl Statement {
    /// Creates a statement. `sql` uses the database's own placeholders: `$1` or `?`.
    pub fn new(sql: impl Into<String>) -> Statement {
        Statement { sql: sql.into(), expect_rows: None }
    }

    /// Makes the transaction abort unless the statement matches or returns exactly `rows` rows.
    #[must_use]
    pub fn expect_rows(self, rows: u64) -> Statement {
        Statement { expect_rows: Some(rows), ..self }
    }
}

impl Database {
    /// Creates the default settings for the database at `url`.
    pub fn new(url: impl Into<String>) -> Database {
        Database {
            url: url.into(),
            pool_size: 16,
            lock_timeout: None,
            statements: BTreeMap::new(),
            allow_raw_sql: false,
            wait_for_server: false,
        }
    }

    /// Sets how many branches may use the database at once. The default is 16. The participant
    /// opens up to 4 more connections for finishing branches, for recovery and to monitor the
    /// server.
    #[must_use]
    pub fn pool_size(self, pool_size: usize) -> Database {
        Database { pool_size, ..self }
    }

    /// Limits each wait for a lock, which could otherwise last until the transaction's deadline.
    /// MariaDB and MySQL round the limit up to whole seconds.
    #[must_use]
    pub fn lock_timeout(self, timeout: Duration) -> Database {
        Database { lock_timeout: Some(timeout), ..self }
    }

    /// Lets clients run `statement` as the command `name`.
    #[must_use]
    pub fn statement(mut self, name: impl Into<String>, statement: Statement) -> Database {
        self.statements.insert(name.into(), statement);
        self
    }

    /// Lets clients send SQL of their own, as the command `sql TEXT ARG...`. Any client can then do
    /// anything that the database account can.
    #[must_use]
    pub fn allow_raw_sql(self, allow_raw_sql: bool) -> Database {
        Database { allow_raw_sql, ..self }
    }

    /// Builds the settings from a node's entry in the cluster file, for a participant that runs as
    /// a program.
    #[cfg(feature = "program")]
    pub(crate) fn of_node(url: String, node: &assent_cluster::settings::NodeSettings) -> Database {
        let mut database = Database::new(url).allow_raw_sql(node.allow_raw_sql);
        for (name, given) in &node.statements {
            let statement = Statement { sql: given.sql.clone(), expect_rows: given.expect_rows };
            database = database.statement(name, statement);
        }
        let pool_size = node.pool_size.unwrap_or(database.pool_size);
        Database { pool_size, lock_timeout: node.lock_timeout, wait_for_server: true, ..database }
    }

    /// Checks the settings and calls `open`. With `wait_for_server`, it retries until the server is
    /// up.
    ///
    /// The watcher task is not running yet, so nothing would notice if `open` hung on a server that
    /// has failed over. While `open` runs, this therefore calls `connect` every few seconds. If
    /// that reaches a different server, the connections of `open` are closed, which ends the hang.
    pub(crate) async fn open<T, F: Future<Output = Result<T, Error>>, C: Future>(
        &self,
        setup: &Setup,
        open: impl Fn() -> F,
        connect: impl Fn() -> C,
    ) -> Result<T, Error> {
        require((1..=10_000).contains(&self.pool_size), "`pool_size` must be from 1 to 10000")?;
        let reserved = "the name `sql` is kept for raw SQL: rename that statement";
        require(!self.statements.contains_key(RAW), reserved)?;
        let timeouts = &setup.cluster.settings().timeouts;
        let mut last = String::new();
        loop {
            let late = |_| {
                Err(Error::unavailable("the database did not answer in time: check that it is up"))
            };
            let follow_url = async {
                loop {
                    tokio::time::sleep(super::watch::SILENCE).await;
                    connect().await;
                }
            };
            let opened = tokio::select! {
                opened = tokio::time::timeout(timeouts.max_transaction, open()) => opened,
                never = follow_url => never,
            };
            match opened.unwrap_or_else(late) {
                Err(error) if self.wait_for_server && error.kind() != CauseKind::Invalid => {
                    let text = printable(&error.to_string());
                    if text != last {
                        tracing::warn!("{} is waiting for its database: {text}", setup.name);
                    }
                    last = text;
                    tokio::time::sleep(timeouts.retry).await;
                }
                opened => return opened,
            }
        }
    }

    /// Lists each statement's key in the cluster file, with its SQL.
    pub(crate) fn statements(&self) -> impl Iterator<Item = (String, &str)> {
        self.statements.iter().map(|(name, s)| (format!("statements.{name}"), s.sql.as_str()))
    }

    /// Warns of each `expect_rows` that cannot count what its statement changes.
    pub(crate) fn warn_of_uncounted_rows(&self, first_word: FirstWord) {
        for (name, statement) in self.statements.iter().filter(|(_, s)| s.expect_rows.is_some()) {
            let verb = first_word(&statement.sql);
            if UNCOUNTED.contains(&verb.as_str()) {
                tracing::warn!(
                    "statements.{}: `expect_rows` cannot count the rows that {verb} changes, and \
                     its count differs between servers. Raise an error in the SQL instead",
                    printable(name)
                );
            }
        }
    }

    /// Translates a client's commands into SQL statements, and refuses any that are not allowed.
    pub(crate) fn steps<'a>(
        &'a self,
        commands: &'a [Command],
        first_word: FirstWord,
    ) -> Result<Vec<Step<'a>>, Error> {
        let checked = |step: Step<'a>| check_verb(step.sql, first_word).map(|()| step);
        commands.iter().map(|command| self.step(command).and_then(checked)).collect()
    }

    fn step<'a>(&'a self, command: &'a Command) -> Result<Step<'a>, Error> {
        let (name, args) = (command.name.as_str(), command.args.as_slice());
        if let Some(Statement { sql, expect_rows }) = self.statements.get(name) {
            return Ok(Step { name, sql, args, expect_rows: *expect_rows });
        }
        if name != RAW {
            let known = self.statements.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
            let name: String = name.chars().take(64).collect();
            return Err(Error::invalid(format!(
                "{name:?} is not among its statements: [{known}]. Use one of those, or add it to \
                 the participant's settings"
            )));
        }
        require(self.allow_raw_sql, "raw SQL is off: name a statement, or set `allow_raw_sql`")?;
        let text =
            args.split_first().and_then(|(sql, args)| Some((str::from_utf8(sql).ok()?, args)));
        let (sql, args) =
            text.ok_or_else(|| Error::invalid("write `sql TEXT ARG...`, in UTF-8"))?;
        Ok(Step { name, sql, args, expect_rows: None })
    }
}

impl<T: AsRef<str>> From<T> for Database {
    fn from(url: T) -> Database {
        Database::new(url.as_ref())
    }
}

// This leaves out the URL, which may hold a password.
impl std::fmt::Debug for Database {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Database").field("statements", &self.statements).finish_non_exhaustive()
    }
}

/// Refuses a statement that could end the branch's transaction.
pub(super) fn check_verb(sql: &str, first_word: FirstWord) -> Result<(), Error> {
    if VERBS.contains(&first_word(sql).as_str()) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "Assent begins and ends the transaction, so a statement must begin with one of {}",
        VERBS.join(", ")
    )))
}

/// One of a client's commands, translated into a SQL statement and its arguments.
pub(crate) struct Step<'a> {
    /// The command's name, for error messages.
    pub(crate) name: &'a str,
    pub(crate) sql: &'a str,
    pub(crate) args: &'a [Vec<u8>],
    expect_rows: Option<u64>,
}

impl Step<'_> {
    /// Fails unless the client has given the `wanted` number of arguments.
    pub(crate) fn check_args(&self, wanted: usize) -> Result<(), Error> {
        match self.args.len() {
            given if given == wanted => Ok(()),
            given => Err(Error::invalid(format!("it takes {wanted} arguments, but got {given}"))),
        }
    }

    /// Fails if the statement has an `expect_rows` that differs from `rows`.
    pub(crate) fn check_rows(&self, rows: u64) -> Result<(), Error> {
        match self.expect_rows.filter(|expected| *expected != rows) {
            Some(expected) => {
                Err(Error::rejected(format!("it matched {rows} rows, not {expected}")))
            }
            None => Ok(()),
        }
    }
}
