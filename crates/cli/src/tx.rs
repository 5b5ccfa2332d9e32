//! `assent tx`, `assent begin` and `assent status`: run a transaction, or ask how one ended.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use assent_client::{
    Cause, Client, Cluster, Committed, Error, Name, Options, Protocol, State, Status, Transaction,
    TxId,
};
use assent_cluster::settings::{join, parse_duration};
use assent_cluster::text::printable;
use assent_cluster::verdict::{self, Verdict};
use assent_program::{ConfigArgs, StopSignals};
use assent_runtime::history::History;
use serde_json::{Value, json};

use crate::output::{Exit, Output, note};
use crate::work::Work;

#[derive(clap::Args)]
pub struct TxArgs {
    /// One command for one participant, written 'PARTICIPANT: COMMAND ARG...'. The built-in store
    /// has these commands: put KEY VALUE, get KEY, delete KEY, expect KEY VALUE, add KEY N [min M]
    #[arg(required_unless_present = "id")]
    work: Vec<String>,
    /// The commit protocol, 2pc or 3pc [default: 2pc, or the protocol of --id]
    #[arg(long)]
    protocol: Option<Protocol>,
    /// Use this id from `assent begin`. Repeating the command with the same id never runs the work
    /// twice
    #[arg(long)]
    id: Option<TxId>,
    /// How long to wait for votes [default: timeouts.transaction]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Show the commit inside the trace that this W3C header names
    #[arg(long, env = "TRACEPARENT", hide_env_values = true)]
    traceparent: Option<String>,
    #[command(flatten)]
    history: HistoryArg,
}

#[derive(clap::Args)]
pub struct BeginArgs {
    /// The commit protocol, 2pc or 3pc
    #[arg(long, default_value = "2pc")]
    protocol: Protocol,
    /// How long you have to commit the id before it aborts [default: timeouts.max_transaction]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
}

#[derive(clap::Args)]
pub struct StatusArgs {
    /// The transaction's id
    id: TxId,
    /// Wait up to this long for the outcome to be decided and applied everywhere
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait: Option<Duration>,
    #[command(flatten)]
    history: HistoryArg,
}

#[derive(clap::Args)]
struct HistoryArg {
    /// Append the result to this history file, for `assent check`
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
}

impl HistoryArg {
    fn open(&self) -> Result<Option<History>> {
        let node = format!("client-{}", std::process::id());
        Ok(self.history.as_deref().map(|path| History::open(path, &node)).transpose()?)
    }
}

/// What `tx` and `status` print: a transaction's status and, after a commit, its outputs.
pub struct TxResult {
    pub id: TxId,
    pub state: State,
    cause: Option<Cause>,
    /// Why the transaction aborted or its outcome is not known. It is empty if there is nothing to
    /// say.
    reason: String,
    pending: Vec<Name>,
    outputs: Vec<assent_client::Output>,
}

impl From<Status> for TxResult {
    fn from(Status { id, state, cause, pending, .. }: Status) -> TxResult {
        TxResult { pending, ..TxResult::new(id, state, cause) }
    }
}

impl TxResult {
    fn new(id: TxId, state: State, cause: Option<Cause>) -> TxResult {
        let reason = verdict::reason(state, cause.as_ref());
        TxResult { id, state, cause, reason, pending: Vec::new(), outputs: Vec::new() }
    }

    /// Converts what `commit` returned. An error remains an error only if the request started
    /// nothing.
    pub fn from_commit(result: Result<Committed, Error>) -> Result<TxResult, Error> {
        match result {
            Ok(Committed { id, outputs, pending, .. }) => {
                Ok(TxResult { outputs, pending, ..TxResult::new(id, State::Committed, None) })
            }
            Err(Error::Aborted { id, cause, .. }) => Ok(TxResult::new(id, State::Aborted, cause)),
            Err(Error::Expired { id, .. }) => Ok(TxResult::new(id, State::Expired, None)),
            Err(Error::Unknown { id, reason, .. }) => Ok(TxResult::unknown(id, reason)),
            Err(error) => Err(error),
        }
    }

    fn unknown(id: TxId, reason: String) -> TxResult {
        TxResult { reason, ..TxResult::new(id, State::Unknown, None) }
    }

    /// Formats the state, the id and the reason on one line.
    pub fn summary(&self) -> String {
        let TxResult { id, state, reason, .. } = self;
        let reason = if reason.is_empty() { String::new() } else { format!(" ({reason})") };
        printable(&format!("{state} {id}{reason}"))
    }

    /// Records the result in the history, prints it, and returns the exit status.
    fn print(&self, work: &[Work], history: Option<History>, out: Output) -> Exit {
        if let Some(mut history) = history {
            history.told(self.id, self.state);
            if let Err(error) = history.flush() {
                note(format!("warning: {error}; the history lacks this result"));
            }
        }
        let mut printed =
            Verdict::new(self.id, self.state, self.cause.as_ref(), &self.pending, &self.outputs);
        printed.reason.clone_from(&self.reason);
        out.value(&printed);
        out.line(self.summary());
        for (work, rows) in work.iter().zip(printed.results) {
            let what = format!("{}: {} {}", work.participant, work.command, work.args.join(" "));
            if rows.is_empty() && work.command == "get" {
                out.line(printable(&format!("  {what} -> (missing)")));
            }
            for row in rows {
                let row: Vec<String> =
                    row.into_iter().map(|v| v.unwrap_or("NULL".into())).collect();
                out.line(printable(&format!("  {} -> {}", what.trim_end(), row.join(" | "))));
            }
        }
        if !self.pending.is_empty() {
            out.line(format!("  yet to apply it: {}", join(self.pending.iter().copied())));
        }
        if self.state == State::Unknown {
            out.line(format!("  it may still commit; ask with: assent status {}", self.id));
        }
        self.state.into()
    }
}

pub fn add(tx: &mut Transaction, Work { participant, command, args }: &Work) {
    tx.add(participant.as_str(), command, args.iter().map(String::as_str));
}

/// The id that a command line for `tx` names, even if the rest of it cannot be parsed.
pub fn id_in(args: impl Iterator<Item = OsString>) -> Option<TxId> {
    let args = args.map(|arg| arg.to_string_lossy().into_owned());
    let mut args = args.skip_while(|arg| arg != "tx");
    args.find_map(|arg| arg.strip_prefix("--id=").unwrap_or(&arg).parse().ok())
}

/// Reports an error in a command about an id that was issued earlier. The exit status for bad input
/// says that nothing was prepared, which only the id's TM can vouch for.
fn unless_it_may_have_committed(id: TxId, error: anyhow::Error, out: Output) -> Result<Exit> {
    if let Some(Error::Invalid(_)) = error.downcast_ref() {
        return Err(error);
    }
    note(format!("error: {error:#}"));
    Ok(TxResult::unknown(id, format!("{error:#}")).print(&[], None, out))
}

impl TxArgs {
    /// Parses the work, and checks what can be checked without a TM.
    fn check(&self) -> Result<(Vec<Work>, Option<History>)> {
        if let Some((id, protocol)) = self.id.zip(self.protocol) {
            ensure!(
                id.protocol() == protocol,
                "{id} is no {protocol} id: get one with `assent begin --protocol {protocol}`"
            );
        }
        let parse = |text: &String| text.parse().map_err(|e| anyhow!("bad WORK {text:?}: {e}"));
        Ok((self.work.iter().map(parse).collect::<Result<_>>()?, self.history.open()?))
    }
}

pub async fn tx(args: TxArgs, config: &ConfigArgs, out: Output) -> Result<Exit> {
    match (run_tx(&args, config, out).await, args.id) {
        (Err(error), Some(id)) => unless_it_may_have_committed(id, error, out),
        (result, _) => result,
    }
}

/// Answers a `tx --id` whose arguments are bad. An open id stays open, so that they can be corrected.
async fn refuse(client: &Client, id: TxId, error: anyhow::Error, out: Output) -> Result<Exit> {
    let status = client.status(id).await;
    let status = status.inspect_err(|_| note(format!("error: {error:#}")))?;
    if status.open || status.state == State::Aborted {
        return Err(Error::Invalid(format!("{error:#}")).into());
    }
    note(format!("warning: {error:#}; this command ran nothing, and only asked about the id"));
    Ok(TxResult::from(status).print(&[], None, out))
}

async fn run_tx(args: &TxArgs, config: &ConfigArgs, out: Output) -> Result<Exit> {
    let TxArgs { protocol, id, timeout, .. } = *args;
    let client = Client::new(&config.load()?);
    let (work, history) = match (args.check(), id) {
        (Err(error), Some(id)) => return refuse(&client, id, error, out).await,
        (checked, _) => checked?,
    };
    // A TM of the first release does not say whether a pending id is open.
    let closes_empty = match id.filter(|_| work.is_empty()) {
        Some(id) => client.status(id).await.is_ok_and(|status| status.state == State::Pending),
        None => false,
    };
    let mut tx = match id {
        Some(id) => client.resume(id),
        None => {
            let options = Options::new().protocol(protocol.unwrap_or_default());
            let options = options.expecting(work.iter().map(|work| work.participant).collect());
            client.begin_with(options).await.inspect_err(|error| {
                let reason = format!("nothing was started: {error}");
                out.value(&json!({"id": Value::Null, "outcome": "unknown", "reason": reason, "pending": []}));
            })?
        }
    };
    work.iter().for_each(|work| add(&mut tx, work));
    if let Some(timeout) = timeout {
        tx.set_timeout(timeout);
    }
    tx.set_traceparent(args.traceparent.as_deref().unwrap_or_default());
    // Ctrl-C does not stop the transaction, so the command must still print the id. The user needs
    // it to ask for the outcome.
    let mut signals = StopSignals::listen()?;
    let id = tx.id();
    let result = tokio::select! {
        result = tx.commit() => TxResult::from_commit(result)?,
        () = signals.next() => TxResult::unknown(id, "interrupted".into()),
    };
    if closes_empty && result.state == State::Committed {
        note(
            "warning: this command added no work, and the id was still pending. Unless a service \
             had enlisted or another command was committing it, it has committed nothing, and no \
             later `tx --id` can run work under it. To look without committing, use `assent status`",
        );
    }
    let exit = result.print(&work, history, out);
    client.flush_spans().await;
    Ok(exit)
}

pub async fn begin(args: BeginArgs, cluster: &Cluster, out: Output) -> Result<Exit> {
    let timeout = args.timeout.unwrap_or(cluster.settings().timeouts.max_transaction);
    let options = Options::new().protocol(args.protocol).timeout(timeout);
    let id = Client::new(cluster).begin_with(options).await?.detach();
    out.value(&json!({"id": id.to_string()}));
    out.line(id);
    Ok(Exit::Success)
}

pub async fn status(args: StatusArgs, cluster: &Cluster, out: Output) -> Result<Exit> {
    let history = args.history.open()?;
    let status = Client::new(cluster).wait(args.id, args.wait.unwrap_or_default()).await?;
    Ok(TxResult::from(status).print(&[], history, out))
}
