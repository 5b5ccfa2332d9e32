//! Runs a participant as a program of its own, over the resource that the cluster file names.

use std::fs::File;
use std::io::Read;
use std::process::ExitCode;

use assent_cluster::settings::NodeSettings;
use assent_core::{Name, Role};
use assent_program::{ConfigArgs, NodeArgs};
use assent_runtime::{Running, Starting};

use crate::node::launch;
use crate::{Cluster, Error, Resource, Store};

/// The most bytes that are read from a `resource_file`.
const MAX_URL: u64 = 64 << 10;

/// Runs a participant until a signal stops it.
pub fn run(config: &ConfigArgs, args: NodeArgs) -> ExitCode {
    assent_program::run(config, args, Role::Participant, async |cluster, name, starting| {
        start(cluster, name, starting).await.map_err(|e| assent_runtime::Error(e.to_string()))
    })
}

/// Like [`run`], but uses the resource `R` in place of the one that the cluster file names.
pub fn run_with<R: Resource>(config: &ConfigArgs, args: NodeArgs, resource: R::Config) -> ExitCode {
    assent_program::run(config, args, Role::Participant, async |cluster, name, starting| {
        let launched = launch::<R>(cluster, name, starting, resource).await;
        Ok(launched.map_err(|error| assent_runtime::Error(error.to_string()))?.running)
    })
}

/// Starts the node over its database, or over the built-in store if it has none.
async fn start(cluster: &Cluster, name: Name, starting: Starting) -> Result<Running, Error> {
    let Some(node) = cluster.settings().node(name).filter(|node| node.has_database()) else {
        return Ok(launch::<Store>(cluster, name, starting, ()).await?.running);
    };
    let url = url(cluster, node)?;
    let feature = match url.split_once("://").map(|(scheme, _)| scheme) {
        Some("postgres" | "postgresql") => "postgres",
        Some("mysql" | "mariadb") => "mysql",
        _ => {
            let fix = "is not a database URL: begin it with postgres:// or mysql://";
            return Err(Error::invalid(format!("the `resource` of {name} {fix}")));
        }
    };
    #[cfg(any(feature = "mysql", feature = "postgres"))]
    let database = crate::Database::of_node(url, node);
    match feature {
        #[cfg(feature = "postgres")]
        "postgres" => {
            Ok(launch::<crate::Postgres>(cluster, name, starting, database).await?.running)
        }
        #[cfg(feature = "mysql")]
        "mysql" => Ok(launch::<crate::MySql>(cluster, name, starting, database).await?.running),
        _ => Err(Error::invalid(format!(
            "this program was built without the {feature} driver: run `assent participant`, which \
             has it, or `cargo install --path participant --features program,{feature}`"
        ))),
    }
}

/// Reads the URL of the node's database from `resource`, `resource_file` or `resource_env`.
fn url(cluster: &Cluster, node: &NodeSettings) -> Result<String, Error> {
    let mut url = node.resource.clone().unwrap_or_default();
    if let Some(path) = &node.resource_file {
        let path = cluster.settings().base.join(path);
        File::open(&path).and_then(|file| file.take(MAX_URL).read_to_string(&mut url)).map_err(
            |e| Error::invalid(format!("cannot read the `resource_file` {}: {e}", path.display())),
        )?;
    }
    if let Some(variable) = &node.resource_env {
        // The error of `var` is dropped because it would quote the value, and so the password.
        url = std::env::var(variable).map_err(|_| {
            Error::invalid(format!("set {variable}, the `resource_env`, to the database's URL"))
        })?;
    }
    // Some editors begin a file with a byte order mark.
    Ok(url.trim_start_matches('\u{feff}').trim().to_owned())
}
