//! Controls PostgreSQL's streaming replication. Every setting is made by `ALTER SYSTEM`, so that it
//! survives a restart and a test can change it.

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;

use super::DatabaseServer;
use super::daemon::run;
use crate::eventually;

impl DatabaseServer {
    /// Gives `standby` a copy of this server's data, and starts it.
    pub(super) async fn attach_standby(
        &mut self,
        standby: &mut DatabaseServer,
        synchronous: bool,
    ) -> Result<()> {
        if !self.is_running() {
            self.restart().await?;
        }
        // A paused standby needs the log that a checkpoint would otherwise remove.
        self.alter_system("wal_keep_size", "256MB").await?;
        let name = format!("standby_{}", standby.port());
        let primary = format!(
            "host={} port={} user=postgres application_name={name}",
            self.dir().display(),
            self.port()
        );
        let mut backup = standby.command("pg_basebackup")?;
        backup.args([
            "--no-sync",
            "--no-manifest",
            "--checkpoint=fast",
            "-D",
            "data",
            "-d",
            &primary,
        ]);
        run(backup).await?;

        let file = "data/postgresql.auto.conf";
        let copied = std::fs::read_to_string(standby.dir().join(file))?;
        let own = format!(
            "primary_conninfo = '{primary}'\nsynchronous_standby_names = ''\n\
             wal_retrieve_retry_interval = '100ms'\n"
        );
        standby.write_file(file, &(copied + &own))?;
        standby.write_file("data/standby.signal", "")?;
        standby.role.follows = Some(primary);
        standby.restart().await?;

        let mut streams = format!("application_name = '{name}' AND state = 'streaming'");
        if synchronous {
            self.alter_system("synchronous_standby_names", &name).await?;
            // Commits begin to wait only once the checkpointer has read the new setting.
            self.admin("", "CHECKPOINT").await?;
            streams += " AND sync_state = 'sync'";
        }
        let streams = format!("EXISTS (SELECT FROM pg_stat_replication WHERE {streams})");
        self.wait_until("the standby to stream", &streams).await
    }

    pub(super) async fn stop_wal_receiver(&self) -> Result<()> {
        self.alter_system("primary_conninfo", "").await?;
        let stopped = "NOT EXISTS (SELECT FROM pg_stat_wal_receiver)";
        self.wait_until("the standby to disconnect", stopped).await
    }

    pub(super) async fn start_wal_receiver(&self) -> Result<()> {
        let primary = self.role.follows.as_ref().context("this server follows no primary")?;
        self.alter_system("primary_conninfo", primary).await
    }

    pub(super) async fn replay_wal_of(&self, primary: &DatabaseServer) -> Result<()> {
        // A demoted primary is in recovery itself.
        let end = "SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() \
                   ELSE pg_current_wal_flush_lsn() END";
        let end = primary.admin("", end).await?.concat();
        let replayed = format!("pg_last_wal_replay_lsn() >= '{end}'");
        self.wait_until("the standby to catch up", &replayed).await
    }

    pub(super) async fn promote_standby(&mut self) -> Result<()> {
        self.alter_system("synchronous_standby_names", "").await?;
        self.admin("", "SELECT pg_promote(wait => false)").await?;
        self.wait_until("the standby to become a primary", "NOT pg_is_in_recovery()").await?;
        self.role.follows = None;
        self.alter_system("primary_conninfo", "").await
    }

    pub(super) async fn restart_as_standby(&mut self) -> Result<()> {
        // In a fast shutdown, the server sends all its log to the standbys that are connected.
        self.daemon.stop(Signal::INT).await?;
        self.write_file("data/standby.signal", "")?;
        self.restart().await
    }

    /// Changes a setting, and waits until new sessions have it.
    async fn alter_system(&self, name: &str, value: &str) -> Result<()> {
        self.admin("", &format!("ALTER SYSTEM SET {name} = '{value}'")).await?;
        self.admin("", "SELECT pg_reload_conf()").await?;
        // A setting on the command line is the caller's, and no file overrides it.
        let taken = format!(
            "current_setting(name) = '{value}' OR source = 'command line' \
             FROM pg_settings WHERE name = '{name}'"
        );
        self.wait_until(&format!("the server to take its new {name}"), &taken).await
    }

    async fn wait_until(&self, what: &str, condition: &str) -> Result<()> {
        let sql = format!("SELECT {condition}");
        eventually(what, async || {
            ensure!(self.admin("", &sql).await? == ["t"], "{sql} is not true");
            Ok(())
        })
        .await
    }
}
