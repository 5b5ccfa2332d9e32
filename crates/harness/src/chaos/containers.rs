//! Injects faults into the containers of a Docker Compose project. Each service must have its
//! node's name.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use assent_client::Cluster;
use async_trait::async_trait;
use tokio::process::Command;

use super::{Cut, Life, Repertoire, Stage};
use crate::local::histories_in;

/// The longest that one `docker` command may take.
const LIMIT: Duration = Duration::from_secs(120);

/// Runs `docker`, and returns what it printed.
pub async fn docker(args: &[&str]) -> Result<String> {
    // In its own process group it does not get Ctrl-C, so no fault is left half done.
    let mut command = Command::new("docker");
    command.args(args).stdin(Stdio::null()).process_group(0).kill_on_drop(true);
    let shown = format!("`docker {}`", args.join(" "));
    let output = tokio::time::timeout(LIMIT, command.output()).await;
    let output = output.with_context(|| {
        format!("{shown} did not end within {LIMIT:?}: check that Docker is responding")
    })?;
    let output = output.context("cannot run `docker`: install it, or put it on PATH")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{shown} failed: {}", complaint.trim());
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

#[derive(Clone, Debug)]
struct Container {
    /// The container's name. Unlike its id, this stays the same if the container is recreated.
    name: String,
    network: String,
    /// The path of the node's history inside the container.
    history: String,
}

/// The containers of a cluster that is already up. They are left running.
#[derive(Clone, Debug)]
pub struct Containers {
    cluster: Cluster,
    dir: PathBuf,
    containers: BTreeMap<String, Container>,
    disconnected: Vec<String>,
}

impl Containers {
    /// Finds each node of `cluster` in the Compose project. The run's files go to `dir`.
    pub async fn attach(project: &str, cluster: Cluster, dir: &Path) -> Result<Containers> {
        let mut containers = BTreeMap::new();
        for node in &cluster.settings().nodes {
            let node = node.name.to_string();
            containers.insert(node.clone(), find(project, &node).await?);
        }
        // Check that the cluster file leads to these containers. Otherwise the load would go to one
        // cluster, and the faults to another.
        for node in &cluster.settings().nodes {
            let Some(address) = &node.address else { continue };
            let name = &containers[node.name.as_str()].name;
            let port = &address[address.rfind(':').unwrap_or(0)..];
            ensure!(
                docker(&["port", name]).await?.lines().any(|line| line.ends_with(port)),
                "the cluster file has {} at {address}, which {name} does not publish: \
                 pass the project's own file, such as --config deploy/host.toml",
                node.name
            );
        }
        Ok(Containers { cluster, dir: dir.to_owned(), containers, disconnected: Vec::new() })
    }

    fn container(&self, node: &str) -> Result<&Container> {
        self.containers
            .get(node)
            .with_context(|| format!("there is no node {node} in the cluster file"))
    }

    /// The name of a node's container.
    pub fn name(&self, node: &str) -> Result<&str> {
        Ok(&self.container(node)?.name)
    }

    /// Copies a node's history and output to `STEM.jsonl` and `STEM.log` among the run's files.
    pub async fn save(&self, node: &str, stem: &str) -> Result<()> {
        let Container { name, history, .. } = self.container(node)?;
        let copy = std::path::absolute(self.dir.join(format!("{stem}.jsonl")))?;
        let copy = copy
            .to_str()
            .context("the path of the run's folder is not UTF-8: choose another with --keep")?;
        docker(&["cp", &format!("{name}:{history}"), copy]).await?;
        let log = File::create(self.dir.join(format!("{stem}.log")))?;
        let mut logs = Command::new("docker");
        logs.args(["logs", name]).stdout(log.try_clone()?).stderr(log).kill_on_drop(true);
        // Ignore a failure: the checks do not need the output, and some of Docker's logging drivers
        // cannot be read.
        let _ = tokio::time::timeout(LIMIT, logs.status()).await;
        Ok(())
    }

    async fn order(&self, verb: &str, node: &str) -> Result<()> {
        docker(&[verb, self.name(node)?]).await.map(drop)
    }
}

async fn find(project: &str, node: &str) -> Result<Container> {
    let label = |key, value| format!("--filter=label=com.docker.compose.{key}={value}");
    let of_project = label("project", project);
    let of_node = label("service", node);
    let names = ["ps", "--format={{.Names}}", "--filter=status=running", &of_project, &of_node];
    let name = docker(&names).await?;
    ensure!(
        name.lines().count() == 1,
        "the Compose project {project:?} must have one running container of the service {node}: \
         check the project's name, or run deploy/up.sh"
    );
    let networks =
        "--format={{range $name, $_ := .NetworkSettings.Networks}}{{println $name}}{{end}}";
    let network = docker(&["inspect", networks, &name]).await?;
    ensure!(network.lines().count() == 1, "{name} must be on exactly one network: reconnect it");
    let variables = docker(&["inspect", "--format={{join .Config.Env \"\\n\"}}", &name]).await?;
    let Some(history) = variables.lines().find_map(|line| line.strip_prefix("ASSENT_HISTORY="))
    else {
        bail!("{name} records no history: set ASSENT_HISTORY in its environment");
    };
    Ok(Container { history: history.to_owned(), name, network })
}

#[async_trait(?Send)]
impl Stage for Containers {
    fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    fn dir(&self) -> &Path {
        &self.dir
    }

    fn repertoire(&self) -> Repertoire {
        // The cut is listed twice, so that a plan picks it as often as a kill.
        Repertoire { crash_points: false, etcd: false, failover: false, cuts: &[Cut::Silent; 2] }
    }

    async fn survey(&mut self) -> Result<BTreeMap<String, Life>> {
        let mut args = vec!["inspect", "--format={{.State.Running}} {{.State.ExitCode}}"];
        args.extend(self.containers.values().map(|container| container.name.as_str()));
        let life = |line: &str| match line.strip_prefix("false ") {
            // Docker adds 128 to the number of a signal.
            Some(code) => Life::Exited(code.parse().ok().filter(|code| *code <= 128)),
            None => Life::Alive,
        };
        Ok(self.containers.keys().cloned().zip(docker(&args).await?.lines().map(life)).collect())
    }

    async fn start(&mut self, node: &str, crash_at: Option<&str>) -> Result<()> {
        ensure!(crash_at.is_none(), "a container cannot be given a crash point");
        self.order("start", node).await
    }

    async fn kill(&mut self, node: &str) -> Result<()> {
        self.order("kill", node).await?;
        self.order("wait", node).await
    }

    async fn stop(&mut self, node: &str) -> Result<()> {
        self.order("stop", node).await
    }

    async fn freeze(&mut self, node: &str) -> Result<()> {
        self.order("pause", node).await
    }

    async fn thaw(&mut self, node: &str) -> Result<()> {
        self.order("unpause", node).await
    }

    /// Takes each container off the network, so those of one side lose each other too.
    async fn cut(&mut self, side: &[String], _: Cut) -> Result<()> {
        for node in side {
            let Some(Container { name, network, .. }) = self.containers.get(node) else { continue };
            if !self.disconnected.contains(node) {
                docker(&["network", "disconnect", network, name]).await?;
                self.disconnected.push(node.clone());
            }
        }
        Ok(())
    }

    fn keeps_sides_whole(&self) -> bool {
        false
    }

    /// Docker gives out the lowest free address, so a node often comes back with one that another
    /// node had.
    async fn reconnect(&mut self) -> Result<()> {
        while let Some(node) = self.disconnected.pop() {
            let Container { name, network, .. } = self.container(&node)?;
            docker(&["network", "connect", "--alias", &node, network, name]).await?;
        }
        Ok(())
    }

    async fn histories(&mut self) -> Result<Vec<PathBuf>> {
        for node in self.containers.keys() {
            self.save(node, node).await?;
        }
        histories_in(&self.dir)
    }
}
