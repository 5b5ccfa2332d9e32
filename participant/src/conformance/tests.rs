//! Tests the kit itself: each check fails for a resource with the matching flaw, and all pass for
//! the same resource without flaws.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::checks::{ALL, Check};
use super::{Report, Subject, run};
use crate::{BoxError, BranchId, Ending, Error, Found, NewBranch, Resource, Setup, Vote};

/// A way in which [`Flawed`] breaks the duties of a resource.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    None,
    NewIdentity,
    CommitInMemory,
    AppliedWithoutSync,
    WriterVotesReadOnly,
    LongReceipt,
    ShowsPrepared,
    DropKeepsLocks,
    AbortKeepsLocks,
    UnknownAbortFails,
    PrepareInMemory,
    CloseAborts,
    NoLocks,
    LocksInMemory,
    WaitsForEver,
    EvidenceInMemory,
    UnknownCommitSucceeds,
    UnknownCommitIsGone,
    AbortAlwaysDone,
    NeverForgets,
    ForgottenIsDamaged,
    IgnoresNumber,
    ReadOnlyKeepsLocks,
    ListsOthers,
    Panics,
}

/// The data that survives when the resource is opened again, like that of a database server.
#[derive(Default)]
struct Server {
    opened: u64,
    values: BTreeMap<String, String>,
    locks: BTreeMap<String, BranchId>,
    prepared: BTreeMap<BranchId, (String, BTreeMap<String, String>)>,
    committed: BTreeMap<BranchId, String>,
    forgotten: BTreeSet<BranchId>,
}

/// An in-memory resource with at most one flaw.
#[derive(Clone)]
struct Flawed {
    flaw: Flaw,
    server: Arc<Mutex<Server>>,
    name: String,
}

struct Work {
    of: Flawed,
    id: BranchId,
    writes: BTreeMap<String, String>,
    keeps_locks: bool,
}

impl Drop for Work {
    fn drop(&mut self) {
        if !self.keeps_locks && self.of.flaw != Flaw::DropKeepsLocks {
            self.of.server.lock().unwrap().locks.retain(|_, holder| *holder != self.id);
        }
    }
}

impl Flawed {
    fn slot(&self, id: BranchId) -> BranchId {
        if self.flaw == Flaw::IgnoresNumber { BranchId::new(id.tx, 0) } else { id }
    }

    async fn lock(&self, work: &Work, key: &str) -> Result<(), BoxError> {
        let holder = *self.server.lock().unwrap().locks.entry(key.into()).or_insert(work.id);
        match self.flaw {
            _ if holder == work.id => Ok(()),
            Flaw::NoLocks | Flaw::ShowsPrepared => Ok(()),
            Flaw::WaitsForEver => std::future::pending().await,
            _ => Err("locked".into()),
        }
    }
}

impl Resource for Flawed {
    type Config = Flawed;
    type Work = Work;

    async fn open(config: Flawed, setup: &Setup) -> Result<Flawed, Error> {
        let mut server = config.server.lock().unwrap();
        server.opened += 1;
        match config.flaw {
            Flaw::CommitInMemory => server.values.clear(),
            Flaw::PrepareInMemory => server.prepared.clear(),
            Flaw::LocksInMemory => server.locks.clear(),
            Flaw::EvidenceInMemory => server.committed.clear(),
            _ => {}
        }
        Ok(Flawed { name: setup.name().into(), ..config.clone() })
    }

    fn store_id(&self) -> u64 {
        if self.flaw == Flaw::NewIdentity { self.server.lock().unwrap().opened } else { 7 }
    }

    async fn begin(&self, branch: &NewBranch) -> Result<Work, Error> {
        assert!(self.flaw != Flaw::Panics, "out of ink");
        Ok(Work { of: self.clone(), id: branch.id, writes: BTreeMap::new(), keeps_locks: false })
    }

    async fn prepare(&self, mut work: Work) -> Result<Vote, Error> {
        if work.writes.is_empty() || self.flaw == Flaw::WriterVotesReadOnly {
            work.keeps_locks = self.flaw == Flaw::ReadOnlyKeepsLocks;
            return Ok(Vote::ReadOnly);
        }
        work.keeps_locks = true;
        let entry = (self.name.clone(), work.writes.clone());
        self.server.lock().unwrap().prepared.insert(self.slot(work.id), entry);
        Ok(Vote::Yes(vec![0; if self.flaw == Flaw::LongReceipt { 257 } else { 256 }]))
    }

    async fn commit(&self, id: BranchId, _: &[u8]) -> Result<Ending, Error> {
        let mut server = self.server.lock().unwrap();
        if let Some((name, writes)) = server.prepared.remove(&self.slot(id)) {
            server.values.extend(writes);
            server.locks.retain(|_, holder| *holder != id);
            server.committed.insert(id, name);
        }
        Ok(match self.flaw {
            Flaw::AppliedWithoutSync => Ending::Applied,
            Flaw::UnknownCommitSucceeds => Ending::Done,
            _ if server.committed.contains_key(&id) => Ending::Done,
            Flaw::UnknownCommitIsGone => Ending::Gone,
            flaw if server.forgotten.contains(&id) && flaw != Flaw::ForgottenIsDamaged => {
                Ending::Gone
            }
            _ => Ending::Damaged("lost".into()),
        })
    }

    async fn abort(&self, id: BranchId) -> Result<Ending, Error> {
        let mut server = self.server.lock().unwrap();
        server.locks.retain(|_, holder| *holder != id || self.flaw == Flaw::AbortKeepsLocks);
        match (server.prepared.remove(&self.slot(id)), self.flaw) {
            (Some(_), _) | (_, Flaw::AbortAlwaysDone) => Ok(Ending::Done),
            (None, Flaw::UnknownAbortFails) => Err(Error::unavailable("no such branch")),
            (None, _) => Ok(Ending::Gone),
        }
    }

    async fn recover(&self) -> Result<Vec<Found>, Error> {
        let server = self.server.lock().unwrap();
        let own = |name: &String| *name == self.name || self.flaw == Flaw::ListsOthers;
        let prepared = server.prepared.iter().filter(|(_, (name, _))| own(name));
        let committed = server.committed.iter().filter(|(_, name)| own(name));
        let prepared = prepared.map(|(id, _)| Found::Prepared(*id, Vec::new()));
        Ok(prepared.chain(committed.map(|(id, _)| Found::Committed(*id))).collect())
    }

    async fn forget(&self, ids: &[BranchId]) -> Result<(), Error> {
        let mut server = self.server.lock().unwrap();
        server.committed.retain(|id, _| !ids.contains(id) || self.flaw == Flaw::NeverForgets);
        server.forgotten.extend(ids);
        Ok(())
    }

    async fn close(&self) -> Result<(), Error> {
        if self.flaw == Flaw::CloseAborts {
            self.server.lock().unwrap().prepared.clear();
        }
        Ok(())
    }
}

impl Subject for Flawed {
    type Resource = Flawed;

    fn config(&self) -> Flawed {
        self.clone()
    }

    async fn write(&self, work: &mut Work, key: &str, value: &str) -> Result<(), BoxError> {
        self.lock(work, key).await?;
        work.writes.insert(key.into(), value.into());
        Ok(())
    }

    async fn read(&self, work: &mut Work, key: &str) -> Result<Option<Vec<u8>>, BoxError> {
        self.lock(work, key).await?;
        let server = self.server.lock().unwrap();
        let dirty = server.prepared.values().find_map(|(_, writes)| writes.get(key));
        let value = dirty.filter(|_| self.flaw == Flaw::ShowsPrepared).or(server.values.get(key));
        Ok(value.map(|value| value.clone().into_bytes()))
    }
}

// This resource answers at once, so a short time limit is safe even on a slow machine.
async fn check(flaw: Flaw, checks: &[Check]) -> (Result<(), Report>, Arc<Mutex<Server>>) {
    let subject = Flawed { flaw, server: Arc::default(), name: String::new() };
    (run(&subject, checks, Duration::from_millis(100)).await, subject.server)
}

#[tokio::test]
async fn a_sound_resource_passes_and_is_left_clean() {
    let (result, server) = check(Flaw::None, ALL).await;
    result.unwrap();
    let server = server.lock().unwrap();
    assert!(server.prepared.is_empty() && server.committed.is_empty() && server.locks.is_empty());
}

#[tokio::test]
async fn every_check_can_fail() {
    let cases = [
        (Flaw::NewIdentity, Check::Identity, "it was 1 and then 2"),
        (Flaw::CommitInMemory, Check::Commit, "after a restart, a branch read nothing"),
        (Flaw::AppliedWithoutSync, Check::Commit, "must implement `sync`"),
        (Flaw::WriterVotesReadOnly, Check::Commit, "that wrote voted `ReadOnly`"),
        (Flaw::LongReceipt, Check::Commit, "257 bytes"),
        (Flaw::Panics, Check::Commit, "it panicked: out of ink"),
        (Flaw::ShowsPrepared, Check::Isolation, "a prepared write was read"),
        (Flaw::DropKeepsLocks, Check::Dropping, "after the drop, `read` failed: locked"),
        (Flaw::AbortKeepsLocks, Check::Abort, "after the abort, `read` failed: locked"),
        (Flaw::UnknownAbortFails, Check::Abort, "`abort` failed: no such branch"),
        (Flaw::PrepareInMemory, Check::Recovery, "not list a prepared branch after a drop"),
        (Flaw::CloseAborts, Check::Recovery, "after `close`"),
        (Flaw::NoLocks, Check::Locks, "But a second branch wrote"),
        (Flaw::LocksInMemory, Check::Locks, "after a restart, a second branch wrote"),
        (Flaw::WaitsForEver, Check::Locks, "after its deadline"),
        (Flaw::EvidenceInMemory, Check::Repeat, "after a restart, `commit` returned Damaged"),
        (Flaw::UnknownCommitSucceeds, Check::Evidence, "returned Done and not Damaged"),
        (Flaw::UnknownCommitIsGone, Check::Evidence, "returned Gone and not Damaged"),
        (Flaw::AbortAlwaysDone, Check::Evidence, "of a committed branch returned Done"),
        (Flaw::NeverForgets, Check::Forget, "still listed"),
        (Flaw::ForgottenIsDamaged, Check::Forget, "a late `commit`"),
        (Flaw::IgnoresNumber, Check::Siblings, "ended the other"),
        (Flaw::ReadOnlyKeepsLocks, Check::ReadOnly, "could not be written"),
        (Flaw::ListsOthers, Check::Scope, "a new name listed"),
    ];
    assert!(ALL.iter().all(|check| cases.iter().any(|(_, covered, _)| covered == check)));
    for (flaw, failing, words) in cases {
        let report = check(flaw, &[failing]).await.0.expect_err(&format!("{flaw:?} passed"));
        let text = format!("{report:?}");
        assert!(text.contains(failing.duty()) && text.contains(words), "{flaw:?}: {text}");
    }
}

#[tokio::test]
async fn the_built_in_store_conforms() {
    super::check::<crate::Store>(
        || (),
        async |work, key, value| Ok(work.run("put", [key, value]).await.map(drop)?),
        async |work, key| Ok(work.run("get", [key]).await?.value().map(<[u8]>::to_vec)),
    )
    .await
    .unwrap();
}
