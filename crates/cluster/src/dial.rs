//! Opening a connection to a node.

use std::time::Duration;

use assent_core::Name;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{self, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Status};

use crate::Cluster;
use crate::security::{Authority, Credential, Identity, Kind};
use crate::settings::NodeSettings;
use crate::text::root_cause;

/// How much a peer may send on one stream before the receiver reads it.
pub const WINDOW: u32 = 2 << 20;

/// A connection whose calls name the cluster, and carry the caller's token if it has one.
pub type Channel = InterceptedService<transport::Channel, Headers>;

/// What a [`Channel`] adds to each call.
#[derive(Clone)]
pub struct Headers(Vec<(&'static str, MetadataValue<Ascii>)>);

impl Interceptor for Headers {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        for (key, value) in &self.0 {
            request.metadata_mut().insert(*key, value.clone());
        }
        Ok(request)
    }
}

/// Whose credential a connection shows.
#[derive(Clone, Copy, Debug)]
pub enum Caller {
    /// None: only the health service will answer.
    Anonymous,
    /// This process's, as a client or an operator.
    Client,
    /// That of this node.
    Node(Name),
}

/// Why a connection or a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Failure {
    /// The cause.
    pub reason: String,
    /// Whether the fault is in keys or rights, so that trying again is no use.
    pub denied: bool,
}

impl Failure {
    /// A failure that may pass.
    pub fn passing(reason: impl Into<String>) -> Failure {
        Failure { reason: reason.into(), denied: false }
    }

    fn denied(reason: String) -> Failure {
        Failure { reason, denied: true }
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Failure {
        let denied = matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied);
        Failure { reason: root_cause(&status), denied }
    }
}

/// The TLS settings for dialling `node`, and the token to send. The files are read anew each time,
/// so that a renewed certificate needs no restart of a client.
fn secure(
    cluster: &Cluster,
    node: &NodeSettings,
    caller: Caller,
) -> Result<(Option<ClientTlsConfig>, Option<String>), String> {
    let settings = cluster.settings();
    let Some(ca) = Authority::load(settings)? else { return Ok((None, None)) };
    // The certificate must name the node, whatever address it was found at.
    let tls = ClientTlsConfig::new()
        .ca_certificate(transport::Certificate::from_pem(&ca.pem))
        .domain_name(Identity { kind: Kind::Node, name: node.name }.host(settings.name)?)
        .timeout(settings.timeouts.connect);
    let credential = match caller {
        Caller::Anonymous => None,
        Caller::Client => Credential::of_client(settings, &ca)?,
        Caller::Node(name) => Some(Credential::of_node(settings, &ca, name)?),
    };
    Ok(match credential {
        Some(Credential::Certificate(own)) => {
            (Some(tls.identity(transport::Identity::from_pem(&own.pem, &own.pem))), None)
        }
        Some(Credential::Token(token)) => (Some(tls), Some(token)),
        None => (Some(tls), None),
    })
}

/// Connects to `node`, looking its name up anew. The connection closes if it goes silent.
pub async fn connect(
    cluster: &Cluster,
    node: &NodeSettings,
    caller: Caller,
) -> Result<Channel, Failure> {
    let timeouts = &cluster.settings().timeouts;
    let address = node.address.as_deref();
    let address = address.ok_or(Failure::passing("it has no `address` in the cluster file"))?;
    let (tls, token) = secure(cluster, node, caller).map_err(Failure::denied)?;
    let failed = |error: transport::Error| {
        let reason = format!("{address}: {}", root_cause(&error));
        Failure { denied: reason.contains("invalid peer certificate"), reason }
    };
    let scheme = if tls.is_some() { "https" } else { "http" };
    let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
        .map_err(failed)?
        .connect_timeout(timeouts.suspect.max(Duration::from_secs(1)))
        .tcp_nodelay(true)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW)
        .http2_keep_alive_interval(2 * timeouts.heartbeat)
        .keep_alive_timeout(timeouts.suspect)
        .keep_alive_while_idle(true);
    if let Some(tls) = tls {
        endpoint = endpoint.tls_config(tls).map_err(failed)?;
    }
    let name = cluster.name().parse().ok().map(|name| (assent_proto::CLUSTER_HEADER, name));
    let token = token.and_then(|token| {
        let mut value: MetadataValue<Ascii> = format!("Bearer {token}").parse().ok()?;
        value.set_sensitive(true);
        Some(("authorization", value))
    });
    let headers = Headers(name.into_iter().chain(token).collect());
    Ok(InterceptedService::new(endpoint.connect().await.map_err(failed)?, headers))
}

/// The pause before the next try, after so many failures in a row.
pub fn pause(cluster: &Cluster, failures: u32) -> Duration {
    (Duration::from_millis(10) * (1 << failures.min(10))).min(cluster.settings().timeouts.retry / 2)
}
