//! Finds out from `pg_locks` which transactions a branch is waiting for, and how old they are.
//!
//! A branch shows its age to every participant on the server by taking a shared advisory lock whose
//! key is that age. The lock conflicts with nothing, and lasts as long as the branch does, through
//! PREPARE and restarts. A branch that runs a client's statements takes the lock after the last of
//! them. That is early enough: until then it can only be waiting on this same server, and the
//! search follows such waits to the end of the chain.

use std::collections::{HashMap, HashSet};

use super::session::{Session, field, is_true, known};
use crate::sql::branches::Snapshot;
use crate::sql::deadlock::{Holder, Wait};
use crate::{Age, Error};

/// The top byte of the key of an advisory lock that shows an age. The other 56 bits are the age.
const TAG: i64 = 0x5a;

/// The key of the lock that shows the age 0.
pub(super) const FIRST_KEY: i64 = TAG << 56;

/// The key of the lock that shows `age`.
pub(super) fn key(age: Age) -> i64 {
    FIRST_KEY | (age.0.time & assent_core::Stamp::MAX_TIME) as i64
}

/// Identifies a transaction by its session's process id, or by its virtual id once it is prepared.
type Transaction = String;

/// The server's wait-for graph.
#[derive(Default)]
struct Graph {
    /// The transactions that each waiting transaction waits for directly.
    blockers: HashMap<Transaction, Vec<Transaction>>,
    /// The key of the age lock of each transaction that has one.
    keys: HashMap<Transaction, i64>,
}

impl Graph {
    async fn read(session: &Session) -> Result<Graph, Error> {
        let sql = format!(
            "WITH locks AS MATERIALIZED (SELECT *, CASE WHEN locktype = 'advisory' \
                AND mode = 'ShareLock' AND classid::int8 >> 24 = {TAG} \
                THEN (classid::int8 << 32) | objid::int8 END AS key FROM pg_locks) \
            SELECT coalesce(pid::text, virtualtransaction), pid IS NULL, key, \
                concat_ws('/', locktype, database, relation, page, tuple, virtualxid, \
                    transactionid, classid, objid, objsubid), \
                CASE WHEN NOT granted THEN array_to_string(pg_blocking_pids(pid), ',') END \
            FROM locks WHERE (NOT granted OR pid IS NULL OR key IS NOT NULL) \
                AND EXISTS (SELECT FROM locks WHERE NOT granted)"
        );
        let mut graph = Graph::default();
        let mut waiters = Vec::new();
        let mut prepared_holders = HashMap::<String, Vec<Transaction>>::new();
        for row in session.ask(&sql).await? {
            let transaction: Transaction = known(&row, 0)?;
            let object: String = known(&row, 3)?;
            graph.keys.extend(field(&row, 2)?.map(|key| (transaction.clone(), key)));
            match field::<String>(&row, 4)? {
                Some(pids) => waiters.push((transaction, object, pids)),
                None if is_true(&row, 1) => {
                    prepared_holders.entry(object).or_default().push(transaction)
                }
                None => {}
            }
        }
        for (transaction, object, pids) in waiters {
            let mut blockers: Vec<Transaction> = pids.split(',').map(String::from).collect();
            // The server gives the process id 0 for every prepared transaction, so those are found
            // by the object that they have locked.
            if blockers.iter().any(|pid| pid == "0") {
                blockers.extend(prepared_holders.get(&object).into_iter().flatten().cloned());
            }
            graph.blockers.insert(transaction, blockers);
        }
        Ok(graph)
    }

    /// Classifies what `waiter` waits for, directly or through others. `key` is the key of its own
    /// age lock. The result is `None` if it is not waiting.
    fn holder(&self, waiter: &str, key: i64) -> Option<Holder> {
        let mut next: Vec<&Transaction> = self.blockers.get(waiter)?.iter().collect();
        let mut reached = HashSet::new();
        while let Some(transaction) = next.pop() {
            if reached.insert(transaction.as_str()) {
                next.extend(self.blockers.get(transaction).into_iter().flatten());
            }
        }
        if reached.contains(waiter) {
            return Some(Holder::Other); // The server sees this deadlock, and ends it.
        }
        // The oldest of the younger holders is reported, because it stays the same while others
        // come and go. A change of holder would restart the grace period.
        let younger = reached.iter().filter_map(|held| self.keys.get(*held)).filter(|k| **k >= key);
        Some(younger.min().map_or(Holder::Other, |key| Holder::Younger(*key as u64)))
    }
}

/// Finds those of `suspects` that wait for a lock.
pub(super) async fn find(session: &Session, suspects: &[Snapshot]) -> Result<Vec<Wait>, Error> {
    let graph = Graph::read(session).await?;
    let wait = |branch: &Snapshot| {
        let holder = graph.holder(&branch.session.to_string(), key(branch.age))?;
        Some(Wait { branch: *branch, holder, certain: true })
    };
    Ok(suspects.iter().filter_map(wait).collect())
}
