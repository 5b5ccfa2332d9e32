//! Certificates are renewed, expire and are revoked while the nodes run.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::ensure;
use assent_client::Protocol::TwoPhase;
use assent_cluster::dial::{Caller, connect};
use assent_harness::{LocalCluster, eventually};
use assent_proto::v1;
use assent_proto::v1::transactions_client::TransactionsClient;
use futures_util::stream;
use rcgen::{BasicConstraints, CertificateParams, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, HandshakeKind, RootCertStore, StreamOwned};
use tonic::Streaming;

use crate::http::{fetch, wait_probe};
use crate::security::{cluster_as, key, secured, with};
use crate::support::*;

const DAY: Duration = Duration::from_secs(86_400);

fn put_key(local: &LocalCluster, file: &str, text: &str) {
    fs::write(local.dir().join("keys").join(file), text).unwrap();
}

/// Waits until a command with this credential has this exit status, and says this.
async fn wait_says(local: &LocalCluster, credential: &str, args: &[&str], code: i32, text: &str) {
    let what = format!("{args:?} to say {text:?}");
    let says = eventually(&what, async || {
        let ran = with(local, credential, args).await;
        ensure!(
            ran.code == Some(code) && (ran.out.contains(text) || ran.err.contains(text)),
            "{ran:?}"
        );
        Ok(())
    });
    says.await.unwrap();
}

const TX: &[&str] = &["tx", "a: add n 1", "b: add n 1"];

/// Waits until the node's metric says that its certificate has this many days left.
async fn wait_days_left(local: &LocalCluster, node: &str, days: f64) {
    let bearer = format!("authorization: Bearer {}\r\n", key(local, "eye.monitor.token"));
    let shown = eventually("the expiry metric to change", async || {
        let (_, metrics) = fetch(local, node, true, "/metrics", &bearer);
        let series = "assent_certificate_expiry_timestamp_seconds ";
        let end: f64 = metrics.lines().find_map(|l| l.strip_prefix(series)?.parse().ok()).unwrap();
        let left = (end - assent_runtime::wall_clock() as f64 / 1e6) / 86400.0;
        ensure!(left.round() == days, "it shows {left} days");
        Ok(())
    });
    shown.await.unwrap();
}

/// Opens a session that the caller never closes, and whose own files keep the credential good.
async fn open_session(local: &LocalCluster, credential: &str) -> Streaming<v1::Reply> {
    let cluster = cluster_as(local, credential);
    let tm = cluster.settings().expect_node("tm1").unwrap();
    let channel = connect(&cluster, tm, Caller::Client).await.unwrap();
    TransactionsClient::new(channel).session(stream::pending()).await.unwrap().into_inner()
}

async fn is_ended(mut session: Streaming<v1::Reply>) {
    assert!(tokio::time::timeout(LONG, session.message()).await.expect("it stays open").is_err());
}

/// Makes TLS settings that present a certificate whatever its state, and that resume sessions.
fn insistent(local: &LocalCluster, credential: &str) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(key(local, "ca.pem").as_bytes()).unwrap()).unwrap();
    let pem = key(local, credential);
    let chain = CertificateDer::pem_slice_iter(pem.as_bytes()).map(Result::unwrap).collect();
    let private = PrivateKeyDer::from_pem_slice(pem.as_bytes()).unwrap();
    #[allow(deprecated, reason = "the provider is the one that the nodes use")]
    let config =
        ClientConfig::builder().with_root_certificates(roots).with_client_auth_cert(chain, private);
    Arc::new(config.unwrap())
}

/// Gets the coordinator's metrics. Returns the response, and whether the handshake resumed a session.
fn get_metrics(local: &LocalCluster, config: &Arc<ClientConfig>) -> (String, bool) {
    let session = ClientConnection::new(config.clone(), "127.0.0.1".try_into().unwrap()).unwrap();
    let mut tls = StreamOwned::new(session, TcpStream::connect(address(local, "tm1")).unwrap());
    let mut response = String::new();
    let _ = tls
        .write_all(b"GET /metrics HTTP/1.1\r\n\r\n")
        .and_then(|()| tls.read_to_string(&mut response));
    (response, tls.conn.handshake_kind() == Some(HandshakeKind::Resumed))
}

/// An authority of the user's own.
struct Signer {
    issuer: Issuer<'static, KeyPair>,
    pem: String,
}

fn params(name: &str, valid: Duration) -> CertificateParams {
    let mut params = CertificateParams::new([name.into(), "127.0.0.1".to_owned()]).unwrap();
    params.distinguished_name.push(rcgen::DnType::CommonName, name);
    params.not_after = rcgen::date_time_ymd(1970, 1, 1)
        + (SystemTime::now() + valid).duration_since(UNIX_EPOCH).unwrap();
    params
}

impl Signer {
    /// Makes a root, or an intermediate under `parent`.
    fn new(name: &str, valid: Duration, parent: Option<&Signer>) -> Signer {
        let (mut params, key) = (params(name, valid), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let certificate = match parent {
            Some(parent) => params.signed_by(&key, &parent.issuer),
            None => params.self_signed(&key),
        };
        Signer { pem: certificate.unwrap().pem(), issuer: Issuer::new(params, key) }
    }

    /// Returns a credential with the serial number 7, for `NAME.ROLE`.
    fn issue(&self, holder: &str, valid: Duration) -> String {
        let (mut params, key) =
            (params(&format!("{holder}.local.assent"), valid), KeyPair::generate().unwrap());
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
        params.serial_number = Some(7.into());
        params.signed_by(&key, &self.issuer).unwrap().pem() + &self.pem + &key.serialize_pem()
    }
}

#[tokio::test]
async fn renewed_files_are_used_and_a_bad_one_changes_nothing() {
    let local = secured(0).await;
    assent(&local, &["issue", "--force", "--valid", "30d", "tm1"]).await.says(0, &[]);
    wait_days_left(&local, "tm1", 30.0).await;

    let (pem, client) = (key(&local, "tm1.pem"), local.client());
    put_key(&local, "tm1.pem", &pem[..pem.len() / 2]);
    wait_says(&local, "ops.operator.pem", &["nodes"], 0, "goes on with what it read earlier").await;
    commits(&local, &client, TwoPhase).await;
    put_key(&local, "tm1.pem", &pem);
    wait_log(&local, "tm1", "no longer unable to use its key files").await;
    assert!(!local.log("tm1").contains("lost "), "a link was closed");
}

#[tokio::test]
async fn the_authority_is_replaced_with_no_restart() {
    let local = secured(0).await;
    let old = open_session(&local, "app.client.pem").await;
    let old_certificate = insistent(&local, "eye.monitor.pem");
    let root = Signer::new("root", 20 * DAY, None);
    let first = key(&local, "ca.pem");
    put_key(&local, "ca.pem", &format!("{first}{}", root.pem));
    put_key(&local, "new.pem", &root.issue("new.operator", 90 * DAY));
    wait_says(&local, "new.pem", TX, 0, "committed").await;

    let middle = Signer::new("middle", 10 * DAY, Some(&root));
    for (node, signer) in [("tm1", &root), ("a", &middle), ("b", &middle)] {
        put_key(&local, &format!("{node}.pem"), &signer.issue(&format!("{node}.node"), 90 * DAY));
        wait_log(&local, node, "this node's credential has changed").await;
    }
    put_key(&local, "ca.pem", &root.pem);
    // The metric shows the first end on the way to the authority, which is not that of the node's own certificate.
    wait_days_left(&local, "tm1", 20.0).await;
    wait_days_left(&local, "a", 10.0).await;
    is_ended(old).await;
    assert!(!get_metrics(&local, &old_certificate).0.contains(" 200 "));
    wait_says(&local, "new.pem", TX, 0, "committed").await;

    let (now, reason_code, invalidity_date) = (params("", Duration::ZERO).not_after, None, None);
    let revoked = rcgen::RevokedCertParams {
        serial_number: 7.into(),
        revocation_time: now,
        reason_code,
        invalidity_date,
    };
    let list = |revoked_certs| {
        let list = rcgen::CertificateRevocationListParams {
            this_update: now,
            next_update: now + DAY,
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs,
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        list.signed_by(&middle.issuer).unwrap().pem().unwrap()
    };
    put_key(&local, "ca.pem", &[root.pem.clone(), list(vec![]), list(vec![revoked])].concat());
    wait_log(&local, "tm1", "node:b: a list in `security.ca_file` revokes").await;
    put_key(&local, "ca.pem", &(root.pem.clone() + &list(vec![])[..100]));
    wait_log(&local, "tm1", "a revocation list that is damaged").await;
}

#[tokio::test]
async fn a_certificate_has_no_rights_after_its_end() {
    let local = secured(0).await;
    // The certificate must outlast its first uses, however busy the machine is.
    let mut valid = 2;
    let (config, session) = loop {
        valid *= 2;
        let ends = SystemTime::now() + Duration::from_secs(valid - 1);
        let issue = ["issue", "--force", "--valid", &format!("{valid}s"), "operator:temp"];
        assent(&local, &issue).await.says(0, &[]);
        let config = insistent(&local, "temp.operator.pem");
        let cluster = cluster_as(&local, "temp.operator.pem");
        let open = async {
            let channel =
                connect(&cluster, cluster.settings().expect_node("tm1")?, Caller::Client).await?;
            anyhow::Ok(
                TransactionsClient::new(channel).session(stream::pending()).await?.into_inner(),
            )
        };
        match (open.await, get_metrics(&local, &config).0.contains(" 200 ")) {
            (Ok(session), true) => break (config, session),
            failed => assert!(SystemTime::now() > ends, "it failed while it was valid: {failed:?}"),
        }
    };
    is_ended(session).await;
    let (response, resumed) = get_metrics(&local, &config);
    assert!(
        resumed && response.contains(" 401 ") && response.contains("expired at"),
        "{resumed}: {response}"
    );
    commits(&local, &local.client(), TwoPhase).await;
}

#[tokio::test]
async fn a_revoked_credential_loses_its_rights_at_once_and_others_keep_theirs() {
    let local = secured(0).await;
    let sessions = [
        open_session(&local, "app.client.pem").await,
        open_session(&local, "app.client.token").await,
    ];
    let stolen = insistent(&local, "eye.monitor.pem");
    assert!(get_metrics(&local, &stolen).0.contains(" 200 "));
    assent(&local, &["revoke", "app"]).await.says(2, &["such as client:app"]);
    assent(&local, &["revoke", "keys/ca.pem"]).await.says(2, &["names nobody"]);
    let revoke = ["revoke", "keys/app.client.pem", "keys/app.client.token", "monitor:eye"];
    assent(&local, &revoke)
        .await
        .says(0, &["a credential of client:app", "every credential of monitor:eye"]);
    assert!(!key(&local, "revoked.txt").contains(&key(&local, "app.client.token")));
    for session in sessions {
        is_ended(session).await;
    }
    let (response, _) = get_metrics(&local, &stolen);
    assert!(response.contains(" 401 ") && response.contains("is revoked"), "{response}");
    with(&local, "app.client.token", TX).await.says(2, &["refuses this credential", "revoked"]);
    assent(&local, &["issue", "--force", "monitor:eye"]).await.says(2, &["is revoked"]);
    assent(&local, &["issue", "--force", "client:app"]).await.says(0, &[]);
    with(&local, "app.client.pem", TX).await.says(0, &["committed"]);

    // A node is shut out too, until it has a new certificate.
    assent(&local, &["revoke", "keys/b.pem"]).await.says(0, &[]);
    wait_log(&local, "tm1", "lost b").await;
    wait_probe(&local, "b", "/readyz", 503, "without a valid certificate").await;
    with(&local, "app.client.pem", &["get", "b", "n"])
        .await
        .says(2, &["invalid peer certificate", "revoked"]);
    assent(&local, &["issue", "--force", "b"]).await.says(0, &[]);
    wait_says(&local, "app.client.pem", TX, 0, "committed").await;

    // A list that has gone, or that cannot be read, takes nothing back.
    let cluster = cluster_as(&local, "app.client.token");
    let tm = connect(&cluster, cluster.settings().expect_node("tm1").unwrap(), Caller::Client)
        .await
        .unwrap();
    fs::remove_file(local.dir().join("keys/revoked.txt")).unwrap();
    wait_log(&local, "tm1", "is gone: put it back").await;
    put_key(&local, "revoked.txt", "a slip of the hand");
    let bearer = format!("authorization: Bearer {}\r\n", key(&local, "ops.operator.token"));
    let shown = eventually("the page to name the bad line", async || {
        ensure!(fetch(&local, "tm1", true, "/", &bearer).1.contains("line 1 is neither"));
        Ok(())
    });
    shown.await.unwrap();
    let refusal = TransactionsClient::new(tm).begin(v1::BeginRequest::default()).await.unwrap_err();
    assert!(refusal.message().contains("revoked"), "{refusal}");
}
