//! Who a caller is, and what proves it. `docs/security.md` is the manual.

mod authority;
mod credential;

use std::fmt::{self, Write};
use std::str::FromStr;

use assent_core::Name;
use serde::Deserialize;

pub use self::authority::Authority;
pub use self::credential::{Certificate, Credential};

/// What every token begins with, so that a leaked one can be recognised.
pub const TOKEN_PREFIX: &str = "assent_";

/// What a certificate or a token allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// To be the node of that name, and nothing else.
    Node,
    /// To run transactions, and to read committed data.
    Client,
    /// To look at nodes, their metrics and their pages.
    Monitor,
    /// All that a client and a monitor may, and to clear, drain and resolve.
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

/// Whom a certificate or a token stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// What it may do.
    pub kind: Kind,
    /// Its name.
    pub name: Name,
}

impl Identity {
    /// The DNS name that stands for this identity in a certificate: `NAME.ROLE.CLUSTER.assent`.
    pub fn host(&self, cluster: Name) -> Result<String, String> {
        // DNS ignores case and splits at dots, so two such names could share a certificate.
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

    /// The name of the file with its credential, beside the `ca_file`.
    pub fn file(&self, ending: &str) -> String {
        match self.kind {
            Kind::Node => format!("{}.{ending}", self.name),
            kind => format!("{}.{}.{ending}", self.name, kind.as_str()),
        }
    }

    fn from_host(host: &str, cluster: Name) -> Option<Identity> {
        let mut labels = host.split('.');
        let (name, kind) = (labels.next()?.parse().ok()?, labels.next()?.parse().ok()?);
        let identity = Identity { kind, name };
        (identity.host(cluster).ok()? == host).then_some(identity)
    }

    /// Whom a certificate names. Whether it is to be trusted is for the caller to check.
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

/// Bytes in hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// What the cluster file keeps of a token.
pub fn token_hash(token: &str) -> String {
    hex(ring::digest::digest(&ring::digest::SHA256, token.as_bytes()).as_ref())
}
