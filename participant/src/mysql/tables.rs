//! Reads and writes Assent's two tables, which hold each participant's identity and its evidence.
//!
//! XA COMMIT gives the same answer for a branch that is committed, rolled back or still attached to
//! its connection, and can even answer OK without committing. So each branch inserts a *marker*
//! row. The row is locked while the branch lasts, present once it has committed, and absent
//! otherwise.
//!
//! Markers are deleted some time after they are settled. Each run of a TM then gets a *floor*, the
//! latest stamp among its deleted markers, so that an old marker's absence is not taken for damage.
//! The column `floor` holds one for all runs, which only version 0.1.0 raises. In both tables, the
//! column `owner` holds the participant's qualifier (see [`ids`]).

use std::ops::Range;

use assent_core::{Stamp, Templates};
use mysql_async::prelude::Queryable;

use super::ages::Run;
use super::error::{LOCK_NOWAIT, LOCK_WAIT_TIMEOUT, NO_SUCH_TABLE, code};
use super::session::{Session, random};
use crate::sql::during;
use crate::sql::ids::{self, Ids};
use crate::{BranchId, Error};

// Each table's name ends with the version of its layout.
const PARTICIPANTS: &str = "assent_participants_v1";
const BRANCHES: &str = "assent_branches_v1";

/// The key of the row in the participants' table that is written to test the database replica. No
/// participant can have this qualifier. The row's `identity` is the `server_id` of the last primary
/// that had a database replica, and its `floor` counts the writes.
const REPLICATED: &str = "*replicated";

// The values of a marker's `state`. A branch inserts its marker as `COMMITTED`, since the row lasts
// only if the branch commits. A `LOST` marker records damage, and is written outside any branch.
const COMMITTED: u8 = 0;
const SETTLED: u8 = 1;
const LOST: u8 = 2;

/// The `state` of a row among the markers that holds a run's floor, in the column `session`. Its
/// `stamp` is 0, and its `branch` is [`FLOOR_KEY`] and the run. Version 0.1.0 reads no such row.
const FLOOR: u8 = 3;

/// What the key of a run's floor begins with. The number is the version of the row's layout.
const FLOOR_KEY: &str = "run1:";

/// The SQL that takes the [`Run`] out of a marker's `branch`.
const RUN: &str = "SUBSTRING(branch, 24, 17)";

/// How many markers are deleted in one transaction.
const PURGE: usize = 5000;

/// How many markers are changed in one round trip.
const BATCH: usize = 100;

/// What a branch's marker shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Marker {
    /// The branch has committed, and is not yet settled.
    Committed,
    /// The branch has committed and is settled, or its damage has been cleared.
    Settled,
    /// The branch is running or prepared.
    Locked,
    /// The branch was found rolled back, although its outcome is commit.
    Lost,
    /// The branch was rolled back or never existed, or its marker has been deleted.
    Absent,
}

impl Marker {
    /// What a row with this `state` shows.
    fn of(state: u8) -> Marker {
        match state {
            LOST => Marker::Lost,
            SETTLED => Marker::Settled,
            _ => Marker::Committed,
        }
    }
}

/// Who wrote a branch's marker, whether or not that has committed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writer {
    /// The session that holds, or held, the lock that this token names.
    Session(u64),
    /// There is no marker.
    Nobody,
    /// The table is locked.
    Unknown,
}

/// Builds and runs one participant's SQL on the two tables.
pub(super) struct Tables {
    /// The name of the database.
    schema: String,
    qualifier: String,
    // The tables' full names, quoted for SQL.
    participants: String,
    branches: String,
}

/// Writes bytes as an SQL literal.
fn literal(bytes: &[u8]) -> String {
    format!("X'{}'", bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// Lists the database's tables that meet the SQL `condition` and whose engine cannot roll back.
pub(super) async fn without_rollback(
    session: &mut Session,
    condition: &str,
) -> Result<Vec<String>, Error> {
    let sql = format!(
        "SELECT table_name FROM information_schema.tables JOIN information_schema.engines \
         USING (engine) WHERE table_schema = DATABASE() AND {condition} AND xa <> 'YES'"
    );
    Ok(session.rows(&sql).await?)
}

impl Tables {
    pub(super) fn new(schema: &str, qualifier: String) -> Tables {
        // The names include the database, because a service may have run USE on the connection.
        let table = |name| format!("`{}`.{name}", schema.replace('`', "``"));
        let (participants, branches) = (table(PARTICIPANTS), table(BRANCHES));
        Tables { schema: schema.to_owned(), qualifier, participants, branches }
    }

    /// Creates the tables and this participant's row if they are missing, and checks that the
    /// account can use them.
    pub(super) async fn install(&self, session: &mut Session) -> Result<Ids, Error> {
        let Tables { qualifier, participants, branches, .. } = self;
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
            let denied = |error| during(&fix, &Error::from(error));
            match session.run(&format!("SELECT 1 FROM {table} LIMIT 0")).await {
                Err(error) if code(&error) == Some(NO_SUCH_TABLE) => {
                    let create =
                        format!("CREATE TABLE IF NOT EXISTS {table} ({columns}) ENGINE=InnoDB");
                    session.run(&create).await.map_err(denied)?;
                }
                // Someone wants to lock the whole table, and may be waiting for a prepared branch's
                // marker. The check is skipped so that the participant can start and finish that
                // branch.
                Err(error) if code(&error) == Some(LOCK_WAIT_TIMEOUT) => continue,
                other => other.map_err(denied)?,
            }
            // Preparing a statement checks the account's rights for it, without locking any row.
            let writes = [
                format!("UPDATE {table} SET owner = owner"),
                format!("DELETE FROM {table}"),
                format!("INSERT INTO {table} (owner) VALUES ('x')"),
            ];
            for sql in writes {
                session.guard.call(session.conn.prep(sql)).await.map_err(denied)?;
            }
        }
        let own = format!("table_name IN ('{PARTICIPANTS}', '{BRANCHES}')");
        if let Some(table) = without_rollback(session, &own).await?.first() {
            let fix = format!("{table} cannot roll back: run `ALTER TABLE {table} ENGINE=InnoDB`");
            return Err(Error::invalid(fix));
        }
        if self.own(session, "identity").await?.is_none() {
            let row = format!("('{qualifier}', {}, 0)", random()?);
            session.run(&format!("INSERT IGNORE INTO {participants} VALUES {row}")).await?;
        }
        Ok(Ids { store_id: self.read_store_id(session).await?, qualifier: qualifier.clone() })
    }

    /// Reads the store id. It depends on the database's name too, so a copy of the data in another
    /// database on the same server has a different id.
    pub(super) async fn read_store_id(&self, session: &mut Session) -> Result<u64, Error> {
        let identity = match self.own(session, "identity").await {
            Err(error) if code(&error) == Some(NO_SUCH_TABLE) => None,
            other => other?,
        };
        Ok(self.store_id(identity.unwrap_or(0)))
    }

    fn store_id(&self, identity: u64) -> u64 {
        ids::store_id(&format!("{identity}/{}", self.schema))
    }

    /// Reads one column of this participant's row in the participants' table.
    async fn own(&self, session: &mut Session, column: &str) -> mysql_async::Result<Option<u64>> {
        let Tables { qualifier, participants, .. } = self;
        session
            .first(&format!("SELECT {column} FROM {participants} WHERE owner = '{qualifier}'"))
            .await
    }

    /// Returns the SQL condition that selects a branch's marker.
    fn row(&self, ids: &Ids, id: BranchId) -> String {
        let qualifier = &self.qualifier;
        let stamp = id.tx.stamp().time;
        let branch = ids.write(id);
        format!("owner = '{qualifier}' AND stamp = {stamp} AND branch = '{branch}'")
    }

    fn insert(&self, ids: &Ids, id: BranchId, state: u8, token: u64) -> String {
        let stamp = id.tx.stamp().time;
        let branch = ids.write(id);
        let Tables { qualifier, branches, .. } = self;
        format!(
            "INSERT INTO {branches} VALUES ('{qualifier}', {stamp}, '{branch}', {state}, {token})"
        )
    }

    /// Returns the statement that inserts a branch's marker. The branch runs it last, on the
    /// session that has `token`.
    pub(super) fn mark(&self, ids: &Ids, id: BranchId, token: u64) -> String {
        self.insert(ids, id, COMMITTED, token)
    }

    /// Like [`mark`](Self::mark), with the placeholders that a TM fills in for a joined branch.
    pub(super) fn mark_template(&self, ids: &Ids) -> String {
        let branches = Templates::literal(&self.branches);
        let key = format!("'{}', {{stamp}}, '{}'", self.qualifier, ids.template());
        format!("INSERT INTO {branches} VALUES ({key}, {COMMITTED}, {{token}})")
    }

    /// Returns statements that put a transaction into the binary log. They then select the
    /// `server_id` of the last primary that is known to have had a database replica, and this
    /// server's own.
    pub(super) fn write_for_replica(&self) -> String {
        let participants = &self.participants;
        format!(
            "INSERT INTO {participants} VALUES ('{REPLICATED}', 0, 0) \
             ON DUPLICATE KEY UPDATE floor = floor + 1; \
             SELECT identity, @@server_id FROM {participants} WHERE owner = '{REPLICATED}'"
        )
    }

    /// Returns the statement which records that this server has had a database replica.
    pub(super) fn note_replica(&self, server_id: u64) -> String {
        let participants = &self.participants;
        format!("UPDATE {participants} SET identity = {server_id} WHERE owner = '{REPLICATED}'")
    }

    /// Returns the id formats of all participants in this database.
    pub(super) async fn all_participants(&self, session: &mut Session) -> Result<Vec<Ids>, Error> {
        let sql = format!("SELECT owner, identity FROM {}", self.participants);
        let rows: Vec<(String, u64)> = session.rows(&sql).await?;
        Ok(rows
            .into_iter()
            .map(|(qualifier, identity)| Ids { store_id: self.store_id(identity), qualifier })
            .collect())
    }

    /// Records damage, so that it still shows when the floor has passed the branch.
    pub(super) async fn mark_lost(
        &self,
        session: &mut Session,
        ids: &Ids,
        id: BranchId,
    ) -> Result<(), Error> {
        Ok(session.run(&self.insert(ids, id, LOST, 0)).await?)
    }

    /// Reads a branch's marker, without waiting for its lock.
    pub(super) async fn marker(
        &self,
        session: &mut Session,
        ids: &Ids,
        id: BranchId,
    ) -> Result<Marker, Error> {
        let (branches, row) = (&self.branches, self.row(ids, id));
        let sql = format!("SELECT state FROM {branches} WHERE {row} FOR UPDATE NOWAIT");
        match session.first(&sql).await {
            Ok(state) => Ok(state.map_or(Marker::Absent, Marker::of)),
            // A committed marker can be locked too, by a service that has tried to insert it again. What
            // that service has prepared is not the branch (J8).
            Err(e) if matches!(code(&e), Some(LOCK_WAIT_TIMEOUT | LOCK_NOWAIT)) => {
                Ok(self.visible(session, ids, id).await?.unwrap_or(Marker::Locked))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Reads a branch's marker if it is committed, and takes no lock. The result is also `None` if the
    /// whole table is locked.
    pub(super) async fn visible(
        &self,
        session: &mut Session,
        ids: &Ids,
        id: BranchId,
    ) -> Result<Option<Marker>, Error> {
        let (branches, row) = (&self.branches, self.row(ids, id));
        match session.first(&format!("SELECT state FROM {branches} WHERE {row}")).await {
            Err(error) if code(&error) == Some(LOCK_WAIT_TIMEOUT) => Ok(None),
            state => Ok(state?.map(Marker::of)),
        }
    }

    /// Finds out who wrote a marker. The row may not be committed, so this needs a dirty read.
    pub(super) async fn writer(
        &self,
        session: &mut Session,
        ids: &Ids,
        id: BranchId,
    ) -> Result<Writer, Error> {
        let (branches, row) = (&self.branches, self.row(ids, id));
        let dirty = "SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED";
        match session.first(&format!("{dirty}; SELECT session FROM {branches} WHERE {row}")).await {
            // Someone who wants to lock the whole table is waiting for this very branch, so the
            // caller must go on without the token.
            Err(error) if code(&error) == Some(LOCK_WAIT_TIMEOUT) => {
                // The isolation level applies to the next transaction, so an empty one uses it up.
                session.run("START TRANSACTION; COMMIT").await?;
                Ok(Writer::Unknown)
            }
            token => Ok(token?.map_or(Writer::Nobody, Writer::Session)),
        }
    }

    /// Whether the marker of a branch this old may have been deleted.
    pub(super) async fn is_purged(
        &self,
        session: &mut Session,
        id: BranchId,
    ) -> Result<bool, Error> {
        let Tables { qualifier, branches, .. } = self;
        let Stamp { time, node, incarnation } = id.tx.stamp();
        let sql = format!(
            "SELECT session FROM {branches} WHERE owner = '{qualifier}' AND stamp = 0 \
             AND branch = '{FLOOR_KEY}{node:08x}-{incarnation:08x}'"
        );
        let floor: Option<u64> = session.first(&sql).await?;
        Ok(floor.max(self.own(session, "floor").await?) >= Some(time))
    }

    /// Returns the FROM and WHERE clauses that select this participant's markers in `state`.
    fn in_state(&self, state: u8) -> String {
        let Tables { qualifier, branches, .. } = self;
        format!(
            "FROM {branches} FORCE INDEX (by_state) WHERE owner = '{qualifier}' AND state = {state}"
        )
    }

    /// Lists the commits that are not yet settled.
    pub(super) async fn unsettled(
        &self,
        session: &mut Session,
        ids: &Ids,
    ) -> Result<Vec<BranchId>, Error> {
        let rows = session.rows(&format!("SELECT branch {}", self.in_state(COMMITTED))).await;
        let rows: Vec<Vec<u8>> = rows?;
        Ok(rows.iter().filter_map(|row| ids.read(str::from_utf8(row).ok()?)).collect())
    }

    /// Marks commits as settled. Their markers stay for a while, so that a repeated commit finds
    /// them.
    pub(super) async fn settle(
        &self,
        session: &mut Session,
        ids: &Ids,
        settled: &[BranchId],
    ) -> Result<(), Error> {
        let keys = settled.iter().map(|id| (id.tx.stamp().time, ids.write(*id).into_bytes()));
        let update = format!("UPDATE {} SET state = {SETTLED}", self.branches);
        self.for_each(session, &update, keys.collect(), "DO 0").await
    }

    /// Lists each run that has settled markers, with the stamps of its oldest and its newest.
    pub(super) async fn census(
        &self,
        session: &mut Session,
    ) -> Result<Vec<(Run, u64, u64)>, Error> {
        let settled = self.in_state(SETTLED);
        let sql = format!("SELECT {RUN} AS run, MIN(stamp), MAX(stamp) {settled} GROUP BY run");
        Ok(session.rows(&sql).await?)
    }

    /// Deletes one batch of the settled markers that `run` has within `times`, and raises its floor
    /// over them. Returns whether there may be more.
    pub(super) async fn purge(
        &self,
        session: &mut Session,
        run: &Run,
        times: &Range<u64>,
    ) -> Result<bool, Error> {
        let Tables { qualifier, branches, .. } = self;
        let (settled, Range { start, end }) = (self.in_state(SETTLED), times);
        let sql = format!(
            "SELECT stamp, branch {settled} AND stamp >= {start} AND stamp < {end} \
             AND {RUN} = {} ORDER BY stamp LIMIT {PURGE}",
            literal(run)
        );
        let keys: Vec<(u64, Vec<u8>)> = session.rows(&sql).await?;
        let Some(&(floor, _)) = keys.last() else { return Ok(false) };
        let more = keys.len() == PURGE;
        let key = literal(&[FLOOR_KEY.as_bytes(), run].concat());
        let lift = format!(
            "INSERT INTO {branches} VALUES ('{qualifier}', 0, {key}, {FLOOR}, {floor}) \
             ON DUPLICATE KEY UPDATE session = GREATEST(session, {floor})"
        );
        self.for_each(session, &format!("DELETE FROM {branches}"), keys, &lift).await.map(|()| more)
    }

    /// Runs `change` on each marker and then runs `last`, all in one transaction. It addresses each
    /// marker by its key, because a range would wait for the markers of prepared branches.
    async fn for_each(
        &self,
        session: &mut Session,
        change: &str,
        keys: Vec<(u64, Vec<u8>)>,
        last: &str,
    ) -> Result<(), Error> {
        session.run("START TRANSACTION").await?;
        // The driver's own batches do not work under MariaDB's `binlog_format = STATEMENT`.
        for batch in keys.chunks(BATCH) {
            let statement = |(stamp, branch): &(u64, Vec<u8>)| {
                let (qualifier, branch) = (&self.qualifier, literal(branch));
                format!(
                    "{change} WHERE owner = '{qualifier}' AND stamp = {stamp} AND branch = {branch}"
                )
            };
            session.run(&batch.iter().map(statement).collect::<Vec<_>>().join("; ")).await?;
        }
        Ok(session.run(&format!("{last}; COMMIT")).await?)
    }
}
