//! Transfers that the released client makes, and the audit of their outcomes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::ensure;
use assent_client::Protocol::{self, ThreePhase, TwoPhase};
use assent_client::{State, TxId};
use assent_harness::{LocalCluster, eventually};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use super::release::{released, released_command, without_node};
use crate::support::*;

/// The participants of a transfer. The first pays 1 to each of the others.
pub type Parties = &'static [&'static str];

/// One transfer. It has an account of its own on each participant, which shows whether it ran there.
#[derive(Clone, Debug)]
struct Transfer {
    account: String,
    parties: Parties,
    /// It is `None` if no TM gave an id.
    id: Option<TxId>,
    /// The outcome, if the client was told one.
    heard: Option<State>,
}

/// Each participant of a transfer, and what the transfer adds to its account.
fn amounts(parties: Parties) -> impl Iterator<Item = (&'static str, i64)> {
    let debit = 1 - parties.len() as i64;
    parties.iter().copied().zip([debit].into_iter().chain(std::iter::repeat(1)))
}

/// Makes transfers on one cluster, and remembers them.
#[derive(Clone)]
pub struct Bank {
    dir: PathBuf,
    transfers: Arc<Mutex<Vec<Transfer>>>,
}

impl Bank {
    pub fn new(local: &LocalCluster) -> Bank {
        Bank { dir: local.dir().into(), transfers: Arc::default() }
    }

    /// A bank whose clients do not know of the TM `name`.
    pub fn avoiding(local: &LocalCluster, name: &str) -> Bank {
        let dir = local.dir().join("clients");
        let file = std::fs::read_to_string(local.config()).unwrap();
        std::fs::create_dir(&dir).unwrap();
        std::fs::write(dir.join("cluster.toml"), without_node(&file, name)).unwrap();
        Bank { dir, transfers: Arc::default() }
    }

    /// Runs `assent tx` with these flags.
    async fn transfer(&self, flags: &[&str], parties: Parties) -> Transfer {
        static ACCOUNTS: AtomicUsize = AtomicUsize::new(0);
        let account = format!("account{}", ACCOUNTS.fetch_add(1, Ordering::Relaxed));
        let work = amounts(parties).map(|(name, amount)| format!("{name}: add {account} {amount}"));
        let mut command = released_command(&self.dir, &["--json", "tx"]);
        let ran = Ran::of(command.args(flags).args(work)).await;
        // The cluster file does not list the ledger, so a TM knows of it only once it has connected.
        let printed: Value = match ran.err.contains("there is no participant ledger") {
            true => json!({ "outcome": "aborted" }),
            false => serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{ran:?}")),
        };
        let heard = match printed["outcome"].as_str() {
            Some("committed") => Some(State::Committed),
            Some("aborted") => Some(State::Aborted),
            _ => None,
        };
        let id = printed["id"].as_str().map(|id| id.parse().unwrap());
        let transfer = Transfer { account, parties, id, heard };
        self.transfers.lock().unwrap().push(transfer.clone());
        transfer
    }

    /// Repeats a transfer until one commits, and returns the id of that one.
    pub async fn commits(&self, protocol: Protocol, parties: Parties) -> TxId {
        let committed = async || {
            let transfer = self.transfer(&["--protocol", &protocol.to_string()], parties).await;
            ensure!(transfer.heard == Some(State::Committed), "{transfer:?}");
            Ok(transfer.id.unwrap())
        };
        eventually("a transfer to commit", committed).await.unwrap()
    }

    /// Commits a transfer from `a` to `b` under each protocol.
    pub async fn commits_both(&self) {
        for protocol in [TwoPhase, ThreePhase] {
            self.commits(protocol, &["a", "b"]).await;
        }
    }

    /// Takes an id, and starts a transfer under it. The task gives what the client is told.
    pub async fn start(
        &self,
        protocol: Protocol,
        parties: Parties,
    ) -> (TxId, JoinHandle<Option<State>>) {
        let begin = ["begin", "--protocol", &protocol.to_string()];
        let begun = Ran::of(&mut released_command(&self.dir, &begin)).await;
        begun.says(0, &[]);
        let (id, bank) = (begun.out.trim().to_owned(), self.clone());
        let parsed = id.parse().unwrap();
        (parsed, tokio::spawn(async move { bank.transfer(&["--id", &id], parties).await.heard }))
    }

    /// Keeps one client busy under each protocol: 2PC with `parties`, and 3PC with `a` and `b`.
    pub fn load(&self, parties: Parties) -> Load {
        let stop = Arc::new(AtomicBool::new(false));
        let clients = [("2pc", parties), ("3pc", &["a", "b"])].map(|(protocol, parties)| {
            let (bank, stop) = (self.clone(), stop.clone());
            tokio::spawn(async move {
                while !stop.load(Ordering::Relaxed) {
                    bank.transfer(&["--protocol", protocol], parties).await;
                }
            })
        });
        Load { bank: self.clone(), stop, clients }
    }

    /// Checks that nothing stays listed, that every transfer ran everywhere or nowhere, and that its client
    /// and the TMs say which.
    pub async fn audit(&self, local: &mut LocalCluster) {
        local.wait_settled().await.unwrap();
        let transfers = self.transfers.lock().unwrap().clone();
        let mut balances = BTreeMap::new();
        for name in transfers.iter().flat_map(|t| t.parties).collect::<BTreeSet<_>>() {
            balances.insert(*name, read_balances(local, name, &transfers).await);
        }
        let client = local.client();
        let checks = transfers.iter().enumerate().map(async |(index, transfer)| {
            let found: Vec<i64> = transfer.parties.iter().map(|p| balances[p][index]).collect();
            let whole: Vec<i64> = amounts(transfer.parties).map(|(_, amount)| amount).collect();
            let state = if found == whole { State::Committed } else { State::Aborted };
            assert!(found == whole || found.iter().all(|n| *n == 0), "{transfer:?} left {found:?}");
            assert!(transfer.heard.is_none_or(|heard| heard == state), "{transfer:?} is {state}");
            match transfer.id {
                Some(id) => assert_eq!(client.wait(id, LONG).await.unwrap().state, state, "{id}"),
                None => assert_eq!(state, State::Aborted, "{transfer:?}"),
            }
        });
        stream::iter(checks).for_each_concurrent(8, |check| check).await;
        let is_empty = async || {
            let listed = released(local, &["--json", "list"]).await.json(0);
            ensure!(listed == json!([]), "it has {listed}");
            Ok(())
        };
        eventually("the list to be empty", is_empty).await.unwrap();
        // The Python participant writes no history, so the check cannot prove that it has voted.
        let report = local.check(false).unwrap();
        assert!(report.violations_total == 0 && report.committed > 0, "{report}");
    }
}

/// The balance of each transfer's account on one participant. A transaction reads them, which needs no
/// address, and commits only if no branch has kept its lock.
async fn read_balances(local: &LocalCluster, name: &str, transfers: &[Transfer]) -> Vec<i64> {
    let work: Vec<_> = transfers.iter().map(|t| format!("{name}: add {} 0", t.account)).collect();
    let read = async || {
        let ran = Ran::of(released_command(local.dir(), &["--json", "tx"]).args(&work)).await;
        ensure!(ran.code == Some(0), "{}{}", ran.out, ran.err);
        let results = ran.json(0)["results"].as_array().unwrap().clone();
        ensure!(results.len() == work.len(), "the results were lost");
        Ok(results.iter().map(|rows| rows[0][0].as_str().unwrap().parse().unwrap()).collect())
    };
    eventually(&format!("the balances on {name}"), read).await.unwrap()
}

/// Clients that make one transfer after another.
pub struct Load {
    bank: Bank,
    stop: Arc<AtomicBool>,
    clients: [JoinHandle<()>; 2],
}

impl Load {
    /// Waits until each client has begun and committed another transfer.
    pub async fn goes_on(&self) {
        let transfers = &self.bank.transfers;
        let before = transfers.lock().unwrap().len();
        let both_commit = async || {
            let transfers = transfers.lock().unwrap();
            for protocol in [TwoPhase, ThreePhase] {
                let own = transfers[before..].iter();
                // The first may have begun earlier.
                let mut own =
                    own.filter(|t| t.id.is_some_and(|id| id.protocol() == protocol)).skip(1);
                let last = transfers.last();
                ensure!(own.any(|t| t.heard == Some(State::Committed)), "{protocol}, at {last:?}");
            }
            Ok(())
        };
        eventually("the clients to commit", both_commit).await.unwrap();
    }

    /// Lets the clients finish their transfers.
    pub async fn stop(self) {
        self.stop.store(true, Ordering::Relaxed);
        for client in self.clients {
            client.await.unwrap();
        }
    }
}
