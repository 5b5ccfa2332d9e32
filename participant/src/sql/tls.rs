//! Builds the TLS configuration for a database from its URL, whose parameters are those of `psql`
//! and `mysql`.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, crypto};

use super::certificate::{Trust, Verifier};
use super::require;
use super::url::Url;
use crate::Error;

/// The error's text for a server that offers no TLS.
pub(crate) const NOT_OFFERED: &str =
    "the server offers no TLS: turn it on there, or set the URL's `sslmode` to disable";

/// Whether one attempt to connect uses TLS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transport {
    Plain,
    Encrypted,
}

/// A database's TLS settings.
pub(crate) struct Tls {
    /// The transports to try, in order, until the server accepts one.
    pub(crate) attempts: &'static [Transport],
    pub(crate) config: ClientConfig,
}

impl Tls {
    /// Removes the TLS parameters from `url`, and reads the files that they name.
    pub(crate) fn from_url(url: &mut Url) -> Result<Tls, Error> {
        let mut either = |one, other| [url.take(one), url.take(other)].into_iter().flatten().next();
        let roots = either("sslrootcert", "ssl-ca");
        let revoked = either("sslcrl", "ssl-crl");
        let chain = url.take("sslcert");
        let key = url.take("sslkey");
        let mode = url.take("sslmode").map(|mode| mode.to_ascii_lowercase().replace('_', "-"));
        let mut is_set =
            |name| url.take(name).is_some_and(|on| !["0", "false"].contains(&on.as_str()));
        let verified =
            ["ssl", "requiressl", "ssl-verify-server-cert"].map(&mut is_set).contains(&true);
        let oldest = [url.take("ssl_min_protocol_version"), url.take("tls-version")];
        let versions = match oldest.iter().flatten().any(|versions| versions == "TLSv1.3") {
            true => &[&rustls::version::TLS13][..],
            false => rustls::DEFAULT_VERSIONS,
        };
        // Without `sslmode`, the other parameters decide the mode.
        let implied = match (&roots, &chain) {
            _ if verified => "verify-full",
            (Some(_), _) => "verify-full",
            (None, Some(_)) => "required",
            (None, None) => "allow",
        };
        let mode = mode.as_deref().unwrap_or(implied);
        let attempts: &[Transport] = match mode {
            "disable" | "disabled" => &[Transport::Plain],
            "allow" => &[Transport::Plain, Transport::Encrypted],
            "prefer" | "preferred" => &[Transport::Encrypted, Transport::Plain],
            "require" | "required" | "verify-ca" | "verify-full" | "verify-identity" => {
                &[Transport::Encrypted]
            }
            _ => {
                return Err(Error::invalid(
                    "set the URL's `sslmode` to verify-full, verify-ca, require, prefer, allow or \
                     disable",
                ));
            }
        };
        let own_roots = roots.as_deref().filter(|file| *file != "system");
        let trust = match mode {
            "disable" | "disabled" => None,
            "allow" | "prefer" | "preferred" | "required" if roots.is_none() => None,
            _ => {
                let roots = match own_roots {
                    Some(file) => read_all("sslrootcert", file)?,
                    None => rustls_native_certs::load_native_certs().certs,
                };
                let revoked = revoked.map(|file| read_all("sslcrl", &file)).transpose()?;
                // Anyone can get a certificate from the system's authorities, so with those the
                // host name is always checked.
                let check_host_name = own_roots.is_none()
                    || matches!(mode, "require" | "verify-full" | "verify-identity");
                Some(Trust::new(roots, revoked.unwrap_or_default(), check_host_name)?)
            }
        };
        if mode == "required" && trust.is_none() {
            tracing::warn!(
                "the database's certificate is not verified: name its authority in the URL, with \
                 `sslrootcert` or `ssl-ca`"
            );
        }

        let config = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(versions)
            .map_err(|error| Error::invalid(format!("cannot set up TLS: {error}")))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier(trust)));
        let config = match chain.filter(|_| attempts.contains(&Transport::Encrypted)) {
            Some(chain) => {
                let identity = identity(&chain, key.as_deref().unwrap_or(&chain))?;
                config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
            }
            None => config.with_no_client_auth(),
        };
        Ok(Tls { attempts, config })
    }
}

pub(super) fn provider() -> Arc<crypto::CryptoProvider> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is lighter to build")]
    Arc::new(crypto::ring::default_provider())
}

/// Reads every item of type `T` from a PEM file, which the URL's `parameter` named.
fn read_all<T: PemObject>(parameter: &str, file: &str) -> Result<Vec<T>, Error> {
    let read: Result<Vec<T>, _> = T::pem_file_iter(file).and_then(Iterator::collect);
    let problem = |why| Error::invalid(format!("cannot read the `{parameter}` {file}: {why}"));
    match read {
        Ok(items) if items.is_empty() => Err(problem("it holds nothing of its kind in PEM".into())),
        read => read.map_err(|error| problem(error.to_string())),
    }
}

/// Loads the client's certificate and key.
fn identity(chain_file: &str, key_file: &str) -> Result<CertifiedKey, Error> {
    let chain: Vec<CertificateDer> = read_all("sslcert", chain_file)?;
    let unusable = |why: String| {
        Error::invalid(format!(
            "cannot use the `sslkey` {key_file}: {why}. It must be a PEM key with no passphrase"
        ))
    };
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|e| unusable(e.to_string()))?;
    let key = provider().key_provider.load_private_key(key).map_err(|e| unusable(e.to_string()))?;
    let identity = CertifiedKey::new(chain, key);
    // Only a mismatch is refused. Any other error here means that rustls cannot read a version 1
    // certificate, which the servers accept.
    let mismatch = rustls::Error::InconsistentKeys(rustls::InconsistentKeys::KeyMismatch);
    let fix = "the URL's `sslkey` is not the key of its `sslcert`: give a matching pair";
    require(identity.keys_match() != Err(mismatch), fix).map(|()| identity)
}

/// If `error` or one of its causes is a failed TLS handshake, returns an error that says what to
/// fix.
pub(crate) fn refusal(error: &(dyn std::error::Error + 'static)) -> Option<Error> {
    let inner = error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref);
    let fix = match inner.and_then(|inner| inner.downcast_ref()).or(error.downcast_ref()) {
        Some(rustls::Error::AlertReceived(alert)) => format!(
            "TLS failed, since the server sent the alert {alert:?}: if it wants a client \
             certificate, give one that it trusts as the URL's `sslcert` and `sslkey`"
        ),
        Some(tls) => format!(
            "TLS failed ({tls}): the server's certificate must name the URL's host, and be signed \
             by the URL's `sslrootcert` or an authority that this system trusts"
        ),
        None => return refusal(error.source()?),
    };
    Some(Error::invalid(fix))
}
