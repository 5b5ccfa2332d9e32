//! The one error type of participants and resources.

use assent_core::CauseKind;

/// Any error, so that `?` works on a driver's in the closures that this crate takes.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// An error with its causes, since some drivers' own text is only "db error".
pub(crate) fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).take(8) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// What went wrong in a participant or its resource. When it aborts a transaction, the client is
/// shown its kind and text.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: CauseKind,
    message: String,
    fatal: bool,
}

impl Error {
    /// An error of this kind.
    pub fn new(kind: CauseKind, message: impl Into<String>) -> Error {
        Error { kind, message: message.into(), fatal: false }
    }

    /// The work breaks a guard or a constraint.
    pub fn rejected(message: impl Into<String>) -> Error {
        Error::new(CauseKind::Rejected, message)
    }

    /// The work, or a setting, is malformed.
    pub fn invalid(message: impl Into<String>) -> Error {
        Error::new(CauseKind::Invalid, message)
    }

    /// Something is down or busy, and may be back later.
    pub fn unavailable(message: impl Into<String>) -> Error {
        Error::new(CauseKind::Unavailable, message)
    }

    /// The resource can no longer keep its promises, as after a failed sync. The participant stops.
    pub fn fatal(message: impl Into<String>) -> Error {
        Error { fatal: true, ..Error::unavailable(message) }
    }

    /// The reason, for programs.
    pub fn kind(&self) -> CauseKind {
        self.kind
    }

    pub(crate) fn from_any(error: BoxError) -> Error {
        #[cfg(feature = "postgres")]
        let error = convert::<tokio_postgres::Error>(error);
        #[cfg(feature = "mysql")]
        let error = convert::<mysql_async::Error>(error);
        error.downcast().map_or_else(|other| Error::rejected(describe(&*other)), |own| *own)
    }

    pub(crate) fn is_fatal(&self) -> bool {
        self.fatal
    }

    /// A node that cannot start or go on.
    pub(crate) fn stopped(error: assent_runtime::Error) -> Error {
        Error::fatal(error.0)
    }
}

impl From<crate::header::BadHeader> for Error {
    fn from(error: crate::header::BadHeader) -> Error {
        Error::invalid(error.to_string())
    }
}

#[cfg(feature = "tonic")]
impl From<Error> for tonic::Status {
    fn from(error: Error) -> tonic::Status {
        let code = match error.kind {
            CauseKind::Rejected => tonic::Code::FailedPrecondition,
            CauseKind::Invalid => tonic::Code::InvalidArgument,
            // gRPC's word for "start the transaction again". Proxies repeat a call that was
            // UNAVAILABLE, which is of no use in a transaction that is doomed.
            _ => tonic::Code::Aborted,
        };
        tonic::Status::new(code, error.message)
    }
}

/// Turns a driver's error into an [`Error`], and leaves any other as it is.
#[cfg(any(feature = "mysql", feature = "postgres"))]
fn convert<E: std::error::Error + Into<Error> + 'static>(error: BoxError) -> BoxError {
    error.downcast::<E>().map_or_else(|other| other, |driver| Box::new((*driver).into()))
}
