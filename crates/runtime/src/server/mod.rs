//! A node's gRPC server. Handlers only pass requests to the node's task.

mod admin;
mod nodes;
mod transactions;

use std::sync::Arc;
use std::time::Duration;

use assent_cluster::dial::WINDOW;
use assent_proto::v1::admin_server::AdminServer;
use assent_proto::v1::nodes_server::NodesServer;
use assent_proto::v1::reads_server::ReadsServer;
use assent_proto::v1::transactions_server::TransactionsServer;
use assent_proto::{CLUSTER_HEADER, DESCRIPTORS, MAX_MESSAGE, MAX_REQUEST};
use futures_util::StreamExt;
use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Status};
use tonic_health::ServingStatus;

use crate::driver::{Mail, Reader, Stage};
use crate::node::Shared;

/// How often a client's connection is checked, and how long it has to answer.
const KEEPALIVE: Duration = Duration::from_secs(10);

#[derive(Clone)]
struct Service {
    shared: Arc<Shared>,
    reader: Option<Reader>,
}

impl Service {
    /// Refuses a caller that means another cluster.
    fn admit<T>(&self, request: Request<T>) -> Result<T, Status> {
        let (cluster, me) = (self.shared.cluster.name(), self.shared.me.peer.name);
        match request.metadata().get(CLUSTER_HEADER) {
            Some(meant) if meant != cluster => Err(Status::failed_precondition(format!(
                "this address belongs to {me} of another cluster, {cluster}: check the cluster file"
            ))),
            _ => Ok(request.into_inner()),
        }
    }

    fn stopped(&self) -> Status {
        Status::unavailable(format!("{} has stopped", self.shared.me.peer.name))
    }

    async fn post(&self, mail: Mail) -> Result<(), Status> {
        self.shared.mail.send(mail).await.map_err(|_| self.stopped())
    }
}

/// Serves until the node has stopped and its last replies are sent.
pub(crate) async fn serve(shared: Arc<Shared>, listener: TcpListener, reader: Option<Reader>) {
    let service = Service { shared: shared.clone(), reader };
    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_service_status("", ServingStatus::NotServing).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let life = async {
        for (stage, status) in
            [(Stage::Ready, ServingStatus::Serving), (Stage::Draining, ServingStatus::NotServing)]
        {
            shared.reached(stage).await;
            health.set_service_status("", status).await;
        }
        shared.reached(Stage::Stopped).await;
    };
    // Out of file descriptors, `accept` fails at once, again and again.
    let connections = TcpIncoming::from(listener).with_nodelay(Some(true)).then(|accepted| async {
        if let Err(error) = &accepted {
            tracing::warn!("cannot accept a connection: {error}");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        accepted
    });
    let served = Server::builder()
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .max_concurrent_streams(1024)
        .add_service(health_service)
        .add_optional_service(reflection().build_v1().ok())
        .add_optional_service(reflection().build_v1alpha().ok())
        .add_service(NodesServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE))
        .add_service(
            TransactionsServer::new(service.clone()).max_decoding_message_size(MAX_REQUEST),
        )
        .add_service(AdminServer::new(service.clone()))
        .add_service(ReadsServer::new(service))
        .serve_with_incoming_shutdown(connections, life)
        .await;
    if let Err(error) = served {
        tracing::error!("the server has failed: {error}");
    }
}
