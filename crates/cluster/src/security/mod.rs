//! Identities, and the certificates and tokens that prove them. See `docs/security.md`.

mod authority;
mod credential;
mod revoked;
mod tls;

use std::fmt::{self, Write};
use std::str::FromStr;

use assent_core::Name;
use serde::Deserialize;

pub use self::authority::{Authority, End, Presented};
pub use self::credential::{Certificate, Credential};
pub use self::revoked::{credential_hash, revoked_file};
pub use self::tls::Keyring;

/// What every token begins with, so that a leaked one can be recognised.
pub const TOKEN_PREFIX: &str = "assent_";

/// The role of a credential, which sets what its holder may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// May act as the node of that name, and do nothing else.
    Node,
    /// May run transactions and read committed data.
    Client,
    /// May inspect nodes, and read their metrics and consoles.
    Monitor,
    /// May do all that a client and a monitor may, and also clear, drain and resolve.
    Operator,
}

impl Kind {
    /// The word that certificates and the cluster file use.
    pub fn as_str(self) -> &'static str {
        match self {
            Kind::Node => "node",
            Kind::Client => "client",
            Kind::Monitor => "monitor",
            Kind::Operator => "operator",
        }
    }
}

impl FromStr for Kind {
    type Err = String;

    fn from_str(text: &str) -> Result<Kind, String> {
        let all = [Kind::Node, Kind::Client, Kind::Monitor, Kind::Operator];
        let known = all.into_iter().find(|kind| kind.as_str() == text);
        known
            .ok_or_else(|| format!("{text:?} is not a role: use node, client, monitor or operator"))
    }
}

/// The holder of a certificate or a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    /// What it may do.
    pub kind: Kind,
    /// Its name.
    pub name: Name,
}

impl Identity {
    /// The DNS name that stands for this identity in a certificate: `NAME.ROLE.CLUSTER.assent`.
    pub fn host(&self, cluster: Name) -> Result<String, String> {
        // DNS ignores case and splits names at dots, so two different names with capitals or dots
        // could match the same certificate. A DNS label also cannot end in '-'.
        for name in [self.name.as_str(), cluster.as_str()] {
            if name.ends_with('-') || name.contains(|c: char| c == '.' || c.is_ascii_uppercase()) {
                return Err(format!(
                    "the `name` {name} does not fit in a certificate: \
                     use no capital, no '.' and no final '-'"
                ));
            }
        }
        Ok(format!("{}.{}.{cluster}.assent", self.name, self.kind.as_str()))
    }

    /// The name of this identity's credential file, which lies beside the `ca_file`.
    pub fn file(&self, extension: &str) -> String {
        match self.kind {
            Kind::Node => format!("{}.{extension}", self.name),
            kind => format!("{}.{}.{extension}", self.name, kind.as_str()),
        }
    }

    fn from_host(host: &str, cluster: Name) -> Option<Identity> {
        let mut labels = host.split('.');
        let (name, kind) = (labels.next()?.parse().ok()?, labels.next()?.parse().ok()?);
        let identity = Identity { kind, name };
        (identity.host(cluster).ok()? == host).then_some(identity)
    }

    /// Returns the identity that a certificate names. This does not verify the certificate, so the
    /// caller must.
    pub fn from_certificate(der: &[u8], cluster: Name) -> Option<Identity> {
        let der = der.into();
        let certificate = webpki::EndEntityCert::try_from(&der).ok()?;
        certificate.valid_dns_names().find_map(|host| Identity::from_host(host, cluster))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.kind.as_str(), self.name)
    }
}

/// Reads `ROLE:NAME`, or a node's bare name.
impl FromStr for Identity {
    type Err = String;

    fn from_str(text: &str) -> Result<Identity, String> {
        let (kind, name) = text.split_once(':').unwrap_or(("node", text));
        Ok(Identity { kind: kind.parse()?, name: name.parse().map_err(|e| format!("{e}"))? })
    }
}

/// Formats bytes in hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// Returns a token's SHA-256 hash in hexadecimal. The cluster file holds this, never the token.
pub fn token_hash(token: &str) -> String {
    hex(ring::digest::digest(&ring::digest::SHA256, token.as_bytes()).as_ref())
}
