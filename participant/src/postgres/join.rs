//! Branches that a service runs on a PostgreSQL connection of its own: the statements that it runs, and the
//! checks that stand in for the participant's own work.
//!
//! The statements have no `%`, `?` or `$`, which some drivers would take for placeholders.

use std::sync::Arc;
use std::time::{Duration, Instant};

use assent_core::Templates;

use super::Postgres;
use super::server::{Listed, SET_ROLE, Server};
use super::session::{Session, check_in, is_true, known};
use super::work::GUARD;
use super::{dial, waits};
use crate::sql::NOT_PREPARED;
use crate::{BranchId, Database, Error};

/// The key of a shared advisory lock that every joined branch holds. It lasts through PREPARE and restarts, and
/// is all that tells such a branch from one of the participant's own.
const JOINED: i64 = 0x5b << 56;

/// The oid of the catalog `pg_database`, which is the same on every server.
const PG_DATABASE: u32 = 1262;

/// The latest list of prepared branches that votes have asked for, with the time at which its query began.
pub(super) type SharedListing = tokio::sync::Mutex<Option<(Instant, Arc<Vec<Listed>>)>>;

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
    /// Lists the prepared branches as they are now. Callers that ask at the same time share one query, and one
    /// wait for the standby.
    async fn fresh_listing(&self) -> Result<Arc<Vec<Listed>>, Error> {
        let asked = Instant::now();
        let mut latest = self.listing.lock().await;
        if let Some((_, listed)) = latest.as_ref().filter(|(began, _)| *began > asked) {
            return Ok(listed.clone());
        }
        let session = self.server.finishing_session().await?;
        let began = Instant::now();
        let listed =
            async { self.confirm(&session, self.server.list_for_vote(&session).await?).await }
                .await;
        check_in(session);
        Ok(latest.insert((began, Arc::new(listed?))).1.clone())
    }

    /// Returns the receipt of a joined branch, if it is durably prepared and this participant can finish it.
    pub(super) async fn vote_on_joined(&self, id: BranchId) -> Result<Vec<u8>, Error> {
        self.server.dialer.shared.require_durable()?;
        let listed = self.fresh_listing().await?;
        let branch = listed.iter().find(|branch| branch.id == id);
        let branch = branch.ok_or_else(|| Error::unavailable(NOT_PREPARED))?;
        branch.require_finishable()?;
        self.note_vote(id, branch.receipt, Some(branch));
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
