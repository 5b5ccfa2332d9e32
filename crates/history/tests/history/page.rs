use assent_history::{Error, Options};
use serde_json::json;

use crate::{FIXTURE, check_files, lines};

fn page(history: &str) -> String {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("report.html");
    check_files(&[history], &Options { html: Some(file.clone()), ..Options::default() }).unwrap();
    std::fs::read_to_string(file).unwrap()
}

#[test]
fn shows_lanes_outages_and_the_fault_behind_a_takeover() {
    let page = page(FIXTURE);
    assert_eq!(page.matches("<div class=\"lane\">").count(), 5);
    // tm1 is down from 4 ms to 9 ms of 13 ms.
    assert!(page.contains("class=\"outage down\" style=\"left:30.67%;width:38.67%\""));
    let (taken_over, aborted) =
        page.split_once("<h2>Taken over").unwrap().1.split_once("<h2>Aborted").unwrap();
    assert!(
        taken_over.contains("crashed: after Precommit")
            && taken_over.contains("decided committed by takeover")
    );
    assert!(aborted.contains("a voted no"));
    assert!(!["<script", "src=", "href=", "url("].iter().any(|link| page.contains(link)));
}

#[test]
fn a_slow_or_hung_node_is_drawn_until_it_is_healed() {
    for (event, class) in [("slowed", "slow"), ("hung", "hung")] {
        let history = [
            json!({"tx": "t", "node": "a", "event": "aborted", "time_us": 0}),
            json!({"node": "a", "event": event, "time_us": 250}),
            json!({"node": "a", "event": "healed", "time_us": 749}),
            json!({"tx": "u", "node": "a", "event": "aborted", "time_us": 1000}),
        ];
        let page = page(&history.map(|line| format!("{line}\n")).concat());
        let outage = format!("class=\"outage {class}\" style=\"left:25.00%;width:50.00%\"");
        assert!(page.contains(&outage), "{page}");
    }
}

#[test]
fn works_with_no_times_and_with_odd_ones() {
    let untimed = page(&lines("a prepared; a committed; b killed; b aborted"));
    assert!(
        untimed.contains("position in its file") && untimed.contains("Violations of Consistent")
    );
    assert_eq!(untimed.matches(" evidence\">").count(), 2);
    for times in [["5", "5"], ["0", "1e300"], ["-1", "2.5"], ["null", "7"]] {
        let line = |time| {
            format!("{{\"tx\":\"t\",\"node\":\"a\",\"event\":\"aborted\",\"time_us\":{time}}}\n")
        };
        let page = page(&times.map(line).concat());
        assert!(
            page.contains("PASSED") && !page.contains("NaN") && !page.contains("inf%"),
            "{times:?}"
        );
    }
}

#[test]
fn a_time_may_be_a_string() {
    let quoted = FIXTURE.replace("\"time_us\":", "\"time_us\":\"").replace("0}", "0\"}");
    assert!(page(&quoted).contains("<td>0.004000 s</td>"));
}

#[test]
fn text_from_files_stays_text() {
    let name = "\"'><zap x=\u{202e}";
    let history = [
        json!({"tx": name, "node": name, "event": "begin", "protocol": name, "participants": [format!("{name}2")]}),
        json!({"tx": name, "node": name, "event": "decided", "outcome": "committed", "reason": name}),
        json!({"node": name, "event": name, "detail": name}),
    ];
    let page = page(&history.map(|line| format!("{line}\n")).concat());
    assert!(page.contains("&#34;&#39;&#62;&#60;zap x=\\u{202e}"));
    assert!(!page.contains("<zap") && !page.contains("\"'") && !page.contains('\u{202e}'));
}

#[test]
fn the_size_does_not_grow_with_the_history() {
    let size = |count: u64| {
        let events = (0..count).map(|n| {
            let node = format!("n{}", n / 2);
            let aborted = json!({"tx": format!("t{}", n % (count / 50)), "node": node, "event": "aborted", "time_us": n});
            format!("{aborted}\n{}\n", json!({"node": node, "event": "killed", "time_us": n}))
        });
        page(&events.collect::<String>()).len()
    };
    let (small, large) = (size(3_000), size(30_000));
    assert!(large < small + small / 10, "{small} then {large}");
}

#[test]
fn replaces_a_page_but_never_a_history() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let options = Options { html: Some(file.path().to_owned()), ..Options::default() };
    for _ in 0..2 {
        check_files(&[FIXTURE], &options).unwrap();
    }
    std::fs::write(&file, FIXTURE).unwrap();
    assert!(matches!(check_files(&[FIXTURE], &options), Err(Error::Write { .. })));
    assert_eq!(std::fs::read_to_string(&file).unwrap(), FIXTURE);
}
