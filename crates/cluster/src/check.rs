//! Checks a parsed cluster file for values that are out of range or contradict each other.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use humantime::format_duration;

use crate::security::{Identity, Kind};
use crate::settings::{ETCD, NodeSettings, Settings};

pub(crate) fn check(settings: Settings) -> Result<Settings, String> {
    check_nodes(&settings)?;
    check_witnesses(&settings)?;
    check_timeouts(&settings)?;
    check_sizes(&settings)?;
    check_security(&settings)?;
    check_etcd(&settings)?;
    check_tracing(&settings)?;
    Ok(settings)
}

/// Returns an error message if `text` is not a `host:port`.
pub(crate) fn address_problem(text: &str) -> Option<String> {
    let valid = text.parse::<tonic::codegen::http::uri::Authority>().is_ok_and(|authority| {
        !authority.host().is_empty() && !text.contains('@') && authority.port_u16() > Some(0)
    });
    (!valid).then(|| format!("{text:?} is not host:port, such as \"127.0.0.1:7401\""))
}

fn check_nodes(settings: &Settings) -> Result<(), String> {
    // Ids and ballots identify a node by a hash of its name, so the hashes must differ too.
    let mut numbers = HashMap::new();
    let mut addresses = HashMap::new();
    for node in &settings.nodes {
        let name = node.name;
        match numbers.insert(name.number(), name) {
            Some(other) if other == name => {
                return Err(format!("two nodes have the `name` {name}: rename one"));
            }
            Some(other) => {
                return Err(format!(
                    "the names {other} and {name} have the same hash, so ids could not tell the nodes apart: rename one"
                ));
            }
            None => {}
        }
        for (key, address) in [("address", &node.address), ("listen", &node.listen)] {
            if let Some(problem) = address.as_deref().and_then(address_problem) {
                return Err(format!("node {name}: `{key}` {problem}"));
            }
        }
        check_database(node).map_err(|problem| format!("node {name}: {problem}"))?;
        match &node.address {
            Some(address) => {
                if let Some(other) = addresses.insert(address.to_ascii_lowercase(), name) {
                    return Err(format!(
                        "{other} and {name} share the `address` {address}: give each its own"
                    ));
                }
            }
            None if node.role.is_tm() || node.listen.is_some() => {
                return Err(format!("node {name} needs an `address`, such as \"127.0.0.1:7401\""));
            }
            None => {}
        }
    }
    match settings.tms().next() {
        Some(_) => Ok(()),
        None => Err("there is no TM: add a [[node]] with role = \"coordinator\"".into()),
    }
}

/// Checks a node's database settings. The errors quote no value, because a URL under the wrong key
/// would show its password.
fn check_database(node: &NodeSettings) -> Result<(), &'static str> {
    let file = node.resource_file.as_ref().map(|path| path.to_string_lossy());
    let indirect = [file.as_deref(), node.resource_env.as_deref()];
    let tuned = node.allow_raw_sql || node.pool_size.is_some() || node.lock_timeout.is_some();
    if node.resource.iter().count() + indirect.iter().flatten().count() > 1 {
        Err("set only one of `resource`, `resource_file` and `resource_env`")
    } else if indirect.iter().flatten().any(|name| name.contains("://") || name.contains('=')) {
        Err("`resource_file` and `resource_env` say where the URL is: put a URL in `resource`")
    } else if node.has_database() && node.role.is_tm() {
        Err("a TM has no `resource`: remove it, or set role = \"participant\"")
    } else if !node.has_database() && (tuned || !node.statements.is_empty()) {
        Err(
            "`statements`, `allow_raw_sql`, `pool_size` and `lock_timeout` need a `resource`: add one, or remove them",
        )
    } else {
        Ok(())
    }
}

fn check_witnesses(settings: &Settings) -> Result<(), String> {
    let Some(witnesses) = &settings.witnesses else { return Ok(()) };
    if witnesses.is_empty() {
        return Err("`witnesses` is empty: name one or more nodes, or remove the key".into());
    }
    for (at, name) in witnesses.iter().enumerate() {
        if settings.node(*name).is_none_or(|node| node.address.is_none()) {
            return Err(format!(
                "`witnesses` names {name}, which is no node with an `address`: correct the name, or give that node an `address`"
            ));
        }
        if witnesses[..at].contains(name) {
            return Err(format!("`witnesses` names {name} twice: remove one"));
        }
    }
    Ok(())
}

fn check_timeouts(settings: &Settings) -> Result<(), String> {
    let t = &settings.timeouts;
    let at_least = |key: &str, value: Duration, what: &str, least: Duration| {
        if value >= least {
            return Ok(());
        }
        let (value, least) = (format_duration(value), format_duration(least));
        Err(format!("`timeouts.{key}` is {value}, but must be at least {what}, which is {least}"))
    };
    at_least("max_transaction", t.max_transaction, "`timeouts.transaction`", t.transaction)?;
    let longest = "`timeouts.max_transaction` plus `timeouts.clock_skew`";
    at_least("retention", t.retention, longest, t.max_transaction + t.clock_skew)?;
    at_least("suspect", t.suspect, "twice `timeouts.heartbeat`", 2 * t.heartbeat)
}

fn check_sizes(settings: &Settings) -> Result<(), String> {
    let Settings { limits, storage, .. } = settings;
    let within = |key: &str, value: u64, least: u64, most: u64| match value {
        _ if (least..=most).contains(&value) => Ok(()),
        _ => Err(format!("`{key}` is {value}, but must be from {least} to {most}")),
    };
    for (key, value) in limits.entries() {
        let (least, most) = match key {
            "work_bytes" => (1, assent_proto::MAX_WORK),
            "branches" => (1, 1024),
            "queue_bytes" => (limits.work_bytes.saturating_mul(2), u32::MAX as usize),
            _ => (1, u32::MAX as usize),
        };
        within(&format!("limits.{key}"), value as u64, least as u64, most as u64)?;
    }
    within("storage.segment_bytes", storage.segment_bytes, 4096, 1 << 30)?;
    within("storage.compact_after_bytes", storage.compact_after_bytes, 1, 1 << 40)
}

/// Checks the TLS settings and the tokens. The errors quote no value, because a secret under the
/// wrong key would be shown.
fn check_security(settings: &Settings) -> Result<(), String> {
    let security = &settings.security;
    let etcd = settings.etcd.iter().flat_map(|etcd| [&etcd.ca_file, &etcd.credential_file]);
    let paths = etcd.chain([&security.ca_file, &settings.tracing.ca_file]).flatten();
    if paths.into_iter().any(|path| path.to_string_lossy().contains("-----BEGIN")) {
        return Err("a `ca_file` or `credential_file` holds PEM: give the name of a file".into());
    }
    let names_credential =
        |node: &NodeSettings| node.credential_file.is_some() || node.credential_env.is_some();
    if security.ca_file.is_none() {
        let has_credentials = security.credential_file.is_some()
            || security.revoked_file.is_some()
            || security.tokens_file.is_some()
            || !settings.tokens.is_empty()
            || settings.nodes.iter().any(names_credential);
        return match has_credentials {
            true => Err("credentials and `[[token]]` need `security.ca_file`: set it".into()),
            false => Ok(()),
        };
    }
    if security.insecure {
        return Err("`security.insecure` contradicts `security.ca_file`: remove one".into());
    }
    for node in &settings.nodes {
        Identity { kind: Kind::Node, name: node.name }.host(settings.name)?;
        if node.credential_file.is_some() && node.credential_env.is_some() {
            return Err(format!(
                "node {}: set `credential_file` or `credential_env`, not both",
                node.name
            ));
        }
    }
    let mut hashes = HashSet::new();
    for token in &settings.tokens {
        let name = token.name;
        let hash = token.sha256.to_ascii_lowercase();
        if hash.len() != 64 || !hash.bytes().all(|b| b.is_ascii_hexdigit()) {
            return Err(format!(
                "token {name}: `sha256` must be the token's hash, in 64 hex digits"
            ));
        }
        if !hashes.insert(hash) {
            return Err(format!(
                "token {name}: another token has the same `sha256`: make a new one with `assent issue --token`"
            ));
        }
        if token.role == Kind::Node && settings.node(name).is_some_and(|n| n.address.is_some()) {
            return Err(format!(
                "token {name}: a node with an `address` needs a certificate: remove the token, and run `assent issue {name}`"
            ));
        }
    }
    Ok(())
}

fn check_etcd(settings: &Settings) -> Result<(), String> {
    let Some(etcd) = &settings.etcd else { return Ok(()) };
    if etcd.endpoints.iter().any(|endpoint| address_problem(endpoint).is_some()) {
        Err("`etcd.endpoints` must be host:port, such as \"127.0.0.1:2379\"".into())
    } else if etcd.endpoints.is_empty() {
        Err("`etcd.endpoints` is empty: list the host:port of each member".into())
    } else if settings.witnesses.is_some() {
        Err("with `[etcd]`, etcd is the one witness: remove `witnesses`".into())
    } else if settings.nodes.iter().any(|node| node.name.as_str() == ETCD) {
        Err("with `[etcd]`, no node may have the `name` etcd: rename it".into())
    } else if etcd.credential_file.is_some() && etcd.ca_file.is_none() {
        Err("`etcd.credential_file` needs `etcd.ca_file`: set that too".into())
    } else {
        Ok(())
    }
}

fn check_tracing(settings: &Settings) -> Result<(), String> {
    let tracing = &settings.tracing;
    if tracing.otlp_endpoint.as_deref().and_then(address_problem).is_some() {
        Err("`tracing.otlp_endpoint` must be host:port, such as \"127.0.0.1:4317\"".into())
    } else if !(0.0..=1.0).contains(&tracing.sample) {
        Err(format!("`tracing.sample` is {}, but must be from 0 to 1", tracing.sample))
    } else {
        Ok(())
    }
}
