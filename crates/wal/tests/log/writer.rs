//! Group commit.

use std::io;
use std::path::Path;
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use assent_wal::{CrashPoint, MemFile, Writer};

use crate::crashes::DieAt;
use crate::*;

const NEVER: Duration = Duration::MAX;
const PATIENCE: Duration = Duration::from_secs(60);

type Reports = Receiver<Result<u64, Error>>;
/// Tells the test that a sync has begun, and waits for leave to finish it.
type Gate = (Sender<()>, Receiver<()>);

/// A disk whose next sync can be held up.
#[derive(Clone, Default)]
struct Stalling {
    disk: MemDisk,
    gate: Arc<Mutex<Option<Gate>>>,
}

impl Stalling {
    /// Runs `start` and waits for the sync it causes, which stalls until the result is dropped.
    fn stall(&self, start: impl FnOnce()) -> Sender<()> {
        let ((began, has_begun), (release, released)) = (channel(), channel());
        *self.gate.lock().unwrap() = Some((began, released));
        start();
        has_begun.recv_timeout(PATIENCE).unwrap();
        release
    }
}

impl Disk for Stalling {
    type File = MemFile;

    fn sync(&self, file: &MemFile) -> io::Result<()> {
        let gate = self.gate.lock().unwrap().take();
        if let Some((began, released)) = gate {
            began.send(()).unwrap();
            let _ = released.recv();
        }
        self.disk.sync(file)
    }
    fn path(&self) -> &Path {
        self.disk.path()
    }
    fn list(&self) -> io::Result<Vec<String>> {
        self.disk.list()
    }
    fn create(&self, name: &str) -> io::Result<MemFile> {
        self.disk.create(name)
    }
    fn open_file(&self, name: &str) -> io::Result<MemFile> {
        self.disk.open_file(name)
    }
    fn size(&self, file: &MemFile) -> io::Result<u64> {
        self.disk.size(file)
    }
    fn read(&self, file: &MemFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.disk.read(file, offset, buffer)
    }
    fn write(&self, file: &MemFile, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.write(file, offset, bytes)
    }
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.disk.rename(from, to)
    }
    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(name)
    }
    fn sync_dir(&self) -> io::Result<()> {
        self.disk.sync_dir()
    }
}

fn spawn(disk: impl Disk, options: Options, lazy: Duration) -> (Writer, Reports) {
    let (report, reports) = channel();
    let (log, _) = recover(disk, options).unwrap();
    (Writer::spawn(log, lazy, move |result| drop(report.send(result))).unwrap(), reports)
}

fn next(reports: &Reports) -> u64 {
    reports.recv_timeout(PATIENCE).unwrap().unwrap()
}

fn commit(writer: &Writer, record: &[u8]) {
    writer.append(record);
    writer.sync_soon();
}

fn wait_until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn nothing_is_reported_before_its_sync_returns_and_waiting_records_share_one() {
    let disk = Stalling::default();
    let (writer, reports) = spawn(disk.clone(), Options::default(), NEVER);
    let stalled = disk.stall(|| commit(&writer, b"first"));
    (0..100).for_each(|_| commit(&writer, b"later"));
    assert_eq!(reports.try_recv().err(), Some(TryRecvError::Empty));
    assert_eq!(writer.backlog_bytes(), 101 * 6);
    let before = disk.disk.operations();
    drop(stalled);
    assert_eq!((next(&reports), next(&reports)), (1, 101));
    assert_eq!(writer.backlog_bytes(), 0);
    writer.close().unwrap();
    // The stalled sync, the group's write and sync, and the seal's.
    assert_eq!(disk.disk.operations() - before, 5);
}

#[test]
fn a_lazy_record_is_synced_unasked_and_sealed_when_idle() {
    let disk = MemDisk::new();
    let (writer, reports) = spawn(disk.clone(), Options::default(), Duration::from_millis(2));
    for number in 1..=3 {
        assert_eq!(writer.append(b"lazy"), number);
        assert_eq!(next(&reports), number);
        wait_until(|| open(&disk.fork()).unwrap().0.recovered().sealed);
    }
}

#[test]
fn closing_syncs_and_seals_and_takes_no_more() {
    let disk = MemDisk::new();
    let (writer, reports) = spawn(disk.clone(), Options::default(), NEVER);
    writer.append(b"kept");
    writer.close().unwrap();
    assert_eq!(writer.append(b"late"), 2);
    writer.close().unwrap();
    assert_eq!(reports.iter().map(Result::unwrap).collect::<Vec<_>>(), [1]);
    for seed in 0..8 {
        let disk = disk.fork();
        disk.crash(seed);
        let (log, records) = open(&disk).unwrap();
        assert_eq!(records, [b"kept"]);
        assert!(log.recovered().sealed);
    }
}

#[test]
fn a_failed_sync_is_reported_once_and_nothing_follows() {
    let disk = Stalling::default();
    let (writer, reports) = spawn(disk.clone(), Options::default(), NEVER);
    let stalled = disk.stall(|| commit(&writer, b"unknown"));
    commit(&writer, b"queued");
    disk.disk.fail_nth(1);
    drop(stalled);
    assert!(matches!(reports.recv_timeout(PATIENCE), Ok(Err(Error::Io { action: "sync", .. }))));
    commit(&writer, b"late");
    assert!(writer.close().is_err() && writer.close().is_err());
    assert_eq!(reports.iter().count(), 0);
}

#[test]
fn crash_points_apply_only_to_groups_that_were_asked_for() {
    let options =
        Options { faults: Some(Arc::new(DieAt(CrashPoint::BeforeSync))), ..Options::default() };
    let (writer, _reports) = spawn(MemDisk::new(), options.clone(), NEVER);
    writer.append(b"lazy");
    writer.close().unwrap();
    let (writer, reports) = spawn(MemDisk::new(), options, NEVER);
    commit(&writer, b"urgent");
    assert!(matches!(reports.recv_timeout(PATIENCE), Ok(Err(Error::Thread(_)))));
}

#[test]
fn a_snapshot_stands_for_exactly_the_earlier_records() {
    let disk = Stalling::default();
    let (writer, reports) =
        spawn(disk.clone(), Options { compact_after_bytes: 0, ..options(SEGMENT) }, NEVER);
    assert!(!writer.wants_snapshot());
    commit(&writer, b"1");
    assert_eq!(next(&reports), 1);
    assert!(writer.wants_snapshot());

    let stalled = disk.stall(|| commit(&writer, b"2"));
    writer.append(b"3");
    writer.snapshot(Batch::from_iter([b"1-3"]));
    writer.append(b"4");
    writer.snapshot(Batch::from_iter([b"1-4"]));
    commit(&writer, &record(5, 600));
    assert!(!writer.wants_snapshot());
    drop(stalled);
    assert_eq!([next(&reports), next(&reports), next(&reports)], [2, 4, 5]);
    // Record 5 outweighs the snapshot, so the wish returns when the compaction is done.
    wait_until(|| writer.wants_snapshot());
    assert_eq!(open(&disk.disk.fork()).unwrap().1, [b"1-4".to_vec(), record(5, 600)]);
}

#[test]
fn records_are_synced_while_a_large_snapshot_is_written() {
    let disk = Stalling::default();
    let (log, _) = recover(disk.clone(), Options::default()).unwrap();
    let (fork, forks) = channel();
    let seen = disk.disk.clone();
    let writer = Writer::spawn(log, NEVER, move |_| drop(fork.send(seen.fork()))).unwrap();
    let large = vec![7; 3 << 20];
    let stalled = disk.stall(|| commit(&writer, b"old"));
    writer.snapshot(Batch::from_iter([&large]));
    commit(&writer, b"new");
    drop(stalled);
    drop(writer);
    let when_reported = forks.iter().nth(1).unwrap();
    when_reported.crash(0);
    assert_eq!(open(&when_reported).unwrap().1, [b"old", b"new"]);
    assert!(open(&disk.disk).unwrap().1 == [large, b"new".to_vec()]);
}

#[test]
fn a_failure_at_any_operation_keeps_every_reported_record() {
    let all: Records = (0..12).map(|i| record(i, 300)).collect();
    for n in 1..120 {
        let disk = MemDisk::new();
        let (writer, reports) = spawn(disk.clone(), options(SEGMENT), NEVER);
        disk.fail_nth(n);
        let mut durable = 0;
        for (i, record) in all.iter().enumerate() {
            writer.append(record);
            if i % 4 == 1 {
                writer.snapshot(batch(&all[..=i]));
                continue;
            }
            writer.sync_soon();
            while durable <= i
                && let Ok(Ok(through)) = reports.recv_timeout(PATIENCE)
            {
                durable = through as usize;
            }
        }
        drop(writer);
        disk.crash(n);
        let found = open(&disk).unwrap().1;
        assert!(found.len() >= durable && all.starts_with(&found), "operation {n}");
    }
}
