//! Describes a local cluster's nodes and settings, and writes its cluster file.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use assent_cluster::settings::role_name;
use assent_core::Role;

use crate::Etcd;

/// The nodes and settings of a [`LocalCluster`](crate::LocalCluster). TMs are called `tm1`, `tm2`
/// and so on, coordinators first; participants `a`, `b` and so on.
#[derive(Clone, Debug)]
pub struct Shape {
    /// The cluster's name.
    pub name: String,
    /// How many coordinators.
    pub coordinators: usize,
    /// How many backup TMs.
    pub backups: usize,
    /// How many participants with the built-in store; at most 26.
    pub participants: usize,
    /// The names of more participants, each with an address. One of `a`, `b` and so on is listed only once.
    pub others: Vec<String>,
    /// Top-level lines of the cluster file, such as `timeouts.retry = "100ms"`.
    pub settings: Vec<String>,
    /// More lines for the tables of some nodes, by name.
    pub keys: BTreeMap<String, String>,
    /// TOML for the end of the file, such as more `[[node]]` tables.
    pub appendix: String,
    /// Whether nodes record histories.
    pub histories: bool,
    /// Whether [`set_clock`](crate::LocalCluster::set_clock) can step the nodes' wall clocks.
    pub clocks: bool,
    /// Whether [`delay_disk`](crate::LocalCluster::delay_disk) can slow the nodes' syncs.
    pub disks: bool,
    /// Whether to use the ports from 7401 (TMs) and 7411 (participants) where they are free.
    pub usual_ports: bool,
    /// A folder that is kept, for the data and logs. By default a temporary one is used.
    pub dir: Option<PathBuf>,
}

impl Shape {
    /// One coordinator, with this many backups and participants.
    pub fn new(backups: usize, participants: usize) -> Shape {
        Shape {
            name: "local".into(),
            coordinators: 1,
            backups,
            participants,
            others: Vec::new(),
            // All nodes read one clock, and a new log waits this long before it is of use.
            settings: vec![r#"timeouts.clock_skew = "100ms""#.into()],
            keys: BTreeMap::new(),
            appendix: String::new(),
            histories: true,
            clocks: false,
            disks: false,
            usual_ports: false,
            dir: None,
        }
    }

    /// Adds a setting, such as `("timeouts.retry", "100ms")`, or replaces it.
    #[must_use]
    pub fn with(mut self, key: &str, value: &str) -> Shape {
        self.settings.retain(|line| !line.starts_with(&format!("{key} =")));
        self.settings.push(format!("{key} = {value:?}"));
        self
    }

    /// Turns TLS on. The keys are made with the cluster, and its clients are operators.
    #[must_use]
    pub fn with_tls(self) -> Shape {
        self.with("security.ca_file", "keys/ca.pem")
            .with("security.credential_file", "keys/admin.operator.pem")
    }

    /// Puts the decision log in this etcd.
    #[must_use]
    pub fn with_etcd(mut self, etcd: &Etcd) -> Shape {
        self.settings.push(format!("etcd.endpoints = {:?}", etcd.endpoints()));
        self
    }

    /// Adds the `KEY=VALUE` pairs of `--set`.
    pub fn with_all(self, pairs: &[String]) -> Result<Shape> {
        pairs.iter().try_fold(self, |shape, pair| {
            let (key, value) =
                pair.split_once('=').with_context(|| format!("--set {pair:?} is not KEY=VALUE"))?;
            Ok(shape.with(key, value))
        })
    }

    /// Each node's name, role and usual port.
    pub(crate) fn nodes(&self) -> Vec<(String, Role, u16)> {
        let roles = std::iter::repeat_n(Role::Coordinator, self.coordinators)
            .chain(std::iter::repeat_n(Role::Backup, self.backups));
        let tms = (1..).zip(roles).map(|(n, role)| (format!("tm{n}"), role, 7400 + n));
        let letters: Vec<String> = ('a'..='z').take(self.participants).map(String::from).collect();
        let others = self.others.iter().filter(|name| !letters.contains(name));
        let names = letters.iter().chain(others).zip(7411..=u16::MAX);
        tms.chain(names.map(|(name, port)| (name.clone(), Role::Participant, port))).collect()
    }

    /// The cluster file, given each node's address from its name and usual port.
    pub fn file(&self, mut address: impl FnMut(&str, u16) -> String) -> String {
        let nodes = self.nodes().into_iter().map(|(name, role, port)| {
            let address = address(&name, port);
            (name, role, Some(address))
        });
        self.file_with(nodes)
    }

    /// A cluster file with this shape's settings and other nodes: each a name, a role and perhaps
    /// an address.
    pub(crate) fn file_with(
        &self,
        nodes: impl IntoIterator<Item = (String, Role, Option<String>)>,
    ) -> String {
        let mut file = format!("name = {:?}\n", self.name);
        for line in &self.settings {
            let _ = writeln!(file, "{line}");
        }
        for (name, role, address) in nodes {
            let _ = write!(file, "\n[[node]]\nname = {name:?}\nrole = {:?}\n", role_name(role));
            file.extend(address.map(|address| format!("address = {address:?}\n")));
            file += self.keys.get(&name).map_or("", String::as_str);
        }
        file + &self.appendix
    }
}
