//! `assent demo`: shows commits, aborts and takeovers on a temporary cluster. The nodes are real
//! processes, and each step is checked against what they did.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use assent_client::{Client, Options, Protocol, State, TxId};
use assent_harness::{LocalCluster, Shape, eventually};
use assent_runtime::crash::EXIT_STATUS;
use assent_runtime::history::History;

use crate::output::{Exit, Output, interruptible, note};
use crate::tx::TxResult;
use crate::work::Work;

/// Each participant, and the key of the account that it holds.
const ACCOUNTS: [(&str, &str); 3] = [("a", "alice"), ("b", "bob"), ("c", "carol")];

/// How long the demo waits in order to show that 2PC participants stay prepared without a TM.
const WATCH: Duration = Duration::from_secs(1);

struct Demo {
    local: LocalCluster,
    client: Client,
    history: History,
    out: Output,
}

pub async fn run(out: Output) -> Result<Exit> {
    let exit = interruptible(async {
        let shape = Shape { name: "demo".into(), ..Shape::new(1, 3) };
        let local = LocalCluster::launch(std::env::current_exe()?, shape).await?;
        let mut demo =
            Demo { client: local.client(), history: local.history("client")?, local, out };
        Ok(demo.run_steps().await.unwrap_or_else(|error| {
            note(format!("error: the demo went wrong: {error:#}"));
            note("Run it again. If it fails on an idle machine, report this output as a bug.");
            Exit::Failure
        }))
    });
    let exit = exit.await?;
    out.line("\nEvery process is stopped, and the data is removed.");
    Ok(exit)
}

/// The work of a transaction in which alice pays `amount` each to bob and carol.
fn transfer(amount: i64) -> [String; 3] {
    [
        format!("a: add alice -{} min 0", 2 * amount),
        format!("b: add bob {amount}"),
        format!("c: add carol {amount}"),
    ]
}

impl Demo {
    fn say(&self, text: impl std::fmt::Display) {
        self.out.line(format!("   {text}"));
    }

    async fn run_steps(&mut self) -> Result<Exit> {
        let pids = self
            .local
            .names()
            .into_iter()
            .filter_map(|n| Some(format!("{n} {}", self.local.pid(&n)?)));
        self.out
            .line("Started the coordinator tm1, the backup tm2 and the participants a, b and c.");
        self.say(format!("process ids: {}", pids.collect::<Vec<_>>().join(", ")));

        self.out.line("\n1. A transfer commits everywhere.");
        self.transact(&["a: put alice 100".into()], State::Committed).await?;
        self.transact(&transfer(10), State::Committed).await?;
        self.check_balances([80, 10, 10]).await?;

        self.out.line("\n2. An overdraft aborts everywhere.");
        self.transact(&transfer(500), State::Aborted).await?;
        self.check_balances([80, 10, 10]).await?;

        self.out.line("\n3. The coordinator dies in mid-commit, and the backup finishes.");
        self.set_crash_point("coordinator.after-first-outcome").await?;
        let id = self.transact(&transfer(5), State::Committed).await?;
        self.wait_for_crash().await?;
        self.who_took_over(id).await?;
        self.check_balances([70, 15, 15]).await?;

        self.out.line("\n4. With every TM dead, 2PC waits.");
        let id = self.lose_every_tm(Protocol::TwoPhase).await?;
        tokio::time::sleep(WATCH).await;
        for (name, _) in ACCOUNTS {
            let held = (id.to_string(), "prepared".to_owned());
            ensure!(self.local.unsettled(name).await?.contains(&held), "{name} is not prepared");
        }
        self.say(format!("after {WATCH:?}, a, b and c are still prepared; starting tm2 again"));
        self.local.start("tm2", &[])?;
        self.who_took_over(id).await?;
        self.check_balances([60, 20, 20]).await?;

        self.out.line("\n5. With every TM dead, 3PC finishes.");
        let id = self.lose_every_tm(Protocol::ThreePhase).await?;
        self.who_took_over(id).await?;
        self.check_balances([50, 25, 25]).await?;

        self.out.line("\n6. The TMs rejoin, and the recorded history is checked.");
        self.local.start_rest().await?;
        self.local.wait_settled().await?;
        let report = self.local.check(true)?;
        self.out.value(&report);
        report.to_string().lines().filter(|line| !line.is_empty()).for_each(|line| self.say(line));
        Ok(if report.passed() { Exit::Success } else { Exit::Failure })
    }

    async fn begin(
        &self,
        protocol: Protocol,
        work: &[String],
    ) -> Result<assent_client::Transaction> {
        let flag = if protocol == Protocol::TwoPhase {
            String::new()
        } else {
            format!("--protocol {protocol} ")
        };
        self.say(format!("$ assent tx {flag}'{}'", work.join("' '")));
        let mut tx = self.client.begin_with(Options::new().protocol(protocol)).await?;
        for work in work {
            crate::tx::add(&mut tx, &work.parse::<Work>().map_err(anyhow::Error::msg)?);
        }
        Ok(tx)
    }

    async fn transact(&mut self, work: &[String], expected: State) -> Result<TxId> {
        let result =
            TxResult::from_commit(self.begin(Protocol::TwoPhase, work).await?.commit().await)?;
        self.history.told(result.id, result.state);
        self.history.flush()?;
        self.say(result.summary());
        ensure!(result.state == expected, "it should have been {expected}");
        Ok(result.id)
    }

    async fn check_balances(&self, expected: [i64; 3]) -> Result<()> {
        let (mut shown, mut found) = (Vec::new(), Vec::new());
        for (participant, key) in ACCOUNTS {
            let value =
                self.client.get(participant, key).await?.context("an account is missing")?;
            found.push(String::from_utf8(value)?.parse::<i64>()?);
            shown.push(format!("{key} = {} on {participant}", found[found.len() - 1]));
        }
        self.say(shown.join(", "));
        ensure!(found == expected, "the balances should have been {expected:?}");
        Ok(())
    }

    /// Restarts the coordinator with a crash point. It first waits until every node is up and
    /// nothing is unsettled, so that only the next transaction can reach the point.
    async fn set_crash_point(&mut self, point: &str) -> Result<()> {
        self.local.start_rest().await?;
        self.local.wait_settled().await?;
        self.local.stop("tm1").await?;
        self.local.start("tm1", &["--crash-at", point])?;
        self.local.wait_connected().await?;
        self.client = self.local.client();
        self.say(format!("restarted tm1 with --crash-at {point}"));
        Ok(())
    }

    async fn wait_for_crash(&mut self) -> Result<()> {
        let status = self.local.wait_exit("tm1").await?;
        ensure!(status.code() == Some(EXIT_STATUS), "tm1 did not reach its crash point: {status}");
        self.say("tm1 has crashed");
        Ok(())
    }

    /// Kills the backup TM, and starts a transaction in which the coordinator crashes after the
    /// outcome is decided and before anyone is told.
    async fn lose_every_tm(&mut self, protocol: Protocol) -> Result<TxId> {
        self.set_crash_point("coordinator.after-decision").await?;
        self.local.kill("tm2")?;
        self.say("killed tm2");
        let tx = self.begin(protocol, &transfer(5)).await?;
        let id = tx.id();
        let commit = tokio::spawn(tx.commit());
        self.wait_for_crash().await?;
        commit.abort(); // No TM is left to answer it.
        Ok(id)
    }

    /// Waits for a takeover to appear in the histories, and prints which node ran it.
    async fn who_took_over(&self, id: TxId) -> Result<()> {
        let takeover = eventually("a takeover", async || {
            let mut lines = String::new();
            for file in self.local.histories()? {
                lines += &std::fs::read_to_string(file)?;
            }
            let events = lines.lines().filter_map(|line| serde_json::from_str(line).ok());
            events
                .filter(|event: &serde_json::Value| {
                    event["tx"] == id.to_string() && event["takeover"] == true
                })
                .min_by_key(|event| event["time_us"].as_u64())
                .context("none is recorded")
        });
        let takeover = takeover.await?;
        let word = |key: &str| takeover[key].as_str().unwrap_or_default();
        self.say(format!("{} took the transaction over: {}", word("node"), word("outcome")));
        Ok(())
    }
}
