//! Plays the services of a chaos run, which join transfers and run their branches on connections of their own.
//!
//! A service is killed by dropping its connection between two statements, which is all that a server would see of
//! `kill -9`.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use assent_client::{JoinedBranch, Transaction};
use fastrand::Rng;
use serde::Serialize;
use tokio::time::timeout;

use super::{Bank, Leg};
use crate::Connection;

/// How long a transfer with joined branches stays open. It is short, since the branches of a dead caller keep
/// their locks until then.
pub(super) const OPEN_FOR: Duration = Duration::from_secs(2);

/// How long a service waits for its database, which may have fallen silent.
const PATIENCE: Duration = Duration::from_secs(3);

/// What the services of a run have done.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Joins {
    /// The transfers that had a joined branch.
    pub transfers: u64,
    /// Those of them that committed.
    pub committed: u64,
    /// The services that were killed between two statements.
    pub killed: u64,
    /// The branches that were prepared only after their transfer's commit had returned.
    pub late: u64,
}

/// What the caller of a transfer does once its services have had their turn.
pub(super) enum Next {
    Commit,
    Abort,
    /// The caller has died too, so the transaction is left to its timeout.
    Nothing,
}

/// A service that has done its work, and has yet to prepare it.
pub(super) struct Straggler {
    connection: Connection,
    rest: Vec<String>,
}

/// How far a service gets with its statements.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Finishes,
    IsKilled,
    IsLate,
}

#[derive(Default)]
pub(super) struct Services {
    /// The idle connections to each participant's database. There is at most one for each client.
    idle: RefCell<BTreeMap<String, Vec<Connection>>>,
    killed: Cell<u64>,
    late: Cell<u64>,
}

impl Services {
    /// What the services have done. The counts of transfers are left at zero.
    pub(super) fn counts(&self) -> Joins {
        Joins { killed: self.killed.get(), late: self.late.get(), ..Joins::default() }
    }

    /// Joins `tx` for each of `legs`, and runs the branches.
    pub(super) async fn run(
        &self,
        bank: &Bank,
        tx: &Transaction,
        mut legs: Vec<&Leg>,
        rng: &mut Rng,
    ) -> (Next, Option<Straggler>) {
        // Services that take their locks in one order do not deadlock. A few do not, and wait for their timeout.
        if rng.u8(..20) > 0 {
            legs.sort_by_key(|leg| &leg.participant);
        }
        let mut branches = Vec::new();
        for leg in &legs {
            let Ok(branch) = tx.join(&leg.participant).await else { return (Next::Abort, None) };
            branches.push(branch);
        }
        for (leg, branch) in legs.into_iter().zip(branches) {
            let fate = match rng.u8(..40) {
                0..3 => Fate::IsKilled,
                3 => Fate::IsLate,
                _ => Fate::Finishes,
            };
            let ran = timeout(PATIENCE, self.run_branch(bank, tx, leg, branch, fate, rng)).await;
            // A careless caller commits although a service has failed. Every branch is on the list, so the commit
            // must abort unless all of them are prepared.
            match (ran, fate) {
                (Ok(Ok(None)), Fate::Finishes) => {}
                (Ok(Ok(Some(straggler))), _) => return (Next::Commit, Some(straggler)),
                (_, Fate::IsKilled) if rng.u8(..4) == 0 => return (Next::Nothing, None),
                _ if rng.bool() => return (Next::Commit, None),
                _ => return (Next::Abort, None),
            }
        }
        (Next::Commit, None)
    }

    async fn run_branch(
        &self,
        bank: &Bank,
        tx: &Transaction,
        leg: &Leg,
        branch: JoinedBranch,
        fate: Fate,
        rng: &mut Rng,
    ) -> Result<Option<Straggler>> {
        let accounts = &bank[&leg.participant];
        let idle = self.idle.borrow_mut().get_mut(&leg.participant).and_then(Vec::pop);
        let mut connection = match idle {
            Some(connection) => connection,
            None => accounts.connect().await?,
        };
        let [begin, commit] = connection.brackets().map(|sql| sql.map(String::from));
        let work = accounts.statements(tx.id(), leg);
        let mut statements: Vec<String> =
            begin.into_iter().chain(branch.before).chain(work).collect();
        let worked = statements.len();
        statements.extend(branch.after.into_iter().chain(commit));
        let rest = statements.split_off(match fate {
            Fate::Finishes => statements.len(),
            Fate::IsKilled => rng.usize(..=statements.len()),
            Fate::IsLate => worked,
        });
        connection.run_all(&statements).await?;
        match fate {
            Fate::IsLate => return Ok(Some(Straggler { connection, rest })),
            Fate::IsKilled => self.killed.set(self.killed.get() + 1),
            Fate::Finishes if branch.close => {}
            Fate::Finishes => {
                self.idle.borrow_mut().entry(leg.participant.clone()).or_default().push(connection);
            }
        }
        Ok(None)
    }

    /// Has a late service prepare its branch.
    pub(super) async fn prepare_late(&self, Straggler { mut connection, rest }: Straggler) {
        if let Ok(Ok(())) = timeout(PATIENCE, connection.run_all(&rest)).await {
            self.late.set(self.late.get() + 1);
        }
    }
}
