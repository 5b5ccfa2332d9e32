//! PostgreSQL as a resource, through PREPARE TRANSACTION.
//!
//! A branch's receipt is its xid, and the server's commit log is the evidence of how it ended. So
//! there is no table of ours, and nothing to forget.

mod session;
mod text;
mod work;

use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::error::SqlState;

use self::session::{Dialer, Session, explain};
pub use self::work::PostgresWork;
use crate::sql::ids::{self, Ids};
use crate::sql::pool::{Pool, Pooled, RESERVED, in_time};
use crate::sql::{Budget, Sightings, during, require, same_store};
use crate::{
    BranchId, Command, Database, Ending, Error, Found, NewBranch, Output, Resource, Revoker, Setup,
    Vote,
};

/// The version of receipts, and their first byte.
const RECEIPT: u8 = 1;

/// The view shows 32 bits of an xid; a recent one in full gives the rest.
const PREPARED: &str = "SELECT gid, transaction::text::int8, \
        pg_snapshot_xmax(pg_current_snapshot())::text::int8, owner::text, \
        owner = current_user OR current_setting('is_superuser')::bool \
    FROM pg_prepared_xacts WHERE database = current_database()";

const SETTINGS: &str = "SELECT current_setting('max_prepared_transactions')::int > 0, \
                        current_setting('fsync')::bool, pg_xact_status(NULL)";

/// Ends a session that is still preparing a branch, and waits for it to go.
const FENCE: &str = "SELECT pg_terminate_backend(pid, 2000) FROM pg_stat_activity \
                     WHERE state = 'active' AND query = $1 AND usename = session_user";

/// A PostgreSQL database, version 14 or later, with `max_prepared_transactions` above 0.
///
/// ```no_run
/// # use assent_participant::{Cluster, Participant, Postgres, TxId};
/// # async fn example(cluster: Cluster, id: TxId) -> Result<(), Box<dyn std::error::Error>> {
/// let east = Participant::<Postgres>::start(&cluster, "east", "postgres://app@db/bank").await?;
/// let branch = east.enlist(id).await?;
/// branch.execute("UPDATE accounts SET cents = cents - $1 WHERE id = 7", &[&100i64]).await?;
/// branch.done().await?;
/// # Ok(()) }
/// ```
pub struct Postgres {
    database: Database,
    dialer: Arc<Dialer>,
    ids: Ids,
    working: Arc<Pool<Session>>,
    reserved: Arc<Pool<Session>>,
    /// The xids of prepared branches, since an abort comes with no receipt.
    xids: Sightings<i64>,
    retention: Duration,
    result_bytes: usize,
}

fn receipt(xid: i64) -> Vec<u8> {
    [RECEIPT].into_iter().chain(xid.to_be_bytes()).collect()
}

fn xid_in(receipt: &[u8]) -> Option<i64> {
    Some(i64::from_be_bytes(receipt.strip_prefix(&[RECEIPT])?.try_into().ok()?))
}

/// The xid nearest to `recent` that has these low 32 bits.
fn widen(xid: i64, recent: i64) -> i64 {
    recent + i64::from((xid - recent) as i32)
}

/// What the commit log says of a branch that is not prepared.
enum Status {
    Committed,
    Aborted,
    /// The log of transactions this old has been dropped.
    Dropped,
    /// The server has not come so far: it has lost data.
    Future,
}

impl Postgres {
    fn gid(&self, id: BranchId) -> String {
        format!("{}:{}", self.ids.write(id), self.ids.owner)
    }

    async fn session(&self, pool: &Arc<Pool<Session>>) -> Result<Pooled<Session>, Error> {
        let connect = || async {
            let session = self.dialer.connect().await?;
            same_store(self.ids.store, session.store).map(|()| session)
        };
        loop {
            let session = pool.get(connect).await?;
            if !session.reused || !session.client.is_closed() {
                return Ok(session);
            }
        }
    }

    /// A connection for finishing, which never waits behind a branch.
    async fn finisher(&self) -> Result<Pooled<Session>, Error> {
        match self.working.spare().filter(|session| !session.client.is_closed()) {
            Some(session) => Ok(session),
            None => self.session(&self.reserved).await,
        }
    }

    /// Runs COMMIT or ROLLBACK PREPARED, and returns whether the branch was there.
    async fn finish(&self, session: &Session, verb: &str, id: BranchId) -> Result<bool, Error> {
        match session.client.batch_execute(&format!("{verb} PREPARED '{}'", self.gid(id))).await {
            Ok(()) => Ok(true),
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_OBJECT) => Ok(false),
            Err(error) => Err(explain(error)),
        }
    }

    async fn status(session: &Session, xid: i64) -> Result<Status, Error> {
        let sql = "SELECT pg_xact_status($1::int8::text::xid8)";
        let row = Box::pin(session.client.query_one(sql, &[&xid])).await;
        match row.and_then(|row| row.try_get::<_, Option<String>>(0)) {
            Ok(None) => Ok(Status::Dropped),
            Ok(Some(status)) if status == "committed" => Ok(Status::Committed),
            Ok(Some(status)) if status == "aborted" => Ok(Status::Aborted),
            Ok(Some(status)) => Err(Error::unavailable(format!("xid {xid} is {status}"))),
            Err(e) if e.code() == Some(&SqlState::INVALID_PARAMETER_VALUE) => Ok(Status::Future),
            Err(error) => Err(explain(error)),
        }
    }

    /// This participant's prepared branches: each with its xid, and its owner if that is a role
    /// whose branches this one cannot finish.
    async fn prepared(&self) -> Result<Vec<(BranchId, i64, Option<String>)>, Error> {
        let session = self.session(&self.reserved).await?;
        let list = async {
            let mut found = Vec::new();
            for row in session.client.query(&session.cached(PREPARED).await?, &[]).await? {
                let first = row.try_get::<_, &str>(0)?.strip_suffix(&self.ids.owner);
                let Some(id) = first.and_then(|first| self.ids.read(first.strip_suffix(':')?))
                else {
                    continue;
                };
                let ours = row.try_get::<_, Option<bool>>(4)? == Some(true);
                let owner = row.try_get::<_, Option<String>>(3)?.filter(|_| !ours);
                found.push((id, widen(row.try_get(1)?, row.try_get(2)?), owner));
            }
            Ok(found)
        };
        let found = list.await.map_err(explain)?;
        session.release();
        Ok(found)
    }

    async fn try_open(
        database: &Database,
        dialer: &Arc<Dialer>,
        setup: &Setup,
    ) -> Result<Self, Error> {
        let session = in_time(dialer.connect()).await?;
        let row = session.client.query_one(SETTINGS, &[]).await.map_err(explain)?;
        require(
            row.try_get(0).map_err(explain)?,
            "PostgreSQL has max_prepared_transactions = 0: run `ALTER SYSTEM SET \
             max_prepared_transactions = 100`, and restart the server",
        )?;
        require(
            row.try_get(1).map_err(explain)?,
            "PostgreSQL has fsync = off, so it can lose a prepared branch: set fsync = on",
        )?;
        for (name, sql) in database.statements() {
            session.cached(sql).await.map_err(|error| during(&name, &explain(error)))?;
        }
        let settings = setup.cluster.settings();
        let this = Postgres {
            database: database.clone(),
            dialer: dialer.clone(),
            ids: Ids { store: session.store, owner: ids::owner(setup) },
            working: Pool::new(database.pool_size),
            reserved: Pool::new(RESERVED),
            xids: Sightings::new(),
            retention: settings.timeouts.retention,
            result_bytes: settings.limits.work_bytes,
        };
        this.reserved.get(|| async { Ok(session) }).await?.release();
        let listed =
            this.prepared().await.map_err(|e| during("cannot list prepared branches", &e))?;
        match listed.into_iter().find_map(|(_, _, owner)| owner) {
            Some(owner) => Err(Error::invalid(format!(
                "only the role {owner} can finish the branches that it prepared: connect as {owner}"
            ))),
            None => Ok(this),
        }
    }
}

impl Resource for Postgres {
    type Config = Database;
    type Work = PostgresWork;

    async fn open(database: Database, setup: &Setup) -> Result<Self, Error> {
        let dialer = Arc::new(Dialer::new(&database, setup)?);
        database.open(setup, || Postgres::try_open(&database, &dialer, setup)).await
    }

    fn store_id(&self) -> u64 {
        self.ids.store
    }

    async fn begin(&self, branch: &NewBranch) -> Result<PostgresWork, Error> {
        Ok(PostgresWork::new(branch, self.session(&self.working).await?, self.dialer.clone()))
    }

    fn revoker(&self, work: &mut PostgresWork) -> Option<Revoker> {
        Some(work.revoker())
    }

    async fn execute(
        &self,
        work: &mut PostgresWork,
        commands: &[Command],
    ) -> Result<Vec<Output>, Error> {
        work.run(&self.database.steps(commands)?, Budget(self.result_bytes)).await
    }

    async fn prepare(&self, work: PostgresWork) -> Result<Vote, Error> {
        let id = work.id;
        let vote = work.vote(&self.gid(id)).await?;
        // Only a confirmed xid is kept: after a crash, the server gives others out again.
        if let Vote::Yes(receipt) = &vote
            && let Some(xid) = xid_in(receipt)
        {
            self.xids.prepared(id, xid);
        }
        Ok(vote)
    }

    async fn commit(&self, id: BranchId, receipt: &[u8]) -> Result<Ending, Error> {
        let session = self.finisher().await?;
        let damaged = |how: &str| Ending::Damaged(format!("'{}' {how}", self.gid(id)));
        let ending = match xid_in(receipt).or_else(|| self.xids.get(id)) {
            _ if self.finish(&session, "COMMIT", id).await? => Ending::Done,
            None => damaged("is not prepared, and nothing shows that it committed"),
            Some(xid) => match Postgres::status(&session, xid).await? {
                Status::Committed => Ending::Done,
                Status::Dropped => Ending::Gone,
                Status::Aborted => damaged("was rolled back, but the outcome is commit"),
                Status::Future => {
                    damaged("is lost: the database has gone back to an earlier state")
                }
            },
        };
        session.release();
        self.xids.remove(id);
        Ok(ending)
    }

    async fn abort(&self, id: BranchId) -> Result<Ending, Error> {
        let session = self.finisher().await?;
        let ending = match self.xids.get(id) {
            _ if self.finish(&session, "ROLLBACK", id).await? => Ending::Done,
            Some(xid) => match Postgres::status(&session, xid).await? {
                Status::Aborted => Ending::Done,
                Status::Dropped | Status::Future => Ending::Gone,
                Status::Committed => Ending::Damaged(format!(
                    "'{}' was committed, but the outcome is abort",
                    self.gid(id)
                )),
            },
            None => {
                // The rollback may have overtaken a PREPARE, which would then succeed. One that has
                // not even reached the server is left for a later scan.
                let prepare = format!("PREPARE TRANSACTION '{}'", self.gid(id));
                let fence = session.cached(FENCE).await.map_err(explain)?;
                session.client.execute(&fence, &[&prepare]).await.map_err(explain)?;
                if self.finish(&session, "ROLLBACK", id).await? {
                    Ending::Done
                } else {
                    Ending::Gone
                }
            }
        };
        session.release();
        self.xids.remove(id);
        Ok(ending)
    }

    async fn recover(&self) -> Result<Vec<Found>, Error> {
        let found = self.prepared().await?;
        self.xids.scanned(found.iter().map(|(id, xid, _)| (*id, *xid)), self.retention);
        Ok(found.into_iter().map(|(id, xid, _)| Found::Prepared(id, receipt(xid))).collect())
    }

    async fn close(&self) -> Result<(), Error> {
        self.working.close();
        self.reserved.close();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn receipts_of_version_1_stay_readable() {
        let fixture = [1, 0, 0, 0, 1, 0, 0, 3, 119];
        assert_eq!(receipt((1 << 32) + 887), fixture);
        assert_eq!(xid_in(&fixture), Some((1 << 32) + 887));
        assert_eq!((xid_in(&fixture[..8]), xid_in(&[2; 9]), xid_in(&[])), (None, None, None));
    }

    #[test]
    fn xids_widen_across_a_wraparound() {
        let epoch = 1 << 32;
        assert_eq!(widen(epoch - 5, 3 * epoch + 10), 3 * epoch - 5);
        assert_eq!(widen(4, 3 * epoch - 2), 3 * epoch + 4);
        assert_eq!(widen(900, 887), 900);
    }
}
