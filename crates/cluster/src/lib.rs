//! Assent's cluster file, and how to reach the nodes in it.
//!
//! Programs use [`Cluster`] and [`header`] through `assent-client` or `assent-participant`. The rest of this
//! crate is internal to Assent.

mod check;
#[doc(hidden)]
pub mod dial;
pub mod header;
mod load;
#[doc(hidden)]
pub mod security;
#[doc(hidden)]
pub mod settings;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod trace;

use std::path::Path;
use std::sync::Arc;

#[doc(hidden)]
pub use load::{dev_file, read_text};
use settings::Settings;

/// A cluster file, read and checked. Cheap to clone.
///
/// `ASSENT_*` variables override its timeouts and limits. A client, or an embedded participant
/// that is no witness, needs only the cluster's name and its TMs in the file.
#[derive(Clone)]
pub struct Cluster(Arc<Settings>);

/// What is wrong with a cluster file, and how to mend it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ClusterError(String);

impl Cluster {
    /// Reads the file that `ASSENT_CONFIG` names, or else `./assent.toml`, or else that of the
    /// cluster that `assent dev` is running.
    pub fn find() -> Result<Cluster, ClusterError> {
        Cluster::load(load::find()?)
    }

    /// Reads the file at `path`.
    pub fn load(path: impl AsRef<Path>) -> Result<Cluster, ClusterError> {
        Cluster::load_with(Some(path.as_ref()), &[])
    }

    /// Reads a cluster file from its text. Relative paths in it start at the working directory.
    pub fn parse(toml: &str) -> Result<Cluster, ClusterError> {
        let settings = load::parse(toml, &[]);
        settings
            .map(|s| Cluster(Arc::new(s)))
            .map_err(|e| ClusterError(format!("cluster file: {e}")))
    }

    /// Reads `path`, or the file that [`Cluster::find`] would, with `KEY=VALUE` overrides.
    #[doc(hidden)]
    pub fn load_with(path: Option<&Path>, overrides: &[String]) -> Result<Cluster, ClusterError> {
        let path = path.map_or_else(load::find, |path| Ok(path.to_owned()))?;
        match load::read(&path, overrides) {
            Ok(settings) => Ok(Cluster(Arc::new(settings))),
            Err(error) => Err(ClusterError(format!("{}: {error}", path.display()))),
        }
    }

    /// The cluster's name.
    pub fn name(&self) -> &str {
        self.0.name.as_str()
    }

    #[doc(hidden)]
    pub fn settings(&self) -> &Settings {
        &self.0
    }
}

// The settings may hold a database's password.
impl std::fmt::Debug for Cluster {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cluster").field("name", &self.0.name).finish_non_exhaustive()
    }
}
