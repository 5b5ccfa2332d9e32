//! The log on a real file system.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use assent_wal::{FsDisk, inspect};

use crate::*;

#[test]
fn the_format_1_fixture_opens() {
    let (log, records) = open(&restore(&unpadded_fixture())).unwrap();
    assert_eq!(records, sample());
    assert!(log.recovered().sealed);
}

#[test]
fn the_directory_is_private_and_locked() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("a/b");
    let first = FsDisk::open(&dir).unwrap();
    assert_eq!(fs::metadata(&dir).unwrap().permissions().mode() & 0o777, 0o700);
    // The lock belongs to an open file, so a second opening here stands for a second process.
    assert!(matches!(FsDisk::open(&dir), Err(Error::Locked { .. })));
    assert!(matches!(inspect(&dir, |_, _| {}), Err(Error::Locked { .. })));
    drop(first);
    FsDisk::open(&dir).unwrap();
    assert!(matches!(inspect(&dir, |_, _| {}), Err(Error::NoLog { .. })));
    assert!(matches!(FsDisk::open(&dir.join("lock")), Err(Error::Io { .. })));
}

#[test]
fn inspect_reports_a_torn_tail_and_changes_nothing() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path();
    write_sample(FsDisk::open(dir).unwrap());
    fs::write(dir.join("notes.txt"), "not ours").unwrap();
    let mut positions = Vec::new();
    let summary = inspect(dir, |position, _| positions.push(position.clone())).unwrap();
    assert_eq!(
        (summary.records, summary.segments, summary.sealed, summary.torn_tail),
        (10, 2, true, None)
    );
    assert_eq!(positions.iter().filter(|position| position.in_snapshot).count(), 2);

    let active = &positions[9].file;
    let mut bytes = fs::read(active).unwrap();
    assert_eq!(bytes[positions[9].offset as usize], 30);
    bytes[SECTOR + 512..].fill(0);
    fs::write(active, bytes).unwrap();
    let before = read_dir(dir);
    let mut seen = Vec::new();
    let torn = inspect(dir, |_, record| seen.push(record.to_vec())).unwrap().torn_tail.unwrap();
    assert_eq!((&torn.file, torn.offset, torn.bytes), (active, SECTOR as u64, 512));
    assert_eq!(seen, sample()[..8]);
    assert!(read_dir(dir) == before);

    assert_eq!(recover(FsDisk::open(dir).unwrap(), Options::default()).unwrap().1, seen);
    assert!(dir.join("notes.txt").exists());
}
