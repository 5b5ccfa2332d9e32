//! Runs transactions as a service would that speaks HTTP and JSON: on an HTTP/1.1 connection of its own, with one
//! request to begin and one to commit.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use assent_client::{Cluster, Protocol, TxId};
use http_body_util::BodyExt;
use hyper::body::Bytes;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::time::timeout;

/// The longest that a client waits for an answer.
const PATIENCE: Duration = Duration::from_secs(120);

/// One command for one participant.
#[derive(Serialize)]
pub(super) struct Work<'a> {
    pub(super) participant: &'a str,
    pub(super) command: &'a str,
    pub(super) args: [String; 2],
}

#[derive(Serialize)]
struct Begin {
    protocol: String,
}

#[derive(Deserialize)]
struct Begun {
    id: String,
}

#[derive(Serialize)]
struct Commit<'a> {
    work: Vec<Work<'a>>,
}

/// What the benchmark reads of a transaction's status.
#[derive(Deserialize)]
pub(super) struct Verdict {
    pub(super) outcome: String,
    pub(super) kind: Option<String>,
    pub(super) pending: Vec<String>,
}

/// One client's connection to one TM.
pub(super) struct Caller {
    address: String,
    /// It is `None` until the first request, and after one that failed.
    connection: Option<SendRequest<String>>,
}

impl Caller {
    /// Creates the client with this number. The clients share themselves out among the coordinators.
    pub(super) fn new(cluster: &Cluster, number: usize) -> Result<Caller> {
        let settings = cluster.settings();
        ensure!(settings.security.ca_file.is_none(), "--http has no TLS: use a cluster without it");
        let coordinators = settings.tms().filter(|tm| tm.role == assent_core::Role::Coordinator);
        let addresses = Vec::from_iter(coordinators.filter_map(|tm| tm.address.clone()));
        let address = addresses
            .get(number % addresses.len().max(1))
            .context("the cluster has no coordinator")?;
        Ok(Caller { address: address.clone(), connection: None })
    }

    /// Returns a new id, or `None` if the TM is too busy to give one.
    pub(super) async fn begin(&mut self, protocol: Protocol) -> Result<Option<TxId>> {
        let begun: Option<Begun> =
            self.post("/v1/transactions", &Begin { protocol: protocol.to_string() }).await?;
        Ok(begun.map(|begun| begun.id.parse()).transpose()?)
    }

    /// Returns the transaction's status, or `None` if the TM has twice given none.
    pub(super) async fn commit(
        &mut self,
        id: TxId,
        work: Vec<Work<'_>>,
    ) -> Result<Option<Verdict>> {
        let (path, commit) = (format!("/v1/transactions/{id}/commit"), Commit { work });
        match self.post(&path, &commit).await? {
            None => self.post(&path, &commit).await,
            verdict => Ok(verdict),
        }
    }

    /// Returns the answer, or `None` if the TM is busy or closes the connection. Any other failure is an error.
    async fn post<T: DeserializeOwned>(
        &mut self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<Option<T>> {
        let request = Request::post(path)
            .header("host", &self.address)
            .header("content-type", "application/json");
        let request = request.body(serde_json::to_string(body)?)?;
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => timeout(PATIENCE, connect(&self.address)).await?.with_context(|| {
                format!("cannot connect to {}: check that it runs, and that `ulimit -n` is above --clients", self.address)
            })?,
        };
        match timeout(PATIENCE, self.send(connection, request)).await {
            Ok(Ok((StatusCode::OK, body))) => Ok(Some(serde_json::from_slice(&body)?)),
            Ok(Ok((status, body)))
                if status.is_client_error() && status != StatusCode::TOO_MANY_REQUESTS =>
            {
                bail!("{} answered {status}: {:?}", self.address, String::from_utf8_lossy(&body))
            }
            _ => Ok(None),
        }
    }

    async fn send(
        &mut self,
        mut connection: SendRequest<String>,
        request: Request<String>,
    ) -> Result<(StatusCode, Bytes)> {
        connection.ready().await?;
        let response = connection.send_request(request).await?;
        let status = response.status();
        let body = response.into_body().collect().await?.to_bytes();
        self.connection = Some(connection).filter(|_| status.is_success());
        Ok((status, body))
    }
}

async fn connect(address: &str) -> Result<SendRequest<String>> {
    let tcp = TcpStream::connect(address).await?;
    tcp.set_nodelay(true)?;
    let (connection, driver) = handshake(TokioIo::new(tcp)).await?;
    tokio::spawn(driver);
    Ok(connection)
}
