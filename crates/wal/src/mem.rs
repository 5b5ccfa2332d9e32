//! A deterministic disk in memory, for tests and the simulator. In a crash it can lose anything
//! that a real disk could lose.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::Disk;

/// The smallest sector that disks have. A crash keeps, loses or tears each of these separately.
const SECTOR: usize = 512;
/// The sector of most disks. A crash may destroy all of one, even if only a part was written.
const LARGE_SECTOR: usize = 4096;

/// A simulated directory. Clones are handles to the same one. It has no lock.
///
/// To simulate a killed process, drop the log and open another. To simulate a power cut, call
/// [`MemDisk::crash`].
#[derive(Clone, Default)]
pub struct MemDisk(Arc<Mutex<State>>);

/// An open file on a [`MemDisk`]. It cannot be used after a crash.
pub struct MemFile {
    inode: u64,
    boot: u64,
}

#[derive(Clone, Default)]
struct State {
    inodes: BTreeMap<u64, Inode>,
    names: BTreeMap<String, u64>,
    durable_names: BTreeMap<String, u64>,
    unsynced_names: Vec<NameChange>,
    next_inode: u64,
    boot: u64,
    operations: u64,
    fail_at: Option<u64>,
    capacity: Option<u64>,
}

/// A change to the directory: a creation, a removal, or both at once for a rename.
#[derive(Clone)]
struct NameChange {
    remove: Option<String>,
    add: Option<(String, u64)>,
}

#[derive(Clone, Default)]
struct Inode {
    bytes: Vec<u8>,
    durable_length: usize,
    /// The sectors whose durable contents differ from `bytes`.
    unsynced: BTreeMap<usize, Sector>,
}

#[derive(Clone)]
struct Sector {
    /// The sector's durable contents. Any bytes beyond this length are zeros.
    old: Vec<u8>,
    /// Whether a sync of this sector failed. As on Linux, later syncs then skip it until it is
    /// written again.
    abandoned: bool,
}

/// The SplitMix64 generator. It is written out here so that a seed means the same in every release.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((z ^ (z >> 31)) % bound as u64) as usize
    }
}

impl MemDisk {
    /// An empty disk of unlimited size.
    pub fn new() -> MemDisk {
        MemDisk::default()
    }

    /// Cuts the power. `seed` picks which unsynced sectors are kept, lost or torn, and which
    /// unsynced creations, renames and removals happened. Cancels [`MemDisk::fail_nth`].
    ///
    /// Any aligned 4 KiB that an unsynced write touched may also be zeroed or garbled as a whole,
    /// including the bytes in it that were synced earlier.
    pub fn crash(&self, seed: u64) {
        let state = &mut *self.state();
        let mut random = Random(seed);
        for change in state.unsynced_names.drain(..) {
            if random.below(2) == 0 {
                change.apply(&mut state.durable_names);
            }
        }
        state.names = state.durable_names.clone();
        state.forget_unnamed();
        state.inodes.values_mut().for_each(|inode| inode.crash(&mut random));
        state.boot += 1;
        state.fail_at = None;
    }

    /// Fails the `n`th operation from now, where 1 is the next, and no other. Only operations that
    /// change or sync something count. A failing write writes its first half.
    pub fn fail_nth(&self, n: u64) {
        let mut state = self.state();
        state.fail_at = Some(state.operations.saturating_add(n));
    }

    /// How many operations have been tried, counted as for [`MemDisk::fail_nth`].
    pub fn operations(&self) -> u64 {
        self.state().operations
    }

    /// Refuses writes that would grow the files beyond `bytes` in all. `None` lifts the limit.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.state().capacity = bytes;
    }

    /// The total size of the files.
    pub fn used_bytes(&self) -> u64 {
        self.state().used()
    }

    /// Returns an independent copy of the disk, including what is not yet synced.
    pub fn fork(&self) -> MemDisk {
        MemDisk(Arc::new(Mutex::new(self.state().clone())))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl NameChange {
    fn apply(self, names: &mut BTreeMap<String, u64>) {
        if let Some(name) = self.remove {
            names.remove(&name);
        }
        names.extend(self.add);
    }
}

impl Inode {
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        for index in offset / SECTOR..end.div_ceil(SECTOR) {
            let old = self.bytes.chunks(SECTOR).nth(index).unwrap_or_default();
            let sector = self.unsynced.entry(index);
            sector.or_insert_with(|| Sector { old: old.to_vec(), abandoned: false }).abandoned =
                false;
        }
        if offset > self.bytes.len() {
            self.bytes.resize(offset, 0);
        }
        let (over, beyond) = bytes.split_at(bytes.len().min(self.bytes.len() - offset));
        self.bytes[offset..offset + over.len()].copy_from_slice(over);
        self.bytes.extend_from_slice(beyond);
    }

    fn crash(&mut self, random: &mut Random) {
        let touched: BTreeSet<_> =
            self.unsynced.keys().map(|index| index * SECTOR / LARGE_SECTOR).collect();
        // Sometimes treat all of a file's sectors alike. If each were always chosen separately, a
        // long write would almost never be kept or lost whole.
        let fate = random.below(4);
        for (index, Sector { mut old, .. }) in std::mem::take(&mut self.unsynced) {
            let Some(sector) = self.bytes.chunks_mut(SECTOR).nth(index) else { continue };
            let kept = match if fate < 2 { fate } else { random.below(3) } {
                0 => 0,
                1 => sector.len(),
                _ => random.below(sector.len()),
            };
            old.resize(sector.len(), 0);
            sector[kept..].copy_from_slice(&old[kept..]);
        }
        if fate != 1 {
            let grown = self.bytes.len() - self.durable_length;
            self.bytes.truncate(self.durable_length + random.below(grown + 1));
        }
        self.durable_length = self.bytes.len();
        // Most crashes destroy nothing, so that they still test what was kept, lost or torn above.
        if random.below(3) == 0 {
            touched.into_iter().for_each(|index| self.maybe_destroy(index, random));
        }
    }

    /// Zeroes, garbles or spares the whole of the 4 KiB sector number `index`.
    fn maybe_destroy(&mut self, index: usize, random: &mut Random) {
        let Some(sector) = self.bytes.chunks_mut(LARGE_SECTOR).nth(index) else { return };
        match random.below(3) {
            0 => sector.fill(0),
            1 => sector.fill_with(|| random.below(256) as u8),
            _ => {}
        }
    }
}

impl State {
    fn operation(&mut self) -> io::Result<()> {
        self.operations += 1;
        if self.fail_at == Some(self.operations) {
            return Err(io::Error::other("simulated disk failure"));
        }
        Ok(())
    }

    fn inode(&mut self, file: &MemFile) -> io::Result<&mut Inode> {
        let inode = self.inodes.get_mut(&file.inode).filter(|_| file.boot == self.boot);
        inode.ok_or_else(|| io::Error::other("the file was removed, or opened before a crash"))
    }

    fn find(&self, name: &str) -> io::Result<u64> {
        self.names.get(name).copied().ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn change_name(&mut self, remove: Option<&str>, add: Option<(&str, u64)>) {
        let change = NameChange {
            remove: remove.map(Into::into),
            add: add.map(|(name, i)| (name.into(), i)),
        };
        change.clone().apply(&mut self.names);
        self.unsynced_names.push(change);
    }

    fn forget_unnamed(&mut self) {
        self.inodes.retain(|inode, _| self.names.values().any(|named| named == inode));
    }

    fn used(&self) -> u64 {
        self.names.values().map(|inode| self.inodes[inode].bytes.len() as u64).sum()
    }
}

impl Disk for MemDisk {
    type File = MemFile;

    fn path(&self) -> &Path {
        Path::new("memory")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state().names.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<MemFile> {
        let mut state = self.state();
        state.operation()?;
        state.next_inode += 1;
        let inode = state.next_inode;
        state.inodes.insert(inode, Inode::default());
        state.change_name(None, Some((name, inode)));
        Ok(MemFile { inode, boot: state.boot })
    }

    fn open_file(&self, name: &str) -> io::Result<MemFile> {
        let state = self.state();
        Ok(MemFile { inode: state.find(name)?, boot: state.boot })
    }

    fn size(&self, file: &MemFile) -> io::Result<u64> {
        Ok(self.state().inode(file)?.bytes.len() as u64)
    }

    fn read(&self, file: &MemFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut state = self.state();
        let mut rest = state.inode(file)?.bytes.get(offset as usize..).unwrap_or_default();
        io::Read::read_exact(&mut rest, buffer)
    }

    fn write(&self, file: &MemFile, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.state();
        let size = state.inode(file)?.bytes.len() as u64;
        let mut result = state.operation();
        let mut length = if result.is_ok() { bytes.len() } else { bytes.len() / 2 };
        if let Some(capacity) = state.capacity {
            let room =
                size.saturating_add(capacity.saturating_sub(state.used())).saturating_sub(offset);
            if room < length as u64 {
                (length, result) = (room as usize, Err(ErrorKind::StorageFull.into()));
            }
        }
        state.inode(file)?.write(offset as usize, &bytes[..length]);
        result
    }

    fn sync(&self, file: &MemFile) -> io::Result<()> {
        let mut state = self.state();
        let result = state.operation();
        let inode = state.inode(file)?;
        if result.is_ok() {
            inode.unsynced.retain(|_, sector| sector.abandoned);
            inode.durable_length = inode.bytes.len();
        } else {
            inode.unsynced.values_mut().for_each(|sector| sector.abandoned = true);
        }
        result
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state();
        state.operation()?;
        let inode = state.find(from)?;
        state.change_name(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.state();
        state.operation()?;
        state.find(name)?;
        state.change_name(Some(name), None);
        Ok(())
    }

    fn sync_dir(&self) -> io::Result<()> {
        let state = &mut *self.state();
        state.operation()?;
        state.unsynced_names.drain(..).for_each(|change| change.apply(&mut state.durable_names));
        state.forget_unnamed();
        Ok(())
    }
}
