use assent_history::{Error, Options, check};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{FIXTURE, check_one, lines};

#[test]
fn a_bad_line_is_an_error_with_its_place_and_cause() {
    for (line, cause) in [
        ("not json", "one JSON object"),
        (r#"["t","a","aborted"]"#, "one JSON object"),
        ("{\"tx\":\"t\",\"no\n", "whole JSON object"),
        (r#"{"tx":"t","node":"a","event":"aborted"}{"tx":"#, "trailing characters"),
        (r#"{"tx":7,"node":"a","event":"aborted"}"#, "expected a string"),
        (r#"{"node":"a","event":"aborted"}"#, "\"tx\" is missing"),
        (r#"{"tx":"t","event":"aborted"}"#, "\"node\" is missing"),
        (r#"{"tx":"t","node":"a","event":"abroted"}"#, "unknown event \"abroted\""),
        (r#"{"tx":"t","node":"a","event":"told"}"#, "\"outcome\" is missing"),
        (
            r#"{"tx":"t","node":"a","event":"decided","outcome":"pending"}"#,
            "committed, aborted, expired",
        ),
        (r#"{"node":"a","event":"started","time_us":"noon"}"#, "\"time_us\" is not a number"),
        (&"x".repeat((1 << 20) + 1), "longer than 1 MiB"),
    ] {
        let message = check_one(lines("a prepared") + "\r\n" + line).unwrap_err().to_string();
        assert!(message.contains("0.jsonl:3: ") && message.contains(cause), "{message}");
    }
    let latin1 =
        check_one(b"{\"tx\":\"\xfc\",\"node\":\"a\",\"event\":\"aborted\"}\n").unwrap_err();
    assert!(latin1.to_string().contains(":1: the line is not UTF-8"), "{latin1}");
}

#[test]
fn no_transactions_is_an_error() {
    for content in ["", "\n\n", &lines("a started; a killed"), "{\"tx\":\"t"] {
        assert!(matches!(check_one(content), Err(Error::NoTransactions { .. })), "{content}");
    }
    assert!(matches!(check(&[], &Options::default()), Err(Error::NoTransactions { .. })));
    let dir = tempfile::tempdir().unwrap();
    for file in [dir.path().to_owned(), dir.path().join("missing")] {
        assert!(matches!(check(&[file], &Options::default()), Err(Error::Read { .. })));
    }
}

#[test]
fn a_file_given_twice_counts_once() {
    let files = ["tests/fixtures/v1.jsonl".into(), "tests/../tests/fixtures/v1.jsonl".into()];
    assert_eq!(check(&files, &Options::default()).unwrap(), check_one(FIXTURE).unwrap());
}

#[test]
fn a_cut_at_any_byte_loses_only_the_torn_line() {
    let first = lines("a aborted");
    let whole = format!("{first}{FIXTURE}").into_bytes();
    for cut in first.len()..whole.len() {
        let report = check_one(&whole[..cut]).unwrap();
        let events = whole[..=cut].iter().filter(|byte| **byte == b'\n').count() as u64;
        let torn = whole[cut - 1] != b'\n' && whole[cut] != b'\n';
        assert_eq!(report.events, events);
        assert_eq!(report.torn_lines.first().map(|place| place.line), torn.then_some(events + 1));
        assert_eq!(report.to_string().contains("torn last line"), torn);
    }
    assert_eq!(check_one(first + "{\"tx\0\0\0").unwrap().torn_lines.len(), 1);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_way_a_file_is_saved_changes_nothing(
        mark in "\u{feff}?",
        ends in prop::collection::vec("[ \t]{0,2}(\n|\r\n|\r){1,3} ?", FIXTURE.lines().count()),
        final_newline: bool,
        encoding in 0..3,
    ) {
        let text = FIXTURE.lines().zip(&ends).fold(mark, |text, (line, end)| text + line + end);
        let text = if final_newline { &text } else { text.trim_end() };
        let bytes = match encoding {
            0 => text.as_bytes().to_vec(),
            1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        };
        prop_assert_eq!(check_one(bytes).unwrap(), check_one(FIXTURE).unwrap());
    }

    #[test]
    fn damage_is_an_error_or_leaves_every_line_counted(
        edits in prop::collection::vec((0..FIXTURE.len(), any::<u8>()), 1..4),
    ) {
        let mut bytes = FIXTURE.as_bytes().to_vec();
        for (at, byte) in edits {
            bytes[at] = byte;
        }
        let text = match check_one(bytes) {
            Ok(report) => {
                prop_assert_eq!(report.events as usize + report.torn_lines.len(), FIXTURE.lines().count());
                report.to_string()
            }
            Err(error) => error.to_string(),
        };
        prop_assert!(text.chars().all(|c| c == '\n' || !c.is_control()));
    }

    #[test]
    fn random_bytes_never_pass(bytes: Vec<u8>) {
        prop_assert!(check_one(bytes).is_err());
    }
}
