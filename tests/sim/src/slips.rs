//! An operator's slips with logs: a node starts on none, on an older one, on another cluster's, or on
//! a backup.

use crate::disk::Disk;
use crate::world::{Event, World};

/// The wrong log that a node is given at its next start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slip {
    Empty,
    /// One that the node had before it was given another.
    Older,
    /// That of the node with the same name in another cluster.
    Foreign,
    Backup,
}

impl World {
    /// Stops a node, which will start again on the wrong log. A backup must be taken first.
    pub(crate) fn slip(&mut self, index: usize, slip: Slip) {
        if self.is_healed() || (slip != Slip::Empty && self.keeps_released_rule()) {
            return;
        }
        let host = &mut self.hosts[index];
        let Some(disk) = &host.disk else { return };
        if slip == Slip::Backup && host.backup.is_none() {
            host.backup = Some(disk.backup());
            let delay = self.outage();
            return self.after(delay, Event::Slip(index, slip));
        }
        host.slip = Some(slip);
        if let Some(run) = host.run() {
            self.crash(run);
        }
    }

    /// Gives a node that is starting the log that a slip has in store for it.
    pub(crate) fn swap_log(&mut self, index: usize) {
        if let Some(slip) = self.hosts[index].slip.take() {
            let (what, wrong) = self.wrong_log(index, slip);
            self.replace_log(index, what, wrong);
        }
        // A restore that no peer can know of is outside the guarantees. The log is lost instead.
        if self.hosts[index].disk.as_ref().is_some_and(Disk::is_stale) && !self.is_behind(index) {
            self.replace_log(index, "faults: lost log", None);
        }
    }

    fn wrong_log(&mut self, index: usize, slip: Slip) -> (&'static str, Option<Disk>) {
        let wrong = match slip {
            Slip::Empty => None,
            Slip::Older if self.hosts[index].shelf.is_empty() => {
                let delay = self.outage() + self.outage();
                self.after(delay, Event::Slip(index, slip));
                None
            }
            Slip::Older => {
                let shelf = &mut self.hosts[index].shelf;
                Some(("faults: older log", shelf.swap_remove(self.rng.usize(..shelf.len()))))
            }
            Slip::Foreign => {
                self.neighbour().logs[index].take().map(|d| ("faults: foreign log", d))
            }
            Slip::Backup => self.hosts[index].backup.take().map(|d| ("faults: restored log", d)),
        };
        wrong.map_or(("faults: lost log", None), |(what, disk)| (what, Some(disk)))
    }

    fn replace_log(&mut self, index: usize, what: &'static str, wrong: Option<Disk>) {
        self.counts.note(what);
        self.log(format_args!("host {index} starts on the wrong log: {what}"));
        let host = &mut self.hosts[index];
        host.shelf.extend(std::mem::replace(&mut host.disk, wrong));
    }

    /// E2. Whether a peer that is up has heard that a host's log had synced more than it now holds. That
    /// peer says so in the handshake, which here comes before the node does anything else.
    pub(crate) fn is_behind(&self, index: usize) -> bool {
        let Some((log, position)) = self.hosts[index].disk.as_ref().and_then(Disk::position) else {
            return false;
        };
        let peers = self.hosts.iter().filter_map(|host| host.process.as_ref());
        let mut heard = peers.filter_map(|peer| peer.heard.get(&self.plan.names[index]));
        heard.any(|(known, synced)| *known == log && *synced > position)
    }
}
