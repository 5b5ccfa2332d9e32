//! Keeps etcd from filling up with old revisions, and notices when it is full and when it has room again.
//!
//! No TM reads an old revision, so any compaction is safe for Assent. But it applies to all of etcd, and
//! fails the watches of other users that lag behind it. So recent revisions go only when space runs short.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use assent_cluster::settings::Etcd;
use assent_cluster::text::printable;
use etcd_client::StatusResponse;
use humantime::format_duration;
use tokio::time::{sleep, timeout};

use super::{Change, EtcdLog, lock};
use crate::health::Trouble;

/// The error of a request that etcd has no space for, which is also what operators and clients are told.
pub(crate) const NO_SPACE: &str = "etcd is out of space, so 2PC can decide nothing: run `etcdctl compact`, \
    `etcdctl defrag` and `etcdctl alarm disarm`, or raise its --quota-backend-bytes and then disarm the alarm";

/// The default of `etcd.compact_after`.
const COMPACT_AFTER: Duration = Duration::from_secs(300);

/// etcd's default quota, which is assumed if it does not tell its own.
const DEFAULT_QUOTA: u64 = 2 << 30;

/// How long a quota that was read from etcd's metrics is believed.
const QUOTA_LIFETIME: Duration = Duration::from_secs(60);

/// About how much of etcd one transaction's outcome takes while it is retained.
const OUTCOME_BYTES: u64 = 300;

/// About how much more it takes until its revisions are compacted.
const HISTORY_BYTES: u64 = 250;

/// What a TM remembers of etcd's space.
#[derive(Default)]
pub(super) struct Space {
    /// The revision at the previous look.
    previous: i64,
    /// The revision that the next regular compaction goes up to, and when it was seen.
    next: Option<(Instant, i64)>,
    /// The revision that this TM last tried to compact up to.
    compacted: i64,
    /// The fewest bytes that were in use since then.
    least: u64,
    /// Whether the log has said what etcd needs.
    introduced: bool,
    /// Whether the log has said that etcd is nearly full.
    warned: bool,
}

impl Space {
    /// Takes a look at etcd, and returns the revision to compact up to, if it is time.
    ///
    /// Once in each `age`, that is the revision of one `age` ago. But if half of the room that the last
    /// compaction left is used up, it is that of the previous look. An etcd that is merely well filled is
    /// thus not compacted over and over.
    fn due(&mut self, revision: i64, used: u64, quota: u64, age: Duration) -> Option<i64> {
        let previous = std::mem::replace(&mut self.previous, revision);
        let old = self.next.take_if(|(seen, _)| seen.elapsed() >= age).map(|(_, old)| old);
        self.next.get_or_insert((Instant::now(), revision));
        self.least = self.least.min(used);
        let is_short = used > self.least.midpoint(quota);
        let until = if is_short { Some(previous) } else { old };
        self.compacted = until.filter(|until| *until > self.compacted)?;
        self.least = used;
        until
    }

    /// Warns once when four fifths of the quota are in use, and again only after that has fallen to 70%.
    fn warn_if_nearly_full(&mut self, used: u64, quota: u64, compacts: bool) {
        let is_high = used >= quota / 10 * if self.warned { 7 } else { 8 };
        if is_high && !self.warned {
            let fix = if compacts { "shorten timeouts.retention" } else { "compact it" };
            tracing::warn!(
                "etcd is nearly full, with {} of {} in use: {fix}, or raise its --quota-backend-bytes",
                mebibytes(used),
                mebibytes(quota)
            );
        }
        self.warned = is_high;
    }
}

fn mebibytes(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}

fn has_alarm(status: &StatusResponse) -> bool {
    status.errors().iter().any(|error| error.contains("NOSPACE"))
}

impl EtcdLog {
    /// Whether etcd was out of space when this TM last heard.
    pub(super) fn is_full(&self) -> bool {
        self.health.has(Trouble::EtcdFull)
    }

    /// Takes the error of a request. If it says that etcd is full, this notes that and returns [`NO_SPACE`].
    pub(super) fn note_refusal(&self, error: String) -> String {
        if !error.contains("database space exceeded") {
            return error;
        }
        self.health.set(Trouble::EtcdFull, Some(NO_SPACE.into()));
        NO_SPACE.into()
    }

    /// Finds out whether etcd has room. Only a write shows that, since an etcd whose alarm is disarmed may
    /// still be over its quota.
    pub(super) async fn try_to_write(&self) -> Result<(), String> {
        let probe = Change { probes: true, ..Change::on(lock(&self.meta).clone()) };
        match self.change(probe).await {
            Ok(_) => self.health.set(Trouble::EtcdFull, None),
            Err(error) if error == NO_SPACE => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Looks at etcd's space every `timeouts.scan`, and compacts it. It returns only with an error.
    pub(crate) async fn watch_space(&self, etcd: &Etcd) -> Result<Infallible, String> {
        let age = etcd.compact_after.unwrap_or(COMPACT_AFTER);
        let age = Some(age).filter(|_| etcd.compact != Some(false));
        let mut measured = None;
        loop {
            // etcd may deny a TM its status. Writes then show the alarm, and compaction goes by age alone.
            let status = self.ask(self.client.maintenance_client().status()).await.ok();
            if status.as_ref().is_some_and(has_alarm) {
                self.health.set(Trouble::EtcdFull, Some(NO_SPACE.into()));
            } else if self.is_full() {
                self.try_to_write().await?;
            }
            let told = self.quota(status.as_ref(), &mut measured).await;
            let quota = told.unwrap_or(DEFAULT_QUOTA);
            let used = status.as_ref().map_or(0, |status| status.raft_used_db_size().max(0) as u64);
            let revision = status.as_ref().and_then(|status| Some(status.header()?.revision()));
            let due = {
                let mut memory = lock(&self.memory);
                let revision = revision.unwrap_or(memory.probed);
                if !std::mem::replace(&mut memory.space.introduced, true) {
                    self.say_what_etcd_needs(told, age);
                }
                memory.space.warn_if_nearly_full(used, quota, age.is_some());
                age.and_then(|age| memory.space.due(revision, used, quota, age))
            };
            if let Some(revision) = due {
                self.compact(revision).await;
            }
            sleep(self.config.timeouts.scan).await;
        }
    }

    /// etcd's quota, if it tells it. `measured` keeps what its metrics last said, and when.
    async fn quota(
        &self,
        status: Option<&StatusResponse>,
        measured: &mut Option<(Instant, Option<u64>)>,
    ) -> Option<u64> {
        if let Some(quota) = status.map(StatusResponse::db_size_quota).filter(|quota| *quota > 0) {
            return Some(quota as u64);
        }
        if measured.is_none_or(|(at, _)| at.elapsed() >= QUOTA_LIFETIME) {
            let quota = timeout(self.config.timeouts.connect, self.member.quota()).await;
            let earlier = measured.and_then(|(_, quota)| quota);
            *measured = Some((Instant::now(), quota.ok().flatten().or(earlier)));
        }
        measured.and_then(|(_, quota)| quota)
    }

    /// Compacts etcd. A failure does not end the link, since etcd can serve without.
    async fn compact(&self, revision: i64) {
        match self.ask(self.kv.clone().compact(revision, None)).await {
            Ok(_) => tracing::debug!("compacted etcd up to revision {revision}"),
            // Another TM, or etcd itself, has got in first.
            Err(error) if error.contains("has been compacted") => {}
            Err(error) => tracing::warn!(
                "cannot compact etcd: {}; if this lasts, give etcd --auto-compaction-retention=5m, and set \
                 etcd.compact = false",
                printable(&error)
            ),
        }
    }

    /// Logs how much of etcd this cluster needs. `age` is that of the revisions that TMs compact, if they do.
    fn say_what_etcd_needs(&self, quota: Option<u64>, age: Option<Duration>) {
        let quota = match quota {
            Some(quota) => format!("etcd's quota is {}", mebibytes(quota)),
            None => format!("etcd tells no quota, so {} is assumed", mebibytes(DEFAULT_QUOTA)),
        };
        let retention = format_duration(self.config.timeouts.retention);
        let needs = format!(
            "{quota}. A transaction takes about {OUTCOME_BYTES} bytes of it for {retention} \
             (timeouts.retention), and {HISTORY_BYTES} more until its revisions are compacted"
        );
        match age.map(format_duration) {
            Some(age) => tracing::info!(
                "{needs}. This TM compacts all of etcd's revisions that are older than {age} \
                 (etcd.compact_after), and newer ones if space runs short"
            ),
            None => tracing::info!(
                "{needs}. This TM does not compact (etcd.compact), so etcd fills up unless something else \
                 does, such as its --auto-compaction-retention=5m"
            ),
        }
    }
}
