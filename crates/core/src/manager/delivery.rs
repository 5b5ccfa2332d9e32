//! Telling the branches the outcome, and settling the transaction (F1).

use std::time::Duration;

use super::round::Round;
use crate::context::Context;
use crate::name::add;
use crate::{
    Ack, BranchId, Bytes, Cause, CauseKind, Decision, Event, Member, Message, Name, Outcome, Peer,
    Point, Stamp, TxId,
};

/// A branch, as the node that drives its transaction sees it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Target {
    pub(super) number: u32,
    pub(super) member: Member,
    /// The process that has the branch, or was last asked for it.
    pub(super) peer: Option<Peer>,
    receipt: Option<Bytes>,
    progress: Progress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Progress {
    Behind,
    Applied,
    Done,
}

impl Target {
    pub(super) fn new(number: u32, member: Member, peer: Option<Peer>) -> Target {
        Target { number, member, peer, receipt: None, progress: Progress::Behind }
    }

    /// The process that has the branch or, if that is gone, a replica with the same store.
    pub(super) fn reach(&mut self, cx: &Context) -> Option<Peer> {
        self.peer = self.peer.filter(|peer| cx.links.has(*peer));
        self.peer = self.peer.or_else(|| cx.links.replica(self.member));
        self.peer
    }

    fn finish(&self, id: TxId, outcome: Outcome) -> Message {
        let branch = BranchId::new(id, self.number);
        Message::Finish { branch, outcome, receipt: self.receipt.clone() }
    }

    /// Whether the participant has come back with another store, which can never finish this.
    fn is_lost(&self, cx: &Context) -> bool {
        self.progress != Progress::Done
            && cx.links.replica(self.member).is_none()
            && cx.links.named(self.member.participant).is_some()
    }
}

impl Round {
    /// The witnesses, or a no, have decided.
    pub(super) fn decide(&mut self, decision: &Decision, cx: &mut Context) {
        let (outcome, takeover) = (decision.outcome(), !self.is_first_ballot());
        // A takeover that only serves F2 finds the outcome again, or that it has expired.
        if self.outcome().is_some_and(|known| known == outcome || outcome == Outcome::Expired) {
            return;
        }
        if outcome == Outcome::Abort && self.cause.is_none() {
            let reason = "its TM was lost, or gave up, before a commit was decided";
            self.cause = Some(Cause::new(cx.me.name, CauseKind::Unavailable, reason));
        }
        let cause = self.cause.clone().filter(|_| outcome == Outcome::Abort);
        cx.event(self.id, Event::Decided { outcome, takeover, cause });
        cx.reached(match takeover {
            true => Point::TakeoverAfterDecision,
            false => Point::CoordinatorAfterDecision,
        });
        self.decided = Some((outcome, cx.now));
        self.hurry_waiters(cx);
        if let Decision::Commit(branches) = decision {
            let known = std::mem::take(&mut self.targets);
            for (number, branch) in (0..).zip(branches.iter()) {
                let same = known.iter().find(|t| t.number == number && t.member == branch.member);
                let target = Target::new(number, branch.member, same.and_then(|t| t.peer));
                self.targets.push(Target { receipt: branch.receipt.clone(), ..target });
            }
        }
        self.redeliver = cx.now + cx.config.timeouts.retry;
        let mut first = !takeover;
        for target in &mut self.targets {
            if outcome == Outcome::Commit && target.receipt.is_none() {
                target.progress = Progress::Done; // It only read.
            }
            if let Some(peer) = target.reach(cx) {
                cx.send(peer, target.finish(self.id, outcome));
                if std::mem::take(&mut first) {
                    cx.reached(Point::CoordinatorAfterFirstOutcome);
                }
            }
        }
    }

    /// Another node has seen the transaction through.
    pub(super) fn on_settled(&mut self, outcome: Outcome, ballot: Stamp, cx: &mut Context) {
        if self.decided.is_none() || outcome == Outcome::Commit {
            self.decided = Some((outcome, cx.now));
            self.hurry_waiters(cx);
        }
        if outcome != Outcome::Abort && self.outcome() == Some(Outcome::Commit) {
            self.targets.iter_mut().for_each(|target| target.progress = Progress::Done);
        }
        self.ballot = self.ballot.max(ballot);
        self.set_done();
        self.deliver(None, cx);
    }

    /// Tells the branches that are behind, or `only` that participant's.
    pub(super) fn deliver(&mut self, only: Option<Name>, cx: &mut Context) {
        let Some((outcome, since)) = self.decided else { return };
        if only.is_none() {
            let timeouts = &cx.config.timeouts;
            self.redeliver = cx.now + (cx.now - since).clamp(timeouts.retry, timeouts.backoff(3));
        }
        for target in &mut self.targets {
            if target.progress != Progress::Done
                && only.is_none_or(|name| name == target.member.participant)
                && let Some(peer) = target.reach(cx)
            {
                cx.send(peer, target.finish(self.id, outcome));
            }
        }
    }

    pub(super) fn on_branch_reported(
        &mut self,
        from: Peer,
        member: Member,
        number: u32,
        cx: &mut Context,
    ) {
        let (id, outcome) = (self.id, self.outcome());
        let closed = self.roster.is_some() || outcome == Some(Outcome::Commit);
        let unknown = self.targets.iter().all(|target| target.number != number);
        let room = self.targets.len() < cx.config.limits.branches;
        if unknown && room && !closed && !self.is_before_prepare() {
            self.targets.push(Target::new(number, member, Some(from)));
        }
        let target = self.targets.iter_mut().find(|t| t.number == number && t.member == member);
        let Some(target) = target else { return };
        target.peer = target.peer.filter(|peer| cx.links.has(*peer)).or(Some(from));
        // A commit that is done there needs only the news that it is settled.
        let done = outcome == Some(Outcome::Commit) && target.progress == Progress::Done;
        if let Some(outcome) = outcome.filter(|_| !done || target.receipt.is_none()) {
            cx.send(from, target.finish(id, outcome));
        }
    }

    pub(super) fn on_finished(&mut self, from: Peer, number: u32, ack: Ack, cx: &mut Context) {
        // Another store's answer counts for nothing.
        let member = cx.links.get(from).map(|link| link.member());
        let target =
            self.targets.iter_mut().find(|t| t.number == number && Some(t.member) == member);
        let (Some(target), Some(_)) = (target, self.decided) else { return };
        match ack {
            Ack::Applied => target.progress = target.progress.max(Progress::Applied),
            Ack::Done => target.progress = Progress::Done,
            Ack::Failed(error) => self.error = Some(format!("{}: {error}", from.name)),
        }
    }

    /// The participants that have yet to apply the outcome.
    pub(super) fn behind(&self) -> Vec<Name> {
        let mut names = Vec::new();
        for target in self.targets.iter().filter(|target| target.progress == Progress::Behind) {
            add(&mut names, target.member.participant);
        }
        names
    }

    /// Whether there is nothing more for a client to wait for.
    pub(super) fn is_applied(&self, cx: &Context) -> bool {
        let mut behind = self.targets.iter().filter(|target| target.progress == Progress::Behind);
        match self.decided {
            None => false,
            Some((Outcome::Commit, _)) => behind.next().is_none(),
            // A branch that misses an abort asks, and gets the same answer.
            Some((_, since)) => {
                since + cx.config.timeouts.apply <= cx.now
                    || behind.all(|target| cx.links.replica(target.member).is_none())
            }
        }
    }

    pub(super) fn lost_store(&self, cx: &Context) -> Option<String> {
        let target = self.targets.iter().find(|target| target.is_lost(cx))?;
        Some(format!("{} has another store than the one that prepared", target.member.participant))
    }

    pub(super) fn give_up_on_lost_stores(&mut self, cx: &Context) {
        if self.decided.is_some() {
            for target in self.targets.iter_mut().filter(|target| target.is_lost(cx)) {
                target.progress = Progress::Done;
            }
        }
    }

    /// Settles the transaction if its branches allow it, and returns whether it did.
    pub(super) fn try_settle(&mut self, cx: &mut Context) -> bool {
        let Some(outcome) = self.outcome() else { return false };
        let finished = match outcome {
            // F1: "applied" is not enough. A crash would bring the branch back as prepared.
            Outcome::Commit => self.targets.iter().all(|target| target.progress == Progress::Done),
            Outcome::Abort | Outcome::Expired => self.is_applied(cx),
        };
        if !finished {
            return false;
        }
        let mut peers = Vec::new();
        if outcome == Outcome::Commit || self.id.is_three_phase() {
            for peer in self.targets.iter_mut().filter_map(|target| target.reach(cx)) {
                add(&mut peers, peer);
            }
        }
        for link in self.asked.iter().filter_map(|name| cx.links.named(*name)) {
            add(&mut peers, link.peer);
        }
        // The owner, or another takeover, may still be at work.
        let rivals = if self.is_first_ballot() { Vec::new() } else { cx.links.tms() };
        for peer in self.reporters.iter().copied().chain(rivals) {
            add(&mut peers, peer);
        }
        for peer in peers {
            cx.send(peer, Message::Settled { id: self.id, outcome, ballot: self.ballot });
        }
        cx.event(self.id, Event::Settled);
        self.redeliver = Duration::MAX;
        true
    }
}
