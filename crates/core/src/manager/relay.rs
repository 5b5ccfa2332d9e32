//! Passing a client's request on to the TM that should serve it, so that a client can use any TM.
//!
//! A request about an id goes to the id's owner, a backup passes Begin on to a coordinator, and a TM that
//! has stepped aside passes it on to a better one. This only avoids needless takeovers and aborts.
//! If the other TM does not answer, the request is served here, which is safe
//! even if that TM has served it too: only the owner can run a transaction's work, and only once.

use std::time::Duration;

use super::requests::answer_within;
use super::{Caller, Manager};
use crate::context::Context;
use crate::{Message, Peer, RefusalKind, Reply, Request, Role, Witness};

/// A request that was passed on, and has not been answered.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Relay {
    to: Peer,
    request: Request,
    /// When to stop waiting, and serve it here.
    until: Duration,
}

impl Manager {
    /// Relays the request, or gives it back to be served here.
    pub(super) fn relay(
        &mut self,
        token: u64,
        request: Request,
        cx: &mut Context,
    ) -> Option<Request> {
        let better = self.defer_to.and_then(|tm| cx.links.named(tm));
        let to = match request.id() {
            Some(id) if self.rounds.contains_key(&id) => None,
            Some(id) => cx.links.author(id.stamp),
            None if better.is_some() => better.map(|link| link.peer),
            None if cx.config.role == Role::Backup => {
                let listed = cx.links.iter().filter(|link| cx.config.tms.contains(&link.peer.name));
                listed.filter(|link| link.role == Role::Coordinator).map(|link| link.peer).next()
            }
            None => None,
        };
        // A released TM would take a Join for a malformed message, and close the link.
        let is_join = matches!(request, Request::Join { .. });
        let cannot_read = |to: Peer| is_join && cx.links.get(to).is_some_and(|link| link.released);
        let Some(to) = to.filter(|to| *to != cx.me && !cannot_read(*to)) else {
            return Some(request);
        };
        if self.relays.len() >= cx.config.limits.in_flight {
            let message =
                format!("too many requests to pass on (limits.in_flight): ask {}", to.name);
            Caller { token, via: None }.answer(Reply::refused(RefusalKind::Busy, message), cx);
            return None;
        }
        let until = cx.now + answer_within(&request, cx) + cx.config.timeouts.retry;
        cx.send(to, Message::Relay { token, request: request.clone() });
        self.relays.insert(token, Relay { to, request, until });
        None
    }

    /// Gives the other TM's reply to the client, unless it says that it cannot serve the request.
    pub(super) fn on_relayed(
        &mut self,
        from: Peer,
        token: u64,
        reply: Reply,
        witness: Option<&Witness>,
        cx: &mut Context,
    ) {
        let answered = self.relays.get(&token).is_some_and(|relay| relay.to == from);
        let Some(relay) = answered.then(|| self.relays.remove(&token)).flatten() else { return };
        let caller = Caller { token, via: None };
        let needs_owner = matches!(relay.request, Request::Join { .. });
        match reply {
            Reply::Refused(refusal) if refusal.kind == RefusalKind::Unavailable && !needs_owner => {
                self.serve(caller, relay.request, witness, cx);
            }
            reply => caller.answer(reply, cx),
        }
    }

    /// Serves here the requests whose TM has gone, or has not answered.
    pub(super) fn recall_relays(&mut self, witness: Option<&Witness>, cx: &mut Context) {
        let lost = |relay: &Relay| relay.until <= cx.now || !cx.links.has(relay.to);
        let tokens = self.relays.iter().filter(|(_, relay)| lost(relay)).map(|(token, _)| *token);
        for token in tokens.collect::<Vec<_>>() {
            if let Some(relay) = self.relays.remove(&token) {
                self.serve(Caller { token, via: None }, relay.request, witness, cx);
            }
        }
    }
}
