//! What PostgreSQL's errors mean for a transaction. Only those that are known to pass get a kind
//! that clients retry. The codes are those of the manual's appendix "PostgreSQL Error Codes".

use std::io;

use assent_cluster::text::root_cause;
use tokio_postgres::error::{DbError, Severity, SqlState};

use crate::sql::tls;
use crate::{CauseKind, Error};

/// Gives the error its kind, and its SQLSTATE in the text.
impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Error {
        explain(error)
    }
}

/// What the driver's error means for a transaction.
pub(super) fn explain(error: tokio_postgres::Error) -> Error {
    if let Some(db) = error.as_db_error() {
        let fatal = db.parsed_severity().is_none_or(|severity| severity != Severity::Error);
        let kind = match db.routine() {
            _ if is_outdated(db) => CauseKind::Conflict,
            Some("exec_stmt_raise") => {
                kind_of(db.code().code(), false).unwrap_or(CauseKind::Rejected)
            }
            _ => kind_of(db.code().code(), fatal).unwrap_or(CauseKind::Invalid),
        };
        let hint = db.hint().map(|hint| format!(" {hint}")).unwrap_or_default();
        return Error::new(kind, format!("{} (SQLSTATE {}){hint}", db.message(), db.code().code()));
    }
    if let Some(refusal) = tls::refusal(&error) {
        return refusal;
    }
    let cause = root_cause(&error);
    let io = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<io::Error>());
    // The driver also reports a message that it cannot encode or parse as an I/O error.
    let broken = |io: &io::Error| {
        !matches!(io.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData)
    };
    if error.is_closed() || io.is_some_and(broken) {
        return Error::unavailable(format!("no connection to PostgreSQL: {cause}"));
    }
    // The driver tells these apart only in words. The words choose the advice, never the kind.
    Error::invalid(match cause.as_str() {
        "server does not support TLS" => tls::NOT_OFFERED.to_owned(),
        "password missing" => "PostgreSQL wants a password: add it to the URL".to_owned(),
        _ => crate::error::describe(&error),
    })
}

/// Whether a prepared statement failed only because its tables have changed since it was prepared.
fn is_outdated(error: &DbError) -> bool {
    *error.code() == SqlState::FEATURE_NOT_SUPPORTED
        && error.routine() == Some("RevalidateCachedQuery")
}

/// The kind for a SQLSTATE of the server's own list. A `fatal` error has ended the session.
fn kind_of(code: &str, fatal: bool) -> Option<CauseKind> {
    Some(match (code.get(..2)?, code) {
        (_, "40002") | ("23" | "27" | "44" | "45" | "P0", _) => CauseKind::Rejected,
        // Serialization failures and deadlocks; a lock or an object in use; an old snapshot.
        ("40", _) | (_, "55P03" | "55006" | "72000") => CauseKind::Conflict,
        (_, "57014" | "25P03" | "25P04") => CauseKind::Timeout,
        // A limit such as `temp_file_limit`, and a malformed message. PgBouncer uses the second
        // code for everything that makes it end a session.
        (_, "53400") => CauseKind::Invalid,
        (_, "08P01") if !fatal => CauseKind::Invalid,
        // Connections, resources, an operator's action, and a failed read or write.
        ("08" | "53" | "57", _) | (_, "58030") => CauseKind::Unavailable,
        ("0A" | "21" | "22" | "25" | "26" | "28" | "2D" | "34" | "3D" | "3F" | "42" | "54", _) => {
            CauseKind::Invalid
        }
        _ => return None,
    })
}
