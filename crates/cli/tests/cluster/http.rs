//! Makes HTTP requests of a node, as Prometheus, a browser or a service would.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use anyhow::{Context, ensure};
use assent_harness::{LocalCluster, eventually};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::support::*;

/// The status and the whole response of a GET over HTTP/1.1. `headers` end in a line break.
pub fn fetch(
    local: &LocalCluster,
    node: &str,
    tls: bool,
    path: &str,
    headers: &str,
) -> (u16, String) {
    send(local, node, tls, "GET", path, headers, b"")
}

/// Like [`fetch`], with any method and a body.
pub fn send(
    local: &LocalCluster,
    node: &str,
    tls: bool,
    method: &str,
    path: &str,
    headers: &str,
    body: &[u8],
) -> (u16, String) {
    fn exchange(mut stream: impl Read + Write, request: &[u8]) -> String {
        stream.write_all(request).unwrap();
        let mut response = Vec::new();
        let _ = stream.read_to_end(&mut response);
        String::from_utf8(response).unwrap()
    }
    let length =
        if body.is_empty() { String::new() } else { format!("content-length: {}\r\n", body.len()) };
    let head = format!(
        "{method} {path} HTTP/1.1\r\nhost: node\r\nconnection: close\r\n{length}{headers}\r\n"
    );
    let request = [head.as_bytes(), body].concat();
    let tcp = TcpStream::connect(address(local, node)).unwrap();
    tcp.set_read_timeout(Some(LONG)).unwrap();
    let response = if tls {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(local.dir().join("keys/ca.pem")).unwrap()).unwrap();
        #[allow(deprecated, reason = "the provider is the one that the nodes use")]
        let config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        let session = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap());
        exchange(StreamOwned::new(session.unwrap(), tcp), &request)
    } else {
        exchange(tcp, &request)
    };
    (response.split(' ').nth(1).unwrap().parse().unwrap(), response)
}

/// The value of one series of a node with no TLS.
pub fn metric(local: &LocalCluster, node: &str, series: &str) -> Option<f64> {
    let (_, text) = fetch(local, node, false, "/metrics", "");
    text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

pub async fn wait_metric(local: &LocalCluster, node: &str, series: &str, holds: fn(f64) -> bool) {
    let seen = eventually(series, async || {
        let value = metric(local, node, series).context("there is no such series")?;
        ensure!(holds(value), "it is {value}");
        Ok(())
    });
    seen.await.unwrap();
}

/// Waits until a probe's path answers with this status, and a body that has `text`.
pub async fn wait_probe(local: &LocalCluster, node: &str, path: &str, status: u16, text: &str) {
    let what = format!("{path} of {node} to say {text:?}");
    let answers = eventually(&what, async || {
        TcpStream::connect(address(local, node))?;
        let (found, response) = fetch(local, node, false, path, "");
        ensure!(found == status && response.contains(text), "it says {response}");
        Ok(())
    });
    answers.await.unwrap();
}
