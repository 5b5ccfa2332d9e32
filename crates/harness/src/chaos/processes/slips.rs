//! Changes the cluster files, logs and clocks of local processes.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use assent_client::Cluster;
use assent_runtime::witness_log::WITNESS_DIR;
use tokio::process::Command;

use super::{Processes, file_of, twin};
use crate::Port;
use crate::chaos::{CLIENTS, Change, Layout, OtherLog};

// The folders beside a node's log that hold other logs.
const SHELF: &str = "log.shelved";
const BACKUP: &str = "log.backup";
const INCOMING: &str = "log.incoming";

/// Copies a log that no process has open, in place of whatever is at `to`.
pub(super) fn copy_log(from: &Path, to: &Path) -> Result<()> {
    remove(to)?;
    fs::create_dir_all(to)?;
    for file in fs::read_dir(from).with_context(|| format!("cannot read {}", from.display()))? {
        let file = file?;
        fs::copy(file.path(), to.join(file.file_name()))?;
    }
    Ok(())
}

/// Removes a folder, if it exists.
pub(super) fn remove(dir: &Path) -> Result<()> {
    if dir.exists() {
        fs::remove_dir_all(dir)?;
    }
    Ok(())
}

/// Moves a folder, if it exists. A node that was killed early may have made no log.
fn shift(from: &Path, to: &Path) -> Result<()> {
    remove(to)?;
    if from.exists() {
        fs::rename(from, to)?;
    }
    Ok(())
}

impl Processes {
    pub(super) async fn apply(&mut self, node: &str, change: &Change) -> Result<()> {
        match change {
            Change::File(layout) => self.give_file(node, layout).await,
            Change::Retire => self.take_out(node).await,
            Change::Destroy => {
                remove(&self.local.data_dir(node)?)?;
                self.take_out(node).await
            }
            Change::BackUp => {
                let dir = self.local.data_dir(node)?;
                copy_log(&dir.join(WITNESS_DIR), &dir.join(BACKUP))
            }
            Change::Log(other) => self.give_log(node, other).await,
            Change::Clock(offset_ms) => self.local.set_clock(node, *offset_ms),
        }
    }

    /// The cluster file of `layout`, with the addresses where the nodes really listen.
    fn direct_file(&mut self, layout: &Layout) -> Result<String> {
        let mut nodes = Vec::new();
        for (name, role) in layout.nodes() {
            if !self.addresses.contains_key(&name) {
                let port = Port::pick()?;
                self.network.place(&name, &port.address());
                self.addresses.insert(name.clone(), port.address());
                self.ports.push(port);
            }
            let address = layout.address(&name, self.addresses[&name].clone());
            nodes.push((name, role, address));
        }
        Ok(self.local.shape().file_with(nodes))
    }

    async fn give_file(&mut self, node: &str, layout: &Layout) -> Result<()> {
        let direct = self.direct_file(layout)?;
        self.write_file(node, &direct).await?;
        let mut members = Layout::of(self.local.cluster().settings());
        if members.nodes().all(|(name, _)| name != node) {
            members.tms.extend(layout.tms.iter().find(|(name, _)| name == node).cloned());
            self.set_members(&members).await?;
        }
        Ok(())
    }

    async fn take_out(&mut self, node: &str) -> Result<()> {
        let mut members = Layout::of(self.local.cluster().settings());
        members.tms.retain(|(name, _)| name != node);
        self.set_members(&members).await
    }

    /// Rewrites the files of the observer and the clients, which list every node that runs.
    async fn set_members(&mut self, members: &Layout) -> Result<()> {
        let direct = self.direct_file(members)?;
        self.local.rewrite(|_| direct.clone())?;
        self.write_file(CLIENTS, &direct).await?;
        self.clients = Cluster::load(file_of(&self.local, CLIENTS))?;
        Ok(())
    }

    async fn give_log(&mut self, node: &str, other: &OtherLog) -> Result<()> {
        let dir = self.local.data_dir(node)?;
        let incoming = dir.join(INCOMING);
        match other {
            OtherLog::Empty => remove(&incoming)?,
            OtherLog::Foreign => {
                twin::lend_log(&self.local, &mut self.twins, node, &incoming).await?
            }
            OtherLog::Backup => shift(&dir.join(BACKUP), &incoming)?,
            OtherLog::Shelved => shift(&dir.join(SHELF), &incoming)?,
        }
        shift(&dir.join(WITNESS_DIR), &dir.join(SHELF))?;
        shift(&incoming, &dir.join(WITNESS_DIR))
    }

    /// Runs `assent drain`, and returns what it printed if it did not succeed.
    pub(super) async fn run_drain(
        &self,
        nodes: &[String],
        limit: Duration,
    ) -> Result<Option<String>> {
        let mut drain = Command::new(self.local.program());
        drain
            .args(["drain", "--remove", "--wait", &format!("{}ms", limit.as_millis())])
            .args(nodes);
        let output =
            drain.arg("--config").arg(self.local.config()).kill_on_drop(true).output().await?;
        let printed =
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        let words: Vec<_> = printed.split_whitespace().collect();
        Ok((!output.status.success()).then(|| words.join(" ")))
    }
}
