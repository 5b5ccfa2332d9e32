//! Serving clients' requests.
//!
//! Begin issues an id. Every other request names one, and ends by reporting its status. If this TM has no
//! round for the id and does not remember its outcome, it must not guess: the transaction may have
//! committed elsewhere. It takes the transaction over, and so gets the answer from the witnesses.
//!
//! Every request is answered within a bounded time, if need be with `pending` or `unknown`.

use std::time::Duration;

use super::round::{Load, Round};
use super::{Caller, Manager};
use crate::context::Context;
use crate::name::list;
use crate::{Message, Name, Protocol, RefusalKind, Reply, Request, State, TxId, TxStatus, Witness};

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
        Request::Begin { .. } => timeouts.connect,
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
            return caller.answer(Reply::refused(RefusalKind::Invalid, message), cx);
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
            | Request::Abort { id }
            | Request::Status { id, .. }
            | Request::Clear { id } => id,
        };
        // Taking over an id from the future would need a ballot from the future. That would later lift
        // the witnesses' floor above every running transaction.
        if !cx.clock.observe(id.stamp, cx.config.timeouts.clock_skew) {
            let message = format!("{id} is dated in the future: check the id, and the TMs' clocks");
            return caller.answer(Reply::refused(RefusalKind::Invalid, message), cx);
        }
        if let Request::Clear { .. } = request {
            for peer in cx.links.iter().map(|link| link.peer).collect::<Vec<_>>() {
                cx.send(peer, Message::Clear { id });
            }
        }
        let known = self.rounds.contains_key(&id);
        if !known {
            if let Some(reply) = self.answer_at_once(id, witness, cx) {
                return caller.answer(reply, cx);
            }
            self.inquiries.push_back(cx.now);
            let mut round = Round::takeover(id, cx);
            round.refund_inquiry = true;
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
            Request::Abort { .. } => {
                round.abort_on_request(cx);
                round.wait(caller, until, cx);
            }
            // This includes a Commit for an id that is closed. Its work is ignored.
            _ => round.wait(caller, until, cx),
        });
    }

    /// The answer about a transaction that has no round here: an outcome that this TM remembers, or a
    /// refusal to start yet another takeover. `None` means that it must take over.
    fn answer_at_once(&self, id: TxId, witness: Option<&Witness>, cx: &Context) -> Option<Reply> {
        if let Some(cause) = self.aborts.get(&id) {
            let cause = Some(cause.clone());
            return Some(Reply::Status(TxStatus { cause, ..TxStatus::new(id, State::Aborted) }));
        }
        if let Some((outcome, _)) = witness.and_then(|witness| witness.settled(id)) {
            return Some(Reply::Status(TxStatus::new(id, outcome.into())));
        }
        let limits = &cx.config.limits;
        (self.inquiries.len() >= limits.inquiries || self.rounds.len() >= limits.unsettled).then(
            || {
                let message = "too many questions about transactions that this TM has no record of \
                           (limits.inquiries): ask again later, or ask another TM";
                Reply::refused(RefusalKind::Busy, message)
            },
        )
    }

    /// Issues an id, refuses to, or leaves the request waiting for witnesses. A witness abstains on ids
    /// that are older than its log, so an id that is issued before the witnesses start is of no use.
    fn begin(&mut self, begin: WaitingBegin, cx: &mut Context) {
        let config = &cx.config;
        let me = cx.me.name;
        let time = cx.clock.peek();
        let missing = |name: &Name| !cx.links.can_witness(*name, time);
        let ready = match begin.protocol {
            Protocol::TwoPhase => cx.links.majority(&config.witnesses, time),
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
        } else if self.rounds.len() >= config.limits.unsettled {
            let limit = config.limits.unsettled;
            let message =
                format!("{limit} transactions are unsettled (limits.unsettled): see `assent list`");
            Reply::refused(RefusalKind::Busy, message)
        } else if ready {
            let id = TxId::new(cx.clock.stamp(cx.me), begin.protocol);
            self.insert(Round::open(id, cx.now + begin.timeout, cx));
            Reply::Begun(id)
        } else if cx.now < begin.until {
            return self.begins.push_back(begin);
        } else {
            let absent = list(config.witnesses.iter().copied().filter(missing));
            let message = format!("{me} cannot reach a majority of the witnesses: start {absent}");
            Reply::refused(RefusalKind::Unavailable, message)
        };
        begin.caller.answer(reply, cx);
    }

    /// Tries the waiting Begin requests again.
    pub(super) fn retry_begins(&mut self, cx: &mut Context) {
        for begin in std::mem::take(&mut self.begins) {
            self.begin(begin, cx);
        }
    }
}
