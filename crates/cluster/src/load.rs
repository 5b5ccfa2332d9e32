//! Finds and reads the cluster file, and applies overrides from the environment and `--set`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use config::{Config, FileFormat};

use crate::ClusterError;
use crate::settings::{Settings, Token};

/// The size in bytes of the largest file that `read_text` accepts.
const MAX_FILE: u64 = 4 << 20;

/// The tables whose keys `ASSENT_<TABLE>_<KEY>` overrides. Unknown `ASSENT_` variables are ignored
/// rather than refused, because Kubernetes and Compose set some for any service that is called
/// assent.
const TABLES: [&str; 5] = ["timeouts", "limits", "storage", "security", "tracing"];

fn env_path(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// Where `assent dev` keeps the file of the cluster that it runs.
pub fn dev_file() -> Option<PathBuf> {
    let state = env_path("XDG_STATE_HOME").or_else(|| Some(env_path("HOME")?.join(".local/state")));
    Some(state?.join("assent/dev.toml"))
}

pub(crate) fn find() -> Result<PathBuf, ClusterError> {
    let defaults = [Some(PathBuf::from("assent.toml")), dev_file()];
    let default = || defaults.into_iter().flatten().find(|path| path.exists());
    env_path("ASSENT_CONFIG").or_else(default).ok_or_else(|| {
        let message = "no cluster file: pass --config FILE, set ASSENT_CONFIG, \
                       write ./assent.toml, or run `assent dev` in another terminal";
        ClusterError(message.into())
    })
}

/// Reads a small text file in UTF-8, or in UTF-16 with a byte-order mark.
pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    read.map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_FILE {
        return Err("it is over 4 MiB: check that the path names the right file".into());
    }
    // `decode` switches to UTF-16 if a byte-order mark says so, and removes the mark.
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    if malformed || text.contains('\0') {
        return Err("it is not UTF-8, or UTF-16 with a byte-order mark: save it as UTF-8".into());
    }
    Ok(text.into_owned())
}

pub(crate) fn read(path: &Path, overrides: &[String]) -> Result<Settings, String> {
    let text = read_text(path).map_err(|error| format!("cannot read the cluster file: {error}"))?;
    let mut settings = parse(&text, overrides)?;
    settings.base = path.parent().map(Path::to_owned).unwrap_or_default();
    let Some(file) = &settings.security.tokens_file else { return Ok(settings) };
    let tokens = read_tokens(&settings.base.join(file));
    settings.tokens.extend(tokens.map_err(|error| format!("`security.tokens_file`: {error}"))?);
    crate::check::check(settings)
}

/// Reads a file that has only `[[token]]` tables.
fn read_tokens(path: &Path) -> Result<Vec<Token>, String> {
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Tokens {
        #[serde(default)]
        token: Vec<Token>,
    }
    let text = read_text(path).map_err(|error| format!("cannot read the file: {error}"))?;
    let config = Config::builder().add_source(config::File::from_str(&text, FileFormat::Toml));
    let tokens = config.build().and_then(Config::try_deserialize::<Tokens>).map_err(describe)?;
    Ok(tokens.token)
}

/// Parses and checks a cluster file. `overrides` win over `ASSENT_*` variables, which win over the
/// file.
pub(crate) fn parse(text: &str, overrides: &[String]) -> Result<Settings, String> {
    let mut pairs = Vec::new();
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy().to_ascii_lowercase();
        let value = value.to_string_lossy().into_owned();
        match name.strip_prefix("assent_").map(|rest| rest.split_once('_').ok_or(rest)) {
            Some(Ok((table, key))) if TABLES.contains(&table) => {
                pairs.push((format!("{table}.{}", key.trim_start_matches('_')), value));
            }
            Some(Err("name")) => pairs.push(("name".into(), value)),
            _ => {}
        }
    }
    for pair in overrides {
        // Indexes are refused, because a key such as `node[9999999]` would make the parser allocate
        // that many entries.
        let plain = |key: &str| key.bytes().all(|b| b.is_ascii_lowercase() || b"._".contains(&b));
        let (key, value) = pair.split_once('=').filter(|(key, _)| plain(key)).ok_or_else(|| {
            let key = pair.split(['=', ':']).next().unwrap_or_default();
            format!(
                "--set {key:?} is not KEY=VALUE with a plain key, such as timeouts.transaction=5s"
            )
        })?;
        pairs.push((key.into(), value.into()));
    }
    let mut builder = Config::builder().add_source(config::File::from_str(text, FileFormat::Toml));
    for (key, value) in &pairs {
        builder = builder.set_override(key, value.as_str()).map_err(describe)?;
    }
    let config = builder.build().map_err(|error| with_line_number(text, describe(error)));
    let settings = config.and_then(|config| config.try_deserialize().map_err(describe));
    settings.and_then(crate::check::check).map_err(|error| {
        let keys: Vec<&str> = pairs.iter().map(|(key, _)| key.as_str()).collect();
        match keys.is_empty() {
            true => error,
            false => format!("{error} (ASSENT_* or --set overrides {})", keys.join(", ")),
        }
    })
}

/// Adds a line number to an error that has none, such as the parser's error for a huge number. The
/// line is found by parsing each line alone until one gives the same error.
fn with_line_number(text: &str, error: String) -> String {
    let fails_alike = |line: &str| {
        let alone = Config::builder().add_source(config::File::from_str(line, FileFormat::Toml));
        alone.build().is_err_and(|other| describe(other) == error)
    };
    match (!error.contains("line ")).then(|| text.lines().position(fails_alike)) {
        Some(Some(at)) => format!("line {}: {error}", at + 1),
        _ => error,
    }
}

/// Formats a parser error on one line. It leaves out what the parser quotes from the file, because
/// that may hold a password.
fn describe(error: config::ConfigError) -> String {
    let text = error.to_string();
    let quoted = |line: &str| {
        line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit()).starts_with('|')
    };
    let lines: Vec<&str> = text.lines().filter(|line| !line.is_empty() && !quoted(line)).collect();
    let mut text = lines.join(": ");
    // The parser also quotes a value of the wrong type, which may be a token or a URL.
    if let (Some(start), Some(end)) = (text.find("string \""), text.rfind("\", expected"))
        && start < end
    {
        text.replace_range(start + "string".len()..=end, "");
    }
    // The parser leaves the dot out of `node[0].role`.
    if let Some(key) = text.rfind(" for key `")
        && let Some(bracket) = text[key..].find(']')
        && text[key + bracket + 1..].starts_with(char::is_alphabetic)
    {
        text.insert(key + bracket + 1, '.');
    }
    crate::text::printable(&text)
}
