//! Stray requests: about ids that are forgotten, another cluster's or made up, and an operator's.

use std::time::Duration;

use assent_core::{Input, Peer, Protocol, Request, Stamp, TxId};

use crate::clients::Action;
use crate::plan::{HOUR, MS, pick};
use crate::world::{Event, World};

impl World {
    /// Asks a few questions about ids that no client of this cluster is waiting for.
    pub(crate) fn ask_stray_questions(&mut self) {
        for _ in 0..self.rng.u8(1..6) {
            let Some((what, id)) = self.stray_id() else { continue };
            self.counts.note(what);
            let request = match self.rng.u8(..6) {
                0 => Request::abort(id),
                1 => Request::Commit { id, work: self.oracle.work(id), timeout: None },
                _ => Request::Status { id, wait: Duration::from_millis(90) },
            };
            // A Commit with no work would commit an open id without its client's work.
            if !matches!(&request, Request::Commit { work, .. } if work.is_empty()) {
                let delay = self.rng.u64(..20 * MS);
                self.after(delay, Event::Client(Action::Ask(None, request)));
            }
        }
    }

    fn stray_id(&mut self) -> Option<(&'static str, TxId)> {
        let kind = self.rng.u8(..6);
        if kind == 0 && self.plan.has_neighbour {
            let ids = self.neighbour().ids.clone();
            return Some(("questions: another cluster's id", self.rng.choice(ids)?));
        }
        let id = *self.rng.choice(&self.clients.issued)?;
        let protocol = pick(&mut self.rng, &[Protocol::TwoPhase, Protocol::ThreePhase]);
        let most = pick(&mut self.rng, &[20 * MS, 2000 * MS, HOUR]) as i64;
        let time = id.stamp().time.saturating_add_signed(self.rng.i64(-most..most));
        Some(match kind {
            1 => {
                let stamp = Stamp { time, incarnation: self.rng.u32(1 << 31..), ..id.stamp() };
                ("questions: an id of no run", TxId::new(stamp, protocol))
            }
            2 => {
                let id = TxId::new(Stamp { time, ..id.stamp() }, protocol);
                ("questions: an id that its run never issued", id)
            }
            _ => ("questions: an earlier id", id),
        })
    }

    /// Some transaction, most often a recent one.
    fn recent_id(&mut self) -> Option<TxId> {
        let issued = &self.clients.issued;
        let recent = &issued[issued.len().saturating_sub(pick(&mut self.rng, &[2, 40]))..];
        self.rng.choice(recent).copied()
    }

    /// Runs `assent clear`.
    pub(crate) fn clear(&mut self) {
        if let Some(id) = self.recent_id() {
            self.counts.note("faults: clear");
            self.after(0, Event::Client(Action::Ask(None, Request::Clear { id })));
        }
    }

    /// Runs `assent resolve` with the true outcome, for a transaction that may not need it.
    pub(crate) fn resolve(&mut self, run: Peer) {
        if let Some(id) = self.recent_id().filter(|id| self.oracle.outcome(*id).is_some())
            && !self.keeps_released_rule()
        {
            self.counts.note("faults: resolve");
            let outcome = self.oracle.on_resolved(id);
            self.after(0, Event::Input(run, Input::Resolve { id, outcome }));
        }
    }
}
