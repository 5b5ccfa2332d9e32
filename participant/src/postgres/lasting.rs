//! Decides which statements may stay prepared, which saves the server parsing and planning them in each branch.
//!
//! The server plans a prepared statement anew after a change of schema, but two things stay as they first were:
//!
//! - **Its literals**, such as `'now'`. So a statement with a quoted literal never stays prepared.
//! - **The types of its arguments.** A column that was a `date` would lose the time of day, and one that was an
//!   `int` would turn `007` into `7`. So a prepared statement takes only integers in their plainest form. A column of
//!   any later type either reads such a number as it would read its text, or makes the server refuse the statement.

use tokio_postgres::Statement;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use crate::sql::Step;

/// Whether a statement may stay prepared.
pub(super) fn can_last(sql: &str, statement: &Statement) -> bool {
    let is_integer = |kind| [Type::INT2, Type::INT4, Type::INT8].contains(kind);
    statement.params().iter().all(is_integer) && !has_literal(sql)
}

/// Whether `sql` may have a quoted literal. Any `$` but that of an argument may begin one.
fn has_literal(sql: &str) -> bool {
    sql.contains('\'')
        || sql.split('$').skip(1).any(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()))
}

/// Whether a statement that was prepared earlier may run `step`.
pub(super) fn serves(statement: &Statement, step: &Step) -> bool {
    let mut args = statement.params().iter().zip(step.args);
    can_last(step.sql, statement) && args.all(|(kind, arg)| is_plain_integer(arg, kind))
}

/// Whether `arg` is an integer of this type, written as the server would write it.
fn is_plain_integer(arg: &[u8], kind: &Type) -> bool {
    let Some(number) = str::from_utf8(arg).ok().and_then(|text| text.parse::<i64>().ok()) else {
        return false;
    };
    let fits = match *kind {
        Type::INT2 => i16::try_from(number).is_ok(),
        Type::INT4 => i32::try_from(number).is_ok(),
        _ => true,
    };
    fits && number.to_string().as_bytes() == arg
}

/// Whether an error of a statement that was prepared earlier may be due to that, because its arguments or its results
/// have other types now.
pub(super) fn is_stale(error: &tokio_postgres::Error) -> bool {
    error.code().is_some_and(|code| {
        (code.code().starts_with("42") && *code != SqlState::INSUFFICIENT_PRIVILEGE)
            || *code == SqlState::FEATURE_NOT_SUPPORTED
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_integer_that_loses_nothing_is_plain() {
        for (arg, kind) in [("0", Type::INT2), ("-32768", Type::INT2), ("9000000000", Type::INT8)] {
            assert!(is_plain_integer(arg.as_bytes(), &kind), "{arg}");
        }
        for arg in ["007", "+7", "-0", " 7", "7.0", "1e3", "0x10", "1_000", "", "9000000000"] {
            assert!(!is_plain_integer(arg.as_bytes(), &Type::INT4), "{arg}");
        }
    }

    #[test]
    fn every_kind_of_quote_counts_as_a_literal() {
        assert!(!has_literal("UPDATE t SET n = n + $2, at = now() WHERE id = $1"));
        for sql in ["SELECT 'now'", "SELECT $$now$$", "SELECT $a$now$a$, $1", "SELECT $$1$$"] {
            assert!(has_literal(sql), "{sql}");
        }
    }
}
