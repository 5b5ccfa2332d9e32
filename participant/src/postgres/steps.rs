//! Running a client's steps in a branch.
//!
//! Steps whose statements the connection has kept all go out in one round trip. But a kept statement
//! has the argument types that the schema had when it was prepared, and the server goes on using
//! them: after a `date` column has become a `timestamp`, it would silently drop the time. So each is
//! parsed afresh in the same round trip, and the steps count only if the types still agree.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use futures_util::future::{BoxFuture, maybe_done};
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, TryStreamExt};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Row, Statement};

use super::error::{explain, is_outdated};
use super::session::Session;
use super::text::{self, Value};
use crate::sql::{Budget, Step, during};
use crate::{CauseKind, Error, Output};

/// The keyword that `sql` begins with, in capitals.
pub(super) fn first_word(mut sql: &str) -> String {
    let mut open_comments = 0;
    while let Some(next) = sql.chars().next() {
        let skip = match sql.get(..2) {
            Some("/*") => {
                open_comments += 1;
                2
            }
            Some("*/") if open_comments > 0 => {
                open_comments -= 1;
                2
            }
            _ if open_comments > 0 => next.len_utf8(),
            Some("--") => sql.find(['\n', '\r']).unwrap_or(sql.len()),
            _ if next.is_ascii_whitespace() || next == '(' => 1,
            _ => break,
        };
        sql = &sql[skip..];
    }
    sql.chars().take_while(char::is_ascii_alphabetic).map(|c| c.to_ascii_uppercase()).collect()
}

/// Polls a call of the driver once, which queues its request behind those before it.
pub(super) async fn send<F: Future>(call: F) -> impl Future<Output = F::Output> {
    let mut call = Box::pin(maybe_done(call));
    poll_fn(|cx| Poll::Ready(call.poll_unpin(cx).is_ready())).await;
    async move {
        call.as_mut().await;
        Pin::as_mut(&mut call).take_output().expect("the call has just finished")
    }
}

pub(super) enum Failure {
    /// A kept statement no longer fits the schema. The steps can run again after a rollback.
    Outdated,
    Error(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Error(error)
    }
}

/// The rows of one step.
enum Rows {
    Binary(Vec<Row>),
    Text(Output),
}

/// Requests that have been sent, and the rows of the steps that have been answered.
pub(super) struct Pipeline<'a> {
    session: &'a Session,
    budget: &'a Budget,
    sent: FuturesOrdered<BoxFuture<'a, Result<Option<Rows>, Failure>>>,
    answered: Vec<Rows>,
}

impl<'a> Pipeline<'a> {
    pub(super) fn new(session: &'a Session, budget: &'a Budget) -> Self {
        Pipeline { session, budget, sent: FuturesOrdered::new(), answered: Vec::new() }
    }

    /// Sends SQL of Assent's own that returns nothing.
    pub(super) async fn own(&mut self, sql: &'a str) {
        let reply = send(self.session.execute(sql)).await;
        self.sent.push_back(async { Ok(reply.await.map(|()| None)?) }.boxed());
    }

    pub(super) async fn step(&mut self, step: &'a Step<'a>) -> Result<(), Failure> {
        let session = self.session;
        if let Some(kept) = session.kept(step.sql).filter(text::has_binary_results) {
            if !kept.params().is_empty() {
                self.compare(step, kept.clone()).await;
            }
            return self.execute(step, kept, true).await;
        }
        // An earlier step may create this one's table, or set its role or search path.
        self.drain().await?;
        let failed = |error| during(step.name, &error);
        let fresh =
            Box::pin(session.client.prepare(step.sql)).await.map_err(explain).map_err(failed)?;
        if text::has_binary_results(&fresh) {
            session.keep(step.sql, &fresh);
            return self.execute(step, fresh, false).await;
        }
        step.check_args(fresh.params().len()).map_err(failed)?;
        let output = Box::pin(text::execute(&session.client, step, &fresh, self.budget)).await;
        self.answered.push(Rows::Text(output.map_err(failed)?));
        Ok(())
    }

    /// Sends the check that `kept` still has the right argument types. Parsing locks the tables, so
    /// they cannot change before the step runs.
    async fn compare(&mut self, step: &'a Step<'a>, kept: Statement) {
        let fresh = send(self.session.client.prepare(step.sql)).await;
        let compared = async move {
            match fresh.await {
                Ok(fresh) if fresh.params() == kept.params() => Ok(None),
                // The driver looks a new type up behind the step, which may have failed by then.
                Err(e) if e.code() != Some(&SqlState::IN_FAILED_SQL_TRANSACTION) => {
                    Err(during(step.name, &explain(e)).into())
                }
                _ => Err(Failure::Outdated),
            }
        };
        self.sent.push_back(compared.boxed());
    }

    async fn execute(
        &mut self,
        step: &'a Step<'a>,
        statement: Statement,
        was_kept: bool,
    ) -> Result<(), Failure> {
        let failed = |error| Failure::Error(during(step.name, &error));
        step.check_args(statement.params().len()).map_err(failed)?;
        let (client, budget) = (&self.session.client, self.budget);
        let args: Vec<Value> = step.args.iter().map(|arg| Value::Text(arg)).collect();
        let stream = send(async move { client.query_raw(&statement, args).await }).await;
        let rows = async move {
            let stream = stream.await.map_err(|error| {
                let gone = error.code() == Some(&SqlState::INVALID_SQL_STATEMENT_NAME);
                match was_kept && (gone || error.as_db_error().is_some_and(is_outdated)) {
                    true => Failure::Outdated,
                    false => failed(explain(error)),
                }
            })?;
            Ok(Some(Rows::Binary(text::collect(step, stream, budget).await.map_err(failed)?)))
        };
        self.sent.push_back(rows.boxed());
        Ok(())
    }

    /// Waits for the replies to all that has been sent, and stops at the first failure.
    pub(super) async fn drain(&mut self) -> Result<(), Failure> {
        while let Some(rows) = self.sent.try_next().await? {
            self.answered.extend(rows);
        }
        Ok(())
    }

    /// The steps' outputs, once all are answered.
    pub(super) async fn outputs(self, steps: &[Step<'_>]) -> Result<Vec<Output>, Error> {
        let mut outputs = Vec::with_capacity(steps.len());
        for (step, rows) in steps.iter().zip(self.answered) {
            outputs.push(match rows {
                Rows::Text(output) => output,
                Rows::Binary(rows) => {
                    let rendered = text::render(&self.session.client, &rows).await;
                    rendered.map_err(|error| during(step.name, &error))?
                }
            });
        }
        Ok(outputs)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Error {
        match failure {
            Failure::Error(error) => error,
            Failure::Outdated => {
                Error::new(CauseKind::Conflict, "the schema changed under its statements")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn comments_do_not_hide_the_first_word() {
        for (sql, word) in [
            ("/* a /* nested */ SELECT */ -- é\r ( commit", "COMMIT"),
            ("-- x /*\nupdate t", "UPDATE"),
            ("/*é*/select/**/1", "SELECT"),
            ("/* SELECT", ""),
            ("*/ SELECT", ""),
        ] {
            assert_eq!(super::first_word(sql), word, "{sql}");
        }
    }
}
