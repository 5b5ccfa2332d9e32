//! The simulated resource. What happens here is the ground truth.

use std::collections::{BTreeMap, BTreeSet};

use assent_core::{Answer, BranchId, Bytes, Call, CauseKind, Ending, Found, Input, Output, Peer};
use assent_core::{TxId, Vote};

use crate::Rule;
use crate::plan::Chance;
use crate::process::{Process, host_of};
use crate::services::Prepared;
use crate::world::{Event, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Open in this run's session, and lost with it.
    Working(Peer),
    Prepared,
    /// Prepared by a service, in a way that must not count as a yes.
    Unfit,
    /// Committed, but a power cut makes it prepared again.
    Applied {
        evidence: bool,
    },
    /// Durably committed, with the evidence kept.
    Committed,
}

pub(crate) struct Store {
    /// A local store shares its participant's fate, and commits before it syncs. Any other is a
    /// database server: replicas can share it, and it may finish a dead caller's call.
    local: bool,
    branches: BTreeMap<BranchId, State>,
    /// The highest transaction whose evidence has been dropped.
    dropped: Option<TxId>,
    /// The branches that a service has prepared, and whether each has committed.
    joined: BTreeMap<BranchId, bool>,
    /// Those that it has prepared again after their commit. As on PostgreSQL, the id is free by then.
    reruns: BTreeSet<BranchId>,
}

fn receipt(branch: BranchId) -> Bytes {
    (branch.tx.stamp().time + u64::from(branch.number)).to_le_bytes()[..3].to_vec()
}

/// The receipt of a branch's second prepare.
fn second_receipt() -> Bytes {
    b"again".into()
}

impl Store {
    pub(crate) fn new(local: bool) -> Store {
        let (branches, joined, reruns) = Default::default();
        Store { local, branches, dropped: None, joined, reruns }
    }

    pub(crate) fn leftover(&self) -> Option<String> {
        if let Some(branch) = self.reruns.first() {
            return Some(format!("a resource is left with a second prepare of {branch:?}"));
        }
        let (branch, state) = self.branches.first_key_value()?;
        Some(format!("a resource is left with {branch:?}: {state:?}"))
    }

    fn scan(&self) -> Vec<Found> {
        let found = |(&branch, state): (&BranchId, &State)| match state {
            State::Prepared => Some(Found::Prepared(branch, receipt(branch))),
            State::Committed => Some(Found::Committed(branch)),
            State::Unfit => Some(Found::Unfit(branch, "it is unfit".into())),
            State::Working(_) | State::Applied { .. } => None,
        };
        let first = self.branches.iter().filter(|(branch, _)| !self.reruns.contains(branch));
        let again = self.reruns.iter().map(|branch| Found::Prepared(*branch, second_receipt()));
        first.filter_map(found).chain(again).collect()
    }

    fn look_up(&self, branch: BranchId) -> Vote {
        let yes = |receipt| Vote::Yes { receipt: Some(receipt), outputs: Vec::new() };
        match self.branches.get(&branch) {
            _ if self.reruns.contains(&branch) => yes(second_receipt()),
            Some(State::Prepared) => yes(receipt(branch)),
            _ => Vote::Unsure("it is not prepared".into()),
        }
    }

    /// Whether a service's prepare of `branch` is waiting to be ended.
    fn holds_joined(&self, branch: BranchId) -> bool {
        self.reruns.contains(&branch)
            || (self.joined.contains_key(&branch)
                && self.branches.get(&branch) == Some(&State::Prepared))
    }

    pub(crate) fn roll_back_reruns(&mut self, id: TxId) {
        self.reruns.retain(|branch| branch.tx != id);
    }

    fn forget(&mut self, branch: BranchId) {
        match self.branches.get_mut(&branch) {
            Some(State::Applied { evidence }) => *evidence = false,
            Some(State::Committed) => drop(self.branches.remove(&branch)),
            _ => return,
        }
        self.dropped = self.dropped.max(Some(branch.tx));
    }
}

impl Process {
    pub(crate) fn on_answer(&mut self, answer: &Answer) {
        if let Answer::Voted(branch, _) | Answer::Ended(branch, _) = answer {
            self.calls.remove(branch);
        }
    }
}

impl World {
    fn store_of(&self, run: Peer) -> usize {
        self.plan.store(host_of(run)).expect("only a participant has a resource")
    }

    pub(crate) fn call(&mut self, run: Peer, call: Call) {
        if let Call::Run { branch, .. }
        | Call::Prepare(branch)
        | Call::LookUp { branch, .. }
        | Call::Commit { branch, .. }
        | Call::Confirm { branch, .. }
        | Call::Abort(branch) = call
            && self.process(run).is_some_and(|process| !process.calls.insert(branch))
        {
            self.oracle.fail(Rule::Contract, format!("{call:?} overlaps another call"));
        }
        let slow = self.plan.rates.slow_call;
        let delay = self.latency(if call == Call::Sync { Chance(slow.0 * 4) } else { slow });
        self.after(delay, Event::Execute(run, call));
    }

    /// The service starts to work in an enlisted branch.
    pub(crate) fn begin_work(&mut self, run: Peer, branch: BranchId) {
        self.oracle.on_work(run.name, branch);
        let store = self.store_of(run);
        self.stores[store].branches.insert(branch, State::Working(run));
    }

    pub(crate) fn execute(&mut self, run: Peer, call: Call) {
        let store = self.store_of(run);
        if !self.is_alive(run) && (self.stores[store].local || self.rng.bool()) {
            return;
        }
        // A call that fails may or may not have done its work.
        let fails = self.plan.rates.failing_call.hits(&mut self.rng);
        let skipped = fails && self.rng.bool();
        let failure = || if fails { Err("the call failed".to_string()) } else { Ok(()) };
        let answer = match call {
            Call::Run { branch, commands, .. } => {
                self.begin_work(run, branch);
                let outputs = commands.into_iter().map(|c| Output::from_value(c.name)).collect();
                Answer::Voted(branch, self.prepare(run, branch, outputs))
            }
            Call::Prepare(branch) => Answer::Voted(branch, self.prepare(run, branch, Vec::new())),
            Call::LookUp { branch, .. } => Answer::Voted(
                branch,
                failure().map_or_else(Vote::Unsure, |()| self.look_up(store, branch)),
            ),
            Call::Commit { branch, .. } | Call::Confirm { branch, .. } | Call::Abort(branch)
                if skipped =>
            {
                Answer::Ended(branch, Err("the call failed".into()))
            }
            Call::Confirm { branch, .. } if self.stores[store].holds_joined(branch) => {
                self.counts.note("second prepares that were reported");
                Answer::Ended(branch, Ok(Ending::Damaged("it was prepared again".into())))
            }
            Call::Commit { branch, receipt } | Call::Confirm { branch, receipt } => {
                let ending = self.commit(store, branch, &receipt);
                Answer::Ended(branch, failure().map(|()| ending))
            }
            Call::Abort(branch) => {
                let ending = self.abort(store, branch);
                Answer::Ended(branch, failure().map(|()| ending))
            }
            Call::Sync => {
                if !skipped {
                    self.sync(store);
                }
                Answer::Synced(failure())
            }
            Call::Scan => Answer::Scanned(failure().map(|()| self.stores[store].scan())),
            Call::Discard(branch) => return self.discard(store, branch),
            Call::Forget(_) if skipped => return,
            Call::Forget(branch) => return self.stores[store].forget(branch),
        };
        let delay = self.latency(self.plan.rates.slow_call);
        self.after(delay, Event::Input(run, Input::Answer(answer)));
    }

    fn prepare(&mut self, run: Peer, branch: BranchId, outputs: Vec<Output>) -> Vote {
        let (store, rates) = (self.store_of(run), self.plan.rates);
        let branches = &mut self.stores[store].branches;
        if branches.get(&branch) != Some(&State::Working(run)) {
            if self.is_alive(run) {
                self.oracle.fail(Rule::Contract, format!("{branch:?} is not open to prepare"));
            }
            return Vote::Unsure("there is no such session".into());
        }
        branches.remove(&branch);
        if rates.no_vote.hits(&mut self.rng) {
            self.counts.note("votes: no");
            self.oracle.on_abort(branch.tx, "a resource voted no");
            Vote::No(CauseKind::Rejected, "a guard failed".into())
        } else if rates.unsure_vote.hits(&mut self.rng) {
            self.counts.note("votes: unsure");
            match self.rng.u8(..3) {
                0 => self.land(store, branch),
                1 => {
                    self.counts.note("prepares that landed late");
                    let delay = self.outage();
                    self.after(delay, Event::Land { store, branch });
                }
                _ => {}
            }
            Vote::Unsure("the connection broke".into())
        } else if self.plan.read_only.hits(&mut self.rng) {
            self.counts.note("votes: read-only");
            self.oracle.on_prepared(branch, false);
            Vote::Yes { receipt: None, outputs }
        } else {
            self.land(store, branch);
            Vote::Yes { receipt: Some(receipt(branch)), outputs }
        }
    }

    pub(crate) fn land(&mut self, store: usize, branch: BranchId) {
        self.log(format_args!("store {store} prepares {branch:?}"));
        self.stores[store].branches.insert(branch, State::Prepared);
        self.oracle.on_prepared(branch, true);
    }

    /// A service's PREPARE arrives. It fails if the branch is prepared already.
    pub(crate) fn prepare_joined(&mut self, index: usize, branch: BranchId, prepared: Prepared) {
        self.log(format_args!("a service prepares {branch:?} in store {index}: {prepared:?}"));
        let store = &mut self.stores[index];
        if *store.joined.entry(branch).or_default() {
            store.reruns.insert(branch);
            self.oracle.on_rerun(branch.tx);
        } else if prepared == Prepared::Unfit {
            store.branches.insert(branch, State::Unfit);
        } else {
            self.land(index, branch);
        }
    }

    /// Votes on a joined branch.
    fn look_up(&mut self, store: usize, branch: BranchId) -> Vote {
        let vote = self.stores[store].look_up(branch);
        if matches!(vote, Vote::Yes { .. }) {
            self.counts.note("votes: yes for a joined branch");
        }
        vote
    }

    fn discard(&mut self, store: usize, branch: BranchId) {
        match self.stores[store].branches.get(&branch) {
            Some(State::Working(_)) => {
                self.stores[store].branches.remove(&branch);
                self.oracle.on_abort(branch.tx, "a resource discarded a branch");
            }
            Some(state) => {
                self.oracle.fail(Rule::Contract, format!("{branch:?} is discarded as {state:?}"));
            }
            None => {}
        }
    }

    fn commit(&mut self, index: usize, branch: BranchId, shown: &[u8]) -> Ending {
        self.log(format_args!("store {index} commits {branch:?}"));
        self.oracle.on_commit(branch.tx, "a resource was told to commit");
        let store = &mut self.stores[index];
        if shown == second_receipt() && store.reruns.remove(&branch) {
            self.oracle.on_rerun_committed(branch);
            return Ending::Done;
        }
        match store.branches.get_mut(&branch) {
            Some(state @ State::Prepared) => {
                if shown != receipt(branch) {
                    self.oracle.fail(Rule::Contract, format!("{branch:?} has the wrong receipt"));
                }
                self.oracle.on_applied(branch, !store.local);
                store.joined.entry(branch).and_modify(|has_committed| *has_committed = true);
                if store.local {
                    *state = State::Applied { evidence: true };
                    Ending::Applied
                } else {
                    *state = State::Committed;
                    Ending::Done
                }
            }
            Some(State::Applied { .. }) => Ending::Applied,
            Some(State::Committed) => Ending::Done,
            None if Some(branch.tx) <= store.dropped => {
                self.counts.note("commits of a branch that is gone");
                Ending::Gone
            }
            None | Some(State::Working(_) | State::Unfit) => {
                Ending::Damaged("it is not prepared".into())
            }
        }
    }

    fn abort(&mut self, store: usize, branch: BranchId) -> Ending {
        self.log(format_args!("store {store} aborts {branch:?}"));
        if self.stores[store].reruns.remove(&branch) {
            return Ending::Done;
        }
        match self.stores[store].branches.get(&branch) {
            Some(State::Prepared | State::Unfit) => {
                self.stores[store].branches.remove(&branch);
                self.oracle.on_abort(branch.tx, "a resource rolled back a prepared branch");
                Ending::Done
            }
            Some(State::Applied { evidence: true } | State::Committed) => {
                Ending::Damaged("it is committed".into())
            }
            _ => Ending::Gone,
        }
    }

    fn sync(&mut self, store: usize) {
        self.stores[store].branches.retain(|branch, state| {
            let State::Applied { evidence } = *state else { return true };
            self.oracle.on_applied(*branch, true);
            *state = State::Committed;
            evidence
        });
    }

    pub(crate) fn crash_store(&mut self, run: Peer, power_cut: bool) {
        let store = self.store_of(run);
        self.stores[store].branches.retain(|_, state| {
            if power_cut && matches!(state, State::Applied { .. }) && self.rng.u8(..4) > 0 {
                self.counts.note("applied commits undone by a crash");
                *state = State::Prepared;
            }
            *state != State::Working(run)
        });
        self.sync(store); // Recovery makes durable whatever it finds.
    }
}
