//! Opens a gRPC connection to a node, with TLS and a credential if the cluster uses them.

mod lookup;
mod socket;

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use assent_core::Name;
use hyper_util::rt::TokioIo;
use rustls::CertificateError;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{self, Endpoint};
use tonic::{Code, Request, Status};

pub use self::socket::Stream;
use self::socket::{PING_BEATS, Socket};
use crate::Cluster;
use crate::security::{Authority, Credential, End, Identity, Keyring, Kind, Presented};
use crate::settings::NodeSettings;
use crate::text::root_cause;

/// The HTTP/2 flow-control window: how many unread bytes a peer may have sent on one stream.
///
/// It is small so that little can stand in front of a ping, and so that the receiver of bulk work grants more
/// of it often, which shows the sender that it is alive.
pub const WINDOW: u32 = 256 << 10;

/// The same for all the streams of a connection together.
pub const CONNECTION_WINDOW: u32 = 4 * WINDOW;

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
#[derive(Clone)]
pub enum Caller {
    /// No credential. Under TLS, only the health service answers such a caller.
    Anonymous,
    /// The credential that this process has as a client or an operator. Its files are read for each
    /// connection, so that a renewed one needs no restart.
    Client,
    /// A node's keys, which the node keeps up to date.
    Node(watch::Receiver<Keyring>),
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

    /// Finds the failure of a connection among the causes of `error`.
    fn within(error: &(dyn Error + 'static)) -> Option<Failure> {
        std::iter::successors(Some(error), |error| (*error).source())
            .find_map(|error| error.downcast_ref().cloned())
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Failure {
        Failure::within(&status).unwrap_or_else(|| {
            let reason = root_cause(&status);
            // A node of the first release refuses a certificate with a TLS alert.
            let denied = matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied)
                || reason.starts_with("received fatal alert");
            Failure { reason, denied }
        })
    }
}

/// Returns the keys of `caller`, or `None` in a cluster without TLS.
async fn keys(
    cluster: &Cluster,
    caller: &Caller,
) -> Result<Option<watch::Receiver<Keyring>>, Failure> {
    let is_client = match caller {
        Caller::Node(keys) => return Ok(Some(keys.clone())),
        _ if cluster.settings().security.ca_file.is_none() => return Ok(None),
        caller => matches!(caller, Caller::Client),
    };
    let cluster = cluster.clone();
    let load = move || {
        let settings = cluster.settings();
        let Some(authority) = Authority::load(settings)? else { return Ok(None) };
        let credential =
            if is_client { Credential::of_client(settings, &authority)? } else { None };
        let keyring =
            Keyring { authority: Arc::new(authority), credential: credential.map(Arc::new) };
        Ok(Some(watch::channel(keyring).1))
    };
    let loaded = tokio::task::spawn_blocking(load).await;
    loaded.map_err(|error| Failure::transient(error.to_string()))?.map_err(Failure::denied)
}

/// Opens a TCP connection to the first of the host's addresses that answers within `limit`.
async fn open_tcp(address: &str, limit: Duration) -> Result<TcpStream, String> {
    let mut reason = "its name has no address".to_owned();
    for found in lookup::resolve(address).await? {
        match timeout(limit, TcpStream::connect(found)).await {
            Ok(Ok(tcp)) => return tcp.set_nodelay(true).map(|()| tcp).map_err(|e| e.to_string()),
            Ok(Err(error)) => reason = error.to_string(),
            Err(_) => reason = "no answer".into(),
        }
    }
    Err(reason)
}

/// Opens a socket to the named node, with TLS if the cluster uses it.
async fn open(
    cluster: Cluster,
    name: Name,
    address: String,
    caller: Caller,
) -> Result<TokioIo<Socket>, Failure> {
    let settings = cluster.settings();
    let timeouts = &settings.timeouts;
    let transient = |why: String| Failure::transient(format!("{address}: {why}"));
    let keys = keys(&cluster, &caller).await?;
    let limit = timeouts.suspect.max(Duration::from_secs(1));
    let tcp = open_tcp(&address, limit).await.map_err(transient)?;
    let Some(keys) = keys else {
        return Ok(TokioIo::new(Socket::new(Box::new(tcp), timeouts, None)));
    };
    // The certificate must name the node, whatever address it was found at.
    let host = Identity { kind: Kind::Node, name }.host(settings.name).map_err(Failure::denied)?;
    let host = ServerName::try_from(host).map_err(|error| Failure::denied(error.to_string()))?;
    let config = keys.borrow().client().map_err(|error| Failure::denied(error.to_string()))?;
    let handshake = TlsConnector::from(Arc::new(config)).connect(host, tcp);
    let shaken = timeout(timeouts.connect, handshake).await;
    let tls = shaken.map_err(|_| transient("no answer".into()))?.map_err(|error| {
        let why = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(CertificateError::Other(why))) => {
                why.to_string()
            }
            Some(rustls::Error::InvalidCertificate(why)) => why.to_string(),
            _ => return transient(root_cause(&error)),
        };
        Failure::denied(format!("{address}: invalid peer certificate: {why}"))
    })?;
    let node = Presented::new(tls.get_ref().1.peer_certificates().unwrap_or_default(), End::Callee);
    Ok(TokioIo::new(Socket::new(Box::new(tls), timeouts, Some((node, keys)))))
}

/// Connects to `node`, resolving its host name again each time. The connection closes if the node
/// falls silent.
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
    let failed = |error: transport::Error| {
        let other = || Failure::transient(format!("{address}: {}", root_cause(&error)));
        Failure::within(&error).unwrap_or_else(other)
    };
    let keyring = keys(cluster, &caller).await?.map(|keys| keys.borrow().clone());
    // The socket has TLS already, so the endpoint must not add it.
    let mut endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(failed)?
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        // These pings only make an idle node say something. The socket judges its silence.
        .http2_keep_alive_interval(PING_BEATS * timeouts.heartbeat)
        .keep_alive_timeout(timeouts.suspect + timeouts.max_transaction)
        .keep_alive_while_idle(true);
    if let Some(origin) = keyring.as_ref().and_then(|_| format!("https://{address}").parse().ok()) {
        endpoint = endpoint.origin(origin);
    }
    let cluster_name = cluster.name().parse().ok().map(|name| (assent_proto::CLUSTER_HEADER, name));
    let token = keyring.and_then(|keyring| {
        let Credential::Token(token) = &*keyring.credential? else { return None };
        let mut value: MetadataValue<Ascii> = format!("Bearer {token}").parse().ok()?;
        value.set_sensitive(true);
        Some(("authorization", value))
    });
    let headers = Headers(cluster_name.into_iter().chain(token).collect());
    let (cluster, target) = (cluster.clone(), address.to_owned());
    let connector =
        tower::service_fn(move |_| open(cluster.clone(), name, target.clone(), caller.clone()));
    let channel = endpoint.connect_with_connector(connector).await.map_err(failed)?;
    Ok(InterceptedService::new(channel, headers))
}

/// How long to wait before the next try, after `failures` failures in a row. The pause doubles each
/// time, up to half of `timeouts.retry`.
pub fn pause(cluster: &Cluster, failures: u32) -> Duration {
    (Duration::from_millis(10) * (1 << failures.min(10))).min(cluster.settings().timeouts.retry / 2)
}
