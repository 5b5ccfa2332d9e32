//! Writes the story of each transaction that this node works on, from what passes through the event loop.
//!
//! An outcome comes only from the core's own event, never from a peer's message. So a story cannot claim an outcome
//! that the node has no right to know.

use std::sync::Arc;
use std::time::{Duration, Instant};

use assent_core::{Ack, Cause, Message, Name, Node, Outcome, Roster, TxId, Vote};
use assent_proto::v1::story::Answer;
use foldhash::HashMap;

use super::mask::masked;
use super::{Console, Story};

/// With more drafts than this, there is at most one sweep a second.
const BACKLOG: usize = 2048;

/// A story that is still being written.
struct Draft {
    /// It is copied only if it changes while the shelves have it.
    story: Arc<Story>,
    /// Whether the shelves have a version of it.
    is_shelved: bool,
}

/// The stories of the transactions for which this node has a round.
pub(crate) struct Tracker {
    console: Console,
    me: Name,
    /// The most entries that `drafts` may hold.
    limit: usize,
    drafts: HashMap<TxId, Draft>,
    /// The transaction that was decided last, if its story has all its branches. Its outcome's messages come next,
    /// and need no look-up.
    last_with_roster: Option<TxId>,
    /// When the next sweep may start.
    next_sweep: Instant,
}

/// How long after its beginning a story reached `now`.
fn time_in(story: &Story, now: Instant) -> Duration {
    now.saturating_duration_since(story.began)
}

fn add_roster(story: &mut Story, roster: &Roster) {
    story.branches.reserve_exact(roster.branches.len().min(super::story::BRANCHES));
    for (number, member) in (0..).zip(&roster.branches) {
        story.add_branch(number, member.participant);
    }
}

impl Tracker {
    pub(crate) fn new(console: Console, me: Name, limit: usize) -> Tracker {
        Tracker {
            console,
            me,
            limit,
            drafts: HashMap::default(),
            last_with_roster: None,
            next_sweep: Instant::now(),
        }
    }

    /// The story of `id` so far.
    pub(super) fn story(&self, id: TxId) -> Option<Arc<Story>> {
        self.drafts.get(&id).map(|draft| draft.story.clone())
    }

    /// The story of `id`, which begins `now` if there is none.
    fn open(&mut self, id: TxId, now: Instant) -> &mut Story {
        if self.drafts.len() >= self.limit && !self.drafts.contains_key(&id) {
            self.make_room();
        }
        let draft = || Draft { story: Arc::new(Story::new(id, self.me, now)), is_shelved: false };
        Arc::make_mut(&mut self.drafts.entry(id).or_insert_with(draft).story)
    }

    /// Ends the oldest sixteenth of the stories. Finding them takes a pass over all, so one would be too few.
    fn make_room(&mut self) {
        let mut ids = Vec::from_iter(self.drafts.keys().copied());
        ids.sort_unstable();
        let shelves = &mut self.console.lock().shelves;
        for id in &ids[..ids.len().div_ceil(16)] {
            self.drafts.remove(id).into_iter().for_each(|draft| shelves.add(draft.story));
        }
    }

    /// This node, as the owner, is about to send Prepare.
    pub(crate) fn begin(&mut self, id: TxId, roster: &Roster, now: Instant) {
        let story = self.open(id, now);
        story.has_prepare = true;
        add_roster(story, roster);
    }

    /// Every branch has voted yes. Returns how long that took.
    pub(crate) fn voted(&mut self, id: TxId, now: Instant) -> Option<Duration> {
        let story = Arc::make_mut(&mut self.drafts.get_mut(&id)?.story);
        story.voted = Some(time_in(story, now));
        story.voted
    }

    /// The outcome is final. Returns when the story began, and how long deciding took if this node is the owner.
    pub(crate) fn decided(
        &mut self,
        id: TxId,
        outcome: Outcome,
        takeover: bool,
        cause: Option<&Cause>,
        now: Instant,
    ) -> (Instant, Option<Duration>) {
        let console = self.console.clone();
        let story = self.open(id, now);
        story.decided = Some((outcome, time_in(story, now)));
        story.takeover = takeover;
        story.cause = cause.map(masked);
        console.lock().seconds.count(story, now);
        let took = story.took().map(|took| took.saturating_sub(story.voted.unwrap_or_default()));
        let began = story.began;
        self.last_with_roster = took.map(|_| id);
        (began, took)
    }

    /// The round is over. Returns how long settling took, if this node is the owner.
    pub(crate) fn settled(&mut self, id: TxId, now: Instant) -> Option<Duration> {
        let mut story = self.drafts.remove(&id)?.story;
        let at = time_in(&story, now);
        Arc::make_mut(&mut story).settled = Some(at);
        let took = story.took().map(|decided| at.saturating_sub(decided));
        self.console.lock().shelves.add(story);
        took
    }

    /// Looks at a message that this node sends. A takeover learns its branches only bit by bit.
    pub(crate) fn sent(&mut self, to: Name, message: &Message, now: Instant) {
        match message {
            Message::Claim { id, .. } => self.open(*id, now).takeover = true,
            Message::Canvass { branch, roster } => {
                let story = self.open(branch.tx, now);
                story.takeover = true;
                add_roster(story, roster);
            }
            Message::Finish { branch, .. } if self.last_with_roster != Some(branch.tx) => {
                if let Some(draft) = self.drafts.get_mut(&branch.tx) {
                    Arc::make_mut(&mut draft.story).add_branch(branch.number, to);
                }
            }
            _ => {}
        }
    }

    /// Looks at a message from a peer. Only a branch's first vote and first acknowledgement count.
    pub(crate) fn received(&mut self, from: Name, message: &Message, now: Instant) {
        let (Message::Vote { branch, .. } | Message::Finished { branch, .. }) = message else {
            return;
        };
        let Some(Draft { story, .. }) = self.drafts.get_mut(&branch.tx) else { return };
        let (at, is_decided) = (time_in(story, now), story.decided.is_some());
        let Some(branch) = Arc::make_mut(story).branch(branch.number, from) else { return };
        match message {
            Message::Vote { vote, .. } => {
                let answer = match vote {
                    Vote::Yes { receipt: Some(_), .. } => Answer::Yes,
                    Vote::Yes { .. } => Answer::ReadOnly,
                    Vote::No(..) => Answer::No,
                    Vote::Unsure(_) => Answer::Unsure,
                };
                branch.vote.get_or_insert((answer, at));
            }
            Message::Finished { ack: Ack::Applied | Ack::Done, .. } if is_decided => {
                branch.finished.get_or_insert(at);
            }
            _ => {}
        }
    }

    /// Shelves the stories that have an outcome but are not settled, and ends those whose round has been dropped.
    pub(super) fn sweep(&mut self, node: &Node) {
        // Every visit to the console asks for a sweep. In a backlog, where that takes long, some are skipped.
        let now = Instant::now();
        if self.drafts.len() > BACKLOG && now < self.next_sweep {
            return;
        }
        self.next_sweep = now + Duration::from_secs(1);
        let shelves = &mut self.console.lock().shelves;
        self.drafts.retain(|id, Draft { story, is_shelved }| {
            let goes_on = node.has_round(*id);
            if story.decided.is_some() && !(goes_on && std::mem::replace(is_shelved, true)) {
                shelves.add(story.clone());
            }
            goes_on
        });
    }
}

#[cfg(test)]
mod tests {
    use assent_core::{Protocol, Stamp};

    use super::*;
    use crate::console::Filter;

    #[test]
    fn past_the_limit_the_oldest_stories_are_shelved() {
        let id = |time| TxId::new(Stamp { time, ..Stamp::default() }, Protocol::TwoPhase);
        let console = Console::default();
        let mut tracker = Tracker::new(console.clone(), "tm1".parse().unwrap(), 32);
        for time in 0..33 {
            tracker.decided(id(time), Outcome::Commit, false, None, Instant::now());
        }
        let mut shelved =
            Vec::from_iter(console.recent(Filter::default(), 99).iter().map(|story| story.id));
        shelved.sort();
        assert_eq!((shelved, tracker.drafts.len()), (vec![id(0), id(1)], 31));
    }
}
