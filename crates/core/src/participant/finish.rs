//! Carrying out an outcome, and keeping the evidence of a commit until it is settled (F1).
//!
//! A proposer settles a commit once every branch has answered "done", and the witnesses may then forget it.
//! So the participant answers "done" only when the resource has shown that the commit is durable. "Applied"
//! comes earlier, and only lets the client go on. After an error the resource is asked again, for as long as
//! it takes.
//!
//! The answer "done" can be lost, and the outcome then comes again. By then the branch is no longer
//! prepared, which alone does not show whether it committed or was rolled back by hand. So the resource keeps
//! *evidence* of each commit until the transaction is settled. If it shows that a branch has ended the other
//! way, the branch is *damaged*: it is reported, and not acknowledged until an operator clears it.
//!
//! - **J8.** A service can run a joined branch's statements again after the commit, which prepares its work a
//!   second time under the same id. So "the transaction has committed" is not enough to commit such a branch.
//!   That takes the receipt of its vote, or an operator's resolution. A commit is settled only once every branch
//!   has it (F1), so a joined branch that is prepared after that is damaged.

use super::{Branch, EarlyOutcome, Participant, State};
use crate::context::Context;
use crate::{Ack, BranchId, Bytes, Call, Ending, Event, Message, Outcome, Peer, Point, TxId, Vote};

impl Branch {
    fn acknowledge(&self, id: BranchId, ack: Ack, cx: &mut Context) {
        if let Some(to) = self.notify {
            cx.send(to, Message::Finished { branch: id, ack });
        }
    }

    /// Notes whether the outcome that is about to end the branch lacks what J8 asks for.
    fn suspect_rerun(&mut self, is_suspect: bool) {
        if matches!(self.state, State::Preparing { .. } | State::InDoubt(_)) {
            self.may_be_rerun = is_suspect;
        }
    }

    /// Asks the resource to commit the branch, or to roll it back.
    fn end(&mut self, id: BranchId, outcome: Outcome, receipt: Bytes, cx: &mut Context) {
        // The resource must never have two calls for one branch under way.
        assert!(
            matches!(self.state, State::InDoubt(_) | State::Ending { retry_at: Some(_), .. }),
            "{id:?} cannot end while it is {:?}",
            self.state
        );
        cx.call(match outcome {
            Outcome::Commit if self.may_be_rerun && cx.config.templates.is_some() => {
                Call::Confirm { branch: id, receipt: receipt.clone() }
            }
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
    /// Ends a branch with a final outcome, and acknowledges that to `from`. A commit has the `receipt`
    /// from the branch's vote, unless the branch only read or the news came as Settled.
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
            // This abort may have overtaken the Prepare, which must then be refused (P1).
            self.bar(id.tx, outcome);
        } else if receipt.is_none() && !self.branches.contains_key(&id) {
            return; // The branch only read, and has left nothing behind.
        }
        // A branch that this process does not know may be a dead replica's, or one that is long over.
        // Only the resource can tell, so the branch is treated as in doubt.
        let unknown = || Branch::new(State::InDoubt(Vote::Unsure(String::new())), cx.now);
        let branch = self.branches.entry(id).or_insert_with(unknown);
        branch.notify = from.or(branch.notify);
        // J8. A takeover that commits on evidence has no receipts (E1), and a branch with no roster has not
        // voted in this process.
        if from.is_some() && branch.roster.is_none() {
            branch.suspect_rerun(receipt.as_ref().is_none_or(Vec::is_empty));
        }
        match &mut branch.state {
            // No correct proposer commits a branch that has not voted.
            State::Working { .. } if commit => {}
            State::Working { .. } => {
                branch.acknowledge(id, Ack::Done, cx);
                self.discard(id, cx);
            }
            State::Preparing { then } => *then = Some(EarlyOutcome { outcome, receipt }),
            // The branch only read, so the resource holds nothing for it.
            State::InDoubt(Vote::Yes { receipt: None, .. }) => {
                match outcome {
                    Outcome::Commit => cx.event(id.tx, Event::Committed),
                    Outcome::Abort => cx.event(id.tx, Event::Aborted),
                    // A commit settles without waiting for read-only branches, so this transaction may
                    // have committed. The history must not say that it aborted.
                    Outcome::Expired => {}
                }
                // A commit has a receipt for this branch if the proposer cannot tell that it only read (E1).
                if !commit || receipt.is_some() {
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
                    // The history gets this before the rollback. If a crash came between the two in the
                    // other order, nothing would ever record the abort.
                    Outcome::Abort => cx.event(id.tx, Event::Aborted),
                    Outcome::Expired => {}
                }
                branch.end(
                    id,
                    outcome,
                    receipt.filter(|receipt| !receipt.is_empty()).or(own).unwrap_or_default(),
                    cx,
                );
            }
            State::Ending { .. } | State::Damaged(_) => {}
            State::Applied if commit => branch.acknowledge(id, Ack::Applied, cx),
            State::Committed if commit => branch.acknowledge(id, Ack::Done, cx),
            // The witnesses have forgotten this commit, so it was settled and this node missed that.
            State::Applied | State::Committed if outcome == Outcome::Expired => {
                branch.acknowledge(id, Ack::Done, cx);
                self.forget(id, cx);
            }
            State::Applied | State::Committed => {
                branch.damage(id, outcome, "it was committed, but the outcome is abort".into(), cx);
            }
        }
    }

    /// Takes the resource's answer to a commit or a rollback.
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
            // What is left is a rollback, any answer to an expiry, or a commit so old that the resource
            // has dropped its evidence.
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

    /// Repeats the commits and rollbacks that have failed, once their pause is over.
    pub(super) fn retry_endings(&mut self, cx: &mut Context) {
        for (id, branch) in &mut self.branches {
            if let State::Ending { outcome, receipt, retry_at: Some(at) } = &mut branch.state
                && *at <= cx.now
            {
                let outcome = *outcome;
                let receipt = std::mem::take(receipt);
                branch.end(*id, outcome, receipt, cx);
            }
        }
    }

    /// Asks the resource to make the applied commits durable, unless a sync is already running.
    pub(super) fn start_sync(&mut self, cx: &mut Context) {
        if self.syncing.is_empty() && !self.unsynced.is_empty() {
            std::mem::swap(&mut self.syncing, &mut self.unsynced);
            cx.call(Call::Sync);
        }
    }

    /// Answers "done" for the commits that were applied before the sync began.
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

    /// Drops a branch, and lets the resource drop its evidence.
    fn forget(&mut self, id: BranchId, cx: &mut Context) {
        self.remove(id, Outcome::Commit);
        cx.call(Call::Forget(id));
    }

    /// Drops the evidence of a settled transaction. A branch that has missed the outcome ends now.
    pub(crate) fn on_settled(&mut self, tx: TxId, outcome: Outcome, cx: &mut Context) {
        let branches = self.branches.range_mut(BranchId::new(tx, 0)..=BranchId::new(tx, u32::MAX));
        branches.for_each(|(_, branch)| branch.suspect_rerun(true));
        self.on_kept(tx, outcome, cx);
    }

    /// Like [`Self::on_settled`], for an outcome that is kept for good. An operator may have given a commit
    /// that some branches have yet to carry out.
    pub(crate) fn on_kept(&mut self, tx: TxId, outcome: Outcome, cx: &mut Context) {
        if outcome != Outcome::Commit {
            self.bar(tx, outcome);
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

    /// Reports each damaged branch to every TM again, since TMs keep such reports only in memory.
    pub(super) fn report_damage(&self, cx: &mut Context) {
        for (id, branch) in &self.branches {
            branch.report_damage(*id, cx);
        }
    }

    /// Acknowledges the damaged branches of a transaction, because an operator has dealt with them.
    pub(crate) fn on_clear(&mut self, tx: TxId, cx: &mut Context) {
        for id in self.of(tx).map(|(id, _)| *id).collect::<Vec<_>>() {
            let Some(branch) = self.branches.get_mut(&id) else { continue };
            let State::Damaged(outcome) = branch.state else { continue };
            branch.acknowledge(id, Ack::Done, cx);
            branch.error = None;
            match outcome {
                // The branch stays until the transaction is settled, so that a repeated commit is
                // acknowledged and does not find the damage again.
                Outcome::Commit => branch.state = State::Committed,
                // The branch has committed by mistake, which is no evidence of the outcome (E1).
                Outcome::Abort | Outcome::Expired => {
                    self.remove(id, outcome);
                    cx.call(Call::Forget(id));
                }
            }
        }
    }
}
