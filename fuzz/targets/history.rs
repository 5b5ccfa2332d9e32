//! Any bytes give a report or an error, and neither can drive a terminal or script a page.
#![no_main]

use assent_history::{Options, check};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let dir = tempfile::tempdir().unwrap();
    let (file, page) = (dir.path().join("history.jsonl"), dir.path().join("report.html"));
    std::fs::write(&file, bytes).unwrap();
    let text = match check(&[file], &Options { require_finished: true, html: Some(page.clone()) }) {
        Ok(report) => {
            assert!(!std::fs::read_to_string(page).unwrap().contains("<script"));
            report.to_string()
        }
        Err(error) => error.to_string(),
    };
    assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
});
