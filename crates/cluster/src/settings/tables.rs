//! The tables of the cluster file that apply to every node, with their defaults.

use std::path::PathBuf;
use std::time::Duration;

use assent_core::Name;
use serde::{Deserialize, Deserializer};

use crate::security::Kind;

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    parse_duration(&text).map_err(serde::de::Error::custom)
}

pub(super) fn some_duration<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

/// Reads a duration such as `500ms` or `15m`, between a millisecond and a year.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 3600);
    humantime::parse_duration(text).ok().filter(|duration| range.contains(duration)).ok_or_else(
        || format!("{text:?} is not a duration from 1ms to 365d: write it like 500ms, 10s or 15m"),
    )
}

/// Declares a table whose settings all have the type `$kind` and are parsed by the function
/// `$read`.
///
/// The first list has the keys that `assent_core` reads, which take their defaults from its struct
/// of the same name. The second list has the other keys, each with its default.
macro_rules! table {
    ($table:ident, $kind:ty, $read:literal, { $($core:ident)* } { $($own:ident = $default:expr;)* }) => {
        #[derive(Clone, Debug, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        #[allow(missing_docs)]
        pub struct $table {
            $(#[serde(deserialize_with = $read)] pub $core: $kind,)*
            $(#[serde(deserialize_with = $read)] pub $own: $kind,)*
        }

        impl Default for $table {
            fn default() -> Self {
                let core = assent_core::$table::default();
                $table { $($core: core.$core,)* $($own: $default,)* }
            }
        }

        impl $table {
            pub(super) fn core(&self) -> assent_core::$table {
                assent_core::$table { $($core: self.$core,)* }
            }

            /// Every key, with its value.
            pub fn entries(&self) -> Vec<(&'static str, $kind)> {
                vec![$((stringify!($core), self.$core),)* $((stringify!($own), self.$own),)*]
            }
        }
    };
}

table!(Timeouts, Duration, "duration",
    { transaction max_transaction connect apply retry stagger scan retention clock_skew }
    {
        heartbeat = Duration::from_millis(100);
        suspect = Duration::from_millis(600);
        read = Duration::from_secs(5);
        lock_grace = Duration::from_millis(20);
        lazy_sync = Duration::from_millis(5);
        stall = Duration::from_secs(5);
        stop = Duration::from_secs(5);
    }
);

table!(Limits, usize, "usize::deserialize",
    { work_bytes branches open in_flight unsettled inquiries }
    { queue_bytes = 64 << 20; connections = 4096; }
);

/// The sizes of a node's logs.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Storage {
    /// The size of one segment file.
    pub segment_bytes: u64,
    /// The least number of bytes that a log writes before a snapshot replaces its segments.
    pub compact_after_bytes: u64,
}

impl Default for Storage {
    fn default() -> Self {
        Storage { segment_bytes: 16 << 20, compact_after_bytes: 32 << 20 }
    }
}

/// The `[security]` table: TLS, and the credential of a client.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Security {
    /// A file with the certificates of the cluster's certificate authorities. Setting it turns on
    /// TLS and authentication.
    pub ca_file: Option<PathBuf>,
    /// A file that holds a client's certificate and key, or its token.
    pub credential_file: Option<PathBuf>,
    /// The list of revoked credentials, if it is not `revoked.txt` beside the `ca_file`.
    pub revoked_file: Option<PathBuf>,
    /// A file with more `[[token]]` tables.
    pub tokens_file: Option<PathBuf>,
    /// Lets a node listen beyond loopback with no TLS.
    pub insecure: bool,
}

/// A token that nodes accept.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Token {
    /// The name of the token's holder.
    #[serde(deserialize_with = "super::name")]
    pub name: Name,
    /// What the holder may do.
    pub role: Kind,
    /// The token's SHA-256 hash, in hexadecimal.
    pub sha256: String,
}

/// The `[etcd]` table: the etcd cluster that stores the outcomes of 2PC.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Etcd {
    /// The `host:port` of each member.
    pub endpoints: Vec<String>,
    /// What comes before the cluster's name in every key.
    pub prefix: Option<String>,
    /// The certificate authority that signed etcd's certificates. Setting it turns on TLS.
    pub ca_file: Option<PathBuf>,
    /// The certificate and key that TMs show to etcd.
    pub credential_file: Option<PathBuf>,
    /// Whether TMs compact etcd's history. They do unless this is false.
    pub compact: Option<bool>,
    /// How old a revision must be before it is compacted, unless etcd is running out of space.
    #[serde(default, deserialize_with = "some_duration")]
    pub compact_after: Option<Duration>,
}

/// The `[tracing]` table: where OpenTelemetry spans are sent.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tracing {
    /// The `host:port` of a collector that takes OTLP over gRPC.
    pub otlp_endpoint: Option<String>,
    /// The certificate authority that signed the collector's certificate. Setting it turns on TLS.
    pub ca_file: Option<PathBuf>,
    /// The fraction of transactions that are traced, from 0 to 1.
    pub sample: f64,
}

impl Default for Tracing {
    fn default() -> Self {
        Tracing { otlp_endpoint: None, ca_file: None, sample: 1.0 }
    }
}
