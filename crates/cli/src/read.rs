//! `assent get` and `assent scan`: read committed data from a participant's built-in store.

use anyhow::Result;
use assent_client::{Client, Cluster};
use assent_cluster::text::printable;
use serde_json::json;

use crate::output::{Exit, Output, note, write};

#[derive(clap::Args)]
pub struct GetArgs {
    /// The name of a participant that uses the built-in store
    participant: String,
    /// The key to read. If it does not exist, the exit status is 1
    #[arg(allow_negative_numbers = true)]
    key: String,
}

#[derive(clap::Args)]
pub struct ScanArgs {
    /// The name of a participant that uses the built-in store
    participant: String,
    /// Print only the keys that start with this
    #[arg(default_value = "", hide_default_value = true)]
    prefix: String,
}

/// Formats bytes as text. Bytes that are not UTF-8 become `\xNN` rather than a replacement
/// character, so that different keys do not look the same.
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
        return Ok(Exit::Failure);
    };
    out.line(printable(&value));
    Ok(Exit::Success)
}

pub async fn scan(args: ScanArgs, cluster: &Cluster, out: Output) -> Result<Exit> {
    let client = Client::new(cluster);
    // Each page is printed as it arrives, so the JSON object is written piece by piece.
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
            return Ok(Exit::Success);
        }
    }
}
