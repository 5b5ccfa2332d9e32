//! Voting on a branch that a service has run on a connection of its own.
//!
//! The participant does no work in a *joined* branch, and cannot stop the service from preparing it later. It
//! only looks at what the resource shows, and then finishes and recovers the branch like any other.
//!
//! - **J1.** The vote is yes or unsure, and never no. The owner aborts on a no without the witnesses, and a
//!   takeover could then find the branch prepared after all, and commit.
//! - **J4.** The resource is asked afresh, even if a scan has found the branch. It says yes only to a branch
//!   that is whole, and that this participant can finish.
//! - **J6.** A branch that a scan has found gets the roster from its Prepare like any other, so that a takeover
//!   can commit it. Under 3PC the roster is logged before the vote, as P3 requires.
//!
//! `scan.rs` has J5, and `finish.rs` has J8.

use super::{Participant, State};
use crate::context::Context;
use crate::{Call, Message, Peer, Prepare, Vote, Witness};

impl Participant {
    /// Handles the Prepare of a joined branch, which is meant for this run.
    pub(super) fn on_prepare_joined(
        &mut self,
        owner: Peer,
        prepare: Prepare,
        witness: Option<&mut Witness>,
        cx: &mut Context,
    ) {
        let Prepare { branch: id, roster, timeout, .. } = prepare;
        let over = || Some("the branch is already over".to_owned());
        let refusal = match self.branches.get(&id) {
            Some(branch) if branch.roster.is_some() => return branch.repeat_vote(id, owner, cx),
            // P1, and P3: the log may have barred the id, and would then take no roster.
            _ if self.is_finished(id.tx) => over(),
            _ if witness.as_ref().is_some_and(|w| w.outcome(id.tx).is_some()) => over(),
            Some(branch) if matches!(branch.state, State::InDoubt(_)) => None,
            Some(_) => over(),
            None => self.reason_to_refuse_branch(cx),
        };
        if let Some(reason) = refusal.or_else(|| super::vote::lacks_log(id.tx, cx)) {
            return cx.send(owner, Message::Vote { branch: id, vote: Vote::Unsure(reason) });
        }
        let timeout = self.start_preparing(id, owner, roster, timeout, witness, cx);
        cx.call(Call::LookUp { branch: id, timeout });
    }
}
