//! Parts that are half dead: the cluster goes on without them, or says why not.

mod disks;
mod links;
mod outputs;

use anyhow::ensure;
use assent_client::{Client, Name, Protocol, TxId};
use assent_harness::{LocalCluster, eventually};

use crate::support::*;

fn is_from(id: TxId, tm: &str) -> bool {
    id.stamp().node == tm.parse::<Name>().unwrap().number()
}

/// Waits until a transaction commits whose id is, or is not, from the coordinator.
async fn wait_served(
    local: &LocalCluster,
    client: &Client,
    protocol: Protocol,
    by_coordinator: bool,
) {
    let served = eventually("a commit by the right TM", async || {
        let tx = marking(local, client, protocol).await;
        ensure!(is_from(tx.id(), "tm1") == by_coordinator, "it is {}", tx.id());
        Ok(tx.commit().await?)
    });
    served.await.unwrap();
}
