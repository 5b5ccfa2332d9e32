//! Decides whether a certificate counts: by the cluster's certificate authorities, by the time, and by what
//! has been revoked.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use assent_core::Name;
use rustls::DistinguishedName;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, TrustAnchor, UnixTime};
use webpki::{
    CertRevocationList, EndEntityCert, KeyUsage, OwnedCertRevocationList, RevocationOptionsBuilder,
    UnknownStatusPolicy,
};

use super::revoked::{Revoked, key_hash};
use super::tls::algorithms;
use super::{Certificate, Identity};
use crate::read_text;
use crate::settings::Settings;

/// The end of the year 9999, by when every certificate has expired.
const END_OF_TIME: Duration = Duration::from_secs(253_402_300_800);

/// Which end of a connection presents a certificate.
#[derive(Clone, Copy, Debug)]
pub enum End {
    /// The end that dials.
    Caller,
    /// The node that is dialled.
    Callee,
}

/// The certificate authorities in `security.ca_file`, and the credentials that are revoked.
#[derive(Debug)]
pub struct Authority {
    cluster: Name,
    pem: String,
    roots: Vec<TrustAnchor<'static>>,
    /// When each of `roots` expires.
    root_ends: Vec<SystemTime>,
    /// The revocation lists that stand in the same file.
    lists: Vec<CertRevocationList<'static>>,
    revoked: Revoked,
}

impl PartialEq for Authority {
    fn eq(&self, other: &Authority) -> bool {
        (&self.pem, &self.revoked) == (&other.pem, &other.revoked)
    }
}

/// When one certificate expires, whoever signed it.
fn end_of(der: &CertificateDer<'_>) -> SystemTime {
    // The verifier gives this time only in an error, and it checks the dates before anything else.
    let at = UnixTime::since_unix_epoch(END_OF_TIME);
    let verify = |certificate: EndEntityCert<'_>| {
        certificate
            .verify_for_usage(&[], &[], &[], at, KeyUsage::client_auth(), None, None)
            .map(drop)
    };
    match EndEntityCert::try_from(der).and_then(verify) {
        Err(webpki::Error::CertExpired { not_after, .. }) => time_of(not_after),
        _ => UNIX_EPOCH + END_OF_TIME,
    }
}

fn time_of(time: UnixTime) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(time.as_secs())
}

fn explain(error: webpki::Error) -> String {
    let date = |time| humantime::format_rfc3339_seconds(time_of(time));
    match error {
        webpki::Error::CertExpired { not_after, .. } => format!(
            "its certificate expired at {}: renew it with `assent issue --force`",
            date(not_after)
        ),
        webpki::Error::CertNotValidYet { not_before, .. } => {
            format!("its certificate is not valid until {}: check the clocks", date(not_before))
        }
        webpki::Error::CertRevoked => {
            "a list in `security.ca_file` revokes its certificate: get another".into()
        }
        error => format!(
            "`security.ca_file` does not vouch for its certificate ({error}): get one with \
             `assent issue`, or add its authority to that file"
        ),
    }
}

impl Authority {
    /// Reads `security.ca_file` and the list of revoked credentials. Returns `None` if the cluster does not
    /// use TLS.
    pub fn load(settings: &Settings) -> Result<Option<Authority>, String> {
        let Some(path) = &settings.security.ca_file else { return Ok(None) };
        let path = settings.base.join(path);
        let bad = |why: String| format!("`security.ca_file` {}: {why}", path.display());
        let pem = read_text(&path).map_err(bad)?;
        let root = |der: CertificateDer<'_>| {
            Some((webpki::anchor_from_trusted_cert(&der).ok()?.to_owned(), end_of(&der)))
        };
        let certificates = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten();
        let (roots, root_ends): (Vec<_>, Vec<_>) = certificates.filter_map(root).unzip();
        if roots.is_empty() {
            return Err(bad("it holds no certificate in PEM form".into()));
        }
        let list = |der: Result<CertificateRevocationListDer<'_>, _>| {
            OwnedCertRevocationList::from_der(&der.ok()?).ok().map(Into::into)
        };
        let lists: Vec<_> =
            CertificateRevocationListDer::pem_slice_iter(pem.as_bytes()).filter_map(list).collect();
        if lists.len() != pem.matches("-----BEGIN X509 CRL").count() {
            return Err(bad(
                "it holds a revocation list that is damaged, or not of version 2".into()
            ));
        }
        let revoked = Revoked::load(settings)?;
        Ok(Some(Authority { cluster: settings.name, pem, roots, root_ends, lists, revoked }))
    }

    /// Checks a chain of certificates at the time `at`, and returns when it stops being valid. That is when
    /// the first certificate on the way to the authority expires, the authority's own included.
    pub fn verify(
        &self,
        chain: &[CertificateDer<'_>],
        end: End,
        at: SystemTime,
    ) -> Result<SystemTime, String> {
        let (der, issuers) = chain.split_first().ok_or("it has no certificate")?;
        let leaf = EndEntityCert::try_from(der).map_err(explain)?;
        let usage = match end {
            End::Caller => KeyUsage::client_auth(),
            End::Callee => KeyUsage::server_auth(),
        };
        let now = UnixTime::since_unix_epoch(at.duration_since(UNIX_EPOCH).unwrap_or_default());
        let algorithms = algorithms().all;
        let path = leaf.verify_for_usage(algorithms, &self.roots, issuers, now, usage, None, None);
        let path = path.map_err(explain)?;
        // The verifier reads only the first list of each issuer, so it is given one at a time.
        for list in &self.lists {
            let list = [list];
            let options = RevocationOptionsBuilder::new(&list).ok();
            let options = options.map(|o| o.with_status_policy(UnknownStatusPolicy::Allow).build());
            leaf.verify_for_usage(algorithms, &self.roots, issuers, now, usage, options, None)
                .map_err(explain)?;
        }
        self.revoked.check(&key_hash(&leaf), Identity::from_certificate(der, self.cluster))?;
        // An authority that was renewed with the same key may stand in the file twice.
        let roots =
            self.roots.iter().zip(&self.root_ends).filter(|(root, _)| *root == path.anchor());
        let root_end = roots.map(|(_, end)| *end).max().unwrap_or(at);
        if root_end < time_of(now) {
            let date = humantime::format_rfc3339_seconds(root_end);
            return Err(format!("its authority expired at {date}: replace the authority"));
        }
        let ends = path.intermediate_certificates().map(|issuer| end_of(&issuer.der()));
        Ok(ends.fold(root_end.min(end_of(der)), SystemTime::min))
    }

    /// Checks that peers would accept a certificate at the time `at`. It is given in PEM with its key.
    pub fn check_pem(&self, pem: &str, at: SystemTime) -> Result<(), String> {
        self.verify(&Certificate::parse(pem)?.chain, End::Caller, at).map(drop)
    }

    /// Whether the list of revoked credentials has any entry.
    pub fn revokes_any(&self) -> bool {
        !self.revoked.is_empty()
    }

    /// Refuses a holder whose every credential is revoked.
    pub fn check_holder(&self, holder: Identity) -> Result<(), String> {
        self.revoked.check("", Some(holder))
    }

    /// Refuses a token, given by its hash, if it or its holder is revoked.
    pub fn check_token(&self, hash: &str, holder: Identity) -> Result<(), String> {
        self.revoked.check(hash, Some(holder))
    }

    /// The authorities' names, by which a caller with several certificates chooses one.
    pub(super) fn names(&self) -> Vec<DistinguishedName> {
        self.roots.iter().map(|root| DistinguishedName::in_sequence(&root.subject)).collect()
    }
}

/// The certificate that the other end of an open connection has presented. It counts only for as long as it
/// would be accepted anew.
pub struct Presented {
    chain: Vec<CertificateDer<'static>>,
    end: End,
    /// The authority that last accepted it, and until when that holds.
    accepted: Option<(Arc<Authority>, SystemTime)>,
}

impl Presented {
    /// Takes a chain whose key the other end has shown that it holds.
    pub fn new(chain: &[CertificateDer<'static>], end: End) -> Presented {
        Presented { chain: chain.to_vec(), end, accepted: None }
    }

    /// Checks the certificate now. That is cheap while neither the authority nor the answer has changed.
    pub fn check(&mut self, authority: &Arc<Authority>) -> Result<(), String> {
        let now = SystemTime::now();
        if !self.accepted.as_ref().is_some_and(|(by, end)| Arc::ptr_eq(by, authority) && now < *end)
        {
            self.accepted =
                Some((authority.clone(), authority.verify(&self.chain, self.end, now)?));
        }
        Ok(())
    }
}
