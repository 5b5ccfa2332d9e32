//! Turns the core's events, replies and calls into log output, metrics and trace spans.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use assent_cluster::text::printable;
use assent_cluster::trace::{Part, Span, Tracer};
use assent_core::{Answer, BranchId, Call, Event, Message, Peer, Reply, Run, State, TxId, Vote};

use super::Metrics;
use super::metrics::Phase;

/// When a round and its current phase began, on the event loop's monotonic clock.
struct RoundTimes {
    prepare_sent: Duration,
    phase_began: Duration,
}

/// Watches what passes through the event loop. It has no effect on the protocol.
pub(crate) struct Observer {
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) tracer: Option<Tracer>,
    /// The most entries that `rounds` or `calls` may hold.
    limit: usize,
    /// The times of each running transaction that this node owns.
    rounds: BTreeMap<TxId, RoundTimes>,
    /// The span name and start time of each running call to the resource, for traced transactions.
    calls: BTreeMap<BranchId, (&'static str, SystemTime)>,
}

impl Observer {
    pub(crate) fn new(metrics: Arc<Metrics>, tracer: Option<Tracer>, limit: usize) -> Observer {
        Observer { metrics, tracer, limit, rounds: BTreeMap::new(), calls: BTreeMap::new() }
    }

    /// Records the end of a phase of `tx`, and returns the time since its Prepare was sent. Returns
    /// `None` if this node is not timing `tx`.
    fn end_phase(&mut self, tx: TxId, phase: Phase, now: Duration) -> Option<Duration> {
        let times = self.rounds.get_mut(&tx)?;
        let began = std::mem::replace(&mut times.phase_began, now);
        self.metrics.phases[phase as usize].observe((now - began).as_secs_f64());
        Some(now - times.prepare_sent)
    }

    pub(crate) fn event(&mut self, tx: TxId, event: &Event, now: Duration) {
        match event {
            Event::Begin(_) => {
                self.metrics.ages.note_new(tx);
                self.rounds.insert(tx, RoundTimes { prepare_sent: now, phase_began: now });
                // If another node finishes a round, no event may come to remove its entry. Drop the
                // oldest, so that such entries cannot pile up.
                if self.rounds.len() > self.limit {
                    self.rounds.pop_first();
                }
            }
            Event::Voted => _ = self.end_phase(tx, Phase::Vote, now),
            Event::Decided { outcome, takeover, cause } => {
                self.metrics.decided(*outcome, cause.as_ref().map(|cause| cause.kind), *takeover);
                let outcome = State::from(*outcome).as_str();
                let took = self.end_phase(tx, Phase::Decide, now);
                if let Some(tracer) = &self.tracer {
                    let part =
                        if *takeover && took.is_none() { Part::Takeover } else { Part::Round };
                    let began = SystemTime::now() - took.unwrap_or_default();
                    tracer.record(Span { id: tx, part, began, outcome });
                }
                if *takeover {
                    return tracing::info!(%tx, "took the transaction over: {outcome}");
                }
            }
            Event::Settled => {
                self.end_phase(tx, Phase::Settle, now);
                self.rounds.remove(&tx);
            }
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
    pub(crate) fn messages(&self, from: Peer, messages: &[Message]) {
        let starts_work = |m: &&Message| matches!(m, Message::Prepare(_) | Message::Propose { .. });
        let id = messages.iter().rfind(starts_work).and_then(Message::id);
        if let Some(id) = id.filter(|id| Run::from(id.stamp()) == Run::from(from)) {
            self.metrics.ages.note_new(id);
        }
    }

    pub(crate) fn reply(&self, reply: &Reply) {
        if let Reply::Begun(id) = reply {
            self.metrics.ages.note_new(*id);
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
