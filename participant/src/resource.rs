//! The [`Resource`] trait, through which a participant reaches its data, and the types it uses.

use std::future::Future;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use assent_core::{Name, Stamp, Templates};
use assent_runtime::Disks;
use assent_runtime::crash::Crash;

use crate::{BranchId, Cluster, Command, Ending, Error, Found, Output};

/// The data behind a participant, such as a database. Implement the methods as `async fn`, and test
/// the result with [`conformance`](crate::conformance).
///
/// A *branch* is the part of a transaction that is done in this resource. The participant handles
/// the protocol, including repeated messages, timeouts, takeovers and recovery. The resource has
/// three duties:
///
/// 1. After [`Vote::Yes`], the branch and its locks survive any crash, [`recover`](Self::recover)
///    lists it, and only `commit` or `abort` ends it.
/// 2. [`Vote::No`] is only for a branch that can never be found prepared. When in doubt, as after
///    a broken connection, return an error.
/// 3. `commit` succeeds only on evidence that the branch committed, and keeps that evidence until
///    [`forget`](Self::forget).
///
/// Within one process, calls for the same branch never overlap. But a replica, which is another
/// process that runs the same participant, may repeat `commit` or `abort` at any time. The
/// participant cancels a call that takes longer than `timeouts.max_transaction`. It retries failed
/// calls of `commit`, `abort`, `sync` and `recover`.
pub trait Resource: Sized + Send + Sync + 'static {
    /// What [`open`](Self::open) needs, such as a URL.
    type Config: Send;

    /// A branch that is not yet prepared, such as a connection in a transaction. Dropping it must
    /// roll the branch back.
    type Work: Send + 'static;

    /// Whether the resource never blocks, and has its own [`stage`](Self::stage). The event loop then makes the
    /// calls itself, and all the branches that arrive together share one sync.
    #[doc(hidden)]
    const IS_IN_MEMORY: bool = false;

    /// Opens the resource. An error here keeps the participant from starting, so it should say what
    /// to fix.
    fn open(
        config: Self::Config,
        setup: &Setup,
    ) -> impl Future<Output = Result<Self, Error>> + Send;

    /// Returns a number that identifies the data. It must be the same after a restart and in every
    /// replica, and different if the data was wiped or replaced. A random number that is stored
    /// with the data will do.
    fn store_id(&self) -> u64;

    /// Begins a branch.
    fn begin(&self, branch: &NewBranch) -> impl Future<Output = Result<Self::Work, Error>> + Send;

    /// Begins a branch that will run `commands`. The SQL resources use them to queue branches that
    /// seem to change the same row.
    #[doc(hidden)]
    fn begin_for(
        &self,
        branch: &NewBranch,
        commands: &[Command],
    ) -> impl Future<Output = Result<Self::Work, Error>> + Send {
        let _ = commands;
        self.begin(branch)
    }

    /// Returns a function that frees the branch's locks. The participant calls it if the
    /// transaction aborts or times out while a service still holds the work. Without it, the locks
    /// are freed only when the service drops the work.
    ///
    /// The function must not block. It is called at most once, and only before the work is dropped
    /// or prepared. Later use of the work should fail, and must commit nothing.
    fn revoker(&self, work: &mut Self::Work) -> Option<Revoker> {
        let _ = work;
        None
    }

    /// Returns a function that tells why the resource itself has ended a branch that a service
    /// holds. The service sees only a closed connection, which does not show whether to retry.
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
        async {
            Err(Error::invalid(
                "this participant takes no commands; its service enlists, so call that service \
                 instead",
            ))
        }
    }

    /// Makes the branch durable without committing it. An error means that it is not known
    /// whether the branch is prepared.
    fn prepare(&self, work: Self::Work) -> impl Future<Output = Result<Vote, Error>> + Send;

    /// Like [`prepare`](Self::prepare), but if the resource [is in memory](Self::IS_IN_MEMORY), a yes
    /// counts only once a later call of [`sync_staged`](Self::sync_staged) has returned.
    #[doc(hidden)]
    fn stage(&self, work: Self::Work) -> impl Future<Output = Result<Vote, Error>> + Send {
        self.prepare(work)
    }

    /// Makes every branch that has been staged durable, without delay.
    #[doc(hidden)]
    fn sync_staged(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }

    /// Returns the statements with which a service runs a branch on a connection of its own, if the
    /// resource can be joined. The SQL resources can.
    #[doc(hidden)]
    fn join_templates(&self) -> Option<Templates> {
        None
    }

    /// Returns the receipt of a joined branch, if the service has durably prepared it and this
    /// resource can finish it. An error is never a no, since the service may still prepare it.
    #[doc(hidden)]
    fn look_up_joined(
        &self,
        branch: BranchId,
    ) -> impl Future<Output = Result<Vec<u8>, Error>> + Send {
        let _ = branch;
        async { Err(Error::invalid("this participant cannot be joined")) }
    }

    /// Like [`commit`](Self::commit), but a joined branch that is prepared stays so, and is
    /// damaged. It may be the service's second prepare (rule J8 in docs/protocol.md).
    #[doc(hidden)]
    fn commit_unless_joined(
        &self,
        branch: BranchId,
        receipt: &[u8],
    ) -> impl Future<Output = Result<Ending, Error>> + Send {
        self.commit(branch, receipt)
    }

    /// Commits a prepared branch, or confirms that it has already committed. `receipt` holds the
    /// bytes that came with the branch's [`Vote::Yes`] or from [`recover`](Self::recover).
    fn commit(
        &self,
        branch: BranchId,
        receipt: &[u8],
    ) -> impl Future<Output = Result<Ending, Error>> + Send;

    /// Rolls a branch back. The branch may be prepared, already finished, or unknown to the
    /// resource.
    fn abort(&self, branch: BranchId) -> impl Future<Output = Result<Ending, Error>> + Send;

    /// Lists this participant's prepared branches, and the commits whose evidence it keeps. The
    /// participant calls it at start-up and then every few seconds. It must return an error rather
    /// than an incomplete list.
    fn recover(&self) -> impl Future<Output = Result<Vec<Found>, Error>> + Send;

    /// Drops the evidence of commits that are settled, which means that no node needs it any
    /// longer.
    fn forget(&self, branches: &[BranchId]) -> impl Future<Output = Result<(), Error>> + Send {
        let _ = branches;
        async { Ok(()) }
    }

    /// Waits until every commit that returned [`Ending::Applied`] is durable. Implement it only if
    /// your `commit` can return `Applied`.
    fn sync(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async { Err(Error::fatal("a resource that returns Ending::Applied must implement `sync`")) }
    }

    /// Reads committed data outside any transaction, for `assent get` and `assent scan`.
    fn read(&self, command: &Command) -> impl Future<Output = Result<Output, Error>> + Send {
        let _ = command;
        async {
            Err(Error::invalid(
                "this participant has no reads outside a transaction: read within one",
            ))
        }
    }

    /// Closes the resource when the participant stops cleanly. Prepared branches must stay
    /// prepared.
    fn close(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }
}

/// A function that frees the locks of an enlisted branch. See [`Resource::revoker`].
pub type Revoker = Box<dyn FnOnce() + Send>;

/// A function that tells why the resource ended a branch, if it did. See
/// [`Resource::interruption`].
pub(crate) type Interruption = Box<dyn Fn() -> Option<Error> + Send + Sync>;

/// A resource's answer to [`Resource::prepare`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Vote {
    /// The branch is durably prepared. The bytes are a *receipt*, which the resource gets back in
    /// [`Resource::commit`] so that it can look the branch up. It has 0 to 256 bytes.
    Yes(Vec<u8>),
    /// The branch changed nothing and is over; it needs no `commit` or `abort`.
    ReadOnly,
    /// The branch is rolled back, and was never prepared.
    No(Error),
}

/// Describes the participant that a resource is being opened for.
///
/// If other programs share the data, put the cluster's name and the participant's name in the ids
/// that you store, so that [`Resource::recover`] can list only this participant's branches.
#[derive(Clone, Debug)]
pub struct Setup {
    pub(crate) cluster: Cluster,
    pub(crate) name: Name,
    pub(crate) data_dir: PathBuf,
    /// The crash point that a test has armed, if any.
    pub(crate) crash: Option<Arc<Crash>>,
    /// Measures the built-in store's syncs.
    pub(crate) disks: Disks,
}

impl Setup {
    /// The cluster that the participant belongs to.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The participant's name: at most 32 ASCII letters, digits, `-`, `_` and `.`.
    pub fn name(&self) -> &str {
        self.name.as_str()
    }

    /// A folder for the resource's files, if it has any. The folder may not exist yet. Its
    /// subfolder `log` is reserved for the participant.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }
}

/// Describes the branch that [`Resource::begin`] is to begin.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct NewBranch {
    /// The branch's id.
    pub id: BranchId,
    /// The age of the branch's transaction, for avoiding deadlocks.
    pub age: Age,
    /// The time at which the transaction times out. No wait for a lock should last beyond it.
    pub deadline: Instant,
}

/// A transaction's age, which orders transactions in the same way on every participant. The lesser
/// value is the older transaction. If every branch waits only for older transactions, no deadlock
/// can form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Age(pub(crate) Stamp);
