//! `assent health`: asks one node whether it is ready, for a container's health check.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result};
use assent_client::{Cluster, admin};
use assent_cluster::text::printable;
use serde_json::json;

use crate::output::{Exit, Output};

#[derive(clap::Args)]
pub struct Args {
    /// Which node of the cluster file to ask
    #[arg(long, value_name = "NAME", env = "ASSENT_NODE")]
    node: String,
    /// Ask the node at the --listen address that it was started with, from its own machine
    /// [default: its address in the cluster file]
    #[arg(long, value_name = "ADDRESS", env = "ASSENT_LISTEN")]
    listen: Option<String>,
}

/// The address at which this machine reaches a listener on `address`. A wildcard such as `0.0.0.0`
/// becomes the loopback address.
fn reachable(address: String) -> String {
    match address.parse::<SocketAddr>() {
        Ok(SocketAddr::V4(any)) if any.ip().is_unspecified() => {
            SocketAddr::from((Ipv4Addr::LOCALHOST, any.port())).to_string()
        }
        Ok(SocketAddr::V6(any)) if any.ip().is_unspecified() => {
            SocketAddr::from((Ipv6Addr::LOCALHOST, any.port())).to_string()
        }
        _ => address,
    }
}

/// A node that is down gives the exit status 1 rather than the usual 3, because Docker accepts only
/// 0 and 1 from a health check.
pub async fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let mut node = cluster.settings().expect_node(&args.node)?.clone();
    let name = node.name;
    let address = args.listen.map(reachable).or(node.address);
    node.address = Some(address.with_context(|| {
        format!("{name} has no `address`: start it with --listen, and give the same here")
    })?);
    let (ready, note) = match admin::why_not_serving(cluster, &node).await {
        Ok(None) => (true, "ready".to_owned()),
        Ok(Some(why)) => (false, why),
        Err(error) => (false, format!("down: {error}")),
    };
    out.value(&json!({"name": name.as_str(), "ready": ready, "note": note}));
    out.line(format!("{name} is {}", printable(&note)));
    Ok(if ready { Exit::Success } else { Exit::Failure })
}
