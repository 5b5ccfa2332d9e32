//! `assent issue`: makes tokens, and certificates signed by the cluster's own certificate
//! authority.

use std::fs::{self, DirBuilder, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use assent_client::Cluster;
use assent_cluster::read_text;
use assent_cluster::security::{Authority, Identity, Kind, TOKEN_PREFIX, hex, token_hash};
use assent_cluster::settings::{Settings, parse_duration};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use serde_json::json;

use crate::output::{Exit, Output, note};

pub const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(clap::Args)]
pub struct Args {
    /// Who gets a credential: a node's name, or client:NAME, monitor:NAME or operator:NAME
    #[arg(required = true, value_name = "WHO")]
    identities: Vec<Identity>,
    /// Make tokens instead of certificates, and print the lines to add to the nodes' cluster file
    #[arg(long)]
    token: bool,
    /// How long a certificate is valid
    #[arg(long, value_name = "DURATION", default_value = "365d", value_parser = parse_duration, conflicts_with = "token")]
    valid: Duration,
    /// Replace existing files, for example to renew a certificate
    #[arg(long)]
    force: bool,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."))
}

/// Replaces a file in one step, so that no node reads half of it. `mode` gives its permissions.
pub fn replace_file(path: &Path, text: &str, mode: u32) -> Result<()> {
    let write = || {
        let dir = folder_of(path);
        let mut file =
            tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(dir)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        fs::File::open(dir)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Writes a file that only the current user can read, in a folder that is made if need be.
pub fn write_secret(path: &Path, text: &str) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder_of(path));
    made.with_context(|| format!("cannot write {}", path.display()))?;
    replace_file(path, text, 0o600)
}

fn params(
    common_name: String,
    hosts: Vec<String>,
    now: SystemTime,
    valid: Duration,
) -> Result<CertificateParams> {
    let now = rcgen::date_time_ymd(1970, 1, 1) + now.duration_since(UNIX_EPOCH)?;
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, common_name);
    // The certificate is valid from an hour ago, in case another machine's clock is behind.
    params.not_before = now - Duration::from_secs(3600);
    params.not_after = now + valid;
    Ok(params)
}

/// A token that has just been written.
pub struct IssuedToken {
    pub path: PathBuf,
    /// The `[[token]]` table that makes nodes accept it, for the cluster file.
    pub table: String,
}

/// Issues certificates and tokens, into the folder that holds `security.ca_file`.
pub struct Keys<'a> {
    settings: &'a Settings,
    ca_file: PathBuf,
    /// The time at which certificates are both dated and checked. The clock is read only once,
    /// because a short-lived certificate could expire between two readings.
    now: SystemTime,
}

impl<'a> Keys<'a> {
    pub fn of(cluster: &'a Cluster) -> Result<Keys<'a>> {
        let settings = cluster.settings();
        let fix = "add `security.ca_file = \"keys/ca.pem\"` to it, or begin with `assent init`";
        let ca_file = settings.security.ca_file.as_ref();
        let ca_file = ca_file.with_context(|| format!("the cluster file has no TLS: {fix}"))?;
        Ok(Keys { settings, ca_file: settings.base.join(ca_file), now: SystemTime::now() })
    }

    fn path(&self, identity: Identity, extension: &str) -> PathBuf {
        self.ca_file.with_file_name(identity.file(extension))
    }

    /// Loads the certificate authority, or creates it if neither its key nor its certificate
    /// exists.
    fn issuer(&self) -> Result<Issuer<'static, KeyPair>> {
        let key_file = self.ca_file.with_extension("key");
        let new = !key_file.exists() && !self.ca_file.exists();
        let key = match new {
            true => KeyPair::generate()?,
            false => (read_text(&key_file).ok().and_then(|pem| KeyPair::from_pem(&pem).ok()))
                .with_context(|| {
                    let key_file = key_file.display();
                    format!("cannot read the authority's key {key_file}: run this where it is kept")
                })?,
        };
        // The name includes a hash of the key, so that a `ca_file` can hold an old and a new
        // authority while the cluster moves from one to the other.
        let tag = &token_hash(&hex(key.public_key_raw()))[..8];
        let name = format!("Assent {} {tag}", self.settings.name);
        let mut params = params(name, vec![], self.now, 10 * YEAR)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        if new {
            write_secret(&key_file, &key.serialize_pem())?;
        }
        if !self.ca_file.exists() {
            let written = fs::write(&self.ca_file, params.self_signed(&key)?.pem());
            written.with_context(|| format!("cannot write {}", self.ca_file.display()))?;
        }
        Ok(Issuer::new(params, key))
    }

    /// Writes a certificate and its key to one file, and returns the file's path.
    pub fn certificate(&self, identity: Identity, valid: Duration) -> Result<PathBuf> {
        let mut hosts = vec![identity.host(self.settings.name).map_err(|e| anyhow!(e))?];
        let mut purposes = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if identity.kind == Kind::Node {
            // These extra host names are for browsers and Prometheus. Assent checks only the first.
            let address = self.settings.node(identity.name).and_then(|n| n.address.as_deref());
            let host = address.and_then(|address| address.rsplit_once(':')).map(|(host, _)| host);
            let host = host.map(|host| host.trim_matches(['[', ']']));
            hosts.extend(host.into_iter().chain(["localhost", "127.0.0.1"]).map(String::from));
            hosts.dedup();
            purposes.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let mut params = params(identity.to_string(), hosts, self.now, valid)?;
        params.extended_key_usages = purposes;
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let pem = params.signed_by(&key, &self.issuer()?)?.pem() + &key.serialize_pem();
        // The `ca_file` may not match the key beside it. Check now, rather than write a certificate
        // that every node would refuse.
        let ca = Authority::load(self.settings).map_err(|error| anyhow!(error))?;
        ca.iter().try_for_each(|ca| ca.check_holder(identity)).map_err(|error| anyhow!(error))?;
        ensure!(
            ca.is_some_and(|ca| ca.check_pem(&pem, self.now).is_ok()),
            "{} is not the authority that `assent issue` made with that key: have your own \
             authority sign a certificate for {identity}",
            self.ca_file.display()
        );
        let path = self.path(identity, "pem");
        write_secret(&path, &pem).map(|()| path)
    }

    /// Makes a random token, and writes it to a file.
    pub fn token(&self, identity: Identity) -> Result<IssuedToken> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret)
            .map_err(|e| anyhow!("cannot get random bytes for the token from the system: {e}"))?;
        let token = format!("{TOKEN_PREFIX}{}", hex(&secret));
        let path = self.path(identity, "token");
        write_secret(&path, &token)?;
        let table = format!(
            "\n[[token]]\nname = \"{}\"\nrole = \"{}\"\nsha256 = \"{}\"\n",
            identity.name,
            identity.kind.as_str(),
            token_hash(&token)
        );
        Ok(IssuedToken { path, table })
    }
}

pub fn run(args: Args, cluster: &Cluster, out: Output) -> Result<Exit> {
    let keys = Keys::of(cluster)?;
    // Check every identity first, so that a mistake in one writes nothing for any.
    for identity in &args.identities {
        identity.host(keys.settings.name).map_err(|error| anyhow!(error))?;
        let path = keys.path(*identity, if args.token { "token" } else { "pem" });
        ensure!(path != keys.ca_file, "the file of {identity} would be the `ca_file`: rename one");
        ensure!(args.force || !path.exists(), "{} exists: --force replaces it", path.display());
    }
    let mut files = Vec::new();
    let mut tables = String::new();
    for identity in args.identities {
        let path = if args.token {
            let token = keys.token(identity)?;
            tables += &token.table;
            token.path
        } else {
            keys.certificate(identity, args.valid)?
        };
        note(format!("wrote {} for {identity}", path.display()));
        files.push(path.display().to_string());
    }
    out.value(&json!({"files": files, "toml": tables}));
    if args.token {
        note("Add this to the end of the nodes' cluster file, and restart them one by one:");
        out.line(tables.trim_end());
    }
    Ok(Exit::Success)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_that_expires_while_it_is_made_is_still_written() {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("assent.toml");
        let text = "name = 'shop'\nsecurity.ca_file = 'keys/ca.pem'\n\
                    [[node]]\nname = 'tm1'\nrole = 'coordinator'\naddress = '127.0.0.1:7401'\n";
        fs::write(&file, text).unwrap();
        let cluster = Cluster::load_with(Some(&file), &[]).unwrap();
        let a_minute_ago = SystemTime::now() - Duration::from_secs(60);
        let keys = Keys { now: a_minute_ago, ..Keys::of(&cluster).unwrap() };

        let path = keys.certificate("client:app".parse().unwrap(), Duration::from_secs(1)).unwrap();

        let authority = Authority::load(cluster.settings()).unwrap().unwrap();
        let checked = authority.check_pem(&read_text(&path).unwrap(), SystemTime::now());
        assert!(checked.unwrap_err().contains("expired at"));
    }
}
