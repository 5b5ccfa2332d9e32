//! The participant node, as a handle for the program that embeds it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use assent_core::{CauseKind, Command, Name, Role};
use assent_runtime::{Reader, Running, Starting};
use futures_util::FutureExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{timeout, timeout_at};
use tonic::Status;

use crate::host::{Errand, ResourceHost};
use crate::{Age, BoxError, Branch, Cluster, Error, NewBranch, Resource, Setup, TxId};

/// A running participant. Clones share it, and it begins to stop when the last is dropped.
///
/// Under 2PC it needs no port, no disk of its own and no entry in the cluster file, and several
/// processes may run it at once over the same data. With an `address` in the cluster file it is
/// also a witness, which 3PC needs; it then keeps a log and runs as one process.
pub struct Participant<R: Resource> {
    resource: Arc<R>,
    errands: mpsc::UnboundedSender<Errand<R::Work>>,
    running: Arc<Running>,
}

/// The less common choices of [`Participant::start_with`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Where a witness's log, and the built-in store, are kept. By default it is the node's
    /// `data_dir`, or `assent-data/CLUSTER/NAME` beside the cluster file.
    pub data_dir: Option<PathBuf>,
    /// A file to append the participant's events to, for `assent check`.
    pub history: Option<PathBuf>,
}

/// A resource that is open, and its running node.
pub(crate) type Launched<R> =
    (Arc<R>, mpsc::UnboundedSender<Errand<<R as Resource>::Work>>, Running);

pub(crate) async fn launch<R: Resource>(
    cluster: &Cluster,
    name: Name,
    starting: Starting,
    config: R::Config,
) -> Result<Launched<R>, Error> {
    let data_dir = starting.data_dir().to_owned();
    let (crash, sync_timer) = (starting.crash(), starting.sync_timer());
    let setup = Setup { cluster: cluster.clone(), name, data_dir, crash, sync_timer };
    let resource = Arc::new(R::open(config, &setup).await?);
    let host = ResourceHost::new(resource.clone(), cluster.settings());
    let errands = host.errands();
    let reader = reader(&resource, cluster.settings().timeouts.max_transaction);
    let running = starting.start(Some((resource.store_id(), Box::new(host), reader))).await;
    Ok((resource, errands, running.map_err(Error::stopped)?))
}

fn reader<R: Resource>(resource: &Arc<R>, limit: Duration) -> Reader {
    let resource = resource.clone();
    Arc::new(move |command: Command| {
        let resource = resource.clone();
        let read = async move {
            let late = |_| Status::deadline_exceeded("the resource did not answer in time");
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
    /// Nodes may start in any order, so it does not fail for a TM that is down.
    pub async fn start(
        cluster: &Cluster,
        name: &str,
        config: impl Into<R::Config>,
    ) -> Result<Self, Error> {
        Participant::start_with(cluster, name, config, Options::default()).await
    }

    /// [`start`](Self::start), with options.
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
        let (resource, errands, running) =
            launch::<R>(cluster, name, starting.map_err(Error::stopped)?, config.into()).await?;
        running.connected().await;
        Ok(Participant { resource, errands, running: Arc::new(running) })
    }

    /// Opens a new branch of transaction `id`, for the caller to work in. It is refused once the
    /// transaction's commit or abort has begun.
    ///
    /// Each call gives a separate branch, which does not see the others' changes and can block on
    /// their locks. Do one transaction's work on one resource in one branch.
    pub async fn enlist(&self, id: TxId) -> Result<Branch<R>, Error> {
        let (sender, answer) = oneshot::channel();
        let _ = self.errands.send(Errand::Enlist(id, sender));
        let lease = answer.await.unwrap_or_else(|_| Err("the participant has stopped".into()));
        let mut lease =
            lease.map_err(|reason| Error::unavailable(format!("cannot join {id}: {reason}")))?;
        let branch = NewBranch { id: lease.id, age: Age(id.stamp()), deadline: lease.deadline };
        let begun = timeout_at(branch.deadline.into(), self.resource.begin(&branch)).await;
        let late = |_| Err(Error::new(CauseKind::Timeout, "the branch did not begin in time"));
        match begun.unwrap_or_else(late) {
            Ok(work) => Ok(Branch::new(&*self.resource, lease, work)),
            Err(error) => {
                lease.failure = Some(error.clone());
                Err(error)
            }
        }
    }

    /// [Enlists](Self::enlist), runs `work` in the branch, and hands it back.
    ///
    /// An error aborts the transaction and becomes its cause: an [`Error`] or a database
    /// driver's keeps its kind, and any other is [rejected](Error::rejected).
    ///
    /// If the transaction aborts or runs out of time
    /// meanwhile, `work` is cancelled.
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

    /// The resource.
    pub fn resource(&self) -> &R {
        &self.resource
    }

    /// Stops cleanly: takes no new branch, and waits up to `timeouts.stop` for the others to end.
    /// One that is still prepared then is finished after a restart, or by a replica.
    pub async fn stop(&self) -> Result<(), Error> {
        self.running.stop();
        self.stopped().await
    }

    /// Waits until the participant has stopped. An error says why it could not go on.
    pub async fn stopped(&self) -> Result<(), Error> {
        self.running.stopped().await.map_err(Error::stopped)
    }
}

impl<R: Resource> Clone for Participant<R> {
    fn clone(&self) -> Self {
        Participant {
            resource: self.resource.clone(),
            errands: self.errands.clone(),
            running: self.running.clone(),
        }
    }
}
