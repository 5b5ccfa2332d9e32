//! TLS, certificates, tokens and rights.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use assent_client::Protocol::{ThreePhase, TwoPhase};
use assent_client::{Client, Cluster, Error};
use assent_cluster::dial::{Caller, connect};
use assent_harness::{LocalCluster, Port, eventually};
use assent_participant::{Participant, Store};
use assent_proto::v1::nodes_client::NodesClient;
use assent_proto::v1::{self, envelope};
use futures_util::{StreamExt, stream};
use tonic::Code;

use crate::http::fetch;
use crate::support::*;

/// A cluster with TLS, where each role has a certificate and a token.
pub async fn secured(backups: usize) -> LocalCluster {
    let mut local = LocalCluster::new(ASSENT, shape(backups, 2).with_tls()).unwrap();
    let holders = ["client:app", "monitor:eye", "operator:ops"];
    assent(&local, &[&["issue"], &holders[..]].concat()).await.says(0, &["app.client.pem"]);
    let tables = assent(&local, &[&["issue", "--token", "shop"], &holders[..]].concat()).await;
    local.rewrite(|file| file + &tables.out).unwrap();
    for name in local.names() {
        local.start(&name, &["--log", "trace"]).unwrap();
    }
    local.wait_connected().await.unwrap();
    local
}

pub fn key(local: &LocalCluster, file: &str) -> String {
    fs::read_to_string(local.dir().join("keys").join(file)).unwrap()
}

pub async fn with(local: &LocalCluster, credential: &str, args: &[&str]) -> Ran {
    assent(local, &[&["--credential", &format!("keys/{credential}")], args].concat()).await
}

pub fn cluster_as(local: &LocalCluster, credential: &str) -> Cluster {
    let set = [format!("security.credential_file=keys/{credential}")];
    Cluster::load_with(Some(&local.config()), &set).unwrap()
}

#[tokio::test]
async fn init_writes_a_cluster_that_works_and_overwrites_nothing() {
    let home = tempfile::tempdir().unwrap();
    let run = async |args: &[&str]| Ran::of(program(ASSENT, home.path()).args(args)).await;
    run(&["init", "--name", "Shop"]).await.says(2, &["no capital"]);
    run(&["init", "--participants", "1"]).await.says(0, &["assent backup-tm --node tm2"]);
    let path = home.path().join("assent.toml");
    let mut file = fs::read_to_string(&path).unwrap();
    run(&["init"]).await.says(2, &["left as it is"]);
    run(&["issue", "tm1"]).await.says(2, &["--force"]);
    assert_eq!(fs::read_to_string(&path).unwrap(), file);
    for secret in ["ca.key", "tm1.pem", "admin.operator.pem", "app.client.token"] {
        let secret = home.path().join("keys").join(secret);
        assert_eq!(fs::metadata(&secret).unwrap().permissions().mode() & 0o077, 0);
        assert!(!file.contains(&fs::read_to_string(secret).unwrap()));
    }

    let ports = [7401, 7402, 7411].map(|usual| (usual, Port::pick().unwrap()));
    for (usual, port) in &ports {
        file = file.replace(&format!("127.0.0.1:{usual}"), &port.address());
    }
    fs::write(&path, format!("timeouts.connect = '30s'\ntimeouts.suspect = '30s'\n{file}"))
        .unwrap();
    let _nodes = [("coordinator", "tm1"), ("backup-tm", "tm2"), ("participant", "a")]
        .map(|(role, name)| program(ASSENT, home.path()).args([role, "--node", name]).spawn());
    run(&["tx", "a: add alice 100"]).await.says(0, &["-> 100"]);
    run(&["--credential", "keys/app.client.token", "get", "a", "alice"]).await.says(0, &["100"]);
}

#[tokio::test]
async fn each_role_can_do_only_its_own_part_and_no_secret_is_printed() {
    let mut local = secured(1).await;
    let id = commits(&local, &local.client(), TwoPhase).await.to_string();
    commits(&local, &local.client(), ThreePhase).await;
    let (transact, look): (&[&[&str]], &[&[&str]]) = (
        &[&["tx", "a: add n 1"], &["get", "a", "n"], &["status", &id]],
        &[&["nodes"], &["list"], &["list", "--recent"]],
    );
    let operate: &[&[&str]] = &[&["drain", "tm2", "--cancel"]];
    let mut printed = String::new();
    for (holder, allowed) in [
        ("app.client", [true, false, false]),
        ("eye.monitor", [false, true, false]),
        ("ops.operator", [true, true, true]),
    ] {
        for credential in ["pem", "token"].map(|ending| format!("{holder}.{ending}")) {
            for (commands, allowed) in [transact, look, operate].into_iter().zip(allowed) {
                for command in commands {
                    let ran = with(&local, &credential, command).await;
                    if allowed {
                        ran.says(0, &[])
                    } else {
                        ran.says(2, &["may not do this"])
                    }
                    printed += &(ran.out + &ran.err);
                }
            }
        }
    }
    for node in ["a.pem", "shop.token"] {
        with(&local, node, &["tx", "a: add n 1"]).await.says(2, &["client or operator"]);
    }
    assert_eq!(value(&local.client(), "a", "n").await.as_deref(), Some("4"));
    let denied = Client::new(&cluster_as(&local, "eye.monitor.token")).begin().await.unwrap_err();
    assert!(matches!(denied, Error::Denied(_)) && !denied.is_retryable(), "{denied}");

    let token = key(&local, "app.client.token");
    let mut from_variable = program(ASSENT, local.dir());
    from_variable
        .env("ASSENT_CREDENTIAL", format!("{token}\r\n"))
        .env("ASSENT_CONFIG", local.config());
    Ran::of(from_variable.arg("list")).await.says(2, &["client:app may not"]);
    let misplaced = assent(&local, &["--credential", &token, "list"]).await;
    misplaced.says(2, &["a secret stands where"]);

    checks_clean(&mut local).await;
    printed.extend(local.names().iter().map(|name| local.log(name)).chain([misplaced.err]));
    let pem = key(&local, "tm1.pem");
    for secret in [&token, &key(&local, "ops.operator.token"), pem.lines().nth_back(1).unwrap()] {
        assert!(!printed.contains(secret), "a secret was printed");
    }
}

#[tokio::test]
async fn wrong_credentials_are_refused_with_the_fix() {
    let local = secured(0).await;
    let keys = local.dir().join("keys");
    // The same names, from another authority.
    let foreign = ["--set", "security.ca_file=foreign/ca.pem"];
    assent(&local, &[&foreign[..], &["issue", "operator:admin"]].concat()).await.says(0, &[]);
    assent(&local, &["issue", "--valid", "1ms", "client:old"]).await.says(0, &["old.client.pem"]);
    fs::write(keys.join("guess.token"), format!("assent_{}", "0".repeat(64))).unwrap();
    fs::write(keys.join("empty"), "").unwrap();
    let (app, ops) = (key(&local, "app.client.pem"), key(&local, "ops.operator.pem"));
    let split = |pem: &str| pem.find("-----BEGIN PRIVATE").unwrap();
    fs::write(keys.join("mixed.pem"), [&ops[..split(&ops)], &app[split(&app)..]].concat()).unwrap();
    let tx = ["tx", "a: put k 1"];
    for (credential, words) in [
        ("guess.token", "does not know this token"),
        ("empty", "neither a token"),
        ("missing", "cannot read the credential"),
        ("ca.pem", "both a certificate and"),
        ("mixed.pem", "does not belong to its certificate"),
        ("../foreign/admin.operator.pem", "does not vouch"),
    ] {
        with(&local, credential, &tx).await.says(2, &[words]);
    }
    let begin = async || with(&local, "old.client.pem", &["begin"]).await;
    let expired = eventually("the certificate to expire", async || {
        anyhow::ensure!(begin().await.code != Some(0));
        Ok(())
    });
    expired.await.unwrap();
    // It may have expired in the middle of that run, so check the message of the next one.
    begin().await.says(2, &["expired at", "assent issue"]);

    let file = fs::read_to_string(local.config()).unwrap();
    let without = async |text: &str, args: &[&str]| {
        let kept = file.split("[[token]]").next().unwrap().lines().filter(|l| !l.starts_with(text));
        fs::write(local.dir().join("other.toml"), kept.collect::<Vec<_>>().join("\n")).unwrap();
        assent(&local, &[&["--config", "other.toml"], args].concat()).await
    };
    without("security.credential", &tx).await.says(2, &["needs a certificate or a token"]);
    without("security.credential", &["health", "--node", "tm1"]).await.says(0, &["ready"]);
    without("security.", &tx).await.says(2, &["takes only TLS"]);
    without("security.", &["health", "--node", "tm1"]).await.says(0, &["ready"]);
    let distrust = [&foreign[..], &tx[..]].concat();
    with(&local, "app.client.token", &distrust).await.says(2, &["invalid peer certificate"]);

    // A client that trusts both authorities gets as far as the node, which trusts one.
    let both = key(&local, "ca.pem") + &key(&local, "../foreign/ca.pem");
    fs::write(keys.join("both.pem"), both).unwrap();
    let bold = ["--set", "security.ca_file=keys/both.pem"];
    for command in [&tx[..], &["get", "a", "k"], &["nodes"], &["list"], &["drain", "tm1"]] {
        let ran =
            with(&local, "../foreign/admin.operator.pem", &[&bold[..], command].concat()).await;
        ran.says(2, &["refuses this credential", "does not vouch"]);
    }
    assert_eq!(value(&local.client(), "a", "k").await, None);
}

#[tokio::test]
async fn nobody_speaks_for_another_node() {
    let mut local = secured(0).await;
    let link = async |credential: &str, name: &str, role: v1::Role| {
        let cluster = cluster_as(&local, credential);
        let tm = cluster.settings().expect_node("tm1").unwrap();
        let (name, role) = (name.into(), role.into());
        let hello = v1::Hello { cluster: "local".into(), name, role, ..Default::default() };
        let hello = v1::Envelope { kind: Some(envelope::Kind::Hello(hello)) };
        let mut nodes = NodesClient::new(connect(&cluster, tm, Caller::Client).await.unwrap());
        nodes.link(stream::iter([hello])).await.map(drop)
    };
    for credential in ["app.client.pem", "app.client.token", "ops.operator.pem"] {
        let refusal = link(credential, "app", v1::Role::Participant).await.unwrap_err();
        assert_eq!(refusal.code(), Code::PermissionDenied, "{refusal}");
    }
    for credential in ["b.pem", "shop.token"] {
        let refusal = link(credential, "a", v1::Role::Participant).await.unwrap_err();
        assert!(refusal.message().contains("cannot speak for a"), "{refusal}");
    }
    let refusal = link("shop.token", "shop", v1::Role::BackupTm).await.unwrap_err();
    assert!(refusal.message().contains("no other backup-tm"), "{refusal}");
    link("shop.token", "shop", v1::Role::Participant).await.unwrap();

    // A node at another's address is not believed, although the authority vouches for it.
    let (a, b) = (address(&local, "a"), address(&local, "b"));
    let file = fs::read_to_string(local.config()).unwrap();
    fs::write(
        local.dir().join("swapped.toml"),
        file.replace(&a, "@").replace(&b, &a).replace('@', &b),
    )
    .unwrap();
    let read = assent(&local, &["--config", "swapped.toml", "get", "a", "k"]).await;
    read.says(2, &["not valid for name", "a.node.local.assent"]);

    local.stop("a").await.unwrap();
    fs::write(local.dir().join("keys/a.pem"), key(&local, "b.pem")).unwrap();
    assent(&local, &["participant", "--node", "a"]).await.says(2, &["of node:b, not of node:a"]);
}

#[tokio::test]
async fn a_participant_cannot_have_a_takeover_commit_without_the_others() {
    let local = secured(1).await;
    let cluster = cluster_as(&local, "shop.token");
    let tm = cluster.settings().expect_node("tm2").unwrap();
    let mut nodes = NodesClient::new(connect(&cluster, tm, Caller::Client).await.unwrap());
    let id = local.client().begin().await.unwrap().detach();
    let (name, role) = ("shop".to_owned(), v1::Role::Participant.into());
    let only_me = vec![v1::Member { participant: name.clone(), store: 0 }];
    let roster = Some(v1::Roster { branches: only_me, witnesses: vec![] });
    let messages = [
        envelope::Kind::Hello(v1::Hello {
            cluster: "local".into(),
            name,
            role,
            ..Default::default()
        }),
        envelope::Kind::Report(v1::Report { id: Some(id.into()), branch: Some(0), roster }),
    ];
    let messages = stream::iter(messages.map(|kind| v1::Envelope { kind: Some(kind) }));
    let mut answers = nodes.link(messages.chain(stream::pending())).await.unwrap().into_inner();
    loop {
        match answers.message().await.unwrap().unwrap().kind.unwrap() {
            envelope::Kind::Canvass(_) => panic!("its list was believed"),
            envelope::Kind::Finish(finish) => return assert_eq!(finish.fate(), v1::Fate::Abort),
            _ => {}
        }
    }
}

#[tokio::test]
async fn an_embedded_participant_joins_with_its_token() {
    let local = secured(0).await;
    let cluster = cluster_as(&local, "app.client.token");
    let shop = Participant::<Store>::start(&cluster, "shop", ()).await.unwrap();
    let mut tx = Client::new(&cluster).begin().await.unwrap();
    let mut branch = shop.enlist(tx.id()).await.unwrap();
    branch.run("put", ["k", "1"]).await.unwrap();
    branch.done().await.unwrap();
    tx.add("shop", "get", ["other"]).add("a", "put", ["k", "1"]);
    tx.commit().await.unwrap();
    let stranger = Participant::<Store>::start(&cluster, "stranger", ()).await;
    assert!(stranger.is_err_and(|error| error.to_string().contains("stranger.pem")));
}

#[tokio::test]
async fn metrics_and_the_page_need_tls_and_a_monitor() {
    let local = secured(0).await;
    let bearer = |file| format!("authorization: Bearer {}\r\n", key(&local, file));
    let (monitor, client) = (bearer("eye.monitor.token"), bearer("app.client.token"));
    for path in ["/", "/metrics"] {
        assert_eq!(fetch(&local, "tm1", true, path, &monitor).0, 200);
        assert_eq!(fetch(&local, "tm1", true, path, &client).0, 403);
        assert_eq!(fetch(&local, "tm1", false, path, &monitor).0, 403);
        let (status, response) = fetch(&local, "tm1", true, path, "");
        assert!(status == 401 && response.contains("www-authenticate: Basic"), "{response}");
    }
    let basic = |password: &str| {
        use base64::prelude::*;
        format!("authorization: Basic {}\r\n", BASE64_STANDARD.encode(format!("me:{password}")))
    };
    assert_eq!(fetch(&local, "tm1", true, "/", &basic(&key(&local, "eye.monitor.token"))).0, 200);
    assert_eq!(fetch(&local, "tm1", true, "/", &basic("guess")).0, 401);
    let (_, metrics) = fetch(&local, "tm1", true, "/metrics", &monitor);
    let expiry = "assent_certificate_expiry_timestamp_seconds ";
    let expiry: f64 = metrics.lines().find_map(|l| l.strip_prefix(expiry)?.parse().ok()).unwrap();
    let days = (expiry - assent_runtime::wall_clock() as f64 / 1e6) / 86400.0;
    assert_eq!(days.round(), 365.0);
}

#[tokio::test]
async fn tokens_may_be_in_a_file_of_their_own() {
    let mut local = LocalCluster::new(ASSENT, shape(0, 1).with_tls()).unwrap();
    let table = assent(&local, &["issue", "--token", "monitor:late"]).await.out;
    let (set, file) = ("--set=security.tokens_file=tokens.toml", local.dir().join("tokens.toml"));
    assent(&local, &[set, "nodes"]).await.says(2, &["security.tokens_file", "cannot read"]);
    for (text, error) in
        [(table.repeat(2), "the same `sha256`"), ("name = 'x'".into(), "unknown field")]
    {
        fs::write(&file, text).unwrap();
        assent(&local, &[set, "nodes"]).await.says(2, &[error]);
    }
    fs::write(&file, table).unwrap();
    local.start("tm1", &[set]).unwrap();
    local.wait_connected().await.unwrap();
    assent(&local, &["--credential=keys/late.monitor.token", "list", "--recent"])
        .await
        .says(0, &[]);
}

#[tokio::test]
async fn a_node_listens_beyond_loopback_only_with_tls_or_when_told_to() {
    let local = LocalCluster::new(ASSENT, shape(0, 1)).unwrap();
    // The port is taken, so a node that gets past the check still opens nothing.
    let taken = std::net::TcpListener::bind(address(&local, "tm1")).unwrap();
    let everywhere = format!("0.0.0.0:{}", taken.local_addr().unwrap().port());
    let start = ["coordinator", "--node", "tm1", "--listen", &everywhere];
    assent(&local, &start).await.says(2, &["with no TLS", "security.insecure"]);
    if cfg!(target_os = "linux") {
        let told = [&start[..], &["--set", "security.insecure=true"]].concat();
        assent(&local, &told).await.says(2, &["stop what uses that port"]);
    }
}
