//! The outcomes of transactions that have ended lately, which are dropped as they age.
//!
//! Age is the monotonic time since a transaction ended here, so no wall clock can shorten or lengthen it
//! (C7). It is counted in steps, and the outcomes that ended within one step leave together.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::id_map::IdMap;
use crate::{Outcome, Record, Run, Stamp, TxId};

/// An outcome stays for this many whole steps, and for the rest of the step in which it came.
pub(crate) const STEPS: u32 = 16;

/// The outcomes that came within one step.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Generation {
    /// How many steps have ended since.
    age: u32,
    /// The latest time in its ids. Most searches are for a later id, and so skip the generation.
    latest: u64,
    /// The transactions that ended at their first ballot, which is the stamp in the id. Almost all do, so
    /// they are stored compactly and without a ballot.
    first_ballot: IdMap,
    /// The transactions that ended after a takeover, each with its highest ballot.
    taken_over: BTreeMap<TxId, (Outcome, Stamp)>,
}

impl Generation {
    fn len(&self) -> usize {
        self.first_ballot.len() + self.taken_over.len()
    }

    /// Ballots with the runs of their ids. The highest ballot of each run is among them.
    fn ballots(&self) -> impl Iterator<Item = (Run, Stamp)> {
        let first = self.first_ballot.last_ids().map(|id| (id.run(), id.stamp));
        first.chain(self.taken_over.iter().map(|(id, (_, ballot))| (id.run(), *ballot)))
    }
}

/// The generations that have any outcomes, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Recent(VecDeque<Generation>);

impl Recent {
    /// A transaction's outcome and highest ballot.
    pub(crate) fn get(&self, id: TxId) -> Option<(Outcome, Stamp)> {
        self.0.iter().rev().filter(|g| id.stamp.time <= g.latest).find_map(|generation| {
            let at_first_ballot =
                generation.first_ballot.get(id).map(|outcome| (outcome, id.stamp));
            at_first_ballot.or_else(|| generation.taken_over.get(&id).copied())
        })
    }

    /// Adds `id`, unless it is there.
    pub(crate) fn insert(&mut self, id: TxId, outcome: Outcome, ballot: Stamp) {
        if self.get(id).is_some() {
            return;
        }
        if self.0.back().is_none_or(|youngest| youngest.age > 0) {
            self.0.push_back(Generation::default());
        }
        let youngest = self.0.back_mut().expect("there is a generation for this step");
        youngest.latest = youngest.latest.max(id.stamp.time);
        if ballot > id.stamp {
            youngest.taken_over.insert(id, (outcome, ballot));
        } else {
            youngest.first_ballot.insert(id, outcome);
        }
    }

    /// Ends a step. `dropped` gets at least the highest ballot of each run among the outcomes that leave.
    pub(crate) fn age(&mut self, mut dropped: impl FnMut(Run, Stamp)) {
        self.0.iter_mut().for_each(|generation| generation.age += 1);
        if self.0.front().is_some_and(|oldest| oldest.age > STEPS) {
            let oldest = self.0.pop_front().unwrap_or_default();
            oldest.ballots().for_each(|(run, ballot)| dropped(run, ballot));
        }
    }

    /// Drops the outcomes whose ballots are at most `floor`.
    pub(crate) fn remove_until(&mut self, floor: Stamp) {
        self.0.retain_mut(|generation| {
            generation.first_ballot.remove_until(floor);
            generation.taken_over.retain(|_, (_, ballot)| *ballot > floor);
            generation.len() > 0
        });
    }

    pub(crate) fn len(&self) -> usize {
        self.0.iter().map(Generation::len).sum()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The latest time in any ballot.
    pub(crate) fn latest(&self) -> u64 {
        self.0.iter().flat_map(Generation::ballots).map(|(_, b)| b.time).max().unwrap_or(0)
    }

    /// Gives records that rebuild the outcomes with their ages.
    pub(crate) fn snapshot(&self, write: &mut dyn FnMut(Record)) {
        let next_ages = self.0.iter().skip(1).map(|generation| generation.age).chain([0]);
        for (generation, next_age) in self.0.iter().zip(next_ages) {
            generation.first_ballot.export(|first, gaps| write(Record::Retained { first, gaps }));
            for (&id, &(outcome, ballot)) in &generation.taken_over {
                write(Record::Settled { id, outcome, ballot });
            }
            (next_age..generation.age).for_each(|_| write(Record::Aged));
        }
    }

    /// Panics if the generations are out of order, or an outcome is in the wrong place.
    pub(crate) fn check_invariants(&self) {
        assert!(self.0.iter().is_sorted_by(|a, b| a.age > b.age), "generations are out of order");
        for generation in &self.0 {
            assert!(generation.age <= STEPS, "a generation has outstayed its time");
            for (&id, (_, ballot)) in &generation.taken_over {
                assert!(*ballot > id.stamp, "{id} counts as taken over at its first ballot");
                assert!(generation.first_ballot.get(id).is_none(), "{id} has ended twice");
            }
            generation.first_ballot.check_invariants();
        }
    }
}

/// Says when the steps of a [`Recent`] end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Steps {
    /// When the present step ends. It is `None` until the node first learns the time.
    ends: Option<Duration>,
}

impl Steps {
    /// How many steps have ended since the last call, if outcomes are to stay for `lifetime`.
    pub(crate) fn take(&mut self, now: Duration, lifetime: Duration) -> u32 {
        if self.ends.is_some_and(|ends| now < ends) {
            return 0;
        }
        let step = lifetime / STEPS;
        let mut ends = self.ends.unwrap_or(now + step);
        let mut ended = 0;
        while ends <= now && ended <= STEPS {
            ends += step;
            ended += 1;
        }
        self.ends = Some(if ends <= now { now + step } else { ends });
        ended
    }
}
