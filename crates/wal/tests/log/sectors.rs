//! Nothing that is acknowledged shares a 4 KiB sector with a later write.

use crate::*;

/// The active segment of the fixture, and the offset of its seal.
const FIXTURE_SEAL: (&str, usize) = ("0000000000000004.wal", 1536);

/// Returns the fixture as a crash before its seal would have left it.
fn unsealed_fixture() -> Image {
    let mut fixture = unpadded_fixture();
    let (name, offset) = FIXTURE_SEAL;
    fixture.get_mut(name).unwrap()[offset..].fill(0);
    fixture
}

/// Returns what a power cut may leave of a sector, besides its old or its new contents.
fn ruins() -> [Vec<u8>; 2] {
    [vec![0; SECTOR], record(7, SECTOR)]
}

/// Returns `image` with the sector at `offset` of file `name` replaced by `bytes`.
fn with_sector(image: &Image, name: &str, offset: usize, bytes: &[u8]) -> MemDisk {
    let mut image = image.clone();
    image.get_mut(name).unwrap()[offset..offset + SECTOR].copy_from_slice(bytes);
    restore(&image)
}

/// Spoils, in turn and in each way, every sector that was changed in place between two images.
/// Recovery must give exactly `acknowledged`. Returns how many sectors had changed.
fn spoil_each_change(before: &Image, after: &Image, acknowledged: &Records) -> usize {
    let mut changed = 0;
    for (name, old) in before.iter().filter(|(name, _)| name.ends_with(".wal")) {
        let sectors = old.chunks(SECTOR).zip(after[name].chunks(SECTOR)).enumerate();
        for (index, (old, _)) in sectors.filter(|(_, (old, new))| old != new) {
            changed += 1;
            for bytes in ruins().into_iter().chain([old.to_vec()]) {
                let found = open(&with_sector(after, name, index * SECTOR, &bytes)).unwrap().1;
                assert!(found == *acknowledged, "sector {index} of {name}");
            }
        }
    }
    changed
}

#[test]
fn spoiling_any_sector_of_a_later_group_or_seal_loses_nothing_acknowledged() {
    for start in [Image::new(), unpadded_fixture(), unsealed_fixture()] {
        let disk = restore(&start);
        let (mut log, mut acknowledged) = recover(disk.clone(), Options::default()).unwrap();
        // A record of 3966 bytes and its length fill one sector exactly.
        let groups = [(9, 1), (700, 1), (3966, 1), (3967, 2), (0, 1), (9000, 3), (5, 1)];
        for (step, (length, sectors)) in groups.into_iter().enumerate() {
            let before = image(&disk);
            log.write(&batch(&[record(step, length)])).unwrap();
            let written = image(&disk);
            assert_eq!(spoil_each_change(&before, &written, &acknowledged), sectors);
            acknowledged.push(record(step, length));
            if step % 2 == 0 {
                log.seal().unwrap();
                assert_eq!(spoil_each_change(&written, &image(&disk), &acknowledged), 1);
            }
        }
        disk.crash(0);
        assert_eq!(open(&disk).unwrap().1, acknowledged);
    }
}

#[test]
fn a_power_cut_while_an_unpadded_log_is_opened_and_continued_loses_nothing() {
    let continued = [sample(), vec![record(20, 9)]].concat();
    for (fixture, sealed) in [(unpadded_fixture(), true), (unsealed_fixture(), false)] {
        assert_eq!(open(&restore(&fixture)).unwrap().0.recovered().sealed, sealed);
        for n in 1.. {
            let disk = restore(&fixture);
            disk.fail_nth(n);
            let mut acknowledged = false;
            let result = open(&disk).and_then(|(mut log, _)| {
                log.write(&batch(&[record(20, 9)]))?;
                acknowledged = true;
                log.close()
            });
            for seed in (n * 64..).take(64) {
                let disk = disk.fork();
                disk.crash(seed);
                let found = open(&disk).unwrap().1;
                let allowed = found == continued || (found == sample() && !acknowledged);
                assert!(allowed, "operation {n}, seed {seed}");
                assert!(!image(&disk).contains_key("segment.new"));
            }
            if result.is_ok() {
                break;
            }
        }
    }
}

#[test]
fn recovery_syncs_a_seal_that_shares_its_sector_with_unpadded_groups() {
    let (name, offset) = FIXTURE_SEAL;
    let seal = &unpadded_fixture()[name][offset..];
    for seed in 0..64 {
        let disk = restore(&unsealed_fixture());
        disk.write(&disk.open_file(name).unwrap(), offset as u64, seal).unwrap();
        assert!(open(&disk).unwrap().0.recovered().sealed);
        disk.crash(seed);
        assert_eq!(open(&disk).unwrap().1, sample());
    }
}

#[test]
fn a_spoiled_sector_of_an_acknowledged_group_is_refused_with_its_place() {
    const NAME: &str = "0000000000000001.wal";
    let disk = MemDisk::new();
    let (mut log, _) = open(&disk).unwrap();
    log.write(&batch(&[record(0, 9)])).unwrap();
    log.write(&batch(&[record(1, 5000)])).unwrap();
    log.close().unwrap();
    for at in [0, SECTOR, 2 * SECTOR] {
        for bytes in ruins() {
            let error = open(&with_sector(&image(&disk), NAME, at, &bytes)).err().unwrap();
            let cause = format!("{NAME} at offset {at}: a synced block is changed or lost");
            assert!(error.to_string().contains(&cause), "{error}");
        }
    }
}

#[test]
fn segments_are_whole_sectors_whatever_the_setting() {
    for (setting, size) in [(0, 2 * SECTOR), (4096, 2 * SECTOR), (15_000, 3 * SECTOR)] {
        let disk = MemDisk::new();
        let (mut log, _) = recover(disk.clone(), options(setting)).unwrap();
        (0..5).for_each(|tag| log.write(&batch(&[record(tag, 9)])).unwrap());
        log.close().unwrap();
        for (name, bytes) in image(&disk).iter().filter(|(name, _)| name.ends_with(".wal")) {
            assert_eq!(bytes.len(), size, "{name}");
        }
    }
}
