//! Writes to a pipe or a file on a thread of its own, so that one that is stuck cannot hold the node up.
//!
//! While writes are quick, the caller waits for them, and a kill then loses nothing. Once they are not, it
//! goes on, and what does not fit in the queue is dropped and counted.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// How many bytes may wait to be written.
const CAPACITY: usize = 4 << 20;

/// How long an ending process waits for its last lines to be written.
const LAST_WAIT: Duration = Duration::from_secs(1);

/// The spool of a program's standard error, if it has one.
pub static STANDARD_ERROR: OnceLock<Spool> = OnceLock::new();

/// Gives the last lines of log output time to be written, before the process ends.
pub fn drain_standard_error() {
    if let Some(spool) = STANDARD_ERROR.get() {
        spool.block(LAST_WAIT);
    }
}

#[derive(Default)]
struct Queue {
    pieces: VecDeque<Vec<u8>>,
    /// The size of `pieces`, and of the one that is being written.
    bytes: usize,
    /// How many lines were lost since the last piece that was queued.
    lost: usize,
    /// Whether the last write was slow, or somebody has waited for the present one in vain.
    is_slow: bool,
    is_closed: bool,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    filled: Condvar,
    /// These two wake the threads and the tasks that wait for the queue to be empty.
    emptied: Condvar,
    emptied_for_tasks: Notify,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes the queued pieces until the spool is dropped.
    fn write_all(&self, mut sink: impl Write, quick: Duration) {
        loop {
            let is_idle = |queue: &mut Queue| queue.pieces.is_empty() && !queue.is_closed;
            let queue = self.filled.wait_while(self.lock(), is_idle);
            let Some(piece) = queue.unwrap_or_else(PoisonError::into_inner).pieces.pop_front()
            else {
                return;
            };
            let began = Instant::now();
            let written = sink.write_all(&piece);
            let mut queue = self.lock();
            queue.is_slow = began.elapsed() > quick;
            queue.bytes -= piece.len();
            queue.lost += written.map_or_else(|_| lines(&piece), |()| 0);
            if queue.bytes == 0 {
                self.emptied.notify_all();
                self.emptied_for_tasks.notify_waiters();
            }
        }
    }
}

fn lines(piece: &[u8]) -> usize {
    piece.iter().filter(|byte| **byte == b'\n').count()
}

/// A bounded queue of lines, and the thread that writes them.
pub struct Spool {
    shared: Arc<Shared>,
    patience: Duration,
}

impl Spool {
    /// Starts the thread. A caller waits up to `patience` for a write, and not at all after one that took
    /// more than a tenth of that.
    pub fn start(sink: impl Write + Send + 'static, patience: Duration) -> io::Result<Spool> {
        let shared = Arc::<Shared>::default();
        let for_thread = shared.clone();
        let thread = std::thread::Builder::new().name("assent-spool".into());
        thread.spawn(move || for_thread.write_all(sink, patience / 10))?;
        Ok(Spool { shared, patience })
    }

    /// Queues whole lines, and returns false if there is no room for them. If lines were lost before these,
    /// `gap` is given their number, and returns a line that says so.
    pub fn push(&self, piece: Vec<u8>, gap: impl FnOnce(usize) -> Vec<u8>) -> bool {
        let mut queue = self.shared.lock();
        if queue.bytes > CAPACITY {
            queue.lost += lines(&piece);
            return false;
        }
        let piece = match std::mem::take(&mut queue.lost) {
            0 => piece,
            lost => [gap(lost), piece].concat(),
        };
        queue.bytes += piece.len();
        queue.pieces.push_back(piece);
        drop(queue);
        self.shared.filled.notify_one();
        true
    }

    /// Blocks until everything is written, unless writes are slow.
    pub fn block_briefly(&self) {
        if !self.shared.lock().is_slow {
            self.block(self.patience);
        }
    }

    fn block(&self, limit: Duration) {
        let waited =
            self.shared.emptied.wait_timeout_while(self.shared.lock(), limit, |q| q.bytes > 0);
        let (mut queue, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        queue.is_slow |= wait.timed_out();
    }

    /// Waits until everything is written, unless writes are slow. Returns whether it is.
    pub(crate) async fn wait_briefly(&self) -> bool {
        let is_slow = self.shared.lock().is_slow;
        !is_slow && self.wait().await
    }

    /// Waits until everything is written, for as long as the spool has patience. Returns whether it is.
    pub(crate) async fn wait(&self) -> bool {
        let emptied = self.shared.emptied_for_tasks.notified();
        if self.shared.lock().bytes > 0 {
            let _ = tokio::time::timeout(self.patience, emptied).await;
        }
        let mut queue = self.shared.lock();
        queue.is_slow |= queue.bytes > 0;
        queue.bytes == 0
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.shared.lock().is_closed = true;
        self.shared.filled.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_pipe_that_nobody_reads_loses_lines_and_later_says_how_many() {
        let (mut reader, writer) = io::pipe().unwrap();
        let spool = Spool::start(writer, Duration::from_millis(1)).unwrap();
        let line = [vec![b'x'; 1023], vec![b'\n']].concat();
        let gap = |lost: usize| format!("lost {lost}\n").into_bytes();
        let mut kept = 0;
        for _ in 0..6000 {
            kept += usize::from(spool.push(line.clone(), gap));
        }
        assert!((4096..6000).contains(&kept), "{kept}");
        let text = std::thread::spawn(move || {
            let mut text = String::new();
            reader.read_to_string(&mut text).map(|_| text)
        });
        spool.block(Duration::from_secs(60));
        assert!(spool.push(b"last\n".to_vec(), gap));
        drop(spool);
        let text = text.join().unwrap().unwrap();
        let lost =
            text.lines().filter_map(|line| line.strip_prefix("lost ")?.parse::<usize>().ok());
        assert_eq!(lost.sum::<usize>(), 6000 - kept);
        assert_eq!(text.lines().filter(|line| line.starts_with('x')).count(), kept);
        assert!(text.ends_with("\nlast\n"));
    }
}
