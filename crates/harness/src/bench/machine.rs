//! Measures this machine's sync and round-trip times, and each process's use of the processor,
//! memory and disk.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use assent_client::Client;
use serde::Serialize;

use crate::LocalCluster;

const SAMPLES: usize = 300;

/// What one process used.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Usage {
    /// Processor time for each committed transaction.
    pub cpu_us_per_tx: f64,
    /// Resident memory before the load.
    pub idle_mb: f64,
    /// The most resident memory.
    pub peak_mb: f64,
    /// The size of its data directory after the load.
    pub disk_mb: f64,
}

/// The least that the log writes at once.
const SECTOR: usize = 4096;

fn median_us(mut times: Vec<Duration>) -> f64 {
    times.sort();
    times[times.len() / 2].as_micros() as f64
}

/// Returns the median time to overwrite a sector of a file and sync it, as the log does.
pub(super) fn sync_us(dir: &Path) -> std::io::Result<f64> {
    let file = tempfile::tempfile_in(dir)?;
    file.write_all_at(&vec![0; SAMPLES * SECTOR], 0)?;
    file.sync_all()?;
    let mut times = Vec::new();
    for block in 0..SAMPLES as u64 {
        let began = Instant::now();
        file.write_all_at(&[1; SECTOR], block * SECTOR as u64)?;
        file.sync_data()?;
        times.push(began.elapsed());
    }
    Ok(median_us(times))
}

/// Returns the median time to ask for the status of an open id, which its TM answers from memory.
pub(super) async fn round_trip_us(client: &Client) -> Result<f64> {
    let open = client.begin().await?;
    let mut times = Vec::new();
    for _ in 0..SAMPLES {
        let began = Instant::now();
        client.status(open.id()).await?;
        times.push(began.elapsed());
    }
    Ok(median_us(times))
}

/// A reading of one process's counters.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    cpu_seconds: f64,
    resident_mb: f64,
    peak_mb: f64,
}

fn megabytes(bytes: u64) -> f64 {
    (bytes as f64 / 1e5).round() / 10.0
}

fn read_process(pid: u32) -> Option<Sample> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let memory = |key: &str| {
        let kib =
            status.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?;
        Some(megabytes(kib.parse::<u64>().ok()? * 1024))
    };
    // After the command's name come the state, ten more fields, and the user and system time.
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    let ticks: f64 = times.filter_map(|ticks| ticks.parse::<f64>().ok()).sum();
    let cpu_seconds = ticks / rustix::param::clock_ticks_per_second() as f64;
    Some(Sample { cpu_seconds, resident_mb: memory("VmRSS:")?, peak_mb: memory("VmHWM:")? })
}

/// The counters of every node, and of this process as `clients`.
pub(super) fn sample(local: &LocalCluster) -> BTreeMap<String, Sample> {
    let nodes = local.names().into_iter().filter_map(|name| Some((local.pid(&name)?, name)));
    let all = nodes.chain([(std::process::id(), "clients".into())]);
    all.filter_map(|(pid, name)| Some((name, read_process(pid)?))).collect()
}

fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}

pub(super) fn usage(
    local: &LocalCluster,
    idle: &BTreeMap<String, Sample>,
    committed: u64,
) -> BTreeMap<String, Usage> {
    let usage = |(name, after): (String, Sample)| {
        let before = idle.get(&name)?;
        let cpu_us = (after.cpu_seconds - before.cpu_seconds) * 1e6 / committed.max(1) as f64;
        let usage = Usage {
            cpu_us_per_tx: (cpu_us * 10.0).round() / 10.0,
            idle_mb: before.resident_mb,
            peak_mb: after.peak_mb,
            disk_mb: local.data_dir(&name).map_or(0.0, |dir| megabytes(bytes_in(&dir))),
        };
        Some((name, usage))
    };
    sample(local).into_iter().filter_map(usage).collect()
}
