//! The trait that puts any data under Assent's transactions.

use std::future::Future;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use assent_core::{Name, Stamp};
use assent_runtime::SyncTimer;
use assent_runtime::crash::Crash;

use crate::{BranchId, Cluster, Command, Ending, Error, Found, Output};

/// What holds a participant's data. Implement the methods as `async fn`.
///
/// The participant handles the protocol: repeats, timeouts, takeovers and recovery. A resource
/// has three duties:
///
/// 1. After [`Vote::Yes`], the branch and its locks survive any crash, [`recover`](Self::recover)
///    lists it, and only `commit` or `abort` ends it.
/// 2. [`Vote::No`] is only for a branch that can never be found prepared. When in doubt, as after
///    a broken connection, return an error.
/// 3. `commit` succeeds only on evidence that the branch committed, and keeps that evidence until
///    [`forget`](Self::forget).
///
/// One process's calls for one branch never overlap, but a replica may repeat `commit` or `abort`
/// at any time. A call that outlasts `timeouts.max_transaction` is dropped. Failed calls of
/// `commit`, `abort`, `sync` and `recover` are tried again.
pub trait Resource: Sized + Send + Sync + 'static {
    /// What [`open`](Self::open) needs, such as a URL.
    type Config: Send;

    /// A branch that is not yet prepared, such as a connection in a transaction. Dropping it must
    /// roll the branch back.
    type Work: Send + 'static;

    /// Opens the resource. An error here stops the start, so it should name the fix.
    fn open(
        config: Self::Config,
        setup: &Setup,
    ) -> impl Future<Output = Result<Self, Error>> + Send;

    /// The identity of the data: the same after a restart and for replicas, and another if the
    /// data was lost. A random number that is stored with the data will do.
    fn store_id(&self) -> u64;

    /// Begins a branch.
    fn begin(&self, branch: &NewBranch) -> impl Future<Output = Result<Self::Work, Error>> + Send;

    /// Begins a branch that will run `commands`.
    #[doc(hidden)]
    fn begin_for(
        &self,
        branch: &NewBranch,
        commands: &[Command],
    ) -> impl Future<Output = Result<Self::Work, Error>> + Send {
        let _ = commands;
        self.begin(branch)
    }

    /// Returns a way to free the locks of a branch whose transaction aborts, or runs out of time,
    /// while a service still holds its work. Without one, they are freed when the service lets go.
    ///
    /// The function must not block. It is called at most once, and only before the work is dropped
    /// or prepared. Later use of the work should fail, and must commit nothing.
    fn revoker(&self, work: &mut Self::Work) -> Option<Revoker> {
        let _ = work;
        None
    }

    /// Returns a way to learn why the resource itself has ended a branch that a service holds. The
    /// service only sees a closed connection, which says nothing true about whether to retry.
    #[doc(hidden)]
    fn interruption(&self, work: &Self::Work) -> Option<Interruption> {
        let _ = work;
        None
    }

    /// Runs a client's commands, and returns one output for each. An error aborts the transaction.
    fn execute(
        &self,
        work: &mut Self::Work,
        commands: &[Command],
    ) -> impl Future<Output = Result<Vec<Output>, Error>> + Send {
        let _ = (work, commands);
        async { Err(Error::invalid("this participant takes no commands; its service enlists")) }
    }

    /// Makes the branch durable without committing it. An error means that it is not known
    /// whether the branch is prepared.
    fn prepare(&self, work: Self::Work) -> impl Future<Output = Result<Vote, Error>> + Send;

    /// Commits a prepared branch, or finds out that it already was. `receipt` is its vote's.
    fn commit(
        &self,
        branch: BranchId,
        receipt: &[u8],
    ) -> impl Future<Output = Result<Ending, Error>> + Send;

    /// Rolls back a branch, which may be prepared, already over, or unknown.
    fn abort(&self, branch: BranchId) -> impl Future<Output = Result<Ending, Error>> + Send;

    /// Lists this participant's prepared branches, and the commits whose evidence it keeps. It is
    /// called at the start and every few seconds. If it cannot list all, it must fail.
    fn recover(&self) -> impl Future<Output = Result<Vec<Found>, Error>> + Send;

    /// Drops the evidence of commits that are settled.
    fn forget(&self, branches: &[BranchId]) -> impl Future<Output = Result<(), Error>> + Send {
        let _ = branches;
        async { Ok(()) }
    }

    /// Waits until every commit that returned [`Ending::Applied`] is durable. Only a resource that
    /// returns that needs this.
    fn sync(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async { Err(Error::fatal("a resource that returns Ending::Applied must implement `sync`")) }
    }

    /// Reads committed data outside any transaction, for `assent get` and `assent scan`.
    fn read(&self, command: &Command) -> impl Future<Output = Result<Output, Error>> + Send {
        let _ = command;
        async { Err(Error::invalid("this participant has no reads outside a transaction")) }
    }

    /// Closes the resource at a clean stop. Prepared branches stay prepared.
    fn close(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }
}

/// What [`Resource::revoker`] returns.
pub type Revoker = Box<dyn FnOnce() + Send>;

/// What [`Resource::interruption`] returns.
pub(crate) type Interruption = Box<dyn Fn() -> Option<Error> + Send + Sync>;

/// A resource's answer to [`Resource::prepare`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Vote {
    /// Durably prepared. The receipt, of at most 256 bytes and possibly empty, comes back in
    /// [`Resource::commit`].
    Yes(Vec<u8>),
    /// The branch changed nothing and is over; it needs no `commit` or `abort`.
    ReadOnly,
    /// The branch is rolled back, and was never prepared.
    No(Error),
}

/// Whom a resource is opened for. Put both names in ids that other programs can see, so that
/// [`Resource::recover`] lists only this participant's branches.
#[derive(Clone, Debug)]
pub struct Setup {
    pub(crate) cluster: Cluster,
    pub(crate) name: Name,
    pub(crate) data_dir: PathBuf,
    pub(crate) crash: Option<Arc<Crash>>,
    pub(crate) sync_timer: SyncTimer,
}

impl Setup {
    /// The cluster.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The participant's name: at most 32 ASCII letters, digits, `-`, `_` and `.`.
    pub fn name(&self) -> &str {
        self.name.as_str()
    }

    /// A folder for the resource's files, if it has any. It may not exist yet, and its subfolder
    /// `log` is taken.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }
}

/// A branch to begin.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct NewBranch {
    /// Its id.
    pub id: BranchId,
    /// Its transaction's age.
    pub age: Age,
    /// When its time runs out. No wait for a lock should last longer.
    pub deadline: Instant,
}

/// Orders transactions alike on every participant; the lesser is the older. If a branch waits
/// only for older ones, there is no deadlock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Age(pub(crate) Stamp);
