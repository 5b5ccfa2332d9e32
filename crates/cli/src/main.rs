//! The `assent` program, which holds the client commands, the operator's tools and every kind of
//! node. This file parses the command line and passes each command to its module.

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
mod recent;
mod removal;
mod resolve;
mod revoke;
mod survey;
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
///
/// A participant holds data, and votes on each transaction that touches it.
/// A TM (transaction manager) runs the commit. It is a coordinator or a backup TM.
/// A witness is a node that stores outcomes, so that they survive a crash.
#[derive(Parser)]
#[command(name = "assent", version, verbatim_doc_comment)]
#[command(after_help = "Exit status:\n  \
                        0  The transaction committed, or the command succeeded\n  \
                        1  The transaction aborted, a check failed, or the key does not exist\n  \
                        2  The usage, input or credential was bad\n  \
                        3  The transaction is pending, expired or unknown, or no node answered")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print the result as JSON
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(flatten, next_help_heading = "Global options")]
    config: ConfigArgs,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Tool(Tool),
    /// Run a coordinator, a TM that accepts new transactions
    Coordinator(NodeArgs),
    /// Run a backup TM, which takes over when a coordinator fails
    BackupTm(NodeArgs),
    /// Run a participant, over the built-in store or a database
    Participant(NodeArgs),
    // The deliberately faulty participant that `chaos --bug amnesia` starts.
    #[command(name = amnesia::SUBCOMMAND, hide = true)]
    Amnesiac(NodeArgs),
}

// The commands that are not nodes. Clap prints their doc comments as help.
#[derive(Subcommand)]
enum Tool {
    /// Watch a temporary cluster commit, abort and survive a crash of its coordinator
    Demo,
    /// Run a local cluster until Ctrl-C; the other commands find it by themselves
    Dev(dev::Args),
    /// Write a cluster file with TLS turned on, and the keys and tokens that it needs
    Init(init::Args),
    /// Make or renew certificates and tokens
    Issue(issue::Args),
    /// Make the nodes refuse a certificate or a token, with no restart
    Revoke(revoke::Args),
    /// Run one transaction
    Tx(tx::TxArgs),
    /// Print a new transaction id, which you can save and then pass to `tx --id`
    Begin(tx::BeginArgs),
    /// Print a transaction's status: committed, aborted, pending, expired or unknown
    Status(tx::StatusArgs),
    /// List the transactions that are not settled, and the nodes that each waits for; or the recent ones
    List(recent::Args),
    /// Remove a damaged transaction from `list`, after you have repaired its data
    Clear(clear::Args),
    /// Set an outcome by hand, when a majority of the witnesses is lost for good
    Resolve(resolve::Args),
    /// Make a node refuse new work, and wait until it is safe to stop or remove
    Drain(drain::Args),
    /// Print and verify the records in a stopped node's data directory
    Log(log::Args),
    /// List the nodes, whether each is up, and where their cluster files or clocks differ
    Nodes(nodes::Args),
    /// Exit with 0 if a node is ready and with 1 if it is not, for a health check
    Health(health::Args),
    /// Print a committed value of the built-in store
    Get(read::GetArgs),
    /// Print committed keys and values of the built-in store
    Scan(read::ScanArgs),
    /// List the crash points that a node's --crash-at accepts
    Faults,
    /// Check recorded histories against the rules of atomic commit
    Check(check::Args),
    /// Run bank transfers under crashes and partitions, and then check the result
    Chaos(chaos::Args),
    /// Measure throughput and latency, on a temporary cluster unless you give --config
    ///
    /// Build with `cargo build --profile dist` before you measure. Other builds are much slower.
    Bench(bench::Args),
    /// Print a shell completion script
    Completions {
        /// The shell that will load the script
        shell: clap_complete::Shell,
    },
}

impl Tool {
    async fn run(self, config: &ConfigArgs, out: Output) -> anyhow::Result<Exit> {
        match self {
            Tool::Demo => demo::run(out).await,
            Tool::Dev(args) => dev::run(args, config, out).await,
            Tool::Init(args) => init::run(args, out),
            Tool::Issue(args) => issue::run(args, &config.load()?, out),
            Tool::Revoke(args) => revoke::run(args, &config.load()?, out),
            Tool::Resolve(args) => resolve::run(args, &config.load()?, out).await,
            Tool::Drain(args) => drain::run(args, &config.load()?, out).await,
            Tool::Log(args) => log::run(args, out),
            Tool::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "assent", &mut script);
                output::write(&String::from_utf8_lossy(&script));
                Ok(Exit::Success)
            }
            Tool::Tx(args) => tx::tx(args, config, out).await,
            Tool::Begin(args) => tx::begin(args, &config.load()?, out).await,
            Tool::Status(args) => tx::status(args, &config.load()?, out).await,
            Tool::List(args) if args.recent => recent::run(args, &config.load()?, out).await,
            Tool::List(_) => inspect::list(&config.load()?, out).await,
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
    let Cli { command, json, config } = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => match tx::id_in(std::env::args_os()).filter(|_| error.use_stderr()) {
            Some(id) => {
                let _ = error.print();
                output::note(format!("{id} may have committed: ask with `assent status {id}`"));
                return ExitCode::from(Exit::Unknown as u8);
            }
            None => error.exit(),
        },
    };
    match command {
        Command::Coordinator(args) => assent_coordinator::run(&config, args),
        Command::BackupTm(args) => assent_backup_tm::run(&config, args),
        Command::Participant(args) => assent_participant::program::run(&config, args),
        Command::Amnesiac(args) => amnesia::run(&config, args),
        Command::Tool(tool) => {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let exit = runtime.map_err(Into::into).and_then(|runtime| {
                let exit = runtime.block_on(tool.run(&config, Output { json }));
                // A DNS look-up cannot be cancelled, so a normal shutdown could wait for one.
                runtime.shutdown_background();
                exit
            });
            ExitCode::from(exit.unwrap_or_else(|error| output::report(&error)) as u8)
        }
    }
}
