//! The parts that turn a node into a program: its flags, log output, signal handling, allocator and
//! exit status.
//!
//! A service that embeds a participant has its own version of each, so the libraries do not depend
//! on this crate. It is internal to Assent.

mod flags;
mod log_output;
mod signals;

use std::process::ExitCode;

use assent_cluster::Cluster;
use assent_core::{Name, Role};
use assent_runtime::health::disks;
use assent_runtime::{Error, Running, Starting, clock, spool};
/// The programs' allocator. Under load, the system's allocator takes a fifth of all processor time.
pub use mimalloc::MiMalloc as Allocator;

pub use self::flags::{ConfigArgs, NodeArgs};
pub use self::signals::StopSignals;
use self::signals::Watchdog;

/// The exit status of a node that started and then failed.
const FAILED: u8 = 1;

/// The exit status of a node that could not start.
const CANNOT_START: u8 = 2;

/// Runs a node until a signal stops it. `start` turns the checked flags into a running node.
///
/// The exit status is 0 after a clean stop, 2 if the node could not start, and 1 if it failed
/// later.
pub fn run(
    config: &ConfigArgs,
    args: NodeArgs,
    role: Role,
    start: impl AsyncFnOnce(&Cluster, Name, Starting) -> Result<Running, Error>,
) -> ExitCode {
    log_output::init(args.log.clone(), args.log_format);
    if args.exit_with_stdin {
        std::thread::spawn(|| {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            std::process::exit(1);
        });
    }
    // The usual soft limit of 1,024 is far below `limits.connections`. The port fits itself to the result.
    let _ = rlimit::increase_nofile_limit(1 << 20);
    // One thread is enough. The core runs serially anyway, and passing work between threads would
    // cost more than the work itself.
    let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => return fail(&Error(format!("cannot start: {error}")), CANNOT_START),
    };
    let name = args.node;
    let listening = runtime.block_on(async { StopSignals::listen() });
    let (mut signals, watchdog) =
        match listening.and_then(|signals| Ok((signals, Watchdog::start()?))) {
            Ok(both) => both,
            Err(error) => return fail(&error, CANNOT_START),
        };
    let status = runtime.block_on(async {
        let starting = async {
            args.clock_offset_file.as_deref().map_or(Ok(()), clock::offset_by)?;
            args.disk_delay_file.as_deref().map_or(Ok(()), disks::delay_by)?;
            let cluster = config.load()?;
            let timeouts = &cluster.settings().timeouts;
            watchdog.allow(timeouts.stop + timeouts.suspect);
            cluster.settings().expect_node(name.as_str())?;
            start(&cluster, name, Starting::new(&cluster, name, role, args.options()).await?).await
        };
        let node = tokio::select! {
            node = starting => node,
            () = signals.next() => return ExitCode::SUCCESS,
        };
        match node {
            Ok(node) => supervise(name, node, signals).await,
            Err(error) => fail(&error, CANNOT_START),
        }
    });
    spool::drain_standard_error();
    runtime.shutdown_background();
    status
}

/// Waits until the node has stopped. The first signal begins a clean stop.
async fn supervise(name: Name, node: Running, mut signals: StopSignals) -> ExitCode {
    let ended = tokio::select! {
        ended = node.stopped() => ended,
        () = signals.next() => {
            tracing::info!("{name} is stopping");
            node.stop();
            node.stopped().await
        }
    };
    ended.map_or_else(|error| fail(&error, FAILED), |()| ExitCode::SUCCESS)
}

/// Prints the error, and returns `status` as the exit status.
fn fail(error: &Error, status: u8) -> ExitCode {
    log_output::last_words(&error.0);
    ExitCode::from(status)
}

#[derive(clap::Parser)]
struct Program {
    #[command(flatten)]
    config: ConfigArgs,
    #[command(flatten)]
    node: NodeArgs,
}

/// The `main` function of a program that runs only one kind of node.
pub fn main(
    name: &'static str,
    about: &'static str,
    run: fn(&ConfigArgs, NodeArgs) -> ExitCode,
) -> ExitCode {
    use clap::{CommandFactory, FromArgMatches};
    let command = Program::command().name(name).version(env!("CARGO_PKG_VERSION"));
    let matches = command.about(about).long_about(None).get_matches();
    let program = Program::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    run(&program.config, program.node)
}
