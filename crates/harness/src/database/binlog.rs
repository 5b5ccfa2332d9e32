//! Controls the replication of MariaDB and MySQL, by positions in the binary log.
//!
//! Statements and names are written in MySQL's words, and translated for MariaDB.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::daemon::run;
use super::{DatabaseServer, Engine, Role};
use crate::eventually;

/// MySQL's words, and MariaDB's for the same things.
const WORDS: [(&str, &str); 8] = [
    ("BINARY LOG STATUS", "MASTER STATUS"),
    ("REPLICATION SOURCE", "MASTER"),
    ("REPLICA ", "SLAVE "),
    ("SOURCE_", "MASTER_"),
    ("Source_", "Master_"),
    ("Replica_", "Slave_"),
    ("_source_", "_master_"),
    ("_replica_", "_slave_"),
];

/// How long a commit waits for the replica, in milliseconds: 49 days, the most that MySQL takes.
const WAIT_LIMIT: u32 = u32::MAX;

/// How long a replica must have nothing to apply before the rest of its relay log is taken to be
/// the first part of a transaction whose end never came.
const IDLE: Duration = Duration::from_secs(2);

/// A file of the primary's binary log, and an offset in it.
type Position = (String, u64);

/// How far a replica has come.
struct Progress {
    received: Position,
    applied: Position,
    connected: bool,
    /// Whether it has read all that it received.
    idle: bool,
    /// Why it has stopped applying, or nothing.
    error: String,
}

impl DatabaseServer {
    /// The server's flags for its role.
    pub(super) fn replication_flags(&self) -> Vec<String> {
        let Role { replicates, waits, acknowledges, read_only, .. } = self.role;
        let mut flags = vec![format!("--read_only={}", u8::from(read_only))];
        if !replicates {
            return flags;
        }
        flags
            .extend(["--log_bin=binlog", "--sync_binlog=1", "--relay_log=relay"].map(String::from));
        flags.push(format!("--server_id={}", self.port()));
        if self.engine == Engine::MySql {
            flags.push("--plugin_load_add=semisync_source.so;semisync_replica.so".into());
        } else {
            // At its default wait point, MariaDB answers XA PREPARE at once and makes the thread's
            // next statement wait instead. A cached thread would pass that on to another client.
            flags.push("--thread_cache_size=0".into());
        }
        let semi_sync = [
            format!("--rpl_semi_sync_source_timeout={WAIT_LIMIT}"),
            format!("--rpl_semi_sync_source_enabled={}", u8::from(waits)),
            format!("--rpl_semi_sync_replica_enabled={}", u8::from(acknowledges)),
        ];
        flags.extend(semi_sync.iter().map(|flag| self.translate(flag)));
        flags
    }

    /// Gives `replica` a cold copy of this server's data, and starts both.
    pub(super) async fn attach_binlog_replica(
        &mut self,
        replica: &mut DatabaseServer,
        synchronous: bool,
    ) -> Result<()> {
        self.kill()?;
        let mut copy = replica.daemon.command("cp");
        copy.arg("-R").arg(self.dir().join("data")).arg("data");
        run(copy).await?;
        if self.engine == Engine::MySql {
            // It holds the server's UUID, which a replica must not share.
            fs::remove_file(replica.dir().join("data/auto.cnf"))?;
        }
        self.role.replicates = true;
        self.role.waits |= synchronous;
        // The copy must recover to the same state as the original. So it does not acknowledge
        // yet: MariaDB cuts the binary log of a server that starts as a semi-synchronous replica.
        replica.role = Role { replicates: true, read_only: true, ..Role::default() };
        tokio::try_join!(self.restart(), replica.restart())?;

        let password = &self.password;
        let account = format!(
            "SET sql_log_bin = 0; CREATE USER IF NOT EXISTS replicator IDENTIFIED BY '{password}'; \
             GRANT REPLICATION SLAVE ON *.* TO replicator"
        );
        self.admin("", &account).await?;
        // Each start opens a new file, so this one has all that happened since the copy.
        let (file, _) = self.binlog_end().await?;
        let option = match self.engine {
            Engine::MySql => "GET_SOURCE_PUBLIC_KEY = 1",
            _ => "MASTER_USE_GTID = no",
        };
        let follow = format!(
            "SET GLOBAL rpl_semi_sync_replica_enabled = {}; \
             CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1', SOURCE_PORT = {}, \
             SOURCE_USER = 'replicator', SOURCE_PASSWORD = '{password}', SOURCE_CONNECT_RETRY = 1, \
             SOURCE_LOG_FILE = '{file}', SOURCE_LOG_POS = 4, {option}; START REPLICA ",
            u8::from(synchronous),
            self.port()
        );
        replica.admin_translated(&follow).await?;
        replica.role.acknowledges = synchronous;

        eventually("the replica to connect", async || {
            ensure!(replica.progress().await?.connected, "it is not connected");
            if synchronous {
                let on = self.semi_sync_status("status").await? == "ON";
                let clients = self.semi_sync_status("clients").await?;
                ensure!(on && clients != "0", "the primary does not wait for it");
            }
            Ok(())
        })
        .await
    }

    pub(super) async fn stop_binlog_receiver(&self) -> Result<()> {
        self.admin_translated("STOP REPLICA IO_THREAD").await
    }

    pub(super) async fn start_binlog_receiver(&self) -> Result<()> {
        self.admin_translated("START REPLICA IO_THREAD").await
    }

    pub(super) async fn apply_binlog_of(&self, primary: &DatabaseServer) -> Result<()> {
        let end = primary.binlog_end().await?;
        self.apply_until(|progress| progress.applied >= end).await
    }

    pub(super) async fn promote_binlog_replica(&mut self) -> Result<()> {
        self.stop_binlog_receiver().await?;
        let mut last_busy = (Instant::now(), Position::default());
        self.apply_until(|progress| {
            if !progress.idle || progress.applied != last_busy.1 {
                last_busy = (Instant::now(), progress.applied.clone());
            }
            progress.applied >= progress.received || last_busy.0.elapsed() > IDLE
        })
        .await?;
        let promote = "STOP REPLICA ; RESET REPLICA ALL; SET GLOBAL rpl_semi_sync_replica_enabled = 0, \
                       GLOBAL rpl_semi_sync_source_enabled = 0; SET GLOBAL read_only = 0";
        self.admin_translated(promote).await?;
        self.role = Role { replicates: true, ..Role::default() };
        Ok(())
    }

    /// Waits until the replica has come far enough. It fails at once if the replica has failed.
    async fn apply_until(&self, mut enough: impl FnMut(&Progress) -> bool) -> Result<()> {
        let error = eventually("the replica to apply the primary's log", async || {
            let progress = self.progress().await?;
            let Progress { received, applied, error, .. } = &progress;
            ensure!(
                !error.is_empty() || enough(&progress),
                "it has received up to {received:?}, and applied up to {applied:?}"
            );
            Ok(progress.error)
        })
        .await?;
        ensure!(error.is_empty(), "the replica cannot apply the primary's log: {error}");
        Ok(())
    }

    async fn progress(&self) -> Result<Progress> {
        let row = self.named_row(&self.translate("SHOW REPLICA STATUS")).await?;
        ensure!(!row.is_empty(), "this server follows no primary");
        let field = |name: &str| column(&row, &self.translate(name));
        Ok(Progress {
            received: (field("Source_Log_File")?, field("Read_Source_Log_Pos")?.parse()?),
            applied: (field("Relay_Source_Log_File")?, field("Exec_Source_Log_Pos")?.parse()?),
            connected: field("Replica_IO_Running")? == "Yes",
            idle: field("Replica_SQL_Running_State")?.contains("has read all relay log"),
            error: field("Last_SQL_Error")?,
        })
    }

    async fn binlog_end(&self) -> Result<Position> {
        let row = self.named_row(&self.translate("SHOW BINARY LOG STATUS")).await?;
        Ok((column(&row, "File")?, column(&row, "Position")?.parse()?))
    }

    async fn semi_sync_status(&self, name: &str) -> Result<String> {
        let sql = format!("SHOW GLOBAL STATUS LIKE 'Rpl_semi_sync_source_{name}'");
        column(&self.named_row(&self.translate(&sql)).await?, "Value")
    }

    async fn admin_translated(&self, sql: &str) -> Result<()> {
        self.admin("", &self.translate(sql)).await.map(drop)
    }

    fn translate(&self, text: &str) -> String {
        let words = if self.engine == Engine::MariaDb { WORDS.as_slice() } else { &[] };
        words.iter().fold(text.to_owned(), |text, (mysql, mariadb)| text.replace(mysql, mariadb))
    }
}

fn column(row: &BTreeMap<String, String>, name: &str) -> Result<String> {
    row.get(name).cloned().with_context(|| format!("the server's answer has no column {name}"))
}
