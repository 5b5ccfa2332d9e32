//! `assent revoke`: adds credentials to the list that every node refuses.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use assent_client::Cluster;
use assent_cluster::read_text;
use assent_cluster::security::{Authority, Identity, credential_hash, revoked_file};
use assent_cluster::settings::Settings;
use serde_json::json;

use crate::issue::replace_file;
use crate::output::{Exit, Output, note};

#[derive(clap::Args)]
pub struct Args {
    /// A file with a certificate or a token, or ROLE:NAME for every credential of that holder,
    /// present and future
    #[arg(required = true, value_name = "WHAT")]
    credentials: Vec<String>,
}

/// Returns the list's entry for one argument, and a description of it. An error does not quote the argument,
/// which may be a token.
fn entry(what: &str, settings: &Settings) -> Result<(String, String)> {
    let path = Path::new(what);
    if !path.exists() {
        let holder = what.parse::<Identity>().ok().filter(|_| what.contains(':'));
        let holder = holder
            .context("give the file of a credential, or a holder such as client:app or node:tm1")?;
        return Ok((holder.to_string(), format!("every credential of {holder}")));
    }
    let text = read_text(path).map_err(|error| anyhow!("cannot read {what}: {error}"))?;
    let (hash, holder) = credential_hash(&text, settings)
        .with_context(|| format!("{what} holds neither a token nor a certificate in PEM"))?;
    ensure!(
        holder.is_some() || !text.contains("-----BEGIN"),
        "the certificate in {what} names nobody in this cluster. To distrust an authority, take it out of \
         `security.ca_file`, or add its issuer's revocation list there"
    );
    Ok((hash, holder.map_or("a token".into(), |holder| format!("a credential of {holder}"))))
}

pub fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let settings = cluster.settings();
    ensure!(
        settings.security.ca_file.is_some(),
        "the cluster file has no TLS, and so no credentials"
    );
    let entries = args.credentials.iter().map(|what| entry(what, settings));
    let entries = entries.collect::<Result<Vec<_>>>()?;
    let path = revoked_file(settings);
    let mut text = String::new();
    if path.exists() {
        // Nodes ignore a list that has a bad line, so an entry in one would do nothing.
        Authority::load(settings).map_err(|error| anyhow!(error))?;
        text =
            read_text(&path).map_err(|error| anyhow!("cannot read {}: {error}", path.display()))?;
    }
    let mut lines: Vec<String> =
        text.replace("\r\n", "\n").split_terminator(['\n', '\r']).map(String::from).collect();
    for (entry, description) in &entries {
        if lines.iter().all(|line| line.split('#').next().map(str::trim) != Some(entry)) {
            lines.push(format!("{entry}  # {description}"));
        }
    }
    replace_file(&path, &(lines.join("\n") + "\n"), 0o644)?;
    entries.iter().for_each(|(_, description)| out.line(format!("revoked {description}")));
    let entries: Vec<_> = entries.into_iter().map(|(entry, _)| entry).collect();
    out.value(&json!({"file": path.display().to_string(), "entries": entries}));
    note(format!(
        "Copy {} to every node and client. A node applies it within two seconds.",
        path.display()
    ));
    Ok(Exit::Success)
}
