//! Another cluster with the same names, from which foreign logs and ids come.

use assent_core::TxId;

use crate::Options;
use crate::disk::Disk;
use crate::plan::MS;
use crate::world::World;

/// What is left of the other cluster, which was stopped in the middle of its work.
pub(crate) struct Neighbour {
    /// For each host, its log, unless that has been moved to this cluster.
    pub(crate) logs: Vec<Option<Disk>>,
    pub(crate) ids: Vec<TxId>,
}

impl World {
    /// The other cluster, which is simulated when it is first needed.
    pub(crate) fn neighbour(&mut self) -> &mut Neighbour {
        let neighbour = self.neighbour.take().unwrap_or_else(|| self.simulate_neighbour());
        self.neighbour.insert(neighbour)
    }

    fn simulate_neighbour(&mut self) -> Neighbour {
        let options = Options { trace: false, outcomes_only: self.oracle.outcomes_only };
        let mut other = World::with_plan(self.plan.for_neighbour(), self.rng.fork(), options);
        other.run_until(self.rng.u64(150 * MS..other.plan.heal_at));
        for run in other.hosts.iter().filter_map(|host| host.run()).collect::<Vec<_>>() {
            other.crash(run);
        }
        let logs = other.hosts.into_iter().map(|host| host.disk).collect();
        Neighbour { logs, ids: self.oracle.adopt(other.oracle) }
    }
}
