//! The [`Fixture`] that each check runs on, and the steps that checks are made of.

use std::cell::Cell;
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use assent_core::{Protocol, Stamp};
use futures_util::FutureExt;
use tokio::time::{sleep, timeout};

use super::checks::Check;
use super::{Subject, Work};
use crate::error::describe;
use crate::{
    Age, BoxError, BranchId, Cluster, Ending, Found, NewBranch, Resource, Setup, TxId, Vote,
};

/// The largest receipt that a vote can carry.
const RECEIPT_BYTES: usize = 256;

/// The timeout of a branch that is expected to run into a lock.
const BRIEF: Duration = Duration::from_millis(300);

/// The result of a step. An error is a clause that says what the resource did, which the report
/// prints after "But".
pub(super) type Step<T = ()> = Result<T, String>;

/// A branch that has voted yes.
pub(super) struct Prepared {
    pub(super) id: BranchId,
    pub(super) receipt: Vec<u8>,
}

/// The resource under test, opened for one check under a new participant name.
pub(super) struct Fixture<'a, S: Subject> {
    subject: &'a S,
    /// How long one call may take, and how long a step is retried.
    time_limit: Duration,
    /// A random number that makes names, keys and ids differ from those of every other check.
    tag: u32,
    dir: PathBuf,
    /// The time in the last id, so that each new id is later.
    last_time: Cell<u64>,
    /// The open resource. It is `None` before the check starts and during a reopen.
    resource: Option<S::Resource>,
}

impl<'a, S: Subject> Fixture<'a, S> {
    pub(super) fn new(subject: &'a S, time_limit: Duration) -> Step<Self> {
        let random = assent_runtime::random().map_err(|error| error.to_string())?;
        let dir = std::env::temp_dir().join(format!("assent-conformance-{random:016x}"));
        std::fs::create_dir(&dir)
            .map_err(|error| format!("the kit cannot create {}: {error}", dir.display()))?;
        let tag = random as u32;
        let last_time = Cell::new(0);
        Ok(Fixture { subject, time_limit, tag, dir, last_time, resource: None })
    }

    /// Opens the resource, runs `check`, and cleans up even if the check fails or panics.
    pub(super) async fn run(mut self, check: Check) -> Step {
        let checked = AssertUnwindSafe(async {
            self.resource = Some(self.open("kit").await?);
            check.run(&mut self).await
        });
        let checked = checked.catch_unwind().await.unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied());
            Err(format!("it panicked: {}", text.unwrap_or("no message")))
        });
        // A prepared branch that stayed behind would hold its locks in the user's database.
        let _ = AssertUnwindSafe(self.clean()).catch_unwind().await;
        checked
    }

    /// Aborts the check's prepared branches, forgets its commits and closes the resource.
    async fn clean(&mut self) -> Step {
        if self.resource.is_none() {
            return Ok(());
        }
        for found in self.recover().await? {
            // A faulty `recover` may list branches that are somebody else's.
            match found {
                Found::Prepared(id, _) if self.is_own(id) => self.abort(id).await.map(drop)?,
                Found::Committed(id) if self.is_own(id) => self.forget(id).await?,
                _ => {}
            }
        }
        self.close().await
    }

    fn is_own(&self, id: BranchId) -> bool {
        id.tx.stamp().incarnation == self.tag
    }

    pub(super) fn resource(&self) -> &S::Resource {
        self.resource.as_ref().expect("a check ends when the resource does not open")
    }

    /// Awaits one call of the resource, within the time limit. An error names the call.
    pub(super) async fn call<T, E: Into<BoxError>>(
        &self,
        name: &str,
        call: impl Future<Output = Result<T, E>>,
    ) -> Step<T> {
        match timeout(self.time_limit, call).await {
            Ok(result) => result.map_err(|e| format!("`{name}` failed: {}", describe(&*e.into()))),
            Err(_) => Err(format!("`{name}` did not return within {:?}", self.time_limit)),
        }
    }

    /// Retries `step` until it succeeds or the time limit passes. This is for calls that a
    /// participant would retry too, and for steps that must wait for a rollback on a server.
    pub(super) async fn eventually<T>(&self, step: impl AsyncFn() -> Step<T>) -> Step<T> {
        let deadline = Instant::now() + self.time_limit;
        loop {
            match step().await {
                Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(20)).await,
                result => return result,
            }
        }
    }

    /// Opens the resource for a participant whose name starts with `prefix`.
    pub(super) async fn open(&self, prefix: &str) -> Step<S::Resource> {
        // A cluster file must have a TM, but nothing connects to this one.
        let file = "name = 'conformance'\n\
                    [[node]]\nname = 'tm'\nrole = 'coordinator'\naddress = '127.0.0.1:7401'";
        let name = format!("{prefix}-{:08x}", self.tag);
        let setup = Setup {
            cluster: Cluster::parse(file).map_err(|error| error.to_string())?,
            name: name.parse().expect("the kit's names are valid"),
            data_dir: self.dir.join(name),
            crash: None,
            disks: Default::default(),
        };
        self.call("open", S::Resource::open(self.subject.config(), &setup)).await
    }

    /// Simulates a crash: drops the resource without closing it, and opens it again.
    pub(super) async fn reopen(&mut self) -> Step {
        self.resource = None;
        self.resource = Some(self.eventually(async || self.open("kit").await).await?);
        // A real participant scans before it handles any message, and a resource may rely on that.
        self.recover().await.map(drop)
    }

    pub(super) async fn close(&self) -> Step {
        self.call("close", self.resource().close()).await
    }

    /// Returns a branch id in a new transaction, which is younger than all earlier ones.
    pub(super) fn new_id(&self, protocol: Protocol) -> BranchId {
        self.last_time.set(assent_runtime::wall_clock().max(self.last_time.get() + 1));
        let stamp = Stamp { time: self.last_time.get(), node: u32::MAX, incarnation: self.tag };
        BranchId::new(TxId::new(stamp, protocol), 0)
    }

    fn key(&self, key: &str) -> String {
        format!("kit-{:08x}-{key}", self.tag)
    }

    async fn begin(&self, id: BranchId, time: Duration) -> Step<Work<S>> {
        let branch = NewBranch { id, age: Age(id.tx.stamp()), deadline: Instant::now() + time };
        self.call("begin", self.resource().begin(&branch)).await
    }

    /// Begins branch `id`, and writes in it.
    pub(super) async fn write(&self, id: BranchId, key: &str, value: &str) -> Step<Work<S>> {
        let mut work = self.begin(id, 3 * self.time_limit).await?;
        self.call("write", self.subject.write(&mut work, &self.key(key), value)).await?;
        Ok(work)
    }

    /// Begins branch `id`, and reads in it.
    pub(super) async fn read(&self, id: BranchId, key: &str) -> Step<(Work<S>, Option<Vec<u8>>)> {
        let mut work = self.begin(id, self.time_limit).await?;
        let value = self.call("read", self.subject.read(&mut work, &self.key(key))).await?;
        Ok((work, value))
    }

    pub(super) async fn vote(&self, work: Work<S>) -> Step<Vote> {
        self.call("prepare", self.resource().prepare(work)).await
    }

    /// Prepares a write in branch `id`.
    pub(super) async fn prepare_as(&self, id: BranchId, key: &str, value: &str) -> Step<Prepared> {
        match self.vote(self.write(id, key, value).await?).await? {
            Vote::Yes(receipt) if receipt.len() <= RECEIPT_BYTES => Ok(Prepared { id, receipt }),
            Vote::Yes(receipt) => {
                Err(format!("its receipt has {} bytes, and {RECEIPT_BYTES} fit", receipt.len()))
            }
            Vote::ReadOnly => Err("a branch that wrote voted `ReadOnly`".into()),
            Vote::No(error) => Err(format!("a branch with no rival voted no: {error}")),
        }
    }

    /// Prepares a write in a new transaction.
    pub(super) async fn prepare(&self, key: &str, value: &str) -> Step<Prepared> {
        self.prepare_as(self.new_id(Protocol::TwoPhase), key, value).await
    }

    /// Commits durably, and expects the resource to say so.
    pub(super) async fn commit(&self, branch: &Prepared) -> Step {
        let commit = async || self.try_commit(branch).await;
        match self.eventually(commit).await? {
            Ending::Done => Ok(()),
            Ending::Applied => self.call("sync", self.resource().sync()).await,
            other => Err(format!("`commit` returned {other:?}")),
        }
    }

    pub(super) async fn try_commit(&self, branch: &Prepared) -> Step<Ending> {
        self.call("commit", self.resource().commit(branch.id, &branch.receipt)).await
    }

    pub(super) async fn abort(&self, id: BranchId) -> Step<Ending> {
        self.eventually(async || self.call("abort", self.resource().abort(id)).await).await
    }

    pub(super) async fn forget(&self, id: BranchId) -> Step {
        self.call("forget", self.resource().forget(&[id])).await
    }

    pub(super) async fn recover(&self) -> Step<Vec<Found>> {
        self.eventually(async || self.call("recover", self.resource().recover()).await).await
    }

    /// The receipt that `recover` gives for `id`, if it lists it as prepared.
    pub(super) async fn listed(&self, id: BranchId) -> Step<Option<Vec<u8>>> {
        Ok(self.recover().await?.into_iter().find_map(|found| match found {
            Found::Prepared(found, receipt) if found == id => Some(receipt),
            _ => None,
        }))
    }

    /// Expects a new branch to read `value`.
    pub(super) async fn expect(&self, key: &str, value: Option<&str>, when: &str) -> Step {
        let read = async || Ok(self.read(self.new_id(Protocol::TwoPhase), key).await?.1);
        let found = self.eventually(read).await.map_err(|error| format!("{when}, {error}"))?;
        let found = found.as_deref().map(String::from_utf8_lossy);
        if found.as_deref() == value {
            return Ok(());
        }
        let show = |value: Option<&str>| value.map_or("nothing".into(), |text| format!("{text:?}"));
        Err(format!("{when}, a branch read {} and not {}", show(found.as_deref()), show(value)))
    }

    /// Expects that `recover` does not list branch `id` as prepared, and that `key` is not locked.
    pub(super) async fn expect_over(&self, id: BranchId, key: &str, when: &str) -> Step {
        if self.listed(id).await?.is_some() {
            return Err(format!("{when}, `recover` listed the branch as prepared"));
        }
        let next = self.eventually(async || self.prepare(key, "next").await).await;
        let next =
            next.map_err(|error| format!("{when}, its key could not be written: {error}"))?;
        self.abort(next.id).await.map(drop)
    }

    /// Reads `key` in a branch with a short timeout. A read that fails or blocks returns `None`.
    pub(super) async fn peek(&self, key: &str) -> Step<Option<Vec<u8>>> {
        let (_, mut work) = self.begin_briefly().await?;
        let read = timeout(2 * BRIEF, self.subject.read(&mut work, &self.key(key))).await;
        Ok(read.ok().and_then(Result::ok).flatten())
    }

    /// Returns whether another branch, with a short timeout, can write `key` and vote yes.
    pub(super) async fn rival_prepares(&self, key: &str) -> Step<bool> {
        let (id, mut work) = self.begin_briefly().await?;
        let key = self.key(key);
        let rival = async {
            self.subject.write(&mut work, &key, "rival").await.ok()?;
            self.resource().prepare(work).await.ok()
        };
        let vote = timeout(BRIEF + self.time_limit, rival).await.map_err(|_| {
            format!(
                "a branch was still waiting for a lock {:?} after its deadline",
                self.time_limit
            )
        })?;
        let prepared = matches!(vote, Some(Vote::Yes(_)));
        if prepared {
            self.abort(id).await?;
        }
        Ok(prepared)
    }

    /// Begins a branch with a short timeout. It retries, because on a busy machine the time can run
    /// out before the branch has begun.
    async fn begin_briefly(&self) -> Step<(BranchId, Work<S>)> {
        let begin = async || {
            let id = self.new_id(Protocol::TwoPhase);
            Ok((id, self.begin(id, BRIEF).await?))
        };
        self.eventually(begin).await
    }
}

impl<S: Subject> Drop for Fixture<'_, S> {
    fn drop(&mut self) {
        self.resource = None;
        let _ = std::fs::remove_dir_all(&self.dir);
    }
}
