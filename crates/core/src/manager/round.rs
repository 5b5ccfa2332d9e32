//! One transaction on the node that drives it: its state, its timers and its clients.

use std::sync::Arc;
use std::time::Duration;

use super::Caller;
use super::ballots::{Claiming, Proposing};
use super::delivery::Target;
use crate::context::Context;
use crate::name::{add, list};
use crate::{
    Cause, CauseKind, Message, Name, Outcome, Output, Peer, PreparedBranch, Reply, Roster, Stamp,
    State, TxId, TxStatus, Unsettled, UnsettledState, Work,
};

/// How many clients may wait on one transaction; more are answered at once.
const WAITERS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Round {
    pub(super) id: TxId,
    pub(super) ballot: Stamp,
    pub(super) phase: Phase,
    /// When the phase stops waiting.
    pub(super) deadline: Duration,
    /// How many takeovers this node has started.
    pub(super) attempts: u32,
    pub(super) roster: Option<Arc<Roster>>,
    /// The outcome and when this node learned it. A round may go on after that, until F2 holds.
    pub(super) decided: Option<(Outcome, Duration)>,
    /// The branches to tell.
    pub(super) targets: Vec<Target>,
    /// When to tell them again.
    pub(super) redeliver: Duration,
    /// The witnesses that may hold a record, and the nodes that have reported the transaction.
    /// All are told when it is settled.
    pub(super) asked: Vec<Name>,
    pub(super) reporters: Vec<Peer>,
    /// Why this node wants the transaction aborted.
    pub(super) cause: Option<Cause>,
    pub(super) error: Option<String>,
    /// For each item of the client's work: its branch, and what it returned once that has voted.
    pub(super) outputs: Vec<(u32, Option<Output>)>,
    /// Whether it counts against `limits.inquiries`, and no witness has yet made a promise to it.
    pub(super) inquiry: bool,
    waiters: Vec<(Caller, Duration)>,
    /// When somebody last asked. An undecided takeover that nobody wants is dropped.
    wanted: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    /// The id is issued, and branches may enlist.
    Open,
    /// The client has asked to commit, and nodes that it needs are not connected yet.
    Connecting { work: Vec<Work>, votes_by: Duration },
    /// Collecting yes votes by branch: the owner's Prepare (R1), or a takeover's canvass (R3).
    Voting(Vec<Option<PreparedBranch>>),
    /// Collecting promises (R2).
    Claiming(Claiming),
    /// Collecting acceptances.
    Proposing(Proposing),
    /// Waiting to start a takeover.
    Resting,
    /// The witnesses have done their part.
    Done,
}

/// Which limit a round counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Load {
    Open,
    InFlight,
    Other,
}

impl Round {
    fn new(id: TxId, phase: Phase, deadline: Duration, cx: &Context) -> Round {
        Round {
            id,
            ballot: id.stamp,
            phase,
            deadline,
            attempts: 0,
            roster: None,
            decided: None,
            targets: Vec::new(),
            redeliver: Duration::MAX,
            asked: Vec::new(),
            reporters: Vec::new(),
            cause: None,
            error: None,
            outputs: Vec::new(),
            inquiry: false,
            waiters: Vec::new(),
            wanted: cx.now,
        }
    }

    pub(super) fn open(id: TxId, deadline: Duration, cx: &Context) -> Round {
        Round::new(id, Phase::Open, deadline, cx)
    }

    pub(super) fn takeover(id: TxId, cx: &Context) -> Round {
        Round::new(id, Phase::Resting, cx.now, cx)
    }

    pub(super) fn is_first_ballot(&self) -> bool {
        self.ballot == self.id.stamp
    }

    pub(super) fn outcome(&self) -> Option<Outcome> {
        self.decided.map(|(outcome, _)| outcome)
    }

    pub(super) fn load(&self) -> Load {
        match self.phase {
            Phase::Open => Load::Open,
            Phase::Connecting { .. } | Phase::Voting(_) | Phase::Proposing(_)
                if self.is_first_ballot() =>
            {
                Load::InFlight
            }
            _ => Load::Other,
        }
    }

    /// Whether this is only an id that nobody has used yet.
    pub(super) fn is_unused(&self) -> bool {
        self.phase == Phase::Open && self.targets.is_empty()
    }

    /// Whether a client can be told more than "unknown".
    pub(super) fn has_news(&self) -> bool {
        self.decided.is_some() || self.load() != Load::Other
    }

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
            Message::Promised { ballot, promise, .. } if ballot == self.ballot => {
                self.on_promised(name, promise, cx);
            }
            Message::Accepted { ballot, .. } if ballot == self.ballot => self.on_accepted(name),
            Message::Refused { ballot, .. } if ballot == self.ballot => self.on_refused(name, cx),
            Message::Abstained { ballot, birth, holds, .. } if ballot == self.ballot => {
                self.on_abstained(name, birth, holds, cx);
            }
            _ => {}
        }
    }

    pub(super) fn on_report(
        &mut self,
        from: Peer,
        branch: Option<u32>,
        roster: Option<Arc<Roster>>,
        cx: &mut Context,
    ) {
        self.wanted = cx.now;
        self.reporters.retain(|peer| cx.links.has(*peer));
        add(&mut self.reporters, from);
        let Some(member) = cx.links.get(from).map(|link| link.member()) else { return };
        // Only a node that a roster names, or that witnesses it, can have got it from the owner.
        let credible = |roster: &Arc<Roster>| {
            cx.config.has_log(from.name)
                || (cx.config.trusts_any_roster && roster.branches.contains(&member))
        };
        if let Some(roster) = roster.filter(credible) {
            self.learn_roster(roster, cx);
        }
        if let Some(number) = branch {
            self.on_branch_reported(from, member, number, cx);
        }
    }

    pub(super) fn on_linked(&mut self, peer: Peer, cx: &mut Context) {
        match self.phase {
            Phase::Connecting { .. } => self.try_prepare(cx),
            Phase::Proposing(_) => self.repeat_proposal(Some(peer.name), cx),
            // The newcomer may be the witness that was missing.
            Phase::Resting | Phase::Claiming(_) if cx.config.has_log(peer.name) => {
                self.deadline = self.deadline.min(cx.now + cx.config.timeouts.stagger);
            }
            _ => {}
        }
        self.deliver(Some(peer.name), cx);
    }

    pub(super) fn on_unlinked(&mut self, peer: Peer, cx: &mut Context) {
        let reason = "its stream broke before it voted";
        match &self.phase {
            Phase::Voting(votes) => {
                let silent = |target: &Target| {
                    target.peer == Some(peer) && votes.get(target.number as usize) == Some(&None)
                };
                if self.targets.iter().any(silent) {
                    self.propose_abort(Cause::new(peer.name, CauseKind::Unavailable, reason), cx);
                }
            }
            _ => self.on_doom(peer, CauseKind::Unavailable, reason.into(), cx),
        }
        self.deliver(Some(peer.name), cx); // A replica may be left.
    }

    pub(super) fn is_due(&self, cx: &Context) -> bool {
        self.deadline.min(self.redeliver) <= cx.now
            || matches!(self.phase, Phase::Connecting { .. })
            || self.decided.is_some_and(|(_, at)| {
                at + cx.config.timeouts.apply <= cx.now && !self.waiters.is_empty()
            })
            || self.waiters.iter().any(|(_, until)| *until <= cx.now)
    }

    pub(super) fn on_tick(&mut self, cx: &mut Context) {
        let due = self.deadline <= cx.now;
        let me = cx.me.name;
        match self.phase {
            Phase::Connecting { .. } => self.try_prepare(cx),
            Phase::Open if due => {
                let reason = "it was not committed within its timeout";
                self.abort_unlogged(Cause::new(me, CauseKind::Timeout, reason), cx);
            }
            Phase::Voting(_) if due => {
                let reason = format!("no vote came in time from {}", list(self.awaiting(cx)));
                self.propose_abort(Cause::new(me, CauseKind::Timeout, reason), cx);
            }
            Phase::Claiming(_) if due => self.phase = Phase::Resting,
            Phase::Proposing(_) if due => self.on_proposal_timeout(cx),
            _ => {}
        }
        if self.redeliver <= cx.now {
            self.deliver(None, cx);
        }
    }

    /// Takes every step that has become possible. Returns whether the round is over.
    pub(super) fn progress(&mut self, cx: &mut Context) -> bool {
        if self.phase == Phase::Resting && self.deadline <= cx.now {
            let unwanted = self.wanted + cx.config.timeouts.backoff(3) * 2 < cx.now;
            if unwanted && self.decided.is_none() && self.waiters.is_empty() {
                return true;
            }
            self.claim(cx);
        }
        self.count_acceptances(cx);
        let applied = self.is_applied(cx);
        let answered = |(_, until): &(Caller, Duration)| applied || *until <= cx.now;
        if self.waiters.iter().any(answered) {
            let waiters = self.waiters.extract_if(.., |waiter| answered(waiter));
            for (caller, _) in waiters.collect::<Vec<_>>() {
                caller.answer(Reply::Status(self.status(cx)), cx);
            }
        }
        self.phase == Phase::Done && self.try_settle(cx)
    }

    /// Answers `caller` once the outcome is applied, and at `until` at the latest.
    pub(super) fn wait(&mut self, caller: Caller, until: Duration, cx: &mut Context) {
        self.wanted = cx.now;
        if self.waiters.len() < WAITERS {
            self.waiters.push((caller, until));
        } else {
            caller.answer(Reply::Status(self.status(cx)), cx);
        }
    }

    /// Bounds the wait of the clients that are there when the outcome is decided.
    pub(super) fn hurry_waiters(&mut self, cx: &Context) {
        for (_, until) in &mut self.waiters {
            *until = (*until).min(cx.now + cx.config.timeouts.apply);
        }
    }

    pub(super) fn status(&self, cx: &Context) -> TxStatus {
        let undecided = if self.has_news() { State::Pending } else { State::Unknown };
        let mut status = TxStatus::new(self.id, self.outcome().map_or(undecided, State::from));
        match status.state {
            State::Committed => {
                // A takeover may have committed although a vote never reached the owner.
                let outputs = self.outputs.iter().map(|(_, output)| output.clone());
                status.outputs = outputs.collect::<Option<_>>().unwrap_or_default();
            }
            State::Aborted => status.cause = self.cause.clone(),
            State::Unknown => {
                let waits = || format!("waiting for witnesses: {}", list(self.awaiting(cx)));
                let reason = self.error.clone().unwrap_or_else(waits);
                status.cause = Some(Cause::new(cx.me.name, CauseKind::Unavailable, reason));
            }
            State::Pending | State::Expired => {}
        }
        if self.decided.is_some() {
            status.pending = self.behind();
        }
        status
    }

    /// The nodes that the round waits for.
    fn awaiting(&self, cx: &Context) -> Vec<Name> {
        let mut names = if self.decided.is_some() { self.behind() } else { Vec::new() };
        let witnesses = self.witnesses(cx).names.into_iter();
        let more: Vec<Name> = match &self.phase {
            Phase::Open | Phase::Done => Vec::new(),
            Phase::Connecting { work, .. } => work
                .iter()
                .map(|item| item.participant)
                .filter(|name| cx.links.named(*name).is_none())
                .collect(),
            Phase::Voting(votes) => self
                .targets
                .iter()
                .filter(|target| votes.get(target.number as usize) == Some(&None))
                .map(|target| target.member.participant)
                .collect(),
            Phase::Claiming(claiming) => witnesses.filter(|n| !claiming.has_promise(*n)).collect(),
            Phase::Proposing(proposing) => proposing.awaiting().collect(),
            Phase::Resting => {
                witnesses.filter(|name| !cx.links.can_witness(*name, self.id.stamp.time)).collect()
            }
        };
        for name in more {
            add(&mut names, name);
        }
        names
    }

    pub(super) fn describe(&self, cx: &Context) -> Unsettled {
        let state = match (self.outcome(), &self.phase) {
            (Some(outcome), _) => UnsettledState::from(outcome),
            (None, Phase::Open) => UnsettledState::Open,
            (None, Phase::Connecting { .. }) => UnsettledState::Connecting,
            (None, Phase::Voting(_)) if self.is_first_ballot() => UnsettledState::Voting,
            (None, Phase::Proposing(_)) if self.is_first_ballot() => UnsettledState::Deciding,
            (None, _) => UnsettledState::TakingOver,
        };
        // The last error of a store that has since been replaced is out of date.
        let error = self.lost_store(cx).or_else(|| self.error.clone());
        Unsettled { id: self.id, state, awaiting: self.awaiting(cx), error }
    }
}
