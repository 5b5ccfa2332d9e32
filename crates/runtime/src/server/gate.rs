//! Authentication, authorisation and connection limits. Every request to a node's port passes
//! through here before it reaches a handler.

use std::sync::Arc;

use assent_cluster::security::{Identity, Kind, token_hash};
use assent_proto::CLUSTER_HEADER;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::sync::Semaphore;
use tonic::{Code, Status};

use super::pending::Admission;
use super::port::Origin;
use crate::shared::Shared;

/// The permission that a call requires.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Right {
    /// Anyone may make the call.
    None,
    /// To open a link, as another node.
    Link,
    /// To run transactions and read committed data.
    Transact,
    /// To see the node's state without changing it.
    Look,
    /// To do anything else, such as to drain the node or resolve a transaction.
    Operate,
}

impl Right {
    /// Returns the right that a URL path requires. A path that is not listed is for operators only,
    /// so that a newly added call is not open to others by accident.
    fn of(path: &str) -> Right {
        let (service, method) = path.get(1..).and_then(|p| p.split_once('/')).unwrap_or((path, ""));
        match (service, method) {
            ("grpc.health.v1.Health", _) => Right::None,
            ("grpc.reflection.v1.ServerReflection", _) => Right::None,
            ("grpc.reflection.v1alpha.ServerReflection", _) => Right::None,
            ("assent.v1.Nodes", _) => Right::Link,
            ("assent.v1.Transactions" | "assent.v1.Reads", _) => Right::Transact,
            ("assent.v1.Admin", "Describe" | "List" | "LookUp") => Right::Look,
            ("/" | "/metrics" | "/favicon.ico", "") => Right::Look,
            _ => Right::Operate,
        }
    }

    /// Returns the kinds of credential that have this right.
    fn holders(self) -> &'static [Kind] {
        match self {
            Right::None => &[],
            Right::Link => &[Kind::Node],
            Right::Transact => &[Kind::Client, Kind::Operator],
            Right::Look => &[Kind::Monitor, Kind::Operator],
            Right::Operate => &[Kind::Operator],
        }
    }
}

/// The state of the [`guard`] middleware.
#[derive(Clone)]
pub(super) struct Gate {
    shared: Arc<Shared>,
    /// The permits for clients' connections. They are separate from the rest, so that clients
    /// cannot lock nodes and operators out.
    clients: Arc<Semaphore>,
    /// The permits for all other connections.
    others: Arc<Semaphore>,
}

/// Returns the caller's token, from `Bearer TOKEN` or from the password of a browser's Basic
/// authentication.
fn token(headers: &HeaderMap) -> Option<String> {
    let (scheme, value) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        let pair = String::from_utf8(BASE64_STANDARD.decode(value.trim()).ok()?).ok()?;
        return Some(pair.split_once(':')?.1.to_owned());
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| value.trim().to_owned())
}

impl Gate {
    pub(super) fn new(shared: Arc<Shared>) -> Gate {
        let settings = shared.cluster.settings();
        let clients = Arc::new(Semaphore::new(settings.limits.connections));
        let others = settings.limits.connections + settings.nodes.len() + 16;
        Gate { clients, others: Arc::new(Semaphore::new(others)), shared }
    }

    /// Finds out who the caller is, from the connection's certificate or else from a token.
    fn identify(&self, origin: &Origin, headers: &HeaderMap) -> Result<Identity, Status> {
        if let Some(identity) = origin.identity {
            return Ok(identity);
        }
        let settings = self.shared.cluster.settings();
        let me = self.shared.me.name;
        let hash = token_hash(&token(headers).ok_or_else(|| {
            let fix = "pass --credential FILE, or set `security.credential_file`";
            Status::unauthenticated(format!("{me} needs a certificate or a token: {fix}"))
        })?);
        // The comparison need not take constant time. Its timing can reveal only a hash, which does
        // not help anyone to find the token.
        let known = settings.tokens.iter().find(|token| token.sha256.eq_ignore_ascii_case(&hash));
        known.map(|token| Identity { kind: token.role, name: token.name }).ok_or_else(|| {
            let fix = "add the `[[token]]` that `assent issue --token` printed, and restart it";
            Status::unauthenticated(format!("{me} does not know this token: {fix}"))
        })
    }

    /// Checks that a request is allowed, and admits its connection if that is still pending.
    /// Returns the caller's identity, or `None` if the call needs none or the cluster has no TLS.
    fn admit(&self, request: &Request) -> Result<Option<Identity>, Status> {
        let settings = self.shared.cluster.settings();
        let me = self.shared.me.name;
        let origin = request.extensions().get::<Origin>();
        let origin = origin.ok_or_else(|| Status::internal("the call has no connection"))?;
        let right = Right::of(request.uri().path());
        let mut caller = None;
        if settings.security.ca_file.is_some() {
            if !origin.encrypted {
                let fix = "set `security.ca_file` in the cluster file, or use https://";
                return Err(Status::permission_denied(format!("{me} takes only TLS: {fix}")));
            }
            if right == Right::None {
                // The connection stays pending, so that callers without a credential cannot use up
                // the permits.
                return Ok(None);
            }
            let identity = self.identify(origin, request.headers())?;
            if !right.holders().contains(&identity.kind) {
                let roles: Vec<_> = right.holders().iter().map(|kind| kind.as_str()).collect();
                let roles = roles.join(" or ");
                return Err(Status::permission_denied(format!(
                    "{identity} may not do this: use a credential with the role {roles}"
                )));
            }
            caller = Some(identity);
        }
        let cluster = settings.name;
        if request.headers().get(CLUSTER_HEADER).is_some_and(|meant| meant != cluster.as_str()) {
            return Err(Status::failed_precondition(format!(
                "this address belongs to {me} of another cluster, {cluster}: check the cluster file"
            )));
        }
        let mut admission = origin.admission();
        if let Admission::Pending { .. } = *admission {
            let permits = if right == Right::Transact { &self.clients } else { &self.others };
            let permit = permits.clone().try_acquire_owned().map_err(|_| {
                let limit = settings.limits.connections;
                Status::resource_exhausted(format!(
                    "{me} has {limit} connections (limits.connections): share one client among tasks"
                ))
            })?;
            *admission = Admission::Admitted { _permit: permit };
        }
        Ok(caller)
    }
}

/// The middleware that checks each request. It passes an allowed request on with the caller's
/// [`Identity`] attached, and answers any other with an error.
pub(super) async fn guard(State(gate): State<Gate>, mut request: Request, next: Next) -> Response {
    let status = match gate.admit(&request) {
        Ok(caller) => {
            caller.map(|caller| request.extensions_mut().insert(caller));
            return next.run(request).await;
        }
        Err(status) => status,
    };
    let (code, reason) = match status.code() {
        Code::Unauthenticated => (StatusCode::UNAUTHORIZED, "unauthenticated"),
        Code::PermissionDenied => (StatusCode::FORBIDDEN, "forbidden"),
        Code::ResourceExhausted => (StatusCode::SERVICE_UNAVAILABLE, "connections"),
        _ => (StatusCode::BAD_REQUEST, "invalid"),
    };
    gate.shared.metrics.refused(reason);
    let kind = request.headers().get(CONTENT_TYPE).map(|kind| kind.as_bytes());
    if kind.is_some_and(|kind| kind.starts_with(b"application/grpc")) {
        return status.into_http();
    }
    // The caller speaks plain HTTP. With a 401, this header makes a browser ask for the token.
    let challenge = [(WWW_AUTHENTICATE, "Basic realm=\"Assent: the password is a token\"")];
    (code, challenge, format!("{}\n", status.message())).into_response()
}
