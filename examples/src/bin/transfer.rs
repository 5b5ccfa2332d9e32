//! Moves 10 from alice in one PostgreSQL database to bob in another. Each has the table
//! `accounts (name text PRIMARY KEY, balance bigint CHECK (balance >= 0))`.

use assent_client::{Client, Cluster};
use assent_participant::{BoxError, Participant, Postgres};

const ADD: &str = "UPDATE accounts SET balance = balance + $2 WHERE name = $1 RETURNING balance";

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [east_url, west_url] = assent_examples::arguments("transfer EAST_URL WEST_URL");
    let cluster = Cluster::find()?;
    let east = Participant::<Postgres>::start(&cluster, "east", east_url).await?;
    let west = Participant::<Postgres>::start(&cluster, "west", west_url).await?;
    let tx = Client::new(&cluster).begin().await?;
    let (from, to) = (east.enlist(tx.id()).await?, west.enlist(tx.id()).await?);
    let left: i64 = from.query_one(ADD, &[&"alice", &-10i64]).await?.get(0);
    to.query_one(ADD, &[&"bob", &10i64]).await?;
    tokio::try_join!(from.done(), to.done())?;
    println!("committed {}; alice has {left}", tx.commit().await?.id);
    tokio::try_join!(east.stop(), west.stop())?;
    Ok(())
}
