//! Waits until a semi-synchronous database replica has everything that the primary has shown.
//!
//! The servers' own waits are not enough. MariaDB's XA PREPARE does not wait at all under its
//! default `rpl_semi_sync_master_wait_point`. Both servers show a branch before the database
//! replica has it, and both stop waiting after a timeout and still answer OK. So Assent makes a
//! write of its own and checks that it was confirmed. The binary log is replicated in order, so
//! that one write covers all that came before it.

use std::time::Instant;

use super::dial::Purpose;
use super::server::{CheckedOut, Server};
use super::session::Session;
use crate::Error;
use crate::sql::connections::Closer;
use crate::sql::watch::Watched;

impl Server {
    /// Waits until a database replica has everything that the connection of `seen_on` has seen so
    /// far. Callers that wait at the same time share one write.
    pub(super) async fn await_replica(&self, seen_on: &Closer) -> Result<(), Error> {
        let asked = Instant::now();
        let mut confirmed = self.confirmed.lock().await;
        // A confirmed write serves this caller only if it began after the caller asked.
        if confirmed.is_none_or(|began| began <= asked) {
            let began = Instant::now();
            let CheckedOut { mut session, semi_sync } =
                self.session(Purpose::Upkeep, "DO 0").await?;
            let result = if semi_sync { self.write_through(&mut session).await } else { Ok(()) };
            session.release();
            result?;
            *confirmed = Some(began);
        }
        // A write on a different server proves nothing. Connecting to that server would have closed
        // the caller's connection, so this check detects it.
        seen_on.reason().map_or(Ok(()), Err)
    }

    /// Makes a write, and then checks that semi-synchronous replication is still in effect.
    async fn write_through(&self, session: &mut Session) -> Result<(), Error> {
        let Some(prefix) = session.facts.semi_sync else { return Ok(()) };
        let tables = &self.dialer.tables;
        let write = format!("{}; {}", self.dialer.wait_out_backups(), tables.write_for_replica());
        let (noted, server_id): (u64, u64) = session.first(&write).await?.unwrap_or_default();
        let sql = format!(
            "SHOW GLOBAL STATUS WHERE Variable_name IN ('{prefix}_status', '{prefix}_yes_tx')"
        );
        let status: Vec<(String, String)> = session.rows(&sql).await?;
        let shows = |suffix, value| status.iter().any(|(n, v)| n.ends_with(suffix) && v == value);
        if shows("_status", "ON") {
            if noted != server_id {
                session.run(&tables.note_replica(server_id)).await?;
            }
            return Ok(());
        }
        let problem = format!(
            "no semi-synchronous replica confirms the server's writes, so a failover would lose \
             them: bring a replica back, or set {prefix}_enabled = OFF to do without"
        );
        // A server that has never had a database replica, such as one that was just promoted, is
        // the only place where the data lives, so it is used with a warning. The table is consulted
        // too, because the server's own count of confirmations is reset by a restart.
        if noted != server_id && shows("_yes_tx", "0") {
            self.shared().warnings.warn("the database has no replica", problem);
            return Ok(());
        }
        Err(Error::unavailable(problem))
    }
}
