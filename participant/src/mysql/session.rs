//! One connection to MariaDB or MySQL.
//!
//! The protocol does not match replies to requests. If a call is dropped before its reply has been
//! read, the driver hands that reply to the next call, and every later reply is off by one. So
//! every call goes through a [`Guard`], which refuses all further use of a connection whose last
//! call did not end cleanly.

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

/// Wraps every call on one connection, and closes the connection if a call was cut short.
#[derive(Default)]
pub(super) struct Guard {
    pub(super) closer: Closer,
    /// Whether a call has begun and has not ended cleanly.
    unfinished: bool,
}

impl Guard {
    /// Runs a call of the driver, which must read its reply to the end. The call is abandoned if
    /// the connection is closed meanwhile, and a panic in the driver becomes an error.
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

/// Converts a row, and returns an error where the driver's own conversion would panic.
pub(super) fn convert<T: FromRow>(row: Row) -> mysql_async::Result<T> {
    T::from_row_opt(row).map_err(|error| DriverError::FromRow { row: error.0 }.into())
}

/// What is known of the server at the other end of a connection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Facts {
    /// Text that tells the server from its database replicas.
    pub(super) identity: String,
    pub(super) mariadb: bool,
    /// The name of the variable that holds the session's isolation level.
    pub(super) isolation: &'static str,
    /// The prefix of the variables for semi-synchronous replication, if the server supports it.
    pub(super) semi_sync: Option<&'static str>,
    /// Whether the server runs SQL of its own on each new session.
    pub(super) init_connect: bool,
}

/// The parts of a session's state that a reset does not restore.
#[derive(Default, PartialEq, Eq)]
pub(super) struct Login {
    pub(super) database: Option<String>,
    pub(super) role: Option<String>,
}

/// One connection, with what is known of its session and its server.
pub(super) struct Session {
    pub(super) conn: Conn,
    pub(super) guard: Guard,
    /// The server's number for the connection.
    pub(super) id: u64,
    /// A random number in the name of a lock that the session holds for as long as it lives. Other
    /// sessions find this one by it. Unlike a connection's id, it is not reused after a restart.
    pub(super) token: u64,
    pub(super) facts: Facts,
    /// The database and the role that the session began with.
    pub(super) login: Login,
    /// Whether plain reads take locks, which must then last until the outcome.
    pub(super) serializable: bool,
    /// The task that carries the connection's bytes over TLS, if it uses TLS.
    pub(super) _tunnel: Option<Task>,
}

impl Session {
    /// Runs one or more statements, and discards their rows.
    pub(super) async fn run(&mut self, sql: &str) -> mysql_async::Result<()> {
        self.guard.call(self.conn.query_drop(sql)).await
    }

    /// Runs one or more statements, and returns the rows of them all.
    pub(super) async fn rows<T: FromRow>(&mut self, sql: &str) -> mysql_async::Result<Vec<T>> {
        let conn = &mut self.conn;
        let all = async {
            let mut result = conn.query_iter(sql).await?;
            let mut rows = Vec::<Row>::new();
            while !result.is_empty() {
                rows.extend(result.collect::<Row>().await?);
            }
            result.drop_result().await.map(|()| rows)
        };
        self.guard.call(all).await?.into_iter().map(convert).collect()
    }

    /// Runs one or more statements, and returns the first of their rows.
    pub(super) async fn first<T: FromRow>(&mut self, sql: &str) -> mysql_async::Result<Option<T>> {
        Ok(self.rows(sql).await?.into_iter().next())
    }

    /// Returns the statement that takes the lock which the token names.
    pub(super) fn take_token(&self) -> String {
        format!("DO GET_LOCK('assent-{}', 0)", self.token)
    }

    /// Returns the id of the connection that has this token, if it still exists.
    pub(super) async fn find(&mut self, token: u64) -> Result<Option<u64>, Error> {
        Ok(self.first(&format!("SELECT IS_USED_LOCK('assent-{token}')")).await?.flatten())
    }
}

impl Connection for Session {
    fn is_closed(&self) -> bool {
        self.guard.unfinished || self.guard.closer.reason().is_some()
    }
}
