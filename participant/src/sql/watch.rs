//! The task that watches the server on a connection of its own: whether it still answers as a
//! primary, and which branches wait for which locks.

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
const BEAT: Duration = Duration::from_secs(1);

/// How long a server may take to answer before the participant leaves it, unless
/// `timeouts.suspect` is longer. Leaving aborts the branches under way, so it is generous.
pub(super) const SILENCE: Duration = Duration::from_secs(3);

/// What a resource shares with the task that watches its server.
#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) branches: Arc<Branches>,
    pub(crate) connections: Connections,
    pub(crate) warnings: Warnings,
    weakness: Mutex<Option<&'static str>>,
}

impl Shared {
    /// Records which of the server's settings, if any, now lets a crash undo what it has confirmed.
    pub(crate) fn set_weakness(&self, weakness: Option<&'static str>) {
        *lock(&self.weakness) = weakness;
    }

    /// Fails while the server has such a setting. No branch may then begin, and no commit may be
    /// acknowledged. Prepared branches are still finished, since that frees their locks.
    pub(crate) fn is_durable(&self) -> Result<(), Error> {
        lock(&self.weakness).map_or(Ok(()), |fix| Err(Error::invalid(fix)))
    }
}

/// A server that can be watched.
pub(crate) trait Watched: Send + Sync + 'static {
    type Session: Send + Sync;

    fn shared(&self) -> &Shared;

    /// Opens the watcher's connection, and gives each host `limit`.
    fn connect_watcher(
        &self,
        limit: Duration,
    ) -> impl Future<Output = Result<Self::Session, Error>> + Send;

    /// Why the server must no longer be used, if it must not.
    fn why_unfit(
        &self,
        session: &mut Self::Session,
    ) -> impl Future<Output = Result<Option<Error>, Error>> + Send;

    /// Those of `suspects` that wait for a lock. `branches` has all of this process's branches.
    fn waits(
        &self,
        session: &mut Self::Session,
        suspects: &[Snapshot],
        branches: &[Snapshot],
    ) -> impl Future<Output = Result<Vec<Wait>, Error>> + Send;
}

struct Watcher<S: Watched> {
    server: Arc<S>,
    session: Option<S::Session>,
    silence: Duration,
    next_beat: Instant,
}

/// Watches `server`, at first on `session`, until the task is dropped.
pub(crate) fn start<S: Watched>(
    server: Arc<S>,
    session: S::Session,
    pool_size: usize,
    timeouts: &Timeouts,
) -> Task {
    let mut arbiter = Arbiter::new(pool_size, timeouts.lock_grace);
    let silence = SILENCE.max(timeouts.suspect);
    let mut watcher =
        Watcher { server, session: Some(session), silence, next_beat: Instant::now() + BEAT };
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
    /// Checks the server if that is due, and returns the waits that have lasted `period`.
    async fn look(&mut self, period: Duration) -> Vec<Wait> {
        let (server, now) = (&*self.server, Instant::now());
        let Shared { branches, connections, warnings, .. } = server.shared();
        let beat = now >= self.next_beat;
        if beat {
            self.next_beat = now + BEAT;
        }
        if beat && self.session.is_none() {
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
        let ask = async {
            if beat && let Some(reason) = server.why_unfit(session).await? {
                return Ok(Err(reason));
            }
            if beat && let Err(fix) = server.shared().is_durable() {
                warnings.warn("refusing new branches", fix);
            }
            if suspects.is_empty() {
                return Ok(Ok(Vec::new()));
            }
            server.waits(session, &suspects, &branches).await.map(Ok)
        };
        let silent = |_| {
            let limit = self.silence;
            Ok(Err(Error::unavailable(format!("the database has not answered for {limit:?}"))))
        };
        match timeout(self.silence, ask).await.unwrap_or_else(silent) {
            Ok(Ok(waits)) => return waits,
            Ok(Err(reason)) => {
                warnings.warn("closing every connection to the database", &reason);
                connections.leave(&reason);
            }
            // This one connection may have been killed, which says nothing of the others.
            Err(error) => warnings.warn("cannot watch the database", error),
        }
        self.session = None;
        Vec::new()
    }
}
