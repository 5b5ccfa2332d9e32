//! Opening a connection to a node.

use std::time::Duration;

use tonic::transport::{Channel, Endpoint};

use crate::Cluster;
use crate::settings::NodeSettings;
use crate::text::root_cause;

/// How much a peer may send on one stream before the receiver reads it.
pub const WINDOW: u32 = 2 << 20;

/// Connects to `node`, looking its name up anew. The connection closes if it goes silent.
pub async fn connect(cluster: &Cluster, node: &NodeSettings) -> Result<Channel, String> {
    let timeouts = &cluster.settings().timeouts;
    let address = node.address.as_deref().ok_or("it has no `address` in the cluster file")?;
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(|error| root_cause(&error))?
        .connect_timeout(timeouts.suspect.max(Duration::from_secs(1)))
        .tcp_nodelay(true)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW)
        .http2_keep_alive_interval(2 * timeouts.heartbeat)
        .keep_alive_timeout(timeouts.suspect)
        .keep_alive_while_idle(true);
    endpoint.connect().await.map_err(|error| format!("{address}: {}", root_cause(&error)))
}

/// A call that only a node of `cluster` will serve.
pub fn request<T>(cluster: &Cluster, message: T) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    if let Ok(name) = cluster.name().parse() {
        request.metadata_mut().insert(assent_proto::CLUSTER_HEADER, name);
    }
    request
}

/// The pause before the next try, after so many failures in a row.
pub fn pause(cluster: &Cluster, failures: u32) -> Duration {
    (Duration::from_millis(10) * (1 << failures.min(10))).min(cluster.settings().timeouts.retry / 2)
}
