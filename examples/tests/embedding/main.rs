//! Participants that run inside a program, against TMs that speak gRPC on loopback.

mod databases;
mod guide;
mod header;
mod interactive;
mod own_resource;
mod services;

use anyhow::{Result, bail, ensure};
use assent_client::{Cause, Client, Committed, Error, Options, Protocol, Transaction};
use assent_harness::{LocalCluster, Shape, eventually};
use assent_participant::{Participant, Resource, Store};
use assent_runtime::{Running, Starting};

const PROTOCOLS: [Protocol; 2] = [Protocol::TwoPhase, Protocol::ThreePhase];

/// A coordinator in this process, and a cluster file that lists the participants `a` and `b`.
struct Site {
    client: Client,
    tm: Running,
    local: LocalCluster,
}

impl Site {
    async fn new() -> Result<Site> {
        let shape = ["suspect", "connect", "apply", "transaction"]
            .iter()
            .fold(Shape::new(0, 2), |shape, key| shape.with(&format!("timeouts.{key}"), "40s"))
            .with("timeouts.max_transaction", "10m")
            .with("timeouts.retry", "100ms")
            .with("timeouts.scan", "200ms");
        // It only writes the file and checks the histories, and starts no process.
        let local = LocalCluster::new("assent", shape)?;
        let history = Some(local.dir().join("tm1.jsonl"));
        let options = assent_runtime::Options { history, ..Default::default() };
        let role = assent_core::Role::Coordinator;
        let tm = Starting::new(local.cluster(), "tm1".parse()?, role, options).await?;
        Ok(Site { client: local.client(), tm: tm.start(None).await?, local })
    }

    async fn with_stores() -> Result<(Site, Participant<Store>, Participant<Store>)> {
        let site = Site::new().await?;
        let (a, b) = tokio::try_join!(site.embed("a", ()), site.embed("b", ()))?;
        Ok((site, a, b))
    }

    async fn embed<R: Resource>(&self, name: &str, config: R::Config) -> Result<Participant<R>> {
        let mut options = assent_participant::Options::default();
        options.history = Some(self.local.dir().join(format!("{name}.jsonl")));
        Ok(Participant::start_with(self.local.cluster(), name, config, options).await?)
    }

    /// A transaction that outlasts any wait of a test, so that its timeout hides no fault.
    async fn begin(&self, protocol: Protocol) -> Result<Transaction> {
        let timeout = std::time::Duration::from_secs(300);
        Ok(self.client.begin_with(Options::new().protocol(protocol).timeout(timeout)).await?)
    }

    /// Reads a key in a transaction, which shows too that nothing has it locked.
    async fn get(&self, participant: &str, key: &str) -> Result<Option<String>> {
        eventually("the key to be free", async || {
            let mut tx = self.client.begin().await?;
            tx.add(participant, "get", [key]);
            let outputs = tx.commit().await?.outputs;
            Ok(outputs[0].value().map(|value| String::from_utf8_lossy(value).into_owned()))
        })
        .await
    }

    /// Waits for every transaction to settle, and checks the histories.
    async fn finish(self) -> Result<()> {
        eventually("the transactions to settle", async || {
            let unsettled = self.local.unsettled("tm1").await?;
            ensure!(unsettled.is_empty(), "{unsettled:?}");
            Ok(())
        })
        .await?;
        let report = self.local.check(false)?;
        ensure!(report.passed(), "{report}");
        Ok(())
    }
}

fn cause(outcome: Result<Committed, Error>) -> Result<Cause> {
    match outcome {
        Err(Error::Aborted { cause: Some(cause), .. }) => Ok(cause),
        other => bail!("expected an abort with its cause: {other:?}"),
    }
}
