//! The 512-byte blocks that segments and snapshots are made of.
//!
//! Headers are read only at multiples of 512, and the log writes a header of its own at each of
//! those. So no bytes inside a record can pass for a header, whatever they are.

use std::ops::Range;

use crate::FORMAT;

/// The size of a block in bytes.
pub(crate) const BLOCK: u64 = 512;
/// The size of a disk sector in blocks: 4 KiB. A power cut may destroy the whole of a sector that
/// is being written, so a group shares no sector with anything that is written after it.
///
/// Only writes keep to this. Recovery also reads logs whose groups were not padded.
pub(crate) const SECTOR: u64 = 8;
/// The size of a block's header: checksum, format, kind, payload length and group.
pub(crate) const HEADER: usize = 16;
const PAYLOAD: usize = BLOCK as usize - HEADER;

/// What a block means for its group.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The group goes on in the next block.
    More = 1,
    /// The group ends here.
    Last = 2,
    /// Everything before this block is synced. The next group overwrites it.
    Seal = 3,
}

/// One block: the fields of its header, and a piece of a group's records.
pub(crate) struct Block<'a> {
    pub kind: Kind,
    /// The index of the group's first block. All earlier blocks were synced before this was written.
    pub group: u64,
    pub payload: &'a [u8],
}

impl<'a> Block<'a> {
    /// Appends the block to `out`, as block `index` of file number `file`.
    pub fn encode(&self, file: u64, index: u64, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; BLOCK as usize]);
        let bytes = &mut out[start..start + HEADER + self.payload.len()];
        bytes[4] = FORMAT;
        bytes[5] = self.kind as u8;
        bytes[6..8].copy_from_slice(&(self.payload.len() as u16).to_le_bytes());
        bytes[8..HEADER].copy_from_slice(&self.group.to_le_bytes());
        bytes[HEADER..].copy_from_slice(self.payload);
        let sum = checksum(file, index, &bytes[4..]);
        bytes[..4].copy_from_slice(&sum);
    }

    /// Decodes a block. Returns `None` unless it is intact and was written as block `index` of file
    /// number `file`.
    pub fn decode(file: u64, index: u64, bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<HEADER>()?;
        let kind = match header[4..6] {
            [FORMAT, 1] => Kind::More,
            [FORMAT, 2] => Kind::Last,
            [FORMAT, 3] => Kind::Seal,
            _ => return None,
        };
        let payload = rest.get(..usize::from(u16::from_le_bytes([header[6], header[7]])))?;
        let group = u64::from_le_bytes(*header.last_chunk()?);
        let sum = checksum(file, index, &bytes[4..HEADER + payload.len()]);
        (header[..4] == sum).then_some(Block { kind, group, payload })
    }
}

/// The checksum also covers the block's position, so a block in the wrong place does not pass.
fn checksum(file: u64, index: u64, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&file.to_le_bytes());
    hasher.update(&index.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

/// Returns how many blocks `batch` needs.
pub(crate) fn count(batch: &[u8]) -> u64 {
    batch.len().div_ceil(PAYLOAD) as u64
}

/// Fills `out` with blocks `parts`, counted from 0, of the group that holds `batch` and takes up
/// blocks `group` of its file. The blocks that `batch` does not need are padding, with no payload.
pub(crate) fn encode_group(
    file: u64,
    group: Range<u64>,
    batch: &[u8],
    parts: Range<u64>,
    out: &mut Vec<u8>,
) {
    out.clear();
    for part in parts {
        let index = group.start + part;
        let kind = if index + 1 == group.end { Kind::Last } else { Kind::More };
        let payload = batch.chunks(PAYLOAD).nth(part as usize).unwrap_or_default();
        Block { kind, group: group.start, payload }.encode(file, index, out);
    }
}

/// Whether a block was never written.
pub(crate) fn is_blank(bytes: &[u8]) -> bool {
    bytes == [0; BLOCK as usize]
}
