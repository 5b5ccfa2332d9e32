//! A witness's log, stored as keys in etcd. These keys are under `PREFIX/CLUSTER/`:
//!
//! - `meta` holds the log's birth. Every write checks that it is unchanged.
//! - `run/RUN` holds a run's charter and floor.
//! - `live/ID` holds a transaction that is unsettled, or that was settled after a takeover.
//! - `settled/ID` holds one that was settled at its first ballot. These keys sort by the time in the id,
//!   so the old ones can be forgotten by deleting a few ranges.
//! - `kept/ID` holds an outcome that is kept for good.
//! - `probe` is part of every write, so its revision says how far the log has come (E2).
//!
//! A value is one byte that gives the format, followed by a list of the records that a log on disk
//! would have.

mod live;
mod meta;
mod space;
mod swap;
mod upkeep;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use assent_cluster::settings::Etcd;
use assent_cluster::text::root_cause;
use assent_core::{Config, Message, Record, Run, Stamp};
use etcd_client::CompareOp::{Equal, Greater};
use etcd_client::{Client, Compare, KeyValue, KvClient, Txn, TxnOp, TxnOpResponse, TxnResponse};

use self::meta::{Meta, RELEASED_FORMAT};
pub(super) use self::space::NO_SPACE;
use self::space::Space;
use self::upkeep::Revisions;
pub(super) use self::upkeep::Scanner;
use super::member::Member;
use super::rules::Subject;
use crate::health::Health;
use crate::shared::Shared;
use crate::telemetry::SyncTimer;
use crate::{lock, wall_clock};

/// The most comparisons, and the most writes, in one [`Change`]. By default etcd allows 128 of each, and
/// `meta` and `probe` need two.
const COMPARISONS: usize = 126;

/// The most bytes in one answer from etcd.
const ANSWER_BYTES: usize = 64 << 20;

/// What this TM last saw of one subject's keys. Another TM may have changed them since, so
/// every write compares their revisions.
#[derive(Clone, Default)]
struct Seen {
    records: Vec<Record>,
    /// The revision of each key in [`EtcdLog::keys`]. A key that does not exist has the revision 0.
    revisions: [i64; 3],
}

/// What a TM remembers of the log in etcd from one connection to the next.
#[derive(Default)]
pub(super) struct Memory {
    /// The log that the rest is about.
    birth: u64,
    /// The latest revision at which `probe` is known to have been written.
    probed: i64,
    revisions: Revisions,
    space: Space,
}

/// Writes that take effect only if `meta` and some other keys are as expected.
struct Change {
    meta: Meta,
    new_meta: Meta,
    compares: Vec<Compare>,
    writes: Vec<TxnOp>,
    /// What to read if they are not.
    reads: Vec<TxnOp>,
    /// Whether to write `probe` even if there is nothing else to write.
    probes: bool,
}

impl Change {
    fn on(meta: Meta) -> Change {
        let new_meta = meta.clone();
        Change { meta, new_meta, compares: vec![], writes: vec![], reads: vec![], probes: false }
    }
}

/// The log in etcd, reached through one of etcd's members.
pub(super) struct EtcdLog {
    member: Member,
    client: Client,
    kv: KvClient,
    health: Health,
    prefix: String,
    config: Arc<Config>,
    timer: SyncTimer,
    /// The value of `meta` that this TM last saw.
    meta: Mutex<Meta>,
    /// The charters and unsettled records that this TM has used.
    seen: Mutex<HashMap<Subject, Seen>>,
    memory: Arc<Mutex<Memory>>,
}

/// Returns, for each `get` in an etcd transaction, the first key that it found.
fn found(response: &TxnResponse) -> impl Iterator<Item = Option<KeyValue>> + use<> {
    response.op_responses().into_iter().filter_map(|response| match response {
        TxnOpResponse::Get(mut got) => Some(got.take_kvs().into_iter().next()),
        _ => None,
    })
}

fn describe(error: etcd_client::Error) -> String {
    match error {
        etcd_client::Error::GRpcStatus(status) => root_cause(&status),
        error => root_cause(&error),
    }
}

impl EtcdLog {
    /// Connects to one member and reads the log's birth. If etcd has no log yet, this creates one.
    pub(super) async fn open(
        shared: &Shared,
        etcd: &Etcd,
        endpoint: &str,
        memory: Arc<Mutex<Memory>>,
    ) -> Result<EtcdLog, String> {
        let member = Member::new(shared, etcd, endpoint)?;
        let client = member.connect().await.map_err(describe)?;
        let new = Meta { birth: horizon(&shared.config), floor: Stamp::default(), cutover: None };
        let prefix = etcd.prefix.as_deref().unwrap_or("/assent").trim_end_matches('/');
        let log = EtcdLog {
            member,
            kv: client.kv_client().max_decoding_message_size(ANSWER_BYTES),
            client,
            health: shared.health.clone(),
            prefix: format!("{prefix}/{}/", shared.cluster.name()),
            config: shared.config.clone(),
            timer: shared.disks.timer.clone(),
            meta: Mutex::new(new.clone()),
            seen: Mutex::default(),
            memory,
        };
        let key = log.key("meta");
        // An etcd that is out of space refuses a transaction that might write, so this first only reads.
        let read = || [TxnOp::get(&*key, None)];
        let mut pair = found(&log.txn(Txn::new().and_then(read())).await?).next().flatten();
        if pair.is_none() {
            let create = Txn::new()
                .when([Compare::version(&*key, Equal, 0)])
                .and_then([TxnOp::put(&*key, new.value(), None)])
                .or_else(read());
            pair = found(&log.txn(create).await?).next().flatten();
        }
        match pair {
            Some(_) => *lock(&log.meta) = Meta::read(pair, &log.config)?,
            None => tracing::info!("starting a new log in etcd, under {}", log.prefix),
        }
        let birth = log.birth();
        if lock(&log.memory).birth != birth {
            *lock(&log.memory) = Memory { birth, ..Memory::default() };
        }
        log.refresh().await?;
        log.try_to_write().await?;
        Ok(log)
    }

    /// Whether released TMs may still use the log.
    pub(super) fn is_released(&self) -> bool {
        lock(&self.meta).is_released()
    }

    /// What a node with this log would say of the cutover when a link opens.
    pub(super) fn cutover(&self) -> Option<Message> {
        let Meta { floor, cutover, .. } = lock(&self.meta).clone();
        Some(Message::Cutover { cutover: cutover?, latest: floor.time })
    }

    pub(super) fn birth(&self) -> u64 {
        lock(&self.meta).birth
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Returns the key `run/RUN`, or the keys `live/ID`, `settled/ID` and `kept/ID`.
    fn keys(&self, subject: Subject) -> Vec<String> {
        match subject {
            Subject::Run(Run { node, incarnation }) => {
                vec![format!("{}run/{node:08x}-{incarnation:08x}", self.prefix)]
            }
            Subject::Tx(id) => ["live", "settled", "kept"]
                .map(|folder| format!("{}{folder}/{id}", self.prefix))
                .into(),
        }
    }

    fn probe(&self) -> TxnOp {
        TxnOp::put(self.key("probe"), [RELEASED_FORMAT], None)
    }

    /// Waits for the answer to a request, for at most `timeouts.connect`. If etcd has no space for it,
    /// the error is [`NO_SPACE`].
    async fn ask<T>(
        &self,
        request: impl Future<Output = Result<T, etcd_client::Error>>,
    ) -> Result<T, String> {
        let limit = self.config.timeouts.connect;
        let answer = tokio::time::timeout(limit, request).await;
        let answer = answer.map_err(|_| format!("no answer within {limit:?}"))?;
        answer.map_err(|error| self.note_refusal(describe(error)))
    }

    /// Runs an etcd transaction, and reports its duration as that of a sync.
    async fn txn(&self, txn: Txn) -> Result<TxnResponse, String> {
        let began = Instant::now();
        self.ask(self.kv.clone().txn(txn)).await.inspect(|_| self.timer.record(began.elapsed()))
    }

    /// Makes a change, and returns its revision. If a comparison fails, it returns what it has read instead.
    /// No change takes effect in a log that is not the expected one, or that has gone back.
    async fn change(&self, change: Change) -> Result<Result<i64, Vec<Option<KeyValue>>>, String> {
        let Change { meta, new_meta, mut compares, mut writes, reads, probes } = change;
        let probed = lock(&self.memory).probed;
        compares.push(Compare::value(self.key("meta"), Equal, meta.value()));
        compares.push(Compare::mod_revision(self.key("probe"), Greater, probed - 1));
        if new_meta != meta {
            writes.push(TxnOp::put(self.key("meta"), new_meta.value(), None));
        }
        let wrote = probes || !writes.is_empty();
        writes.extend(wrote.then(|| self.probe()));
        let reads: Vec<TxnOp> = self.own_keys().into_iter().chain(reads).collect();
        let response = self.txn(Txn::new().when(compares).and_then(writes).or_else(reads)).await?;
        if !response.succeeded() {
            let mut pairs = found(&response);
            self.check(pairs.next().flatten(), pairs.next().flatten(), probed).await?;
            return Ok(Err(pairs.collect()));
        }
        let revision = response.header().map_or(0, |header| header.revision());
        if wrote {
            self.note_probe(revision);
        }
        if new_meta.birth != meta.birth {
            return Err("its log is newer than the upgrade, and has taken a new identity".into());
        } else if new_meta != meta {
            *lock(&self.meta) = new_meta;
        }
        Ok(Ok(revision))
    }

    /// Reads `meta` and `probe`.
    fn own_keys(&self) -> [TxnOp; 2] {
        ["meta", "probe"].map(|name| TxnOp::get(self.key(name), None))
    }

    fn note_probe(&self, revision: i64) {
        let mut memory = lock(&self.memory);
        memory.probed = memory.probed.max(revision);
    }

    /// Checks that the log is still the same, and returns etcd's revision.
    async fn refresh(&self) -> Result<i64, String> {
        Ok(self.read(Vec::new()).await?.0)
    }

    /// Reads some keys at one revision, if the log is still the same. Returns that revision too.
    async fn read(&self, keys: Vec<String>) -> Result<(i64, Vec<Option<KeyValue>>), String> {
        let probed = lock(&self.memory).probed;
        let reads = keys.into_iter().map(|key| TxnOp::get(key, None));
        let reads: Vec<TxnOp> = self.own_keys().into_iter().chain(reads).collect();
        let response = self.ask(self.kv.clone().txn(Txn::new().and_then(reads))).await?;
        let mut pairs = found(&response);
        self.check(pairs.next().flatten(), pairs.next().flatten(), probed).await?;
        Ok((response.header().map_or(0, |header| header.revision()), pairs.collect()))
    }

    /// Takes in a newly read `meta` and `probe`. It fails if the log is gone, is a different one, or is
    /// behind the revision `probed`, which was known before the read. In that case the log gets a new
    /// identity, so that it votes on no earlier id for any TM (E2).
    async fn check(
        &self,
        meta: Option<KeyValue>,
        probe: Option<KeyValue>,
        probed: i64,
    ) -> Result<(), String> {
        let meta = Meta::read(meta, &self.config)?;
        if meta.birth != self.birth() {
            return Err("it has been wiped or restored, which counts as a lost disk".into());
        }
        let revision = probe.map_or(0, |probe| probe.mod_revision());
        if revision < probed {
            let stamp = meta.cutover.as_ref().map_or(0, |cutover| cutover.stamp);
            let birth = horizon(&self.config).max(stamp).max(meta.birth.saturating_add(1));
            let unchanged = Compare::value(self.key("meta"), Equal, meta.value());
            let renew = TxnOp::put(self.key("meta"), Meta { birth, ..meta }.value(), None);
            self.txn(Txn::new().when([unchanged]).and_then([renew])).await?;
            return Err(format!(
                "its log has gone back from revision {probed} to {revision}. It was probably restored \
                 from a snapshot, so it goes on as a new log, and votes on no earlier transaction; see \
                 `assent list` for any that are in doubt"
            ));
        }
        self.note_probe(revision);
        *lock(&self.meta) = meta;
        Ok(())
    }
}

/// The birth of a log that starts now. No released TM can have issued a later id.
fn horizon(config: &Config) -> u64 {
    wall_clock() + config.timeouts.clock_skew.as_micros() as u64
}
