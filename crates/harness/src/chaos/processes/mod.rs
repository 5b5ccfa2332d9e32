//! Injects faults into a cluster of local processes, which reach each other only through proxies.

mod slips;
mod twin;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use assent_client::Cluster;
use async_trait::async_trait;
use futures_util::future::try_join_all;

use super::databases::{InDatabase, SERVER};
use super::{
    Bank, BuiltIn, CLIENTS, Change, Cut, Failover, Life, Network, Repertoire, Stage, amnesia,
};
use crate::{Engine, Etcd, LocalCluster, Port, Shape};

/// A [`LocalCluster`] behind a [`Network`].
pub struct Processes {
    /// The processes. Their own cluster file has the real addresses, and so bypasses the proxies.
    pub local: LocalCluster,
    /// The proxies.
    pub network: Network,
    clients: Cluster,
    /// Where each node listens, or did before it left the cluster.
    addresses: BTreeMap<String, String>,
    /// The address of each proxy, by its caller and callee.
    proxies: BTreeMap<(String, String), String>,
    /// The ports of the nodes that have joined.
    ports: Vec<Port>,
    /// The ports of the cluster that foreign logs come from.
    twins: BTreeMap<String, Port>,
    amnesiac: Option<String>,
    /// The databases, by their participants' names.
    databases: BTreeMap<String, InDatabase>,
    /// The etcd that holds the decision log. Its members are the nodes `etcd-0` and so on.
    pub etcd: Option<Etcd>,
}

/// What the names of etcd's members begin with.
pub(super) const MEMBER: &str = "etcd-";

impl Processes {
    /// A shape for chaos. Its logs rotate and compact within seconds, and witnesses forget
    /// outcomes while the run goes on.
    pub fn shape(backups: usize, participants: usize) -> Shape {
        Shape { name: "chaos".into(), ..Shape::new(backups, participants) }
            .with("timeouts.transaction", "3s")
            .with("timeouts.stall", "3s")
            .with("timeouts.max_transaction", "10s")
            .with("timeouts.retention", "30s")
            .with("storage.segment_bytes", "8192")
            .with("storage.compact_after_bytes", "16384")
    }

    /// Starts the proxies and every node, and waits until all are connected. The participant that
    /// `amnesiac` names runs as [`amnesia`] describes.
    pub async fn launch(
        program: impl Into<PathBuf>,
        shape: Shape,
        amnesiac: Option<&str>,
    ) -> Result<Processes> {
        let local = LocalCluster::new(program, shape)?;
        let direct = fs::read_to_string(local.config())?;
        let nodes = local.cluster().settings().nodes.iter();
        let addresses = nodes.filter_map(|n| Some((n.name.to_string(), n.address.clone()?)));
        let mut processes = Processes {
            network: Network::default(),
            clients: local.cluster().clone(),
            addresses: addresses.collect(),
            proxies: BTreeMap::new(),
            ports: Vec::new(),
            twins: BTreeMap::new(),
            amnesiac: amnesiac.map(str::to_owned),
            databases: BTreeMap::new(),
            etcd: None,
            local,
        };
        for (node, address) in &processes.addresses {
            processes.network.place(node, address);
        }
        for caller in processes.local.names().iter().map(String::as_str).chain([CLIENTS]) {
            processes.write_file(caller, &direct).await?;
        }
        processes.clients = Cluster::load(file_of(&processes.local, CLIENTS))?;
        for node in processes.local.names() {
            processes.start_with(&node, &[])?;
        }
        processes.local.wait_connected().await?;
        Ok(processes)
    }

    /// [`launch`](Self::launch), with the participants taking turns at `resources`. Each gets a
    /// database server of its own with a synchronous standby, or for `None` the built-in store.
    pub async fn launch_on(
        program: impl Into<PathBuf>,
        mut shape: Shape,
        resources: &[Option<Engine>],
    ) -> Result<Processes> {
        let names = shape.nodes().into_iter().filter(|(_, role, _)| !role.is_tm());
        let engines = names.zip(resources.iter().cycle());
        let engines: Vec<_> =
            engines.filter_map(|((name, ..), engine)| Some((name, (*engine)?))).collect();
        let started = engines.iter().map(|(name, engine)| InDatabase::start(name, *engine));
        let started = try_join_all(started).await?;
        let mut databases = BTreeMap::new();
        for ((name, _), (database, keys)) in engines.into_iter().zip(started) {
            shape.keys.insert(name.clone(), keys);
            databases.insert(name, database);
        }
        Ok(Processes { databases, ..Processes::launch(program, shape, None).await? })
    }

    /// Writes the cluster file of `caller`: `direct`, with a proxy in place of each other node.
    async fn write_file(&mut self, caller: &str, direct: &str) -> Result<()> {
        let mut file = direct.to_owned();
        for (callee, address) in self.addresses.iter().filter(|(callee, _)| *callee != caller) {
            let way = (caller.to_owned(), callee.clone());
            if !self.proxies.contains_key(&way) {
                self.proxies.insert(way.clone(), self.network.route(caller, callee).await?);
            }
            file = file.replace(&format!("{address:?}"), &format!("{:?}", self.proxies[&way]));
        }
        Ok(fs::write(file_of(&self.local, caller), file)?)
    }

    fn database(&self, node: &str) -> Option<&InDatabase> {
        self.databases.get(node.strip_suffix(SERVER)?)
    }

    fn member(&mut self, node: &str) -> Option<(&mut Etcd, usize)> {
        self.etcd.as_mut().zip(node.strip_prefix(MEMBER)?.parse().ok())
    }

    /// Starts a node behind the proxies, with more flags.
    pub fn start_with(&mut self, node: &str, flags: &[&str]) -> Result<()> {
        let file = file_of(&self.local, node);
        let file = file
            .to_str()
            .context("the path of the run's folder is not UTF-8: choose another with --keep")?;
        let flags = [&["--config", file], flags].concat();
        match self.amnesiac.as_deref() == Some(node) {
            true => self.local.start_as(amnesia::SUBCOMMAND, node, &flags),
            false => self.local.start(node, &flags),
        }
    }

    /// Ignores a failure to signal a node that has exited. It may have reached its crash point just
    /// before the signal.
    fn unless_exited<T>(&mut self, node: &str, signalled: Result<T>) -> Result<()> {
        if self.local.is_running(node) { signalled.map(drop) } else { Ok(()) }
    }
}

/// The cluster file whose addresses are the proxies of `caller`.
fn file_of(local: &LocalCluster, caller: &str) -> PathBuf {
    local.dir().join(format!("{caller}.toml"))
}

#[async_trait(?Send)]
impl Stage for Processes {
    fn cluster(&self) -> &Cluster {
        self.local.cluster()
    }

    fn clients(&self) -> &Cluster {
        &self.clients
    }

    fn dir(&self) -> &Path {
        self.local.dir()
    }

    fn bank(&self) -> Bank {
        let mut bank = BuiltIn::bank(self.cluster().settings().participants().map(|n| n.name));
        bank.extend(
            self.databases.iter().map(|(name, db)| (name.clone(), Box::new(db.clone()) as _)),
        );
        bank
    }

    fn repertoire(&self) -> Repertoire {
        let cuts = &[Cut::Reset, Cut::Silent, Cut::OneWay, Cut::HalfOpen];
        Repertoire { crash_points: true, etcd: self.etcd.is_some(), failover: true, cuts }
    }

    async fn survey(&mut self) -> Result<BTreeMap<String, Life>> {
        let nodes = self.local.names().into_iter().map(|node| {
            let status = self.local.exit_status(&node);
            (node, status.map_or(Life::Alive, |status| Life::Exited(status.code())))
        });
        let mut lives: BTreeMap<_, _> = nodes.collect();
        for (name, database) in &self.databases {
            let running = database.servers.lock().await.primary.is_running();
            let life = if running { Life::Alive } else { Life::Exited(None) };
            lives.insert(format!("{name}{SERVER}"), life);
        }
        if let Some(etcd) = &mut self.etcd {
            for member in 0..etcd.endpoints().len() {
                let life = if etcd.is_running(member) { Life::Alive } else { Life::Exited(None) };
                lives.insert(format!("{MEMBER}{member}"), life);
            }
        }
        Ok(lives)
    }

    async fn etcd_leader(&mut self) -> Option<String> {
        Some(format!("{MEMBER}{}", self.etcd.as_mut()?.current_leader().await?))
    }

    async fn start(&mut self, node: &str, crash_at: Option<&str>) -> Result<()> {
        if let Some(database) = self.database(node) {
            return database.servers.lock().await.restore().await;
        }
        if let Some((etcd, member)) = self.member(node) {
            return etcd.start_member(member);
        }
        match crash_at {
            Some(point) => self.start_with(node, &["--crash-at", point]),
            None => self.start_with(node, &[]),
        }
    }

    async fn kill(&mut self, node: &str) -> Result<()> {
        if let Some((etcd, member)) = self.member(node) {
            return etcd.kill(member);
        }
        match self.database(node) {
            Some(database) => database.servers.lock().await.kill(),
            None => self.local.kill(node),
        }
    }

    async fn stop(&mut self, node: &str) -> Result<()> {
        let stopped = self.local.stop(node).await;
        self.unless_exited(node, stopped)
    }

    async fn fail_over(&mut self, server: &str, how: Failover) -> Result<()> {
        let database =
            self.database(server).with_context(|| format!("{server} is not a database server"))?;
        let done = database.servers.lock().await.fail_over(how).await;
        done.with_context(|| format!("cannot fail {server} over"))
    }

    async fn renew_standby(&mut self, server: &str) -> Result<()> {
        let database =
            self.database(server).with_context(|| format!("{server} is not a database server"))?;
        database.servers.lock().await.restore().await
    }

    async fn change(&mut self, node: &str, change: &Change) -> Result<()> {
        self.apply(node, change).await
    }

    async fn drain(&mut self, nodes: &[String], limit: Duration) -> Result<Option<String>> {
        self.run_drain(nodes, limit).await
    }

    async fn freeze(&mut self, node: &str) -> Result<()> {
        let frozen = self.local.freeze(node);
        self.unless_exited(node, frozen)
    }

    async fn thaw(&mut self, node: &str) -> Result<()> {
        let thawed = self.local.thaw(node);
        self.unless_exited(node, thawed)
    }

    async fn cut(&mut self, side: &[String], cut: Cut) -> Result<()> {
        self.network.cut(side, cut);
        Ok(())
    }

    async fn cut_between(&mut self, side: &[String], others: &[String], cut: Cut) -> Result<()> {
        let [side, others] =
            [side, others].map(|names| names.iter().map(String::as_str).collect::<Vec<_>>());
        self.network.cut_between(&side, &others, cut);
        Ok(())
    }

    async fn throttle(&mut self, node: &str, bytes_a_second: u64) -> Result<()> {
        self.network.throttle(&[node], bytes_a_second);
        Ok(())
    }

    async fn delay_disk(&mut self, node: &str, delay: Duration) -> Result<()> {
        self.local.delay_disk(node, delay)
    }

    async fn reconnect(&mut self) -> Result<()> {
        self.network.heal();
        Ok(())
    }

    async fn histories(&mut self) -> Result<Vec<PathBuf>> {
        self.local.histories()
    }
}
