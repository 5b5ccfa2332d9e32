//! Turns what the core does into log lines, metrics and spans.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use assent_cluster::text::printable;
use assent_cluster::trace::{Part, Span, Tracer};
use assent_core::{Answer, BranchId, Call, Event, RefusalKind, Reply, State, TxId, Vote};

use super::Metrics;

pub(crate) struct Observer {
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) tracer: Option<Tracer>,
    /// The most entries that either table holds.
    limit: usize,
    /// For each of this owner's transactions: when it sent Prepare, and when its phase began.
    rounds: BTreeMap<TxId, (Duration, Duration)>,
    /// The resource's running calls, for traced transactions.
    calls: BTreeMap<BranchId, (&'static str, SystemTime)>,
}

impl Observer {
    pub(crate) fn new(metrics: Arc<Metrics>, tracer: Option<Tracer>, limit: usize) -> Observer {
        Observer { metrics, tracer, limit, rounds: BTreeMap::new(), calls: BTreeMap::new() }
    }

    /// Ends a phase of `tx`, and returns the time since its Prepare.
    fn lap(&mut self, tx: TxId, phase: usize, now: Duration) -> Option<Duration> {
        let (prepared, last) = self.rounds.get_mut(&tx)?;
        self.metrics.phases[phase].observe((now - std::mem::replace(last, now)).as_secs_f64());
        Some(now - *prepared)
    }

    pub(crate) fn event(&mut self, tx: TxId, event: &Event, now: Duration) {
        match event {
            Event::Begin(_) => {
                self.rounds.insert(tx, (now, now));
                // A round that another node finishes may end here with no event.
                if self.rounds.len() > self.limit {
                    self.rounds.pop_first();
                }
            }
            Event::Voted => _ = self.lap(tx, 0, now),
            Event::Decided { outcome, takeover, cause } => {
                self.metrics.decided(*outcome, cause.as_ref().map(|cause| cause.kind), *takeover);
                let outcome = State::from(*outcome).as_str();
                let took = self.lap(tx, 1, now);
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
                self.lap(tx, 2, now);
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

    pub(crate) fn reply(&self, reply: &Reply) {
        if let Reply::Refused(refusal) = reply {
            self.metrics.refused(match refusal.kind {
                RefusalKind::Invalid => "invalid",
                RefusalKind::Busy => "busy",
                RefusalKind::Unavailable => "unavailable",
            });
        }
    }

    pub(crate) fn call(&mut self, call: &Call) {
        let Some(tracer) = &self.tracer else { return };
        let (branch, name) = match call {
            Call::Run { branch, .. } | Call::Prepare(branch) => (branch, "prepare"),
            Call::Commit { branch, .. } => (branch, "apply"),
            Call::Abort(branch) => (branch, "roll back"),
            _ => return,
        };
        if tracer.samples(branch.tx) && self.calls.len() < self.limit {
            self.calls.insert(*branch, (name, SystemTime::now()));
        }
    }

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
