//! The owner's part of a transaction, from an open id to the votes (R1).
//!
//! While an id is open, participants may enlist branches in it, and services may join (`join.rs`). The client's
//! Commit closes it. The owner then waits until the nodes that it needs are connected, fixes the *roster* of
//! branches, and sends each its Prepare. It proposes commit if all vote yes.
//!
//! An id is closed once and never opens again, not even after a restart, because a restarted TM does not
//! own its old ids. So a transaction has one roster, and its work runs at most once.
//!
//! There are two ways to abort. A takeover may commit a transaction whose branches are all prepared (R3).
//! So as long as they all *might* be prepared, an abort must be accepted by the witnesses, like a commit.
//! If some branch can never be prepared, no node can ever commit, and the owner aborts without writing
//! anything. That is the case before Prepare is sent, and after a branch has voted no (P2).

use std::sync::Arc;
use std::time::Duration;

use super::Caller;
use super::ballots::Witnesses;
use super::delivery::Target;
use super::requests::bad_timeout;
use super::round::{Decided, Phase, Round, WorkResult};
use crate::charter::names;
use crate::context::Context;
use crate::name::{add, list};
use crate::{
    BranchId, Cause, CauseKind, Command, Decision, Event, Link, Message, Name, Outcome, Peer,
    Point, Prepare, PreparedBranch, RefusalKind, Reply, Role, Roster, TxId, Vote, Work,
};

/// What each command and argument counts against `limits.work_bytes`, besides its own bytes.
const OVERHEAD: usize = 16;

/// Why `name` is no participant, if neither the cluster file nor a link says that it is one.
pub(super) fn unknown_participant(name: Name, cx: &Context) -> Option<String> {
    let is_participant = |link: &Link| link.role == Role::Participant;
    if cx.config.participants.contains(&name) || cx.links.named(name).is_some_and(is_participant) {
        return None;
    }
    let mut known = cx.config.participants.clone();
    for link in cx.links.iter().filter(|link| is_participant(link)) {
        add(&mut known, link.peer.name);
    }
    let known = if known.is_empty() { "none".into() } else { list(known) };
    Some(format!("there is no participant {name}; this cluster has: {known}"))
}

/// Why `name` cannot take part in `id`, if that is a 3PC transaction and it cannot.
pub(super) fn reason_not_a_witness(name: Name, id: TxId, cx: &Context) -> Option<String> {
    let has_seat = || cx.registry.charter(id).is_some_and(|c| c.has_participant(name));
    (id.is_three_phase() && !has_seat()).then(|| {
        format!(
            "participant {name} cannot be a witness, which 3PC needs: \
             give it an `address` in the cluster file, or use 2PC"
        )
    })
}

/// Why a transaction cannot have `count` branches, if it cannot.
pub(super) fn too_many_branches(count: usize, cx: &Context) -> Option<String> {
    let limit = cx.config.limits.branches;
    (count > limit).then(|| format!("a transaction may have {limit} branches (limits.branches): use fewer, or raise the limit"))
}

impl Round {
    /// Adds a branch that a service has opened itself, if the id is still open.
    pub(super) fn on_enlist(&mut self, from: Peer, token: u64, cx: &mut Context) {
        let Some(link) = cx.links.get(from).filter(|link| !link.role.is_tm()) else { return };
        let result = match self.phase {
            Phase::Open { until } => {
                let refusal = too_many_branches(self.targets.len() + 1, cx)
                    .or_else(|| reason_not_a_witness(from.name, self.id, cx));
                refusal.map_or(Ok((self.targets.len() as u32, until.saturating_sub(cx.now))), Err)
            }
            _ => Err("its commit or abort has already begun: enlist before the commit".into()),
        };
        if let Ok((number, _)) = result {
            self.targets.push(Target::new(number, link.member(), Some(from)));
        }
        cx.send(from, Message::Enlisted { id: self.id, token, result });
    }

    /// Aborts because an enlisted branch has failed or lost its link. After Prepare this is ignored, and
    /// the branch's vote decides.
    pub(super) fn on_doom(&mut self, from: Peer, kind: CauseKind, why: String, cx: &mut Context) {
        // A joined branch loses nothing with the process that has reported it.
        let is_enlisted_there = |target: &Target| target.peer == Some(from) && !target.is_joined();
        if self.is_before_prepare() && self.targets.iter().any(is_enlisted_there) {
            self.abort_unlogged(Cause::new(from.name, kind, why), cx);
        }
    }

    /// Aborts as the client asks, if it is not too late. Once a decision is proposed it may be final
    /// already, and the client just waits for it.
    pub(super) fn abort_on_request(&mut self, reason: &str, cx: &mut Context) {
        let colon = if reason.is_empty() { "" } else { ": " };
        let reason = format!("the client asked to abort{colon}{reason}");
        let cause = Cause::new(cx.me.name, CauseKind::Requested, reason);
        if self.is_before_prepare() {
            self.abort_unlogged(cause, cx);
        } else if matches!(self.phase, Phase::Voting { .. }) {
            self.propose_abort(cause, cx);
        }
    }

    /// Aborts a transaction that has not been prepared, because the run that owns it is ending (C6).
    pub(super) fn abort_with_run(&mut self, cx: &mut Context) {
        let reason = "its TM has started a new run: run the transaction again";
        self.abort_unlogged(Cause::new(cx.me.name, CauseKind::Unavailable, reason), cx);
    }

    pub(super) fn is_before_prepare(&self) -> bool {
        matches!(self.phase, Phase::Open { .. } | Phase::Connecting { .. })
    }

    /// Aborts without asking the witnesses ("presumed abort"). This is safe only where nobody can ever
    /// find every branch prepared: before Prepare is sent, or after a no (P2).
    pub(super) fn abort_unlogged(&mut self, cause: Cause, cx: &mut Context) {
        let is_voting = matches!(self.phase, Phase::Voting { .. });
        assert!(
            self.is_first_ballot() && (self.is_before_prepare() || is_voting),
            "only the owner of {} may abort it alone, and only before it has proposed",
            self.id
        );
        let unused = self.is_unused();
        self.cause = Some(cause);
        self.phase = Phase::Done;
        if unused {
            // Clients fetch ids ahead of need. One that was never used leaves no event, so that it does
            // not count as an abort in histories and metrics.
            self.decided = Some(Decided { outcome: Outcome::Abort, at: cx.now });
        } else {
            self.decide(&Decision::Abort, cx);
        }
    }

    /// Begins the commit of an open id, and answers `caller` by `until`. `overloaded` says that the TM
    /// is at `limits.in_flight`.
    ///
    /// The id closes even if the request is refused. A client that repeats its Commit, with any work,
    /// can therefore never make the work run twice.
    pub(super) fn close(
        &mut self,
        caller: Caller,
        until: Duration,
        work: Vec<Work>,
        timeout: Option<Duration>,
        overloaded: bool,
        cx: &mut Context,
    ) {
        assert!(matches!(self.phase, Phase::Open { .. }), "{} is closed twice", self.id);
        let me = cx.me.name;
        let timeouts = &cx.config.timeouts;
        let invalid = bad_timeout(timeout, cx).or_else(|| self.bad_work(&work, cx));
        // Participants may refuse an id that is older than `timeouts.max_transaction` (P1), so the
        // votes must be in by then.
        let left =
            (self.opened.unwrap_or(cx.now) + timeouts.max_transaction).saturating_sub(cx.now);
        let votes_by = cx.now + timeout.unwrap_or(timeouts.transaction).min(left);
        let connect_by = votes_by.min(cx.now + timeouts.connect);
        self.phase = Phase::Connecting { work, connect_by, votes_by };
        if let Some(reason) = invalid {
            caller.answer(Reply::refused(RefusalKind::Invalid, reason.clone()), cx);
            return self.abort_unlogged(Cause::new(me, CauseKind::Invalid, reason), cx);
        }
        self.wait(caller, until, cx);
        if overloaded {
            let limit = cx.config.limits.in_flight;
            let reason =
                format!("{limit} transactions are in flight (limits.in_flight): try again later");
            return self.abort_unlogged(Cause::new(me, CauseKind::Unavailable, reason), cx);
        }
        self.try_prepare(cx);
    }

    /// Why the client's work cannot be run, if it cannot.
    fn bad_work(&self, work: &[Work], cx: &Context) -> Option<String> {
        let size = |command: &Command| {
            let args: usize = command.args.iter().map(|arg| OVERHEAD + arg.len()).sum();
            3 * OVERHEAD + command.name.len() + args
        };
        let bytes: usize = work.iter().map(|item| size(&item.command)).sum();
        let limit = cx.config.limits.work_bytes;
        if bytes > limit {
            return Some(format!(
                "the work is over the limit of {limit} bytes (limits.work_bytes), in which each command and \
                 argument counts for a few more: split it"
            ));
        }
        let mut names = Vec::new();
        for name in work.iter().map(|item| item.participant) {
            let unfit = unknown_participant(name, cx);
            if let Some(reason) = unfit.or_else(|| reason_not_a_witness(name, self.id, cx)) {
                return Some(reason);
            }
            add(&mut names, name);
        }
        too_many_branches(self.targets.len() + names.len(), cx)
    }

    /// The witnesses of a 3PC transaction: the participants that have enlisted, and those that have
    /// work. If they are even in number, the owner is added to break ties.
    ///
    /// A takeover that lacks the roster relies on the participants alone being a majority.
    fn three_phase_witnesses(&self, participants: &[Name], cx: &Context) -> Vec<Name> {
        let mut witnesses = Vec::new();
        let enlisted = self.targets.iter().map(|target| target.member.participant);
        for name in enlisted.chain(participants.iter().copied()) {
            add(&mut witnesses, name);
        }
        let Some(charter) = cx.registry.charter(self.id) else { return witnesses };
        if witnesses.is_empty() {
            // A transaction with no branch would have the owner as its only witness. A takeover that
            // lacks the roster may not ask the owner, and would then miss its decision.
            witnesses = names(&charter.participants);
        }
        if witnesses.len() % 2 == 0 && charter.seat(cx.me.name).is_some() {
            witnesses.push(cx.me.name);
        }
        witnesses
    }

    /// Sends Prepare once every participant, and a majority of the witnesses, is connected. If
    /// they do not connect in time it aborts, so that no branch takes locks that it could not release.
    pub(super) fn try_prepare(&mut self, cx: &mut Context) {
        let Phase::Connecting { ref work, connect_by, votes_by } = self.phase else { return };
        let me = cx.me.name;
        let mut names = Vec::new();
        for item in work {
            add(&mut names, item.participant);
        }
        let links: Vec<Link> = names.iter().filter_map(|n| cx.links.named(*n).copied()).collect();
        let witnesses = match self.id.is_three_phase() {
            true => self.three_phase_witnesses(&names, cx),
            false => Vec::new(),
        };
        let id = self.id;
        let needed = match id.is_three_phase() {
            true => Witnesses::Known(witnesses.clone()),
            false => Witnesses::of(id, None, cx).unwrap_or(Witnesses::Known(Vec::new())),
        };
        // Under 3PC every branch needs its own node's log, for the roster (C2).
        let enlisted = self.targets.iter().map(|target| target.member.participant);
        let unready = (enlisted.chain(names.iter().copied()).filter(|_| id.is_three_phase()))
            .find(|name| !cx.can_rely_on(*name, id));
        let absent = names.iter().copied().find(|name| cx.links.named(*name).is_none());
        let cause = if let Some(name) = absent.or_else(|| self.absent_for_join(cx)) {
            let reason = format!("it is not connected to {me}: start it, or see `assent nodes`");
            Cause::new(name, CauseKind::Unavailable, reason)
        } else if let Some(name) = unready {
            let reason = "it has no log that can witness this transaction: run the transaction again, \
                          and see `assent nodes` if this goes on";
            let cause = Cause::new(name, CauseKind::Unavailable, reason);
            if !cx.can_witness(name, id) {
                return self.abort_unlogged(cause, cx);
            }
            cause
        } else if !needed.have_quorum(|name| cx.can_rely_on(name, id)) {
            let absent = list(needed.names().iter().copied().filter(|n| !cx.can_rely_on(*n, id)));
            let reason = format!(
                "witnesses are down, or have another log than when it began: {absent}; check them with `assent nodes`"
            );
            Cause::new(me, CauseKind::Unavailable, reason)
        } else if votes_by <= cx.now {
            Cause::new(
                me,
                CauseKind::Timeout,
                "its time ran out before Prepare: commit sooner after Begin",
            )
        } else {
            return self.prepare(&links, witnesses, votes_by, cx);
        };
        if connect_by <= cx.now {
            self.abort_unlogged(cause, cx);
        }
    }

    /// Fixes the roster and sends Prepare. Each of `links` gets a new branch for its work, after the
    /// enlisted branches. The votes are due `by` the given time.
    fn prepare(&mut self, links: &[Link], witnesses: Vec<Name>, by: Duration, cx: &mut Context) {
        let enlisted = self.targets.len();
        let voting = Phase::Voting { votes: vec![None; enlisted + links.len()], until: by };
        let Phase::Connecting { work, .. } = std::mem::replace(&mut self.phase, voting) else {
            unreachable!("Prepare is sent only from the connecting phase")
        };
        assert!(self.roster.is_none(), "{} gets a second roster", self.id);
        for link in links {
            let number = self.targets.len() as u32;
            self.targets.push(Target::new(number, link.member(), Some(link.peer)));
        }
        let mut commands = vec![Vec::new(); self.targets.len()];
        for Work { participant, command } in work {
            let at = links.iter().position(|link| link.peer.name == participant);
            let number = enlisted + at.expect("every participant with work has a link");
            commands[number].push(command);
            self.results.push(WorkResult { branch: number as u32, output: None });
        }
        let branches = self.targets.iter().map(|target| target.member).collect();
        let roster = Arc::new(Roster { branches, witnesses });
        self.roster = Some(roster.clone());
        // Resources use a transaction's age to settle conflicts over locks. With an age taken now, this
        // TM's transactions reach every participant oldest first, so they queue and never deadlock.
        // Enlisted branches have already taken locks with the age of the id, which must then stay.
        let age = if enlisted == 0 { cx.clock.stamp(cx.me) } else { self.id.stamp };

        cx.event(self.id, Event::Begin(roster.clone()));
        cx.reached(Point::CoordinatorBeforePrepare);
        for (target, commands) in self.targets.iter_mut().zip(commands) {
            target.peer = target.voter(cx);
            let Some(peer) = target.peer else { continue };
            let prepare = Prepare {
                branch: BranchId::new(self.id, target.number),
                incarnation: peer.incarnation,
                roster: roster.clone(),
                age,
                timeout: by - cx.now,
                commands,
                joined: target.is_joined(),
            };
            cx.send(peer, Message::Prepare(prepare));
            if target.number == 0 {
                cx.reached(Point::CoordinatorAfterFirstPrepare);
            }
        }
        self.count_votes(cx);
    }

    /// Takes a branch's answer to Prepare, or to a takeover's canvass. Only its first answer counts.
    pub(super) fn on_vote(&mut self, from: Peer, number: u32, vote: Vote, cx: &mut Context) {
        let first_ballot = self.is_first_ballot();
        let Phase::Voting { votes, .. } = &mut self.phase else { return };
        let member = self.roster.as_ref().and_then(|roster| roster.branches.get(number as usize));
        // Only the participant and resource that the roster names may vote for the branch.
        let Some(&member) =
            member.filter(|m| cx.links.get(from).is_some_and(|l| l.member() == **m))
        else {
            return;
        };
        let Some(slot @ None) = votes.get_mut(number as usize) else { return };
        let is_joined = |target: &Target| target.number == number && target.is_joined();
        match vote {
            Vote::Yes { receipt, outputs } => {
                *slot = Some(PreparedBranch { member, receipt });
                let results = self.results.iter_mut().filter(|result| result.branch == number);
                results.zip(outputs).for_each(|(result, output)| result.output = Some(output));
                self.count_votes(cx);
            }
            // P2: this branch will never be prepared. It has rolled back, and needs no outcome.
            Vote::No(kind, reason) if first_ballot && !self.targets.iter().any(is_joined) => {
                self.targets.retain(|target| target.number != number);
                // Under 3PC it has logged the roster, and must hear when it may drop that record.
                add(&mut self.reporters, from);
                self.abort_unlogged(Cause::new(from.name, kind, reason), cx);
            }
            // J1: a service may yet prepare a joined branch, whatever its participant says. And a takeover
            // has made the witnesses write promises, which only a decision can settle.
            Vote::No(kind, reason) => self.propose_abort(Cause::new(from.name, kind, reason), cx),
            // The branch may be prepared, now or later, so another node could still commit.
            Vote::Unsure(reason) => {
                self.propose_abort(Cause::new(from.name, CauseKind::Unavailable, reason), cx);
            }
        }
    }

    /// Proposes commit if every branch on the roster has voted yes. This is the only place where a
    /// decision to commit is made; takeovers otherwise only adopt one.
    pub(super) fn count_votes(&mut self, cx: &mut Context) {
        let Phase::Voting { votes, .. } = &mut self.phase else { return };
        if votes.iter().all(Option::is_some) {
            let decision = Decision::Commit(votes.drain(..).flatten().collect());
            if self.is_first_ballot() {
                cx.event(self.id, Event::Voted);
                cx.reached(Point::CoordinatorAfterVotes);
            }
            self.propose(decision, cx);
        }
    }
}
