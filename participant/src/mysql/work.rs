//! An XA branch, until it is prepared.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mysql_async::consts::ColumnType;
use mysql_async::prelude::{FromRow, Queryable};
use mysql_async::{Column, Conn, Params, Value};

use super::Server;
use super::session::{READ_ONLY_TRANSACTION, Session, code, describe, explain};
use crate::sql::pool::Pooled;
use crate::sql::{Budget, ROLLBACK_GRACE, Step, Task, during, first_word, in_background};
use crate::{BranchId, Error, NewBranch, Output, Revoker, Vote};

/// A MariaDB or MySQL transaction that is part of an Assent one. Its methods are those of the
/// driver's [`Queryable`], with the driver's parameters, rows and errors.
///
/// These servers undo only the statement that fails, and would commit the rest. So this is not the
/// bare connection: it sees every error, and a call that fails or is cancelled aborts the Assent
/// transaction even if you ignore it. At the deadline the connection is closed.
pub struct MySqlWork {
    pub(super) id: BranchId,
    /// `None` only once the branch is over.
    session: Option<Pooled<Session>>,
    server: Arc<Server>,
    /// Whether anything has run inside the XA transaction.
    used: bool,
    /// Whether a statement may have changed the session, so that it must not be used again.
    altered: bool,
    /// A KILL is on its way, which must not hit the next branch.
    revoked: Arc<AtomicBool>,
    failure: Option<Error>,
    _deadline: Task,
}

/// A prepared branch's connection, which is the only safe place to finish it while it lives.
pub(super) struct Attached {
    pub(super) session: Pooled<Session>,
    altered: bool,
}

impl Attached {
    /// Gives the connection back, now that its branch is over.
    pub(super) fn release(self) {
        if !self.altered {
            self.session.release();
        }
    }
}

/// Runs one call of the driver for `$sql`, as `$conn`, and remembers unless it succeeds.
macro_rules! watched {
    ($work:ident, $sql:ident, $conn:ident => $call:expr) => {{
        let earlier = $work.enter($sql);
        let $conn = $work.conn();
        let result = $call.await;
        $work.failure = earlier.or_else(|| result.as_ref().err().map(describe));
        result
    }};
}

impl MySqlWork {
    /// Runs a prepared statement, and returns its rows.
    pub async fn exec<T: FromRow + Send + 'static>(
        &mut self,
        sql: &str,
        params: impl Into<Params> + Send,
    ) -> mysql_async::Result<Vec<T>> {
        watched!(self, sql, conn => conn.exec(sql, params))
    }

    /// Runs a prepared statement, and returns its first row.
    pub async fn exec_first<T: FromRow + Send + 'static>(
        &mut self,
        sql: &str,
        params: impl Into<Params> + Send,
    ) -> mysql_async::Result<Option<T>> {
        watched!(self, sql, conn => conn.exec_first(sql, params))
    }

    /// Runs a prepared statement, and drops its rows.
    pub async fn exec_drop(
        &mut self,
        sql: &str,
        params: impl Into<Params> + Send,
    ) -> mysql_async::Result<()> {
        watched!(self, sql, conn => conn.exec_drop(sql, params))
    }

    /// Runs a prepared statement once for each set of parameters.
    pub async fn exec_batch(
        &mut self,
        sql: &str,
        params: impl IntoIterator<Item: Into<Params> + Send, IntoIter: Send> + Send,
    ) -> mysql_async::Result<()> {
        watched!(self, sql, conn => conn.exec_batch(sql, params))
    }

    /// Runs SQL without parameters, and returns its rows.
    pub async fn query<T: FromRow + Send + 'static>(
        &mut self,
        sql: &str,
    ) -> mysql_async::Result<Vec<T>> {
        watched!(self, sql, conn => conn.query(sql))
    }

    /// Runs SQL without parameters, and returns its first row.
    pub async fn query_first<T: FromRow + Send + 'static>(
        &mut self,
        sql: &str,
    ) -> mysql_async::Result<Option<T>> {
        watched!(self, sql, conn => conn.query_first(sql))
    }

    /// Runs SQL without parameters, and drops its rows.
    pub async fn query_drop(&mut self, sql: &str) -> mysql_async::Result<()> {
        watched!(self, sql, conn => conn.query_drop(sql))
    }

    /// How many rows the last statement matched, whether or not it changed them.
    pub fn affected_rows(&self) -> u64 {
        self.session.as_ref().map_or(0, |session| session.conn.affected_rows())
    }

    /// The `AUTO_INCREMENT` value that the last statement generated.
    pub fn last_insert_id(&self) -> Option<u64> {
        self.session.as_ref()?.conn.last_insert_id()
    }

    pub(super) fn new(branch: &NewBranch, session: Pooled<Session>, server: Arc<Server>) -> Self {
        let (killer, token) = (server.clone(), session.token);
        let revoked = Arc::new(AtomicBool::new(false));
        let expired = revoked.clone();
        let expire = async move {
            expired.store(true, Ordering::SeqCst);
            killer.kill(token).await;
        };
        MySqlWork {
            id: branch.id,
            session: Some(session),
            server,
            used: false,
            altered: false,
            revoked,
            failure: None,
            _deadline: Task::at(branch.deadline, expire),
        }
    }

    pub(super) fn revoker(&self) -> Option<Revoker> {
        let (server, token) = (self.server.clone(), self.session.as_ref()?.token);
        let revoked = self.revoked.clone();
        Some(Box::new(move || {
            revoked.store(true, Ordering::SeqCst);
            in_background(async move { server.kill(token).await });
        }))
    }

    /// Whether the connection is unfit for another branch.
    fn is_spent(&self) -> bool {
        self.altered || self.revoked.load(Ordering::SeqCst)
    }

    fn conn(&mut self) -> &mut Conn {
        &mut self.session.as_mut().expect("the session stays until the work is consumed").conn
    }

    /// Counts a call as failed until it returns, and gives the failure before it, if any.
    fn enter(&mut self, sql: &str) -> Option<Error> {
        let verbs = ["SELECT", "INSERT", "UPDATE", "DELETE", "REPLACE", "WITH", "CALL"];
        self.altered |= !verbs.contains(&first_word(sql).as_str())
            || sql.trim_end().trim_end_matches(';').contains(';');
        self.used = true;
        let earlier = self.failure.clone();
        self.failure
            .get_or_insert_with(|| Error::rejected("a statement in the branch was cancelled"));
        earlier
    }

    /// Runs a client's steps.
    pub(super) async fn run(
        &mut self,
        steps: &[Step<'_>],
        bytes: usize,
    ) -> Result<Vec<Output>, Error> {
        let reads = |step: &Step| {
            first_word(step.sql) == "SELECT" && !step.sql.to_ascii_uppercase().contains("SHARE")
        };
        if !self.used && !self.server.reads_lock && steps.iter().all(reads) {
            // The server shows whether they only read: it refuses a write or FOR UPDATE here.
            let xid = self.server.xid(self.id);
            let leave = format!("XA END {xid}; XA ROLLBACK {xid}; START TRANSACTION READ ONLY");
            self.failure = Some(Error::unavailable("its reads were cut short"));
            self.conn().query_drop(leave).await.map_err(explain)?;
            let outputs = run_all(self.conn(), steps, bytes).await;
            self.conn().query_drop(format!("ROLLBACK; XA START {xid}")).await.map_err(explain)?;
            self.failure = None;
            if !matches!(outputs, Err((Some(READ_ONLY_TRANSACTION), _))) {
                return outputs.map_err(|(_, error)| error);
            }
        }
        let mut earlier = self.failure.clone();
        for (at, step) in steps.iter().enumerate() {
            earlier = self.enter(step.sql).filter(|_| at == 0).or(earlier);
        }
        let outputs = run_all(self.conn(), steps, bytes).await.map_err(|(_, error)| error);
        self.failure = earlier.or_else(|| outputs.as_ref().err().cloned());
        outputs
    }

    /// Prepares the branch. A yes comes with the connection.
    pub(super) async fn vote(mut self) -> Result<(Vote, Option<Attached>), Error> {
        if let Some(failure) = self.failure.take() {
            return Ok((Vote::No(failure), None));
        }
        let Some(token) = self.session.as_ref().map(|session| session.token).filter(|_| self.used)
        else {
            return Ok((Vote::ReadOnly, None));
        };
        let (server, xid) = (self.server.clone(), self.server.xid(self.id));
        let end = format!("{}; XA END {xid}", server.ledger.mark(&server.ids, self.id, token));
        if let Err(error) = self.conn().query_drop(end).await {
            return Ok((Vote::No(explain(error)), None));
        }
        // Whatever goes wrong from here, the branch may be prepared; a drop closes the connection.
        let session = self.session.take().expect("only this and `drop` take the session");
        let mut attached = Attached { session, altered: self.is_spent() };
        attached.session.conn.query_drop(format!("XA PREPARE {xid}")).await.map_err(explain)?;
        Ok((Vote::Yes(Vec::new()), Some(attached)))
    }
}

impl Drop for MySqlWork {
    fn drop(&mut self) {
        let Some(session) = self.session.take() else { return };
        let (server, xid) = (self.server.clone(), self.server.xid(self.id));
        let mut attached = Attached { session, altered: self.is_spent() };
        in_background(async move {
            let Session { conn, token } = &mut *attached.session;
            let token = *token;
            let rollback = async {
                // After a deadlock XA END fails, and XA ROLLBACK is still needed.
                let _ = conn.query_drop(format!("XA END {xid}")).await;
                conn.query_drop(format!("XA ROLLBACK {xid}")).await
            };
            match tokio::time::timeout(ROLLBACK_GRACE, rollback).await {
                Ok(Ok(())) => attached.release(),
                // A session that waits for a lock does not notice that its socket has closed.
                _ => server.kill(token).await,
            }
        });
    }
}

/// Runs steps in turn. An error comes with the server's number for it.
async fn run_all(
    conn: &mut Conn,
    steps: &[Step<'_>],
    bytes: usize,
) -> Result<Vec<Output>, (Option<u16>, Error)> {
    let (mut budget, mut outputs) = (Budget(bytes), Vec::with_capacity(steps.len()));
    for step in steps {
        let failed = |error| (code(&error), during(step.name, &explain(error)));
        let refused = |error| (None, during(step.name, &error));
        let statement = conn.prep(step.sql).await.map_err(failed)?;
        step.check_args(statement.num_params().into()).map_err(refused)?;
        let args: Vec<Value> = step.args.iter().cloned().map(Value::Bytes).collect();
        let args = if args.is_empty() { Params::Empty } else { Params::Positional(args) };
        let mut result = conn.exec_iter(&statement, args).await.map_err(failed)?;
        let (affected, mut rows) = (result.affected_rows(), Vec::new());
        let returns_rows = !result.columns_ref().is_empty();
        while let Some(row) = result.next().await.map_err(failed)? {
            let columns = row.columns();
            let row: Vec<_> = row.unwrap().into_iter().zip(columns.iter()).map(text).collect();
            row.iter().try_for_each(|value| budget.spend(value.as_deref())).map_err(refused)?;
            rows.push(row);
        }
        // A procedure can fail after its first result.
        result.drop_result().await.map_err(failed)?;
        step.check_rows(if returns_rows { rows.len() as u64 } else { affected })
            .map_err(refused)?;
        outputs.push(Output::from_rows(rows));
    }
    Ok(outputs)
}

/// A value as the server's own client would show it.
fn text((value, column): (Value, &Column)) -> Option<Vec<u8>> {
    let fraction = |micros: u32| match usize::from(column.decimals()) {
        0 => String::new(),
        digits => format!(".{micros:06}")[..=digits.min(6)].to_owned(),
    };
    let text = match value {
        Value::NULL => return None,
        Value::Bytes(bytes) => return Some(bytes),
        Value::Int(number) => number.to_string(),
        Value::UInt(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        Value::Double(number) => number.to_string(),
        Value::Date(year, month, day, ..)
            if column.column_type() == ColumnType::MYSQL_TYPE_DATE =>
        {
            format!("{year:04}-{month:02}-{day:02}")
        }
        Value::Date(year, month, day, hour, minute, second, micros) => {
            let date = format!("{year:04}-{month:02}-{day:02}");
            format!("{date} {hour:02}:{minute:02}:{second:02}{}", fraction(micros))
        }
        Value::Time(negative, days, hours, minutes, seconds, micros) => {
            let (sign, hours) =
                (if negative { "-" } else { "" }, u64::from(days) * 24 + u64::from(hours));
            format!("{sign}{hours:02}:{minutes:02}:{seconds:02}{}", fraction(micros))
        }
    };
    Some(text.into_bytes())
}
