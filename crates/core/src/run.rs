//! A TM's own run: writing its charter, and knowing when to start another.
//!
//! - **C2.** A run publishes its charter at its first Begin, so a TM that crashes in a loop leaves none. It
//!   relies on a witness only once that has logged the charter. So whoever can reach enough witnesses to
//!   decide an id can also learn who they are. This costs one sync for each run.
//! - **C6.** A charter never changes, so a TM starts a new run when its charter no longer serves: when a
//!   witness turns up with another log, or the clock has stepped. The old run's open ids abort.

use std::sync::Arc;

use crate::context::Context;
use crate::cutover::Stage;
use crate::name::add;
use crate::{Charter, Effect, Link, Message, Name, Peer, Protocol, Record, Run, TxId};

/// What a TM knows of its present run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct OwnRun {
    /// Whether the run has issued an id under the released rule.
    released_ids: bool,
    /// The witnesses that have logged the charter, with their own seat filled.
    logged: Vec<Name>,
    /// Whether the node has asked for a new run. It issues no ids until it has one.
    ending: bool,
}

impl Context {
    fn own_charter(&self) -> Option<&Arc<Charter>> {
        self.registry.of_run(self.me.into())
    }

    /// The id that this run would issue next.
    pub(crate) fn next_id(&self, protocol: Protocol) -> TxId {
        TxId::new(self.clock.peek_stamp(self.me), protocol)
    }

    /// Whether the run may issue ids. If it needs a charter, this publishes one, but only once a 2PC id
    /// could be given out, so that a Begin that is bound to be refused leaves nothing behind.
    pub(crate) fn start_issuing(&mut self, protocol: Protocol) -> bool {
        self.check_rule();
        if self.run.ending || !matches!(self.stage(), Stage::Open | Stage::Done) {
            return false;
        }
        if self.stage() == Stage::Done {
            self.clock.stay_above(self.cutover_stamp());
            if self.own_charter().is_none() {
                let witnesses = &self.config.witnesses;
                let linked = witnesses.iter().filter(|name| self.log_of(**name).is_some()).count();
                if protocol == Protocol::TwoPhase && 2 * linked <= witnesses.len() {
                    return false;
                }
                let last_log = |name| self.log_of(name).or(self.registry.last_log_of(name));
                self.publish(self.config.charter(last_log));
            }
        }
        true
    }

    /// Issues an id. [`Self::start_issuing`] must have allowed it.
    pub(crate) fn issue(&mut self, protocol: Protocol) -> TxId {
        self.run.released_ids |= self.own_charter().is_none();
        TxId::new(self.clock.stamp(self.me), protocol)
    }

    /// Whether `id` names this run, which has not issued it.
    pub(crate) fn is_unissued(&self, id: TxId) -> bool {
        id.stamp.is_from(self.me) && !self.clock.has_passed(id.stamp)
    }

    /// Ends the run if other nodes are deciding an id that it has yet to issue, as they may after a question
    /// about a mistyped id. They will count all the run's ids up to that one as over (P1, W3).
    pub(crate) fn check_for_unissued_id(&mut self, message: &Message) {
        if let Message::Propose { id, .. } | Message::Settled { id, .. } | Message::Kept { id, .. } =
            *message
            && self.is_unissued(id)
            && self.own_charter().is_some()
        {
            self.end_run(format!("another node has decided {id}, which it has not issued"));
        }
    }

    /// The log of the named node, if it is linked.
    fn log_of(&self, name: Name) -> Option<crate::LogId> {
        self.links.named(name)?.log
    }

    fn publish(&mut self, charter: Charter) {
        let runs = vec![Run::from(self.me)];
        self.register(Record::Chartered { charter: Arc::new(charter), runs });
        self.send_charter(Link::decides);
    }

    fn send_charter(&mut self, wanted: impl Fn(&Link) -> bool) {
        let Some(charter) = self.own_charter().cloned() else { return };
        let runs = vec![Run::from(self.me)];
        let peers = self.links.iter().filter(|link| wanted(link)).map(|link| link.peer);
        for peer in peers.collect::<Vec<_>>() {
            self.send(peer, Message::Charter { charter: charter.clone(), runs: runs.clone() });
        }
    }

    /// Sends the charter again to the witnesses that have not said that they have logged it.
    pub(crate) fn repeat_charter(&mut self) {
        let Some(charter) = self.own_charter().cloned().filter(|_| !self.run.ending) else {
            return;
        };
        let logged = self.run.logged.clone();
        self.send_charter(|link| {
            charter.seat(link.peer.name).is_some() && !logged.contains(&link.peer.name)
        });
    }

    pub(crate) fn on_chartered(&mut self, from: Peer, run: Run) {
        if run == Run::from(self.me)
            && self.own_charter().is_some_and(|c| c.seat(from.name).is_some())
        {
            add(&mut self.run.logged, from.name);
        }
    }

    /// Whether the owner of `id` may count on the named witness: it can vote, and has the charter (C2). A
    /// released node votes without one.
    pub(crate) fn can_rely_on(&self, name: Name, id: TxId) -> bool {
        let needs_charter = |link: &Link| self.own_charter().is_some() && !link.released;
        self.can_witness(name, id)
            && (self.run.logged.contains(&name)
                || !self.links.named(name).is_some_and(needs_charter))
    }

    /// Holds a log that has turned up against the charter: it fills a blank seat (C1), or ends the run.
    pub(crate) fn on_log_seen(&mut self, link: &Link) {
        let name = link.peer.name;
        let Some((charter, log)) = self.own_charter().zip(link.log) else { return };
        match charter.seat(name).map(|seat| seat.log) {
            Some(None) => self.publish(charter.filled(name, log)),
            Some(Some(named)) if named != log => self.end_run(format!("{name} has another log")),
            Some(Some(_)) if link.role == crate::Role::Etcd => {
                self.send_charter(|other| other == link);
            }
            _ => {}
        }
    }

    /// Starts the clock afresh after the wall clock has stepped. A run that has used it must end.
    pub(crate) fn check_clock(&mut self) {
        if !self.clock.has_stepped(self.config.timeouts.clock_skew) {
            return;
        }
        if self.run.released_ids || self.own_charter().is_some() {
            self.end_run("its clock has stepped".into());
        } else {
            self.clock.restart();
        }
    }

    /// Ends the run if the cluster's rule has changed. All ids of one run are under the same rule.
    pub(crate) fn check_rule(&mut self) {
        match self.stage() {
            Stage::Done if self.run.released_ids => self.end_run("every node is upgraded".into()),
            Stage::Open | Stage::Paused | Stage::Cut if self.own_charter().is_some() => {
                self.end_run("the cluster is still being upgraded".into());
            }
            _ => {}
        }
    }

    /// Asks for a new run, for the given reason.
    pub(crate) fn end_run(&mut self, reason: String) {
        if !std::mem::replace(&mut self.run.ending, true) {
            self.emit(Effect::EndRun(reason));
        }
    }

    /// Starts a new run in this process.
    pub(crate) fn start_run(&mut self, incarnation: u32) {
        self.me.incarnation = incarnation;
        self.run = OwnRun::default();
        self.clock.restart();
        self.update_own_link();
    }
}
