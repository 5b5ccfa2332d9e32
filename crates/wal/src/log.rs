//! The synchronous log. It recovers after a crash, writes groups, moves on to a new segment when
//! one is full, and replaces old segments with a snapshot.

use crate::block::{self, BLOCK, Block, Kind, SECTOR};
use crate::copy;
use crate::dir::{Dir, File};
use crate::manifest::{self, Entry, Role};
use crate::read::{self, STEP, Summary};
use crate::{Batch, CrashPoint, Disk, Error, Options, Progress};

/// The size of the first segment after a start, in blocks: 64 KiB.
const FIRST_SEGMENT: u64 = 128;

/// The most blocks of a snapshot that are written and synced at once: 1 MiB.
const SNAPSHOT_STEP: u64 = 4 * STEP;

/// Whether the write of a group may stop at a [`CrashPoint`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CrashPoints {
    Check,
    Skip,
}

/// A file being written, and its manifest entry, whose `blocks` counts what is on disk so far.
struct Open<D: Disk> {
    file: File<D>,
    entry: Entry,
}

impl<D: Disk> Open<D> {
    fn create(dir: &Dir<D>, role: Role, next_number: &mut u64) -> Result<Self, Error> {
        let entry = Entry { role, number: *next_number, blocks: 0 };
        *next_number += 1;
        let file = dir.create(entry.name())?;
        // Otherwise a crash could keep a manifest that lists this file, and lose the file.
        dir.sync_dir()?;
        Ok(Open { file, entry })
    }

    /// Durably zero-fills up to `blocks`, so that later syncs have no metadata to write.
    fn fill(&mut self, dir: &Dir<D>, blocks: u64) -> Result<(), Error> {
        static ZEROS: [u8; (STEP * BLOCK) as usize] = [0; _];
        if self.entry.blocks >= blocks {
            return Ok(());
        }
        while self.entry.blocks < blocks {
            let step = STEP.min(blocks - self.entry.blocks);
            dir.write(&self.file, self.entry.blocks * BLOCK, &ZEROS[..(step * BLOCK) as usize])?;
            self.entry.blocks += step;
        }
        dir.sync(&self.file)
    }
}

/// A compaction in progress. It runs in short steps, so that groups can be synced between them.
pub(crate) struct Compaction<D: Disk> {
    /// The snapshot, until the manifest lists it.
    snapshot: Option<Open<D>>,
    /// The files that the snapshot replaces, and that have not been removed yet.
    replaced: Vec<Entry>,
}

/// A write-ahead log. After any error from the disk, every later call fails.
pub struct Log<D: Disk> {
    dir: Dir<D>,
    options: Options,
    /// The snapshot, if any, and the closed segments.
    closed: Vec<Entry>,
    active: Open<D>,
    /// The block of the active segment where the next group starts. It is the first of a sector.
    tail: u64,
    /// Whether the active segment needs no seal, because it is empty or already ends in one.
    sealed: bool,
    /// The next segment, while it is being zero-filled.
    spare: Option<Open<D>>,
    next_number: u64,
    /// Space for encoding blocks, which is reused between writes.
    buffer: Vec<u8>,
    recovered: Summary,
    /// The first error from the disk. Once it is set, every operation fails.
    poison: Option<Error>,
}

impl<D: Disk> Log<D> {
    /// Creates a log, or recovers one and passes each record to `replay`, oldest first.
    ///
    /// What was replayed is durable once this returns `Ok`. Do not act on it before then.
    pub fn open(
        disk: D,
        options: Options,
        mut replay: impl FnMut(&[u8]) -> Result<(), String>,
    ) -> Result<Self, Error> {
        let dir = Dir::new(disk);
        let names = dir.list()?;
        let mut closed = match manifest::load(&dir, &names)? {
            Some(entries) => entries,
            // A new log gets its manifest before any segment. A segment without a manifest
            // therefore always means damage.
            None => manifest::store(&dir, &[]).map(|()| Vec::new())?,
        };
        let (recovered, last_group) =
            read::walk(&dir, &closed, &names, &mut |_, record| replay(record))?;

        // A killed process may have renamed a new manifest into place without syncing the
        // directory. Sync it before removing unlisted files, or a power cut could bring back the
        // old manifest without the files that it lists.
        dir.sync_dir()?;
        for name in &names {
            let unlisted = manifest::number_of(name)
                .is_some_and(|n| closed.iter().all(|entry| entry.number != n));
            if unlisted || name == copy::DRAFT {
                dir.remove(name)?;
            }
        }

        // The old segment is closed at its last whole group and never written again, so what is
        // left of a torn group cannot blend with a new one. Nor can a new group share a sector with
        // an old one that was not padded.
        let mut next_number = closed.iter().map(|entry| entry.number + 1).max().unwrap_or(1);
        let unused = closed.pop_if(|_| last_group.is_empty());
        if let Some(entry) = closed.last_mut().filter(|entry| entry.role == Role::Active) {
            if recovered.sealed {
                // The seal may still be waiting in the kernel's cache. If the last group was not
                // padded, the two share a sector, and that write must not outlast the recovery.
                dir.sync(&dir.open(entry.name())?)?;
            } else {
                copy::replace_segment(&dir, entry, last_group.end)?;
            }
            *entry = Entry { role: Role::Closed, blocks: last_group.end, ..*entry };
        }
        let mut active = Open::create(&dir, Role::Active, &mut next_number)?;
        active.fill(&dir, FIRST_SEGMENT.min(largest_segment(&options)))?;
        let log = Log {
            dir,
            options,
            closed,
            active,
            tail: 0,
            sealed: true,
            spare: None,
            next_number,
            buffer: Vec::new(),
            recovered,
            poison: None,
        };
        log.store_manifest()?;
        if let Some(entry) = unused {
            log.dir.remove(&entry.name())?;
        }
        Ok(log)
    }

    /// Returns what [`Log::open`] found, including any torn tail that it discarded.
    pub fn recovered(&self) -> &Summary {
        &self.recovered
    }

    /// Makes `batch` durable. After an error or a crash, recovery finds all of it or none.
    pub fn write(&mut self, batch: &Batch) -> Result<(), Error> {
        self.write_group(batch, CrashPoints::Check)?;
        self.fill_ahead()
    }

    /// Atomically replaces every earlier record with those of `snapshot`.
    pub fn compact(&mut self, snapshot: &Batch) -> Result<(), Error> {
        let mut compaction = self.begin_compaction()?;
        while !self.step_compaction(&mut compaction, snapshot)? {}
        Ok(())
    }

    pub(crate) fn progress(&self) -> Progress {
        self.dir.1.clone()
    }

    /// Whether the disk used since the snapshot exceeds both the snapshot's size and
    /// [`Options::compact_after_bytes`].
    pub fn wants_compaction(&self) -> bool {
        let blocks =
            |role| self.closed.iter().filter(|e| e.role == role).map(|e| e.blocks).sum::<u64>();
        let since = (blocks(Role::Closed) + self.tail) * BLOCK;
        since > self.options.compact_after_bytes.max(blocks(Role::Snapshot) * BLOCK)
    }

    /// Notes on disk that the last group was synced, so that damage to it is not mistaken for a
    /// torn tail. It costs one write and no sync. Call it when the log is idle.
    pub fn seal(&mut self) -> Result<(), Error> {
        self.guarded(|log| {
            if log.sealed {
                return Ok(());
            }
            log.sealed = true;
            log.buffer.clear();
            let seal = Block { kind: Kind::Seal, group: log.tail, payload: &[] };
            seal.encode(log.active.entry.number, log.tail, &mut log.buffer);
            log.dir.write(&log.active.file, log.tail * BLOCK, &log.buffer)
        })
    }

    /// Seals the log and syncs the seal. Dropping a log instead writes no seal, but loses no
    /// records.
    pub fn close(mut self) -> Result<(), Error> {
        self.seal()?;
        self.dir.sync(&self.active.file)
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.sealed
    }

    /// Makes `batch` durable as one group. That takes one write and one sync, unless the segment is
    /// full.
    pub(crate) fn write_group(
        &mut self,
        batch: &Batch,
        crash_points: CrashPoints,
    ) -> Result<(), Error> {
        self.guarded(|log| {
            if batch.is_empty() {
                return Ok(());
            }
            let blocks = block::count(batch.bytes()).next_multiple_of(SECTOR);
            // One sector always stays free for the seal.
            if log.tail + blocks + SECTOR > log.active.entry.blocks {
                log.rotate(blocks + SECTOR)?;
            }
            block::encode_group(
                log.active.entry.number,
                log.tail..log.tail + blocks,
                batch.bytes(),
                0..blocks,
                &mut log.buffer,
            );
            let write = |bytes| log.dir.write(&log.active.file, log.tail * BLOCK, bytes);
            let faults =
                log.options.faults.as_deref().filter(|_| crash_points == CrashPoints::Check);
            if let Some(faults) = faults.filter(|faults| faults.due(CrashPoint::TornWrite)) {
                // The segment is already filled with zeros, so leaving out only zeros would
                // tear nothing. Stop halfway to the last byte that is not zero.
                let end = log.buffer.iter().rposition(|&byte| byte != 0).unwrap_or(0);
                write(&log.buffer[..end / 2])?;
                faults.crash();
            }
            write(&log.buffer)?;
            if let Some(faults) = faults.filter(|faults| faults.due(CrashPoint::BeforeSync)) {
                faults.crash();
            }
            log.dir.sync(&log.active.file)?;
            log.tail += blocks;
            log.sealed = false;
            Ok(())
        })
    }

    /// Zero-fills one step of the next segment if one is due. The steps are spread between a
    /// quarter and three quarters of the way through the active segment.
    pub(crate) fn fill_ahead(&mut self) -> Result<(), Error> {
        self.guarded(|log| {
            let size = log.active.entry.blocks;
            let target = largest_segment(&log.options).min(size * 2);
            let due =
                target.min(target.saturating_mul((log.tail * 2).saturating_sub(size / 2)) / size);
            let filled = log.spare.as_ref().map_or(0, |spare| spare.entry.blocks);
            if filled < due {
                log.spare = Some(log.take_spare(target.min(filled + STEP))?);
            }
            Ok(())
        })
    }

    /// Starts a new segment and an empty snapshot, which will replace everything before that
    /// segment.
    pub(crate) fn begin_compaction(&mut self) -> Result<Compaction<D>, Error> {
        self.guarded(|log| {
            log.rotate(0)?;
            let snapshot = Open::create(&log.dir, Role::Snapshot, &mut log.next_number)?;
            Ok(Compaction { snapshot: Some(snapshot), replaced: log.closed.clone() })
        })
    }

    /// Does one step of a compaction, and returns whether the compaction is complete. The steps
    /// write the snapshot piece by piece, list it in the manifest, and then remove the replaced
    /// files one at a time.
    pub(crate) fn step_compaction(
        &mut self,
        compaction: &mut Compaction<D>,
        batch: &Batch,
    ) -> Result<bool, Error> {
        self.guarded(|log| {
            // A snapshot needs no padding, because it is never written once the manifest lists it.
            let blocks = block::count(batch.bytes());
            match &mut compaction.snapshot {
                Some(Open { file, entry }) if entry.blocks < blocks => {
                    let parts = entry.blocks..blocks.min(entry.blocks + SNAPSHOT_STEP);
                    block::encode_group(
                        entry.number,
                        0..blocks,
                        batch.bytes(),
                        parts.clone(),
                        &mut log.buffer,
                    );
                    log.dir.write(file, parts.start * BLOCK, &log.buffer)?;
                    // Sync each piece, or a group's sync could have to wait for the whole snapshot.
                    log.dir.sync(file)?;
                    entry.blocks = parts.end;
                }
                Some(Open { entry, .. }) => {
                    log.closed.splice(..compaction.replaced.len(), [*entry]);
                    log.store_manifest()?;
                    compaction.snapshot = None;
                    let faults = log.options.faults.as_deref();
                    if let Some(faults) =
                        faults.filter(|faults| faults.due(CrashPoint::DuringCompaction))
                    {
                        faults.crash();
                    }
                }
                None => match compaction.replaced.pop() {
                    Some(entry) => log.dir.remove(&entry.name())?,
                    None => return log.dir.sync_dir().map(|()| true),
                },
            }
            Ok(false)
        })
    }

    /// Closes the active segment and moves to a new one of at least `blocks` blocks. If the spare
    /// segment is only partly zero-filled, it is used at the size that it has reached.
    fn rotate(&mut self, blocks: u64) -> Result<(), Error> {
        let next =
            self.take_spare(blocks.max(FIRST_SEGMENT.min(largest_segment(&self.options))))?;
        let old = std::mem::replace(&mut self.active, next);
        self.closed.push(Entry { role: Role::Closed, blocks: self.tail, ..old.entry });
        self.tail = 0;
        self.sealed = true;
        self.store_manifest()
    }

    /// Takes or creates the spare segment, and zero-fills it to at least `blocks` blocks.
    fn take_spare(&mut self, blocks: u64) -> Result<Open<D>, Error> {
        let mut spare = match self.spare.take() {
            Some(spare) => spare,
            None => Open::create(&self.dir, Role::Active, &mut self.next_number)?,
        };
        spare.fill(&self.dir, blocks)?;
        Ok(spare)
    }

    fn store_manifest(&self) -> Result<(), Error> {
        manifest::store(&self.dir, &[&self.closed[..], &[self.active.entry]].concat())
    }

    /// Runs `work` unless an earlier operation has failed, and remembers its error. Nothing is ever
    /// retried, because after a failed sync a second one can report success although the data is
    /// lost.
    fn guarded<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        if let Some(first) = &self.poison {
            return Err(Error::Poisoned(Box::new(first.clone())));
        }
        work(self).inspect_err(|error| self.poison = Some(error.clone()))
    }
}

/// Returns the size up to which segments grow, in blocks. It is a whole number of sectors, and at
/// least two: one for a group, and one for its seal.
fn largest_segment(options: &Options) -> u64 {
    (options.segment_bytes / BLOCK / SECTOR).max(2) * SECTOR
}
