//! The commands that take many steps.

use std::time::Duration;

use assent_core::{Input, Point};

use super::command::Filter;
use super::show::{is_charter_message, is_charter_record};
use super::{Checked, Script};
use crate::{Envelope, Note};

/// More steps than this with no time passing means that the nodes are in a loop.
const MOST_STEPS: usize = 10_000;

impl Script {
    /// Takes the matching messages out of the network.
    pub(super) fn take(&mut self, filter: &Filter) -> Checked<Vec<Envelope>> {
        let matches = |envelope: &mut Envelope| filter.matches(&self.names.envelope(envelope));
        let taken: Vec<Envelope> = self.cluster.network.extract_if(.., matches).collect();
        if taken.is_empty() {
            return Err("no such message is in flight".into());
        }
        Ok(taken)
    }

    fn has_fault(&self, at: usize, fault: &str) -> bool {
        self.faults.iter().any(|(host, has)| *host == at && has == fault)
    }

    fn moves(&self, at: usize, part: &str) -> bool {
        !self.has_fault(at, "process") && !self.has_fault(at, part)
    }

    pub(super) fn answer(&mut self, at: usize) {
        self.cluster.answer(at, self.has_fault(at, "failing"));
    }

    fn is_held(&mut self, envelope: &Envelope) -> bool {
        self.has_fault(envelope.to, "process")
            || self.holds.iter().any(|hold| hold.matches(&self.names.envelope(envelope)))
    }

    /// Takes one step, if there is one: a delivery, else an answer, else a sync.
    fn run_one(&mut self) -> bool {
        let network = std::mem::take(&mut self.cluster.network);
        let next = network.iter().position(|envelope| !self.is_held(envelope));
        self.cluster.network = network;
        let hosts = || self.cluster.hosts.iter().enumerate();
        let answer = hosts().position(|(at, host)| host.wants_answer() && self.moves(at, "store"));
        let sync = hosts().position(|(at, host)| host.wants_sync() && self.moves(at, "log"));
        match (next, answer, sync) {
            (Some(next), ..) => {
                let envelope = self.cluster.network.remove(next);
                self.cluster.deliver(envelope);
            }
            (_, Some(at), _) => self.answer(at),
            (.., Some(at)) => self.cluster.sync(at),
            _ => return false,
        }
        true
    }

    /// Delivers and syncs all that concerns only charters, unless the script is about them.
    pub(super) fn spread_charters(&mut self) -> Checked {
        for _ in 0..MOST_STEPS {
            if self.charters || !self.spread_one() {
                return Ok(());
            }
        }
        Err("the charters never come to rest".into())
    }

    fn spread_one(&mut self) -> bool {
        let network = std::mem::take(&mut self.cluster.network);
        let next = network.iter().position(|envelope| {
            envelope.message.as_ref().is_some_and(is_charter_message) && !self.is_held(envelope)
        });
        self.cluster.network = network;
        if let Some(next) = next {
            let envelope = self.cluster.network.remove(next);
            self.cluster.deliver(envelope);
            return true;
        }
        let due = self.cluster.hosts.iter().enumerate().position(|(at, host)| {
            let mut urgent = host.unsynced.iter().filter(|(_, urgent)| *urgent);
            host.wants_sync()
                && !self.has_fault(at, "process")
                && urgent.all(|(record, _)| is_charter_record(record))
        });
        let Some(at) = due else { return false };
        let place = self.cluster.notes.len();
        self.cluster.sync(at);
        assert_eq!(self.cluster.notes.remove(place), (at, Note::Synced));
        true
    }

    pub(super) fn run_all(&mut self) -> Checked {
        for _ in 0..MOST_STEPS {
            if !self.run_one() {
                return Ok(());
            }
            self.observe()?;
        }
        Err("the cluster never comes to rest".into())
    }

    pub(super) fn wait(&mut self, time: Duration) -> Checked {
        self.run_all()?;
        let mut passed = Duration::ZERO;
        while passed < time {
            // Only retention is left to wait for after the first seconds.
            let tick = Duration::from_millis(if passed.as_secs() < 20 { 50 } else { 2000 });
            let tick = tick.min(time - passed);
            passed += tick;
            let hosts = 0..self.cluster.hosts.len();
            hosts.clone().for_each(|at| self.cluster.host(at).pass(tick));
            for at in hosts {
                if !self.has_fault(at, "process") {
                    self.cluster.step(at, Input::Tick);
                    self.observe()?;
                }
            }
            self.run_all()?;
        }
        Ok(())
    }

    pub(super) fn separate(&mut self, side: &[usize], rest: &[usize]) {
        for a in side {
            rest.iter().for_each(|b| self.cluster.cut(*a, *b));
        }
    }

    pub(super) fn crash(&mut self, hosts: &[String], point: Option<&str>) -> Checked {
        for at in self.hosts(hosts)? {
            if let Some(name) = point {
                let point = Point::ALL.iter().find(|point| point.name() == name);
                self.cluster.host(at).crash_at = Some(*point.ok_or("no such crash point")?);
            } else {
                self.cut_off.insert(at, self.cluster.hosts[at].calls.clone().into());
                self.cluster.crash(at);
            }
        }
        Ok(())
    }
}
