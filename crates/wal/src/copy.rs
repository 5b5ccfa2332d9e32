//! Makes a recovered segment durable without writing to it.
//!
//! A last group that has no seal may be only in the kernel's cache, and a sync is not enough to
//! save it. After a failed sync, Linux still serves the pages from its cache but treats them as
//! already written. The group must therefore be written again. But it may just as well have been
//! synced and acknowledged, and then a power cut during a write in place could destroy it. So
//! recovery writes a copy of the segment, and renames the copy over the original.

use crate::block::{BLOCK, Block};
use crate::dir::Dir;
use crate::manifest::Entry;
use crate::read::{BAD_BLOCK, STEP};
use crate::{Disk, Error};

/// The name of the copy until it is durable.
pub(crate) const DRAFT: &str = "segment.new";

/// Atomically replaces the active segment `entry` with a durable file of the same bytes. Its first
/// `used` blocks hold the groups that were replayed.
pub(crate) fn replace_segment<D: Disk>(
    dir: &Dir<D>,
    entry: &Entry,
    used: u64,
) -> Result<(), Error> {
    let original = dir.open(entry.name())?;
    let draft = dir.create(DRAFT.into())?;
    for first in (0..entry.blocks).step_by(STEP as usize) {
        let bytes = dir.read(&original, first * BLOCK, STEP.min(entry.blocks - first) * BLOCK)?;
        // The kernel may have dropped its cached pages since the replay, so check the blocks again.
        for (index, block) in (first..used).zip(bytes.chunks(BLOCK as usize)) {
            if Block::decode(entry.number, index, block).is_none() {
                return Err(dir.damaged(&original.name, index * BLOCK, BAD_BLOCK));
            }
        }
        dir.write(&draft, first * BLOCK, &bytes)?;
    }
    dir.sync(&draft)?;
    dir.rename(DRAFT, &original.name)?;
    dir.sync_dir()
}
