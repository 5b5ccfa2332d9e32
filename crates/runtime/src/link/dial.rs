//! Dials the peers that this node must connect to, and dials again when a link breaks.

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

/// Returns the nodes that this one dials. A participant dials every TM. Between two TMs, or two
/// participants that are witnesses, the one whose name sorts later dials.
pub(crate) fn peers_to_dial(shared: &Shared) -> Vec<NodeSettings> {
    let me = shared.me.peer.name;
    let role = shared.me.role;
    let dials = |node: &&NodeSettings| match (role.is_tm(), node.role.is_tm()) {
        (false, true) => true,
        (true, false) => false,
        (true, true) => node.name < me,
        (false, false) => node.name < me && node.address.is_some() && shared.me.birth.is_some(),
    };
    shared.cluster.settings().nodes.iter().filter(dials).cloned().collect()
}

/// Keeps a link to `node` open for as long as this task runs. A repeated error is logged only once.
pub(crate) async fn dial(shared: Arc<Shared>, node: NodeSettings) {
    shared.reached(Stage::Ready).await;
    let settings = shared.cluster.settings();
    let mut failures = 0;
    let mut last_error = String::new();
    loop {
        let (queue, output) = queue(settings.limits.queue_bytes);
        queue.send_one(hello(&shared));
        let opened = timeout(settings.timeouts.connect, open(&shared, &node, output)).await;
        shared.untried.send_modify(|names| names.retain(|name| *name != node.name));
        match opened {
            Ok(Ok((greeting, input))) => {
                failures = 0;
                last_error.clear();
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
                failures = u32::saturating_add(failures, 1);
                last_error = error;
            }
        }
        sleep(pause(&shared.cluster, failures)).await;
    }
}

/// Connects to `node`, opens a stream that sends `output`, and checks the Hello that comes back.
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
        return Err(format!(
            "its address belongs to {}: check the cluster file",
            greeting.link.peer.name
        ));
    }
    Ok((greeting, input))
}
