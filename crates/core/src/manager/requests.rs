//! Serving clients' requests.
//!
//! Begin issues an id, and Join adds a branch to one. Every other request ends by reporting an id's status. If
//! this TM has no round for the id and does not remember its outcome, it must not guess: the transaction may have
//! committed elsewhere. It asks the witnesses, and takes the transaction over if they have no answer yet.
//!
//! Every request is answered within a bounded time, if need be with `pending` or `unknown`.

use std::time::Duration;

use super::ballots::Witnesses;
use super::join::{WaitingJoin, refuse_without_round};
use super::round::{Load, Round};
use super::survey::TOO_MANY_QUESTIONS;
use super::{Caller, Manager};
use crate::context::Context;
use crate::cutover::Stage;
use crate::name::list;
use crate::{
    Cause, CauseKind, Message, Name, Protocol, RefusalKind, Reply, Request, State, TxId, TxStatus,
    Witness,
};

/// A Begin that waits for witnesses to connect.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct WaitingBegin {
    caller: Caller,
    protocol: Protocol,
    timeout: Duration,
    participants: Vec<Name>,
    until: Duration,
}

/// The longest that a TM takes to answer `request`.
pub(super) fn answer_within(request: &Request, cx: &Context) -> Duration {
    let timeouts = &cx.config.timeouts;
    match request {
        Request::Begin { .. } | Request::Join { .. } => timeouts.connect,
        Request::Commit { timeout, .. } => {
            timeout.unwrap_or(timeouts.transaction).min(timeouts.max_transaction) + timeouts.apply
        }
        Request::Status { wait, .. } if !wait.is_zero() => timeouts.max_transaction.min(*wait),
        Request::Status { .. } | Request::Abort { .. } | Request::Clear { .. } => timeouts.apply,
    }
}

/// Why `timeout` is not allowed, if it is not.
pub(super) fn bad_timeout(timeout: Option<Duration>, cx: &Context) -> Option<String> {
    let most = cx.config.timeouts.max_transaction;
    timeout.filter(|timeout| *timeout > most).map(|timeout| {
        format!("a timeout of {timeout:?} is over the limit of {most:?} (timeouts.max_transaction): ask for less, or raise the limit")
    })
}

impl Manager {
    /// Takes a client's request, and serves it here or passes it on to another TM.
    pub(crate) fn on_request(
        &mut self,
        token: u64,
        request: Request,
        witness: Option<&Witness>,
        cx: &mut Context,
    ) {
        let caller = Caller { token, via: None };
        if !cx.config.role.is_tm() {
            let message = format!("{} is a participant: send transactions to a TM", cx.me.name);
            // A client takes `Invalid` to mean that the id has not committed.
            let kind = request.id().map_or(RefusalKind::Invalid, |_| RefusalKind::Unavailable);
            return caller.answer(Reply::refused(kind, message), cx);
        }
        if let Some(request) = self.relay(token, request, cx) {
            self.serve(caller, request, witness, cx);
        }
    }

    /// Serves a request on this TM.
    pub(super) fn serve(
        &mut self,
        caller: Caller,
        request: Request,
        witness: Option<&Witness>,
        cx: &mut Context,
    ) {
        let until = cx.now + answer_within(&request, cx);
        let id = match request {
            Request::Begin { protocol, timeout, participants } => {
                if let Some(message) = bad_timeout(timeout, cx) {
                    return caller.answer(Reply::refused(RefusalKind::Invalid, message), cx);
                }
                let timeout = timeout.unwrap_or(cx.config.timeouts.max_transaction);
                let begin = WaitingBegin { caller, protocol, timeout, participants, until };
                return self.begin(begin, cx);
            }
            Request::Commit { id, .. }
            | Request::Join { id, .. }
            | Request::Abort { id, .. }
            | Request::Status { id, .. }
            | Request::Clear { id } => id,
        };
        // This run knows what it has issued. Any other id may have committed, whatever its date.
        if cx.is_unissued(id) {
            let message = format!("{} has issued no id {id}: check the id", cx.me.name);
            return caller.answer(Reply::refused(RefusalKind::Invalid, message), cx);
        }
        let clear = matches!(request, Request::Clear { .. });
        if clear {
            for peer in cx.links.iter().map(|link| link.peer).collect::<Vec<_>>() {
                cx.send(peer, Message::Clear { id });
            }
        }
        if !self.rounds.contains_key(&id) {
            if matches!(request, Request::Join { .. }) {
                return caller.answer(refuse_without_round(id, cx), cx);
            }
            if let Some(status) = self.answer_at_once(id, clear, witness, cx) {
                return caller.answer(Reply::Status(status), cx);
            }
            let mut round = Round::takeover(id, cx);
            round.is_only_a_question = true;
            self.insert(round);
        }
        let overloaded = self.in_flight >= cx.config.limits.in_flight;
        self.update(id, cx, |round, cx| match request {
            Request::Commit { work, timeout, .. } if round.load() == Load::Open => {
                round.close(caller, until, work, timeout, overloaded, cx);
            }
            Request::Status { wait, .. } if wait.is_zero() && round.has_news() => {
                caller.answer(Reply::Status(round.status(cx)), cx);
            }
            Request::Clear { .. } if round.outcome().is_none() => {
                caller.answer(Reply::Status(round.status(cx)), cx);
            }
            Request::Join { participant, key, .. } => {
                round.on_join(WaitingJoin { caller, participant, key, until }, cx);
            }
            Request::Abort { reason, .. } => {
                round.abort_on_request(&reason, cx);
                round.wait(caller, until, cx);
            }
            // This includes a Commit for an id that is closed. Its work is ignored.
            _ => round.wait(caller, until, cx),
        });
    }

    /// The answer about a transaction that has no round here: an outcome that this TM remembers, or why it
    /// will not ask the witnesses. `None` means that it must ask them.
    fn answer_at_once(
        &self,
        id: TxId,
        clear: bool,
        witness: Option<&Witness>,
        cx: &Context,
    ) -> Option<TxStatus> {
        if let Some((cause, _)) = self.aborts.get(&id) {
            return Some(TxStatus {
                cause: Some(cause.clone()),
                ..TxStatus::new(id, State::Aborted)
            });
        }
        if let Some(outcome) = witness.and_then(|witness| witness.outcome(id)) {
            return Some(TxStatus::new(id, outcome.into()));
        }
        let reason = if clear {
            // E4. A takeover could abort a transaction that its owner is about to commit.
            "this TM is not working on it: `assent status` asks its witnesses"
        } else if cx.is_too_far_ahead(id, id.stamp) {
            "it is dated in the future: check the id, and the TMs' clocks"
        } else if !self.has_room(Load::Branchless, cx)
            || 4 * self.branchless >= cx.config.limits.unsettled
        {
            // Q2. The rest of that allowance is left to the nodes that wait for a transaction.
            TOO_MANY_QUESTIONS
        } else {
            return None;
        };
        let cause = Some(Cause::new(cx.me.name, CauseKind::Unavailable, reason));
        Some(TxStatus { cause, ..TxStatus::new(id, State::Unknown) })
    }

    /// Issues an id, refuses to, or leaves the request waiting until the witnesses have the run's charter.
    fn begin(&mut self, begin: WaitingBegin, cx: &mut Context) {
        let issuing = !cx.draining && cx.start_issuing(begin.protocol);
        let config = &cx.config;
        let me = cx.me.name;
        let id = cx.next_id(begin.protocol);
        let missing = |name: &Name| !cx.can_rely_on(*name, id);
        let ready = issuing
            && match begin.protocol {
                Protocol::TwoPhase => Witnesses::of(id, None, cx)
                    .is_some_and(|witnesses| witnesses.have_quorum(|name| !missing(&name))),
                // If a participant stays away, the id is issued all the same. Commit then aborts with a
                // cause that names the participant.
                Protocol::ThreePhase => {
                    let mut witnesses = begin.participants.iter().chain([&me]);
                    cx.now >= begin.until || !witnesses.any(|n| config.has_log(*n) && missing(n))
                }
            };
        let reply = if cx.draining {
            Reply::refused(RefusalKind::Unavailable, format!("{me} is stopping: use another TM"))
        } else if self.open + self.begins.len() >= config.limits.open {
            let limit = config.limits.open;
            let message = format!("{limit} transactions are open (limits.open): try again later");
            Reply::refused(RefusalKind::Busy, message)
        } else if !self.has_room(Load::Open, cx) {
            let limit = config.limits.unsettled;
            let message =
                format!("{limit} transactions are unsettled (limits.unsettled): see `assent list`");
            Reply::refused(RefusalKind::Busy, message)
        } else if ready {
            let id = cx.issue(begin.protocol);
            self.insert(Round::open(id, cx.now + begin.timeout, cx));
            Reply::Begun(id)
        } else if cx.now < begin.until {
            return self.begins.push_back(begin);
        } else if matches!(cx.stage(), Stage::Paused | Stage::Cut) {
            let message =
                format!("{me} waits for every node to finish the upgrade: see `assent nodes`");
            Reply::refused(RefusalKind::Unavailable, message)
        } else {
            let is_absent =
                |name: &Name| if issuing { missing(name) } else { cx.links.named(*name).is_none() };
            let absent = list(config.witnesses.iter().copied().filter(is_absent));
            let message = format!("{me} cannot reach a majority of the witnesses: start {absent}");
            Reply::refused(RefusalKind::Unavailable, message)
        };
        begin.caller.answer(reply, cx);
    }

    /// Tries the waiting Begin requests again.
    pub(crate) fn retry_begins(&mut self, cx: &mut Context) {
        for begin in std::mem::take(&mut self.begins) {
            self.begin(begin, cx);
        }
    }
}
