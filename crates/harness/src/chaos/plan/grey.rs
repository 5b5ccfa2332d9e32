//! Plans the episodes with a grey fault. Such a fault lasts for seconds, so that a cluster which
//! goes on without the node can be told from one that waits for it.

use std::time::Duration;

use super::{Fault, Plan, Step};
use crate::chaos::{Cut, Grey};

/// The speed of the fastest slow link, which is 8 Mbit/s, in bytes a second.
const FASTEST: u64 = 1_000_000;

#[derive(Clone, Copy)]
pub(super) enum Episode {
    SlowDisk,
    HungDisk,
    SlowLink,
    Deaf,
    CutOff,
}

impl Episode {
    pub(super) fn of(grey: &[Grey]) -> Vec<Episode> {
        use Episode::*;
        let families: [(Grey, &[Episode]); 3] = [
            (Grey::Disks, &[SlowDisk, HungDisk, HungDisk]),
            (Grey::Links, &[SlowLink, SlowLink]),
            (Grey::Peers, &[Deaf, CutOff]),
        ];
        let chosen = families.into_iter().filter(|(family, _)| grey.contains(family));
        chosen.flat_map(|(_, episodes)| episodes.iter().copied()).collect()
    }
}

impl Plan {
    pub(super) fn grey_episode(&mut self) -> Vec<Step> {
        let fault = match self.grey.deal(&mut self.rng) {
            Episode::HungDisk => return self.hung_disk(),
            Episode::SlowDisk => {
                let millis = self.rng.u64(32..64) << self.rng.u32(..6);
                Fault::SlowDisk(self.disk_victim(), Duration::from_millis(millis))
            }
            Episode::SlowLink => {
                let halvings = self.rng.u32(..5).saturating_sub(1);
                Fault::SlowLink(self.grey_victim(), FASTEST >> halvings)
            }
            Episode::Deaf => {
                let (node, peers) = self.estranged();
                Fault::Deafen(node, peers)
            }
            Episode::CutOff => {
                let (node, peers) = self.estranged();
                Fault::CutOff(node, peers, if self.rng.bool() { Cut::Silent } else { Cut::Reset })
            }
        };
        let mut steps = vec![Step::Inject(fault), self.wait(3000..9000)];
        if self.rng.u8(..3) == 0 {
            steps.extend(self.fault());
            steps.push(self.wait(100..1800));
        }
        steps
    }

    /// Picks a node, most often the first coordinator. The clients use that one, and the cluster can
    /// do without it, whereas the load needs every participant.
    fn grey_victim(&mut self) -> String {
        if self.rng.bool() { self.layout.tms[0].0.clone() } else { self.victim() }
    }

    /// With etcd, the TMs have no log.
    fn disk_victim(&mut self) -> String {
        if self.etcd { self.participant() } else { self.grey_victim() }
    }

    /// Hangs a disk for longer than `timeouts.stall`. Half of the nodes are then ended.
    fn hung_disk(&mut self) -> Vec<Step> {
        let node = self.disk_victim();
        let hang = Step::Inject(Fault::HangDisk(node.clone()));
        let mut steps = vec![hang, Step::Wait(self.stall), self.wait(1000..7000)];
        let end = match self.rng.u8(..4) {
            0 => Fault::Kill(node),
            1 => Fault::Restart(node),
            _ => return steps,
        };
        steps.extend([Step::Inject(end), self.wait(100..1800)]);
        steps
    }

    /// Picks a node and the peers that it loses: all of them or, one time in three, a participant.
    fn estranged(&mut self) -> (String, Vec<String>) {
        let node = self.grey_victim();
        let others = |names: Vec<String>| names.into_iter().filter(|name| *name != node).collect();
        let participants: Vec<String> = others(self.layout.participants.clone());
        let one = self.rng.choice(participants).filter(|_| self.rng.u8(..3) == 0);
        let peers = one.map_or_else(|| others(self.nodes()), |participant| vec![participant]);
        (node, peers)
    }
}
