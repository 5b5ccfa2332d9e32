//! The part of a database's URL that is the same for every driver: TLS. No error quotes the URL.

use percent_encoding::percent_decode_str;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::require;
use crate::Error;

pub(crate) struct Url {
    /// The URL for the driver, without `sslmode` and `sslrootcert`.
    pub(crate) rest: String,
    /// The authorities to trust, if TLS is on.
    pub(crate) roots: Option<Vec<CertificateDer<'static>>>,
}

impl Url {
    /// Reads a URL that has one of `schemes`, and gives it the first.
    pub(crate) fn parse(url: &str, schemes: [&str; 2]) -> Result<Url, Error> {
        let scheme = schemes[0];
        let known = url.split_once("://").filter(|(given, _)| schemes.contains(given));
        let (_, rest) = known.ok_or_else(|| malformed(scheme))?;
        // A driver would take part of such a password for a host or a database, and quote it.
        let credentials = rest.rsplit_once('@').map_or("", |(credentials, _)| credentials);
        let fix =
            "in the database's URL, write @ / ? # within a name or password as %40 %2F %3F %23";
        require(!credentials.contains(['@', '/', '?', '#']), fix)?;

        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (mut mode, mut file, mut kept) = (None, None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value),
                Some(("sslrootcert", path)) => {
                    file = Some(percent_decode_str(path).decode_utf8_lossy())
                }
                _ => kept.push(pair),
            }
        }
        let roots = match (mode, file.as_deref()) {
            (Some("disable"), _) | (None, None) => None,
            (None | Some("require" | "verify-ca" | "verify-full"), file) => Some(roots(file)?),
            _ => return Err(Error::invalid("set the URL's `sslmode` to verify-full or disable")),
        };
        let mark = if kept.is_empty() { "" } else { "?" };
        Ok(Url { rest: format!("{scheme}://{place}{mark}{}", kept.join("&")), roots })
    }
}

/// The error for a URL that cannot be read. The drivers' own errors quote it.
pub(crate) fn malformed(scheme: &str) -> Error {
    Error::invalid(format!(
        "the database's URL is malformed, or has an unknown parameter: write it like \
         {scheme}://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=verify-full"
    ))
}

fn roots(file: Option<&str>) -> Result<Vec<CertificateDer<'static>>, Error> {
    let mut roots = match file.filter(|file| *file != "system") {
        Some(file) => CertificateDer::pem_file_iter(file)
            .and_then(Iterator::collect)
            .map_err(|e| Error::invalid(format!("cannot read the `sslrootcert` {file}: {e}")))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    roots.retain(|root| RootCertStore::empty().add(root.clone()).is_ok());
    let fix = "there is no authority to trust: set the URL's `sslrootcert` to a PEM certificate";
    require(!roots.is_empty(), fix).map(|()| roots)
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but is far lighter to build")]
pub(crate) fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// The error for a failed TLS handshake, if `error` is one.
pub(crate) fn refused_tls(error: &(dyn std::error::Error + 'static)) -> Option<Error> {
    let inner = error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref);
    match inner.and_then(|inner| inner.downcast_ref()).or(error.downcast_ref::<rustls::Error>()) {
        Some(tls) => Some(Error::invalid(format!(
            "TLS failed ({tls}): the server's certificate must name the URL's host, and be signed \
             by the URL's `sslrootcert` or an authority that this system trusts"
        ))),
        None => refused_tls(error.source()?),
    }
}

/// The error for a server that offers no TLS.
pub(crate) fn no_tls() -> Error {
    Error::invalid(
        "the server offers no TLS: turn it on there, or set the URL's `sslmode` to disable",
    )
}
