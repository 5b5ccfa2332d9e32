//! Getting an outcome accepted by the witnesses: proposals, takeovers (R2 to R4) and F2.

use std::sync::Arc;
use std::time::Duration;

use super::delivery::Target;
use super::round::{Phase, Round};
use crate::context::Context;
use crate::name::add;
use crate::{BranchId, Cause, CauseKind, Decision, Message, Name, Outcome, Point, Promise, Roster};

/// The witnesses that a round asks.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Witnesses {
    pub(super) names: Vec<Name>,
    /// The true list is unknown, so these are all that it could hold.
    guessed: bool,
}

impl Witnesses {
    /// Whether enough witnesses have agreed. An abstainer never counts toward a majority, which
    /// keeps its size.
    fn is_satisfied(
        &self,
        agreed: impl Fn(Name) -> bool,
        abstainers: &[Name],
        cx: &Context,
    ) -> bool {
        if self.guessed {
            // The owner only ever breaks a tie, so the participants are a majority of any list
            // without it. If one abstains, the owner may be all that is left of a majority.
            let participants = &cx.config.participant_witnesses;
            (!participants.is_empty() && participants.iter().all(|name| agreed(*name)))
                || self.names.iter().all(|name| agreed(*name) || abstainers.contains(name))
        } else {
            2 * self.names.iter().filter(|name| agreed(**name)).count() > self.names.len()
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Claiming {
    promises: Vec<(Name, Promise)>,
    /// Witnesses with a new log, and no branch whose outcome the lost log may have held.
    abstainers: Vec<Name>,
}

impl Claiming {
    pub(super) fn has_promise(&self, name: Name) -> bool {
        self.promises.iter().any(|(from, _)| *from == name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Proposing {
    decision: Decision,
    witnesses: Witnesses,
    accepted: Vec<Name>,
    /// Witnesses whose new log was born before this ballot. F2 skips only those: the lost log may
    /// have promised any ballot up to that birth.
    abstainers: Vec<Name>,
    /// Whether this ballot has decided, and only F2 is left.
    chosen: bool,
    timeouts: u32,
}

impl Proposing {
    pub(super) fn awaiting(&self) -> impl Iterator<Item = Name> {
        let answered = |name: &Name| self.accepted.contains(name) || self.abstainers.contains(name);
        self.witnesses.names.iter().copied().filter(move |name| !answered(name))
    }
}

impl Round {
    pub(super) fn witnesses(&self, cx: &Context) -> Witnesses {
        let config = &cx.config;
        match &self.roster {
            _ if !self.id.is_three_phase() => {
                Witnesses { names: config.witnesses.clone(), guessed: false }
            }
            Some(roster) => Witnesses { names: roster.witnesses.clone(), guessed: false },
            None => {
                let mut names = config.participant_witnesses.clone();
                let owner = config.witnesses.iter().find(|n| n.number() == self.id.stamp.node);
                if let Some(owner) = owner {
                    add(&mut names, *owner);
                }
                Witnesses { names, guessed: true }
            }
        }
    }

    /// The roster, where witnesses must log it.
    fn roster_to_log(&self) -> Option<Arc<Roster>> {
        self.roster.clone().filter(|_| self.id.is_three_phase())
    }

    pub(super) fn learn_roster(&mut self, roster: Arc<Roster>, cx: &mut Context) {
        if self.roster.is_some() || self.is_before_prepare() {
            return;
        }
        for (number, member) in (0..).zip(&roster.branches) {
            if self.targets.iter().all(|target| target.number != number) {
                self.targets.push(Target::new(number, *member, None));
            }
        }
        self.roster = Some(roster);
        // A proposal to every possible witness may wait for one that is now known not to matter.
        if matches!(&self.phase, Phase::Proposing(proposing) if proposing.witnesses.guessed) {
            self.rest(cx.now);
        }
        self.count_promises(cx);
    }

    fn rest(&mut self, until: Duration) {
        self.phase = Phase::Resting;
        self.deadline = until;
    }

    pub(super) fn set_done(&mut self) {
        self.phase = Phase::Done;
        self.deadline = Duration::MAX;
    }

    /// Starts a takeover.
    pub(super) fn claim(&mut self, cx: &mut Context) {
        let names = self.witnesses(cx).names;
        self.deadline = cx.now + cx.config.timeouts.backoff(self.attempts);
        // F2 needs every witness, so a decided round waits for the absent ones to reconnect.
        if self.decided.is_some() && names.iter().any(|name| cx.links.named(*name).is_none()) {
            return;
        }
        self.attempts = self.attempts.saturating_add(1);
        // The id is in the clock's past, unless the clock has stepped back since a restart.
        cx.clock.observe(self.id.stamp, cx.config.timeouts.clock_skew);
        if cx.clock.peek() <= self.id.stamp.time {
            return;
        }
        self.ballot = cx.clock.stamp(cx.me);
        self.phase = Phase::Claiming(Claiming::default());
        for name in names {
            add(&mut self.asked, name);
            let (id, ballot, roster) = (self.id, self.ballot, self.roster_to_log());
            cx.send_named(name, Message::Claim { id, ballot, roster });
        }
        self.count_promises(cx);
    }

    pub(super) fn on_promised(&mut self, from: Name, promise: Promise, cx: &mut Context) {
        let Phase::Claiming(claiming) = &mut self.phase else { return };
        if !self.asked.contains(&from) || claiming.has_promise(from) {
            return;
        }
        self.inquiry = false;
        let roster = promise.roster.clone();
        claiming.promises.push((from, promise));
        if let Some(roster) = roster {
            self.learn_roster(roster, cx);
        }
        self.count_promises(cx);
    }

    fn count_promises(&mut self, cx: &mut Context) {
        let Phase::Claiming(claiming) = &self.phase else { return };
        let witnesses = self.witnesses(cx);
        if !witnesses.is_satisfied(|name| claiming.has_promise(name), &claiming.abstainers, cx) {
            return;
        }
        cx.reached(Point::TakeoverAfterPromises);
        let promises = claiming.promises.iter().filter(|(from, _)| witnesses.names.contains(from));
        let promises = promises.map(|(_, promise)| promise);
        // A participant's lost log may have been the only one that knew the list, and the outcome.
        let lost = |name: &Name| cx.config.participant_witnesses.contains(name);
        let old = promises.clone().any(|promise| promise.old)
            || (witnesses.guessed && claiming.abstainers.iter().any(lost));
        let accepted = promises.filter_map(|promise| promise.accepted.as_ref());
        let latest =
            accepted.max_by_key(|(ballot, _)| *ballot).map(|(_, decision)| decision.clone());
        match (latest, self.roster.clone()) {
            (Some(Decision::Abort) | None, _) if old => self.propose(Decision::Expired, cx), // R4
            (Some(decision), _) => self.propose(decision, cx),                               // R2
            (None, Some(roster)) if self.cause.is_none() => self.canvass(roster, cx),        // R3
            (None, _) => self.propose(Decision::Abort, cx),
        }
    }

    /// Asks every branch whether it is prepared.
    fn canvass(&mut self, roster: Arc<Roster>, cx: &mut Context) {
        self.phase = Phase::Voting(vec![None; roster.branches.len()]);
        // As long as for any vote. A branch that is gone ends the wait sooner, with its stream.
        self.deadline = cx.now + cx.config.timeouts.transaction;
        for target in &mut self.targets {
            let Some(peer) = target.reach(cx) else {
                let reason = "it was out of reach when its TM was lost";
                let cause = Cause::new(target.member.participant, CauseKind::Unavailable, reason);
                return self.propose_abort(cause, cx);
            };
            let branch = BranchId::new(self.id, target.number);
            cx.send(peer, Message::Canvass { branch, roster: roster.clone() });
        }
        self.count_votes(cx);
    }

    pub(super) fn propose_abort(&mut self, cause: Cause, cx: &mut Context) {
        self.cause = Some(cause);
        self.propose(Decision::Abort, cx);
    }

    pub(super) fn propose(&mut self, decision: Decision, cx: &mut Context) {
        let witnesses = self.witnesses(cx);
        let (id, ballot, me) = (self.id, self.ballot, cx.me.name);
        // Every participant that voted yes has logged the roster already.
        let precommit = self.is_first_ballot() && decision.outcome() == Outcome::Commit;
        let mut first = self.is_first_ballot();
        let others = witnesses.names.iter().filter(|name| **name != me);
        for &name in others.chain(witnesses.names.iter().filter(|name| **name == me)) {
            add(&mut self.asked, name);
            let Some(to) = cx.links.named(name).map(|link| link.peer) else { continue };
            let roster = self.roster_to_log().filter(|_| !precommit || name == me);
            cx.send(to, Message::Propose { id, ballot, decision: decision.clone(), roster });
            if std::mem::take(&mut first) {
                cx.reached(Point::CoordinatorAfterFirstProposal);
            }
        }
        self.deadline = cx.now + cx.config.timeouts.retry;
        let (accepted, abstainers) = (Vec::new(), Vec::new());
        self.phase = Phase::Proposing(Proposing {
            decision,
            witnesses,
            accepted,
            abstainers,
            chosen: false,
            timeouts: 0,
        });
    }

    /// Sends the proposal again to the witnesses that have not answered, or to `only` that one.
    pub(super) fn repeat_proposal(&self, only: Option<Name>, cx: &mut Context) {
        let Phase::Proposing(proposing) = &self.phase else { return };
        for name in proposing.awaiting().filter(|name| only.is_none_or(|only| only == *name)) {
            let (id, ballot, decision) = (self.id, self.ballot, proposing.decision.clone());
            let roster = self.roster_to_log();
            cx.send_named(name, Message::Propose { id, ballot, decision, roster });
        }
    }

    pub(super) fn on_proposal_timeout(&mut self, cx: &mut Context) {
        self.repeat_proposal(None, cx);
        let Phase::Proposing(proposing) = &mut self.phase else { return };
        proposing.timeouts = proposing.timeouts.saturating_add(1);
        self.deadline = cx.now + cx.config.timeouts.backoff(proposing.timeouts);
    }

    pub(super) fn on_accepted(&mut self, from: Name) {
        if let Phase::Proposing(proposing) = &mut self.phase
            && proposing.witnesses.names.contains(&from)
        {
            add(&mut proposing.accepted, from);
        }
    }

    /// Another round has overtaken this one. It is given time to finish.
    pub(super) fn on_refused(&mut self, from: Name, cx: &mut Context) {
        let counted = match &self.phase {
            // A repeated Claim is refused by the very promise that it got.
            Phase::Claiming(claiming) => claiming.has_promise(from),
            Phase::Proposing(proposing) => proposing.accepted.contains(&from),
            _ => return,
        };
        if !counted && self.asked.contains(&from) {
            let pause = cx.config.timeouts.stagger + cx.stagger();
            self.rest(cx.now + pause * (1 << self.attempts.min(5)));
        }
    }

    pub(super) fn on_abstained(&mut self, from: Name, birth: u64, holds: bool, cx: &mut Context) {
        if !self.asked.contains(&from) {
            return;
        }
        self.error = Some(format!("{from} has a log that is newer than the transaction"));
        let skip = self.ballot.time > birth || self.is_first_ballot();
        match &mut self.phase {
            Phase::Claiming(claiming) if !holds => {
                add(&mut claiming.abstainers, from);
                self.count_promises(cx);
            }
            Phase::Proposing(proposing) if skip => add(&mut proposing.abstainers, from),
            // The proposal's timeout asks again; by then a takeover's ballot is above the birth.
            Phase::Proposing(proposing) if proposing.timeouts > 0 => self.rest(cx.now),
            _ => {}
        }
    }

    pub(super) fn count_acceptances(&mut self, cx: &mut Context) {
        let (first_ballot, three_phase) = (self.is_first_ballot(), self.id.is_three_phase());
        let Phase::Proposing(proposing) = &mut self.phase else { return };
        let Proposing { witnesses, accepted, abstainers, .. } = &*proposing;
        if !witnesses.is_satisfied(|name| accepted.contains(&name), abstainers, cx) {
            return;
        }
        let commit = proposing.decision.outcome() == Outcome::Commit;
        // 3PC: nobody commits until every participant is precommitted, gone or late.
        let precommitting = three_phase && first_ballot && commit && proposing.timeouts == 0;
        if precommitting && proposing.awaiting().any(|name| cx.links.named(name).is_some()) {
            return;
        }
        // F2: a witness's earlier promise may still be in flight, so each must accept this ballot.
        let settles = commit || first_ballot || proposing.awaiting().next().is_none();
        if !std::mem::replace(&mut proposing.chosen, true) {
            let decision = proposing.decision.clone();
            self.error = None;
            self.decide(&decision, cx);
        }
        if settles {
            self.set_done();
        }
    }
}
