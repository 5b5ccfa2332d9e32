//! A node's Prometheus metrics. `docs/monitoring.md` lists them.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use assent_core::{CauseKind, Outcome, RefusalKind, State, Tables, TxId};
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::Ages;
use crate::health::{Trouble, Troubles};

type Labels<const N: usize> = [(&'static str, &'static str); N];

/// Creates a histogram of durations, with buckets from 50 µs to 26 s.
fn seconds() -> Histogram {
    Histogram::new(exponential_buckets(0.00005, 2.0, 20))
}

/// A histogram of how long syncs take. All of a node's logs report to the same one.
#[derive(Clone, Debug)]
pub(crate) struct SyncTimer(Histogram);

impl Default for SyncTimer {
    fn default() -> Self {
        SyncTimer(seconds())
    }
}

impl SyncTimer {
    pub(crate) fn record(&self, time: Duration) {
        self.0.observe(time.as_secs_f64());
    }
}

/// A phase of a transaction, as its owner times it. The value is an index into `Metrics::phases`.
#[derive(Clone, Copy)]
pub(super) enum Phase {
    /// From sending Prepare until the votes are in.
    Vote,
    /// From then until the outcome is decided.
    Decide,
    /// From then until the transaction is settled.
    Settle,
}

/// A node's counters and histograms. Gauges are not stored, but computed for each scrape.
pub(crate) struct Metrics {
    registry: Registry,
    outcomes: Family<Labels<2>, Counter>,
    refusals: Family<Labels<1>, Counter>,
    commits: Counter,
    takeovers: Counter,
    pub(crate) resolutions: Counter,
    /// One histogram for each [`Phase`].
    pub(super) phases: [Histogram; 3],
    pub(crate) ages: Ages,
}

impl Metrics {
    pub(crate) fn new(sync: &SyncTimer, ages: Ages) -> Metrics {
        let mut registry = Registry::with_prefix("assent");
        let outcomes = Family::<Labels<2>, Counter>::default();
        let refusals = Family::<Labels<1>, Counter>::default();
        let takeovers = Counter::default();
        let resolutions = Counter::default();
        let phases = Family::<Labels<1>, Histogram>::new_with_constructor(seconds);
        registry.register("outcomes", "Outcomes that this node decided", outcomes.clone());
        registry.register("refusals", "Requests that started nothing", refusals.clone());
        registry.register("takeovers", "Outcomes decided by a takeover", takeovers.clone());
        registry.register("resolutions", "Outcomes imposed by an operator", resolutions.clone());
        registry.register("phase_seconds", "Time of each phase, on its owner", phases.clone());
        registry.register("sync_seconds", "Time of a write and its sync", sync.0.clone());
        let phase = |name| phases.get_or_create(&[("phase", name)]).clone();
        // Create each series now, at zero. If a series first appeared with the value 1,
        // Prometheus's `rate` would miss that first event.
        for reason in ["rejected", "invalid", "conflict", "timeout", "unavailable", "requested"] {
            drop(outcomes.get_or_create(&[("outcome", "aborted"), ("reason", reason)]));
        }
        for reason in
            ["invalid", "busy", "unavailable", "connections", "unauthenticated", "forbidden"]
        {
            drop(refusals.get_or_create(&[("reason", reason)]));
        }
        let commits = outcomes.get_or_create(&[("outcome", "committed"), ("reason", "")]).clone();
        Metrics {
            phases: ["vote", "decide", "settle"].map(phase),
            registry,
            outcomes,
            refusals,
            commits,
            takeovers,
            resolutions,
            ages,
        }
    }

    pub(super) fn decided(&self, outcome: Outcome, reason: Option<CauseKind>, takeover: bool) {
        if outcome == Outcome::Commit {
            self.commits.inc();
        } else {
            let outcome = State::from(outcome).as_str();
            let reason = reason.map_or("", |r| r.as_str());
            self.outcomes.get_or_create(&[("outcome", outcome), ("reason", reason)]).inc();
        }
        self.takeovers.inc_by(takeover.into());
    }

    pub(crate) fn refused(&self, reason: &'static str) {
        self.refusals.get_or_create(&[("reason", reason)]).inc();
    }

    pub(crate) fn refused_request(&self, kind: RefusalKind) {
        self.refused(match kind {
            RefusalKind::Invalid | RefusalKind::Closed => "invalid",
            RefusalKind::Busy => "busy",
            RefusalKind::Unavailable => "unavailable",
        });
    }

    /// Renders all metrics as OpenMetrics text. `peers` says of each peer whether it is linked, and
    /// `more` gives further gauges as name, help text and value.
    pub(crate) fn render(
        &self,
        tables: &Tables,
        peers: &[(String, bool)],
        troubles: &Troubles,
        more: &[(&str, &str, f64)],
    ) -> String {
        let age = |id: Option<TxId>| id.map_or(0.0, |id| self.ages.of(id).as_secs_f64());
        let unsettled = tables.rounds.max(tables.witnessed);
        let gauges = [
            ("open", "Ids that await their commit", tables.open as f64),
            ("unsettled", "Transactions driven or witnessed, and not settled", unsettled as f64),
            ("unsettled_age_seconds", "Age of the oldest of those", age(tables.oldest_unsettled)),
            ("in_doubt", "Branches that have voted and await the outcome", tables.in_doubt as f64),
            ("in_doubt_age_seconds", "Age of the oldest of those", age(tables.oldest_in_doubt)),
            ("damaged", "Transactions that ended against their outcome", tables.damaged as f64),
            ("damaged_age_seconds", "Age of the oldest of those", age(tables.oldest_damaged)),
            ("retained", "Settled outcomes that this witness keeps", tables.retained as f64),
            ("kept", "Outcomes that this witness keeps for good", tables.kept as f64),
        ];
        let mut now = Registry::with_prefix("assent");
        for (name, help, value) in gauges.iter().chain(more) {
            let gauge = Gauge::<f64, AtomicU64>::default();
            gauge.set(*value);
            now.register(*name, *help, gauge);
        }
        // A node's name has no characters that would need escaping in a label.
        let up = Family::<[(&'static str, String); 1], Gauge>::default();
        for (name, is_up) in peers {
            up.get_or_create(&[("peer", name.clone())]).set((*is_up).into());
        }
        now.register("peer_up", "Whether this node has a stream to the peer", up);
        let kinds = Family::<Labels<1>, Gauge>::default();
        for trouble in Trouble::ALL {
            kinds
                .get_or_create(&[("kind", trouble.label())])
                .set(troubles.contains_key(&trouble).into());
        }
        now.register("trouble", "Whether the node has this kind of trouble", kinds);
        let mut text = String::new();
        for registry in [&self.registry, &now] {
            let _ = encode_registry(&mut text, registry);
        }
        text + "# EOF\n"
    }
}
