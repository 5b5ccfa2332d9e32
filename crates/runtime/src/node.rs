//! Starting and stopping a node.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use assent_cluster::Cluster;
use assent_cluster::settings::role_name;
use assent_cluster::trace::Tracer;
use assent_core::{Config, Name, Node, Role, StoreId};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared as SharedFuture};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::crash::{Crash, CrashAt};
use crate::event_loop::EventLoop;
use crate::history::History;
use crate::host::{Host, Reader};
use crate::server::Port;
use crate::shared::{Mail, Shared, Stage};
use crate::storage::{WITNESS_DIR, WitnessLog};
use crate::telemetry::{Metrics, Observer};
use crate::{Error, SyncTimer, link, random, server};

/// Letters that may wait for the node's task. Each is a batch, bounded by a stream's window.
const MAILBOX: usize = 64;

/// How long a stopped node's server has to send its last replies.
const LINGER: Duration = Duration::from_millis(300);

/// What a node is told besides the cluster file.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Where the node keeps its log and the built-in store, if not where the cluster file says.
    pub data_dir: Option<PathBuf>,
    /// The host and port to bind, if they differ from the node's address.
    pub listen: Option<String>,
    /// The history file to which the node appends its events.
    pub history: Option<PathBuf>,
    /// Where the process is to crash, in a test.
    pub crash_at: Option<CrashAt>,
    /// Whether to accept a cluster file whose witnesses differ from those that the log records.
    pub new_membership: bool,
}

/// A node whose flags are checked and whose port is bound. It has touched no data yet.
pub struct Starting {
    cluster: Cluster,
    config: Config,
    data_dir: PathBuf,
    new_membership: bool,
    port: Option<Port>,
    history: Option<History>,
    crash: Option<Arc<Crash>>,
    sync_timer: SyncTimer,
}

impl Starting {
    /// Gets the node `name` ready to start. Only a participant may be missing from the file.
    pub async fn new(
        cluster: &Cluster,
        name: Name,
        role: Role,
        options: Options,
    ) -> Result<Starting, Error> {
        let settings = cluster.settings();
        let node = match role.is_tm() {
            true => Some(settings.expect_node(name.as_str())?),
            false => settings.node(name),
        };
        if let Some(listed) =
            node.map(|node| role_name(node.role)).filter(|r| *r != role_name(role))
        {
            return Err(Error(format!("{name} is a {listed}: start it with `assent {listed}`")));
        }
        options.crash_at.map_or(Ok(()), |at| at.check(role)).map_err(Error)?;
        let config = settings.core(name, role, 0)?;
        let listed = node.and_then(|node| node.listen.clone().or(node.address.clone()));
        let port = Port::open(cluster, name, options.listen.or(listed)).await?;
        let data_dir = options.data_dir.unwrap_or_else(|| settings.data_dir(name));
        // If the node became a witness again, that log would deny all that it missed meanwhile.
        if !config.has_log(name) && data_dir.join(WITNESS_DIR).join("manifest").exists() {
            return Err(Error(format!(
                "{name} is no witness in this cluster file, but has a witness's log. Restore the \
                 file; or, if `assent drain --all` ended on the old one, move {} away",
                data_dir.join(WITNESS_DIR).display()
            )));
        }
        if role.is_tm() && settings.etcd.is_some() && !cfg!(feature = "etcd") {
            let fix = "install protoc, and build it with `--features etcd`";
            return Err(Error(format!(
                "the cluster file has `[etcd]`, which this build lacks: {fix}"
            )));
        }
        let history =
            options.history.map(|path| History::open(&path, name.as_str())).transpose()?;
        Ok(Starting {
            cluster: cluster.clone(),
            config,
            data_dir,
            new_membership: options.new_membership,
            port,
            sync_timer: SyncTimer::default(),
            crash: options.crash_at.map(|at| Arc::new(Crash::arm(at, history.clone()))),
            history,
        })
    }

    /// The folder for the node's data. It may not exist yet.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// The armed crash point, for a store's own log.
    pub fn crash(&self) -> Option<Arc<Crash>> {
        self.crash.clone()
    }

    /// What times the syncs of a store's own log.
    pub fn sync_timer(&self) -> SyncTimer {
        self.sync_timer.clone()
    }

    /// Opens the log and starts the node's tasks. A participant brings its resource.
    pub async fn start(
        self,
        resource: Option<(StoreId, Box<dyn Host>, Reader)>,
    ) -> Result<Running, Error> {
        let metrics = Arc::new(Metrics::new(self.sync_timer));
        let Starting {
            cluster, config, data_dir, new_membership, port, mut history, crash, ..
        } = self;
        let (store, host, reader) = match resource {
            Some((store, host, reader)) => (store, Some(host), Some(reader)),
            None => (0, None, None),
        };
        let config = Arc::new(Config { store, ..config });
        let (log, witness) = if config.has_log(config.name) {
            let (cluster, config, crash) = (cluster.clone(), config.clone(), crash.clone());
            let (dir, timer) = (data_dir.clone(), metrics.sync.clone());
            let open =
                move || WitnessLog::open(&dir, &cluster, &config, new_membership, crash, timer);
            Some(tokio::task::spawn_blocking(open).await.map_err(|e| Error(e.to_string()))??)
                .unzip()
        } else {
            (None, None)
        };
        history.iter_mut().for_each(History::started);

        let node = Node::new(config.clone(), random()? as u32, witness);
        let me = *node.links().next().expect("a node is linked to itself");
        let (mail, mailbox) = mpsc::channel(MAILBOX);
        let stage = watch::Sender::new(Stage::Recovering);
        let untried = watch::Sender::new(cluster.settings().tms().map(|tm| tm.name).collect());
        let shared = Arc::new(Shared {
            cluster: cluster.clone(),
            config,
            me,
            mail,
            stage: stage.clone(),
            untried,
            metrics: metrics.clone(),
            data_dir,
            etcd: watch::Sender::default(),
        });
        let tracer = Tracer::start(&cluster, me.peer.name.as_str());
        let observer = Observer::new(metrics, tracer, cluster.settings().limits.unsettled);
        let state = Default::default();
        let event_loop =
            EventLoop { cluster, node, log, host, history, crash, stage, observer, state };
        let life = tokio::spawn(boxed_life(shared.clone(), event_loop, mailbox, port, reader));
        let end = async { life.await.unwrap_or_else(|error| Err(Error(error.to_string()))) };
        Ok(Running { shared, end: end.boxed().shared() })
    }
}

/// Boxed here, so that the gRPC server is compiled once, and not in every crate that starts a node.
#[inline(never)]
fn boxed_life(
    shared: Arc<Shared>,
    event_loop: EventLoop,
    mailbox: mpsc::Receiver<Mail>,
    port: Option<Port>,
    reader: Option<Reader>,
) -> BoxFuture<'static, Result<(), Error>> {
    live(shared, event_loop, mailbox, port, reader).boxed()
}

async fn live(
    shared: Arc<Shared>,
    event_loop: EventLoop,
    mailbox: mpsc::Receiver<Mail>,
    port: Option<Port>,
    reader: Option<Reader>,
) -> Result<(), Error> {
    let (mut dialers, mut server) = (JoinSet::new(), JoinSet::new());
    for node in link::peers_to_dial(&shared) {
        dialers.spawn(link::dial(shared.clone(), node));
    }
    #[cfg(feature = "etcd")]
    if let Some(etcd) = shared.cluster.settings().etcd.clone().filter(|_| shared.me.role.is_tm()) {
        dialers.spawn(crate::etcd::keep(shared.clone(), etcd));
    }
    if let Some(port) = port {
        server.spawn(server::serve(shared.clone(), port, reader));
    }
    let ended = tokio::spawn(event_loop.run(mailbox)).await;
    shared.stage.send_replace(Stage::Stopped); // Also after a panic.
    dialers.shutdown().await;
    let _ = tokio::time::timeout(LINGER, server.join_next()).await;
    server.shutdown().await;
    ended.unwrap_or_else(|error| Err(Error(format!("the node has failed: {error}"))))
}

/// A running node. Dropping this begins a clean stop.
pub struct Running {
    shared: Arc<Shared>,
    end: SharedFuture<BoxFuture<'static, Result<(), Error>>>,
}

impl Running {
    /// Waits until every TM is linked or has failed to answer, but no longer than a new log's
    /// wait and `timeouts.connect`.
    pub async fn connected(&self) {
        let timeouts = &self.shared.config.timeouts;
        let mut untried = self.shared.untried.subscribe();
        let tried = untried.wait_for(Vec::is_empty);
        let _ = tokio::time::timeout(timeouts.clock_skew + timeouts.connect, tried).await;
    }

    /// Begins a clean stop: the node takes no new work, and has `timeouts.stop` to finish the rest.
    pub fn stop(&self) {
        self.shared.stage.send_modify(|stage| *stage = Stage::Draining.max(*stage));
    }

    /// Waits until the node has stopped, cleanly or not.
    pub async fn stopped(&self) -> Result<(), Error> {
        self.end.clone().await
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop();
    }
}
