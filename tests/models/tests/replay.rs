//! The replay accepts behaviours of the specifications, and names the first event of anything else.

use std::collections::BTreeMap;

use assent_models::{Replayed, replay};
use serde_json::json;

/// Replays one transaction for each script, with a file for each node, so that only times give the order.
fn run(scripts: &[&str]) -> Result<Replayed, String> {
    let mut texts = BTreeMap::<_, String>::new();
    for (tx, script) in scripts.iter().enumerate() {
        for (time_us, event) in script.split(';').enumerate() {
            let words: Vec<_> = event.split_whitespace().collect();
            let mut line = json!({"tx": format!("t{tx}"), "node": words[0], "event": words[1], "time_us": time_us});
            match words[1..] {
                ["begin", protocol, ref names @ ..] => {
                    (line["protocol"], line["participants"]) = (json!(protocol), json!(names));
                }
                [_, "read-only"] => line["read_only"] = json!(true),
                [_, "untimed"] => line["time_us"] = json!(null),
                [_, outcome] => line["outcome"] = json!(outcome),
                _ => {}
            }
            *texts.entry(words[0]).or_default() += &format!("{line}\n");
        }
    }
    let dir = tempfile::tempdir().unwrap();
    let files: Vec<_> = texts.keys().map(|node| dir.path().join(node)).collect();
    for (file, text) in files.iter().zip(texts.values()) {
        std::fs::write(file, text).unwrap();
    }
    replay(&files)
}

#[test]
fn behaviours_are_replayed_and_counted() {
    let replayed = run(&[
        "tm started; tm begin 2pc a b; b prepared; a prepared; c told pending; tm decided committed; a committed; \
         c told committed; b committed; b committed; tm decided committed",
        "tm begin 2pc a b; a aborted; tm decided aborted; c told aborted; b prepared; b aborted",
        "tm begin 2pc a a; a prepared; a aborted; tm decided aborted; a aborted",
        "tm begin 2pc a",
        "tm begin 3pc a b; a prepared; b prepared; tm precommitted; b precommitted; a precommitted; \
         tm decided committed; a committed; b committed",
        "tm begin 3pc a a b; a prepared; a prepared; b prepared read-only; a precommitted; tm decided committed; \
         a committed; a committed; b committed",
        "tm begin 3pc a b; a prepared; b aborted; tm decided aborted; a aborted",
        "tm begin 3pc a b; a prepared; b prepared; a precommitted; tm decided aborted; b precommitted; b aborted",
        "tm decided aborted; a aborted; c told aborted",
    ]);
    assert_eq!(
        replayed,
        Ok(Replayed { two_phase: 4, three_phase: 4, committed: 3, aborted: 4, abandoned: 1 })
    );
}

#[test]
fn the_first_event_that_is_no_step_is_named() {
    for (protocol, good, bad) in [
        ("2pc", "a prepared", "tm decided committed"),
        ("2pc", "a prepared; a prepared", "tm decided committed"),
        ("2pc", "a prepared; b prepared", "a committed"),
        ("2pc", "a prepared; b prepared", "c told committed"),
        ("2pc", "a prepared; b prepared", "a precommitted"),
        ("2pc", "a prepared; b prepared; tm decided committed", "b aborted"),
        ("2pc", "a prepared; b prepared; tm decided committed", "tm decided aborted"),
        ("2pc", "a prepared; b prepared; tm decided committed", "c told aborted"),
        ("2pc", "a prepared", "a aborted"),
        ("2pc", "a aborted", "a prepared"),
        ("2pc", "a prepared", "x prepared"),
        ("2pc", "a prepared", "tm decided expired"),
        ("2pc", "a prepared", "tm begin 2pc a"),
        ("3pc", "a prepared", "a precommitted"),
        ("3pc", "a prepared", "tm precommitted"),
        ("3pc", "a prepared", "a aborted"),
        ("3pc", "a prepared; b prepared", "x precommitted"),
        ("3pc", "a prepared; b prepared", "tm decided committed"),
        ("3pc", "a prepared; b prepared; a precommitted", "tm decided committed"),
        ("3pc", "a prepared; b prepared; a precommitted; b precommitted", "a committed"),
        ("3pc", "a prepared; b prepared; tm decided aborted", "a precommitted"),
    ] {
        let good = format!("tm begin {protocol} a b; {good}");
        run(&[&good]).unwrap();
        let error = run(&[&format!("{good}; {bad}")]).unwrap_err();
        let (node, event) = bad.split_once(' ').unwrap();
        let event = event.split(" a").next().unwrap();
        assert!(
            error.contains(&format!("\"{node}\" {event}")) && error.contains("no step of"),
            "{bad}: {error}"
        );
    }
}

#[test]
fn a_history_unfit_for_replay_is_an_error() {
    for (script, cause) in [
        ("tm started", "nothing to replay"),
        ("a aborted", "nothing to replay"),
        ("a prepared", "no begin"),
        ("tm begin saga a", "2pc or 3pc"),
        ("tm begin 2pc a; tm crashed", "line 2: a fault"),
        ("tm begin 2pc a; a prepared untimed", "line 1: no time_us"),
    ] {
        let error = run(&[script]).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
