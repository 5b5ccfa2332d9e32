//! A node's server, which offers gRPC, metrics and the status page on one port.
//!
//! A connection is accepted in `port`, and each of its requests is authorised in `gate`. The
//! handlers hold no protocol state: they pass requests to the event loop and wait for its answer.

mod admin;
mod gate;
mod nodes;
mod page;
mod pending;
mod port;
mod transactions;
mod web;

use std::sync::Arc;
use std::time::Duration;

use assent_cluster::dial::WINDOW;
use assent_core::Node;
use assent_proto::v1::admin_server::AdminServer;
use assent_proto::v1::nodes_server::NodesServer;
use assent_proto::v1::reads_server::ReadsServer;
use assent_proto::v1::transactions_server::TransactionsServer;
use assent_proto::{DESCRIPTORS, MAX_MESSAGE, MAX_REQUEST};
use tonic::Status;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic_health::ServingStatus;

use self::gate::Gate;
pub(crate) use self::port::Port;
use crate::host::Reader;
use crate::shared::{Mail, Shared, Stage};

/// How often the server pings a connection, and how long the other end has to answer.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// The state of the handlers. It implements all of Assent's gRPC services.
#[derive(Clone)]
struct Service {
    shared: Arc<Shared>,
    reader: Option<Reader>,
    /// When the node's certificate expires, in seconds since the Unix epoch.
    expiry: Option<u64>,
}

impl Service {
    /// Returns the error for a request that the event loop will never answer.
    fn stopped(&self) -> Status {
        Status::unavailable(format!("{} has stopped", self.shared.me.name))
    }

    /// Sends mail to the event loop, and waits if its mailbox is full.
    async fn post(&self, mail: Mail) -> Result<(), Status> {
        self.shared.mail.send(mail).await.map_err(|_| self.stopped())
    }

    async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> Result<T, Status> {
        self.shared.inspect(look).await.ok_or_else(|| self.stopped())
    }
}

/// Serves until the node has stopped and its last replies are sent.
pub(crate) async fn serve(shared: Arc<Shared>, port: Port, reader: Option<Reader>) {
    let service = Service { shared: shared.clone(), reader, expiry: port.expiry };
    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_service_status("", ServingStatus::NotServing).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    // This keeps the health service up to date. When it ends, the server shuts down.
    let until_stopped = async {
        for (stage, status) in
            [(Stage::Ready, ServingStatus::Serving), (Stage::Draining, ServingStatus::NotServing)]
        {
            shared.reached(stage).await;
            health.set_service_status("", status).await;
        }
        shared.reached(Stage::Stopped).await;
    };
    let mut routes = Routes::new(health_service)
        .add_service(NodesServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE))
        .add_service(
            TransactionsServer::new(service.clone()).max_decoding_message_size(MAX_REQUEST),
        )
        .add_service(AdminServer::new(service.clone()))
        .add_service(ReadsServer::new(service.clone()));
    if let (Ok(v1), Ok(v1alpha)) = (reflection().build_v1(), reflection().build_v1alpha()) {
        routes = routes.add_service(v1).add_service(v1alpha);
    }
    let gate = axum::middleware::from_fn_with_state(Gate::new(shared.clone()), gate::guard);
    let router = web::add_routes(routes.into_axum_router(), service).layer(gate);
    let served = Server::builder()
        .accept_http1(true)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .max_concurrent_streams(1024)
        .add_routes(router.into())
        .serve_with_incoming_shutdown(port.connections(&shared.cluster), until_stopped)
        .await;
    if let Err(error) = served {
        tracing::error!("the server has failed: {error}");
    }
}
