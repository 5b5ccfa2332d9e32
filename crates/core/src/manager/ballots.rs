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
//! *losing* proposal: one that it accepted, but that differs from the final decision. Two rules say when
//! a transaction may be settled:
//!
//! - **F1.** A commit is settled once every branch has durably committed (`delivery.rs`), except
//!   the read-only ones, which hold nothing. Until then every quorum reports the commit, and R2 adopts it.
//!   So a branch that is still prepared belongs to no forgotten commit, and may roll back on "expired".
//!   A losing abort may be left on some witness, and R4 turns it into "expired".
//! - **F2.** A takeover's abort or expiry is settled once *all* witnesses have accepted it at one
//!   ballot. That overwrites every losing commit, which R2 would otherwise adopt after the majority had
//!   forgotten the abort.
//!
//! An abort at the first ballot needs only a majority. The owner proposed no commit, and every
//! takeover that can get a majority of promises will find the abort or an old promise. So no commit is
//! ever accepted anywhere.

use std::sync::Arc;
use std::time::Duration;

use super::delivery::Target;
use super::round::{Phase, Round};
use crate::context::Context;
use crate::name::{add, is_set};
use crate::{BranchId, Cause, CauseKind, Decision, Message, Name, Outcome, Point, Promise, Roster};

/// The witnesses that a round asks.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Witnesses {
    /// Exactly the transaction's witnesses.
    Known(Vec<Name>),
    /// Every node that could be a witness of a 3PC transaction whose roster this node lacks. Those are
    /// all participants that have a log, and the owner if it has one.
    Possible(Vec<Name>),
}

impl Witnesses {
    pub(super) fn names(&self) -> &[Name] {
        let (Witnesses::Known(names) | Witnesses::Possible(names)) = self;
        names
    }

    /// Whether enough witnesses have `agreed`, that is, promised or accepted.
    fn have_quorum(
        &self,
        agreed: impl Fn(Name) -> bool,
        abstainers: &[Name],
        cx: &Context,
    ) -> bool {
        match self {
            // An abstainer does not agree, and does not make the majority smaller either. Any two
            // majorities must share a witness that remembers what it said.
            Witnesses::Known(names) => {
                2 * names.iter().filter(|name| agreed(**name)).count() > names.len()
            }
            Witnesses::Possible(names) => {
                // A 3PC transaction's witnesses are its participants, plus the owner if they are even
                // in number. So its participants alone are always a majority. If all participants in
                // the cluster agree, those do too, whichever they are, and the owner may be dead.
                // (A transaction with no branch takes all of the cluster's participants as witnesses,
                // and the owner refuses a 3PC branch on a participant that has no log.)
                let participants = &cx.config.participant_witnesses;
                let all_participants =
                    !participants.is_empty() && participants.iter().all(|name| agreed(*name));
                // If a participant has lost its log, that can never happen. Then every node that still
                // has a log must agree, the owner included. This may be short of a majority, but no
                // node is left that could help a rival ballot: abstainers help nobody. And had any of
                // these logs held the roster, its promise would have brought it, and the witnesses
                // would be `Known`. `choose` allows for what the lost log may have held.
                //
                // The same set is enough for acceptances. Every surviving log then refuses lower
                // ballots, and reports this decision to higher ones. If every witness abstains, the
                // decision is "expired", and it is final because none can ever accept another.
                let all_with_a_log =
                    || names.iter().all(|name| agreed(*name) || abstainers.contains(name));
                all_participants || all_with_a_log()
            }
        }
    }
}

/// A takeover that is collecting promises for its ballot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Claiming {
    promises: Vec<(Name, Promise)>,
    /// The witnesses that have abstained, and that hold no branch which "expired" would roll back.
    abstainers: Vec<Name>,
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
    /// The witnesses that have abstained, and that the round need not wait for.
    abstainers: Vec<Name>,
    /// Whether a quorum has accepted, so that the round goes on only for the sake of F2.
    is_final: bool,
    /// How often the proposal has been sent again because an answer was late.
    resends: u32,
    pub(super) resend_at: Duration,
}

impl Proposing {
    /// The witnesses whose answer is still needed.
    pub(super) fn awaiting(&self) -> impl Iterator<Item = Name> {
        let answered = |name: &Name| self.accepted.contains(name) || self.abstainers.contains(name);
        self.witnesses.names().iter().copied().filter(move |name| !answered(name))
    }
}

/// What a takeover does once it has its promises.
enum Choice {
    Propose(Decision),
    Canvass(Arc<Roster>),
}

impl Round {
    /// The witnesses to ask. Under 2PC the cluster file names them, and under 3PC the roster does.
    pub(super) fn witnesses(&self, cx: &Context) -> Witnesses {
        let config = &cx.config;
        if !self.id.is_three_phase() {
            return Witnesses::Known(config.witnesses.clone());
        }
        if let Some(roster) = &self.roster {
            return Witnesses::Known(roster.witnesses.clone());
        }
        let mut names = config.participant_witnesses.clone();
        // The id names its owner. A TM has a log only if it is also a witness of 2PC.
        let owner = config.witnesses.iter().find(|name| name.number() == self.id.stamp.node);
        if let Some(owner) = owner {
            add(&mut names, *owner);
        }
        Witnesses::Possible(names)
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
        if let Phase::Proposing(Proposing { witnesses: Witnesses::Possible(_), .. }) = self.phase {
            self.phase = Phase::Resting { until: cx.now };
        }
        // The promises so far may already be a majority of the true witnesses.
        self.count_promises(cx);
    }

    /// Starts a takeover: picks a new ballot, and asks the witnesses to promise it. If it cannot start
    /// yet, the round rests and tries again.
    pub(super) fn claim(&mut self, cx: &mut Context) {
        let witnesses = self.witnesses(cx);
        let until = cx.now + cx.config.timeouts.backoff(self.attempts);
        self.phase = Phase::Resting { until };
        // A round that already knows the outcome runs again only for F2, which needs every witness.
        // While one has no link, a new ballot would fill the others' logs for nothing.
        let is_away = |name: &Name| cx.links.named(*name).is_none();
        if self.decided.is_some() && witnesses.names().iter().any(is_away) {
            return;
        }
        self.attempts = self.attempts.saturating_add(1);
        // The ballot must be above the first one, because the owner proposes at that without asking
        // for promises. The clock is normally past the id already. If it was set back by more than
        // `clock_skew` and the node has restarted, the takeover waits for it to catch up.
        cx.clock.observe(self.id.stamp, cx.config.timeouts.clock_skew);
        if cx.clock.peek() <= self.id.stamp.time {
            return;
        }
        // A stamp names this run of this node, and the clock never repeats one. So no other attempt,
        // here or elsewhere, ever uses this ballot.
        let ballot = cx.clock.stamp(cx.me);
        assert!(ballot > self.ballot, "{} must take over at a higher ballot", self.id);
        self.ballot = ballot;
        self.phase = Phase::Claiming(Claiming { promises: vec![], abstainers: vec![], until });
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
        // `limits.inquiries` bounds how many clients' queries may make witnesses write a record. This
        // witness has written one, so a query that began this round counts against that limit.
        self.refund_inquiry = false;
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
        let witnesses = self.witnesses(cx);
        if !witnesses.have_quorum(|name| claiming.has_promise(name), &claiming.abstainers, cx) {
            return;
        }
        cx.reached(Point::TakeoverAfterPromises);
        match self.choose(claiming, &witnesses, cx) {
            Choice::Propose(decision) => self.propose(decision, cx),
            Choice::Canvass(roster) => self.canvass(roster, cx),
        }
    }

    /// Applies R2, R3 and R4 to a quorum of promises.
    fn choose(&self, claiming: &Claiming, witnesses: &Witnesses, cx: &Context) -> Choice {
        // Before it knew the roster, the round may have asked nodes that are no witnesses of this
        // transaction. What they hold has no bearing on its outcome.
        let promises =
            claiming.promises.iter().filter(|(from, _)| witnesses.names().contains(from));
        let promises = promises.map(|(_, promise)| promise);
        // If the roster is unknown, the participants that have lost their logs may have been all of the
        // transaction's participants, and may have committed. This is as bad as a witness that has
        // forgotten. If only the owner has lost its log, every participant has promised, and those
        // include a majority of the true witnesses.
        let is_participant = |name: &Name| cx.config.participant_witnesses.contains(name);
        let participant_lost_log = matches!(witnesses, Witnesses::Possible(_))
            && claiming.abstainers.iter().any(is_participant);
        let old = participant_lost_log || promises.clone().any(|promise| promise.old);
        let accepted = promises.filter_map(|promise| promise.accepted.as_ref());
        let latest =
            accepted.max_by_key(|(ballot, _)| *ballot).map(|(_, decision)| decision.clone());
        match (latest, self.roster.clone()) {
            // R4. "Abort" could be false: a commit may have been forgotten, and an accepted abort may
            // be a proposal that lost to it. A canvass would be wrong too: an abort may have been told
            // to the client and forgotten, while all the branches were out of reach and still prepared.
            (Some(Decision::Abort) | None, _) if old => Choice::Propose(Decision::Expired),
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
            (None, _) => Choice::Propose(Decision::Abort),
        }
    }

    /// Asks every branch whether it is prepared (R3). The answers are counted as votes, in `owner.rs`:
    /// the round proposes commit if all are yes, and abort otherwise.
    ///
    /// The owner can abort without the witnesses, and then no promise shows it. But it does so only
    /// before it has sent Prepare, or after a branch has voted no. Either way some branch will never be
    /// prepared, so a canvass cannot contradict that abort.
    fn canvass(&mut self, roster: Arc<Roster>, cx: &mut Context) {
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
        self.propose(Decision::Abort, cx);
    }

    /// Asks the witnesses to accept `decision` at the round's ballot. Nobody acts on it until a quorum
    /// has.
    pub(super) fn propose(&mut self, decision: Decision, cx: &mut Context) {
        let Round { id, ballot, .. } = *self;
        // Paxos needs at most one decision for each ballot. Only this node has this ballot, and the
        // round cannot return to either of these phases without taking a new one.
        assert!(ballot.is_from(cx.me), "{id} proposes at another node's ballot");
        assert!(
            matches!(self.phase, Phase::Voting { .. } | Phase::Claiming(_)),
            "{id} proposes twice at one ballot"
        );
        let witnesses = self.witnesses(cx);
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
            is_final: false,
            resends: 0,
            resend_at: cx.now + cx.config.timeouts.retry,
        });
    }

    /// Sends the same proposal again to the witnesses that have not answered, or to `only` that one.
    /// A witness treats a second copy like the first.
    pub(super) fn repeat_proposal(&self, only: Option<Name>, cx: &mut Context) {
        let Phase::Proposing(proposing) = &self.phase else { return };
        let Round { id, ballot, .. } = *self;
        for name in proposing.awaiting().filter(|name| only.is_none_or(|only| only == *name)) {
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
        }
    }

    /// Handles a witness that has promised a higher ballot, or whose floor is above this one.
    ///
    /// The round gives its ballot up, and rests so that a rival has time to finish. It concludes
    /// nothing about the outcome, which may still be the one that it proposed. A later ballot finds out.
    pub(super) fn on_refused(&mut self, from: Name, cx: &mut Context) {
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
            self.phase = Phase::Resting { until: cx.now + pause * (1 << self.attempts.min(5)) };
        }
    }

    /// Handles a witness whose log was created after the id, at the time `birth`. `holds` says whether
    /// that node may have a branch of the transaction that "expired" would roll back.
    ///
    /// An abstention never counts toward a majority. The question here is only whether the round may
    /// stop waiting for this witness where it would otherwise need every one: for F2, and for a quorum
    /// while the roster is unknown.
    pub(super) fn on_abstained(&mut self, from: Name, birth: u64, holds: bool, cx: &mut Context) {
        if !self.asked.contains(&from) {
            return;
        }
        self.error = Some(format!(
            "{from} has a log that is newer than the transaction, so it cannot help to decide it: \
             start the other witnesses, or see `assent resolve --help` if their logs are lost too"
        ));
        // F2 needs every witness because one that has not accepted this ballot may have promised a
        // higher one, and reported a losing commit in a promise that is still on its way. The lost log
        // can have promised only ballots up to `birth`. If this ballot is later, the other witnesses
        // refuse all of those once they have accepted it: at first by their promises, and after they
        // forget it by their floors. F2 does not apply to the first ballot.
        let may_skip = self.ballot.time > birth || self.is_first_ballot();
        match &mut self.phase {
            // Going on without this witness may lead to "expired", which rolls prepared branches back.
            // If it holds a branch, its lost log may have held the commit for that very branch. So it
            // is passed over only if it holds none. Otherwise the round needs a true majority.
            //
            // It cannot gain a branch later: P1 refuses a Prepare meant for its earlier run, and the
            // owner sends none to a log that is newer than the id. A branch elsewhere that voted yes
            // is covered too. Its node either brings the roster, or has lost its log and says `holds`.
            Phase::Claiming(claiming) if !holds => {
                add(&mut claiming.abstainers, from);
                self.count_promises(cx);
            }
            // `holds` needs no second check. This log was born before the ballot, so if the quorum of
            // promises did without this witness, the arm above has checked it.
            Phase::Proposing(proposing) if may_skip => add(&mut proposing.abstainers, from),
            // This ballot is too early to skip the witness, so the round needs a later one. It first
            // waits for one resend, which gives the others time to accept and the clock time to pass
            // `birth`.
            Phase::Proposing(proposing) if proposing.resends > 0 => {
                self.phase = Phase::Resting { until: cx.now };
            }
            _ => {}
        }
    }

    /// Acts on the decision once a quorum has accepted it, and ends the witnesses' part of the round
    /// once F2 allows.
    pub(super) fn count_acceptances(&mut self, cx: &mut Context) {
        let first_ballot = self.is_first_ballot();
        let Phase::Proposing(proposing) = &mut self.phase else { return };
        let Proposing { witnesses, accepted, abstainers, .. } = &*proposing;
        if !witnesses.have_quorum(|name| accepted.contains(&name), abstainers, cx) {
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
        let may_settle = commit || first_ballot || proposing.awaiting().next().is_none();
        // Branches and clients hear the outcome at once. F2 delays only the forgetting.
        if !std::mem::replace(&mut proposing.is_final, true) {
            let decision = proposing.decision.clone();
            self.error = None;
            self.decide(&decision, cx);
        }
        if may_settle {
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
