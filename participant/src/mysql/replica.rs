//! Waiting until a semi-synchronous replica has what the primary has shown.
//!
//! The servers' own waits are not enough. MariaDB's XA PREPARE does not wait at all under its
//! default `rpl_semi_sync_master_wait_point`. Both servers show a branch before the replica has it,
//! and both stop waiting after a timeout and still answer OK. A replica gets the binary log in
//! order, so one confirmed write covers all that came before it.

use std::time::Instant;

use super::dial::Purpose;
use super::server::Server;
use super::session::Session;
use crate::Error;
use crate::sql::connections::Closer;
use crate::sql::watch::Watched;

impl Server {
    /// Waits until a replica has all that the connection of `seen_on` has seen so far. Callers that
    /// wait at the same time share one write.
    pub(super) async fn await_replica(&self, seen_on: &Closer) -> Result<(), Error> {
        let asked = Instant::now();
        let mut confirmed = self.confirmed.lock().await;
        if confirmed.is_none_or(|began| began <= asked) {
            let began = Instant::now();
            let (mut session, semi_sync) = self.session(Purpose::Upkeep, "DO 0").await?;
            let result = if semi_sync { self.write_through(&mut session).await } else { Ok(()) };
            session.release();
            result?;
            *confirmed = Some(began);
        }
        // If that write went to another server, connecting to it has closed this connection.
        seen_on.reason().map_or(Ok(()), Err)
    }

    async fn write_through(&self, session: &mut Session) -> Result<(), Error> {
        let Some(prefix) = session.facts.semi_sync else { return Ok(()) };
        let ledger = &self.dialer.ledger;
        let write = format!("{}; {}", self.dialer.wait_out_backups(), ledger.write_for_replica());
        let (noted, server_id): (u64, u64) = session.first(&write).await?.unwrap_or_default();
        let sql = format!(
            "SHOW GLOBAL STATUS WHERE Variable_name IN ('{prefix}_status', '{prefix}_yes_tx')"
        );
        let status: Vec<(String, String)> = session.rows(&sql).await?;
        let shows = |suffix, value| status.iter().any(|(n, v)| n.ends_with(suffix) && v == value);
        if shows("_status", "ON") {
            if noted != server_id {
                session.run(&ledger.note_replica(server_id)).await?;
            }
            return Ok(());
        }
        let problem = format!(
            "no semi-synchronous replica confirms the server's writes, so a failover would lose \
             them: bring a replica back, or set {prefix}_enabled = OFF to do without"
        );
        // A server that has never had a replica, such as one that has just been promoted, is the
        // only place where the data lives. The server's own count of confirmations does not
        // outlast a restart.
        if noted != server_id && shows("_yes_tx", "0") {
            self.shared().warnings.warn("the database has no replica", problem);
            return Ok(());
        }
        Err(Error::unavailable(problem))
    }
}
