//! The built-in key-value store. It keeps its data in memory, and recovers it from a write-ahead
//! log after a restart.

mod bytes;
mod command;
mod locks;
mod marks;
mod read;
pub mod record;
mod work;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use assent_runtime::storage::{self, Journal, Opened, Owner};
use tokio::sync::Notify;

use self::locks::Locks;
use self::record::{Contents, Prepared, Record};
pub use self::work::StoreWork;
use crate::error::REPAIR;
use crate::{
    BranchId, Cluster, Command, Ending, Error, Found, NewBranch, Output, Resource, Revoker, Setup,
    Vote,
};

/// The built-in durable key-value store. Its data must fit in memory.
///
/// Its commands are `put KEY VALUE`, `get KEY`, `delete KEY`, `expect KEY VALUE` and
/// `add KEY N [min M]`. Each command locks its key until the transaction's outcome. The exception
/// is a branch that runs only `get`, which frees its locks when it votes.
pub struct Store {
    shared: Arc<Shared>,
    id: u64,
}

/// What the store shares with its branches.
struct Shared {
    cluster: Cluster,
    state: Mutex<State>,
    journal: Journal<Record>,
    /// Notified whenever a prepared branch ends, for the reads that wait for one.
    ended: Notify,
}

struct State {
    contents: Contents,
    locks: Locks,
    /// The sequence number of the last record that was appended to the log.
    appended: u64,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Appends a record to the log and applies it. The caller holds the state's lock, so records
    /// are logged in the order in which they take effect. Thus, once a branch's prepare is durable,
    /// so is the end of the branch that held its keys before.
    fn log(&self, state: &mut State, record: Record) {
        state.appended = self.journal.append(&record);
        state.contents.apply(record);
        self.journal.compact_if_due(|write| state.contents.snapshot(write));
    }

    /// Ends `branch` with `record` if it is prepared, and returns whether it was.
    fn end(&self, state: &mut State, branch: BranchId, record: Record) -> bool {
        let Some(age) = state.contents.prepared.get(&branch).map(|p| p.age) else { return false };
        self.log(state, record);
        state.locks.release((age, branch));
        self.ended.notify_waiters();
        true
    }

    /// Waits until the record with this sequence number is durable.
    async fn synced(&self, number: u64) -> Result<(), Error> {
        self.journal.synced(number).await.map_err(Error::stopped)
    }
}

/// Replays the store's log, or creates an empty one. This blocks on the disk.
fn recover(setup: &Setup) -> Result<Store, assent_runtime::Error> {
    let cluster = setup.cluster.clone();
    let owner =
        Owner { format: record::FORMAT, cluster: cluster.settings().name, node: setup.name };
    let mut contents = Contents::default();
    let dir = setup.data_dir.join(record::DIR);
    let mut log = Opened::open(&dir, &cluster, setup.crash.clone(), |record| {
        if let Record::Identity(found, _) = &record {
            found.check(&owner)?;
        }
        contents.apply(record);
        Ok(())
    })?;
    let id = match &contents.identity {
        Some((_, id)) => *id,
        None => {
            tracing::info!("starting an empty store in {}", dir.display());
            let id = assent_runtime::random()?;
            log.write(&[Record::Identity(owner.clone(), id)])?;
            contents.apply(Record::Identity(owner, id));
            id
        }
    };
    // Prepared branches keep their locks across a restart.
    let mut locks = Locks::default();
    for (branch, Prepared { age, writes, reads }) in &contents.prepared {
        locks.acquire((*age, *branch), writes.keys().chain(reads).map(|key| &**key));
    }
    let state = Mutex::new(State { contents, locks, appended: 0 });
    let journal = log.start(&setup.disks)?;
    let shared = Shared { cluster, state, journal, ended: Notify::new() };
    Ok(Store { shared: Arc::new(shared), id })
}

impl Resource for Store {
    type Config = ();
    type Work = StoreWork;

    const IS_IN_MEMORY: bool = true;

    async fn open((): (), setup: &Setup) -> Result<Store, Error> {
        let setup = setup.clone();
        let recovered = tokio::task::spawn_blocking(move || recover(&setup)).await;
        recovered.map_err(|error| Error::fatal(error.to_string()))?.map_err(Error::stopped)
    }

    fn store_id(&self) -> u64 {
        self.id
    }

    async fn begin(&self, branch: &NewBranch) -> Result<StoreWork, Error> {
        Ok(StoreWork {
            store: self.shared.clone(),
            ticket: (branch.age.0, branch.id),
            deadline: branch.deadline,
            writes: BTreeMap::new(),
            guarded: false,
            failure: None,
            prepared: false,
            revoked: None,
        })
    }

    fn revoker(&self, work: &mut StoreWork) -> Option<Revoker> {
        let (store, ticket) = (self.shared.clone(), work.ticket);
        let revoked = work.revoked.insert(Arc::default()).clone();
        Some(Box::new(move || {
            let mut state = store.state();
            revoked.store(true, Ordering::Relaxed);
            state.locks.release(ticket);
        }))
    }

    async fn execute(
        &self,
        work: &mut StoreWork,
        commands: &[Command],
    ) -> Result<Vec<Output>, Error> {
        work.execute(commands).await
    }

    async fn prepare(&self, work: StoreWork) -> Result<Vote, Error> {
        let vote = self.stage(work).await?;
        if let Vote::Yes(_) = vote {
            self.sync_staged().await?;
        }
        Ok(vote)
    }

    async fn stage(&self, mut work: StoreWork) -> Result<Vote, Error> {
        if let Some(failure) = work.failure.take() {
            return Ok(Vote::No(failure));
        }
        if work.writes.is_empty() && !work.guarded {
            return Ok(Vote::ReadOnly);
        }
        let (age, branch) = work.ticket;
        let writes = std::mem::take(&mut work.writes);
        let mut state = self.shared.state();
        let held = state.locks.held(work.ticket).iter();
        let reads = held.filter(|key| !writes.contains_key(*key)).cloned().collect();
        self.shared.log(&mut state, Record::Prepared(branch, Prepared { age, writes, reads }));
        work.prepared = true;
        Ok(Vote::Yes(Vec::new()))
    }

    async fn sync_staged(&self) -> Result<(), Error> {
        let appended = self.shared.state().appended;
        self.shared.journal.sync_soon();
        self.shared.synced(appended).await
    }

    async fn commit(&self, branch: BranchId, _: &[u8]) -> Result<Ending, Error> {
        let mut state = self.shared.state();
        let ended = self.shared.end(&mut state, branch, Record::Committed(branch));
        Ok(if ended || state.contents.committed.contains(&branch) {
            Ending::Applied
        } else if state.contents.forgotten.covers(branch.tx) {
            // The evidence of commits this old has been dropped, so this may be a late repeat.
            Ending::Gone
        } else {
            Ending::Damaged(format!(
                "the store has lost the branch; was it restored from a backup? {REPAIR}"
            ))
        })
    }

    // The record needs no sync. If a crash loses it, the branch comes back as prepared and is
    // aborted again.
    async fn abort(&self, branch: BranchId) -> Result<Ending, Error> {
        let mut state = self.shared.state();
        Ok(if self.shared.end(&mut state, branch, Record::Aborted(branch)) {
            Ending::Done
        } else if state.contents.committed.contains(&branch) {
            Ending::Damaged(format!(
                "the store has committed the branch, but the outcome is abort. {REPAIR}"
            ))
        } else {
            Ending::Gone
        })
    }

    async fn recover(&self) -> Result<Vec<Found>, Error> {
        let (found, appended) = {
            let State { contents, appended, .. } = &*self.shared.state();
            let prepared = contents.prepared.keys().map(|id| Found::Prepared(*id, Vec::new()));
            let committed = contents.committed.iter().map(|id| Found::Committed(*id));
            (prepared.chain(committed).collect(), *appended)
        };
        // The core may count a listed branch as a yes vote, so its record must be durable first.
        self.shared.synced(appended).await?;
        Ok(found)
    }

    async fn forget(&self, branches: &[BranchId]) -> Result<(), Error> {
        self.shared.log(&mut self.shared.state(), Record::Forgotten(branches.to_vec()));
        Ok(())
    }

    // This starts no sync of its own. Commit records become durable with the next prepare's sync,
    // or with the one that the log makes after a short delay.
    async fn sync(&self) -> Result<(), Error> {
        let appended = self.shared.state().appended;
        self.shared.synced(appended).await
    }

    async fn read(&self, command: &Command) -> Result<Output, Error> {
        read::read(&self.shared, command).await
    }

    async fn close(&self) -> Result<(), Error> {
        let shared = self.shared.clone();
        let limit = shared.cluster.settings().timeouts.stall;
        storage::close_within(limit, move || shared.journal.close()).await.map_err(Error::stopped)
    }
}
