//! The `Nodes` gRPC service, which accepts the links that other nodes open.

use std::sync::Arc;

use assent_cluster::security::Identity;
use assent_proto::v1::Envelope;
use assent_proto::v1::nodes_server::Nodes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::Service;
use crate::health::Trouble;
use crate::intake::Intake;
use crate::link::{self, Incoming};
use crate::shared::{Stage, queue};

/// How many links one name may have to a node, which is one for each replica of a participant.
const REPLICAS: usize = 256;

#[tonic::async_trait]
impl Nodes for Service {
    type LinkStream = BoxStream<'static, Result<Envelope, Status>>;

    async fn link(
        &self,
        request: Request<Streaming<Envelope>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let shared = self.shared.clone();
        let proven = request.extensions().get::<Identity>().map(|identity| identity.name);
        let intake = request.extensions().get::<Arc<Intake>>().cloned();
        let intake = intake.ok_or_else(|| Status::internal("the call has no limit"))?;
        let me = shared.me.name;
        if shared.health.has(Trouble::HungDisk) {
            return Err(Status::unavailable(format!("{me} is {}", Trouble::HungDisk.summary())));
        }
        let mut envelopes = request.into_inner();
        let peer = link::read_hello(&shared, &mut envelopes, proven).await;
        let peer = peer.map_err(Status::failed_precondition)?;
        // A recovering node takes no links. It is often nearly ready, so wait before refusing.
        let ready = shared.reached(Stage::Ready);
        if tokio::time::timeout(shared.config.timeouts.connect, ready).await.is_err() {
            return Err(Status::unavailable(format!(
                "{me} is recovering, and accepts no links yet"
            )));
        }
        if shared.mail.is_closed() {
            return Err(self.stopped());
        }
        let name = peer.link.peer.name;
        let seat = self.replicas.add(name, |held| held < REPLICAS).ok_or_else(|| {
            Status::resource_exhausted(format!(
                "{me} has {REPLICAS} links of {name}: run fewer replicas"
            ))
        })?;
        let (queue, output) = queue(shared.cluster.settings().limits.queue_bytes);
        let (hello, ours) = link::hello(&shared, name);
        queue.send_one(hello);
        tokio::spawn(async move {
            link::run(shared, peer, ours, Incoming { envelopes, intake }, queue).await;
            drop(seat);
        });
        Ok(Response::new(output.map(Ok).boxed()))
    }
}
