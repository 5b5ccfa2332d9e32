//! From a URL to a connection with the primary.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::password;
use super::session::Session;
use crate::sql::tls::Tls;
use crate::sql::url::{self, Url};
use crate::sql::watch::Shared;
use crate::sql::{ids, require};
use crate::{Database, Error, Setup};

const SCHEME: &str = "postgres";

/// Where packagers put the server's socket, for a URL with no host.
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

pub(super) struct Dialer {
    /// For each host, the ways to reach it.
    hosts: Vec<Vec<Config>>,
    tls: MakeRustlsConnect,
    /// The statements that set a session up, as far as they are the same for all.
    settings: String,
    /// The latest timeline that has been seen. Each promotion begins a later one.
    timeline: AtomicU32,
    pub(super) shared: Arc<Shared>,
}

/// The driver's settings for each host of `url`, and each way to reach it.
fn hosts(mut url: Url, tls: &mut Tls, setup: &Setup) -> Result<Vec<Vec<Config>>, Error> {
    let mut list = |name| url.take(name).map(|all| all.split(',').map(String::from).collect());
    let [names, ports, addresses]: [Option<Vec<String>>; 3] =
        ["host", "port", "hostaddr"].map(&mut list);
    let (passfile, probes) = (url.take("passfile"), url.take("keepalives_count"));
    IGNORED.iter().for_each(|name| drop(url.take(name)));
    let fix = "Assent has no GSSAPI: remove `gssencmode=require` from the URL, and use TLS";
    require(url.take("gssencmode").as_deref() != Some("require"), fix)?;

    let mut base: Config = url.for_driver("", |url| url.parse().ok())?;
    if base.get_application_name().is_none() {
        base.application_name(format!("assent {}", ids::owner(setup)));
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
        let way = |encrypted: &bool| {
            let mode = if *encrypted { SslMode::Require } else { SslMode::Disable };
            config.clone().ssl_mode(mode).clone()
        };
        // The server has no TLS on its socket.
        Ok(if is_socket { &[false] } else { tls.attempts }.iter().map(way).collect())
    };
    names.iter().enumerate().map(host).collect()
}

impl Dialer {
    pub(super) fn new(database: &Database, setup: &Setup) -> Result<Dialer, Error> {
        let mut url = Url::parse(&database.url, [SCHEME, "postgresql"])?;
        let mut tls = Tls::from_url(&mut url)?;
        let hosts = hosts(url, &mut tls, setup)?;

        let millis = |time: Duration| time.as_millis().clamp(1, i32::MAX as u128);
        let longest = millis(setup.cluster.settings().timeouts.max_transaction);
        // - Read-only by default: a statement that finds itself outside its branch cannot commit.
        //   It must not be deferrable too, or it would wait for prepared branches.
        // - The connection check ends a session whose process has died, even in a lock wait or a
        //   slow PREPARE, so nobody has to guess which sessions are a live replica's. The idle
        //   timeout does the same for a process that is frozen or cut off.
        // - A warning is the only sign that a wait for a synchronous standby was cut short.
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

    /// Connects to the first host that is a primary and has `store`, if that is known yet.
    pub(super) async fn connect(
        &self,
        store: Option<u64>,
        limit: Duration,
    ) -> Result<Session, Error> {
        let connect = |config| async move {
            let session = Session::open(config, &self.tls, &self.settings).await?;
            crate::sql::same_store(store.unwrap_or(session.store), session.store)?;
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
        self.shared.set_weakness(session.weakness);
        self.shared.connections.admit(&format!("{:?}", session.run), &session.closer);
        Ok(session)
    }
}
