//! The PostgreSQL resource, which prepares branches with PREPARE TRANSACTION.
//!
//! A branch's receipt holds its xid (PostgreSQL's transaction number), and the server's commit log
//! is the evidence of how that xid ended. So Assent needs no table, and has no evidence to delete.
//!
//! If the server has a synchronous standby, a branch counts as prepared or committed only once the
//! standby has that change too. The server shows both states earlier than that. So before this
//! process reports a state that it did not itself wait for, it has the standby confirm a write.

mod dial;
mod error;
mod finish;
mod join;
mod password;
mod receipt;
mod server;
mod session;
mod steps;
mod text;
mod waits;
mod work;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use assent_core::Templates;

use self::dial::Dialer;
use self::receipt::{Receipt, Run};
use self::server::{Listed, Server};
use self::session::{Session, check_in};
pub use self::work::PostgresWork;
use crate::resource::Interruption;
use crate::sql::ids::{self, Ids};
use crate::sql::pool::{CONNECT, Pool, RESERVED};
use crate::sql::{KnownPrepared, Task, Verb, lock, prepared_again, startup, watch};
use crate::{
    BranchId, Command, Database, Ending, Error, Found, NewBranch, Output, Resource, Revoker, Setup,
    Vote,
};

/// A [`Resource`] over a PostgreSQL database. The server must be version 14 or later, and have
/// `max_prepared_transactions` above 0.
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
    server: Arc<Server>,
    /// The receipts of the branches that are known to be durably prepared. `abort` needs them,
    /// because it is given no receipt.
    receipts: KnownPrepared<Receipt>,
    /// The branches that this process has voted on, and that nobody has tried to end as far as it
    /// knows. If the xid of such a branch shows as committed after a restart or a failover, it may be
    /// another transaction's.
    untouched: Mutex<HashMap<BranchId, Untouched>>,
    templates: Templates,
    look_ups: join::LookUps,
    retention: Duration,
    /// The most bytes that one branch's results may take.
    result_bytes: usize,
    /// The background tasks, which stop when they are dropped.
    tasks: Mutex<Vec<Task>>,
}

/// What this process knows of a branch from its vote.
struct Untouched {
    /// The run of the server that had the branch prepared.
    run: Run,
    /// The role to switch to in order to finish it, if that is needed.
    role: Option<String>,
    is_joined: bool,
}

impl Postgres {
    /// Makes one attempt to connect, check the server and start the background tasks.
    async fn try_open(
        database: &Database,
        dialer: &Arc<Dialer>,
        setup: &Setup,
    ) -> Result<Self, Error> {
        let session = dialer.connect(None, CONNECT).await?;
        dialer.shared.require_durable()?;
        if session.overrides_default {
            tracing::warn!(
                "branches wait for the synchronous standby although `synchronous_commit` says not \
                 to, so they abort while it is away: empty `synchronous_standby_names` to do without"
            );
        }
        let server = Arc::new(Server {
            dialer: dialer.clone(),
            ids: Ids { store_id: session.store_id, qualifier: ids::qualifier(setup) },
            working: Pool::new(database.pool_size),
            reserved: Pool::new(RESERVED),
        });
        if session.pooled {
            server.refuse_shared_sessions(&session).await?;
        }
        // This fails now, and not during recovery, if the role may not read the commit log.
        session.ask("SELECT pg_xact_status(NULL)").await?;
        for branch in server.list(&session).await? {
            // A service's mistake must not keep the participant from finishing other branches.
            if let Err(error) = branch.require_finishable()
                && !server.is_joined(&session, branch.id).await?
            {
                return Err(error);
            }
        }
        let check = startup::check_statements(&server, database).await?;
        let settings = setup.cluster.settings();
        let longest = settings.timeouts.max_transaction;
        let templates = server.templates(&session, database, setup.name(), longest).await?;
        let watcher = watch::start(server.clone(), session, database.pool_size, &settings.timeouts);
        Ok(Postgres {
            database: database.clone(),
            server,
            receipts: KnownPrepared::new(),
            untouched: Mutex::default(),
            templates,
            look_ups: join::LookUps::default(),
            retention: settings.timeouts.retention,
            result_bytes: settings.limits.work_bytes,
            tasks: Mutex::new(check.into_iter().chain([watcher]).collect()),
        })
    }

    /// Waits for the synchronous standby if any of the `listed` branches is not yet known to be on it. That
    /// must come before the core counts one as a yes vote.
    async fn confirm(
        &self,
        session: &Session,
        mut listed: Vec<Listed>,
    ) -> Result<Vec<Listed>, Error> {
        let mut unconfirmed = false;
        for branch in &mut listed {
            let known = self.receipts.get(branch.id).filter(|own| own.xid == branch.receipt.xid);
            unconfirmed |= known.is_none() && branch.receipt.origin.is_some_and(|o| o.replicated);
            branch.receipt = known.unwrap_or(branch.receipt);
        }
        if unconfirmed {
            session.await_standby().await?;
        }
        Ok(listed)
    }

    /// Lists the prepared branches, and notes which of this process's own someone else has ended.
    async fn scan(&self, session: &Session) -> Result<Vec<Listed>, Error> {
        let earlier: Vec<BranchId> = lock(&self.untouched).keys().copied().collect();
        let listed = self.confirm(session, self.server.list(session).await?).await?;
        // A branch that is no longer prepared, although the server has not restarted, has been
        // ended by someone else.
        for id in earlier {
            let xid = self.receipts.get(id).map(|receipt| receipt.xid);
            let mut untouched = lock(&self.untouched);
            if untouched.get(&id).is_some_and(|branch| branch.run == session.run)
                && !listed.iter().any(|branch| branch.id == id && Some(branch.receipt.xid) == xid)
            {
                untouched.remove(&id);
            }
        }
        Ok(listed)
    }

    /// Remembers a branch on which this process votes yes. `joined` is the listing of a joined one.
    fn note_vote(&self, id: BranchId, receipt: Receipt, joined: Option<&Listed>) {
        self.receipts.prepared(id, receipt);
        let role = joined.and_then(Listed::role);
        let untouched = receipt
            .origin
            .map(|origin| (id, Untouched { run: origin.run, role, is_joined: joined.is_some() }));
        lock(&self.untouched).extend(untouched);
    }
}

impl Resource for Postgres {
    type Config = Database;
    type Work = PostgresWork;

    async fn open(database: Database, setup: &Setup) -> Result<Self, Error> {
        let dialer = Arc::new(Dialer::new(&database, setup)?);
        database.warn_of_uncounted_rows(steps::first_word);
        let connect = || dialer.connect(None, CONNECT);
        database.open(setup, || Postgres::try_open(&database, &dialer, setup), connect).await
    }

    fn store_id(&self) -> u64 {
        self.server.ids.store_id
    }

    async fn begin(&self, branch: &NewBranch) -> Result<PostgresWork, Error> {
        self.begin_for(branch, &[]).await
    }

    async fn begin_for(
        &self,
        branch: &NewBranch,
        commands: &[Command],
    ) -> Result<PostgresWork, Error> {
        let server = &self.server;
        let steps = self.database.steps(commands, steps::first_word)?;
        server.dialer.shared.require_durable()?;
        let mut entry = server.dialer.shared.branches.enter(branch);
        let session = entry.queue(&steps, server.session(&server.working)).await?;
        Ok(PostgresWork::new(branch, entry, session))
    }

    fn revoker(&self, work: &mut PostgresWork) -> Option<Revoker> {
        Some(work.entry().revoker())
    }

    fn interruption(&self, work: &PostgresWork) -> Option<Interruption> {
        Some(work.entry().interruption())
    }

    async fn execute(
        &self,
        work: &mut PostgresWork,
        commands: &[Command],
    ) -> Result<Vec<Output>, Error> {
        work.run(&self.database.steps(commands, steps::first_word)?, self.result_bytes).await
    }

    async fn prepare(&self, work: PostgresWork) -> Result<Vote, Error> {
        let id = work.entry().id;
        let vote = work.vote(&self.server.gid(id)).await?;
        // Only the xid of a successful prepare is kept, because after a crash the server may give
        // any other xid out again.
        if let Vote::Yes(receipt) = &vote
            && let Some(receipt) = Receipt::read(receipt)
        {
            self.note_vote(id, receipt, None);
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
        let session = self.server.finishing_session().await?;
        let is_joined = self.server.is_joined(&session, id).await;
        check_in(session);
        if !is_joined? {
            return self.commit(id, receipt).await;
        }
        self.receipts.remove(id);
        Ok(prepared_again(&format!("{} PREPARED '{}'", Verb::Rollback, self.server.gid(id))))
    }

    async fn commit(&self, id: BranchId, receipt: &[u8]) -> Result<Ending, Error> {
        let receipt = Receipt::read(receipt).or_else(|| self.receipts.get(id));
        let session = self.server.finishing_session().await?;
        let untouched = lock(&self.untouched).remove(&id);
        let ending = self.server.commit(&session, id, receipt, untouched.as_ref()).await;
        check_in(session);
        match ending {
            Ok(Ending::Done) => self.server.dialer.shared.require_durable()?,
            // This attempt committed nothing. The branch counts as untouched again, so that a
            // repeat finds the same damage.
            Ok(Ending::Damaged(_)) => lock(&self.untouched).extend(untouched.map(|it| (id, it))),
            _ => {}
        }
        ending.inspect(|_| self.receipts.remove(id))
    }

    async fn abort(&self, id: BranchId) -> Result<Ending, Error> {
        lock(&self.untouched).remove(&id);
        let session = self.server.finishing_session().await?;
        let ending = self.server.abort(&session, id, self.receipts.get(id)).await;
        check_in(session);
        ending.inspect(|_| self.receipts.remove(id))
    }

    async fn recover(&self) -> Result<Vec<Found>, Error> {
        let session = self.server.session(&self.server.reserved).await?;
        let found = self.scan(&session).await;
        check_in(session);
        let found = found?;
        self.receipts.scanned(found.iter().map(|b| (b.id, b.receipt)), self.retention);
        let describe = |branch: Listed| match branch.require_finishable() {
            Ok(()) => Found::Prepared(branch.id, branch.receipt.write()),
            Err(reason) => Found::Unfit(branch.id, reason.to_string()),
        };
        Ok(found.into_iter().map(describe).collect())
    }

    async fn forget(&self, branches: &[BranchId]) -> Result<(), Error> {
        let mut untouched = lock(&self.untouched);
        branches.iter().for_each(|id| _ = untouched.remove(id));
        Ok(())
    }

    async fn close(&self) -> Result<(), Error> {
        lock(&self.tasks).clear();
        // Sessions are cleaned in the background on their way back, and the process may be about to end.
        let returned = futures_util::future::join(
            self.server.working.returned(),
            self.server.reserved.returned(),
        );
        let _ = tokio::time::timeout(session::ROLLBACK_GRACE, returned).await;
        self.server.working.close();
        self.server.reserved.close();
        Ok(())
    }
}
