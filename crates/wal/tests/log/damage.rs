//! Torn tails are cut, and damage is refused.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::*;

const FIRST: &str = "0000000000000001.wal";

fn sample_image() -> Image {
    let disk = MemDisk::new();
    write_sample(disk.clone());
    image(&disk)
}

fn refusal(image: &Image) -> (String, u64) {
    let disk = restore(image);
    let result = open(&disk).map(|(_, records)| records.len());
    let Err(Error::Damaged { file, offset, .. }) = result else {
        panic!("not refused: {result:?}")
    };
    assert!(crate::image(&disk) == *image, "a refused log was changed");
    (file.file_name().unwrap().to_str().unwrap().into(), offset)
}

/// Replaces the manifest's checksum after an edit.
fn sign(manifest: &mut Vec<u8>) {
    manifest.truncate(manifest.len() - 4);
    manifest.extend(crc32fast::hash(manifest).to_le_bytes());
}

/// The first segment before and after `last` is written, behind one synced record.
fn before_and_after(last: &[Vec<u8>], sealed: bool) -> (Vec<u8>, Image) {
    let disk = MemDisk::new();
    let (mut log, _) = open(&disk).unwrap();
    log.write(&batch(&[record(0, 9)])).unwrap();
    if sealed {
        log.seal().unwrap();
    }
    let before = image(&disk).remove(FIRST).unwrap();
    log.write(&batch(last)).unwrap();
    (before, image(&disk))
}

/// Puts `segment` in place, expects all of `last` or none, and then appends.
fn check_tail(whole: &Image, segment: Vec<u8>, last: &[Vec<u8>]) {
    let mut expected = vec![record(0, 9)];
    if segment == whole[FIRST] {
        expected.extend_from_slice(last);
    }
    let mut torn = whole.clone();
    torn.insert(FIRST.into(), segment);
    let disk = restore(&torn);
    let (mut log, records) = open(&disk).unwrap();
    assert_eq!(records, expected);
    expected.push(record(9, 5));
    log.write(&batch(&[record(9, 5)])).unwrap();
    disk.crash(0);
    assert_eq!(open(&disk).unwrap().1, expected);
}

#[test]
fn the_last_group_may_be_cut_or_zeroed_at_every_byte() {
    let last = [record(1, 300), record(2, 400)];
    let (before, whole) = before_and_after(&last, true);
    let after = &whole[FIRST];
    for at in SECTOR..=after.iter().rposition(|&byte| byte != 0).unwrap() + 1 {
        check_tail(&whole, [&after[..at], &before[at..]].concat(), &last);
        for zeroed in [SECTOR..at, at..at + 1, at..after.len()] {
            let mut segment = after.clone();
            segment[zeroed].fill(0);
            check_tail(&whole, segment, &last);
        }
    }
}

#[test]
fn any_sectors_of_the_last_group_may_be_missing_whatever_its_records_hold() {
    // A record that holds the valid later blocks of a twin log, at the very places they belong.
    let twin = MemDisk::new();
    let (mut log, _) = open(&twin).unwrap();
    (0..3).for_each(|i| log.write(&batch(&[record(i, 3)])).unwrap());
    let forged = image(&twin)[FIRST][SECTOR + 18..2 * SECTOR + 412].to_vec();

    for (last, sealed) in [([record(1, 2300)], false), ([record(1, 2300)], true), ([forged], false)]
    {
        let (before, whole) = before_and_after(&last, sealed);
        // Each bit stands for a block of the group's first sector, and the ninth for all the rest.
        for missing in 0..1 << 9 {
            let sector = |i: usize| {
                let lost = i >= 8 && missing >> (i - 8).min(8) & 1 == 1;
                (if lost { &before } else { &whole[FIRST] })[i * 512..][..512].to_vec()
            };
            check_tail(&whole, (0..before.len() / 512).flat_map(sector).collect(), &last);
        }
    }
}

#[test]
fn a_flipped_bit_is_refused_with_its_place_or_is_harmless() {
    let mut image = sample_image();
    let mut refused = 0;
    for (name, bytes) in image.clone() {
        for (at, byte) in bytes.into_iter().enumerate() {
            image.get_mut(&name).unwrap()[at] ^= 1 << (at % 8);
            match open(&restore(&image)) {
                Ok((_, records)) => assert_eq!(records, sample(), "{name} at {at}"),
                Err(Error::Damaged { file, offset, .. }) => {
                    assert!(file.ends_with(&name));
                    assert_eq!(offset as usize, at / 512 * 512, "{name}");
                    refused += 1;
                }
                Err(other) => panic!("{name} at {at}: {other}"),
            }
            image.get_mut(&name).unwrap()[at] = byte;
        }
    }
    assert!(refused > sample().concat().len());
}

#[test]
fn a_lost_block_or_a_missing_or_short_file_is_refused() {
    let whole = sample_image();
    // The one blank file is the next segment, which is not part of the log yet.
    let files = whole.iter().filter(|(_, bytes)| bytes.iter().any(|&byte| byte != 0));
    assert_eq!(files.clone().count(), 4);
    for (name, bytes) in files {
        let mut image = whole.clone();
        image.remove(name);
        assert_eq!(refusal(&image), (name.clone(), 0));
        for length in [0, 30, 512, 1023].into_iter().filter(|&length| length < bytes.len()) {
            image.insert(name.clone(), bytes[..length].to_vec());
            let offset = if name == "manifest" { 0 } else { length as u64 };
            assert_eq!(refusal(&image), (name.clone(), offset));
        }
        if name != "manifest" {
            image.insert(name.clone(), [&[0; 512], &bytes[512..]].concat());
            assert_eq!(refusal(&image), (name.clone(), 0));
        }
    }
}

#[test]
fn recovery_vouches_for_the_group_it_found_unsealed() {
    let disk = restore(&before_and_after(&[record(1, 9)], false).1);
    assert!(!open(&disk).unwrap().0.recovered().sealed);
    let mut image = image(&disk);
    image.get_mut(FIRST).unwrap()[SECTOR + 18] ^= 1;
    assert_eq!(refusal(&image), (FIRST.into(), SECTOR as u64));
}

#[test]
fn an_old_manifest_is_refused() {
    let disk = MemDisk::new();
    open(&disk).unwrap().0.write(&batch(&[record(0, 9)])).unwrap();
    let old = image(&disk).remove("manifest").unwrap();
    open(&disk).unwrap().0.write(&batch(&[record(1, 9)])).unwrap();
    let mut image = image(&disk);
    image.insert("manifest".into(), old);
    assert_eq!(refusal(&image), ("manifest".into(), 0));
}

#[test]
fn a_future_format_is_named() {
    let mut image = sample_image();
    let manifest = image.get_mut("manifest").unwrap();
    manifest[8] = 2;
    sign(manifest);
    let error = open(&restore(&image)).err().unwrap();
    assert!(matches!(error, Error::UnknownFormat { found: 2, .. }), "{error}");
}

#[test]
fn a_replay_error_names_the_record() {
    let disk = restore(&before_and_after(&[record(1, 4), b"bad".to_vec()], false).1);
    let replay = |record: &[u8]| if record == b"bad" { Err("no such tag".into()) } else { Ok(()) };
    let error = Log::open(disk, options(SEGMENT), replay).err().unwrap().to_string();
    assert_eq!(
        error,
        format!("cannot replay the record in memory/{FIRST} at offset 4117: no such tag")
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn mutated_files_give_true_records_or_an_error(
        edits in vec((any::<Index>(), any::<Index>(), vec(any::<u8>(), 0..600), 0..4), 1..4),
    ) {
        let mut image = sample_image();
        for (file, at, noise, how) in edits {
            let index = file.index(image.len());
            let bytes = image.values_mut().nth(index).unwrap();
            let at = at.index(bytes.len() + 1);
            match how {
                0 => *bytes = noise.repeat(8),
                1 => bytes.truncate(at),
                2 => drop(bytes.splice(at..at, noise)),
                _ => bytes[at..].iter_mut().zip(noise).for_each(|(byte, new)| *byte = new),
            }
        }
        match open(&restore(&image)) {
            // Only wiping out the seal as well can hide the loss of the active segment's groups.
            Ok((log, records)) if records != sample() => {
                prop_assert!(log.recovered().torn_tail.is_some());
                prop_assert!(records.len() >= 6 && sample().starts_with(&records));
            }
            Ok(_) | Err(Error::Damaged { .. }) => {}
            Err(other) => prop_assert!(false, "{other}"),
        }
    }

    /// Noise under valid checksums reaches the parsers behind them.
    #[test]
    fn well_signed_noise_never_panics(
        blocks in vec((1..4u8, 0..3u64, vec(prop_oneof![0..4u8, Just(0xff), any::<u8>()], 0..24)), 1..4),
        edit in proptest::option::of((9..26usize, any::<u8>())),
    ) {
        let disk = MemDisk::new();
        open(&disk).unwrap();
        let mut image = image(&disk);
        for (index, (kind, group, payload)) in blocks.into_iter().enumerate() {
            let body = [&[1, kind, payload.len() as u8, 0][..], &group.to_le_bytes(), &payload].concat();
            let sum = crc32fast::hash(&[&1u64.to_le_bytes()[..], &(index as u64).to_le_bytes(), &body].concat());
            let block = [&sum.to_le_bytes()[..], &body].concat();
            image.get_mut(FIRST).unwrap()[index * 512..][..block.len()].copy_from_slice(&block);
        }
        if let Some((at, byte)) = edit {
            let manifest = image.get_mut("manifest").unwrap();
            manifest[at] = byte;
            sign(manifest);
        }
        let disk = restore(&image);
        match open(&disk) {
            Ok((_, records)) => prop_assert_eq!(records, open(&disk).unwrap().1),
            Err(error) => prop_assert!(matches!(error, Error::Damaged { .. }), "{error}"),
        }
    }
}
