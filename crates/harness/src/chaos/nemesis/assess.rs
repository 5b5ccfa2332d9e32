//! Tells the load which faults are active, and whether they leave a majority healthy.

use std::collections::BTreeSet;

use super::Nemesis;
use crate::chaos::majority::Damage;

impl Nemesis<'_> {
    /// Counts `node` as down from now on, since ending it may take a while.
    pub(super) fn strike(&mut self, node: &str) {
        self.struck = Some(node.to_owned());
        self.assess();
    }

    /// Must follow each change to the faults, before anything is awaited.
    pub(super) fn assess(&self) {
        let mut damage = Damage { severed: self.severed.clone(), ..Damage::default() };
        let mut active: BTreeSet<String> = self.network.iter().cloned().collect();
        let down = self.down.iter().chain(&self.struck).map(|node| (node, "down"));
        let frozen = self.frozen.iter().map(|node| (node, "frozen"));
        let failed_over = self.failed_over.iter().map(|node| (node, "failed over"));
        for (node, state) in down.chain(frozen).chain(failed_over) {
            damage.unwell.insert(node.clone());
            active.insert(format!("{state}: {node}"));
        }
        damage.unwell.extend(self.disks.keys().cloned());
        active.extend(self.disks.values().cloned());
        // During a slip the nodes disagree on who the witnesses are, or a witness lacks its log.
        let healthy = !self.changing
            && !self.load.is_held()
            && damage.spares_a_majority(self.cluster().settings(), &self.options.protocols);
        self.load.note_faults(healthy, active);
    }
}
