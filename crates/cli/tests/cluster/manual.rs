//! Runs the commands of a section of `docs/operations.md`, word for word.

use std::process::Stdio;

use anyhow::ensure;
use assent_client::admin;
use assent_harness::{LocalCluster, Port, eventually};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::support::*;

/// The manual's `start` and `stop` stand for a service manager, which the test plays.
const PRELUDE: &str = r#"exec 2>&1
start() { echo "@start $*"; read -r _; }
stop() { echo "@stop $*"; read -r _; }
"#;

/// Returns what the commands printed. `ID` is the transaction that the section is about.
pub async fn follow(local: &mut LocalCluster, title: &str, id: impl ToString) -> String {
    let manual = include_str!("../../../../docs/operations.md");
    let section = manual.split("\n## ").find(|section| section.starts_with(title)).unwrap();
    let blocks = section.split("```sh\n").skip(1).filter_map(|block| block.split("```").next());
    let mut script = blocks.collect::<String>();
    assert!(!script.is_empty(), "there are no commands under {title}");
    let ports = [7402, 7403].map(|usual| (format!("127.0.0.1:{usual}"), Port::pick().unwrap()));
    for (usual, port) in &ports {
        script = script.replace(usual, &port.address());
    }
    let bin = std::path::Path::new(ASSENT).parent().unwrap().display();
    let mut shell = program("bash", local.dir());
    shell.args(["-euo", "pipefail", "-c", &format!("{PRELUDE}{script}")]);
    shell.env("PATH", format!("{bin}:{}", std::env::var("PATH").unwrap()));
    shell.env("ASSENT_CONFIG", local.config()).env("ID", id.to_string());
    let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(shell.stdout.take().unwrap()).lines();
    let mut printed = String::new();
    while let Some(line) = tokio::time::timeout(3 * LONG, lines.next_line()).await.unwrap().unwrap()
    {
        printed += &format!("{line}\n");
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["@start", name, ref flags @ ..] => start(local, name, flags).await,
            ["@stop", name] if local.is_running(name) => {
                assert!(local.stop(name).await.unwrap().success())
            }
            ["@stop", _] => {}
            _ => continue,
        }
        shell.stdin.as_mut().unwrap().write_all(b"\n").await.unwrap();
    }
    assert!(shell.wait().await.unwrap().success(), "{title} failed:\n{printed}");
    printed
}

async fn start(local: &mut LocalCluster, name: &str, flags: &[&str]) {
    local.rewrite(|file| file).unwrap();
    local.start(name, flags).unwrap();
    let node = local.cluster().settings().expect_node(name).unwrap();
    let healthy = eventually("the node to be healthy", async || {
        ensure!(admin::why_not_serving(local.cluster(), node).await?.is_none());
        Ok(())
    });
    healthy.await.unwrap();
}
