//! Defines [`Stage`], through which a chaos run controls nodes, whether they are local processes or
//! containers.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use assent_client::Cluster;
use async_trait::async_trait;

use super::{Bank, BuiltIn, Change, Failover};

/// A way for the network to fail between one side and the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cut {
    /// Connections close, and so does each new one.
    Reset,
    /// Nothing passes and nothing closes. What was sent may arrive after healing.
    Silent,
    /// Like `Silent`, but only for what the side sends.
    OneWay,
    /// The connections that are open go silent for good. New ones work.
    HalfOpen,
}

/// Whether a node's process exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    /// The process exists, though it may be frozen.
    Alive,
    /// It has ended with this status, or by a signal.
    Exited(Option<i32>),
}

/// What a stage can do besides killing, stopping and freezing.
#[derive(Clone, Copy, Debug)]
pub struct Repertoire {
    /// Whether [`Stage::start`] takes a crash point.
    pub crash_points: bool,
    /// Whether [`Stage::etcd_leader`] names anything.
    pub etcd: bool,
    /// Whether [`Stage::fail_over`] works.
    pub failover: bool,
    /// What [`Stage::cut`] takes.
    pub cuts: &'static [Cut],
}

/// A running cluster whose nodes and network can be made to fail.
#[async_trait(?Send)]
pub trait Stage {
    /// The cluster as an observer reaches it.
    fn cluster(&self) -> &Cluster;

    /// The cluster as the load's clients reach it.
    fn clients(&self) -> &Cluster {
        self.cluster()
    }

    /// The folder of the run's files.
    fn dir(&self) -> &Path;

    /// Accounts on each participant, in whatever holds its data.
    fn bank(&self) -> Bank {
        BuiltIn::bank(self.cluster().settings().participants().map(|node| node.name))
    }

    /// The faults that this stage can inject.
    fn repertoire(&self) -> Repertoire;

    /// Reports whether each node is alive. A database server counts as a node here, but cannot be
    /// stopped or frozen.
    async fn survey(&mut self) -> Result<BTreeMap<String, Life>>;

    /// The member of etcd that leads it now, as [`survey`](Self::survey) names it.
    async fn etcd_leader(&mut self) -> Option<String> {
        None
    }

    /// Starts a node that has exited, on its old data. `crash_at` is `POINT:N`.
    async fn start(&mut self, node: &str, crash_at: Option<&str>) -> Result<()>;

    /// Ends a node with SIGKILL, and waits for that.
    async fn kill(&mut self, node: &str) -> Result<()>;

    /// Ends a node with SIGTERM, and waits for that.
    async fn stop(&mut self, node: &str) -> Result<()>;

    /// Has the standby of a database server take over. The server then has no standby.
    async fn fail_over(&mut self, server: &str, _how: Failover) -> Result<()> {
        bail!("{server} has no standby on this stage")
    }

    /// Gives a database server that has failed over a fresh standby.
    async fn renew_standby(&mut self, server: &str) -> Result<()> {
        bail!("{server} cannot have a standby on this stage")
    }

    /// Changes a node's files. The node is not running, unless the change is to its clock.
    /// Afterwards [`cluster`](Self::cluster) and [`clients`](Self::clients) list the nodes that
    /// are now in the cluster.
    async fn change(&mut self, node: &str, _change: &Change) -> Result<()> {
        bail!("the files of {node} cannot change on this stage")
    }

    /// Runs `assent drain` until each of `nodes` is safe to remove. If one is not after `limit`, it
    /// returns what the command says.
    async fn drain(&mut self, _nodes: &[String], _limit: Duration) -> Result<Option<String>> {
        bail!("no node can be removed on this stage")
    }

    /// Suspends a node.
    async fn freeze(&mut self, node: &str) -> Result<()>;

    /// Lets a frozen node go on.
    async fn thaw(&mut self, node: &str) -> Result<()>;

    /// Cuts the nodes of `side` off from the rest.
    async fn cut(&mut self, side: &[String], cut: Cut) -> Result<()>;

    /// Whether the nodes on one side of a [`cut`](Self::cut) still reach each other, and the
    /// clients can be among them. If not, each node of the side is alone.
    fn keeps_sides_whole(&self) -> bool {
        true
    }

    /// Cuts `side` off from `others` only.
    async fn cut_between(&mut self, _side: &[String], _others: &[String], _cut: Cut) -> Result<()> {
        bail!("single links cannot be cut on this stage")
    }

    /// Slows each link of a node.
    async fn throttle(&mut self, node: &str, _bytes_a_second: u64) -> Result<()> {
        bail!("the links of {node} cannot be slowed on this stage")
    }

    /// Makes each sync of a node take `delay` longer, including one that is under way. The delay
    /// outlasts a restart.
    async fn delay_disk(&mut self, node: &str, _delay: Duration) -> Result<()> {
        bail!("the disk of {node} cannot be slowed on this stage")
    }

    /// Ends every cut and every throttle.
    async fn reconnect(&mut self) -> Result<()>;

    /// Gathers the nodes' histories in [`dir`](Self::dir), and lists all that are there.
    async fn histories(&mut self) -> Result<Vec<PathBuf>>;
}
