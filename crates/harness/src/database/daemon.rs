//! Runs a server process in a temporary folder, and removes both when the harness ends.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::eventually;

/// How long a client or a set-up program may run.
const RUN_LIMIT: Duration = Duration::from_secs(180);

/// The user and group `nobody`. PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// A shell script that cleans up after this process, however that ends. It reads server pids from
/// its input. When the input closes, it signals the last one and goes on to remove the folder.
const JANITOR: &str = r#"while read -r line; do pid=$line; done
if [ -n "$pid" ]; then kill -s "$2" "$pid"; sleep 2; fi
rm -rf "$1""#;

/// A private folder, and the one server that may be running in it.
pub(super) struct Daemon {
    server: Option<Child>,
    janitor: Child,
    dir: TempDir,
}

impl Daemon {
    /// Makes the folder. If this process dies, the server is sent the signal named `last_signal`.
    pub(super) fn new(last_signal: &str) -> Result<Daemon> {
        let dir = tempfile::Builder::new().prefix("assent-db-").tempdir();
        let dir = dir.context("cannot create a temporary folder; check TMPDIR")?;
        // The administrator needs no password on the socket in here.
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o700))?;
        give_away(dir.path())?;
        let mut janitor = Command::new("sh");
        janitor.args(["-c", JANITOR, "janitor"]).arg(dir.path()).arg(last_signal).process_group(0);
        janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Daemon { server: None, janitor: janitor.spawn()?, dir })
    }

    pub(super) fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Writes a file in the folder that only the server may read.
    pub(super) fn write_file(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.dir().join(name);
        fs::write(&path, text)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
        give_away(&path)?;
        Ok(path)
    }

    /// A command that runs in the folder, as the folder's owner.
    pub(super) fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        // Variables such as PGHOST must not lead a client to another server.
        command.env_clear().env("PATH", "/usr/local/bin:/usr/bin:/bin:/usr/sbin");
        command.env("TMPDIR", self.dir());
        command.current_dir(self.dir()).stdin(Stdio::null()).process_group(0);
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// Starts the server, whose output goes to the [`log`](Self::log).
    pub(super) fn spawn(&mut self, mut command: Command) -> Result<()> {
        let log = File::options().create(true).append(true).open(self.dir().join("log"))?;
        let server = command.stdout(log.try_clone()?).stderr(log).spawn();
        let server =
            server.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let pid = server.id();
        self.server = Some(server);
        self.tell_janitor(&pid.to_string())
    }

    pub(super) fn is_running(&mut self) -> bool {
        self.server.as_mut().is_some_and(|server| matches!(server.try_wait(), Ok(None)))
    }

    /// Ends the server and its children as `kill -9` does. Returns whether it was running.
    pub(super) fn kill(&mut self) -> Result<bool> {
        let running = self.is_running();
        self.tell_janitor("")?;
        let Some(mut server) = self.server.take().filter(|_| running) else { return Ok(false) };
        // While it is stopped it neither starts a child nor reaps one, so their ids stay theirs.
        kill_process(Pid::from_child(&server), Signal::STOP)?;
        for child in children(server.id()) {
            let _ = kill_process(child, Signal::KILL);
        }
        server.kill()?;
        server.wait()?;
        Ok(true)
    }

    /// Sends the server a signal that asks it to shut down, and waits until it has.
    pub(super) async fn stop(&mut self, signal: Signal) -> Result<()> {
        let running = self.is_running();
        if let Some(server) = self.server.as_ref().filter(|_| running) {
            kill_process(Pid::from_child(server), signal)?;
        }
        eventually("the server to shut down", async || {
            ensure!(!self.is_running(), "it is still running");
            Ok(())
        })
        .await?;
        self.tell_janitor("")
    }

    /// What the server has printed, in all its runs.
    pub(super) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir().join("log")).unwrap_or_default()).into_owned()
    }

    fn tell_janitor(&mut self, pid: &str) -> Result<()> {
        Ok(writeln!(
            self.janitor.stdin.as_mut().context("the server's clean-up script has no input")?,
            "{pid}"
        )?)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.kill();
        let _ = self.janitor.wait(); // This closes its input first.
    }
}

/// Makes `nobody` the owner of `path` if this process is root, because servers then run as `nobody`.
fn give_away(path: &Path) -> Result<()> {
    if geteuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY))?;
    }
    Ok(())
}

/// Runs a program to its end, and returns what it printed.
pub(super) async fn run(command: Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let mut command = tokio::process::Command::from(command);
    let output = tokio::time::timeout(RUN_LIMIT, command.kill_on_drop(true).output()).await;
    let output = output.with_context(|| format!("{program} did not end within {RUN_LIMIT:?}"))?;
    let output = output.with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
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
