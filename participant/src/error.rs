//! The error type that participants and resources share.

use assent_core::CauseKind;

/// The message for a call that reaches a participant after it has stopped.
pub(crate) const STOPPED: &str = "the participant has stopped: start it again before you retry";

/// The advice that ends each report of a damaged branch.
pub(crate) const REPAIR: &str = "Repair the data, then run `assent clear` on the transaction";

/// A boxed error of any type. The closures that this crate takes return it, so that `?` works on a
/// SQL driver's errors.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Formats an error together with its causes, because some drivers' own text is only "db error".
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
    /// Creates an error of the given kind.
    pub fn new(kind: CauseKind, message: impl Into<String>) -> Error {
        Error { kind, message: message.into(), fatal: false }
    }

    /// Creates an error for work that violates a guard or a constraint.
    pub fn rejected(message: impl Into<String>) -> Error {
        Error::new(CauseKind::Rejected, message)
    }

    /// Creates an error for malformed work or a malformed setting.
    pub fn invalid(message: impl Into<String>) -> Error {
        Error::new(CauseKind::Invalid, message)
    }

    /// Creates an error for something that is down or busy, so that a retry may succeed.
    pub fn unavailable(message: impl Into<String>) -> Error {
        Error::new(CauseKind::Unavailable, message)
    }

    /// Creates an error that stops the participant. Use it when the resource can no longer keep its
    /// promises, for example after a failed sync.
    pub fn fatal(message: impl Into<String>) -> Error {
        Error { fatal: true, ..Error::unavailable(message) }
    }

    /// The kind of error, from which a program can decide whether to retry.
    pub fn kind(&self) -> CauseKind {
        self.kind
    }

    /// Converts an error from a service's closure. An [`Error`] or a SQL driver's error keeps its
    /// kind, and any other counts as rejected.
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

    /// Converts the error of a node that cannot start or cannot continue.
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
            // In gRPC, ABORTED means "start the transaction again". UNAVAILABLE would make proxies
            // repeat this one call, which is useless once the transaction must abort.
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
