//! Asking the nodes in reach what they know of a transaction. Such a *survey* makes nobody log anything.
//!
//! A takeover makes every witness write a record, so it surveys first if its ballot may be of no use:
//!
//! - **C5.** Without the id's charter there is no round. The survey brings the charter if any node has it.
//! - **Q1.** If only a client's question began the takeover, it goes on only if some node has a record, or
//!   the witnesses can still tell that nothing was decided. So questions about forgotten ids cost nothing.
//! - Without a 3PC transaction's roster it needs every participant, and does not start while one is away.
//! - **E4.** Without a quorum of witnesses in reach, any other log may hold an operator's resolution.
//!
//! A takeover also surveys before it proposes abort, or an expiry that would roll a branch back:
//!
//! - **E1.** Evidence beats presumption. While logs keep what they have synced, no branch has committed if
//!   the promises show no decision. But a log may have been put back from a backup without any peer
//!   noticing, and then a committed branch is all that is left of the decision.

use std::time::Duration;

use super::ballots::Witnesses;
use super::round::{Phase, Round};
use crate::context::Context;
use crate::name::{add, list};
use crate::{
    Decision, Link, Message, Name, Outcome, Peer, PreparedBranch, Role, Sighting, Standing,
};

/// What a takeover would do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Before {
    /// Pick a ballot.
    Claim,
    /// Propose abort at a ballot that a quorum has promised.
    Abort,
    /// Propose "expired" at such a ballot, because a promise is old.
    Expiry,
}

/// A takeover that is collecting answers to its Inquire.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Survey {
    before: Before,
    answers: Vec<(Peer, Standing)>,
    /// When to go on without the missing answers.
    pub(super) until: Duration,
    /// When to stop waiting for participants that keep connecting and leaving.
    limit: Duration,
    /// When to go on even without the answer of a participant that has reported the transaction.
    latest: Duration,
}

/// A participant that says that its branch has committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Evidence {
    link: Link,
    /// Whether R3 would believe a roster from it.
    believed: bool,
}

impl Round {
    /// Starts a takeover, with a survey if it needs one.
    pub(super) fn take_over(&mut self, cx: &mut Context) {
        let may_succeed = self.witnesses(cx).is_some_and(|witnesses| {
            matches!(witnesses, Witnesses::Known(_))
                && witnesses.have_quorum(|name| cx.can_witness(name, self.id))
        });
        if self.decided.is_some() || (may_succeed && !self.is_only_a_question) {
            self.claim(cx);
        } else {
            self.survey(Before::Claim, cx);
        }
    }

    pub(super) fn survey(&mut self, before: Before, cx: &mut Context) {
        let until = cx.now + cx.config.timeouts.retry;
        let limit = cx.now + 3 * cx.config.timeouts.retry;
        let latest = cx.now + cx.config.timeouts.transaction;
        let survey = Survey { before, answers: Vec::new(), until, limit, latest };
        self.phase = Phase::Surveying(survey);
        let asked = cx.links.iter().filter(|link| self.is_surveyed(before, link));
        for peer in asked.map(|link| link.peer).collect::<Vec<_>>() {
            cx.send(peer, Message::Inquire { id: self.id });
        }
    }

    /// Whether a survey asks this peer. A released node cannot answer.
    fn is_surveyed(&self, before: Before, link: &Link) -> bool {
        !link.released
            && (before == Before::Claim
                || (link.role == Role::Participant && self.may_have_branch(link.peer.name)))
    }

    fn may_have_branch(&self, name: Name) -> bool {
        self.roster.as_ref().is_none_or(|r| r.branches.iter().any(|b| b.participant == name))
    }

    /// Repeats the survey's question to these peers, and waits for them once more.
    fn ask_again(&mut self, peers: Vec<Peer>, cx: &mut Context) {
        if let Phase::Surveying(survey) = &mut self.phase {
            survey.until = cx.now + cx.config.timeouts.retry;
        }
        for peer in peers {
            cx.send(peer, Message::Inquire { id: self.id });
        }
    }

    /// Asks a peer that has connected during the survey.
    pub(super) fn widen_survey(&mut self, peer: Peer, cx: &mut Context) {
        let Phase::Surveying(Survey { before, .. }) = self.phase else { return };
        if cx.links.get(peer).is_some_and(|link| self.is_surveyed(before, link))
            && let Phase::Surveying(survey) = &mut self.phase
        {
            survey.until = survey.limit.min(cx.now + cx.config.timeouts.retry);
            cx.send(peer, Message::Inquire { id: self.id });
        }
    }

    /// Takes an answer. What it says of branches counts even after the survey has ended.
    pub(super) fn on_sighted(&mut self, from: Peer, sighting: Sighting, cx: &mut Context) {
        let Some(link) = cx.links.get(from).copied() else { return };
        let Sighting { standing, branches, committed, roster } = sighting;
        if let Some(roster) = roster.filter(|roster| self.believes(&link, roster, cx)) {
            self.is_only_a_question = false;
            self.learn_roster(roster, cx);
        }
        // A process that has gone is taken to be still prepared, until its participant answers again.
        self.prepared
            .retain(|peer| peer.name != from.name || (*peer != from && cx.links.has(*peer)));
        self.prepared.extend((!branches.is_empty() && !committed).then_some(from));
        for number in branches {
            self.is_only_a_question = false;
            self.on_branch_reported(from, link.member(), number, cx);
        }
        if committed && link.role == Role::Participant {
            let believed = cx.config.trusts_any_roster || cx.is_witness_of(self.id, from.name);
            self.evidence.retain(|evidence| evidence.link.peer.name != from.name);
            self.evidence.push(Evidence { link, believed });
        }
        if let Phase::Surveying(survey) = &mut self.phase {
            add(&mut survey.answers, (from, standing));
        }
    }

    /// Moves on from a survey, if it has shown enough.
    pub(super) fn conclude_survey(&mut self, cx: &mut Context) {
        let Phase::Surveying(survey) = &self.phase else { return };
        let is_silent = |link: &Link| {
            self.is_surveyed(survey.before, link)
                && survey.answers.iter().all(|(peer, _)| *peer != link.peer)
        };
        let complete = survey.until <= cx.now || !cx.links.iter().any(is_silent);
        match survey.before {
            Before::Claim => self.consider_claim(&survey.answers.clone(), complete, cx),
            Before::Abort | Before::Expiry => {
                // A participant that has reported the transaction holds something of it, which may be a
                // commit. While it is linked, a slow or lost answer must not pass for no evidence.
                let is_owed = |link: &&Link| is_silent(link) && self.reporters.contains(&link.peer);
                let owed: Vec<Peer> =
                    cx.links.iter().filter(is_owed).map(|link| link.peer).collect();
                if complete && !owed.is_empty() && cx.now < survey.latest {
                    return self.ask_again(owed, cx);
                }
                // A participant that is just reconnecting gets a moment to bring its evidence.
                let is_away = |name: &Name| cx.links.named(*name).is_none();
                let expected = cx.now < cx.reconnecting_until.min(survey.limit)
                    && cx
                        .config
                        .participants
                        .iter()
                        .any(|n| is_away(n) && self.may_have_branch(*n));
                if complete && !expected {
                    self.weigh_evidence(survey.before, cx);
                }
            }
        }
    }

    /// Applies C5 and Q1.
    fn consider_claim(&mut self, answers: &[(Peer, Standing)], complete: bool, cx: &mut Context) {
        let id = self.id;
        let Some(witnesses) = self.witnesses(cx) else {
            if complete {
                let reason = "no node in reach knows of this id: check that it is from this \
                              cluster, and see `assent resolve --help` if its witnesses' logs are lost";
                self.rest_because(reason.into(), cx);
            }
            return;
        };
        let standing = |name: Name| {
            let link = cx.links.named(name)?;
            if let Some(standing) = cx.standing_of_released(link, id) {
                return Some(standing);
            }
            answers.iter().rfind(|(peer, _)| *peer == link.peer).map(|(_, standing)| *standing)
        };
        let quorum = |wanted: &[Standing]| {
            witnesses.have_quorum(|name| standing(name).is_some_and(|s| wanted.contains(&s)))
        };
        let names = witnesses.names().iter().copied();
        let recorded = names.clone().any(|name| standing(name) == Some(Standing::Recorded));
        let all_that_vote = [Standing::Recorded, Standing::Blank, Standing::Old, Standing::Full];
        if recorded || !self.is_only_a_question {
            if matches!(witnesses, Witnesses::Known(_)) || quorum(&all_that_vote) {
                return self.claim(cx);
            }
        } else if complete && quorum(&[Standing::Old]) {
            // No first ballot can succeed any more, and a takeover would find nothing but old promises.
            // A witness that is away may still know more, and then the client should hear that.
            let may_know = |name: &Name| standing(*name).is_none() && !cx.is_removed(*name);
            let away = list(names.filter(may_know));
            if away.is_empty() {
                self.set_outcome(Outcome::Expired, cx);
                self.phase = Phase::Done;
                return;
            }
            let reason =
                format!("the witnesses in reach have forgotten it: start {away}, and ask again");
            return self.rest_because(reason, cx);
        } else if quorum(&[Standing::Blank])
            || (complete && quorum(&[Standing::Blank, Standing::Old]))
        {
            if cx.defers_question(id) {
                let reason =
                    "the cluster is finishing its upgrade: ask again, and see `assent nodes`";
                return self.rest_because(reason.into(), cx);
            }
            if cx.inquiries.len() >= cx.config.limits.inquiries {
                return self.rest_because(TOO_MANY_QUESTIONS.into(), cx);
            }
            cx.inquiries.push_back(cx.now);
            return self.claim(cx);
        } else if complete && quorum(&all_that_vote) {
            let full = list(names.filter(|name| standing(*name) == Some(Standing::Full)));
            let reason = format!(
                "there have been too many questions about transactions that no witness has a record of \
                 (limits.inquiries), or witnesses are draining: ask again later, or check {full}"
            );
            return self.rest_because(reason, cx);
        }
        if complete {
            self.error = None;
            self.rest(cx);
        }
    }

    /// Whether this evidence is from a branch in the roster.
    fn is_listed(&self, evidence: &Evidence) -> bool {
        self.roster.as_ref().is_some_and(|r| r.branches.contains(&evidence.link.member()))
    }

    /// The participant whose committed branch forbids an abort, if there is one.
    fn veto(&self) -> Option<Name> {
        let veto = self.evidence.iter().find(|e| e.believed || self.is_listed(e));
        veto.map(|evidence| evidence.link.peer.name)
    }

    /// Applies E1.
    fn weigh_evidence(&mut self, before: Before, cx: &mut Context) {
        // A committed branch may only have missed that the commit was settled and forgotten. F1 rules that
        // out if another is still prepared, and so does a veto from before the promises were old.
        let is_unsettled = !self.prepared.is_empty() || self.vetoed == Some(Before::Abort);
        if before == Before::Expiry && (self.veto().is_none() || !is_unsettled) {
            self.vetoed = None;
            return self.propose(Decision::Expired, cx);
        }
        let roster = self.roster.clone();
        let Some(name) = self.veto() else {
            // The survey may have brought the roster, so that prepared work need not be lost.
            return match roster.filter(|_| self.cause.is_none()) {
                Some(roster) => self.canvass(roster, cx),
                None => self.propose(Decision::Abort, cx),
            };
        };
        let proven =
            self.evidence.iter().any(|evidence| evidence.believed && self.is_listed(evidence));
        match roster.filter(|_| proven) {
            // The receipts are lost with the decision. With an empty one, each branch uses its own.
            Some(roster) => {
                let branch = |&member| PreparedBranch { member, receipt: Some(Vec::new()) };
                self.propose(Decision::Commit(roster.branches.iter().map(branch).collect()), cx);
            }
            None => {
                let reason = format!(
                    "{name} has committed, but the witnesses have no record of that: a log may have \
                     been put back from a backup; see `assent resolve --help`"
                );
                self.vetoed.get_or_insert(before);
                self.rest_because(reason, cx);
            }
        }
    }

    fn rest_because(&mut self, reason: String, cx: &Context) {
        self.error = Some(reason);
        self.rest(cx);
    }

    fn rest(&mut self, cx: &Context) {
        self.phase = Phase::Resting { until: cx.now + cx.config.timeouts.backoff(self.attempts) };
        self.attempts = self.attempts.saturating_add(1);
    }
}

/// Why a question gets no answer although the witnesses could give one.
pub(super) const TOO_MANY_QUESTIONS: &str = "there have been too many questions about transactions \
    that no witness has a record of (limits.inquiries): ask again later, or ask another TM";
