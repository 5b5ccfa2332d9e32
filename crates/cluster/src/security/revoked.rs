//! The list of revoked credentials, which `assent revoke` writes and every process reads.
//!
//! Each line is the hash of one credential, or `ROLE:NAME` for all that a holder has. A `#` begins a comment.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use webpki::EndEntityCert;

use super::{Identity, hex, token_hash};
use crate::read_text;
use crate::settings::Settings;

/// The entries of the list.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Revoked(BTreeSet<String>);

/// Where the list is: at `security.revoked_file`, or else in `revoked.txt` beside the `ca_file`.
pub fn revoked_file(settings: &Settings) -> PathBuf {
    let security = &settings.security;
    let ca_file = security.ca_file.as_deref().unwrap_or(Path::new(""));
    let beside = || ca_file.with_file_name("revoked.txt");
    settings.base.join(security.revoked_file.clone().unwrap_or_else(beside))
}

/// The hash that stands for a certificate. It is that of the key, because a holder can alter the signature on
/// a certificate, and so the certificate's own hash, without making it invalid.
pub(super) fn key_hash(certificate: &EndEntityCert<'_>) -> String {
    let key = certificate.subject_public_key_info();
    hex(ring::digest::digest(&ring::digest::SHA256, &key).as_ref())
}

/// The hash by which the list names the credential in `text`, which is a token or a certificate in PEM. For a
/// certificate it also returns the holder, if that is of this cluster.
pub fn credential_hash(text: &str, settings: &Settings) -> Option<(String, Option<Identity>)> {
    let Some(der) = CertificateDer::pem_slice_iter(text.as_bytes()).flatten().next() else {
        let hash = token_hash(text.trim());
        let known = settings.tokens.iter().find(|token| token.sha256.eq_ignore_ascii_case(&hash));
        let holder = known.map(|token| Identity { kind: token.role, name: token.name });
        return super::credential::is_token(text.trim()).then_some((hash, holder));
    };
    let hash = key_hash(&EndEntityCert::try_from(&der).ok()?);
    Some((hash, Identity::from_certificate(&der, settings.name)))
}

impl Revoked {
    /// Reads the list. It need not exist unless the cluster file names it.
    pub(super) fn load(settings: &Settings) -> Result<Revoked, String> {
        let path = revoked_file(settings);
        if settings.security.revoked_file.is_none() && matches!(path.try_exists(), Ok(false)) {
            return Ok(Revoked::default());
        }
        let text = read_text(&path);
        text.and_then(|text| Revoked::parse(&text))
            .map_err(|why| format!("the list of revoked credentials {}: {why}", path.display()))
    }

    /// An error does not quote its line, which may be a token that was pasted in place of its hash.
    fn parse(text: &str) -> Result<Revoked, String> {
        let mut entries = BTreeSet::new();
        for (at, line) in text.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
            let entry = line.split('#').next().unwrap_or_default().trim().to_ascii_lowercase();
            let is_hash = entry.len() == 64 && entry.bytes().all(|byte| byte.is_ascii_hexdigit());
            if is_hash || (entry.contains(':') && entry.parse::<Identity>().is_ok()) {
                entries.insert(entry);
            } else if !entry.is_empty() {
                let number = at + 1;
                return Err(format!(
                    "line {number} is neither ROLE:NAME nor a hash of 64 hex digits: remove it, and \
                     use `assent revoke`"
                ));
            }
        }
        Ok(Revoked(entries))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn check(&self, hash: &str, holder: Option<Identity>) -> Result<(), String> {
        if self.is_empty() {
            return Ok(());
        }
        match holder.filter(|holder| self.0.contains(&holder.to_string().to_ascii_lowercase())) {
            Some(holder) => Err(format!(
                "every credential of {holder} is revoked: use another name, or take it off the list"
            )),
            None if self.0.contains(hash) => {
                Err("it is revoked: get another with `assent issue --force`".into())
            }
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_may_have_comments_capitals_and_any_line_ends() {
        let hash = "aB".repeat(32);
        let list = Revoked::parse(&format!("# Lost.\r\n\r\n {hash} # one\rclient:app")).unwrap();
        let holder = |text: &str| Some(text.parse().unwrap());
        assert!(list.check(&hash.to_lowercase(), holder("client:other")).is_err());
        assert!(list.check("", holder("client:app")).is_err());
        assert!(list.check("", holder("operator:app")).is_ok());
    }

    #[test]
    fn a_line_that_would_revoke_nothing_is_an_error_that_quotes_no_secret() {
        for line in ["app", "clients:app", &format!("assent_{}", "0".repeat(64))] {
            let error = Revoked::parse(&format!("\n{line}")).unwrap_err();
            assert!(error.starts_with("line 2 ") && !error.contains(line), "{error}");
        }
    }
}
