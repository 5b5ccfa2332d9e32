//! Runs a client's statements on a connection, one after another.

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Params, Value};

use super::error::{code, describe, wrap};
use super::session::Session;
use super::syntax;
use super::text::text;
use crate::sql::{Budget, Step, during};
use crate::{Error, Output};

/// The warnings that the server gives when it turns malformed text into a number or a time.
const MALFORMED: [u16; 2] = [1292, 1366];

/// How many characters of a value such a warning is sure to quote.
const QUOTED: usize = 64;

/// A step's error, and the server's number for it.
pub(super) struct Failure {
    pub(super) code: Option<u16>,
    pub(super) error: Error,
}

/// Runs the steps in order. Their results may take at most `bytes`.
pub(super) async fn run(
    session: &mut Session,
    steps: &[Step<'_>],
    bytes: usize,
) -> Result<Vec<Output>, Failure> {
    let budget = Budget::new(bytes);
    let mut outputs = Vec::with_capacity(steps.len());
    for step in steps {
        let failure = |code, error| Failure { code, error: during(step.name, &error) };
        let output = session.guard.call(one(&mut session.conn, step, &budget)).await;
        let output = output.map_err(|error| failure(code(&error), describe(&error)))?;
        outputs.push(output.map_err(|error| failure(None, error))?);
    }
    Ok(outputs)
}

/// Runs one step. The inner error comes from Assent's own checks, and leaves the connection usable.
async fn one(
    conn: &mut Conn,
    step: &Step<'_>,
    budget: &Budget,
) -> mysql_async::Result<Result<Output, Error>> {
    let statement = conn.prep(&*syntax::for_driver(step.sql, conn)).await?;
    if let Err(error) = step.check_args(statement.num_params().into()) {
        return Ok(Err(error));
    }
    let args: Vec<Value> = step.args.iter().cloned().map(Value::Bytes).collect();
    let args = if args.is_empty() { Params::Empty } else { Params::Positional(args) };
    let mut result = conn.exec_iter(&statement, args).await?;
    let changed = result
        .columns_ref()
        .is_empty()
        .then(|| matched(step, result.affected_rows(), &result.info()));
    let mut rows = Vec::new();
    while let Some(row) = result.next().await? {
        let columns = row.columns();
        let row: Vec<_> = row.unwrap().into_iter().zip(columns.iter()).map(text).collect();
        row.iter().try_for_each(|value| budget.spend(value.as_deref())).map_err(wrap)?;
        rows.push(row);
    }
    // A procedure can fail after its first result.
    result.drop_result().await?;
    if conn.get_warnings() > 0 && !step.args.is_empty() {
        let warnings: Vec<(String, u16, Vec<u8>)> = conn.query("SHOW WARNINGS LIMIT 1024").await?;
        if let Some(error) = warnings.iter().find_map(|warning| malformed(step, warning)) {
            return Ok(Err(error));
        }
    }
    Ok(step.check_rows(changed.unwrap_or(rows.len() as u64)).map(|()| Output::from_rows(rows)))
}

/// Returns how many rows a statement has matched.
///
/// For an upsert, `affected` counts each overwritten row twice. If the upsert had several rows, the
/// first number in the server's summary is their count, whatever language the summary is in.
fn matched(step: &Step<'_>, affected: u64, summary: &str) -> u64 {
    if !syntax::is_upsert(step.sql) {
        return affected;
    }
    let mut numbers = summary.split(|c: char| !c.is_ascii_digit()).filter_map(|n| n.parse().ok());
    numbers.next().unwrap_or(affected.min(1))
}

/// Returns an error if the warning says that one of the step's arguments is malformed. The server
/// itself only warns and goes on, so that `DELETE ... WHERE id = 'abc'` deletes row 0.
fn malformed(step: &Step<'_>, (level, code, message): &(String, u16, Vec<u8>)) -> Option<Error> {
    let message = String::from_utf8_lossy(message);
    // The quoted value may be only part of an argument, since the statement may have trimmed or cut
    // it. The server also shortens a long value and escapes all but printable ASCII, so only the
    // start of the value is compared.
    let value = message.split('\'').nth(1)?.to_ascii_lowercase();
    let value: String =
        value.chars().take(QUOTED).take_while(|c| c.is_ascii() && *c != '\\').collect();
    let has_value = |arg: &Vec<u8>| {
        let arg = String::from_utf8_lossy(arg).trim().to_ascii_lowercase();
        match value.trim() {
            "" => !arg.starts_with(|c: char| c.is_ascii_alphanumeric()),
            value => arg.contains(value),
        }
    };
    let is_malformed =
        level != "Note" && MALFORMED.contains(code) && step.args.iter().any(has_value);
    is_malformed.then(|| Error::invalid(format!("{message} (warning {code}, SQLSTATE 22007)")))
}
