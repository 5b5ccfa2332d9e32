//! Starting and stopping a node.
//!
//! A node starts in two steps. [`Starting::new`] checks the options and binds the port, so that a
//! mistake is found before any data is touched. [`Starting::start`] then opens the log and spawns
//! the node's tasks. A participant opens its resource between the two.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use assent_cluster::Cluster;
use assent_cluster::settings::role_name;
use assent_cluster::trace::Tracer;
use assent_core::{Config, Name, Node, Role};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared as SharedFuture};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::crash::{Crash, CrashAt};
use crate::event_loop::EventLoop;
use crate::health::disks::watch_disks;
use crate::health::{Health, watch_peers};
use crate::history::{History, Recorder};
use crate::host::{Hosted, Reader};
use crate::keys::Keys;
use crate::server::Port;
use crate::shared::{Mail, Me, Shared, Stage};
use crate::telemetry::{Ages, Metrics, Observer};
use crate::witness_log::{self, WitnessLog};
use crate::{Disks, Error, console, link, random, server};

/// How many pieces of mail may wait for the event loop. Each is at most one batch from a stream,
/// whose size the stream's flow-control window limits.
const MAILBOX: usize = 64;

/// How long a stopped node's server has to send its last replies.
const LINGER: Duration = Duration::from_millis(300);

/// The options of one node that do not come from the cluster file.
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
    /// Whether to accept other witnesses than the log records, in a cluster that is still being upgraded.
    pub new_membership: bool,
}

/// A node whose flags are checked and whose port is bound. It has touched no data yet.
pub struct Starting {
    cluster: Cluster,
    config: Config,
    data_dir: PathBuf,
    new_membership: bool,
    keys: Option<Keys>,
    port: Option<Port>,
    history: Option<History>,
    crash: Option<Arc<Crash>>,
    disks: Disks,
}

impl Starting {
    /// Checks the options of the node `name`, and binds its port. A TM must be listed in the
    /// cluster file, but a participant need not be.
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
        let keys = Keys::load(cluster, name)?;
        let port = match options.listen.or(listed) {
            Some(address) => Some(Port::open(cluster, name, &address, keys.as_ref()).await?),
            None => None,
        };
        let data_dir = options.data_dir.unwrap_or_else(|| settings.data_dir(name));
        if role.is_tm() && settings.etcd.is_some() && !cfg!(feature = "etcd") {
            let fix = "install protoc, and build it with `--features etcd`";
            return Err(Error(format!(
                "the cluster file has `[etcd]`, but this build has no etcd support: {fix}"
            )));
        }
        let history =
            options.history.map(|path| History::open(&path, name.as_str())).transpose()?;
        Ok(Starting {
            cluster: cluster.clone(),
            config,
            data_dir,
            new_membership: options.new_membership,
            keys,
            port,
            disks: Disks::default(),
            crash: options.crash_at.map(|at| Arc::new(Crash::arm(at, history.clone()))),
            history,
        })
    }

    /// The folder for the node's data. It may not exist yet.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// Returns the armed crash point, so that the built-in store's log can crash at it too.
    pub fn crash(&self) -> Option<Arc<Crash>> {
        self.crash.clone()
    }

    /// Returns what watches the node's logs, so that it can watch the built-in store's too.
    pub fn disks(&self) -> Disks {
        self.disks.clone()
    }

    /// Opens the log and starts the node's tasks. A participant passes its resource, and a TM
    /// passes `None`.
    pub async fn start(self, resource: Option<Hosted>) -> Result<Running, Error> {
        let metrics = Arc::new(Metrics::new(&self.disks.timer, Ages::new(&self.config.timeouts)));
        let Starting {
            cluster,
            config,
            data_dir,
            new_membership,
            keys,
            port,
            history,
            crash,
            disks,
        } = self;
        let (config, has_own_store, host, reader) = match resource {
            Some(Hosted { store, has_own_store, templates, host, reader }) => {
                let config = Config { store, templates: templates.map(Arc::new), ..config };
                (config, has_own_store, Some(host), Some(reader))
            }
            None => (config, false, None, None),
        };
        let config = Arc::new(config);
        // A node that is no witness any more goes on serving the ids whose charters name its log.
        let (log, replayed) = if config.has_log(config.name) || witness_log::exists(&data_dir) {
            let cluster = cluster.clone();
            let config = config.clone();
            let crash = crash.clone();
            let dir = data_dir.clone();
            let disks = disks.clone();
            let open =
                move || WitnessLog::open(&dir, &cluster, &config, new_membership, crash, &disks);
            Some(tokio::task::spawn_blocking(open).await.map_err(|e| Error(e.to_string()))??)
                .unzip()
        } else {
            (None, None)
        };
        let history = history.map(Recorder::start).transpose()?;

        let node = Node::new(config.clone(), random()? as u32, replayed);
        let Config { name, role, .. } = *config;
        let me = Me { name, role, has_log: log.is_some(), has_own_store, process: random()? };
        let own_link = watch::Sender::new(*node.own_link());
        let (mail, mailbox) = mpsc::channel(MAILBOX);
        let stage = watch::Sender::new(Stage::Recovering);
        let untried = watch::Sender::new(cluster.settings().tms().map(|tm| tm.name).collect());
        let health = Health::default();
        let shared = Arc::new(Shared {
            cluster: cluster.clone(),
            config,
            me,
            own_link: own_link.subscribe(),
            marks: Default::default(),
            holders: Default::default(),
            health: health.clone(),
            disks,
            peers: Default::default(),
            keys,
            mail,
            stage: stage.clone(),
            untried,
            metrics,
            console: Default::default(),
            tracer: Tracer::start(&cluster, name.as_str()),
            data_dir,
            etcd: watch::Sender::default(),
        });
        let observer = Observer::new(&shared);
        let state = Default::default();
        let event_loop = EventLoop {
            cluster,
            me,
            own_link,
            node,
            log,
            host,
            history,
            crash,
            stage,
            health,
            observer,
            state,
        };
        let tasks = tokio::spawn(boxed_tasks(shared.clone(), event_loop, mailbox, port, reader));
        let end = async { tasks.await.unwrap_or_else(|error| Err(Error(error.to_string()))) };
        Ok(Running { shared, end: end.boxed().shared() })
    }
}

/// Boxes [`run_tasks`], so that the gRPC server is compiled once in this crate, and not again in
/// every crate that starts a node.
#[inline(never)]
fn boxed_tasks(
    shared: Arc<Shared>,
    event_loop: EventLoop,
    mailbox: mpsc::Receiver<Mail>,
    port: Option<Port>,
    reader: Option<Reader>,
) -> BoxFuture<'static, Result<(), Error>> {
    run_tasks(shared, event_loop, mailbox, port, reader).boxed()
}

/// Runs the event loop, the server, and the tasks that dial peers and watch the node, until the event loop ends.
async fn run_tasks(
    shared: Arc<Shared>,
    event_loop: EventLoop,
    mailbox: mpsc::Receiver<Mail>,
    port: Option<Port>,
    reader: Option<Reader>,
) -> Result<(), Error> {
    let mut helpers = JoinSet::new();
    let mut server = JoinSet::new();
    for node in link::peers_to_dial(&shared) {
        helpers.spawn(link::dial(shared.clone(), node));
    }
    helpers.spawn(link::dial_needed_witnesses(shared.clone()));
    helpers.spawn(watch_disks(shared.clone()));
    helpers.spawn(watch_peers(shared.clone()));
    helpers.spawn(console::keep_looking(shared.clone()));
    helpers.spawn(follow_keys(shared.clone()));
    #[cfg(feature = "etcd")]
    if let Some(etcd) = shared.cluster.settings().etcd.clone().filter(|_| shared.me.role.is_tm()) {
        helpers.spawn(crate::etcd::keep_linked(shared.clone(), etcd));
    }
    if let Some(port) = port {
        server.spawn(server::serve(shared.clone(), port, reader));
    }
    let ended = tokio::spawn(event_loop.run(mailbox)).await;
    // The event loop sets this stage itself, unless it has panicked.
    shared.stage.send_replace(Stage::Stopped);
    helpers.shutdown().await;
    let _ = tokio::time::timeout(LINGER, server.join_next()).await;
    server.shutdown().await;
    ended.unwrap_or_else(|error| Err(Error(format!("the node has failed: {error}"))))
}

async fn follow_keys(shared: Arc<Shared>) {
    if let Some(keys) = &shared.keys {
        keys.follow(&shared.cluster, shared.me.name, &shared.health).await;
    }
}

/// A running node. Dropping this begins a clean stop.
pub struct Running {
    shared: Arc<Shared>,
    end: SharedFuture<BoxFuture<'static, Result<(), Error>>>,
}

impl Running {
    /// Waits until this node has dialled every TM once, whether or not the TM answered. It waits at
    /// most `timeouts.connect`.
    pub async fn connected(&self) {
        let timeouts = &self.shared.config.timeouts;
        let mut untried = self.shared.untried.subscribe();
        let tried = untried.wait_for(Vec::is_empty);
        let _ = tokio::time::timeout(timeouts.connect, tried).await;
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
