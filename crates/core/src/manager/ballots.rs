//! Getting a decision accepted by a transaction's witnesses. This is the proposer's side of Paxos;
//! `witness.rs` has the other side, and explains ballots, the floor, *old* promises and abstaining.
//!
//! The transaction's owner uses the first ballot, which is the stamp in the id. Nothing can have been
//! accepted at a lower one, so it proposes as soon as it has the votes (R1, in `owner.rs`). Any other
//! attempt is a *takeover*. A takeover picks a higher ballot, collects promises from a majority of the
//! witnesses, and then chooses what to propose:
//!
//! - **R2.** If a promise reports an accepted decision, it adopts the one with the highest ballot.
//!   That decision may be final already, and a branch may have acted on it.
//! - **R3.** If no promise reports a decision or is old, nothing is final, and after these promises
//!   no lower ballot can make anything final. So the takeover is free to abort. It may also commit, if
//!   it knows the roster (the full list of branches) and each branch answers that it is prepared.
//! - **R4.** If a promise is *old*, that witness may have forgotten the true outcome. Unless R2 finds
//!   a commit, the takeover then proposes *expired*, which claims neither commit nor abort.
//!
//! Any number of nodes may take over at once, even while the owner is alive. They can delay each
//! other, but one cannot commit while another aborts. For the same reason it is always safe to give a
//! ballot up and *rest*, that is, wait before trying a higher one. No timeout in this file matters for
//! safety.
//!
//! A *quorum* is a majority of the witnesses. A 3PC takeover that lacks the roster does not know who
//! they are, so it needs a stricter quorum, which `Witnesses::have_quorum` describes.
//!
//! # Why forgetting is safe
//!
//! Witnesses forget a transaction some time after it is *settled*, each at its own pace. A takeover
//! may therefore meet one witness that has forgotten the outcome, and another that still holds a
//! *losing* proposal: one that it accepted, but that differs from the final decision. Three rules say when
//! a transaction may be settled:
//!
//! - **F1.** A commit is settled once every branch has durably committed (`delivery.rs`), except
//!   the read-only ones, which hold nothing. Until then every quorum reports the commit, and R2 adopts it.
//!   So a branch that is still prepared belongs to no forgotten commit, and may roll back on "expired".
//!   A losing abort may be left on some witness, and R4 turns it into "expired".
//! - **F2.** A takeover's abort or expiry is settled once *all* witnesses have accepted it at one
//!   ballot. That overwrites every losing commit, which R2 would otherwise adopt after the majority had
//!   forgotten the abort.
//! - **F3.** If F2 can never hold, because a witness has another log or has been removed, the outcome is
//!   *kept for good* instead. A majority then answers every later ballot with it, so the losing commit
//!   that the missing log may hold is harmless, even if that log returns.
//!
//! An abort at the first ballot needs only a majority. The owner proposed no commit, and every
//! takeover that can get a majority of promises will find the abort or an old promise. So no commit is
//! ever accepted anywhere.

use std::sync::Arc;
use std::time::Duration;

use super::delivery::Target;
use super::round::{Phase, Round};
use super::survey::Before;
use crate::charter::names;
use crate::context::Context;
use crate::cutover::Abstention;
use crate::name::{add, is_set};
use crate::{
    BranchId, Cause, CauseKind, Decision, Message, Name, Outcome, Point, Promise, Roster, Stamp,
    TxId,
};

/// The witnesses that a round asks.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Witnesses {
    /// Exactly the transaction's witnesses.
    Known(Vec<Name>),
    /// Every node that could be a witness of a 3PC transaction whose roster this node lacks. Those are
    /// the charter's participants, which come first, and the owner if it has a log.
    Possible { names: Vec<Name>, participants: usize },
}

impl Witnesses {
    /// The witnesses of `id` by its charter (C3) and, under 3PC, its roster. Without the charter nobody
    /// can tell which logs count, and there are none (C5).
    pub(crate) fn of(id: TxId, roster: Option<&Roster>, cx: &Context) -> Option<Witnesses> {
        let charter = cx.registry.charter(id)?;
        if !id.is_three_phase() {
            return Some(Witnesses::Known(names(&charter.two_phase)));
        }
        if let Some(roster) = roster {
            return Some(Witnesses::Known(roster.witnesses.clone()));
        }
        let names = charter.seats_for(id).map(|seat| seat.name).collect();
        Some(match charter.participants.len() {
            // Such a transaction can have no branch, and no witness but its owner.
            0 => Witnesses::Known(names),
            participants => Witnesses::Possible { names, participants },
        })
    }

    pub(crate) fn names(&self) -> &[Name] {
        let (Witnesses::Known(names) | Witnesses::Possible { names, .. }) = self;
        names
    }

    /// Whether enough witnesses have `agreed`, that is, promised or accepted.
    ///
    /// A witness that abstains does not agree, and does not make the quorum smaller either. The log that
    /// the charter names may come back, and any two quorums must share a log that remembers what it said.
    pub(crate) fn have_quorum(&self, agreed: impl Fn(Name) -> bool) -> bool {
        match self {
            Witnesses::Known(names) => {
                2 * names.iter().filter(|name| agreed(**name)).count() > names.len()
            }
            // A 3PC transaction's witnesses are its participants, plus the owner if they are even in
            // number. So its participants alone are always a majority. If all participants in the charter
            // agree, those do too, whichever they are, and the owner may be dead. (A transaction with no
            // branch takes all of the charter's participants as witnesses, and the owner refuses a 3PC
            // branch on any other participant.)
            Witnesses::Possible { names, participants } => {
                names[..*participants].iter().all(|name| agreed(*name))
            }
        }
    }
}

/// A takeover that is collecting promises for its ballot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Claiming {
    promises: Vec<(Name, Promise)>,
    /// When to give this ballot up and try a higher one.
    pub(super) until: Duration,
}

impl Claiming {
    pub(super) fn has_promise(&self, name: Name) -> bool {
        self.promises.iter().any(|(from, _)| *from == name)
    }
}

/// A round that is collecting acceptances of its proposal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Proposing {
    decision: Decision,
    witnesses: Witnesses,
    accepted: Vec<Name>,
    /// The witnesses that have abstained. One may still accept, if the log that the charter names returns.
    abstainers: Vec<Name>,
    /// The witnesses that have abstained, and that the released rule lets F2 do without (`cutover.rs`).
    passed_over: Vec<Name>,
    /// Whether a quorum has accepted, so that the round goes on only for the sake of F2.
    is_final: bool,
    /// How often the proposal has been sent again because an answer was late.
    resends: u32,
    pub(super) resend_at: Duration,
}

impl Proposing {
    fn satisfies_f2(&self, name: &Name) -> bool {
        self.accepted.contains(name) || self.passed_over.contains(name)
    }

    /// The witnesses whose answer is still needed.
    pub(super) fn awaiting(&self) -> impl Iterator<Item = Name> {
        let answered = |name: &Name| self.satisfies_f2(name) || self.abstainers.contains(name);
        self.witnesses.names().iter().copied().filter(move |name| !answered(name))
    }
}

/// What a takeover does once it has its promises.
enum Choice {
    Propose(Decision),
    Canvass(Arc<Roster>),
    /// Abort, unless a branch has evidence of a commit (E1).
    Presume,
    /// Propose "expired", unless such evidence shows that nothing was forgotten.
    Expire,
}

impl Round {
    /// The witnesses to ask, if this node has the id's charter.
    pub(super) fn witnesses(&self, cx: &Context) -> Option<Witnesses> {
        Witnesses::of(self.id, self.roster.as_deref(), cx)
    }

    /// The roster to send to witnesses. They log it only under 3PC, where later takeovers need it to
    /// find the other witnesses.
    fn roster_to_log(&self) -> Option<Arc<Roster>> {
        self.roster.clone().filter(|_| self.id.is_three_phase())
    }

    /// Takes the roster from a witness's promise or a participant's report.
    pub(super) fn learn_roster(&mut self, roster: Arc<Roster>, cx: &mut Context) {
        // A roster never changes. Before Prepare there is none yet, and only this node can make it.
        if self.roster.is_some() || self.is_before_prepare() {
            return;
        }
        for (number, member) in (0..).zip(&roster.branches) {
            if self.targets.iter().all(|target| target.number != number) {
                self.targets.push(Target::new(number, *member, None));
            }
        }
        self.roster = Some(roster);
        // A proposal to all possible witnesses may be waiting for a node that turns out not to be one.
        // A new ballot asks only the true witnesses.
        if let Phase::Proposing(Proposing { witnesses: Witnesses::Possible { .. }, .. }) =
            self.phase
        {
            self.phase = Phase::Resting { until: cx.now };
        }
        // The promises so far may already be a majority of the true witnesses.
        self.count_promises(cx);
    }

    /// Starts a takeover: picks a new ballot, and asks the witnesses to promise it. If it cannot start
    /// yet, the round rests and tries again.
    pub(super) fn claim(&mut self, cx: &mut Context) {
        let until = cx.now + cx.config.timeouts.backoff(self.attempts);
        self.phase = Phase::Resting { until };
        let Some(witnesses) = self.witnesses(cx) else { return };
        // A round that already knows the outcome runs again only for F2, which needs every witness.
        // While one has no link, a new ballot would fill the others' logs for nothing.
        if self.decided.is_some() {
            if witnesses.names().iter().any(|name| cx.is_removed(*name)) {
                self.keep = true;
                self.phase = Phase::Done;
            }
            if witnesses.names().iter().any(|name| cx.links.named(*name).is_none()) {
                return;
            }
        }
        self.attempts = self.attempts.saturating_add(1);
        // The ballot is above the first one, at which the owner proposes without asking for promises.
        let Some(ballot) = cx.next_ballot(self.id, self.ballot.max(self.highest_rival)) else {
            return;
        };
        assert!(ballot > self.ballot, "{} must take over at a higher ballot", self.id);
        self.ballot = ballot;
        self.is_only_a_question = false;
        self.phase = Phase::Claiming(Claiming { promises: vec![], until });
        for &name in witnesses.names() {
            add(&mut self.asked, name);
            let roster = self.roster_to_log();
            cx.send_named(name, Message::Claim { id: self.id, ballot, roster });
        }
        self.count_promises(cx);
    }

    /// Takes a promise. Like the other answers below, it is for the round's present ballot:
    /// `Round::on_message` drops answers to earlier ones.
    pub(super) fn on_promised(&mut self, from: Name, promise: Promise, cx: &mut Context) {
        // A promise that comes after the quorum is not needed. Any quorum leads to a safe choice.
        let Phase::Claiming(claiming) = &mut self.phase else { return };
        if !self.asked.contains(&from) || claiming.has_promise(from) {
            return;
        }
        // Somebody has made this witness forget a ballot that this run has yet to reach, by asking about
        // an id that it never issued. The witness would refuse all its ids until then.
        if promise.old
            && self.id.stamp.is_from(cx.me)
            && cx.registry.of_run(self.id.run()).is_some()
            && self.opened.is_some_and(|at| cx.now < at + cx.config.timeouts.max_transaction)
        {
            cx.end_run(format!("{from} counts its new ids as forgotten"));
        }
        let roster = promise.roster.clone();
        claiming.promises.push((from, promise));
        if let Some(roster) = roster {
            self.learn_roster(roster, cx);
        }
        self.count_promises(cx);
    }

    /// Moves on from collecting promises, if there are enough.
    fn count_promises(&mut self, cx: &mut Context) {
        let Phase::Claiming(claiming) = &self.phase else { return };
        let Some(witnesses) = self.witnesses(cx) else { return };
        if !witnesses.have_quorum(|name| claiming.has_promise(name)) {
            return;
        }
        cx.reached(Point::TakeoverAfterPromises);
        match self.choose(claiming, &witnesses) {
            Choice::Propose(decision) => self.propose(decision, cx),
            Choice::Canvass(roster) => self.canvass(roster, cx),
            Choice::Presume => self.presume_abort(cx),
            Choice::Expire if self.targets.is_empty() => self.propose(Decision::Expired, cx),
            Choice::Expire => self.survey(Before::Expiry, cx),
        }
    }

    /// Applies R2, R3 and R4 to a quorum of promises.
    fn choose(&self, claiming: &Claiming, witnesses: &Witnesses) -> Choice {
        // Before it knew the roster, the round may have asked nodes that are no witnesses of this
        // transaction. What they hold has no bearing on its outcome.
        let promises =
            claiming.promises.iter().filter(|(from, _)| witnesses.names().contains(from));
        let promises = promises.map(|(_, promise)| promise);
        let old = promises.clone().any(|promise| promise.old);
        let accepted = promises.filter_map(|promise| promise.accepted.as_ref());
        let latest =
            accepted.max_by_key(|(ballot, _)| *ballot).map(|(_, decision)| decision.clone());
        match (latest, self.roster.clone()) {
            // R4. "Abort" could be false: a commit may have been forgotten, and an accepted abort may
            // be a proposal that lost to it. A canvass would be wrong too: an abort may have been told
            // to the client and forgotten, while all the branches were out of reach and still prepared.
            (Some(Decision::Abort) | None, _) if old => Choice::Expire,
            // R2. If any decision is final, it is the one at the highest ballot, since every later
            // ballot has adopted it too, or has replaced it with "expired" under R4. Adopting "expired"
            // cannot undo part of a commit, because R4 replaces a commit only after F1 holds. A commit
            // can be trusted even beside an old promise, because F2 leaves no losing commit behind.
            (Some(decision), _) => Choice::Propose(decision),
            // R3. Nothing is final, so the transaction can still commit if every branch is prepared.
            // The round does not try if it already has a reason to abort, such as an earlier canvass
            // that failed.
            (None, Some(roster)) if self.cause.is_none() => Choice::Canvass(roster),
            // R3. Abort is safe, because no branch commits before a commit is final. Without the
            // roster it is also the only choice: the round cannot know that it has asked every branch.
            (None, _) => Choice::Presume,
        }
    }

    /// Asks every branch whether it is prepared (R3). The answers are counted as votes, in `owner.rs`:
    /// the round proposes commit if all are yes, and abort otherwise.
    ///
    /// The owner can abort without the witnesses, and then no promise shows it. But it does so only
    /// before it has sent Prepare, or after a branch has voted no. Either way some branch will never be
    /// prepared, so a canvass cannot contradict that abort.
    pub(super) fn canvass(&mut self, roster: Arc<Roster>, cx: &mut Context) {
        let votes = vec![None; roster.branches.len()];
        // The wait is as long as for any vote. It ends sooner if a branch's link breaks.
        self.phase = Phase::Voting { votes, until: cx.now + cx.config.timeouts.transaction };
        for target in &mut self.targets {
            // The missing branch may well be prepared. Nothing is final yet, so the round may abort
            // and need not keep the other branches' locks while it waits.
            let Some(peer) = target.reach(cx) else {
                let reason = "it was out of reach when its TM was lost: run the transaction again";
                let cause = Cause::new(target.member.participant, CauseKind::Unavailable, reason);
                return self.propose_abort(cause, cx);
            };
            let branch = BranchId::new(self.id, target.number);
            cx.send(peer, Message::Canvass { branch, roster: roster.clone() });
        }
        // A transaction with no branch has all its votes already.
        self.count_votes(cx);
    }

    /// Proposes abort, and keeps the cause for the client.
    pub(super) fn propose_abort(&mut self, cause: Cause, cx: &mut Context) {
        self.cause = Some(cause);
        self.presume_abort(cx);
    }

    /// Proposes an abort that no witness has accepted yet. A takeover first looks for evidence against it.
    fn presume_abort(&mut self, cx: &mut Context) {
        if self.is_first_ballot() {
            self.propose(Decision::Abort, cx);
        } else {
            self.survey(Before::Abort, cx);
        }
    }

    /// Asks the witnesses to accept `decision` at the round's ballot. Nobody acts on it until a quorum
    /// has.
    pub(super) fn propose(&mut self, decision: Decision, cx: &mut Context) {
        let Round { id, ballot, .. } = *self;
        // Paxos needs at most one decision for each ballot. Only this node has this ballot, and the
        // round cannot return to any of these phases without taking a new one.
        assert!(ballot.node == cx.me.name.number(), "{id} proposes at another node's ballot");
        assert!(
            matches!(self.phase, Phase::Voting { .. } | Phase::Claiming(_) | Phase::Surveying(_)),
            "{id} proposes twice at one ballot"
        );
        let Some(witnesses) = self.witnesses(cx) else {
            self.phase = Phase::Resting { until: cx.now };
            return;
        };
        let me = cx.me.name;
        // If the owner proposes commit, every participant has voted yes, and so has logged the roster.
        // It is then sent only to the owner's own witness.
        let others_have_roster = self.is_first_ballot() && decision.outcome() == Outcome::Commit;
        let mut crash_point =
            self.is_first_ballot().then_some(Point::CoordinatorAfterFirstProposal);
        // The order is only for crash tests, which want the first proposal to reach another node.
        let others = witnesses.names().iter().filter(|name| **name != me);
        for &name in others.chain(witnesses.names().iter().filter(|name| **name == me)) {
            add(&mut self.asked, name);
            // A witness that has no link gets the proposal when it connects.
            let Some(to) = cx.links.named(name).map(|link| link.peer) else { continue };
            let roster = self.roster_to_log().filter(|_| !others_have_roster || name == me);
            cx.send(to, Message::Propose { id, ballot, decision: decision.clone(), roster });
            if let Some(point) = crash_point.take() {
                cx.reached(point);
            }
        }
        self.phase = Phase::Proposing(Proposing {
            decision,
            witnesses,
            accepted: Vec::new(),
            abstainers: Vec::new(),
            passed_over: Vec::new(),
            is_final: false,
            resends: 0,
            resend_at: cx.now + cx.config.timeouts.retry,
        });
    }

    /// Sends the same proposal again to the witnesses that have not accepted, or to `only` that one.
    /// A witness treats a second copy like the first.
    pub(super) fn repeat_proposal(&self, only: Option<Name>, cx: &mut Context) {
        let Phase::Proposing(proposing) = &self.phase else { return };
        let Round { id, ballot, .. } = *self;
        let missing =
            proposing.witnesses.names().iter().filter(|n| !proposing.accepted.contains(n));
        for &name in missing.filter(|name| only.is_none_or(|only| only == **name)) {
            let decision = proposing.decision.clone();
            let roster = self.roster_to_log();
            cx.send_named(name, Message::Propose { id, ballot, decision, roster });
        }
    }

    /// Repeats a proposal whose answers are late. The round must not change it, say from commit to
    /// abort: a quorum may have accepted it already, with only the answers lost.
    pub(super) fn on_proposal_timeout(&mut self, cx: &mut Context) {
        self.repeat_proposal(None, cx);
        let Phase::Proposing(proposing) = &mut self.phase else { return };
        proposing.resends = proposing.resends.saturating_add(1);
        proposing.resend_at = cx.now + cx.config.timeouts.backoff(proposing.resends);
    }

    /// Notes an acceptance. Only the transaction's witnesses count, and each counts once.
    pub(super) fn on_accepted(&mut self, from: Name) {
        if let Phase::Proposing(proposing) = &mut self.phase
            && proposing.witnesses.names().contains(&from)
        {
            add(&mut proposing.accepted, from);
            proposing.abstainers.retain(|name| *name != from);
        }
    }

    /// Handles a witness that has promised a higher ballot, or whose floor is above this one.
    ///
    /// The round gives its ballot up, and rests so that a rival has time to finish. It concludes
    /// nothing about the outcome, which may still be the one that it proposed. A later ballot finds out.
    pub(super) fn on_refused(&mut self, from: Name, promised: Stamp, cx: &mut Context) {
        if self.asked.contains(&from) {
            self.highest_rival = self.highest_rival.max(promised);
        }
        // If the witness has already agreed to this ballot, it is refusing a duplicate of the message.
        // Its earlier answer stays true, whatever it has promised since.
        let has_agreed = match &self.phase {
            Phase::Claiming(claiming) => claiming.has_promise(from),
            Phase::Proposing(proposing) => proposing.accepted.contains(&from),
            // No answer is awaited. If the round goes on to propose, it is refused again then.
            _ => return,
        };
        if !has_agreed && self.asked.contains(&from) {
            // Each node pauses for a different time, which grows, so that one rival gets through.
            let pause = cx.config.timeouts.stagger + cx.stagger();
            // After a long pause the next ballot is stale, if a rival that can reach no quorum has gone on
            // raising its own. So every other pause is short, and its ballot is above the rival's latest.
            let is_short = self.attempts > 2 && self.attempts.is_multiple_of(2);
            let doublings = if is_short { 0 } else { self.attempts.min(5) };
            self.phase = Phase::Resting { until: cx.now + pause * (1 << doublings) };
        }
    }

    /// Handles a witness whose log the charter does not name. It never counts toward a quorum.
    pub(super) fn on_abstained(&mut self, from: Name, birth: u64, cx: &Context) {
        // F3. A ballot that runs only for F2 may never get its promises, now that this log is gone.
        if matches!(self.phase, Phase::Claiming(_))
            && self.decided.is_some()
            && self.witnesses(cx).is_some_and(|witnesses| witnesses.names().contains(&from))
            && matches!(cx.abstention(self.id, self.ballot, birth), Abstention::Keep)
        {
            self.keep = true;
            self.phase = Phase::Done;
        }
        if let Phase::Proposing(proposing) = &mut self.phase
            && proposing.witnesses.names().contains(&from)
            && !proposing.accepted.contains(&from)
        {
            match cx.abstention(self.id, self.ballot, birth) {
                Abstention::Keep => add(&mut proposing.abstainers, from),
                Abstention::PassOver => add(&mut proposing.passed_over, from),
                Abstention::TooEarly if proposing.is_final => {
                    self.phase = Phase::Resting { until: cx.now + cx.config.timeouts.retry };
                }
                Abstention::TooEarly => {}
            }
        }
    }

    /// Acts on the decision once a quorum has accepted it, and ends the witnesses' part of the round
    /// once F2 or F3 allows.
    pub(super) fn count_acceptances(&mut self, cx: &mut Context) {
        let first_ballot = self.is_first_ballot();
        let Phase::Proposing(proposing) = &mut self.phase else { return };
        if !proposing.witnesses.have_quorum(|name| proposing.accepted.contains(&name)) {
            return;
        }
        let commit = proposing.decision.outcome() == Outcome::Commit;
        // The decision is final now, so this wait is not needed for safety. It keeps the order of
        // textbook 3PC when nothing fails: no participant commits until all are precommitted. The
        // owner waits only for connected witnesses, and only until the first resend.
        let precommitting =
            self.id.is_three_phase() && first_ballot && commit && proposing.resends == 0;
        if precommitting && proposing.awaiting().any(|name| cx.links.named(name).is_some()) {
            return;
        }
        // F2. Telling a witness the outcome would not be enough. It may already have sent a losing
        // commit to a higher ballot, in a promise that arrives after the others have forgotten. By
        // accepting this ballot it shows that it has made no such promise. A commit needs only its
        // quorum here, and then F1; an abort at the first ballot needs only its quorum.
        let all_agree = proposing.witnesses.names().iter().all(|name| proposing.satisfies_f2(name));
        let may_settle = commit || first_ballot || all_agree;
        // F3. The acceptance that F2 waits for will never come.
        let must_keep = !may_settle
            && (!proposing.abstainers.is_empty()
                || proposing.awaiting().any(|name| cx.is_removed(name)));
        // Branches and clients hear the outcome at once. F2 delays only the forgetting.
        if !std::mem::replace(&mut proposing.is_final, true) {
            let decision = proposing.decision.clone();
            self.error = None;
            self.decide(&decision, cx);
        }
        self.keep |= must_keep;
        if may_settle || must_keep {
            self.phase = Phase::Done;
        }
    }

    /// Panics if the round has counted an answer that it must not, or has acted too early.
    pub(super) fn check_ballot_invariants(&self) {
        let id = self.id;
        match &self.phase {
            Phase::Claiming(Claiming { promises, .. }) => {
                assert!(!self.is_first_ballot(), "{id} asks for promises at its first ballot");
                let names: Vec<Name> = promises.iter().map(|(name, _)| *name).collect();
                assert!(is_set(&names), "{id} has counted a promise twice");
                assert!(names.iter().all(|n| self.asked.contains(n)), "{id} has a stray promise");
            }
            Phase::Proposing(Proposing { witnesses, accepted, is_final, .. }) => {
                assert!(is_set(accepted), "{id} has counted an acceptance twice");
                let all_witnesses = accepted.iter().all(|name| witnesses.names().contains(name));
                assert!(all_witnesses, "{id} has counted a node that is no witness");
                assert!(!is_final || self.decided.is_some(), "{id} is final, but has no outcome");
            }
            _ => {}
        }
    }
}
