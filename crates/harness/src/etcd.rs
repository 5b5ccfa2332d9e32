//! Runs a private etcd cluster on loopback. It needs Debian's `etcd-server` and `etcd-client`.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tempfile::TempDir;

use crate::{Port, eventually};

/// Runs etcd, beside a reader that kills it when this process ends, however that happens.
const TETHER: &str = r#"exec 3<&0; (read -r _ <&3; kill -s KILL 0) & exec etcd "$@""#;

struct Member {
    client: Port,
    peer: Port,
    process: Option<Child>,
}

/// Members in a temporary folder. They are killed, and the folder removed, when this is dropped.
pub struct Etcd {
    members: Vec<Member>,
    flags: Vec<String>,
    dir: TempDir,
}

impl Etcd {
    /// Starts `count` members with these extra flags. With `--cert-file`, clients need TLS.
    pub async fn start(count: usize, flags: &[&str]) -> Result<Etcd> {
        let found = Command::new("etcd").arg("--version").output();
        found.context("cannot run etcd: install the packages etcd-server and etcd-client")?;
        let member = |_| Ok(Member { client: Port::pick()?, peer: Port::pick()?, process: None });
        let mut etcd = Etcd {
            members: (0..count).map(member).collect::<Result<_>>()?,
            flags: flags.iter().map(ToString::to_string).collect(),
            dir: tempfile::Builder::new().prefix("assent-etcd-").tempdir()?,
        };
        etcd.start_rest()?;
        if !etcd.has_tls() {
            etcd.leader().await?;
        }
        Ok(etcd)
    }

    fn has_tls(&self) -> bool {
        self.flags.iter().any(|flag| flag.starts_with("--cert-file"))
    }

    /// The `host:port` of each member.
    pub fn endpoints(&self) -> Vec<String> {
        self.members.iter().map(|member| member.client.address()).collect()
    }

    /// Whether a member's process is alive.
    pub fn is_running(&mut self, member: usize) -> bool {
        self.members[member].process.as_mut().is_some_and(|p| matches!(p.try_wait(), Ok(None)))
    }

    /// Starts a member on its old data, unless it is running.
    pub fn start_member(&mut self, member: usize) -> Result<()> {
        if self.is_running(member) {
            return Ok(());
        }
        let peer = |at: usize| format!("http://{}", self.members[at].peer.address());
        let all: Vec<_> = (0..self.members.len()).map(|at| format!("m{at}={}", peer(at))).collect();
        let scheme = if self.has_tls() { "https" } else { "http" };
        let client = format!("{scheme}://{}", self.members[member].client.address());
        let log = self.dir.path().join(format!("m{member}.log"));
        let mut etcd = Command::new("sh");
        etcd.args(["-c", TETHER, "etcd", "--name", &format!("m{member}")])
            .args(["--initial-cluster", &all.join(","), "--auto-compaction-retention=1m"])
            .args([
                "--listen-peer-urls",
                &peer(member),
                "--initial-advertise-peer-urls",
                &peer(member),
            ])
            .args(["--listen-client-urls", &client, "--advertise-client-urls", &client])
            .args(&self.flags)
            .current_dir(self.dir.path())
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(File::options().create(true).append(true).open(log)?);
        self.members[member].process = Some(etcd.spawn()?);
        Ok(())
    }

    /// Starts the members that are not running.
    pub fn start_rest(&mut self) -> Result<()> {
        (0..self.members.len()).try_for_each(|member| self.start_member(member))
    }

    /// Ends a member as `kill -9` does, if it is running.
    pub fn kill(&mut self, member: usize) -> Result<()> {
        let running = self.is_running(member);
        if let Some(mut process) = self.members[member].process.take().filter(|_| running) {
            kill_process_group(Pid::from_child(&process), Signal::KILL)?;
            process.wait()?;
        }
        Ok(())
    }

    /// Ends every member.
    pub fn kill_all(&mut self) -> Result<()> {
        (0..self.members.len()).try_for_each(|member| self.kill(member))
    }

    /// Suspends every member, or lets them go on.
    pub fn freeze(&mut self, frozen: bool) -> Result<()> {
        let signal = if frozen { Signal::STOP } else { Signal::CONT };
        for process in self.members.iter_mut().filter_map(|member| member.process.as_mut()) {
            // Once a member has exited, its process id may belong to another program.
            if process.try_wait()?.is_none() {
                kill_process(Pid::from_child(process), signal)?;
            }
        }
        Ok(())
    }

    /// Kills every member, and starts them on empty disks.
    pub fn wipe(&mut self) -> Result<()> {
        self.kill_all()?;
        for member in 0..self.members.len() {
            fs::remove_dir_all(self.dir.path().join(format!("m{member}.etcd")))?;
        }
        self.start_rest()
    }

    /// Kills every member, copies their data for [`Self::restore`], and starts them again.
    pub fn back_up(&mut self) -> Result<()> {
        self.copy_data("etcd", "backup")
    }

    /// Kills every member, and starts them on the data that [`Self::back_up`] copied.
    pub fn restore(&mut self) -> Result<()> {
        self.copy_data("backup", "etcd")
    }

    fn copy_data(&mut self, from: &str, to: &str) -> Result<()> {
        self.kill_all()?;
        for member in 0..self.members.len() {
            let [from, to] =
                [from, to].map(|kind| self.dir.path().join(format!("m{member}.{kind}")));
            if to.exists() {
                fs::remove_dir_all(&to)?;
            }
            let copied = Command::new("cp").arg("-a").args([&from, &to]).status()?;
            anyhow::ensure!(copied.success(), "cannot copy {}", from.display());
        }
        self.start_rest()
    }

    /// Runs `etcdctl` against these members, and returns what it printed.
    pub async fn ctl(endpoints: &[String], args: &[&str]) -> Result<String> {
        let mut ctl = tokio::process::Command::new("etcdctl");
        ctl.env("ETCDCTL_API", "3").args(["--endpoints", &endpoints.join(",")]).args(args);
        let output = ctl.stdin(Stdio::null()).kill_on_drop(true).output().await;
        let output = output.context("cannot run etcdctl: install the package etcd-client")?;
        ensure!(
            output.status.success(),
            "etcdctl failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// The running member that says it leads, if one does now.
    pub async fn current_leader(&mut self) -> Option<usize> {
        for (member, endpoint) in self.endpoints().into_iter().enumerate() {
            if self.is_running(member) {
                // The fifth column of the status is IS LEADER.
                let status = Etcd::ctl(&[endpoint], &["endpoint", "status"]).await;
                if status.is_ok_and(|status| status.split(", ").nth(4) == Some("true")) {
                    return Some(member);
                }
            }
        }
        None
    }

    /// Waits for a leader, and returns it.
    pub async fn leader(&mut self) -> Result<usize> {
        eventually("etcd to elect a leader", async || {
            self.current_leader().await.context("no running member is the leader")
        })
        .await
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        let _ = self.kill_all();
    }
}
