//! Converts the errors of MariaDB and MySQL into Assent's. An error gets a kind that clients retry
//! only if it is known to be temporary. Most errors have the general SQLSTATE HY000, so they are
//! told apart by their numbers in the two servers' error references.

use std::io;

use assent_cluster::text::root_cause;
use mysql_async::{DriverError, IoError, ServerError};
use mysql_common::proto::codec::error::PacketCodecError;

use crate::{CauseKind, Error};

pub(super) const UNKNOWN_THREAD: u16 = 1094;
pub(super) const NO_SUCH_TABLE: u16 = 1146;
pub(super) const LOCK_WAIT_TIMEOUT: u16 = 1205;
pub(super) const UNKNOWN_XID: u16 = 1397;
/// The server has rolled the branch back by itself, as MariaDB does with one that changed nothing.
pub(super) const ROLLED_BACK: u16 = 1402;
pub(super) const READ_ONLY_TRANSACTION: u16 = 1792;
/// MySQL's answer to NOWAIT. MariaDB's is a lock wait timeout.
pub(super) const LOCK_NOWAIT: u16 = 3572;

/// Returns the server's error number, if the error came from the server.
pub(super) fn code(error: &mysql_async::Error) -> Option<u16> {
    match error {
        mysql_async::Error::Server(error) => Some(error.code),
        _ => None,
    }
}

/// Whether the error leaves the connection in step with the server, and with no KILL pending.
pub(super) fn leaves_connection_usable(error: &mysql_async::Error) -> bool {
    let mysql_async::Error::Server(error) = error else { return false };
    !matches!(kind_of(error), CauseKind::Timeout | CauseKind::Unavailable)
}

fn kind_of(error: &ServerError) -> CauseKind {
    match error.code {
        // A SIGNAL with the usual SQLSTATE, whatever error number it chose.
        _ if error.state.starts_with("45") => CauseKind::Rejected,
        // A SIGNAL with the usual number, a view's CHECK OPTION, and MySQL's CHECK constraint.
        1644 | 1369 | 3819 if !error.state.starts_with("40") => CauseKind::Rejected,
        // Waits for locks, deadlocks, a row that changed after the snapshot, a table that changed
        // under the statement, and a conflict in group replication.
        LOCK_WAIT_TIMEOUT | LOCK_NOWAIT | 1213 | 1614 | 3058 | 1020 | 1412 | 1615 | 3101 => {
            CauseKind::Conflict
        }
        // A limit on the time of a statement, of a branch, and of an idle session.
        1969 | 3024 | 1613 | 4031 => CauseKind::Timeout,
        // Too many connections, threads, prepared statements or transactions.
        1040 | 1135 | 1203 | 1226 | 1461 | 1637 => CauseKind::Unavailable,
        // No memory, no disk space, and a full table.
        1021 | 1037 | 1041 | 1114 => CauseKind::Unavailable,
        // A server that is read-only, offline, not ready or shutting down.
        1290 | 1836 | 3032 | 1047 | 1053 => CauseKind::Unavailable,
        // KILL, and a connection that failed on the server's side.
        1317 | 1927 | 3169 | 1152 | 1154..=1161 | 1184 => CauseKind::Unavailable,
        ROLLED_BACK => CauseKind::Unavailable,
        // An ambiguous column, which has the SQLSTATE of a broken constraint.
        1052 => CauseKind::Invalid,
        _ if error.state.starts_with("23") => CauseKind::Rejected,
        _ if error.state.starts_with("40") => CauseKind::Conflict,
        _ => CauseKind::Invalid,
    }
}

fn is_too_large(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(PacketCodecError::PacketTooLarge))
}

/// Converts the driver's error into one with a kind and a readable message.
pub(super) fn describe(error: &mysql_async::Error) -> Error {
    let lost =
        || Error::unavailable(format!("no connection to the database: {}", root_cause(error)));
    match error {
        mysql_async::Error::Server(server) => {
            let ServerError { code, message, state } = server;
            Error::new(kind_of(server), format!("{message} (error {code}, SQLSTATE {state})"))
        }
        mysql_async::Error::Other(other) => {
            other.downcast_ref().cloned().unwrap_or_else(|| Error::invalid(root_cause(error)))
        }
        mysql_async::Error::Driver(DriverError::UnknownAuthPlugin { name }) => {
            Error::invalid(format!(
                "the account logs in with the plugin {name}, which Assent lacks: give it \
             caching_sha2_password, mysql_native_password or ed25519"
            ))
        }
        mysql_async::Error::Driver(DriverError::ConnectionClosed) => lost(),
        mysql_async::Error::Io(IoError::Io(io)) if is_too_large(io) => Error::invalid(
            "an argument or a row is larger than the server's max_allowed_packet: raise that \
             setting, or use smaller values",
        ),
        // The driver also reports a packet that it cannot encode or parse as an I/O error.
        mysql_async::Error::Io(IoError::Io(io)) if io.kind() != io::ErrorKind::InvalidData => {
            lost()
        }
        _ => Error::invalid(root_cause(error)),
    }
}

/// Chooses the error's kind from its number, and includes the SQLSTATE in the text.
impl From<mysql_async::Error> for Error {
    fn from(error: mysql_async::Error) -> Error {
        describe(&error)
    }
}

/// Wraps Assent's own error for a caller that expects the driver's type. [`describe`] unwraps it.
pub(super) fn wrap(error: Error) -> mysql_async::Error {
    mysql_async::Error::Other(Box::new(error))
}
