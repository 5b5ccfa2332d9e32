//! The file operations that the log needs, and their real implementation.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::Error;

const LOCK: &str = "lock";

/// A directory with no subdirectories. A file's contents are durable only after `sync`, and its
/// name only after `sync_dir`.
pub trait Disk: Send + 'static {
    /// An open file.
    type File: Send + 'static;

    /// Returns the directory's path, for use in error messages.
    fn path(&self) -> &Path;
    /// Lists the names of the files in the directory.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes an empty file, or empties an existing one.
    fn create(&self, name: &str) -> io::Result<Self::File>;
    /// Opens an existing file.
    fn open_file(&self, name: &str) -> io::Result<Self::File>;
    /// Returns a file's length in bytes.
    fn size(&self, file: &Self::File) -> io::Result<u64>;
    /// Fills all of `buffer` from `offset`.
    fn read(&self, file: &Self::File, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Writes all of `bytes` at `offset`.
    fn write(&self, file: &Self::File, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes a file's contents and length durable.
    fn sync(&self, file: &Self::File) -> io::Result<()>;
    /// Atomically renames a file, replacing `to`.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes every creation, rename and removal so far durable.
    fn sync_dir(&self) -> io::Result<()>;
}

/// A real directory, locked against other processes until this is dropped.
#[derive(Debug)]
pub struct FsDisk {
    dir: PathBuf,
    lock: Option<File>,
    writable: bool,
}

impl FsDisk {
    /// Creates `dir` and its parents if need be, durably and with mode 0700, and takes the lock.
    pub fn open(dir: &Path) -> Result<FsDisk, Error> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(dir);
        created.map_err(|cause| Error::io("create", dir, cause))?;
        sync_ancestors(dir)?;
        let path = dir.join(LOCK);
        let lock = creating().open(&path).map_err(|cause| Error::io("open", path, cause))?;
        locked(dir, lock.try_lock())?;
        Ok(FsDisk { dir: dir.into(), lock: Some(lock), writable: true })
    }

    /// Opens `dir` without changing it. Refuses a running log, whose writes could look like damage.
    pub(crate) fn read_only(dir: &Path) -> Result<FsDisk, Error> {
        let lock = match File::open(dir.join(LOCK)) {
            Ok(lock) => locked(dir, lock.try_lock_shared()).map(|()| Some(lock))?,
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => None,
            Err(cause) => return Err(Error::io("open", dir.join(LOCK), cause)),
        };
        Ok(FsDisk { dir: dir.into(), lock, writable: false })
    }
}

/// Syncs every directory above the log, even one that already existed. An earlier start may have
/// created it and then died before syncing it.
fn sync_ancestors(dir: &Path) -> Result<(), Error> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
    let dir = dir.canonicalize().map_err(|cause| Error::io("open", dir, cause))?;
    for parent in dir.ancestors().skip(1) {
        match File::open(parent).and_then(|parent| parent.sync_all()) {
            Ok(()) => {}
            // This directory is another user's, or on a read-only image. Assent cannot have created
            // anything in it or above it.
            Err(e) if matches!(e.kind(), PermissionDenied | ReadOnlyFilesystem | InvalidInput) => {
                break;
            }
            Err(cause) => return Err(Error::io("sync", parent, cause)),
        }
    }
    Ok(())
}

fn creating() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600);
    options
}

fn locked(dir: &Path, attempt: Result<(), TryLockError>) -> Result<(), Error> {
    attempt.map_err(|error| match error {
        TryLockError::WouldBlock => Error::Locked { dir: dir.into() },
        TryLockError::Error(cause) => Error::io("lock", dir.join(LOCK), cause),
    })
}

impl Drop for FsDisk {
    fn drop(&mut self) {
        // Unlock explicitly. Closing the file does not release the lock while a child process,
        // between fork and exec, shares the descriptor.
        if let Some(lock) = &self.lock {
            let _ = lock.unlock();
        }
    }
}

impl Disk for FsDisk {
    type File = File;

    fn path(&self) -> &Path {
        &self.dir
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.dir)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect()
    }

    fn create(&self, name: &str) -> io::Result<File> {
        creating().truncate(true).open(self.dir.join(name))
    }

    fn open_file(&self, name: &str) -> io::Result<File> {
        OpenOptions::new().read(true).write(self.writable).open(self.dir.join(name))
    }

    fn size(&self, file: &File) -> io::Result<u64> {
        Ok(file.metadata()?.len())
    }

    fn read(&self, file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        file.read_exact_at(buffer, offset)
    }

    fn write(&self, file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
        file.write_all_at(bytes, offset)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.dir.join(from), self.dir.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.dir.join(name))
    }

    fn sync_dir(&self) -> io::Result<()> {
        File::open(&self.dir)?.sync_all()
    }
}
