//! Verifies certificates against the cluster's certificate authorities.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{CertificateError, RootCertStore, ServerConfig};

use super::Certificate;
use crate::read_text;
use crate::settings::Settings;

/// The end of the year 9999, by when every certificate has expired.
const END_OF_TIME: Duration = Duration::from_secs(253_402_300_800);

/// The certificate authorities in `security.ca_file`.
pub struct Authority {
    pub(crate) pem: String,
    verifier: Arc<dyn ClientCertVerifier>,
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but is far lighter to build")]
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

impl Authority {
    /// Reads `security.ca_file`. Returns `None` if the cluster does not use TLS.
    pub fn load(settings: &Settings) -> Result<Option<Authority>, String> {
        let Some(path) = &settings.security.ca_file else { return Ok(None) };
        let path = settings.base.join(path);
        let bad = |why: String| format!("`security.ca_file` {}: {why}", path.display());
        let pem = read_text(&path).map_err(bad)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
            .allow_unauthenticated()
            .build()
            .map_err(|_| bad("it holds no certificate in PEM form".into()))?;
        Ok(Some(Authority { pem, verifier }))
    }

    fn verify(&self, certificate: &Certificate, at: UnixTime) -> Result<(), rustls::Error> {
        let no_chain = rustls::Error::NoCertificatesPresented;
        let (leaf, issuers) = certificate.chain.split_first().ok_or(no_chain)?;
        self.verifier.verify_client_cert(leaf, issuers, at).map(drop)
    }

    /// Checks a certificate as a peer would at the time `at`. The error says what is wrong, which a
    /// failed handshake would not.
    pub(super) fn check(&self, certificate: &Certificate, at: SystemTime) -> Result<(), String> {
        let at = UnixTime::since_unix_epoch(at.duration_since(UNIX_EPOCH).unwrap_or_default());
        self.verify(certificate, at).map_err(|error| match error {
            rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
                not_after,
                ..
            }) => {
                let time = UNIX_EPOCH + Duration::from_secs(not_after.as_secs());
                let time = humantime::format_rfc3339_seconds(time);
                format!("its certificate expired at {time}: renew it with `assent issue --force`")
            }
            error => format!(
                "`security.ca_file` does not vouch for its certificate ({error}): \
                 get one with `assent issue`"
            ),
        })
    }

    /// Checks that peers would accept a certificate at the time `at`. It is given in PEM with its
    /// key.
    pub fn check_pem(&self, pem: &str, at: SystemTime) -> Result<(), String> {
        self.check(&Certificate::parse(pem.to_owned())?, at)
    }

    /// When a certificate expires, in seconds since the Unix epoch.
    pub fn expiry(&self, certificate: &Certificate) -> Option<u64> {
        // The verifier gives the expiry time only in an error, so verify at a time when every
        // certificate has expired.
        match self.verify(certificate, UnixTime::since_unix_epoch(END_OF_TIME)) {
            Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
                not_after,
                ..
            })) => Some(not_after.as_secs()),
            _ => None,
        }
    }

    /// Builds the TLS settings of a node's port. They admit a caller with no certificate, because
    /// it may send a token instead.
    pub fn server(&self, certificate: &Certificate) -> Result<ServerConfig, rustls::Error> {
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(self.verifier.clone())
            .with_single_cert(certificate.chain.clone(), certificate.key.clone_key())?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(config)
    }
}
