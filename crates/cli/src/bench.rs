//! `assent bench`: measures throughput and latency. The load itself is in `assent_harness::bench`.
//! This module sets up its cluster and prints the figures.

use std::time::Duration;

use anyhow::{Result, ensure};
use assent_client::Protocol;
use assent_cluster::settings::parse_duration;
use assent_harness::bench::{self, Fault, Figures, Plan};
use assent_harness::{Etcd, Shape};
use assent_program::ConfigArgs;
use clap::value_parser;

use crate::output::{Exit, Output, interruptible, note};

#[derive(clap::Args)]
pub struct Args {
    /// How many transactions are under way at once
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u32).range(1..=100_000))]
    clients: u32,
    /// How long the load is measured
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// How long the load runs before the measuring starts
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    warmup: Duration,
    /// The commit protocol, 2pc or 3pc
    #[arg(long, default_value = "2pc")]
    protocol: Protocol,
    /// How many backup TMs the temporary cluster has [default: 0]
    #[arg(long, value_parser = value_parser!(u8).range(0..=8))]
    backups: Option<u8>,
    /// How many coordinators the temporary cluster has [default: 1]
    #[arg(long, value_parser = value_parser!(u8).range(1..=8))]
    coordinators: Option<u8>,
    /// Keep the temporary cluster's decision log in a private etcd of three members
    #[arg(long)]
    etcd: bool,
    /// Use TLS in the temporary cluster
    #[arg(long)]
    tls: bool,
    /// How many participants each transaction changes
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..=26))]
    participants: u8,
    /// How many keys each participant has. A transaction picks among them at random
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(1..=10_000_000))]
    keys: u32,
    /// The percentage of transactions that all use one hot key, and so compete for its lock
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u8).range(0..=100))]
    hot: u8,
    /// The fault to inject into the coordinator of the temporary cluster
    #[arg(long)]
    fault: Option<Fault>,
    /// Give each participant a private PostgreSQL server. PostgreSQL must be installed
    #[arg(long)]
    postgres: bool,
    /// Have the clients join those servers on their own connections. The run takes twice as long,
    /// because it measures named statements too, in turn
    #[arg(long, requires = "postgres", conflicts_with_all = ["fault", "hot"])]
    join: bool,
    /// Have each client use HTTP and JSON, on a connection of its own
    #[arg(long, conflicts_with_all = ["fault", "join", "tls"])]
    http: bool,
}

pub async fn run(args: Args, config: &ConfigArgs, out: Output) -> Result<Exit> {
    let Args {
        clients,
        duration,
        warmup,
        protocol,
        backups,
        participants,
        keys,
        hot,
        fault,
        postgres,
        join,
        http,
        ..
    } = args;
    let clients = clients as usize;
    let participants = participants.into();
    let keys = keys as usize;
    let plan =
        Plan { clients, warmup, duration, protocol, participants, keys, hot, postgres, join, http };
    if env!("ASSENT_OPT_LEVEL") != "3" {
        note(
            "warning: this build is not fully optimised, so its figures will be too slow; \
             build with `cargo build --profile dist`",
        );
    }
    out.line(format!(
        "{clients} clients, {protocol}, {participants} participants, for {duration:?}"
    ));
    interruptible(async {
        let figures = if config.config.is_some() {
            ensure!(
                backups.or(args.coordinators).is_none()
                    && fault.is_none()
                    && !(postgres || args.etcd || args.tls),
                "--backups, --coordinators, --fault, --postgres, --etcd and --tls apply only when \
                 `bench` starts a cluster of its own: drop them, or drop --config and unset \
                 ASSENT_CONFIG"
            );
            bench::on_cluster(&config.load()?, &plan).await?
        } else {
            let shape = Shape::new(backups.unwrap_or(0).into(), participants);
            let mut shape = Shape { coordinators: args.coordinators.unwrap_or(1).into(), ..shape };
            let mut etcd = None;
            if args.etcd {
                shape = shape.with_etcd(etcd.insert(Etcd::start(3, &[]).await?));
            }
            let shape = if args.tls { shape.with_tls() } else { shape }.with_all(&config.set)?;
            bench::on_new_cluster(&std::env::current_exe()?, shape, &plan, fault).await?
        };
        print(&figures, out);
        Ok(if figures.mismatches.is_empty() { Exit::Success } else { Exit::Failure })
    })
    .await
}

fn print(figures: &Figures, out: Output) {
    let Figures { tx_per_s, p50_ms, p99_ms, max_ms, committed, sync_us, round_trip_us, .. } =
        figures;
    out.value(figures);
    let failed = figures.failed.iter().map(|(kind, count)| format!("{count} {kind}"));
    let failed = failed.collect::<Vec<_>>().join(", ");
    let rows = [
        ("tx_per_s", Some(format!("{tx_per_s:.0}"))),
        ("named_tx_per_s", figures.named_tx_per_s.map(|rate| format!("{rate:.0}"))),
        ("join_of_named", figures.named_tx_per_s.map(|n| format!("{:.0}%", 100.0 * tx_per_s / n))),
        ("p50_ms", Some(format!("{p50_ms:.2}"))),
        ("p99_ms", Some(format!("{p99_ms:.2}"))),
        ("max_ms", Some(format!("{max_ms:.2}"))),
        ("committed", Some(committed.to_string())),
        ("hot_committed", figures.hot_committed.map(|count| count.to_string())),
        ("failed", Some(if failed.is_empty() { "0".into() } else { failed })),
        ("sync_us", Some(sync_us.to_string())),
        ("round_trip_us", Some(round_trip_us.to_string())),
        ("takeover_ms", figures.takeover_ms.map(|ms| format!("{ms:.1}"))),
        ("restart_ms", figures.restart_ms.map(|ms| ms.to_string())),
        ("retained", figures.retained.map(|count| count.to_string())),
    ];
    out.line("");
    out.table(rows.into_iter().filter_map(|(name, value)| Some([name.into(), value?])));
    if !figures.nodes.is_empty() {
        let header =
            ["PROCESS", "CPU_US_PER_TX", "IDLE_MB", "PEAK_MB", "DISK_MB"].map(String::from);
        let rows = figures.nodes.iter().map(|(name, usage)| {
            let values = [usage.cpu_us_per_tx, usage.idle_mb, usage.peak_mb, usage.disk_mb];
            let [cpu, idle, peak, disk] = values.map(|value| format!("{value:.1}"));
            [name.clone(), cpu, idle, peak, disk]
        });
        out.line("");
        out.table([header].into_iter().chain(rows));
    }
    match figures.mismatches.as_slice() {
        [] => out.line("\nPASSED: every key matches the commits that clients were told of"),
        mismatches => out.line(format!("\nFAILED:\n  {}", mismatches.join("\n  "))),
    }
}
