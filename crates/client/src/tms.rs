//! Keeps a session open with every TM, and chooses which TM a request goes to.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use assent_cluster::dial::{Failure, pause};
use assent_cluster::settings::NodeSettings;
use assent_core::Role;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::session::Session;
use crate::{Cluster, Name, TxId};

/// A TM of the cluster file, connected or not.
struct Tm {
    name: Name,
    /// The hash of the name, which every id that this TM issues contains.
    number: u32,
    role: Role,
    /// The open session, or the reason why there is none.
    session: Result<Arc<Session>, Failure>,
}

/// A TM that had an open session when it was chosen.
pub(crate) struct ConnectedTm {
    pub(crate) name: Name,
    number: u32,
    role: Role,
    pub(crate) session: Arc<Session>,
}

/// All the TMs of a cluster. A background task for each one keeps it connected.
pub(crate) struct Tms {
    tms: watch::Receiver<Vec<Tm>>,
    /// A counter that spreads new transactions over the coordinators, round robin.
    turn: AtomicUsize,
    /// Dropping this ends the sessions.
    _tasks: JoinSet<()>,
}

impl Tms {
    pub(crate) fn connect(cluster: &Cluster) -> Tms {
        let nodes = || cluster.settings().tms();
        let tm = |node: &NodeSettings| Tm {
            name: node.name,
            number: node.name.number(),
            role: node.role,
            session: Err(Failure::transient("no answer")),
        };
        let (sender, tms) = watch::channel(nodes().map(tm).collect());
        let mut tasks = JoinSet::new();
        for (at, node) in nodes().enumerate() {
            tasks.spawn(keep_connected(cluster.clone(), node.clone(), at, sender.clone()));
        }
        // The counter starts at random. Otherwise, clients that run only one transaction each would
        // all use the first coordinator.
        let turn = AtomicUsize::new(RandomState::new().hash_one(()) as usize);
        Tms { tms, turn, _tasks: tasks }
    }

    /// Returns the connected TMs, best first: the TM that issued `id`, then the coordinators, then
    /// the backup TMs. Without an id, the coordinators take turns to be first.
    pub(crate) fn connected(&self, id: Option<TxId>) -> Vec<ConnectedTm> {
        let connected = |&Tm { name, number, role, ref session }: &Tm| {
            Some(ConnectedTm { name, number, role, session: session.as_ref().ok()?.clone() })
        };
        let mut up: Vec<ConnectedTm> = self.tms.borrow().iter().filter_map(connected).collect();
        up.sort_by_key(|tm| tm.role);
        let coordinators = up.partition_point(|tm| tm.role == Role::Coordinator);
        match id {
            Some(id) => up.sort_by_key(|tm| tm.number != id.stamp().node),
            None if coordinators > 1 => {
                let turn = self.turn.fetch_add(1, Ordering::Relaxed);
                up[..coordinators].rotate_left(turn % coordinators);
            }
            None => {}
        }
        up
    }

    /// Like `connected`, but waits until `deadline` for at least one TM, so the list is never
    /// empty. It gives up early if every TM refuses the credential.
    pub(crate) async fn reach(
        &self,
        id: Option<TxId>,
        deadline: Instant,
    ) -> Result<Vec<ConnectedTm>, Failure> {
        let mut tms = self.tms.clone();
        loop {
            tms.mark_unchanged();
            let connected = self.connected(id);
            if !connected.is_empty() {
                return Ok(connected);
            }
            let is_denial = |tm: &Tm| tm.session.as_ref().is_err_and(|failure| failure.denied);
            let all_deny = tms.borrow().iter().all(is_denial);
            if all_deny || !matches!(timeout_at(deadline, tms.changed()).await, Ok(Ok(()))) {
                let tms = tms.borrow();
                let why = |tm: &Tm| Some(format!("{}: {}", tm.name, tm.session.as_ref().err()?));
                if let Some(reason) = tms.iter().find(|tm| is_denial(tm)).and_then(why) {
                    return Err(Failure { reason, denied: true });
                }
                let reasons = tms.iter().filter_map(why).collect::<Vec<_>>().join("; ");
                let reason = format!("no TM is in reach ({reasons}): is the cluster running?");
                return Err(Failure::transient(reason));
            }
        }
    }
}

/// Keeps a session open with `node`, reconnecting for ever, and publishes it in `tms[at]`.
async fn keep_connected(
    cluster: Cluster,
    node: NodeSettings,
    at: usize,
    tms: watch::Sender<Vec<Tm>>,
) {
    let mut failures = 0u32;
    loop {
        let opened = timeout(cluster.settings().timeouts.connect, Session::open(&cluster, &node));
        match opened.await.unwrap_or_else(|_| Err(Failure::transient("no answer"))) {
            Ok((session, replies)) => {
                failures = 0;
                tms.send_modify(|tms| tms[at].session = Ok(session.clone()));
                let reason = session.read(replies).await;
                tms.send_modify(|tms| tms[at].session = Err(Failure::transient(&reason)));
                session.close(reason);
            }
            Err(reason) => {
                failures = failures.saturating_add(1);
                tms.send_modify(|tms| tms[at].session = Err(reason));
            }
        }
        sleep(pause(&cluster, failures)).await;
    }
}
