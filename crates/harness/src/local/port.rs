//! Reserves free ports, so that no other harness takes one while its node restarts.

use std::fs::File;
use std::net::Ipv4Addr;
use std::ops::Range;

use anyhow::{Result, bail};
use tokio::net::TcpSocket;

/// The ports to pick from. They are below those that systems give to outgoing connections, one of
/// which could otherwise take the port of a node that is down.
const RANGE: Range<u16> = 15_000..30_000;

/// A loopback port that no other harness on this machine picks while this is held.
#[derive(Debug)]
pub struct Port {
    number: u16,
    _lock: File,
}

impl Port {
    /// Any free port.
    pub fn pick() -> Result<Port> {
        match (0..1000).find_map(|_| Port::claim(fastrand::u16(RANGE))) {
            Some(port) => Ok(port),
            None => bail!(
                "found no free port on 127.0.0.1 in {RANGE:?}: check that TMPDIR is writable, because each port needs a lock file there"
            ),
        }
    }

    /// This port, if it is free.
    pub fn claim(number: u16) -> Option<Port> {
        let user = rustix::process::geteuid().as_raw();
        let dir = std::env::temp_dir().join(format!("assent-ports-{user}"));
        std::fs::create_dir_all(&dir).ok()?;
        let lock =
            File::options().create(true).append(true).open(dir.join(number.to_string())).ok()?;
        lock.try_lock().ok()?;
        // Bound and not listening, so that the copy in a child that another thread is starting at
        // this moment does not keep the node from binding.
        let socket = TcpSocket::new_v4().ok()?;
        socket.set_reuseaddr(true).ok()?;
        let free = socket.bind((Ipv4Addr::LOCALHOST, number).into()).is_ok();
        free.then_some(Port { number, _lock: lock })
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.number
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}
