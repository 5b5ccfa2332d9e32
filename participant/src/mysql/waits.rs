//! Which branches wait for a lock, and for whom they may be waiting.
//!
//! Only an account with the PROCESS privilege can see who holds a row's lock. Any account can see
//! its own sessions, and how many of the server's wait for a row. So a branch counts as waiting if
//! its statement lasts while that number is above zero, and as waiting for every branch that holds
//! its locks and runs nothing. A deadlock across servers always ends at such a branch. A wrong guess
//! costs an abort that can be retried.

use super::session::Session;

use crate::sql::branches::{Activity, Snapshot};
use crate::sql::deadlock::{Holder, Wait};
use crate::{BranchId, Error};

/// Shows other processes that this session is in a branch. Resetting the session undoes it.
pub(super) const SHOW_BRANCH: &str = "DO GET_LOCK(CONCAT('assent-branch-', CONNECTION_ID()), 0)";

const SESSIONS: &str = "SELECT id, state, command = 'Sleep' AND db <=> DATABASE() \
    AND IS_USED_LOCK(CONCAT('assent-branch-', id)) IS NOT NULL FROM information_schema.processlist";

const ROW_WAITS: &str = "SHOW GLOBAL STATUS LIKE 'Innodb_row_lock_current_waits'";

/// Those of `suspects` that seem to wait for a lock. `prepared` has the prepared branches of all
/// participants in this database, whose sessions may be another account's, or gone.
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
    let (mut for_others, mut for_rows) = (Vec::new(), Vec::new());
    for branch in suspects {
        let found = sessions.iter().find(|(id, ..)| *id == branch.session);
        match found.and_then(|(_, state, _)| state.as_deref()).unwrap_or_default() {
            "" | "User sleep" => {}
            state if state.ends_with(" lock") => for_others.push(branch),
            _ if row_waits > 0 => for_rows.push(branch),
            _ => {}
        }
    }

    let is_own = |id: u64| branches.iter().any(|branch| branch.session == id);
    let foreign = sessions.iter().filter(|(id, _, idle_in_branch)| *idle_in_branch && !is_own(*id));
    let elsewhere = prepared.iter().filter(|id| branches.iter().all(|branch| branch.id != **id));
    let foreign =
        elsewhere.map(|id| id.tx.stamp().time).min().or(foreign.map(|(id, ..)| *id).min());
    let wait = |branch: &Snapshot, certain| {
        let at_rest = |b: &&Snapshot| matches!(b.activity, Activity::Idle | Activity::Prepared);
        // The oldest of them stays the same while younger ones come and go.
        let younger =
            branches.iter().filter(at_rest).map(|b| b.age).filter(|a| *a >= branch.age).min();
        let holder = match (younger, foreign) {
            (Some(age), _) => Holder::Younger(age.0.time),
            (None, Some(id)) => Holder::Unordered(id),
            (None, None) => Holder::Other,
        };
        Wait { branch: *branch, holder, certain }
    };
    let all_wait = for_rows.len() <= row_waits;
    let for_rows = for_rows.into_iter().map(|branch| wait(branch, all_wait));
    Ok(for_others.into_iter().map(|branch| wait(branch, true)).chain(for_rows).collect())
}
