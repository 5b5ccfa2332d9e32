//! Starts, promotes and demotes database replicas, with the same methods for every engine.

use anyhow::{Context, Result};

use super::DatabaseServer;

/// A server's part in replication, which it keeps when it restarts.
#[derive(Clone, Debug, Default)]
pub(super) struct Role {
    /// On a PostgreSQL standby, its `primary_conninfo`. PostgreSQL keeps the rest of its role in
    /// its data folder, so the other fields are for MariaDB and MySQL.
    pub(super) follows: Option<String>,
    /// Whether it has ever had or been a replica, and so keeps a binary log.
    pub(super) replicates: bool,
    /// Whether its commits wait for a replica.
    pub(super) waits: bool,
    /// Whether it acknowledges what it receives from its primary.
    pub(super) acknowledges: bool,
    /// Whether it refuses the writes of `app`.
    pub(super) read_only: bool,
}

impl DatabaseServer {
    /// Starts a read-only replica that follows this server. It has the same data, prepared branches,
    /// settings and password. MariaDB and MySQL are killed and restarted on the way, and a server
    /// that is down is started.
    ///
    /// If `synchronous`, then from the time that this returns the server's commits wait for the
    /// replica without limit. That is `synchronous_standby_names`, or semi-synchronous replication
    /// at the server's default wait point. [`admin`](Self::admin) may change those settings.
    pub async fn replica(&mut self, synchronous: bool) -> Result<DatabaseServer> {
        let mut replica = DatabaseServer::without_data(self.engine, self.password.clone())?;
        replica.settings.clone_from(&self.settings);
        let attached = match self.engine.is_postgres() {
            true => self.attach_standby(&mut replica, synchronous).await,
            false => self.attach_binlog_replica(&mut replica, synchronous).await,
        };
        attached.with_context(|| {
            format!("cannot start a replica; its output was:\n{}", replica.log())
        })?;
        Ok(replica)
    }

    /// Disconnects this replica from its primary, so that it receives and acknowledges nothing.
    pub async fn pause_replication(&self) -> Result<()> {
        match self.engine.is_postgres() {
            true => self.stop_wal_receiver().await,
            false => self.stop_binlog_receiver().await,
        }
    }

    /// Lets this replica connect to its primary again. It does not wait for the connection.
    pub async fn resume_replication(&self) -> Result<()> {
        match self.engine.is_postgres() {
            true => self.start_wal_receiver().await,
            false => self.start_binlog_receiver().await,
        }
    }

    /// Waits until this replica has applied all that `primary` has now.
    pub async fn catch_up(&self, primary: &DatabaseServer) -> Result<()> {
        match self.engine.is_postgres() {
            true => self.replay_wal_of(primary).await,
            false => self.apply_binlog_of(primary).await,
        }
    }

    /// Applies all that this replica has received, and makes it a writable primary that waits for
    /// no replica.
    pub async fn promote(&mut self) -> Result<()> {
        match self.engine.is_postgres() {
            true => self.promote_standby().await,
            false => self.promote_binlog_replica().await,
        }
    }

    /// Makes this primary read-only, as the first step of a planned switchover.
    ///
    /// PostgreSQL does a fast shutdown, and restarts as a standby that follows nobody. MariaDB and
    /// MySQL set `read_only`, and leave their connections open.
    pub async fn demote(&mut self) -> Result<()> {
        if self.engine.is_postgres() {
            return self.restart_as_standby().await;
        }
        self.admin("", "SET GLOBAL read_only = 1").await?;
        self.role.read_only = true;
        Ok(())
    }
}
