//! The `Transactions` gRPC service. Clients send their requests as single calls, or many at a time
//! on a `Session` stream.

use assent_core::{RefusalKind, Reply};
use assent_proto::v1::transactions_server::Transactions;
use assent_proto::v1::{self, refusal, reply, request};
use assent_proto::{decode_request, encode_reply};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::Service;
use crate::shared::{Mail, Replies, Stage, replies};

/// How many requests of one stream may be unanswered, or have replies that its client has not
/// read. Past that the stream is not read, which pushes back on the client.
const SESSION_REQUESTS: usize = 4096;

/// Turns the node's reply into the response of a call that returns a transaction's status.
pub(super) fn expect_verdict(reply: reply::Kind) -> Result<Response<v1::Verdict>, Status> {
    match reply {
        reply::Kind::Verdict(verdict) => Ok(Response::new(verdict)),
        _ => Err(Status::internal("the node's reply is not a status; please report this bug")),
    }
}

impl Service {
    /// Decodes one request, and waits for the node's reply.
    async fn ask(&self, kind: request::Kind) -> Result<reply::Kind, Status> {
        let request = decode_request(Some(kind)).map_err(|e| Status::invalid_argument(e.0))?;
        self.answer(request).await
    }

    /// Passes one request to the event loop and waits for the reply. A refusal becomes a gRPC
    /// error.
    pub(super) async fn answer(
        &self,
        request: assent_core::Request,
    ) -> Result<reply::Kind, Status> {
        let (slots, mut answer) = replies(1, 0);
        let replier = slots.reserve(0).await.ok_or_else(|| self.stopped())?;
        // Without this sender, the stream ends if the event loop drops the request unanswered.
        drop(slots);
        self.post(Mail::Requests(vec![(request, replier)])).await?;
        match answer.next().await.and_then(|reply| reply.ok()?.kind) {
            Some(reply::Kind::Refusal(refusal)) => Err(match refusal.kind() {
                refusal::Kind::Invalid => Status::invalid_argument(refusal.message),
                refusal::Kind::Busy => Status::resource_exhausted(refusal.message),
                _ => Status::unavailable(refusal.message),
            }),
            Some(kind) => Ok(kind),
            None => Err(self.stopped()),
        }
    }

    /// Makes a request whose reply is a transaction's status.
    async fn verdict(&self, kind: request::Kind) -> Result<Response<v1::Verdict>, Status> {
        expect_verdict(self.ask(kind).await?)
    }

    /// Passes a stream's requests to the event loop, until the stream ends or the node stops.
    async fn forward(&self, input: Streaming<v1::Request>, replies: &Replies) -> Option<()> {
        let mut input = input.ready_chunks(256);
        loop {
            let mut batch = Vec::new();
            for request in input.next().await? {
                let v1::Request { token, kind } = request.ok()?;
                let replier = replies.reserve(token).await?;
                match decode_request(kind) {
                    Ok(request) => batch.push((request, replier)),
                    Err(error) => {
                        let refusal = Reply::refused(RefusalKind::Invalid, error.0);
                        replier.send(encode_reply(token, refusal));
                    }
                }
            }
            self.post(Mail::Requests(batch)).await.ok()?;
        }
    }
}

#[tonic::async_trait]
impl Transactions for Service {
    type SessionStream = BoxStream<'static, Result<v1::Reply, Status>>;

    async fn begin(
        &self,
        request: Request<v1::BeginRequest>,
    ) -> Result<Response<v1::BeginResponse>, Status> {
        match self.ask(request::Kind::Begin(request.into_inner())).await? {
            reply::Kind::Begun(begun) => Ok(Response::new(begun)),
            _ => Err(Status::internal("the node's reply is not an id; please report this bug")),
        }
    }

    async fn commit(
        &self,
        request: Request<v1::CommitRequest>,
    ) -> Result<Response<v1::Verdict>, Status> {
        self.verdict(request::Kind::Commit(request.into_inner())).await
    }

    async fn abort(
        &self,
        request: Request<v1::AbortRequest>,
    ) -> Result<Response<v1::Verdict>, Status> {
        self.verdict(request::Kind::Abort(request.into_inner())).await
    }

    async fn status(
        &self,
        request: Request<v1::StatusRequest>,
    ) -> Result<Response<v1::Verdict>, Status> {
        self.verdict(request::Kind::Status(request.into_inner())).await
    }

    async fn session(
        &self,
        request: Request<Streaming<v1::Request>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let service = self.clone();
        let input = request.into_inner();
        let limit = self.shared.cluster.settings().limits.queue_bytes;
        let (slots, output) = replies(SESSION_REQUESTS, limit);
        tokio::spawn(async move {
            tokio::select! {
                _ = service.forward(input, &slots) => {}
                () = slots.overflowed() => {}
                () = service.shared.reached(Stage::Stopped) => {}
            }
        });
        Ok(Response::new(output.boxed()))
    }
}
