//! Checks that a [`Resource`] keeps the trait's duties. It needs no cluster.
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
//! The kit stands in for a crash by dropping the resource and opening it again. That cannot show a
//! missing `fsync`, a `no` after a broken connection, or a race between replicas.

mod bench;
mod checks;
#[cfg(test)]
mod tests;

use std::fmt;
use std::time::Duration;

use self::bench::Bench;
use crate::{BoxError, Resource};

/// How long one call may take, and how long the kit waits for something to come true.
const PATIENCE: Duration = Duration::from_secs(20);

/// Runs every check on `R`, and reports all that fail.
///
/// - `config` is called for each [`open`](Resource::open), and must lead to the same data each time.
///   [`Setup::data_dir`](crate::Setup::data_dir) is a temporary folder.
/// - `write(work, key, value)` sets a key in a branch, whether or not it exists.
/// - `read(work, key)` returns its value as that branch sees it, or `None` if it has none.
///
/// Keys and values are at most 32 ASCII letters, digits and `-`. Keys and participant names are new
/// in each run, and what was committed stays behind, so use a scratch database.
pub async fn check<R: Resource>(
    config: impl Fn() -> R::Config,
    write: impl AsyncFn(&mut R::Work, &str, &str) -> Result<(), BoxError>,
    read: impl AsyncFn(&mut R::Work, &str) -> Result<Option<Vec<u8>>, BoxError>,
) -> Result<(), Report> {
    let subject = Closures { config, write, read, resource: std::marker::PhantomData::<R> };
    run(&subject, checks::ALL, PATIENCE).await
}

async fn run(
    subject: &impl Subject,
    checks: &[checks::Check],
    patience: Duration,
) -> Result<(), Report> {
    let mut failures = Vec::new();
    for check in checks {
        let found = match Bench::new(subject, patience) {
            Ok(bench) => bench.run(*check).await,
            Err(found) => Err(found),
        };
        if let Err(found) = found {
            failures.push(Failure { duty: check.duty(), found });
        }
    }
    if failures.is_empty() { Ok(()) } else { Err(Report { failures }) }
}

/// The resource under test, and how to use it.
trait Subject {
    type Resource: Resource;

    fn config(&self) -> <Self::Resource as Resource>::Config;
    async fn write(&self, work: &mut Work<Self>, key: &str, value: &str) -> Result<(), BoxError>;
    async fn read(&self, work: &mut Work<Self>, key: &str) -> Result<Option<Vec<u8>>, BoxError>;
}

type Work<S> = <<S as Subject>::Resource as Resource>::Work;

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

/// The duties that a resource does not keep. `unwrap` and `?` print it in words.
#[derive(Clone)]
#[non_exhaustive]
pub struct Report {
    /// One for each check that failed.
    pub failures: Vec<Failure>,
}

/// One check that failed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// What the resource must do.
    pub duty: &'static str,
    /// What it did.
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
