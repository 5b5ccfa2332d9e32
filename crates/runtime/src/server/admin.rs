//! Looking at a node, and reading its committed data.

use assent_core::{Node, TxId, Unsettled};
use assent_proto::v1::admin_server::Admin;
use assent_proto::v1::reads_server::Reads;
use assent_proto::v1::{self, description, list_response, reply};
use tokio::sync::oneshot;
use tonic::{Request, Response, Status};

use super::Service;
use crate::driver::{Mail, Stage};
use crate::wall_clock;

/// Transactions in one page of a listing.
const PAGE: usize = 1000;

impl Service {
    async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let (sender, answer) = oneshot::channel();
        self.post(Mail::Inspect(Box::new(|node| drop(sender.send(look(node)))))).await?;
        answer.await.map_err(|_| self.stopped())
    }
}

#[tonic::async_trait]
impl Admin for Service {
    async fn describe(
        &self,
        request: Request<v1::DescribeRequest>,
    ) -> Result<Response<v1::Description>, Status> {
        self.admit(request)?;
        let look = |node: &Node| (node.tables(), node.links().skip(1).copied().collect::<Vec<_>>());
        let (tables, links) = self.inspect(look).await?;
        let peers = links.iter().map(|link| description::Peer {
            name: link.peer.name.to_string(),
            role: v1::Role::from(link.role).into(),
        });
        let me = self.shared.me;
        Ok(Response::new(v1::Description {
            cluster: self.shared.cluster.name().to_owned(),
            name: me.peer.name.to_string(),
            role: v1::Role::from(me.role).into(),
            ready: *self.shared.stage.borrow() == Stage::Ready,
            peers: peers.collect(),
            unsettled: (tables.rounds + tables.witnessed + tables.branches) as u64,
            in_doubt: tables.in_doubt as u64,
            retained: tables.retained as u64,
        }))
    }

    async fn list(
        &self,
        request: Request<v1::ListRequest>,
    ) -> Result<Response<v1::ListResponse>, Status> {
        let after = self.admit(request)?.after;
        let after = (!after.is_empty()).then(|| after.parse::<TxId>()).transpose();
        let after = after.map_err(|error| Status::invalid_argument(error.to_string()))?;
        let page = self.inspect(move |node| node.unsettled(after, PAGE)).await?;
        let now = wall_clock();
        let describe = |item: Unsettled| list_response::Transaction {
            id: item.id.to_string(),
            state: item.state.to_owned(),
            age_ms: now.saturating_sub(item.id.stamp().time) / 1000,
            awaiting: item.awaiting.iter().map(ToString::to_string).collect(),
            error: item.error.unwrap_or_default(),
        };
        Ok(Response::new(v1::ListResponse {
            transactions: page.into_iter().map(describe).collect(),
        }))
    }

    async fn clear(
        &self,
        request: Request<v1::ClearRequest>,
    ) -> Result<Response<v1::Verdict>, Status> {
        let id = self.admit(request)?.id.parse::<TxId>();
        let id = id.map_err(|error| Status::invalid_argument(error.to_string()))?;
        match self.answer(assent_core::Request::Clear { id }).await? {
            reply::Kind::Verdict(verdict) => Ok(Response::new(verdict)),
            _ => Err(Status::internal("the reply is no verdict")),
        }
    }
}

#[tonic::async_trait]
impl Reads for Service {
    async fn read(&self, request: Request<v1::Command>) -> Result<Response<v1::Output>, Status> {
        let command = self.admit(request)?.into();
        let me = self.shared.me.peer.name;
        let reader = self.reader.as_ref().ok_or_else(|| {
            Status::invalid_argument(format!("{me} is a TM and holds no data: name a participant"))
        })?;
        Ok(Response::new(reader(command).await?.into()))
    }
}
