//! What a node's tasks share, and how they reach its event loop.
//!
//! Only the event loop touches the protocol core. The tasks that serve links, clients and etcd send
//! it [`Mail`], and get their answers through an [`Outlet`] or a [`Replier`]. Both sides depend on
//! this module, so neither has to depend on the other.

mod outlet;
mod replies;

use std::path::PathBuf;
use std::sync::Arc;

use assent_cluster::Cluster;
use assent_cluster::trace::{Parent, Tracer};
use assent_core::{Config, Input, Link, Message, Name, Node, Peer, Request, Role, Templates, TxId};
use assent_proto::v1::Mark;
use tokio::sync::{mpsc, oneshot, watch};

pub(crate) use self::outlet::{Flush, Framing, Outlet, Queue, queue};
pub(crate) use self::replies::{Replier, Replies, replies};
use crate::console::{Console, Tracker};
use crate::health::{Health, Peers};
use crate::keys::Keys;
use crate::link::{Holders, Marks};
use crate::telemetry::Metrics;
use crate::{Disks, Error};

/// What other tasks send to the event loop.
pub(crate) enum Mail {
    /// A link has opened. Messages for the peer go into the outlet.
    Linked(Box<Handshake>, Outlet),
    /// The link to a peer has closed. The number tells it from a newer link to the same peer.
    Unlinked(Peer, u64),
    /// A peer has sent these messages.
    Messages(Peer, Vec<Message>),
    /// Clients have made these requests.
    Requests(Vec<(Request, Replier)>),
    /// A task wants to read the core's state, or the stories that are being written.
    Inspect(Inspection),
    /// An operator drains the node, cancels the drain, or resolves a transaction by hand. The node also
    /// steps aside by this means.
    Operator(Input),
    /// A task waits until every urgent record so far is durable. The sender is then used or dropped.
    Sync(oneshot::Sender<()>),
    /// The node must stop with this error.
    Fail(Error),
}

type Inspection = Box<dyn FnOnce(&Node, &mut Tracker) + Send>;

/// What the two ends of a new link have told each other.
pub(crate) struct Handshake {
    /// What the peer is.
    pub(crate) theirs: Link,
    /// What this node said that it is. The link is of no use if that has changed since.
    pub(crate) ours: Link,
    /// How far the peer has known this node's log to be.
    pub(crate) our_log: Option<Mark>,
    /// What a service must run to join the peer, if it can be joined.
    pub(crate) templates: Option<Arc<Templates>>,
}

/// What stays true of a node for as long as its process runs.
#[derive(Clone, Copy)]
pub(crate) struct Me {
    pub(crate) name: Name,
    pub(crate) role: Role,
    pub(crate) has_log: bool,
    pub(crate) has_own_store: bool,
    /// A random number that tells this process from any other.
    pub(crate) process: u64,
}

/// How far a node is between its start and its stop. It only moves forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    /// The node has yet to scan its resource.
    Recovering,
    /// The node serves requests.
    Ready,
    /// The node was told to stop, and is finishing its transactions.
    Draining,
    /// The event loop has ended.
    Stopped,
}

/// The state that all of a node's tasks can read.
pub(crate) struct Shared {
    pub(crate) cluster: Cluster,
    pub(crate) config: Arc<Config>,
    pub(crate) me: Me,
    /// What this node tells its peers about itself. It changes with each new run or log.
    pub(crate) own_link: watch::Receiver<Link>,
    pub(crate) marks: Marks,
    pub(crate) holders: Holders,
    pub(crate) health: Health,
    pub(crate) disks: Disks,
    pub(crate) peers: Peers,
    /// It is `None` in a cluster without TLS.
    pub(crate) keys: Option<Keys>,
    pub(crate) mail: mpsc::Sender<Mail>,
    pub(crate) stage: watch::Sender<Stage>,
    /// The TMs that this node has not yet tried to dial.
    pub(crate) untried: watch::Sender<Vec<Name>>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) console: Console,
    /// It is `None` unless the node exports spans.
    pub(crate) tracer: Option<Tracer>,
    pub(crate) data_dir: PathBuf,
    pub(crate) etcd: watch::Sender<EtcdView>,
}

/// What a TM knows of the log in etcd.
#[derive(Clone, Copy, Default)]
pub(crate) struct EtcdView {
    /// The birth of the newest log in etcd that this TM or another has seen. Two logs in use at
    /// once could decide one transaction both ways, so any older log is treated as lost.
    pub(crate) latest_birth: u64,
    /// How many records the last scan found unsettled. `None` while etcd is not linked.
    pub(crate) unsettled: Option<usize>,
}

impl Shared {
    /// Notes that some TM has used a log in etcd with this birth.
    pub(crate) fn hear_of_etcd_log(&self, birth: u64) {
        self.etcd.send_if_modified(|view| {
            let later = birth > view.latest_birth;
            view.latest_birth = view.latest_birth.max(birth);
            later
        });
    }

    /// Whether this node is a TM whose witness is etcd, and it has no current scan of etcd's
    /// records.
    pub(crate) fn lacks_etcd(&self) -> bool {
        let needs = self.me.role.is_tm() && self.cluster.settings().etcd.is_some();
        needs && self.etcd.borrow().unsettled.is_none()
    }

    /// Why the node is not ready for new work, in words that complete "the node is ...".
    pub(crate) fn why_not_ready(&self) -> Option<&'static str> {
        let stage = *self.stage.borrow();
        match stage {
            Stage::Recovering => Some("starting"),
            Stage::Ready => self.health.why_not_ready(),
            Stage::Draining | Stage::Stopped => Some("stopping"),
        }
    }

    /// The nodes that this one should be linked to, and any others that it is linked to. `links` are the core's,
    /// so this node is among them.
    pub(crate) fn expected_nodes(&self, links: &[Link]) -> Vec<(Name, Role)> {
        let (me, config) = (self.me, &self.config);
        let listed = self.cluster.settings().nodes.iter().map(|node| (node.name, node.role));
        let etcd = config.witnesses.iter().map(|name| (*name, Role::Etcd));
        let expected = listed.chain(etcd).filter(|(name, role)| {
            let both_witness = me.has_log && config.participant_witnesses.contains(name);
            me.role.is_tm() || role.is_tm() || both_witness
        });
        let mut nodes = Vec::new();
        for (name, role) in expected.chain(links.iter().map(|link| (link.peer.name, link.role))) {
            if nodes.iter().all(|(other, _)| *other != name) {
                nodes.push((name, role));
            }
        }
        nodes
    }

    /// How many witnesses of 2PC a TM with these links hears beyond a majority. It is `None` on a participant.
    pub(crate) fn spare_witnesses(&self, links: &[Link]) -> Option<isize> {
        let witnesses = &self.config.witnesses;
        let is_up = |name: &&Name| links.iter().any(|l| l.peer.name == **name && l.log.is_some());
        let up = witnesses.iter().filter(is_up).count();
        self.me.role.is_tm().then(|| up as isize - (witnesses.len() / 2 + 1) as isize)
    }

    /// Puts this node's spans of `id` in the trace that a client or a peer has named, unless that is malformed.
    pub(crate) fn join_trace(&self, id: TxId, traceparent: &str) {
        if let Some(tracer) = &self.tracer
            && let Some(parent) = Parent::parse(traceparent)
        {
            tracer.adopt(id, parent);
        }
    }

    /// Waits until the node is at `stage`, or past it.
    pub(crate) async fn reached(&self, stage: Stage) {
        let _ = self.stage.subscribe().wait_for(|now| *now >= stage).await;
    }

    /// Has the event loop run `look` on the core. Returns `None` if the node has stopped.
    pub(crate) async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> Option<T> {
        self.inspect_with_tracker(|node, _| look(node)).await
    }

    /// Like [`Self::inspect`], for the console.
    pub(crate) async fn inspect_with_tracker<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Node, &mut Tracker) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        let mail = Mail::Inspect(Box::new(|node, tracker| drop(sender.send(look(node, tracker)))));
        self.mail.send(mail).await.ok()?;
        answer.await.ok()
    }
}
