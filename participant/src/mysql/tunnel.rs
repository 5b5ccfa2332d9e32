//! Carries a MySQL connection over TLS, because the driver does not accept a custom certificate
//! verifier.
//!
//! The driver rejects the certificates that these servers generate for themselves, and those that
//! their manuals' commands make. So it connects without TLS to a Unix socket inside this process,
//! and the tunnel forwards its bytes over Assent's own TLS connection. The protocol turns TLS on
//! with one extra packet during the login, so the tunnel inserts that packet and renumbers the rest
//! of the login.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use mysql_async::consts::CapabilityFlags;
use mysql_async::{Conn, Opts, OptsBuilder};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio_rustls::TlsConnector;

use super::session::random;
use crate::Error;
use crate::sql::{Task, tls};

/// The largest packet that is accepted during a login.
const MAX_PACKET: usize = 64 << 10;

/// The length of the request for TLS, which is the same as the start of the driver's first packet.
const TLS_REQUEST: usize = 32;

/// The first bytes of the two packets that end a login.
const OK: u8 = 0x00;
const ERROR: u8 = 0xff;

/// Reads one packet, and returns its sequence number and its payload.
async fn read(from: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, Vec<u8>)> {
    let header = from.read_u32_le().await?;
    let (number, length) = ((header >> 24) as u8, header as usize & 0xff_ffff);
    if length > MAX_PACKET {
        return Err(io::Error::other(
            "the server does not speak MySQL's protocol: check the URL's host and port",
        ));
    }
    let mut payload = vec![0; length];
    from.read_exact(&mut payload).await?;
    Ok((number, payload))
}

/// Writes one packet with the given sequence number.
async fn write(to: &mut (impl AsyncWrite + Unpin), number: u8, payload: &[u8]) -> io::Result<()> {
    let header = (u32::from(number) << 24) | payload.len() as u32;
    to.write_all(&[&header.to_le_bytes(), payload].concat()).await?;
    to.flush().await
}

/// The flag for TLS, as it stands in the second byte of a set of capabilities.
const TLS_FLAG: u8 = (CapabilityFlags::CLIENT_SSL.bits() >> 8) as u8;

/// Whether the server's greeting offers TLS. In the greeting, the capabilities follow the version,
/// a connection id, 8 random bytes and a filler.
fn offers_tls(greeting: &[u8]) -> bool {
    let end_of_version = greeting.iter().position(|byte| *byte == 0);
    end_of_version.and_then(|end| greeting.get(end + 15)).is_some_and(|flags| flags & TLS_FLAG != 0)
}

/// The Unix socket that the driver connects to. It accepts connections only from this process.
struct PrivateSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl PrivateSocket {
    fn open(name: u64) -> io::Result<PrivateSocket> {
        // Linux has abstract socket names, which need no writable folder.
        let path = match cfg!(target_os = "linux") {
            true => format!("\0assent-{name:x}").into(),
            false => std::env::temp_dir().join(format!("assent-{name:x}")),
        };
        Ok(PrivateSocket { listener: UnixListener::bind(&path)?, path })
    }

    async fn accept(&self) -> io::Result<UnixStream> {
        loop {
            let (stream, _) = self.listener.accept().await?;
            if stream.peer_cred()?.pid() == Some(std::process::id() as i32) {
                return Ok(stream);
            }
        }
    }
}

impl Drop for PrivateSocket {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}

/// Logs in over TLS. The connection works for as long as the returned task is kept.
pub(super) async fn connect(
    options: &Opts,
    config: &Arc<ClientConfig>,
) -> Result<(Conn, Task), Error> {
    let lost = |error: io::Error| {
        let lost = || Error::unavailable(format!("no connection to the database: {error}"));
        tls::refusal(&error).unwrap_or_else(lost)
    };
    let host = options.ip_or_hostname().trim_matches(['[', ']']);
    let name = ServerName::try_from(host.to_owned());
    let name = name.map_err(|_| {
        Error::invalid("the URL's host cannot be verified by TLS: use a DNS name or an IP address")
    })?;
    let mut server = TcpStream::connect((host, options.tcp_port())).await.map_err(lost)?;
    server.set_nodelay(true).map_err(lost)?;
    if let Some(time) = options.tcp_keepalive() {
        let keepalive = socket2::TcpKeepalive::new().with_time(time);
        socket2::SockRef::from(&server).set_tcp_keepalive(&keepalive).map_err(lost)?;
    }
    let (_, greeting) = read(&mut server).await.map_err(lost)?;
    let refused = greeting.first() == Some(&ERROR);
    if !refused && !offers_tls(&greeting) {
        return Err(Error::invalid(tls::NOT_OFFERED));
    }

    let socket = PrivateSocket::open(random()?).map_err(lost)?;
    let inside = OptsBuilder::from_opts(options.clone()).socket(socket.path.to_str());
    let carry = async {
        let mut driver = socket.accept().await?;
        write(&mut driver, 0, &greeting).await?;
        if refused {
            return std::future::pending().await; // The driver reports the server's error.
        }
        let (_, mut login) = read(&mut driver).await?;
        if login.len() < TLS_REQUEST {
            return Err(io::Error::other("the driver's login is too short"));
        }
        login[1] |= TLS_FLAG;
        write(&mut server, 1, &login[..TLS_REQUEST]).await?;
        let mut server = TlsConnector::from(config.clone()).connect(name, server).await?;
        write(&mut server, 2, &login).await?;
        renumber_login(&mut driver, &mut server).await?;
        Ok(Task::spawn(async move {
            let _ = tokio::io::copy_bidirectional(&mut driver, &mut server).await;
        }))
    };
    let carry = async { carry.await.map_err(lost) };
    tokio::try_join!(async { Ok(Conn::new(inside).await?) }, carry)
}

/// Forwards the rest of the login. The server has counted one packet more than the driver, so each
/// sequence number is adjusted.
async fn renumber_login(
    driver: &mut UnixStream,
    server: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> io::Result<()> {
    let (mut from_driver, mut to_driver) = driver.split();
    let (mut from_server, mut to_server) = tokio::io::split(server);
    let outward = async {
        loop {
            let (number, payload) = read(&mut from_driver).await?;
            write(&mut to_server, number.wrapping_add(1), &payload).await?;
        }
    };
    let inward = async {
        loop {
            let (number, payload) = read(&mut from_server).await?;
            write(&mut to_driver, number.wrapping_sub(1), &payload).await?;
            if matches!(payload.first(), Some(&(OK | ERROR))) {
                return Ok(());
            }
        }
    };
    // It is safe to cancel `outward`: the driver sends nothing more until it has the last packet,
    // so none of its bytes are lost.
    tokio::select! {
        biased;
        ended = inward => ended,
        failed = outward => failed,
    }
}
