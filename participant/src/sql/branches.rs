//! The table of branches that hold or wait for one of this process's database connections.
//!
//! The deadlock check reads the table to see what each branch is doing, and uses it to interrupt a
//! branch. While rows are contended, the table also makes branches that seem to change the same row
//! take turns, oldest first. [`rows`] explains why.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::connections::Closer;
use super::{Step, Task, lock, rows};
use crate::resource::Interruption;
use crate::{Age, BranchId, CauseKind, Error, NewBranch, Revoker};

/// How long branches keep taking turns after the last sign of contention, which is a branch that
/// had to give way or to wait for its turn.
const TAKING_TURNS: Duration = Duration::from_secs(3);

/// What a branch is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    /// It waits until an older branch, which seems to change the same row, has voted.
    AwaitingTurn,
    /// It waits for a connection.
    Queued,
    /// One of its statements is under way.
    Running,
    /// A service has borrowed its connection, and may or may not be running a statement on it.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Lent,
    /// It holds its connection and its locks, and runs nothing.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code))]
    Idle,
    /// Like `Idle`, but it has voted yes, so only the outcome may end it.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code))]
    Prepared,
}

/// The state of one branch at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Snapshot {
    pub(crate) id: BranchId,
    pub(crate) age: Age,
    pub(crate) activity: Activity,
    /// When that activity began.
    pub(crate) since: Instant,
    /// The database server's number for the branch's session, or 0 until it has a connection.
    pub(crate) session: u64,
}

/// The table of branches. It needs no limit of its own, because the core limits the branches.
#[derive(Default)]
pub(crate) struct Branches {
    all: Mutex<HashMap<BranchId, (Snapshot, Closer)>>,
    turns: Mutex<Turns>,
}

/// A branch's place in the queue for one row. Places sort by row, and then oldest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    /// The hash from [`rows::guess`].
    row: u64,
    age: Age,
    id: BranchId,
}

/// The queues for all rows. Branches join them only while rows are contended.
#[derive(Default)]
struct Turns {
    /// Until when new branches join the queues.
    until: Option<Instant>,
    /// Dropping a place's sender wakes the branch behind it.
    places: BTreeMap<Place, watch::Sender<()>>,
}

impl Branches {
    /// Adds a branch to the table. It is interrupted at its deadline unless it has voted yes.
    pub(crate) fn enter(self: &Arc<Self>, branch: &NewBranch) -> Entry {
        let NewBranch { id, age, deadline } = *branch;
        let snapshot =
            Snapshot { id, age, activity: Activity::Queued, since: Instant::now(), session: 0 };
        let closer = Closer::default();
        lock(&self.all).insert(id, (snapshot, closer.clone()));
        let branches = self.clone();
        let expire = async move {
            tokio::time::sleep_until(deadline.into()).await;
            let reason = Error::new(CauseKind::Timeout, "its work did not finish in time");
            branches.interrupt(id, reason);
        };
        let _deadline = Task::spawn(expire);
        Entry { id, age, branches: self.clone(), closer, places: Vec::new(), _deadline }
    }

    /// Makes new branches take turns at rows, for [`TAKING_TURNS`] from now.
    pub(crate) fn take_turns(&self) {
        lock(&self.turns).until = Some(Instant::now() + TAKING_TURNS);
    }

    pub(crate) fn snapshot(&self) -> Vec<Snapshot> {
        lock(&self.all).values().map(|(snapshot, _)| *snapshot).collect()
    }

    /// Closes a branch's connection, unless the branch has voted yes. A connection returns to the
    /// pool only after its branch has left the table, so this cannot close it under the next branch
    /// that uses it.
    pub(crate) fn interrupt(&self, id: BranchId, reason: Error) {
        if let Some((snapshot, closer)) = lock(&self.all).get(&id)
            && snapshot.activity != Activity::Prepared
        {
            closer.close(reason);
        }
    }
}

/// A branch's entry in the table. Dropping it removes the branch from the table and the queues.
pub(crate) struct Entry {
    pub(crate) id: BranchId,
    age: Age,
    branches: Arc<Branches>,
    closer: Closer,
    places: Vec<Place>,
    _deadline: Task,
}

impl Entry {
    /// Waits for the branch's turn at the rows that `steps` change, and then for `connection`.
    /// Fails if the branch is interrupted first.
    pub(crate) async fn queue<C>(
        &mut self,
        steps: &[Step<'_>],
        connection: impl Future<Output = Result<C, Error>>,
    ) -> Result<C, Error> {
        self.join_queues(steps);
        let connection = async {
            while let Some(mut ahead) = self.ahead() {
                self.branches.take_turns();
                self.set(Activity::AwaitingTurn);
                let _ = ahead.changed().await;
                self.set(Activity::Queued);
            }
            connection.await
        };
        tokio::select! {
            biased;
            connection = connection => connection,
            Some(reason) = self.closer.closed() => Err(reason),
        }
    }

    fn join_queues(&mut self, steps: &[Step<'_>]) {
        if lock(&self.branches.turns).until.is_some_and(|until| Instant::now() < until) {
            self.places = steps
                .iter()
                .filter_map(rows::guess)
                .map(|row| Place { row, age: self.age, id: self.id })
                .collect();
            let places = self.places.iter().map(|place| (*place, watch::Sender::new(())));
            lock(&self.branches.turns).places.extend(places);
        }
    }

    /// Finds an older branch that is ahead in one of this branch's queues, and returns a channel
    /// that closes when it leaves. A branch never waits here for a younger or equally old one, so
    /// these waits cannot add a deadlock.
    fn ahead(&self) -> Option<watch::Receiver<()>> {
        self.places.iter().find_map(|place| {
            let turns = lock(&self.branches.turns);
            let mut queue =
                turns.places.range(..place).rev().take_while(|(p, _)| p.row == place.row);
            queue.find(|(p, _)| p.age < self.age).map(|(_, sender)| sender.subscribe())
        })
    }

    fn leave_queues(&self) {
        for place in &self.places {
            lock(&self.branches.turns).places.remove(place);
        }
    }

    /// Records the branch's connection, which later interruptions close.
    pub(crate) fn connected(&mut self, session: u64, closer: &Closer, activity: Activity) {
        if let Some(row) = lock(&self.branches.all).get_mut(&self.id) {
            // The branch may have been interrupted just as it got its connection.
            if let Some(reason) = self.closer.reason() {
                closer.close(reason);
            }
            *row = (Snapshot { session, activity, since: Instant::now(), ..row.0 }, closer.clone());
        }
        self.closer = closer.clone();
    }

    /// Records what the branch is doing now. A prepared branch lets the next one take its turn.
    pub(crate) fn set(&self, activity: Activity) {
        if activity == Activity::Prepared {
            self.leave_queues();
        }
        if let Some((snapshot, _)) = lock(&self.branches.all).get_mut(&self.id) {
            *snapshot = Snapshot { activity, since: Instant::now(), ..*snapshot };
        }
    }

    /// Returns a function that interrupts the branch when its transaction aborts.
    pub(crate) fn revoker(&self) -> Revoker {
        let branches = self.branches.clone();
        let id = self.id;
        Box::new(move || branches.interrupt(id, Error::unavailable("the transaction has aborted")))
    }

    /// Returns a function that tells why the branch was interrupted, if it was.
    pub(crate) fn interruption(&self) -> Interruption {
        let closer = self.closer.clone();
        Box::new(move || closer.reason())
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.leave_queues();
        lock(&self.branches.all).remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use assent_core::{Protocol, Stamp, TxId};
    use futures_util::FutureExt;

    use super::*;
    use crate::{Command, Database};

    #[tokio::test]
    async fn branches_take_turns_at_a_contended_row_oldest_first() {
        let branches = Arc::<Branches>::default();
        let database = Database::new("").allow_raw_sql(true);
        let enter = |time| {
            let stamp = Stamp { time, ..Stamp::default() };
            let id = BranchId::new(TxId::new(stamp, Protocol::TwoPhase), 0);
            let deadline = Instant::now() + Duration::from_secs(3600);
            branches.enter(&NewBranch { id, age: Age(stamp), deadline })
        };
        let passes = |entry: &mut Entry, row: &str| {
            let commands =
                [Command::new("sql", vec!["DELETE FROM t WHERE id = ?".into(), row.into()])];
            let steps = database.steps(&commands, |_| "DELETE".into()).unwrap();
            entry.queue(&steps, async { Ok(()) }).now_or_never().is_some()
        };
        let mut entries = [1, 2, 3, 4, 5, 6].map(enter);
        assert!(passes(&mut entries[0], "7") && passes(&mut entries[1], "7"));
        branches.take_turns();
        assert!(passes(&mut entries[3], "7") && passes(&mut entries[2], "7"));
        assert!(!passes(&mut entries[4], "7") && passes(&mut entries[5], "8"));
        entries[3].set(Activity::Prepared);
        assert!(!passes(&mut entries[4], "7"));
        entries[2].set(Activity::Prepared);
        assert!(passes(&mut entries[4], "7"));
    }
}
