//! The log's promises, tested through its public API.

mod crashes;
mod damage;
mod files;
mod sectors;
mod writer;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use assent_wal::{Batch, Disk, Error, Log, MemDisk, Options};

type Records = Vec<Vec<u8>>;
/// Every file of a log, by name.
type Image = BTreeMap<String, Vec<u8>>;

/// The most that a power cut destroys at once, and the least that a group takes.
const SECTOR: usize = 4096;
/// The size of a segment that has room for three small groups and a seal.
const SEGMENT: u64 = 4 * SECTOR as u64;

fn options(segment_bytes: u64) -> Options {
    Options { segment_bytes, ..Options::default() }
}

/// A record with no zero bytes, so that zeroing any of them is a change.
fn record(tag: usize, length: usize) -> Vec<u8> {
    (0..length).map(|i| ((tag * 31 + i) % 255 + 1) as u8).collect()
}

fn batch(records: &[Vec<u8>]) -> Batch {
    records.iter().collect()
}

fn recover<D: Disk>(disk: D, options: Options) -> Result<(Log<D>, Records), Error> {
    let mut records = Vec::new();
    let log = Log::open(disk, options, |record| {
        records.push(record.to_vec());
        Ok(())
    })?;
    Ok((log, records))
}

fn open(disk: &MemDisk) -> Result<(Log<MemDisk>, Records), Error> {
    recover(disk.clone(), options(SEGMENT))
}

fn image(disk: &MemDisk) -> Image {
    let read = |name: String| {
        let file = disk.open_file(&name).unwrap();
        let mut bytes = vec![0; disk.size(&file).unwrap() as usize];
        disk.read(&file, 0, &mut bytes).unwrap();
        (name, bytes)
    };
    disk.list().unwrap().into_iter().map(read).collect()
}

fn restore(image: &Image) -> MemDisk {
    let disk = MemDisk::new();
    for (name, bytes) in image {
        let file = disk.create(name).unwrap();
        disk.write(&file, 0, bytes).unwrap();
        disk.sync(&file).unwrap();
    }
    disk.sync_dir().unwrap();
    disk
}

fn read_dir(dir: &Path) -> Image {
    let read = |entry: fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
    };
    fs::read_dir(dir).unwrap().map(|entry| read(entry.unwrap())).collect()
}

/// Returns the records of [`sample`] as the first release wrote them, with no padding.
fn unpadded_fixture() -> Image {
    read_dir(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1"))
}

/// Leaves a snapshot, a closed segment, an active one with two groups, and a seal.
fn write_sample<D: Disk>(disk: D) {
    let (mut log, _) = recover(disk, options(3 * SECTOR as u64)).unwrap();
    log.write(&batch(&[b"replaced".to_vec()])).unwrap();
    log.compact(&batch(&sample()[..2])).unwrap();
    for group in sample()[2..].chunks(2) {
        log.write(&batch(group)).unwrap();
    }
    log.close().unwrap();
}

fn sample() -> Records {
    [500, 20, 0, 130, 600, 1, 40, 7, 490, 30]
        .iter()
        .enumerate()
        .map(|(i, &n)| record(i, n))
        .collect()
}
