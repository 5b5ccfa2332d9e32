//! A node's TCP port. This module binds it, and accepts connections.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use assent_cluster::Cluster;
use assent_core::Name;
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::sleep;

use super::pending::{Admission, Eviction};
use super::places::Places;
use crate::Error;
use crate::keys::Keys;

/// A bound port.
pub(crate) struct Port {
    listener: TcpListener,
    pub(super) places: Arc<Places>,
}

/// A new connection, and its places.
pub(super) struct Accepted {
    pub(super) tcp: TcpStream,
    pub(super) descriptor: Option<OwnedSemaphorePermit>,
    pub(super) admission: Admission,
    pub(super) eviction: Eviction,
}

impl Port {
    /// Binds `address` for the named node, which has `keys` if the cluster uses TLS.
    pub(crate) async fn open(
        cluster: &Cluster,
        name: Name,
        address: &str,
        keys: Option<&Keys>,
    ) -> Result<Port, Error> {
        let settings = cluster.settings();
        // A node without a port only dials others, and a token is enough for that.
        if keys.is_some_and(|keys| keys.acceptor().is_none()) {
            let fix = format!("run `assent issue {name}`");
            return Err(Error(format!("{name} needs a certificate for its port: {fix}")));
        }
        let places = Arc::new(Places::fit(settings, name)?);
        let failed = |error: io::Error| {
            let fix = match error.kind() {
                io::ErrorKind::AddrInUse => {
                    "stop what uses that port, or change the node's `address`"
                }
                _ => "check the node's `address`, or give --listen HOST:PORT",
            };
            Error(format!("{name} cannot listen on {address:?}: {error}: {fix}"))
        };
        let found: Vec<_> = lookup_host(address).await.map_err(failed)?.collect();
        let exposed = found.iter().any(|at| !at.ip().to_canonical().is_loopback());
        if exposed && keys.is_none() && !settings.security.insecure {
            return Err(Error(format!(
                "{name} will not listen on {address:?} with no TLS, where anyone could commit or \
                 vote: set `security.ca_file` (`assent init` writes a cluster with it), or accept \
                 that with --set security.insecure=true"
            )));
        }
        let listener = TcpListener::bind(&found[..]).await.map_err(failed)?;
        tracing::info!(
            "{name} listens on {address}{}",
            if keys.is_some() { " with TLS" } else { "" }
        );
        Ok(Port { listener, places })
    }

    /// Accepts a connection, as soon as there is a descriptor that the rest of the node does not need.
    pub(super) async fn accept(&self) -> Accepted {
        let descriptor = self.places.descriptors.clone().acquire_owned().await.ok();
        loop {
            match self.listener.accept().await {
                Ok((tcp, _)) => {
                    let (admission, eviction) = self.places.pending.add();
                    return Accepted { tcp, descriptor, admission, eviction };
                }
                // When the process is out of file descriptors, `accept` fails at once every
                // time. The pause below keeps this loop from spinning.
                Err(error) => tracing::warn!("cannot accept a connection: {error}"),
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}
