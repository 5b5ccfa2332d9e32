//! The two tables that hold a participant's identity and its evidence.
//!
//! XA COMMIT answers alike for a branch that is committed, rolled back or still attached to its
//! connection, and can even say OK without committing. So each branch inserts a marker row: it is
//! locked while the branch lasts, there once it has committed, and absent otherwise.

use mysql_async::Conn;
use mysql_async::prelude::Queryable;

use super::session::{LOCK_NOWAIT, LOCK_WAIT_TIMEOUT, NO_SUCH_TABLE, code, explain, random};
use crate::sql::ids::{self, Ids};
use crate::sql::{during, require};
use crate::{BranchId, Error};

/// The version of the tables is in their names.
const PARTICIPANTS: &str = "assent_participants_v1";
const BRANCHES: &str = "assent_branches_v1";

/// A marker's states. One that is `LOST` records damage, and is written outside any branch.
const COMMITTED: u8 = 0;
const SETTLED: u8 = 1;
const LOST: u8 = 2;

/// How many markers are deleted in one transaction.
const PURGE: usize = 5000;

/// What a branch's marker shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Marker {
    Committed,
    /// It committed and is settled, or its damage has been cleared.
    Settled,
    /// The branch is running or prepared.
    Locked,
    /// The branch was found rolled back against its outcome.
    Lost,
    Absent,
}

/// The tables, as one participant uses them.
pub(super) struct Ledger {
    schema: String,
    owner: String,
    participants: String,
    branches: String,
}

impl Ledger {
    pub(super) fn new(schema: &str, owner: String) -> Ledger {
        // In full, since a service may have sent USE.
        let table = |name| format!("`{}`.{name}", schema.replace('`', "``"));
        let (participants, branches) = (table(PARTICIPANTS), table(BRANCHES));
        Ledger { schema: schema.to_owned(), owner, participants, branches }
    }

    /// Creates what is missing, and checks that this account can use it.
    pub(super) async fn install(&self, conn: &mut Conn) -> Result<Ids, Error> {
        let Ledger { owner, participants, branches, .. } = self;
        let tables = [
            (
                participants,
                "owner VARBINARY(64) PRIMARY KEY, identity BIGINT UNSIGNED NOT NULL, \
                 floor BIGINT UNSIGNED NOT NULL",
            ),
            (
                branches,
                "owner VARBINARY(64), stamp BIGINT UNSIGNED, branch VARBINARY(64), \
                 state TINYINT NOT NULL, session BIGINT UNSIGNED NOT NULL, \
                 PRIMARY KEY (owner, stamp, branch), KEY by_state (owner, state, stamp)",
            ),
        ];
        for (table, columns) in tables {
            let fix = format!("grant CREATE, SELECT, INSERT, UPDATE and DELETE on {table}");
            let denied = |error| during(&fix, &explain(error));
            match conn.query_drop(format!("SELECT 1 FROM {table} LIMIT 0")).await {
                Err(error) if code(&error) == Some(NO_SUCH_TABLE) => {
                    let create =
                        format!("CREATE TABLE IF NOT EXISTS {table} ({columns}) ENGINE=InnoDB");
                    conn.query_drop(create).await.map_err(denied)?;
                }
                other => other.map_err(denied)?,
            }
            let rights = format!(
                "UPDATE {table} SET owner = owner WHERE FALSE; DELETE FROM {table} WHERE FALSE; \
                 INSERT INTO {table} SELECT * FROM {table} WHERE FALSE"
            );
            conn.query_drop(rights).await.map_err(denied)?;
        }
        self.check_engines(conn).await?;
        let enrol =
            format!("INSERT IGNORE INTO {participants} VALUES ('{owner}', {}, 0)", random()?);
        conn.query_drop(enrol).await.map_err(explain)?;
        Ok(Ids { store: self.store(conn).await?, owner: owner.clone() })
    }

    async fn check_engines(&self, conn: &mut Conn) -> Result<(), Error> {
        let sql = "SELECT table_name FROM information_schema.tables JOIN information_schema.engines \
                   USING (engine) WHERE table_schema = DATABASE() AND xa <> 'YES'";
        let tables: Vec<String> = conn.query(sql).await.map_err(explain)?;
        for table in [PARTICIPANTS, BRANCHES] {
            let fix = format!("{table} cannot roll back: run `ALTER TABLE {table} ENGINE=InnoDB`");
            require(!tables.iter().any(|other| other == table), &fix)?;
        }
        if !tables.is_empty() {
            tracing::warn!("an abort cannot undo changes to {tables:?}: convert them to InnoDB");
        }
        Ok(())
    }

    /// The identity of the data. A copy in another database of the server gets another.
    pub(super) async fn store(&self, conn: &mut Conn) -> Result<u64, Error> {
        let identity = match self.own(conn, "identity").await {
            Err(error) if code(&error) == Some(NO_SUCH_TABLE) => None,
            other => other.map_err(explain)?,
        };
        Ok(ids::store_id(&format!("{}/{}", identity.unwrap_or(0), self.schema)))
    }

    async fn own(&self, conn: &mut Conn, column: &str) -> mysql_async::Result<Option<u64>> {
        let Ledger { owner, participants, .. } = self;
        conn.query_first(format!("SELECT {column} FROM {participants} WHERE owner = '{owner}'"))
            .await
    }

    fn row(&self, ids: &Ids, id: BranchId) -> String {
        let (owner, stamp, branch) = (&self.owner, id.tx.stamp().time, ids.write(id));
        format!("owner = '{owner}' AND stamp = {stamp} AND branch = '{branch}'")
    }

    fn insert(&self, ids: &Ids, id: BranchId, state: u8, token: u64) -> String {
        let (stamp, branch) = (id.tx.stamp().time, ids.write(id));
        let Ledger { owner, branches, .. } = self;
        format!("INSERT INTO {branches} VALUES ('{owner}', {stamp}, '{branch}', {state}, {token})")
    }

    /// The statement that a branch runs last, on the session that has `token`.
    pub(super) fn mark(&self, ids: &Ids, id: BranchId, token: u64) -> String {
        self.insert(ids, id, COMMITTED, token)
    }

    /// Records damage, so that it still shows when the floor has passed the branch.
    pub(super) async fn mark_lost(
        &self,
        conn: &mut Conn,
        ids: &Ids,
        id: BranchId,
    ) -> Result<(), Error> {
        conn.query_drop(self.insert(ids, id, LOST, 0)).await.map_err(explain)
    }

    pub(super) async fn marker(
        &self,
        conn: &mut Conn,
        ids: &Ids,
        id: BranchId,
    ) -> Result<Marker, Error> {
        let (branches, row) = (&self.branches, self.row(ids, id));
        let sql = format!("SELECT state FROM {branches} WHERE {row} FOR UPDATE NOWAIT");
        match conn.query_first(sql).await {
            Ok(None) => Ok(Marker::Absent),
            Ok(Some(LOST)) => Ok(Marker::Lost),
            Ok(Some(SETTLED)) => Ok(Marker::Settled),
            Ok(Some(_)) => Ok(Marker::Committed),
            Err(e) if matches!(code(&e), Some(LOCK_WAIT_TIMEOUT | LOCK_NOWAIT)) => {
                Ok(Marker::Locked)
            }
            Err(error) => Err(explain(error)),
        }
    }

    /// The token of the session that wrote a marker which is still locked.
    pub(super) async fn writer(
        &self,
        conn: &mut Conn,
        ids: &Ids,
        id: BranchId,
    ) -> Result<Option<u64>, Error> {
        conn.query_drop("SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")
            .await
            .map_err(explain)?;
        let sql = format!("SELECT session FROM {} WHERE {}", self.branches, self.row(ids, id));
        conn.query_first(sql).await.map_err(explain)
    }

    /// Whether the marker of a branch this old may have been deleted.
    pub(super) async fn is_purged(&self, conn: &mut Conn, id: BranchId) -> Result<bool, Error> {
        Ok(self.own(conn, "floor").await.map_err(explain)? >= Some(id.tx.stamp().time))
    }

    fn in_state(&self, state: u8) -> String {
        let Ledger { owner, branches, .. } = self;
        format!(
            "FROM {branches} FORCE INDEX (by_state) WHERE owner = '{owner}' AND state = {state}"
        )
    }

    /// The commits that are not settled.
    pub(super) async fn unsettled(
        &self,
        conn: &mut Conn,
        ids: &Ids,
    ) -> Result<Vec<BranchId>, Error> {
        let rows = conn.query(format!("SELECT branch {}", self.in_state(COMMITTED))).await;
        let rows: Vec<Vec<u8>> = rows.map_err(explain)?;
        Ok(rows.iter().filter_map(|row| ids.read(str::from_utf8(row).ok()?)).collect())
    }

    /// Marks commits as settled. Their markers stay a while, to answer a repeated Commit.
    pub(super) async fn settle(
        &self,
        conn: &mut Conn,
        ids: &Ids,
        settled: &[BranchId],
    ) -> Result<(), Error> {
        let keys = settled.iter().map(|id| (id.tx.stamp().time, ids.write(*id).into_bytes()));
        let update = format!("UPDATE {} SET state = {SETTLED}", self.branches);
        self.for_each(conn, &update, keys.collect(), "DO 0").await
    }

    /// Deletes some settled markers from before `time`, and lifts the floor over them. Returns
    /// whether there may be more.
    pub(super) async fn purge(&self, conn: &mut Conn, time: u64) -> Result<bool, Error> {
        let Ledger { owner, participants, branches, .. } = self;
        let settled = self.in_state(SETTLED);
        let sql = format!(
            "SELECT stamp, branch {settled} AND stamp < {time} ORDER BY stamp LIMIT {PURGE}"
        );
        let keys: Vec<(u64, Vec<u8>)> = conn.query(sql).await.map_err(explain)?;
        let (Some(&(floor, _)), more) = (keys.last(), keys.len() == PURGE) else {
            return Ok(false);
        };
        let lift = format!(
            "UPDATE {participants} SET floor = GREATEST(floor, {floor}) WHERE owner = '{owner}'"
        );
        self.for_each(conn, &format!("DELETE FROM {branches}"), keys, &lift).await.map(|()| more)
    }

    /// Runs `change` on each marker and then `last`, in one transaction. It goes key by key, since
    /// a range would wait for the markers of prepared branches.
    async fn for_each(
        &self,
        conn: &mut Conn,
        change: &str,
        keys: Vec<(u64, Vec<u8>)>,
        last: &str,
    ) -> Result<(), Error> {
        let sql = format!("{change} WHERE owner = '{}' AND stamp = ? AND branch = ?", self.owner);
        conn.query_drop("BEGIN").await.map_err(explain)?;
        conn.exec_batch(sql, keys).await.map_err(explain)?;
        conn.query_drop(format!("{last}; COMMIT")).await.map_err(explain)
    }
}
