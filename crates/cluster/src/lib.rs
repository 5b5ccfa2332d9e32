//! Reads Assent's cluster file, and connects to the nodes that it lists.
//!
//! Programs use [`Cluster`] and [`header`] through `assent-client` or `assent-participant`. The
//! rest of this crate is internal to Assent.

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
#[doc(hidden)]
pub mod verdict;

use std::path::Path;
use std::sync::Arc;

#[doc(hidden)]
pub use load::{dev_file, read_text};
use settings::Settings;

/// A cluster file that has been read and checked. It is cheap to clone.
///
/// The cluster file is the TOML file that lists a cluster's nodes and settings. Environment
/// variables such as `ASSENT_TIMEOUTS_TRANSACTION` override its settings.
///
/// A client needs only the cluster's name and its transaction managers in the file. So does an
/// embedded participant that is not a witness (a node that stores outcomes).
#[derive(Clone)]
pub struct Cluster(Arc<Settings>);

/// An error in finding, reading or checking a cluster file. Its message says how to fix it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ClusterError(String);

impl Cluster {
    /// Reads the file that `ASSENT_CONFIG` names. If that is not set, reads `./assent.toml` or,
    /// failing that, the file of the cluster that `assent dev` is running.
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

    /// Returns the cluster's name.
    pub fn name(&self) -> &str {
        self.0.name.as_str()
    }

    #[doc(hidden)]
    pub fn settings(&self) -> &Settings {
        &self.0
    }
}

// This prints only the name, because the settings may hold a database's password.
impl std::fmt::Debug for Cluster {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cluster").field("name", &self.0.name).finish_non_exhaustive()
    }
}
