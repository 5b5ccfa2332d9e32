//! The order and payment services, as processes of their own.

use std::process::Stdio;

use anyhow::{Context, Result};
use assent_client::{CauseKind, TxId, header};
use assent_harness::Port;
use axum::body::{Body, to_bytes};
use axum::http::Request;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::{Site, cause};

async fn start(site: &Site, program: &str, args: &[&Port]) -> Result<Child> {
    let mut command = Command::new(program);
    command.args(args.iter().map(|port| port.address())).env("ASSENT_CONFIG", site.local.config());
    let mut child = command.stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
    let mut lines = BufReader::new(child.stdout.take().context("no output")?).lines();
    lines.next_line().await?.context("it exited before it listened")?;
    Ok(child)
}

async fn post(port: &Port, path: &str, tx: Option<TxId>) -> Result<(u16, String)> {
    let url = format!("http://{}{path}", port.address());
    let mut request = Request::post(url).body(Body::from("alice"))?;
    if let Some(id) = tx {
        header::insert(request.headers_mut(), id);
    }
    let reply = Client::builder(TokioExecutor::new()).build_http().request(request).await?;
    let status = reply.status().as_u16();
    let body = to_bytes(Body::new(reply.into_body()), 1 << 16).await?;
    Ok((status, String::from_utf8_lossy(&body).into_owned()))
}

#[tokio::test]
async fn an_order_takes_stock_and_money_or_neither() -> Result<()> {
    let site = Site::new().await?;
    let (shop, bank) = (Port::pick()?, Port::pick()?);
    let mut payments = start(&site, env!("CARGO_BIN_EXE_payments"), &[&bank]).await?;
    let _orders = start(&site, env!("CARGO_BIN_EXE_orders"), &[&shop, &bank]).await?;
    let holdings = async || -> Result<[String; 2]> {
        let both = [site.get("orders", "stock/tea").await?, site.get("payments", "alice").await?];
        Ok(both.map(Option::unwrap_or_default))
    };
    assert_eq!(holdings().await?, ["", ""]);
    let mut tx = site.client.begin().await?;
    tx.add("orders", "put", ["price/tea", "30"]).add("orders", "put", ["stock/tea", "5"]);
    tx.add("payments", "put", ["alice", "50"]);
    tx.commit().await?;

    let (status, body) = post(&shop, "/orders/tea", None).await?;
    assert_eq!(status, 201, "{body}");
    assert_eq!(holdings().await?, ["4", "20"]);
    let (status, body) = post(&shop, "/orders/tea", None).await?;
    assert!(status == 409 && body.contains("402"), "{status} {body}");
    assert_eq!(holdings().await?, ["4", "20"]);
    let (status, body) = post(&bank, "/charges/1", None).await?;
    assert!(status == 400 && body.contains("no `assent-transaction` header"), "{status} {body}");

    // Killed between two calls of one transaction, the service commits neither.
    let tx = site.client.begin().await?;
    assert_eq!(post(&bank, "/charges/1", Some(tx.id())).await?.0, 200);
    payments.kill().await?;
    assert_eq!(post(&shop, "/orders/tea", None).await?.0, 409);
    let _payments = start(&site, env!("CARGO_BIN_EXE_payments"), &[&bank]).await?;
    assert_eq!(post(&bank, "/charges/1", Some(tx.id())).await?.0, 409);
    assert_eq!(cause(tx.commit().await)?.kind, CauseKind::Unavailable);
    assert_eq!(holdings().await?, ["4", "20"]);
    Ok(())
}
