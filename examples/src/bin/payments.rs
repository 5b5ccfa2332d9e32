//! A service that takes part in its caller's transaction: `POST /charges/AMOUNT`, with the
//! customer as the body.

use assent_examples::{arguments, serve};
use assent_participant::{BoxError, CauseKind, Cluster, Error, Participant, Store, header};
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [address] = arguments("payments ADDRESS");
    let accounts = Participant::<Store>::start(&Cluster::find()?, "payments", ()).await?;
    let app = axum::Router::new().route("/charges/{amount}", post(charge));
    tokio::select! {
        served = serve(&address, app.with_state(accounts.clone())) => served,
        stopped = accounts.stopped() => Ok(stopped?),
    }
}

async fn charge(
    State(accounts): State<Participant<Store>>,
    Path(amount): Path<u32>,
    headers: HeaderMap,
    customer: String,
) -> Result<(), (StatusCode, String)> {
    let id = header::extract(&headers).map_err(|error| reply(error.into()))?;
    let charged = accounts.within(id, async move |work| {
        work.run("add", [customer, format!("-{amount}"), "min".into(), "0".into()]).await?;
        Ok(())
    });
    charged.await.map_err(reply)
}

fn reply(error: Error) -> (StatusCode, String) {
    let status = match error.kind() {
        CauseKind::Invalid => StatusCode::BAD_REQUEST,
        CauseKind::Rejected => StatusCode::PAYMENT_REQUIRED,
        _ => StatusCode::CONFLICT,
    };
    (status, error.to_string())
}
