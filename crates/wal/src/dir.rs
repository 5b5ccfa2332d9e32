//! A wrapper around a [`Disk`] that adds the operation and the file's path to each error, and notes
//! each sync as progress.

use std::io;
use std::path::PathBuf;

use crate::{Disk, Error, Progress};

pub(crate) struct Dir<D>(pub D, pub Progress);

pub(crate) struct File<D: Disk> {
    pub name: String,
    handle: D::File,
}

impl<D: Disk> Dir<D> {
    pub fn new(disk: D) -> Dir<D> {
        Dir(disk, Progress::default())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn damaged(&self, name: &str, offset: u64, problem: &'static str) -> Error {
        Error::Damaged { file: self.path(name), offset, problem }
    }

    fn named<T>(
        &self,
        action: &'static str,
        name: &str,
        result: io::Result<T>,
    ) -> Result<T, Error> {
        result.map_err(|cause| Error::io(action, self.path(name), cause))
    }

    pub fn list(&self) -> Result<Vec<String>, Error> {
        self.named("list", "", self.0.list())
    }

    pub fn create(&self, name: String) -> Result<File<D>, Error> {
        Ok(File { handle: self.named("create", &name, self.0.create(&name))?, name })
    }

    /// Opens a file that must exist.
    pub fn open(&self, name: String) -> Result<File<D>, Error> {
        match self.0.open_file(&name) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                Err(self.damaged(&name, 0, "the file is missing"))
            }
            opened => Ok(File { handle: self.named("open", &name, opened)?, name }),
        }
    }

    pub fn size(&self, file: &File<D>) -> Result<u64, Error> {
        self.named("measure", &file.name, self.0.size(&file.handle))
    }

    pub fn read(&self, file: &File<D>, offset: u64, length: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; length as usize];
        self.named("read", &file.name, self.0.read(&file.handle, offset, &mut bytes))?;
        Ok(bytes)
    }

    pub fn write(&self, file: &File<D>, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.named("write", &file.name, self.0.write(&file.handle, offset, bytes))
    }

    pub fn sync(&self, file: &File<D>) -> Result<(), Error> {
        self.named("sync", &file.name, self.0.sync(&file.handle)).inspect(|()| self.1.note_sync())
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<(), Error> {
        self.named("rename", from, self.0.rename(from, to))
    }

    pub fn remove(&self, name: &str) -> Result<(), Error> {
        self.named("remove", name, self.0.remove(name))
    }

    pub fn sync_dir(&self) -> Result<(), Error> {
        self.named("sync", "", self.0.sync_dir()).inspect(|()| self.1.note_sync())
    }
}
