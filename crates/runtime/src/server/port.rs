//! A node's TCP port. This module binds it, accepts connections and does their TLS handshakes.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use assent_cluster::Cluster;
use assent_cluster::security::{Authority, Credential, Identity};
use assent_core::Name;
use futures_util::{Stream, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;
use tonic::transport::server::Connected;

use super::pending::{Admission, Eviction, PendingConnections};
use crate::Error;

/// The first byte of a TLS handshake.
const HANDSHAKE: u8 = 0x16;

/// A bound port that does not accept connections yet.
pub(crate) struct Port {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    /// When the node's certificate expires, in seconds since the Unix epoch.
    pub(super) expiry: Option<u64>,
}

impl Port {
    /// Checks the node's credential and binds `address`. Returns `None` if there is no address.
    pub(crate) async fn open(
        cluster: &Cluster,
        name: Name,
        address: Option<String>,
    ) -> Result<Option<Port>, Error> {
        let settings = cluster.settings();
        let mut tls = None;
        let mut expiry = None;
        if let Some(ca) = Authority::load(settings).map_err(Error)? {
            match Credential::of_node(settings, &ca, name).map_err(Error)? {
                Credential::Certificate(own) => {
                    let config = ca.server(&own).map_err(|e| Error(format!("{name}: {e}")))?;
                    tls = Some(Arc::new(config).into());
                    expiry = ca.expiry(&own);
                }
                // A node without a port only dials others, and a token is enough for that.
                Credential::Token(_) if address.is_none() => {}
                Credential::Token(_) => {
                    let fix = format!("run `assent issue {name}`");
                    return Err(Error(format!("{name} needs a certificate for its port: {fix}")));
                }
            }
        }
        let Some(address) = address else { return Ok(None) };
        let failed = |error: io::Error| {
            let fix = match error.kind() {
                io::ErrorKind::AddrInUse => {
                    "stop what uses that port, or change the node's `address`"
                }
                _ => "check the node's `address`, or give --listen HOST:PORT",
            };
            Error(format!("{name} cannot listen on {address:?}: {error}: {fix}"))
        };
        let found: Vec<_> = lookup_host(&address).await.map_err(failed)?.collect();
        let exposed = found.iter().any(|at| !at.ip().to_canonical().is_loopback());
        if exposed && tls.is_none() && !settings.security.insecure {
            return Err(Error(format!(
                "{name} will not listen on {address:?} with no TLS, where anyone could commit or \
                 vote: set `security.ca_file` (`assent init` writes a cluster with it), or accept \
                 that with --set security.insecure=true"
            )));
        }
        let listener = TcpListener::bind(&found[..]).await.map_err(failed)?;
        tracing::info!(
            "{name} listens on {address}{}",
            if tls.is_some() { " with TLS" } else { "" }
        );
        Ok(Some(Port { listener, tls, expiry }))
    }

    /// Accepts connections, and yields each when its handshake is done. Handshakes run
    /// concurrently, so a slow one does not delay the others.
    pub(super) fn connections(
        self,
        cluster: &Cluster,
    ) -> impl Stream<Item = io::Result<Connection>> + use<> {
        let pending = PendingConnections::new(cluster.settings().limits.connections);
        let cluster = cluster.settings().name;
        let tls = self.tls;
        let accepted = futures_util::stream::unfold(self.listener, |listener| async {
            loop {
                match listener.accept().await {
                    Ok((tcp, _)) => return Some((tcp, listener)),
                    // When the process is out of file descriptors, `accept` fails at once every
                    // time. The pause below keeps this loop from spinning.
                    Err(error) => tracing::warn!("cannot accept a connection: {error}"),
                }
                sleep(Duration::from_millis(100)).await;
            }
        });
        // The buffer needs no limit of its own, because a handshake ends when it is evicted.
        let handshakes = accepted
            .map(move |tcp| Connection::handshake(tcp, pending.add(), tls.clone(), cluster));
        handshakes.buffer_unordered(usize::MAX).filter_map(|result| async {
            result.inspect_err(|error| tracing::debug!("a handshake failed: {error}")).ok().map(Ok)
        })
    }
}

/// What is known about a connection. The server attaches it to each request on that connection.
#[derive(Clone)]
pub(super) struct Origin {
    pub(super) encrypted: bool,
    /// The identity in the caller's certificate, if it presented one of this cluster.
    pub(super) identity: Option<Identity>,
    admission: Arc<Mutex<Admission>>,
}

impl Origin {
    pub(super) fn admission(&self) -> MutexGuard<'_, Admission> {
        self.admission.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

/// An accepted connection. Its reads and writes fail if it is evicted while it is still pending.
pub(super) struct Connection {
    socket: Box<dyn Socket>,
    origin: Origin,
    /// This is `None` once it has completed, because a future must not be polled after that.
    eviction: Option<Eviction>,
    evicted: bool,
}

impl Connection {
    /// Does the TLS handshake, if this port has TLS and the caller begins one.
    async fn handshake(
        tcp: TcpStream,
        (admission, mut eviction): (Admission, Eviction),
        tls: Option<TlsAcceptor>,
        cluster: Name,
    ) -> io::Result<Connection> {
        tcp.set_nodelay(true)?;
        let mut origin =
            Origin { encrypted: false, identity: None, admission: Arc::new(Mutex::new(admission)) };
        let handshake = async {
            let mut first = [0];
            Ok::<Box<dyn Socket>, io::Error>(match tls {
                Some(tls) if tcp.peek(&mut first).await? == 1 && first == [HANDSHAKE] => {
                    let stream = tls.accept(tcp).await?;
                    let leaf = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
                    origin.identity =
                        leaf.and_then(|leaf| Identity::from_certificate(leaf, cluster));
                    origin.encrypted = true;
                    Box::new(stream)
                }
                // A plain connection is accepted even on a port with TLS. The gate then refuses
                // each of its calls with an error that says to use TLS.
                _ => Box::new(tcp),
            })
        };
        let socket = tokio::select! {
            socket = handshake => socket?,
            _ = &mut eviction => return Err(io::ErrorKind::TimedOut.into()),
        };
        Ok(Connection { socket, origin, eviction: Some(eviction), evicted: false })
    }

    /// Fails if the connection has been evicted. An admitted connection ignores its eviction.
    fn check_eviction(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if self.eviction.as_mut().is_some_and(|eviction| eviction.as_mut().poll(cx).is_ready()) {
            self.eviction = None;
            self.evicted = matches!(*self.origin.admission(), Admission::Pending { .. });
        }
        if self.evicted { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) }
    }
}

impl Connected for Connection {
    type ConnectInfo = Origin;

    fn connect_info(&self) -> Origin {
        self.origin.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check_eviction(cx)?;
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check_eviction(cx)?;
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.check_eviction(cx)?;
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
