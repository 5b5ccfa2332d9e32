//! Injects the grey faults: slow and hung disks, slow links, and nodes that lose their peers.

use std::time::Duration;

use anyhow::Result;

use super::Nemesis;
use crate::chaos::Cut;
use crate::chaos::load::Bulk;

/// The delay of a hung disk. Healing always comes sooner.
const FOR_EVER: Duration = Duration::from_secs(365 * 24 * 3600);

impl Nemesis<'_> {
    /// Delays each sync of `node` by `delay` or, without one, until healing.
    pub(super) async fn delay_disk(&mut self, node: String, delay: Option<Duration>) -> Result<()> {
        self.stage.delay_disk(&node, delay.unwrap_or(FOR_EVER)).await?;
        let (event, kind, target) = match delay {
            Some(delay) => ("slowed", "slow-disk", format!("{node} at {delay:?} a sync")),
            None => ("hung", "hung-disk", node.clone()),
        };
        let text = format!("{kind}: {target}");
        self.record(&node, event, &text)?;
        self.count(kind, &target);
        self.disks.insert(node, text);
        Ok(())
    }

    pub(super) async fn slow_link(&mut self, node: String, bytes_a_second: u64) -> Result<()> {
        self.stage.throttle(&node, bytes_a_second).await?;
        // The most work takes the link 1.5 s, and leaves room for the transfer's own commands.
        let limit = self.cluster().settings().limits.work_bytes / 10 * 9;
        let crosses = usize::try_from(bytes_a_second.saturating_mul(3) / 2).unwrap_or(limit);
        let timeout = self.cluster().settings().timeouts.max_transaction;
        self.load.carry(Some(Bulk { node: node.clone(), bytes: limit.min(crosses), timeout }));
        let target = format!("{node} at {} Mbit/s", bytes_a_second as f64 * 8.0 / 1e6);
        self.note_network("slowed", "slow-link", &target, vec![node])
    }

    /// Holds back all that `peers` send to `node`.
    pub(super) async fn deafen(&mut self, node: String, peers: Vec<String>) -> Result<()> {
        self.stage.cut_between(&peers, std::slice::from_ref(&node), Cut::OneWay).await?;
        let target = format!("{node} to {}", peers.join(", "));
        self.severed.extend(peers.into_iter().map(|peer| (node.clone(), peer)));
        self.note_network("partitioned", "deaf", &target, vec![node])
    }

    pub(super) async fn cut_off(
        &mut self,
        node: String,
        peers: Vec<String>,
        cut: Cut,
    ) -> Result<()> {
        self.stage.cut_between(std::slice::from_ref(&node), &peers, cut).await?;
        let target = format!("{node} from {}", peers.join(", "));
        if cut != Cut::HalfOpen {
            self.severed.extend(peers.into_iter().map(|peer| (node.clone(), peer)));
        }
        self.note_network("partitioned", "cut-off", &target, vec![node])
    }
}
