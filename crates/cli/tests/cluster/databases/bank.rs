//! A database of accounts, and a cluster over it.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, bail, ensure};
use assent_client::{CauseKind, Committed, Error, Transaction, TxId};
use assent_harness::{DatabaseServer, Engine, LocalCluster, Shape, eventually};
use assent_participant::mysql_async::prelude::Queryable;
use assent_participant::{
    Branch, Database, MySql, Participant, Postgres, mysql_async, tokio_postgres,
};
use tokio::sync::{OnceCell, RwLock, RwLockReadGuard};

use crate::support::{self, ASSENT, arm, assent, crashed};

pub type Server = RwLock<DatabaseServer>;

/// A server for one test, which may kill it.
pub async fn private(engine: Engine) -> Result<Server> {
    Ok(RwLock::new(DatabaseServer::start(engine).await?))
}

/// A database whose accounts 1 to 3 hold 100 cents each. Its name is also its cluster's.
pub struct Bank<'a> {
    pub server: &'a Server,
    pub engine: Engine,
    pub name: String,
    pub url: String,
}

impl<'a> Bank<'a> {
    /// A new database on the server that the tests share.
    pub async fn new(engine: Engine) -> Result<Bank<'static>> {
        static SHARED: [OnceCell<Server>; 3] = [const { OnceCell::const_new() }; 3];
        Bank::on(SHARED[engine as usize].get_or_try_init(|| private(engine)).await?).await
    }

    pub async fn on(server: &'a Server) -> Result<Bank<'a>> {
        static COUNT: AtomicUsize = AtomicUsize::new(100);
        let name = format!("bank{}", COUNT.fetch_add(1, Ordering::SeqCst));
        let (engine, url) = (server.read().await.engine(), server.read().await.url(&name));
        let bank = Bank { server, engine, name, url };
        bank.create().await.map(|()| bank)
    }

    pub async fn create(&self) -> Result<()> {
        self.server().await.create_database(&self.name).await?;
        let accounts = "CREATE TABLE accounts (id INT PRIMARY KEY, cents BIGINT CHECK (cents >= 0)); \
                        INSERT INTO accounts VALUES (1, 100), (2, 100), (3, 100)";
        self.sql(accounts).await.map(drop)
    }

    pub async fn server(&self) -> RwLockReadGuard<'a, DatabaseServer> {
        self.server.read().await
    }

    /// The first on PostgreSQL, and the second on MariaDB and MySQL.
    pub fn pick<T>(&self, postgres: T, mariadb: T) -> T {
        if self.engine == Engine::Postgres { postgres } else { mariadb }
    }

    pub async fn sql(&self, sql: &str) -> Result<Vec<String>> {
        self.server().await.sql(&self.name, sql).await
    }

    /// A participant's table in the cluster file, with the statements `add CENTS ID` and `get ID`.
    pub fn node(&self, name: &str) -> String {
        let (url, first, second) = (&self.url, self.pick("$1", "?"), self.pick("$2", "?"));
        let add = format!("UPDATE accounts SET cents = cents + {first} WHERE id = {second}");
        format!(
            "\n[[node]]\nname = {name:?}\nrole = 'participant'\nresource = {url:?}\n\
             statements.add = {{ sql = {add:?}, expect_rows = 1 }}\n\
             statements.get = {{ sql = 'SELECT cents FROM accounts WHERE id = {first}' }}\n"
        )
    }

    /// A coordinator, the built-in store `a`, and the nodes of `appendix`.
    pub fn shape(&self, appendix: String) -> Shape {
        Shape { name: self.name.clone(), appendix, ..support::shape(0, 1) }
    }

    /// A cluster in which this is the participant `db`, with `keys` added to its table.
    pub async fn launch(&self, keys: &str) -> LocalCluster {
        support::launch(self.shape(self.node("db") + keys)).await
    }

    /// A cluster with this as the participant `db`, embedded in the test.
    pub async fn embed(&self, pool_size: usize) -> Result<(LocalCluster, Service)> {
        let local = support::launch(Shape { participants: 0, ..self.shape(String::new()) }).await;
        let service = self.join(&local, "db", pool_size).await?;
        Ok((local, service))
    }

    pub async fn join(
        &self,
        local: &LocalCluster,
        name: &str,
        pool_size: usize,
    ) -> Result<Service> {
        let (cluster, database) = (local.cluster(), Database::new(&self.url).pool_size(pool_size));
        Ok(match self.engine {
            Engine::Postgres => {
                Service::Postgres(Participant::start(cluster, name, database).await?)
            }
            _ => Service::MySql(Participant::start(cluster, name, database).await?),
        })
    }

    /// Runs `sql` in a transaction that is not Assent's, which lasts until the result is dropped.
    pub async fn hold(&self, sql: &str) -> Result<Box<dyn Send>> {
        let (url, sql) = (self.server().await.url(&self.name), format!("BEGIN; {sql}"));
        if self.engine.is_postgres() {
            let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await?;
            tokio::spawn(connection);
            client.batch_execute(&sql).await?;
            return Ok(Box::new(client));
        }
        let mut conn = mysql_async::Conn::from_url(url + "?prefer_socket=false").await?;
        conn.query_drop(sql).await?;
        Ok(Box::new(conn))
    }

    /// Waits until so many branches of this bank's cluster are prepared.
    pub async fn has_prepared(&self, count: usize) -> Result<()> {
        eventually("prepared branches", async || {
            let prepared = self.prepared().await?;
            ensure!(prepared.len() == count, "{prepared:?} are prepared");
            Ok(())
        })
        .await
    }

    /// The prepared branches of this bank's cluster.
    pub async fn prepared(&self) -> Result<Vec<String>> {
        let hex: String = self.name.bytes().map(|byte| format!("{byte:02x}")).collect();
        let mut all = self.server().await.prepared().await?;
        all.retain(|id| id.contains(&self.name) || id.to_lowercase().contains(&hex));
        Ok(all)
    }

    /// Waits until `sql` gives exactly these rows.
    pub async fn shows(&self, sql: &str, rows: &[&str]) -> Result<()> {
        eventually(sql, async || {
            let found = self.sql(sql).await?;
            ensure!(found == rows, "it gives {found:?}, not {rows:?}");
            Ok(())
        })
        .await
    }

    /// Waits until so many sessions are running an UPDATE, which here means waiting for a lock.
    pub async fn has_waiters(&self, count: usize) -> Result<()> {
        let sql = self.pick(
            "SELECT count(*) FROM pg_stat_activity \
             WHERE datname = current_database() AND wait_event_type = 'Lock'",
            "SELECT count(*) FROM information_schema.processlist \
             WHERE db = DATABASE() AND info LIKE 'UPDATE accounts%'",
        );
        self.shows(sql, &[&count.to_string()]).await
    }

    /// Waits until nothing is prepared or locked, and the accounts hold these amounts.
    pub async fn ends_with(&self, cents: [i64; 3]) -> Result<()> {
        let found = eventually("the branches to end", async || {
            let prepared = self.prepared().await?;
            ensure!(prepared.is_empty(), "{prepared:?} are prepared");
            self.sql("SELECT cents FROM accounts ORDER BY id FOR UPDATE NOWAIT").await
        });
        assert_eq!(found.await?, cents.map(|cents| cents.to_string()));
        Ok(())
    }

    /// Ends the one prepared branch behind the participant's back, with COMMIT or ROLLBACK.
    pub async fn end_by_hand(&self, verb: &str) -> Result<()> {
        let [id] = &self.prepared().await?[..] else { bail!("not one branch is prepared") };
        // MariaDB lets nobody else finish a branch while its connection lives.
        self.end_sessions().await?;
        let sql =
            self.pick(format!("{verb} PREPARED {id}"), format!("DO SLEEP(0.5); XA {verb} {id}"));
        eventually(&sql, async || self.sql(&sql).await).await.map(drop)
    }

    /// Ends every session of the participants.
    pub async fn end_sessions(&self) -> Result<()> {
        let list = self.pick(
            "SELECT pid FROM pg_stat_activity \
             WHERE datname = current_database() AND application_name LIKE 'assent%'",
            "SELECT id FROM information_schema.processlist WHERE db = DATABASE() AND user = 'app'",
        );
        for id in self.sql(list).await? {
            let end = self.pick(format!("SELECT pg_terminate_backend({id})"), format!("KILL {id}"));
            let _ = self.sql(&end).await; // It may have gone by itself.
        }
        Ok(())
    }
}

/// A transaction that adds to one account of `db`.
pub async fn adding(local: &LocalCluster, cents: i64, account: i64) -> Result<Transaction> {
    let mut tx = local.client().begin().await?;
    tx.add("db", "add", [cents.to_string(), account.to_string()]);
    Ok(tx)
}

/// Runs each piece of SQL, with its arguments, in one transaction on `db`, which allows raw SQL.
pub async fn raw(local: &LocalCluster, steps: &[&[&str]]) -> Result<Committed, Error> {
    let mut tx = local.client().begin().await?;
    for step in steps {
        tx.add("db", "sql", step.iter().copied());
    }
    tx.commit().await
}

/// The rows of one step of [`raw`], as the server's own client prints them.
pub async fn ask(local: &LocalCluster, step: &[&str]) -> Result<Vec<String>> {
    let committed = raw(local, &[step]).await.with_context(|| format!("{step:?}"))?;
    let text = |value: &Option<Vec<u8>>| {
        String::from_utf8_lossy(value.as_deref().unwrap_or(b"NULL")).into_owned()
    };
    let rows = committed.outputs[0].rows.iter();
    Ok(rows.map(|row| row.iter().map(text).collect::<Vec<_>>().join("\t")).collect())
}

/// Adds to an account as a careful client does: again, while that aborts for a passing reason.
pub async fn adds(local: &LocalCluster, cents: i64, account: i64) -> Result<TxId> {
    let ended = eventually("a commit", async || {
        match adding(local, cents, account).await?.commit().await {
            Err(error) if error.is_retryable() => Err(error.into()),
            ended => Ok(ended),
        }
    });
    Ok(ended.await??.id)
}

/// Checks that the participant `db` of this table refuses to start, and shows no password.
pub async fn refuses(bank: &Bank<'_>, table: String, words: &[&str]) -> Result<()> {
    let local = LocalCluster::new(ASSENT, bank.shape(table))?;
    let ran = assent(&local, &["participant", "--node", "db"]).await;
    ran.says(2, words);
    let password = bank.url.split([':', '@']).nth(2).unwrap();
    assert!(!ran.err.contains(password), "{ran:?}");
    Ok(())
}

/// Adds 5 to account 1, and leaves the branch prepared and the coordinator dead at `point`.
pub async fn strand(local: &mut LocalCluster, point: &str) -> Result<TxId> {
    arm(local, "tm1", point).await;
    let tx = adding(local, 5, 1).await?;
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    crashed(local, "tm1").await;
    commit.abort();
    Ok(id)
}

/// Waits until `assent list` shows the transaction with all these words.
pub async fn listed(local: &LocalCluster, id: TxId, words: &[&str]) -> Result<()> {
    eventually(&format!("{words:?} in the list"), async || {
        let out = assent(local, &["list"]).await.out;
        let line = out.lines().find(|line| line.contains(&id.to_string())).context(out.clone())?;
        ensure!(words.iter().all(|word| line.contains(word)), "{line}");
        Ok(())
    })
    .await
}

/// Checks that `db` aborted the transaction, for this kind of reason and with these words.
#[track_caller]
pub fn aborted(result: Result<Committed, Error>, kind: CauseKind, words: &str) {
    let Err(Error::Aborted { cause: Some(cause), .. }) = &result else { panic!("{result:?}") };
    assert!(cause.by.as_str() == "db" && cause.kind == kind, "{cause:?}");
    assert!(cause.reason.contains(words), "{cause:?}");
}

/// An embedded participant of either kind.
pub enum Service {
    Postgres(Participant<Postgres>),
    MySql(Participant<MySql>),
}

/// A branch of either kind.
#[expect(clippy::large_enum_variant, reason = "a test has only a few")]
pub enum Open {
    Postgres(Branch<Postgres>),
    MySql(Branch<MySql>),
}

impl Service {
    /// Enlists, and runs `sql`.
    pub async fn run(&self, tx: &Transaction, sql: &str) -> Result<Open> {
        let mut branch = match self {
            Service::Postgres(participant) => Open::Postgres(participant.enlist(tx.id()).await?),
            Service::MySql(participant) => Open::MySql(participant.enlist(tx.id()).await?),
        };
        branch.run(sql).await.map(|()| branch)
    }
}

impl Open {
    pub async fn run(&mut self, sql: &str) -> Result<()> {
        match self {
            Open::Postgres(branch) => Ok(branch.batch_execute(sql).await?),
            Open::MySql(branch) => Ok(branch.query_drop(sql).await?),
        }
    }

    pub async fn done(self) -> Result<()> {
        match self {
            Open::Postgres(branch) => Ok(branch.done().await?),
            Open::MySql(branch) => Ok(branch.done().await?),
        }
    }
}

/// SQL that adds one cent to an account.
pub fn cent(account: i64) -> String {
    format!("UPDATE accounts SET cents = cents + 1 WHERE id = {account}")
}
