//! MariaDB or MySQL as a resource, through XA.
//!
//! The evidence of how a branch ended is a marker row that the branch itself inserts. With
//! semi-synchronous replication, a branch counts as prepared or committed only once a replica has
//! that too.

mod dial;
mod error;
mod finish;
mod ledger;
mod replica;
mod server;
mod session;
mod steps;
mod syntax;
mod text;
mod tunnel;
mod upkeep;
mod waits;
mod work;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use self::dial::{Dialer, Purpose};
use self::ledger::Marker;
use self::server::Server;
use self::work::Attached;
pub use self::work::MySqlWork;
use crate::resource::Interruption;
use crate::sql::pool::{CONNECT, Pool, RESERVED};
use crate::sql::{Sightings, Task, in_background, lock, startup, watch};
use crate::{
    BranchId, CauseKind, Command, Database, Ending, Error, Found, NewBranch, Output, Resource,
    Revoker, Setup, Vote,
};

/// How long forgetting waits, so that one synced transaction covers many commits.
const GATHER: Duration = Duration::from_millis(50);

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
    /// The connections of prepared branches. Bounded by the pool, since each keeps its place there.
    attached: Mutex<HashMap<BranchId, Attached>>,
    /// Branches that were durably prepared, so that their absence is damage however old they are.
    seen: Sightings<()>,
    retention: Duration,
    result_bytes: usize,
    tasks: Mutex<Vec<Task>>,
}

impl MySql {
    async fn try_open(
        database: &Database,
        dialer: &Arc<Dialer>,
        setup: &Setup,
    ) -> Result<Self, Error> {
        let settings = setup.cluster.settings();
        let mut session = dialer.connect(Purpose::Upkeep, None, CONNECT).await?;
        dialer.shared.is_durable()?;
        let ids = dialer.ledger.install(&mut session).await?;
        let server = Arc::new_cyclic(|me| Server {
            dialer: dialer.clone(),
            ids,
            working: Pool::new(database.pool_size),
            reserved: Pool::new(RESERVED),
            longest: settings.timeouts.max_transaction,
            confirmed: tokio::sync::Mutex::default(),
            me: me.clone(),
        });
        let check = startup::check_statements(&server, database).await?;
        upkeep::warn_of_limits(&session.facts, database);
        let upkeep = upkeep::start(server.clone(), &settings.timeouts);
        let watcher = watch::start(server.clone(), session, database.pool_size, &settings.timeouts);
        Ok(MySql {
            database: database.clone(),
            server,
            attached: Mutex::default(),
            seen: Sightings::new(),
            retention: settings.timeouts.retention,
            result_bytes: settings.limits.work_bytes,
            tasks: Mutex::new(check.into_iter().chain([upkeep, watcher]).collect()),
        })
    }

    /// Finishes a branch on the connection that prepared it, and returns whether that worked. If it
    /// did not, the branch's marker tells the rest.
    async fn finish_attached(&self, verb: &str, id: BranchId) -> Result<bool, Error> {
        let Some(Attached { entry, mut session }) = lock(&self.attached).remove(&id) else {
            return Ok(false);
        };
        let finished = session.run_on_primary(&format!("XA {verb} {}", self.server.xid(id))).await;
        drop(entry);
        let Ok(semi_sync) = finished else { return Ok(false) };
        let (server, closer) = (self.server.clone(), session.guard.closer.clone());
        if semi_sync && verb == "COMMIT" {
            server.await_replica(&closer).await?;
        }
        in_background(async move { server.recycle(session).await });
        Ok(true)
    }

    /// What it means that a branch which must commit has no marker.
    async fn missing(&self, id: BranchId) -> Result<Marker, Error> {
        let (ledger, ids) = (&self.server.dialer.ledger, &self.server.ids);
        let mut session = self.server.finisher().await?;
        let purged = self.seen.get(id).is_none() && ledger.is_purged(&mut session, id).await?;
        if !purged {
            ledger.mark_lost(&mut session, ids, id).await?;
        }
        session.release();
        Ok(if purged { Marker::Absent } else { Marker::Lost })
    }
}

impl Resource for MySql {
    type Config = Database;
    type Work = MySqlWork;

    async fn open(database: Database, setup: &Setup) -> Result<Self, Error> {
        let dialer = Arc::new(Dialer::new(&database, setup)?);
        database.warn_of_uncounted_rows(syntax::first_word);
        let connect = || dialer.connect(Purpose::Upkeep, None, CONNECT);
        database.open(setup, || MySql::try_open(&database, &dialer, setup), connect).await
    }

    fn store_id(&self) -> u64 {
        self.server.ids.store
    }

    async fn begin(&self, branch: &NewBranch) -> Result<MySqlWork, Error> {
        self.begin_for(branch, &[]).await
    }

    async fn begin_for(
        &self,
        branch: &NewBranch,
        commands: &[Command],
    ) -> Result<MySqlWork, Error> {
        let (server, steps) = (&self.server, self.database.steps(commands, syntax::first_word)?);
        server.dialer.shared.is_durable()?;
        let mut entry = server.dialer.shared.branches.enter(branch);
        let start = format!("{}; XA START {}", waits::SHOW_BRANCH, server.xid(branch.id));
        let (session, _) = entry.queue(&steps, server.session(Purpose::Branches, &start)).await?;
        Ok(MySqlWork::new(entry, session, server.clone()))
    }

    fn revoker(&self, work: &mut MySqlWork) -> Option<Revoker> {
        Some(work.entry().revoker())
    }

    fn interruption(&self, work: &MySqlWork) -> Option<Interruption> {
        Some(work.entry().interruption())
    }

    async fn execute(
        &self,
        work: &mut MySqlWork,
        commands: &[Command],
    ) -> Result<Vec<Output>, Error> {
        work.run(&self.database.steps(commands, syntax::first_word)?, self.result_bytes).await
    }

    async fn prepare(&self, work: MySqlWork) -> Result<Vote, Error> {
        let id = work.entry().id;
        let (vote, attached) = work.vote().await?;
        if let Some(attached) = attached {
            lock(&self.attached).insert(id, attached);
            self.seen.prepared(id, ());
        }
        Ok(vote)
    }

    async fn commit(&self, id: BranchId, _receipt: &[u8]) -> Result<Ending, Error> {
        let marker = match self.finish_attached("COMMIT", id).await? {
            true => Marker::Committed,
            false => match self.server.finish_detached("COMMIT", id).await?.0 {
                Marker::Absent => self.missing(id).await?,
                marker => marker,
            },
        };
        self.server.dialer.shared.is_durable()?;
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
        let found = match self.finish_attached("ROLLBACK", id).await? {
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
        let mut prepared =
            Server::prepared(&mut session, std::slice::from_ref(&server.ids)).await?;
        let committed = match server.dialer.ledger.unsettled(&mut session, &server.ids).await {
            // Only finishing a prepared branch may free the table. A later scan finds the commits.
            Err(error) if error.kind() == CauseKind::Conflict => {
                server.dialer.shared.warnings.warn("the table of markers is locked", error);
                Vec::new()
            }
            committed => committed?,
        };
        prepared.retain(|id| !committed.contains(id));
        let (semi_sync, closer) =
            (session.run_on_primary("DO 0").await?, session.guard.closer.clone());
        session.release();
        // A branch that a scan reports counts as a yes, or as a durable commit.
        if semi_sync
            && (!committed.is_empty() || prepared.iter().any(|id| self.seen.get(*id).is_none()))
        {
            server.await_replica(&closer).await?;
        }
        self.seen.scanned(prepared.iter().map(|id| (*id, ())), self.retention);
        let prepared = prepared.into_iter().map(|id| Found::Prepared(id, Vec::new()));
        Ok(prepared.chain(committed.into_iter().map(Found::Committed)).collect())
    }

    async fn forget(&self, branches: &[BranchId]) -> Result<(), Error> {
        let mut session = self.server.finisher().await?;
        self.server.dialer.ledger.settle(&mut session, &self.server.ids, branches).await?;
        session.release();
        tokio::time::sleep(GATHER).await;
        Ok(())
    }

    async fn close(&self) -> Result<(), Error> {
        lock(&self.tasks).clear();
        self.server.working.close();
        self.server.reserved.close();
        lock(&self.attached).clear();
        Ok(())
    }
}
