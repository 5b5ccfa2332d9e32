//! A connection such as a service has, which Assent knows nothing of.

use anyhow::Result;
use assent_participant::mysql_async::prelude::Queryable;
use assent_participant::{mysql_async, tokio_postgres};

/// A plain connection to any of the engines. Dropping it ends the session as a killed process would.
pub enum Connection {
    /// A connection to PostgreSQL.
    Postgres(tokio_postgres::Client, Driver),
    /// A connection to MariaDB or MySQL.
    MySql(mysql_async::Conn),
}

/// The task that owns a PostgreSQL connection's socket. Dropping this closes the socket.
pub struct Driver(tokio::task::AbortHandle);

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Connection {
    /// Connects to the database at `url`, without TLS.
    pub async fn open(url: &str) -> Result<Connection> {
        if url.starts_with("postgres") {
            let (client, driver) = tokio_postgres::connect(url, tokio_postgres::NoTls).await?;
            return Ok(Connection::Postgres(client, Driver(tokio::spawn(driver).abort_handle())));
        }
        let conn = mysql_async::Conn::from_url(format!("{url}?prefer_socket=false")).await?;
        Ok(Connection::MySql(conn))
    }

    /// Runs SQL, and discards its rows.
    pub async fn run(&mut self, sql: &str) -> Result<()> {
        match self {
            Connection::Postgres(client, _) => Ok(client.batch_execute(sql).await?),
            Connection::MySql(conn) => Ok(conn.query_drop(sql).await?),
        }
    }

    /// Runs statements one by one, and stops at the first error.
    pub async fn run_all(&mut self, statements: &[impl AsRef<str>]) -> Result<()> {
        for sql in statements {
            self.run(sql.as_ref()).await?;
        }
        Ok(())
    }

    /// The statements that a service's library runs before and after those of a joined branch.
    pub fn brackets(&self) -> [Option<&'static str>; 2] {
        ["BEGIN", "COMMIT"].map(|sql| matches!(self, Connection::Postgres(..)).then_some(sql))
    }
}
