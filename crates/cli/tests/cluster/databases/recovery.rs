//! Orphans, replicas, and branches that were ended by hand.

use std::time::Duration;

use anyhow::{Result, ensure};
use assent_client::{Error, Protocol, State, TxId};
use assent_core::Stamp;
use assent_harness::{Engine, LocalCluster, eventually};
use assent_participant::{BranchId, Ending, MySql, Participant, Resource};

use super::bank::{Bank, Service, adding, cent, listed, strand};
use crate::support::{self, LONG, arm, assent, checks_clean, crashed, wait_log};

on! {
    all: a_restart_finishes_every_branch a_replica_finishes_a_dead_ones_branch
        other_branches_are_untouched a_rollback_by_hand_is_damage a_commit_by_hand_is_damage
        another_database_does_not_answer recovery_comes_before_the_statements;
    postgres: an_abort_overtakes_a_slow_prepare a_slow_prepare_outlives_its_process
        a_branch_of_another_role_is_finished;
    xa: a_replica_waits_for_a_live_connection old_markers_go_and_damage_stays
        markers_age_by_their_own_run a_failure_to_forget_is_logged a_wait_for_the_markers_holds_nothing_up;
    mariadb: ;
}

const DECIDED: &str = "coordinator.after-decision";

async fn a_restart_finishes_every_branch(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (mut local, mut cents) = (bank.launch("").await, 100);
    for point in ["after-prepare", "before-commit", "after-commit"] {
        arm(&mut local, "db", format!("participant.{point}")).await;
        let tx = adding(&local, 5, 1).await?;
        let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
        crashed(&mut local, "db").await;
        commit.abort();
        local.start_rest().await?;
        let state = local.client().wait(id, LONG).await?.state;
        assert!(state == State::Committed || point == "after-prepare", "{point}: {state}");
        cents += if state == State::Committed { 5 } else { 0 };
        bank.ends_with([cents, 100, 100]).await?;
    }
    checks_clean(&mut local).await;
    Ok(())
}

async fn a_replica_finishes_a_dead_ones_branch(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    strand(&mut local, DECIDED).await?;
    local.kill("db")?;
    local.start("tm1", &[])?;
    let replica = bank.join(&local, "db", 2).await?;
    bank.ends_with([105, 100, 100]).await?;

    // A replica that starts leaves a live one's sessions alone.
    let tx = local.client().begin().await?;
    let mut branch = replica.run(&tx, &cent(2)).await?;
    local.start("db", &[])?;
    eventually("two replicas", async || {
        ensure!(assent(&local, &["nodes"]).await.out.contains("2 replicas"));
        Ok(())
    })
    .await?;
    branch.run(&cent(3)).await?;
    branch.done().await?;
    tx.commit().await?;
    bank.ends_with([105, 101, 101]).await
}

/// MariaDB says of a branch that is still attached elsewhere what it says of a committed one.
async fn a_replica_waits_for_a_live_connection(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let id = strand(&mut local, DECIDED).await?;
    local.freeze("db")?;
    local.start("tm1", &[])?;
    let _replica = bank.join(&local, "db", 2).await?;
    listed(&local, id, &["still has the branch"]).await?;
    assert_eq!(bank.prepared().await?.len(), 1);
    local.kill("db")?;
    bank.ends_with([105, 100, 100]).await?;
    local.wait_settled().await
}

async fn other_branches_are_untouched(engine: Engine) -> Result<()> {
    let (bank, copy) = (Bank::new(engine).await?, Bank::new(engine).await?);
    let mut ours = bank.launch("").await;
    strand(&mut ours, DECIDED).await?;
    ours.kill("db")?;
    // Another cluster on that database; and this cluster's name for another participant on it,
    // and for the same participant on another database.
    let strangers =
        [copy.shape(bank.node("db")), bank.shape(copy.node("db") + &bank.node("neighbour"))];
    for shape in strangers {
        let mut local = support::launch(shape).await;
        adding(&local, 1, 2).await?.commit().await?;
        // Several scans.
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert_eq!(local.unsettled("tm1").await?, []);
        checks_clean(&mut local).await;
        assert_eq!(bank.prepared().await?.len(), 1);
    }
    ours.start_rest().await?;
    bank.ends_with([105, 101, 100]).await
}

async fn clears(local: &mut LocalCluster, id: assent_client::TxId, outcome: &str) -> Result<()> {
    assent(local, &["clear", &id.to_string()]).await.says(0, &["cleared", outcome]);
    local.wait_settled().await?;
    assent(local, &["clear", &id.to_string()]).await.says(2, &["is not damaged"]);
    Ok(())
}

async fn a_rollback_by_hand_is_damage(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let id = strand(&mut local, DECIDED).await?;
    local.kill("db")?;
    bank.end_by_hand("ROLLBACK").await?;
    local.start_rest().await?;
    listed(&local, id, &["damaged", "rolled back"]).await?;
    assert_eq!(local.client().status(id).await?.pending, ["db".parse()?]);
    clears(&mut local, id, "committed").await?;
    adding(&local, 1, 1).await?.commit().await?;
    bank.ends_with([101, 100, 100]).await
}

async fn a_commit_by_hand_is_damage(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    // `a` never hears of it, so the outcome is abort.
    arm(&mut local, "tm1", "coordinator.after-first-prepare").await;
    let mut tx = adding(&local, 5, 1).await?;
    tx.add("a", "put", ["key", "value"]);
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    crashed(&mut local, "tm1").await;
    commit.abort();
    eventually("a prepared branch", async || bank.end_by_hand("COMMIT").await).await?;
    local.start_rest().await?;
    listed(&local, id, &["damaged", "was committed"]).await?;
    clears(&mut local, id, "aborted").await?;
    bank.ends_with([105, 100, 100]).await
}

/// Starts a replica of `db` that deletes settled markers after `retention`.
async fn purger(
    bank: &Bank<'_>,
    local: &LocalCluster,
    retention: &str,
) -> Result<Participant<MySql>> {
    let short = ["transaction=1s", "max_transaction=1s", &format!("retention={retention}")];
    let short = short.map(|setting| format!("timeouts.{setting}"));
    let cluster = assent_client::Cluster::load_with(Some(&local.config()), &short)?;
    let start = async || Ok(Participant::start(&cluster, "db", &bank.url).await?);
    eventually("a start within its one second", start).await
}

/// The coordinator's clock is right, 8 hours behind, and then 8 hours ahead.
async fn markers_age_by_their_own_run(engine: Engine) -> Result<()> {
    const HOUR: u64 = 3_600_000_000;
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let now = adding(&local, 1, 2).await?.commit().await?.id.stamp().time;
    local.wait_settled().await?;
    let id =
        |run: u32, time| TxId::new(Stamp { time, node: 1, incarnation: run }, Protocol::TwoPhase);
    // Run 1 has lasted for two hours, so its first marker is old by any clock.
    let settled = [id(1, now - 10 * HOUR), id(1, now - 8 * HOUR), id(2, now + 8 * HOUR)];
    for id in settled {
        let time = id.stamp().time;
        let copy = format!(
            "INSERT INTO assent_branches_v1 SELECT owner, {time}, \
             CONCAT('as1:{id}', SUBSTRING(branch, 41)), 1, 0 \
             FROM assent_branches_v1 WHERE stamp = {now}"
        );
        bank.sql(&copy).await?;
    }
    let markers = "SELECT count(*) FROM assent_branches_v1 WHERE stamp > 0";
    let patient = purger(&bank, &local, "1h").await?;
    bank.shows(markers, &["3"]).await?;
    let commit = async |id| patient.resource().commit(BranchId::new(id, 0), &[]).await;
    assert_eq!(
        (commit(settled[0]).await?, commit(settled[1]).await?),
        (Ending::Gone, Ending::Done)
    );

    // A marker from the future goes too, and its floor hides no lost branch of another run.
    let _hasty = purger(&bank, &local, "2s").await?;
    bank.shows(markers, &["0"]).await?;
    assert_eq!(commit(settled[2]).await?, Ending::Gone);
    for lost in [id(1, now - 7 * HOUR), id(3, now - HOUR)] {
        assert!(matches!(commit(lost).await?, Ending::Damaged(_)));
    }
    Ok(())
}

async fn old_markers_go_and_damage_stays(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let before = adding(&local, 1, 2).await?.commit().await?.id;
    let lost = strand(&mut local, DECIDED).await?;
    local.kill("db")?;
    bank.end_by_hand("ROLLBACK").await?;
    local.start_rest().await?;
    listed(&local, lost, &["damaged"]).await?;
    let (never, after) = (local.client().begin().await?.id(), adding(&local, 1, 2).await?);
    let after = after.commit().await?.id;
    let unsettled = "SELECT count(*) FROM assent_branches_v1 WHERE state = 0";
    bank.shows(unsettled, &["0"]).await?;

    // A newer commit is forgotten, and that hides nothing.
    let Service::MySql(replica) = bank.join(&local, "db", 1).await? else { unreachable!() };
    let commit = async |id| replica.resource().commit(BranchId::new(id, 0), &[]).await;
    assert!(matches!(commit(never).await?, Ending::Damaged(_)));
    assert_eq!(commit(after).await?, Ending::Done);

    // A replica with a short retention deletes the settled markers, and only those.
    let _purger = purger(&bank, &local, "2s").await?;
    bank.shows("SELECT state FROM assent_branches_v1 WHERE stamp > 0", &["2", "2"]).await?;
    assert_eq!((commit(before).await?, commit(after).await?), (Ending::Gone, Ending::Gone));
    assert!(matches!(commit(lost).await?, Ending::Damaged(_)));
    let newer = local.client().begin().await?.id();
    assert!(matches!(commit(newer).await?, Ending::Damaged(_)));
    Ok(())
}

async fn another_database_does_not_answer(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let id = strand(&mut local, DECIDED).await?;
    bank.end_by_hand("ROLLBACK").await?;
    let drop = format!("DROP DATABASE {} {}", bank.name, bank.pick("WITH (FORCE)", ""));
    bank.server().await.admin("", &drop).await?;
    bank.create().await?;
    local.start_rest().await?;
    listed(&local, id, &["another database"]).await?;
    assert!(adding(&local, 1, 1).await?.commit().await.is_err());

    local.kill("db")?;
    local.start_rest().await?;
    listed(&local, id, &["another store"]).await?;
    clears(&mut local, id, "committed").await?;
    adding(&local, 1, 1).await?.commit().await?;
    bank.ends_with([101, 100, 100]).await
}

/// Makes PREPARE take ten minutes for a branch that has changed account 1.
async fn slow_prepare(bank: &Bank<'_>) -> Result<()> {
    let trigger = "CREATE FUNCTION nap() RETURNS trigger LANGUAGE plpgsql \
                   AS 'BEGIN PERFORM pg_sleep(600); RETURN NULL; END'; \
                   CREATE CONSTRAINT TRIGGER nap AFTER UPDATE ON accounts INITIALLY DEFERRED \
                   FOR EACH ROW WHEN (NEW.id = 1) EXECUTE FUNCTION nap()";
    bank.sql(trigger).await.map(drop)
}

const PREPARING: &str = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() \
                         AND state = 'active' AND query LIKE 'SET%PREPARE TRANSACTION%'";

async fn an_abort_overtakes_a_slow_prepare(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    slow_prepare(&bank).await?;
    let mut local = bank.launch("").await;

    // The abort reaches a replica, while the process that is preparing is frozen.
    let tx = adding(&local, 5, 1).await?;
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    bank.shows(PREPARING, &["1"]).await?;
    local.freeze("db")?;
    let Service::Postgres(replica) = bank.join(&local, "db", 1).await? else { unreachable!() };
    assert_eq!(replica.resource().abort(BranchId::new(id, 0)).await?, Ending::Gone);
    bank.shows(PREPARING, &["0"]).await?;
    replica.stop().await?;
    local.thaw("db")?;
    commit.abort();
    assert_eq!(local.client().wait(id, LONG).await?.state, State::Aborted);

    // The deadline passes during PREPARE.
    let mut tx = adding(&local, 5, 1).await?;
    tx.set_timeout(Duration::from_secs(1));
    assert!(matches!(tx.commit().await, Err(Error::Aborted { .. })));
    bank.ends_with([100; 3]).await?;
    checks_clean(&mut local).await;
    Ok(())
}

async fn a_slow_prepare_outlives_its_process(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let id = strand(&mut local, DECIDED).await?;
    let gid = bank.prepared().await?.remove(0);
    local.start_rest().await?;
    bank.ends_with([105, 100, 100]).await?;

    slow_prepare(&bank).await?;
    let tx = adding(&local, 5, 1).await?;
    let (late, commit) = (tx.id(), tokio::spawn(tx.commit()));
    bank.shows(PREPARING, &["1"]).await?;
    local.kill("db")?;
    commit.abort();
    // The session ends itself, with no process there to fence it.
    bank.shows(PREPARING, &["0"]).await?;
    local.start_rest().await?;
    assert_eq!(local.client().wait(late, LONG).await?.state, State::Aborted);
    local.wait_settled().await?;

    // Had it landed after the abort and the first scan, a later scan would find it.
    let gid = gid.replace(&id.to_string(), &late.to_string());
    bank.sql(&format!("BEGIN; {}; PREPARE TRANSACTION {gid}", cent(2))).await?;
    bank.ends_with([105, 100, 100]).await
}

async fn recovery_comes_before_the_statements(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    bank.sql("CREATE TABLE old (n INT)").await?;
    let mut local = bank.launch("statements.old.sql = 'SELECT n FROM old'").await;

    // A migration waits behind the branch, and every statement on its table behind the migration.
    strand(&mut local, DECIDED).await?;
    local.kill("db")?;
    let waiting = bank.pick(
        "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'accounts'::regclass",
        "SELECT count(*) FROM information_schema.processlist \
         WHERE db = DATABASE() AND info LIKE 'ALTER TABLE accounts%'",
    );
    let restart = async {
        bank.shows(waiting, &["1"]).await?;
        local.start_rest().await
    };
    let migration = bank.pick("ADD note TEXT", "MODIFY cents DECIMAL(20)");
    let migration = format!("ALTER TABLE accounts {migration}");
    tokio::try_join!(bank.sql(&migration), restart)?;
    bank.ends_with([105, 100, 100]).await?;

    // A statement has gone bad meanwhile.
    strand(&mut local, DECIDED).await?;
    local.kill("db")?;
    bank.sql("DROP TABLE old").await?;
    local.start_rest().await?;
    bank.ends_with([110, 100, 100]).await?;
    wait_log(&local, "db", "will abort: statements.old").await;

    // With nothing to recover, a table that someone else has locked does not hold the start up.
    bank.sql("CREATE TABLE old (n INT)").await?;
    local.kill("db")?;
    let _held = bank.hold(bank.pick("LOCK TABLE old", "LOCK TABLES old WRITE")).await?;
    local.start_rest().await?;
    adding(&local, 1, 2).await?.commit().await?;
    bank.ends_with([110, 101, 100]).await
}

async fn a_branch_of_another_role_is_finished(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let (name, server) = (&bank.name, bank.server().await);
    let role = format!(
        "CREATE ROLE \"Tenant {name}\"; GRANT \"Tenant {name}\" TO app; \
         GRANT ALL ON accounts TO \"Tenant {name}\""
    );
    server.admin(name, &role).await?;
    let mut local =
        bank.launch("statements.become.sql = \"SELECT set_config('role', $1, true)\"").await;
    let mut tx = local.client().begin().await?;
    tx.add("db", "become", [format!("Tenant {name}")]).add("db", "add", ["1", "2"]);
    tx.commit().await?;
    bank.ends_with([100, 101, 100]).await?;

    // The role that a new session has changes while a branch is prepared, both ways.
    for (change, cents) in
        [(format!("SET role = 'Tenant {name}'"), 105), ("RESET role".into(), 110)]
    {
        strand(&mut local, DECIDED).await?;
        local.kill("db")?;
        server.admin("", &format!("ALTER ROLE app IN DATABASE {name} {change}")).await?;
        local.start_rest().await?;
        bank.ends_with([cents, 101, 100]).await?;
    }
    Ok(())
}

async fn a_failure_to_forget_is_logged(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let trigger = "CREATE TRIGGER no BEFORE UPDATE ON assent_branches_v1 FOR EACH ROW \
                   SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'hands off'";
    bank.sql(trigger).await?;
    adding(&local, 1, 1).await?.commit().await?;
    wait_log(&local, "db", "settled commits: hands off").await;
    bank.sql("DROP TRIGGER no").await?;
    bank.shows("SELECT state FROM assent_branches_v1", &["1"]).await
}

/// `mysqlcheck` optimises every table, and waits behind the prepared branch's marker.
async fn a_wait_for_the_markers_holds_nothing_up(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    strand(&mut local, DECIDED).await?;
    local.kill("db")?;
    let waiting = "SELECT count(*) FROM information_schema.processlist \
                   WHERE db = DATABASE() AND info LIKE 'OPTIMIZE%'";
    let restart = async {
        bank.shows(waiting, &["1"]).await?;
        local.start_rest().await?;
        bank.shows("SELECT cents FROM accounts WHERE id = 1", &["105"]).await
    };
    tokio::try_join!(bank.sql("OPTIMIZE TABLE assent_branches_v1"), restart)?;
    checks_clean(&mut local).await;
    Ok(())
}
