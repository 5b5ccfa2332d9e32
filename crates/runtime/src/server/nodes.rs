//! The `Nodes` gRPC service, which accepts the links that other nodes open.

use assent_cluster::security::Identity;
use assent_proto::v1::Envelope;
use assent_proto::v1::nodes_server::Nodes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::Service;
use crate::link;
use crate::shared::{Stage, queue};

#[tonic::async_trait]
impl Nodes for Service {
    type LinkStream = BoxStream<'static, Result<Envelope, Status>>;

    async fn link(
        &self,
        request: Request<Streaming<Envelope>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let shared = self.shared.clone();
        let proven = request.extensions().get::<Identity>().map(|identity| identity.name);
        let mut input = request.into_inner();
        let peer = link::read_hello(&shared, &mut input, proven).await;
        let peer = peer.map_err(Status::failed_precondition)?;
        // A recovering node takes no links. It is often nearly ready, so wait before refusing.
        let ready = shared.reached(Stage::Ready);
        if tokio::time::timeout(shared.config.timeouts.connect, ready).await.is_err() {
            return Err(Status::unavailable(format!(
                "{} is recovering, and accepts no links yet",
                shared.me.name
            )));
        }
        if shared.mail.is_closed() {
            return Err(self.stopped());
        }
        let (queue, output) = queue(shared.cluster.settings().limits.queue_bytes);
        let (hello, ours) = link::hello(&shared, peer.link.peer.name);
        queue.send_one(hello);
        tokio::spawn(link::run(shared, peer, ours, input, queue));
        Ok(Response::new(output.map(Ok).boxed()))
    }
}
