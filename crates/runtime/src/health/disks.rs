//! Watches how long a node's logs take to write, and lets a test slow them down with `--disk-delay-file`.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use assent_wal::{Progress, Writer};

use super::Trouble;
use crate::shared::Shared;
use crate::telemetry::SyncTimer;
use crate::{Error, lock};

/// A disk is slow if its last three syncs have taken this long together.
const SLOW: Duration = Duration::from_millis(500);

/// A disk crawls if each of its last two syncs has taken this long.
const CRAWLING: Duration = Duration::from_secs(1);

/// How long a log with no new sync is judged by its last ones.
const MEMORY: Duration = Duration::from_secs(60);

/// How long a disk must have kept up before it no longer counts as slow. This keeps the log output short.
const CALM: Duration = Duration::from_secs(10);

static DELAY_FILE: OnceLock<PathBuf> = OnceLock::new();

/// How well a node's slowest log is writing, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pace {
    Good,
    /// Syncs take long enough for an operator to know of it. The longest recent one took this long.
    Slow(Duration),
    /// They take so long that clients are better served by another TM.
    Crawling(Duration),
    /// A write has been under way for `timeouts.stall`.
    Hung,
}

/// The last three syncs of one log, newest first, and when the newest ended.
#[derive(Clone, Copy)]
struct Recent([Duration; 3], Instant);

impl Recent {
    /// Judges a log whose present write has been under way for `busy`.
    fn pace(self, busy: Duration, stall: Duration) -> Pace {
        let Recent(syncs, ended) = self;
        let syncs = if ended.elapsed() < MEMORY { syncs } else { Default::default() };
        let longest = syncs.into_iter().fold(busy, Duration::max);
        if busy >= stall {
            Pace::Hung
        } else if syncs[0] >= CRAWLING && syncs[1].max(busy) >= CRAWLING {
            Pace::Crawling(longest)
        } else if syncs.iter().sum::<Duration>().max(busy) >= SLOW {
            Pace::Slow(longest)
        } else {
            Pace::Good
        }
    }
}

/// The logs of one node: its witness's, and the built-in store's.
#[derive(Clone, Default)]
pub struct Disks {
    pub(crate) timer: SyncTimer,
    logs: Arc<Mutex<Vec<WatchedLog>>>,
}

impl std::fmt::Debug for Disks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Disks").finish_non_exhaustive()
    }
}

struct WatchedLog {
    progress: Progress,
    recent: Arc<Mutex<Recent>>,
}

impl Disks {
    /// Starts to watch a log.
    pub(crate) fn watch(&self, writer: &Writer) {
        let recent = Arc::new(Mutex::new(Recent(Default::default(), Instant::now())));
        lock(&self.logs).push(WatchedLog { progress: writer.progress(), recent: recent.clone() });
        let timer = self.timer.clone();
        writer.time_groups(move |time| {
            let time = time + DELAY_FILE.get().map_or(Duration::ZERO, |file| delay(file));
            timer.record(time);
            let mut recent = lock(&recent);
            *recent = Recent([time, recent.0[0], recent.0[1]], Instant::now());
        });
    }

    pub(crate) fn pace(&self, stall: Duration) -> Pace {
        let pace = |log: &WatchedLog| lock(&log.recent).pace(log.progress.busy_for(), stall);
        lock(&self.logs).iter().map(pace).max().unwrap_or(Pace::Good)
    }
}

/// Notes a slow or hung disk among the node's troubles, for as long as this task runs.
pub(crate) async fn watch_disks(shared: Arc<Shared>) {
    let Shared { cluster, disks, health, data_dir, .. } = &*shared;
    let timeouts = &cluster.settings().timeouts;
    let dir = data_dir.display();
    let mut last_slow = Instant::now();
    loop {
        tokio::time::sleep(timeouts.heartbeat).await;
        let pace = disks.pace(timeouts.stall);
        let hung = (pace == Pace::Hung).then(|| {
            format!(
                "a write to {dir} has not returned within {:?} (timeouts.stall), so {} keeps away from \
                 clients and peers until it does: check that disk",
                timeouts.stall, shared.me.name
            )
        });
        health.set(Trouble::HungDisk, hung);
        if let Pace::Slow(time) | Pace::Crawling(time) = pace {
            last_slow = Instant::now();
            let text =
                format!("a sync in {dir} has taken {} ms: check that disk", time.as_millis());
            health.set(Trouble::SlowDisk, Some(text));
        } else if pace == Pace::Good && last_slow.elapsed() >= CALM {
            health.set(Trouble::SlowDisk, None);
        }
    }
}

/// Makes every later sync in this process take as many more milliseconds as `file` holds. The file is read
/// again during the wait, so a test hangs the disk with a large number, and frees it by replacing the file.
pub fn delay_by(file: &Path) -> Result<(), Error> {
    read_delay(file).map_err(|error| {
        let file = file.display();
        Error(format!("--disk-delay-file {file} must hold a number of milliseconds: {error}"))
    })?;
    tracing::warn!("syncs are delayed by {}, which is only for tests", file.display());
    DELAY_FILE.set(file.to_owned()).map_err(|_| Error("syncs have a delay already".into()))
}

fn read_delay(file: &Path) -> Result<Duration, Box<dyn std::error::Error>> {
    Ok(Duration::from_millis(std::fs::read_to_string(file)?.trim().parse()?))
}

/// Waits for as long as `file` says, and returns how long that was.
fn delay(file: &Path) -> Duration {
    let began = Instant::now();
    while let Some(left) = read_delay(file).ok().and_then(|all| all.checked_sub(began.elapsed())) {
        std::thread::sleep(left.min(Duration::from_millis(20)));
    }
    began.elapsed()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pace(syncs: [u64; 3], busy: u64) -> Pace {
        let recent = Recent(syncs.map(Duration::from_millis), Instant::now());
        recent.pace(Duration::from_millis(busy), Duration::from_secs(5))
    }

    #[test]
    fn one_long_sync_is_reported_and_only_two_send_clients_away() {
        let ms = Duration::from_millis;
        assert_eq!(pace([100, 100, 100], 100), Pace::Good);
        assert_eq!(pace([200, 200, 200], 0), Pace::Slow(ms(200)));
        assert_eq!(pace([1, 1, 1], 3000), Pace::Slow(ms(3000)));
        assert_eq!(pace([3000, 1, 1], 0), Pace::Slow(ms(3000)));
        assert_eq!(pace([1500, 1, 1], 1000), Pace::Crawling(ms(1500)));
        assert_eq!(pace([1500, 1500, 1], 0), Pace::Crawling(ms(1500)));
        assert_eq!(pace([1, 1500, 1500], 0), Pace::Slow(ms(1500)));
        assert_eq!(pace([1, 1, 1], 5000), Pace::Hung);
    }
}
