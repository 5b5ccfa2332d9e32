//! Injects faults, undoes them, and counts those that took effect.

mod assess;
mod grey;
mod slips;

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::Result;
use assent_client::Cluster;
use assent_core::Point;
use assent_runtime::crash::EXIT_STATUS;
use assent_runtime::history::History;
use tokio::time::sleep;

use super::databases::SERVER;
use super::load::Load;
use super::summary::Counts;
use super::{CLIENTS, Check, Cut, Failover, Fault, Life, Options, Problem, Stage, Step, Transfers};

const POLL: Duration = Duration::from_millis(50);

/// What a [`Nemesis`] did and saw during a run.
pub(super) struct Tally {
    /// The faults that took effect, by kind.
    pub(super) faults: Counts,
    /// The crash points that were reached.
    pub(super) crash_points: Counts,
    /// Each time that a node exited by itself, or the healed cluster did not commit again.
    pub(super) problems: Vec<Problem>,
}

/// Injects faults into a stage while the load runs.
pub struct Nemesis<'a> {
    stage: &'a mut dyn Stage,
    load: &'a Load<'a>,
    options: &'a Options,
    history: History,
    down: BTreeSet<String>,
    /// Nodes that are down, and will never be started again.
    gone: BTreeSet<String>,
    frozen: BTreeSet<String>,
    /// The node that is being ended, or the database server that is failing over.
    struck: Option<String>,
    /// The nodes whose disks are slow or hung, each with a description of that fault.
    disks: BTreeMap<String, String>,
    /// A description of each fault of the network.
    network: Vec<String>,
    /// The ends that those faults were aimed at.
    targets: BTreeSet<String>,
    /// The pairs of ends that those faults keep apart.
    severed: BTreeSet<(String, String)>,
    /// Database servers that have used up their standbys.
    failed_over: BTreeSet<String>,
    armed: BTreeMap<String, Point>,
    /// Whether a node's files have changed since the cluster last settled.
    changing: bool,
    /// Whether the cluster has got stuck, so that more faults would show nothing.
    halted: bool,
    faults: Counts,
    crash_points: Counts,
    problems: Vec<Problem>,
}

impl<'a> Nemesis<'a> {
    pub(super) fn new(
        stage: &'a mut dyn Stage,
        load: &'a Load<'a>,
        options: &'a Options,
    ) -> Result<Self> {
        let nemesis = Nemesis {
            history: History::open(&stage.dir().join("faults.jsonl"), "faults")?,
            stage,
            load,
            options,
            down: BTreeSet::new(),
            gone: BTreeSet::new(),
            frozen: BTreeSet::new(),
            struck: None,
            disks: BTreeMap::new(),
            network: Vec::new(),
            targets: BTreeSet::new(),
            severed: BTreeSet::new(),
            failed_over: BTreeSet::new(),
            armed: BTreeMap::new(),
            changing: false,
            halted: false,
            faults: Counts::new(),
            crash_points: Counts::new(),
            problems: Vec::new(),
        };
        nemesis.assess();
        Ok(nemesis)
    }

    pub(super) fn cluster(&self) -> &Cluster {
        self.stage.cluster()
    }

    pub(super) fn gone(&self) -> &BTreeSet<String> {
        &self.gone
    }

    /// What the clients have heard so far.
    pub fn transfers(&self) -> Transfers {
        self.load.transfers()
    }

    pub(super) fn say(&self, text: &str) {
        let seconds = self.load.elapsed().as_secs_f64();
        let committed = self.load.committed();
        (self.options.progress)(&format!("{seconds:7.1}s {committed:7} committed  {text}"));
    }

    fn record(&self, node: &str, event: &str, detail: &str) -> Result<()> {
        let mut history = self.history.for_node(node);
        history.fault(event, detail);
        Ok(history.flush()?)
    }

    /// Counts a fault that has taken effect.
    pub fn count(&mut self, kind: &str, target: &str) {
        *self.faults.entry(kind.to_owned()).or_default() += 1;
        self.say(&format!("{kind}: {target}"));
    }

    /// Notes the nodes that have exited. An exit is a problem, unless the node reached its crash
    /// point or is `ended`, which the caller has just stopped.
    async fn survey(&mut self, ended: Option<&str>) -> Result<()> {
        for (node, life) in self.stage.survey().await? {
            let Life::Exited(status) = life else { continue };
            if !self.down.insert(node.clone()) {
                continue;
            }
            self.frozen.remove(&node);
            match (self.armed.remove(&node), status) {
                (Some(point), Some(EXIT_STATUS)) => {
                    *self.crash_points.entry(point.to_string()).or_default() += 1;
                    self.count("crash", &format!("{node} at {point}"));
                }
                (_, None | Some(0)) if ended == Some(&node) => {}
                // A node that cannot close its log in time stops anyway, and says that it failed.
                (_, Some(1)) if ended == Some(&node) && self.disks.contains_key(&node) => {}
                _ => {
                    let how = status.map_or("a signal".into(), |code| format!("status {code}"));
                    let message = format!("{node} exited by itself, with {how}: see its log");
                    self.say(&message);
                    self.problems.push(Problem { check: Check::Alive, message });
                }
            }
        }
        self.struck = None;
        self.assess();
        Ok(())
    }

    /// Sends SIGTERM, and waits for the node to exit. It is a problem if the node has to be killed.
    async fn stop(&mut self, node: &str) -> Result<()> {
        self.strike(node);
        let limit = self.cluster().settings().timeouts.stop + self.options.patience / 3;
        match tokio::time::timeout(limit, self.stage.stop(node)).await {
            Ok(stopped) => stopped?,
            Err(_) => {
                let message =
                    format!("{node} did not exit within {limit:?} of SIGTERM: see its log");
                self.say(&message);
                self.problems.push(Problem { check: Check::Alive, message });
                self.stage.kill(node).await?;
            }
        }
        self.survey(Some(node)).await
    }

    async fn kill(&mut self, node: &str) -> Result<()> {
        self.strike(node);
        self.stage.kill(node).await?;
        self.record(node, "killed", "")?;
        let is_node = self.cluster().settings().expect_node(node).is_ok();
        let kind = match node {
            _ if is_node => "kill",
            _ if node.ends_with(SERVER) => "database-kill",
            _ => "etcd-leader-kill",
        };
        self.count(kind, node);
        self.survey(Some(node)).await
    }

    async fn start(&mut self, node: &str, crash_at: Option<&str>) -> Result<()> {
        self.stage.start(node, crash_at).await?;
        self.down.remove(node);
        self.assess();
        Ok(())
    }

    /// Injects a fault. It does nothing if the fault cannot apply, such as a freeze of a dead node.
    pub async fn inject(&mut self, fault: Fault) -> Result<()> {
        self.survey(None).await?;
        let runs = |node: &String| !self.down.contains(node) && !self.frozen.contains(node);
        match fault {
            Fault::Kill(node) if !self.down.contains(&node) => self.kill(&node).await?,
            Fault::KillEtcdLeader => {
                if let Some(leader) = self.stage.etcd_leader().await {
                    self.kill(&leader).await?;
                }
            }
            Fault::FailOver(server, how)
                if runs(&server) && !self.failed_over.contains(&server) =>
            {
                self.fail_over(server, how).await?;
            }
            Fault::Freeze(node) if runs(&node) => {
                self.stage.freeze(&node).await?;
                self.record(&node, "frozen", "")?;
                self.count("freeze", &node);
                self.frozen.insert(node);
            }
            Fault::Restart(node) if runs(&node) => {
                self.stop(&node).await?;
                self.start(&node, None).await?;
                self.count("restart", &node);
            }
            Fault::Arm(node, point, visit) if !self.gone.contains(&node) => {
                if !self.down.contains(&node) {
                    self.kill(&node).await?;
                }
                let crash_at = format!("{point}:{visit}");
                self.start(&node, Some(&crash_at)).await?;
                self.say(&format!("started {node} with --crash-at {crash_at}"));
                self.armed.insert(node, point);
            }
            Fault::Partition(side, cut) => self.partition(side, cut).await?,
            Fault::SlowDisk(node, delay) if runs(&node) => {
                self.delay_disk(node, Some(delay)).await?
            }
            Fault::HangDisk(node) if runs(&node) => self.delay_disk(node, None).await?,
            Fault::SlowLink(node, bytes_a_second) => self.slow_link(node, bytes_a_second).await?,
            Fault::Deafen(node, peers) => self.deafen(node, peers).await?,
            Fault::CutOff(node, peers, cut) => self.cut_off(node, peers, cut).await?,
            _ => {}
        }
        self.assess();
        Ok(())
    }

    async fn fail_over(&mut self, server: String, how: Failover) -> Result<()> {
        let kind = match how {
            Failover::Sudden => "failover",
            Failover::Lagging(_) => "lagging-failover",
            Failover::Planned => "switchover",
        };
        self.strike(&server);
        self.stage.fail_over(&server, how).await?;
        self.record(&server, "killed", kind)?;
        self.count(kind, &server);
        self.failed_over.insert(server);
        self.struck = None;
        Ok(())
    }

    async fn partition(&mut self, side: Vec<String>, cut: Cut) -> Result<()> {
        let kind = match cut {
            Cut::Reset => "reset-partition",
            Cut::Silent => "silent-partition",
            Cut::OneWay => "one-way-partition",
            Cut::HalfOpen => "half-open",
        };
        self.stage.cut(&side, cut).await?;
        // After a half-open cut, new connections work.
        if cut != Cut::HalfOpen {
            let whole = self.stage.keeps_sides_whole();
            let nodes = self.cluster().settings().nodes.iter().map(|node| node.name.to_string());
            let mut others: Vec<String> = nodes.chain([CLIENTS.to_owned()]).collect();
            others.retain(|end| !whole || !side.contains(end));
            for end in side.iter().filter(|end| whole || *end != CLIENTS) {
                self.severed.extend(others.iter().map(|other| (end.clone(), other.clone())));
            }
        }
        self.note_network("partitioned", kind, &side.join(", "), side)
    }

    /// Counts a fault of the network, and records it as `event` for each of `ends`.
    fn note_network(
        &mut self,
        event: &str,
        kind: &str,
        target: &str,
        ends: Vec<String>,
    ) -> Result<()> {
        self.count(kind, target);
        let text = format!("{kind}: {target}");
        for end in ends {
            self.record(&end, event, &text)?;
            self.targets.insert(end);
        }
        self.network.push(text);
        Ok(())
    }

    /// Kills a node that healing will not bring back.
    pub async fn kill_for_good(&mut self, node: &str) -> Result<()> {
        self.gone.insert(node.to_owned());
        self.inject(Fault::Kill(node.to_owned())).await
    }

    /// Ends every fault. Nodes that have yet to reach their crash points stay armed.
    pub async fn heal(&mut self) -> Result<()> {
        self.survey(None).await?;
        let down: Vec<String> = self.down.difference(&self.gone).cloned().collect();
        let others = [&self.frozen, &self.targets, &self.failed_over];
        if down.is_empty() && self.disks.is_empty() && others.iter().all(|nodes| nodes.is_empty()) {
            return Ok(());
        }
        for node in std::mem::take(&mut self.frozen) {
            self.stage.thaw(&node).await?;
            self.record(&node, "thawed", "")?;
        }
        self.stage.reconnect().await?;
        self.load.carry(None);
        self.network.clear();
        self.severed.clear();
        for node in std::mem::take(&mut self.disks).into_keys() {
            self.stage.delay_disk(&node, Duration::ZERO).await?;
            self.targets.insert(node);
        }
        for node in std::mem::take(&mut self.targets) {
            self.record(&node, "healed", "")?;
        }
        self.assess();
        for node in down {
            self.start(&node, None).await?;
        }
        for server in &self.failed_over {
            self.stage.renew_standby(server).await?;
        }
        self.failed_over.clear();
        self.assess();
        self.say("healed");
        Ok(())
    }

    /// Heals, and waits for more commits than were already on their way. Returns whether they came.
    pub async fn recover(&mut self) -> Result<bool> {
        self.heal().await?;
        let deadline = Instant::now() + self.options.patience;
        let goal = self.load.committed() + self.options.clients as u64;
        while self.load.committed() <= goal {
            if Instant::now() > deadline {
                let patience = self.options.patience;
                let message =
                    format!("the healed cluster did not commit again within {patience:?}");
                self.problems.push(Problem { check: Check::Alive, message });
                return Ok(false);
            }
            sleep(POLL).await;
            if !self.armed.is_empty() {
                self.heal().await?;
            }
        }
        Ok(true)
    }

    /// Lets the load run for `time`, or until `is_over`. It notices when a node reaches its crash
    /// point meanwhile, since the node is not healthy from then on.
    async fn wait(&mut self, time: Duration, is_over: impl Fn(&Self) -> bool) -> Result<()> {
        let began = Instant::now();
        while let Some(left) = time.checked_sub(began.elapsed()).filter(|_| !is_over(self)) {
            sleep(left.min(POLL)).await;
            if !self.armed.is_empty() {
                self.survey(None).await?;
            }
        }
        Ok(())
    }

    /// Takes one step.
    pub async fn step(&mut self, step: Step) -> Result<()> {
        match step {
            _ if self.halted => {}
            Step::Inject(fault) => self.inject(fault).await?,
            Step::Wait(time) => self.wait(time, |_| false).await?,
            Step::AwaitCrash(node, limit) => {
                self.wait(limit, |this| !this.armed.contains_key(&node)).await?;
            }
            Step::Heal => self.heal().await?,
            Step::Change(node, change) => {
                self.changing = true;
                self.change(&node, &change).await?;
            }
            Step::Drain(nodes) => self.drain(&nodes).await?,
            Step::Recover => self.expect_commits().await?,
            Step::Settle(needed) => {
                self.settle(needed.as_deref()).await?;
                self.changing = false;
                self.assess();
            }
        }
        Ok(())
    }

    /// Plays episodes for `duration`, or until `interrupted` is set. The cluster must recover
    /// before each. An episode that has changed a node's files is played to its end.
    pub async fn follow(
        &mut self,
        episodes: impl Iterator<Item = Vec<Step>>,
        duration: Duration,
        interrupted: &Cell<bool>,
    ) -> Result<()> {
        let deadline = Instant::now() + duration;
        let is_over =
            |this: &Self| !this.changing && (interrupted.get() || Instant::now() >= deadline);
        for episode in episodes {
            if self.halted || !self.recover().await? {
                break;
            }
            for step in episode {
                match step {
                    _ if is_over(self) => return Ok(()),
                    Step::Wait(time) if !self.halted => self.wait(time, is_over).await?,
                    step => self.step(step).await?,
                }
            }
        }
        Ok(())
    }

    /// Heals for the last time. It also restarts each node that still has a crash point, without
    /// it.
    pub(super) async fn finish(&mut self) -> Result<()> {
        self.survey(None).await?;
        while let Some(node) = self.armed.keys().next().cloned() {
            self.kill(&node).await?;
        }
        self.heal().await
    }

    /// Looks for exited nodes once more, and returns the run's tally.
    pub(super) async fn end(mut self) -> Result<Tally> {
        self.survey(None).await?;
        Ok(Tally { faults: self.faults, crash_points: self.crash_points, problems: self.problems })
    }
}
