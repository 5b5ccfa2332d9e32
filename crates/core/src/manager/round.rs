//! A round: the state of one transaction on a node that is trying to finish it.
//!
//! A round moves through the [`Phase`]s below. The owner's round starts at the top, and a takeover
//! starts by resting.
//!
//! ```text
//! Open ──► Connecting ──► Voting ──► Proposing ──► Done
//!                           ▲          ▲  │
//!                           │          │  │ refused
//!          Resting ───► Claiming ──────┘  │
//!             ▲                           │
//!             └───────────────────────────┘
//! ```
//!
//! A takeover may also be `Surveying`, before it claims and before it proposes abort. The owner goes straight to `Done` when it aborts without the witnesses, and so does any round
//! that hears that another node has settled the transaction.
//!
//! This file routes messages and timeouts to the rules: `owner.rs` has those up to the votes,
//! `ballots.rs` those for the witnesses, `survey.rs` those for looking around, and `delivery.rs` those for telling the branches. A round lives
//! only in memory. Losing one is safe, because it acts only on decisions that a takeover would find
//! again.

use std::sync::Arc;
use std::time::Duration;

use super::Caller;
use super::ballots::{Claiming, Proposing};
use super::delivery::Target;
use super::join::WaitingJoin;
use super::survey::{Before, Evidence, Survey};
use crate::context::Context;
use crate::name::{add, is_set, list};
use crate::{
    Cause, CauseKind, Link, Message, Name, Outcome, Output, Peer, PreparedBranch, Reply, Roster,
    Stamp, TxId, Work,
};

/// How many clients may wait on one transaction. Any more get its present status at once.
const WAITERS: usize = 64;

/// One node's effort to decide a transaction, tell its branches and settle it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Round {
    pub(super) id: TxId,
    /// The ballot in use. It is the id's own stamp until this node takes over.
    pub(super) ballot: Stamp,
    /// The highest ballot for whose sake a witness has refused this round.
    pub(super) highest_rival: Stamp,
    pub(super) phase: Phase,
    /// When this node issued the id, if it did.
    pub(super) opened: Option<Duration>,
    /// How many takeovers this round has started. Its pauses grow with this.
    pub(super) attempts: u32,
    /// The roster, once the owner has fixed it or a takeover has learned it.
    pub(super) roster: Option<Arc<Roster>>,
    /// The outcome, once it is final. The round may still need more ballots after that (F2).
    pub(super) decided: Option<Decided>,
    /// The branches that must hear the outcome.
    pub(super) targets: Vec<Target>,
    /// The Joins that wait for their participants. They count against `limits.branches`.
    pub(super) joins: Vec<WaitingJoin>,
    /// When to repeat the outcome to the branches that have not acknowledged it.
    pub(super) redeliver_at: Duration,
    /// The witnesses that this round has asked. They may hold a record, so they are told when the
    /// transaction is settled.
    pub(super) asked: Vec<Name>,
    /// The nodes that have reported the transaction to this one. They are told too.
    pub(super) reporters: Vec<Peer>,
    /// The participant whose report started this round, and whose share it counts against (Q3).
    pub(super) started_by: Option<Name>,
    /// Why this node wants the transaction aborted, if it does.
    pub(super) cause: Option<Cause>,
    /// The last thing that went wrong, for `assent list`.
    pub(super) error: Option<String>,
    /// One for each item of the client's work, in the client's order.
    pub(super) results: Vec<WorkResult>,
    /// Whether only a client wants the outcome: no node is known to hold anything of the transaction.
    pub(super) is_only_a_question: bool,
    /// The participants that say that they have committed (E1).
    pub(super) evidence: Vec<Evidence>,
    /// The processes whose last answer to a survey showed a prepared branch.
    pub(super) prepared: Vec<Peer>,
    /// What that evidence has first stopped without proving a commit, so that an operator must decide.
    pub(super) vetoed: Option<Before>,
    /// Whether the outcome must be kept for good, and not settled (F3).
    pub(super) keep: bool,
    /// Whether another node has already settled the transaction, or has had its outcome kept.
    pub(super) ended_elsewhere: bool,
    waiters: Vec<Waiter>,
    /// When a client or a node last asked about the transaction.
    last_asked: Duration,
}

/// What a round is waiting for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    /// The id is issued, and branches may enlist. It aborts unless the client commits by `until`.
    Open { until: Duration },
    /// The client has asked to commit. The nodes that it needs have until `connect_by` to connect, and
    /// the branches until `votes_by` to vote.
    Connecting { work: Vec<Work>, connect_by: Duration, votes_by: Duration },
    /// The round collects answers to the owner's Prepare (R1) or to a takeover's canvass (R3). `votes`
    /// has each branch's yes, by number. The round proposes abort if one is missing at `until`.
    Voting { votes: Vec<Option<PreparedBranch>>, until: Duration },
    /// The round collects what the nodes in reach know.
    Surveying(Survey),
    /// The round collects promises.
    Claiming(Claiming),
    /// The round collects acceptances.
    Proposing(Proposing),
    /// The round starts a takeover at `until`.
    Resting { until: Duration },
    /// The outcome is final, and nothing more is needed from the witnesses.
    Done,
}

/// A final outcome, and when this node learned it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Decided {
    pub(super) outcome: Outcome,
    pub(super) at: Duration,
}

/// What one item of a client's work returned.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct WorkResult {
    /// The number of the branch that runs the item.
    pub(super) branch: u32,
    /// It arrives with that branch's yes vote.
    pub(super) output: Option<Output>,
}

/// A client that waits for the outcome to be applied.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Waiter {
    caller: Caller,
    /// When it gets the status, whatever that is by then.
    until: Duration,
}

/// Which limit a round counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Load {
    /// `limits.open`.
    Open,
    /// `limits.in_flight`.
    InFlight,
    /// Only `limits.unsettled`, which also counts the two above.
    Other,
    /// A takeover that knows of no branch, and so holds no locks. Questions make such rounds, so they
    /// have an allowance of their own and never stand in the way of new work.
    Branchless,
}

impl Round {
    fn new(id: TxId, phase: Phase, cx: &Context) -> Round {
        Round {
            id,
            ballot: id.stamp,
            highest_rival: id.stamp,
            phase,
            opened: None,
            attempts: 0,
            roster: None,
            decided: None,
            targets: Vec::new(),
            joins: Vec::new(),
            redeliver_at: Duration::MAX,
            asked: Vec::new(),
            reporters: Vec::new(),
            started_by: None,
            cause: None,
            error: None,
            results: Vec::new(),
            is_only_a_question: false,
            evidence: Vec::new(),
            prepared: Vec::new(),
            vetoed: None,
            keep: false,
            ended_elsewhere: false,
            waiters: Vec::new(),
            last_asked: cx.now,
        }
    }

    /// The owner's round for an id that it has just issued.
    pub(super) fn open(id: TxId, until: Duration, cx: &Context) -> Round {
        Round { opened: Some(cx.now), ..Round::new(id, Phase::Open { until }, cx) }
    }

    /// A round that takes the transaction over at once.
    pub(super) fn takeover(id: TxId, cx: &Context) -> Round {
        Round::new(id, Phase::Resting { until: cx.now }, cx)
    }

    pub(super) fn is_first_ballot(&self) -> bool {
        self.ballot == self.id.stamp
    }

    pub(super) fn outcome(&self) -> Option<Outcome> {
        self.decided.map(|decided| decided.outcome)
    }

    pub(super) fn load(&self) -> Load {
        match self.phase {
            Phase::Open { .. } => Load::Open,
            Phase::Connecting { .. } | Phase::Voting { .. } | Phase::Proposing(_)
                if self.is_first_ballot() =>
            {
                Load::InFlight
            }
            _ if self.targets.is_empty() => Load::Branchless,
            _ => Load::Other,
        }
    }

    /// Whether this is only an id that nobody has used yet.
    pub(super) fn is_unused(&self) -> bool {
        matches!(self.phase, Phase::Open { .. }) && self.targets.is_empty()
    }

    /// Whether a charter, or a witness's word that it has logged one, may let the round go on.
    pub(super) fn waits_for_charter(&self) -> bool {
        matches!(self.phase, Phase::Connecting { .. } | Phase::Surveying(_))
            || !self.joins.is_empty()
    }

    /// Whether the round has long been waiting for witnesses to accept, or for branches to finish.
    pub(super) fn is_stalled(&self, cx: &Context) -> bool {
        (self.decided.is_some() || matches!(self.phase, Phase::Proposing(_)))
            && self.last_asked + cx.config.timeouts.longest_backoff() < cx.now
    }

    /// The cause, if the round has ended in an abort.
    pub(super) fn into_abort_cause(self) -> Option<Cause> {
        let aborted = self.outcome() == Some(Outcome::Abort);
        self.cause.filter(|_| aborted)
    }

    pub(super) fn on_message(&mut self, from: Peer, message: Message, cx: &mut Context) {
        let name = from.name;
        match message {
            Message::Enlist { token, .. } => self.on_enlist(from, token, cx),
            Message::Doom { kind, reason, .. } => self.on_doom(from, kind, reason, cx),
            Message::Vote { branch, vote } => self.on_vote(from, branch.number, vote, cx),
            Message::Finished { branch, ack } => self.on_finished(from, branch.number, ack, cx),
            // A witness's answer counts only for the ballot that it names. An acceptance of an earlier
            // ballot may have been of another decision.
            Message::Promised { ballot, promise, .. } if ballot == self.ballot => {
                self.on_promised(name, promise, cx);
            }
            Message::Accepted { ballot, .. } if ballot == self.ballot => self.on_accepted(name),
            Message::Refused { ballot, promised, .. } if ballot == self.ballot => {
                self.on_refused(name, promised, cx);
            }
            Message::Abstained { ballot, birth, .. } if ballot == self.ballot => {
                self.on_abstained(name, birth, cx);
            }
            Message::Sighted { sighting, .. } => self.on_sighted(from, sighting, cx),
            _ => {}
        }
    }

    /// Handles a node that waits for this transaction, as a witness or with the given `branch`.
    pub(super) fn on_report(
        &mut self,
        from: Peer,
        branch: Option<u32>,
        roster: Option<Arc<Roster>>,
        cx: &mut Context,
    ) {
        self.last_asked = cx.now;
        self.reporters.retain(|peer| cx.links.has(*peer));
        add(&mut self.reporters, from);
        self.is_only_a_question = false;
        let Some(link) = cx.links.get(from).copied() else { return };
        if let Some(roster) = roster.filter(|roster| self.believes(&link, roster, cx)) {
            self.learn_roster(roster, cx);
        }
        if let Some(number) = branch {
            self.on_branch_reported(from, link.member(), number, cx);
        }
    }

    /// Whether to take `roster` from this peer. One that left a branch out could make a takeover commit
    /// without that branch (R3). So it is believed only from a witness or, where nodes do not authenticate
    /// anyway, from a participant that it names.
    pub(super) fn believes(&self, link: &Link, roster: &Roster, cx: &Context) -> bool {
        cx.is_witness_of(self.id, link.peer.name)
            || (cx.config.trusts_any_roster && roster.branches.contains(&link.member()))
    }

    pub(super) fn on_linked(&mut self, peer: Peer, cx: &mut Context) {
        match &mut self.phase {
            Phase::Connecting { .. } => self.try_prepare(cx),
            Phase::Proposing(_) => self.repeat_proposal(Some(peer.name), cx),
            Phase::Surveying(_) => self.widen_survey(peer, cx),
            // This may be the witness that was missing, so the next ballot is brought forward.
            Phase::Resting { until } | Phase::Claiming(Claiming { until, .. })
                if cx.links.get(peer).is_some_and(Link::decides) =>
            {
                *until = (*until).min(cx.now + cx.config.timeouts.stagger);
            }
            _ => {}
        }
        self.deliver(Some(peer.name), cx);
    }

    pub(super) fn on_unlinked(&mut self, peer: Peer, cx: &mut Context) {
        let reason = "its link broke before it voted: run the transaction again";
        match &self.phase {
            // The branch may have prepared all the same, so this abort must go through the witnesses.
            Phase::Voting { votes, .. } => {
                let has_not_voted = |target: &Target| {
                    target.peer == Some(peer) && votes.get(target.number as usize) == Some(&None)
                };
                if self.targets.iter().any(has_not_voted) {
                    self.propose_abort(Cause::new(peer.name, CauseKind::Unavailable, reason), cx);
                }
            }
            _ => self.on_doom(peer, CauseKind::Unavailable, reason.into(), cx),
        }
        // Another replica of the participant may be able to finish its branch.
        self.deliver(Some(peer.name), cx);
    }

    /// When the present phase stops waiting.
    fn phase_deadline(&self) -> Duration {
        match self.phase {
            Phase::Open { until }
            | Phase::Voting { until, .. }
            | Phase::Claiming(Claiming { until, .. })
            | Phase::Surveying(Survey { until, .. })
            | Phase::Resting { until } => until,
            Phase::Connecting { connect_by, .. } => connect_by,
            Phase::Proposing(Proposing { resend_at, .. }) => resend_at,
            Phase::Done => Duration::MAX,
        }
    }

    /// Whether a tick has anything to do for this round.
    pub(super) fn is_due(&self, cx: &Context) -> bool {
        let apply_is_late = |decided: Decided| decided.at + cx.config.timeouts.apply <= cx.now;
        self.phase_deadline().min(self.redeliver_at) <= cx.now
            || self.waits_for_charter()
            || (self.decided.is_some_and(apply_is_late) && !self.waiters.is_empty())
            || self.waiters.iter().any(|waiter| waiter.until <= cx.now)
    }

    pub(super) fn on_tick(&mut self, cx: &mut Context) {
        let due = self.phase_deadline() <= cx.now;
        let me = cx.me.name;
        match self.phase {
            Phase::Connecting { .. } => self.try_prepare(cx),
            Phase::Open { .. } if due => {
                let reason = "it was not committed within its timeout: commit sooner, or begin it \
                              with a longer timeout";
                self.abort_unlogged(Cause::new(me, CauseKind::Timeout, reason), cx);
            }
            // The late branches may be prepared, so this abort must go through the witnesses.
            Phase::Voting { .. } if due => {
                let reason = format!(
                    "no vote came in time from {}: try again, or give it a longer timeout",
                    list(self.awaiting(cx))
                );
                self.propose_abort(Cause::new(me, CauseKind::Timeout, reason), cx);
            }
            Phase::Claiming(_) if due => self.phase = Phase::Resting { until: cx.now },
            Phase::Proposing(_) if due => self.on_proposal_timeout(cx),
            _ => {}
        }
        if self.redeliver_at <= cx.now {
            self.deliver(None, cx);
        }
    }

    /// Takes every step that has become possible. Returns whether the round is over.
    pub(super) fn progress(&mut self, cx: &mut Context) -> bool {
        self.retry_joins(cx);
        if self.waits_for_nobody(cx) {
            return true;
        }
        if matches!(self.phase, Phase::Resting { until } if until <= cx.now) {
            // Whoever needs the outcome keeps asking for it. So an undecided takeover that nobody has
            // asked about for two of the longest pauses can be dropped; a report starts it again.
            let unwanted = self.last_asked + cx.config.timeouts.longest_backoff() * 2 < cx.now;
            if unwanted && self.decided.is_none() && self.waiters.is_empty() {
                return true;
            }
            self.take_over(cx);
        }
        self.conclude_survey(cx);
        self.count_acceptances(cx);
        let applied = self.is_applied(cx);
        let is_ready = |waiter: &Waiter| applied || waiter.until <= cx.now;
        if self.waiters.iter().any(is_ready) {
            let ready: Vec<Waiter> = self.waiters.extract_if(.., |w| is_ready(w)).collect();
            for waiter in ready {
                waiter.caller.answer(Reply::Status(self.status(cx)), cx);
            }
        }
        // A question that has been answered leaves nothing behind.
        (self.is_only_a_question && self.waiters.is_empty())
            || (self.phase == Phase::Done && self.try_settle(cx))
    }

    /// Whether the round goes on only for F2, and no witness has reported the transaction for a long time. A
    /// witness with a record keeps reporting it, so another node has ended it, and this one was not told.
    fn waits_for_nobody(&self, cx: &Context) -> bool {
        self.outcome().is_some_and(|outcome| outcome != Outcome::Commit)
            && self.phase != Phase::Done
            && self.waiters.is_empty()
            && self.last_asked + cx.config.timeouts.longest_backoff() * 8 < cx.now
    }

    /// Answers `caller` once the outcome is applied, and at `until` at the latest.
    pub(super) fn wait(&mut self, caller: Caller, until: Duration, cx: &mut Context) {
        self.last_asked = cx.now;
        if self.waiters.len() < WAITERS {
            self.waiters.push(Waiter { caller, until });
        } else {
            caller.answer(Reply::Status(self.status(cx)), cx);
        }
    }

    /// Records a final outcome. The clients that are waiting then wait at most `timeouts.apply` longer
    /// for the branches to apply it.
    pub(super) fn set_outcome(&mut self, outcome: Outcome, cx: &Context) {
        self.decided = Some(Decided { outcome, at: cx.now });
        for waiter in &mut self.waiters {
            waiter.until = waiter.until.min(cx.now + cx.config.timeouts.apply);
        }
    }

    /// Panics if the round is in a state that its rules cannot lead to.
    pub(super) fn check_invariants(&self, cx: &Context) {
        let id = self.id;
        assert!(self.ballot >= id.stamp, "{id} has a ballot below its first");
        if !matches!(self.phase, Phase::Resting { .. } | Phase::Surveying(_) | Phase::Done) {
            assert!(self.ballot.node == cx.me.name.number(), "{id} is using another node's ballot");
        }
        match &self.phase {
            Phase::Open { .. } | Phase::Connecting { .. } => {
                assert!(self.is_first_ballot(), "{id} was taken over before Prepare");
                assert!(self.roster.is_none(), "{id} has a roster before Prepare");
                assert!(self.decided.is_none(), "{id} is decided, but still takes work");
            }
            Phase::Voting { votes, .. } => {
                let branches = self.roster.as_ref().map(|roster| &roster.branches[..]);
                assert_eq!(branches.map(<[_]>::len), Some(votes.len()), "{id} must ask its roster");
                for (vote, member) in votes.iter().zip(branches.unwrap_or_default()) {
                    let is_its_own = vote.as_ref().is_none_or(|vote| vote.member == *member);
                    assert!(is_its_own, "{id} has a vote from the wrong resource");
                }
            }
            Phase::Done => assert!(self.decided.is_some(), "{id} is done without an outcome"),
            Phase::Surveying(_)
            | Phase::Claiming(_)
            | Phase::Proposing(_)
            | Phase::Resting { .. } => {}
        }
        let numbers: Vec<u32> = self.targets.iter().map(|target| target.number).collect();
        assert!(is_set(&numbers), "{id} has two branches with one number");
        assert!(self.waiters.len() <= WAITERS, "{id} has too many waiting clients");
        assert!(self.joins.len() <= cx.config.limits.branches, "{id} has too many waiting Joins");
        assert!(
            self.joins.is_empty() || self.load() == Load::Open,
            "{id} leaves a Join unanswered"
        );
        self.check_ballot_invariants();
        self.check_delivery_invariants();
    }
}
