//! Drives a headless Chromium through its DevTools pipe.

use std::path::Path;
use std::process::Stdio;

use anyhow::ensure;
use assent_harness::eventually;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdout};

use crate::support::*;

/// A browser with one tab, which can reach only this machine.
pub struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    session: Value,
    calls: u64,
    /// The address of every request that the tab has made.
    pub requests: Vec<String>,
}

impl Browser {
    pub async fn start(dir: &Path) -> Browser {
        let mut command = program("bash", dir);
        command.args(["-c", r#"exec chromium "$@" 3<&0 4>&1 >chromium.log 2>&1"#, "chromium"]);
        command.args(["--headless", "--no-sandbox", "--disable-gpu", "--user-data-dir=profile"]);
        command.args(["--disable-background-networking", "--disable-component-update"]);
        command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        command.args([
            "--no-proxy-server",
            "--ignore-certificate-errors",
            "--remote-debugging-pipe",
        ]);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut browser =
            Browser { process, answers, session: Value::Null, calls: 0, requests: Vec::new() };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"})).await;
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        browser.session = browser.call("Target.attachToTarget", attach).await["sessionId"].take();
        browser.call("Network.enable", json!({})).await;
        browser
    }

    /// The result is null if the call fails, as one may while a page is loading.
    pub async fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if !self.session.is_null() {
            call["sessionId"] = self.session.clone();
        }
        let input = self.process.stdin.as_mut().unwrap();
        input.write_all(format!("{call}\0").as_bytes()).await.unwrap();
        loop {
            let mut text = Vec::new();
            let read = tokio::time::timeout(LONG, self.answers.read_until(0, &mut text)).await;
            assert_eq!(text.pop(), Some(0), "chromium does not answer {method}: {read:?}");
            let mut answer: Value = serde_json::from_slice(&text).unwrap();
            if answer["method"] == "Network.requestWillBeSent" {
                self.requests.push(answer["params"]["request"]["url"].as_str().unwrap().into());
            } else if answer["id"] == self.calls {
                return answer["result"].take();
            }
        }
    }

    pub async fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({"url": url})).await;
    }

    pub async fn eval(&mut self, script: &str) -> Value {
        let params = json!({"expression": script, "returnByValue": true});
        self.call("Runtime.evaluate", params).await["result"]["value"].take()
    }

    /// Waits until the element shows all these texts to a reader.
    pub async fn sees(&mut self, selector: &str, texts: &[&str]) {
        let script = format!(
            "{{ const e = document.querySelector({selector:?}); e?.checkVisibility() && e.innerText }}"
        );
        let what = format!("{selector} to show {texts:?}");
        let seen = eventually(&what, async || {
            let shown = self.eval(&script).await;
            let has = |text: &&str| shown.as_str().is_some_and(|shown| shown.contains(text));
            ensure!(texts.iter().all(has), "it shows {shown}");
            Ok(())
        });
        seen.await.unwrap();
    }

    /// Follows the first link in the element that has this text.
    pub async fn click(&mut self, selector: &str, text: &str) {
        self.sees(selector, &[text]).await;
        let links = format!("[...document.querySelectorAll('{selector} a')]");
        let script = format!("{links}.find(a => a.innerText.includes({text:?})).click(); true");
        assert_eq!(self.eval(&script).await, true, "{selector} has no link {text:?}");
    }

    /// Ends the browser and its helpers, so that none of them outlives the test's folder.
    pub async fn close(mut self) {
        drop(self.process.stdin.take());
        tokio::time::timeout(LONG, self.process.wait()).await.unwrap().unwrap();
    }
}
