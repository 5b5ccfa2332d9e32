//! One connection to MariaDB or MySQL.
//!
//! The protocol does not number its replies. If a call is dropped before its reply has been read,
//! the driver hands that reply to the next call, and every later one is off by one. So every call
//! goes through a [`Guard`], which refuses all further use of a connection whose last call did not
//! end in good order.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use mysql_async::prelude::{FromRow, Queryable};
use mysql_async::{Conn, DriverError, Row};

use super::error::{describe, leaves_connection_usable, wrap};
use crate::Error;
use crate::sql::Task;
use crate::sql::connections::Closer;
use crate::sql::pool::Connection;

pub(super) fn random() -> Result<u64, Error> {
    getrandom::u64().map_err(|error| Error::unavailable(format!("no random numbers: {error}")))
}

/// Stands between a connection and every call on it.
#[derive(Default)]
pub(super) struct Guard {
    pub(super) closer: Closer,
    /// A call has begun, and has not ended in good order.
    unfinished: bool,
}

impl Guard {
    /// Runs a call of the driver, which must read its reply to the end.
    pub(super) async fn call<T>(
        &mut self,
        call: impl Future<Output = mysql_async::Result<T>>,
    ) -> mysql_async::Result<T> {
        if std::mem::replace(&mut self.unfinished, true) {
            self.closer.close(Error::rejected("a statement in the branch was cancelled"));
        }
        let result = tokio::select! {
            biased;
            Some(reason) = self.closer.closed() => Err(wrap(reason)),
            result = AssertUnwindSafe(call).catch_unwind() => result.unwrap_or_else(|_| {
                Err(wrap(Error::invalid("the database's driver has failed on the server's answer")))
            }),
        };
        match &result {
            Err(error) if !leaves_connection_usable(error) => self.closer.close(describe(error)),
            _ => self.unfinished = false,
        }
        result
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if self.unfinished {
            self.closer.close(Error::unavailable("a call to the database was cancelled"));
        }
    }
}

/// Converts a row, where the driver's own conversion would panic.
pub(super) fn convert<T: FromRow>(row: Row) -> mysql_async::Result<T> {
    T::from_row_opt(row).map_err(|error| DriverError::FromRow { row: error.0 }.into())
}

/// What is known of the server at the other end of a connection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Facts {
    /// Tells the server from its replicas.
    pub(super) identity: String,
    pub(super) mariadb: bool,
    /// The variable that has the session's isolation level.
    pub(super) isolation: &'static str,
    /// What the names of semi-synchronous replication begin with, if the server has it.
    pub(super) semi_sync: Option<&'static str>,
    /// Whether the server runs SQL of its own on each new session.
    pub(super) init_connect: bool,
}

/// What a reset of the session does not put back.
pub(super) type Login = (Option<String>, Option<String>);

pub(super) struct Session {
    pub(super) conn: Conn,
    pub(super) guard: Guard,
    /// The server's number for the connection.
    pub(super) id: u64,
    /// Names a lock that the session holds for as long as it lives. Unlike a connection's id, it
    /// is not given out again after the server restarts.
    pub(super) token: u64,
    pub(super) facts: Facts,
    /// The database and the role that the session began with.
    pub(super) login: Login,
    /// Whether plain reads take locks, which must then last until the outcome.
    pub(super) serializable: bool,
    pub(super) _tunnel: Option<Task>,
}

impl Session {
    pub(super) async fn run(&mut self, sql: &str) -> mysql_async::Result<()> {
        self.guard.call(self.conn.query_drop(sql)).await
    }

    /// Runs one or more statements, and returns the rows of them all.
    pub(super) async fn rows<T: FromRow>(&mut self, sql: &str) -> mysql_async::Result<Vec<T>> {
        let conn = &mut self.conn;
        let all = async {
            let (mut result, mut rows) = (conn.query_iter(sql).await?, Vec::<Row>::new());
            while !result.is_empty() {
                rows.extend(result.collect::<Row>().await?);
            }
            result.drop_result().await.map(|()| rows)
        };
        self.guard.call(all).await?.into_iter().map(convert).collect()
    }

    pub(super) async fn first<T: FromRow>(&mut self, sql: &str) -> mysql_async::Result<Option<T>> {
        Ok(self.rows(sql).await?.into_iter().next())
    }

    /// The statement that takes the lock which the token names.
    pub(super) fn take_token(&self) -> String {
        format!("DO GET_LOCK('assent-{}', 0)", self.token)
    }

    /// The id of the connection that has this token, if it is still there.
    pub(super) async fn find(&mut self, token: u64) -> Result<Option<u64>, Error> {
        Ok(self.first(&format!("SELECT IS_USED_LOCK('assent-{token}')")).await?.flatten())
    }
}

impl Connection for Session {
    fn is_closed(&self) -> bool {
        self.guard.unfinished || self.guard.closer.reason().is_some()
    }
}
