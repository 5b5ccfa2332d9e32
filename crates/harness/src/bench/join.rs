//! Runs a transfer's branches as a service would: by `Join`, on PostgreSQL connections of its own.

use std::sync::Mutex;

use anyhow::{Result, bail};
use assent_client::JoinedBranch;
use assent_participant::tokio_postgres::Statement;
use tokio::sync::Semaphore;

use super::lock;
use super::postgres::ADD;
use crate::Connection;

/// A service's pool of connections to one database.
pub(super) struct Pool {
    url: String,
    permits: Semaphore,
    /// Each connection with its prepared [`ADD`].
    idle: Mutex<Vec<(Connection, Option<Statement>)>>,
}

impl Pool {
    pub(super) fn new(url: String, size: usize) -> Pool {
        Pool { url, permits: Semaphore::new(size), idle: Mutex::default() }
    }

    /// Runs a branch that adds `amount` to an account. The statements go out together, as do those of the
    /// participant's own branches.
    pub(super) async fn add(&self, branch: &JoinedBranch, account: i32, amount: i64) -> Result<()> {
        let _permit = self.permits.acquire().await?;
        let idle = lock(&self.idle).pop();
        let (connection, add) = match idle {
            Some(idle) => idle,
            None => (Connection::open(&self.url).await?, None),
        };
        let Connection::Postgres(client, _) = &connection else { bail!("it is not PostgreSQL") };
        let add = match add {
            Some(add) => add,
            None => client.prepare(ADD).await?,
        };
        let before = format!("BEGIN; {}", branch.before.join("; "));
        let work = async { client.execute(&add, &[&account, &amount]).await };
        let ((), rows) = tokio::try_join!(biased; client.batch_execute(&before), work)?;
        anyhow::ensure!(rows == 1, "there is no account {account}");
        client.batch_execute(&format!("{}; COMMIT", branch.after.join("; "))).await?;
        lock(&self.idle).push((connection, Some(add)));
        Ok(())
    }
}
