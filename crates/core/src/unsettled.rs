//! How a node describes a transaction that it has not finished with, for `assent list`.

use crate::{Name, Outcome, TxId};

/// A transaction that is not settled, as one node sees it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Unsettled {
    /// The transaction.
    pub id: TxId,
    /// How far it has come on this node.
    pub state: UnsettledState,
    /// The nodes that it waits for.
    pub awaiting: Vec<Name>,
    /// The last thing that went wrong.
    pub error: Option<String>,
}

macro_rules! states {
    ($($(#[$doc:meta])* $variant:ident = $word:literal,)*) => {
        /// How far an unsettled transaction has come on one node.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum UnsettledState {
            $($(#[$doc])* $variant,)*
        }

        impl UnsettledState {
            /// The word that the gRPC contract and `assent list` use.
            pub fn as_str(self) -> &'static str {
                match self { $(UnsettledState::$variant => $word,)* }
            }

            /// The state for which [`as_str`](Self::as_str) gives `word`.
            pub fn from_word(word: &str) -> Option<UnsettledState> {
                match word { $($word => Some(UnsettledState::$variant),)* _ => None }
            }
        }
    };
}

states! {
    /// The owner has issued the id, and the client has not yet asked to commit.
    Open = "open",
    /// The owner is waiting for a participant or a witness to connect.
    Connecting = "connecting",
    /// The owner has sent Prepare, and is collecting votes.
    Voting = "voting",
    /// The owner has proposed a decision, and is waiting for the witnesses.
    Deciding = "deciding",
    /// This node is running a takeover.
    TakingOver = "taking-over",
    /// The outcome is commit. On a participant, the branch has applied it.
    Committed = "committed",
    /// The outcome is abort.
    Aborted = "aborted",
    /// The outcome is expired.
    Expired = "expired",
    /// This node has only a witness's record of the transaction.
    Witnessed = "witnessed",
    /// A service has enlisted a branch, and Prepare has not arrived.
    Working = "working",
    /// The resource is running the branch's work, or preparing it.
    Preparing = "preparing",
    /// The branch is in doubt.
    Prepared = "prepared",
    /// The branch is in doubt, and this 3PC participant has accepted a proposal to commit.
    Precommitted = "precommitted",
    /// The resource is committing the branch.
    Committing = "committing",
    /// The resource is rolling the branch back.
    Aborting = "aborting",
    /// A branch has ended against the outcome, or is lost.
    Damaged = "damaged",
}

impl From<Outcome> for UnsettledState {
    fn from(outcome: Outcome) -> UnsettledState {
        match outcome {
            Outcome::Commit => UnsettledState::Committed,
            Outcome::Abort => UnsettledState::Aborted,
            Outcome::Expired => UnsettledState::Expired,
        }
    }
}
