//! Housekeeping: warns of guarantees that the server cannot give, and deletes old markers. Recovery
//! waits for neither.

use std::sync::Arc;
use std::time::Instant;

use assent_cluster::settings::Timeouts;
use assent_cluster::text::printable;
use tokio::time::{sleep, timeout};

use super::ages::Ages;
use super::server::Server;
use super::session::Facts;
use super::{syntax, tables};
use crate::sql::Task;
use crate::sql::watch::Watched;
use crate::{Database, Error};

/// The most batches of old markers that are deleted for one run in one pass.
const PURGES: usize = 10;

/// Warns of locks that this server may release early, and of settings that prevent the reuse of
/// connections.
pub(super) fn warn_of_limits(facts: &Facts, database: &Database) {
    let at_prepare = match facts.mariadb {
        true => {
            "MariaDB lets go of its locks on gaps between rows when it prepares, unless the \
                 branch takes a shared lock and so runs as SERIALIZABLE"
        }
        false => "under READ COMMITTED, MySQL takes no lock on a gap between rows",
    };
    for (name, _) in database.statements().filter(|(_, sql)| syntax::locks_to_read(sql)) {
        tracing::warn!(
            "{} locks rows that it only reads. A prepared branch loses such locks in a crash or a \
             failover of the server, and {at_prepare}. To be sure of a row, UPDATE it",
            printable(&name)
        );
    }
    for (name, _) in database.statements().filter(|(_, sql)| syntax::first_word(sql) == "CALL") {
        if facts.mariadb {
            tracing::warn!(
                "{}: MariaDB lets go of any shared lock that a procedure takes when the branch \
                 prepares. To be sure of a row there, use FOR UPDATE",
                printable(&name)
            );
        }
    }
    if facts.init_connect {
        tracing::warn!(
            "the server has `init_connect`, which only a new session runs, so each branch gets a \
             new connection: move those settings into the server's own to reuse connections"
        );
    }
}

/// Warns of tables whose engine cannot roll back.
async fn warn_of_engines(server: &Server) -> Result<(), Error> {
    let mut session = server.finishing_session().await?;
    let tables = tables::without_rollback(&mut session, "TRUE").await?;
    session.release();
    if !tables.is_empty() {
        tracing::warn!("an abort cannot undo changes to {tables:?}: convert them to InnoDB");
    }
    Ok(())
}

/// Deletes the markers of settled commits that are older than the retention time.
async fn purge(server: &Server, ages: &mut Ages) -> Result<(), Error> {
    let tables = &server.dialer.tables;
    let mut session = server.finishing_session().await?;
    if ages.wants_census(Instant::now()) {
        ages.count(tables.census(&mut session).await?, Instant::now());
    }
    for (run, times) in ages.due(Instant::now()) {
        for _ in 0..PURGES {
            if !tables.purge(&mut session, &run, &times).await? {
                ages.purged(&run, times.end);
                break;
            }
        }
    }
    session.release();
    Ok(())
}

/// Starts the task that checks the tables' engines once, and then deletes old markers periodically.
pub(super) fn start(server: Arc<Server>, timeouts: &Timeouts) -> Task {
    let Timeouts { max_transaction, retention, scan, .. } = *timeouts;
    Task::spawn(async move {
        let log = |topic, result: Result<Result<(), Error>, _>| match result {
            Ok(Ok(())) => {}
            Ok(Err(error)) => server.shared().warnings.warn(topic, error),
            Err(_) => server.shared().warnings.warn(topic, "the database did not answer in time"),
        };
        let engines = timeout(max_transaction, warn_of_engines(&server)).await;
        log("cannot check the tables' engines", engines);
        // The first deletion is delayed. If this process was down for long, commits may be waiting
        // for it, and they must be handled before a floor rises past them.
        sleep(max_transaction).await;
        let mut ages = Ages::new(retention);
        loop {
            let purged = timeout(max_transaction, purge(&server, &mut ages)).await;
            log("cannot delete old markers", purged);
            sleep(scan).await;
        }
    })
}
