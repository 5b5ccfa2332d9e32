//! The published specifications that Assent implements, as Stateright models, and [`replay`], which shows that a
//! recorded run is one of their behaviours.
//!
//! Each model lists every action in `actions` and keeps the guards in `next_state`, so that the search and the replay
//! take the very same steps.

pub mod backup_tm;
pub mod late_decisions;
mod replay;
pub mod three_phase;
pub mod two_phase;

pub use replay::{Replayed, replay};

/// The name of the one invariant of every model: no participant has committed while another has aborted.
pub const CONSISTENT: &str = "Consistent";

/// The state of a participant, in any of the specifications.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Rm {
    /// ThreePhaseCommit calls this idle.
    Working,
    /// ThreePhaseCommit calls this ready.
    Prepared,
    /// Only in ThreePhaseCommit.
    Precommitted,
    /// It has committed.
    Committed,
    /// It has aborted.
    Aborted,
    /// Only in 2PCwithBTM.
    Failed,
}

/// What a TM decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Decision {
    /// All shall commit.
    Commit,
    /// All shall abort.
    Abort,
}

impl Decision {
    const BOTH: [Self; 2] = [Self::Commit, Self::Abort];

    /// The state of a participant that follows it.
    fn applied(self) -> Rm {
        match self {
            Self::Commit => Rm::Committed,
            Self::Abort => Rm::Aborted,
        }
    }
}

fn consistent(rms: &[Rm]) -> bool {
    !(rms.contains(&Rm::Committed) && rms.contains(&Rm::Aborted))
}
