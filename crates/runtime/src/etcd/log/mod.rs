//! A witness's log, stored as keys in etcd. These keys are under `PREFIX/CLUSTER/`:
//!
//! - `meta` holds the log's birth and floor. Every write of records checks that it is unchanged.
//! - `live/ID` holds a transaction that is unsettled, or that was settled after a takeover.
//! - `settled/ID` holds one that was settled at its first ballot. These keys sort by age, so the
//!   old ones can be forgotten by deleting one range.
//! - `probe` is written on connecting, to check that etcd accepts writes.
//!
//! A value is one byte that gives the format, followed by a list of the records that a log on disk
//! would have.

mod swap;
mod upkeep;

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use assent_cluster::read_text;
use assent_cluster::settings::Etcd;
use assent_cluster::text::root_cause;
use assent_core::{Record, Stamp, TxId};
use etcd_client::CompareOp::Equal;
use etcd_client::{
    Certificate, Client, Compare, ConnectOptions, Identity, KeyValue, KvClient, TlsOptions, Txn,
    TxnOp, TxnOpResponse, TxnResponse,
};

use crate::shared::Shared;
use crate::storage::{decode, encode};
use crate::{SyncTimer, wall_clock};

const FORMAT: u8 = 1;

/// What this TM last saw of one transaction's keys. Another TM may have changed them since, so
/// every write compares their revisions.
#[derive(Clone, Default)]
struct Seen {
    records: Vec<Record>,
    /// The revisions of `live/ID` and `settled/ID`. A key that does not exist has the revision 0.
    revisions: [i64; 2],
}

/// The contents of the key `meta`.
#[derive(Clone)]
struct Meta {
    /// The stored value. Writes compare this and not the key's revision, because revisions start
    /// again in an etcd that was wiped.
    bytes: Vec<u8>,
    birth: u64,
    floor: Stamp,
}

/// The log in etcd, reached through one of etcd's members.
pub(super) struct EtcdLog {
    kv: KvClient,
    prefix: String,
    request_timeout: Duration,
    timer: SyncTimer,
    /// The value of `meta` that this TM last saw.
    meta: Mutex<Meta>,
    /// The unsettled records that this TM has written.
    seen: Mutex<HashMap<TxId, Seen>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Encodes records as the value of a key.
fn value(records: &[Record]) -> Vec<u8> {
    [vec![FORMAT], encode(&records)].concat()
}

/// Decodes the records in a key's value.
fn records(pair: &KeyValue) -> Result<Vec<Record>, String> {
    let records = match pair.value().split_first() {
        Some((&FORMAT, records)) => decode(records),
        _ => Err(format!("its value is not in format {FORMAT}; did a newer Assent write it?")),
    };
    records.map_err(|error| format!("{}: {error}", String::from_utf8_lossy(pair.key())))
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

impl Meta {
    fn new(birth: u64, floor: Stamp) -> Meta {
        Meta { bytes: value(&[Record::Born(birth), Record::Floor(floor)]), birth, floor }
    }

    fn read(pair: Option<KeyValue>) -> Result<Meta, String> {
        let pair = pair.ok_or("its keys are gone, which counts as a lost disk")?;
        match records(&pair)?[..] {
            [Record::Born(birth), Record::Floor(floor)] => {
                Ok(Meta { bytes: pair.value().to_vec(), birth, floor })
            }
            _ => Err("its key `meta` is not Assent's: choose another `etcd.prefix`".into()),
        }
    }
}

fn options(shared: &Shared, etcd: &Etcd) -> Result<ConnectOptions, String> {
    let read = |path| {
        let path = shared.cluster.settings().base.join(path);
        read_text(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))
    };
    // A member that has no leader then fails at once, so the next endpoint is tried sooner.
    let options = ConnectOptions::new().with_require_leader(true);
    let Some(ca) = &etcd.ca_file else { return Ok(options) };
    let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(read(ca)?));
    if let Some(own) = etcd.credential_file.as_ref().map(read).transpose()? {
        tls = tls.identity(Identity::from_pem(&own, &own));
    }
    Ok(options.with_tls(tls))
}

impl EtcdLog {
    /// Connects to one member and reads the log's birth. If etcd has no log yet, this creates one.
    pub(super) async fn open(
        shared: &Shared,
        etcd: &Etcd,
        endpoint: &str,
    ) -> Result<EtcdLog, String> {
        let client = Client::connect([endpoint], Some(options(shared, etcd)?)).await;
        let timeouts = &shared.config.timeouts;
        let new =
            Meta::new(wall_clock() + timeouts.clock_skew.as_micros() as u64, Stamp::default());
        let prefix = etcd.prefix.as_deref().unwrap_or("/assent").trim_end_matches('/');
        let log = EtcdLog {
            kv: client.map_err(describe)?.kv_client().max_decoding_message_size(64 << 20),
            prefix: format!("{prefix}/{}/", shared.cluster.name()),
            request_timeout: timeouts.connect,
            timer: shared.metrics.sync.clone(),
            meta: Mutex::new(new.clone()),
            seen: Mutex::default(),
        };
        // The transaction writes whether or not the log exists. An etcd that is out of space still
        // answers reads, and it must not be linked.
        let meta = log.key("meta");
        let probe = TxnOp::put(log.key("probe"), [FORMAT], None);
        let txn = Txn::new()
            .when([Compare::version(&*meta, Equal, 0)])
            .and_then([TxnOp::put(&*meta, new.bytes, None)])
            .or_else([TxnOp::get(meta, None), probe]);
        match found(&log.txn(txn).await?).next() {
            Some(pair) => *lock(&log.meta) = Meta::read(pair)?,
            None => tracing::info!("starting a new log in etcd, under {}", log.prefix),
        }
        Ok(log)
    }

    pub(super) fn birth(&self) -> u64 {
        lock(&self.meta).birth
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Returns the keys `live/ID` and `settled/ID`.
    fn keys(&self, id: TxId) -> [String; 2] {
        ["live", "settled"].map(|folder| format!("{}{folder}/{id}", self.prefix))
    }

    /// Waits for the answer to a request, for at most `request_timeout`.
    async fn ask<T>(
        &self,
        request: impl Future<Output = Result<T, etcd_client::Error>>,
    ) -> Result<T, String> {
        let answer = tokio::time::timeout(self.request_timeout, request).await;
        answer
            .map_err(|_| format!("no answer within {:?}", self.request_timeout))?
            .map_err(describe)
    }

    /// Runs an etcd transaction, and reports its duration as that of a sync.
    async fn txn(&self, txn: Txn) -> Result<TxnResponse, String> {
        let began = Instant::now();
        self.ask(self.kv.clone().txn(txn)).await.inspect(|_| self.timer.record(began.elapsed()))
    }

    /// Takes in a newly read `meta`. It fails if the key is gone or belongs to a different log.
    fn refresh(&self, pair: Option<KeyValue>) -> Result<Meta, String> {
        let meta = Meta::read(pair)?;
        if meta.birth != self.birth() {
            return Err("it has been wiped, which counts as a lost disk".into());
        }
        *lock(&self.meta) = meta.clone();
        Ok(meta)
    }
}
