//! Q3: no participant fills a table that others share.
//!
//! A participant gets another place only while it holds fewer than are free. So one takes at most half of a
//! table, however many ids it sends, and a second at most half of the rest. What finds no place is sent again.

use std::collections::BTreeMap;

use crate::Name;

/// How many places in one table each participant holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Shares(BTreeMap<Name, usize>);

impl Shares {
    /// Gives `participant` one of the `free` places, unless it has its share. Returns whether it did.
    pub(super) fn add(&mut self, participant: Name, free: usize) -> bool {
        let held = self.0.get(&participant).copied().unwrap_or(0);
        if held < free {
            self.0.insert(participant, held + 1);
        }
        held < free
    }

    /// How many places all the participants hold together.
    pub(super) fn total(&self) -> usize {
        self.0.values().sum()
    }

    pub(super) fn remove(&mut self, participant: Name) {
        let held = self.0.remove(&participant).expect("a place is counted before it is freed");
        if held > 1 {
            self.0.insert(participant, held - 1);
        }
    }

    /// Panics unless these are the holders of the places, with one name for each place, and none has
    /// more than half of a table of this `size`.
    pub(super) fn check(&self, holders: impl Iterator<Item = Name>, size: usize) {
        let mut counted = Shares::default();
        holders.for_each(|participant| _ = counted.add(participant, usize::MAX));
        assert_eq!(*self, counted, "the participants' shares are miscounted");
        assert!(
            self.0.values().all(|held| *held <= size.div_ceil(2)),
            "a participant has more than its share"
        );
    }
}
