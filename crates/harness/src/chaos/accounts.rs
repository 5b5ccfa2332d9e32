//! Defines the bank accounts that a chaos run uses, and implements them on the built-in store.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use assent_client::{Client, Transaction, TxId};
use async_trait::async_trait;

use crate::{Connection, scan_all};

/// One participant's part in a transfer.
#[derive(Clone, Debug)]
pub struct Leg {
    /// The participant.
    pub participant: String,
    /// The number of the account on that participant.
    pub account: u32,
    /// What is added to the account.
    pub amount: i64,
    /// How long a statement sleeps before the rest of the work. Only a database is given one.
    pub sleep: Option<Duration>,
    /// Whether the work ends with a read whose result is checked. Only a database does one.
    pub echo: bool,
    /// Whether a service joins the transfer, and runs this part on its own connection.
    pub joined: bool,
}

/// What a command must return, if its transaction commits.
#[derive(Clone, Debug)]
pub enum Expected {
    /// Its result is not checked.
    Anything,
    /// It must return one row, which holds only this value.
    Value(String),
}

/// The balances and markers that a run has left in one participant's resource.
#[derive(Clone, Debug, Default)]
pub struct Books {
    /// Each account's balance.
    pub balances: BTreeMap<u32, i64>,
    /// How often each transaction was applied, by its id.
    pub markers: BTreeMap<String, i64>,
}

/// One participant's accounts.
#[async_trait(?Send)]
pub trait Accounts {
    /// Creates the accounts `0..count`, each with `balance`. It is repeated if it fails.
    async fn open(&self, client: &Client, count: u32, balance: i64) -> Result<()>;

    /// Adds the work that changes the account, refuses to take it below zero, and leaves a marker
    /// under the transaction's id. Returns what each of the added commands must return.
    fn add(&self, tx: &mut Transaction, leg: &Leg) -> Vec<Expected>;

    /// Adds about `bytes` of work that changes no data. Returns what each of the added commands must
    /// return, which is nothing if these accounts have no such work.
    fn add_bulk(&self, _tx: &mut Transaction, _bytes: usize) -> Vec<Expected> {
        Vec::new()
    }

    /// Whether the accounts are in a database. The load then has hot rows and late statements.
    fn in_database(&self) -> bool {
        false
    }

    /// Opens a service's connection to the accounts, if they are in a database.
    async fn connect(&self) -> Result<Connection> {
        bail!("these accounts are in no database")
    }

    /// The SQL with which such a service does what [`add`](Self::add) does.
    fn statements(&self, _id: TxId, _leg: &Leg) -> Vec<String> {
        Vec::new()
    }

    /// Reads the committed data. It fails while the resource holds a prepared branch.
    async fn read(&self, client: &Client) -> Result<Books>;
}

/// Each participant's accounts, by its name.
pub type Bank = BTreeMap<String, Box<dyn Accounts>>;

/// Accounts in the built-in store.
#[derive(Clone, Debug)]
pub struct BuiltIn {
    participant: String,
    prefix: String,
}

impl BuiltIn {
    /// Accounts under a prefix of their own, so that a cluster can serve many runs.
    pub fn new(participant: &str) -> BuiltIn {
        let prefix = format!("chaos/{:012x}/", fastrand::u64(..1 << 48));
        BuiltIn { participant: participant.to_owned(), prefix }
    }

    /// A bank with such accounts on each of `participants`.
    pub fn bank(participants: impl IntoIterator<Item: ToString>) -> Bank {
        let names = participants.into_iter().map(|name| name.to_string());
        names.map(|name| (name.clone(), Box::new(BuiltIn::new(&name)) as _)).collect()
    }

    /// The key of an account.
    pub fn account(&self, number: u32) -> String {
        format!("{}account/{number}", self.prefix)
    }
}

#[async_trait(?Send)]
impl Accounts for BuiltIn {
    async fn open(&self, client: &Client, count: u32, balance: i64) -> Result<()> {
        let mut tx = client.begin().await?;
        for number in 0..count {
            tx.add(&self.participant, "put", [self.account(number), balance.to_string()]);
        }
        tx.commit().await?;
        Ok(())
    }

    fn add(&self, tx: &mut Transaction, leg: &Leg) -> Vec<Expected> {
        let account = self.account(leg.account);
        let amount = leg.amount.to_string();
        let marker = format!("{}marker/{}", self.prefix, tx.id());
        tx.add(&self.participant, "add", [account.as_str(), &amount, "min", "0"]);
        tx.add(&self.participant, "add", [marker.as_str(), "1"]);
        vec![Expected::Anything; 2]
    }

    // The value is deleted at once, so that it does not grow the store and its snapshots.
    fn add_bulk(&self, tx: &mut Transaction, bytes: usize) -> Vec<Expected> {
        let key = format!("{}bulk/{}", self.prefix, tx.id());
        tx.add(&self.participant, "put", [key.clone(), "x".repeat(bytes)]);
        tx.add(&self.participant, "delete", [key]);
        vec![Expected::Anything; 2]
    }

    // A scan fails while a prepared branch holds one of its keys.
    async fn read(&self, client: &Client) -> Result<Books> {
        let mut books = Books::default();
        for (key, value) in scan_all(client, &self.participant, &self.prefix).await? {
            let value = value
                .parse()
                .with_context(|| format!("{key} holds {value:?}, which is not a number"))?;
            match key.strip_prefix(&self.prefix).and_then(|rest| rest.split_once('/')) {
                Some(("account", number)) => books.balances.insert(number.parse()?, value),
                Some(("marker", id)) => books.markers.insert(id.to_owned(), value),
                _ => bail!("found the key {key}, which no transfer wrote"),
            };
        }
        Ok(books)
    }
}
