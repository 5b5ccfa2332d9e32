//! Turns the core's events, replies and calls into log output, metrics, trace spans and the console's stories.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use assent_cluster::text::printable;
use assent_cluster::trace::{Part, Span, Tracer};
use assent_core::{
    Answer, BranchId, Call, Event, Message, Outcome, Peer, Reply, Run, State, TxId, Vote,
};
use assent_proto::v1::Traced;

use super::Metrics;
use super::metrics::Phase;
use crate::console::Tracker;
use crate::shared::Shared;

/// Watches what passes through the event loop. It has no effect on the protocol.
pub(crate) struct Observer {
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) tracer: Option<Tracer>,
    pub(crate) tracker: Tracker,
    /// When the event loop's present turn began.
    pub(crate) now: Instant,
    /// The run of the last new id that the metrics were told of, and the turn in which they were.
    noted: Option<(Run, Instant)>,
    /// The most entries that `calls` may hold.
    limit: usize,
    /// The span name and start time of each running call to the resource, for traced transactions.
    calls: BTreeMap<BranchId, (&'static str, SystemTime)>,
}

impl Observer {
    pub(crate) fn new(shared: &Shared) -> Observer {
        let limit = shared.cluster.settings().limits.unsettled;
        Observer {
            metrics: shared.metrics.clone(),
            tracer: shared.tracer.clone(),
            tracker: Tracker::new(shared.console.clone(), shared.me.name, limit),
            now: Instant::now(),
            noted: None,
            limit,
            calls: BTreeMap::new(),
        }
    }

    /// Notes an id that is new. One in each turn is enough to tell the ages of its run's ids by.
    fn note_new(&mut self, id: TxId) {
        if self.noted.replace((id.run(), self.now)) != self.noted {
            self.metrics.ages.note_new(id);
        }
    }

    pub(crate) fn event(&mut self, tx: TxId, event: &Event) {
        let end = |phase: Phase, took: Option<Duration>| {
            if let Some(took) = took {
                self.metrics.phases[phase as usize].observe(took.as_secs_f64());
            }
        };
        match event {
            Event::Begin(roster) => {
                self.note_new(tx);
                self.tracker.begin(tx, roster, self.now);
            }
            Event::Voted => end(Phase::Vote, self.tracker.voted(tx, self.now)),
            Event::Decided { outcome, takeover, cause } => {
                self.metrics.decided(*outcome, cause.as_ref().map(|cause| cause.kind), *takeover);
                let (began, took) =
                    self.tracker.decided(tx, *outcome, *takeover, cause.as_ref(), self.now);
                end(Phase::Decide, took);
                let outcome = State::from(*outcome).as_str();
                if let Some(tracer) = &self.tracer {
                    let part =
                        if *takeover && took.is_none() { Part::Takeover } else { Part::Round };
                    let began = SystemTime::now() - began.elapsed();
                    tracer.record(Span { id: tx, part, began, outcome });
                }
                if *takeover {
                    return tracing::info!(%tx, "took the transaction over: {outcome}");
                }
            }
            Event::Settled => end(Phase::Settle, self.tracker.settled(tx, self.now)),
            Event::Damaged(reason) => {
                return tracing::error!(%tx, "a branch is damaged: {}", printable(reason));
            }
            Event::Dropped(from, reason) => {
                return tracing::warn!(%tx, "dropped a message from {from}: {reason}");
            }
            _ => {}
        }
        tracing::debug!(%tx, "{event:?}");
    }

    /// Looks at a batch of messages from a peer. One new id in each is enough to tell ages by.
    pub(crate) fn messages(&mut self, from: Peer, messages: &[Message]) {
        messages.iter().for_each(|message| self.tracker.received(from.name, message, self.now));
        let starts_work = |m: &&Message| matches!(m, Message::Prepare(_) | Message::Propose { .. });
        let id = messages.iter().rfind(starts_work).and_then(Message::id);
        if let Some(id) = id.filter(|id| Run::from(id.stamp()) == Run::from(from)) {
            self.metrics.ages.note_new(id);
        }
    }

    /// Looks at a message to a peer. Returns what must go before it, so that the peer's spans join the caller's trace.
    /// The peer may be the owner, a branch, or a node that will take the transaction over.
    pub(crate) fn sending(&mut self, to: Peer, message: &Message) -> Option<Traced> {
        self.tracker.sent(to.name, message, self.now);
        let tracer = self.tracer.as_ref()?;
        let id = match message {
            Message::Relay { request, .. } => request.id(),
            Message::Prepare(_) | Message::Propose { .. } | Message::Report { .. } => message.id(),
            // A branch that is rolled back before Prepare has heard of no trace.
            Message::Finish { outcome: Outcome::Abort, .. } => message.id(),
            _ => None,
        }?;
        Some(Traced { id: Some(id.into()), traceparent: tracer.parent(id)?.to_string() })
    }

    pub(crate) fn reply(&mut self, reply: &Reply) {
        if let Reply::Begun(id) = reply {
            self.note_new(*id);
        }
        if let Reply::Refused(refusal) = reply {
            self.metrics.refused_request(refusal.kind);
        }
    }

    /// Starts a span for a call to the resource, if its transaction is traced.
    pub(crate) fn call(&mut self, call: &Call) {
        let Some(tracer) = &self.tracer else { return };
        let (branch, name) = match call {
            Call::Run { branch, .. } | Call::Prepare(branch) | Call::LookUp { branch, .. } => {
                (branch, "prepare")
            }
            Call::Commit { branch, .. } | Call::Confirm { branch, .. } => (branch, "apply"),
            Call::Abort(branch) => (branch, "roll back"),
            _ => return,
        };
        if tracer.samples(branch.tx) && self.calls.len() < self.limit {
            self.calls.insert(*branch, (name, SystemTime::now()));
        }
    }

    /// Ends the span of the call that the resource has answered.
    pub(crate) fn answer(&mut self, answer: &Answer) {
        let Some(tracer) = &self.tracer else { return };
        let (branch, outcome) = match answer {
            Answer::Voted(branch, Vote::Yes { .. }) => (branch, "yes"),
            Answer::Voted(branch, Vote::No(..)) => (branch, "no"),
            Answer::Ended(branch, Ok(_)) => (branch, "done"),
            Answer::Voted(branch, _) | Answer::Ended(branch, _) => (branch, "failed"),
            _ => return,
        };
        if let Some((name, began)) = self.calls.remove(branch) {
            tracer.record(Span { id: branch.tx, part: Part::Branch(name), began, outcome });
        }
    }
}
