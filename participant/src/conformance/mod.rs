//! A test kit that checks whether a [`Resource`] fulfils the trait's duties. It needs no cluster.
//!
//! Call [`check`] from a test, with a way to write a value in a branch and to read it back:
//!
//! ```no_run
//! use assent_participant::{Store, conformance};
//!
//! # #[tokio::main] async fn main() {
//! conformance::check::<Store>(
//!     || (),
//!     async |work, key, value| Ok(work.run("put", [key, value]).await.map(drop)?),
//!     async |work, key| Ok(work.run("get", [key]).await?.value().map(<[u8]>::to_vec)),
//! )
//! .await
//! .unwrap();
//! # }
//! ```
//!
//! The kit simulates a crash by dropping the resource and opening it again. It therefore cannot
//! detect a missing `fsync`, a wrong no vote after a broken connection, or a race between replicas.

mod checks;
mod fixture;
#[cfg(test)]
mod tests;

use std::fmt;
use std::time::Duration;

use self::fixture::Fixture;
use crate::{BoxError, Resource};

/// How long one call may take, and how long the kit retries a step.
const TIME_LIMIT: Duration = Duration::from_secs(20);

/// Runs every check on `R`, and returns a report of all those that fail.
///
/// - `config` is called for each [`open`](Resource::open), and must lead to the same data each time.
///   [`Setup::data_dir`](crate::Setup::data_dir) is a temporary folder.
/// - `write(work, key, value)` sets a key in a branch, whether or not it exists.
/// - `read(work, key)` returns the key's value as that branch sees it, or `None` if it has none.
///
/// Keys and values have at most 32 ASCII letters, digits and `-`. The kit uses new keys and
/// participant names each time, and does not delete what it commits, so use a scratch database.
pub async fn check<R: Resource>(
    config: impl Fn() -> R::Config,
    write: impl AsyncFn(&mut R::Work, &str, &str) -> Result<(), BoxError>,
    read: impl AsyncFn(&mut R::Work, &str) -> Result<Option<Vec<u8>>, BoxError>,
) -> Result<(), Report> {
    let subject = Closures { config, write, read, resource: std::marker::PhantomData::<R> };
    run(&subject, checks::ALL, TIME_LIMIT).await
}

async fn run(
    subject: &impl Subject,
    checks: &[checks::Check],
    time_limit: Duration,
) -> Result<(), Report> {
    let mut failures = Vec::new();
    for check in checks {
        let found = match Fixture::new(subject, time_limit) {
            Ok(fixture) => fixture.run(*check).await,
            Err(found) => Err(found),
        };
        if let Err(found) = found {
            failures.push(Failure { duty: check.duty(), found });
        }
    }
    if failures.is_empty() { Ok(()) } else { Err(Report { failures }) }
}

/// The type of resource under test, with the means to open it, write to it and read from it.
trait Subject {
    type Resource: Resource;

    fn config(&self) -> <Self::Resource as Resource>::Config;
    async fn write(&self, work: &mut Work<Self>, key: &str, value: &str) -> Result<(), BoxError>;
    async fn read(&self, work: &mut Work<Self>, key: &str) -> Result<Option<Vec<u8>>, BoxError>;
}

type Work<S> = <<S as Subject>::Resource as Resource>::Work;

/// A [`Subject`] made of the arguments of [`check`].
struct Closures<R, C, W, G> {
    config: C,
    write: W,
    read: G,
    resource: std::marker::PhantomData<R>,
}

impl<R, C, W, G> Subject for Closures<R, C, W, G>
where
    R: Resource,
    C: Fn() -> R::Config,
    W: AsyncFn(&mut R::Work, &str, &str) -> Result<(), BoxError>,
    G: AsyncFn(&mut R::Work, &str) -> Result<Option<Vec<u8>>, BoxError>,
{
    type Resource = R;

    fn config(&self) -> R::Config {
        (self.config)()
    }

    async fn write(&self, work: &mut R::Work, key: &str, value: &str) -> Result<(), BoxError> {
        (self.write)(work, key, value).await
    }

    async fn read(&self, work: &mut R::Work, key: &str) -> Result<Option<Vec<u8>>, BoxError> {
        (self.read)(work, key).await
    }
}

/// The duties that a resource does not fulfil. Its `Debug` output is the same readable text as its
/// `Display` output, so `unwrap` prints it well.
#[derive(Clone)]
#[non_exhaustive]
pub struct Report {
    /// The checks that failed.
    pub failures: Vec<Failure>,
}

/// One check that failed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// What the resource must do.
    pub duty: &'static str,
    /// What the resource did instead.
    pub found: String,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the resource fails {} of {} checks:", self.failures.len(), checks::ALL.len())?;
        for Failure { duty, found } in &self.failures {
            write!(f, "\n- {duty}\n  But {found}.")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Report {}
