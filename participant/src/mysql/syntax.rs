//! A minimal lexer for the SQL of MariaDB and MySQL. It finds keywords outside strings and
//! comments, and works around the driver's own lexer.

use std::borrow::Cow;

use mysql_async::Conn;
use mysql_async::consts::StatusFlags;

/// What a backslash in a string means, which depends on the session's `sql_mode`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Backslash {
    Escapes,
    Literal,
}

/// Returns what a backslash means on this connection.
fn backslash(conn: &Conn) -> Backslash {
    let flag = StatusFlags::SERVER_STATUS_NO_BACKSLASH_ESCAPES;
    let literal = conn.last_ok_packet().is_some_and(|ok| ok.status_flags().contains(flag));
    if literal { Backslash::Literal } else { Backslash::Escapes }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    Word,
    Comment,
    /// A string, or a name in quotes.
    Quoted,
    /// Any other character, or the start of `/*! */`. The server runs what is inside that, so it is
    /// not a comment.
    Sign,
}

/// Returns the length of the quoted text that `sql` begins with, or `None` if it is not closed.
fn quoted(sql: &[u8], backslash: Backslash) -> Option<usize> {
    let escapes = backslash == Backslash::Escapes;
    let mut at = 1;
    while *sql.get(at)? != sql[0] {
        at += if escapes && sql[at] == b'\\' && sql[0] != b'`' { 2 } else { 1 };
    }
    Some(at + 1)
}

/// Splits `sql` into tokens, which together hold all of its text.
fn tokens(mut sql: &str, backslash: Backslash) -> impl Iterator<Item = (Token, &str)> {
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
                (Token::Quoted, quoted(sql.as_bytes(), backslash).unwrap_or(sql.len()))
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
    tokens(sql, Backslash::Escapes)
        .find(|token| !is_filler(token))
        .map(|(_, t)| t.to_ascii_uppercase())
        .unwrap_or_default()
}

/// Whether `sql` has these two words in a row, outside strings and comments, under any `sql_mode`.
fn has(sql: &str, first: &str, second: &str) -> bool {
    [Backslash::Escapes, Backslash::Literal].into_iter().any(|backslash| {
        let words = || tokens(sql, backslash).filter(|(token, _)| *token == Token::Word);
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

/// Adds spaces to `sql`, so that the driver finds its strings and comments where the server does.
///
/// The driver looks for named placeholders such as `:name`. It skips the character after a `-` or a
/// `/`, so in `SELECT 5-'1', 'k:v'` it misses a quote and takes `:v` for a placeholder. It also
/// takes every backslash for an escape. If it still misreads a statement, the statement fails
/// because an argument is missing.
pub(super) fn for_driver<'a>(sql: &'a str, conn: &Conn) -> Cow<'a, str> {
    add_spaces(sql, backslash(conn))
}

/// Does the work of [`for_driver`], for a given meaning of the backslash.
fn add_spaces(sql: &str, backslash: Backslash) -> Cow<'_, str> {
    if !sql.contains(':') {
        return sql.into();
    }
    let mut spaced = String::with_capacity(sql.len() + 8);
    let mut tokens = tokens(sql, backslash).peekable();
    while let Some((token, text)) = tokens.next() {
        let next = tokens.peek().and_then(|(_, next)| next.chars().next());
        match (token, text) {
            // The driver misses the end of a comment in `**/`, and takes an optimiser hint for SQL.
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
            // The driver takes the closing quote for an escaped one, and believes that the string
            // goes on. A comment with a quote in it ends the string for the driver alone.
            (Token::Quoted, _)
                if backslash == Backslash::Literal
                    && quoted(text.as_bytes(), Backslash::Escapes).is_none()
                    && next.is_some() =>
            {
                // If a quote follows at once, it is a doubled quote and the string does go on.
                let joined = next == text.chars().next();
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
            add_spaces(sql, Backslash::Escapes),
            "SELECT 5- '1', 1e-5, 5- - '1', j->'$', 'k:v-''' /** */ "
        );
        assert_eq!(
            add_spaces(r"SELECT '\', 'a-/b:c'", Backslash::Literal),
            r"SELECT '\' /* ' */ , 'a-/b:c'"
        );
    }
}
