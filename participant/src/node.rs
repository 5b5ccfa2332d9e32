//! Starts a participant node, and gives the program that embeds it a handle.

use std::any::TypeId;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use assent_core::{CauseKind, Command, Name, Role};
use assent_runtime::{Hosted, Reader, Running, Starting};
use futures_util::FutureExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{timeout, timeout_at};
use tonic::Status;

use crate::host::{Request, ResourceHost};
use crate::{Age, BoxError, Branch, Cluster, Error, NewBranch, Resource, Setup, Store, TxId};

/// A handle to a running participant. Clones share the participant, which begins to stop when the
/// last clone is dropped.
///
/// Under 2PC a participant needs no port, no disk of its own and no entry in the cluster file, and
/// several processes may run it at once over the same data. If the cluster file gives it an
/// `address`, it is also a witness: a node that stores outcomes. A witness keeps a log and runs as
/// one process. 3PC requires every participant to be a witness.
pub struct Participant<R: Resource> {
    resource: Arc<R>,
    requests: mpsc::UnboundedSender<Request<R::Work>>,
    running: Arc<Running>,
}

/// Less common settings, for [`Participant::start_with`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The folder for a witness's log and for the built-in store. The default is the node's
    /// `data_dir`, or else `assent-data/CLUSTER/NAME` beside the cluster file.
    pub data_dir: Option<PathBuf>,
    /// A file to append the participant's events to, for `assent check`.
    pub history: Option<PathBuf>,
}

/// An open resource and the node that runs over it.
pub(crate) struct Launched<R: Resource> {
    resource: Arc<R>,
    requests: mpsc::UnboundedSender<Request<R::Work>>,
    pub(crate) running: Running,
}

/// Opens the resource and starts the node's event loop.
pub(crate) async fn launch<R: Resource>(
    cluster: &Cluster,
    name: Name,
    starting: Starting,
    config: R::Config,
) -> Result<Launched<R>, Error> {
    let data_dir = starting.data_dir().to_owned();
    let crash = starting.crash();
    let disks = starting.disks();
    let setup = Setup { cluster: cluster.clone(), name, data_dir, crash, disks };
    let resource = Arc::new(R::open(config, &setup).await?);
    let host = ResourceHost::new(resource.clone(), cluster.settings());
    let requests = host.requests();
    let reader = reader(&resource, cluster.settings().timeouts.max_transaction);
    let has_own_store = TypeId::of::<R>() == TypeId::of::<Store>();
    let store = resource.store_id();
    let templates = resource.join_templates();
    let hosted = Hosted { store, has_own_store, templates, host: Box::new(host), reader };
    let running = starting.start(Some(hosted)).await;
    Ok(Launched { resource, requests, running: running.map_err(Error::stopped)? })
}

/// Returns the function that answers clients' reads outside a transaction.
fn reader<R: Resource>(resource: &Arc<R>, limit: Duration) -> Reader {
    let resource = resource.clone();
    Arc::new(move |command: Command| {
        let resource = resource.clone();
        let read = async move {
            let late =
                |_| Status::deadline_exceeded("the resource did not answer in time: try again");
            timeout(limit, resource.read(&command)).await.map_err(late)?.map_err(
                |error| match error.kind() {
                    CauseKind::Invalid => Status::invalid_argument(error.to_string()),
                    _ => Status::unavailable(error.to_string()),
                },
            )
        };
        read.boxed()
    })
}

impl<R: Resource> Participant<R> {
    /// Opens the resource, starts the participant `name` and recovers its prepared branches.
    ///
    /// Nodes may start in any order, so this does not fail if a transaction manager is down.
    pub async fn start(
        cluster: &Cluster,
        name: &str,
        config: impl Into<R::Config>,
    ) -> Result<Self, Error> {
        Participant::start_with(cluster, name, config, Options::default()).await
    }

    /// Does the same as [`start`](Self::start), with the given options.
    pub async fn start_with(
        cluster: &Cluster,
        name: &str,
        config: impl Into<R::Config>,
        options: Options,
    ) -> Result<Self, Error> {
        let name = name.parse::<Name>().map_err(|error| Error::invalid(error.to_string()))?;
        let Options { data_dir, history } = options;
        let options = assent_runtime::Options { data_dir, history, ..Default::default() };
        let starting = Starting::new(cluster, name, Role::Participant, options).await;
        let Launched { resource, requests, running } =
            launch::<R>(cluster, name, starting.map_err(Error::stopped)?, config.into()).await?;
        running.connected().await;
        Ok(Participant { resource, requests, running: Arc::new(running) })
    }

    /// Opens a new branch of transaction `id` for the caller to work in. This fails once the
    /// transaction has begun to commit or abort.
    ///
    /// Each call opens a separate branch, which does not see the other branches' changes and can
    /// block on their locks. So do all of a transaction's work on this resource in one branch.
    pub async fn enlist(&self, id: TxId) -> Result<Branch<R>, Error> {
        let (sender, answer) = oneshot::channel();
        let _ = self.requests.send(Request::Enlist(id, sender));
        let lease = answer.await.unwrap_or_else(|_| Err(crate::error::STOPPED.into()));
        let mut lease =
            lease.map_err(|reason| Error::unavailable(format!("cannot join {id}: {reason}")))?;
        let branch = NewBranch { id: lease.id, age: Age(id.stamp()), deadline: lease.deadline };
        let begun = timeout_at(branch.deadline.into(), self.resource.begin(&branch)).await;
        let late = |_| {
            Err(Error::new(
                CauseKind::Timeout,
                "the branch did not begin in time: check that the resource is up and not \
                 overloaded",
            ))
        };
        match begun.unwrap_or_else(late) {
            Ok(work) => Ok(Branch::new(&*self.resource, lease, work)),
            Err(error) => {
                lease.failure = Some(error.clone());
                Err(error)
            }
        }
    }

    /// [Enlists](Self::enlist) a branch, runs `work` in it, and then calls [`Branch::done`].
    ///
    /// If `work` returns an error, the transaction aborts with that error as its cause. An
    /// [`Error`] or a SQL driver's error keeps its kind, and any other counts as
    /// [rejected](Error::rejected).
    ///
    /// If the transaction aborts or times out while `work` is running, `work` is cancelled.
    pub async fn within<T>(
        &self,
        id: TxId,
        work: impl AsyncFnOnce(&mut R::Work) -> Result<T, BoxError>,
    ) -> Result<T, Error> {
        let mut branch = self.enlist(id).await?;
        let aborted = branch.aborted();
        let result = tokio::select! {
            biased;
            error = aborted => Err(error),
            result = work(&mut branch) => result.map_err(|e| branch.cause(Error::from_any(e))),
        };
        match result {
            Ok(value) => branch.done().await.map(|()| value),
            Err(error) => {
                branch.fail(error.clone());
                Err(error)
            }
        }
    }

    /// The resource that this participant runs over.
    pub fn resource(&self) -> &R {
        &self.resource
    }

    /// Stops the participant cleanly. It refuses new branches, and waits up to `timeouts.stop` for
    /// its current ones to end. A branch that is still prepared after that is finished after a
    /// restart, or by a replica.
    pub async fn stop(&self) -> Result<(), Error> {
        self.running.stop();
        self.stopped().await
    }

    /// Waits until the participant has stopped. It returns an error if a failure stopped it.
    pub async fn stopped(&self) -> Result<(), Error> {
        self.running.stopped().await.map_err(Error::stopped)
    }
}

impl<R: Resource> Clone for Participant<R> {
    fn clone(&self) -> Self {
        Participant {
            resource: self.resource.clone(),
            requests: self.requests.clone(),
            running: self.running.clone(),
        }
    }
}
