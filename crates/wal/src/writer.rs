//! Group commit. One thread owns the log, and other threads put records in its queue. All the
//! records that arrive during one sync are written together by the next.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::{Duration, Instant};

use crate::log::{Compaction, CrashPoints};
use crate::{Batch, Disk, Error, Log, Progress};

/// How long the log must be idle before it is sealed. A busy log needs no seal, because each group
/// shows that the one before it was synced.
const SEAL_AFTER: Duration = Duration::from_millis(10);
/// The longest that the thread sleeps at a time. It also keeps deadlines from overflowing.
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// Appends records to a [`Log`] from any thread, without waiting for the disk.
pub struct Writer {
    shared: Arc<Shared>,
    /// The longest that a record waits for its sync to start.
    lazy: Duration,
    thread_id: ThreadId,
    /// The thread's handle until it is joined, and its result after that.
    thread: Mutex<(Option<JoinHandle<Ending>>, Ending)>,
}

type Ending = Result<(), Error>;

/// The state that a [`Writer`] shares with its thread.
#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    wake: Condvar,
    /// The bytes that are appended and not yet durable.
    backlog: AtomicUsize,
    /// This is written only under the queue's lock, so an outdated `true` cannot overwrite the
    /// `false` that [`Writer::snapshot`] stores.
    wants_snapshot: AtomicBool,
    timer: OnceLock<Box<dyn Fn(Duration) + Send + Sync>>,
    progress: Progress,
}

/// The work that waits for the thread.
#[derive(Default)]
struct Queue {
    records: Batch,
    /// The number of the last record that was accepted.
    appended: u64,
    /// How many records were discarded because they came after the stop.
    dropped: u64,
    /// When the oldest of `records` must be synced.
    due: Option<Instant>,
    /// Whether [`Writer::sync_soon`] has asked for a sync now.
    urgent: bool,
    snapshot: Option<Snapshot>,
    /// Whether the log is closing or has failed. It then accepts no more records.
    stopped: bool,
    /// When the thread will wake by itself, if it sleeps and nobody has woken it.
    asleep_until: Option<Instant>,
}

/// A snapshot that waits to be written.
#[derive(Default)]
struct Snapshot {
    /// The snapshot's own records.
    state: Batch,
    /// The records that were still queued when the snapshot was taken. It replaces them, but they
    /// are written first anyway, so that they need not wait for a long compaction.
    earlier: Batch,
    /// The number of the last record that the snapshot replaces.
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
        let lazy = lazy.min(LONGEST_WAIT);
        let wants_snapshot = log.wants_compaction().into();
        let shared =
            Arc::new(Shared { wants_snapshot, progress: log.progress(), ..Shared::default() });
        let for_thread = shared.clone();
        let body = move || {
            let worker =
                Worker { log, lazy, shared: &for_thread, synced: &mut synced, compaction: None };
            let ending = catch_unwind(AssertUnwindSafe(|| worker.run()));
            for_thread.progress.end_work();
            ending.unwrap_or_else(|_| Err(panicked())).inspect_err(|error| {
                for_thread.stop();
                synced(Err(error.clone()));
            })
        };
        let thread = thread::Builder::new().name("assent-wal".into()).spawn(body);
        let thread = thread.map_err(|cause| Error::Thread(format!("could not start: {cause}")))?;
        Ok(Writer {
            shared,
            lazy,
            thread_id: thread.thread().id(),
            thread: Mutex::new((Some(thread), Ok(()))),
        })
    }

    /// Has the thread call `timer` with the time that each group took to write and sync.
    pub fn time_groups(&self, timer: impl Fn(Duration) + Send + Sync + 'static) {
        let _ = self.shared.timer.set(Box::new(timer));
    }

    /// Returns a handle that shows whether the thread is held up.
    pub fn progress(&self) -> Progress {
        self.shared.progress.clone()
    }

    /// Queues a record and returns its number, counting from 1. The record is written by the next
    /// sync, which is due after `lazy` at the latest. A record that is appended after a failure or
    /// after `close` is never reported as durable.
    pub fn append(&self, record: &[u8]) -> u64 {
        let mut queue = lock(&self.shared.queue);
        if queue.stopped {
            // Count it separately, or the last group would report this record as durable.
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

    /// Returns how many bytes are appended and not yet durable. The queue has no limit of its own,
    /// so the caller must stop appending while this is too high.
    pub fn backlog_bytes(&self) -> usize {
        self.shared.backlog.load(Relaxed)
    }

    /// Whether the log has grown enough to need a snapshot. It is false from a call of
    /// [`Writer::snapshot`] until that compaction is complete.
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
    /// Wakes the thread if it is asleep. Only the first call during a sleep costs a system call.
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
    /// The number of the last record that was taken.
    through: u64,
    /// Whether somebody asked for this sync.
    urgent: bool,
    snapshot: Option<Snapshot>,
    /// Whether the log is closing, so that no turn follows this one.
    last: bool,
}

/// The state of the writer's thread.
struct Worker<'a, D: Disk> {
    log: Log<D>,
    lazy: Duration,
    shared: &'a Shared,
    synced: &'a mut dyn FnMut(Result<u64, Error>),
    compaction: Option<(Compaction<D>, Batch)>,
}

impl<D: Disk> Worker<'_, D> {
    fn run(mut self) -> Ending {
        let mut records = Batch::default();
        loop {
            self.shared.progress.end_work();
            let turn = self.next_turn(&mut records);
            self.shared.progress.begin_work();
            let crash_points = if turn.urgent { CrashPoints::Check } else { CrashPoints::Skip };
            if let Some(Snapshot { state, earlier, through }) = turn.snapshot {
                // Unlike below, `wants_snapshot` stays false, since this snapshot comes next.
                if self.write(&earlier, crash_points)? {
                    (self.synced)(Ok(through));
                }
                self.finish_compaction()?;
                self.compaction = Some((self.log.begin_compaction()?, state));
            }
            if self.write(&records, crash_points)? {
                self.update_wants_snapshot();
                (self.synced)(Ok(turn.through));
            }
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
        let began = Instant::now();
        let idle_at = began + idle;
        let mut queue = lock(&self.shared.queue);
        loop {
            let now = Instant::now();
            let due = queue.due.is_some_and(|due| due <= now);
            if due || queue.urgent || queue.stopped || queue.snapshot.is_some() {
                mem::swap(records, &mut queue.records);
                queue.due = None;
                return Turn {
                    through: queue.appended,
                    urgent: mem::take(&mut queue.urgent),
                    snapshot: queue.snapshot.take(),
                    last: queue.stopped,
                };
            }
            if self.compaction.is_some() || idle_at <= now {
                return Turn::default();
            }
            // The first sleep ends before any new record can be due. So on a busy log, a record that can wait
            // costs no wake-up.
            let first_sleep = Some(began + self.lazy).filter(|end| now < *end);
            let until = queue.due.or(first_sleep).map_or(idle_at, |end| end.min(idle_at));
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

    /// Makes `records` durable as one group. Returns whether there were any.
    fn write(&mut self, records: &Batch, crash_points: CrashPoints) -> Result<bool, Error> {
        if records.is_empty() {
            return Ok(false);
        }
        let began = Instant::now();
        self.log.write_group(records, crash_points)?;
        if let Some(timer) = self.shared.timer.get() {
            timer(began.elapsed());
        }
        self.shared.backlog.fetch_sub(records.size(), Relaxed);
        Ok(true)
    }

    fn step_compaction(&mut self) -> Ending {
        if let Some((compaction, state)) = &mut self.compaction
            && self.log.step_compaction(compaction, state)?
        {
            self.compaction = None;
            self.update_wants_snapshot();
        }
        Ok(())
    }

    fn finish_compaction(&mut self) -> Ending {
        if let Some((mut compaction, state)) = self.compaction.take() {
            while !self.log.step_compaction(&mut compaction, &state)? {
                self.shared.progress.begin_work();
            }
        }
        Ok(())
    }

    /// Asks for a snapshot if the log needs one, and none is queued or being written.
    fn update_wants_snapshot(&self) {
        if self.compaction.is_none() && self.log.wants_compaction() {
            let queue = lock(&self.shared.queue);
            self.shared.wants_snapshot.store(queue.snapshot.is_none() && !queue.stopped, Relaxed);
        }
    }
}
