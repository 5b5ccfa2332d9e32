//! `assent`: the command line, and every kind of node.

mod bench;
mod chaos;
mod check;
mod clear;
mod demo;
mod dev;
mod drain;
mod health;
mod init;
mod inspect;
mod issue;
mod log;
mod nodes;
mod output;
mod read;
mod resolve;
mod tx;
mod work;

use std::process::ExitCode;

use assent_harness::chaos::amnesia;
use assent_program::{ConfigArgs, NodeArgs};
use clap::{CommandFactory, Parser, Subcommand};

use crate::output::{Exit, Output};

/// Assent makes one change across several services and databases happen everywhere or nowhere.
///
/// Try `assent demo`. Or run `assent dev`, and in another terminal:
/// assent tx 'a: add alice 10' 'b: put order:42 paid'
#[derive(Parser)]
#[command(name = "assent", version, verbatim_doc_comment)]
#[command(after_help = "Exit status: 0 committed or fine, 1 aborted or a violation found, \
                        2 bad usage or input, 3 pending, expired or unknown.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print JSON, for programs
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(flatten, next_help_heading = "Global options")]
    config: ConfigArgs,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Tool(Tool),
    /// Run a coordinator
    Coordinator(NodeArgs),
    /// Run a backup TM
    BackupTm(NodeArgs),
    /// Run a participant
    Participant(NodeArgs),
    #[command(name = amnesia::SUBCOMMAND, hide = true)]
    Amnesiac(NodeArgs),
}

#[derive(Subcommand)]
enum Tool {
    /// Watch a throw-away cluster commit, abort and survive its coordinator
    Demo,
    /// Run a local cluster until interrupted, for the commands below
    Dev(dev::Args),
    /// Write a cluster file with TLS, and its keys and tokens
    Init(init::Args),
    /// Make or renew certificates and tokens
    Issue(issue::Args),
    /// Run one transaction
    Tx(tx::TxArgs),
    /// Print a new id, to store before `tx --id`
    Begin(tx::BeginArgs),
    /// Print a transaction's outcome
    Status(tx::StatusArgs),
    /// List the transactions that are not settled
    List,
    /// Take a damaged transaction off the list, once its data is mended
    Clear(clear::Args),
    /// Give the outcome by hand, when a majority of the witnesses is lost for good
    Resolve(resolve::Args),
    /// Keep new work from a node, and wait until it is safe to stop or remove
    Drain(drain::Args),
    /// Print and verify the data directory of a stopped node
    Log(log::Args),
    /// List the nodes, and whether each is up
    Nodes(nodes::Args),
    /// Ask one node whether it is ready, for a health check
    Health(health::Args),
    /// Print a committed value of the built-in store
    Get(read::GetArgs),
    /// Print committed keys and values of the built-in store
    Scan(read::ScanArgs),
    /// List the points that --crash-at takes
    Faults,
    /// Check histories: no participant commits while another aborts, and more
    Check(check::Args),
    /// Run bank transfers under crashes and partitions, and check what is left
    Chaos(chaos::Args),
    /// Measure throughput and latency, on a cluster of its own unless given --config
    Bench(bench::Args),
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

impl Tool {
    async fn run(self, config: &ConfigArgs, out: Output) -> anyhow::Result<Exit> {
        match self {
            Tool::Demo => demo::run(out).await,
            Tool::Dev(args) => dev::run(args, config, out).await,
            Tool::Init(args) => init::run(args, out),
            Tool::Issue(args) => issue::run(args, &config.load()?, out),
            Tool::Resolve(args) => resolve::run(args, &config.load()?, out).await,
            Tool::Drain(args) => drain::run(args, &config.load()?, out).await,
            Tool::Log(args) => log::run(args, out),
            Tool::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "assent", &mut script);
                output::write(&String::from_utf8_lossy(&script));
                Ok(Exit::Fine)
            }
            Tool::Tx(args) => tx::tx(args, &config.load()?, out).await,
            Tool::Begin(args) => tx::begin(args, &config.load()?, out).await,
            Tool::Status(args) => tx::status(args, &config.load()?, out).await,
            Tool::List => inspect::list(&config.load()?, out).await,
            Tool::Clear(args) => clear::run(args, &config.load()?, out).await,
            Tool::Nodes(args) => nodes::run(args, &config.load()?, out).await,
            Tool::Health(args) => health::run(args, &config.load()?, out).await,
            Tool::Get(args) => read::get(args, &config.load()?, out).await,
            Tool::Scan(args) => read::scan(args, &config.load()?, out).await,
            Tool::Bench(args) => bench::run(args, config, out).await,
            Tool::Faults => Ok(inspect::faults(out)),
            Tool::Check(args) => check::run(args, out),
            Tool::Chaos(args) => chaos::run(args, config, out).await,
        }
    }
}

#[global_allocator]
static ALLOCATOR: assent_program::Allocator = assent_program::Allocator;

fn main() -> ExitCode {
    let Cli { command, json, config } = Cli::parse();
    match command {
        Command::Coordinator(args) => assent_coordinator::run(&config, args),
        Command::BackupTm(args) => assent_backup_tm::run(&config, args),
        Command::Participant(args) => assent_participant::program::run(&config, args),
        Command::Amnesiac(args) => amnesia::run(&config, args),
        Command::Tool(tool) => {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let exit = runtime.map_err(Into::into).and_then(|runtime| {
                let exit = runtime.block_on(tool.run(&config, Output { json }));
                runtime.shutdown_background(); // A name look-up cannot be cancelled.
                exit
            });
            ExitCode::from(exit.unwrap_or_else(|error| output::report(&error)) as u8)
        }
    }
}
