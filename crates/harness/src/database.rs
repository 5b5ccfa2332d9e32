//! Private PostgreSQL and MariaDB servers on loopback, from Debian's packages.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::{Port, eventually};

/// The user and group `nobody`. PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// Outlives this process, however that ends, to end the last server that it was told of and to
/// remove the folder.
const JANITOR: &str = r#"while read -r line; do pid=$line; done
if [ -n "$pid" ]; then kill -s "$2" "$pid"; sleep 2; fi
rm -rf "$1""#;

/// A kind of database server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    /// PostgreSQL.
    Postgres,
    /// MariaDB.
    MariaDb,
}

impl Engine {
    /// A program of the engine's packages, some of which are not on the path.
    fn program(self, name: &str) -> Result<PathBuf> {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let mut dirs: Vec<PathBuf> = versions.map(|entry| entry.path().join("bin")).collect();
        dirs.sort_by(|a, b| b.cmp(a));
        dirs.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()));
        dirs.push("/usr/sbin".into());
        let package = if self == Engine::Postgres { "postgresql" } else { "mariadb-server" };
        let found = dirs.iter().map(|dir| dir.join(name)).find(|path| path.is_file());
        found.with_context(|| format!("cannot find {name}: install the package {package}"))
    }
}

/// A database server in a temporary folder. It is killed, and the folder removed, when this is
/// dropped or this process ends.
///
/// Its URLs are those of `app`, an account with a random password and no rights but on the
/// databases that [`create_database`](Self::create_database) makes.
pub struct DatabaseServer {
    engine: Engine,
    settings: Vec<String>,
    password: String,
    port: Port,
    server: Option<Child>,
    janitor: Child,
    dir: TempDir,
}

impl DatabaseServer {
    /// Starts a new server, and waits until it answers.
    pub async fn start(engine: Engine) -> Result<DatabaseServer> {
        let dir = tempfile::Builder::new().prefix("assent-db-").tempdir();
        let dir = dir.context("cannot create a temporary folder; check TMPDIR")?;
        // The administrator needs no password on the socket in here.
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o700))?;
        give_away(dir.path())?;
        let signal = if engine == Engine::Postgres { "QUIT" } else { "KILL" };
        let mut janitor = Command::new("sh");
        janitor.args(["-c", JANITOR, "janitor"]).arg(dir.path()).arg(signal).process_group(0);
        let janitor = janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let password = format!("{:032x}", fastrand::u128(..));
        let (port, janitor) = (Port::pick()?, janitor.spawn()?);
        let mut this =
            DatabaseServer { engine, settings: vec![], password, port, server: None, janitor, dir };
        let data = this.dir().join("data");
        let (install, account) = match engine {
            Engine::Postgres => {
                let mut initdb = this.command("initdb")?;
                initdb.args(["--no-sync", "--username=postgres", "--encoding=UTF8", "--locale=C"]);
                initdb.args(["--auth-local=trust", "--auth-host=password", "-D"]).arg(data);
                (initdb, "CREATE ROLE app LOGIN PASSWORD")
            }
            Engine::MariaDb => {
                let mut install = this.command("mariadb-install-db")?;
                install.args(["--no-defaults", "--skip-test-db", "--skip-name-resolve"]);
                install.args(["--auth-root-authentication-method=normal"]);
                install.args(["--innodb-log-file-size=16M", "--innodb-flush-log-at-trx-commit=0"]);
                install.arg(format!("--datadir={}", data.display()));
                (
                    install,
                    "DROP USER IF EXISTS root@'127.0.0.1', root@'::1'; CREATE USER app IDENTIFIED BY",
                )
            }
        };
        run(install).await?;
        this.restart().await?;
        this.admin("", &format!("{account} '{}'", this.password)).await?;
        Ok(this)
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
        self.dir.path()
    }

    /// Writes a file in its folder that only the server may read, such as a key.
    pub fn write_file(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.dir().join(name);
        fs::write(&path, text)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
        give_away(&path)?;
        Ok(path)
    }

    /// The URL of one of its databases.
    pub fn url(&self, database: &str) -> String {
        let scheme = if self.engine == Engine::Postgres { "postgres" } else { "mysql" };
        format!("{scheme}://app:{}@{}/{database}", self.password, self.port.address())
    }

    /// Creates an empty database, and returns its URL.
    pub async fn create_database(&self, name: &str) -> Result<String> {
        let plain = name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_');
        ensure!(plain, "{name:?} is not a plain name: use a to z, digits and _");
        let sql = match self.engine {
            Engine::Postgres => format!("CREATE DATABASE {name} OWNER app"),
            Engine::MariaDb => format!("CREATE DATABASE {name}; GRANT ALL ON {name}.* TO app"),
        };
        self.admin("", &sql).await?;
        Ok(self.url(name))
    }

    /// Runs SQL in a database, so that `app` may use what it creates. Returns one line for each
    /// row, with tabs between the values.
    pub async fn sql(&self, database: &str, sql: &str) -> Result<Vec<String>> {
        self.client("app", database, sql).await
    }

    /// [`sql`](Self::sql) as the administrator. `database` may be empty.
    pub async fn admin(&self, database: &str, sql: &str) -> Result<Vec<String>> {
        self.client("postgres", database, sql).await
    }

    async fn client(&self, role: &str, database: &str, sql: &str) -> Result<Vec<String>> {
        let mut client;
        if self.engine == Engine::Postgres {
            client = self.command("psql")?;
            client.args(["-XqAt", "-F\t", "-U", role, "-p", &self.port().to_string(), "-h"]);
            client.arg(self.dir()).args(["-c", sql]);
            client.arg(if database.is_empty() { "postgres" } else { database });
        } else {
            client = self.command("mariadb")?;
            client.args(["--no-defaults", "-NBr", "-uroot", "--socket=socket", "-e", sql]);
            client.args((!database.is_empty()).then_some(database));
        }
        Ok(run(client).await?.lines().map(String::from).collect())
    }

    /// The prepared branches of all its databases: `pg_prepared_xacts`, or `XA RECOVER`. Each is
    /// spelt as `COMMIT PREPARED` or `XA COMMIT` takes it.
    pub async fn prepared(&self) -> Result<Vec<String>> {
        let sql = match self.engine {
            Engine::Postgres => "SELECT quote_literal(gid) FROM pg_prepared_xacts",
            Engine::MariaDb => "XA RECOVER FORMAT='SQL'",
        };
        let rows = self.admin("", sql).await?;
        Ok(rows.iter().filter_map(|row| row.rsplit('\t').next()).map(String::from).collect())
    }

    /// Whether the server's process is alive.
    pub fn is_running(&mut self) -> bool {
        self.server.as_mut().is_some_and(|server| matches!(server.try_wait(), Ok(None)))
    }

    /// Ends all of the server's processes as `kill -9` does, if it is running.
    pub fn kill(&mut self) -> Result<()> {
        let running = self.is_running();
        self.tell_janitor("")?;
        let Some(mut server) = self.server.take().filter(|_| running) else { return Ok(()) };
        // While it is stopped it neither starts a child nor reaps one, so their ids stay theirs.
        kill_process(Pid::from_child(&server), Signal::STOP)?;
        for child in children(server.id()) {
            let _ = kill_process(child, Signal::KILL);
        }
        server.kill()?;
        server.wait()?;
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
    /// answers.
    pub async fn restart(&mut self) -> Result<()> {
        self.kill()?;
        let (dir, port) = (self.dir().display(), self.port());
        let mut server;
        if self.engine == Engine::Postgres {
            server = self.command("postgres")?;
            server.args(["-D", "data", "-h", "127.0.0.1", "-p", &port.to_string(), "-k"]);
            server
                .arg(self.dir())
                .args(["--max_prepared_transactions=300", "--max_connections=300"]);
            server.args(["--shared_buffers=64MB", "--dynamic_shared_memory_type=mmap"]);
        } else {
            server = self.command("mariadbd")?;
            server.args(["--no-defaults", "--bind-address=127.0.0.1", "--skip-name-resolve"]);
            server.args([format!("--datadir={dir}/data"), format!("--socket={dir}/socket")]);
            server.args([format!("--port={port}"), format!("--tmpdir={dir}")]);
            server.args(["--innodb-log-file-size=16M", "--max-connections=300"]);
            server.arg("--character-set-server=utf8mb4");
        }
        server.args(self.settings.iter().map(|setting| format!("--{setting}")));
        let log = File::options().create(true).append(true).open(self.dir().join("log"))?;
        let server = server.stdout(log.try_clone()?).stderr(log).spawn()?;
        let pid = server.id();
        self.server = Some(server);
        self.tell_janitor(&pid.to_string())?;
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
        String::from_utf8_lossy(&fs::read(self.dir().join("log")).unwrap_or_default()).into_owned()
    }

    fn tell_janitor(&mut self, pid: &str) -> Result<()> {
        Ok(writeln!(self.janitor.stdin.as_mut().context("the janitor has gone")?, "{pid}")?)
    }

    fn command(&self, program: &str) -> Result<Command> {
        let mut command = Command::new(self.engine.program(program)?);
        // Variables such as PGHOST must not lead a client to another server.
        command.env_clear().env("PATH", "/usr/local/bin:/usr/bin:/bin:/usr/sbin");
        command.env("TMPDIR", self.dir());
        command.current_dir(self.dir()).stdin(Stdio::null()).process_group(0);
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        Ok(command)
    }
}

impl Drop for DatabaseServer {
    fn drop(&mut self) {
        let _ = self.kill();
        let _ = self.janitor.wait(); // This closes its input first.
    }
}

fn give_away(path: &Path) -> Result<()> {
    if geteuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY))?;
    }
    Ok(())
}

async fn run(command: Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = tokio::process::Command::from(command).kill_on_drop(true).output().await;
    let output = output.with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The children of a process. Each of PostgreSQL's is in a process group of its own.
fn children(parent: u32) -> Vec<Pid> {
    let child = |entry: fs::DirEntry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        let ppid = stat.rsplit_once(')')?.1.split_whitespace().nth(1)?;
        (ppid.parse() == Ok(parent)).then_some(pid)
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(child).collect()
}
