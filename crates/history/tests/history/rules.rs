use assent_history::Rule::{self, *};
use assent_history::{Options, Report, Verdict};

use crate::{FIXTURE, check_files, check_one, lines};

/// Checks a script whose files are divided by `|`, with termination required, in both orders of the files.
fn expect(script: &str, rules: &[Rule]) -> Report {
    let mut files: Vec<_> = script.split('|').map(lines).collect();
    let [report, _] = [(); 2].map(|()| {
        let report =
            check_files(&files, &Options { require_finished: true, ..Options::default() }).unwrap();
        assert_eq!(
            report.violations.iter().map(|v| v.rule).collect::<Vec<_>>(),
            rules,
            "{script}\n{report}"
        );
        assert_eq!(report.verdict == Verdict::Failed, !rules.is_empty());
        files.reverse();
        report
    });
    report
}

#[test]
fn the_fixture_passes_with_its_counts() {
    let report = check_one(FIXTURE).unwrap();
    assert_eq!(
        report.to_string(),
        "15 events from 5 nodes in 1 file\n2 transactions: 1 committed, 1 aborted\n\
         0 unfinished, 1 takeover, 2 faults\nPASSED: no violation in 2 transactions"
    );
    let json = serde_json::to_value(&report).unwrap();
    assert_eq!((&json["verdict"], &json["takeovers"]), (&"passed".into(), &1.into()));
}

#[test]
fn what_correct_nodes_write_passes() {
    for script in [
        "tm begin a b",
        "tm begin; tm decided committed",
        "tm begin a b; tm decided aborted | a aborted | b started",
        "tm begin a | a prepared; a precommitted; a aborted",
        "tm begin a | a prepared; a committed; a prepared; a committed; a prepared",
        "tm begin a | a prepared; a aborted; a prepared",
        "tm begin a a | a aborted; a prepared; a aborted",
        "tm begin a | a committed; a prepared | a prepared",
        "tm begin a b; tm decided committed | a read | b prepared; b committed",
        "tm begin a; tm decided expired | a prepared; a committed | c told expired; c told pending; c told unknown",
    ] {
        assert!(expect(script, &[]).passed(), "{script}");
    }
}

#[test]
fn each_rule_catches_its_violations() {
    let both = "tm begin a b | a prepared | b prepared";
    expect(
        &format!("{both} | a committed | b aborted | tm decided committed; c told committed"),
        &[Consistent],
    );
    expect(&format!("{both} | a committed; a aborted | b committed"), &[Consistent, Irrevocable]);
    expect("a prepared; a committed; a prepared; a aborted", &[Irrevocable]);
    expect("a prepared; a aborted | a committed", &[Irrevocable]);
    expect("a committed", &[AllPrepared]);
    expect("a committed; a prepared", &[AllPrepared]);
    expect("tm begin a b | a prepared; a committed | b started", &[AllPrepared]);
    expect("tm begin a; tm begin b | a started | b prepared; b committed", &[AllPrepared]);
    expect("tm begin a; c told committed | a started", &[AllPrepared]);
    expect("tm begin a; tm decided committed | a aborted", &[AllPrepared, OneDecision]);
    expect("tm decided committed | tm2 decided aborted", &[OneDecision]);
    expect("tm decided aborted | a prepared; a committed", &[OneDecision]);
    expect("c told aborted | a prepared; a committed", &[Truthful]);
    expect("c told committed | tm decided aborted", &[Truthful]);
    expect("c told committed | d told aborted", &[Truthful]);
    expect(both, &[Finished]);
    expect(&format!("{both} | a committed"), &[Finished]);
    expect("tm begin a a; tm decided committed | a read; a prepared", &[Finished]);
}

#[test]
fn a_violation_names_its_lines() {
    let report = expect(
        "tm begin a b | a prepared; a committed | b started; b prepared; b aborted",
        &[Consistent],
    );
    let text = report.to_string();
    assert!(
        text.starts_with("violation: transaction t, rule Consistent: a committed, and another"),
        "{text}"
    );
    assert!(
        text.contains("1.jsonl:2: a committed\n") && text.contains("2.jsonl:3: b aborted\n"),
        "{text}"
    );
    assert!(text.ends_with("\nFAILED: 1 violation in 1 transaction"), "{text}");
}

#[test]
fn unfinished_is_reported_and_passes_by_default() {
    let report = check_one(lines("tm begin a; a prepared")).unwrap();
    assert!(report.passed() && report.to_string().ends_with("; 1 unfinished"));
    assert_eq!((report.unfinished, report.undecided, report.unfinished_examples.len()), (1, 1, 1));
}

#[test]
fn missing_files_are_never_passed_over_in_silence() {
    let report = expect("tm begin a b | a prepared; a committed | b killed", &[]);
    assert_eq!(
        (report.verdict, report.passed(), report.unproven),
        (Verdict::Inconclusive, false, 1)
    );
    for script in ["a prepared; a committed", "tm begin a; tm decided aborted"] {
        let text = expect(script, &[]).to_string();
        assert!(
            text.contains("warning: not checked") && text.ends_with("could not be made"),
            "{text}"
        );
    }
}

#[test]
fn a_flood_of_one_violation_is_bounded_and_hides_no_other() {
    let flood: String =
        (0..500).map(|n| lines("a committed").replace("\"t\"", &format!("\"t{n}\""))).collect();
    let report = check_one(flood + &lines("c told committed; tm decided aborted")).unwrap();
    assert_eq!((report.violations_total, report.violations.len()), (501, 21));
    assert_eq!(report.violations[20].rule, Truthful);
}

#[test]
fn text_from_files_cannot_drive_a_terminal() {
    let name = r"\u001b[2J\nPASSED\u009b\u202eहिन्दी";
    for event in ["committed", name] {
        let text =
            match check_one(format!(r#"{{"tx":"{name}","node":"{name}","event":"{event}"}}"#)) {
                Ok(report) => report.to_string(),
                Err(error) => error.to_string(),
            };
        assert!(text.contains(r"\u{1b}[2J\nPASSED\u{9b}\u{202e}हिन्दी"), "{text}");
        assert!(!text.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{text}");
    }
}
