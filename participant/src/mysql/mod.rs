//! MariaDB or MySQL as a resource, through XA.

mod ledger;
mod session;
mod work;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use assent_cluster::settings::Timeouts;
use mysql_async::Conn;
use mysql_async::prelude::Queryable;

use self::ledger::{Ledger, Marker};
use self::session::{Dialer, Session, UNKNOWN_XID, check_server, code, explain};
use self::work::Attached;
pub use self::work::MySqlWork;
use crate::sql::ids::{self, Ids};
use crate::sql::pool::{Pool, Pooled, RESERVED, in_time};
use crate::sql::{Sightings, during, lock, same_store};
use crate::{
    BranchId, Command, Database, Ending, Error, Found, NewBranch, Output, Resource, Revoker, Setup,
    Vote,
};

/// How long a session is given to let go of its branch in InnoDB, after all else shows that it has
/// gone. MariaDB answers an XA COMMIT in that gap with OK, and hides the branch until it restarts.
const DETACH: Duration = Duration::from_millis(200);

/// How long forgetting waits, so that one synced transaction covers many commits.
const GATHER: Duration = Duration::from_millis(50);

/// How many batches of old markers one scan deletes at most.
const PURGES: usize = 10;

/// Without gap locks, looking for one marker does not hold up the insert of another.
const RESERVED_SETTINGS: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED";

/// A database of MariaDB 10.5.2 or MySQL 8.0.30, or later, with InnoDB tables. The participant
/// keeps two tables of its own in it.
///
/// ```no_run
/// # use assent_participant::{Cluster, MySql, Participant, TxId};
/// # async fn example(cluster: Cluster, id: TxId) -> Result<(), Box<dyn std::error::Error>> {
/// let west = Participant::<MySql>::start(&cluster, "west", "mysql://app@db/bank").await?;
/// let mut branch = west.enlist(id).await?;
/// branch.exec_drop("UPDATE accounts SET cents = cents + ? WHERE id = 7", (100,)).await?;
/// branch.done().await?;
/// # Ok(()) }
/// ```
pub struct MySql {
    database: Database,
    server: Arc<Server>,
    working: Arc<Pool<Session>>,
    /// Bounded by the pool, since each keeps its place there.
    attached: Mutex<HashMap<BranchId, Attached>>,
    /// Branches that were prepared, so that their absence is damage however old they are.
    seen: Sightings<()>,
    opened: Instant,
    timeouts: Timeouts,
    result_bytes: usize,
}

/// What a resource shares with its branches.
struct Server {
    dialer: Arc<Dialer>,
    ids: Ids,
    ledger: Ledger,
    reserved: Arc<Pool<Session>>,
    /// Whether plain reads take locks, which must then last until the outcome.
    reads_lock: bool,
}

impl Server {
    fn xid(&self, id: BranchId) -> String {
        format!("'{}','{}'", self.ids.write(id), self.ids.owner)
    }

    /// A connection from `pool` that has just run `first`. That finds out those that have died.
    async fn session(
        &self,
        pool: &Arc<Pool<Session>>,
        first: &str,
    ) -> Result<Pooled<Session>, Error> {
        let connect = || async {
            let mut session = self.dialer.connect().await?;
            same_store(self.ids.store, self.ledger.store(&mut session.conn).await?)?;
            Ok(session)
        };
        loop {
            let mut session = pool.get(connect).await?;
            match session.conn.query_drop(first).await {
                Ok(()) => return Ok(session),
                Err(_) if session.reused => {}
                Err(error) => return Err(explain(error)),
            }
        }
    }

    /// A connection for finishing and recovery. A database can be dropped and made again under a
    /// connection that stays open, so its identity is checked each time.
    async fn finisher(&self) -> Result<Pooled<Session>, Error> {
        let mut session = self.session(&self.reserved, RESERVED_SETTINGS).await?;
        same_store(self.ids.store, self.ledger.store(&mut session.conn).await?)?;
        Ok(session)
    }

    /// Ends one of this process's sessions. If that fails, the session's own timeouts end it.
    async fn kill(&self, token: u64) {
        let kill = async {
            let mut session = self.finisher().await?;
            if let Some(id) = session.find(token).await? {
                session.conn.query_drop(format!("KILL CONNECTION {id}")).await.map_err(explain)?;
            }
            session.release();
            Ok(())
        };
        let _ = in_time(kill).await;
    }

    async fn prepared(&self, conn: &mut Conn) -> Result<Vec<BranchId>, Error> {
        let rows: Vec<(i64, usize, usize, Vec<u8>)> =
            conn.query("XA RECOVER").await.map_err(explain)?;
        let ours = |(_, length, _, data): &(i64, usize, usize, Vec<u8>)| {
            let (first, owner) = str::from_utf8(data).ok()?.split_at_checked(*length)?;
            self.ids.read(first).filter(|_| owner == self.ids.owner)
        };
        Ok(rows.iter().filter_map(ours).collect())
    }

    /// Finishes a branch whose connection this process does not have. Returns what its marker then
    /// shows, and whether the branch was still there.
    async fn finish_detached(&self, verb: &str, id: BranchId) -> Result<(Marker, bool), Error> {
        let Server { ledger, ids, .. } = self;
        let mut session = self.finisher().await?;
        let marker = ledger.marker(&mut session.conn, ids, id).await?;
        let holder = match marker {
            Marker::Locked => match ledger.writer(&mut session.conn, ids, id).await? {
                Some(token) => session.find(token).await?,
                None => None,
            },
            _ => None,
        };
        session.release();
        if marker != Marker::Locked {
            return Ok((marker, false));
        }
        // It may be a live replica's, so it is never killed.
        if let Some(holder) = holder {
            return Err(Error::unavailable(format!("connection {holder} still has the branch")));
        }
        tokio::time::sleep(DETACH).await;
        let mut session = self.finisher().await?;
        match session.conn.query_drop(format!("XA {verb} {}", self.xid(id))).await {
            Err(error) if code(&error) != Some(UNKNOWN_XID) => return Err(explain(error)),
            _ => {} // Neither answer proves anything.
        }
        let marker = ledger.marker(&mut session.conn, ids, id).await?;
        session.release();
        match marker {
            Marker::Locked => Err(Error::unavailable(format!(
                "XA {verb} {} has left the branch locked: if this lasts and XA RECOVER does not \
                 list it, restart the database server",
                self.xid(id)
            ))),
            marker => Ok((marker, true)),
        }
    }
}

impl MySql {
    async fn try_open(
        database: &Database,
        dialer: &Arc<Dialer>,
        setup: &Setup,
    ) -> Result<Self, Error> {
        let mut session = in_time(dialer.connect()).await?;
        let conn = &mut session.conn;
        let reads_lock = check_server(conn).await?;
        let ledger = Ledger::new(&dialer.schema, ids::owner(setup));
        let ids = ledger.install(conn).await?;
        for (name, sql) in database.statements() {
            conn.prep(sql).await.map_err(|error| during(&name, &explain(error)))?;
        }
        if let Err(error) = conn.query_drop("XA RECOVER").await {
            return Err(match code(&error) {
                Some(1227 | 1401) => Error::invalid(
                    "this account may not list prepared branches: GRANT XA_RECOVER_ADMIN ON *.* to it",
                ),
                _ => explain(error),
            });
        }
        let reserved = Pool::new(RESERVED);
        reserved.get(|| async { Ok(session) }).await?.release();
        let settings = setup.cluster.settings();
        Ok(MySql {
            database: database.clone(),
            server: Arc::new(Server { dialer: dialer.clone(), ids, ledger, reserved, reads_lock }),
            working: Pool::new(database.pool_size),
            attached: Mutex::default(),
            seen: Sightings::new(),
            opened: Instant::now(),
            timeouts: settings.timeouts.clone(),
            result_bytes: settings.limits.work_bytes,
        })
    }

    /// Finishes a branch on the connection that prepared it, and returns whether that worked.
    async fn finish_attached(&self, verb: &str, id: BranchId) -> bool {
        let Some(mut attached) = lock(&self.attached).remove(&id) else { return false };
        let sql = format!("XA {verb} {}", self.server.xid(id));
        let finished = attached.session.conn.query_drop(sql).await.is_ok();
        if finished {
            attached.release();
        }
        finished
    }

    /// What it means that a branch which must commit has no marker.
    async fn missing(&self, id: BranchId) -> Result<Marker, Error> {
        let Server { ledger, ids, .. } = &*self.server;
        let mut session = self.server.finisher().await?;
        let purged = self.seen.get(id).is_none() && ledger.is_purged(&mut session.conn, id).await?;
        if !purged {
            ledger.mark_lost(&mut session.conn, ids, id).await?;
        }
        session.release();
        Ok(if purged { Marker::Absent } else { Marker::Lost })
    }

    /// Deletes the markers of settled commits that are older than `timeouts.retention`.
    async fn purge(&self, conn: &mut Conn) -> Result<(), Error> {
        // After a long absence, the Commits that have waited for this process come first.
        if self.opened.elapsed() < self.timeouts.max_transaction {
            return Ok(());
        }
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let before = now.saturating_sub(self.timeouts.retention).as_micros() as u64;
        for _ in 0..PURGES {
            if !self.server.ledger.purge(conn, before).await? {
                break;
            }
        }
        Ok(())
    }
}

impl Resource for MySql {
    type Config = Database;
    type Work = MySqlWork;

    async fn open(database: Database, setup: &Setup) -> Result<Self, Error> {
        let dialer = Arc::new(Dialer::new(&database, setup)?);
        database.open(setup, || MySql::try_open(&database, &dialer, setup)).await
    }

    fn store_id(&self) -> u64 {
        self.server.ids.store
    }

    async fn begin(&self, branch: &NewBranch) -> Result<MySqlWork, Error> {
        let start = format!("XA START {}", self.server.xid(branch.id));
        let session = self.server.session(&self.working, &start).await?;
        Ok(MySqlWork::new(branch, session, self.server.clone()))
    }

    fn revoker(&self, work: &mut MySqlWork) -> Option<Revoker> {
        work.revoker()
    }

    async fn execute(
        &self,
        work: &mut MySqlWork,
        commands: &[Command],
    ) -> Result<Vec<Output>, Error> {
        work.run(&self.database.steps(commands)?, self.result_bytes).await
    }

    async fn prepare(&self, work: MySqlWork) -> Result<Vote, Error> {
        let id = work.id;
        let (vote, attached) = work.vote().await?;
        if let Some(attached) = attached {
            lock(&self.attached).insert(id, attached);
            self.seen.prepared(id, ());
        }
        Ok(vote)
    }

    async fn commit(&self, id: BranchId, _receipt: &[u8]) -> Result<Ending, Error> {
        let marker = match self.finish_attached("COMMIT", id).await {
            true => Marker::Committed,
            false => match self.server.finish_detached("COMMIT", id).await?.0 {
                Marker::Absent => self.missing(id).await?,
                marker => marker,
            },
        };
        self.seen.remove(id);
        Ok(match marker {
            Marker::Committed | Marker::Settled => Ending::Done,
            Marker::Absent => Ending::Gone,
            Marker::Lost | Marker::Locked => Ending::Damaged(format!(
                "{} was rolled back or lost, but the outcome is commit",
                self.server.xid(id)
            )),
        })
    }

    async fn abort(&self, id: BranchId) -> Result<Ending, Error> {
        let found = match self.finish_attached("ROLLBACK", id).await {
            true => (Marker::Absent, true),
            false => self.server.finish_detached("ROLLBACK", id).await?,
        };
        self.seen.remove(id);
        Ok(match found {
            (Marker::Committed, _) => Ending::Damaged(format!(
                "{} was committed, but the outcome is abort",
                self.server.xid(id)
            )),
            (_, true) => Ending::Done,
            (_, false) => Ending::Gone,
        })
    }

    async fn recover(&self) -> Result<Vec<Found>, Error> {
        let server = &self.server;
        let mut session = server.finisher().await?;
        // In this order, a branch that commits meanwhile is in one list or both.
        let mut prepared = server.prepared(&mut session.conn).await?;
        let committed = server.ledger.unsettled(&mut session.conn, &server.ids).await?;
        prepared.retain(|id| !committed.contains(id));
        match self.purge(&mut session.conn).await {
            Ok(()) => session.release(),
            Err(error) => tracing::warn!("cannot delete old markers: {:?}", error.to_string()),
        }
        self.seen.scanned(prepared.iter().map(|id| (*id, ())), self.timeouts.retention);
        let prepared = prepared.into_iter().map(|id| Found::Prepared(id, Vec::new()));
        Ok(prepared.chain(committed.into_iter().map(Found::Committed)).collect())
    }

    async fn forget(&self, branches: &[BranchId]) -> Result<(), Error> {
        let mut session = self.server.finisher().await?;
        self.server.ledger.settle(&mut session.conn, &self.server.ids, branches).await?;
        session.release();
        tokio::time::sleep(GATHER).await;
        Ok(())
    }

    async fn close(&self) -> Result<(), Error> {
        self.working.close();
        self.server.reserved.close();
        lock(&self.attached).clear();
        Ok(())
    }
}
