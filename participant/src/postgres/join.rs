//! Branches that a service runs on a PostgreSQL connection of its own: the statements that it runs, and the
//! checks that stand in for the participant's own work.
//!
//! The statements have no `%`, `?` or `$`, which some drivers would take for placeholders.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use assent_core::Templates;

use super::Postgres;
use super::server::{Listed, SET_ROLE, Server};
use super::session::{Session, check_in, is_true, known};
use super::work::GUARD;
use super::{dial, waits};
use crate::sql::{NOT_PREPARED, lock};
use crate::{BranchId, Database, Error};

/// The key of a shared advisory lock that every joined branch holds. It lasts through PREPARE and restarts, and
/// is all that tells such a branch from one of the participant's own.
const JOINED: i64 = 0x5b << 56;

/// The oid of the catalog `pg_database`, which is the same on every server.
const PG_DATABASE: u32 = 1262;

/// Lets the votes that arrive together share one query, and one wait for the standby.
#[derive(Default)]
pub(super) struct LookUps {
    /// The branches for the next query.
    wanted: Mutex<Vec<BranchId>>,
    /// A vote holds this lock while it runs a query.
    latest: tokio::sync::Mutex<Option<LookUp>>,
}

struct LookUp {
    began: Instant,
    asked_for: Vec<BranchId>,
    found: Vec<Listed>,
}

/// Writes a name as a literal that has no punctuation but its escapes.
fn literal(name: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii();
    let escape = |c: char| if is_plain(c) { c.to_string() } else { format!("\\x{:02x}", c as u8) };
    let prefix = if name.chars().all(is_plain) { "" } else { "E" };
    format!("{prefix}'{}'", name.chars().map(escape).collect::<String>())
}

impl Server {
    /// Builds the statements that a service runs around its work.
    pub(super) async fn templates(
        &self,
        session: &Session,
        database: &Database,
        participant: &str,
        max_transaction: Duration,
    ) -> Result<Templates, Error> {
        let sql = format!(
            "SELECT system_identifier, d.oid, session_user, {SET_ROLE} \
             FROM pg_control_system(), pg_database d WHERE datname = current_database()"
        );
        let row = session.ask_one(&sql).await?;
        let system: i64 = known(&row, 0)?;
        let oid: u32 = known(&row, 1)?;
        let role = literal(&known::<String>(&row, 2)?);
        let right = literal(&known::<String>(&row, 3)?);

        // J4. Another database would keep the branch prepared for ever, since nobody looks for it there. The
        // server plans a subquery of pg_database far more slowly than this call.
        let is_this_database = format!(
            "(pg_catalog.pg_control_system()).system_identifier = {system} \
             AND (pg_catalog.pg_identify_object({PG_DATABASE}, {oid}, 0)).name \
             = pg_catalog.quote_ident(pg_catalog.current_database())"
        );
        let wrong_database = format!(
            "this is not the database of the Assent participant {participant}, so connect to that \
             one or join another participant"
        );
        // Only the role that prepares a branch can finish it. So either the service prepares as the
        // participant's role, or the participant switches to the service's.
        let can_become_participant =
            format!("pg_catalog.pg_has_role(session_user, {role}, {right})");
        let can_be_finished = format!("pg_catalog.pg_has_role({role}, session_user, {right})");
        let wrong_role = format!(
            "the Assent participant {participant} could not finish a branch of this role, so GRANT \
             this role to the role of that participant"
        );
        let lock_timeout = database
            .lock_timeout
            .map_or("{timeout_ms}".into(), |limit| dial::millis(limit).to_string());
        // The server fails to find a message as a setting, and quotes it. SQL has no plainer way to fail.
        let before = vec![
            format!(
                "SELECT pg_catalog.current_setting(CASE \
                 WHEN ({is_this_database}) IS NOT TRUE THEN '{wrong_database}' \
                 WHEN NOT ({can_become_participant} OR {can_be_finished}) THEN '{wrong_role}' END), \
                 pg_catalog.pg_advisory_xact_lock_shared({} + {{stamp}}), \
                 pg_catalog.pg_advisory_xact_lock_shared({JOINED})",
                waits::FIRST_KEY
            ),
            format!("SET LOCAL lock_timeout = {lock_timeout}"),
            format!(
                "SET LOCAL idle_in_transaction_session_timeout = {}",
                dial::millis(max_transaction)
            ),
            GUARD.into(),
        ];
        // Deferred triggers run while the work's own role still applies. The last statement gives the service's
        // library a transaction to end, and keeps a late write from committing by itself.
        let after = vec![
            "CLOSE assent_guard".into(),
            "SET CONSTRAINTS ALL IMMEDIATE".into(),
            format!(
                "SELECT pg_catalog.set_config('role', \
                 CASE WHEN {can_become_participant} THEN {role} ELSE 'none' END, true)"
            ),
            format!("PREPARE TRANSACTION '{}:{}'", self.ids.template(), self.ids.qualifier),
            "BEGIN READ ONLY".into(),
        ];
        Ok(Templates { before, after, close: false })
    }

    /// Whether the branch is prepared now, and a service has joined it.
    pub(super) async fn is_joined(&self, session: &Session, id: BranchId) -> Result<bool, Error> {
        let sql = format!(
            "WITH locks AS MATERIALIZED (SELECT * FROM pg_locks WHERE granted) \
             SELECT count(*) > 0 FROM pg_prepared_xacts \
                JOIN locks own ON own.transactionid = transaction AND own.mode = 'ExclusiveLock' \
                JOIN locks mark USING (virtualtransaction) \
             WHERE gid = '{}' AND mark.locktype = 'advisory' \
                AND (mark.classid::int8 << 32) | mark.objid::int8 = {JOINED}",
            self.gid(id)
        );
        Ok(is_true(&session.ask_one(&sql).await?, 0))
    }
}

impl Postgres {
    /// Finds a branch, if it is durably prepared now.
    async fn look_up(&self, id: BranchId) -> Result<Option<Listed>, Error> {
        let asked = Instant::now();
        lock(&self.look_ups.wanted).push(id);
        let mut latest = self.look_ups.latest.lock().await;
        if !latest.as_ref().is_some_and(|it| it.began > asked && it.asked_for.contains(&id)) {
            let mut asked_for = std::mem::take(&mut *lock(&self.look_ups.wanted));
            // A query that failed, or whose answer has been replaced, may have taken it already.
            asked_for.push(id);
            let began = Instant::now();
            let session = self.server.finishing_session().await?;
            let found = async {
                self.confirm(&session, self.server.look_up(&session, &asked_for).await?).await
            }
            .await;
            check_in(session);
            *latest = Some(LookUp { began, asked_for, found: found? });
        }
        Ok(latest.iter().flat_map(|it| &it.found).find(|branch| branch.id == id).cloned())
    }

    /// Returns the receipt of a joined branch, if it is durably prepared and this participant can finish it.
    pub(super) async fn vote_on_joined(&self, id: BranchId) -> Result<Vec<u8>, Error> {
        self.server.dialer.shared.require_durable()?;
        let branch = self.look_up(id).await?.ok_or_else(|| Error::unavailable(NOT_PREPARED))?;
        branch.require_finishable()?;
        self.note_vote(id, branch.receipt, Some(&branch));
        Ok(branch.receipt.write())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_role_s_name_stays_text() {
        assert_eq!(literal("café_1"), "'café_1'");
        assert_eq!(literal("a'; {id}%\\"), r"E'a\x27\x3b\x20\x7bid\x7d\x25\x5c'");
    }
}
