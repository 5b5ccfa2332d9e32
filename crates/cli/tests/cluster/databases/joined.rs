//! Branches that a service runs on a connection of its own.

use std::time::Duration;

use anyhow::Result;
use assent_client::{CauseKind, Error, JoinedBranch, Options, Protocol, State, Transaction, TxId};
use assent_harness::{Connection, Engine, LocalCluster, PgBouncer, Port, Shape, eventually};

use serde_json::json;

use super::bank::{Bank, aborted, adding, cent, listed, private};
use crate::api::Api;
use crate::support::{self, LONG, arm, assent, checks_clean, crashed, value, wait_state};

on! {
    all: a_joined_branch_commits_beside_other_work an_abort_rolls_a_joined_branch_back
        a_stray_commit_commits_nothing a_branch_that_is_never_prepared_aborts
        a_late_prepare_is_rolled_back a_second_prepare_is_not_committed
        a_second_prepare_before_the_commit_settles_is_not_committed a_branch_is_given_out_once
        another_database_is_refused_before_the_work a_transaction_outlasts_the_scans
        participants_finish_a_joined_branch_under_3pc a_joined_branch_that_is_rolled_back_is_damaged
        a_joined_branch_survives_a_crash_of_the_server a_joined_wait_for_a_lock_ends
        a_service_needs_few_rights a_service_joins_over_http;
    postgres: a_swallowed_error_prepares_nothing another_role_s_branch_is_no_yes
        the_session_is_left_as_it_was a_named_statement_gives_way_to_a_younger_joined_branch
        a_pooler_in_transaction_mode_serves_a_service
        a_second_prepare_after_another_replica_s_commit_is_not_committed;
    xa: a_branch_without_its_marker_is_no_yes a_new_session_leaves_no_marker
        many_commits_follow_their_prepares_at_once;
    mariadb: ;
}

/// A service's connection, and the branch that it has been given.
pub struct Service {
    pub connection: Connection,
    pub branch: JoinedBranch,
}

impl Service {
    /// Joins `db`, runs the first list, and adds a cent to account 1.
    pub async fn works(url: &str, tx: &Transaction) -> Result<Service> {
        Service::runs(url, tx.join("db").await?, &cent(1)).await
    }

    async fn runs(url: &str, branch: JoinedBranch, work: &str) -> Result<Service> {
        let mut service = Service { connection: Connection::open(url).await?, branch };
        service.begin().await?;
        service.connection.run(work).await.map(|()| service)
    }

    async fn begin(&mut self) -> Result<()> {
        self.connection.run_all(self.connection.brackets()[0].as_slice()).await?;
        self.connection.run_all(&self.branch.before).await
    }

    /// Runs the second list, and closes the connection.
    pub async fn prepares(mut self) -> Result<JoinedBranch> {
        self.finish().await.map(|()| self.branch)
    }

    async fn finish(&mut self) -> Result<()> {
        self.connection.run_all(&self.branch.after).await?;
        self.connection.run_all(self.connection.brackets()[1].as_slice()).await
    }

    /// Runs the second list as a service does that ignores errors. Returns how many there were.
    async fn blunders_on(mut self) -> usize {
        let mut errors = 0;
        for sql in &self.branch.after {
            errors += usize::from(self.connection.run(sql).await.is_err());
        }
        errors
    }
}

/// A transaction with a prepared branch that adds a cent to account 1.
async fn prepared(bank: &Bank<'_>, local: &LocalCluster) -> Result<(Transaction, JoinedBranch)> {
    let tx = local.client().begin().await?;
    let branch = Service::works(&bank.url, &tx).await?.prepares().await?;
    Ok((tx, branch))
}

async fn a_joined_branch_commits_beside_other_work(engine: Engine) -> Result<()> {
    let (bank, port) = (Bank::new(engine).await?, Port::pick()?);
    let mut local = bank.launch(&format!("address = {:?}\n", port.address())).await;
    let embedded = bank.join(&local, "embedded", 2).await?;
    for protocol in [Protocol::TwoPhase, Protocol::ThreePhase] {
        let mut tx = local.client().begin_with(Options::new().protocol(protocol)).await?;
        let mut service = Service::works(&bank.url, &tx).await?;
        assert_eq!(service.branch.close, engine == Engine::MariaDb);
        // The connection stays open through the commit, as in a pool.
        service.finish().await?;
        tx.add("db", "add", ["10", "2"]).add("a", "add", ["count", "1"]);
        if protocol == Protocol::TwoPhase {
            embedded.run(&tx, &cent(3)).await?.done().await?;
        }
        assert_eq!(tx.commit().await?.pending, []);
    }
    assert_eq!(value(&local.client(), "a", "count").await.as_deref(), Some("2"));
    bank.ends_with([102, 120, 101]).await?;
    local.wait_settled().await
}

async fn a_service_joins_over_http(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = support::launch(Shape { backups: 1, ..bank.shape(bank.node("db")) }).await;
    let api = Api::of(&local, "tm2");
    let header = "content-type: application/json\r\n";
    api.refuses("/v1/transactions", header, r#"{"join": ["db", "db"]}"#, 400, "only once");
    let three_phase = r#"{"protocol": "3pc", "join": ["db"]}"#;
    api.refuses("/v1/transactions", header, three_phase, 400, "give it an `address`");

    let begun = api.post("/v1/transactions", json!({"join": ["db"]}));
    let tx = format!("/v1/transactions/{}", begun["id"].as_str().unwrap());
    let branches = format!("{tx}/branches");
    api.refuses(&branches, header, r#"{"participant": "db"}"#, 400, "only once");
    let second = api.post(&branches, json!({"participant": "db", "key": "second"}));
    for (branch, account) in [(&begun["branches"]["db"], 1), (&second, 2)] {
        assert_eq!(branch["close"], engine == Engine::MariaDb);
        let [before, after] =
            ["before", "after"].map(|list| serde_json::from_value(branch[list].clone()));
        let branch = JoinedBranch::new(before?, after?, false, Duration::ZERO);
        drop(Service::runs(&bank.url, branch, &cent(account)).await?.prepares().await?);
    }
    let work = json!({"work": [{"participant": "db", "command": "get", "args": ["3"]}]});
    let answer = api.post(&format!("{tx}/commit"), work);
    assert_eq!(
        (&answer["outcome"], &answer["results"]),
        (&json!("committed"), &json!([[["100"]]]))
    );
    bank.ends_with([101, 101, 100]).await
}

async fn an_abort_rolls_a_joined_branch_back(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let (tx, _) = prepared(&bank, &local).await?;
    bank.has_prepared(1).await?;
    assert_eq!(tx.abort().await?.state, State::Aborted);
    assert_eq!(bank.prepared().await?, [""; 0]);

    let (mut tx, _) = prepared(&bank, &local).await?;
    tx.add("a", "add", ["count", "-1", "min", "0"]);
    assert!(matches!(tx.commit().await, Err(Error::Aborted { .. })));
    checks_clean(&mut local).await;
    bank.ends_with([100, 100, 100]).await
}

async fn a_stray_commit_commits_nothing(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let tx = local.client().begin().await?;
    let mut service = Service::works(&bank.url, &tx).await?;
    assert!(service.connection.run("COMMIT").await.is_err());
    assert_eq!(bank.sql("SELECT cents FROM accounts WHERE id = 1").await?, ["100"]);
    if engine.is_postgres() {
        // The library begins another transaction, and the service goes on.
        service.connection.run(&format!("BEGIN; {}", cent(2))).await?;
        assert!(service.blunders_on().await > 0);
    } else {
        drop(service);
    }
    aborted(tx.commit().await, CauseKind::Unavailable, "not prepared");
    bank.ends_with([100, 100, 100]).await
}

async fn a_swallowed_error_prepares_nothing(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let mut tx = local.client().begin().await?;
    let mut service = Service::works(&bank.url, &tx).await?;
    assert!(service.connection.run("UPDATE accounts SET cents = -1 WHERE id = 2").await.is_err());
    assert!(service.blunders_on().await > 0);
    tx.add("a", "put", ["paid", "yes"]);
    aborted(tx.commit().await, CauseKind::Unavailable, "not prepared");
    assert_eq!(value(&local.client(), "a", "paid").await, None);
    bank.ends_with([100, 100, 100]).await
}

async fn a_branch_that_is_never_prepared_aborts(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let mut tx = local.client().begin().await?;
    drop(Service::works(&bank.url, &tx).await?);
    tx.add("db", "add", ["10", "2"]);
    aborted(tx.commit().await, CauseKind::Unavailable, "not prepared");
    checks_clean(&mut local).await;
    bank.ends_with([100, 100, 100]).await
}

async fn a_late_prepare_is_rolled_back(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    for commits in [true, false] {
        let tx = local.client().begin().await?;
        let id = tx.id();
        let service = Service::works(&bank.url, &tx).await?;
        match commits {
            true => aborted(tx.commit().await, CauseKind::Unavailable, "not prepared"),
            false => assert_eq!(tx.abort().await?.state, State::Aborted),
        }
        // No memory of the abort is needed, only the logs.
        local.kill("tm1")?;
        local.kill("db")?;
        drop(service.prepares().await?);
        bank.has_prepared(1).await?;
        local.start_rest().await?;
        bank.ends_with([100, 100, 100]).await?;
        assert_eq!(local.client().wait(id, LONG).await?.state, State::Aborted);
    }
    checks_clean(&mut local).await;
    Ok(())
}

/// Runs a committed branch's statements again. MariaDB and MySQL refuse its marker, so that service must also
/// ignore the error.
async fn reruns(bank: &Bank<'_>, branch: JoinedBranch) -> Result<()> {
    let errors = Service::runs(&bank.url, branch, &cent(1)).await?.blunders_on().await;
    assert_eq!(errors, bank.pick(0, 1));
    bank.has_prepared(1).await
}

/// Checks that the second prepare is listed, and does what the report says.
async fn repairs(bank: &Bank<'_>, local: &mut LocalCluster, id: TxId) -> Result<()> {
    listed(local, id, &["damaged", "a second time", "ROLLBACK"]).await?;
    assert_eq!(bank.sql("SELECT cents FROM accounts WHERE id = 1").await?, ["101"]);
    bank.end_by_hand("ROLLBACK").await?;
    assent(local, &["clear", &id.to_string()]).await.says(0, &["cleared"]);
    local.wait_settled().await?;
    bank.ends_with([101, 100, 100]).await
}

async fn a_second_prepare_is_not_committed(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let (tx, branch) = prepared(&bank, &local).await?;
    let id = tx.commit().await?.id;
    local.wait_settled().await?;
    reruns(&bank, branch).await?;
    repairs(&bank, &mut local, id).await
}

/// The commit comes again, with the receipt of the first prepare, to a process that remembers nothing.
async fn a_second_prepare_before_the_commit_settles_is_not_committed(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    arm(&mut local, "db", "participant.after-commit").await;
    let (tx, mut branch) = prepared(&bank, &local).await?;
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    crashed(&mut local, "db").await;
    commit.abort();
    // On MariaDB and MySQL, the first statement fails while no replica of the participant is up.
    branch.before.drain(..bank.pick(0, 1));
    reruns(&bank, branch).await?;
    local.start_rest().await?;
    repairs(&bank, &mut local, id).await
}

async fn a_second_prepare_after_another_replica_s_commit_is_not_committed(
    engine: Engine,
) -> Result<()> {
    // No scan tells the replica that has voted about the other's commit.
    let bank = Bank::new(engine).await?;
    let mut local = support::launch(bank.shape(bank.node("db")).with("timeouts.scan", "1h")).await;
    arm(&mut local, "tm1", "coordinator.after-decision").await;
    let (tx, branch) = prepared(&bank, &local).await?;
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    crashed(&mut local, "tm1").await;
    commit.abort();
    bank.end_by_hand("COMMIT").await?;
    reruns(&bank, branch).await?;
    local.start_rest().await?;
    assert_eq!(local.client().wait(id, LONG).await?.pending, []);
    local.kill("db")?;
    local.start_rest().await?;
    repairs(&bank, &mut local, id).await
}

async fn a_branch_is_given_out_once(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let (tx, _) = prepared(&bank, &local).await?;
    let again = tx.join("db").await;
    assert!(matches!(&again, Err(Error::Invalid(why)) if why.contains("only once")), "{again:?}");
    let second = local.client().join_with_key(tx.id(), "db", "second").await?;
    drop(Service::runs(&bank.url, second, &cent(2)).await?.prepares().await?);
    let id = tx.commit().await?.id;
    let late = local.client().join_with_key(id, "db", "third").await;
    assert!(matches!(&late, Err(Error::Invalid(why)) if why.contains("not open")), "{late:?}");
    bank.ends_with([101, 101, 100]).await
}

async fn another_database_is_refused_before_the_work(engine: Engine) -> Result<()> {
    let (bank, neighbour) = (Bank::new(engine).await?, Bank::new(engine).await?);
    // A database of the same name on another server, as with two shards.
    let server = private(engine).await?;
    let namesake = server.read().await.create_database(&bank.name).await?;
    let local = bank.launch("").await;
    for url in [&neighbour.url, &namesake] {
        let tx = local.client().begin().await?;
        let error = Service::works(url, &tx).await.err().expect("the first list must fail");
        assert!(format!("{error:#}").contains("is not the database"), "{error:#}");
    }
    neighbour.ends_with([100, 100, 100]).await
}

/// The transaction stays open for many scans, and for far longer than the default wait for votes.
async fn a_transaction_outlasts_the_scans(engine: Engine) -> Result<()> {
    let (bank, port) = (Bank::new(engine).await?, Port::pick()?);
    let node = bank.node("db") + &format!("address = {:?}\n", port.address());
    let shape = Shape { backups: 1, ..bank.shape(node) }.with("timeouts.transaction", "100ms");
    let mut local = support::launch(shape).await;
    let tx = local.client().begin_with(Options::new().timeout(LONG)).await?;
    drop(Service::works(&bank.url, &tx).await?.prepares().await?);
    for _ in 0..4 {
        support::holds(&local, &["db"], tx.id()).await;
    }
    tx.commit().await?;
    checks_clean(&mut local).await;
    bank.ends_with([101, 100, 100]).await
}

async fn participants_finish_a_joined_branch_under_3pc(engine: Engine) -> Result<()> {
    let (bank, port) = (Bank::new(engine).await?, Port::pick()?);
    let mut local = bank.launch(&format!("address = {:?}\n", port.address())).await;
    arm(&mut local, "tm1", "coordinator.after-votes").await;
    let mut tx = local.client().begin_with(Options::new().protocol(Protocol::ThreePhase)).await?;
    drop(Service::works(&bank.url, &tx).await?.prepares().await?);
    wait_state(&local, "db", tx.id(), "prepared").await;
    tx.add("a", "put", ["paid", "yes"]);
    let commit = tokio::spawn(tx.commit());
    crashed(&mut local, "tm1").await;
    commit.abort();
    bank.ends_with([101, 100, 100]).await?;
    assert_eq!(value(&local.client(), "a", "paid").await.as_deref(), Some("yes"));
    Ok(())
}

/// Leaves a joined branch prepared, its commit decided and the coordinator dead.
pub async fn strand_joined(bank: &Bank<'_>, local: &mut LocalCluster) -> Result<TxId> {
    arm(local, "tm1", "coordinator.after-decision").await;
    let (tx, _) = prepared(bank, local).await?;
    let (id, commit) = (tx.id(), tokio::spawn(tx.commit()));
    crashed(local, "tm1").await;
    commit.abort();
    Ok(id)
}

async fn a_joined_branch_that_is_rolled_back_is_damaged(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let id = strand_joined(&bank, &mut local).await?;
    local.kill("db")?;
    bank.end_by_hand("ROLLBACK").await?;
    local.start_rest().await?;
    listed(&local, id, &["damaged", "was rolled back"]).await
}

async fn a_joined_branch_survives_a_crash_of_the_server(engine: Engine) -> Result<()> {
    let server = private(engine).await?;
    let bank = Bank::on(&server).await?;
    let mut local = bank.launch("").await;
    strand_joined(&bank, &mut local).await?;
    local.kill("db")?;
    server.write().await.restart().await?;
    local.start_rest().await?;
    bank.ends_with([101, 100, 100]).await?;

    // The service's statements still recognise the server after it has restarted under the participant.
    server.write().await.restart().await?;
    let commits = async || Ok(prepared(&bank, &local).await?.0.commit().await?);
    eventually("a joined commit", commits).await?;
    bank.ends_with([102, 100, 100]).await
}

async fn a_joined_wait_for_a_lock_ends(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let _held = bank.hold(&cent(1)).await?;
    let joined = eventually("a branch", async || {
        let tx = local.client().begin_with(Options::new().timeout(Duration::from_secs(1))).await?;
        Ok(tx.join("db").await?)
    });
    let work = cent(1);
    let waited = tokio::time::timeout(LONG / 2, Service::runs(&bank.url, joined.await?, &work));
    let error = format!("{:#}", waited.await?.err().expect("the row is locked"));
    assert!(error.contains(bank.pick("lock timeout", "Lock wait timeout")), "{error}");
    Ok(())
}

/// Makes an account that may only change the balances, and returns its name and URL.
async fn account(bank: &Bank<'_>) -> Result<(String, String)> {
    let name = format!("service_{}", bank.name);
    let sql = bank.pick(
        format!("CREATE ROLE {name} LOGIN PASSWORD 'secret'"),
        format!("CREATE USER {name} IDENTIFIED BY 'secret'"),
    );
    let sql = format!("{sql}; GRANT SELECT, UPDATE ON accounts TO {name}");
    bank.server().await.admin(&bank.name, &sql).await?;
    let (scheme, rest) = bank.url.split_once("://").unwrap();
    let url = format!("{scheme}://{name}:secret@{}", rest.split_once('@').unwrap().1);
    Ok((name, url))
}

async fn a_service_needs_few_rights(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let (name, url) = account(&bank).await?;
    let grants = bank.pick(
        vec![
            format!("GRANT {name} TO app"),
            format!("REVOKE {name} FROM app; GRANT app TO {name}"),
        ],
        vec![format!("GRANT INSERT ON assent_branches_v1 TO {name}")],
    );
    for grant in &grants {
        bank.server().await.admin(&bank.name, grant).await?;
        for commits in [true, false] {
            let tx = local.client().begin().await?;
            drop(Service::works(&url, &tx).await?.prepares().await?);
            match commits {
                true => assert_eq!(tx.commit().await?.pending, []),
                false => assert_eq!(tx.abort().await?.pending, []),
            }
        }
    }
    bank.ends_with([100 + grants.len() as i64, 100, 100]).await
}

async fn another_role_s_branch_is_no_yes(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    let (name, url) = account(&bank).await?;
    let error = Service::works(&url, &local.client().begin().await?).await.err().unwrap();
    assert!(format!("{error:#}").contains("GRANT this role"), "{error:#}");

    // The right is taken away after the first list has checked it.
    let (grant, revoke) = (format!("GRANT {name} TO app"), format!("REVOKE {name} FROM app"));
    bank.server().await.admin("", &grant).await?;
    let mut tx = local.client().begin().await?;
    let id = tx.id();
    drop(Service::works(&url, &tx).await?.prepares().await?);
    bank.server().await.admin("", &revoke).await?;
    tx.add("a", "put", ["paid", "yes"]);
    let commit = tokio::spawn(tx.commit());
    wait_state(&local, "tm1", id, "aborted").await;
    commit.abort();
    assert_eq!(value(&local.client(), "a", "paid").await, None);

    // The participant still starts, and rolls the branch back once it may.
    local.kill("db")?;
    local.start_rest().await?;
    bank.server().await.admin("", &grant).await?;
    bank.ends_with([100, 100, 100]).await
}

async fn the_session_is_left_as_it_was(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let tx = local.client().begin().await?;
    let mut service = Service::works(&bank.url, &tx).await?;
    service.connection.run_all(&service.branch.after).await?;
    assert!(service.connection.run(&cent(2)).await.is_err(), "a late write must not commit");
    service.connection.run("ROLLBACK").await?;
    let Connection::Postgres(client, _) = &service.connection else { unreachable!() };
    let sql = "SELECT current_setting('lock_timeout') || current_setting('role') \
               || current_setting('idle_in_transaction_session_timeout') \
               || (SELECT count(*) FROM pg_cursors WHERE name <> '') \
               || (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())";
    assert_eq!(client.query_one(sql, &[]).await?.get::<_, &str>(0), "0none000");
    tx.commit().await?;
    bank.ends_with([101, 100, 100]).await
}

async fn a_named_statement_gives_way_to_a_younger_joined_branch(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let older = adding(&local, 5, 1).await?;
    let branch = older.join("db").await?;
    drop(Service::runs(&bank.url, branch, &cent(2)).await?.prepares().await?);
    let (younger, _) = prepared(&bank, &local).await?;
    aborted(older.commit().await, CauseKind::Conflict, "gave way");
    younger.commit().await?;
    bank.ends_with([101, 100, 100]).await
}

async fn a_pooler_in_transaction_mode_serves_a_service(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let pooler = PgBouncer::start(&*bank.server().await, &["pool_mode=transaction"]).await?;
    let url = bank.server().await.url_at(&pooler.address(), &bank.name);
    for _ in 0..3 {
        let tx = local.client().begin().await?;
        drop(Service::works(&url, &tx).await?.prepares().await?);
        tx.commit().await?;
    }
    bank.ends_with([103, 100, 100]).await
}

async fn a_branch_without_its_marker_is_no_yes(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let mut local = bank.launch("").await;
    for work in [cent(1), "DO 0".into()] {
        let tx = local.client().begin().await?;
        let mut service = Service::runs(&bank.url, tx.join("db").await?, &work).await?;
        service.branch.after.retain(|sql| !sql.starts_with("INSERT"));
        drop(service.prepares().await?);
        aborted(tx.commit().await, CauseKind::Unavailable, "the joined branch");
        bank.ends_with([100, 100, 100]).await?;
    }
    checks_clean(&mut local).await;
    Ok(())
}

/// A driver that connects again by itself would run the second list outside any transaction.
async fn a_new_session_leaves_no_marker(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let tx = local.client().begin().await?;
    let mut service = Service::works(&bank.url, &tx).await?;
    service.connection = Connection::open(&bank.url).await?;
    assert!(service.prepares().await.is_err());
    assert_eq!(bank.sql("SELECT count(*) FROM assent_branches_v1").await?, ["0"]);
    aborted(tx.commit().await, CauseKind::Unavailable, "not prepared");
    bank.ends_with([100, 100, 100]).await
}

/// XA COMMIT comes with no pause, just as the service's session ends. `ASSENT_COMMITS` sets how many times.
async fn many_commits_follow_their_prepares_at_once(engine: Engine) -> Result<()> {
    let bank = Bank::new(engine).await?;
    let local = bank.launch("").await;
    let count = std::env::var("ASSENT_COMMITS").map_or(Ok(150), |count| count.parse())? / 3;
    let client = local.client();
    let service = async |account| {
        for _ in 0..count {
            let tx = client.begin().await?;
            let service = Service::runs(&bank.url, tx.join("db").await?, &cent(account)).await?;
            drop(service.prepares().await?);
            assert_eq!(tx.commit().await?.pending, []);
        }
        anyhow::Ok(())
    };
    tokio::try_join!(service(1), service(2), service(3))?;
    bank.ends_with([100 + count; 3]).await
}
