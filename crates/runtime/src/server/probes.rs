//! The probes with which an orchestrator or a balancer asks after a node: `/healthz`, `/readyz` and the gRPC
//! health service. They need no credential, and do not wait for the event loop.

use std::sync::Arc;

use assent_proto::HEALTH_HEADER;
use assent_proto::v1::{admin_server, nodes_server, reads_server, transactions_server};
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CACHE_CONTROL;
use axum::response::{IntoResponse, Response as Page};
use axum::routing::get;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tonic::metadata::MetadataValue;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use super::Service;
use crate::health::Trouble;
use crate::shared::{Shared, Stage};

/// What is in the way, in words that complete "the node is ...". It is `None` if all is well.
type Obstacle = Option<&'static str>;

/// Why the node is not alive. Losing its peers does not count, because a restart would not bring them back.
fn why_not_alive(shared: &Shared) -> Obstacle {
    shared.health.has(Trouble::HungDisk).then(|| Trouble::HungDisk.summary())
}

/// Why the node does not serve the named gRPC service. Returns `None` if there is no such service.
fn why_not_serving(shared: &Shared, service: &str) -> Option<Obstacle> {
    let is_tm = shared.me.role.is_tm();
    let is_running = *shared.stage.borrow() == Stage::Ready;
    Some(match service {
        transactions_server::SERVICE_NAME if !is_tm => Some("a participant"),
        reads_server::SERVICE_NAME if is_tm => Some("a TM"),
        "" | transactions_server::SERVICE_NAME | reads_server::SERVICE_NAME => {
            shared.why_not_ready()
        }
        // A node that is drained or cut off still takes links, and needs them.
        nodes_server::SERVICE_NAME if is_running => why_not_alive(shared),
        nodes_server::SERVICE_NAME => shared.why_not_ready(),
        admin_server::SERVICE_NAME => None,
        _ => return None,
    })
}

fn response(answer: Option<Obstacle>) -> HealthCheckResponse {
    let status = match answer {
        Some(None) => ServingStatus::Serving,
        Some(Some(_)) => ServingStatus::NotServing,
        None => ServingStatus::ServiceUnknown,
    };
    HealthCheckResponse { status: status.into() }
}

fn page(obstacle: Obstacle, well: &str) -> Page {
    let code = obstacle.map_or(StatusCode::OK, |_| StatusCode::SERVICE_UNAVAILABLE);
    (code, [(CACHE_CONTROL, "no-store")], format!("{}\n", obstacle.unwrap_or(well))).into_response()
}

pub(super) fn add_routes(router: Router, shared: &Arc<Shared>) -> Router {
    let (one, other) = (shared.clone(), shared.clone());
    router
        .route("/healthz", get(async move || page(why_not_alive(&one), "alive")))
        .route("/readyz", get(async move || page(other.why_not_ready(), "ready")))
}

#[tonic::async_trait]
impl Health for Service {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let obstacle = why_not_serving(&self.shared, &request.get_ref().service);
        let obstacle = obstacle.ok_or_else(|| {
            Status::not_found(
                "there is no such service: name none, or one such as assent.v1.Transactions",
            )
        })?;
        let mut answer = Response::new(response(Some(obstacle)));
        if let Some(obstacle) = obstacle {
            answer.metadata_mut().insert(HEALTH_HEADER, MetadataValue::from_static(obstacle));
        }
        Ok(answer)
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let watcher = Watcher {
            shared: self.shared.clone(),
            service: request.into_inner().service,
            told: None,
        };
        Ok(Response::new(stream::unfold(watcher, Watcher::next).map(Ok).boxed()))
    }
}

/// One caller's watch of one service.
struct Watcher {
    shared: Arc<Shared>,
    service: String,
    told: Option<HealthCheckResponse>,
}

impl Watcher {
    /// Waits for an answer that differs from the last. Returns `None` once the node has stopped.
    async fn next(mut self) -> Option<(HealthCheckResponse, Watcher)> {
        let (mut stage, mut health) =
            (self.shared.stage.subscribe(), self.shared.health.subscribe());
        loop {
            let answer = response(why_not_serving(&self.shared, &self.service));
            if self.told.replace(answer) != Some(answer) {
                return Some((answer, self));
            } else if *stage.borrow() == Stage::Stopped {
                return None;
            }
            tokio::select! {
                _ = stage.changed() => {}
                _ = health.changed() => {}
            }
        }
    }
}
