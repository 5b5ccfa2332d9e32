//! Guesses which branches are waiting for a lock, and for whom.
//!
//! Only an account with the PROCESS privilege can see who holds a row's lock. But any account can
//! see its own sessions, and how many of the server's sessions are waiting for a row. So a branch
//! counts as waiting if its statement is still running while that number is above zero. It counts
//! as waiting for every branch that holds locks and runs nothing, because a deadlock across servers
//! always ends at such a branch. A wrong guess costs only an abort, which the client can retry.

use super::session::Session;

use crate::sql::branches::{Activity, Snapshot};
use crate::sql::deadlock::{Holder, Wait};
use crate::{BranchId, Error};

/// Shows other processes that this session is in a branch. Resetting the session undoes it.
pub(super) const SHOW_BRANCH: &str = "DO GET_LOCK(CONCAT('assent-branch-', CONNECTION_ID()), 0)";

/// Lists each session's id and state, and whether it is idle inside a branch in this database.
const SESSIONS: &str = "SELECT id, state, command = 'Sleep' AND db <=> DATABASE() \
    AND IS_USED_LOCK(CONCAT('assent-branch-', id)) IS NOT NULL FROM information_schema.processlist";

const ROW_WAITS: &str = "SHOW GLOBAL STATUS LIKE 'Innodb_row_lock_current_waits'";

/// Finds those of `suspects` that seem to wait for a lock. `prepared` has the prepared branches of
/// all participants in this database, whose sessions may belong to another account or have ended.
pub(super) async fn find(
    session: &mut Session,
    suspects: &[Snapshot],
    branches: &[Snapshot],
    prepared: &[BranchId],
) -> Result<Vec<Wait>, Error> {
    let sessions: Vec<(u64, Option<String>, bool)> = session.rows(SESSIONS).await?;
    let row_waits: Option<(String, String)> = session.first(ROW_WAITS).await?;
    let row_waits = row_waits.and_then(|(_, count)| count.parse().ok()).unwrap_or(usize::MAX);

    // A wait for a table or a named lock, and SLEEP(), show in a session's state.
    let mut for_others = Vec::new();
    let mut for_rows = Vec::new();
    for branch in suspects {
        let found = sessions.iter().find(|(id, ..)| *id == branch.session);
        match found.and_then(|(_, state, _)| state.as_deref()).unwrap_or_default() {
            "" | "User sleep" => {}
            state if state.ends_with(" lock") => for_others.push(branch),
            _ if row_waits > 0 => for_rows.push(branch),
            _ => {}
        }
    }

    // `foreign` becomes a number that stands for one possible holder in another process, if any.
    let is_own = |id: u64| branches.iter().any(|branch| branch.session == id);
    let foreign = sessions.iter().filter(|(id, _, idle_in_branch)| *idle_in_branch && !is_own(*id));
    let elsewhere = prepared.iter().filter(|id| branches.iter().all(|branch| branch.id != **id));
    let foreign =
        elsewhere.map(|id| id.tx.stamp().time).min().or(foreign.map(|(id, ..)| *id).min());
    let holder = |branch: &Snapshot| {
        let at_rest = |b: &&Snapshot| matches!(b.activity, Activity::Idle | Activity::Prepared);
        // The oldest of the younger holders is reported, because it stays the same while others
        // come and go. A change of holder would restart the grace period.
        let younger =
            branches.iter().filter(at_rest).map(|b| b.age).filter(|a| *a >= branch.age).min();
        match (younger, foreign) {
            (Some(age), _) => Holder::Younger(age.0.time),
            (None, Some(id)) => Holder::Unordered(id),
            (None, None) => Holder::Other,
        }
    };
    let wait = |branch: &Snapshot| Wait { branch: *branch, holder: holder(branch), certain: true };
    // If more branches are suspected than the server has row waits, some of them are merely
    // slow.
    let certain = for_rows.len() <= row_waits;
    let for_rows = for_rows.into_iter().map(|branch| Wait { certain, ..wait(branch) });
    Ok(for_others.into_iter().map(wait).chain(for_rows).collect())
}
