//! Authentication, authorisation and limits. Every request to a node's port passes
//! through here before it reaches a handler.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use assent_cluster::security::{Identity, Kind, token_hash};
use assent_proto::CLUSTER_HEADER;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use http_body_util::BodyExt;
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Code, Status};

use super::api::{self, Problem};
use super::connection::{IDLE, Origin};
use super::pending::Admission;
use super::places::{Places, Purpose};
use crate::intake::{Budget, Intake, Limit, Sieve};
use crate::keys::Keys;
use crate::shared::Shared;

/// The permission that a call requires.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Right {
    /// Anyone may make the call, even without TLS. An orchestrator's probes often have none.
    Probe,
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
    /// Returns the right that a page requires, or `None` if there is no such page.
    fn of_page(path: &str) -> Option<Right> {
        match path {
            "/healthz" | "/readyz" => Some(Right::Probe),
            "/" | "/metrics" | "/favicon.ico" => Some(Right::Look),
            api::DESCRIPTION => Some(Right::None),
            _ => api::is_transactions(path).then_some(Right::Transact),
        }
    }

    /// Returns the right that a gRPC call requires. A call that is not listed is for operators only,
    /// so that a newly added one is not open to others by accident.
    fn of_call(path: &str) -> Right {
        let (service, method) = path.get(1..).and_then(|p| p.split_once('/')).unwrap_or((path, ""));
        match (service, method) {
            ("grpc.health.v1.Health", _) => Right::Probe,
            ("grpc.reflection.v1.ServerReflection", _) => Right::None,
            ("grpc.reflection.v1alpha.ServerReflection", _) => Right::None,
            ("assent.v1.Nodes", _) => Right::Link,
            ("assent.v1.Transactions" | "assent.v1.Reads", _) => Right::Transact,
            ("assent.v1.Admin", "Describe" | "List" | "Recent" | "LookUp") => Right::Look,
            _ => Right::Operate,
        }
    }

    /// Returns the kinds of credential that have this right.
    fn holders(self) -> &'static [Kind] {
        match self {
            Right::Probe | Right::None => &[],
            Right::Link => &[Kind::Node],
            Right::Transact => &[Kind::Client, Kind::Operator],
            Right::Look => &[Kind::Monitor, Kind::Operator],
            Right::Operate => &[Kind::Operator],
        }
    }

    fn purpose(self) -> Purpose {
        match self {
            Right::Probe | Right::None => Purpose::Probe,
            Right::Link => Purpose::Link,
            Right::Transact => Purpose::Transactions,
            Right::Look | Right::Operate => Purpose::Administration,
        }
    }
}

/// How a request wants its answer.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Grpc,
    Json,
    Page,
}

impl Form {
    fn of(request: &Request) -> Form {
        let kind = request.headers().get(CONTENT_TYPE).map(|kind| kind.as_bytes());
        if request.uri().path().starts_with(api::PREFIX) {
            Form::Json
        } else if kind.is_some_and(|kind| kind.starts_with(b"application/grpc")) {
            Form::Grpc
        } else {
            Form::Page
        }
    }
}

/// The state of the [`guard`] middleware.
pub(super) struct Gate {
    shared: Arc<Shared>,
    places: Arc<Places>,
    /// The budget of each caller that has a call under way.
    budgets: Mutex<HashMap<(Option<Identity>, Purpose), Budget>>,
}

/// What the gate has let through.
struct Admitted {
    /// It is `None` if the call needs no credential, or the cluster has no TLS.
    caller: Option<Identity>,
    /// A call that needs no credential holds this until it ends.
    open_call: Option<OwnedSemaphorePermit>,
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
    pub(super) fn new(shared: Arc<Shared>, places: Arc<Places>) -> Gate {
        Gate { shared, places, budgets: Mutex::default() }
    }

    /// Finds out who the caller is, from the connection's certificate or else from a token.
    fn identify(
        &self,
        keys: &Keys,
        origin: &Origin,
        headers: &HeaderMap,
    ) -> Result<Identity, Status> {
        let settings = self.shared.cluster.settings();
        let me = self.shared.me.name;
        let authority = keys.authority();
        let refused = |why| Status::unauthenticated(format!("{me} refuses this credential: {why}"));
        if let Some(identity) = origin.certified(&authority).map_err(refused)? {
            return Ok(identity);
        }
        let hash = token_hash(&token(headers).ok_or_else(|| {
            let fix = "pass --credential FILE, or set `security.credential_file`";
            Status::unauthenticated(format!("{me} needs a certificate or a token: {fix}"))
        })?);
        // The comparison need not take constant time. Its timing can reveal only a hash, which does
        // not help anyone to find the token.
        let known = settings.tokens.iter().find(|token| token.sha256.eq_ignore_ascii_case(&hash));
        let identity = known
            .map(|token| Identity { kind: token.role, name: token.name })
            .ok_or_else(|| {
                let fix = "add the `[[token]]` that `assent issue --token` printed, and restart it";
                Status::unauthenticated(format!("{me} does not know this token: {fix}"))
            })?;
        origin.use_token(hash, identity, &authority).map_err(refused).map(|()| identity)
    }

    /// Checks that the caller has `right`, and returns who it is if that needs a credential.
    fn authorise(
        &self,
        origin: &Origin,
        headers: &HeaderMap,
        right: Right,
    ) -> Result<Option<Identity>, Status> {
        let Some(keys) = self.shared.keys.as_ref().filter(|_| right != Right::Probe) else {
            return Ok(None);
        };
        if !origin.encrypted {
            let me = self.shared.me.name;
            let fix = "set `security.ca_file` in the cluster file, or use https://";
            return Err(Status::permission_denied(format!("{me} takes only TLS: {fix}")));
        } else if right == Right::None {
            return Ok(None);
        }
        let identity = self.identify(keys, origin, headers)?;
        if !right.holders().contains(&identity.kind) {
            let roles: Vec<_> = right.holders().iter().map(|kind| kind.as_str()).collect();
            let roles = roles.join(" or ");
            return Err(Status::permission_denied(format!(
                "{identity} may not do this: use a credential with the role {roles}"
            )));
        }
        Ok(Some(identity))
    }

    /// Checks that a request is allowed, and gives its connection a place if it has none for that yet.
    fn admit(&self, request: &Request, right: Right) -> Result<Admitted, Status> {
        let me = self.shared.me.name;
        let origin = request.extensions().get::<Arc<Origin>>();
        let origin = origin.ok_or_else(|| Status::internal("the call has no connection"))?;
        let caller = self.authorise(origin, request.headers(), right)?;
        let cluster = self.shared.cluster.settings().name;
        if request.headers().get(CLUSTER_HEADER).is_some_and(|meant| meant != cluster.as_str()) {
            return Err(Status::failed_precondition(format!(
                "this address belongs to {me} of another cluster, {cluster}: check the cluster file"
            )));
        }
        let full = |what: String| Status::resource_exhausted(format!("{me} has {what}"));
        let purpose = right.purpose();
        let mut admission = origin.admission();
        let needs_place = match &*admission {
            Admission::Pending { .. } => true,
            Admission::Admitted { place } => place.is_for_probes && purpose != Purpose::Probe,
        };
        match needs_place.then(|| self.places.take(caller, purpose)) {
            Some(Ok(place)) => *admission = Admission::Admitted { place },
            // A probe is answered even so, but its connection stays pending.
            Some(Err(what)) if purpose != Purpose::Probe => return Err(full(what)),
            _ => {}
        }
        let open_call =
            (purpose == Purpose::Probe).then(|| origin.open_calls.clone().try_acquire_owned());
        let too_many = |_| {
            full(
                "too many calls without a credential on this connection: make fewer at once".into(),
            )
        };
        Ok(Admitted { caller, open_call: open_call.transpose().map_err(too_many)? })
    }

    /// The budget for the large messages of this caller.
    fn budget(&self, caller: Option<Identity>, right: Right) -> Budget {
        let limits = &self.shared.cluster.settings().limits;
        let mut budgets = self.budgets.lock().unwrap_or_else(PoisonError::into_inner);
        budgets.retain(|_, budget| budget.is_in_use());
        budgets.entry((caller, right.purpose())).or_insert_with(|| Budget::new(limits)).clone()
    }

    /// Puts the limit of its call on a gRPC request's messages.
    fn sift(&self, mut request: Request, budget: Budget) -> Request {
        let limits = &self.shared.cluster.settings().limits;
        let intake = Intake::new(Limit::of_call(request.uri().path(), limits), budget);
        request.extensions_mut().insert(intake.clone());
        request.map(|body| Body::new(Sieve::wrap(tonic::body::Body::new(body), intake)))
    }

    fn refuse(&self, status: Status, form: Form) -> Response {
        let (code, reason) = match status.code() {
            Code::Unauthenticated => (StatusCode::UNAUTHORIZED, "unauthenticated"),
            Code::PermissionDenied => (StatusCode::FORBIDDEN, "forbidden"),
            Code::ResourceExhausted => (StatusCode::SERVICE_UNAVAILABLE, "connections"),
            _ => (StatusCode::BAD_REQUEST, "invalid"),
        };
        self.shared.metrics.refused(reason);
        match form {
            Form::Grpc => status.into_http(),
            Form::Json => {
                let challenge =
                    (code == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
                (challenge, Problem::new(code, status.message())).into_response()
            }
            Form::Page => {
                // With a 401, this header makes a browser ask for the token.
                let challenge =
                    [(WWW_AUTHENTICATE, "Basic realm=\"Assent: the password is a token\"")];
                (code, challenge, format!("{}\n", status.message())).into_response()
            }
        }
    }

    /// Passes an allowed request on with the caller's [`Identity`] attached, and answers any other with an error.
    async fn pass(&self, mut request: Request, form: Form, next: Next) -> Response {
        let path = request.uri().path();
        // gRPC answers even an unknown path with 200, which a mistyped probe would take for health.
        let call = (form == Form::Grpc).then(|| Right::of_call(path));
        let Some(right) = Right::of_page(path).or(call) else { return not_found(form) };
        // A browser speaks HTTP/2 only over TLS, where the node's certificate does not fit another site's name.
        let may_be_a_browser = form == Form::Json || request.version() < Version::HTTP_2;
        let acts = matches!(right, Right::Link | Right::Transact | Right::Operate);
        if acts && may_be_a_browser && api::is_from_a_page(request.headers()) {
            return self.refuse(Status::permission_denied(api::FROM_A_PAGE), form);
        }
        let Admitted { caller, open_call } = match self.admit(&request, right) {
            Ok(admitted) => admitted,
            Err(status) => return self.refuse(status, form),
        };
        caller.map(|caller| request.extensions_mut().insert(caller));
        if form == Form::Json {
            request.extensions_mut().insert(self.budget(caller, right));
        }
        if form != Form::Grpc {
            return next.run(request).await;
        }
        let response = next.run(self.sift(request, self.budget(caller, right))).await;
        let Some(open_call) = open_call else { return response };
        // The closure lives as long as the response's body, and so does the permit in it.
        let hold = move |error| {
            let _ = &open_call;
            error
        };
        response.map(|body| Body::new(body.map_err(hold)))
    }
}

fn not_found(form: Form) -> Response {
    if form == Form::Json {
        let detail = format!("there is no such path: {} lists them", api::DESCRIPTION);
        return Problem::new(StatusCode::NOT_FOUND, detail).into_response();
    }
    let pages = "there is no such page: try /, /metrics, /healthz or /readyz\n";
    (StatusCode::NOT_FOUND, pages).into_response()
}

/// The middleware that checks each request.
pub(super) async fn guard(State(gate): State<Arc<Gate>>, request: Request, next: Next) -> Response {
    let is_http_1 = request.version() < Version::HTTP_2;
    let runs_transactions = api::is_transactions(request.uri().path());
    let form = Form::of(&request);
    let mut response = gate.pass(request, form, next).await;
    // Only a client that runs transactions keeps an HTTP/1 connection, and with it one of the port's places.
    if is_http_1 && runs_transactions && response.status().is_success() {
        let hint = HeaderValue::from_str(&format!("timeout={}", IDLE.as_secs()));
        response
            .headers_mut()
            .extend(hint.map(|hint| (HeaderName::from_static("keep-alive"), hint)));
    } else if is_http_1 {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}
