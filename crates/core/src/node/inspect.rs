//! What a node shows of itself, for metrics and for the operator's commands. Nothing here changes it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use super::Node;
use crate::manager::Witnesses;
use crate::{Cutover, Name, Outcome, Role, Seat, TxId, Unsettled, UnsettledState};

/// How many rows of a listing to search for one id. Each TM issues at most one id in a microsecond, so
/// this is more than can share its time.
const NEARBY: usize = 256;

/// The sizes of a node's tables. All but `kept` are zero once every transaction is over and forgotten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tables {
    /// Ids that this TM has issued and that are still open.
    pub open: usize,
    /// The other transactions for which this node runs a round.
    pub rounds: usize,
    /// Witness records that are not settled.
    pub witnessed: usize,
    /// Branches that are not settled.
    pub branches: usize,
    /// Branches that have voted and await the outcome.
    pub in_doubt: usize,
    /// Transactions known to be damaged.
    pub damaged: usize,
    /// Settled outcomes that the witness retains.
    pub retained: usize,
    /// Outcomes that the witness keeps for good.
    pub kept: usize,
    /// Everything else: finished ids, waiting requests, held messages and timers.
    pub other: usize,
    /// The oldest of `rounds` and `witnessed`.
    pub oldest_unsettled: Option<TxId>,
    /// The oldest of `in_doubt`.
    pub oldest_in_doubt: Option<TxId>,
    /// The oldest of `damaged`.
    pub oldest_damaged: Option<TxId>,
}

/// What one node knows of one transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lookup {
    /// Its outcome, if this node has seen that decided.
    pub outcome: Option<Outcome>,
    /// Its row in this node's listing, unless it is settled or unknown here.
    pub unsettled: Option<Unsettled>,
    /// The state of this participant's own branch, if it has one.
    pub branch: Option<UnsettledState>,
    /// What this witness last accepted. It may or may not have been decided.
    pub accepted: Option<Outcome>,
    /// Its participants, if this node has its roster.
    pub participants: Vec<Name>,
    /// Whether this node is linked to enough witnesses to decide it. Only those count whose logs the
    /// id's charter names.
    pub decidable: bool,
    /// Whether a branch has committed although the witnesses have no record of that (E1). They cannot
    /// decide it then, however many are linked.
    pub vetoed: bool,
}

impl Node {
    /// The sizes of the tables.
    pub fn tables(&self) -> Tables {
        let mut tables = Tables {
            other: self.cx.held() + self.cx.inquiries.len() + self.report_timers.len(),
            ..Tables::default()
        };
        self.manager.count(&mut tables);
        if let Some(witness) = &self.witness {
            tables.witnessed = witness.unsettled_count();
            tables.retained = witness.retained_count();
            tables.kept = witness.kept_count();
            let oldest = witness.unsettled.keys().next().copied();
            tables.oldest_unsettled = oldest.into_iter().chain(tables.oldest_unsettled).min();
        }
        if let Some(participant) = &self.participant {
            participant.count(&mut tables);
        }
        tables
    }

    /// The first `limit` unsettled transactions after `after`, in the order of their ids.
    pub fn unsettled(&self, after: Option<TxId>, limit: usize) -> Vec<Unsettled> {
        let mut all = BTreeMap::new();
        let range = (after.map_or(Unbounded, Excluded), Unbounded);
        let entries = self.witness.iter().flat_map(|witness| witness.unsettled.range(range));
        for (&id, _) in entries.take(limit) {
            all.insert(
                id,
                Unsettled { id, state: UnsettledState::Witnessed, awaiting: vec![], error: None },
            );
        }
        let branches = self.participant.iter().flat_map(|p| p.unsettled(after, limit));
        for mut item in branches.chain(self.manager.unsettled(after, limit, &self.cx)) {
            if item.state == UnsettledState::Prepared && self.is_precommitted(item.id) {
                item.state = UnsettledState::Precommitted;
            }
            all.insert(item.id, item);
        }
        all.into_values().take(limit).collect()
    }

    /// Whether this node is working to finish `id`, as its owner or in a takeover.
    pub fn has_round(&self, id: TxId) -> bool {
        self.manager.has_round(id)
    }

    /// The witnesses that this node's unfinished transactions may still need, by their charters.
    pub fn needed_witnesses(&self) -> Vec<Seat> {
        let mut series = BTreeSet::new();
        let mut seats = BTreeMap::new();
        for id in self.manager.under_way().chain(self.awaited()) {
            if let Some(charter) = self.cx.registry.charter(id)
                && series.insert((id.run(), id.protocol))
            {
                seats.extend(charter.seats_for(id).map(|seat| (seat.name, seat.clone())));
            }
        }
        seats.into_values().collect()
    }

    /// Whether some charter makes the named node a witness in this role, so that it may have business with this node
    /// although the cluster file does not list it.
    pub fn knows_as_witness(&self, name: Name, role: Role) -> bool {
        self.cx.registry.mentions(name, role)
    }

    /// The name, role and address of every node that some charter makes a witness. A TM counts as a backup.
    pub fn known_witnesses(&self) -> BTreeSet<(Name, Role, String)> {
        let mut known = BTreeSet::new();
        for charter in self.cx.registry.lists() {
            for Seat { name, address, .. } in charter.seats().filter(|s| !s.address.is_empty()) {
                let role = if charter.has_tm(*name) { Role::Backup } else { Role::Participant };
                known.insert((*name, role, address.clone()));
            }
        }
        known
    }

    /// Whether this TM's present run has published a charter.
    pub fn is_chartered(&self) -> bool {
        self.cx.registry.of_run(self.cx.me.into()).is_some()
    }

    /// How far the cutover has come, if the cluster has ever run under the released rule.
    pub fn cutover(&self) -> Option<&Cutover> {
        self.cx.registry.cutover.as_ref()
    }

    /// The nodes that the cutover waits for, as far as this node can see.
    pub fn awaited_by_cutover(&self) -> Vec<Name> {
        self.cutover.awaited(&self.cx)
    }

    /// Whether this node, as a 3PC witness, has accepted a commit of `id`.
    fn is_precommitted(&self, id: TxId) -> bool {
        let entry = self.witness.as_ref().and_then(|witness| witness.unsettled.get(&id));
        let accepted = entry.and_then(|entry| entry.accepted.as_ref());
        id.is_three_phase()
            && accepted.is_some_and(|(_, decision)| decision.outcome() == Outcome::Commit)
    }

    /// What this node knows of `id`. Unlike a Status, this starts no takeover.
    pub fn look_up(&self, id: TxId) -> Lookup {
        let cx = &self.cx;
        let entry = self.witness.as_ref().and_then(|witness| witness.unsettled.get(&id));
        let settled = self.witness.as_ref().and_then(|witness| witness.outcome(id));
        let roster = (entry.and_then(|entry| entry.roster.clone()))
            .or_else(|| self.participant.as_ref()?.waiting(id, cx).roster)
            .or_else(|| self.manager.roster(id));
        let vetoed = self.manager.is_vetoed(id);
        let decidable = !vetoed
            && Witnesses::of(id, roster.as_deref(), cx)
                .is_some_and(|witnesses| witnesses.have_quorum(|name| cx.can_witness(name, id)));
        let here = |items: Vec<Unsettled>| items.into_iter().find(|item| item.id == id);
        let before = Some(id.just_before());
        let branch = self.participant.as_ref().and_then(|p| here(p.unsettled(before, NEARBY)));
        Lookup {
            outcome: (settled.or_else(|| self.manager.outcome(id)))
                .or_else(|| self.participant.as_ref()?.outcome(id)),
            unsettled: here(self.unsettled(before, NEARBY)),
            branch: branch.map(|branch| branch.state),
            accepted: entry.and_then(|entry| Some(entry.accepted.as_ref()?.1.outcome())),
            participants: roster.iter().flat_map(|r| &r.branches).map(|b| b.participant).collect(),
            decidable,
            vetoed,
        }
    }
}
