//! The stories of recent transactions.
//!
//! Commits, takeovers and each kind of abort have a shelf of their own, and a story is pushed out only by newer
//! ones of its kind. So one overdraft can still be found after a million commits, or a storm of conflicts.

use std::collections::{HashSet, VecDeque};
use std::str::FromStr;
use std::sync::Arc;

use assent_core::{Name, Outcome, TxId};

use super::Story;
use super::figures::{KINDS, kind_of};

/// How many stories a shelf holds.
const SHELF: usize = 512;

// The shelves after those of `KINDS`. If two nodes tell of one transaction, a list has the story from the earlier
// shelf, because the owner's cause of an abort says more than a takeover's.
const TAKEOVERS: usize = KINDS.len();
const EXPIRED: usize = TAKEOVERS + 1;
const COMMITS: usize = EXPIRED + 1;

/// A choice of transactions by how they ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Only {
    /// Those with this outcome.
    Outcome(Outcome),
    /// Those that were taken over, with any outcome.
    Takeovers,
}

impl Only {
    /// Every choice, with the word for it in a URL, on the command line and in the gRPC contract.
    pub const ALL: [(&str, Only); 4] = [
        ("committed", Only::Outcome(Outcome::Commit)),
        ("aborted", Only::Outcome(Outcome::Abort)),
        ("expired", Only::Outcome(Outcome::Expired)),
        ("taken-over", Only::Takeovers),
    ];

    /// The word for this choice.
    pub fn word(self) -> &'static str {
        Only::ALL.iter().find(|(_, only)| *only == self).map_or("", |(word, _)| word)
    }
}

impl FromStr for Only {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Only, Self::Err> {
        let known = Only::ALL.iter().find(|(word, _)| *word == text).map(|(_, only)| *only);
        known.ok_or("the outcome must be committed, aborted, expired or taken-over")
    }
}

/// Which transactions a list shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    /// How they ended.
    pub outcome: Option<Only>,
    /// A participant that they involve.
    pub participant: Option<Name>,
}

impl Filter {
    fn admits(self, story: &Story) -> bool {
        let has_ended_so = |only| match only {
            Only::Outcome(outcome) => story.outcome() == Some(outcome),
            Only::Takeovers => story.takeover,
        };
        self.outcome.is_none_or(has_ended_so)
            && self.participant.is_none_or(|name| story.involves(name))
    }
}

/// The stories of recently decided transactions. A later version of a story hides an earlier one.
#[derive(Default)]
pub struct Shelves {
    /// Each story has its serial number, and the newest is last.
    shelves: [VecDeque<(u64, Arc<Story>)>; COMMITS + 1],
    /// The serial number of the newest story.
    newest: u64,
    /// The stories that lists have shown. Under load a commit would otherwise be gone before anybody could follow
    /// its link.
    shown: VecDeque<Arc<Story>>,
}

impl Shelves {
    /// The most stories that a list may have.
    pub const LONGEST_LIST: usize = 500;

    /// Adds a story, unless it has no outcome.
    pub fn add(&mut self, story: Arc<Story>) {
        let shelf = match story.outcome() {
            None => return,
            Some(_) if story.takeover => TAKEOVERS,
            Some(Outcome::Commit) => COMMITS,
            Some(_) => kind_of(&story).unwrap_or(EXPIRED),
        };
        let shelf = &mut self.shelves[shelf];
        if shelf.len() >= SHELF {
            shelf.pop_front();
        }
        self.newest += 1;
        shelf.push_back((self.newest, story));
    }

    /// Lists up to `limit` transactions, newest first. The shelves take turns, so each has its share of the list.
    pub fn select(&mut self, filter: Filter, limit: usize) -> Vec<Arc<Story>> {
        let limit = limit.min(Shelves::LONGEST_LIST);
        let mut ids = HashSet::new();
        let mut turns = Vec::new();
        for shelf in &self.shelves {
            let stories = shelf.iter().rev().map(|(_, story)| story);
            let wanted = stories.filter(|story| filter.admits(story) && ids.insert(story.id));
            turns.extend(wanted.take(limit).enumerate());
        }
        turns.sort_by_key(|(turn, _)| *turn);
        let mut list: Vec<_> = turns.into_iter().take(limit).map(|(_, s)| s.clone()).collect();
        list.sort_by_cached_key(|story| std::cmp::Reverse(story.ended()));
        let listed: HashSet<TxId> = list.iter().map(|story| story.id).collect();
        self.shown.retain(|earlier| !listed.contains(&earlier.id));
        self.shown.extend(list.iter().cloned());
        self.shown.drain(..self.shown.len().saturating_sub(2 * SHELF));
        list
    }

    /// Every version of every story about a transaction. Of one node's versions, the latest comes first.
    pub(super) fn find(&self, id: TxId) -> impl Iterator<Item = &Arc<Story>> {
        let shelved = self.shelves.iter().flatten().map(|(_, story)| story);
        self.shown.iter().chain(shelved).rev().filter(move |story| story.id == id)
    }

    /// The stories of the node `by` that were added after the serial number `told`, which this moves on. It gives the
    /// newest `most` of each shelf, the shelves taking turns.
    pub(super) fn news(&self, by: Name, told: &mut u64, most: usize) -> Vec<Arc<Story>> {
        let since = std::mem::replace(told, self.newest);
        let mut turns = Vec::new();
        for shelf in &self.shelves {
            let new = shelf.iter().rev().take_while(|(serial, _)| *serial > since);
            turns.extend(new.filter(|(_, story)| story.by == by).take(most).enumerate());
        }
        turns.sort_by_key(|(turn, _)| *turn);
        turns.into_iter().map(|(_, (_, story))| story.clone()).collect()
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::time::{Duration, Instant};

    use assent_core::{Cause, CauseKind, Protocol, Stamp};

    use super::*;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    /// A commit of tm1 at the participant a.
    pub(in crate::console) fn commit(time: u64) -> Story {
        let id = TxId::new(Stamp { time, node: 1, incarnation: 1 }, Protocol::TwoPhase);
        let mut story = Story::new(id, name("tm1"), Instant::now());
        story.add_branch(0, name("a"));
        Story { decided: Some((Outcome::Commit, Duration::ZERO)), ..story }
    }

    fn abort(time: u64, kind: CauseKind) -> Story {
        let cause = Some(Cause::new(name("b"), kind, "why"));
        Story { decided: Some((Outcome::Abort, Duration::ZERO)), cause, ..commit(time) }
    }

    fn times(stories: Vec<Arc<Story>>) -> Vec<u64> {
        stories.iter().map(|story| story.id.stamp().time).collect()
    }

    #[test]
    fn rare_endings_outlast_common_ones_and_memory_is_bounded() {
        let mut shelves = Shelves::default();
        shelves.add(abort(1, CauseKind::Rejected).into());
        shelves.add(Story { takeover: true, ..commit(2) }.into());
        for time in 5..10_000 {
            shelves.add(commit(2 * time).into());
            shelves.add(abort(2 * time + 1, CauseKind::Conflict).into());
            if time % 100 == 0 {
                shelves.select(Filter::default(), 200);
            }
        }
        let mut list = |outcome: &str, participant: &str, limit| {
            let filter =
                Filter { outcome: outcome.parse().ok(), participant: participant.parse().ok() };
            times(shelves.select(filter, limit))
        };
        assert_eq!(list("", "", 6), [19_999, 19_998, 19_997, 19_996, 2, 1]);
        assert_eq!(list("taken-over", "", 9), [2]);
        assert_eq!(list("committed", "a", 2), [19_998, 2]);
        assert_eq!(list("", "b", 2), [19_999, 1]);
        assert_eq!(list("committed", "b", 9), [0; 0]);
        assert_eq!(shelves.shelves.iter().map(VecDeque::len).sum::<usize>(), 2 * SHELF + 2);
        assert_eq!(shelves.shown.len(), 2 * SHELF);
    }

    #[test]
    fn a_listed_commit_can_be_found_after_it_has_left_its_shelf() {
        let mut shelves = Shelves::default();
        (1..=2).for_each(|time| shelves.add(commit(time).into()));
        assert_eq!(times(shelves.select(Filter::default(), 1)), [2]);
        (3..5000).for_each(|time| shelves.add(commit(time).into()));
        assert_eq!([1, 2].map(|time| shelves.find(commit(time).id).count()), [0, 1]);
    }

    #[test]
    fn a_transaction_is_listed_once_with_its_owner_s_cause() {
        let mut shelves = Shelves::default();
        shelves.add(abort(1, CauseKind::Rejected).into());
        shelves.add(abort(1, CauseKind::Rejected).into());
        let by = name("tm2");
        shelves.add(Story { takeover: true, by, ..abort(1, CauseKind::Unavailable) }.into());
        let list = shelves.select(Filter::default(), 9);
        assert_eq!(Vec::from_iter(list.iter().map(|story| story.by)), [name("tm1")]);

        let mut told = 0;
        assert_eq!([0, 1].map(|_| shelves.news(by, &mut told, 9).len()), [1, 0]);
    }
}
