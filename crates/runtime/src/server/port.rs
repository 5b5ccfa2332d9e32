//! A node's port: binding it, and taking connections through TLS.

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

use super::lobby::{Dismissal, Lobby, Seat};
use crate::Error;

/// The first byte of a TLS handshake.
const HANDSHAKE: u8 = 0x16;

pub(crate) struct Port {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    pub(super) expiry: Option<u64>,
}

impl Port {
    /// Checks the node's credential, and binds `address` if it has one.
    pub(crate) async fn open(
        cluster: &Cluster,
        name: Name,
        address: Option<String>,
    ) -> Result<Option<Port>, Error> {
        let settings = cluster.settings();
        let (mut tls, mut expiry) = (None, None);
        if let Some(ca) = Authority::load(settings).map_err(Error)? {
            match Credential::of_node(settings, &ca, name).map_err(Error)? {
                Credential::Certificate(own) => {
                    let config = ca.server(&own).map_err(|e| Error(format!("{name}: {e}")))?;
                    (tls, expiry) = (Some(Arc::new(config).into()), ca.expiry(&own));
                }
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

    /// The connections whose handshake is done. A slow one holds up no other.
    pub(super) fn connections(
        self,
        cluster: &Cluster,
    ) -> impl Stream<Item = io::Result<Connection>> + use<> {
        let (cluster, room) = (cluster.settings().name, cluster.settings().limits.connections);
        let (lobby, tls) = (Lobby::new(room), self.tls);
        let accepted = futures_util::stream::unfold(self.listener, |listener| async {
            loop {
                match listener.accept().await {
                    Ok((tcp, _)) => return Some((tcp, listener)),
                    // Out of file descriptors, `accept` fails at once, again and again.
                    Err(error) => tracing::warn!("cannot accept a connection: {error}"),
                }
                sleep(Duration::from_millis(100)).await;
            }
        });
        // The lobby bounds these.
        let greetings =
            accepted.map(move |tcp| Connection::greet(tcp, lobby.enter(), tls.clone(), cluster));
        greetings.buffer_unordered(usize::MAX).filter_map(|greeted| async {
            greeted.inspect_err(|error| tracing::debug!("a handshake failed: {error}")).ok().map(Ok)
        })
    }
}

/// What each request is told of its connection.
#[derive(Clone)]
pub(super) struct Origin {
    pub(super) encrypted: bool,
    /// Whom its certificate names.
    pub(super) identity: Option<Identity>,
    seat: Arc<Mutex<Seat>>,
}

impl Origin {
    pub(super) fn seat(&self) -> MutexGuard<'_, Seat> {
        self.seat.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

pub(super) struct Connection {
    socket: Box<dyn Socket>,
    origin: Origin,
    dismissal: Option<Dismissal>,
    dismissed: bool,
}

impl Connection {
    async fn greet(
        tcp: TcpStream,
        (seat, mut dismissal): (Seat, Dismissal),
        tls: Option<TlsAcceptor>,
        cluster: Name,
    ) -> io::Result<Connection> {
        tcp.set_nodelay(true)?;
        let mut origin =
            Origin { encrypted: false, identity: None, seat: Arc::new(Mutex::new(seat)) };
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
                // Where there should be TLS, the gate answers each call with that, and nothing else.
                _ => Box::new(tcp),
            })
        };
        let socket = tokio::select! {
            socket = handshake => socket?,
            _ = &mut dismissal => return Err(io::ErrorKind::TimedOut.into()),
        };
        Ok(Connection { socket, origin, dismissal: Some(dismissal), dismissed: false })
    }

    fn overstayed(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if self.dismissal.as_mut().is_some_and(|dismissal| dismissal.as_mut().poll(cx).is_ready()) {
            self.dismissal = None;
            self.dismissed = matches!(*self.origin.seat(), Seat::Lobby { .. });
        }
        if self.dismissed { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) }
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
        self.overstayed(cx)?;
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.overstayed(cx)?;
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.overstayed(cx)?;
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
