//! Turns a PostgreSQL URL into connection settings, and connects to the primary among its hosts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::password;
use super::session::Session;
use crate::sql::tls::{Tls, Transport};
use crate::sql::url::{self, Url};
use crate::sql::watch::Shared;
use crate::sql::{ids, require};
use crate::{Database, Error, Setup};

const SCHEME: &str = "postgres";

/// The usual folders of the server's Unix socket, which are tried if the URL has no host.
const SOCKET_DIRS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// Parameters of `psql` that make no difference here. Assent always looks for the primary, tries
/// the hosts in order, and speaks UTF-8.
const IGNORED: [&str; 7] = [
    "krbsrvname",
    "target_session_attrs",
    "load_balance_hosts",
    "client_encoding",
    "fallback_application_name",
    "sslcompression",
    "sslsni",
];

/// Opens connections to the primary.
pub(super) struct Dialer {
    /// For each host, the routes to try: the driver's settings with or without TLS.
    hosts: Vec<Vec<Config>>,
    tls: MakeRustlsConnect,
    /// The `SET` statements that every session needs.
    settings: String,
    /// The latest timeline that any connection has seen. Each promotion begins a later timeline, so
    /// a server on an earlier one is a former primary.
    timeline: AtomicU32,
    pub(super) shared: Arc<Shared>,
}

/// A time as the server's timeouts take it, to which 0 would mean none.
pub(super) fn millis(time: Duration) -> u128 {
    time.as_millis().clamp(1, i32::MAX as u128)
}

/// Builds the driver's settings for each route to each host of `url`.
fn hosts(mut url: Url, tls: &mut Tls, setup: &Setup) -> Result<Vec<Vec<Config>>, Error> {
    let mut list = |name| url.take(name).map(|all| all.split(',').map(String::from).collect());
    let [names, ports, addresses]: [Option<Vec<String>>; 3] =
        ["host", "port", "hostaddr"].map(&mut list);
    let passfile = url.take("passfile");
    let probes = url.take("keepalives_count");
    IGNORED.iter().for_each(|name| drop(url.take(name)));
    let fix = "Assent has no GSSAPI: remove `gssencmode=require` from the URL, and use TLS";
    require(url.take("gssencmode").as_deref() != Some("require"), fix)?;

    let mut base: Config = url.for_driver("", |url| url.parse().ok())?;
    if base.get_application_name().is_none() {
        base.application_name(format!("assent {}", ids::qualifier(setup)));
    }
    if base.get_keepalives_idle() == Config::new().get_keepalives_idle() {
        base.keepalives_idle(Duration::from_secs(30));
    }
    if let Some(probes) = probes.and_then(|probes| probes.parse().ok()) {
        base.keepalives_retries(probes);
    }
    if base.get_ssl_negotiation() == SslNegotiation::Direct {
        tls.config.alpn_protocols = vec![b"postgresql".to_vec()];
    }

    let malformed = || url::malformed(SCHEME);
    let ports: Vec<Option<u16>> = match ports {
        Some(ports) => {
            let port = |port: &String| (!port.is_empty()).then(|| port.parse()).transpose();
            ports.iter().map(port).collect::<Result<_, _>>().map_err(|_| malformed())?
        }
        None => url.hosts.iter().map(|(_, port)| *port).collect(),
    };
    let mut names = names.unwrap_or_else(|| url.hosts.into_iter().map(|(name, _)| name).collect());
    if names == [""] {
        names = addresses.clone().unwrap_or_else(|| SOCKET_DIRS.map(String::from).into());
    }
    let host = |(at, name): (usize, &String)| {
        let port = ports.get(at).or(ports.first()).copied().flatten().unwrap_or(5432);
        let mut config = base.clone();
        config.host(name).port(port);
        if let Some(addresses) = &addresses {
            config.hostaddr(addresses.get(at).and_then(|a| a.parse().ok()).ok_or_else(malformed)?);
        }
        let is_socket = name.starts_with('/') && addresses.is_none();
        if config.get_password().is_none() {
            let user = config.get_user().map(String::from).or(std::env::var("USER").ok());
            let user = user.unwrap_or_default();
            let host = if is_socket { "localhost" } else { name };
            let login = [host, &port.to_string(), config.get_dbname().unwrap_or(&user), &user];
            if let Some(password) = password::find(passfile.as_deref(), login) {
                config.password(password);
            }
        }
        let route = |transport: &Transport| {
            let mode = match transport {
                Transport::Encrypted => SslMode::Require,
                Transport::Plain => SslMode::Disable,
            };
            config.clone().ssl_mode(mode).clone()
        };
        // The server offers no TLS on a Unix socket.
        Ok(if is_socket { &[Transport::Plain] } else { tls.attempts }.iter().map(route).collect())
    };
    names.iter().enumerate().map(host).collect()
}

impl Dialer {
    pub(super) fn new(database: &Database, setup: &Setup) -> Result<Dialer, Error> {
        let mut url = Url::parse(&database.url, [SCHEME, "postgresql"])?;
        let mut tls = Tls::from_url(&mut url)?;
        let hosts = hosts(url, &mut tls, setup)?;

        let longest = millis(setup.cluster.settings().timeouts.max_transaction);
        // - Transactions are read-only by default, so that a statement which ends up outside its
        //   branch cannot commit a write. They must not be deferrable too, or they would wait for
        //   prepared branches.
        // - The connection check ends a session whose process has died, even during a lock wait or
        //   a slow PREPARE. So nobody has to guess which sessions belong to a live replica. The
        //   idle timeout does the same for a process that is frozen or cut off.
        // - Warnings must reach the client, because a warning is the only sign that a wait for a
        //   synchronous standby was cut short.
        let mut settings = format!(
            "SET default_transaction_read_only = on; SET default_transaction_deferrable = off; \
             SET client_connection_check_interval = 100; \
             SET idle_in_transaction_session_timeout = {longest}; SET client_min_messages = warning"
        );
        if let Some(timeout) = database.lock_timeout {
            settings += &format!("; SET lock_timeout = {}", millis(timeout));
        }
        let tls = MakeRustlsConnect::new(tls.config);
        Ok(Dialer { hosts, tls, settings, timeline: AtomicU32::new(0), shared: Arc::default() })
    }

    /// Connects to the first host that is a primary and has the given store id. The id is `None` at
    /// start-up, when it is not yet known.
    pub(super) async fn connect(
        &self,
        store_id: Option<u64>,
        limit: Duration,
    ) -> Result<Session, Error> {
        let connect = |config| async move {
            let session = Session::open(config, &self.tls, &self.settings).await?;
            crate::sql::require_same_store_id(
                store_id.unwrap_or(session.store_id),
                session.store_id,
            )?;
            let timeline = session.run.timeline;
            if self.timeline.fetch_max(timeline, Ordering::SeqCst) > timeline {
                return Err(Error::unavailable(
                    "the URL leads to a former primary, which lacks what its successor has done: \
                     point it at the successor, or restart the participant to use this one",
                ));
            }
            Ok(session)
        };
        let session = self.shared.connections.dial(&self.hosts, limit, connect).await?;
        self.shared.set_unsafe_setting(session.unsafe_setting);
        self.shared.connections.admit(&format!("{:?}", session.run), &session.closer);
        Ok(session)
    }
}
