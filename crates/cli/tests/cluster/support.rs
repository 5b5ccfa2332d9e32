//! What the tests share: patient clusters, a ledger of transactions, and running `assent`.

use std::path::Path;
use std::process::{Output, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use assent_client::{Client, Committed, Error, Options, Protocol, State, Transaction, TxId};
use assent_core::Replayed;
use assent_harness::{LocalCluster, Port, Shape, eventually};
use assent_runtime::crash::EXIT_STATUS;
use assent_runtime::storage::Opened;
use assent_runtime::witness_log::{Stored, WITNESS_DIR};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::process::Command;
use tokio::task::JoinHandle;

pub const ASSENT: &str = env!("CARGO_BIN_EXE_assent");

/// Longer than anything takes that happens at all.
pub const LONG: Duration = Duration::from_secs(60);

/// A cluster that retries quickly, and never mistakes a slow machine for a fault.
pub fn shape(backups: usize, participants: usize) -> Shape {
    Shape::new(backups, participants)
        .with("timeouts.suspect", "30s")
        .with("timeouts.stall", "60s")
        .with("timeouts.heartbeat", "1s")
        .with("timeouts.connect", "20s")
        .with("timeouts.transaction", "30s")
        .with("timeouts.apply", "20s")
        .with("timeouts.read", "30s")
        .with("timeouts.retry", "100ms")
        .with("timeouts.scan", "200ms")
}

pub async fn launch(shape: Shape) -> LocalCluster {
    LocalCluster::launch(ASSENT, shape).await.unwrap()
}

/// A client that knows only this TM.
pub fn client_of(local: &LocalCluster, tm: &str) -> Client {
    let file = std::fs::read_to_string(local.config()).unwrap();
    let mut tables = file.split("[[node]]");
    let head = tables.next().unwrap();
    let kept = tables.filter(|t| t.contains("participant") || t.contains(&format!("{tm:?}")));
    let file = [head].into_iter().chain(kept).collect::<Vec<_>>().join("[[node]]");
    Client::new(&assent_client::Cluster::parse(&file).unwrap())
}

pub fn participants(local: &LocalCluster) -> Vec<String> {
    local.cluster().settings().participants().map(|node| node.name.to_string()).collect()
}

pub fn address(local: &LocalCluster, name: &str) -> String {
    local.cluster().settings().expect_node(name).unwrap().address.clone().unwrap()
}

/// Restarts a node with a crash point, on a cluster at rest.
pub async fn arm(local: &mut LocalCluster, name: &str, point: impl ToString) {
    local.wait_settled().await.unwrap();
    assert!(local.stop(name).await.unwrap().success(), "{name} did not stop cleanly");
    local.start(name, &["--crash-at", &point.to_string()]).unwrap();
    local.wait_connected().await.unwrap();
}

pub async fn crashed(local: &mut LocalCluster, name: &str) {
    assert_eq!(local.wait_exit(name).await.unwrap().code(), Some(EXIT_STATUS), "{name}");
}

/// Waits until `name` lists the transaction in this state.
pub async fn wait_state(local: &LocalCluster, name: &str, id: TxId, state: &str) {
    let what = format!("{id} to be {state} on {name}");
    let listed = eventually(&what, async || {
        let unsettled = local.unsettled(name).await?;
        ensure!(unsettled.contains(&(id.to_string(), state.into())), "it has {unsettled:?}");
        Ok(())
    });
    listed.await.unwrap();
}

/// Checks that these participants prepare, and are still prepared after several retries and scans.
pub async fn holds(local: &LocalCluster, names: &[impl AsRef<str>], id: TxId) {
    for name in names {
        wait_state(local, name.as_ref(), id, "prepared").await;
    }
    tokio::time::sleep(Duration::from_millis(400)).await;
    for name in names.iter().map(AsRef::as_ref) {
        let unsettled = local.unsettled(name).await.unwrap();
        assert!(unsettled.contains(&(id.to_string(), "prepared".into())), "{name}: {unsettled:?}");
    }
}

pub async fn value(client: &Client, participant: &str, key: &str) -> Option<String> {
    let read = eventually("a read", async || Ok(client.get(participant, key).await?));
    read.await.unwrap().map(|bytes| String::from_utf8(bytes).unwrap())
}

pub fn state_of(result: &Result<Committed, Error>) -> State {
    match result {
        Ok(_) => State::Committed,
        Err(Error::Aborted { .. }) => State::Aborted,
        Err(Error::Unknown { .. }) => State::Unknown,
        Err(error) => panic!("{error:?}"),
    }
}

/// Begins a transaction that adds 1, on every participant, to a key that is its own id. So each
/// store shows whether it ran, and how often.
pub async fn marking(local: &LocalCluster, client: &Client, protocol: Protocol) -> Transaction {
    let names = participants(local);
    let expected = names.iter().map(|name| name.parse().unwrap()).collect();
    let options = Options::new().protocol(protocol).expecting(expected);
    let mut tx = client.begin_with(options).await.unwrap();
    mark(&mut tx, &names);
    tx
}

/// Adds the work of a [`marking`] transaction, for these participants.
pub fn mark(tx: &mut Transaction, names: &[impl AsRef<str>]) {
    let key = tx.id().to_string();
    for name in names {
        tx.add(name.as_ref(), "add", [key.as_str(), "1"]);
    }
}

/// The commit of a [`marking`] transaction, under way.
pub struct Flight {
    pub id: TxId,
    pub commit: JoinHandle<Result<Committed, Error>>,
}

impl Flight {
    pub async fn start(local: &LocalCluster, client: &Client, protocol: Protocol) -> Flight {
        let tx = marking(local, client, protocol).await;
        Flight { id: tx.id(), commit: tokio::spawn(tx.commit()) }
    }

    /// What the client hears, which goes into the history too.
    pub async fn heard(self, local: &LocalCluster) -> State {
        let state = state_of(&self.commit.await.unwrap());
        let mut history = local.history("client").unwrap();
        history.told(self.id, state);
        history.flush().unwrap();
        state
    }

    /// The client goes away, and keeps the id.
    pub fn abandon(self) -> TxId {
        self.commit.abort();
        self.id
    }
}

/// Commits a [`marking`] transaction.
pub async fn commits(local: &LocalCluster, client: &Client, protocol: Protocol) -> TxId {
    let flight = Flight::start(local, client, protocol).await;
    let id = flight.id;
    assert_eq!(flight.heard(local).await, State::Committed);
    id
}

/// The outcome of a [`marking`] transaction in the running stores, which must agree.
pub async fn in_stores(local: &mut LocalCluster, id: TxId) -> State {
    let (client, mut found) = (local.client(), Vec::new());
    for name in participants(local) {
        if local.is_running(&name) {
            found.push(value(&client, &name, &id.to_string()).await);
        }
    }
    assert!(found.iter().all(|value| *value == found[0]), "{id}: the stores have {found:?}");
    match found[0].as_deref() {
        None => State::Aborted,
        Some("1") => State::Committed,
        Some(times) => panic!("{id} ran {times} times"),
    }
}

/// Restarts whatever is dead; then the stores and the TMs must give this outcome.
pub async fn ends_as(local: &mut LocalCluster, id: TxId, state: State) {
    local.start_rest().await.unwrap();
    assert_eq!(local.client().wait(id, LONG).await.unwrap().state, state, "{id}");
    local.wait_settled().await.unwrap();
    assert_eq!(in_stores(local, id).await, state, "{id}");
}

/// Checks that everything settles, and that the histories show it finished and consistent.
pub async fn checks_clean(local: &mut LocalCluster) {
    local.wait_settled().await.unwrap();
    let report = local.check(true).unwrap();
    assert!(report.passed(), "{report}");
}

/// A program that sees no cluster but those under `home`.
pub fn program(path: impl AsRef<std::ffi::OsStr>, home: &Path) -> Command {
    let mut command = Command::new(path);
    for (name, _) in std::env::vars_os().filter(|(n, _)| n.to_string_lossy().starts_with("ASSENT_"))
    {
        command.env_remove(name);
    }
    command.current_dir(home).env("XDG_STATE_HOME", home).stdin(Stdio::null()).kill_on_drop(true);
    command
}

/// A program that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Ran {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }
}

impl Ran {
    pub async fn of(command: &mut Command) -> Ran {
        let output = tokio::time::timeout(3 * LONG, command.output()).await;
        output.with_context(|| format!("{command:?} never ended")).unwrap().unwrap().into()
    }

    /// Standard output as JSON, given that the exit status is `code`.
    #[track_caller]
    pub fn json(&self, code: i32) -> Value {
        assert_eq!(self.code, Some(code), "{self:?}");
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Checks the exit status, and that the output has all these words.
    #[track_caller]
    pub fn says(&self, code: i32, words: &[&str]) {
        assert_eq!(self.code, Some(code), "{self:?}");
        for word in words {
            assert!(self.err.contains(word) || self.out.contains(word), "no {word:?} in {self:?}");
        }
    }
}

/// Runs `assent` on this cluster.
pub async fn assent(local: &LocalCluster, args: &[&str]) -> Ran {
    Ran::of(program(ASSENT, local.dir()).env("ASSENT_CONFIG", local.config()).args(args)).await
}

/// Waits until a node has printed `text`.
pub async fn wait_log(local: &LocalCluster, name: &str, text: &str) {
    let printed = async || local.log(name).contains(text).then_some(()).context("it has not");
    eventually(&format!("{name} to print {text:?}"), printed).await.unwrap();
}

/// Signals a child that has not been waited for.
pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// What the log of a node that is not running holds.
pub fn replayed(local: &LocalCluster, name: &str) -> Replayed {
    let (log, mut replayed) =
        (local.data_dir(name).unwrap().join(WITNESS_DIR), Replayed::default());
    let replay = |record| {
        if let Stored::Witness(record) = record {
            replayed.apply(record);
        }
        Ok(())
    };
    drop(Opened::open(&log, local.cluster(), None, replay).unwrap());
    replayed
}

/// Waits until `assent list` says that the transaction needs resolving, for this reason.
pub async fn wait_needs_resolve(local: &LocalCluster, id: TxId, reason: &str) {
    let listed = eventually("the list to ask for a resolution", async || {
        let list = assent(local, &["--json", "list"]).await.json(0);
        let tx = list.as_array().unwrap().iter().find(|tx| tx["id"] == id.to_string());
        let says = |tx: &Value| tx["error"].as_str().unwrap().contains(reason);
        ensure!(tx.is_some_and(|tx| tx["needs_resolve"] == true && says(tx)), "it is {list}");
        Ok(())
    });
    listed.await.unwrap();
}

/// Adds a node to the cluster file. Its port stays reserved until the result is dropped.
pub fn add_node(local: &mut LocalCluster, name: &str, role: &str) -> Port {
    let port = Port::pick().unwrap();
    let table = format!("name = {name:?}\nrole = {role:?}\naddress = {:?}\n", port.address());
    local.rewrite(|file| format!("{file}\n[[node]]\n{table}")).unwrap();
    port
}

/// Takes nodes out of the cluster file.
pub fn drop_nodes(local: &mut LocalCluster, names: &[&str]) {
    let stays = |table: &&str| names.iter().all(|name| !table.contains(&format!("{name:?}")));
    let edit =
        |file: String| file.split("[[node]]").filter(stays).collect::<Vec<_>>().join("[[node]]");
    local.rewrite(edit).unwrap();
}

/// Takes a participant's address out of the cluster file.
pub fn take_address(local: &mut LocalCluster, name: &str) {
    let line = format!("address = {:?}\n", address(local, name));
    local.rewrite(|file| file.replace(&line, "")).unwrap();
}

/// Copies a folder with all that is in it.
pub fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => copy(&entry.path(), &to.join(entry.file_name())),
            false => drop(std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
        }
    }
}
