//! Rolling a cluster on to its next cluster file.

use assent_core::{Input, Name};

use crate::cluster::Change;
use crate::plan::{MS, pick};
use crate::slips::Slip;
use crate::world::{Event, World};

impl World {
    /// Schedules the start of each change, before the faults end.
    pub(crate) fn plan_changes(&mut self) {
        if self.plan.is_neighbour {
            return;
        }
        let mut times: Vec<u64> =
            (1..self.plan.files.len()).map(|_| self.rng.u64(..self.plan.heal_at)).collect();
        times.sort_unstable();
        (1..).zip(times).for_each(|(file, at)| self.after(at, Event::Change(file)));
    }

    /// Hands out a new file. Each node moves to it in its own time, and one not before the faults end.
    pub(crate) fn change(&mut self, file: usize) {
        let Some(change) = self.plan.files[file].change else { return };
        if self.is_healed() {
            return;
        } else if file != self.file + 1 || self.keeps_released_rule() {
            return self.after(50 * MS, Event::Change(file));
        }
        self.file = file;
        self.counts.note(change.label());
        self.log(format_args!("file {file} is handed out"));
        if let Change::Replace(dead) = change {
            self.remove(self.host_named(dead));
        }
        let mut hosts: Vec<usize> = (0..self.hosts.len()).collect();
        self.rng.shuffle(&mut hosts);
        if self.rng.u8(..4) == 0 {
            self.counts.note("changes: a node left on the old file");
            hosts.pop();
        }
        let (mut delay, gap) = (0, pick(&mut self.rng, &[5, 50, 200]) * MS);
        for host in hosts {
            delay += self.rng.u64(..gap);
            if self.now + delay < self.plan.heal_at {
                self.after(delay, Event::Roll { host, file });
            }
        }
    }

    pub(crate) fn host_named(&self, name: Name) -> usize {
        self.hosts.iter().position(|host| host.config.name == name).expect("a node of the plan")
    }

    /// Restarts a node on `file`. A TM that the file does not list serves on, or is removed too soon.
    pub(crate) fn roll(&mut self, index: usize, file: usize) {
        let host = &mut self.hosts[index];
        if file <= host.file {
            return;
        }
        let Some(config) = self.plan.config(index, file) else {
            if self.rng.u8(..3) == 0 && !self.is_healed() && file == self.file {
                self.remove(index);
            }
            return;
        };
        // A node that is no witness any more is given its log only if the operator knows to.
        if !config.has_log(config.name) && self.rng.u8(..3) == 0 {
            host.slip = Some(Slip::Empty).filter(|_| host.disk.is_some());
        }
        host.released &= !config.has_log(config.name);
        (host.file, host.config, host.in_service) = (file, config.into(), true);
        match host.run() {
            Some(run) if !self.is_healed() && self.rng.bool() => {
                self.after(0, Event::Input(run, Input::Drain));
                let delay = self.rng.u64(..50 * MS).min(self.plan.heal_at - self.now);
                self.after(delay, Event::Crash(run));
            }
            Some(run) => self.crash(run),
            None => self.start(index),
        }
    }

    /// Stops a TM, until a later file lists it.
    pub(crate) fn remove(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        // No roll that is still due brings it back.
        (host.in_service, host.file) = (false, self.file);
        if let Some(run) = host.run() {
            self.counts.note("changes: a TM removed");
            self.crash(run);
        }
    }
}
