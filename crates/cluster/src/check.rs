//! Refusing a cluster file that contradicts itself.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use humantime::format_duration;

use crate::security::{Identity, Kind};
use crate::settings::{ETCD, NodeSettings, Settings};

pub(crate) fn check(settings: Settings) -> Result<Settings, String> {
    nodes(&settings)?;
    witnesses(&settings)?;
    timeouts(&settings)?;
    sizes(&settings)?;
    security(&settings)?;
    etcd(&settings)?;
    tracing(&settings)?;
    Ok(settings)
}

/// Why `text` is not a `host:port`, if it is not.
pub(crate) fn bad_address(text: &str) -> Option<String> {
    let valid = text.parse::<tonic::codegen::http::uri::Authority>().is_ok_and(|authority| {
        !authority.host().is_empty() && !text.contains('@') && authority.port_u16() > Some(0)
    });
    (!valid).then(|| format!("{text:?} is not host:port, such as \"127.0.0.1:7401\""))
}

fn nodes(settings: &Settings) -> Result<(), String> {
    let (mut numbers, mut addresses) = (HashMap::new(), HashMap::new());
    for node in &settings.nodes {
        let name = node.name;
        match numbers.insert(name.number(), name) {
            Some(other) if other == name => {
                return Err(format!("two nodes have the `name` {name}: rename one"));
            }
            Some(other) => return Err(format!("{other} and {name} hash alike: rename one")),
            None => {}
        }
        for (key, address) in [("address", &node.address), ("listen", &node.listen)] {
            if let Some(problem) = address.as_deref().and_then(bad_address) {
                return Err(format!("node {name}: `{key}` {problem}"));
            }
        }
        database(node).map_err(|problem| format!("node {name}: {problem}"))?;
        match &node.address {
            Some(address) => {
                if let Some(other) = addresses.insert(address.to_ascii_lowercase(), name) {
                    return Err(format!("{other} and {name} share the `address` {address}"));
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

/// No value is quoted here, since a URL in the wrong key would show its password.
fn database(node: &NodeSettings) -> Result<(), &'static str> {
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
        Err("`statements`, `allow_raw_sql`, `pool_size` and `lock_timeout` need a `resource`")
    } else {
        Ok(())
    }
}

fn witnesses(settings: &Settings) -> Result<(), String> {
    let Some(witnesses) = &settings.witnesses else { return Ok(()) };
    if witnesses.is_empty() {
        return Err("`witnesses` is empty: name one or more nodes, or remove the key".into());
    }
    for (at, name) in witnesses.iter().enumerate() {
        if settings.node(*name).is_none_or(|node| node.address.is_none()) {
            return Err(format!("`witnesses` names {name}, which is no node with an `address`"));
        }
        if witnesses[..at].contains(name) {
            return Err(format!("`witnesses` names {name} twice"));
        }
    }
    Ok(())
}

fn timeouts(settings: &Settings) -> Result<(), String> {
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

fn sizes(settings: &Settings) -> Result<(), String> {
    let (limits, storage) = (&settings.limits, &settings.storage);
    let within = |key: &str, value: u64, least: u64, most: u64| match value {
        _ if (least..=most).contains(&value) => Ok(()),
        _ => Err(format!("`{key}` is {value}, but must be from {least} to {most}")),
    };
    for (key, value) in limits.entries() {
        let (least, most) = match key {
            "work_bytes" => (1, assent_proto::MAX_REQUEST / 2),
            "branches" => (1, 1024),
            "queue_bytes" => (limits.work_bytes.saturating_mul(2), u32::MAX as usize),
            _ => (1, u32::MAX as usize),
        };
        within(&format!("limits.{key}"), value as u64, least as u64, most as u64)?;
    }
    within("storage.segment_bytes", storage.segment_bytes, 4096, 1 << 30)?;
    within("storage.compact_after_bytes", storage.compact_after_bytes, 1, 1 << 40)
}

/// No value is quoted here, since a secret in the wrong key would show.
fn security(settings: &Settings) -> Result<(), String> {
    let (security, mut hashes) = (&settings.security, HashSet::new());
    let etcd = settings.etcd.iter().flat_map(|etcd| [&etcd.ca_file, &etcd.credential_file]);
    let paths = etcd.chain([&security.ca_file, &settings.tracing.ca_file]).flatten();
    if paths.into_iter().any(|path| path.to_string_lossy().contains("-----BEGIN")) {
        return Err("a `ca_file` or `credential_file` holds PEM: give the name of a file".into());
    }
    let own = |node: &NodeSettings| node.credential_file.is_some() || node.credential_env.is_some();
    if security.ca_file.is_none() {
        let idle = security.credential_file.is_some()
            || !settings.tokens.is_empty()
            || settings.nodes.iter().any(own);
        return match idle {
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
            return Err(format!("node {}: set `credential_file` or `credential_env`", node.name));
        }
    }
    for token in &settings.tokens {
        let (name, hash) = (token.name, token.sha256.to_ascii_lowercase());
        if hash.len() != 64 || !hash.bytes().all(|b| b.is_ascii_hexdigit()) {
            return Err(format!(
                "token {name}: `sha256` must be the token's hash, in 64 hex digits"
            ));
        }
        if !hashes.insert(hash) {
            return Err(format!("token {name}: another token has the same `sha256`"));
        }
        if token.role == Kind::Node && settings.node(name).is_some_and(|n| n.address.is_some()) {
            return Err(format!("token {name}: a node with an `address` needs a certificate"));
        }
    }
    Ok(())
}

fn etcd(settings: &Settings) -> Result<(), String> {
    let Some(etcd) = &settings.etcd else { return Ok(()) };
    if etcd.endpoints.iter().any(|endpoint| bad_address(endpoint).is_some()) {
        Err("`etcd.endpoints` must be host:port, such as \"127.0.0.1:2379\"".into())
    } else if etcd.endpoints.is_empty() {
        Err("`etcd.endpoints` is empty: list the host:port of each member".into())
    } else if settings.witnesses.is_some() {
        Err("with `[etcd]`, etcd is the one witness: remove `witnesses`".into())
    } else if settings.nodes.iter().any(|node| node.name.as_str() == ETCD) {
        Err("with `[etcd]`, no node may have the `name` etcd: rename it".into())
    } else if etcd.credential_file.is_some() && etcd.ca_file.is_none() {
        Err("`etcd.credential_file` needs `etcd.ca_file`".into())
    } else {
        Ok(())
    }
}

fn tracing(settings: &Settings) -> Result<(), String> {
    let tracing = &settings.tracing;
    if tracing.otlp_endpoint.as_deref().and_then(bad_address).is_some() {
        Err("`tracing.otlp_endpoint` must be host:port, such as \"127.0.0.1:4317\"".into())
    } else if !(0.0..=1.0).contains(&tracing.sample) {
        Err(format!("`tracing.sample` is {}, but must be from 0 to 1", tracing.sample))
    } else {
        Ok(())
    }
}
