//! Serves one connection, from its TLS handshake until it closes or loses the right to stay open.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use assent_cluster::dial::{CONNECTION_WINDOW, Stream, WINDOW};
use assent_cluster::security::{Authority, End, Identity, Presented};
use axum::Router;
use axum::http::Request;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tower::ServiceExt;

use super::pending::Admission;
use super::port::Accepted;
use crate::keys::Keys;
use crate::lock;
use crate::shared::{Shared, Stage};

/// The first byte of a TLS handshake.
const HANDSHAKE: u8 = 0x16;

/// How often the server pings a quiet connection.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// How long the other end has to answer. The ping may wait behind replies on a slow link.
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long an HTTP/1 connection may wait for its next request. It has no pings, so it could otherwise keep its
/// place for ever.
pub(super) const IDLE: Duration = Duration::from_secs(60);

/// How often the credentials of an open connection are checked. Each new call is checked anyway.
const RECHECK: Duration = Duration::from_millis(500);

/// The most that a request's line and headers may take. A browser may send many cookies to localhost.
const HEADER_BYTES: usize = 32 << 10;

/// How many calls that need no credential one connection may have under way.
const OPEN_CALLS: usize = 16;

/// The credentials that a connection's calls have been accepted with.
#[derive(Default)]
struct Credentials {
    /// The caller's certificate, and the holder that it claims, which counts only once it is checked.
    certificate: Option<(Presented, Option<Identity>)>,
    has_used_certificate: bool,
    /// The hash and the holder of each token. They are all in the cluster file, which bounds their number.
    tokens: Vec<(String, Identity)>,
}

/// What is known about a connection. The server attaches it to each request on that connection.
pub(super) struct Origin {
    pub(super) encrypted: bool,
    pub(super) open_calls: Arc<Semaphore>,
    credentials: Mutex<Credentials>,
    admission: Arc<Mutex<Admission>>,
}

impl Origin {
    pub(super) fn admission(&self) -> MutexGuard<'_, Admission> {
        lock(&self.admission)
    }

    /// Checks the caller's certificate, and returns its holder. That is `None` if there is no certificate, or
    /// if it names nobody in this cluster.
    pub(super) fn certified(&self, authority: &Arc<Authority>) -> Result<Option<Identity>, String> {
        let credentials = &mut *lock(&self.credentials);
        let Some((certificate, holder)) = &mut credentials.certificate else { return Ok(None) };
        certificate.check(authority)?;
        credentials.has_used_certificate = true;
        Ok(*holder)
    }

    /// Checks that a known token is not revoked, and remembers that the connection has used it.
    pub(super) fn use_token(
        &self,
        hash: String,
        holder: Identity,
        authority: &Authority,
    ) -> Result<(), String> {
        authority.check_token(&hash, holder)?;
        let tokens = &mut lock(&self.credentials).tokens;
        if tokens.iter().all(|(known, _)| *known != hash) {
            tokens.push((hash, holder));
        }
        Ok(())
    }

    /// Waits until a credential that the connection has used is no longer good, and says why.
    async fn lapse(&self, keys: Option<&Keys>) -> String {
        let Some(keys) = keys else { return std::future::pending().await };
        loop {
            tokio::time::sleep(RECHECK).await;
            let authority = keys.authority();
            let Credentials { certificate, has_used_certificate, tokens } =
                &mut *lock(&self.credentials);
            if let Some((certificate, holder)) =
                certificate.as_mut().filter(|_| *has_used_certificate)
                && let Err(why) = certificate.check(&authority)
            {
                return format!(
                    "{}: {why}",
                    holder.map_or("a caller".into(), |holder| holder.to_string())
                );
            }
            for (hash, holder) in tokens.iter() {
                if let Err(why) = authority.check_token(hash, *holder) {
                    return format!("{holder}: {why}");
                }
            }
        }
    }
}

/// Serves a connection until it ends. One that is still pending when it is evicted is closed then.
pub(super) async fn serve(shared: Arc<Shared>, router: Router, accepted: Accepted) {
    let Accepted { tcp, descriptor, admission, eviction } = accepted;
    let admission = Arc::new(Mutex::new(admission));
    let mut serving = Box::pin(serve_calls(&shared, router, tcp, admission.clone()));
    let served = tokio::select! {
        served = &mut serving => served,
        () = eviction => {
            let is_pending = matches!(*lock(&admission), Admission::Pending { .. });
            if is_pending { Ok(()) } else { (&mut serving).await }
        }
    };
    drop((serving, descriptor));
    if let Err(error) = served {
        tracing::debug!("a connection has failed: {error}");
    }
}

async fn serve_calls(
    shared: &Shared,
    router: Router,
    tcp: TcpStream,
    admission: Arc<Mutex<Admission>>,
) -> io::Result<()> {
    tcp.set_nodelay(true)?;
    let mut credentials = Credentials::default();
    let mut first = [0];
    let (stream, encrypted): (Box<dyn Stream>, bool) =
        match shared.keys.as_ref().and_then(Keys::acceptor) {
            Some(tls) if tcp.peek(&mut first).await? == 1 && first == [HANDSHAKE] => {
                let stream = tls.accept(tcp).await?;
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                credentials.certificate = chain.first().map(|leaf| {
                    let holder = Identity::from_certificate(leaf, shared.cluster.settings().name);
                    (Presented::new(chain, End::Caller), holder)
                });
                (Box::new(stream), true)
            }
            // A plain connection is accepted even on a port with TLS. The gate then answers its probes, and refuses
            // its other calls with an error that says to use TLS.
            _ => (Box::new(tcp), false),
        };
    let open_calls = Arc::new(Semaphore::new(OPEN_CALLS));
    let origin =
        Arc::new(Origin { encrypted, open_calls, credentials: Mutex::new(credentials), admission });
    let for_calls = origin.clone();
    let service = router.map_request(move |mut request: Request<_>| {
        request.extensions_mut().insert(for_calls.clone());
        request
    });
    let builder = http();
    let connection =
        builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(service));
    let mut connection = std::pin::pin!(connection);
    tokio::select! {
        biased;
        served = &mut connection => return served.map_err(io::Error::other),
        why = origin.lapse(shared.keys.as_ref()) => {
            tracing::info!("closing a connection of {why}");
            return Ok(());
        }
        () = shared.reached(Stage::Stopped) => connection.as_mut().graceful_shutdown(),
    }
    connection.await.map_err(io::Error::other)
}

/// The settings of HTTP/1 and HTTP/2.
fn http() -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(HEADER_BYTES);
    builder
        .http2()
        .timer(TokioTimer::new())
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE_TIMEOUT)
        .max_header_list_size(HEADER_BYTES as u32)
        .max_concurrent_streams(1024);
    builder
}
