//! Group commit: one thread that owns a log, and a queue in front of it.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::{Duration, Instant};

use crate::log::Compaction;
use crate::{Batch, Disk, Error, Log};

/// How long the log is idle before it is sealed. A busy log needs no seal: each group vouches for
/// the one before.
const SEAL_AFTER: Duration = Duration::from_millis(10);
/// The longest single wait, which also keeps deadlines from overflowing.
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// Appends records to a [`Log`] from any thread, without waiting for the disk.
pub struct Writer {
    shared: Arc<Shared>,
    lazy: Duration,
    thread_id: ThreadId,
    /// The thread until it is joined, and how it ended.
    thread: Mutex<(Option<JoinHandle<Ending>>, Ending)>,
}

type Ending = Result<(), Error>;

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    wake: Condvar,
    backlog: AtomicUsize,
    /// Written only under the queue's lock, so a stale `true` cannot land after `snapshot`.
    wants_snapshot: AtomicBool,
    timer: OnceLock<Box<dyn Fn(Duration) + Send + Sync>>,
}

#[derive(Default)]
struct Queue {
    records: Batch,
    /// The number of the last record taken.
    appended: u64,
    /// Records that came after the stop.
    dropped: u64,
    /// When the oldest of `records` must be synced.
    due: Option<Instant>,
    urgent: bool,
    snapshot: Option<Snapshot>,
    /// Closing or failed: no more records are taken.
    stopped: bool,
    /// When the thread will wake by itself, if it sleeps and nobody has woken it.
    asleep_until: Option<Instant>,
}

#[derive(Default)]
struct Snapshot {
    state: Batch,
    /// Queued records that the snapshot stands for. They are still written, ahead of it, so that
    /// they need not wait for a long compaction.
    earlier: Batch,
    through: u64,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Writer {
    /// Starts the thread. It calls `synced(Ok(n))` once records `1..=n` of this writer are durable.
    /// On a failure it calls `synced(Err(_))` once and never again.
    pub fn spawn<D: Disk>(
        log: Log<D>,
        lazy: Duration,
        mut synced: impl FnMut(Result<u64, Error>) + Send + 'static,
    ) -> Result<Writer, Error> {
        let shared =
            Arc::new(Shared { wants_snapshot: log.wants_compaction().into(), ..Shared::default() });
        let theirs = shared.clone();
        let body = move || {
            let worker = Worker { log, shared: &theirs, synced: &mut synced, compaction: None };
            catch_unwind(AssertUnwindSafe(|| worker.run()))
                .unwrap_or_else(|_| Err(panicked()))
                .inspect_err(|error| {
                    theirs.stop();
                    synced(Err(error.clone()));
                })
        };
        let thread = thread::Builder::new().name("assent-wal".into()).spawn(body);
        let thread = thread.map_err(|cause| Error::Thread(format!("could not start: {cause}")))?;
        Ok(Writer {
            shared,
            lazy: lazy.min(LONGEST_WAIT),
            thread_id: thread.thread().id(),
            thread: Mutex::new((Some(thread), Ok(()))),
        })
    }

    /// Has the thread call `timer` with the time that each group took to write and sync.
    pub fn time_groups(&self, timer: impl Fn(Duration) + Send + Sync + 'static) {
        let _ = self.shared.timer.set(Box::new(timer));
    }

    /// Queues a record and returns its number, counting from 1. It rides on the next sync, which
    /// starts after `lazy` at the latest. After a failure or `close` it is never reported durable.
    pub fn append(&self, record: &[u8]) -> u64 {
        let mut queue = lock(&self.shared.queue);
        if queue.stopped {
            // Counted apart, or the closing group would report this record as durable.
            queue.dropped += 1;
            return queue.appended + queue.dropped;
        }
        queue.appended += 1;
        let number = queue.appended;
        let before = queue.records.size();
        queue.records.push(record);
        self.shared.backlog.fetch_add(queue.records.size() - before, Relaxed);
        if queue.due.is_none() {
            queue.due = Some(Instant::now() + self.lazy);
            if queue.asleep_until > queue.due {
                self.shared.wake(queue);
            }
        }
        number
    }

    /// Asks for everything appended so far to be synced now.
    pub fn sync_soon(&self) {
        let mut queue = lock(&self.shared.queue);
        if !queue.records.is_empty() || queue.snapshot.is_some() {
            queue.urgent = true;
            self.shared.wake(queue);
        }
    }

    /// Bytes appended and not yet durable. The queue's bound is the caller pushing back on this.
    pub fn backlog_bytes(&self) -> usize {
        self.shared.backlog.load(Relaxed)
    }

    /// Whether the log wants compaction. False from [`Writer::snapshot`] until that one is done.
    pub fn wants_snapshot(&self) -> bool {
        self.shared.wants_snapshot.load(Relaxed)
    }

    /// Replaces every record appended before this call with `snapshot`. Later records go on being
    /// synced while it is written.
    pub fn snapshot(&self, snapshot: Batch) {
        let mut queue = lock(&self.shared.queue);
        if queue.stopped {
            return;
        }
        // This supersedes a snapshot that is still queued.
        let mut earlier = queue.snapshot.take().unwrap_or_default().earlier;
        earlier.extend(&queue.records);
        queue.records.clear();
        queue.snapshot = Some(Snapshot { state: snapshot, earlier, through: queue.appended });
        self.shared.wants_snapshot.store(false, Relaxed);
        self.shared.wake(queue);
    }

    /// Syncs what is queued, finishes any compaction, seals the log and releases its lock.
    /// Every call gives the same result. Called from `synced`, it only asks the thread to stop.
    pub fn close(&self) -> Result<(), Error> {
        self.shared.stop();
        if thread::current().id() == self.thread_id {
            return Ok(());
        }
        let (thread, ending) = &mut *lock(&self.thread);
        if let Some(thread) = thread.take() {
            *ending = thread.join().unwrap_or_else(|_| Err(panicked()));
        }
        ending.clone()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // A failure has already gone to `synced`.
        let _ = self.close();
    }
}

fn panicked() -> Error {
    Error::Thread("panicked".into())
}

impl Shared {
    /// Costs a system call only if the thread sleeps, and then only once.
    fn wake(&self, mut queue: MutexGuard<Queue>) {
        if queue.asleep_until.take().is_some() {
            drop(queue);
            self.wake.notify_one();
        }
    }

    fn stop(&self) {
        let mut queue = lock(&self.queue);
        queue.stopped = true;
        self.wants_snapshot.store(false, Relaxed);
        self.wake(queue);
    }
}

/// What the thread takes from the queue in one turn, besides the records.
#[derive(Default)]
struct Turn {
    through: u64,
    urgent: bool,
    snapshot: Option<Snapshot>,
    last: bool,
}

struct Worker<'a, D: Disk> {
    log: Log<D>,
    shared: &'a Shared,
    synced: &'a mut dyn FnMut(Result<u64, Error>),
    compaction: Option<(Compaction<D>, Batch)>,
}

impl<D: Disk> Worker<'_, D> {
    fn run(mut self) -> Ending {
        let mut records = Batch::default();
        loop {
            let turn = self.next_turn(&mut records);
            if let Some(Snapshot { state, earlier, through }) = turn.snapshot {
                self.commit(&earlier, through, turn.urgent, true)?;
                self.finish_compaction()?;
                self.compaction = Some((self.log.begin_compaction()?, state));
            }
            self.commit(&records, turn.through, turn.urgent, false)?;
            if turn.last {
                self.finish_compaction()?;
                return self.log.close();
            }
            if records.is_empty() {
                self.log.seal()?;
            }
            records.clear();
            self.log.fill_ahead()?;
            self.step_compaction()?;
        }
    }

    /// Waits for work. Leaves `records` empty if it is only time to seal or to go on compacting.
    fn next_turn(&self, records: &mut Batch) -> Turn {
        let idle = if self.log.is_sealed() { LONGEST_WAIT } else { SEAL_AFTER };
        let idle_at = Instant::now() + idle;
        let mut queue = lock(&self.shared.queue);
        loop {
            let now = Instant::now();
            let due = queue.due.is_some_and(|due| due <= now);
            if due || queue.urgent || queue.stopped || queue.snapshot.is_some() {
                mem::swap(records, &mut queue.records);
                queue.due = None;
                let (urgent, snapshot) = (mem::take(&mut queue.urgent), queue.snapshot.take());
                return Turn { through: queue.appended, urgent, snapshot, last: queue.stopped };
            }
            if self.compaction.is_some() || idle_at <= now {
                return Turn::default();
            }
            let until = queue.due.map_or(idle_at, |due| due.min(idle_at));
            queue.asleep_until = Some(until);
            queue = self
                .shared
                .wake
                .wait_timeout(queue, until - now)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
            queue.asleep_until = None;
        }
    }

    fn commit(
        &mut self,
        records: &Batch,
        through: u64,
        urgent: bool,
        snapshot_next: bool,
    ) -> Ending {
        if records.is_empty() {
            return Ok(());
        }
        let began = Instant::now();
        self.log.write_group(records, urgent)?;
        if let Some(timer) = self.shared.timer.get() {
            timer(began.elapsed());
        }
        self.shared.backlog.fetch_sub(records.size(), Relaxed);
        if !snapshot_next {
            self.publish_wish();
        }
        (self.synced)(Ok(through));
        Ok(())
    }

    fn step_compaction(&mut self) -> Ending {
        if let Some((compaction, state)) = &mut self.compaction
            && self.log.step_compaction(compaction, state)?
        {
            self.compaction = None;
            self.publish_wish();
        }
        Ok(())
    }

    fn finish_compaction(&mut self) -> Ending {
        if let Some((mut compaction, state)) = self.compaction.take() {
            while !self.log.step_compaction(&mut compaction, &state)? {}
        }
        Ok(())
    }

    fn publish_wish(&self) {
        if self.compaction.is_none() && self.log.wants_compaction() {
            let queue = lock(&self.shared.queue);
            self.shared.wants_snapshot.store(queue.snapshot.is_none() && !queue.stopped, Relaxed);
        }
    }
}
