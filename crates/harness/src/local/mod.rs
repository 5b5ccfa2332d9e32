//! Runs a cluster as child processes on loopback.

mod port;
mod shape;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use assent_client::{Client, Cluster, admin};
use assent_cluster::settings::{ETCD, role_name};
use assent_history::Report;
use assent_runtime::history::History;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub use self::port::Port;
pub use self::shape::Shape;

/// How long any wait for a condition may last.
const WAIT_LIMIT: Duration = Duration::from_secs(60);

/// Tries `check` until it succeeds. After a minute, fails with `what` and the last error.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + WAIT_LIMIT;
    loop {
        match check().await {
            Ok(value) => return Ok(value),
            Err(error) if Instant::now() > deadline => {
                return Err(error.context(format!("gave up waiting for {what}")));
            }
            Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
}

/// Every committed key and value under `prefix` in a participant's built-in store.
pub async fn scan_all(
    client: &Client,
    participant: &str,
    prefix: &str,
) -> Result<BTreeMap<String, String>> {
    let mut all = BTreeMap::new();
    let mut after: Option<Vec<u8>> = None;
    loop {
        let page = client.scan(participant, prefix, after.as_deref()).await?;
        let Some((last, _)) = page.last() else { return Ok(all) };
        after = Some(last.clone());
        for (key, value) in page {
            all.insert(String::from_utf8(key)?, String::from_utf8(value)?);
        }
    }
}

/// The history files in a folder.
pub(crate) fn histories_in(dir: &Path) -> Result<Vec<PathBuf>> {
    let files = fs::read_dir(dir)?.map(|entry| Ok(entry?.path()));
    let mut files = files.collect::<Result<Vec<_>>>()?;
    files.retain(|path| path.extension().is_some_and(|extension| extension == "jsonl"));
    files.sort();
    Ok(files)
}

/// A cluster whose nodes are children of this process. Dropping it kills them and, unless the
/// shape named a folder, removes their data. They also exit if this process is killed.
pub struct LocalCluster {
    program: PathBuf,
    dir: PathBuf,
    shape: Shape,
    cluster: Cluster,
    children: BTreeMap<String, Child>,
    _ports: Vec<Port>,
    _temporary: Option<TempDir>,
}

impl LocalCluster {
    /// Writes the cluster file, and starts nothing. `program` is the `assent` executable.
    pub fn new(program: impl Into<PathBuf>, shape: Shape) -> Result<LocalCluster> {
        let (dir, temporary) = match &shape.dir {
            Some(dir) => (std::path::absolute(dir)?, None),
            None => {
                let dir = tempfile::Builder::new().prefix("assent-").tempdir();
                let dir = dir.context("cannot create a temporary folder; check TMPDIR")?;
                (dir.path().to_owned(), Some(dir))
            }
        };
        fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        let mut ports = BTreeMap::new();
        for (name, _, usual) in shape.nodes() {
            let usual = shape.usual_ports.then(|| Port::claim(usual)).flatten();
            ports.insert(name, usual.map_or_else(Port::pick, Ok)?);
        }
        let path = dir.join("cluster.toml");
        fs::write(&path, shape.file(|name, _| ports[name].address()))
            .with_context(|| format!("cannot write {}", path.display()))?;
        let program: PathBuf = program.into();
        let cluster = Cluster::load(&path)?;
        if cluster.settings().security.ca_file.is_some() {
            let nodes = cluster.settings().nodes.iter().map(|node| node.name.as_str());
            let mut issue = Command::new(&program);
            issue.args(["issue", "--force", "operator:admin"]).args(nodes);
            let issued = issue.env("ASSENT_CONFIG", &path).output()?;
            ensure!(
                issued.status.success(),
                "cannot issue the cluster's certificates: {}",
                String::from_utf8_lossy(&issued.stderr)
            );
        }
        Ok(LocalCluster {
            program,
            cluster,
            dir,
            shape,
            children: BTreeMap::new(),
            _ports: ports.into_values().collect(),
            _temporary: temporary,
        })
    }

    /// Starts every node, and waits until all are connected.
    pub async fn launch(program: impl Into<PathBuf>, shape: Shape) -> Result<LocalCluster> {
        let mut local = LocalCluster::new(program, shape)?;
        local.start_rest().await?;
        Ok(local)
    }

    /// The parsed cluster file.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The `assent` executable that the nodes run.
    pub(crate) fn program(&self) -> &Path {
        &self.program
    }

    /// Makes the nodes that start from now on run another executable, and returns the one before.
    pub fn set_program(&mut self, program: impl Into<PathBuf>) -> PathBuf {
        std::mem::replace(&mut self.program, program.into())
    }

    /// The shape that the cluster began with.
    pub(crate) fn shape(&self) -> &Shape {
        &self.shape
    }

    /// The cluster file's path.
    pub fn config(&self) -> PathBuf {
        self.dir.join("cluster.toml")
    }

    /// The folder of the cluster file, and of each node's `NAME.log` and `NAME.jsonl`.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// A node's data directory.
    pub fn data_dir(&self, name: &str) -> Result<PathBuf> {
        let settings = self.cluster.settings();
        Ok(settings.data_dir(settings.expect_node(name)?.name))
    }

    /// Rewrites the cluster file, for nodes that start from now on and for new clients.
    pub fn rewrite(&mut self, edit: impl FnOnce(String) -> String) -> Result<()> {
        fs::write(self.config(), edit(fs::read_to_string(self.config())?))?;
        self.cluster = Cluster::load(self.config())?;
        Ok(())
    }

    /// The names of all nodes in the file.
    pub fn names(&self) -> Vec<String> {
        self.cluster.settings().nodes.iter().map(|node| node.name.to_string()).collect()
    }

    /// A new client.
    pub fn client(&self) -> Client {
        Client::new(&self.cluster)
    }

    /// Starts a node, with more flags such as `--crash-at`. A `--config` among them replaces the
    /// cluster's own file; the data directory stays the same.
    pub fn start(&mut self, name: &str, flags: &[&str]) -> Result<()> {
        let role = role_name(self.cluster.settings().expect_node(name)?.role);
        self.start_as(role, name, flags)
    }

    /// Like [`start`](Self::start), but runs the subcommand `role` in place of the node's own.
    pub(crate) fn start_as(&mut self, role: &str, name: &str, flags: &[&str]) -> Result<()> {
        ensure!(!self.is_running(name), "{name} is already running");
        let log = File::options().create(true).append(true).open(self.log_path(name))?;
        let mut command = Command::new(&self.program);
        command.args([role, "--node", name, "--exit-with-stdin"]).args(flags);
        for variable in ["ASSENT_LISTEN", "ASSENT_CRASH_AT", "ASSENT_HISTORY"] {
            command.env_remove(variable);
        }
        command.env("ASSENT_CONFIG", self.config()).env("ASSENT_DATA_DIR", self.data_dir(name)?);
        if self.shape.histories {
            command.env("ASSENT_HISTORY", self.dir.join(format!("{name}.jsonl")));
        }
        if self.shape.clocks {
            if !self.clock_path(name).exists() {
                self.set_clock(name, 0)?;
            }
            command.arg("--clock-offset-file").arg(self.clock_path(name));
        }
        if self.shape.disks {
            if !self.disk_path(name).exists() {
                self.delay_disk(name, Duration::ZERO)?;
            }
            command.arg("--disk-delay-file").arg(self.disk_path(name));
        }
        // In its own process group the node does not get Ctrl-C, so this process can stop the nodes
        // in order.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log);
        let child =
            command.spawn().with_context(|| format!("cannot run {}", self.program.display()))?;
        self.children.insert(name.to_owned(), child);
        Ok(())
    }

    fn clock_path(&self, name: &str) -> PathBuf {
        self.dir.join(format!("{name}.clock"))
    }

    /// Steps a node's wall clock, so that it is this many milliseconds ahead of the system's. The
    /// offset outlasts a restart.
    pub fn set_clock(&self, name: &str, offset_ms: i64) -> Result<()> {
        ensure!(self.shape.clocks, "the nodes read the system's clock: set `clocks` in the shape");
        self.put_number(&self.clock_path(name), offset_ms)
    }

    fn disk_path(&self, name: &str) -> PathBuf {
        self.dir.join(format!("{name}.disk"))
    }

    /// Makes each sync of a node's logs take `delay` longer, including one that is under way. The
    /// delay outlasts a restart.
    pub fn delay_disk(&self, name: &str, delay: Duration) -> Result<()> {
        ensure!(self.shape.disks, "the nodes' syncs cannot be delayed: set `disks` in the shape");
        self.put_number(&self.disk_path(name), delay.as_millis())
    }

    /// Replaces a file in one step, since a node must never read half a number.
    fn put_number(&self, file: &Path, number: impl ToString) -> Result<()> {
        let next = self.dir.join("next.number");
        fs::write(&next, number.to_string())?;
        Ok(fs::rename(next, file)?)
    }

    /// Starts the nodes that are not running, and waits until all are connected.
    pub async fn start_rest(&mut self) -> Result<()> {
        for name in self.names() {
            if !self.is_running(&name) {
                self.start(&name, &[])?;
            }
        }
        self.wait_connected().await
    }

    /// Whether the node's process is alive, frozen or not.
    pub fn is_running(&mut self, name: &str) -> bool {
        self.children.get_mut(name).is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    /// How the node's latest run ended, if it has.
    pub fn exit_status(&mut self, name: &str) -> Option<ExitStatus> {
        self.children.get_mut(name)?.try_wait().ok()?
    }

    /// The nodes whose processes are alive.
    pub fn running(&mut self) -> Vec<String> {
        self.names().into_iter().filter(|name| self.is_running(name)).collect()
    }

    /// The process id of the node's latest run.
    pub fn pid(&self, name: &str) -> Option<u32> {
        self.children.get(name).map(Child::id)
    }

    fn signal(&mut self, name: &str, signal: Signal) -> Result<()> {
        // Once a child is reaped, its id may be another process's.
        ensure!(self.is_running(name), "{name} is not running");
        Ok(kill_process(Pid::from_child(&self.children[name]), signal)?)
    }

    /// Ends the node as `kill -9` does, if it is running.
    pub fn kill(&mut self, name: &str) -> Result<()> {
        if let Some(child) = self.children.get_mut(name) {
            child.kill()?;
            child.wait()?;
        }
        Ok(())
    }

    /// Stops the node's process with SIGSTOP.
    pub fn freeze(&mut self, name: &str) -> Result<()> {
        self.signal(name, Signal::STOP)
    }

    /// Lets a frozen node go on.
    pub fn thaw(&mut self, name: &str) -> Result<()> {
        self.signal(name, Signal::CONT)
    }

    /// Sends SIGTERM, and waits for the node to exit.
    pub async fn stop(&mut self, name: &str) -> Result<ExitStatus> {
        self.signal(name, Signal::TERM)?;
        self.wait_exit(name).await
    }

    /// Waits for the node to exit by itself, as at a crash point.
    pub async fn wait_exit(&mut self, name: &str) -> Result<ExitStatus> {
        let child = self.children.get_mut(name).ok_or_else(|| anyhow!("{name} never started"))?;
        eventually(&format!("{name} to exit"), async || child.try_wait()?.context("it is running"))
            .await
    }

    /// Waits until every running node is ready and has its links to the others.
    pub async fn wait_connected(&mut self) -> Result<()> {
        let cluster = self.cluster.clone();
        let running = self.running();
        let nodes = || {
            let is_running = |name: &str| running.iter().any(|running| running == name);
            cluster.settings().nodes.iter().filter(move |node| is_running(node.name.as_str()))
        };
        let dead = eventually("the nodes to connect", async || {
            if let Some(dead) = running.iter().find(|name| !self.is_running(name)) {
                return Ok(Some(dead.clone()));
            }
            for node in nodes().filter(|node| node.address.is_some()) {
                let seen = admin::describe(&cluster, node)
                    .await
                    .map_err(|e| anyhow!("{}: {e}", node.name))?;
                ensure!(seen.ready, "{} is not ready", node.name);
                let has_etcd = seen.peers.iter().any(|seen| seen.name == ETCD);
                let needs_etcd = node.role.is_tm() && cluster.settings().etcd.is_some();
                ensure!(has_etcd || !needs_etcd, "{} cannot write to etcd", node.name);
                for peer in nodes().filter(|peer| node.has_stream_with(peer)) {
                    let linked = seen.peers.iter().any(|seen| seen.name == peer.name.as_str());
                    ensure!(linked, "{} does not hear {}", node.name, peer.name);
                }
            }
            Ok(None)
        });
        match dead.await? {
            Some(name) => bail!("{name} has exited; its output was:\n{}", self.log(&name)),
            None => Ok(()),
        }
    }

    /// What a node has not settled: each transaction's id and state.
    pub async fn unsettled(&self, name: &str) -> Result<Vec<(String, String)>> {
        let node = self.cluster.settings().expect_node(name)?;
        let listed = admin::list(&self.cluster, node).await.map_err(|e| anyhow!("{name}: {e}"))?;
        Ok(listed.into_iter().map(|tx| (tx.id, tx.state)).collect())
    }

    /// Waits until no running node with an address has an unsettled transaction.
    pub async fn wait_settled(&mut self) -> Result<()> {
        let mut running = self.running();
        let settings = self.cluster.settings();
        running.retain(|name| settings.expect_node(name).is_ok_and(|node| node.address.is_some()));
        eventually("every transaction to settle", async || {
            for name in &running {
                let unsettled = self.unsettled(name).await?;
                ensure!(
                    unsettled.is_empty(),
                    "{name} has unsettled transactions, such as {:?}",
                    &unsettled[..unsettled.len().min(5)]
                );
            }
            Ok(())
        })
        .await
    }

    fn log_path(&self, name: &str) -> PathBuf {
        self.dir.join(format!("{name}.log"))
    }

    /// What the node has printed, in all its runs.
    pub fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path(name)).unwrap_or_default()).into_owned()
    }

    /// A history of its own for a client, or for the faults that a harness injects.
    pub fn history(&self, node: &str) -> Result<History> {
        Ok(History::open(&self.dir.join(format!("{node}.jsonl")), node)?)
    }

    /// All history files.
    pub fn histories(&self) -> Result<Vec<PathBuf>> {
        histories_in(&self.dir)
    }

    /// Checks the histories.
    pub fn check(&self, require_finished: bool) -> Result<Report> {
        let options = assent_history::Options { require_finished, html: None };
        Ok(assent_history::check(&self.histories()?, &options)?)
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        for name in self.children.keys().cloned().collect::<Vec<_>>() {
            let _ = self.kill(&name);
            if std::thread::panicking() {
                eprintln!("--- {name} printed:\n{}", self.log(&name));
            }
        }
    }
}
