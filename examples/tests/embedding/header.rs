//! The transaction header, over plain HTTP's map and through a tonic server.

use anyhow::Result;
use assent_client::{TxId, header};
use assent_participant::header::BadHeader;
use assent_participant::{Participant, Store};
use axum::http::{HeaderMap, HeaderValue};
use tonic::transport::{Endpoint, Server, server::TcpIncoming};
use tonic::{Code, Request, Response, Status};
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use crate::Site;

#[test]
fn a_header_names_one_transaction_or_is_an_error() -> Result<()> {
    let id: TxId = "2pc-06464f0c9a1b20-5e2c11d7-9b03a4f1".parse()?;
    let mut headers = HeaderMap::new();
    assert_eq!(header::extract(&headers), Err(BadHeader::Missing));
    for bad in [&b""[..], b"2pc-1-2-3", b"\xff\xfe", &[b'x'; 9000], b"3pc-06464f0c9a1b20"] {
        headers.insert(header::NAME, HeaderValue::from_bytes(bad)?);
        let error = header::extract(&headers).unwrap_err().to_string();
        assert!(error.contains("`assent-transaction`") && error.len() < 300, "{error}");
    }
    header::insert(&mut headers, id);
    assert_eq!(headers["Assent-Transaction"], id.to_string());
    headers.append(header::NAME, id.to_string().parse()?);
    assert_eq!(header::extract(&headers), Ok(id));
    headers.append(header::NAME, id.to_string().replace("2pc", "3pc").parse()?);
    assert!(matches!(header::extract(&headers), Err(BadHeader::Malformed(_))));
    Ok(())
}

/// Borrows a ready-made service. Its one string is an amount to add to a counter.
struct Counter(Participant<Store>);

#[tonic::async_trait]
impl Health for Counter {
    type WatchStream = tonic::Streaming<HealthCheckResponse>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let id = header::grpc::extract(&request)?;
        let amount = request.into_inner().service;
        let add = ["count", &amount, "min", "0"].map(String::from);
        self.0.within(id, async move |work| Ok(work.run("add", add).await?)).await?;
        Ok(Response::new(HealthCheckResponse::default()))
    }

    async fn watch(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        Err(Status::unimplemented("watch"))
    }
}

#[tokio::test]
async fn a_tonic_service_enlists_through_the_header() -> Result<()> {
    let site = Site::new().await?;
    let service = HealthServer::new(Counter(site.embed("counter", ()).await?));
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?;
    let endpoint = Endpoint::from_shared(format!("http://{}", incoming.local_addr()?))?;
    tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
    let mut counter = HealthClient::new(endpoint.connect().await?);
    let add = |amount: &str| HealthCheckRequest { service: amount.into() };

    let tx = site.client.begin().await?;
    counter.check(header::grpc::request(tx.id(), add("3"))).await?;
    let id = tx.commit().await?.id;
    let late = counter.check(header::grpc::request(id, add("3"))).await.unwrap_err();
    assert_eq!(late.code(), Code::Aborted);
    let bare = counter.check(add("3")).await.unwrap_err();
    assert_eq!(bare.code(), Code::InvalidArgument);
    assert!(bare.message().contains(header::NAME));
    let tx = site.client.begin().await?;
    let low = counter.check(header::grpc::request(tx.id(), add("-4"))).await.unwrap_err();
    assert_eq!(low.code(), Code::FailedPrecondition);
    assert!(tx.commit().await.is_err());
    assert_eq!(site.get("counter", "count").await?.as_deref(), Some("3"));
    site.finish().await
}
