//! Preparing and voting: P1 and P2.

use std::sync::Arc;

use super::{Branch, Participant, State};
use crate::context::Context;
use crate::{
    Ack, BranchId, Call, CauseKind, Effect, Event, Message, Outcome, Peer, Point, Prepare, Roster,
    Vote, Witness,
};

impl Participant {
    pub(super) fn on_prepare(
        &mut self,
        owner: Peer,
        prepare: Prepare,
        witness: Option<&mut Witness>,
        cx: &mut Context,
    ) {
        let Prepare { branch: id, incarnation, roster, age, timeout, commands } = prepare;
        let send = |vote| Effect::Send { to: owner, message: Message::Vote { branch: id, vote } };
        // P1. These refusals are never a no: an earlier run, or this one, may have voted yes.
        if incarnation != cx.me.incarnation {
            return cx.emit(send(Vote::Unsure("the participant has restarted".into())));
        }
        let refusal =
            match self.branches.get(&id).map(|branch| (&branch.state, branch.roster_position)) {
                Some((State::InDoubt(vote), roster_position)) => {
                    return cx.after_sync(roster_position, send(vote.clone()));
                }
                Some((State::Preparing { .. }, _)) => return,
                Some((State::Working { in_use: false }, _)) => None,
                Some((State::Working { in_use: true }, _)) => {
                    Some("the commit began while the branch was still in use".into())
                }
                None if !self.is_finished(id.tx) => match commands.is_empty() {
                    true => Some("the enlisted branch is gone".into()),
                    false => self.reason_to_refuse_branch(cx),
                },
                _ => return cx.emit(send(Vote::Unsure("the branch is already over".into()))),
            };
        let enlisted = self.branches.contains_key(&id);
        if let Some(reason) = refusal {
            self.discard(id, cx);
            return cx.emit(send(Vote::No(CauseKind::Unavailable, reason)));
        }

        cx.reached(Point::ParticipantBeforePrepare);
        let timeout = timeout.min(cx.config.timeouts.max_transaction);
        let mut branch = Branch::new(State::Preparing { then: None }, cx.now + timeout);
        branch.roster_position = log_roster(id, &roster, witness, cx);
        branch.notify = Some(owner);
        branch.roster = Some(roster);
        self.branches.insert(id, branch);
        cx.call(match enlisted {
            true => Call::Prepare(id),
            false => Call::Run { branch: id, age, timeout, commands },
        });
    }

    pub(super) fn on_voted(&mut self, id: BranchId, vote: Vote, cx: &mut Context) {
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let State::Preparing { then } = &mut branch.state else { return };
        let (then, notify, roster_position) = (then.take(), branch.notify, branch.roster_position);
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
        if let Some((outcome, receipt)) = then {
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

    /// R3: "prepared" is a yes; anything else is no vote, and not final.
    pub(super) fn on_canvass(
        &mut self,
        to: Peer,
        id: BranchId,
        roster: Arc<Roster>,
        witness: Option<&mut Witness>,
        cx: &mut Context,
    ) {
        let (vote, position) = match self.branches.get(&id).map(|branch| &branch.state) {
            Some(State::InDoubt(Vote::Yes { receipt, .. })) => {
                let vote = Vote::Yes { receipt: receipt.clone(), outputs: Vec::new() };
                (vote, log_roster(id, &roster, witness, cx))
            }
            _ => (Vote::Unsure("it had not prepared when its TM was lost".into()), 0),
        };
        cx.after_sync(position, Effect::Send { to, message: Message::Vote { branch: id, vote } });
    }
}

/// Logs a 3PC roster, and returns the log position that a yes must wait for.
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
