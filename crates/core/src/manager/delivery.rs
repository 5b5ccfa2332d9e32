//! Telling the branches a final outcome, and settling the transaction.
//!
//! Once a transaction is *settled*, witnesses may forget it, and a later takeover finds only that it has
//! expired. A branch that is still prepared then rolls back. So the two outcomes need different care:
//!
//! - **A commit** is settled only when every branch that wrote has committed durably (F1). The round
//!   repeats it until each of them has said so, however long that takes.
//! - **An abort or an expiry** is settled without waiting for branches that are out of reach or slow. A
//!   branch that misses it stays in doubt and asks again. It then hears abort or expired, and rolls back
//!   on either.
//! - **F4.** A 3PC abort waits for every branch all the same. A branch that has lost the roster cannot find
//!   its witnesses once they have forgotten it, and would need every participant of the cluster to ask.
//!
//! Settling also waits for the witnesses; rule F2 in `ballots.rs` says how long.

use std::time::Duration;

use super::round::{Decided, Phase, Round};
use crate::context::Context;
use crate::name::add;
use crate::{
    Ack, BranchId, Bytes, Cause, CauseKind, Decision, Event, Member, Message, Name, Outcome, Peer,
    Point, Stamp, TxId,
};

/// A branch, as a round sees it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Target {
    pub(super) number: u32,
    pub(super) member: Member,
    /// The process that has the branch, or was last asked for it.
    pub(super) peer: Option<Peer>,
    /// The key with which a service has joined the branch, if one has. Only the owner knows it.
    pub(super) key: Option<String>,
    /// From the decision to commit. It stays `None` for a branch that only read.
    receipt: Option<Bytes>,
    progress: Progress,
}

/// How far a branch has come with the outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Progress {
    /// It has not acknowledged the outcome.
    Behind,
    /// Its commit is visible, but a crash could undo that.
    Applied,
    /// It has ended for good, or has nothing to do.
    Done,
}

impl Target {
    pub(super) fn new(number: u32, member: Member, peer: Option<Peer>) -> Target {
        Target { number, member, peer, key: None, receipt: None, progress: Progress::Behind }
    }

    /// A branch that a service has joined. No process of its participant has it yet.
    pub(super) fn joined(number: u32, member: Member, key: String) -> Target {
        Target { key: Some(key), ..Target::new(number, member, None) }
    }

    pub(super) fn is_joined(&self) -> bool {
        self.key.is_some()
    }

    /// The process that gets the branch's Prepare. For a joined branch, any replica will do that knows how to
    /// vote on one.
    pub(super) fn voter(&self, cx: &Context) -> Option<Peer> {
        if !self.is_joined() {
            return self.peer;
        }
        cx.links.joinable(|link| link.member() == self.member).map(|(link, _)| link.peer)
    }

    /// The process that has the branch or, if that is gone, a replica over the same resource.
    pub(super) fn reach(&mut self, cx: &Context) -> Option<Peer> {
        self.peer = self.peer.filter(|peer| cx.links.has(*peer));
        self.peer = self.peer.or_else(|| cx.links.replica(self.member));
        self.peer
    }

    fn finish(&self, id: TxId, outcome: Outcome) -> Message {
        let branch = BranchId::new(id, self.number);
        Message::Finish { branch, outcome, receipt: self.receipt.clone() }
    }

    /// Whether the participant has come back with another store id. That resource never had the branch,
    /// so it can never finish it.
    fn is_replaced(&self, cx: &Context) -> bool {
        self.progress != Progress::Done
            && cx.links.replica(self.member).is_none()
            && cx.links.named(self.member.participant).is_some()
    }
}

impl Round {
    /// Acts on a final decision: a quorum of witnesses has accepted it, or the owner has aborted a
    /// transaction that can never commit.
    pub(super) fn decide(&mut self, decision: &Decision, cx: &mut Context) {
        let outcome = decision.outcome();
        let takeover = !self.is_first_ballot();
        // A ballot that runs only for F2 finds the same outcome again, or finds that witnesses have
        // forgotten it. Neither is news.
        if self.outcome().is_some_and(|known| known == outcome || outcome == Outcome::Expired) {
            return;
        }
        if outcome == Outcome::Abort && self.cause.is_none() {
            let reason = "its TM was lost, or gave up, before a commit was decided: run the transaction again";
            self.cause = Some(Cause::new(cx.me.name, CauseKind::Unavailable, reason));
        }
        let cause = self.cause.clone().filter(|_| outcome == Outcome::Abort);
        cx.event(self.id, Event::Decided { outcome, takeover, cause });
        cx.reached(match takeover {
            true => Point::TakeoverAfterDecision,
            false => Point::CoordinatorAfterDecision,
        });
        self.set_outcome(outcome, cx);
        // A commit lists all its branches and their receipts. That replaces what the round has pieced
        // together from reports, which may lack some branches that F1 must wait for.
        if let Decision::Commit(branches) = decision {
            let known = std::mem::take(&mut self.targets);
            for (number, branch) in (0..).zip(branches.iter()) {
                let same = known.iter().find(|t| t.number == number && t.member == branch.member);
                let target = Target::new(number, branch.member, same.and_then(|t| t.peer));
                self.targets.push(Target { receipt: branch.receipt.clone(), ..target });
            }
        }
        self.redeliver_at = cx.now + cx.config.timeouts.retry;
        let mut crash_point = (!takeover).then_some(Point::CoordinatorAfterFirstOutcome);
        for target in &mut self.targets {
            // A branch that only read has nothing to make durable, so F1 does not wait for it.
            if outcome == Outcome::Commit && target.receipt.is_none() {
                target.progress = Progress::Done;
            }
            if let Some(peer) = target.reach(cx) {
                cx.send(peer, target.finish(self.id, outcome));
                if let Some(point) = crash_point.take() {
                    cx.reached(point);
                }
            }
        }
    }

    /// Ends the round, because another node has settled the transaction, or has had its outcome kept.
    pub(super) fn on_settled(&mut self, outcome: Outcome, ballot: Stamp, cx: &mut Context) {
        // An outcome that this round knows is kept, except that a commit says more than "expired".
        if self.decided.is_none() || outcome == Outcome::Commit {
            self.set_outcome(outcome, cx);
        }
        // A commit is settled, or has expired, only after F1 held. So every branch has it.
        if outcome != Outcome::Abort && self.outcome() == Some(Outcome::Commit) {
            self.targets.iter_mut().for_each(|target| target.progress = Progress::Done);
        }
        self.ended_elsewhere = true;
        self.ballot = self.ballot.max(ballot);
        self.phase = Phase::Done;
        self.deliver(None, cx);
    }

    /// Repeats the outcome to the branches that are not done, or to `only` that participant's.
    pub(super) fn deliver(&mut self, only: Option<Name>, cx: &mut Context) {
        let Some(Decided { outcome, at: since }) = self.decided else { return };
        if only.is_none() {
            let timeouts = &cx.config.timeouts;
            self.redeliver_at =
                cx.now + (cx.now - since).clamp(timeouts.retry, timeouts.longest_backoff());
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

    /// Notes a branch that is waiting, and tells it the outcome if there is one.
    pub(super) fn on_branch_reported(
        &mut self,
        from: Peer,
        member: Member,
        number: u32,
        cx: &mut Context,
    ) {
        let id = self.id;
        let outcome = self.outcome();
        // Without a roster, reports are the only way to learn whom to tell of an abort. Once all the
        // branches are known, a report cannot add one: a stranger must never be told to commit.
        let closed = self.roster.is_some() || outcome == Some(Outcome::Commit);
        let unknown = self.targets.iter().all(|target| target.number != number);
        let room = self.targets.len() < cx.config.limits.branches;
        if unknown && room && !closed && !self.is_before_prepare() {
            self.targets.push(Target::new(number, member, Some(from)));
        }
        let target = self.targets.iter_mut().find(|t| t.number == number && t.member == member);
        let Some(target) = target else { return };
        target.peer = target.peer.filter(|peer| cx.links.has(*peer)).or(Some(from));
        // A branch that has durably committed is only waiting to hear that the transaction is settled.
        // One that only read counts as done without having heard anything, so it is told again.
        let done = outcome == Some(Outcome::Commit) && target.progress == Progress::Done;
        if let Some(outcome) = outcome.filter(|_| !done || target.receipt.is_none()) {
            cx.send(from, target.finish(id, outcome));
        }
    }

    /// Takes a branch's acknowledgement of the outcome.
    pub(super) fn on_finished(&mut self, from: Peer, number: u32, ack: Ack, cx: &mut Context) {
        // Only the resource that prepared the branch can say that it has ended. An empty replacement
        // would find no branch, and F1 would take that for a commit.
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
        self.short_of(Progress::Applied)
    }

    /// The participants that have yet to end their branches for good, which is what F1 waits for.
    pub(super) fn unfinished(&self) -> Vec<Name> {
        self.short_of(Progress::Done)
    }

    fn short_of(&self, progress: Progress) -> Vec<Name> {
        let mut names = Vec::new();
        for target in self.targets.iter().filter(|target| target.progress < progress) {
            add(&mut names, target.member.participant);
        }
        names
    }

    /// Whether there is nothing more for a client to wait for.
    pub(super) fn is_applied(&self, cx: &Context) -> bool {
        let mut behind = self.targets.iter().filter(|target| target.progress == Progress::Behind);
        match self.decided {
            None => false,
            Some(Decided { outcome: Outcome::Commit, .. }) => behind.next().is_none(),
            // The round waits a little for the branches in reach, so that their locks are free when the
            // client tries again. A branch that misses an abort asks, and rolls back then.
            Some(Decided { at: since, .. }) => {
                since + cx.config.timeouts.apply <= cx.now
                    || behind.all(|target| cx.links.replica(target.member).is_none())
            }
        }
    }

    /// Explains that the round is stuck on a replaced resource, if it is.
    pub(super) fn describe_replaced_resource(&self, cx: &Context) -> Option<String> {
        let target = self.targets.iter().find(|target| target.is_replaced(cx))?;
        Some(format!(
            "{} came back with different data (another store id), so it cannot finish this \
             transaction: restore its old disk or database, or run `assent clear {}`",
            target.member.participant, self.id
        ))
    }

    /// Stops waiting for branches whose resource was replaced. This sets F1 aside, so only an operator
    /// may ask for it. The old resource may yet return with its branch prepared, so the outcome is kept for
    /// good, unless released nodes take part, which cannot do that.
    pub(super) fn give_up_on_replaced_resources(&mut self, cx: &Context) {
        if self.outcome() == Some(Outcome::Commit) {
            for target in self.targets.iter_mut().filter(|target| target.is_replaced(cx)) {
                target.progress = Progress::Done;
                self.keep |= cx.all_can_keep();
            }
        }
    }

    /// Whether F4 lets an abort settle. If a branch may never answer, the outcome is kept for good instead.
    fn has_every_acknowledgement(&mut self, cx: &Context) -> bool {
        if !self.id.is_three_phase() || self.roster.is_none() || self.ended_elsewhere {
            return true;
        }
        let silent = || self.targets.iter().filter(|target| target.progress != Progress::Done);
        let hopeless = silent().any(|t| t.is_replaced(cx) || cx.is_removed(t.member.participant));
        self.keep |= hopeless && cx.all_can_keep();
        self.keep || hopeless || silent().next().is_none()
    }

    /// Settles the transaction if its branches allow it, and returns whether it did.
    pub(super) fn try_settle(&mut self, cx: &mut Context) -> bool {
        assert!(self.phase == Phase::Done, "{} cannot settle before its witnesses allow", self.id);
        let outcome = self.outcome().expect("a round that is done has an outcome");
        let finished = match outcome {
            // F1: "applied" is not enough. A crash would bring the branch back as prepared.
            Outcome::Commit => self.targets.iter().all(|target| target.progress == Progress::Done),
            Outcome::Abort => self.is_applied(cx) && self.has_every_acknowledgement(cx),
            Outcome::Expired => self.is_applied(cx),
        };
        if !finished {
            return false;
        }
        let mut peers = Vec::new();
        // Branches keep evidence of a commit, and under 3PC they have logged the roster. After a 2PC
        // abort they hold nothing, and need not be told.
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
        let Round { id, ballot, .. } = *self;
        let message = match self.keep {
            true => Message::Kept { id, outcome },
            false => Message::Settled { id, outcome, ballot },
        };
        for peer in peers {
            cx.send(peer, message.clone());
        }
        cx.event(self.id, Event::Settled);
        self.redeliver_at = Duration::MAX;
        true
    }

    /// Panics if a branch counts as having an outcome that the round does not have.
    pub(super) fn check_delivery_invariants(&self) {
        let id = self.id;
        for target in &self.targets {
            let is_untold = target.progress == Progress::Behind && target.receipt.is_none();
            assert!(
                self.decided.is_some() || is_untold,
                "{id} was delivered before it was decided"
            );
        }
    }
}
