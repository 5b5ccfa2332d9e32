//! Services that join a transaction, and run their branch on a connection of their own.
//!
//! Such a service is outside the protocol's control. It may prepare late, twice or never, prepare something that
//! the participant cannot finish, repeat its Join, or die at any point.

use std::collections::BTreeSet;
use std::sync::Arc;

use assent_core::{
    BranchId, Input, JoinedBranch, Name, Outcome, Request, Templates, TxId, UnsettledState,
};

use crate::Rule;
use crate::clients::Action;
use crate::plan::{Chance, MS, pick};
use crate::world::{Event, World};

/// What a participant that can be joined announces. Its one statement tells the service its branch.
pub(crate) fn templates() -> Arc<Templates> {
    Arc::new(Templates { before: vec!["{branch}".into()], ..Templates::default() })
}

/// What a service's PREPARE leaves in the resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Prepared {
    Whole,
    /// A branch that lacks its marker, or that another role owns.
    Unfit,
}

impl World {
    /// Chooses which of `names` a transaction joins, each with a key. Some are asked for twice.
    pub(crate) fn plan_joins(&mut self, names: &[Name]) -> Vec<(Name, &'static str)> {
        if !self.plan.has_joins() || self.rng.u8(..3) == 0 {
            return Vec::new();
        }
        let mut names = names.to_vec();
        if self.rng.u8(..20) > 0 {
            names.retain(|name| self.plan.joinable.contains(name));
        }
        let count = if names.is_empty() { 0 } else { self.rng.u8(1..=3) };
        (0..count).map(|_| (pick(&mut self.rng, &names), pick(&mut self.rng, &["", "k"]))).collect()
    }

    /// Has a service ask for a branch, most often at the owner.
    pub(crate) fn join(&mut self, owner: usize, id: TxId, (participant, key): (Name, &str)) {
        let tm = (self.rng.u8(..4) > 0).then_some(owner);
        let request = Request::Join { id, participant, key: key.into() };
        let delay = self.latency(Chance(20));
        self.after(delay, Event::Client(Action::Ask(tm, request)));
    }

    /// The service has its statements, and starts to work.
    pub(crate) fn on_joined(&mut self, request: Option<Request>, joined: &JoinedBranch) {
        let number = joined.before.first().and_then(|sql| sql.parse().ok());
        let (Some(Request::Join { id, participant, key }), Some(number)) = (request, number) else {
            return self.oracle.fail(Rule::Answers, format!("{joined:?} fits no request"));
        };
        let branch = BranchId::new(id, number);
        let store = self.plan.store(self.host_named(participant)).expect("it is a participant");
        self.counts.note("joined branches");
        self.oracle.on_joined(participant, key, branch);
        let (what, prepared, delay) = match self.rng.u8(..20) {
            0 => return self.counts.note("services that never prepared"),
            1 | 2 => ("services that prepared late", Prepared::Whole, self.outage()),
            3 => ("services that prepared an unfit branch", Prepared::Unfit, MS),
            _ => ("services that prepared at once", Prepared::Whole, self.latency(Chance(0))),
        };
        self.counts.note(what);
        self.after(delay, Event::ServicePrepares { store, branch, prepared });
        // A released replica knows nothing of J8, so the manual has users upgrade them all.
        let is_upgraded = self.hosts.iter().all(|h| h.config.name != participant || !h.released);
        if prepared == Prepared::Whole && is_upgraded && self.rng.u8(..10) == 0 {
            self.counts.note("services that prepared twice");
            let delay = delay + self.outage();
            self.after(delay, Event::ServicePrepares { store, branch, prepared });
        }
    }

    /// Does what the report of a second prepare asks of an operator: rolls it back, and clears the damage. If it
    /// has made the evidence ambiguous (E1), the operator resolves the transaction too.
    pub(crate) fn repair_reruns(&mut self) {
        let mut repairs = BTreeSet::new();
        for process in self.hosts.iter().filter_map(|host| host.process.as_ref()) {
            for item in process.node.unsettled(None, usize::MAX) {
                let vetoed = process.node.look_up(item.id).vetoed;
                if self.oracle.has_rerun(item.id)
                    && (vetoed || item.state == UnsettledState::Damaged)
                {
                    repairs.insert((item.id, vetoed.then_some(process.run)));
                }
            }
        }
        for (id, vetoed) in repairs {
            self.stores.iter_mut().for_each(|store| store.roll_back_reruns(id));
            self.after(0, Event::Client(Action::Ask(None, Request::Clear { id })));
            if let Some(run) = vetoed {
                assert_eq!(
                    self.oracle.on_resolved(id),
                    Outcome::Commit,
                    "only a commit has reruns"
                );
                self.after(0, Event::Input(run, Input::Resolve { id, outcome: Outcome::Commit }));
            }
        }
    }
}
