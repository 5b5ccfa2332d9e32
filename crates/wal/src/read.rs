//! Reads a log without changing it, for recovery and for [`inspect`].
//!
//! A bad block may be part of a torn tail, which is harmless, or damage to synced data, which must
//! stop the node. A group or seal is written only after all before it is synced. So a bad block
//! counts as damage if an intact block of a later group or seal follows it, or if it is in any file
//! but the active segment.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::batch::Splitter;
use crate::block::{self, BLOCK, Block, HEADER, Kind};
use crate::dir::{Dir, File};
use crate::manifest::{self, Entry, MANIFEST, Role};
use crate::{Disk, Error, FORMAT, FsDisk};

/// The most blocks that are read, copied or zero-filled at once: 256 KiB.
pub(crate) const STEP: u64 = 512;

/// The problem that is reported for a damaged block.
pub(crate) const BAD_BLOCK: &str = "a synced block is changed or lost";

/// Where a record starts.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Position {
    /// The segment or snapshot.
    pub file: PathBuf,
    /// The byte offset of the record's length prefix.
    pub offset: u64,
    /// Whether the file is a snapshot.
    pub in_snapshot: bool,
}

/// The remains of a write that never finished.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TornTail {
    /// The last segment.
    pub file: PathBuf,
    /// Where the last whole group ends.
    pub offset: u64,
    /// The distance from there to the end of the last block with anything in it.
    pub bytes: u64,
}

/// What was found by reading a whole log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The stored format's version.
    pub format: u8,
    /// The number of records, including those in the snapshot.
    pub records: u64,
    /// The number of segments. The snapshot does not count as one.
    pub segments: u64,
    /// The snapshot's size on disk, or 0 if there is no snapshot.
    pub snapshot_bytes: u64,
    /// The disk space that the groups after the snapshot use.
    pub segment_bytes: u64,
    /// Whether the last group is known to be synced, so that damage to it would be noticed.
    pub sealed: bool,
    /// The unfinished write that recovery discards, if there is one.
    pub torn_tail: Option<TornTail>,
}

/// Calls `each` on every record that recovery would replay from `dir`, and changes nothing.
///
/// Fails on the same damage that recovery does, and with [`Error::Locked`] if the log is running.
pub fn inspect(dir: &Path, mut each: impl FnMut(&Position, &[u8])) -> Result<Summary, Error> {
    let disk = Dir::new(FsDisk::read_only(dir)?);
    let names = disk.list()?;
    let entries = manifest::load(&disk, &names)?.ok_or_else(|| Error::NoLog { dir: dir.into() })?;
    let walked = walk(&disk, &entries, &names, &mut |position, record| {
        each(position, record);
        Ok(())
    });
    Ok(walked?.0)
}

/// A function that is called on each record. It returns an error to refuse the record.
type Visit<'a> = dyn FnMut(&Position, &[u8]) -> Result<(), String> + 'a;

/// Visits every record in the files that the manifest's `entries` list. Returns a summary, and the
/// range of blocks that holds the active segment's last whole group.
pub(crate) fn walk<D: Disk>(
    dir: &Dir<D>,
    entries: &[Entry],
    names: &[String],
    visit: &mut Visit,
) -> Result<(Summary, Range<u64>), Error> {
    check_nothing_newer(dir, entries, names)?;
    let mut summary = Summary { format: FORMAT, sealed: true, ..Summary::default() };
    let mut last_group = 0..0;
    for &entry in entries {
        let reader = Reader { dir, file: dir.open(entry.name())?, entry };
        let size = dir.size(&reader.file)?;
        if size < entry.blocks * BLOCK {
            return Err(dir.damaged(&reader.file.name, size, "the file is cut short"));
        }
        let mut used = entry.blocks;
        if entry.role == Role::Active {
            // Find the end in a separate pass, so that no record of a torn group is ever visited.
            last_group = reader.find_tail(&mut summary)?;
            used = last_group.end;
        }
        summary.records += reader.records(used, visit)?;
        if entry.role == Role::Snapshot {
            summary.snapshot_bytes = used * BLOCK;
        } else {
            summary.segments += 1;
            summary.segment_bytes += used * BLOCK;
        }
    }
    Ok((summary, last_group))
}

/// Fails if the manifest is older than the segments.
///
/// A segment is listed before any group is written to it. So if a segment past the end of the list
/// has data, somebody has restored an old manifest. Recovery would otherwise delete that segment as
/// a leftover.
fn check_nothing_newer<D: Disk>(
    dir: &Dir<D>,
    entries: &[Entry],
    names: &[String],
) -> Result<(), Error> {
    let last = entries.last().map(|entry| entry.number);
    for name in names.iter().filter(|name| name.ends_with(".wal")) {
        let Some(number) = manifest::number_of(name).filter(|&number| Some(number) > last) else {
            continue;
        };
        let file = dir.open(name.clone())?;
        if dir.size(&file)? >= BLOCK
            && Block::decode(number, 0, &dir.read(&file, 0, BLOCK)?).is_some()
        {
            return Err(dir.damaged(MANIFEST, 0, "the manifest is older than the segments"));
        }
    }
    Ok(())
}

/// Reads one segment or snapshot.
struct Reader<'a, D: Disk> {
    dir: &'a Dir<D>,
    file: File<D>,
    entry: Entry,
}

impl<D: Disk> Reader<'_, D> {
    /// Calls `each` with the index and the bytes of each of the file's first `count` blocks.
    fn blocks(
        &self,
        count: u64,
        mut each: impl FnMut(u64, &[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for first in (0..count).step_by(STEP as usize) {
            let bytes =
                self.dir.read(&self.file, first * BLOCK, STEP.min(count - first) * BLOCK)?;
            (first..)
                .zip(bytes.chunks(BLOCK as usize))
                .try_for_each(|(i, bytes)| each(i, bytes))?;
        }
        Ok(())
    }

    fn bad_block(&self, index: u64) -> Error {
        self.dir.damaged(&self.file.name, index * BLOCK, BAD_BLOCK)
    }

    /// Finds the last whole group, and checks that nothing beyond it was ever synced.
    fn find_tail(&self, summary: &mut Summary) -> Result<Range<u64>, Error> {
        let mut last = 0..0;
        // The block at which the run of intact groups ended, once it has.
        let mut stop = None;
        let mut torn_until = None;
        let mut sealed = false;
        self.blocks(self.entry.blocks, |index, bytes| {
            let block = Block::decode(self.entry.number, index, bytes);
            if stop.is_none() {
                match block.as_ref().filter(|block| block.group == last.end).map(|block| block.kind)
                {
                    Some(Kind::More) => {}
                    Some(Kind::Last) => {
                        last = last.end..index + 1;
                        torn_until = None;
                        return Ok(());
                    }
                    Some(Kind::Seal) if index == last.end => {
                        stop = Some(index);
                        sealed = true;
                        return Ok(());
                    }
                    _ => stop = Some(index),
                }
            }
            // A later group or seal is written only after this group's sync has returned. Finding
            // one shows that the bad block was once durable, so this is damage.
            if block.is_some_and(|block| block.group > last.end) {
                return Err(self.bad_block(stop.unwrap_or(index)));
            }
            if !block::is_blank(bytes) {
                torn_until = Some(index + 1);
            }
            Ok(())
        })?;
        summary.sealed = sealed || last.is_empty();
        summary.torn_tail = torn_until.map(|until| TornTail {
            file: self.dir.path(&self.file.name),
            offset: last.end * BLOCK,
            bytes: (until - last.end) * BLOCK,
        });
        Ok(last)
    }

    /// Visits and counts the records in the first `used` blocks, all of which must be intact.
    fn records(&self, used: u64, visit: &mut Visit) -> Result<u64, Error> {
        let in_snapshot = self.entry.role == Role::Snapshot;
        let mut position =
            Position { file: self.dir.path(&self.file.name), offset: 0, in_snapshot };
        let mut splitter = Splitter::default();
        let mut group = 0;
        let mut records = 0;
        self.blocks(used, |index, bytes| {
            let Block { kind, mut payload, .. } = Block::decode(self.entry.number, index, bytes)
                .filter(|block| block.group == group)
                .filter(|block| {
                    block.kind == Kind::Last || (block.kind == Kind::More && index + 1 < used)
                })
                .ok_or_else(|| self.bad_block(index))?;
            let end = index * BLOCK + (HEADER + payload.len()) as u64;
            while let Some((offset, record)) = splitter.next(&mut payload, end) {
                position.offset = offset;
                visit(&position, record).map_err(|reason| Error::Replay {
                    file: position.file.clone(),
                    offset,
                    reason,
                })?;
                records += 1;
            }
            if kind == Kind::Last {
                group = index + 1;
                if let Some(offset) = splitter.unfinished() {
                    return Err(self.dir.damaged(
                        &self.file.name,
                        offset,
                        "a record overruns its group",
                    ));
                }
            }
            Ok(())
        })?;
        Ok(records)
    }
}
