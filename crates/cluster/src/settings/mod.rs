//! The keys of the cluster file. `docs/settings.md` describes each.

mod tables;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use assent_core::{Config, Name, Role, StoreId};
use serde::{Deserialize, Deserializer};

pub use self::tables::{Etcd, Limits, Security, Storage, Timeouts, Token, Tracing, parse_duration};
use crate::ClusterError;

/// The name under which etcd is a witness.
pub const ETCD: &str = "etcd";

/// A whole cluster file.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// The cluster's name.
    #[serde(deserialize_with = "name")]
    pub name: Name,
    /// The `[[node]]` tables.
    #[serde(default, rename = "node")]
    pub nodes: Vec<NodeSettings>,
    /// The witnesses of 2PC, in place of those that `two_phase_witnesses` would choose.
    pub witnesses: Option<Vec<Name>>,
    /// The `[timeouts]` table.
    #[serde(default)]
    pub timeouts: Timeouts,
    /// The `[limits]` table.
    #[serde(default)]
    pub limits: Limits,
    /// The `[storage]` table.
    #[serde(default)]
    pub storage: Storage,
    /// The `[security]` table.
    #[serde(default)]
    pub security: Security,
    /// The `[[token]]` tables.
    #[serde(default, rename = "token")]
    pub tokens: Vec<Token>,
    /// The `[etcd]` table. With it, etcd is the one witness of 2PC.
    pub etcd: Option<Etcd>,
    /// The `[tracing]` table.
    #[serde(default)]
    pub tracing: Tracing,
    /// Where relative paths start: the cluster file's folder.
    #[serde(skip)]
    pub base: PathBuf,
}

/// One `[[node]]` table.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeSettings {
    /// The node's name.
    #[serde(deserialize_with = "name")]
    pub name: Name,
    /// Whether it is a coordinator, a backup TM or a participant.
    #[serde(deserialize_with = "role")]
    pub role: Role,
    /// The `host:port` where others reach it.
    pub address: Option<String>,
    /// The `host:port` that it binds, if that is not `address`.
    pub listen: Option<String>,
    /// The folder for its log and its built-in store.
    pub data_dir: Option<PathBuf>,
    /// A file that holds its certificate and key, or its token.
    pub credential_file: Option<PathBuf>,
    /// An environment variable that holds its credential, in place of a file.
    pub credential_env: Option<String>,
    /// The URL of a participant's database. It may hold a password.
    pub resource: Option<String>,
    /// A file that holds that URL.
    pub resource_file: Option<PathBuf>,
    /// An environment variable that holds that URL.
    pub resource_env: Option<String>,
    /// The SQL that clients may run by name.
    #[serde(default)]
    pub statements: BTreeMap<String, StatementSettings>,
    /// Whether clients may send SQL of their own.
    #[serde(default)]
    pub allow_raw_sql: bool,
    /// How many branches may use the database at once.
    pub pool_size: Option<usize>,
    /// The longest wait for one lock in the database.
    #[serde(default, deserialize_with = "tables::some_duration")]
    pub lock_timeout: Option<Duration>,
}

impl NodeSettings {
    /// Whether the node is a participant over a database.
    pub fn has_database(&self) -> bool {
        self.resource.is_some() || self.resource_file.is_some() || self.resource_env.is_some()
    }

    /// True if this node and `peer` keep a link. A TM has a link with every other node, and two
    /// participants have one if both have an address.
    pub fn has_stream_with(&self, peer: &NodeSettings) -> bool {
        let addressed = self.address.is_some() && peer.address.is_some();
        self.name != peer.name && (self.role.is_tm() || peer.role.is_tm() || addressed)
    }
}

/// One of a participant's `statements`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StatementSettings {
    /// One statement, with the database's own placeholders.
    pub sql: String,
    /// How many rows the statement must match or return. Any other number aborts the transaction.
    pub expect_rows: Option<u64>,
}

fn name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Name, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
}

fn role<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Role, D::Error> {
    let text = String::deserialize(deserializer)?;
    let roles = [Role::Coordinator, Role::Backup, Role::Participant];
    roles.into_iter().find(|role| role_name(*role) == text).ok_or_else(|| {
        let message = format!("{text:?} is not a role: use coordinator, backup-tm or participant");
        serde::de::Error::custom(message)
    })
}

/// A role as the cluster file spells it.
pub fn role_name(role: Role) -> &'static str {
    match role {
        Role::Coordinator => "coordinator",
        Role::Backup => "backup-tm",
        Role::Participant => "participant",
        Role::Etcd => ETCD,
    }
}

/// Joins names with commas, for a message.
pub fn join(names: impl IntoIterator<Item = Name>) -> String {
    names.into_iter().map(|name| name.to_string()).collect::<Vec<_>>().join(", ")
}

impl Settings {
    /// The node of this name.
    pub fn node(&self, name: Name) -> Option<&NodeSettings> {
        self.nodes.iter().find(|node| node.name == name)
    }

    /// The node of this name, or an error that lists the nodes.
    pub fn expect_node(&self, name: &str) -> Result<&NodeSettings, ClusterError> {
        self.nodes.iter().find(|node| node.name.as_str() == name).ok_or_else(|| {
            let known = join(self.nodes.iter().map(|node| node.name));
            ClusterError(format!("the cluster file has no node {name:?}; it has: {known}"))
        })
    }

    /// The TMs, in the file's order.
    pub fn tms(&self) -> impl Iterator<Item = &NodeSettings> {
        self.nodes.iter().filter(|node| node.role.is_tm())
    }

    /// The participants, in the file's order.
    pub fn participants(&self) -> impl Iterator<Item = &NodeSettings> {
        self.nodes.iter().filter(|node| !node.role.is_tm())
    }

    /// The participants that can be witnesses, which are those with an address.
    pub fn participant_witnesses(&self) -> Vec<Name> {
        self.participants().filter(|node| node.address.is_some()).map(|node| node.name).collect()
    }

    /// The witnesses of 2PC. Unless the file sets `[etcd]` or `witnesses`, they are the TMs and, if
    /// the number of TMs is even, the first participant with an address to break a tie.
    pub fn two_phase_witnesses(&self) -> Result<Vec<Name>, ClusterError> {
        if self.etcd.is_some() {
            return Ok(ETCD.parse().into_iter().collect());
        }
        if let Some(witnesses) = &self.witnesses {
            return Ok(witnesses.clone());
        }
        let mut witnesses: Vec<Name> = self.tms().map(|node| node.name).collect();
        if witnesses.len().is_multiple_of(2) {
            let tie_breaker = self.participant_witnesses().first().copied().ok_or_else(|| {
                ClusterError(format!(
                    "the cluster file has {} TMs and no participant with an address to break a \
                     tie: add a TM, give a participant an `address`, or set `witnesses`",
                    witnesses.len()
                ))
            })?;
            witnesses.push(tie_breaker);
        }
        Ok(witnesses)
    }

    /// A short hash of the timeouts and limits, by which two nodes can tell that theirs differ. It leaves out those
    /// that have their defaults, so that a new setting does not make two versions differ.
    pub fn digest(&self) -> String {
        fn changed<T: PartialEq>(mut set: Vec<T>, defaults: Vec<T>) -> Vec<T> {
            set.retain(|entry| !defaults.contains(entry));
            set
        }
        let timeouts = changed(self.timeouts.entries(), Timeouts::default().entries());
        let limits = changed(self.limits.entries(), Limits::default().entries());
        crate::security::token_hash(&format!("{timeouts:?}{limits:?}"))[..8].into()
    }

    /// The folder of a node's log and built-in store.
    pub fn data_dir(&self, name: Name) -> PathBuf {
        let default = || ["assent-data", self.name.as_str(), name.as_str()].iter().collect();
        self.base.join(self.node(name).and_then(|n| n.data_dir.clone()).unwrap_or_else(default))
    }

    /// Builds the configuration of the protocol core for the node `name`.
    pub fn core(&self, name: Name, role: Role, store: StoreId) -> Result<Config, ClusterError> {
        // A participant with no address talks only to TMs. Its file may leave out the other
        // participants, so the witnesses cannot be worked out from it.
        let has_address = self.node(name).is_some_and(|node| node.address.is_some());
        Ok(Config {
            templates: None,
            name,
            role,
            store,
            tms: self.tms().map(|node| node.name).collect(),
            addresses: self
                .nodes
                .iter()
                .filter_map(|node| Some((node.name, node.address.clone()?)))
                .collect(),
            witnesses: if has_address { self.two_phase_witnesses()? } else { Vec::new() },
            participant_witnesses: self.participant_witnesses(),
            participants: self.participants().map(|node| node.name).collect(),
            trusts_any_roster: self.security.ca_file.is_none(),
            timeouts: self.timeouts.core(),
            limits: self.limits.core(),
        })
    }
}
