//! Shortens and escapes text from history files, so that it is safe to print.

use std::path::Path;

/// The most characters of one text that `shown` keeps.
const SHOWN_CHARS: usize = 300;
/// The most names that `listed` spells out.
const LISTED_NAMES: usize = 8;

/// At most `limit` characters of `text`, with a mark where it was cut.
pub(crate) fn clipped(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Shortens `text`, and escapes its control, invisible and direction-changing characters.
pub(crate) fn shown(text: &str) -> String {
    let mut out = String::new();
    for c in clipped(text, SHOWN_CHARS).chars() {
        // `escape_debug` escapes a combining mark only at the start of a string. Many scripts need
        // such marks, so test the character after a letter.
        if c == ' ' || c.is_ascii_graphic() || format!("a{c}").escape_debug().count() == 2 {
            out.push(c);
        } else {
            out.extend(c.escape_debug());
        }
    }
    out
}

/// Shortens and escapes a path, as [`shown`] does.
pub(crate) fn shown_path(path: &Path) -> String {
    shown(&path.to_string_lossy())
}

/// The first few names, and how many more there are.
pub(crate) fn listed(names: impl ExactSizeIterator<Item = impl AsRef<str>>) -> String {
    let more = names.len().saturating_sub(LISTED_NAMES);
    let first: Vec<_> = names.take(LISTED_NAMES).map(|name| shown(name.as_ref())).collect();
    if more == 0 { first.join(", ") } else { format!("{} and {more} more", first.join(", ")) }
}

/// A count and its noun, such as "1 file" or "2 files".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
