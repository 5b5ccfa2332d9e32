//! Starts a private PostgreSQL server for each of the benchmark's participants.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::Result;

use super::Plan;
use super::join::Pool;
use crate::{DatabaseServer, Engine};

const DATABASE: &str = "bench";

/// The work of each branch.
pub(super) const ADD: &str = "UPDATE accounts SET balance = balance + $2 WHERE id = $1";

/// More connections than this only make the server slower.
const MOST_CONNECTIONS: usize = 64;

/// Starts the servers, and returns them with their `[[node]]` tables.
pub(super) async fn start(plan: &Plan) -> Result<(Vec<DatabaseServer>, String)> {
    let mut servers = Vec::new();
    let mut nodes = String::new();
    for number in 1..=plan.participants {
        let server = DatabaseServer::start(Engine::Postgres).await?;
        let url = server.create_database(DATABASE).await?;
        let accounts = format!(
            "CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL); \
             INSERT INTO accounts SELECT id, 0 FROM generate_series(0, {} - 1) id",
            plan.keys
        );
        server.sql(DATABASE, &accounts).await?;
        server.admin(DATABASE, "VACUUM ANALYZE").await?;
        server.admin(DATABASE, "CHECKPOINT").await?;
        write!(
            nodes,
            "\n[[node]]\nname = \"pg{number}\"\nrole = \"participant\"\nresource = {url:?}\n\
             pool_size = {}\nstatements.add = {{ sql = {ADD:?}, expect_rows = 1 }}\n",
            plan.clients.min(MOST_CONNECTIONS)
        )?;
        servers.push(server);
    }
    Ok((servers, nodes))
}

/// A service's pool for each of the servers, as large as the participant's own.
pub(super) fn pools(plan: &Plan, servers: &[DatabaseServer]) -> Vec<Pool> {
    let size = plan.clients.min(MOST_CONNECTIONS);
    servers.iter().map(|server| Pool::new(server.url(DATABASE), size)).collect()
}

/// The accounts that have changed, and their balances.
pub(super) async fn balances(server: &DatabaseServer) -> Result<BTreeMap<String, String>> {
    let rows = server.sql(DATABASE, "SELECT id, balance FROM accounts WHERE balance <> 0").await?;
    let pairs = rows.iter().filter_map(|row| row.split_once('\t'));
    Ok(pairs.map(|(id, balance)| (id.to_owned(), balance.to_owned())).collect())
}
