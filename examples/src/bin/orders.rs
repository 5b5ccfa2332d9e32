//! A service that takes an item from its stock and has the payment service charge for it, both or
//! neither: `POST /orders/ITEM`, with the customer as the body.

use std::time::Duration;

use assent_client::{Client, Cluster, TxId, header};
use assent_examples::{arguments, serve};
use assent_participant::{BoxError, Participant, Store};
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{Request, StatusCode};
use axum::routing::post;
use hyper_util::client::legacy::{Client as Http, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use tokio::time::timeout;

#[derive(Clone)]
struct Shop {
    client: Client,
    stock: Participant<Store>,
    http: Http<HttpConnector, Body>,
    payments: String,
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [address, payments] = arguments("orders ADDRESS PAYMENTS_ADDRESS");
    let cluster = Cluster::find()?;
    let stock = Participant::<Store>::start(&cluster, "orders", ()).await?;
    let http = Http::builder(TokioExecutor::new()).build_http();
    let shop = Shop { client: Client::new(&cluster), stock: stock.clone(), http, payments };
    let app = axum::Router::new().route("/orders/{item}", post(order));
    tokio::select! {
        served = serve(&address, app.with_state(shop)) => served,
        stopped = stock.stopped() => Ok(stopped?),
    }
}

async fn order(
    State(shop): State<Shop>,
    Path(item): Path<String>,
    customer: String,
) -> (StatusCode, String) {
    use assent_client::Error::{Expired, Unknown};
    match shop.sell(&item, customer).await {
        Ok(id) => (StatusCode::CREATED, id.to_string()),
        // The order may yet go through, so the customer must not be told that it failed.
        Err(error) if matches!(error.downcast_ref(), Some(Unknown { .. } | Expired { .. })) => {
            (StatusCode::ACCEPTED, error.to_string())
        }
        Err(error) => (StatusCode::CONFLICT, error.to_string()),
    }
}

impl Shop {
    async fn sell(&self, item: &str, customer: String) -> Result<TxId, BoxError> {
        let tx = self.client.begin().await?;

        let mut stock = self.stock.enlist(tx.id()).await?;
        let price = stock.run("get", [format!("price/{item}")]).await?;
        let price: u32 = str::from_utf8(price.value().ok_or("no such item")?)?.parse()?;
        stock.run("add", [format!("stock/{item}").as_str(), "-1", "min", "0"]).await?;
        stock.done().await?;

        let url = format!("http://{}/charges/{price}", self.payments);
        let mut charge = Request::post(url).body(Body::from(customer))?;
        header::insert(charge.headers_mut(), tx.id());
        // Commit only after a clear success. Any early return drops `tx`, which aborts it.
        let reply = timeout(Duration::from_secs(10), self.http.request(charge)).await??;
        if !reply.status().is_success() {
            return Err(format!("the payment failed: {}", reply.status()).into());
        }
        Ok(tx.commit().await?.id)
    }
}
