//! `assent chaos` and `assent health`, as a user runs them.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use anyhow::Result;
use assent_harness::chaos::{Options, Plan, Processes, Repertoire};
use assent_harness::{LocalCluster, Shape};
use serde_json::Value;

use crate::ASSENT;

/// Runs in `dir`, which is also where temporary folders go.
fn chaos(dir: &Path, flags: &str) -> Result<Output> {
    // Harnesses claim ports under TMPDIR, and this one must see the others' claims.
    let ports = format!("assent-ports-{}", std::os::unix::fs::MetadataExt::uid(&dir.metadata()?));
    fs::create_dir_all(std::env::temp_dir().join(&ports))?;
    let _ = std::os::unix::fs::symlink(std::env::temp_dir().join(&ports), dir.join(ports));
    let mut command = Command::new(ASSENT);
    Ok(command.arg("chaos").args(flags.split(' ')).current_dir(dir).env("TMPDIR", dir).output()?)
}

fn summary(output: &Output, status: i32) -> Result<Value> {
    assert_eq!(output.status.code(), Some(status), "{output:?}");
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn failed_checks(summary: &Value) -> Vec<&str> {
    let problems = summary["problems"].as_array().into_iter().flatten();
    problems.filter_map(|problem| problem["check"].as_str()).collect()
}

#[test]
fn a_short_run_passes_and_leaves_only_its_report() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let output = chaos(dir.path(), "--seed 7 --duration 12s --clients 2 --report run.html --json")?;
    let summary = summary(&output, 0)?;
    assert_eq!((&summary["passed"], &summary["files"]), (&true.into(), &Value::Null));
    assert!(summary["history"]["committed"].as_u64() > summary["transfers"]["committed"].as_u64());
    let gap = &summary["longest_gap"];
    assert!(gap["length_ms"].as_u64() > Some(0) && gap["began_ms"].is_u64(), "{summary}");
    assert!(gap["faults"].is_array() && gap["after"].is_array(), "{summary}");
    assert!(summary["history"]["faults"].as_u64() > Some(0));
    assert_eq!(
        summary["repeat"],
        "assent chaos --seed 7 --duration 12s --protocol both --clients 2 --coordinators 1 --backups 1 --participants 3"
    );
    assert!(fs::read_to_string(dir.path().join("run.html"))?.contains("PASSED"));
    assert_eq!(fs::read_dir(dir.path())?.count(), 2, "the report, and the link to the ports");
    Ok(())
}

#[test]
fn a_short_run_with_slips_passes() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let flags = "--seed 1 --duration 12s --clients 2 --slips clocks --grey none --json";
    let summary = summary(&chaos(dir.path(), flags)?, 0)?;
    let repeat = summary["repeat"].as_str().unwrap_or_default();
    assert!(repeat.ends_with(" --slips clocks --grey none"), "{summary}");
    assert!(summary["faults"]["clock-step"].is_u64(), "{summary}");
    Ok(())
}

#[test]
fn amnesia_is_caught_in_the_history_and_in_the_stores() -> Result<()> {
    for protocol in ["2pc", "3pc"] {
        let dir = tempfile::tempdir()?;
        // One client, since a store tells a lost branch from a forgotten one by the order of ids.
        let flags =
            format!("--bug amnesia --protocol {protocol} --clients 1 --duration 1ms --json");
        let summary = summary(&chaos(dir.path(), &flags)?, 1)?;
        assert_eq!(summary["history"]["violations"][0]["rule"], "Consistent", "{summary}");
        assert!(failed_checks(&summary).contains(&"Atomic"), "{summary}");
        assert!(failed_checks(&summary).contains(&"Finished"), "{summary}");
        let kept = Path::new(summary["files"].as_str().expect("a failed run keeps its files"));
        assert!(kept.join("b.jsonl").exists() && kept.join("b.log").exists());
    }
    Ok(())
}

#[test]
fn a_run_that_injected_nothing_fails() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let summary = summary(&chaos(dir.path(), "--duration 1ms --keep run --json")?, 1)?;
    assert_eq!(failed_checks(&summary), ["Exercised"]);
    assert_eq!(summary["history"]["verdict"], "passed");
    assert!(dir.path().join("run/clients.jsonl").exists());
    Ok(())
}

#[test]
fn bad_flags_are_refused_before_the_run() -> Result<()> {
    let dir = tempfile::tempdir()?;
    fs::create_dir(dir.path().join("used"))?;
    fs::write(dir.path().join("used/mine"), "")?;
    for (flags, complaint) in [
        ("--keep used", "give --keep a new folder"),
        ("--report missing/run.html", "a folder that exists"),
        ("--duration 0s", "not a duration"),
        ("--participants 1", "2..=7"),
        ("--set timeouts.suspect=soon", "not a duration"),
        ("--compose shop --slips logs", "cannot be used with"),
        ("--slips disks", "files, logs, clocks"),
        ("--compose shop --grey disks", "cannot be used with"),
        ("--grey none,links", "give one or the other"),
        ("--compose shop --bug amnesia", "cannot be used with"),
    ] {
        let output = chaos(dir.path(), flags)?;
        assert_eq!(output.status.code(), Some(2), "{flags}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(complaint), "{output:?}");
    }
    assert!(dir.path().join("used/mine").exists());
    assert_eq!(fs::read_dir(dir.path())?.count(), 2, "no run left a folder behind");
    Ok(())
}

#[test]
fn a_seed_stands_for_one_plan_with_every_crash_point() -> Result<()> {
    let local = LocalCluster::new(ASSENT, Processes::shape(1, 3))?;
    let plan = |seed| {
        let repertoire = Repertoire { crash_points: true, etcd: false, failover: true, cuts: &[] };
        let plan = Plan::new(local.cluster(), repertoire, &Options { seed, ..Options::default() });
        format!("{:?}", plan.take(40).collect::<Vec<_>>())
    };
    assert_eq!(plan(1), plan(1));
    assert_ne!(plan(1), plan(2));
    for point in assent_core::Point::ALL {
        assert!(plan(1).contains(&format!("{point:?}")), "{point} is never armed");
    }
    Ok(())
}

#[tokio::test]
async fn health_tells_a_ready_node_from_a_dead_one() -> Result<()> {
    let mut local = LocalCluster::launch(ASSENT, Shape::new(0, 1)).await?;
    let config = local.config();
    let health = |flags: &[&str]| {
        let mut command = Command::new(ASSENT);
        command.arg("health").args(flags).env("ASSENT_CONFIG", &config).env("ASSENT_NODE", "a");
        command.status().map(|status| status.code())
    };
    let address = local.cluster().settings().expect_node("tm1")?.address.clone();
    let any = address.unwrap_or_default().replace("127.0.0.1", "0.0.0.0");
    assert_eq!(health(&[])?, Some(0));
    local.kill("a")?;
    assert_eq!(health(&[])?, Some(1));
    assert_eq!(health(&["--node", "tm1", "--listen", &any])?, Some(0));
    assert_eq!(health(&["--node", "nobody"])?, Some(2));
    Ok(())
}
