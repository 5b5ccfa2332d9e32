//! The tables of the cluster file that hold for every node.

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

/// Declares a table of settings: first the keys that the core reads, which take its defaults, and
/// then the others.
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
    /// The size of one file.
    pub segment_bytes: u64,
    /// How much is written before a snapshot replaces it, at the least.
    pub compact_after_bytes: u64,
}

impl Default for Storage {
    fn default() -> Self {
        Storage { segment_bytes: 16 << 20, compact_after_bytes: 32 << 20 }
    }
}

/// TLS, and who a client is.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Security {
    /// The certificates of the cluster's authorities. It turns TLS and authentication on.
    pub ca_file: Option<PathBuf>,
    /// A file that holds a client's certificate and key, or its token.
    pub credential_file: Option<PathBuf>,
    /// Lets a node listen beyond loopback with no TLS.
    pub insecure: bool,
}

/// A token that nodes accept.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Token {
    /// Whose it is.
    #[serde(deserialize_with = "super::name")]
    pub name: Name,
    /// What it allows.
    pub role: Kind,
    /// Its SHA-256 hash, in hexadecimal.
    pub sha256: String,
}

/// The etcd cluster that holds the decision log.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Etcd {
    /// The `host:port` of each member.
    pub endpoints: Vec<String>,
    /// What comes before the cluster's name in every key.
    pub prefix: Option<String>,
    /// The authority of etcd's certificates. It turns TLS on.
    pub ca_file: Option<PathBuf>,
    /// The certificate and key that TMs show to etcd.
    pub credential_file: Option<PathBuf>,
}

/// The export of spans.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tracing {
    /// The `host:port` of a collector that takes OTLP over gRPC.
    pub otlp_endpoint: Option<String>,
    /// The authority of the collector's certificate. It turns TLS on.
    pub ca_file: Option<PathBuf>,
    /// The share of transactions that are traced.
    pub sample: f64,
}

impl Default for Tracing {
    fn default() -> Self {
        Tracing { otlp_endpoint: None, ca_file: None, sample: 1.0 }
    }
}
