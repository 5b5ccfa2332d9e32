//! Verifies a database server's certificate as `psql` and `mysql` do.
//!
//! rustls checks the certificate first, by the rules of the web. But the commands in the servers'
//! own manuals make three kinds of certificate that those rules reject and OpenSSL accepts:
//!
//! - X.509 version 1 certificates;
//! - certificates that are also an authority, as a self-signed one is;
//! - certificates that name the host only in their common name.
//!
//! The checks in this file apply only to those three kinds.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, ServerName, SignatureVerificationAlgorithm,
    UnixTime,
};
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::{rfc4519, rfc5280};
use x509_cert::der::{Decode, Encode, EncodeValue};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
};
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{Certificate, Version};

use super::tls::provider;
use crate::Error;

/// The most intermediate authorities that may lie between a certificate and its root.
const MAX_DEPTH: u8 = 4;

/// The requirements that a server's certificate must meet.
#[derive(Debug)]
pub(super) struct Trust {
    web: Arc<WebPkiServerVerifier>,
    /// The roots for the checks in this file. Those checks do not read revocation lists, so this is
    /// empty if the URL names one.
    roots: Vec<Certificate>,
    /// Whether the certificate must name the URL's host.
    check_host_name: bool,
}

impl Trust {
    pub(super) fn new(
        roots: Vec<CertificateDer<'static>>,
        revoked: Vec<CertificateRevocationListDer<'static>>,
        check_host_name: bool,
    ) -> Result<Trust, Error> {
        let parsed = if revoked.is_empty() { parse_all(&roots) } else { Vec::new() };
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots);
        let web = WebPkiServerVerifier::builder_with_provider(store.into(), provider());
        let web = web.with_crls(revoked).build().map_err(|error| {
            Error::invalid(format!(
                "there is no authority to trust ({error}): set the URL's `sslrootcert` to a PEM \
                 certificate, and its `sslcrl`, if any, to a list of version 2"
            ))
        })?;
        Ok(Trust { web, roots: parsed, check_host_name })
    }

    /// Whether a certificate of a kind that rustls rejects comes from one of the roots.
    fn chains_to_root(&self, leaf: &Certificate, others: &[Certificate], now: UnixTime) -> bool {
        if !is_authority(leaf, 0) || !is_usable(leaf, now) {
            return false;
        }
        let mut child = leaf;
        for depth in 0..=MAX_DEPTH {
            let issued = |issuer: &&Certificate| {
                is_authority(issuer, depth) && is_usable(issuer, now) && is_signed(child, issuer)
            };
            if self.roots.iter().any(|root| issued(&root)) {
                return true;
            }
            // A version 1 certificate cannot say whether it may issue others, so only a root may.
            let mut stated =
                others.iter().filter(|other| other.tbs_certificate.version != Version::V1);
            let Some(issuer) = stated.find(issued) else { break };
            child = issuer;
        }
        false
    }
}

fn parse_all(all: &[CertificateDer]) -> Vec<Certificate> {
    all.iter().filter_map(|der| Certificate::from_der(der).ok()).collect()
}

/// Whether the certificate is an authority that may have `below` more authorities under it. A
/// version 1 certificate has no field to say so, and counts as one.
fn is_authority(certificate: &Certificate, below: u8) -> bool {
    let tbs = &certificate.tbs_certificate;
    match tbs.get::<BasicConstraints>() {
        Ok(Some((_, basic))) => basic.ca && basic.path_len_constraint.is_none_or(|n| below <= n),
        _ => tbs.version == Version::V1,
    }
}

/// Whether the certificate is valid at `now`, may be used by a TLS server, and has no constraint
/// that this file cannot check.
fn is_usable(certificate: &Certificate, now: UnixTime) -> bool {
    let tbs = &certificate.tbs_certificate;
    let seconds = |time: x509_cert::time::Time| time.to_unix_duration().as_secs();
    let dates = seconds(tbs.validity.not_before)..=seconds(tbs.validity.not_after);
    let serves = tbs.get::<ExtendedKeyUsage>().is_ok_and(|usage| {
        usage.is_none_or(|(_, usage)| usage.0.contains(&rfc5280::ID_KP_SERVER_AUTH))
    });
    let known = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
    let unchecked = tbs.extensions.iter().flatten().any(|extension| {
        extension.extn_id == NameConstraints::OID
            || (extension.critical && !known.contains(&extension.extn_id))
    });
    dates.contains(&now.as_secs()) && serves && !unchecked
}

fn algorithms() -> WebPkiSupportedAlgorithms {
    provider().signature_verification_algorithms
}

/// Whether `id` is the algorithm that rustls writes as `known`.
fn is_algorithm(id: &AlgorithmIdentifierOwned, known: &[u8]) -> bool {
    let mut buffer = [0; 128];
    let mut writer = x509_cert::der::SliceWriter::new(&mut buffer);
    id.encode_value(&mut writer).is_ok() && writer.finish().is_ok_and(|bytes| bytes == known)
}

/// Whether the key in `signer` made `signature` by `algorithm`.
fn has_signed(
    signer: &Certificate,
    algorithm: &dyn SignatureVerificationAlgorithm,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    is_algorithm(&key.algorithm, &algorithm.public_key_alg_id())
        && algorithm
            .verify_signature(key.subject_public_key.raw_bytes(), message, signature)
            .is_ok()
}

/// Whether `issuer` has issued and signed `child`.
fn is_signed(child: &Certificate, issuer: &Certificate) -> bool {
    let Ok(message) = child.tbs_certificate.to_der() else { return false };
    child.tbs_certificate.issuer == issuer.tbs_certificate.subject
        && algorithms().all.iter().any(|algorithm| {
            is_algorithm(&child.signature_algorithm, &algorithm.signature_alg_id())
                && has_signed(issuer, *algorithm, &message, child.signature.raw_bytes())
        })
}

/// Whether the certificate is for `host`. As in `psql`, the common name counts only if the
/// certificate has no alternative name of the host's kind (DNS name or IP address).
fn is_for_host(certificate: &Certificate, host: &ServerName) -> bool {
    let tbs = &certificate.tbs_certificate;
    let host = host.to_str();
    let address = host.parse::<IpAddr>().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let fits = |pattern: &str| match pattern.strip_prefix("*.").filter(|_| address.is_none()) {
        Some(domain) => {
            host.split_once('.').is_some_and(|(_, own)| own.eq_ignore_ascii_case(domain))
        }
        None => pattern.eq_ignore_ascii_case(&host),
    };
    let Ok(alternatives) = tbs.get::<SubjectAltName>() else { return false };
    let mut has_own_kind = false;
    for name in alternatives.iter().flat_map(|(_, names)| &names.0) {
        match name {
            GeneralName::DnsName(name) if fits(name.as_str()) => return true,
            GeneralName::IpAddress(own) if address.as_deref() == Some(own.as_bytes()) => {
                return true;
            }
            GeneralName::DnsName(_) => has_own_kind |= address.is_none(),
            GeneralName::IpAddress(_) => has_own_kind |= address.is_some(),
            _ => {}
        }
    }
    let mut attributes = tbs.subject.0.iter().flat_map(|part| part.0.iter());
    let common = attributes.find(|attribute| attribute.oid == rfc4519::CN);
    !has_own_kind && common.is_some_and(|name| str::from_utf8(name.value.value()).is_ok_and(fits))
}

/// The verifier that rustls calls. With no [`Trust`] it accepts any certificate, provided that the
/// server has its private key.
#[derive(Debug)]
pub(super) struct Verifier(pub(super) Option<Trust>);

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        others: &[CertificateDer],
        host: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(trust) = &self.0 else { return Ok(ServerCertVerified::assertion()) };
        let error = match trust.web.verify_server_cert(leaf, others, host, ocsp, now) {
            Err(error) => error,
            verified => return verified,
        };
        // rustls checks the name last, so this error shows that everything else is valid.
        let only_the_name = matches!(
            error,
            rustls::Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. }
            )
        );
        let Ok(leaf) = Certificate::from_der(leaf) else { return Err(error) };
        if !only_the_name && !trust.chains_to_root(&leaf, &parse_all(others), now) {
            // For the unusual kinds, rustls's error would blame the kind of certificate, although
            // the real problem is its issuer.
            let unusual = is_authority(&leaf, 0) && is_usable(&leaf, now);
            return Err(if unusual { CertificateError::UnknownIssuer.into() } else { error });
        }
        if trust.check_host_name && !is_for_host(&leaf, host) {
            return Err(if only_the_name {
                error
            } else {
                CertificateError::NotValidForName.into()
            });
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, leaf, signed, &algorithms()).or_else(|error| {
            let Some(leaf) = version_1(leaf) else { return Err(error) };
            let mapping =
                algorithms().mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
            let mut candidates = mapping.flat_map(|(_, algorithms)| algorithms.iter());
            match candidates.any(|a| has_signed(&leaf, *a, message, signed.signature())) {
                true => Ok(HandshakeSignatureValid::assertion()),
                false => Err(CertificateError::BadSignature.into()),
            }
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = version_1(leaf).map(|leaf| leaf.tbs_certificate.subject_public_key_info.to_der());
        match key {
            Some(Ok(key)) => {
                let key = key.into();
                crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &algorithms())
            }
            _ => crypto::verify_tls13_signature(message, leaf, signed, &algorithms()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}

/// Parses the certificate if it is of version 1, which rustls cannot read.
fn version_1(der: &CertificateDer) -> Option<Certificate> {
    Certificate::from_der(der).ok().filter(|parsed| parsed.tbs_certificate.version == Version::V1)
}
