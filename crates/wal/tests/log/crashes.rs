//! Nothing acknowledged is lost, wherever the disk fails or the power goes.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use assent_wal::{CrashPoint, Faults};

use crate::*;

/// Creates a log, rotates it and compacts it, until the disk fails. Returns the states that
/// recovery may find: what was acknowledged, and that with the call in flight.
fn workload(disk: &MemDisk) -> [Records; 2] {
    let Ok((mut log, mut done)) = open(disk) else { return Default::default() };
    let lengths = [9, 700, 30, 5000, 5, 600, 17_000, 8, 0, 900, 40];
    for (step, length) in lengths.into_iter().enumerate() {
        let records = vec![record(step, length), record(step, 3)];
        let (result, next) = match step {
            5 | 9 => (log.compact(&batch(&records)), records),
            _ => (log.write(&batch(&records)), [done.clone(), records].concat()),
        };
        let sealed = result.is_ok() && (step % 2 == 1 || log.seal().is_ok());
        if result.is_ok() {
            done = next.clone();
        }
        if !sealed {
            disk.set_capacity(None);
            let before = disk.operations();
            assert!(matches!(log.write(&batch(&next)), Err(Error::Poisoned(_))));
            assert!(matches!(log.compact(&batch(&next)), Err(Error::Poisoned(_))));
            assert!(matches!(log.close(), Err(Error::Poisoned(_))));
            assert_eq!(disk.operations(), before, "a poisoned log touched the disk");
            return [done, next];
        }
    }
    [done.clone(), done]
}

/// The disk after a failure at each operation in turn, with the states allowed on it.
fn failures() -> impl Iterator<Item = (MemDisk, [Records; 2])> {
    let clean = MemDisk::new();
    workload(&clean);
    assert!(clean.operations() > 100);
    (1..=clean.operations()).map(|n| {
        let disk = MemDisk::new();
        disk.fail_nth(n);
        let allowed = workload(&disk);
        (disk, allowed)
    })
}

/// Recovers an allowed state, which must then survive a power cut, as must a new record.
fn check(disk: &MemDisk, allowed: &[Records], seed: u64) -> Records {
    let (mut log, found) = open(disk).unwrap();
    assert!(allowed.contains(&found), "found {} records", found.len());
    let cut = disk.fork();
    cut.crash(seed);
    assert!(open(&cut).unwrap().1 == found, "what was replayed was not durable");
    log.write(&batch(&[record(99, 9)])).unwrap();
    disk.crash(seed);
    assert!(open(disk).unwrap().1 == [found.clone(), vec![record(99, 9)]].concat());
    found
}

#[test]
fn a_power_cut_at_every_operation() {
    let (mut kept, mut lost) = (0, 0);
    for (n, (disk, allowed)) in failures().enumerate() {
        for seed in (n as u64 * 8..).take(8) {
            let disk = disk.fork();
            disk.crash(seed);
            let found = check(&disk, &allowed, seed);
            kept += usize::from(found != allowed[0]);
            lost += usize::from(found != allowed[1]);
        }
    }
    assert!(kept > 0 && lost > 0, "calls in flight were kept {kept} times and lost {lost}");
}

/// After a failed sync the cache holds data that the disk does not.
#[test]
fn a_restart_without_a_reboot_after_every_failure() {
    for (disk, allowed) in failures() {
        (0..4).for_each(|seed| drop(check(&disk.fork(), &allowed, seed)));
    }
}

#[test]
fn a_power_cut_at_every_operation_of_recovery() {
    for (first, (disk, allowed)) in failures().enumerate() {
        for n in 1.. {
            let disk = disk.fork();
            disk.fail_nth(n);
            if open(&disk).is_ok() {
                break;
            }
            disk.crash(first as u64 * 100 + n);
            assert!(allowed.contains(&open(&disk).unwrap().1));
        }
    }
}

#[test]
fn a_full_disk_stops_the_log_and_loses_nothing() {
    let mut stopped = 0;
    for capacity in (0..120_000).step_by(211) {
        let disk = MemDisk::new();
        disk.set_capacity(Some(capacity));
        let allowed = workload(&disk);
        stopped += usize::from(allowed[0] != allowed[1]);
        disk.set_capacity(None);
        check(&disk, &allowed, capacity);
    }
    assert!(stopped > 10);

    let disk = MemDisk::new();
    disk.set_capacity(Some(100));
    assert!(open(&disk).err().unwrap().to_string().contains("free some space"));
}

#[test]
fn the_simulated_disk_drops_unsynced_names_by_the_seed() {
    let survives = |seed| {
        let disk = MemDisk::new();
        disk.sync(&disk.create("a").unwrap()).unwrap();
        disk.crash(seed);
        !disk.list().unwrap().is_empty()
    };
    let outcomes: Vec<_> = (0..16).map(survives).collect();
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
    assert_eq!(outcomes, (0..16).map(survives).collect::<Vec<_>>());
}

#[test]
fn the_simulated_disk_destroys_only_whole_sectors_that_an_unsynced_write_touched() {
    let (mut zeroed, mut garbled, mut spared) = (0, 0, 0);
    for seed in 0..64 {
        let disk = restore(&Image::from([("a".into(), vec![1; 3 * SECTOR])]));
        disk.write(&disk.open_file("a").unwrap(), SECTOR as u64 + 512, &[2]).unwrap();
        disk.crash(seed);
        let bytes = image(&disk).remove("a").unwrap();
        let sectors: Vec<_> = bytes.chunks(SECTOR).collect();
        assert!(sectors[0] == [1; SECTOR] && sectors[2] == [1; SECTOR]);
        match sectors[1].iter().filter(|&&byte| byte != 1).count() {
            0 | 1 => spared += 1,
            _ if sectors[1] == [0; SECTOR] => zeroed += 1,
            changed => garbled += usize::from(changed > SECTOR - 512),
        }
    }
    assert!(zeroed > 0 && garbled > 0 && spared > 0);
    assert_eq!(zeroed + garbled + spared, 64);
}

pub struct DieAt(pub CrashPoint);

impl Faults for DieAt {
    fn due(&self, point: CrashPoint) -> bool {
        point == self.0
    }

    fn crash(&self) -> ! {
        resume_unwind(Box::new(()))
    }
}

#[test]
fn crash_points_leave_what_they_say() {
    use CrashPoint::*;
    let (old, new) = (record(0, 9), vec![0; 700]);
    for (point, expected) in [
        (TornWrite, vec![old.clone()]),
        (BeforeSync, vec![old.clone(), new.clone()]),
        (DuringCompaction, vec![record(1, 9)]),
    ] {
        let disk = MemDisk::new();
        open(&disk).unwrap().0.write(&Batch::from_iter([&old])).unwrap();
        let options = Options { faults: Some(Arc::new(DieAt(point))), ..options(SEGMENT) };
        let (mut log, _) = recover(disk.clone(), options).unwrap();
        let died = catch_unwind(AssertUnwindSafe(|| {
            log.write(&Batch::from_iter([&new])).unwrap();
            log.compact(&batch(&[record(1, 9)])).unwrap();
        }));
        assert!(died.is_err());
        assert!(image(&disk).contains_key("0000000000000001.wal"));
        let (log, records) = open(&disk).unwrap();
        assert_eq!(records, expected);
        assert_eq!(log.recovered().torn_tail.is_some(), point == TornWrite);
        assert_eq!(image(&disk).contains_key("0000000000000001.wal"), point != DuringCompaction);
    }
}

#[test]
fn compaction_is_wanted_past_the_threshold_and_the_snapshot_and_frees_space() {
    let disk = MemDisk::new();
    let options = Options { compact_after_bytes: 4 * SECTOR as u64, ..options(1) };
    let groups_until_wanted = |log: &mut Log<MemDisk>| {
        (1..100).find(|_| {
            log.write(&batch(&[record(0, 9)])).unwrap();
            log.wants_compaction()
        })
    };
    let (mut log, _) = recover(disk.clone(), options.clone()).unwrap();
    assert_eq!(groups_until_wanted(&mut log), Some(5));
    log.compact(&batch(&[record(0, 39_600)])).unwrap();
    assert_eq!(groups_until_wanted(&mut log), Some(11));
    let (mut log, _) = recover(disk.clone(), options).unwrap();
    assert!(log.wants_compaction());
    log.compact(&Batch::default()).unwrap();
    assert!(disk.used_bytes() < 3 * SECTOR as u64);
    assert_eq!(open(&disk).unwrap().1, Records::new());
}

#[test]
fn a_group_costs_one_write_and_one_sync_and_segments_start_small() {
    let disk = MemDisk::new();
    let (mut log, _) = recover(disk.clone(), Options::default()).unwrap();
    assert!(disk.used_bytes() < 66_000);
    // These groups fill 2 MB. Only preparing new segments for them may cost more.
    let costs = (0..500).map(|_| {
        let (operations, bytes) = (disk.operations(), disk.used_bytes());
        log.write(&batch(&[record(0, 9)])).unwrap();
        assert!(disk.used_bytes() - bytes <= 256 << 10, "too much zero-filling at once");
        disk.operations() - operations
    });
    assert!(costs.filter(|&cost| cost != 2).count() < 40);
}
