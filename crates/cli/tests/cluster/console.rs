//! The console, and `assent list --recent`.

use anyhow::ensure;
use assent_client::Protocol::TwoPhase;
use assent_cluster::dial::{Caller, connect};
use assent_core::Point;
use assent_harness::{LocalCluster, Shape, eventually};
use assent_proto::v1::envelope::Kind;
use assent_proto::v1::nodes_client::NodesClient;
use assent_proto::v1::{self, waits};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::browser::Browser;
use crate::http::fetch;
use crate::support::*;

const HOSTILE: &str = "<b/id=injected>&amp;";

fn lively(backups: usize, participants: usize) -> Shape {
    shape(backups, participants).with("timeouts.heartbeat", "100ms")
}

/// Waits until a node's page has all these texts, and returns it.
async fn page_with(local: &LocalCluster, node: &str, query: &str, texts: &[&str]) -> String {
    let what = format!("{node}/?{query} to have {texts:?}");
    let seen = eventually(&what, async || {
        let (_, page) = fetch(local, node, false, &format!("/?{query}"), "");
        let body = page.split_once("<body>").map_or(&*page, |(_, body)| body);
        ensure!(texts.iter().all(|text| body.contains(text)), "it is {body}");
        Ok(page)
    });
    seen.await.unwrap()
}

/// Runs a transaction that must abort, and returns its id.
async fn aborts(local: &LocalCluster, work: &[&str]) -> String {
    let told = assent(local, &[&["--json", "tx"], work].concat()).await.json(1);
    told["id"].as_str().unwrap().into()
}

async fn recent(local: &LocalCluster, flags: &[&str]) -> Vec<Value> {
    let list = assent(local, &[&["--json", "list", "--recent"], flags].concat()).await.json(0);
    list.as_array().unwrap().clone()
}

#[tokio::test]
async fn an_abort_outlasts_many_commits_and_its_coordinator_and_shows_no_values() {
    let mut local = launch(lively(1, 2)).await;
    assent(&local, &["list", "--recent"]).await.says(0, &["no recent transactions"]);
    assent(&local, &["tx", "a: put pin secret-1", "a: get pin"]).await.says(0, &["secret-1"]);
    let guess = aborts(&local, &["a: expect pin secret-2"]).await;
    let overdraft =
        aborts(&local, &[&format!("b: add {HOSTILE} -5 min 0"), "a: put k secret-3"]).await;
    let client = local.client();
    let commit = async |key: u32| {
        let mut tx = client.begin().await.unwrap();
        tx.add("a", "put", [key.to_string(), "secret-4".into()]);
        tx.commit().await.unwrap().id.to_string()
    };
    join_all((0..600).map(commit)).await;
    local.wait_settled().await.unwrap();
    let last = commit(0).await;
    page_with(&local, "tm2", "", &[&last]).await;
    page_with(&local, "tm2", &format!("id={overdraft}"), &["aborted, and settled"]).await;
    local.kill("tm1").unwrap();

    let list = recent(&local, &["--limit=4"]).await;
    let listed = |id: &str| list.iter().find(|tx| tx["id"] == id).unwrap();
    assert_eq!(listed(&last)["outcome"], "committed");
    assert_eq!(listed(&guess)["reason"], r#""pin" is "…", not "…""#);
    let reason = format!("\"{HOSTILE}\" would be -5, below the minimum of 0");
    let fields = ["outcome", "decided_by", "takeover", "participants", "by", "kind", "reason"];
    let expected = json!(["aborted", "tm1", false, ["a", "b"], "b", "rejected", reason]);
    assert_eq!(json!(fields.map(|field| &listed(&overdraft)[field])), expected);
    assert_eq!(recent(&local, &["--outcome=aborted"]).await.len(), 2);
    assert_eq!(recent(&local, &["--participant=b"]).await[0]["id"], overdraft);
    assent(&local, &["list", "--recent"])
        .await
        .says(0, &["tm1 is left out", &reason, "rejected on b"]);
    assent(&local, &["list", "--recent", "--outcome=lost"]).await.says(2, &["taken-over"]);

    let timeline = ["as tm1 saw it", "voted no", "confirmed the abort", "below the minimum of 0"];
    for page in [
        page_with(&local, "tm2", "", &["tm1 is down", "No more of the witnesses", &guess]).await,
        page_with(&local, "tm2", &format!("id={overdraft}"), &timeline).await,
        page_with(&local, "tm2", &format!("id={guess}"), &["&#34;pin&#34; is"]).await,
        json!(list).to_string().replace(HOSTILE, ""),
    ] {
        assert!(!page.contains("secret") && !page.contains(HOSTILE), "{page}");
    }
    let filtered = page_with(&local, "tm2", "outcome=aborted&participant=b", &[&overdraft]).await;
    assert!(!filtered.contains(&guess) && !filtered.contains(&last));
}

#[tokio::test]
async fn a_look_up_starts_nothing_and_a_query_stays_text() {
    let mut local = launch(shape(0, 1)).await;
    let id = commits(&local, &local.client(), TwoPhase).await;
    local.wait_settled().await.unwrap();
    page_with(&local, "tm1", &format!("id=+{id}+"), &["committed, and settled", "voted yes"]).await;
    page_with(&local, "tm1", "id=2pc-06464f0c9a1b20-5e2c11d7-9b03a4f1", &["no record of it"]).await;
    for (key, error) in [
        ("id", "is not a transaction id"),
        ("participant", "is not a valid name"),
        ("outcome", "the outcome must be"),
    ] {
        let page =
            page_with(&local, "tm1", &format!("{key}=%22%3E%3Cscript%3E%FF"), &[error]).await;
        assert!(!page.contains("<script>") && page.contains("default-src 'none'"), "{page}");
    }
    assert_eq!(local.unsettled("tm1").await.unwrap(), []);
}

#[tokio::test]
async fn a_backup_shows_each_node_s_health_and_file_and_what_is_stuck_on_the_coordinator() {
    let mut local = launch(lively(2, 2).with("timeouts.apply", "100ms")).await;
    let version = format!(">{}<", env!("CARGO_PKG_VERSION"));
    let fine =
        ["Every node is ready", "1 more of the witnesses of 2PC (tm1, tm2, tm3) can be lost"];
    page_with(&local, "tm3", "", &[fine[0], fine[1], &version, "as on tm3"]).await;

    local.stop("b").await.unwrap();
    local.start("b", &["--crash-at=participant.before-commit", "--set=limits.open=7"]).unwrap();
    local.wait_connected().await.unwrap();
    assent(&local, &["drain", "tm2"]).await.says(0, &[]);
    let notes = ["tm2 is not well", ">draining<", "differs</span> its timeouts or limits"];
    page_with(&local, "tm3", "", &notes).await;

    let id = commits(&local, &local.client(), TwoPhase).await;
    crashed(&mut local, "b").await;
    page_with(&local, "tm3", "", &["Something is stuck", "The outcome is final. Start b"]).await;
    let help = ["awaiting b", "<pre>assent participant --node b</pre>", "has not confirmed"];
    page_with(&local, "tm3", &format!("id={id}"), &help).await;
    local.start_rest().await.unwrap();
    page_with(&local, "tm3", "", &["Nothing is stuck"]).await;

    local.kill("tm1").unwrap();
    local.kill("tm2").unwrap();
    page_with(&local, "tm3", "", &["2PC cannot commit until a majority"]).await;
    page_with(&local, "a", "", &["tm1, tm2 are down", "A TM's console"]).await;
}

#[tokio::test]
async fn a_participant_that_is_no_witness_can_describe_only_itself() {
    let local = launch(shape(0, 1)).await;
    let (text, id) = (|| HOSTILE.repeat(1000), "2pc-06464f0c9a1b20-5e2c11d7-9b03a4f1");
    let (name, cluster) = ("stranger".to_owned(), local.cluster().name().into());
    let (fate, role) = (v1::Fate::Commit.into(), v1::Role::Participant.into());
    let story = v1::Story { id: id.into(), by: name.clone(), fate, ..Default::default() };
    let wait = waits::Wait {
        id: id.into(),
        state: "prepared".into(),
        age_us: u64::MAX,
        awaiting: vec![text()],
        error: text(),
        story: Some(story.clone()),
    };
    let claim = waits::Wait { state: "committed".into(), ..wait.clone() };
    let figures = Some(v1::Figures { takeovers: 77, ..Default::default() });
    let (version, state, troubles, tms) = (text(), text(), vec![text(); 99], vec![text()]);
    let told = [
        Kind::Hello(v1::Hello { cluster, name, role, incarnation: 1, ..Default::default() }),
        Kind::News(v1::News { figures, stories: vec![story] }),
        Kind::Card(v1::Card { version, state, troubles, tms, ..Default::default() }),
        Kind::Waits(v1::Waits { waits: [vec![claim], vec![wait; 99]].concat() }),
    ];
    let tm1 = local.cluster().settings().expect_node("tm1").unwrap();
    let channel = connect(local.cluster(), tm1, Caller::Client).await.unwrap();
    let (go, linked) = tokio::sync::oneshot::channel::<()>();
    let mut told = told.into_iter().map(|kind| v1::Envelope { kind: Some(kind) });
    let hello = stream::iter(told.next());
    let rest = stream::once(linked).map(move |_| stream::iter(told.clone())).flatten();
    let mut nodes = NodesClient::new(channel);
    let _link = nodes.link(hello.chain(rest).chain(stream::pending())).await.unwrap();
    wait_log(&local, "tm1", "connected to stranger").await;
    drop(go);

    let shown =
        ["stranger is not well", "&#60;b/id=injected&#62;&#38;amp;", id, "\"takeovers\">0<"];
    let page = page_with(&local, "tm1", "", &shown).await;
    assert!(!page.contains(HOSTILE) && page.len() < 200_000, "{}", page.len());
    let page = page_with(&local, "tm1", &format!("id={id}"), &["prepared, and not settled"]).await;
    assert!(!page.contains(HOSTILE) && !page.contains("Timeline"), "{page}");
    assert_eq!(recent(&local, &[]).await, [Value::Null; 0]);
}

#[tokio::test]
#[ignore = "needs the package chromium"]
async fn a_browser_follows_a_takeover_to_an_overdraft_and_a_stuck_transaction() {
    let mut local = launch(lively(1, 2).with("timeouts.apply", "1s")).await;
    arm(&mut local, "tm1", format!("{}:3", Point::CoordinatorAfterDecision)).await;
    let consoles = ["tm1", "tm2"].map(|tm| format!("http://{}/", address(&local, tm)));
    let mut browser = Browser::start(local.dir()).await;
    browser.open(&consoles[0]).await;
    browser.sees("#summary", &["Every node is ready", "1 more"]).await;

    // The page is not loaded again, so all that follows comes by its own refreshing.
    let client = local.client();
    let overdraft = aborts(&local, &[&format!("a: add {HOSTILE} -5 min 0"), "b: get k"]).await;
    let first = commits(&local, &client, TwoPhase).await.to_string();
    browser.sees("#list", &[&overdraft, &first, HOSTILE]).await;
    page_with(&local, "tm2", "", &[&overdraft]).await;
    let taken = commits(&local, &client, TwoPhase).await.to_string();
    crashed(&mut local, "tm1").await;
    browser.sees("#lost", &["tm1 does not answer"]).await;
    browser.click("#lost", "tm2").await;
    browser.sees("#summary", &["tm1 is down", "No more", "rejected", "median", "takeover"]).await;
    browser.click("#filters", "taken over").await;
    browser.sees("#filters [aria-current]", &["taken over"]).await;
    browser.click("#list", &taken).await;
    browser.sees("#found", &["committed", "taken over by tm2", "decided commit"]).await;

    browser.open(&consoles[1]).await;
    browser.click("#list", &overdraft).await;
    browser.sees("#found", &[HOSTILE, "below the minimum of 0", "voted no"]).await;
    assert_eq!(browser.eval("document.getElementById('injected') === null").await, true);

    // From here on it is a phone in dark mode.
    let phone = json!({"width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": true});
    browser.call("Emulation.setDeviceMetricsOverride", phone).await;
    let dark = json!({"features": [{"name": "prefers-color-scheme", "value": "dark"}]});
    browser.call("Emulation.setEmulatedMedia", dark).await;
    let look =
        "[document.documentElement.scrollWidth, getComputedStyle(document.body).backgroundColor]";
    browser.open(&consoles[1]).await;
    local.stop("b").await.unwrap();
    local.start("b", &["--crash-at=participant.before-commit"]).unwrap();
    local.wait_connected().await.unwrap();
    let stuck = commits(&local, &client, TwoPhase).await.to_string();
    crashed(&mut local, "b").await;
    browser.sees("#stuck", &[&stuck, "Start b"]).await;
    assert_eq!(browser.eval(look).await, json!([360, "rgb(20, 23, 28)"]));
    browser.click("#stuck", &stuck).await;
    browser.sees("#found", &["awaiting b", "assent participant --node b"]).await;
    assert_eq!(browser.eval(look).await, json!([360, "rgb(20, 23, 28)"]));
    local.start_rest().await.unwrap();
    browser.sees("#found", &["committed, and settled"]).await;

    assert!(browser.requests.len() > 8);
    for request in &browser.requests {
        assert!(consoles.iter().any(|console| request.starts_with(console)), "{request}");
    }
    browser.close().await;
}
