//! Implements the accounts on PostgreSQL, MariaDB and MySQL. Each participant has its own servers.

use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use assent_client::{Client, Transaction, TxId};
use async_trait::async_trait;
use tokio::sync::Mutex;

use super::failover::Replicated;
use super::{Accounts, Books, Expected, Leg};
use crate::{Connection, DatabaseServer, Engine};

const DATABASE: &str = "bank";

/// A database server is named after its participant, with this suffix.
pub(super) const SERVER: &str = "-db";

const TABLES: &str = "CREATE TABLE accounts (id INT PRIMARY KEY, cents BIGINT CHECK (cents >= 0)); \
                      CREATE TABLE markers (tx CHAR(36) NOT NULL)";

/// The participant's statements, as keys of the cluster file. There is no `lock_timeout`, although
/// transfers take their locks in no order, and so deadlock across databases.
///
/// `sleep` is an update because its late reply must look like that of `XA END` or `XA ROLLBACK`.
/// A participant that mistook a late row for one of those would fail, and close the connection.
const STATEMENTS: &str = r#"
statements.mark.sql = "INSERT INTO markers VALUES ($1)"
statements.add.sql = "UPDATE accounts SET cents = cents + $1 WHERE id = $2"
statements.add.expect_rows = 1
statements.take.sql = "UPDATE accounts SET cents = cents - $1 WHERE id = $2 AND cents >= $3"
statements.take.expect_rows = 1
statements.echo.sql = "SELECT CONCAT(CAST($1 AS CHAR(36)), '/', id) FROM accounts WHERE id = $2"
statements.sleep.sql = "UPDATE accounts SET cents = cents + 0 * SLEEP($1) WHERE id = $2"
"#;

/// [`STATEMENTS`] in the SQL of `engine`.
fn statements(engine: Engine) -> String {
    match engine.is_postgres() {
        true => STATEMENTS.replace("SLEEP($1)", "length(pg_sleep($1)::text)"),
        false => STATEMENTS.replace("$1", "?").replace("$2", "?").replace("$3", "?"),
    }
}

/// One participant's database. Clones share the servers, which end with the last.
#[derive(Clone)]
pub struct InDatabase {
    participant: String,
    /// It leads to whichever server is the primary.
    url: String,
    pub(super) servers: Rc<Mutex<Replicated>>,
}

impl InDatabase {
    /// Starts the servers of `participant`. Also returns that node's keys for the cluster file.
    pub(super) async fn start(participant: &str, engine: Engine) -> Result<(InDatabase, String)> {
        let server = DatabaseServer::start(engine).await?;
        server.create_database(DATABASE).await?;
        server.sql(DATABASE, TABLES).await?;
        let servers = Replicated::start(server).await?;
        let url = servers.url(DATABASE);
        let keys = format!("resource = {url:?}{}", statements(engine));
        let servers = Rc::new(Mutex::new(servers));
        Ok((InDatabase { participant: participant.to_owned(), url, servers }, keys))
    }

    async fn pairs(&self, sql: &str) -> Result<BTreeMap<String, i64>> {
        let pair = |row: &String| {
            let (key, number) = row
                .split_once('\t')
                .with_context(|| format!("expected two columns, and got {row:?}"))?;
            Ok((key.to_owned(), number.parse()?))
        };
        self.servers.lock().await.primary.sql(DATABASE, sql).await?.iter().map(pair).collect()
    }
}

#[async_trait(?Send)]
impl Accounts for InDatabase {
    async fn open(&self, _: &Client, count: u32, balance: i64) -> Result<()> {
        let rows: Vec<String> = (0..count).map(|id| format!("({id}, {balance})")).collect();
        let sql = format!("DELETE FROM accounts; INSERT INTO accounts VALUES {}", rows.join(", "));
        self.servers.lock().await.primary.sql(DATABASE, &sql).await.map(drop)
    }

    // If replies come one late, the update takes the marker's count of one row for its own. The
    // transfer can then commit, and the checks get to see it.
    fn add(&self, tx: &mut Transaction, leg: &Leg) -> Vec<Expected> {
        let id = tx.id().to_string();
        let account = leg.account.to_string();
        let mut expected = Vec::new();
        let mut add = |statement, args: &[&str], reply| {
            tx.add(&self.participant, statement, args.iter().copied());
            expected.push(reply);
        };
        if let Some(sleep) = leg.sleep {
            add("sleep", &[&sleep.as_secs_f64().to_string(), &account], Expected::Anything);
        }
        add("mark", &[&id], Expected::Anything);
        // The table's constraint stops an overdraft by `add`, and `expect_rows` one by `take`.
        // Most credits are a `take` too, of a negative amount, so that most connections have
        // prepared it. Preparing it would break a connection whose replies are out of step.
        if leg.amount % 8 != 0 {
            let debit = (-leg.amount).to_string();
            add("take", &[&debit, &account, &debit], Expected::Anything);
        } else {
            add("add", &[&leg.amount.to_string(), &account], Expected::Anything);
        }
        if leg.echo {
            add("echo", &[&id, &account], Expected::Value(format!("{id}/{account}")));
        }
        expected
    }

    fn in_database(&self) -> bool {
        true
    }

    async fn connect(&self) -> Result<Connection> {
        Connection::open(&self.url).await
    }

    fn statements(&self, id: TxId, Leg { account, amount, .. }: &Leg) -> Vec<String> {
        vec![
            format!("INSERT INTO markers VALUES ('{id}')"),
            format!("UPDATE accounts SET cents = cents + {amount} WHERE id = {account}"),
        ]
    }

    async fn read(&self, _: &Client) -> Result<Books> {
        let prepared = self.servers.lock().await.primary.prepared().await?;
        ensure!(prepared.is_empty(), "its server still has prepared branches: {prepared:?}");
        // The locks also show a branch that MariaDB has hidden from XA RECOVER.
        let accounts = self.pairs("SELECT id, cents FROM accounts FOR UPDATE NOWAIT").await?;
        let balances = accounts.into_iter().map(|(id, cents)| Ok((id.parse()?, cents)));
        let markers = self.pairs("SELECT tx, count(*) FROM markers GROUP BY tx").await?;
        Ok(Books { balances: balances.collect::<Result<_>>()?, markers })
    }
}
