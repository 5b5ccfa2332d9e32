//! `get` and `scan`.

use anyhow::Result;
use assent_client::{Client, Cluster};
use assent_cluster::text::printable;
use serde_json::json;

use crate::output::{Exit, Output, note, write};

#[derive(clap::Args)]
pub struct GetArgs {
    /// A participant with the built-in store
    participant: String,
    /// The key. If it is missing, the exit status is 1
    #[arg(allow_negative_numbers = true)]
    key: String,
}

#[derive(clap::Args)]
pub struct ScanArgs {
    /// A participant with the built-in store
    participant: String,
    /// Only keys that start with this
    #[arg(default_value = "", hide_default_value = true)]
    prefix: String,
}

/// Bytes as text. Any that are not UTF-8 appear as `\xNN`, so that keys stay apart.
fn text(bytes: &[u8]) -> String {
    let chunk =
        |chunk: std::str::Utf8Chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii());
    bytes.utf8_chunks().map(chunk).collect()
}

pub async fn get(args: GetArgs, cluster: &Cluster, out: Output) -> Result<Exit> {
    let value = Client::new(cluster).get(&args.participant, args.key.as_str()).await?;
    let value = value.as_deref().map(text);
    out.value(&json!({"key": args.key, "value": value}));
    let Some(value) = value else {
        note(format!("{} has no key {:?}", args.participant, args.key));
        return Ok(Exit::No);
    };
    out.line(printable(&value));
    Ok(Exit::Fine)
}

pub async fn scan(args: ScanArgs, cluster: &Cluster, out: Output) -> Result<Exit> {
    let client = Client::new(cluster);
    let mut after: Option<Vec<u8>> = None;
    loop {
        let page = client.scan(&args.participant, args.prefix.as_str(), after.as_deref()).await?;
        let mut printed = String::new();
        for (key, value) in &page {
            let first = after.replace(key.clone()).is_none();
            printed += &match out.json {
                true => format!(
                    "{}{}:{}",
                    if first { '{' } else { ',' },
                    json!(text(key)),
                    json!(text(value))
                ),
                false => format!("{}\t{}\n", printable(&text(key)), printable(&text(value))),
            };
        }
        if page.is_empty() && out.json {
            printed += if after.is_none() { "{}\n" } else { "}\n" };
        }
        write(&printed);
        if page.is_empty() {
            return Ok(Exit::Fine);
        }
    }
}
