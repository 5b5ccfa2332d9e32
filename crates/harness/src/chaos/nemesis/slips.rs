//! Plays the operator: changes a node's files, drains it, and waits for the cluster to settle.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;

use super::{Nemesis, POLL};
use crate::chaos::{Change, Check, OtherLog, Problem, settle};

impl Change {
    /// The kind of fault that this counts as, and what else there is to say of it.
    fn describe(&self) -> (&'static str, String) {
        let kind = match self {
            Change::File(layout) => {
                let names: Vec<_> = layout.nodes().map(|(name, _)| name).collect();
                let unaddressed =
                    layout.unaddressed.iter().map(|n| format!("; {n} has no address"));
                let unaddressed: String = unaddressed.collect();
                return ("new-file", format!(" ({}{unaddressed})", names.join(", ")));
            }
            Change::Clock(ms) => return ("clock-step", format!(" to {:+.1} s", *ms as f64 / 1e3)),
            Change::Retire => "retire",
            Change::Destroy => "destroy",
            Change::BackUp => "backup",
            Change::Log(OtherLog::Empty) => "empty-log",
            Change::Log(OtherLog::Foreign) => "foreign-log",
            Change::Log(OtherLog::Backup) => "restored-log",
            Change::Log(OtherLog::Shelved) => "older-log",
        };
        (kind, String::new())
    }
}

impl Nemesis<'_> {
    /// Changes a node's files. Unless the change is to its clock, the node is ended first and, if
    /// it stays in the cluster, started again.
    pub(super) async fn change(&mut self, node: &str, change: &Change) -> Result<()> {
        self.survey(None).await?;
        let is_member = self.cluster().settings().expect_node(node).is_ok();
        let restarts = !matches!(change, Change::Clock(_));
        if restarts && is_member && !self.down.contains(node) {
            if matches!(change, Change::File(_) | Change::Retire) && !self.frozen.contains(node) {
                self.stop(node).await?;
            } else {
                self.kill(node).await?;
            }
        }
        self.stage.change(node, change).await?;
        let (kind, detail) = change.describe();
        self.record(node, kind, detail.trim())?;
        self.count(kind, &format!("{node}{detail}"));
        let leaves = matches!(change, Change::Retire | Change::Destroy);
        if leaves {
            self.down.remove(node);
        } else if restarts {
            self.start(node, None).await?;
        }
        if leaves || !is_member {
            self.load.reconnect(self.stage);
        }
        Ok(())
    }

    /// Pauses the load, or lets it go on.
    fn hold(&self, held: bool) {
        self.load.hold(held);
        self.assess();
    }

    /// Records why the cluster cannot go on, and ends the faults.
    fn halt(&mut self, problems: impl IntoIterator<Item = Problem>) {
        self.problems.extend(problems);
        self.halted = true;
        self.say("the cluster is stuck, so no more faults follow");
    }

    /// Heals, lets the clients learn their outcomes, and waits until `assent drain` says that
    /// `nodes` are safe to remove.
    pub(super) async fn drain(&mut self, nodes: &[String]) -> Result<()> {
        self.finish().await?;
        let patience = self.options.patience;
        // No node waits for a client, which may never learn its outcome once the witnesses are gone.
        self.hold(true);
        let unknown = self.load.resolve(patience).await?;
        self.hold(false);
        if !unknown.is_empty() {
            self.halt(unknown);
            return Ok(());
        }
        self.say(&format!("draining {}", nodes.join(", ")));
        if let Some(reason) = self.stage.drain(nodes, patience).await? {
            let message = format!("`assent drain --wait {patience:?}` failed: {reason}");
            self.halt([Problem { check: Check::Finished, message }]);
        }
        Ok(())
    }

    /// Waits until transfers commit again under each protocol. Nothing is healed or restarted.
    pub(super) async fn expect_commits(&mut self) -> Result<()> {
        let limit = self.options.patience / 3;
        let deadline = Instant::now() + limit;
        let since = self.load.tried();
        while let Some(protocol) = self.load.protocol_without_commit(since) {
            if Instant::now() > deadline {
                let message = format!("no {protocol} transfer committed within {limit:?}");
                self.halt([Problem { check: Check::Alive, message }]);
                break;
            }
            sleep(POLL).await;
            // A node may reach a crash point that an earlier episode has set.
            self.heal().await?;
        }
        Ok(())
    }

    /// Heals, holds the load back until every transaction has settled, and then expects commits.
    /// If that takes long, `needed` changes between its log and the one on its shelf.
    pub(super) async fn settle(&mut self, needed: Option<&str>) -> Result<()> {
        self.finish().await?;
        self.hold(true);
        let patience = self.options.patience;
        let mut left =
            self.unsettled(if needed.is_some() { patience / 20 } else { patience }).await?;
        for turn in [patience / 20, patience / 2, patience / 2] {
            let Some(node) = needed.filter(|_| !left.is_empty()) else { break };
            self.change(node, &Change::Log(OtherLog::Shelved)).await?;
            left = self.unsettled(turn).await?;
        }
        self.hold(false);
        if !left.is_empty() {
            self.halt(left);
            return Ok(());
        }
        self.say("settled");
        self.expect_commits().await
    }

    /// Waits until each client has its outcome and no node lists a transaction. It returns what is
    /// left after `limit`.
    async fn unsettled(&self, limit: Duration) -> Result<Vec<Problem>> {
        let deadline = Instant::now() + limit;
        let rest = || deadline.saturating_duration_since(Instant::now());
        let mut left = self.load.resolve(limit).await?;
        // The nodes are asked in turn, so one pass can miss work that moves between them.
        for _ in 0..2 {
            if left.is_empty() {
                left = settle::wait(self.cluster(), &self.gone, rest()).await;
            }
        }
        Ok(left)
    }
}
