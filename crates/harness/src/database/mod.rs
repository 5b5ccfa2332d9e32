//! Runs private PostgreSQL, MariaDB and MySQL servers on loopback, with their replicas, poolers and
//! relays.

mod binlog;
mod client;
mod connection;
mod daemon;
mod engine;
mod launch;
mod pgbouncer;
mod relay;
mod replication;
mod standby;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail, ensure};

pub use self::connection::Connection;
use self::daemon::Daemon;
pub use self::engine::Engine;
pub use self::pgbouncer::PgBouncer;
pub use self::relay::Relay;
use self::replication::Role;
use crate::{Port, eventually};

/// A database server in a temporary folder. It is killed, and the folder removed, when this is
/// dropped or this process ends.
///
/// Its URLs are those of `app`, an account with a random password and no rights but on the
/// databases that [`create_database`](Self::create_database) makes. On MySQL it may also run
/// `XA RECOVER`.
pub struct DatabaseServer {
    engine: Engine,
    settings: Vec<String>,
    role: Role,
    password: String,
    daemon: Daemon,
    port: Port,
}

impl DatabaseServer {
    /// Starts a new server, and waits until it answers.
    pub async fn start(engine: Engine) -> Result<DatabaseServer> {
        let password = format!("{:032x}", fastrand::u128(..));
        let mut this = DatabaseServer::without_data(engine, password)?;
        this.install().await?;
        this.restart().await?;
        this.create_account().await?;
        Ok(this)
    }

    /// A folder and a port for a server that has yet to get its data.
    fn without_data(engine: Engine, password: String) -> Result<DatabaseServer> {
        let daemon = Daemon::new(if engine.is_postgres() { "QUIT" } else { "KILL" })?;
        let port = Port::pick()?;
        Ok(DatabaseServer {
            engine,
            settings: vec![],
            role: Role::default(),
            password,
            daemon,
            port,
        })
    }

    /// Which kind of server this is.
    pub fn engine(&self) -> Engine {
        self.engine
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Its folder. The data is in `data`.
    pub fn dir(&self) -> &Path {
        self.daemon.dir()
    }

    /// Writes a file in its folder that only the server may read, such as a key.
    pub fn write_file(&self, name: &str, text: &str) -> Result<PathBuf> {
        self.daemon.write_file(name, text)
    }

    /// The URL of one of its databases.
    pub fn url(&self, database: &str) -> String {
        self.url_at(&self.port.address(), database)
    }

    /// [`url`](Self::url) with another `host:port`, such as that of a [`Relay`] or a [`PgBouncer`].
    pub fn url_at(&self, address: &str, database: &str) -> String {
        let scheme = if self.engine.is_postgres() { "postgres" } else { "mysql" };
        format!("{scheme}://app:{}@{address}/{database}", self.password)
    }

    /// Creates an empty database, and returns its URL.
    pub async fn create_database(&self, name: &str) -> Result<String> {
        let plain = name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_');
        ensure!(plain, "{name:?} is not a plain name: use a to z, digits and _");
        let sql = match self.engine.is_postgres() {
            true => format!("CREATE DATABASE {name} OWNER app"),
            false => format!("CREATE DATABASE {name}; GRANT ALL ON {name}.* TO app"),
        };
        self.admin("", &sql).await?;
        Ok(self.url(name))
    }

    /// Whether the server's process is alive.
    pub fn is_running(&mut self) -> bool {
        self.daemon.is_running()
    }

    /// Ends all of the server's processes as `kill -9` does, if it is running.
    pub fn kill(&mut self) -> Result<()> {
        if !self.daemon.kill()? {
            return Ok(());
        }
        // PostgreSQL's shared memory would outlive it. The seventh line has its key and id.
        let lock = fs::read_to_string(self.dir().join("data/postmaster.pid")).unwrap_or_default();
        if let Some(id) = lock.lines().nth(6).and_then(|line| line.split_whitespace().nth(1)) {
            let _ = Command::new("ipcrm").args(["-m", id]).output();
        }
        Ok(())
    }

    /// [`restart`](Self::restart) with these `name=value` server settings from now on.
    pub async fn restart_with(&mut self, settings: &[&str]) -> Result<()> {
        self.settings = settings.iter().map(ToString::to_string).collect();
        self.restart().await
    }

    /// Kills the server if it is running, starts it on the same data and port, and waits until it
    /// answers. A primary stays a primary, and a replica stays a replica.
    pub async fn restart(&mut self) -> Result<()> {
        self.kill()?;
        self.daemon.spawn(self.server_command()?)?;
        let answers =
            eventually("the database server to answer", async || match self.is_running() {
                true => self.admin("", "SELECT 1").await.map(|_| true),
                false => Ok(false),
            });
        if !answers.await? {
            bail!("the database server has exited; its output was:\n{}", self.log());
        }
        Ok(())
    }

    /// What the server has printed, in all its runs.
    pub fn log(&self) -> String {
        self.daemon.log()
    }

    /// One of the engine's programs, set to run in the server's folder.
    fn command(&self, program: &str) -> Result<Command> {
        Ok(self.daemon.command(self.engine.program(program)?))
    }
}

impl Drop for DatabaseServer {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}
