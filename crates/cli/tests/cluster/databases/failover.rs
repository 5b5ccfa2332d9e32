//! Standbys and replicas that lag, take over, or are switched to.

use anyhow::{Result, ensure};
use assent_client::{Error, Options, Protocol, State, TxId};
use assent_harness::{DatabaseServer, Engine, LocalCluster, Port, Relay, eventually};

use super::bank::{Bank, Server, adding, adds, cent, listed, private, strand};
use super::joined::{Service, strand_joined};
use crate::support::{self, LONG, assent, checks_clean, value, wait_log, wait_state};

on! {
    all: a_silent_primary_is_left a_switchover_moves_prepared_branches
        an_unreplicated_prepare_is_no_yes an_unreplicated_commit_is_not_acknowledged
        a_branch_that_a_failover_lost_is_damaged an_unreplicated_joined_branch_is_no_yes
        a_joined_branch_that_a_failover_lost_is_damaged;
    postgres: a_commit_that_the_standby_has_is_no_damage a_restart_does_not_hide_the_wrong_standby
        a_promotion_is_known_without_the_clock recovery_needs_no_large_objects;
    xa: a_failover_does_not_hold_up_a_start a_replica_that_is_given_up_on_stops_the_votes;
    mariadb: ;
}

const DECIDED: &str = "coordinator.after-decision";

/// A bank whose URL leads through a name that can be moved, and its replica.
struct Pair<'a> {
    bank: Bank<'a>,
    replica: DatabaseServer,
    name: Relay,
}

impl<'a> Pair<'a> {
    async fn on(server: &'a Server, synchronous: bool) -> Result<Pair<'a>> {
        let mut bank = Bank::on(server).await?;
        let replica = server.write().await.replica(synchronous).await?;
        let name = Relay::start(bank.server().await.port()).await?;
        bank.url = replica.url_at(&name.address(), &bank.name);
        Ok(Pair { bank, replica, name })
    }

    /// A cluster that has committed once, and whose participant leaves a silent server in 5 s.
    async fn launch(&self, keys: &str) -> Result<LocalCluster> {
        let shape = self.bank.shape(self.bank.node("db") + keys).with("timeouts.suspect", "5s");
        let mut local = support::launch(shape).await;
        adds(&local, 1, 2).await?;
        local.wait_settled().await?;
        self.catch_up().await.map(|()| local)
    }

    async fn catch_up(&self) -> Result<()> {
        self.replica.catch_up(&*self.bank.server().await).await
    }

    /// Promotes the replica, which becomes the bank's server.
    async fn promote(&mut self) -> Result<()> {
        self.replica.promote().await?;
        std::mem::swap(&mut *self.bank.server.write().await, &mut self.replica);
        // Other writers take the numbers that a lost transaction had.
        for _ in 0..10 {
            self.bank.sql("UPDATE accounts SET cents = cents WHERE id = 3").await?;
        }
        Ok(())
    }

    /// The primary's machine vanishes, and closes no connection. Its name moves to the replica.
    async fn fail_over(&mut self) -> Result<()> {
        self.name.silence();
        self.bank.server.write().await.kill()?;
        self.promote().await?;
        self.name.point_to(self.bank.server().await.port());
        Ok(())
    }
}

async fn a_silent_primary_is_left(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut pair = Pair::on(&server, true).await?;
    let mut local = pair.launch("").await?;
    strand(&mut local, DECIDED).await?;
    pair.fail_over().await?;
    local.start_rest().await?;
    wait_log(&local, "db", "has not answered for 5s").await;
    pair.bank.ends_with([105, 101, 100]).await?;
    adds(&local, 1, 3).await?;
    checks_clean(&mut local).await;
    pair.bank.ends_with([105, 101, 101]).await
}

/// The URL names both servers. The account may ignore `read_only`, as an administrator's can.
async fn a_switchover_moves_prepared_branches(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    if !engine.is_postgres() {
        server.read().await.admin("", "GRANT ALL ON *.* TO app").await?;
    }
    let mut pair = Pair::on(&server, false).await?;
    let hosts =
        format!("127.0.0.1:{},127.0.0.1:{}", pair.replica.port(), server.read().await.port());
    pair.bank.url = pair.replica.url_at(&hosts, &pair.bank.name);
    let mut local = pair.launch("").await?;
    let id = strand(&mut local, DECIDED).await?;
    pair.catch_up().await?;
    server.write().await.demote().await?;

    // While there is no primary, nothing is acknowledged, and new work can be retried.
    local.start_rest().await?;
    listed(&local, id, &[pair.bank.pick("standby", "read_only")]).await?;
    assert!(adding(&local, 1, 3).await?.commit().await.is_err_and(|error| error.is_retryable()));
    local.kill("db")?;
    local.start("db", &[])?;
    wait_log(&local, "db", "waiting for its database").await;

    pair.promote().await?;
    pair.bank.ends_with([105, 101, 100]).await?;
    adds(&local, 1, 3).await?;
    checks_clean(&mut local).await;
    pair.bank.ends_with([105, 101, 101]).await
}

/// Under 3PC the participants commit whatever they all find prepared.
async fn an_unreplicated_prepare_is_no_yes(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let (mut pair, port) = (Pair::on(&server, true).await?, Port::pick()?);
    if engine.is_postgres() {
        // Neither default may spare Assent the wait, or hide that it was cut short.
        let name = &pair.bank.name;
        let lax = format!(
            "ALTER DATABASE {name} SET synchronous_commit = local; \
             ALTER DATABASE {name} SET client_min_messages = error"
        );
        pair.bank.sql(&lax).await?;
    }
    let mut local = pair.launch(&format!("address = {:?}\n", port.address())).await?;
    pair.replica.pause_replication().await?;
    let options = Options::new().protocol(Protocol::ThreePhase);
    let mut tx =
        local.client().begin_with(options.expecting(vec!["db".parse()?, "a".parse()?])).await?;
    tx.add("db", "add", ["-10", "1"]).add("a", "add", ["bob", "10"]);
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    wait_state(&local, "a", id, "prepared").await;
    // MySQL shows the branch only once the replica has it.
    match engine {
        Engine::MySql => waits_for_replica(&pair.bank).await?,
        _ => pair.bank.has_prepared(1).await?,
    }
    wait_state(&local, "db", id, "preparing").await;
    commit.abort();
    for node in ["tm1", "db"] {
        local.kill(node)?;
    }
    if engine == Engine::MySql {
        local.start("db", &[])?;
        eventually("db to finish its scan", async || {
            ensure!(local.log("db").matches("connected to a").count() > 1, "it has not");
            Ok(())
        })
        .await?;
    } else {
        // The scan finds the branch, and must not report it before the replica has it.
        pair.bank.end_sessions().await?;
        local.start("db", &[])?;
        waits_for_replica(&pair.bank).await?;
    }
    local.start("tm1", &[])?;
    assert_eq!(decided(&local, id).await?, State::Aborted);

    pair.fail_over().await?;
    local.wait_settled().await?;
    assert_eq!(value(&local.client(), "a", "bob").await, None);
    pair.bank.ends_with([100, 101, 100]).await
}

async fn decided(local: &LocalCluster, id: TxId) -> Result<State> {
    eventually("an outcome", async || {
        let state = local.client().status(id).await?.state;
        ensure!(matches!(state, State::Committed | State::Aborted), "it is {state}");
        Ok(state)
    })
    .await
}

/// Waits until one of the participant's sessions waits for the replica.
async fn waits_for_replica(bank: &Bank<'_>) -> Result<()> {
    let sql = bank.pick(
        "SELECT (count(*) > 0)::int FROM pg_stat_activity WHERE wait_event = 'SyncRep'",
        "SELECT count(*) > 0 FROM information_schema.processlist WHERE state LIKE '%semi-sync ACK%'",
    );
    bank.shows(sql, &["1"]).await
}

/// The primary shows the commit. Had it been acknowledged, the outcome could be forgotten by the time
/// that the branch comes back as prepared.
async fn an_unreplicated_commit_is_not_acknowledged(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut pair = Pair::on(&server, true).await?;
    let mut local = pair.launch("").await?;
    let id = strand(&mut local, DECIDED).await?;
    pair.replica.pause_replication().await?;
    local.start_rest().await?;
    waits_for_replica(&pair.bank).await?;
    local.kill("db")?;
    if engine != Engine::MySql {
        pair.bank.end_sessions().await?;
        pair.bank.shows("SELECT cents FROM accounts WHERE id = 1", &["105"]).await?;
    }
    local.start("db", &[])?;
    waits_for_replica(&pair.bank).await?;
    assert_eq!(local.client().status(id).await?.pending, ["db".parse()?]);

    pair.fail_over().await?;
    pair.bank.ends_with([105, 101, 100]).await?;
    checks_clean(&mut local).await;
    Ok(())
}

async fn a_branch_that_a_failover_lost_is_damaged(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut pair = Pair::on(&server, false).await?;
    let mut local = pair.launch("").await?;
    pair.replica.pause_replication().await?;
    let id = strand(&mut local, DECIDED).await?;
    pair.fail_over().await?;
    local.start_rest().await?;
    listed(&local, id, &["damaged", "lost"]).await?;

    // Neither a restart of the participant nor one of the new primary hides it.
    local.kill("db")?;
    for _ in 0..50 {
        pair.bank.sql(&format!("BEGIN; {}; ROLLBACK", cent(3))).await?;
    }
    pair.bank.sql("UPDATE accounts SET cents = cents WHERE id = 3").await?;
    server.write().await.restart().await?;
    local.kill("tm1")?;
    local.start_rest().await?;
    listed(&local, id, &["damaged", "lost"]).await?;
    assent(&local, &["clear", &id.to_string()]).await.says(0, &["cleared"]);
    pair.bank.ends_with([100, 101, 100]).await
}

/// The service's session does not wait for the replica, so the vote must.
async fn an_unreplicated_joined_branch_is_no_yes(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut pair = Pair::on(&server, true).await?;
    let mut local = pair.launch("").await?;
    let mut tx = local.client().begin().await?;
    let mut service = Service::works(&pair.bank.url, &tx).await?;
    pair.replica.pause_replication().await?;
    // XA PREPARE waits by itself, until the server gives up on its replica.
    let side = if engine == Engine::MySql { "source" } else { "master" };
    match engine.is_postgres() {
        true => service.connection.run("SET synchronous_commit = local").await?,
        false => {
            drop(pair.bank.sql(&format!("SET GLOBAL rpl_semi_sync_{side}_timeout = 100")).await?)
        }
    }
    drop(service.prepares().await?);
    tx.add("a", "add", ["bob", "10"]).set_timeout(std::time::Duration::from_secs(2));
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    assert_eq!(decided(&local, id).await?, State::Aborted);
    commit.abort();

    pair.fail_over().await?;
    local.wait_settled().await?;
    assert_eq!(value(&local.client(), "a", "bob").await, None);
    pair.bank.ends_with([100, 101, 100]).await
}

async fn a_joined_branch_that_a_failover_lost_is_damaged(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut pair = Pair::on(&server, false).await?;
    let mut local = pair.launch("").await?;
    pair.replica.pause_replication().await?;
    let id = strand_joined(&pair.bank, &mut local).await?;
    pair.fail_over().await?;
    local.start_rest().await?;
    listed(&local, id, &["damaged", "lost"]).await?;

    // The same statements serve on the new primary.
    let commits = async || {
        let tx = local.client().begin().await?;
        drop(Service::works(&pair.bank.url, &tx).await?.prepares().await?);
        Ok(tx.commit().await?)
    };
    eventually("a joined commit", commits).await?;
    pair.bank.ends_with([101, 101, 100]).await
}

/// The participant has committed, and died before it could say so.
async fn a_commit_that_the_standby_has_is_no_damage(engine: Engine) -> Result<()> {
    for synchronous in [false, true] {
        let server = private(engine).await?;
        let mut pair = Pair::on(&server, synchronous).await?;
        let mut local = pair.launch("").await?;
        let id = strand(&mut local, DECIDED).await?;
        local.kill("db")?;
        pair.bank.end_by_hand("COMMIT").await?;
        pair.catch_up().await?;
        pair.fail_over().await?;
        if synchronous {
            server.write().await.restart().await?;
        }
        local.start_rest().await?;
        let status = local.client().wait(id, LONG).await?;
        assert_eq!((status.state, status.pending), (State::Committed, vec![]));
        pair.bank.ends_with([105, 101, 100]).await?;
    }
    Ok(())
}

/// Every commit that the standby replays is dated before its start, as when its clock is ahead.
async fn a_promotion_is_known_without_the_clock(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut pair = Pair::on(&server, false).await?;
    let mut local = pair.launch("").await?;
    let id = strand(&mut local, DECIDED).await?;
    local.kill("db")?;
    pair.bank.end_by_hand("COMMIT").await?;
    pair.catch_up().await?;
    pair.replica.restart().await?;
    pair.catch_up().await?;
    pair.fail_over().await?;
    local.start_rest().await?;
    let status = local.client().wait(id, LONG).await?;
    assert_eq!((status.state, status.pending), (State::Committed, vec![]));
    pair.bank.ends_with([105, 101, 100]).await
}

/// The branch is on the synchronous standby, and another one is promoted.
async fn a_restart_does_not_hide_the_wrong_standby(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut pair = Pair::on(&server, true).await?;
    let mut local = pair.launch("").await?;
    pair.replica.pause_replication().await?;
    let _synchronous = server.write().await.replica(true).await?;
    let id = strand(&mut local, DECIDED).await?;
    pair.name.silence();
    server.write().await.kill()?;
    pair.promote().await?;
    // The new primary's log grows past the branch's position.
    pair.bank.server().await.admin("", "SELECT pg_switch_wal(); CREATE TABLE a (); SELECT pg_switch_wal(); CREATE TABLE b (); SELECT pg_switch_wal(); CREATE TABLE c ()").await?;
    server.write().await.restart().await?;
    pair.name.point_to(server.read().await.port());
    // A commit that goes to the old primary gets no answer, and so may have worked.
    wait_log(&local, "db", "has not answered for 5s").await;
    local.start_rest().await?;
    listed(&local, id, &["damaged", "may be lost"]).await
}

async fn recovery_needs_no_large_objects(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let pair = Pair::on(&server, true).await?;
    let revoke = "REVOKE EXECUTE ON FUNCTION lo_create FROM PUBLIC";
    server.read().await.admin(&pair.bank.name, revoke).await?;
    let mut local = pair.launch("").await?;
    strand(&mut local, DECIDED).await?;
    local.kill("db")?;
    local.start_rest().await?;
    pair.bank.ends_with([105, 101, 100]).await
}

async fn a_failover_does_not_hold_up_a_start(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let mut pair = Pair::on(&server, true).await?;
    let shape = pair.bank.shape(pair.bank.node("db")).with("timeouts.max_transaction", "10m");
    let mut local = support::launch(shape).await;
    // Without its row, the participant has to write when it starts, and so waits for the replica.
    local.kill("db")?;
    pair.bank.sql("DELETE FROM assent_participants_v1").await?;
    pair.replica.pause_replication().await?;
    local.start("db", &[])?;
    waits_for_replica(&pair.bank).await?;
    pair.fail_over().await?;
    local.wait_connected().await?;
    adds(&local, 1, 2).await.map(drop)
}

/// After its timeout the server answers OK with no replica.
async fn a_replica_that_is_given_up_on_stops_the_votes(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let pair = Pair::on(&server, true).await?;
    let local = pair.launch("").await?;
    let prefix =
        if engine == Engine::MySql { "rpl_semi_sync_source" } else { "rpl_semi_sync_master" };
    pair.replica.pause_replication().await?;
    pair.bank.sql(&format!("SET GLOBAL {prefix}_timeout = 100")).await?;
    let ended = adding(&local, 5, 1).await?.commit().await;
    let Err(Error::Aborted { cause: Some(cause), .. }) = &ended else { panic!("{ended:?}") };
    assert!(cause.reason.contains(&format!("set {prefix}_enabled = OFF")), "{cause:?}");

    // The server forgets that it ever had a replica.
    pair.bank.sql("FLUSH STATUS").await?;
    assert!(adding(&local, 5, 1).await?.commit().await.is_err_and(|error| error.is_retryable()));

    pair.replica.resume_replication().await?;
    adds(&local, 1, 3).await?;
    pair.replica.pause_replication().await?;
    pair.bank.sql(&format!("SET GLOBAL {prefix}_enabled = OFF")).await?;
    adds(&local, 1, 3).await?;
    pair.bank.ends_with([100, 101, 102]).await
}
