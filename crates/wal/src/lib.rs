//! A write-ahead log of opaque records. `docs/log.md` gives the format and the recovery rules.
//!
//! [`Log`] is synchronous and runs on any [`Disk`]: [`FsDisk`] in a server, [`MemDisk`] in the
//! simulator. [`Writer`] puts a log on its own thread and commits records in groups.
//!
//! A *group* is the records of one write and one sync. Groups are appended to *segment* files. A
//! *snapshot* file replaces all the segments before it, and the *manifest* lists the files that
//! make up the log. A *torn tail* is what a crash leaves of an unfinished group, and recovery
//! discards it. A *seal* marks the last group as synced, so that later damage to it is not mistaken
//! for a torn tail. Each group is padded to whole *sectors* of 4 KiB, and no write touches a sector
//! that holds an earlier group.
//!
//! ```
//! use assent_wal::{Batch, Log, MemDisk, Options};
//!
//! let disk = MemDisk::new();
//! let mut log = Log::open(disk.clone(), Options::default(), |_| Ok(()))?;
//! log.write(&Batch::from_iter([b"commit"]))?;
//! disk.crash(7);
//!
//! let mut records = Vec::new();
//! Log::open(disk, Options::default(), |record| {
//!     records.push(record.to_vec());
//!     Ok(())
//! })?;
//! assert_eq!(records, [b"commit"]);
//! # Ok::<(), assent_wal::Error>(())
//! ```

mod batch;
mod block;
mod copy;
mod dir;
mod disk;
mod error;
mod log;
mod manifest;
mod mem;
mod options;
mod progress;
mod read;
mod writer;

pub use batch::Batch;
pub use disk::{Disk, FsDisk};
pub use error::Error;
pub use log::Log;
pub use mem::{MemDisk, MemFile};
pub use options::{CrashPoint, Faults, Options};
pub use progress::Progress;
pub use read::{Position, Summary, TornTail, inspect};
pub use writer::Writer;

/// The version of the stored format that this build writes.
pub const FORMAT: u8 = 1;
