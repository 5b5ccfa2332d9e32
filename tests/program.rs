//! A node's own program runs. Each of the three packages that has one builds this test.

use std::process::{Command, Stdio};

use assent_client::admin;
use assent_harness::{LocalCluster, Shape, eventually};

/// Cargo names only the program of the package under test.
const PROGRAMS: [(Option<&str>, &str); 3] = [
    (option_env!("CARGO_BIN_EXE_assent-coordinator"), "tm1"),
    (option_env!("CARGO_BIN_EXE_assent-backup-tm"), "tm2"),
    (option_env!("CARGO_BIN_EXE_assent-participant"), "a"),
];

#[tokio::test]
async fn the_program_serves_its_role_and_no_other_and_stops_on_sigterm() {
    let (program, name) = PROGRAMS.iter().find_map(|(path, name)| Some(((*path)?, *name))).unwrap();
    let local = LocalCluster::new(program, Shape::new(1, 1)).unwrap();
    let data = local.dir().join("data");
    let command = |name: &str| {
        let mut command = Command::new(program);
        command.args(["--node", name, "--exit-with-stdin"]).arg("--config").arg(local.config());
        command.arg("--data-dir").arg(&data).stdin(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        (child.stdin.take(), child)
    };
    for (_, other) in PROGRAMS.iter().filter(|(_, other)| *other != name) {
        let (_stdin, refused) = command(other);
        let refused = refused.wait_with_output().unwrap();
        assert_eq!(refused.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&refused.stderr).contains("start it with"), "{refused:?}");
    }

    let (_stdin, node) = command(name);
    let listed = local.cluster().settings().expect_node(name).unwrap();
    let ready = eventually("the node to be ready", async || {
        let seen = admin::describe(local.cluster(), listed).await.map_err(std::io::Error::other)?;
        Ok(seen.ready.then_some(()).ok_or(std::io::Error::other("it is not"))?)
    });
    ready.await.unwrap();
    assert!(data.join("log").is_dir());
    Command::new("sh").args(["-c", "kill $0", &node.id().to_string()]).status().unwrap();
    let ended = node.wait_with_output().unwrap();
    assert!(ended.status.success(), "{ended:?}");
}
