//! Runs a second cluster with the same names as the one under test, to get a foreign log.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use assent_client::{Options, Protocol};
use assent_runtime::witness_log::WITNESS_DIR;

use super::slips::{copy_log, remove};
use crate::chaos::Layout;
use crate::{LocalCluster, Port, Shape, eventually};

/// Starts a twin of `local` on empty folders, commits a little there, stops it, and copies the log
/// of its `node` to `to`.
///
/// That log holds the twin's addresses, which a node may dial. `ports` therefore keeps them
/// reserved, by the nodes' names.
pub(super) async fn lend_log(
    local: &LocalCluster,
    ports: &mut BTreeMap<String, Port>,
    node: &str,
    to: &Path,
) -> Result<()> {
    let layout = Layout::of(local.cluster().settings());
    let mut nodes = Vec::new();
    for (name, role) in layout.nodes() {
        if !ports.contains_key(&name) {
            ports.insert(name.clone(), Port::pick()?);
        }
        let address = ports[&name].address();
        nodes.push((name, role, Some(address)));
    }
    let dir = local.dir().join("twin");
    remove(&dir)?;
    let name = local.cluster().name().to_owned();
    let shape = Shape { name, dir: Some(dir), histories: false, ..Shape::new(0, 0) };
    let file = shape.file_with(nodes);
    let mut twin = LocalCluster::new(local.program(), shape)?;
    twin.rewrite(|_| file)?;
    twin.start_rest().await?;
    let client = twin.client();
    for protocol in [Protocol::TwoPhase, Protocol::ThreePhase] {
        let commit = async || {
            let mut tx = client.begin_with(Options::new().protocol(protocol)).await?;
            for participant in &layout.participants {
                tx.add(participant, "add", ["twin", "1"]);
            }
            Ok(tx.commit().await?)
        };
        eventually("the twin cluster to commit", commit).await?;
    }
    // What the log held unsettled could never settle in another cluster.
    twin.wait_settled().await?;
    twin.stop(node).await?;
    copy_log(&twin.data_dir(node)?.join(WITNESS_DIR), to)
}
