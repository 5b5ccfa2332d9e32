//! The owner's first round, from an open id to the votes (R1).

use std::sync::Arc;
use std::time::Duration;

use super::Caller;
use super::delivery::Target;
use super::requests::bad_timeout;
use super::round::{Phase, Round};
use crate::context::Context;
use crate::name::{add, list};
use crate::stamp::micros;
use crate::{
    BranchId, Cause, CauseKind, Command, Decision, Event, Link, Message, Name, Outcome, Peer,
    Point, Prepare, PreparedBranch, RefusalKind, Reply, Role, Roster, Vote, Work,
};

/// What each command and argument counts against `limits.work_bytes`, besides its own bytes.
const OVERHEAD: usize = 16;

/// Why `name` cannot take part in 3PC, if it cannot.
fn reason_not_a_witness(name: Name, cx: &Context) -> Option<String> {
    (!cx.config.participant_witnesses.contains(&name)).then(|| {
        format!(
            "participant {name} cannot be a witness, which 3PC needs: \
             give it an `address` in the cluster file, or use 2PC"
        )
    })
}

fn too_many_branches(count: usize, cx: &Context) -> Option<String> {
    let limit = cx.config.limits.branches;
    (count > limit).then(|| format!("a transaction may have {limit} branches (limits.branches)"))
}

impl Round {
    pub(super) fn on_enlist(&mut self, from: Peer, token: u64, cx: &mut Context) {
        let Some(link) = cx.links.get(from).filter(|link| !link.role.is_tm()) else { return };
        let refusal = if self.phase != Phase::Open {
            Some("its commit or abort has already begun".into())
        } else {
            too_many_branches(self.targets.len() + 1, cx).or_else(|| {
                reason_not_a_witness(from.name, cx).filter(|_| self.id.is_three_phase())
            })
        };
        let result = match refusal {
            Some(reason) => Err(reason),
            None => {
                let number = self.targets.len() as u32;
                self.targets.push(Target::new(number, link.member(), Some(from)));
                Ok((number, self.deadline.saturating_sub(cx.now)))
            }
        };
        cx.send(from, Message::Enlisted { id: self.id, token, result });
    }

    /// An enlisted branch is lost before Prepare.
    pub(super) fn on_doom(&mut self, from: Peer, kind: CauseKind, why: String, cx: &mut Context) {
        if self.is_before_prepare() && self.targets.iter().any(|target| target.peer == Some(from)) {
            self.abort_unlogged(Cause::new(from.name, kind, why), cx);
        }
    }

    pub(super) fn abort_on_request(&mut self, cx: &mut Context) {
        let cause = Cause::new(cx.me.name, CauseKind::Requested, "the client asked to abort");
        if self.is_before_prepare() {
            self.abort_unlogged(cause, cx);
        } else if matches!(self.phase, Phase::Voting(_)) {
            self.propose_abort(cause, cx);
        }
    }

    pub(super) fn is_before_prepare(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Connecting { .. })
    }

    /// Presumed abort. Safe only where nobody can ever find every branch prepared: before Prepare
    /// is sent, or after a no (P2).
    pub(super) fn abort_unlogged(&mut self, cause: Cause, cx: &mut Context) {
        let unused = self.is_unused();
        self.cause = Some(cause);
        self.set_done();
        if unused {
            // Clients keep spare ids. One that lapses was never a transaction.
            self.decided = Some((Outcome::Abort, cx.now));
        } else {
            self.decide(&Decision::Abort, cx);
        }
    }

    /// Closes the list of branches. The id is never open again, so the work runs at most once.
    pub(super) fn close(
        &mut self,
        caller: Caller,
        until: Duration,
        work: Vec<Work>,
        timeout: Option<Duration>,
        overloaded: bool,
        cx: &mut Context,
    ) {
        let (me, timeouts) = (cx.me.name, &cx.config.timeouts);
        let invalid = bad_timeout(timeout, cx).or_else(|| self.bad_work(&work, cx));
        // Participants drop ids that are older than the longest transaction.
        let last = self.id.stamp.time + micros(timeouts.max_transaction);
        let left = Duration::from_micros(last.saturating_sub(cx.clock.wall));
        let votes_by = cx.now + timeout.unwrap_or(timeouts.transaction).min(left);
        self.deadline = votes_by.min(cx.now + timeouts.connect);
        self.phase = Phase::Connecting { work, votes_by };
        if let Some(reason) = invalid {
            caller.answer(Reply::refused(RefusalKind::Invalid, reason.clone()), cx);
            return self.abort_unlogged(Cause::new(me, CauseKind::Invalid, reason), cx);
        }
        self.wait(caller, until, cx);
        if overloaded {
            let limit = cx.config.limits.in_flight;
            let reason = format!("{limit} transactions are in flight (limits.in_flight)");
            return self.abort_unlogged(Cause::new(me, CauseKind::Unavailable, reason), cx);
        }
        self.try_prepare(cx);
    }

    fn bad_work(&self, work: &[Work], cx: &Context) -> Option<String> {
        let size = |command: &Command| {
            let args: usize = command.args.iter().map(|arg| OVERHEAD + arg.len()).sum();
            3 * OVERHEAD + command.name.len() + args
        };
        let bytes: usize = work.iter().map(|item| size(&item.command)).sum();
        let limit = cx.config.limits.work_bytes;
        if bytes > limit {
            return Some(format!(
                "the work is {bytes} bytes, over the limit of {limit} (limits.work_bytes): split it"
            ));
        }
        let is_participant = |link: &Link| link.role == Role::Participant;
        let mut names = Vec::new();
        for name in work.iter().map(|item| item.participant) {
            if !cx.config.participants.contains(&name)
                && !cx.links.named(name).is_some_and(is_participant)
            {
                let mut known = cx.config.participants.clone();
                for link in cx.links.iter().filter(|link| is_participant(link)) {
                    add(&mut known, link.peer.name);
                }
                let known = if known.is_empty() { "none".into() } else { list(known) };
                return Some(format!("there is no participant {name}; this cluster has: {known}"));
            }
            if self.id.is_three_phase()
                && let Some(reason) = reason_not_a_witness(name, cx)
            {
                return Some(reason);
            }
            add(&mut names, name);
        }
        too_many_branches(self.targets.len() + names.len(), cx)
    }

    /// The witnesses of a 3PC transaction among these participants.
    fn three_phase_witnesses(&self, participants: &[Name], cx: &Context) -> Vec<Name> {
        let mut witnesses = Vec::new();
        let enlisted = self.targets.iter().map(|target| target.member.participant);
        for name in enlisted.chain(participants.iter().copied()) {
            add(&mut witnesses, name);
        }
        if witnesses.is_empty() {
            // The owner must not decide alone: a takeover that lacks the list does without it.
            witnesses.clone_from(&cx.config.participant_witnesses);
        }
        if witnesses.len() % 2 == 0 && cx.config.has_log(cx.me.name) {
            witnesses.push(cx.me.name);
        }
        witnesses
    }

    /// Sends Prepare once every participant, and a majority of the witnesses, is connected.
    pub(super) fn try_prepare(&mut self, cx: &mut Context) {
        let Phase::Connecting { work, votes_by } = &self.phase else { return };
        let (me, votes_by) = (cx.me.name, *votes_by);
        let mut names = Vec::new();
        for item in work {
            add(&mut names, item.participant);
        }
        let links: Vec<Link> = names.iter().filter_map(|n| cx.links.named(*n).copied()).collect();
        let witnesses = match self.id.is_three_phase() {
            true => self.three_phase_witnesses(&names, cx),
            false => Vec::new(),
        };
        let needed = if self.id.is_three_phase() { &witnesses } else { &cx.config.witnesses };
        let time = self.id.stamp.time;
        let is_too_new = |name: &Name| {
            *name != me && cx.links.named(*name).is_some() && !cx.links.can_witness(*name, time)
        };
        let cause = if let Some(name) = names.iter().find(|n| cx.links.named(**n).is_none()) {
            let reason = format!("it is not connected to {me}: start it, or see `assent nodes`");
            Cause::new(*name, CauseKind::Unavailable, reason)
        } else if !cx.links.majority(needed, time) {
            let absent = list(needed.iter().copied().filter(|n| !cx.links.can_witness(*n, time)));
            let reason = format!("witnesses are down, or have a log newer than the id: {absent}");
            Cause::new(me, CauseKind::Unavailable, reason)
        } else if let Some(name) = witnesses.iter().find(|name| is_too_new(name)) {
            // It would abstain on its own branch. If that were found prepared after the others had
            // forgotten the list, nobody could tell it from one whose lost log held a commit.
            let reason = "its log is newer than the id: run the transaction again";
            return self.abort_unlogged(Cause::new(*name, CauseKind::Unavailable, reason), cx);
        } else if votes_by <= cx.now {
            Cause::new(me, CauseKind::Timeout, "its time ran out before Prepare")
        } else {
            return self.prepare(&links, witnesses, votes_by, cx);
        };
        if self.deadline <= cx.now {
            self.abort_unlogged(cause, cx);
        }
    }

    fn prepare(&mut self, links: &[Link], witnesses: Vec<Name>, by: Duration, cx: &mut Context) {
        let enlisted = self.targets.len();
        let voting = Phase::Voting(vec![None; enlisted + links.len()]);
        let Phase::Connecting { work, .. } = std::mem::replace(&mut self.phase, voting) else {
            unreachable!("Prepare is sent only from the connecting phase")
        };
        self.deadline = by;
        for link in links {
            let number = self.targets.len() as u32;
            self.targets.push(Target::new(number, link.member(), Some(link.peer)));
        }
        let mut commands = vec![Vec::new(); self.targets.len()];
        for Work { participant, command } in work {
            let at = links.iter().position(|link| link.peer.name == participant);
            let number = enlisted + at.expect("every participant with work has a link");
            commands[number].push(command);
            self.outputs.push((number as u32, None));
        }
        let branches = self.targets.iter().map(|target| target.member).collect();
        let roster = Arc::new(Roster { branches, witnesses });
        self.roster = Some(roster.clone());
        // An age taken now orders this TM's transactions as their Prepares arrive, so they queue
        // for locks and never conflict. Enlisted branches have already locked under the id.
        let age = if enlisted == 0 { cx.clock.stamp(cx.me) } else { self.id.stamp };

        cx.event(self.id, Event::Begin(roster.clone()));
        cx.reached(Point::CoordinatorBeforePrepare);
        for (target, commands) in self.targets.iter().zip(commands) {
            let Some(peer) = target.peer else { continue };
            let prepare = Prepare {
                branch: BranchId::new(self.id, target.number),
                incarnation: peer.incarnation,
                roster: roster.clone(),
                age,
                timeout: by - cx.now,
                commands,
            };
            cx.send(peer, Message::Prepare(prepare));
            if target.number == 0 {
                cx.reached(Point::CoordinatorAfterFirstPrepare);
            }
        }
        self.count_votes(cx);
    }

    pub(super) fn on_vote(&mut self, from: Peer, number: u32, vote: Vote, cx: &mut Context) {
        let first_ballot = self.is_first_ballot();
        let Phase::Voting(votes) = &mut self.phase else { return };
        let member = self.roster.as_ref().and_then(|roster| roster.branches.get(number as usize));
        // Another store's answer counts for nothing.
        let Some(&member) =
            member.filter(|m| cx.links.get(from).is_some_and(|l| l.member() == **m))
        else {
            return;
        };
        let Some(slot @ None) = votes.get_mut(number as usize) else { return };
        match vote {
            Vote::Yes { receipt, outputs } => {
                *slot = Some(PreparedBranch { member, receipt });
                let slots = self.outputs.iter_mut().filter(|(branch, _)| *branch == number);
                slots.zip(outputs).for_each(|((_, slot), output)| *slot = Some(output));
                self.count_votes(cx);
            }
            Vote::No(kind, reason) if first_ballot => {
                self.targets.retain(|target| target.number != number);
                add(&mut self.reporters, from); // Under 3PC it has logged the roster.
                self.abort_unlogged(Cause::new(from.name, kind, reason), cx);
            }
            Vote::No(kind, reason) => self.propose_abort(Cause::new(from.name, kind, reason), cx),
            Vote::Unsure(reason) => {
                self.propose_abort(Cause::new(from.name, CauseKind::Unavailable, reason), cx);
            }
        }
    }

    pub(super) fn count_votes(&mut self, cx: &mut Context) {
        let Phase::Voting(votes) = &mut self.phase else { return };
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
