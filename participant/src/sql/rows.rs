//! Guesses from the text of a SQL statement which row it will change.
//!
//! A database server gives a row's lock to its waiters in no fixed order. When many transactions
//! change one row on each of two servers, the servers nearly always choose different transactions,
//! which then deadlock. Branches with the same guess are therefore sent to the server one at a
//! time, oldest first. A wrong guess costs only time.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::Step;

/// Splits SQL into words, placeholders and single punctuation characters, and drops the whitespace.
fn tokens(sql: &str) -> Vec<&str> {
    let in_word = |c: char| c.is_alphanumeric() || matches!(c, '_' | '$' | '.' | '"' | '`');
    let mut tokens = Vec::new();
    let mut rest = sql.trim_start();
    while let Some(first) = rest.chars().next() {
        let word = rest.find(|c| !in_word(c)).unwrap_or(rest.len());
        let (token, tail) = rest.split_at(word.max(first.len_utf8()));
        tokens.push(token);
        rest = tail.trim_start();
    }
    tokens
}

/// Returns a hash that stands for the row which an UPDATE or DELETE changes, or `None` if the
/// statement does not look like either.
///
/// The hash covers the table, and each `COLUMN = PLACEHOLDER` after WHERE with its argument. Two
/// statements on the same row thus get the same hash, whatever they write. If there is no such
/// condition, the hash covers the statement's whole text and all its arguments.
pub(super) fn guess(step: &Step) -> Option<u64> {
    let tokens = tokens(step.sql);
    let find = |word: &str| tokens.iter().position(|token| token.eq_ignore_ascii_case(word));
    let table = match (find("UPDATE"), find("DELETE")) {
        // An upsert has the word UPDATE but no table after it, and SKIP LOCKED never waits.
        _ if find("INSERT").is_some() || find("SKIP").is_some() => return None,
        (_, Some(delete)) => tokens.get(delete + 2)?,
        (Some(update), None) => tokens.get(update + 1)?,
        (None, None) => return None,
    };
    let mut conditions = Vec::new();
    for at in find("WHERE").unwrap_or(tokens.len())..tokens.len() {
        let [column, "=", value, ..] = tokens[at..] else { continue };
        // The `=` is the second half of `<=`, `>=` or `!=`.
        if matches!(column, "<" | ">" | "!") {
            continue;
        }
        let position = match value {
            "?" => Some(tokens[..at + 2].iter().filter(|token| **token == "?").count()),
            _ => value.strip_prefix('$').and_then(|n| n.parse::<usize>().ok()?.checked_sub(1)),
        };
        conditions.extend(position.map(|position| (column, step.args.get(position))));
    }
    let mut hasher = DefaultHasher::new();
    match conditions.is_empty() {
        true => (step.sql, step.args).hash(&mut hasher),
        false => (table, conditions).hash(&mut hasher),
    }
    Some(hasher.finish())
}

#[cfg(test)]
mod tests {
    use crate::{Command, Database};

    fn guess(words: &[&str]) -> Option<u64> {
        let commands =
            [Command::new("sql", words.iter().map(|word| word.as_bytes().to_vec()).collect())];
        let database = Database::new("").allow_raw_sql(true);
        super::guess(&database.steps(&commands, |_| "SELECT".into()).unwrap()[0])
    }

    #[test]
    fn statements_on_one_row_agree() {
        let add = "UPDATE t SET n = n + $2 WHERE id = $1";
        let row = guess(&[add, "7", "5"]);
        assert!(row.is_some());
        assert_eq!(guess(&[add, "7", "6"]), row);
        assert_eq!(guess(&["/* é */ update t set n=n-? where id=? and n>=?", "1", "7", "1"]), row);
        assert_eq!(guess(&["DELETE FROM t WHERE id = $1::int", "7"]), row);
        assert_ne!(guess(&[add, "8", "5"]), row);
        assert_ne!(guess(&["DELETE FROM u WHERE id = $1", "7"]), row);
        for other in ["SELECT n FROM t WHERE id = $1", "INSERT INTO t VALUES ($1)", "UPDATE", ""] {
            assert_eq!(guess(&[other, "7"]), None, "{other}");
        }
    }
}
