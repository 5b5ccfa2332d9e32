//! Loads a process's own certificate or token. No error here quotes what was read, because that may
//! be a secret.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use assent_core::Name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::tls::PROVIDER;
use super::{Authority, End, Identity, Kind, TOKEN_PREFIX};
use crate::read_text;
use crate::settings::Settings;

/// The environment variable that holds a client's credential itself, rather than a file name.
const VARIABLE: &str = "ASSENT_CREDENTIAL";

/// What proves who a process is.
#[derive(PartialEq)]
pub enum Credential {
    /// A certificate, which is presented in the TLS handshake.
    Certificate(Certificate),
    /// A bearer token, which is sent with each call.
    Token(String),
}

/// A certificate that the cluster's authority vouches for, with its key.
#[derive(PartialEq)]
pub struct Certificate {
    /// The certificate, followed by those of its issuers.
    pub chain: Vec<CertificateDer<'static>>,
    pub(super) key: PrivateKeyDer<'static>,
}

/// Where a credential is read from.
enum Source {
    File(PathBuf),
    Variable(String),
}

impl Source {
    /// Returns the source's name for error messages, and then its contents.
    fn read(&self) -> Result<(String, String), String> {
        let (name, text) = match self {
            Source::File(path) => (path.display().to_string(), read_text(path)),
            Source::Variable(name) => {
                (format!("${name}"), std::env::var(name).map_err(|_| "it is not set".to_owned()))
            }
        };
        match text {
            Ok(text) => Ok((name, text)),
            // The user has put the secret itself in the setting, so the name must not be printed.
            Err(_) if name.contains("-----BEGIN") || holds_token(&name) => {
                Err("a secret stands where the name of a file or a variable belongs".into())
            }
            Err(error) => Err(format!("cannot read the credential {name}: {error}")),
        }
    }
}

/// True if `text` contains something that looks like a token from `assent issue`.
fn holds_token(text: &str) -> bool {
    let secret = |rest: &str| rest.bytes().take_while(u8::is_ascii_hexdigit).count() >= 32;
    text.split(TOKEN_PREFIX).skip(1).any(secret)
}

/// True if `text` has the form of a token, which need not come from `assent issue`.
pub(super) fn is_token(text: &str) -> bool {
    (16..=512).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}

impl Credential {
    /// Loads a client's credential from `ASSENT_CREDENTIAL`, or else from
    /// `security.credential_file`. Returns `None` if neither is set.
    pub fn of_client(settings: &Settings, ca: &Authority) -> Result<Option<Credential>, String> {
        let source = match &settings.security.credential_file {
            _ if std::env::var_os(VARIABLE).is_some_and(|text| !text.is_empty()) => {
                Source::Variable(VARIABLE.into())
            }
            Some(path) => Source::File(settings.base.join(path)),
            None => return Ok(None),
        };
        Credential::load(&source, settings, ca, None).map(Some)
    }

    /// Loads a node's credential from where its `[[node]]` table says, or else from `NAME.pem` or
    /// `NAME.token` beside the `ca_file`.
    pub fn of_node(settings: &Settings, ca: &Authority, name: Name) -> Result<Credential, String> {
        let node = settings.node(name);
        let identity = Identity { kind: Kind::Node, name };
        let beside = |ending: &str| {
            let ca_file = settings.security.ca_file.as_deref().unwrap_or(Path::new(""));
            settings.base.join(ca_file).with_file_name(identity.file(ending))
        };
        let source = match node.map(|node| (&node.credential_file, &node.credential_env)) {
            Some((Some(path), _)) => Source::File(settings.base.join(path)),
            Some((_, Some(variable))) => Source::Variable(variable.clone()),
            _ if beside("token").exists() && !beside("pem").exists() => {
                Source::File(beside("token"))
            }
            _ => Source::File(beside("pem")),
        };
        Credential::load(&source, settings, ca, Some(identity))
    }

    /// Reads and checks a credential. If it is a certificate, it must name `expected`, if given.
    fn load(
        source: &Source,
        settings: &Settings,
        ca: &Authority,
        expected: Option<Identity>,
    ) -> Result<Credential, String> {
        let (name, text) = source.read()?;
        let bad = |why: String| format!("the credential {name} is of no use: {why}");
        if !text.contains("-----BEGIN") {
            let token = text.trim();
            return match is_token(token) {
                true => Ok(Credential::Token(token.to_owned())),
                false => Err(bad("it is neither a token, nor a certificate and key in PEM".into())),
            };
        }
        let certificate = Certificate::parse(&text).map_err(|why| bad(why.into()))?;
        ca.verify(&certificate.chain, End::Caller, SystemTime::now()).map_err(bad)?;
        let cluster = settings.name;
        match (Identity::from_certificate(&certificate.chain[0], cluster), expected) {
            (None, _) => Err(bad(format!("its certificate has no NAME.ROLE.{cluster}.assent"))),
            (Some(found), Some(expected)) if found != expected => Err(bad(format!(
                "it is that of {found}, not of {expected}: run `assent issue {}`",
                expected.name
            ))),
            _ => Ok(Credential::Certificate(certificate)),
        }
    }
}

impl Certificate {
    pub(super) fn parse(pem: &str) -> Result<Certificate, &'static str> {
        let chain: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect();
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes());
        let key = key.ok().filter(|_| !chain.is_empty());
        let key = key.ok_or("it must hold both a certificate and its unencrypted private key")?;
        CertifiedKey::from_der(chain.clone(), key.clone_key(), &PROVIDER)
            .map_err(|_| "its key does not belong to its certificate")?;
        Ok(Certificate { chain, key })
    }
}
