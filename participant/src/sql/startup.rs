//! Checks the named statements when a participant starts, without blocking recovery.
//!
//! The server needs a lock on a table to parse a statement. A prepared branch may hold that lock,
//! or keep a migration waiting for it, and only this participant can finish the branch. So if there
//! is anything to recover, or a table is locked, the participant starts first and checks later.

use std::sync::Arc;
use std::time::Duration;

use assent_cluster::text::printable;

use super::config::check_verb;
use super::watch::Watched;
use super::{Database, FirstWord, Task, during};
use crate::{BranchId, CauseKind, Error};

/// The pause between two attempts at a postponed check.
const PAUSE: Duration = Duration::from_secs(1);

/// A server that can check statements.
pub(crate) trait Checked: Watched {
    /// Finds the first keyword of a statement in this server's syntax.
    const FIRST_WORD: FirstWord;

    /// Lists this participant's prepared branches.
    fn in_doubt(&self) -> impl Future<Output = Result<Vec<BranchId>, Error>> + Send;

    /// Has the server parse `sql`. If that waits about a second for a lock, it fails as a conflict.
    fn parse(&self, sql: &str) -> impl Future<Output = Result<(), Error>> + Send;
}

async fn check<S: Checked>(server: &S, name: &str, sql: &str) -> Result<(), Error> {
    let checked = async {
        check_verb(sql, S::FIRST_WORD)?;
        server.parse(sql).await
    };
    checked.await.map_err(|error| during(name, &error))
}

/// Checks the statements now if it can, and fails if one is invalid. Otherwise it returns a task
/// that checks them later and logs the invalid ones.
pub(crate) async fn check_statements<S: Checked>(
    server: &Arc<S>,
    database: &Database,
) -> Result<Option<Task>, Error> {
    let in_doubt = server.in_doubt().await?;
    if in_doubt.is_empty() {
        let all = async {
            for (name, sql) in database.statements() {
                check(&**server, &name, sql).await?;
            }
            Ok::<(), Error>(())
        };
        match all.await {
            // A table is locked, so the check is postponed.
            Err(error) if matches!(error.kind(), CauseKind::Conflict | CauseKind::Timeout) => {}
            checked => return checked.map(|()| None),
        }
    }
    let (server, database) = (server.clone(), database.clone());
    Ok(Some(Task::spawn(async move {
        // Recovery comes first, because a prepared branch may be creating a statement's table.
        let recovered = |left: Vec<BranchId>| !left.iter().any(|id| in_doubt.contains(id));
        while !server.in_doubt().await.is_ok_and(recovered) {
            tokio::time::sleep(PAUSE).await;
        }
        for (name, sql) in database.statements() {
            while let Err(error) = check(&*server, &name, sql).await {
                if error.kind() == CauseKind::Invalid {
                    let error = printable(&error.to_string());
                    tracing::error!(
                        "every transaction with this statement will abort: {error}. Correct the \
                         statement or the schema"
                    );
                    break;
                }
                server.shared().warnings.warn("cannot check a statement yet", error);
                tokio::time::sleep(PAUSE).await;
            }
        }
    })))
}
