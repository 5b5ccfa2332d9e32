//! Makes text from other processes safe to print.

use std::error::Error;

/// Escapes control and text-direction characters, so that `text` cannot forge a line of output or
/// control a terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Returns the message of the innermost cause of `error`. The outer ones tend to say no more than
/// "transport error".
pub fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    match error.downcast_ref::<tonic::Status>() {
        Some(status) => printable(status.message()),
        None => printable(&error.to_string()),
    }
}
