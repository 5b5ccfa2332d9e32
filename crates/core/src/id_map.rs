//! A compact map from the ids of finished transactions to their outcomes.
//!
//! A witness retains millions of these, and a participant keeps them to refuse late Prepares. An entry is
//! never replaced.

use std::collections::{BTreeMap, VecDeque};

use crate::{Outcome, Protocol, Run, Stamp, TxId};

/// Maps ids to outcomes at 8 bytes an entry, plus spare capacity.
///
/// Ids from one run of one TM differ only in their time, and finish almost in order. So each such
/// series is a sorted queue of `time << 2 | outcome`, which grows near its back and is cut at its front.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct IdMap(BTreeMap<Series, VecDeque<u64>>);

/// What the ids of one series share: the node, its incarnation and the protocol.
type Series = (u32, u32, Protocol);

fn series(id: TxId) -> Series {
    (id.stamp.node, id.stamp.incarnation, id.protocol)
}

fn unpack((node, incarnation, protocol): Series, entry: u64) -> (TxId, Outcome) {
    let outcome = match entry & 3 {
        0 => Outcome::Commit,
        1 => Outcome::Abort,
        _ => Outcome::Expired,
    };
    (TxId::new(Stamp { time: entry >> 2, node, incarnation }, protocol), outcome)
}

/// The index of `id` in its queue or, as an error, the index at which it belongs.
fn search(queue: &VecDeque<u64>, id: TxId) -> Result<usize, usize> {
    match queue.back() {
        Some(last) if last >> 2 >= id.stamp.time => {
            queue.binary_search_by_key(&id.stamp.time, |entry| entry >> 2)
        }
        _ => Err(queue.len()),
    }
}

impl IdMap {
    pub(crate) fn get(&self, id: TxId) -> Option<Outcome> {
        let queue = self.0.get(&series(id))?;
        search(queue, id).ok().map(|at| unpack(series(id), queue[at]).1)
    }

    /// Adds `id`, unless it is there.
    pub(crate) fn insert(&mut self, id: TxId, outcome: Outcome) {
        let tag = match outcome {
            Outcome::Commit => 0,
            Outcome::Abort => 1,
            Outcome::Expired => 2,
        };
        let queue = self.0.entry(series(id)).or_default();
        if let Err(at) = search(queue, id) {
            queue.insert(at, id.stamp.time << 2 | tag);
        }
    }

    /// The highest id of each series.
    pub(crate) fn last_ids(&self) -> impl Iterator<Item = TxId> {
        self.0.iter().filter_map(|(series, queue)| Some(unpack(*series, *queue.back()?).0))
    }

    /// How many ids of `run` there are.
    pub(crate) fn len_of(&self, Run { node, incarnation }: Run) -> usize {
        let of = |protocol| self.0.get(&(node, incarnation, protocol)).map_or(0, VecDeque::len);
        of(Protocol::TwoPhase) + of(Protocol::ThreePhase)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (TxId, Outcome)> {
        self.0.iter().flat_map(|(series, queue)| queue.iter().map(|entry| unpack(*series, *entry)))
    }

    /// Removes every id whose stamp is at most `stamp`.
    pub(crate) fn remove_until(&mut self, stamp: Stamp) {
        self.0.retain(|series, queue| {
            queue.drain(..queue.partition_point(|entry| unpack(*series, *entry).0.stamp <= stamp));
            if queue.len() < queue.capacity() / 4 {
                queue.shrink_to(2 * queue.len());
            }
            !queue.is_empty()
        });
    }

    pub(crate) fn len(&self) -> usize {
        self.0.values().map(VecDeque::len).sum()
    }

    /// The contents in pieces: the first id of each, and each entry's distance from the one before.
    pub(crate) fn export(&self, mut piece: impl FnMut(TxId, Vec<u64>)) {
        for (series, queue) in &self.0 {
            let (front, back) = queue.as_slices();
            for chunk in front.chunks(4096).chain(back.chunks(4096)) {
                let mut last = 0;
                let gaps = chunk.iter().map(|entry| entry - std::mem::replace(&mut last, *entry));
                piece(unpack(*series, chunk[0]).0, gaps.collect());
            }
        }
    }

    /// Panics if a queue is out of order, which would make searches miss ids that are there.
    pub(crate) fn check_invariants(&self) {
        for queue in self.0.values() {
            assert!(queue.iter().is_sorted_by(|a, b| **a >> 2 < **b >> 2), "ids are out of order");
        }
    }
}

/// The contents of one piece from [`IdMap::export`].
pub(crate) fn unpack_piece(first: TxId, gaps: &[u64]) -> impl Iterator<Item = (TxId, Outcome)> {
    gaps.iter().scan(0u64, move |entry, gap| {
        *entry = entry.wrapping_add(*gap);
        Some(unpack(series(first), *entry))
    })
}
