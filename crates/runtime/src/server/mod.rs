//! A node's server, which offers gRPC, HTTP and JSON, probes, metrics and the console on one port.
//!
//! A connection is accepted in `port` and served in `connection`, and each of its requests is authorised in
//! `gate`. The handlers hold no protocol state: they pass requests to the event loop and wait for its answer.

mod admin;
mod api;
mod connection;
mod gate;
mod nodes;
mod pending;
mod places;
mod port;
mod probes;
mod tally;
mod transactions;
mod web;

use std::sync::Arc;

use assent_core::{Name, Node};
use assent_proto::v1::admin_server::AdminServer;
use assent_proto::v1::nodes_server::NodesServer;
use assent_proto::v1::reads_server::ReadsServer;
use assent_proto::v1::transactions_server::TransactionsServer;
use assent_proto::{DESCRIPTORS, MAX_MESSAGE};
use axum::Router;
use tokio::task::JoinSet;
use tonic::Status;
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;

use self::gate::Gate;
pub(crate) use self::port::Port;
use self::tally::Tally;
use crate::host::Reader;
use crate::shared::{Mail, Shared, Stage};

/// The state of the handlers. It implements all of Assent's gRPC services.
#[derive(Clone)]
struct Service {
    shared: Arc<Shared>,
    reader: Option<Reader>,
    /// How many links each peer has opened.
    replicas: Arc<Tally<Name>>,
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

/// Builds the routes of every call and page, behind the gate.
fn router(service: Service, gate: Gate) -> Router {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    // The gate gives each call its own limit, so the decoder's only has to be no lower.
    let mut routes = Routes::new(HealthServer::new(service.clone()))
        .add_service(NodesServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE))
        .add_service(
            TransactionsServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE),
        )
        .add_service(AdminServer::new(service.clone()))
        .add_service(ReadsServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE));
    if let (Ok(v1), Ok(v1alpha)) = (reflection().build_v1(), reflection().build_v1alpha()) {
        routes = routes.add_service(v1).add_service(v1alpha);
    }
    let router = probes::add_routes(routes.into_axum_router(), &service.shared);
    let router = api::add_routes(router, service.clone());
    let gate = axum::middleware::from_fn_with_state(Arc::new(gate), gate::guard);
    web::add_routes(router, service).layer(gate).with_state(())
}

/// Serves until the node has stopped and its last replies are sent.
pub(crate) async fn serve(shared: Arc<Shared>, port: Port, reader: Option<Reader>) {
    let gate = Gate::new(shared.clone(), port.places.clone());
    let router = router(Service { shared: shared.clone(), reader, replicas: Arc::default() }, gate);
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = port.accept() => {
                connections.spawn(connection::serve(shared.clone(), router.clone(), accepted));
            }
            Some(_) = connections.join_next() => {}
            () = shared.reached(Stage::Stopped) => break,
        }
    }
    drop(port);
    while connections.join_next().await.is_some() {}
}
