//! Accounts in PostgreSQL and MariaDB, each participant on a server of its own.

use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use assent_client::{Client, Transaction};
use async_trait::async_trait;
use tokio::sync::Mutex;

use super::{Accounts, Books, Leg};
use crate::{DatabaseServer, Engine};

const DATABASE: &str = "bank";

/// What follows a participant's name in that of its database server.
pub(super) const SERVER: &str = "-db";

const TABLES: &str = "CREATE TABLE accounts (id INT PRIMARY KEY, cents BIGINT CHECK (cents >= 0)); \
                      CREATE TABLE markers (tx CHAR(36) NOT NULL)";

/// One participant's database. Clones share the server, which ends with the last.
#[derive(Clone)]
pub struct InDatabase {
    participant: String,
    pub(super) server: Rc<Mutex<DatabaseServer>>,
}

impl InDatabase {
    /// Starts a server for `participant`, and returns it with that node's keys for the cluster file.
    pub(super) async fn start(participant: &str, engine: Engine) -> Result<(InDatabase, String)> {
        let server = DatabaseServer::start(engine).await?;
        let url = server.create_database(DATABASE).await?;
        server.sql(DATABASE, TABLES).await?;
        let (first, second) = if engine == Engine::Postgres { ("$1", "$2") } else { ("?", "?") };
        // Transfers take their locks in no order, so they deadlock across databases.
        let keys = format!(
            "resource = {url:?}\nlock_timeout = '200ms'\n\
             statements.add.sql = 'UPDATE accounts SET cents = cents + {first} WHERE id = {second}'\n\
             statements.add.expect_rows = 1\n\
             statements.mark.sql = 'INSERT INTO markers VALUES ({first})'\n"
        );
        let server = Rc::new(Mutex::new(server));
        Ok((InDatabase { participant: participant.to_owned(), server }, keys))
    }

    async fn pairs(&self, sql: &str) -> Result<BTreeMap<String, i64>> {
        let pair = |row: &String| {
            let (key, number) = row.split_once('\t').with_context(|| format!("bad row {row:?}"))?;
            Ok((key.to_owned(), number.parse()?))
        };
        self.server.lock().await.sql(DATABASE, sql).await?.iter().map(pair).collect()
    }
}

#[async_trait(?Send)]
impl Accounts for InDatabase {
    async fn open(&self, _: &Client, count: u32, balance: i64) -> Result<()> {
        let rows: Vec<String> = (0..count).map(|id| format!("({id}, {balance})")).collect();
        let sql = format!("DELETE FROM accounts; INSERT INTO accounts VALUES {}", rows.join(", "));
        self.server.lock().await.sql(DATABASE, &sql).await.map(drop)
    }

    fn add(&self, tx: &mut Transaction, leg: &Leg) {
        let id = tx.id().to_string();
        tx.add(&self.participant, "add", [leg.amount.to_string(), leg.account.to_string()]);
        tx.add(&self.participant, "mark", [id]);
    }

    async fn read(&self, _: &Client) -> Result<Books> {
        let prepared = self.server.lock().await.prepared().await?;
        ensure!(prepared.is_empty(), "its server still has prepared branches: {prepared:?}");
        // The locks also show a branch that MariaDB has hidden from XA RECOVER.
        let accounts = self.pairs("SELECT id, cents FROM accounts FOR UPDATE NOWAIT").await?;
        let balances = accounts.into_iter().map(|(id, cents)| Ok((id.parse()?, cents)));
        let markers = self.pairs("SELECT tx, count(*) FROM markers GROUP BY tx").await?;
        Ok(Books { balances: balances.collect::<Result<_>>()?, markers })
    }
}
