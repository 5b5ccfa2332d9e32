//! An edited log gives its true records or an error. With checksums made to fit, so that the edits
//! reach the parsers behind them, it may give any records, and must still not panic.
#![no_main]

use assent_core::{Record, Replayed};
use assent_wal::{Batch, Disk, Error, Log, MemDisk, Options};

const BLOCK: usize = 512;

fn open(disk: &MemDisk) -> Result<(Log<MemDisk>, Vec<Vec<u8>>), Error> {
    let (options, mut records) =
        (Options { segment_bytes: 20 << 10, ..Options::default() }, vec![]);
    let log = Log::open(disk.clone(), options, |record| {
        records.push(record.to_vec());
        Ok(())
    })?;
    Ok((log, records))
}

/// A log with a snapshot, closed segments and an active one.
fn sample() -> (MemDisk, Vec<Vec<u8>>) {
    let records: Vec<_> = (1..10).map(|n| vec![n; 90 * usize::from(n)]).collect();
    let disk = MemDisk::new();
    let (mut log, _) = open(&disk).unwrap();
    log.compact(&Batch::from_iter(&records[..2])).unwrap();
    records[2..].iter().for_each(|record| log.write(&Batch::from_iter([record])).unwrap());
    log.close().unwrap();
    (disk, records)
}

/// Makes the checksums of a segment or a snapshot fit, as `docs/log.md` defines them.
fn sign(name: &str, bytes: &mut [u8]) {
    let Some(number) = name.get(..16).and_then(|n| u64::from_str_radix(n, 16).ok()) else { return };
    for (index, block) in (0u64..).zip(bytes.chunks_exact_mut(BLOCK)) {
        let length = usize::from(u16::from_le_bytes([block[6], block[7]]));
        if let Some(body) = block.get(4..16 + length).filter(|_| block[4] != 0) {
            let sum =
                crc32fast::hash(&[&number.to_le_bytes(), &index.to_le_bytes(), body].concat());
            block[..4].copy_from_slice(&sum.to_le_bytes());
        }
    }
}

/// A file, a place in it, whether to cut it there, and the bytes to put there.
type Edit<'a> = (u8, u16, bool, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<Edit<'_>>)| {
    let ((signed, edits), (disk, written)) = (input, sample());
    let names = disk.list().unwrap();
    for (file, at, cut, noise) in edits {
        if let Ok(record) = postcard::from_bytes::<Record>(noise) {
            Replayed::default().apply(record);
        }
        let name = &names[usize::from(file) % names.len()];
        let file = disk.open_file(name).unwrap();
        let mut bytes = vec![0; disk.size(&file).unwrap() as usize];
        disk.read(&file, 0, &mut bytes).unwrap();
        let at = usize::from(at) % (bytes.len() + 1);
        let end = if cut { bytes.len() } else { bytes.len().min(at + noise.len()) };
        bytes.splice(at..end, noise.iter().copied());
        if signed {
            sign(name, &mut bytes);
        }
        disk.remove(name).unwrap();
        disk.write(&disk.create(name).unwrap(), 0, &bytes).unwrap();
    }
    if let Ok((_, records)) = open(&disk) {
        assert!(signed || written.starts_with(&records));
        assert_eq!(open(&disk).unwrap().1, records);
    }
});
