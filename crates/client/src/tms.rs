//! Keeping a session with every TM, and choosing among them.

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

struct Tm {
    name: Name,
    number: u32,
    role: Role,
    /// Or why there is none.
    session: Result<Arc<Session>, Failure>,
}

pub(crate) struct Tms {
    tms: watch::Receiver<Vec<Tm>>,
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
            session: Err(Failure::passing("no answer")),
        };
        let (sender, tms) = watch::channel(nodes().map(tm).collect());
        let mut tasks = JoinSet::new();
        for (at, node) in nodes().enumerate() {
            tasks.spawn(keep(cluster.clone(), node.clone(), at, sender.clone()));
        }
        // Clients that run one transaction each must not all begin at the first coordinator.
        let turn = AtomicUsize::new(RandomState::new().hash_one(()) as usize);
        Tms { tms, turn, _tasks: tasks }
    }

    /// The TMs that are connected, best first: the owner of `id`, then the coordinators in turn,
    /// then the backups.
    pub(crate) fn connected(&self, id: Option<TxId>) -> Vec<(Name, Arc<Session>)> {
        let tms = self.tms.borrow();
        let mut up: Vec<&Tm> = tms.iter().filter(|tm| tm.session.is_ok()).collect();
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
        up.into_iter().filter_map(|tm| Some((tm.name, tm.session.as_ref().ok()?.clone()))).collect()
    }

    /// The same, waiting until `deadline` for one to connect. The error says why none has.
    pub(crate) async fn reach(
        &self,
        id: Option<TxId>,
        deadline: Instant,
    ) -> Result<Vec<(Name, Arc<Session>)>, Failure> {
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
                return Err(Failure::passing(reason));
            }
        }
    }
}

async fn keep(cluster: Cluster, node: NodeSettings, at: usize, tms: watch::Sender<Vec<Tm>>) {
    let mut failures = 0u32;
    loop {
        let opened = timeout(cluster.settings().timeouts.connect, Session::open(&cluster, &node));
        match opened.await.unwrap_or_else(|_| Err(Failure::passing("no answer"))) {
            Ok((session, replies)) => {
                failures = 0;
                tms.send_modify(|tms| tms[at].session = Ok(session.clone()));
                let reason = Failure::passing(session.read(replies).await);
                tms.send_modify(|tms| tms[at].session = Err(reason));
                session.close();
            }
            Err(reason) => {
                failures = failures.saturating_add(1);
                tms.send_modify(|tms| tms[at].session = Err(reason));
            }
        }
        sleep(pause(&cluster, failures)).await;
    }
}
