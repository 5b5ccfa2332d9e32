//! The manifest, which lists the files that make up the log. A move to a new segment, or a
//! compaction, takes effect at the moment when the manifest is replaced.

use crate::block::BLOCK;
use crate::dir::Dir;
use crate::{Disk, Error, FORMAT};

pub(crate) const MANIFEST: &str = "manifest";
const DRAFT: &str = "manifest.new";
const MAGIC: &[u8; 8] = b"ASSENTWL";
const ENTRY_BYTES: usize = 17;
/// The largest manifest that is read. It has room for millions of segments, and keeps a huge stray
/// file from being read into memory.
const MAX_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Snapshot = 1,
    /// A segment that takes no more groups.
    Closed = 2,
    /// The segment being written. Only this one can have a torn tail.
    Active = 3,
}

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub role: Role,
    pub number: u64,
    /// How many blocks are in use. For the active segment, it is how many are zero-filled.
    pub blocks: u64,
}

impl Entry {
    pub fn name(&self) -> String {
        let extension = if self.role == Role::Snapshot { "snap" } else { "wal" };
        format!("{:016x}.{extension}", self.number)
    }

    fn decode(bytes: &[u8]) -> Option<Entry> {
        let (role, rest) = bytes.split_first()?;
        let role =
            [Role::Snapshot, Role::Closed, Role::Active].into_iter().find(|r| *r as u8 == *role)?;
        let number = u64::from_le_bytes(*rest.first_chunk()?);
        let blocks = u64::from_le_bytes(rest[8..].try_into().ok()?);
        (number < u64::MAX / 2 && blocks < u64::MAX / BLOCK).then_some(Entry {
            role,
            number,
            blocks,
        })
    }
}

/// Returns the number in the name of a segment or snapshot. It returns `None` for any other name,
/// so that recovery leaves other files alone.
pub(crate) fn number_of(name: &str) -> Option<u64> {
    let digits = name.strip_suffix(".wal").or_else(|| name.strip_suffix(".snap"))?;
    u64::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 16)
}

/// Atomically and durably replaces the manifest. The files it lists must be durable already.
pub(crate) fn store<D: Disk>(dir: &Dir<D>, entries: &[Entry]) -> Result<(), Error> {
    let mut bytes = MAGIC.to_vec();
    bytes.push(FORMAT);
    for entry in entries {
        bytes.push(entry.role as u8);
        bytes.extend_from_slice(&entry.number.to_le_bytes());
        bytes.extend_from_slice(&entry.blocks.to_le_bytes());
    }
    bytes.extend_from_slice(&crc32fast::hash(&bytes).to_le_bytes());
    let draft = dir.create(DRAFT.into())?;
    dir.write(&draft, 0, &bytes)?;
    dir.sync(&draft)?;
    dir.rename(DRAFT, MANIFEST)?;
    dir.sync_dir()
}

/// Reads the manifest. Returns `None` if `names`, the directory's listing, shows that there is no
/// log at all.
pub(crate) fn load<D: Disk>(dir: &Dir<D>, names: &[String]) -> Result<Option<Vec<Entry>>, Error> {
    if !names.iter().any(|name| name == MANIFEST || number_of(name).is_some()) {
        return Ok(None);
    }
    let damaged = |offset: usize, problem| dir.damaged(MANIFEST, offset as u64, problem);
    let file = dir.open(MANIFEST.into())?;
    let bytes = dir.read(&file, 0, dir.size(&file)?.min(MAX_BYTES))?;
    // Every format keeps the version and the checksum in the same places, so that damage is never
    // mistaken for a newer format.
    let (&found, body) = bytes
        .split_last_chunk()
        .filter(|(body, sum)| crc32fast::hash(body).to_le_bytes() == **sum)
        .and_then(|(body, _)| body.strip_prefix(MAGIC)?.split_first())
        .ok_or_else(|| damaged(0, "the manifest fails its checksum"))?;
    if found != FORMAT {
        return Err(Error::UnknownFormat { file: dir.path(MANIFEST), found });
    }
    let count = body.len().div_ceil(ENTRY_BYTES);
    let entries = body.chunks(ENTRY_BYTES).enumerate().map(|(i, bytes)| {
        Entry::decode(bytes)
            .filter(|entry| (entry.role == Role::Active) == (i + 1 == count))
            .filter(|entry| entry.role != Role::Snapshot || i == 0)
            .ok_or_else(|| damaged(MAGIC.len() + 1 + i * ENTRY_BYTES, "the entry is not valid"))
    });
    entries.collect::<Result<_, _>>().map(Some)
}
