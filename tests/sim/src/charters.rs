//! What the oracle knows of who may decide each id. It reads charters as they are logged and sent.

use std::collections::BTreeMap;

use assent_core::{Charter, LogId, Name, Protocol, Roster, Run, Seat, TxId};

/// A log that might vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Voter {
    pub(crate) name: Name,
    pub(crate) log: LogId,
    pub(crate) birth: u64,
}

#[derive(Default)]
pub(crate) struct Charters {
    /// For each run, the fullest copy.
    of_run: BTreeMap<Run, Charter>,
    /// The witnesses of the ids that have no charter, if the cluster began under the released rule.
    pub(crate) released: Option<Charter>,
}

impl Charters {
    /// Takes a copy of a run's charter. Returns whether it differs from the others only by blanks (C1).
    pub(crate) fn learn(&mut self, run: Run, copy: &Charter) -> bool {
        let known = self.of_run.entry(run).or_insert_with(|| copy.clone());
        let seats = known.two_phase.iter_mut().chain(&mut known.participants);
        seats.zip(copy.seats()).for_each(|(known, seat)| known.log = known.log.or(seat.log));
        let agrees = |(known, seat): (&Seat, &Seat)| {
            known.name == seat.name && seat.log.is_none_or(|log| known.log == Some(log))
        };
        known.seats().count() == copy.seats().count() && known.seats().zip(copy.seats()).all(agrees)
    }

    pub(crate) fn adopt(&mut self, other: Charters) {
        self.of_run.extend(other.of_run);
    }

    pub(crate) fn is_chartered(&self, id: TxId) -> bool {
        self.of_run.contains_key(&id.run())
    }

    fn of(&self, id: TxId) -> Option<&Charter> {
        self.of_run.get(&id.run()).or(self.released.as_ref())
    }

    /// Whether one of `voters` is the log of the named node that may vote on `id`.
    pub(crate) fn counts(&self, id: TxId, name: Name, voters: &[Voter]) -> bool {
        let Some(seat) = self.of(id).and_then(|charter| charter.seat(name)) else { return false };
        voters.iter().filter(|voter| voter.name == name).any(|voter| match self.is_chartered(id) {
            true => seat.log == Some(voter.log),
            false => voter.birth < id.stamp().time,
        })
    }

    /// Whether `voters` are enough to decide `id`. Under 3PC, whoever lacks the roster needs them to include
    /// every participant in the charter.
    pub(crate) fn is_quorum(&self, id: TxId, roster: Option<&Roster>, voters: &[Voter]) -> bool {
        let Some(charter) = self.of(id) else { return false };
        let names = |seats: &[Seat]| seats.iter().map(|seat| seat.name).collect::<Vec<_>>();
        let votes = |names: &[Name]| names.iter().filter(|n| self.counts(id, **n, voters)).count();
        let majority = |names: &[Name]| 2 * votes(names) > names.len();
        match (id.protocol(), roster) {
            (Protocol::ThreePhase, Some(roster)) => majority(&roster.witnesses),
            (Protocol::ThreePhase, None) => {
                let all = names(&charter.participants);
                !all.is_empty() && votes(&all) == all.len()
            }
            _ => majority(&names(&charter.two_phase)),
        }
    }
}
