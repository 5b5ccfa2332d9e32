//! What a node is told about itself and its cluster.
//!
//! The lists of witnesses here go into the charter of this node's own run, and say whom it trusts. No
//! round takes its witnesses from them (C3). Of the timeouts, only `clock_skew` matters for safety, and only
//! under the released rule (`cutover.rs`).

use std::sync::Arc;
use std::time::Duration;

use crate::{Charter, LogId, Name, Seat, StoreId, Templates};

/// What a node is for. TMs sort first, and coordinators before backups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    /// A TM that takes new work.
    Coordinator,
    /// A TM that takes new work only while it is linked to no coordinator.
    Backup,
    /// A node that runs branches in a resource.
    Participant,
    /// etcd, which is a witness and nothing else. Each TM runs the witness's rules on its records.
    Etcd,
}

impl Role {
    /// Whether the node is a transaction manager.
    pub fn is_tm(self) -> bool {
        matches!(self, Role::Coordinator | Role::Backup)
    }
}

/// One node's view of its cluster.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Config {
    /// This node's name.
    pub name: Name,
    /// This node's role.
    pub role: Role,
    /// The store id of a participant's resource. A TM does not use it.
    pub store: StoreId,
    /// What a service must run to join a participant's resource, if it can be joined.
    pub templates: Option<Arc<Templates>>,
    /// The TMs in the cluster file.
    pub tms: Vec<Name>,
    /// The address of each node that has one.
    pub addresses: Vec<(Name, String)>,
    /// The witnesses of the 2PC transactions that this node begins.
    pub witnesses: Vec<Name>,
    /// The participants that have an address and a log, and so can witness 3PC.
    pub participant_witnesses: Vec<Name>,
    /// All participants in the cluster file. Others may connect too.
    pub participants: Vec<Name>,
    /// Whether any participant is believed when it reports a transaction's roster. A roster
    /// that left branches out could have a takeover commit without them (R3). So where nodes
    /// authenticate, only witnesses are believed.
    pub trusts_any_roster: bool,
    /// How long things may take.
    pub timeouts: Timeouts,
    /// How large things may grow.
    pub limits: Limits,
}

impl Config {
    /// Whether the cluster file makes the named node a witness.
    pub fn has_log(&self, name: Name) -> bool {
        self.witnesses.contains(&name) || self.participant_witnesses.contains(&name)
    }

    /// Whether the cluster file lists the named node as a TM or a witness. Only such a node is believed
    /// about a new charter.
    pub fn trusts(&self, name: Name) -> bool {
        self.tms.contains(&name) || self.has_log(name)
    }

    /// A charter with the cluster file's witnesses, and the log that `log_of` gives for each.
    pub fn charter(&self, log_of: impl Fn(Name) -> Option<LogId>) -> Charter {
        let seat = |&name: &Name| {
            let address = self.addresses.iter().find(|(listed, _)| *listed == name);
            let address = address.map(|(_, address)| address.clone()).unwrap_or_default();
            Seat { name, address, log: log_of(name) }
        };
        Charter {
            two_phase: self.witnesses.iter().map(seat).collect(),
            participants: self.participant_witnesses.iter().map(seat).collect(),
        }
    }
}

/// The protocol's timeouts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Timeouts {
    /// How long the owner waits for votes, if the client names no timeout.
    pub transaction: Duration,
    /// The longest that a transaction may take, from its id to its votes.
    pub max_transaction: Duration,
    /// How long a request waits for a node that it needs to connect.
    pub connect: Duration,
    /// How long a client's answer waits for participants to apply the outcome.
    pub apply: Duration,
    /// The first pause before something unanswered is tried again.
    pub retry: Duration,
    /// The gap between one node's turn to take over and the next node's.
    pub stagger: Duration,
    /// The pause between scans of the resource for orphaned branches.
    pub scan: Duration,
    /// How long a settled outcome is kept. It must exceed `max_transaction`.
    pub retention: Duration,
    /// How far the wall clock may step before a TM starts a new run. Under the released rule it is also how
    /// far clocks may differ.
    pub clock_skew: Duration,
}

impl Timeouts {
    /// The pause after `attempts` failures: `retry`, doubling up to eight times that.
    pub(crate) fn backoff(&self, attempts: u32) -> Duration {
        self.retry * (1 << attempts.min(3))
    }

    /// The longest pause that [`Self::backoff`] gives.
    pub(crate) fn longest_backoff(&self) -> Duration {
        self.backoff(u32::MAX)
    }
}

impl Default for Timeouts {
    fn default() -> Self {
        Timeouts {
            transaction: Duration::from_secs(10),
            max_transaction: Duration::from_secs(60),
            connect: Duration::from_secs(3),
            apply: Duration::from_secs(2),
            retry: Duration::from_millis(500),
            stagger: Duration::from_millis(50),
            scan: Duration::from_secs(2),
            retention: Duration::from_secs(15 * 60),
            clock_skew: Duration::from_secs(1),
        }
    }
}

/// The bounds on a node's tables.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Limits {
    /// Bytes of work in one transaction, and of results from one branch.
    pub work_bytes: usize,
    /// Branches in one transaction.
    pub branches: usize,
    /// Ids that a TM has issued and that nobody has yet committed or aborted.
    pub open: usize,
    /// Transactions that a TM is voting on or deciding.
    pub in_flight: usize,
    /// Transactions on a TM, or branches on a participant, that are not settled.
    pub unsettled: usize,
    /// Takeovers that clients' questions may start on one TM within the retention time, and outcomes that
    /// they may make a witness keep for good for one run.
    pub inquiries: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            work_bytes: 1 << 20,
            branches: 64,
            open: 20_000,
            in_flight: 8_192,
            unsettled: 100_000,
            inquiries: 50_000,
        }
    }
}
