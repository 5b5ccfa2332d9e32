//! Carrying out an outcome, and keeping the evidence until it is settled (F1).

use super::{Branch, Participant, State};
use crate::context::Context;
use crate::{Ack, BranchId, Bytes, Call, Ending, Event, Message, Outcome, Peer, Point, TxId, Vote};

impl Branch {
    fn acknowledge(&self, id: BranchId, ack: Ack, cx: &mut Context) {
        if let Some(to) = self.notify {
            cx.send(to, Message::Finished { branch: id, ack });
        }
    }

    fn end(&mut self, id: BranchId, outcome: Outcome, receipt: Bytes, cx: &mut Context) {
        cx.call(match outcome {
            Outcome::Commit => Call::Commit { branch: id, receipt: receipt.clone() },
            Outcome::Abort | Outcome::Expired => Call::Abort(id),
        });
        self.state = State::Ending { outcome, receipt, retry_at: None };
    }

    fn damage(&mut self, id: BranchId, outcome: Outcome, reason: String, cx: &mut Context) {
        cx.event(id.tx, Event::Damaged(reason.clone()));
        self.state = State::Damaged(outcome);
        self.error = Some(reason);
        self.report_damage(id, cx);
    }

    fn report_damage(&self, id: BranchId, cx: &mut Context) {
        if let (State::Damaged(_), Some(reason)) = (&self.state, &self.error) {
            for tm in cx.links.tms() {
                cx.send(tm, Message::Damaged { id: id.tx, reason: reason.clone() });
            }
        }
    }
}

impl Participant {
    /// Ends a branch as `from` says.
    pub(super) fn finish(
        &mut self,
        from: Option<Peer>,
        id: BranchId,
        outcome: Outcome,
        receipt: Option<Bytes>,
        cx: &mut Context,
    ) {
        let commit = outcome == Outcome::Commit;
        if !commit {
            // Bars a Prepare that this abort has overtaken.
            self.finished.insert(id.tx, outcome);
        } else if receipt.is_none() && !self.branches.contains_key(&id) {
            return; // It only read, and has left nothing behind.
        }
        // A branch that this process does not know may be a dead replica's, or one that is long
        // over. Only the resource can tell.
        let unknown = || Branch::new(State::InDoubt(Vote::Unsure(String::new())), cx.now);
        let branch = self.branches.entry(id).or_insert_with(unknown);
        branch.notify = from.or(branch.notify);
        match &mut branch.state {
            State::Working { .. } if commit => {}
            State::Working { .. } => {
                branch.acknowledge(id, Ack::Done, cx);
                self.discard(id, cx);
            }
            State::Preparing { then } => *then = Some((outcome, receipt)),
            State::InDoubt(Vote::Yes { receipt: None, .. }) => {
                match outcome {
                    Outcome::Commit => cx.event(id.tx, Event::Committed),
                    Outcome::Abort => cx.event(id.tx, Event::Aborted),
                    // A commit settles without its read-only branches, so this may have been one.
                    Outcome::Expired => {}
                }
                if !commit {
                    branch.acknowledge(id, Ack::Done, cx);
                }
                self.remove(id, outcome);
            }
            State::InDoubt(vote) => {
                let own = match vote {
                    Vote::Yes { receipt, .. } => receipt.take(),
                    _ => None,
                };
                match outcome {
                    Outcome::Commit => cx.reached(Point::ParticipantBeforeCommit),
                    // Recorded first, since nobody repeats an abort that a crash has cut short.
                    Outcome::Abort => cx.event(id.tx, Event::Aborted),
                    Outcome::Expired => {}
                }
                branch.end(id, outcome, receipt.or(own).unwrap_or_default(), cx);
            }
            State::Ending { .. } | State::Damaged(_) => {}
            State::Applied if commit => branch.acknowledge(id, Ack::Applied, cx),
            State::Committed if commit => branch.acknowledge(id, Ack::Done, cx),
            State::Applied | State::Committed if outcome == Outcome::Expired => {
                branch.acknowledge(id, Ack::Done, cx);
                self.forget(id, cx);
            }
            State::Applied | State::Committed => {
                branch.damage(id, outcome, "it was committed, but the outcome is abort".into(), cx);
            }
        }
    }

    pub(super) fn on_ended(
        &mut self,
        id: BranchId,
        ending: Result<Ending, String>,
        cx: &mut Context,
    ) {
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let State::Ending { outcome, retry_at, .. } = &mut branch.state else { return };
        match (*outcome, ending) {
            (_, Err(error)) => {
                *retry_at = Some(cx.now + cx.config.timeouts.retry);
                branch.error = Some(error.clone());
                branch.acknowledge(id, Ack::Failed(error), cx);
            }
            (outcome @ (Outcome::Commit | Outcome::Abort), Ok(Ending::Damaged(reason))) => {
                branch.damage(id, outcome, reason, cx);
            }
            (Outcome::Commit, Ok(ending @ (Ending::Done | Ending::Applied))) => {
                cx.event(id.tx, Event::Committed);
                cx.reached(Point::ParticipantAfterCommit);
                branch.error = None;
                if ending == Ending::Done {
                    branch.state = State::Committed;
                    branch.acknowledge(id, Ack::Done, cx);
                } else {
                    branch.state = State::Applied;
                    branch.acknowledge(id, Ack::Applied, cx);
                    self.unsynced.push(id);
                    self.start_sync(cx);
                }
            }
            (outcome, Ok(ending)) => {
                // Expired may stand for a commit that a replica has carried out, so it counts as
                // an abort only where something was rolled back.
                if outcome == Outcome::Expired && ending == Ending::Done {
                    cx.event(id.tx, Event::Aborted);
                }
                branch.acknowledge(id, Ack::Done, cx);
                self.remove(id, outcome);
            }
        }
    }

    pub(super) fn retry_endings(&mut self, cx: &mut Context) {
        for (id, branch) in &mut self.branches {
            if let State::Ending { outcome, receipt, retry_at: Some(at) } = &mut branch.state
                && *at <= cx.now
            {
                let (outcome, receipt) = (*outcome, std::mem::take(receipt));
                branch.end(*id, outcome, receipt, cx);
            }
        }
    }

    pub(super) fn start_sync(&mut self, cx: &mut Context) {
        if self.syncing.is_empty() && !self.unsynced.is_empty() {
            std::mem::swap(&mut self.syncing, &mut self.unsynced);
            cx.call(Call::Sync);
        }
    }

    pub(super) fn on_synced(&mut self, result: Result<(), String>, cx: &mut Context) {
        if result.is_err() {
            return self.unsynced.append(&mut self.syncing); // The next sweep tries again.
        }
        for id in self.syncing.drain(..) {
            if let Some(branch) = self.branches.get_mut(&id).filter(|b| b.state == State::Applied) {
                branch.state = State::Committed;
                branch.acknowledge(id, Ack::Done, cx);
            }
        }
        self.start_sync(cx);
    }

    fn forget(&mut self, id: BranchId, cx: &mut Context) {
        self.remove(id, Outcome::Commit);
        cx.call(Call::Forget(id));
    }

    pub(crate) fn on_settled(&mut self, tx: TxId, outcome: Outcome, cx: &mut Context) {
        if outcome != Outcome::Commit {
            self.finished.insert(tx, outcome);
        }
        let evidence = |branch: &Branch| matches!(branch.state, State::Applied | State::Committed);
        for (id, evidence) in self.of(tx).map(|(id, b)| (*id, evidence(b))).collect::<Vec<_>>() {
            if evidence && outcome != Outcome::Abort {
                self.forget(id, cx);
            } else {
                self.finish(None, id, outcome, None, cx);
            }
        }
    }

    /// Tells every TM again, since they keep damage only in memory.
    pub(super) fn report_damage(&self, cx: &mut Context) {
        for (id, branch) in &self.branches {
            branch.report_damage(*id, cx);
        }
    }

    pub(crate) fn on_clear(&mut self, tx: TxId, cx: &mut Context) {
        for id in self.of(tx).map(|(id, _)| *id).collect::<Vec<_>>() {
            let Some(branch) = self.branches.get_mut(&id) else { continue };
            let State::Damaged(outcome) = branch.state else { continue };
            branch.acknowledge(id, Ack::Done, cx);
            branch.error = None;
            match outcome {
                // Answers a repeated Commit until the transaction is settled.
                Outcome::Commit => branch.state = State::Committed,
                Outcome::Abort | Outcome::Expired => self.forget(id, cx),
            }
        }
    }
}
