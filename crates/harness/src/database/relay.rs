//! Gives a database an address that can be moved from one server to another.

use anyhow::Result;

use crate::chaos::{Cut, Network};

/// The most connections that a relay holds, silent ones included. Later ones wait to be accepted.
const CONNECTIONS: usize = 1024;

/// The two ends of the relay's network.
const CLIENT: &str = "client";
const SERVER: &str = "server";

/// A TCP relay on loopback that stands for a DNS name or a virtual address. Dropping it closes all
/// its connections.
pub struct Relay {
    network: Network,
    address: String,
}

impl Relay {
    /// Starts a relay that leads to `port` on 127.0.0.1.
    pub async fn start(port: u16) -> Result<Relay> {
        let mut network = Network::default();
        let address = network.route_up_to(CONNECTIONS, CLIENT, SERVER).await?;
        let relay = Relay { network, address };
        relay.point_to(port);
        Ok(relay)
    }

    /// Its own `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        self.address.clone()
    }

    /// Leads new connections to `port` on 127.0.0.1. Open connections stay as they are.
    pub fn point_to(&self, port: u16) {
        self.network.place(SERVER, &format!("127.0.0.1:{port}"));
    }

    /// Makes the open connections silent for good: neither end gets a byte, a close or a reset.
    /// New connections are closed until the next [`point_to`](Self::point_to).
    pub fn silence(&self) {
        self.network.unplace(SERVER);
        self.network.cut_between(&[CLIENT], &[SERVER], Cut::HalfOpen);
    }
}
