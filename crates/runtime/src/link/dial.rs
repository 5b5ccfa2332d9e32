//! Dials the peers that this node must connect to, and dials again when a link breaks.

use std::collections::BTreeSet;
use std::sync::Arc;

use assent_cluster::dial::{Caller, connect_at, pause};
use assent_cluster::settings::NodeSettings;
use assent_cluster::text::{printable, root_cause};
use assent_core::{Link, Name, Node, Seat};
use assent_proto::MAX_MESSAGE;
use assent_proto::v1::nodes_client::NodesClient;
use assent_proto::v1::{Envelope, nodes_server};
use futures_util::Stream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tower::ServiceExt;

use super::hello::Greeting;
use super::{Incoming, hello, read_hello, run};
use crate::intake::{Budget, Intake, Limit, Sieve};
use crate::keys::Keys;
use crate::shared::{Queue, Shared, Stage, queue};

/// Returns the nodes that this one dials. A participant dials every TM. Between two TMs, or two
/// participants that are witnesses, the one whose name sorts later dials.
pub(crate) fn peers_to_dial(shared: &Shared) -> Vec<NodeSettings> {
    let me = shared.me.name;
    let role = shared.me.role;
    let dials = |node: &&NodeSettings| match (role.is_tm(), node.role.is_tm()) {
        (false, true) => true,
        (true, false) => false,
        (true, true) => node.name < me,
        (false, false) => node.name < me && node.address.is_some() && shared.config.has_log(me),
    };
    shared.cluster.settings().nodes.iter().filter(dials).cloned().collect()
}

/// Keeps a link to `node` open for as long as this task runs. A repeated error is logged only once.
pub(crate) async fn dial(shared: Arc<Shared>, node: NodeSettings) {
    shared.reached(Stage::Ready).await;
    let address = node.address.unwrap_or_default();
    let mut failures = 0;
    let mut last_error = String::new();
    loop {
        shared.health.not_hung().await;
        let opened = greet(&shared, node.name, &address).await;
        shared.untried.send_modify(|names| names.retain(|name| *name != node.name));
        match opened {
            Ok((greeting, ours, input, queue)) => {
                failures = 0;
                last_error.clear();
                run(shared.clone(), greeting, ours, input, queue).await;
            }
            Err(error) => {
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

/// Dials the witnesses that unfinished transactions need, and that [`peers_to_dial`] leaves out. One of the
/// two nodes may be gone from the other's cluster file, and then nobody else would open the link.
pub(crate) async fn dial_needed_witnesses(shared: Arc<Shared>) {
    shared.reached(Stage::Ready).await;
    let settings = shared.cluster.settings();
    let dialled: BTreeSet<Name> = peers_to_dial(&shared).iter().map(|node| node.name).collect();
    let mut links = JoinSet::new();
    let mut dialling = BTreeSet::new();
    let unlinked = |node: &Node| {
        let mut seats = node.needed_witnesses();
        seats.retain(|seat| node.links().all(|link| link.peer.name != seat.name));
        seats
    };
    while let Some(seats) = shared.inspect(unlinked).await {
        shared.health.not_hung().await;
        while let Some(Ok(name)) = links.try_join_next() {
            dialling.remove(&name);
        }
        for Seat { name, address, .. } in seats {
            let address = settings.node(name).and_then(|n| n.address.clone()).unwrap_or(address);
            if !dialled.contains(&name) && !address.is_empty() && dialling.insert(name) {
                let shared = shared.clone();
                links.spawn(async move {
                    if !awaits_our_call(&shared, name, &address).await {
                        return name;
                    }
                    match greet(&shared, name, &address).await {
                        Ok((greeting, ours, input, queue)) => {
                            run(shared, greeting, ours, input, queue).await
                        }
                        Err(error) => tracing::debug!("cannot reach {name}: {}", printable(&error)),
                    }
                    name
                });
            }
        }
        sleep(settings.timeouts.retry).await;
    }
    // The event loop has stopped taking mail, but its last messages are still on their way.
    while links.join_next().await.is_some() {}
}

fn caller(shared: &Shared) -> Caller {
    shared.keys.as_ref().map_or(Caller::Anonymous, Keys::caller)
}

/// Whether the named node is running, and would accept a link. A node that is drained does.
pub(crate) async fn takes_links(shared: &Shared, name: Name, address: &str) -> bool {
    let check = async {
        let channel = connect_at(&shared.cluster, name, address, caller(shared)).await.ok()?;
        let service = nodes_server::SERVICE_NAME.into();
        Some(match HealthClient::new(channel).check(HealthCheckRequest { service }).await {
            Ok(answer) => answer.into_inner().status() == ServingStatus::Serving,
            // A node of the first release knows no service by name.
            Err(status) => status.code() == Code::NotFound,
        })
    };
    timeout(shared.config.timeouts.connect, check).await == Ok(Some(true))
}

/// Whether the named node takes links, and has had time to dial this one without doing so.
///
/// If two nodes dial each other at once, each may keep another of the two links, and both links close. That
/// aborts the transactions that are voting, and a node that has just started is about to dial.
async fn awaits_our_call(shared: &Shared, name: Name, address: &str) -> bool {
    let settings = shared.cluster.settings();
    if !takes_links(shared, name, address).await {
        return false;
    }
    // A node in this one's cluster file nearly always dials, so it gets longer.
    let pauses = if settings.node(name).is_some() { 8 } else { 1 };
    sleep(pauses * settings.timeouts.retry).await;
    let is_unlinked = move |node: &Node| node.links().all(|link| link.peer.name != name);
    shared.inspect(is_unlinked).await == Some(true)
}

/// Exchanges Hellos with the named node. Returns the two of them, and both directions of the stream.
async fn greet(
    shared: &Shared,
    name: Name,
    address: &str,
) -> Result<(Greeting, Link, Incoming, Queue), String> {
    let settings = shared.cluster.settings();
    let (queue, output) = queue(settings.limits.queue_bytes);
    let (hello, ours) = hello(shared, name);
    queue.send_one(hello);
    let opened = timeout(settings.timeouts.connect, open(shared, name, address, output)).await;
    let opened = opened.unwrap_or_else(|_| Err("no answer".into()));
    let (greeting, input) = opened.inspect_err(|_| queue.close("it did not open"))?;
    Ok((greeting, ours, input, queue))
}

/// Connects to the named node, opens a stream that sends `output`, and checks the Hello that comes back.
async fn open(
    shared: &Shared,
    name: Name,
    address: &str,
    output: impl Stream<Item = Envelope> + Send + 'static,
) -> Result<(Greeting, Incoming), String> {
    let channel = connect_at(&shared.cluster, name, address, caller(shared)).await;
    let intake = Intake::new(Limit::HELLO, Budget::new(&shared.cluster.settings().limits));
    let for_body = intake.clone();
    let sifted = channel.map_err(|failure| failure.reason)?.map_response(move |response| {
        response.map(|body| Sieve::wrap(tonic::body::Body::new(body), for_body))
    });
    let mut client = NodesClient::new(sifted).max_decoding_message_size(MAX_MESSAGE);
    let mut envelopes =
        client.link(output).await.map_err(|status| root_cause(&status))?.into_inner();
    let greeting = read_hello(shared, &mut envelopes, None).await?;
    if greeting.link.peer.name != name {
        return Err(format!(
            "its address belongs to {}: check the cluster file",
            greeting.link.peer.name
        ));
    }
    Ok((greeting, Incoming { envelopes, intake }))
}
