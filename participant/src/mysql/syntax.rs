//! The little that Assent reads of a statement in MariaDB's and MySQL's SQL.

use std::borrow::Cow;

use mysql_async::Conn;
use mysql_async::consts::StatusFlags;

/// Whether a backslash in a string escapes the next character, under the session's `sql_mode`.
pub(super) fn escapes(conn: &Conn) -> bool {
    let flag = StatusFlags::SERVER_STATUS_NO_BACKSLASH_ESCAPES;
    !conn.last_ok_packet().is_some_and(|ok| ok.status_flags().contains(flag))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    Word,
    Comment,
    /// A string, or a name in quotes.
    Quoted,
    /// Any other one character. The server runs what is in `/*! */`, so that is no comment.
    Sign,
}

/// The length of the quoted text that `sql` begins with, if it ends.
fn quoted(sql: &[u8], escapes: bool) -> Option<usize> {
    let mut at = 1;
    while *sql.get(at)? != sql[0] {
        at += if escapes && sql[at] == b'\\' && sql[0] != b'`' { 2 } else { 1 };
    }
    Some(at + 1)
}

fn tokens(mut sql: &str, escapes: bool) -> impl Iterator<Item = (Token, &str)> {
    std::iter::from_fn(move || {
        let in_word =
            |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '$') || !c.is_ascii();
        let through =
            |end: &str, from| sql[from..].find(end).map_or(sql.len(), |at| from + at + end.len());
        let (token, length) = match sql.as_bytes() {
            [] => return None,
            [b'/', b'*', b'!', ..] | [b'/', b'*', b'M', b'!', ..] => (Token::Sign, 2),
            [b'/', b'*', ..] => (Token::Comment, through("*/", 2)),
            [b'#', ..] | [b'-', b'-', 0..=b' ', ..] => (Token::Comment, through("\n", 0)),
            [b'\'' | b'"' | b'`', ..] => {
                (Token::Quoted, quoted(sql.as_bytes(), escapes).unwrap_or(sql.len()))
            }
            _ if sql.starts_with(in_word) => {
                (Token::Word, sql.find(|c| !in_word(c)).unwrap_or(sql.len()))
            }
            _ => (Token::Sign, 1),
        };
        let (text, rest) = sql.split_at(length);
        sql = rest;
        Some((token, text))
    })
}

/// The keyword that `sql` begins with, in capitals.
pub(super) fn first_word(sql: &str) -> String {
    let is_filler = |(token, text): &(Token, &str)| {
        *token == Token::Comment || *text == "(" || text.trim_ascii().is_empty()
    };
    tokens(sql, true)
        .find(|token| !is_filler(token))
        .map(|(_, t)| t.to_ascii_uppercase())
        .unwrap_or_default()
}

/// Whether `sql` has these two words in a row, outside strings and comments, under any `sql_mode`.
fn has(sql: &str, first: &str, second: &str) -> bool {
    [true, false].into_iter().any(|escapes| {
        let words = || tokens(sql, escapes).filter(|(token, _)| *token == Token::Word);
        let mut pairs = words().zip(words().skip(1));
        pairs
            .any(|((_, a), (_, b))| a.eq_ignore_ascii_case(first) && b.eq_ignore_ascii_case(second))
    })
}

/// Whether `sql` asks for shared locks.
pub(super) fn locks_to_share(sql: &str) -> bool {
    has(sql, "FOR", "SHARE") || has(sql, "SHARE", "MODE")
}

/// Whether `sql` locks the rows that it reads.
pub(super) fn locks_to_read(sql: &str) -> bool {
    locks_to_share(sql) || has(sql, "FOR", "UPDATE")
}

/// Whether the server counts a row that `sql` overwrites as two.
pub(super) fn is_upsert(sql: &str) -> bool {
    first_word(sql) == "REPLACE" || has(sql, "DUPLICATE", "KEY")
}

/// `sql` with spaces added, so that the driver finds its strings and comments where the server does.
///
/// The driver looks for placeholders such as `:name`. It skips the character after a `-` or a `/`,
/// so in `SELECT 5-'1', 'k:v'` it misses a quote, and takes `:v` for one. It also takes every
/// backslash for an escape. Where it still goes wrong, the statement fails for want of an argument.
pub(super) fn for_driver(sql: &str, escapes: bool) -> Cow<'_, str> {
    if !sql.contains(':') {
        return sql.into();
    }
    let (mut spaced, mut tokens) =
        (String::with_capacity(sql.len() + 8), tokens(sql, escapes).peekable());
    while let Some((token, text)) = tokens.next() {
        let next = tokens.peek().and_then(|(_, next)| next.chars().next());
        match (token, text) {
            // The driver misses the end of `**/`, and takes a hint for SQL.
            (Token::Comment, _) if text.starts_with("/*") => {
                spaced +=
                    &text.strip_suffix("*/").map_or(text.into(), |open| format!("{open} */ "));
            }
            (Token::Comment, _) if text.starts_with("--") => {
                spaced += &format!("-- {}", &text[2..])
            }
            (Token::Sign, "-" | "/") if next.is_some_and(|next| "'\"`#-/?:".contains(next)) => {
                spaced += &format!("{text} ");
            }
            // The driver is still in this string, so a comment gives it a quote to end it with.
            (Token::Quoted, _)
                if !escapes && quoted(text.as_bytes(), true).is_none() && next.is_some() =>
            {
                let joined = next == text.chars().next(); // A doubled quote, with the string going on.
                spaced +=
                    &if joined { text.into() } else { format!("{text} /* {} */ ", &text[..1]) };
            }
            _ => spaced += text,
        }
    }
    spaced.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_do_not_hide_the_first_word() {
        for (sql, word) in [
            ("/* a /* b */ # é\n-- c\n( select 1", "SELECT"),
            ("--\nupdate t", "UPDATE"),
            ("--select 1", "-"),
            ("/*!99999 SELECT */ XA END", "/*"),
            ("/*/ SELECT */ commit", "COMMIT"),
            ("'é\\", "'é\\"),
        ] {
            assert_eq!(first_word(sql), word, "{sql}");
        }
    }

    #[test]
    fn words_in_strings_and_comments_do_not_count() {
        assert!(locks_to_share("select 1 lock in share /**/ mode"));
        assert!(!locks_to_read("SELECT share, 'it''s for update' -- FOR SHARE"));
        assert!(is_upsert("INSERT INTO t VALUES (1) ON DUPLICATE KEY UPDATE n = 1"));
    }

    #[test]
    fn spaces_are_added_only_where_they_mean_nothing() {
        let sql = "SELECT 5-'1', 1e-5, 5--'1', j->'$', 'k:v-''' /***/";
        assert_eq!(
            for_driver(sql, true),
            "SELECT 5- '1', 1e-5, 5- - '1', j->'$', 'k:v-''' /** */ "
        );
        assert_eq!(for_driver(r"SELECT '\', 'a-/b:c'", false), r"SELECT '\' /* ' */ , 'a-/b:c'");
    }
}
