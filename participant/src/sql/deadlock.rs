//! Breaks deadlocks that span several servers, which no single server can see. It also keeps
//! branches that wait for locks from occupying the whole connection pool.
//!
//! The rule is that a branch may wait without limit only for an older transaction. The built-in
//! store has the same rule, because a cycle may run through both kinds of resource. Every cycle has
//! at least one branch that waits for a younger transaction. The younger one may be prepared, and
//! then it cannot be aborted. So it is the waiter that *yields*: after a grace period, it aborts
//! with a conflict. The youngest transaction in a cycle waits for an older one, so this rule never
//! makes it yield, and some work always goes on.
//!
//! Most waits for a younger transaction are not deadlocks, and end by themselves. The grace period
//! is therefore long, and shrinks to `timeouts.lock_grace` only while branches keep having to
//! yield.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::branches::{Activity, Snapshot};
use crate::{BranchId, CauseKind, Error};

/// The grace period when no branch has yielded recently.
const LONG_GRACE: Duration = Duration::from_millis(500);

/// How long the grace period stays short after a branch has yielded.
const CONTENDED: Duration = Duration::from_secs(3);

/// The shortest time between two checks of the server's locks.
const MIN_PERIOD: Duration = Duration::from_millis(5);

/// The longest time between two checks of the server's locks.
const MAX_PERIOD: Duration = Duration::from_millis(100);

/// Who holds the lock that a branch waits for. The number identifies the holder, so that the grace
/// period starts again when the lock changes hands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holder {
    /// A transaction that is not older than the waiter.
    Younger(u64),
    /// A branch in another process, whose age cannot be seen.
    #[cfg_attr(not(feature = "mysql"), allow(dead_code))]
    Unordered(u64),
    /// An older transaction, or one that is not Assent's.
    Other,
}

/// A branch that waits for a lock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wait {
    pub(crate) branch: Snapshot,
    pub(crate) holder: Holder,
    /// Whether the branch is certainly waiting. It is false if the server's answer also fits a
    /// statement that is merely slow.
    pub(crate) certain: bool,
}

/// Decides which branches must yield, from repeated checks of the server's locks.
pub(crate) struct Arbiter {
    pool_size: usize,
    short_grace: Duration,
    last_yield: Option<Instant>,
    /// What each waiter was last seen to wait for, and since when.
    seen: HashMap<BranchId, (Holder, Instant)>,
}

impl Arbiter {
    pub(crate) fn new(pool_size: usize, lock_grace: Duration) -> Arbiter {
        Arbiter { pool_size, short_grace: lock_grace, last_yield: None, seen: HashMap::new() }
    }

    fn long_grace(&self) -> Duration {
        LONG_GRACE.max(self.short_grace)
    }

    fn grace(&self, now: Instant) -> Duration {
        let contended = self.last_yield.is_some_and(|at| now < at + CONTENDED);
        if contended { self.short_grace } else { self.long_grace() }
    }

    /// Returns how long to pause before the next check.
    pub(crate) fn period(&self, now: Instant) -> Duration {
        (self.grace(now) / 2).clamp(MIN_PERIOD, MAX_PERIOD)
    }

    /// Takes the result of one check, and returns the branches that must yield now, each with its
    /// reason.
    pub(crate) fn judge(
        &mut self,
        branches: &[Snapshot],
        waits: &[Wait],
        now: Instant,
    ) -> Vec<(BranchId, Error)> {
        let earlier = std::mem::take(&mut self.seen);
        let mut victims = Vec::new();
        let mut yields = |id, reason| victims.push((id, Error::new(CauseKind::Conflict, reason)));
        // The branches that may keep waiting, and that had the same holder at the previous check.
        let mut staying = Vec::new();
        for wait in waits {
            let same = earlier.get(&wait.branch.id).filter(|(holder, _)| *holder == wait.holder);
            let since = same.map_or(now, |(_, since)| *since);
            self.seen.insert(wait.branch.id, (wait.holder, since));
            if self.limit(wait, now).is_some_and(|limit| now >= since + limit) {
                let reason = "it waited for a lock that a younger transaction may hold, and gave \
                              way to avoid a deadlock";
                yields(wait.branch.id, reason);
            } else if wait.certain && same.is_some() {
                staying.push(wait.branch);
            }
        }

        let (queued, connected): (Vec<&Snapshot>, Vec<&Snapshot>) = branches
            .iter()
            .filter(|branch| branch.activity != Activity::AwaitingTurn)
            .partition(|branch| branch.activity == Activity::Queued);
        let lasted = |branch: &Snapshot| now >= branch.since + self.long_grace();
        if connected.len() >= self.pool_size && queued.iter().any(|branch| lasted(branch)) {
            // The pool is full, and a branch has waited long for a connection. It may need quite
            // different rows, so free the connections of the younger half of the lock waiters.
            staying.sort_by_key(|branch| branch.age);
            // A lone waiter keeps its place while another connection is newly in use. That one may
            // soon be free, or turn out to be a younger waiter that the server has yet to show.
            let is_new = |holder: &&Snapshot| holder.id != staying[0].id && !lasted(holder);
            let is_spared = staying.len() == 1 && connected.iter().any(is_new);
            for branch in &staying[staying.len() / 2 + usize::from(is_spared)..] {
                let reason = "it waited for a lock while other transactions waited for a \
                              connection (pool_size), and gave way to them";
                yields(branch.id, reason);
            }
            // A connection acts as a lock too, because its holder may be waiting for the queued
            // transaction on another server. So a queued branch yields if every connection is held
            // by a transaction that is no older and has long run no statement here.
            let at_rest =
                |holder: &Snapshot| holder.activity != Activity::Running && lasted(holder);
            for branch in queued.iter().filter(|branch| staying.is_empty() && lasted(branch)) {
                if connected.iter().all(|holder| at_rest(holder) && holder.age >= branch.age) {
                    let reason = "younger transactions hold every connection (pool_size), and it \
                                  gave way to avoid a deadlock";
                    yields(branch.id, reason);
                }
            }
        }
        if !victims.is_empty() {
            self.last_yield = Some(now);
        }
        victims
    }

    /// Returns how long this wait may last, or `None` if it has no limit.
    fn limit(&self, wait: &Wait, now: Instant) -> Option<Duration> {
        match wait.holder {
            Holder::Younger(_) if wait.certain => Some(self.grace(now)),
            Holder::Younger(_) => Some(self.long_grace()),
            // In a cycle between processes, each waiter sees such a holder. Their limits differ by
            // age, so that usually one yields first and the other survives.
            Holder::Unordered(_) => {
                let spread = Duration::from_millis(wait.branch.age.0.time % 7 * 100);
                Some(self.long_grace() + spread)
            }
            Holder::Other => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use assent_core::{Protocol, Stamp, TxId};

    use super::*;
    use crate::Age;

    const SHORT: Duration = Duration::from_millis(20);

    fn branch(time: u64, activity: Activity, since: Instant) -> Snapshot {
        let stamp = Stamp { time, ..Stamp::default() };
        let id = BranchId::new(TxId::new(stamp, Protocol::TwoPhase), 0);
        Snapshot { id, age: Age(stamp), activity, since, session: time }
    }

    fn ages(victims: Vec<(BranchId, Error)>) -> Vec<u64> {
        victims.iter().map(|(id, _)| id.tx.stamp().time).collect()
    }

    #[test]
    fn only_a_lasting_wait_for_one_younger_holder_yields() {
        let start = Instant::now();
        let mut arbiter = Arbiter::new(16, SHORT);
        let waiter = branch(5, Activity::Running, start);
        let mut look = |holder, millis| {
            let waits = [Wait { branch: waiter, holder, certain: true }];
            ages(arbiter.judge(&[waiter], &waits, start + Duration::from_millis(millis)))
        };
        assert_eq!((look(Holder::Other, 0), look(Holder::Other, 5000)), (vec![], vec![]));
        assert_eq!(look(Holder::Younger(6), 5100), [0u64; 0]);
        assert_eq!(look(Holder::Younger(7), 5700), [0u64; 0]);
        assert_eq!(look(Holder::Younger(7), 6100), [0u64; 0]);
        assert_eq!(look(Holder::Younger(7), 6200), [5]);
        // The grace is short now, and long again after a quiet time.
        assert_eq!(
            (look(Holder::Younger(8), 6300), look(Holder::Younger(8), 6320)),
            (vec![], vec![5])
        );
        assert_eq!(
            (look(Holder::Younger(9), 9400), look(Holder::Younger(9), 9500)),
            (vec![], vec![])
        );
    }

    #[test]
    fn a_full_pool_sheds_its_younger_waiters_once_others_queue() {
        let start = Instant::now();
        let mut arbiter = Arbiter::new(4, SHORT);
        let mut branches = [3, 1, 4, 2].map(|age| branch(age, Activity::Running, start)).to_vec();
        let wait =
            |branch: &Snapshot| Wait { branch: *branch, holder: Holder::Other, certain: true };
        let waits: Vec<_> = branches.iter().map(wait).collect();
        let later = start + 2 * LONG_GRACE;
        assert_eq!(ages(arbiter.judge(&branches, &waits, later)), [0u64; 0]);
        assert_eq!(ages(arbiter.judge(&branches, &waits, later)), [0u64; 0]);
        branches.push(branch(9, Activity::Queued, start));
        assert_eq!(ages(arbiter.judge(&branches, &waits, later)), [3, 4]);
    }

    #[test]
    fn the_only_known_waiter_is_shed_only_once_the_other_connections_stand_still() {
        let start = Instant::now();
        let mut arbiter = Arbiter::new(2, SHORT);
        let later = start + 2 * LONG_GRACE;
        let oldest = branch(1, Activity::Running, start);
        let branches =
            [oldest, branch(5, Activity::Running, later), branch(9, Activity::Queued, start)];
        let waits = [Wait { branch: oldest, holder: Holder::Other, certain: true }];
        for _ in 0..3 {
            assert_eq!(ages(arbiter.judge(&branches, &waits, later)), [0u64; 0]);
        }
        assert_eq!(ages(arbiter.judge(&branches, &waits, later + LONG_GRACE)), [1]);
    }

    #[test]
    fn a_branch_queues_without_limit_only_behind_older_or_busy_ones() {
        let start = Instant::now();
        let mut arbiter = Arbiter::new(1, SHORT);
        let mut behind = |age, activity| {
            let branches = [branch(5, Activity::Queued, start), branch(age, activity, start)];
            ages(arbiter.judge(&branches, &[], start + 2 * LONG_GRACE))
        };
        assert_eq!(behind(4, Activity::Prepared), [0u64; 0]);
        assert_eq!(behind(6, Activity::Running), [0u64; 0]);
        assert_eq!(behind(6, Activity::Prepared), [5]);
    }
}
