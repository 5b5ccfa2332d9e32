//! Branches that a service opens itself, from enlistment until Prepare.
//!
//! The service asks the transaction's owner for a branch, does its own work in it, and hands it back. It gets
//! the branch only after the owner has recorded it, so the roster cannot miss any work.
//!
//! Until Prepare the branch has promised nothing, and the participant may abort it on its own: when the work
//! fails, when time runs out, or when the link to the owner breaks. That is safe because P1 then refuses the
//! Prepare, so the transaction cannot commit. The Doom message only tells the owner sooner.

use std::time::Duration;

use super::{Branch, Enlistment, Participant, State};
use crate::context::Context;
use crate::{BranchId, Call, CauseKind, Effect, Event, Message, Outcome, Peer, TxId};

impl Participant {
    /// Asks the owner of `id` for a new branch. The service's answer carries the same `token`.
    pub(crate) fn enlist(&mut self, token: u64, id: TxId, cx: &mut Context) {
        match self.reason_to_refuse_branch(cx) {
            Some(reason) => cx.emit(Effect::Enlisted { token, result: Err(reason) }),
            None => {
                let until = cx.now + cx.config.timeouts.connect;
                self.enlisting.insert(token, Enlistment { id, until });
                if let Some(owner) = cx.links.author(id.stamp) {
                    cx.send(owner, Message::Enlist { id, token });
                }
            }
        }
    }

    /// Sends the requests that were waiting for this owner. A client can get an id from a TM that has just
    /// started, before this participant has connected to it.
    pub(crate) fn on_linked(&self, peer: Peer, cx: &mut Context) {
        for (&token, &Enlistment { id, .. }) in
            self.enlisting.iter().filter(|(_, asked)| asked.id.stamp.is_from(peer))
        {
            cx.send(peer, Message::Enlist { id, token });
        }
    }

    /// Why this participant takes no new branch, if it does not.
    pub(super) fn reason_to_refuse_branch(&self, cx: &Context) -> Option<String> {
        let limit = cx.config.limits.unsettled;
        if cx.draining {
            Some("the participant is stopping: run the transaction again later".into())
        } else if self.branches.len() + self.enlisting.len() >= limit {
            Some(format!("{limit} branches are unsettled (limits.unsettled); see `assent list`"))
        } else {
            None
        }
    }

    fn refuse_enlistment(&mut self, token: u64, reason: &str, cx: &mut Context) {
        if self.enlisting.remove(&token).is_some() {
            cx.emit(Effect::Enlisted { token, result: Err(reason.into()) });
        }
    }

    /// Takes the owner's answer: the branch's number and how long it may work, or a refusal.
    pub(super) fn on_enlisted(
        &mut self,
        owner: Peer,
        id: TxId,
        token: u64,
        result: Result<(u32, Duration), String>,
        cx: &mut Context,
    ) {
        // If nobody waits any more, the owner's Prepare finds no branch and gets a no.
        if self.enlisting.get(&token).is_none_or(|asked| asked.id != id) {
            return;
        }
        match result.map(|(number, time)| (BranchId::new(id, number), time)) {
            Err(reason) => self.refuse_enlistment(token, &reason, cx),
            Ok((branch, _)) if self.is_finished(id) || self.branches.contains_key(&branch) => {
                self.refuse_enlistment(token, "the transaction is over: begin a new one", cx);
            }
            Ok((branch, time)) => {
                self.enlisting.remove(&token);
                let time = time.min(cx.config.timeouts.max_transaction);
                let mut working = Branch::new(State::Working { in_use: true }, cx.now + time);
                working.notify = Some(owner);
                self.branches.insert(branch, working);
                cx.emit(Effect::Enlisted { token, result: Ok((branch, time)) });
            }
        }
    }

    /// Takes a branch back from the service. A `failure` aborts the transaction.
    pub(crate) fn release(
        &mut self,
        id: BranchId,
        failure: Option<(CauseKind, String)>,
        cx: &mut Context,
    ) {
        match (self.branches.get_mut(&id).map(|branch| &mut branch.state), failure) {
            (Some(State::Working { in_use }), None) => *in_use = false,
            (Some(State::Working { .. }), Some((kind, reason))) => self.doom(id, kind, reason, cx),
            // The branch ended while the service was still using it.
            _ => cx.call(Call::Discard(id)),
        }
    }

    /// Aborts a branch that has not begun to prepare.
    pub(super) fn discard(&mut self, id: BranchId, cx: &mut Context) {
        let state = self.branches.get(&id).map(|branch| &branch.state);
        assert!(
            matches!(state, None | Some(State::Working { .. })),
            "{id:?} may be prepared, so only its outcome can end it (P2)"
        );
        self.remove(id, Outcome::Abort);
        cx.event(id.tx, Event::Aborted);
        cx.call(Call::Discard(id));
    }

    /// Discards a branch, and tells the owner why the transaction must abort.
    fn doom(&mut self, id: BranchId, kind: CauseKind, reason: String, cx: &mut Context) {
        self.discard(id, cx);
        if let Some(owner) = cx.links.author(id.tx.stamp) {
            cx.send(owner, Message::Doom { id: id.tx, kind, reason });
        }
    }

    /// Refuses the enlistments, and dooms the working branches, that `lost` picks by id and deadline.
    fn give_up(
        &mut self,
        kind: CauseKind,
        reason: &str,
        lost: impl Fn(TxId, Duration) -> bool,
        cx: &mut Context,
    ) {
        let asked = self.enlisting.iter().filter(|(_, asked)| lost(asked.id, asked.until));
        for token in asked.map(|(token, _)| *token).collect::<Vec<_>>() {
            self.refuse_enlistment(token, reason, cx);
        }
        let working = self.branches.iter().filter(|(id, branch)| {
            matches!(branch.state, State::Working { .. }) && lost(id.tx, branch.deadline)
        });
        for id in working.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.doom(id, kind, reason.into(), cx);
        }
    }

    pub(super) fn expire_enlistments(&mut self, cx: &mut Context) {
        let now = cx.now;
        let unanswered = self.enlisting.iter().filter(|(_, asked)| asked.until <= now);
        for token in unanswered.map(|(token, _)| *token).collect::<Vec<_>>() {
            self.refuse_enlistment(token, "its TM is out of reach: begin a new transaction", cx);
        }
        let reason =
            "time ran out before the commit: commit sooner, or begin with a longer timeout";
        self.give_up(CauseKind::Timeout, reason, |_, deadline| deadline <= now, cx);
    }

    pub(crate) fn on_unlinked(&mut self, peer: Peer, cx: &mut Context) {
        let reason = "the link to its TM broke: run the transaction again";
        self.give_up(CauseKind::Unavailable, reason, |id, _| id.stamp.is_from(peer), cx);
    }
}
