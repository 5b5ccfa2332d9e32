//! Moves 10 from alice in one PostgreSQL database to bob in another, on `sqlx` pools of its own. Each
//! database has the table `accounts (name text PRIMARY KEY, balance bigint CHECK (balance >= 0))`,
//! and a running participant, as under `assent dev --database east=URL --database west=URL`.

use assent_client::{Client, Cluster, JoinedBranch};
use sqlx::PgPool;

const ADD: &str = "UPDATE accounts SET balance = balance + $2 WHERE name = $1 RETURNING balance";

/// Runs one branch, and returns the new balance. An early return drops `db`, which rolls it back.
async fn add(pool: &PgPool, branch: JoinedBranch, name: &str, amount: i64) -> sqlx::Result<i64> {
    let mut db = pool.begin().await?;
    sqlx::raw_sql(&branch.before.join(";")).execute(&mut *db).await?;
    let balance = sqlx::query_scalar(ADD).bind(name).bind(amount).fetch_one(&mut *db).await?;
    sqlx::raw_sql(&branch.after.join(";")).execute(&mut *db).await?;
    db.commit().await?; // The branch is prepared, and this only ends an empty transaction.
    Ok(balance)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [east_url, west_url] = assent_examples::arguments("join EAST_URL WEST_URL");
    let (east, west) = (PgPool::connect(&east_url).await?, PgPool::connect(&west_url).await?);
    let tx = Client::new(&Cluster::find()?).begin().await?;
    let transfer = async {
        let left = add(&east, tx.join("east").await?, "alice", -10).await?;
        add(&west, tx.join("west").await?, "bob", 10).await?;
        Ok::<_, Box<dyn std::error::Error>>(left)
    };
    match transfer.await {
        Ok(left) => println!("committed {}; alice has {left}", tx.commit().await?.id),
        Err(error) => {
            tx.abort().await?; // Dropping `tx` aborts it too, unless the program exits first.
            return Err(error);
        }
    }
    Ok(())
}
