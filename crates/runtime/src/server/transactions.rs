//! The `Transactions` gRPC service. Clients send their requests as single calls, or many at a time
//! on a `Session` stream.

use std::sync::Arc;

use assent_cluster::trace::TRACEPARENT;
use assent_core::{Command, Refusal, RefusalKind, Reply, Work};
use assent_proto::v1::transactions_server::Transactions;
use assent_proto::v1::{self, refusal, reply, request};
use assent_proto::{decode_request, encode_reply};
use axum::http::HeaderMap;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tokio::sync::oneshot;
use tonic::{Code, Request, Response, Status, Streaming};

use super::Service;
use crate::intake::{Budget, Intake, OVER_BUDGET, SMALL, Unread, unread};
use crate::shared::{Mail, Replier, Replies, Stage, replies};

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

/// The budget of the call's sender, which the gate has attached.
fn budget<T>(request: &Request<T>) -> Result<Budget, Status> {
    let intake = request.extensions().get::<Arc<Intake>>();
    intake
        .map(|intake| intake.budget.clone())
        .ok_or_else(|| Status::internal("the call has no limit"))
}

/// The `traceparent` in a request's headers or a call's metadata. It is empty if there is none, or more than one.
pub(super) fn traceparent(headers: &HeaderMap) -> String {
    match Vec::from_iter(headers.get_all(TRACEPARENT))[..] {
        [only] => only.to_str().unwrap_or_default().into(),
        _ => String::new(),
    }
}

impl Service {
    /// Turns what a client has sent into a request for the core, or refuses it. A large one is charged to the
    /// budget until `replier` has its reply.
    fn examine(
        &self,
        kind: Option<request::Kind>,
        budget: &Budget,
        replier: &mut Replier,
    ) -> Result<assent_core::Request, Refusal> {
        let refusal = |kind, message: &str| Refusal { kind, message: message.into() };
        let mut charge = |bytes| {
            replier.charge = budget.take(bytes);
            replier.charge.as_ref().map(drop).ok_or_else(|| refusal(RefusalKind::Busy, OVER_BUDGET))
        };
        if let Some(request::Kind::Commit(commit)) = &kind
            && let Some((why, id)) = unread(commit)
        {
            let limit = self.shared.cluster.settings().limits.work_bytes;
            return match (why, id.parse()) {
                (Unread::OverBudget, _) => Err(refusal(RefusalKind::Busy, OVER_BUDGET)),
                (Unread::TooLarge, Err(_)) => {
                    let message = format!(
                        "the request is over the limit of {limit} bytes (limits.work_bytes): split it"
                    );
                    Err(refusal(RefusalKind::Invalid, &message))
                }
                // The core must still close the id, or tell a repeated Commit the outcome of the first. So it gets
                // blank work that is just too large. That names a TM, which an owner with a higher limit refuses.
                (Unread::TooLarge, Ok(id)) => charge(limit).map(|()| {
                    let command = Command::new("", vec![vec![0; limit]]);
                    let work = vec![Work { participant: self.shared.me.name, command }];
                    assent_core::Request::Commit { id, work, timeout: None }
                }),
            };
        }
        if let Some(request::Kind::Commit(commit)) = &kind
            && !commit.traceparent.is_empty()
            && let Ok(id) = commit.id.parse()
        {
            self.shared.join_trace(id, &commit.traceparent);
        }
        let size = kind.as_ref().map_or(0, request::Kind::encoded_len);
        if size > SMALL {
            charge(size)?;
        }
        let request =
            decode_request(kind).map_err(|error| refusal(RefusalKind::Invalid, &error.0))?;
        if let assent_core::Request::Begin { protocol, .. } = request
            && let Some(why) = self.shared.health.refusal(protocol)
        {
            return Err(refusal(RefusalKind::Unavailable, &why));
        }
        Ok(request)
    }

    /// Returns the request with its replier if the core is to serve it, and otherwise answers it.
    fn screen(
        &self,
        kind: Option<request::Kind>,
        budget: &Budget,
        mut replier: Replier,
    ) -> Option<(assent_core::Request, Replier)> {
        match self.examine(kind, budget, &mut replier) {
            Ok(request) => return Some((request, replier)),
            Err(refusal) => {
                self.shared.metrics.refused_request(refusal.kind);
                let reply = encode_reply(replier.token, Reply::Refused(refusal));
                replier.send(reply);
            }
        }
        None
    }

    /// Serves one call of a client.
    async fn ask<T>(
        &self,
        call: Request<T>,
        kind: fn(T) -> request::Kind,
    ) -> Result<reply::Kind, Status> {
        let budget = budget(&call)?;
        self.ask_within(kind(call.into_inner()), &budget).await
    }

    /// Serves one request, and charges it to `budget` if it is large.
    pub(super) async fn ask_within(
        &self,
        kind: request::Kind,
        budget: &Budget,
    ) -> Result<reply::Kind, Status> {
        self.await_reply(|replier| self.screen(Some(kind), budget, replier)).await
    }

    /// Passes one request to the event loop, and waits for the reply.
    pub(super) async fn answer(
        &self,
        request: assent_core::Request,
    ) -> Result<reply::Kind, Status> {
        self.await_reply(|replier| Some((request, replier))).await
    }

    /// Posts the request that `make` returns, if any, and waits for the reply. A refusal becomes a gRPC error.
    async fn await_reply(
        &self,
        make: impl FnOnce(Replier) -> Option<(assent_core::Request, Replier)>,
    ) -> Result<reply::Kind, Status> {
        let (slots, mut answer) = replies(1, 0);
        let replier = slots.reserve(0).await.ok_or_else(|| self.stopped())?;
        // Without this sender, the stream ends if the event loop drops the request unanswered.
        drop(slots);
        let reply = async {
            self.post(Mail::Requests(Vec::from_iter(make(replier)))).await?;
            answer.next().await.and_then(|reply| reply.ok()?.kind).ok_or_else(|| self.stopped())
        };
        let reply = tokio::select! {
            biased;
            why = self.shared.health.dismissal() => return Err(Status::unavailable(why)),
            reply = reply => reply?,
        };
        let reply::Kind::Refusal(refusal) = reply else { return Ok(reply) };
        Err(match refusal.kind() {
            refusal::Kind::Invalid => Status::invalid_argument(refusal.message),
            refusal::Kind::Busy => Status::resource_exhausted(refusal.message),
            refusal::Kind::Closed => Status::failed_precondition(refusal.message),
            _ => Status::unavailable(refusal.message),
        })
    }

    /// Passes a stream's requests to the event loop, until the stream ends or the node stops. An error says
    /// what was wrong with the stream.
    async fn forward(
        &self,
        input: Streaming<v1::Request>,
        budget: Budget,
        replies: &Replies,
    ) -> Result<(), Status> {
        let mut input = input.ready_chunks(256);
        while let Some(requests) = input.next().await {
            let mut batch = Vec::with_capacity(requests.len());
            let mut end = Ok(());
            for request in requests {
                match request {
                    Ok(v1::Request { token, kind, can_wait }) => {
                        let Some(mut replier) = replies.reserve(token).await else { return Ok(()) };
                        replier.can_wait = can_wait;
                        batch.extend(self.screen(kind, &budget, replier));
                    }
                    // The decoder calls a malformed message an internal error, which would invite a retry.
                    Err(error) if error.code() == Code::Internal => {
                        end = Err(Status::invalid_argument(error.message()))
                    }
                    Err(error) => end = Err(error),
                }
            }
            self.post(Mail::Requests(batch)).await?;
            end?;
        }
        Ok(())
    }
}

#[tonic::async_trait]
impl Transactions for Service {
    type SessionStream = BoxStream<'static, Result<v1::Reply, Status>>;

    async fn begin(
        &self,
        request: Request<v1::BeginRequest>,
    ) -> Result<Response<v1::BeginResponse>, Status> {
        let parent = traceparent(request.metadata().as_ref());
        match self.ask(request, request::Kind::Begin).await? {
            reply::Kind::Begun(begun) => {
                begun.id.parse().ok().inspect(|id| self.shared.join_trace(*id, &parent));
                Ok(Response::new(begun))
            }
            _ => Err(Status::internal("the node's reply is not an id; please report this bug")),
        }
    }

    async fn join(
        &self,
        request: Request<v1::JoinRequest>,
    ) -> Result<Response<v1::JoinResponse>, Status> {
        match self.ask(request, request::Kind::Join).await? {
            reply::Kind::Joined(branch) => Ok(Response::new(branch)),
            _ => Err(Status::internal("the node's reply is not a branch; please report this bug")),
        }
    }

    async fn commit(
        &self,
        mut request: Request<v1::CommitRequest>,
    ) -> Result<Response<v1::Verdict>, Status> {
        if request.get_ref().traceparent.is_empty() {
            request.get_mut().traceparent = traceparent(request.metadata().as_ref());
        }
        expect_verdict(self.ask(request, request::Kind::Commit).await?)
    }

    async fn abort(
        &self,
        request: Request<v1::AbortRequest>,
    ) -> Result<Response<v1::Verdict>, Status> {
        expect_verdict(self.ask(request, request::Kind::Abort).await?)
    }

    async fn status(
        &self,
        request: Request<v1::StatusRequest>,
    ) -> Result<Response<v1::Verdict>, Status> {
        expect_verdict(self.ask(request, request::Kind::Status).await?)
    }

    async fn session(
        &self,
        request: Request<Streaming<v1::Request>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        if let Some(why) = self.shared.health.dismissal().now_or_never() {
            return Err(Status::unavailable(why));
        }
        let service = self.clone();
        let budget = budget(&request)?;
        let input = request.into_inner();
        let limit = self.shared.cluster.settings().limits.queue_bytes;
        let (slots, output) = replies(SESSION_REQUESTS, limit);
        let (fail, failure) = oneshot::channel();
        tokio::spawn(async move {
            tokio::select! {
                end = service.forward(input, budget, &slots) => drop(end.map_err(|error| fail.send(error))),
                () = slots.overflowed() => {}
                () = service.shared.reached(Stage::Stopped) => {}
            }
        });
        // The requests that came before a bad one are answered first. A dismissal ends the stream at once, so
        // that the client repeats its requests at another TM.
        let failure = stream::once(failure).filter_map(async |failure| failure.ok().map(Err));
        let dismissal =
            self.shared.health.dismissal().map(|why| Some(Err(Status::unavailable(why))));
        let output = output.chain(failure).map(Some).chain(stream::iter([None]));
        let output =
            stream::select(output, stream::once(dismissal)).scan((), |(), item| async { item });
        Ok(Response::new(output.boxed()))
    }
}
