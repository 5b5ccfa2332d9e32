//! The witness, which stores the outcomes of transactions. It is a Paxos acceptor that can forget.
//!
//! Each transaction is a separate instance of single-decree Paxos. A proposer numbers its attempt
//! with a *ballot*, and proposes at most one decision at it (see `manager/ballots.rs`). The decision
//! is final once a majority of the transaction's witnesses has accepted it at that ballot. A witness
//! keeps three rules:
//!
//! - **W1.** It promises a ballot only if that is higher than any it has promised for the id. With the
//!   promise it reports what it last accepted.
//! - **W2.** It accepts a proposal unless it has promised a higher ballot.
//! - **W3.** If it has no promise on record for the id, it takes only ballots above its *floor*.
//!
//! # Why commit and abort are never both final
//!
//! Suppose that a majority accepts a decision at ballot 1, and that another proposer collects a
//! majority of promises for ballot 2. Some witness is in both majorities. It must have accepted before
//! it promised, because W2 forbids the other order. So its promise reports the decision, and the second
//! proposer adopts it. The one exception is that a later ballot may answer "expired" for an outcome
//! that may have been forgotten; `manager/ballots.rs` explains why that is safe (R4).
//!
//! That argument needs a witness to remember whatever it has said. There are three ways to lose a
//! memory, and each has its own defence.
//!
//! - **A crash.** No answer leaves before the records behind it are durable.
//! - **Forgetting.** A log cannot keep every transaction for ever. Some time after a transaction is
//!   *settled*, which means that no node needs its records in order to finish, the witness drops them.
//!   It then raises the floor of the id's run to the highest ballot that it has dropped. The floor stands
//!   in for all the forgotten promises (W3). It cannot stand in for a forgotten acceptance, so a promise
//!   for an id at or below the floor is marked *old*. That tells the proposer: "I report no acceptance,
//!   but I may have had one".
//! - **Another log.** The id's charter names the one log of this node that may vote on it (C4). Any other
//!   log *abstains*: it neither promises nor accepts.
//!
//! The witness does not check whether a proposal is justified. It trusts proposers to keep their own
//! rules, and `node/permissions.rs` limits which peers may act as proposers.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::context::Context;
use crate::id_map::IdMap;
use crate::recent::Recent;
use crate::registry::Registry;
use crate::{
    Decision, Effect, Event, Message, Outcome, Peer, Point, Promise, Record, Roster, Run, Stamp,
    Standing, TxId,
};

/// What a witness knows of an unsettled transaction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Entry {
    /// The highest ballot that the witness has promised or accepted. It is `None` while the entry has
    /// only a roster, and then the floor still applies (W3).
    pub(crate) promised: Option<Stamp>,
    /// The last decision that it accepted, and at which ballot.
    pub(crate) accepted: Option<(Stamp, Decision)>,
    /// The roster, which only 3PC transactions log.
    pub(crate) roster: Option<Arc<Roster>>,
}

/// What a proposer asks of a witness.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ask {
    /// A promise.
    Promise,
    /// An acceptance.
    Accept,
}

/// A witness's records.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Witness {
    /// The highest ballot that it has forgotten among the ids of each chartered run.
    floors: BTreeMap<Run, Stamp>,
    /// The same for all that it has forgotten without a charter.
    released_floor: Stamp,
    /// The transactions that are not settled. These are never forgotten, however old they are.
    pub(crate) unsettled: BTreeMap<TxId, Entry>,
    /// The settled transactions, until they are forgotten.
    settled: Recent,
    /// The outcomes that are kept for good (F3).
    kept: IdMap,
}

impl Witness {
    /// Applies a record, unless it is one of the registry's.
    pub(crate) fn apply(&mut self, record: Record, registry: &Registry) {
        match record {
            Record::Enrolled { id, roster } => {
                self.unsettled.entry(id).or_default().roster = Some(roster);
            }
            Record::Promised { id, ballot } => {
                self.unsettled.entry(id).or_default().promised = Some(ballot);
            }
            Record::Accepted { id, ballot, decision } => {
                // An acceptance is also a promise. The witness may never have seen a Claim for this
                // ballot, and a late proposal at a lower one must not replace this decision.
                let entry = self.unsettled.entry(id).or_default();
                entry.promised = Some(ballot);
                entry.accepted = Some((ballot, decision));
            }
            Record::Settled { id, outcome, ballot } => {
                self.unsettled.remove(&id);
                self.settled.insert(id, outcome, ballot);
            }
            Record::Kept { id, outcome } => {
                self.unsettled.remove(&id);
                self.kept.insert(id, outcome);
            }
            Record::Aged => self.settled.age(|run, ballot| {
                let floor = match registry.of_run(run) {
                    Some(_) => self.floors.entry(run).or_default(),
                    None => &mut self.released_floor,
                };
                *floor = ballot.max(*floor);
            }),
            Record::RunFloor { run, floor } => drop(self.floors.insert(run, floor)),
            Record::Floor(floor) => {
                self.released_floor = self.released_floor.max(floor);
                self.settled.remove_until(floor);
            }
            // A snapshot stores a run of settled ids as the first one and the gaps between them.
            Record::Retained { first, gaps } => {
                for (id, outcome) in Record::unpack(first, &gaps) {
                    self.settled.insert(id, outcome, id.stamp);
                }
            }
            Record::Born(_)
            | Record::Identified(_)
            | Record::Met { .. }
            | Record::Chartered { .. }
            | Record::Cutover(_) => {}
        }
    }

    /// Gives records that rebuild this state.
    pub(crate) fn snapshot(&self, write: &mut dyn FnMut(Record)) {
        // This floor goes before the outcomes. Otherwise replaying it would drop those that settled
        // late, with a ballot below it.
        write(Record::Floor(self.released_floor));
        for (&run, &floor) in &self.floors {
            write(Record::RunFloor { run, floor });
        }
        self.settled.snapshot(write);
        self.kept.iter().for_each(|(id, outcome)| write(Record::Kept { id, outcome }));
        for (&id, entry) in &self.unsettled {
            if let Some(roster) = entry.roster.clone() {
                write(Record::Enrolled { id, roster });
            }
            // The promise goes last, because replaying an acceptance sets the promise to its ballot.
            if let Some((ballot, decision)) = entry.accepted.clone() {
                write(Record::Accepted { id, ballot, decision });
            }
            if let Some(ballot) = entry.promised {
                write(Record::Promised { id, ballot });
            }
        }
    }

    /// The highest ballot that it may have forgotten for `id`. It may have voted on the id before it had the
    /// charter, as a released node, so the released floor counts too. Chartered ids are above that one.
    pub fn floor(&self, id: TxId) -> Stamp {
        self.floors
            .get(&id.run())
            .map_or(self.released_floor, |floor| self.released_floor.max(*floor))
    }

    /// How many transactions it has an unsettled record of.
    pub fn unsettled_count(&self) -> usize {
        self.unsettled.len()
    }

    /// How many settled outcomes it retains.
    pub fn retained_count(&self) -> usize {
        self.settled.len()
    }

    /// How many outcomes it keeps for good.
    pub fn kept_count(&self) -> usize {
        self.kept.len()
    }

    /// The latest time in any of its ids, ballots and floors.
    pub(crate) fn latest(&self) -> u64 {
        let unsettled =
            self.unsettled.iter().map(|(id, entry)| entry.promised.unwrap_or(id.stamp).time);
        unsettled.chain([self.settled.latest(), self.released_floor.time]).max().unwrap_or(0)
    }

    /// The outcome of a transaction that is settled and not yet forgotten, or is kept for good.
    pub(crate) fn outcome(&self, id: TxId) -> Option<Outcome> {
        self.kept.get(id).or_else(|| Some(self.settled.get(id)?.0))
    }

    /// The message that tells that outcome.
    pub(crate) fn verdict(&self, id: TxId) -> Option<Message> {
        let kept = self.kept.get(id).map(|outcome| Message::Kept { id, outcome });
        kept.or_else(|| {
            self.settled.get(id).map(|(outcome, ballot)| Message::Settled { id, outcome, ballot })
        })
    }

    /// The roster of a 3PC transaction that is not settled.
    pub(crate) fn roster(&self, id: TxId) -> Option<Arc<Roster>> {
        self.unsettled.get(&id)?.roster.clone()
    }

    /// What a survey learns of a transaction whose outcome the witness does not know.
    pub(crate) fn standing(&self, id: TxId, cx: &Context) -> Standing {
        let kept = match cx.registry.of_run(id.run()) {
            Some(_) => self.kept.len_of(id.run()),
            None => self.kept.len(),
        };
        // A draining witness may be removed at any moment. A takeover that needed it would then leave
        // records on the other witnesses that no majority could ever settle.
        let is_leaving = cx.draining
            && cx.registry.charter(id).is_some_and(|charter| charter.seats_for(id).count() > 1);
        if !cx.may_vote(id) {
            Standing::Abstains
        } else if self.unsettled.contains_key(&id) {
            Standing::Recorded
        } else if is_leaving || kept >= cx.config.limits.inquiries {
            Standing::Full
        } else if id.stamp <= self.floor(id) {
            Standing::Old
        } else {
            Standing::Blank
        }
    }

    /// The highest ballot that the witness has promised or accepted for an unsettled transaction.
    pub(crate) fn promised(&self, id: TxId) -> Option<Stamp> {
        self.unsettled.get(&id)?.promised
    }

    /// Appends a record to the log, and applies it. The change counts at once for later requests, but
    /// no answer shows it before it is durable.
    fn log(&mut self, record: Record, cx: &mut Context) {
        if let Record::Promised { id, ballot } | Record::Accepted { id, ballot, .. } = record {
            assert!(cx.may_vote(id), "the charter of {id} does not name this log");
            assert!(ballot >= self.promised(id).unwrap_or(self.floor(id)), "{id} breaks a promise");
            assert!(self.outcome(id).is_none(), "{id} is settled, so it takes no ballot");
        }
        cx.append(record.clone());
        self.apply(record, &cx.registry);
    }

    /// Sends an answer once every record so far is durable. That includes an answer that has logged
    /// nothing itself: a repeated Propose must not be acknowledged while the record of the first copy
    /// is still unsynced.
    pub(crate) fn answer(to: Peer, message: Message, cx: &mut Context) {
        cx.after_sync(cx.log_position(), Effect::Send { to, message });
    }

    /// The answer to give in place of a promise or an acceptance, or `None` if the rules allow what is
    /// asked. None of these answers changes the witness or counts toward a majority.
    fn rejection(&self, id: TxId, ballot: Stamp, ask: Ask, cx: &Context) -> Option<Message> {
        // The outcome is final, so the proposer is simply told it. That needs no charter, so an
        // operator's resolution is answered even by a log that may not vote (E4).
        if let Some(verdict) = self.verdict(id) {
            return Some(verdict);
        }
        // C5. The proposer has the charter, and repeats itself once this node has it too.
        if cx.registry.charter(id).is_none() {
            return Some(Message::Inquire { id });
        }
        // C4. Another log of this node may have promised or accepted anything for this id. Answering
        // "I have accepted nothing" could make a takeover abort a transaction that has committed.
        if !cx.may_vote(id) {
            return Some(Message::Abstained { id, ballot, birth: cx.birth_to_state(id) });
        }
        // The floor matters only while there is no promise on record. The first promise on record was
        // above the floor when it was made, so it covers whatever was forgotten about this id.
        let (promised, allowed) = match self.promised(id) {
            // W2: the ballot that was promised may be accepted. That is what the promise was for.
            Some(promised) if ask == Ask::Accept => (promised, ballot >= promised),
            // W1: a promise needs a higher ballot. This also refuses a duplicate of a Claim that was
            // granted. At worst the proposer then gives its ballot up, which is always safe.
            Some(promised) => (promised, ballot > promised),
            // W3: the witness cannot tell an id that it has never seen from one that it has forgotten.
            // Every forgotten ballot is at or below the floor, so refusing those keeps every promise.
            None => (self.floor(id), ballot > self.floor(id)),
        };
        (!allowed).then_some(Message::Refused { id, ballot, promised })
    }

    /// Logs the roster of a 3PC transaction. Its witnesses are named only there, and a takeover learns
    /// them from a promise. A 2PC roster is not logged, since the charter names those witnesses.
    ///
    /// This promises nothing, so it needs none of the checks in [`Self::rejection`].
    pub(crate) fn log_roster(&mut self, id: TxId, roster: Option<Arc<Roster>>, cx: &mut Context) {
        let Some(roster) = roster.filter(|_| id.is_three_phase()) else { return };
        // A transaction has one roster, so a second copy adds nothing. A late copy must not make a
        // settled transaction unsettled again. If the transaction is already forgotten, the copy does
        // create an entry, but one with no promise, so the floor still applies to it.
        let known = self.unsettled.get(&id).is_some_and(|entry| entry.roster.is_some());
        if !known && self.outcome(id).is_none() {
            self.log(Record::Enrolled { id, roster }, cx);
        }
    }

    /// Answers a takeover's Claim, which asks for a promise (W1).
    pub(crate) fn on_claim(
        &mut self,
        proposer: Peer,
        id: TxId,
        ballot: Stamp,
        roster: Option<Arc<Roster>>,
        cx: &mut Context,
    ) {
        if let Some(rejection) = self.rejection(id, ballot, Ask::Promise, cx) {
            return Self::answer(proposer, rejection, cx);
        }
        self.log_roster(id, roster, cx);
        self.log(Record::Promised { id, ballot }, cx);
        let Entry { accepted, roster, .. } = self.unsettled[&id].clone();
        // A transaction's ballots are never below the stamp in its id. So if the witness has ever
        // forgotten this transaction, the floor is at or above that stamp. It may also be there
        // because of other transactions. A needless `old` is safe: it only makes the takeover propose
        // "expired" where it would have canvassed or aborted.
        let old = id.stamp <= self.floor(id);
        let promise = Promise { accepted, old, roster };
        Self::answer(proposer, Message::Promised { id, ballot, promise }, cx);
    }

    /// Answers a Propose, which asks the witness to accept a decision (W2).
    pub(crate) fn on_propose(
        &mut self,
        proposer: Peer,
        id: TxId,
        ballot: Stamp,
        decision: Decision,
        roster: Option<Arc<Roster>>,
        cx: &mut Context,
    ) {
        if let Some(rejection) = self.rejection(id, ballot, Ask::Accept, cx) {
            return Self::answer(proposer, rejection, cx);
        }
        self.log_roster(id, roster, cx);
        // A ballot has only one decision, so a Propose at the ballot that is already accepted is a
        // duplicate. It is answered again, but not logged again.
        let last = self.unsettled.get(&id).and_then(|entry| entry.accepted.as_ref());
        if last.is_none_or(|(accepted, _)| *accepted != ballot) {
            // A 3PC participant that has accepted a commit is what textbooks call precommitted. This
            // only feeds histories and crash tests; it has no effect on the protocol.
            let precommitted = id.is_three_phase()
                && matches!(&decision, Decision::Commit(branches) if !branches.is_empty())
                && !cx.config.role.is_tm();
            self.log(Record::Accepted { id, ballot, decision }, cx);
            if precommitted {
                let position = cx.log_position();
                cx.after_sync(position, Effect::Event(id, Event::Precommitted));
                cx.after_sync(position, Effect::Reached(Point::ParticipantAfterPrecommit));
            }
        }
        Self::answer(proposer, Message::Accepted { id, ballot }, cx);
    }

    /// Replaces a transaction's entry by its bare outcome, which may later be forgotten.
    ///
    /// No ballot is checked, because the outcome is already final. A proposer sends Settled only once
    /// it is safe to forget the transaction: rules F1 and F2 in `manager/ballots.rs` say when that is.
    pub(crate) fn on_settled(
        &mut self,
        id: TxId,
        outcome: Outcome,
        ballot: Stamp,
        cx: &mut Context,
    ) {
        // A 2PC witness that has missed the whole transaction still records its outcome, so that it can
        // answer clients and late messages. A node with no entry for a 3PC transaction cannot tell
        // whether it is a witness of it. Recording nothing is safe, because its floor covers
        // any promise that it once made. Recording a forgotten outcome again is harmless too.
        //
        // A second Settled is ignored. The witness has promised nothing since the first, and the two
        // outcomes can differ only if one of them is "expired".
        let has_seat = |charter: &Arc<crate::Charter>| {
            charter.seats_for(id).any(|seat| seat.name == cx.me.name)
        };
        let is_witness = !id.is_three_phase() && cx.registry.charter(id).is_some_and(has_seat);
        if self.unsettled.contains_key(&id) || (is_witness && self.outcome(id).is_none()) {
            // This witness may have promised a higher ballot than the sender knows of. The record
            // keeps the higher one, so that the floor covers that promise too when the record goes.
            let ballot = self.promised(id).map_or(ballot, |promised| promised.max(ballot));
            self.log(Record::Settled { id, outcome, ballot }, cx);
        }
    }

    /// Keeps a final outcome for good (F3). The first one stays, so nothing can contradict it later.
    pub(crate) fn keep(&mut self, id: TxId, outcome: Outcome, cx: &mut Context) {
        let contradicts = |(known, _)| known != outcome && known != Outcome::Expired;
        if self.kept.get(id).is_none() && !self.settled.get(id).is_some_and(contradicts) {
            self.log(Record::Kept { id, outcome }, cx);
        }
    }

    /// Counts one step of the retention time, and forgets the settled transactions that are then too old.
    ///
    /// Time only decides when this happens, so it cannot make it unsafe. Forgetting too early would make
    /// clients hear "expired", and make W3 refuse transactions that are still running.
    pub(crate) fn age(&mut self, cx: &mut Context) {
        if !self.settled.is_empty() {
            self.log(Record::Aged, cx);
        }
    }

    /// Panics if the state is one that the rules cannot lead to.
    pub(crate) fn check_invariants(&self) {
        for (&id, Entry { promised, accepted, roster }) in &self.unsettled {
            let accepted = accepted.as_ref().map(|(ballot, _)| *ballot);
            assert!(accepted <= *promised, "{id} has accepted a ballot above its promise");
            assert!(promised.is_some() || roster.is_some(), "{id} has an empty entry");
            assert!(roster.is_none() || id.is_three_phase(), "{id} is 2PC, but logged a roster");
            assert!(self.outcome(id).is_none(), "{id} is both settled and unsettled");
        }
        self.kept.check_invariants();
        self.settled.check_invariants();
    }
}
