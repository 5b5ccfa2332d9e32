//! Runs a client's statements in a branch, in as few round trips as possible.
//!
//! The server parses and plans each statement anew, as it does for `psql`. A statement that stayed
//! prepared would keep the argument types of an old schema, the value that `'now'` had the first
//! time, and a table that a new one hides in the search path. A connection remembers only each
//! statement's [`Shape`], which is enough to send all the steps without waiting for replies.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use futures_util::future::{BoxFuture, maybe_done};
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, TryStreamExt};
use tokio_postgres::error::DbError;
use tokio_postgres::types::Type;
use tokio_postgres::{Column, Row, RowStream};

use super::error::explain;
use super::session::{Session, remember};
use super::text::{self, Value};
use crate::sql::{Budget, Step, during, lock};
use crate::{CauseKind, Error, Output};

/// The server's routine that refuses to send a type in binary.
const NO_BINARY_FORM: &str = "getTypeBinaryOutputInfo";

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

/// Sends a request now, and returns a future for its reply. Polling a call of the driver once is
/// what queues its request, so requests go out in the order of the calls of this function.
pub(super) async fn send<F: Future>(call: F) -> impl Future<Output = F::Output> {
    let mut call = Box::pin(maybe_done(call));
    poll_fn(|cx| Poll::Ready(call.poll_unpin(cx).is_ready())).await;
    async move {
        call.as_mut().await;
        Pin::as_mut(&mut call).take_output().expect("the call has just finished")
    }
}

/// Why a pipeline of steps failed.
pub(super) enum Failure {
    /// A statement's remembered [`Shape`] is out of date: it now returns a type that cannot be read
    /// in binary. The steps can run again after a rollback.
    Outdated,
    Error(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Error(error)
    }
}

/// What the server said about a statement when it last described it. Only a statement whose results
/// can all be read in binary has a shape.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    arguments: usize,
    /// Whether its results can be turned into text without asking the server.
    plain: bool,
}

/// A step and its rows, or `None` for SQL of Assent's own.
type Reply<'a> = Option<(&'a Step<'a>, Vec<Row>)>;

/// Sends a branch's statements without waiting for each reply, and collects their outputs in order.
pub(super) struct Pipeline<'a> {
    session: &'a Session,
    budget: &'a Budget,
    sent: FuturesOrdered<BoxFuture<'a, Result<Reply<'a>, Failure>>>,
    outputs: Vec<Output>,
}

impl<'a> Pipeline<'a> {
    pub(super) fn new(session: &'a Session, budget: &'a Budget) -> Self {
        Pipeline { session, budget, sent: FuturesOrdered::new(), outputs: Vec::new() }
    }

    /// Sends SQL of Assent's own that returns nothing.
    pub(super) async fn own(&mut self, sql: &'a str) {
        let reply = send(self.session.execute(sql)).await;
        self.sent.push_back(async { Ok(reply.await.map(|()| None)?) }.boxed());
    }

    /// Sends one step. It waits for earlier replies only if the statement must be described first.
    pub(super) async fn step(&mut self, step: &'a Step<'a>) -> Result<(), Failure> {
        let (session, client) = (self.session, &self.session.client);
        let failed = |error| during(step.name, &error);
        let args = || step.args.iter().map(|arg| Value::Text(arg));
        // These arguments mean the same whether or not their type is `bytea`. For any other
        // argument the type matters, so the statement must be described first.
        let same_as_bytes =
            |arg: &Vec<u8>| str::from_utf8(arg).is_ok_and(|t| !t.contains(['\\', '\0']));
        let known = lock(&session.shapes).get(step.sql).copied();
        let shape = match known.filter(|_| step.args.iter().all(same_as_bytes)) {
            Some(shape) => {
                step.check_args(shape.arguments).map_err(failed)?;
                let args: Vec<_> = args().map(|arg| (arg, Type::UNKNOWN)).collect();
                self.receive(step, client.query_typed_raw(step.sql, args)).await;
                shape
            }
            None => {
                // An earlier step may create this one's table, or set its role or search path.
                self.drain().await?;
                let statement =
                    Box::pin(client.prepare(step.sql)).await.map_err(explain).map_err(failed)?;
                step.check_args(statement.params().len()).map_err(failed)?;
                let types = || statement.columns().iter().map(Column::type_);
                if !types().all(text::round_trips) {
                    let output =
                        Box::pin(text::execute(client, step, &statement, self.budget)).await;
                    self.outputs.push(output.map_err(failed)?);
                    return Ok(());
                }
                let shape =
                    Shape { arguments: step.args.len(), plain: types().all(text::is_plain) };
                remember(&session.shapes, step.sql, shape);
                let args: Vec<_> = args().collect();
                self.receive(step, async move { client.query_raw(&statement, args).await }).await;
                shape
            }
        };
        // The server must format these results before the next step runs, because that step may
        // change the format, for example by setting the time zone.
        if shape.plain { Ok(()) } else { self.drain().await }
    }

    /// Sends `call`, which runs `step`, and queues the future that receives its rows.
    async fn receive(
        &mut self,
        step: &'a Step<'a>,
        call: impl Future<Output = Result<RowStream, tokio_postgres::Error>> + Send + 'a,
    ) {
        let stream = send(call).await;
        let budget = self.budget;
        let reply = async move {
            let rows = async { text::collect(step, stream.await?, budget).await };
            match rows.await {
                Ok(Ok(rows))
                    if rows
                        .iter()
                        .take(1)
                        .flat_map(Row::columns)
                        .all(|c| text::round_trips(c.type_())) =>
                {
                    Ok(Some((step, rows)))
                }
                Ok(Ok(_)) => Err(Failure::Outdated),
                Err(e) if e.as_db_error().and_then(DbError::routine) == Some(NO_BINARY_FORM) => {
                    Err(Failure::Outdated)
                }
                Ok(Err(error)) => Err(during(step.name, &error).into()),
                Err(error) => Err(during(step.name, &explain(error)).into()),
            }
        };
        self.sent.push_back(reply.boxed());
    }

    /// Waits for the replies to all that has been sent, and stops at the first failure.
    async fn drain(&mut self) -> Result<(), Failure> {
        let replies: Vec<Reply> = (&mut self.sent).try_collect().await?;
        for (step, rows) in replies.into_iter().flatten() {
            let output = text::render(&self.session.client, &rows).await;
            self.outputs.push(output.map_err(|error| during(step.name, &error))?);
        }
        Ok(())
    }

    /// Waits for the remaining replies, and returns the outputs of all steps.
    pub(super) async fn outputs(mut self) -> Result<Vec<Output>, Failure> {
        self.drain().await.map(|()| self.outputs)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Error {
        match failure {
            Failure::Error(error) => error,
            Failure::Outdated => Error::new(
                CauseKind::Conflict,
                "the schema changed under its statements: retry the transaction",
            ),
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
