//! The logs that a node keeps on disk.
//!
//! [`Opened`] and [`Journal`] add typed records to the write-ahead log of `assent-wal`. A witness
//! uses them for its log, and the built-in store uses them for its data.

use std::marker::PhantomData;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use assent_cluster::Cluster;
use assent_core::Name;
use assent_wal::{Batch, Faults, FsDisk, Log, Writer};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};

use crate::crash::Crash;
use crate::{Disks, Error};

/// A channel that reports how many records are durable, or the error that stopped the log.
pub type Durable = watch::Receiver<Result<u64, Error>>;

/// A log that has been replayed, but whose writer thread has not started. Its writes block.
pub struct Opened<R> {
    log: Log<FsDisk>,
    cluster: Cluster,
    records: PhantomData<fn(R)>,
}

/// A log of records of type `R`, which a separate thread writes and syncs.
pub struct Journal<R> {
    writer: Writer,
    durable: Durable,
    records: PhantomData<fn(R)>,
}

pub(crate) fn encode<R: Serialize>(record: &R) -> Vec<u8> {
    let buffer = Vec::with_capacity(192);
    postcard::to_extend(record, buffer).expect("a record has only types that postcard encodes")
}

/// Decodes one record from its stored bytes.
pub fn decode<R: DeserializeOwned>(bytes: &[u8]) -> Result<R, String> {
    postcard::from_bytes(bytes)
        .map_err(|error| format!("a record is unreadable ({error}); did a newer Assent write it?"))
}

impl<R: Serialize + DeserializeOwned> Opened<R> {
    /// Locks the log in `dir` and passes each of its records to `replay`. Creates the log if there
    /// is none.
    pub fn open(
        dir: &Path,
        cluster: &Cluster,
        crash: Option<Arc<Crash>>,
        mut replay: impl FnMut(R) -> Result<(), String>,
    ) -> Result<Self, Error> {
        let storage = &cluster.settings().storage;
        let options = assent_wal::Options {
            segment_bytes: storage.segment_bytes,
            compact_after_bytes: storage.compact_after_bytes,
            faults: crash.map(|crash| crash as Arc<dyn Faults>),
        };
        let log = Log::open(FsDisk::open(dir)?, options, |bytes| replay(decode(bytes)?))?;
        if log.recovered().torn_tail.is_some() {
            tracing::warn!("cut an unfinished write from the end of {}", dir.display());
        }
        Ok(Opened { log, cluster: cluster.clone(), records: PhantomData })
    }

    /// Writes and syncs `records`. After a crash, the log has either all of them or none.
    pub fn write(&mut self, records: &[R]) -> Result<(), Error> {
        let mut batch = Batch::default();
        records.iter().for_each(|record| batch.push(&encode(record)));
        Ok(self.log.write(&batch)?)
    }

    /// Starts the writer thread, and has `disks` watch it.
    pub fn start(self, disks: &Disks) -> Result<Journal<R>, Error> {
        let (sender, durable) = watch::channel(Ok(0));
        let lazy = self.cluster.settings().timeouts.lazy_sync;
        let writer = Writer::spawn(self.log, lazy, move |synced| {
            let _ = sender.send(synced.map_err(Error::from));
        })?;
        disks.watch(&writer);
        Ok(Journal { writer, durable, records: PhantomData })
    }
}

impl<R: Serialize> Journal<R> {
    /// Appends a record and returns its number. The record becomes durable with the next sync.
    pub fn append(&self, record: &R) -> u64 {
        // Most records fit on the stack.
        match postcard::to_slice(record, &mut [0; 256]) {
            Ok(bytes) => self.writer.append(bytes),
            Err(_) => self.writer.append(&encode(record)),
        }
    }

    /// Asks the writer thread to sync all appended records now. It does not wait for the sync.
    pub fn sync_soon(&self) {
        self.writer.sync_soon();
    }

    /// Waits until record `number` is durable.
    pub async fn synced(&self, number: u64) -> Result<(), Error> {
        let mut durable = self.durable.clone();
        match durable.wait_for(|state| state.as_ref().map_or(true, |at| *at >= number)).await {
            Ok(state) => state.clone().map(drop),
            Err(_) => Err(Error("the log is closed".into())),
        }
    }

    /// Replaces all earlier records with a snapshot, if the log has grown enough. `state` must
    /// write records that rebuild the current state.
    pub fn compact_if_due(&self, state: impl FnOnce(&mut dyn FnMut(R))) {
        if self.writer.wants_snapshot() {
            let mut batch = Batch::default();
            state(&mut |record| batch.push(&encode(&record)));
            self.writer.snapshot(batch);
        }
    }

    pub(crate) fn durable(&self) -> Durable {
        self.durable.clone()
    }

    pub(crate) fn backlog_bytes(&self) -> usize {
        self.writer.backlog_bytes()
    }

    /// Syncs the appended records, and ends the writer thread. It blocks, so a task uses [`close_within`].
    pub fn close(&self) -> Result<(), Error> {
        Ok(self.writer.close()?)
    }
}

/// Runs `close` on a thread of its own, and gives up on it after `limit`. It must keep the journal alive,
/// because dropping a journal blocks too.
pub async fn close_within(
    limit: Duration,
    close: impl FnOnce() -> Result<(), Error> + Send + 'static,
) -> Result<(), Error> {
    let (sender, closed) = oneshot::channel();
    let thread = std::thread::Builder::new().spawn(move || drop(sender.send(close())));
    thread.map_err(|error| Error(format!("cannot start a thread to close the log: {error}")))?;
    match tokio::time::timeout(limit, closed).await {
        Ok(Ok(result)) => result,
        _ => Err(Error(format!(
            "the log did not close within {limit:?}: check its disk. The next start recovers as after a crash"
        ))),
    }
}

/// The node that a log belongs to. It is in the first record of the log, and of each snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    /// The version of the records that follow.
    pub format: u32,
    /// The cluster's name.
    pub cluster: Name,
    /// The node's name.
    pub node: Name,
}

impl std::fmt::Display for Owner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "node {} of cluster {}, format {}", self.node, self.cluster, self.format)
    }
}

impl Owner {
    /// Refuses a log that belongs to another node, or that has a later format than this build
    /// reads.
    pub fn check(&self, expected: &Owner) -> Result<(), String> {
        let Owner { format, cluster, node } = self;
        if *format > expected.format {
            Err(format!(
                "it has format {format}, but this Assent reads only up to {}: upgrade Assent",
                expected.format
            ))
        } else if (cluster, node) != (&expected.cluster, &expected.node) {
            Err(format!(
                "it belongs to node {node} of cluster {cluster}, not to {} of {}: \
                 give each node its own --data-dir",
                expected.node, expected.cluster
            ))
        } else {
            Ok(())
        }
    }
}
