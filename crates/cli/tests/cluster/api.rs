//! Transactions as HTTP and JSON. Every answer in these tests is held against the node's own OpenAPI description.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use assent_harness::LocalCluster;
use serde_json::{Value, json};

use crate::http::{fetch, send};
use crate::security::{key, secured};
use crate::support::*;

const JSON: &str = "content-type: application/json\r\n";
const BEGIN: &str = "/v1/transactions";

/// A client of one TM.
pub struct Api<'a> {
    local: &'a LocalCluster,
    tm: &'a str,
    tls: bool,
    description: Value,
}

/// Forbids the fields that a schema does not list, so that an answer can have none that is not described.
fn close(schema: &mut Value) {
    match schema {
        Value::Object(fields) => {
            fields.values_mut().for_each(close);
            if fields.get("type") == Some(&json!("object")) && fields.contains_key("properties") {
                fields.insert("additionalProperties".into(), false.into());
            }
        }
        Value::Array(items) => items.iter_mut().for_each(close),
        _ => {}
    }
}

impl<'a> Api<'a> {
    pub fn of(local: &'a LocalCluster, tm: &'a str) -> Api<'a> {
        let tls = local.cluster().settings().security.ca_file.is_some();
        let (status, response) = fetch(local, tm, tls, "/v1/openapi.json", "");
        assert_eq!(status, 200, "{response}");
        let mut description =
            serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap();
        close(&mut description);
        Api { local, tm, tls, description }
    }

    /// Checks a value against the schema in a part of the description.
    fn check(&self, part: &Value, content_type: &str, value: &Value) {
        let part = match part["$ref"].as_str() {
            Some(pointer) => self.description.pointer(&pointer[1..]).unwrap(),
            None => part,
        };
        let mut schema = part["content"][content_type]["schema"].clone();
        assert!(schema.is_object(), "{value} as {content_type} is not described in {part}");
        schema["components"] = self.description["components"].clone();
        let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
        compiler.add_resource("urn:schema", schema).unwrap();
        let schema = compiler.compile("urn:schema", &mut schemas).unwrap();
        schemas.validate(value, schema).unwrap_or_else(|error| panic!("{value}: {error:#}"));
    }

    /// Makes a request, and returns the status and the body of its answer.
    pub fn call(&self, method: &str, path: &str, headers: &str, body: &[u8]) -> (u16, Value) {
        let (status, response) = send(self.local, self.tm, self.tls, method, path, headers, body);
        let (head, text) = response.split_once("\r\n\r\n").unwrap();
        assert!(!head.contains("access-control"), "{head}");
        let content_type =
            head.lines().find_map(|line| line.strip_prefix("content-type: ")).unwrap();
        let answer: Value = serde_json::from_str(text).unwrap_or_else(|_| panic!("{response}"));
        let mut parts: Vec<&str> = path.split('?').next().unwrap().split('/').collect();
        parts.iter_mut().skip(3).take(1).for_each(|id| *id = "{id}");
        let operation = &self.description["paths"][parts.join("/")][method.to_lowercase()];
        if operation.is_null() {
            assert!([403, 404, 405].contains(&status), "{response}");
            self.check(
                &self.description["components"]["responses"]["Invalid"],
                content_type,
                &answer,
            );
            return (status, answer);
        }
        self.check(&operation["responses"][status.to_string()], content_type, &answer);
        match serde_json::from_slice(body) {
            Ok(body) if status == 200 => {
                self.check(&operation["requestBody"], "application/json", &body)
            }
            _ => assert!(status == 200 || answer["status"] == status, "{answer}"),
        }
        (status, answer)
    }

    /// Posts JSON that must succeed.
    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Value {
        let (status, answer) = self.call("POST", path, JSON, body.to_string().as_bytes());
        assert_eq!(status, 200, "{answer}");
        answer
    }

    /// Begins a transaction, and returns its path.
    fn begin(&self, body: Value) -> String {
        format!("{BEGIN}/{}", self.post(BEGIN, body)["id"].as_str().unwrap())
    }

    fn outcome(&self, tx: &str) -> Value {
        self.call("GET", tx, "", b"").1["outcome"].clone()
    }

    /// Checks that posting `body` gets this status, and a detail with these words.
    #[track_caller]
    pub fn refuses(&self, path: &str, headers: &str, body: &str, status: u16, words: &str) {
        let answer = self.call("POST", path, headers, body.as_bytes());
        let says = answer.1["detail"].as_str().is_some_and(|detail| detail.contains(words));
        assert!(answer.0 == status && says, "{body:.200}: {answer:?}");
    }
}

fn add(participant: &str, amount: &str) -> Value {
    json!({"participant": participant, "command": "add", "args": ["n", amount, "min", "0"]})
}

#[tokio::test]
async fn every_status_is_a_200_with_the_object_of_the_command_line() {
    let mut local = launch(shape(1, 2)).await;
    // The backup passes each request on.
    let api = Api::of(&local, "tm2");
    let work = json!({"work": [add("a", "5"), add("b", "7")]});
    for protocol in ["2pc", "3pc"] {
        let tx = api.begin(json!({"protocol": protocol, "timeout_ms": 60_000, "join": null}));
        assert!(tx.contains(protocol) && api.outcome(&tx) == "pending");
        let answer = api.post(&format!("{tx}/commit"), work.clone());
        assert_eq!(answer["outcome"], "committed");
        assert_eq!(answer["results"][0][0][0], if protocol == "2pc" { "5" } else { "10" });
        assert_eq!(api.post(&format!("{tx}/commit"), work.clone())["outcome"], "committed");
        assert_eq!(api.post(&format!("{tx}/abort"), json!({}))["outcome"], "committed");
        api.refuses(&format!("{tx}/branches"), JSON, r#"{"participant": "a"}"#, 409, "not open");
    }
    assert_eq!(value(&local.client(), "b", "n").await.as_deref(), Some("14"));

    let tx = api.begin(json!({}));
    let answer = api.post(&format!("{tx}/commit"), json!({"work": [add("a", "-99")]}));
    assert_eq!([&answer["outcome"], &answer["by"], &answer["kind"]], ["aborted", "a", "rejected"]);
    let printed = assent(&local, &["--json", "status", answer["id"].as_str().unwrap()]).await;
    assert_eq!(api.call("GET", &format!("{tx}?wait_ms=50"), "", b"").1, printed.json(1));

    let tx = api.begin(json!({}));
    let answer = api.post(&format!("{tx}/abort"), json!({"reason": "out of <tea>"}));
    assert_eq!(answer["reason"], "tm1: the client asked to abort: out of <tea>");

    let mut binary = local.client().begin().await.unwrap();
    binary.add("a", "put", [&b"bytes"[..], b"\xff\\"]);
    binary.commit().await.unwrap();
    let get = json!({"work": [{"participant": "a", "command": "get", "args": ["bytes"]}]});
    let answer = api.post(&format!("{}/commit", api.begin(json!({}))), get);
    assert_eq!(
        (&answer["results"], &answer["escaped"]),
        (&json!([[["\\xff\\x5c"]]]), &json!([[0, 0, 0]]))
    );

    // With no majority of the witnesses, nobody can know.
    let tx = api.begin(json!({}));
    local.kill("tm1").unwrap();
    local.kill("a").unwrap();
    let api = Api::of(&local, "tm2");
    assert_eq!(api.call("GET", &format!("{tx}?wait_ms=1"), "", b"").1["outcome"], "unknown");
    api.refuses(&format!("{tx}/branches"), JSON, r#"{"participant": "b"}"#, 503, "does not answer");
}

#[tokio::test]
async fn a_bad_request_gets_its_cause_and_starts_nothing() {
    let mut local =
        launch(shape(0, 1).with("limits.work_bytes", "4096").with("limits.open", "2")).await;
    let api = Api::of(&local, "tm1");
    for (body, words) in [
        ("{", "EOF"),
        ("[]", "a JSON object"),
        ("{} {}", "trailing"),
        (r#"{"joins": ["a"]}"#, "unknown field `joins`"),
        (r#"{"join": "a"}"#, "expected a sequence"),
        (r#"{"join": ["a b"]}"#, "not a valid name"),
        (r#"{"join": ["z"]}"#, "there is no participant z; this cluster has: a"),
        (r#"{"join": ["a"]}"#, "a cannot be joined"),
        (r#"{"protocol": "4pc"}"#, "3pc"),
        (r#"{"timeout_ms": -1}"#, "expected u64"),
        (r#"{"timeout_ms": 18446744073709551615}"#, "timeouts.max_transaction"),
    ] {
        api.refuses(BEGIN, JSON, body, 400, words);
    }
    // `curl -d ''` sends a form's content type.
    let (spare, form) =
        (api.begin(json!({})), "content-type: application/x-www-form-urlencoded\r\n");
    assert_eq!(api.call("POST", &format!("{spare}/abort"), form, b"").1["outcome"], "aborted");
    // None of those has left an id open.
    let (tx, other) = (api.begin(json!({})), api.begin(json!({})));
    api.refuses(BEGIN, JSON, "", 429, "limits.open");

    let (commit, branches) = (format!("{tx}/commit"), format!("{tx}/branches"));
    let strings = json!({"work": [{"participant": "a", "command": "put", "args": vec![""; 3000]}]});
    for (path, body, status, words) in [
        (&commit, r#"{"works": []}"#.to_owned(), 400, "unknown field `works`"),
        (&commit, r#"{"work": [], "work": []}"#.into(), 400, "duplicate field"),
        (
            &commit,
            r#"{"work": [{"participant": "a", "command": "add", "args": [1]}]}"#.into(),
            400,
            "a string",
        ),
        (&commit, strings.to_string(), 413, "limits.work_bytes"),
        (&branches, "".into(), 400, "missing field `participant`"),
        (
            &branches,
            json!({"participant": "a", "key": "k".repeat(129)}).to_string(),
            400,
            "128 bytes",
        ),
        (&format!("{BEGIN}/7/commit"), "".into(), 400, "id"),
        (&format!("{tx}/rollback"), "".into(), 404, "openapi.json"),
        (&tx, "".into(), 405, "Allow"),
    ] {
        api.refuses(path, JSON, &body, status, words);
    }
    let huge = format!("{JSON}content-length: 1000000000\r\n");
    assert_eq!(api.call("POST", &commit, &huge, b"").0, 413);
    assert_eq!(api.call("POST", &commit, JSON, b"{\"work\": [{\"participant\": \"\xff").0, 400);
    api.refuses(&commit, "", "{}", 415, "Content-Type");
    api.refuses(&commit, "content-type: application/grpc\r\n", "{}", 415, "Content-Type");
    assert_eq!(api.call("GET", &format!("{tx}?wait=1"), "", b"").0, 400);
    assert_eq!(api.outcome(&tx), "pending");
    let windows = format!("\u{feff}{}\r\n", json!({"work": [add("a", "1")]}));
    let utf8 = "Content-Type: Application/JSON; charset=UTF-8\r\n";
    assert_eq!(api.call("POST", &commit, utf8, windows.as_bytes()).1["outcome"], "committed");

    let work = json!({"work": [add("a", "1"), add("z", "1")]}).to_string();
    api.refuses(&format!("{other}/commit"), JSON, &work, 400, "there is no participant z");
    assert_eq!(api.call("POST", &format!("{other}/commit"), "", b"").1["outcome"], "aborted");
    Api::of(&local, "a").refuses(BEGIN, JSON, "{}", 400, "send transactions to a TM");
    assert_eq!(value(&local.client(), "a", "n").await.as_deref(), Some("1"));
    checks_clean(&mut local).await;
}

#[tokio::test]
async fn it_needs_a_client_s_credential_and_no_page_can_use_one() {
    let local = secured(0).await;
    let api = Api::of(&local, "tm1");
    let bearer = |file| format!("authorization: Bearer {}\r\n", key(&local, file).trim());
    let (client, monitor) = (bearer("app.client.token"), bearer("eye.monitor.token"));
    api.refuses(BEGIN, JSON, "{}", 401, "a certificate or a token");
    api.refuses(BEGIN, &format!("{JSON}{monitor}"), "{}", 403, "may not do this");
    let allowed = format!("{JSON}{client}");
    api.refuses(
        BEGIN,
        &format!("{allowed}assent-cluster: other\r\n"),
        "{}",
        400,
        "another cluster",
    );
    let (status, plain) = send(&local, "tm1", false, "POST", BEGIN, &allowed, b"{}");
    assert!(status == 403 && plain.contains("only TLS"), "{plain}");

    let tx =
        format!("{BEGIN}/{}", api.call("POST", BEGIN, &allowed, b"{}").1["id"].as_str().unwrap());
    // What a form or a script of another site can send without asking first.
    for kind in ["text/plain", "application/x-www-form-urlencoded", "text/plain; application/json"]
    {
        api.refuses(BEGIN, &format!("{client}content-type: {kind}\r\n"), "{}", 415, "Content-Type");
    }
    api.refuses(BEGIN, &client, "", 415, "Content-Type");
    // What a site can send once its own name leads to the node.
    for page in ["origin: https://node\r\n", "origin: null\r\n", "sec-fetch-site: same-origin\r\n"]
    {
        api.refuses(BEGIN, &format!("{allowed}{page}"), "{}", 403, "browser");
        api.refuses(&format!("{tx}/commit"), &format!("{client}{page}"), "", 403, "browser");
        assert_eq!(api.call("GET", &tx, &format!("{client}{page}"), b"").0, 403);
        assert_eq!(api.call("OPTIONS", BEGIN, page, b"").0, 403);
        let grpc = format!("{client}{page}content-type: application/grpc\r\n");
        let begin = "/assent.v1.Transactions/Begin";
        let (_, response) = send(&local, "tm1", true, "POST", begin, &grpc, &[0; 5]);
        assert!(response.contains("grpc-status: 7"), "{response}");
    }
    let typed = format!("{client}sec-fetch-site: none\r\n");
    assert_eq!(api.call("GET", &tx, &typed, b"").1["outcome"], "pending");
}

#[tokio::test]
async fn one_connection_serves_many_requests() {
    let local = launch(shape(0, 1)).await;
    let mut stream = BufReader::new(TcpStream::connect(address(&local, "tm1")).unwrap());
    for _ in 0..3 {
        let request =
            format!("POST {BEGIN} HTTP/1.1\r\nhost: node\r\n{JSON}content-length: 2\r\n\r\n{{}}");
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        let lines = stream.by_ref().lines().map(Result::unwrap);
        let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        assert!(
            head[0].contains("200") && head.contains(&"keep-alive: timeout=60".into()),
            "{head:?}"
        );
        assert!(stream.by_ref().lines().next().unwrap().unwrap().contains("2pc-"));
    }
}
