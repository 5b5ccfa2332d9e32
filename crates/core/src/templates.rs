//! The statements with which a service runs a joined branch on its own connection.
//!
//! A participant announces [`Templates`] when it links to a TM, and the owner of a transaction fills them in
//! for each branch that a service joins. The core does not read the statements, so it knows no SQL.

use std::fmt::Write;
use std::time::Duration;

use crate::BranchId;

/// What a participant wants a service to run around its work.
///
/// A statement may have the placeholders `{id}`, `{branch}`, `{stamp}`, `{token}`, `{timeout_ms}` and
/// `{timeout_s}`, which `link.proto` defines. `{{` stands for one brace, and any other text stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Templates {
    /// The statements that come before the work.
    pub before: Vec<String>,
    /// The statements that come after the work, and prepare the branch.
    pub after: Vec<String>,
    /// Whether the service must then close its connection.
    pub close: bool,
}

/// A branch that a service runs on a connection of its own.
///
/// Run the statements in [`before`](Self::before), then your work, and then the statements in
/// [`after`](Self::after), in order and on one connection. Stop at the first error, and abort the
/// transaction. Once the branch is prepared, only the transaction's outcome may end it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[must_use = "the transaction cannot commit until these statements have run"]
pub struct JoinedBranch {
    /// The statements that come before the work. On PostgreSQL, begin a transaction first. On MariaDB and
    /// MySQL these begin one, so the connection must be in none.
    pub before: Vec<String>,
    /// The statements that come after the work, and prepare the branch. On PostgreSQL they leave an empty
    /// transaction open, for your library's own COMMIT to end.
    pub after: Vec<String>,
    /// Whether you must close the connection afterwards, instead of using it again.
    pub close: bool,
    /// How much longer the transaction stays open.
    pub timeout: Duration,
}

impl JoinedBranch {
    #[doc(hidden)]
    pub fn new(before: Vec<String>, after: Vec<String>, close: bool, timeout: Duration) -> Self {
        JoinedBranch { before, after, close, timeout }
    }
}

impl Templates {
    /// Escapes text so that a template keeps it as it is.
    pub fn literal(text: &str) -> String {
        text.replace('{', "{{")
    }

    /// The value of `{token}`: the 64-bit FNV-1a hash of `ID:BRANCH`. Databases store it, so it never changes.
    pub fn token(branch: BranchId) -> u64 {
        let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        format!("{}:{}", branch.tx, branch.number).bytes().fold(0xcbf2_9ce4_8422_2325, step)
    }

    /// The statements for `branch`, whose transaction stays open for `timeout`.
    pub fn fill(&self, branch: BranchId, timeout: Duration) -> JoinedBranch {
        let all = |list: &[String]| list.iter().map(|sql| fill(sql, branch, timeout)).collect();
        JoinedBranch::new(all(&self.before), all(&self.after), self.close, timeout)
    }
}

fn fill(template: &str, branch: BranchId, timeout: Duration) -> String {
    // To a database, a timeout of 0 means that there is none, and a larger one than this is an error.
    let millis = timeout.as_millis().clamp(1, i32::MAX as u128);
    let mut text = String::with_capacity(template.len() + 64);
    let mut rest = template;
    while let Some((plain, tail)) = rest.split_once('{') {
        text.push_str(plain);
        let name = tail.trim_start_matches(|c: char| c.is_ascii_lowercase() || c == '_');
        let (name, after) = tail.split_at(tail.len() - name.len());
        let value: &dyn std::fmt::Display = match (name, after.starts_with('}')) {
            ("id", true) => &branch.tx,
            ("branch", true) => &branch.number,
            ("stamp", true) => &branch.tx.stamp.time,
            ("token", true) => &Templates::token(branch),
            ("timeout_ms", true) => &millis,
            ("timeout_s", true) => &millis.div_ceil(1000),
            _ => {
                text.push('{');
                rest = tail.strip_prefix('{').unwrap_or(tail);
                continue;
            }
        };
        write!(text, "{value}").expect("a string takes any text");
        rest = &after[1..];
    }
    text + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn branch() -> BranchId {
        BranchId::new("2pc-06464f0c9a1b20-5e2c11d7-9b03a4f1".parse().unwrap(), 7)
    }

    #[test]
    fn placeholders_are_filled_and_other_text_stays() {
        let filled = |sql: &str| fill(sql, branch(), Duration::from_millis(1001));
        assert_eq!(filled("'{id}:{branch}'"), "'2pc-06464f0c9a1b20-5e2c11d7-9b03a4f1:7'");
        assert_eq!(filled("{stamp} {timeout_ms} {timeout_s}"), "1766155188050720 1001 2");
        assert_eq!(filled("{ {other} {id é{"), "{ {other} {id é{");
        for name in ["{id}", "{{id}", "}{", "{{{branch}}}"] {
            assert_eq!(filled(&Templates::literal(name)), name);
        }
        assert_eq!(fill("{timeout_ms} {timeout_s}", branch(), Duration::ZERO), "1 1");
    }

    #[test]
    fn tokens_of_version_1_stay_the_same() {
        assert_eq!(Templates::token(branch()), 13_695_003_127_292_073_358);
    }
}
