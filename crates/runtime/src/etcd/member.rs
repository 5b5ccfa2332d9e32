//! Reaches one member of etcd: its gRPC services, and the page of metrics that gives its quota.

use std::sync::Arc;

use assent_cluster::read_text;
use assent_cluster::settings::Etcd;
use etcd_client::{Certificate, Client, ConnectOptions, Identity, TlsOptions};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use crate::shared::Shared;

/// The most bytes of metrics that are searched for the quota.
const METRICS_BYTES: u64 = 4 << 20;

/// A member's address, and the keys for it in PEM.
pub(super) struct Member {
    endpoint: String,
    ca: Option<String>,
    credential: Option<String>,
}

impl Member {
    /// Reads the files that `[etcd]` names.
    pub(super) fn new(shared: &Shared, etcd: &Etcd, endpoint: &str) -> Result<Member, String> {
        let read = |path| {
            let path = shared.cluster.settings().base.join(path);
            read_text(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))
        };
        Ok(Member {
            endpoint: endpoint.into(),
            ca: etcd.ca_file.as_ref().map(read).transpose()?,
            credential: etcd.credential_file.as_ref().map(read).transpose()?,
        })
    }

    /// Makes a client of the member's gRPC services.
    pub(super) async fn connect(&self) -> Result<Client, etcd_client::Error> {
        // A member that has no leader then fails at once, so the next endpoint is tried sooner.
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some(ca) = &self.ca {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(ca));
            if let Some(own) = &self.credential {
                tls = tls.identity(Identity::from_pem(own, own));
            }
            options = options.with_tls(tls);
        }
        Client::connect([&self.endpoint], Some(options)).await
    }

    /// The member's quota in bytes, if its metrics give one. Before version 3.6 nothing else does. The
    /// caller must bound the wait.
    pub(super) async fn quota(&self) -> Option<u64> {
        let stream = TcpStream::connect(&self.endpoint).await.ok()?;
        let Some(ca) = &self.ca else { return self.read_quota(stream).await };
        let host = self.endpoint.rsplit_once(':')?.0.trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).ok()?;
        let tls = TlsConnector::from(Arc::new(self.tls(ca)?));
        self.read_quota(tls.connect(name, stream).await.ok()?).await
    }

    fn tls(&self, ca: &str) -> Option<ClientConfig> {
        let certificates = |pem: &str| -> Vec<CertificateDer<'static>> {
            CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok).collect()
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(ca));
        #[allow(deprecated, reason = "the provider is the one that the nodes use")]
        let config = ClientConfig::builder_with_provider(crypto::ring::default_provider().into());
        let config =
            config.with_safe_default_protocol_versions().ok()?.with_root_certificates(roots);
        let Some(own) = &self.credential else { return Some(config.with_no_client_auth()) };
        let key = PrivateKeyDer::from_pem_slice(own.as_bytes()).ok()?;
        config.with_client_auth_cert(certificates(own), key).ok()
    }

    async fn read_quota(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> Option<u64> {
        // An answer in HTTP/1.0 comes whole, and not in chunks that could split a line.
        let request = format!("GET /metrics HTTP/1.0\r\nHost: {}\r\n\r\n", self.endpoint);
        stream.write_all(request.as_bytes()).await.ok()?;
        stream.flush().await.ok()?;
        let mut lines = BufReader::new(stream.take(METRICS_BYTES)).lines();
        loop {
            let line = lines.next_line().await.ok()??;
            if let Some(bytes) = line.strip_prefix("etcd_server_quota_backend_bytes ") {
                return Some(bytes.parse::<f64>().ok()? as u64).filter(|bytes| *bytes > 0);
            }
        }
    }
}
