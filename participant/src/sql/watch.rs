//! The watcher: a task that monitors the server on a connection of its own.
//!
//! It checks that the server still answers and is still a primary, and closes every connection if
//! not. It also finds the branches that wait for locks, and interrupts those that must give way.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use assent_cluster::settings::Timeouts;
use tokio::time::{sleep, timeout};

use super::branches::{Activity, Branches, Snapshot};
use super::connections::Connections;
use super::deadlock::{Arbiter, Wait};
use super::{Task, lock};
use crate::Error;
use crate::warnings::Warnings;

/// How often the server is asked whether it is still fit for use.
const HEALTH_CHECK_PERIOD: Duration = Duration::from_secs(1);

/// How long a server may take to answer before the participant closes all its connections, unless
/// `timeouts.suspect` is longer. That aborts the branches under way, so the limit is generous.
pub(super) const SILENCE: Duration = Duration::from_secs(3);

/// What a resource shares with the task that watches its server.
#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) branches: Arc<Branches>,
    pub(crate) connections: Connections,
    pub(crate) warnings: Warnings,
    /// A message about the server's setting, if any, that could lose a prepared branch or a commit.
    unsafe_setting: Mutex<Option<&'static str>>,
}

impl Shared {
    /// Records whether the server now has a setting that could lose a prepared branch or a commit.
    pub(crate) fn set_unsafe_setting(&self, unsafe_setting: Option<&'static str>) {
        *lock(&self.unsafe_setting) = unsafe_setting;
    }

    /// Fails while the server has an unsafe setting. No branch may then begin, and no commit may be
    /// acknowledged. Prepared branches are still finished, because that frees their locks.
    pub(crate) fn require_durable(&self) -> Result<(), Error> {
        lock(&self.unsafe_setting).map_or(Ok(()), |fix| Err(Error::invalid(fix)))
    }
}

/// What the watcher needs from each kind of server.
pub(crate) trait Watched: Send + Sync + 'static {
    type Session: Send + Sync;

    fn shared(&self) -> &Shared;

    /// Opens the watcher's connection, allowing each host `limit`.
    fn connect_watcher(
        &self,
        limit: Duration,
    ) -> impl Future<Output = Result<Self::Session, Error>> + Send;

    /// Checks the server, and returns the reason if it must no longer be used. An `Err` means only
    /// that the check itself failed.
    fn why_unfit(
        &self,
        session: &mut Self::Session,
    ) -> impl Future<Output = Result<Option<Error>, Error>> + Send;

    /// Finds those of `suspects` that wait for a lock. `branches` has all of this process's
    /// branches.
    fn waits(
        &self,
        session: &mut Self::Session,
        suspects: &[Snapshot],
        branches: &[Snapshot],
    ) -> impl Future<Output = Result<Vec<Wait>, Error>> + Send;
}

struct Watcher<S: Watched> {
    server: Arc<S>,
    /// The watcher's connection. After a failure it is `None` until a health check opens another.
    session: Option<S::Session>,
    /// How long the server may take to answer.
    silence: Duration,
    next_check: Instant,
}

/// Starts the watcher, with `session` as its first connection. It runs until the task is dropped.
pub(crate) fn start<S: Watched>(
    server: Arc<S>,
    session: S::Session,
    pool_size: usize,
    timeouts: &Timeouts,
) -> Task {
    let mut arbiter = Arbiter::new(pool_size, timeouts.lock_grace);
    let silence = SILENCE.max(timeouts.suspect);
    let mut watcher = Watcher {
        server,
        session: Some(session),
        silence,
        next_check: Instant::now() + HEALTH_CHECK_PERIOD,
    };
    Task::spawn(async move {
        loop {
            let period = arbiter.period(Instant::now());
            sleep(period).await;
            let waits = watcher.look(period).await;
            let branches = &watcher.server.shared().branches;
            for (id, reason) in arbiter.judge(&branches.snapshot(), &waits, Instant::now()) {
                branches.take_turns();
                branches.interrupt(id, reason);
            }
        }
    })
}

impl<S: Watched> Watcher<S> {
    /// Checks the server's health if that is due, and returns the lock waits of the branches that
    /// have been busy for at least `period`.
    async fn look(&mut self, period: Duration) -> Vec<Wait> {
        let server = &*self.server;
        let now = Instant::now();
        let Shared { branches, connections, warnings, .. } = server.shared();
        let check_due = now >= self.next_check;
        if check_due {
            self.next_check = now + HEALTH_CHECK_PERIOD;
        }
        if check_due && self.session.is_none() {
            let session = server.connect_watcher(self.silence).await;
            self.session = session.map_err(|e| warnings.warn("cannot use the database", e)).ok();
        }
        let Some(session) = &mut self.session else { return Vec::new() };
        let branches = branches.snapshot();
        let is_suspect = |branch: &&Snapshot| {
            matches!(branch.activity, Activity::Running | Activity::Lent)
                && now >= branch.since + period
        };
        let suspects: Vec<Snapshot> = branches.iter().filter(is_suspect).copied().collect();
        // The inner error says why the server must no longer be used. The outer one is a failed
        // query.
        let ask = async {
            if check_due && let Some(reason) = server.why_unfit(session).await? {
                return Ok(Err(reason));
            }
            if check_due && let Err(fix) = server.shared().require_durable() {
                warnings.warn("refusing new branches", fix);
            }
            if suspects.is_empty() {
                return Ok(Ok(Vec::new()));
            }
            server.waits(session, &suspects, &branches).await.map(Ok)
        };
        let silent = |_| {
            let limit = self.silence;
            Ok(Err(Error::unavailable(format!(
                "the database has not answered for {limit:?}: check that it is up"
            ))))
        };
        match timeout(self.silence, ask).await.unwrap_or_else(silent) {
            Ok(Ok(waits)) => return waits,
            Ok(Err(reason)) => {
                warnings.warn("closing every connection to the database", &reason);
                connections.close_all(&reason);
            }
            // Only this connection may have been killed, so the others are left open.
            Err(error) => warnings.warn("cannot watch the database", error),
        }
        self.session = None;
        Vec::new()
    }
}
