//! Opens a gRPC connection to a node, with TLS and a credential if the cluster uses them.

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

/// The HTTP/2 flow-control window: how many unread bytes a peer may have sent on one stream.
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

/// Whose credential a connection presents.
#[derive(Clone, Copy, Debug)]
pub enum Caller {
    /// No credential. Under TLS, only the health service answers such a caller.
    Anonymous,
    /// The credential that this process has as a client or an operator.
    Client,
    /// The credential of the named node.
    Node(Name),
}

/// Why a connection or a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Failure {
    /// What went wrong, in words for the user.
    pub reason: String,
    /// True if a credential or certificate is the problem, so that trying again will not help.
    pub denied: bool,
}

impl Failure {
    /// A failure that may go away by itself, so that it is worth trying again.
    pub fn transient(reason: impl Into<String>) -> Failure {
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

/// How one connection is secured. Both fields are `None` in a cluster without TLS.
#[derive(Default)]
struct ConnectionSecurity {
    tls: Option<ClientTlsConfig>,
    /// The bearer token to send with each call, if the credential is not a certificate.
    token: Option<String>,
}

/// Loads what `caller` needs in order to connect to the named node. The files are read each time, so that
/// a client picks up a renewed certificate without a restart.
fn load_security(
    cluster: &Cluster,
    name: Name,
    caller: Caller,
) -> Result<ConnectionSecurity, String> {
    let settings = cluster.settings();
    let Some(ca) = Authority::load(settings)? else { return Ok(ConnectionSecurity::default()) };
    // The certificate must name the node, whatever address it was found at.
    let tls = ClientTlsConfig::new()
        .ca_certificate(transport::Certificate::from_pem(&ca.pem))
        .domain_name(Identity { kind: Kind::Node, name }.host(settings.name)?)
        .timeout(settings.timeouts.connect);
    let credential = match caller {
        Caller::Anonymous => None,
        Caller::Client => Credential::of_client(settings, &ca)?,
        Caller::Node(name) => Some(Credential::of_node(settings, &ca, name)?),
    };
    Ok(match credential {
        Some(Credential::Certificate(own)) => {
            let identity = transport::Identity::from_pem(&own.pem, &own.pem);
            ConnectionSecurity { tls: Some(tls.identity(identity)), token: None }
        }
        Some(Credential::Token(token)) => ConnectionSecurity { tls: Some(tls), token: Some(token) },
        None => ConnectionSecurity { tls: Some(tls), token: None },
    })
}

/// Connects to `node`, resolving its host name again each time. The connection closes if the node
/// stops answering keep-alive pings.
pub async fn connect(
    cluster: &Cluster,
    node: &NodeSettings,
    caller: Caller,
) -> Result<Channel, Failure> {
    let address = node.address.as_deref();
    let address = address.ok_or(Failure::transient("it has no `address` in the cluster file"))?;
    connect_at(cluster, node.name, address, caller).await
}

/// Like [`connect`], for a node that the cluster file need not list.
pub async fn connect_at(
    cluster: &Cluster,
    name: Name,
    address: &str,
    caller: Caller,
) -> Result<Channel, Failure> {
    let timeouts = &cluster.settings().timeouts;
    let ConnectionSecurity { tls, token } =
        load_security(cluster, name, caller).map_err(Failure::denied)?;
    let failed = |error: transport::Error| {
        let reason = format!("{address}: {}", root_cause(&error));
        // tonic has no error kind for a rejected certificate, so this matches the text from rustls.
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

/// How long to wait before the next try, after `failures` failures in a row. The pause doubles each
/// time, up to half of `timeouts.retry`.
pub fn pause(cluster: &Cluster, failures: u32) -> Duration {
    (Duration::from_millis(10) * (1 << failures.min(10))).min(cluster.settings().timeouts.retry / 2)
}
