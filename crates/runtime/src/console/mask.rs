//! Keeps the values that a resource's error quotes out of the console.
//!
//! A monitor may read the console, but not the participants' data. An error such as `Duplicate entry 'x'` would show
//! it some. The names of keys, tables and constraints stay, because they say where a transaction failed.

use assent_core::{Cause, CauseKind};

/// The words after which an error quotes a name, and not a value.
const BEFORE_A_NAME: [&str; 10] = [
    "column",
    "command",
    "constraint",
    "function",
    "index",
    "key",
    "relation",
    "schema",
    "statement",
    "table",
];

/// The cause as the console keeps it. A client's own reason for an abort is meant for operators, and stays whole.
pub(super) fn masked(cause: &Cause) -> Cause {
    let is_own = cause.kind == CauseKind::Requested;
    let reason = if is_own { cause.reason.clone() } else { mask(&cause.reason) };
    Cause::new(cause.by, cause.kind, super::clipped(reason))
}

/// Replaces what is between quotes, unless it is a name.
fn mask(text: &str) -> String {
    // The built-in store begins with its key, and escapes the quotes in a value. A database does neither.
    let is_escaped = text.starts_with('"');
    let (mut kept, mut rest) = (String::new(), text);
    while let Some((open, quote)) = opening_quote(rest) {
        let (before, after) = (&rest[..open], &rest[open + 1..]);
        let is_name = (is_escaped && kept.is_empty()) || announces_a_name(before);
        let close = match is_name || is_escaped {
            true => first_close(after, quote),
            // A reason of the greatest length may have been cut inside the value.
            false => last_close(after, quote).filter(|_| text.len() < 1000),
        };
        let inside = &after[..close.unwrap_or(after.len())];
        kept += &format!("{before}{quote}{}{quote}", if is_name { inside } else { "…" });
        rest = close.map_or("", |close| &after[close + 1..]);
    }
    kept + rest
}

fn announces_a_name(before: &str) -> bool {
    let word = before.trim_end().rsplit(' ').next().unwrap_or_default();
    BEFORE_A_NAME.iter().any(|name| word.eq_ignore_ascii_case(name))
}

/// The first quote that begins a word.
fn opening_quote(text: &str) -> Option<(usize, char)> {
    let begins_a_word = |at: usize| at == 0 || text[..at].ends_with([' ', '\n']);
    text.char_indices().find(|(at, c)| matches!(c, '"' | '\'') && begins_a_word(*at))
}

/// The first `quote` that no backslash escapes.
fn first_close(text: &str, quote: char) -> Option<usize> {
    let backslashes =
        |at: usize| text[..at].bytes().rev().take_while(|byte| *byte == b'\\').count();
    text.match_indices(quote).map(|(at, _)| at).find(|at| backslashes(*at) % 2 == 0)
}

/// The last `quote`, apart from those around a name that follows the value.
fn last_close(text: &str, quote: char) -> Option<usize> {
    match Vec::from_iter(text.rmatch_indices(quote).map(|(at, _)| at).take(3))[..] {
        [_, open, close] if announces_a_name(&text[close + 1..open]) => Some(close),
        ref quotes => quotes.first().copied(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_go_and_names_stay() {
        for (reason, shown) in [
            (r#""pin" is "12\" 34", not "é\\""#, r#""pin" is "…", not "…""#),
            ("Duplicate entry 'o'neil' for key 'PRIMARY'", "Duplicate entry '…' for key 'PRIMARY'"),
            (r#"bad input for type integer: "secret"#, r#"bad input for type integer: "…""#),
            ("Duplicate entry 'the Smiths' secret'", "Duplicate entry '…'"),
            (r#"value "{"pin": "1234"}" is too long"#, r#"value "…" is too long"#),
            (&format!("cut off: 'a'{}", "b".repeat(1000)), "cut off: '…'"),
            ("ends with '", "ends with '…'"),
        ] {
            assert_eq!(mask(reason), shown);
        }
        for plain in [
            r#""alice" would be -920, below the minimum of 0"#,
            r#"new row for relation "accounts" violates check constraint "no_overdraft""#,
            "the cluster's file, and the nodes' logs",
            "",
        ] {
            assert_eq!(mask(plain), plain);
        }
    }
}
