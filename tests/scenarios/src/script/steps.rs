//! The commands that take many steps.

use std::time::Duration;

use assent_core::{Input, Point};

use super::command::Filter;
use super::{Checked, Script};
use crate::Envelope;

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

    pub(super) fn restart(&mut self, hosts: &[String], lose: Option<&str>) -> Checked {
        for at in self.hosts(hosts)? {
            if self.cluster.hosts[at].node().is_some() {
                return Err("it is still running".into());
            }
            match lose {
                Some("log") => self.cluster.host(at).lose_disk(),
                Some("store") => self.cluster.replace_store(at),
                Some("records") => self.cluster.host(at).restore_backup(),
                Some(_) => return Err("lose the log, its records or the store".into()),
                None => {}
            }
            // No restart is so quick that the clock reads the same.
            for host in 0..self.cluster.hosts.len() {
                self.cluster.host(host).pass(Duration::from_millis(1));
            }
            self.cluster.start(at);
        }
        Ok(())
    }
}
