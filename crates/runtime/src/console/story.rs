//! What one node saw of one transaction. It holds no work, and no results.

use std::time::{Duration, Instant};

use assent_core::{Cause, Name, Outcome, TxId};
use assent_proto::v1::{self, story};

use super::{ago, clipped};

/// The most branches that a story has. It is the default of `limits.branches`.
pub(super) const BRANCHES: usize = 64;

/// The timeline of a transaction, as the node that worked on it saw it. Its times count from `began`.
#[derive(Clone, Debug)]
pub struct Story {
    /// The transaction.
    pub id: TxId,
    /// The node that tells the story.
    pub by: Name,
    /// When that node sent Prepare, or else first worked on the transaction.
    pub began: Instant,
    /// Whether the story begins with the owner's Prepare.
    pub(super) has_prepare: bool,
    pub(super) branches: Vec<Branch>,
    /// When the last vote came, if all were yes.
    pub(super) voted: Option<Duration>,
    /// The outcome, and when the node saw it decided.
    pub decided: Option<(Outcome, Duration)>,
    /// Whether the node took the transaction over.
    pub takeover: bool,
    /// Why it aborted. The values that the reason quoted are masked.
    pub cause: Option<Cause>,
    pub(super) settled: Option<Duration>,
}

/// One branch of a [`Story`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Branch {
    pub(super) number: u32,
    pub(super) participant: Name,
    pub(super) vote: Option<(story::Answer, Duration)>,
    /// When it first said that it had carried the outcome out.
    pub(super) finished: Option<Duration>,
}

impl Story {
    pub(super) fn new(id: TxId, by: Name, began: Instant) -> Story {
        Story {
            id,
            by,
            began,
            has_prepare: false,
            branches: Vec::new(),
            voted: None,
            decided: None,
            takeover: false,
            cause: None,
            settled: None,
        }
    }

    /// Adds a branch, unless the story has one of that number or is full.
    pub(super) fn add_branch(&mut self, number: u32, participant: Name) {
        if self.branches.len() < BRANCHES && self.branches.iter().all(|b| b.number != number) {
            self.branches.push(Branch { number, participant, vote: None, finished: None });
        }
    }

    /// The branch of this number, if it is that participant's.
    pub(super) fn branch(&mut self, number: u32, participant: Name) -> Option<&mut Branch> {
        self.branches.iter_mut().find(|b| b.number == number && b.participant == participant)
    }

    /// The outcome, if the node has seen it decided.
    pub fn outcome(&self) -> Option<Outcome> {
        self.decided.map(|(outcome, _)| outcome)
    }

    /// When the outcome was decided, or when the story began if it was not.
    pub fn ended(&self) -> Instant {
        self.decided.and_then(|(_, at)| self.began.checked_add(at)).unwrap_or(self.began)
    }

    /// The time from Prepare to the outcome, if this node saw both.
    pub fn took(&self) -> Option<Duration> {
        self.decided.filter(|_| self.has_prepare).map(|(_, at)| at)
    }

    /// The participants that had a branch, and the one that caused an abort without having any.
    pub fn participants(&self) -> Vec<Name> {
        let blamed = self.cause.iter().map(|cause| cause.by).filter(|name| *name != self.by);
        let mut names: Vec<Name> =
            self.branches.iter().map(|branch| branch.participant).chain(blamed).collect();
        names.sort();
        names.dedup();
        names
    }

    pub(super) fn involves(&self, participant: Name) -> bool {
        self.branches.iter().any(|branch| branch.participant == participant)
            || self.cause.as_ref().is_some_and(|cause| cause.by == participant)
    }

    pub(crate) fn encode(&self) -> v1::Story {
        let micros = |time: Duration| time.as_micros() as u64;
        let branch = |branch: &Branch| story::Branch {
            number: branch.number,
            participant: branch.participant.to_string(),
            vote: branch.vote.map_or(story::Answer::Unspecified, |(vote, _)| vote).into(),
            voted_us: branch.vote.map_or(0, |(_, at)| micros(at)),
            finished_us: branch.finished.map(micros),
        };
        v1::Story {
            id: self.id.to_string(),
            by: self.by.to_string(),
            age_us: micros(self.began.elapsed()),
            has_prepare: self.has_prepare,
            branches: self.branches.iter().map(branch).collect(),
            voted_us: self.voted.map(micros),
            fate: self.outcome().map_or(v1::Fate::Unspecified, Into::into).into(),
            decided_us: self.decided.map_or(0, |(_, at)| micros(at)),
            takeover: self.takeover,
            cause: self.cause.clone().map(Into::into),
            settled_us: self.settled.map(micros),
        }
    }

    /// Reads a story that another process has sent. Returns `None` if it is malformed.
    pub fn decode(told: v1::Story) -> Option<Story> {
        let time = Duration::from_micros;
        let branch = |branch: &story::Branch| {
            let vote = Some(branch.vote()).filter(|vote| *vote != story::Answer::Unspecified);
            Some(Branch {
                number: branch.number,
                participant: branch.participant.parse().ok()?,
                vote: vote.map(|vote| (vote, time(branch.voted_us))),
                finished: branch.finished_us.map(time),
            })
        };
        let decided = told.fate().known().map(|outcome| (outcome, time(told.decided_us)));
        let cause = told.cause.map(|cause| v1::Cause { reason: clipped(cause.reason), ..cause });
        Some(Story {
            has_prepare: told.has_prepare,
            branches: told.branches.iter().take(BRANCHES).map(branch).collect::<Option<_>>()?,
            voted: told.voted_us.map(time),
            decided,
            takeover: told.takeover,
            cause: cause.map(Cause::try_from).transpose().ok()?,
            settled: told.settled_us.map(time),
            ..Story::new(told.id.parse().ok()?, told.by.parse().ok()?, ago(told.age_us))
        })
    }
}
