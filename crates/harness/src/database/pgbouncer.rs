//! Runs a private PgBouncer in front of a PostgreSQL server.

use anyhow::{Context, Result, ensure};
use tokio::net::TcpStream;

use super::DatabaseServer;
use super::daemon::Daemon;
use super::engine::on_path;
use crate::{Port, eventually};

/// A PgBouncer on loopback. It is killed when this is dropped or this process ends.
pub struct PgBouncer {
    _daemon: Daemon,
    port: Port,
}

impl PgBouncer {
    /// Starts a pooler for the account `app` and all databases of `server`, and waits until it
    /// listens. `settings` are `name=value` lines of its `[pgbouncer]` section.
    pub async fn start(server: &DatabaseServer, settings: &[&str]) -> Result<PgBouncer> {
        ensure!(server.engine().is_postgres(), "PgBouncer works only with PostgreSQL");
        let program = on_path("pgbouncer");
        let program = program.context("cannot find pgbouncer: install the package pgbouncer")?;
        let mut daemon = Daemon::new("KILL")?;
        let port = Port::pick()?;
        daemon.write_file("users", &format!("\"app\" \"{}\"\n", server.password))?;
        let config = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\n\
             auth_type = plain\nauth_file = users\n{}\n",
            server.port(),
            port.number(),
            settings.join("\n")
        );
        let mut command = daemon.command(program);
        command.arg(daemon.write_file("pgbouncer.ini", &config)?);
        daemon.spawn(command)?;
        let listens = eventually("PgBouncer to listen", async || match daemon.is_running() {
            true => Ok(TcpStream::connect(port.address()).await.map(|_| true)?),
            false => Ok(false),
        });
        ensure!(listens.await?, "PgBouncer has exited; its output was:\n{}", daemon.log());
        Ok(PgBouncer { _daemon: daemon, port })
    }

    /// Its `127.0.0.1:PORT`, for [`DatabaseServer::url_at`].
    pub fn address(&self) -> String {
        self.port.address()
    }
}
