//! The command-line flags that all node programs share.

use std::path::PathBuf;

use assent_cluster::{Cluster, ClusterError};
use assent_core::Name;
use assent_runtime::Options;
use assent_runtime::crash::CrashAt;
use tracing_subscriber::filter::Targets;

use crate::log_output::Format;

/// The flags that choose a cluster file.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct ConfigArgs {
    /// The cluster file [default: ./assent.toml, then that of `assent dev`]
    #[arg(long, global = true, value_name = "FILE", env = "ASSENT_CONFIG")]
    pub config: Option<PathBuf>,
    /// Override a setting of the file, such as timeouts.transaction=5s
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
    /// A client's certificate and key, or its token [default: security.credential_file]
    #[arg(long, global = true, value_name = "FILE")]
    pub credential: Option<PathBuf>,
}

impl ConfigArgs {
    /// Reads the cluster file.
    pub fn load(&self) -> Result<Cluster, ClusterError> {
        let path = self.credential.as_ref().map(|p| std::path::absolute(p).unwrap_or(p.clone()));
        let credential = path.map(|path| format!("security.credential_file={}", path.display()));
        let overrides: Vec<String> = self.set.iter().cloned().chain(credential).collect();
        Cluster::load_with(self.config.as_deref(), &overrides)
    }
}

/// The flags of a node.
#[derive(Clone, Debug, clap::Args)]
pub struct NodeArgs {
    /// Which node of the cluster file this is
    #[arg(long, value_name = "NAME", env = "ASSENT_NODE")]
    pub(crate) node: Name,
    /// Where the node keeps its log and store [default: assent-data/CLUSTER/NODE, beside the
    /// cluster file]
    #[arg(long, value_name = "DIR", env = "ASSENT_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// The host:port to bind, if that is not the node's address
    #[arg(long, value_name = "ADDRESS", env = "ASSENT_LISTEN")]
    listen: Option<String>,
    /// Append this node's events to a history, for `assent check`
    #[arg(long, value_name = "FILE", env = "ASSENT_HISTORY")]
    history: Option<PathBuf>,
    /// End the process the Nth time that it gets to a point of `assent faults`
    #[arg(long, value_name = "POINT[:N]", env = "ASSENT_CRASH_AT")]
    crash_at: Option<CrashAt>,
    /// Needed only to change the witnesses before every node is upgraded from the first release,
    /// after `assent drain --all` and a stop of every node. Otherwise it does nothing
    #[arg(long)]
    new_membership: bool,
    /// What to log: error, warn, info or debug, or TARGET=LEVEL pairs
    #[arg(long, value_name = "FILTER", env = "ASSENT_LOG", default_value = "info")]
    pub(crate) log: Targets,
    /// How to write log lines
    #[arg(long, value_name = "FORMAT", env = "ASSENT_LOG_FORMAT", default_value = "text")]
    pub(crate) log_format: Format,
    /// Exit when standard input ends, so that a node never outlives the harness that started it
    #[arg(long, hide = true)]
    pub(crate) exit_with_stdin: bool,
    /// For tests: add the milliseconds in this file to each reading of the wall clock
    #[arg(long, value_name = "FILE", hide = true)]
    pub(crate) clock_offset_file: Option<PathBuf>,
    /// For tests: make each sync take as many more milliseconds as this file holds
    #[arg(long, value_name = "FILE", hide = true)]
    pub(crate) disk_delay_file: Option<PathBuf>,
}

impl NodeArgs {
    /// Converts the flags to the runtime's options.
    pub(crate) fn options(self) -> Options {
        let NodeArgs { data_dir, listen, history, crash_at, new_membership, .. } = self;
        Options { data_dir, listen, history, crash_at, new_membership }
    }
}
