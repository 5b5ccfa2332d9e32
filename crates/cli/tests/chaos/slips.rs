//! Runs in which an operator changes the witnesses, gives a node the wrong log, or steps a clock.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use assent_client::Protocol;
use assent_core::Point;
use assent_harness::chaos::{
    self, Change, Check, Fault, Options, OtherLog, Plan, Processes, Slips, Stage, Step, Summary,
};
use assent_harness::{LocalCluster, Shape, eventually};

use crate::ASSENT;

/// Plays the first `count` episodes with slips. A plan deals each kind once before it repeats one.
/// The seed is the first that makes the change `wanted`, if one is given.
async fn play(
    backups: usize,
    slips: Slips,
    count: usize,
    wanted: Option<Change>,
) -> Result<Summary> {
    let shape = Shape { clocks: true, ..Processes::shape(backups, 2) };
    let mut stage = Processes::launch(ASSENT, shape, None).await?;
    let has_slip = |steps: &Vec<Step>| steps.iter().any(|step| matches!(step, Step::Change(..)));
    let is_wanted = |step: &Step| matches!(step, Step::Change(_, change) if wanted.as_ref().is_none_or(|w| w == change));
    let planned = (1..100).find_map(|seed| {
        let options = Options { seed, clients: 2, slips: vec![slips], ..Options::default() };
        let plan = Plan::new(stage.cluster(), stage.repertoire(), &options);
        let episodes: Vec<_> = plan.filter(has_slip).take(count).collect();
        episodes.iter().flatten().any(is_wanted).then(|| (options, episodes.into_iter()))
    });
    let (options, episodes) = planned.context("no seed makes that change")?;
    let bank = stage.bank();
    chaos::run(&mut stage, &bank, &options, async |nemesis| {
        nemesis.follow(episodes, Duration::from_secs(3600), &false.into()).await
    })
    .await
}

fn passes_with(summary: &Summary, kinds: &[&str]) {
    assert!(summary.passed, "{summary}");
    assert!(kinds.iter().all(|kind| summary.faults.contains_key(*kind)), "{summary}");
}

#[tokio::test]
async fn the_witnesses_change_under_load() -> Result<()> {
    passes_with(
        &play(1, Slips::Files, 4, Some(Change::Destroy)).await?,
        &["new-file", "retire", "destroy"],
    );
    Ok(())
}

#[tokio::test]
async fn no_wrong_log_splits_a_transfer() -> Result<()> {
    let kinds = ["empty-log", "older-log", "foreign-log", "restored-log"];
    passes_with(&play(0, Slips::Logs, 4, None).await?, &kinds);
    Ok(())
}

#[tokio::test]
async fn transfers_commit_after_clocks_step() -> Result<()> {
    passes_with(&play(1, Slips::Clocks, 3, None).await?, &["clock-step"]);
    Ok(())
}

#[tokio::test]
async fn a_log_that_is_needed_and_never_returns_fails_the_run() -> Result<()> {
    let mut stage = Processes::launch(ASSENT, Processes::shape(0, 2), None).await?;
    let (protocols, patience) = (vec![Protocol::TwoPhase], Duration::from_secs(5));
    let options = Options { protocols, clients: 1, patience, ..Options::default() };
    let steps = [
        Step::Inject(Fault::Arm("tm1".into(), Point::CoordinatorAfterVotes, 1)),
        Step::AwaitCrash("tm1".into(), Duration::from_secs(60)),
        Step::Change("tm1".into(), Change::Log(OtherLog::Empty)),
        Step::Settle(None),
        Step::Inject(Fault::Freeze("a".into())),
    ];
    let bank = stage.bank();
    let summary = chaos::run(&mut stage, &bank, &options, async |nemesis| {
        for step in steps {
            nemesis.step(step).await?;
        }
        Ok(())
    });
    let summary = summary.await?;
    assert!(summary.problems.iter().any(|problem| problem.check == Check::Finished), "{summary}");
    assert!(!summary.passed && !summary.faults.contains_key("freeze"), "{summary}");
    Ok(())
}

#[tokio::test]
async fn a_step_of_the_clock_reaches_the_ids() -> Result<()> {
    const HOUR_MS: i64 = 3_600_000;
    let local = LocalCluster::launch(ASSENT, Shape { clocks: true, ..Shape::new(0, 1) }).await?;
    for hours in [8, -8] {
        local.set_clock("tm1", hours * HOUR_MS)?;
        eventually("an id with the new time", async || {
            let time = local.client().begin().await?.id().stamp().time;
            let ahead_ms = (time as i64 - assent_runtime::wall_clock() as i64) / 1000;
            ensure!((ahead_ms - hours * HOUR_MS).abs() < HOUR_MS, "it is {ahead_ms} ms ahead");
            Ok(())
        })
        .await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_clock_file_that_holds_no_number_is_refused() -> Result<()> {
    let mut local = LocalCluster::new(ASSENT, Shape::new(0, 1))?;
    let file = local.config().display().to_string();
    local.start("tm1", &["--clock-offset-file", &file])?;
    assert_eq!(local.wait_exit("tm1").await?.code(), Some(2));
    assert!(local.log("tm1").contains("must hold a number of milliseconds"));
    Ok(())
}
