//! Runs a database server with a synchronous standby, and fails it over. A relay stands in for the
//! DNS name that moves between them.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::{DatabaseServer, Relay};

/// A way for a standby to take over from its primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// The name falls silent, the primary is killed, the standby is promoted, and the name moves.
    Sudden,
    /// The same, after replication has been paused for this long. The primary then dies with
    /// changes that the standby never got.
    Lagging(Duration),
    /// The primary is demoted, the standby catches up and is promoted, and the name moves. The old
    /// primary keeps running.
    Planned,
}

/// The servers of one participant.
pub(super) struct Replicated {
    /// The server that the name leads to.
    pub(super) primary: DatabaseServer,
    /// There is none from a failover until [`restore`](Self::restore).
    standby: Option<DatabaseServer>,
    /// The primary before the last failover. It is kept until the next one, so that a participant
    /// has to leave a demoted server by itself.
    former: Option<DatabaseServer>,
    name: Relay,
}

impl Replicated {
    /// Gives `primary` a standby and a name.
    pub(super) async fn start(primary: DatabaseServer) -> Result<Replicated> {
        let name = Relay::start(primary.port()).await?;
        let mut this = Replicated { primary, standby: None, former: None, name };
        this.restore().await?;
        Ok(this)
    }

    /// The URL of a database on whichever server is the primary.
    pub(super) fn url(&self, database: &str) -> String {
        self.primary.url_at(&self.name.address(), database)
    }

    /// Kills the primary, which is to come back on its own data.
    pub(super) fn kill(&mut self) -> Result<()> {
        self.primary.kill()?;
        // After a crash, MariaDB's binary log may disagree with its tables about an XA branch. A
        // replica that went on following it would then differ from it. MySQL is treated alike.
        if !self.primary.engine().is_postgres() {
            self.standby = None;
        }
        Ok(())
    }

    /// Starts the primary if it is down, and gives it a fresh standby if it has none.
    pub(super) async fn restore(&mut self) -> Result<()> {
        if self.standby.is_none() {
            let standby = self.primary.replica(true).await?;
            // What the primary acknowledged before it began to wait must be safe too.
            standby.catch_up(&self.primary).await?;
            self.standby = Some(standby);
        } else if !self.primary.is_running() {
            self.primary.restart().await?;
        }
        Ok(())
    }

    /// Makes the standby the primary.
    pub(super) async fn fail_over(&mut self, how: Failover) -> Result<()> {
        let mut standby = self.standby.take().context("the server has no standby")?;
        if let Failover::Lagging(pause) = how {
            standby.pause_replication().await?;
            tokio::time::sleep(pause).await;
        }
        if how == Failover::Planned {
            self.primary.demote().await?;
            standby.catch_up(&self.primary).await?;
        } else {
            self.name.silence();
            self.primary.kill()?;
        }
        standby.promote().await?;
        self.name.point_to(standby.port());
        self.former = Some(std::mem::replace(&mut self.primary, standby));
        Ok(())
    }
}
