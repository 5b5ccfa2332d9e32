//! A cluster that begins under the released rule, and is upgraded node by node.
//!
//! The present core stands in for the released one. Such a node's log is at the cutover's open stage, and
//! both ends of each of its links take the other for released, so no newer message passes between them.

use std::sync::Arc;

use assent_core::{Config, Cutover, Record, Stage};

use crate::cluster::name;
use crate::plan::{MS, SKEW};
use crate::process::Host;
use crate::world::{Event, World};

/// The configuration of a node that stands in for a released one. It lists one more TM, which never
/// starts, so that this node cannot lead a cutover.
pub(crate) fn as_released(config: &Config) -> Arc<Config> {
    let mut config = config.clone();
    config.tms.push(name("absent", 0));
    config.templates = None;
    Arc::new(config)
}

impl World {
    /// Schedules the upgrade of each node. A participant that has no address may stay as it is.
    pub(crate) fn plan_upgrade(&mut self) {
        if !self.plan.released {
            return;
        }
        let start = self.rng.u64(100 * MS..self.plan.heal_at / 2);
        for host in 0..self.hosts.len() {
            let has_address = self.plan.files[0].addressed.contains(&self.plan.names[host]);
            if host < self.plan.tms || has_address || self.rng.bool() {
                let delay = start + self.rng.u64(..self.plan.heal_at / 4);
                self.after(delay, Event::Upgrade(host));
            }
        }
    }

    pub(crate) fn upgrade(&mut self, host: usize) {
        self.log(format_args!("host {host} is upgraded"));
        self.hosts[host].released = false;
        if let Some(run) = self.hosts[host].run() {
            self.crash(run);
        }
    }

    /// The records with which a host's new log begins.
    pub(crate) fn first_records(&mut self, host: usize) -> [Record; 2] {
        let host = &self.hosts[host];
        let second = match host.released {
            true => Record::Cutover(Cutover::open(&host.config)),
            false => Record::Identified(self.rng.u64(..)),
        };
        [Record::Born(host.wall(self.now) + SKEW), second]
    }

    /// Whether the released rule's assumptions must still hold: the witnesses do not change, clocks agree,
    /// and no log but an empty one replaces another. They end once every log has the finished cutover.
    pub(crate) fn keeps_released_rule(&mut self) -> bool {
        let is_done = |host: &Host| {
            let stage = host.disk.as_ref().map(|disk| disk.stage());
            !host.in_service || stage.is_none_or(|stage| stage == Some(Stage::Done))
        };
        if self.plan.released && !self.is_cut_over && self.hosts.iter().all(is_done) {
            self.is_cut_over = true;
            self.counts.add("cutovers before the faults end", (!self.is_healed()).into());
            // Each of these logs was replaced by one that may have voted on released ids.
            self.hosts.iter_mut().for_each(|host| host.shelf.clear());
        }
        self.plan.released && !self.is_cut_over
    }
}
