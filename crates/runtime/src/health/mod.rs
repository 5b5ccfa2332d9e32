//! Whether a node can do its job, and if not, why.
//!
//! Any task may note a trouble. The node's log, its probes, its metrics and `assent nodes` all show
//! what is noted here.

pub mod disks;
mod peers;

use std::collections::BTreeMap;

use assent_cluster::text::printable;
use assent_core::{CauseKind, Protocol, Reply};
use tokio::sync::watch;

pub(crate) use self::peers::{Peers, watch_peers};

/// A way in which a running node can be unwell, gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trouble {
    /// A write has not returned within `timeouts.stall`.
    HungDisk,
    /// etcd has reached its quota, and takes no more records.
    EtcdFull,
    /// The certificate that the node serves is one that callers refuse.
    NoCertificate,
    /// A participant's resource keeps failing its scans.
    NoResource,
    /// The node hears too few others to commit anything.
    CutOff,
    /// Another TM is better placed, so this one passes new transactions on to it.
    Aside,
    /// Writes take long, but they do return.
    SlowDisk,
    /// The node's certificate, authorities or list of revoked credentials cannot be used as they are on disk.
    BadKeys,
}

impl Trouble {
    pub(crate) const ALL: [Trouble; 8] = [
        Trouble::HungDisk,
        Trouble::EtcdFull,
        Trouble::NoCertificate,
        Trouble::NoResource,
        Trouble::CutOff,
        Trouble::Aside,
        Trouble::SlowDisk,
        Trouble::BadKeys,
    ];

    /// The word that metrics and the `Admin` service use.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Trouble::HungDisk => "hung_disk",
            Trouble::EtcdFull => "etcd_full",
            Trouble::NoCertificate => "no_certificate",
            Trouble::NoResource => "no_resource",
            Trouble::CutOff => "cut_off",
            Trouble::Aside => "aside",
            Trouble::SlowDisk => "slow_disk",
            Trouble::BadKeys => "bad_keys",
        }
    }

    /// A few words that complete "the node is ...". Probes need no credential, so these name nothing.
    pub(crate) fn summary(self) -> &'static str {
        match self {
            Trouble::HungDisk => "stalled by its disk",
            Trouble::EtcdFull => "refusing 2PC, because etcd is out of space",
            Trouble::NoCertificate => "without a valid certificate",
            Trouble::NoResource => "unable to use its resource",
            Trouble::CutOff => "cut off from the other nodes",
            Trouble::Aside => "standing aside for another TM",
            Trouble::SlowDisk => "slowed by its disk",
            Trouble::BadKeys => "unable to use its key files",
        }
    }

    /// Joins the summary to the `text` that gives the cause and what to do.
    pub(crate) fn sentence(self, text: &str) -> String {
        format!("{}: {}", self.summary(), printable(text))
    }

    /// Whether a node with this trouble fails its readiness probes.
    pub(crate) fn is_grave(self) -> bool {
        !matches!(self, Trouble::SlowDisk | Trouble::BadKeys)
    }
}

/// A node's present troubles, each with a sentence that gives its cause and what to do.
pub(crate) type Troubles = BTreeMap<Trouble, String>;

/// Why a TM that is cut off refuses a Begin at once, for each protocol, so that its client tries another.
#[derive(Default)]
struct Refusals {
    two_phase: Option<String>,
    three_phase: Option<String>,
}

/// All that [`Health`] holds.
#[derive(Default)]
pub(crate) struct Condition {
    troubles: Troubles,
    /// Whether an operator has drained the node.
    is_draining: bool,
    refusals: Refusals,
    /// Whether this TM passes new transactions on to a better one.
    is_deferring: bool,
    /// How often this TM has lost its majority while there were other TMs to ask.
    times_cut_off: u64,
}

/// The condition of one node.
#[derive(Clone, Default)]
pub(crate) struct Health(watch::Sender<Condition>);

impl Health {
    /// Notes that the node has this trouble, or with `None` that it does not. Its start and its end are logged.
    pub(crate) fn set(&self, trouble: Trouble, text: Option<String>) {
        let has_changed = self.0.send_if_modified(|Condition { troubles, .. }| match &text {
            Some(text) => troubles.insert(trouble, text.clone()).is_none(),
            None => troubles.remove(&trouble).is_some(),
        });
        match text {
            _ if !has_changed => {}
            Some(text) => tracing::warn!("this node is {}", trouble.sentence(&text)),
            None => tracing::info!("this node is no longer {}", trouble.summary()),
        }
    }

    pub(crate) fn has(&self, trouble: Trouble) -> bool {
        self.0.borrow().troubles.contains_key(&trouble)
    }

    pub(crate) fn all(&self) -> Troubles {
        self.0.borrow().troubles.clone()
    }

    pub(crate) fn set_draining(&self, now: bool) {
        self.0.send_if_modified(|condition| {
            std::mem::replace(&mut condition.is_draining, now) != now
        });
    }

    /// Why a running node is not ready for new work, in words that complete "the node is ...".
    pub(crate) fn why_not_ready(&self) -> Option<&'static str> {
        let condition = self.0.borrow();
        let grave = condition.troubles.keys().find(|trouble| trouble.is_grave());
        grave.map(|trouble| trouble.summary()).or(condition.is_draining.then_some("draining"))
    }

    /// Why this TM issues no id of this protocol now, if it does not.
    pub(crate) fn refusal(&self, protocol: Protocol) -> Option<String> {
        let Condition { troubles, refusals, .. } = &*self.0.borrow();
        match protocol {
            Protocol::TwoPhase => {
                troubles.get(&Trouble::EtcdFull).or(refusals.two_phase.as_ref()).cloned()
            }
            _ => refusals.three_phase.clone(),
        }
    }

    pub(crate) fn is_deferring(&self) -> bool {
        self.0.borrow().is_deferring
    }

    /// Adds that etcd is full to a reply that can only tell that a witness is missing.
    pub(crate) fn explain(&self, reply: &mut Reply) {
        let full = || self.0.borrow().troubles.get(&Trouble::EtcdFull).cloned();
        if let Reply::Status(status) = reply
            && let Some(cause) = &mut status.cause
            && (cause.kind, status.id.protocol()) == (CauseKind::Unavailable, Protocol::TwoPhase)
            && let Some(full) = full()
        {
            cause.reason = format!("{}; {full}", cause.reason);
        }
        // This Begin was already waiting for etcd to store the run's charter when the TM learned why it cannot.
        if let Reply::Refused(refusal) = reply
            && refusal.message.ends_with("start etcd")
            && let Some(full) = full()
        {
            refusal.message = full;
        }
    }

    /// Returns a receiver that wakes when the node's readiness may have changed.
    pub(crate) fn subscribe(&self) -> watch::Receiver<Condition> {
        self.0.subscribe()
    }

    /// Waits until the disk hangs.
    pub(crate) async fn hung(&self) {
        let mut condition = self.0.subscribe();
        let _ = condition.wait_for(|now| now.troubles.contains_key(&Trouble::HungDisk)).await;
    }

    /// Waits until the clients that are waiting for this TM should ask another, and says why. That is whenever its
    /// disk hangs, and at the moment at which it finds itself cut off from other TMs.
    pub(crate) fn dismissal(&self) -> impl Future<Output = String> + use<> {
        let mut condition = self.0.subscribe();
        let before = condition.borrow().times_cut_off;
        async move {
            let why = |now: &Condition| {
                let cut_off =
                    now.refusals.two_phase.as_ref().filter(|_| now.times_cut_off != before);
                now.troubles.get(&Trouble::HungDisk).or(cut_off).cloned()
            };
            let dismissed = condition.wait_for(|now| why(now).is_some()).await;
            dismissed.ok().and_then(|now| why(&now)).unwrap_or_default()
        }
    }

    /// Waits until the disk does not hang.
    pub(crate) async fn not_hung(&self) {
        let mut condition = self.0.subscribe();
        let _ = condition.wait_for(|now| !now.troubles.contains_key(&Trouble::HungDisk)).await;
    }
}
