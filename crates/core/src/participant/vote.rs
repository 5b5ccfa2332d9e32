//! Preparing a branch, and voting (P1 and P2).
//!
//! The owner aborts on a no without asking the witnesses, so a wrong no could split a transaction: a
//! takeover might find every branch prepared, and commit. The participant therefore says no only when it
//! knows that the branch has not been prepared and never will be. Whenever an earlier run or an earlier
//! Prepare may have prepared it, the answer is *unsure*, which leaves the decision to the witnesses.

use std::sync::Arc;
use std::time::Duration;

use super::{Branch, EarlyOutcome, Participant, State};
use crate::context::Context;
use crate::{
    Ack, BranchId, Call, CauseKind, Effect, Event, Message, Outcome, Peer, Point, Prepare, Roster,
    TxId, Vote, Witness,
};

/// Why this node cannot vote yes on a 3PC id, if it cannot. Such a yes must rest on a roster in the log that
/// takeovers will ask (C4).
pub(super) fn lacks_log(id: TxId, cx: &Context) -> Option<String> {
    (id.is_three_phase() && !cx.may_vote(id))
        .then(|| "it has no log that can witness this transaction: run it again".into())
}

impl Branch {
    /// P1. A repeated Prepare gets the same vote, now or once the resource has answered.
    pub(super) fn repeat_vote(&self, id: BranchId, to: Peer, cx: &mut Context) {
        if let State::InDoubt(vote) = &self.state {
            let message = Message::Vote { branch: id, vote: vote.clone() };
            cx.after_sync(self.roster_position, Effect::Send { to, message });
        }
    }
}

impl Participant {
    /// Handles the owner's Prepare. The vote follows when the resource has answered.
    pub(super) fn on_prepare(
        &mut self,
        owner: Peer,
        prepare: Prepare,
        witness: Option<&mut Witness>,
        cx: &mut Context,
    ) {
        let id = prepare.branch;
        let send = |vote| Effect::Send { to: owner, message: Message::Vote { branch: id, vote } };
        // P1. The Prepare was meant for an earlier run, which may have prepared the branch and even
        // committed it. This run has no memory of that.
        if prepare.incarnation != cx.me.incarnation {
            return cx.emit(send(Vote::Unsure(
                "the participant has restarted: run the transaction again".into(),
            )));
        }
        if prepare.joined {
            return self.on_prepare_joined(owner, prepare, witness, cx);
        }
        let Prepare { roster, age, timeout, commands, .. } = prepare;
        let refusal = match self.branches.get(&id).map(|branch| (&branch.state, branch)) {
            Some((State::InDoubt(_) | State::Preparing { .. }, branch)) => {
                return branch.repeat_vote(id, owner, cx);
            }
            Some((State::Working { in_use: false }, _)) => None,
            // Preparing now would commit only a part of the service's work.
            Some((State::Working { in_use: true }, _)) => Some(
                "the commit began while the branch was still in use: finish the branch before the \
                 commit"
                    .into(),
            ),
            // A Prepare without work is for an enlisted branch, which this run does not have.
            None if !self.is_finished(id.tx) => match commands.is_empty() {
                true => Some("the enlisted branch is gone: run the transaction again".into()),
                false => self.reason_to_refuse_branch(cx),
            },
            // P1. The branch may have voted yes and ended, so it must not run again or vote no.
            _ => return cx.emit(send(Vote::Unsure("the branch is already over".into()))),
        };
        let enlisted = self.branches.contains_key(&id);
        // This no is safe. The branch was never prepared, and discarding it bars any later Prepare.
        if let Some(reason) = refusal.or_else(|| lacks_log(id.tx, cx)) {
            self.discard(id, cx);
            return cx.emit(send(Vote::No(CauseKind::Unavailable, reason)));
        }
        let timeout = self.start_preparing(id, owner, roster, timeout, witness, cx);
        cx.call(match enlisted {
            true => Call::Prepare(id),
            false => Call::Run { branch: id, age, timeout, commands },
        });
    }

    /// Records a branch whose vote the resource is about to be asked for, and returns how long that may take.
    pub(super) fn start_preparing(
        &mut self,
        id: BranchId,
        owner: Peer,
        roster: Arc<Roster>,
        timeout: Duration,
        witness: Option<&mut Witness>,
        cx: &mut Context,
    ) -> Duration {
        cx.reached(Point::ParticipantBeforePrepare);
        let timeout = timeout.min(cx.config.timeouts.max_transaction);
        let mut branch = Branch::new(State::Preparing { then: None }, cx.now + timeout);
        branch.roster_position = log_roster(id, &roster, witness, cx);
        branch.notify = Some(owner);
        branch.roster = Some(roster);
        self.branches.insert(id, branch);
        timeout
    }

    /// Takes the resource's vote, and sends it on unless the outcome has arrived meanwhile.
    pub(super) fn on_voted(&mut self, id: BranchId, vote: Vote, cx: &mut Context) {
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let State::Preparing { then } = &mut branch.state else { return };
        let then = then.take();
        let Branch { notify, roster_position, .. } = **branch;
        match &vote {
            Vote::No(..) => {
                self.remove(id, Outcome::Abort);
                cx.event(id.tx, Event::Aborted);
                if let Some(to) = notify {
                    let message = match then {
                        Some(_) => Message::Finished { branch: id, ack: Ack::Done },
                        None => Message::Vote { branch: id, vote },
                    };
                    cx.send(to, message);
                }
                return;
            }
            Vote::Yes { receipt, .. } => {
                cx.event(id.tx, Event::Prepared { read_only: receipt.is_none() });
            }
            Vote::Unsure(reason) => branch.error = Some(reason.clone()),
        }
        branch.state = State::InDoubt(vote.clone());
        if let Some(EarlyOutcome { outcome, receipt }) = then {
            return self.finish(notify, id, outcome, receipt, cx);
        }
        let Some(to) = notify else { return };
        let yes = matches!(vote, Vote::Yes { .. });
        if yes {
            cx.after_sync(roster_position, Effect::Reached(Point::ParticipantAfterPrepare));
        }
        cx.after_sync(
            roster_position,
            Effect::Send { to, message: Message::Vote { branch: id, vote } },
        );
        if yes {
            cx.after_sync(roster_position, Effect::Reached(Point::ParticipantAfterVote));
        }
    }

    /// Tells a takeover whether the branch is prepared (R3). If it is not, the answer is unsure and never
    /// no, because the owner's Prepare may still be on its way.
    pub(super) fn on_canvass(
        &mut self,
        to: Peer,
        id: BranchId,
        roster: Arc<Roster>,
        witness: Option<&mut Witness>,
        cx: &mut Context,
    ) {
        // P3 relies on every 3PC yes being in the log that the charter names, and coming before a bar.
        let may_vote = !id.tx.is_three_phase()
            || (cx.may_vote(id.tx) && witness.as_ref().is_some_and(|w| w.outcome(id.tx).is_none()));
        // A branch that has vanished may have been rolled back by the service that joined it.
        let branch = self.branches.get(&id).filter(|branch| !branch.has_vanished);
        let (vote, position) = match branch.map(|branch| &branch.state) {
            Some(State::InDoubt(Vote::Yes { receipt, .. })) if may_vote => {
                let vote = Vote::Yes { receipt: receipt.clone(), outputs: Vec::new() };
                (vote, log_roster(id, &roster, witness, cx))
            }
            _ => (
                Vote::Unsure(
                    "it had not prepared when its TM was lost: run the transaction again".into(),
                ),
                0,
            ),
        };
        cx.after_sync(position, Effect::Send { to, message: Message::Vote { branch: id, vote } });
    }

    /// **P3.** Ends the 3PC branches that prepared but never voted, once their time is long over.
    ///
    /// A crash can leave a branch prepared in the resource while the roster never reached the log. Only all
    /// the cluster's participants together could then decide it. But a yes waits for the roster, so if the
    /// log that the charter names lacks it, this branch has not voted, and nobody can have committed. The
    /// log keeps the abort before the branch rolls back, so that no later canvass gets a yes.
    pub(super) fn bar_branches_that_never_voted(&self, witness: &mut Witness, cx: &mut Context) {
        for (&BranchId { tx: id, .. }, branch) in &self.branches {
            if id.is_three_phase()
                && matches!(branch.state, State::InDoubt(_))
                && branch.deadline + cx.config.timeouts.max_transaction <= cx.now
                && branch.roster.is_none()
                && witness.roster(id).is_none()
                && witness.outcome(id).is_none()
                && cx.registry.of_run(id.run()).is_some()
                && cx.may_vote(id)
            {
                // The log may have had the roster and forgotten it. The branch is still prepared, so it
                // belongs to no forgotten commit (F1), but a client must not hear more than that.
                let old = id.stamp <= witness.floor(id);
                let outcome = if old { Outcome::Expired } else { Outcome::Abort };
                witness.keep(id, outcome, cx);
                Witness::answer(cx.me, Message::Kept { id, outcome }, cx);
            }
        }
    }
}

/// Logs a 3PC roster, and returns the log position that a yes must wait for. A branch that has voted yes
/// then knows its witnesses after any crash. And a takeover that finds no roster in a participant's log
/// knows that this participant has not voted yes, unless it has forgotten the transaction.
fn log_roster(
    id: BranchId,
    roster: &Arc<Roster>,
    witness: Option<&mut Witness>,
    cx: &mut Context,
) -> u64 {
    let Some(witness) = witness.filter(|_| id.tx.is_three_phase()) else { return 0 };
    witness.log_roster(id.tx, Some(roster.clone()), cx);
    cx.log_position()
}
