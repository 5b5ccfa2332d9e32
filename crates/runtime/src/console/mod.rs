//! The console: what a TM shows of its whole cluster, in a browser and to `assent list --recent`.
//!
//! Each node follows the transactions that it decides (`tracker`), keeps their stories (`story`, `shelves`) and
//! counts them (`figures`). It tells that to every TM over its links, along with its own condition (`gossip`). So a
//! backup still shows what the coordinator did after the coordinator has died, and a console needs no credential to
//! reach the other nodes. All of it is in memory and bounded, and none of it affects the protocol.

mod figures;
mod gossip;
mod mask;
mod page;
mod shelves;
mod story;
mod tracker;
mod waits;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use assent_core::Name;
use assent_proto::v1::Card;

use self::figures::Seconds;
pub(crate) use self::gossip::Teller;
pub(crate) use self::page::{Query, render};
pub use self::shelves::{Filter, Only, Shelves};
pub use self::story::Story;
pub(crate) use self::tracker::Tracker;
use self::waits::Wait;
pub(crate) use self::waits::{keep_looking, look_around};

/// What a linked peer has told this TM about itself.
struct Told {
    name: Name,
    card: Option<Card>,
    waits: Vec<Wait>,
}

#[derive(Default)]
struct Memory {
    shelves: Shelves,
    seconds: Seconds,
    /// This node itself, and its stuck transactions, as of the last look.
    card: Card,
    waits: Vec<Wait>,
    /// How often `waits` has changed.
    waits_version: u64,
    /// By the number of the link's stream.
    peers: BTreeMap<u64, Told>,
}

impl Memory {
    fn told(&mut self, stream: u64, name: Name) -> &mut Told {
        self.peers.entry(stream).or_insert_with(|| Told { name, card: None, waits: Vec::new() })
    }
}

/// What one node's console remembers.
#[derive(Clone, Default)]
pub(crate) struct Console(Arc<Mutex<Memory>>);

impl Console {
    /// The event loop takes this lock for every transaction, so nobody may render or encode while holding it.
    fn lock(&self) -> MutexGuard<'_, Memory> {
        crate::lock(&self.0)
    }

    /// The recent transactions that match, newest first.
    pub(crate) fn recent(&self, filter: Filter, limit: usize) -> Vec<Arc<Story>> {
        self.lock().shelves.select(filter, limit)
    }

    /// Drops what a peer has told of itself, because the link with this stream has ended.
    pub(crate) fn forget(&self, stream: u64) {
        self.lock().peers.remove(&stream);
    }
}

/// The moment that was `age_us` microseconds ago. An age that no clock can hold counts as none.
fn ago(age_us: u64) -> Instant {
    let now = Instant::now();
    now.checked_sub(std::time::Duration::from_micros(age_us)).unwrap_or(now)
}

/// Cuts a peer's text to the length that a node's own reasons have.
fn clipped(mut text: String) -> String {
    let end = (0..=text.len().min(1024)).rev().find(|at| text.is_char_boundary(*at));
    text.truncate(end.unwrap_or(0));
    text.shrink_to_fit();
    text
}
