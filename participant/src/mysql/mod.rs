//! The MariaDB and MySQL resource, which prepares branches with XA.
//!
//! The evidence of how a branch ended is a marker row that the branch itself inserts (see
//! [`tables`]). With semi-synchronous replication, a branch counts as prepared or committed only
//! once a database replica has that change too (see [`replica`]).

mod ages;
mod dial;
mod error;
mod finish;
mod join;
mod replica;
mod server;
mod session;
mod steps;
mod syntax;
mod tables;
mod text;
mod tunnel;
mod upkeep;
mod waits;
mod work;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use assent_core::Templates;

use self::dial::{Dialer, Purpose};
use self::finish::Finished;
use self::server::Server;
use self::session::{Session, random};
use self::tables::{Marker, Writer};
use self::work::Attached;
pub use self::work::MySqlWork;
use crate::error::REPAIR;
use crate::resource::Interruption;
use crate::sql::pool::{CONNECT, Pool, RESERVED};
use crate::sql::{KnownPrepared, Task, Verb, in_background, lock, prepared_again, startup, watch};
use crate::{
    BranchId, CauseKind, Command, Database, Ending, Error, Found, NewBranch, Output, Resource,
    Revoker, Setup, Vote,
};

/// How long `forget` pauses before it returns. Settled commits gather meanwhile, so that the next
/// call covers many of them with one synced transaction.
const FORGET_PAUSE: Duration = Duration::from_millis(50);

/// A [`Resource`] over a MariaDB or MySQL database with InnoDB tables. The server must be at least
/// MariaDB 10.5.2 or MySQL 8.0.30. The participant keeps two tables of its own in the database.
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
    /// The connections of prepared branches. Each keeps its pool permit, so the pool bounds this
    /// map.
    attached: Mutex<HashMap<BranchId, Attached>>,
    /// The branches that are known to have been durably prepared, and whether a service has joined
    /// each. If such a branch must commit and has no marker, that is damage however old it is.
    seen: KnownPrepared<bool>,
    templates: Templates,
    retention: Duration,
    /// The most bytes that one branch's results may take.
    result_bytes: usize,
    /// The background tasks, which stop when they are dropped.
    tasks: Mutex<Vec<Task>>,
}

impl MySql {
    /// Makes one attempt to connect, check the server and start the background tasks.
    async fn try_open(
        database: &Database,
        dialer: &Arc<Dialer>,
        setup: &Setup,
    ) -> Result<Self, Error> {
        let settings = setup.cluster.settings();
        let mut session = dialer.connect(Purpose::Upkeep, None, CONNECT).await?;
        dialer.shared.require_durable()?;
        let ids = dialer.tables.install(&mut session).await?;
        let process = random()?;
        let server = Arc::new_cyclic(|me| Server {
            dialer: dialer.clone(),
            ids,
            working: Pool::new(database.pool_size),
            reserved: Pool::new(RESERVED),
            max_transaction: settings.timeouts.max_transaction,
            confirmed: tokio::sync::Mutex::default(),
            process,
            me: me.clone(),
        });
        server.light_beacons(&mut session).await?;
        let templates = server.templates(&mut session, setup.name()).await?;
        let check = startup::check_statements(&server, database).await?;
        upkeep::warn_of_limits(&session.facts, database);
        let upkeep = upkeep::start(server.clone(), &settings.timeouts);
        let watcher = watch::start(server.clone(), session, database.pool_size, &settings.timeouts);
        Ok(MySql {
            database: database.clone(),
            server,
            attached: Mutex::default(),
            seen: KnownPrepared::new(),
            templates,
            retention: settings.timeouts.retention,
            result_bytes: settings.limits.work_bytes,
            tasks: Mutex::new(check.into_iter().chain([upkeep, watcher]).collect()),
        })
    }

    /// Finishes a branch on the connection that prepared it, and returns whether that worked. If it
    /// did not, the caller must treat the branch as detached.
    async fn finish_attached(&self, verb: Verb, id: BranchId) -> Result<bool, Error> {
        let Some(Attached { entry, mut session }) = lock(&self.attached).remove(&id) else {
            return Ok(false);
        };
        let finished = session.run_on_primary(&format!("XA {verb} {}", self.server.xid(id))).await;
        drop(entry);
        let Ok(semi_sync) = finished else { return Ok(false) };
        let server = self.server.clone();
        let closer = session.guard.closer.clone();
        if semi_sync && verb == Verb::Commit {
            server.await_replica(&closer).await?;
        }
        in_background(async move { server.recycle(session).await });
        Ok(true)
    }

    /// Describes a branch that the server lists as prepared. It counts as a yes only with its marker.
    async fn describe(&self, session: &mut Session, id: BranchId) -> Result<Found, Error> {
        let Server { dialer, ids, .. } = &*self.server;
        let is_joined = match self.seen.get(id) {
            Some(is_joined) => is_joined,
            None => match dialer.tables.writer(session, ids, id).await? {
                Writer::Nobody => return Ok(Found::Unfit(id, join::NO_MARKER.into())),
                Writer::Unknown => return Ok(Found::Unfit(id, join::LOCKED.into())),
                writer => writer.is_service(id),
            },
        };
        Ok(Found::Prepared(id, if is_joined { join::RECEIPT.into() } else { Vec::new() }))
    }

    /// Decides what it means that a branch which must commit has no marker. The result is `Absent`
    /// if the marker may have been deleted as old. Otherwise the branch is recorded as `Lost`.
    async fn missing(&self, id: BranchId) -> Result<Marker, Error> {
        let tables = &self.server.dialer.tables;
        let ids = &self.server.ids;
        let mut session = self.server.finishing_session().await?;
        let purged = self.seen.get(id).is_none() && tables.is_purged(&mut session, id).await?;
        if !purged {
            tables.mark_lost(&mut session, ids, id).await?;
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
        self.server.ids.store_id
    }

    async fn begin(&self, branch: &NewBranch) -> Result<MySqlWork, Error> {
        self.begin_for(branch, &[]).await
    }

    async fn begin_for(
        &self,
        branch: &NewBranch,
        commands: &[Command],
    ) -> Result<MySqlWork, Error> {
        let server = &self.server;
        let steps = self.database.steps(commands, syntax::first_word)?;
        server.dialer.shared.require_durable()?;
        let mut entry = server.dialer.shared.branches.enter(branch);
        let start = format!("{}; XA START {}", waits::SHOW_BRANCH, server.xid(branch.id));
        let session = entry.queue(&steps, server.session(Purpose::Branches, &start)).await?.session;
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
            self.seen.prepared(id, false);
        }
        Ok(vote)
    }

    fn join_templates(&self) -> Option<Templates> {
        Some(self.templates.clone())
    }

    async fn look_up_joined(&self, id: BranchId) -> Result<Vec<u8>, Error> {
        self.vote_on_joined(id).await
    }

    async fn commit_unless_joined(&self, id: BranchId, receipt: &[u8]) -> Result<Ending, Error> {
        if self.seen.get(id) != Some(false) {
            let mut session = self.server.finishing_session().await?;
            let writer = self.server.writer_of_prepared(&mut session, id).await?;
            session.release();
            if writer.is_some_and(|writer| writer == Writer::Nobody || writer.is_service(id)) {
                self.seen.remove(id);
                return Ok(prepared_again(&format!(
                    "XA {} {}",
                    Verb::Rollback,
                    self.server.xid(id)
                )));
            }
        }
        self.commit(id, receipt).await
    }

    async fn commit(&self, id: BranchId, _receipt: &[u8]) -> Result<Ending, Error> {
        let marker = match self.finish_attached(Verb::Commit, id).await? {
            true => Marker::Committed,
            false => match self.server.finish_detached(Verb::Commit, id).await?.marker {
                Marker::Absent => self.missing(id).await?,
                marker => marker,
            },
        };
        self.server.dialer.shared.require_durable()?;
        self.seen.remove(id);
        Ok(match marker {
            Marker::Committed | Marker::Settled => Ending::Done,
            Marker::Absent => Ending::Gone,
            Marker::Lost | Marker::Locked => Ending::Damaged(format!(
                "{} was rolled back or lost, but the outcome is commit. {REPAIR}",
                self.server.xid(id)
            )),
        })
    }

    async fn abort(&self, id: BranchId) -> Result<Ending, Error> {
        let found = match self.finish_attached(Verb::Rollback, id).await? {
            true => Finished { marker: Marker::Absent, was_there: true },
            false => self.server.finish_detached(Verb::Rollback, id).await?,
        };
        self.seen.remove(id);
        Ok(match found {
            Finished { marker: Marker::Committed, .. } => Ending::Damaged(format!(
                "{} was committed, but the outcome is abort. {REPAIR}",
                self.server.xid(id)
            )),
            Finished { was_there: true, .. } => Ending::Done,
            Finished { was_there: false, .. } => Ending::Gone,
        })
    }

    async fn recover(&self) -> Result<Vec<Found>, Error> {
        let server = &self.server;
        let mut session = server.finishing_session().await?;
        // Prepared branches are listed before commits, so that a branch which commits in between
        // appears in at least one list.
        let mut prepared =
            Server::prepared(&mut session, std::slice::from_ref(&server.ids)).await?;
        let mut is_locked = false;
        let mut committed = match server.dialer.tables.unsettled(&mut session, &server.ids).await {
            // The table may stay locked until a prepared branch is finished, so the scan must not
            // fail here. A later scan finds the commits.
            Err(error) if error.kind() == CauseKind::Conflict => {
                server.dialer.shared.warnings.warn("the table of markers is locked", error);
                is_locked = true;
                Vec::new()
            }
            committed => committed?,
        };
        // A branch that is in both lists has committed in between, unless its service has prepared
        // it a second time (J8).
        for id in prepared.extract_if(.., |id| committed.contains(id)).collect::<Vec<_>>() {
            if server.writer_of_prepared(&mut session, id).await?.is_some_and(|w| w.is_service(id))
            {
                committed.retain(|other| *other != id);
                prepared.push(id);
            }
        }
        let mut found = Vec::new();
        for &id in &prepared {
            found.push(match is_locked && self.seen.get(id).is_none() {
                true => Found::Unfit(id, join::LOCKED.into()),
                false => self.describe(&mut session, id).await?,
            });
        }
        let semi_sync = session.run_on_primary("DO 0").await?;
        let closer = session.guard.closer.clone();
        session.release();
        // The core counts a listed branch as a yes vote or as a durable commit, so the database
        // replica must have it first.
        if semi_sync
            && (!committed.is_empty() || prepared.iter().any(|id| self.seen.get(*id).is_none()))
        {
            server.await_replica(&closer).await?;
        }
        let fit = found.iter().filter_map(|found| match found {
            Found::Prepared(id, receipt) => Some((*id, !receipt.is_empty())),
            _ => None,
        });
        self.seen.scanned(fit, self.retention);
        found.extend(committed.into_iter().map(Found::Committed));
        Ok(found)
    }

    async fn forget(&self, branches: &[BranchId]) -> Result<(), Error> {
        let mut session = self.server.finishing_session().await?;
        self.server.dialer.tables.settle(&mut session, &self.server.ids, branches).await?;
        session.release();
        tokio::time::sleep(FORGET_PAUSE).await;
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
