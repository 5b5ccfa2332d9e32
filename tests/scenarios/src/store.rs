//! A resource that holds no data, only the state of each branch. Like the built-in store, it syncs
//! when it prepares, and a commit is durable only after a later sync.

use std::collections::BTreeMap;

use assent_core::{
    Answer, BranchId, Call, CauseKind, Command, Ending, Found, Name, Output, TxId, Vote, Work,
};

/// Work that makes a participant `write`, only `read`, vote `no`, or prepare and be `unsure` of it.
pub fn work(participant: Name, what: &str) -> Work {
    Work { participant, command: Command::new(what, Vec::new()) }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Held {
    Read,
    Prepared,
    Applied,
    Committed,
    /// Committed, with the evidence dropped.
    Forgotten,
    Aborted,
    /// By an operator, behind the participant's back.
    RolledBack,
    /// Prepared by a service, in a way that must not count as a yes.
    Unfit,
    /// Committed, and then prepared again by its service.
    Rerun,
    /// Committed, and committed again.
    Doubled,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Store(pub(crate) BTreeMap<BranchId, Held>);

impl Store {
    pub(crate) fn call(&mut self, call: &Call) -> Option<Answer> {
        Some(match *call {
            Call::Run { branch, ref commands, .. } => self.prepare(branch, &commands[0].name),
            Call::Prepare(branch) => self.prepare(branch, "write"),
            Call::LookUp { branch, .. } => Answer::Voted(branch, self.look_up(branch)),
            Call::Confirm { branch, .. } if self.0.get(&branch) == Some(&Held::Rerun) => {
                Answer::Ended(branch, Ok(Ending::Damaged("it was prepared again".into())))
            }
            Call::Commit { branch, .. } | Call::Confirm { branch, .. } => {
                Answer::Ended(branch, Ok(self.commit(branch)))
            }
            Call::Abort(branch) => Answer::Ended(branch, Ok(self.abort(branch))),
            Call::Discard(branch) => {
                self.0.entry(branch).or_insert(Held::Aborted);
                return None;
            }
            Call::Forget(branch) => {
                self.change(|id| id == branch, Held::Committed, Held::Forgotten);
                return None;
            }
            Call::Sync => {
                self.change(|_| true, Held::Applied, Held::Committed);
                Answer::Synced(Ok(()))
            }
            Call::Scan => {
                let found = self.0.iter().filter_map(|(id, held)| match held {
                    Held::Prepared | Held::Rerun => Some(Found::Prepared(*id, Vec::new())),
                    Held::Unfit => Some(Found::Unfit(*id, "another role owns it".into())),
                    Held::Committed => Some(Found::Committed(*id)),
                    _ => None,
                });
                Answer::Scanned(Ok(found.collect()))
            }
        })
    }

    /// What a store that is out of order answers.
    pub(crate) fn failure(call: &Call) -> Option<Answer> {
        let error = String::from("the store is out of order");
        match *call {
            Call::Run { branch, .. } | Call::Prepare(branch) | Call::LookUp { branch, .. } => {
                Some(Answer::Voted(branch, Vote::Unsure(error)))
            }
            Call::Commit { branch, .. } | Call::Confirm { branch, .. } | Call::Abort(branch) => {
                Some(Answer::Ended(branch, Err(error)))
            }
            Call::Sync => Some(Answer::Synced(Err(error))),
            Call::Scan => Some(Answer::Scanned(Err(error))),
            Call::Discard(_) | Call::Forget(_) => None,
        }
    }

    fn prepare(&mut self, branch: BranchId, what: &str) -> Answer {
        let yes = |receipt| Vote::Yes { receipt, outputs: vec![Output::default()] };
        let (held, vote) = match what {
            "write" => (Held::Prepared, yes(Some(Vec::new()))),
            "read" => (Held::Read, yes(None)),
            "unsure" => (Held::Prepared, Vote::Unsure("its connection broke".into())),
            "no" => (Held::Aborted, Vote::No(CauseKind::Rejected, "a guard failed".into())),
            _ => panic!("{what:?} is no work: use write, read, no or unsure"),
        };
        self.0.insert(branch, held);
        Answer::Voted(branch, vote)
    }

    /// A service prepares a joined branch on its own connection, as `held`.
    pub(crate) fn prepare_joined(&mut self, branch: BranchId, held: Held) {
        let has_committed = matches!(self.0.get(&branch), Some(Held::Committed | Held::Forgotten));
        self.0.insert(branch, if has_committed { Held::Rerun } else { held });
    }

    fn look_up(&self, branch: BranchId) -> Vote {
        match self.0.get(&branch) {
            Some(Held::Prepared) => Vote::Yes { receipt: Some(Vec::new()), outputs: Vec::new() },
            Some(Held::Unfit) => Vote::Unsure("another role owns it".into()),
            _ => Vote::Unsure("it is not prepared".into()),
        }
    }

    fn commit(&mut self, branch: BranchId) -> Ending {
        self.change(|id| id == branch, Held::Rerun, Held::Doubled);
        self.change(|id| id == branch, Held::Prepared, Held::Applied);
        match self.0.get(&branch) {
            Some(Held::Applied) => Ending::Applied,
            Some(Held::Committed | Held::Doubled) => Ending::Done,
            Some(Held::Forgotten) => Ending::Gone,
            _ => Ending::Damaged("it was rolled back".into()),
        }
    }

    fn abort(&mut self, branch: BranchId) -> Ending {
        match self.0.get(&branch) {
            Some(Held::Prepared | Held::Unfit) => {
                self.0.insert(branch, Held::Aborted);
                Ending::Done
            }
            Some(Held::Applied | Held::Committed) => Ending::Damaged("it was committed".into()),
            _ => Ending::Gone,
        }
    }

    pub(crate) fn crash(&mut self) {
        self.change(|_| true, Held::Applied, Held::Prepared);
    }

    pub(crate) fn roll_back(&mut self, tx: TxId) {
        self.change(|id| id.tx == tx, Held::Prepared, Held::RolledBack);
        self.change(|id| id.tx == tx, Held::Rerun, Held::Forgotten);
    }

    fn change(&mut self, wanted: impl Fn(BranchId) -> bool, from: Held, to: Held) {
        for (_, held) in self.0.iter_mut().filter(|(id, held)| wanted(**id) && **held == from) {
            *held = to;
        }
    }

    /// One word for the state of the first branch of `tx`.
    pub(crate) fn word(&self, tx: TxId) -> &'static str {
        match self.0.iter().find(|(id, _)| id.tx == tx).map(|(_, held)| held) {
            None => "nothing",
            Some(Held::Read) => "read",
            Some(Held::Prepared) => "prepared",
            Some(Held::Applied) => "applied",
            Some(Held::Committed | Held::Forgotten) => "committed",
            Some(Held::Aborted) => "aborted",
            Some(Held::RolledBack) => "rolled-back",
            Some(Held::Unfit) => "unfit",
            Some(Held::Rerun) => "prepared-again",
            Some(Held::Doubled) => "committed-twice",
        }
    }
}
