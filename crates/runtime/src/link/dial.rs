//! Opening streams, and opening them again.

use std::sync::Arc;

use assent_cluster::dial::{Caller, connect, pause};
use assent_cluster::settings::NodeSettings;
use assent_cluster::text::{printable, root_cause};
use assent_proto::MAX_MESSAGE;
use assent_proto::v1::Envelope;
use assent_proto::v1::nodes_client::NodesClient;
use futures_util::Stream;
use tokio::time::{sleep, timeout};
use tonic::Streaming;

use super::hello::Greeting;
use super::{hello, read_hello, run};
use crate::shared::{Shared, Stage, queue};

/// Participants dial every TM. Between two TMs, or two participants that are witnesses, the one
/// with the later name dials.
pub(crate) fn peers_to_dial(shared: &Shared) -> Vec<NodeSettings> {
    let (me, role) = (shared.me.peer.name, shared.me.role);
    let dials = |node: &&NodeSettings| match (role.is_tm(), node.role.is_tm()) {
        (false, true) => true,
        (true, false) => false,
        (true, true) => node.name < me,
        (false, false) => node.name < me && node.address.is_some() && shared.me.birth.is_some(),
    };
    shared.cluster.settings().nodes.iter().filter(dials).cloned().collect()
}

/// Keeps a stream to `node` for as long as this task runs.
pub(crate) async fn dial(shared: Arc<Shared>, node: NodeSettings) {
    shared.reached(Stage::Ready).await;
    let settings = shared.cluster.settings();
    let (mut failures, mut last_error) = (0, String::new());
    loop {
        let (queue, output) = queue(settings.limits.queue_bytes);
        queue.send_one(hello(&shared));
        let opened = timeout(settings.timeouts.connect, open(&shared, &node, output)).await;
        shared.untried.send_modify(|names| names.retain(|name| *name != node.name));
        match opened {
            Ok(Ok((greeting, input))) => {
                (failures, last_error) = (0, String::new());
                run(shared.clone(), greeting, input, queue).await;
            }
            failure => {
                queue.close("it did not open");
                let error = failure.ok().and_then(Result::err).unwrap_or("no answer".into());
                if error != last_error {
                    tracing::warn!(
                        "cannot reach {}, and will keep trying: {}",
                        node.name,
                        printable(&error)
                    );
                }
                (failures, last_error) = (u32::saturating_add(failures, 1), error);
            }
        }
        sleep(pause(&shared.cluster, failures)).await;
    }
}

async fn open(
    shared: &Shared,
    node: &NodeSettings,
    output: impl Stream<Item = Envelope> + Send + 'static,
) -> Result<(Greeting, Streaming<Envelope>), String> {
    let me = Caller::Node(shared.me.peer.name);
    let channel = connect(&shared.cluster, node, me).await.map_err(|failure| failure.reason)?;
    let mut client = NodesClient::new(channel).max_decoding_message_size(MAX_MESSAGE);
    let mut input = client.link(output).await.map_err(|status| root_cause(&status))?.into_inner();
    let greeting = read_hello(shared, &mut input, None).await?;
    if greeting.link.peer.name != node.name {
        return Err(format!("its address belongs to {}", greeting.link.peer.name));
    }
    Ok((greeting, input))
}
