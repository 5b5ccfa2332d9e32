//! The checker, through its public interface.

mod page;
mod reading;
mod rules;

use assent_history::{Error, Options, Report, check};
use serde_json::json;

const FIXTURE: &str = include_str!("../fixtures/v1.jsonl");

/// Lines for transaction `t` from a script such as `tm begin a b; a prepared; tm decided committed`.
fn lines(script: &str) -> String {
    let line = |event: &str| match event.split_whitespace().collect::<Vec<_>>()[..] {
        [node, "begin", ref names @ ..] => {
            json!({"tx": "t", "node": node, "event": "begin", "participants": names})
        }
        [node, "read"] => json!({"tx": "t", "node": node, "event": "prepared", "read_only": true}),
        [node, event @ ("started" | "killed")] => json!({"node": node, "event": event}),
        [node, event] => json!({"tx": "t", "node": node, "event": event}),
        [node, event, outcome] => {
            json!({"tx": "t", "node": node, "event": event, "outcome": outcome})
        }
        _ => panic!("bad script: {event}"),
    };
    script.split(';').map(|event| format!("{}\n", line(event))).collect()
}

fn check_files(contents: &[impl AsRef<[u8]>], options: &Options) -> Result<Report, Error> {
    let dir = tempfile::tempdir().unwrap();
    let files: Vec<_> =
        (0..contents.len()).map(|n| dir.path().join(format!("{n}.jsonl"))).collect();
    for (file, content) in files.iter().zip(contents) {
        std::fs::write(file, content).unwrap();
    }
    check(&files, options)
}

fn check_one(content: impl AsRef<[u8]>) -> Result<Report, Error> {
    check_files(&[content], &Options::default())
}
