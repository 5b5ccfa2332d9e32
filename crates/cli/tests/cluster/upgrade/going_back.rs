//! The released program on data that this one has opened.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use assent_client::Protocol::TwoPhase;
use assent_harness::LocalCluster;
use assent_runtime::witness_log::WITNESS_DIR;

use super::bank::Bank;
use super::release::*;
use crate::support::*;

fn log_files(local: &LocalCluster, name: &str) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = fs::read_dir(local.data_dir(name).unwrap().join(WITNESS_DIR)).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn the_released_program_refuses_an_upgraded_log_and_leaves_it_as_it_is() {
    let mut local = launch_released(bank_shape(0, &[])).await;
    let bank = Bank::new(&local);
    bank.commits_both().await;
    // The last of them completes the cutover.
    for (role, name) in [("coordinator", "tm1"), ("participant", "a"), ("participant", "b")] {
        restart(&mut local, name).await;
        bank.commits_both().await;
        local.kill(name).unwrap();
        let before = log_files(&local, name);
        let refusal = "it has format 2, and this Assent reads 1: upgrade";
        released(&local, &[role, "--node", name]).await.says(2, &[refusal]);
        assert!(log_files(&local, name) == before, "the refusal has changed the log of {name}");
        local.start_rest().await.unwrap();
    }
    wait_cutover(&local).await;
    bank.commits_both().await;
    bank.audit(&mut local).await;
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_drained_cluster_goes_back_with_its_stores_and_without_its_logs() {
    let shape = bank_shape(1, &[]).with("storage.compact_after_bytes", "512");
    let mut local = launch_upgraded(shape).await;
    let work = ["tx", "a: add alice -1", "b: add bob 1"];
    Bank::new(&local).commits_both().await;
    for _ in 0..5 {
        assent(&local, &work).await.says(0, &[]);
    }
    assent(&local, &["drain", "--all"]).await.says(0, &[]);
    for name in local.names() {
        assert!(local.stop(&name).await.unwrap().success());
        fs::remove_dir_all(local.data_dir(&name).unwrap().join(WITNESS_DIR)).unwrap();
    }
    local.set_program(&*RELEASED);
    local.start_rest().await.unwrap();
    released(&local, &work).await.says(0, &[]);
    assert_eq!(value(&local.client(), "a", "alice").await.as_deref(), Some("-6"));
    assert_eq!(value(&local.client(), "b", "bob").await.as_deref(), Some("6"));
}

#[tokio::test]
#[ignore = "needs the released program: run `.ci/run upgrade`"]
async fn a_participant_without_a_log_goes_back_with_a_prepared_branch() {
    let mut local = launch_upgraded(bank_shape(0, &["c"])).await;
    let bank = Bank::new(&local);
    bank.commits(TwoPhase, &["a", "c"]).await;
    arm(&mut local, "c", assent_core::Point::ParticipantBeforeCommit).await;
    bank.commits(TwoPhase, &["a", "c"]).await;
    crashed(&mut local, "c").await;
    start_released(&mut local, "c", &[]);
    bank.commits(TwoPhase, &["a", "c"]).await;
    bank.audit(&mut local).await;
}
