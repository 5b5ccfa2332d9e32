//! The commands that start clusters and nodes.

use std::mem::take;
use std::time::Duration;

use assent_core::{Name, Protocol};

use super::{Checked, Script};
use crate::{Cluster, Layout};

impl Script {
    pub(super) fn start_cluster(&mut self, layout: Layout, protocol: Protocol) {
        let layout = Layout { number: self.layout.number + 1, ..layout };
        let txs = take(&mut self.names.txs);
        *self = Script {
            cluster: Cluster::new(&layout),
            protocol,
            files: take(&mut self.files),
            saved: take(&mut self.saved),
            trace: take(&mut self.trace),
            ..Script::default()
        };
        self.names.txs = txs;
        self.names.hosts = layout.nodes.iter().map(ToString::to_string).collect();
        self.layout = layout;
    }

    fn file(&self, name: &str) -> Checked<Layout> {
        Ok(self.files.get(name).ok_or("there is no such file")?.clone())
    }

    pub(super) fn join(&mut self, name: Name, file: &str) -> Checked {
        let at = self.cluster.join(&self.file(file)?, name, self.cluster.hosts[0].now);
        self.names.hosts.push(name.to_string());
        self.restart(at, false);
        Ok(())
    }

    /// Changes what a node that is down will start on.
    pub(super) fn refit(
        &mut self,
        at: usize,
        lose: Option<&str>,
        log: Option<&str>,
        file: Option<&str>,
    ) -> Checked {
        if self.cluster.hosts[at].node().is_some() {
            return Err("it is still running".into());
        }
        match lose {
            Some("log") => drop(self.cluster.host(at).swap_log(Vec::new())),
            Some("store") => self.cluster.replace_store(at),
            Some(_) => return Err("lose the log or the store".into()),
            None => {}
        }
        if let Some(name) = log {
            let log = self.saved.get(name).ok_or("no log was saved under that name")?;
            self.cluster.host(at).swap_log(log.clone());
        }
        if let Some(name) = file {
            let file = self.file(name)?;
            self.cluster.host(at).use_file(&file);
        }
        Ok(())
    }

    pub(super) fn restart(&mut self, at: usize, as_restored: bool) {
        // No restart is so quick that the clock reads the same.
        for host in 0..self.cluster.hosts.len() {
            self.cluster.host(host).pass(Duration::from_millis(1));
        }
        match as_restored {
            true => self.cluster.start_as_restored(at),
            false => self.cluster.start(at),
        }
    }
}
