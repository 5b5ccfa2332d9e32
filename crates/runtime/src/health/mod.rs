//! Whether a node can do its job, and if not, why.
//!
//! Any task may note a [`Trouble`]. The node's log, its probes, its metrics and `assent nodes` all show
//! what is noted here.

pub mod disks;

use std::collections::BTreeMap;

use assent_cluster::text::printable;
use tokio::sync::watch;

/// A way in which a running node can be unwell, gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trouble {
    /// A write has not returned within `timeouts.stall`.
    HungDisk,
    /// etcd has reached its quota, and takes no more records.
    EtcdFull,
    /// The node hears too few others to commit anything.
    CutOff,
    /// Another TM is better placed, so this one sends clients there.
    Aside,
    /// Writes take long, but they do return.
    SlowDisk,
}

impl Trouble {
    pub(crate) const ALL: [Trouble; 5] =
        [Trouble::HungDisk, Trouble::EtcdFull, Trouble::CutOff, Trouble::Aside, Trouble::SlowDisk];

    /// The word that metrics and the `Admin` service use.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Trouble::HungDisk => "hung_disk",
            Trouble::EtcdFull => "etcd_full",
            Trouble::CutOff => "cut_off",
            Trouble::Aside => "aside",
            Trouble::SlowDisk => "slow_disk",
        }
    }

    /// A few words that complete "the node is ...". Probes need no credential, so these name nothing.
    pub(crate) fn summary(self) -> &'static str {
        match self {
            Trouble::HungDisk => "stalled by its disk",
            Trouble::EtcdFull => "refusing 2PC, because etcd is out of space",
            Trouble::CutOff => "cut off from the other nodes",
            Trouble::Aside => "standing aside for another TM",
            Trouble::SlowDisk => "slowed by its disk",
        }
    }

    /// Whether a node with this trouble fails its readiness probes.
    pub(crate) fn is_grave(self) -> bool {
        self != Trouble::SlowDisk
    }
}

/// A node's present troubles, each with a sentence that gives its cause and what to do.
pub(crate) type Troubles = BTreeMap<Trouble, String>;

/// The troubles of one node.
#[derive(Clone, Default)]
pub(crate) struct Health(watch::Sender<Troubles>);

impl Health {
    /// Notes that the node has this trouble, or with `None` that it does not. Its start and its end are logged.
    pub(crate) fn set(&self, trouble: Trouble, text: Option<String>) {
        self.0.send_if_modified(|troubles| match text {
            Some(text) => {
                if !troubles.contains_key(&trouble) {
                    tracing::warn!("{}", printable(&text));
                }
                troubles.insert(trouble, text).is_none()
            }
            None => {
                let had_it = troubles.remove(&trouble).is_some();
                if had_it {
                    tracing::info!("this node is no longer {}", trouble.summary());
                }
                had_it
            }
        });
    }

    /// The sentence about this trouble, if the node has it.
    pub(crate) fn get(&self, trouble: Trouble) -> Option<String> {
        self.0.borrow().get(&trouble).cloned()
    }

    pub(crate) fn has(&self, trouble: Trouble) -> bool {
        self.0.borrow().contains_key(&trouble)
    }

    pub(crate) fn all(&self) -> Troubles {
        self.0.borrow().clone()
    }

    /// Returns a receiver that wakes when a trouble starts or ends.
    pub(crate) fn subscribe(&self) -> watch::Receiver<Troubles> {
        self.0.subscribe()
    }
}
