//! The branches that hold or await one of this process's connections, and what each is doing.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::connections::Closer;
use super::{Step, Task, lock, rows};
use crate::resource::Interruption;
use crate::{Age, BranchId, CauseKind, Error, NewBranch, Revoker};

/// How long branches go on taking turns after one last had to yield or to wait for its turn.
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
    /// A service has its connection, and may or may not be running a statement on it.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Lent,
    /// It holds its connection and its locks, and runs nothing.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code))]
    Idle,
    /// Like `Idle`, but it has voted yes, so only the outcome may end it.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code))]
    Prepared,
}

/// One branch at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Snapshot {
    pub(crate) id: BranchId,
    pub(crate) age: Age,
    pub(crate) activity: Activity,
    /// When that activity began.
    pub(crate) since: Instant,
    /// The server's number for its session, once it has one.
    pub(crate) session: u64,
}

/// The table of branches. It is bounded by the core's own table.
#[derive(Default)]
pub(crate) struct Branches {
    all: Mutex<HashMap<BranchId, (Snapshot, Closer)>>,
    turns: Mutex<Turns>,
}

/// A branch's place in the line for one [guessed](rows::guess) row.
type Place = (u64, Age, BranchId);

/// The lines for rows. Branches join them only while rows are contended.
#[derive(Default)]
struct Turns {
    until: Option<Instant>,
    /// Dropping a place's sender wakes the branch behind it.
    places: BTreeMap<Place, watch::Sender<()>>,
}

impl Branches {
    /// Adds a branch, which is interrupted at its deadline.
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

    /// Has branches take turns at rows, for a while from now.
    pub(crate) fn take_turns(&self) {
        lock(&self.turns).until = Some(Instant::now() + TAKING_TURNS);
    }

    pub(crate) fn snapshot(&self) -> Vec<Snapshot> {
        lock(&self.all).values().map(|(snapshot, _)| *snapshot).collect()
    }

    /// Closes the connection of a branch that has not voted. A connection returns to the pool only
    /// after its branch has left the table, so this never hits the next branch.
    pub(crate) fn interrupt(&self, id: BranchId, reason: Error) {
        if let Some((snapshot, closer)) = lock(&self.all).get(&id)
            && snapshot.activity != Activity::Prepared
        {
            closer.close(reason);
        }
    }
}

/// A branch's row in the table. Dropping it removes the row.
pub(crate) struct Entry {
    pub(crate) id: BranchId,
    age: Age,
    branches: Arc<Branches>,
    closer: Closer,
    places: Vec<Place>,
    _deadline: Task,
}

impl Entry {
    /// Waits for its turn at the rows of `steps` and then for `connection`, unless the branch is
    /// interrupted first.
    pub(crate) async fn queue<C>(
        &mut self,
        steps: &[Step<'_>],
        connection: impl Future<Output = Result<C, Error>>,
    ) -> Result<C, Error> {
        self.join_lines(steps);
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

    fn join_lines(&mut self, steps: &[Step<'_>]) {
        if lock(&self.branches.turns).until.is_some_and(|until| Instant::now() < until) {
            self.places =
                steps.iter().filter_map(rows::guess).map(|row| (row, self.age, self.id)).collect();
            let places = self.places.iter().map(|place| (*place, watch::Sender::new(())));
            lock(&self.branches.turns).places.extend(places);
        }
    }

    /// Tells when the next older branch in one of this branch's lines has left it. A branch never
    /// waits here for a younger or equally old one, so these waits add no deadlock.
    fn ahead(&self) -> Option<watch::Receiver<()>> {
        self.places.iter().find_map(|place| {
            let turns = lock(&self.branches.turns);
            let mut line = turns.places.range(..place).rev().take_while(|(p, _)| p.0 == place.0);
            line.find(|(p, _)| p.1 < self.age).map(|(_, sender)| sender.subscribe())
        })
    }

    fn leave_lines(&self) {
        for place in &self.places {
            lock(&self.branches.turns).places.remove(place);
        }
    }

    /// Records the branch's connection, which later interruptions close.
    pub(crate) fn connected(&mut self, session: u64, closer: &Closer, activity: Activity) {
        if let Some(row) = lock(&self.branches.all).get_mut(&self.id) {
            if let Some(reason) = self.closer.reason() {
                closer.close(reason);
            }
            *row = (Snapshot { session, activity, since: Instant::now(), ..row.0 }, closer.clone());
        }
        self.closer = closer.clone();
    }

    pub(crate) fn set(&self, activity: Activity) {
        if activity == Activity::Prepared {
            self.leave_lines();
        }
        if let Some((snapshot, _)) = lock(&self.branches.all).get_mut(&self.id) {
            *snapshot = Snapshot { activity, since: Instant::now(), ..*snapshot };
        }
    }

    pub(crate) fn revoker(&self) -> Revoker {
        let (branches, id) = (self.branches.clone(), self.id);
        Box::new(move || branches.interrupt(id, Error::unavailable("the transaction has aborted")))
    }

    pub(crate) fn interruption(&self) -> Interruption {
        let closer = self.closer.clone();
        Box::new(move || closer.reason())
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.leave_lines();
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
        let (branches, database) =
            (Arc::<Branches>::default(), Database::new("").allow_raw_sql(true));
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
