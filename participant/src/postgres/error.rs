//! Converts PostgreSQL's errors into Assent's. An error gets a kind that clients retry only if it
//! is known to be temporary. The codes are those of the manual's appendix "PostgreSQL Error Codes".

use std::io;

use assent_cluster::text::root_cause;
use tokio_postgres::error::{DbError, Severity, SqlState};

use crate::sql::tls;
use crate::{CauseKind, Error};

/// Chooses the error's kind from its SQLSTATE, and includes the SQLSTATE in the text.
impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Error {
        explain(error)
    }
}

/// What an error from the server has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Statement,
    Session,
}

/// Converts the driver's error into one with a kind and a readable message.
pub(super) fn explain(error: tokio_postgres::Error) -> Error {
    if let Some(db) = error.as_db_error() {
        let scope = match db.parsed_severity() {
            Some(Severity::Error) => Scope::Statement,
            _ => Scope::Session,
        };
        let kind = match db.routine() {
            _ if is_outdated(db) => CauseKind::Conflict,
            // This is a RAISE in PL/pgSQL, which is a rejection unless its code says otherwise.
            Some("exec_stmt_raise") => {
                kind_of(db.code().code(), Scope::Statement).unwrap_or(CauseKind::Rejected)
            }
            _ => kind_of(db.code().code(), scope).unwrap_or(CauseKind::Invalid),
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
    // The driver distinguishes these cases only by their text. Matching on text is fragile, so it
    // chooses only the advice and never the kind.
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

/// Returns the kind for a SQLSTATE, or `None` if the code is not one that is listed here.
fn kind_of(code: &str, scope: Scope) -> Option<CauseKind> {
    Some(match (code.get(..2)?, code) {
        // Violated constraints and check options, and errors that a procedure raises.
        (_, "40002") | ("23" | "27" | "44" | "45" | "P0", _) => CauseKind::Rejected,
        // Serialization failures and deadlocks; a lock or an object in use; an old snapshot.
        ("40", _) | (_, "55P03" | "55006" | "72000") => CauseKind::Conflict,
        // A cancelled statement, and the limits on a transaction's idle time and total time.
        (_, "57014" | "25P03" | "25P04") => CauseKind::Timeout,
        // 53400 is a limit such as `temp_file_limit`, and 08P01 a malformed message. But PgBouncer
        // uses 08P01 whenever it ends a session, and that is temporary.
        (_, "53400") => CauseKind::Invalid,
        (_, "08P01") if scope == Scope::Statement => CauseKind::Invalid,
        // Connections, resources, an operator's action, and a failed read or write.
        ("08" | "53" | "57", _) | (_, "58030") => CauseKind::Unavailable,
        ("0A" | "21" | "22" | "25" | "26" | "28" | "2D" | "34" | "3D" | "3F" | "42" | "54", _) => {
            CauseKind::Invalid
        }
        _ => return None,
    })
}
