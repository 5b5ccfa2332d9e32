//! The TLS settings of both ends of a connection.
//!
//! A node's handshake only has the caller prove that it holds the key of the certificate that it presents.
//! Whether that certificate counts is decided for each call, by [`Presented`](super::Presented). So a refused
//! caller is told why, which a failed handshake cannot do, and a resumed session gains no rights.

use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, OtherError,
    ServerConfig, SignatureScheme,
};

use super::{Authority, Certificate, Credential, End};

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but is far lighter to build")]
pub(super) static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));

pub(super) fn algorithms() -> &'static WebPkiSupportedAlgorithms {
    &PROVIDER.signature_verification_algorithms
}

/// Whom a process trusts, and what it presents.
#[derive(Clone)]
pub struct Keyring {
    /// Decides whether the other end's certificate counts.
    pub authority: Arc<Authority>,
    /// The process's own credential, if it has one.
    pub credential: Option<Arc<Credential>>,
}

impl Keyring {
    /// The process's own certificate, if its credential is one.
    pub fn certificate(&self) -> Option<&Certificate> {
        match self.credential.as_deref()? {
            Credential::Certificate(own) => Some(own),
            Credential::Token(_) => None,
        }
    }

    /// Builds the settings with which this process dials a node.
    pub(crate) fn client(&self) -> Result<ClientConfig, Error> {
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(OfNode(self.authority.clone())));
        let mut config = match self.certificate() {
            Some(own) => builder.with_client_auth_cert(own.chain.clone(), own.key.clone_key())?,
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(config)
    }

    /// Builds the settings of a node's port. They admit a caller with no certificate, because it may send a
    /// token instead.
    pub fn server(&self) -> Result<ServerConfig, Error> {
        let own = self.certificate().ok_or(Error::NoCertificatesPresented)?;
        let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(Arc::new(OfCaller(self.authority.names())))
            .with_single_cert(own.chain.clone(), own.key.clone_key())?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        Ok(config)
    }
}

/// Implements the checks of a handshake's signature, which are the same at both ends.
macro_rules! check_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12_signature(message, certificate, signature, algorithms())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signature, algorithms())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            algorithms().supported_schemes()
        }
    };
}

/// Verifies the certificate of a node that this process has dialled.
#[derive(Debug)]
struct OfNode(Arc<Authority>);

impl ServerCertVerifier for OfNode {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let chain: Vec<_> = [leaf].into_iter().chain(issuers).cloned().collect();
        self.0.verify(&chain, End::Callee, SystemTime::now()).map_err(|why| {
            let why: Box<dyn std::error::Error + Send + Sync> = why.into();
            CertificateError::Other(OtherError(why.into()))
        })?;
        rustls::client::verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
        Ok(ServerCertVerified::assertion())
    }

    check_signatures!();
}

/// Lets any certificate through a node's handshake, if the caller holds its key.
#[derive(Debug)]
struct OfCaller(Vec<DistinguishedName>);

impl ClientCertVerifier for OfCaller {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.0
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    check_signatures!();
}
