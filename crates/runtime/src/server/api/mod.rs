//! The `Transactions` service as HTTP and JSON, which `openapi.json` describes.
//!
//! Each handler turns its request into the gRPC one, so both interfaces have the same checks and limits. Every
//! status of a transaction is a 200, even `unknown`, so that nobody takes an HTTP error for an abort.

mod body;
mod browser;
mod problem;

use std::collections::BTreeMap;

use assent_cluster::verdict::Verdict;
use assent_core::{JoinedBranch, Name, Protocol, Reply, TxId, TxStatus};
use assent_proto::v1::{self, request};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use serde::{Deserialize, Serialize};

use self::body::Presence;
pub(super) use self::browser::{FROM_A_PAGE, is_from_a_page};
pub(super) use self::problem::Problem;
use super::Service;
use super::transactions::traceparent;
use crate::intake::Budget;

/// What the paths of this interface begin with.
pub(super) const PREFIX: &str = "/v1/";

/// The path of its description.
pub(super) const DESCRIPTION: &str = "/v1/openapi.json";

const JSON: &str = "application/json";

type Answer = Result<Response, Problem>;

// A field that is not known is refused, because a misspelt `work` would otherwise commit nothing and succeed.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Begin {
    protocol: Option<String>,
    timeout_ms: Option<u64>,
    join: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Join {
    participant: String,
    key: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Commit {
    work: Option<Vec<Work>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Work {
    participant: String,
    command: String,
    args: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Abort {
    reason: Option<String>,
}

#[derive(Serialize)]
struct Begun {
    id: String,
    branches: BTreeMap<String, Branch>,
}

#[derive(Serialize)]
struct Branch {
    before: Vec<String>,
    after: Vec<String>,
    close: bool,
    timeout_ms: u128,
}

pub(super) fn add_routes(router: Router, service: Service) -> Router {
    let only = |handler: MethodRouter<Service>| handler.fallback(wrong_method);
    let description = async || ([(CONTENT_TYPE, JSON)], include_str!("openapi.json"));
    let routes = Router::new()
        .route("/v1/transactions", only(post(begin)))
        .route("/v1/transactions/{id}", only(get(status)))
        .route("/v1/transactions/{id}/branches", only(post(join)))
        .route("/v1/transactions/{id}/commit", only(post(commit)))
        .route("/v1/transactions/{id}/abort", only(post(abort)))
        .route(DESCRIPTION, only(get(description)));
    router.merge(routes.with_state(service))
}

/// Whether a path is one of those that run transactions.
pub(super) fn is_transactions(path: &str) -> bool {
    let rest = path.strip_prefix("/v1/transactions").map(|rest| rest.splitn(4, '/'));
    match rest.map(Vec::from_iter).as_deref() {
        Some([""]) => true,
        Some(["", id] | ["", id, "branches" | "commit" | "abort"]) => !id.is_empty(),
        _ => false,
    }
}

async fn wrong_method() -> Problem {
    let detail = "this path does not take that method: use the one in the Allow header";
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
}

fn ok(value: &impl Serialize) -> Answer {
    let text = serde_json::to_string(value).map_err(|_| Problem::bug("the answer is not JSON"))?;
    let headers =
        [(CONTENT_TYPE, JSON), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    Ok((headers, text + "\n").into_response())
}

/// The id in a request's path.
fn id_of(request: &Request) -> Result<TxId, Problem> {
    let id = request.uri().path().split('/').nth(3).unwrap_or_default();
    id.parse().map_err(Problem::invalid)
}

/// The budget of the request's sender, which the gate has attached.
fn budget_of(request: &Request) -> Result<Budget, Problem> {
    request.extensions().get().cloned().ok_or_else(|| Problem::bug("the request has no limit"))
}

impl Service {
    /// Serves a request as its gRPC form would be served.
    async fn serve(&self, kind: request::Kind, budget: &Budget) -> Result<Reply, Problem> {
        let reply = self.ask_within(kind, budget).await?;
        assent_proto::decode_reply(Some(reply)).map_err(|error| Problem::bug(&error.0))
    }

    async fn verdict(&self, kind: request::Kind, budget: &Budget) -> Answer {
        let Reply::Status(status) = self.serve(kind, budget).await? else {
            return Err(Problem::bug("the node's reply is not a status"));
        };
        let TxStatus { id, state, cause, pending, outputs, .. } = status;
        ok(&Verdict::new(id, state, cause.as_ref(), &pending, &outputs))
    }

    async fn branch(&self, id: TxId, join: Join, budget: &Budget) -> Result<Branch, Problem> {
        let Join { participant, key } = join;
        let join =
            v1::JoinRequest { id: id.to_string(), participant, key: key.unwrap_or_default() };
        match self.serve(request::Kind::Join(join), budget).await? {
            Reply::Joined(JoinedBranch { before, after, close, timeout, .. }) => {
                Ok(Branch { before, after, close, timeout_ms: timeout.as_millis() })
            }
            _ => Err(Problem::bug("the node's reply is not a branch")),
        }
    }
}

async fn begin(State(service): State<Service>, request: Request) -> Answer {
    let budget = budget_of(&request)?;
    let parent = traceparent(request.headers());
    let begin: Begin = service.read(request, &budget, Presence::Declared).await?;
    let protocol = begin.protocol.as_deref().map(str::parse::<Protocol>).transpose();
    let protocol = protocol.map_err(Problem::invalid)?.unwrap_or_default();
    let names = begin.join.unwrap_or_default();
    // The same check would refuse a bad name later, but an id would have been issued by then.
    names.iter().try_for_each(|name| name.parse::<Name>().map(drop).map_err(Problem::invalid))?;
    let request = v1::BeginRequest {
        protocol: v1::Protocol::from(protocol).into(),
        timeout_ms: begin.timeout_ms.unwrap_or(0),
        participants: names.clone(),
    };
    let Reply::Begun(id) = service.serve(request::Kind::Begin(request), &budget).await? else {
        return Err(Problem::bug("the node's reply is not an id"));
    };
    service.shared.join_trace(id, &parent);
    let mut branches = BTreeMap::new();
    for participant in names {
        let join = Join { participant: participant.clone(), key: None };
        match service.branch(id, join, &budget).await {
            Ok(branch) => drop(branches.insert(participant, branch)),
            Err(problem) => {
                // The caller never learns the id. If this abort fails, the id aborts at its timeout.
                let reason = format!("{participant} could not be joined");
                let abort = v1::AbortRequest { id: id.to_string(), reason };
                let _ = service.serve(request::Kind::Abort(abort), &budget).await;
                return Err(problem);
            }
        }
    }
    ok(&Begun { id: id.to_string(), branches })
}

async fn join(State(service): State<Service>, request: Request) -> Answer {
    let (id, budget) = (id_of(&request)?, budget_of(&request)?);
    let join = service.read(request, &budget, Presence::Declared).await?;
    ok(&service.branch(id, join, &budget).await?)
}

async fn commit(State(service): State<Service>, request: Request) -> Answer {
    let (id, budget) = (id_of(&request)?, budget_of(&request)?);
    let traceparent = traceparent(request.headers());
    let Commit { work } = service.read(request, &budget, Presence::Optional).await?;
    let item = |Work { participant, command, args }| {
        let args = args.into_iter().flatten().map(String::into_bytes).collect();
        v1::Work { participant, command: Some(v1::Command { name: command, args }) }
    };
    let work = work.into_iter().flatten().map(item).collect();
    let commit = v1::CommitRequest { id: id.to_string(), work, timeout_ms: 0, traceparent };
    service.verdict(request::Kind::Commit(commit), &budget).await
}

async fn abort(State(service): State<Service>, request: Request) -> Answer {
    let (id, budget) = (id_of(&request)?, budget_of(&request)?);
    let Abort { reason } = service.read(request, &budget, Presence::Optional).await?;
    let abort = v1::AbortRequest { id: id.to_string(), reason: reason.unwrap_or_default() };
    service.verdict(request::Kind::Abort(abort), &budget).await
}

async fn status(State(service): State<Service>, request: Request) -> Answer {
    let (id, budget) = (id_of(&request)?, budget_of(&request)?);
    let mut wait_ms = 0;
    for (key, value) in form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes())
    {
        let fix = "the query takes only `wait_ms`, a whole number of milliseconds";
        wait_ms =
            value.parse().ok().filter(|_| key == "wait_ms").ok_or_else(|| Problem::invalid(fix))?;
    }
    let status = v1::StatusRequest { id: id.to_string(), wait_ms };
    service.verdict(request::Kind::Status(status), &budget).await
}
