//! A resource of your own: text values in one JSON file, for one process.
//!
//! It is small, not fast: each step rewrites the file, on the caller's thread. A branch takes no
//! lock while it works. At `prepare` it votes no if what it used has changed, or is held.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use assent_participant::{
    BranchId, CauseKind, Ending, Error, Found, NewBranch, Resource, Setup, TxId, Vote,
};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

/// The resource.
pub struct JsonFile {
    dir: PathBuf,
    state: Arc<Mutex<State>>,
    _lock: File,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    format: u32,
    store_id: u64,
    values: BTreeMap<String, String>,
    prepared: Vec<Changes>,
    /// The evidence of commits, until they are settled.
    committed: BTreeSet<BranchId>,
    /// For each run of a TM, the youngest transaction whose evidence has been dropped.
    forgotten: Vec<TxId>,
    #[serde(skip)]
    failure: Option<Error>,
}

#[derive(Serialize, Deserialize)]
struct Changes {
    id: BranchId,
    /// Every key that the branch has used, with what it held then. These are its locks.
    seen: BTreeMap<String, Option<String>>,
    writes: BTreeMap<String, String>,
}

/// A branch. Its changes are only in here, so dropping it rolls it back.
pub struct Draft {
    state: Arc<Mutex<State>>,
    changes: Changes,
}

impl Draft {
    /// The key's value, as this branch sees it.
    pub fn get(&mut self, key: &str) -> Option<String> {
        let current = || self.state.lock().unwrap().values.get(key).cloned();
        let seen = self.changes.seen.entry(key.into()).or_insert_with(current);
        self.changes.writes.get(key).or(seen.as_ref()).cloned()
    }

    /// Sets the key.
    pub fn set(&mut self, key: &str, value: &str) {
        self.get(key);
        self.changes.writes.insert(key.into(), value.into());
    }
}

fn save(dir: &Path, state: &State) -> io::Result<()> {
    let mut file = File::create(dir.join("state.new"))?;
    file.write_all(&serde_json::to_vec(state)?)?;
    file.sync_all()?;
    fs::rename(dir.join("state.new"), dir.join("state.json"))?;
    File::open(dir)?.sync_all()
}

fn load(dir: &Path) -> io::Result<JsonFile> {
    let new = dir.ancestors().take_while(|folder| !folder.exists()).count();
    fs::create_dir_all(dir)?;
    for parent in dir.canonicalize()?.ancestors().skip(1).take(new) {
        File::open(parent)?.sync_all()?; // Or a power cut could lose the whole folder.
    }
    let lock = File::create(dir.join("state.lock"))?;
    lock.try_lock().map_err(|_| io::Error::other("another process has it open"))?;
    let state: State = match fs::read(dir.join("state.json")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let store_id = getrandom::u64().map_err(|e| io::Error::other(e.to_string()))?;
            State { format: FORMAT, store_id, ..State::default() }
        }
        bytes => serde_json::from_slice(&bytes?)?,
    };
    if state.format != FORMAT {
        return Err(io::Error::other("a later version wrote it"));
    }
    // What was read may be a dead process's last write, renamed and never synced.
    save(dir, &state)?;
    Ok(JsonFile { dir: dir.into(), state: Arc::new(Mutex::new(state)), _lock: lock })
}

impl JsonFile {
    /// Makes a change durable before anybody sees it.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> Result<T, Error> {
        let mut state = self.state.lock().unwrap();
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        let result = change(&mut state);
        // After a failure the disk may hold either state, so no call may answer from memory again.
        let fatal = |error| Error::fatal(format!("cannot write {}: {error}", self.dir.display()));
        state.failure = save(&self.dir, &state).map_err(fatal).err();
        state.failure.clone().map_or(Ok(result), Err)
    }
}

impl Resource for JsonFile {
    type Config = ();
    type Work = Draft;

    async fn open((): (), setup: &Setup) -> Result<Self, Error> {
        let dir = setup.data_dir();
        load(dir).map_err(|e| Error::unavailable(format!("cannot open {}: {e}", dir.display())))
    }

    fn store_id(&self) -> u64 {
        self.state.lock().unwrap().store_id
    }

    async fn begin(&self, branch: &NewBranch) -> Result<Draft, Error> {
        let changes = Changes { id: branch.id, seen: BTreeMap::new(), writes: BTreeMap::new() };
        Ok(Draft { state: self.state.clone(), changes })
    }

    async fn prepare(&self, Draft { changes, .. }: Draft) -> Result<Vote, Error> {
        self.change(|state| {
            for (key, seen) in &changes.seen {
                let held = state.prepared.iter().any(|other| other.seen.contains_key(key));
                if held || state.values.get(key) != seen.as_ref() {
                    let reason = format!("another transaction has used {key:?}");
                    return Vote::No(Error::new(CauseKind::Conflict, reason));
                }
            }
            state.prepared.push(changes);
            Vote::Yes(Vec::new())
        })
    }

    async fn commit(&self, id: BranchId, _receipt: &[u8]) -> Result<Ending, Error> {
        self.change(|state| {
            if let Some(at) = state.prepared.iter().position(|changes| changes.id == id) {
                state.values.extend(state.prepared.remove(at).writes);
                state.committed.insert(id);
            }
            if state.committed.contains(&id) {
                Ending::Done
            } else if state.forgotten.iter().any(|tx| tx.has_same_run(id.tx) && id.tx <= *tx) {
                Ending::Gone
            } else {
                Ending::Damaged("the file has lost the branch".into())
            }
        })
    }

    async fn abort(&self, id: BranchId) -> Result<Ending, Error> {
        self.change(|state| match state.prepared.iter().position(|changes| changes.id == id) {
            Some(at) => {
                state.prepared.remove(at);
                Ending::Done
            }
            None if state.committed.contains(&id) => Ending::Damaged("it has committed".into()),
            None => Ending::Gone,
        })
    }

    async fn recover(&self) -> Result<Vec<Found>, Error> {
        self.change(|state| {
            let prepared = state.prepared.iter().map(|changes| Found::Prepared(changes.id, vec![]));
            prepared.chain(state.committed.iter().copied().map(Found::Committed)).collect()
        })
    }

    async fn forget(&self, ids: &[BranchId]) -> Result<(), Error> {
        self.change(|state| {
            state.committed.retain(|id| !ids.contains(id));
            for id in ids {
                match state.forgotten.iter_mut().find(|tx| tx.has_same_run(id.tx)) {
                    Some(youngest) => *youngest = id.tx.max(*youngest),
                    None => state.forgotten.push(id.tx),
                }
            }
        })
    }
}
