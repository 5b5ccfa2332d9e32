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

/// The cause as the console keeps it.
pub(super) fn masked(cause: &Cause) -> Cause {
    let is_about_work = matches!(cause.kind, CauseKind::Rejected | CauseKind::Invalid);
    let reason = if is_about_work { mask(&cause.reason) } else { cause.reason.clone() };
    Cause::new(cause.by, cause.kind, super::clipped(reason))
}

/// Replaces what is between each pair of quotes, unless it is a name. The built-in store begins with its key.
fn mask(text: &str) -> String {
    let mut kept = String::new();
    let mut rest = text;
    while let Some((before, quote, inside, after)) = next_quotation(rest) {
        let word = before.trim_end().rsplit(' ').next().unwrap_or_default().to_ascii_lowercase();
        let is_name = (kept.is_empty() && before.is_empty()) || BEFORE_A_NAME.contains(&&*word);
        kept += &format!("{before}{quote}{}{quote}", if is_name { inside } else { "…" });
        rest = after;
    }
    kept + rest
}

/// Splits `text` around its first quotation, which begins a word. One that is never closed runs to the end.
fn next_quotation(text: &str) -> Option<(&str, char, &str, &str)> {
    let begins_a_word = |at: usize| at == 0 || text[..at].ends_with([' ', '\n']);
    let (open, quote) =
        text.char_indices().find(|(at, c)| matches!(c, '"' | '\'') && begins_a_word(*at))?;
    let rest = &text[open + 1..];
    let ends_a_word = |at: &usize| {
        let backslashes = rest[..*at].bytes().rev().take_while(|byte| *byte == b'\\').count();
        backslashes % 2 == 0 && !rest[at + 1..].starts_with(|c: char| c.is_alphanumeric())
    };
    Some(match rest.match_indices(quote).map(|(at, _)| at).find(ends_a_word) {
        Some(close) => (&text[..open], quote, &rest[..close], &rest[close + 1..]),
        None => (&text[..open], quote, rest, ""),
    })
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
