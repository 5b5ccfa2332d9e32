//! The Compose cluster of `deploy/`, in a copy with its own project name and ports.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use assent_client::Cluster;
use assent_harness::Port;
use assent_harness::chaos::{
    self, BuiltIn, Containers, Cut, Fault, Nemesis, Options, Summary, docker,
};
use tempfile::TempDir;
use tokio::sync::{Mutex, MutexGuard};

use crate::ASSENT;

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const NODES: [&str; 6] = ["tm1", "tm2", "tm3", "a", "b", "c"];

/// The projects' images share layers, which one's removal would take from another's build.
static TURN: Mutex<()> = Mutex::const_new(());

/// Dropping it removes all that Docker holds of it.
struct Project {
    name: String,
    root: TempDir,
    _ports: Vec<Port>,
    _turn: MutexGuard<'static, ()>,
}

impl Project {
    async fn new() -> Result<Project> {
        let (turn, root) = (TURN.lock().await, tempfile::tempdir()?);
        let name = format!("assent-test-{:x}", assent_runtime::random()?);
        let deploy = root.path().join("deploy");
        let copied =
            Command::new("cp").arg("-R").arg(format!("{REPOSITORY}/deploy")).arg(&deploy).status();
        ensure!(copied?.success());
        fs::create_dir(root.path().join("sdk"))?;
        let mut copy = Command::new("cp");
        copy.arg("-R").arg(format!("{REPOSITORY}/sdk/python")).arg(root.path().join("sdk"));
        ensure!(copy.status()?.success());
        fs::set_permissions(&deploy, fs::Permissions::from_mode(0o755))?;
        let _ = fs::remove_dir_all(deploy.join("keys")); // Those of a developer's own cluster.
        // The source stays where it is, with its cache of builds.
        let build =
            shell_words::quote(&format!("{REPOSITORY}/deploy/build-static.sh")).into_owned();
        fs::write(deploy.join("build-static.sh"), format!("#!/bin/sh\nexec {build}\n"))?;
        let mut ports = Vec::new();
        for usual in [7401, 7402, 7403, 7411, 7412, 7413] {
            let port = Port::pick()?;
            for file in ["compose.yaml", "host.toml"].map(|file| deploy.join(file)) {
                let (text, usual) = (fs::read_to_string(&file)?, format!("127.0.0.1:{usual}"));
                ensure!(text.contains(&usual), "{} lacks {usual}", file.display());
                fs::write(file, text.replace(&usual, &port.address()))?;
            }
            ports.push(port);
        }
        Ok(Project { name, root, _ports: ports, _turn: turn })
    }

    fn command(&self, script: &str) -> Command {
        let bin = Path::new(ASSENT).parent().map(Path::display).expect("it is in a folder");
        let mut command = Command::new("bash");
        command.args(["-euo", "pipefail", "-c", &format!("exec 2>&1\n{script}")]);
        command.current_dir(self.root.path()).env("COMPOSE_PROJECT_NAME", &self.name);
        command.env("PATH", format!("{bin}:{}", std::env::var("PATH").unwrap_or_default()));
        command.env("ASSENT_POSTGRES_IMAGE", format!("{}-postgres", self.name));
        command.env("PYTHON_IMAGE", format!("{}-python", self.name));
        // The default is a minute, which a busy machine can exceed.
        command.env("COMPOSE_HTTP_TIMEOUT", "300");
        command
    }

    /// Runs a script as a user would at the root of a checkout, and returns what it printed.
    async fn sh(&self, script: &str) -> Result<String> {
        let output = tokio::process::Command::from(self.command(script)).output().await?;
        let printed = String::from_utf8_lossy(&output.stdout).into_owned();
        ensure!(output.status.success(), "{script}\nfailed with {}:\n{printed}", output.status);
        Ok(printed)
    }

    fn path(&self, path: &str) -> PathBuf {
        self.root.path().join(path)
    }

    /// Runs the chaos load and its checks around `script`.
    async fn under_load(
        &self,
        run: &str,
        script: impl AsyncFnOnce(&mut Nemesis<'_>, &Containers) -> Result<()>,
    ) -> Result<Summary> {
        fs::create_dir(self.path(run))?;
        let cluster = Cluster::load(self.path("deploy/host.toml"))?;
        let mut stage = Containers::attach(&self.name, cluster, &self.path(run)).await?;
        let (containers, bank) = (stage.clone(), BuiltIn::bank(["a", "b", "c"]));
        let summary = chaos::run(&mut stage, &bank, &Options::default(), async |nemesis| {
            recover(nemesis).await?;
            script(nemesis, &containers).await?;
            recover(nemesis).await
        })
        .await?;
        println!("{run}:\n{summary}");
        assert!(summary.passed, "{summary}");
        Ok(summary)
    }

    /// The containers, volumes, networks and images that Docker has of the project.
    async fn remains(&self) -> Result<String> {
        let label = format!("--filter=label=com.docker.compose.project={}", self.name);
        let image = format!("--filter=label=assent.project={}", self.name);
        Ok(docker(&["ps", "--all", "--quiet", &label]).await?
            + &docker(&["volume", "ls", "--quiet", &label]).await?
            + &docker(&["network", "ls", "--quiet", &label]).await?
            + &docker(&["images", "--quiet", &image]).await?)
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let script = r#"set +e
            docker rm --force "$COMPOSE_PROJECT_NAME-squatter"
            docker ps --quiet --filter "label=com.docker.compose.project=$COMPOSE_PROJECT_NAME" \
                --filter status=paused | xargs --no-run-if-empty docker unpause
            deploy/down.sh
            docker rmi "$ASSENT_POSTGRES_IMAGE" "$PYTHON_IMAGE""#;
        let _ = self.command(script).output();
    }
}

async fn recover(nemesis: &mut Nemesis<'_>) -> Result<()> {
    ensure!(nemesis.recover().await?, "the cluster does not commit");
    Ok(())
}

async fn inspect(container: &str, template: &str) -> Result<String> {
    docker(&["inspect", "--format", template, container]).await
}

/// The commands of these sections of the manual, in order.
fn commands(sections: &[&str]) -> Result<String> {
    let manual = fs::read_to_string(format!("{REPOSITORY}/docs/compose.md"))?;
    let mut script = String::new();
    for title in sections {
        let section = manual.split("\n## ").find(|section| section.starts_with(title));
        let blocks: Vec<&str> = section.unwrap_or_default().split("```sh\n").skip(1).collect();
        ensure!(!blocks.is_empty(), "the manual has no commands under {title}");
        script.extend(blocks.iter().filter_map(|block| block.split("```").next()));
    }
    Ok(script)
}

#[tokio::test]
#[ignore = "needs Docker with Compose, curl, and Debian's postgresql and python3-venv"]
async fn the_manual_works_from_no_image_to_nothing_left() -> Result<()> {
    let project = Project::new().await?;
    let scripts = shell_words::quote(REPOSITORY) + "/crates/cli/tests/chaos";
    project.sh(&format!("{scripts}/postgres-image.sh \"$ASSENT_POSTGRES_IMAGE\"")).await?;
    project.sh(&format!("{scripts}/python-image.sh \"$PYTHON_IMAGE\"")).await?;
    assert_eq!(project.remains().await?, "");
    // Every transfer here must commit, so a debug build's pause on a busy machine, as for a
    // database's password hash, must not pass for a dead node. The test below has the defaults.
    for file in ["cluster.toml", "postgres/cluster.toml", "host.toml"] {
        let file = project.path("deploy").join(file);
        let patience = "timeouts.suspect = '5s'\ntimeouts.connect = '20s'\n";
        fs::write(&file, patience.to_owned() + &fs::read_to_string(&file)?)?;
    }

    let sections =
        ["Start", "The console", "Kill the coordinator", "PostgreSQL", "Your own service"];
    let printed = project.sh(&commands(&sections)?).await?;
    println!("{printed}");
    let expected = [
        "took the transaction over: committed",
        "alice: 80",
        "1 takeover",
        "PASSED",
        "970",
        "1030",
        "<title>compose · tm2",
        "the shop has committed",
        "-> 965",
        "-> 1035",
    ];
    for text in expected {
        assert!(printed.contains(text), "the manual's commands did not print {text:?}");
    }

    let plain =
        "grep -v ^security deploy/host.toml >plain.toml; ! assent --config plain.toml nodes";
    assert!(project.sh(plain).await?.contains("takes only TLS"));

    let ids = project.sh("deploy/compose.sh -f compose.postgres.yaml ps --quiet").await?;
    assert_eq!(ids.lines().count(), 10);
    let mut volumes = std::collections::BTreeSet::new();
    for id in ids.lines() {
        assert_eq!(inspect(id, "{{.State.Health.Status}}").await?, "healthy");
        assert!(["65532:65532", "postgres"].contains(&&*inspect(id, "{{.Config.User}}").await?));
        assert!(docker(&["port", id]).await?.lines().all(|port| port.contains("-> 127.0.0.1:")));
        volumes.insert(inspect(id, "{{range .Mounts}}{{.Name}}{{end}}").await?);
    }
    assert_eq!(volumes.len(), 10, "each has a volume of its own: {volumes:?}");

    project.sh(&commands(&["Remove"])?).await?;
    assert_eq!(project.remains().await?, "");
    assert!(!project.path("deploy/keys").exists());
    Ok(())
}

#[tokio::test]
#[ignore = "needs Docker with Compose"]
async fn the_cluster_survives_restarts_and_faults_under_load() -> Result<()> {
    let project = Project::new().await?;
    project.sh("deploy/up.sh").await?;

    let rolling = project.under_load("rolling", async |nemesis, _| {
        for node in NODES {
            nemesis.inject(Fault::Restart(node.into())).await?;
            recover(nemesis).await?;
        }
        Ok(())
    });
    let heard = rolling.await?.transfers;
    assert_eq!((heard.asked_later, heard.expired), (0, 0), "a commit gave no outcome");

    let whole = project.under_load("whole", async |nemesis, _| {
        project.sh("deploy/compose.sh down && deploy/up.sh").await?;
        nemesis.count("restart", "the whole cluster");
        Ok(())
    });
    whole.await?;

    let seeded = format!("export ASSENT_CONFIG=deploy/host.toml\n{}", commands(&["Chaos"])?);
    println!("{}", project.sh(&seeded).await?);

    let faults = project.under_load("faults", async |nemesis, containers| {
        for node in ["tm2", "b"] {
            nemesis.inject(Fault::Kill(node.into())).await?;
            recover(nemesis).await?;
        }
        move_tm1(&project, nemesis, containers).await?;
        empty_tm3(&project, nemesis, containers).await?;
        // From here on, 2PC needs the new log of tm3 for its majority.
        nemesis.kill_for_good("tm1").await
    });
    faults.await?;
    let after = "assent --config deploy/host.toml tx 'a: add after 1' 'b: add after 1'";
    project.sh(after).await.map(drop)
}

/// Cuts the coordinator off, and gives its address to another container before it returns.
async fn move_tm1(
    project: &Project,
    nemesis: &mut Nemesis<'_>,
    containers: &Containers,
) -> Result<()> {
    const ADDRESS: &str = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}";
    let tm1 = containers.name("tm1")?;
    let old = inspect(tm1, ADDRESS).await?;
    nemesis.inject(Fault::Partition(vec!["tm1".into()], Cut::Silent)).await?;
    // It joins the network under the lowest free address, and waits on its input.
    let squat = r#"docker run --detach --interactive --no-healthcheck \
        --name "$COMPOSE_PROJECT_NAME-squatter" --network "${COMPOSE_PROJECT_NAME}_default" \
        "$COMPOSE_PROJECT_NAME-node" check /dev/stdin"#;
    project.sh(squat).await?;
    recover(nemesis).await?;
    assert_ne!(inspect(tm1, ADDRESS).await?, old);

    // The others dial tm1, so they must have looked its name up again.
    let cluster = Cluster::load(project.path("deploy/host.toml"))?;
    let node = cluster.settings().expect_node("tm1")?;
    assent_harness::eventually("every node to find tm1", async || {
        let seen =
            assent_client::admin::describe(&cluster, node).await.map_err(anyhow::Error::msg)?;
        ensure!(seen.peers.len() == NODES.len() - 1, "it hears {:?}", seen.peers);
        Ok(())
    })
    .await
}

async fn empty_tm3(
    project: &Project,
    nemesis: &mut Nemesis<'_>,
    containers: &Containers,
) -> Result<()> {
    nemesis.inject(Fault::Kill("tm3".into())).await?;
    containers.save("tm3", "tm3-before").await?;
    let replace = r#"deploy/compose.sh rm --force tm3
        docker volume rm "${COMPOSE_PROJECT_NAME}_tm3-data"
        deploy/compose.sh up --no-start tm3"#;
    project.sh(replace).await?;
    nemesis.count("empty-volume", "tm3");
    recover(nemesis).await?;
    project.sh("deploy/up.sh").await?;
    assert!(project.sh("deploy/compose.sh logs tm3").await?.contains("starting a new log"));
    // What began before the new log's birth must finish while the other two logs are there.
    let cluster = Cluster::load(project.path("deploy/host.toml"))?;
    let born = std::time::Instant::now();
    let skew = cluster.settings().timeouts.clock_skew;
    assent_harness::eventually("older transactions to settle", async || {
        for node in &cluster.settings().nodes {
            let listed =
                assent_client::admin::list(&cluster, node).await.map_err(anyhow::Error::msg)?;
            let since = born.elapsed().checked_sub(skew).unwrap_or_default().as_millis();
            ensure!(since > 0 && listed.iter().all(|tx| u128::from(tx.age_ms) < since));
        }
        Ok(())
    })
    .await
}
