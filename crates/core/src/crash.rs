//! The places at which `--crash-at` can end a node, for tests.
//!
//! The core only announces each one, as an effect. A point has no effect on the protocol.

use std::fmt;

macro_rules! points {
    ($($variant:ident $name:literal $what:literal,)*) => {
        /// A place where `--crash-at` can end a node.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Point {
            $(#[doc = $what] $variant,)*
        }

        impl Point {
            /// Every point, in the order in which a transaction meets them.
            pub const ALL: &[Point] = &[$(Point::$variant,)*];

            /// The name that `--crash-at` takes.
            pub fn name(self) -> &'static str {
                match self { $(Point::$variant => $name,)* }
            }

            /// What has happened by then.
            pub fn description(self) -> &'static str {
                match self { $(Point::$variant => $what,)* }
            }
        }
    };
}

points! {
    CoordinatorBeforePrepare "coordinator.before-prepare" "the commit request is taken; no Prepare is sent",
    CoordinatorAfterFirstPrepare "coordinator.after-first-prepare" "one participant has its Prepare",
    CoordinatorAfterVotes "coordinator.after-votes" "every vote is yes; nothing is proposed",
    CoordinatorAfterFirstProposal "coordinator.after-first-proposal" "the proposal has reached one other witness, if there is one",
    CoordinatorAfterDecision "coordinator.after-decision" "the outcome is decided; nobody is told",
    CoordinatorAfterFirstOutcome "coordinator.after-first-outcome" "one participant is told the outcome",
    TakeoverAfterPromises "takeover.after-promises" "a takeover has its promises; nothing is proposed",
    TakeoverAfterDecision "takeover.after-decision" "a takeover has decided; nobody is told",
    ParticipantBeforePrepare "participant.before-prepare" "Prepare has arrived; the branch is not prepared",
    ParticipantAfterPrepare "participant.after-prepare" "the branch is durably prepared; the vote is not sent",
    ParticipantAfterVote "participant.after-vote" "the yes vote has reached the TM",
    ParticipantAfterPrecommit "participant.after-precommit" "3PC only: the precommit is durable; its answer is not sent",
    ParticipantBeforeCommit "participant.before-commit" "Commit has arrived; the branch is still prepared",
    ParticipantAfterCommit "participant.after-commit" "the branch is durably committed; the acknowledgement is not sent",
    LogBeforeSync "log.before-sync" "records are written and not synced",
    LogTornWrite "log.torn-write" "only part of a write has reached the file",
    LogDuringCompaction "log.during-compaction" "a snapshot is synced; the segments that it replaces are still there",
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
