//! The witness: rules W1 to W3, and forgetting.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::id_map::IdMap;
use crate::stamp::micros;
use crate::{Decision, Effect, Event, Message, Outcome, Peer, Point, Promise, Roster, Stamp, TxId};

/// A change to a [`Witness`]. The log stores these by position: add variants only at the end.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Record {
    /// The log abstains on ids up to this time.
    Born(u64),
    /// The lists of a 3PC transaction.
    Enrolled { id: TxId, roster: Arc<Roster> },
    /// A promise (W1).
    Promised { id: TxId, ballot: Stamp },
    /// An acceptance (W2).
    Accepted { id: TxId, ballot: Stamp, decision: Decision },
    /// The transaction is settled, and `ballot` is its highest.
    Settled { id: TxId, outcome: Outcome, ballot: Stamp },
    /// Settled records up to this ballot are forgotten.
    Floor(Stamp),
    /// In a snapshot: settled ids from the same run of a TM as `first`, packed.
    Retained { first: TxId, gaps: Vec<u64> },
}

impl Record {
    /// The ids and fates in a [`Record::Retained`].
    pub fn unpack(first: TxId, gaps: &[u64]) -> impl Iterator<Item = (TxId, Outcome)> {
        crate::id_map::unpack_piece(first, gaps)
    }

    /// Whether a message may depend on the record. Losing a `Settled` or a `Floor` only makes the
    /// witness remember more than it needs to.
    pub(crate) fn is_urgent(&self) -> bool {
        !matches!(self, Record::Settled { .. } | Record::Floor(_))
    }
}

/// What a witness knows of an unsettled transaction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Entry {
    /// `None` while only the roster is known, so that the floor still applies (W3).
    pub(crate) promised: Option<Stamp>,
    pub(crate) accepted: Option<(Stamp, Decision)>,
    pub(crate) roster: Option<Arc<Roster>>,
}

/// A witness's durable state: the result of applying its log's records in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Witness {
    birth: u64,
    floor: Stamp,
    pub(crate) unsettled: BTreeMap<TxId, Entry>,
    /// Settled with no ballot but the first, as almost all are.
    settled: IdMap,
    /// Settled after a takeover, with the highest ballot.
    taken_over: BTreeMap<TxId, (Outcome, Stamp)>,
}

impl Witness {
    /// Applies one record.
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Born(birth) => self.birth = birth,
            Record::Enrolled { id, roster } => {
                self.unsettled.entry(id).or_default().roster = Some(roster);
            }
            Record::Promised { id, ballot } => {
                self.unsettled.entry(id).or_default().promised = Some(ballot);
            }
            Record::Accepted { id, ballot, decision } => {
                let entry = self.unsettled.entry(id).or_default();
                entry.promised = Some(ballot);
                entry.accepted = Some((ballot, decision));
            }
            Record::Settled { id, outcome, ballot } => {
                self.unsettled.remove(&id);
                if ballot > id.stamp {
                    self.taken_over.insert(id, (outcome, ballot));
                } else {
                    self.settled.insert(id, outcome);
                }
            }
            Record::Floor(floor) => {
                self.floor = self.floor.max(floor);
                self.settled.remove_until(floor);
                self.taken_over.retain(|_, (_, ballot)| *ballot > floor);
            }
            Record::Retained { first, gaps } => self.settled.import(first, &gaps),
        }
    }

    /// Gives records that rebuild this state.
    pub fn snapshot(&self, mut write: impl FnMut(Record)) {
        write(Record::Born(self.birth));
        write(Record::Floor(self.floor));
        self.settled.export(|first, gaps| write(Record::Retained { first, gaps }));
        for (&id, &(outcome, ballot)) in &self.taken_over {
            write(Record::Settled { id, outcome, ballot });
        }
        for (&id, entry) in &self.unsettled {
            if let Some(roster) = entry.roster.clone() {
                write(Record::Enrolled { id, roster });
            }
            if let Some((ballot, decision)) = entry.accepted.clone() {
                write(Record::Accepted { id, ballot, decision });
            }
            if let Some(ballot) = entry.promised {
                write(Record::Promised { id, ballot });
            }
        }
    }

    /// The time up to which this witness abstains.
    pub fn birth(&self) -> u64 {
        self.birth
    }

    /// The highest ballot that it has forgotten.
    pub fn floor(&self) -> Stamp {
        self.floor
    }

    /// How many transactions it has an unsettled record of.
    pub fn unsettled_count(&self) -> usize {
        self.unsettled.len()
    }

    /// How many settled outcomes it retains.
    pub fn retained_count(&self) -> usize {
        self.settled.len() + self.taken_over.len()
    }

    /// The fate and highest ballot of a settled transaction that is not yet forgotten.
    pub(crate) fn settled(&self, id: TxId) -> Option<(Outcome, Stamp)> {
        let first_round = self.settled.get(id).map(|outcome| (outcome, id.stamp));
        first_round.or_else(|| self.taken_over.get(&id).copied())
    }

    fn log(&mut self, record: Record, cx: &mut Context) {
        cx.append(record.clone());
        self.apply(record);
    }

    /// The answer that a witness gives in place of a promise or an acceptance, if any.
    fn rejection(&self, id: TxId, ballot: Stamp, repeat: bool, holds: bool) -> Option<Message> {
        // A settled record promises nothing: a late question's ballot would become the floor.
        if let Some((outcome, ballot)) = self.settled(id) {
            return Some(Message::Settled { id, outcome, ballot });
        }
        // An earlier log under this name may have promised or accepted anything for such an id.
        if id.stamp.time <= self.birth {
            return Some(Message::Abstained { id, ballot, birth: self.birth, holds });
        }
        let (promised, granted) = match self.unsettled.get(&id).and_then(|entry| entry.promised) {
            Some(promised) => (promised, ballot > promised || (repeat && ballot == promised)),
            None => (self.floor, ballot > self.floor), // W3
        };
        (!granted).then_some(Message::Refused { id, ballot, promised })
    }

    /// Logs a 3PC transaction's lists, so that a takeover can find its witnesses.
    pub(crate) fn log_roster(&mut self, id: TxId, roster: Option<Arc<Roster>>, cx: &mut Context) {
        let Some(roster) = roster.filter(|_| id.is_three_phase()) else { return };
        let known = self.unsettled.get(&id).is_some_and(|entry| entry.roster.is_some());
        if !known && self.settled(id).is_none() {
            self.log(Record::Enrolled { id, roster }, cx);
        }
    }

    /// W1.
    pub(crate) fn on_claim(
        &mut self,
        to: Peer,
        (id, ballot): (TxId, Stamp),
        roster: Option<Arc<Roster>>,
        holds: bool,
        cx: &mut Context,
    ) {
        let message = self.rejection(id, ballot, false, holds).unwrap_or_else(|| {
            self.log_roster(id, roster, cx);
            self.log(Record::Promised { id, ballot }, cx);
            let Entry { accepted, roster, .. } = self.unsettled[&id].clone();
            let promise = Promise { accepted, old: id.stamp <= self.floor, roster };
            Message::Promised { id, ballot, promise }
        });
        cx.after_sync(cx.log_position(), Effect::Send { to, message });
    }

    /// W2.
    pub(crate) fn on_propose(
        &mut self,
        to: Peer,
        (id, ballot): (TxId, Stamp),
        decision: Decision,
        roster: Option<Arc<Roster>>,
        cx: &mut Context,
    ) {
        let message = self.rejection(id, ballot, true, false).unwrap_or_else(|| {
            self.log_roster(id, roster, cx);
            let last = self.unsettled.get(&id).and_then(|entry| entry.accepted.as_ref());
            if last.is_none_or(|(accepted, _)| *accepted != ballot) {
                let precommit = id.is_three_phase()
                    && matches!(&decision, Decision::Commit(branches) if !branches.is_empty())
                    && !cx.config.role.is_tm();
                self.log(Record::Accepted { id, ballot, decision }, cx);
                if precommit {
                    let position = cx.log_position();
                    cx.after_sync(position, Effect::Event(id, Event::Precommitted));
                    cx.after_sync(position, Effect::Reached(Point::ParticipantAfterPrecommit));
                }
            }
            Message::Accepted { id, ballot }
        });
        cx.after_sync(cx.log_position(), Effect::Send { to, message });
    }

    pub(crate) fn on_settled(
        &mut self,
        id: TxId,
        outcome: Outcome,
        ballot: Stamp,
        cx: &mut Context,
    ) {
        let entry = self.unsettled.get(&id);
        let listed = !id.is_three_phase() && cx.config.witnesses.contains(&cx.me.name);
        if entry.is_some() || (listed && self.settled(id).is_none()) {
            // The floor must one day cover this witness's own promise too.
            let ballot = entry.and_then(|entry| entry.promised).map_or(ballot, |p| p.max(ballot));
            self.log(Record::Settled { id, outcome, ballot }, cx);
        }
    }

    /// Drops the settled records whose retention is over, which lifts the floor to their ballots.
    pub(crate) fn forget(&mut self, cx: &mut Context) {
        let until = cx.clock.wall.saturating_sub(micros(cx.config.timeouts.retention));
        let ballots = self.taken_over.values().map(|(_, ballot)| *ballot);
        let late = ballots.filter(|ballot| ballot.time <= until).max();
        if let Some(floor) = self.settled.highest_until(until).max(late) {
            self.log(Record::Floor(floor), cx);
        }
    }
}
