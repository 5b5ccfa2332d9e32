//! Runs the benchmark's clients, and checks the participants' data against what they were told.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use assent_client::{CauseKind, Client, Cluster, Error, Options, State, Transaction, TxId};
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;
use tokio::task::JoinSet;

use super::http::{Caller, Work};
use super::join::Pool;
use super::{Figures, Plan, lock, postgres};
use crate::{DatabaseServer, scan_all};

/// How long a client asks about a transaction whose outcome is not yet known or applied.
const OUTCOME_TIMEOUT: Duration = Duration::from_secs(60);

/// The longest that a client pauses when the cluster pushes back.
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// How long a run with joined branches keeps to one kind of transfer. Short turns give both kinds the same share
/// of the machine's noise.
const TURN: Duration = Duration::from_millis(500);

/// The key that [`Plan::hot`] percent of the transactions use on every participant.
const HOT_KEY: usize = 0;

/// Each transaction takes from a random key on the first participant, and adds 1 to a random key
/// on each of the others.
#[derive(Clone)]
pub(super) struct Workload {
    pub(super) client: Client,
    cluster: Cluster,
    plan: Plan,
    participants: Vec<String>,
    prefix: String,
    /// The clients' own connections to each participant's database.
    pools: Arc<[Pool]>,
}

/// What the clients were told.
pub(super) struct Tally {
    /// For each participant and key, how many commits changed it.
    changes: Vec<Vec<u32>>,
    /// The latency of each commit in the measured time.
    latency_us: Histogram<u64>,
    /// How many of those commits used the hot key on every participant.
    hot_committed: u64,
    /// In a run with joined branches, the commits of named statements in the measured time.
    named_committed: u64,
    failed: BTreeMap<&'static str, u64>,
    /// The number of commits, including those before and after the measured time.
    pub(super) all_committed: u64,
}

impl Tally {
    pub(super) fn report(&self, plan: &Plan, figures: &mut Figures) {
        let ms = |quantile| self.latency_us.value_at_quantile(quantile) as f64 / 1000.0;
        figures.committed = self.latency_us.len();
        figures.hot_committed = (plan.hot > 0).then_some(self.hot_committed);
        let rate = |count: u64| (count as f64 / plan.duration.as_secs_f64() * 10.0).round() / 10.0;
        figures.tx_per_s = rate(figures.committed);
        figures.named_tx_per_s = plan.join.then(|| rate(self.named_committed));
        figures.p50_ms = ms(0.5);
        figures.p99_ms = ms(0.99);
        figures.max_ms = ms(1.0);
        figures.failed = self.failed.clone();
    }
}

impl Workload {
    pub(super) fn new(
        cluster: &Cluster,
        plan: &Plan,
        servers: &[DatabaseServer],
    ) -> Result<Workload> {
        let stores = cluster.settings().participants().filter(|node| match plan.postgres {
            true => node.has_database(),
            false => node.address.is_some() && !node.has_database(),
        });
        let participants: Vec<_> =
            stores.take(plan.participants).map(|n| n.name.to_string()).collect();
        ensure!(
            participants.len() == plan.participants,
            "the cluster has {} participants with the built-in store and an address: lower --participants",
            participants.len()
        );
        let prefix = match plan.postgres {
            true => String::new(),
            false => format!("bench/{:06x}/", fastrand::u32(..1 << 24)),
        };
        let pools = postgres::pools(plan, servers).into();
        Ok(Workload {
            client: Client::new(cluster),
            cluster: cluster.clone(),
            plan: plan.clone(),
            participants,
            prefix,
            pools,
        })
    }

    /// What a commit adds on the participant at `position`.
    fn amount(&self, position: usize) -> i64 {
        if position == 0 { -(self.participants.len() as i64 - 1).max(1) } else { 1 }
    }

    pub(super) async fn run(&self) -> Result<Tally> {
        let tally = Arc::new(Mutex::new(Tally {
            changes: vec![vec![0; self.plan.keys]; self.participants.len()],
            latency_us: Histogram::new(3)?,
            hot_committed: 0,
            named_committed: 0,
            failed: BTreeMap::new(),
            all_committed: 0,
        }));
        let start = Instant::now() + self.plan.warmup;
        let mut clients = JoinSet::new();
        for number in 0..self.plan.clients {
            let http = self
                .plan
                .http
                .then(|| Caller::new(&self.cluster, number).map(Box::new))
                .transpose()?;
            let workload = self.clone();
            let tally = tally.clone();
            clients.spawn(async move { workload.drive(start, http, &tally).await });
        }
        while let Some(ended) = clients.join_next().await {
            ended??;
        }
        let Some(tally) = Arc::into_inner(tally) else { bail!("a client is still running") };
        Ok(tally.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    async fn drive(
        &self,
        start: Instant,
        mut http: Option<Box<Caller>>,
        tally: &Mutex<Tally>,
    ) -> Result<()> {
        let measured = start..start + self.plan.duration * if self.plan.join { 2 } else { 1 };
        let mut keys = vec![0; self.participants.len()];
        let mut pause = Duration::ZERO;
        let mut began = Instant::now();
        while began < measured.end {
            if fastrand::u8(..100) < self.plan.hot {
                keys.fill(HOT_KEY);
            } else {
                keys.fill_with(|| fastrand::usize(..self.plan.keys));
            }
            let joins = self.joins_at(start, began);
            let outcome = match &mut http {
                Some(caller) => Box::pin(self.transfer_by_http(caller, &keys)).await?,
                None => self.transfer(&keys, joins).await?,
            };
            let ended = Instant::now();
            {
                let mut tally = lock(tally);
                match outcome {
                    Ok(()) => {
                        tally
                            .changes
                            .iter_mut()
                            .zip(&keys)
                            .for_each(|(changes, key)| changes[*key] += 1);
                        tally.all_committed += 1;
                        if measured.contains(&ended) && self.plan.join && !joins {
                            tally.named_committed += 1;
                        } else if measured.contains(&ended) {
                            tally.latency_us.record((ended - began).as_micros() as u64)?;
                            tally.hot_committed +=
                                u64::from(keys.iter().all(|key| *key == HOT_KEY));
                        }
                    }
                    Err(kind) if measured.contains(&ended) => {
                        *tally.failed.entry(kind).or_default() += 1
                    }
                    Err(_) => {}
                }
            }
            began = ended;
            if matches!(outcome, Err("unavailable" | "refused")) {
                pause = (2 * pause).clamp(Duration::from_millis(5), LONGEST_PAUSE);
                tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
                began = Instant::now();
            } else {
                pause = Duration::ZERO;
            }
        }
        Ok(())
    }

    /// Whether a transfer that begins `now` joins its branches. Each kind has half of the measured time, and
    /// turns before it.
    fn joins_at(&self, start: Instant, now: Instant) -> bool {
        let turns = self.plan.duration.as_nanos().div_ceil(TURN.as_nanos()).max(1);
        let turn = (self.plan.duration.as_nanos() / turns).max(1);
        let distance = now.duration_since(start).max(start.duration_since(now));
        self.plan.join && (distance.as_nanos() / turn) % 2 == 1
    }

    /// Joins every participant, and runs the branches at the same time, as named statements run.
    async fn join(&self, tx: &Transaction, keys: &[usize]) -> Result<()> {
        let branch = async |position: usize| {
            let branch = tx.join(&self.participants[position]).await?;
            self.pools[position]
                .add(&branch, keys[position].try_into()?, self.amount(position))
                .await
        };
        try_join_all((0..keys.len()).map(branch)).await.map(drop)
    }

    fn work(&self, keys: &[usize]) -> impl Iterator<Item = Work<'_>> {
        self.participants.iter().zip(keys).enumerate().map(|(position, (participant, key))| {
            let args = [format!("{}{key}", self.prefix), self.amount(position).to_string()];
            Work { participant, command: "add", args }
        })
    }

    /// Runs one transfer to its end. The inner error is the kind of reason that it did not happen.
    async fn transfer(&self, keys: &[usize], joins: bool) -> Result<Result<(), &'static str>> {
        let mut tx = match self.client.begin_with(Options::new().protocol(self.plan.protocol)).await
        {
            Err(Error::Unavailable(_)) => return Ok(Err("refused")),
            tx => tx?,
        };
        if !joins {
            for Work { participant, command, args } in self.work(keys) {
                tx.add(participant, command, args);
            }
        } else if self.join(&tx, keys).await.is_err() {
            return Ok(Err("branch"));
        }
        match tx.commit().await {
            Ok(committed) if committed.pending.is_empty() => Ok(Ok(())),
            Ok(committed) => self.follow(committed.id).await,
            Err(Error::Unknown { id, .. }) => self.follow(id).await,
            Err(Error::Aborted { cause, .. }) => {
                Ok(Err(cause.map_or("unavailable", |c| c.kind.as_str())))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Like [`Self::transfer`], over HTTP.
    async fn transfer_by_http(
        &self,
        caller: &mut Caller,
        keys: &[usize],
    ) -> Result<Result<(), &'static str>> {
        use CauseKind::{Conflict, Invalid, Rejected, Requested, Timeout};
        let Some(id) = caller.begin(self.plan.protocol).await? else { return Ok(Err("refused")) };
        match caller.commit(id, self.work(keys).collect()).await? {
            Some(verdict) if verdict.outcome == "committed" && verdict.pending.is_empty() => {
                Ok(Ok(()))
            }
            Some(verdict) if verdict.outcome == "aborted" => {
                let kinds =
                    [Conflict, Invalid, Rejected, Requested, Timeout].map(CauseKind::as_str);
                Ok(Err(kinds
                    .into_iter()
                    .find(|kind| Some(*kind) == verdict.kind.as_deref())
                    .unwrap_or("unavailable")))
            }
            _ => self.follow(id).await,
        }
    }

    async fn follow(&self, id: TxId) -> Result<Result<(), &'static str>> {
        let status = self.client.wait(id, OUTCOME_TIMEOUT).await?;
        match status.state {
            State::Committed if status.pending.is_empty() => Ok(Ok(())),
            State::Aborted => Ok(Err("unavailable")),
            state => bail!("{id} is {state} and has not ended everywhere: see `assent list`"),
        }
    }

    /// Compares every key with the commits that clients were told of.
    pub(super) async fn check(
        &self,
        tally: &Tally,
        servers: &[DatabaseServer],
    ) -> Result<Vec<String>> {
        let mut mismatches = Vec::new();
        if tally.latency_us.is_empty() {
            mismatches.push("nothing committed in the measured time: give a longer --duration, or check the cluster with `assent nodes`".into());
        }
        for (position, participant) in self.participants.iter().enumerate() {
            let mut stored = match servers.get(position) {
                Some(server) => postgres::balances(server).await?,
                None => scan_all(&self.client, participant, &self.prefix).await?,
            };
            let changed =
                tally.changes[position].iter().enumerate().filter(|(_, count)| **count > 0);
            for (key, count) in changed {
                let key = format!("{}{key}", self.prefix);
                let expected = (i64::from(*count) * self.amount(position)).to_string();
                match stored.remove(&key) {
                    Some(found) if found == expected => {}
                    found => mismatches
                        .push(format!("{participant} has {key} = {found:?}, not {expected}")),
                }
            }
            mismatches.extend(
                stored
                    .keys()
                    .map(|key| format!("{participant} has {key:?}, which no commit wrote")),
            );
        }
        mismatches.truncate(20);
        Ok(mismatches)
    }

    pub(super) async fn clean_up(&self) -> Result<()> {
        for participant in &self.participants {
            let keys: Vec<_> =
                scan_all(&self.client, participant, &self.prefix).await?.into_keys().collect();
            for keys in keys.chunks(1000) {
                let mut tx = self.client.begin().await?;
                for key in keys {
                    tx.add(participant, "delete", [key.as_str()]);
                }
                tx.commit().await?;
            }
        }
        Ok(())
    }
}
