//! The witness's records as keys of etcd. Under `PREFIX/CLUSTER/`:
//!
//! - `meta`: the birth and the floor. Every transaction compares it.
//! - `live/ID`: a transaction that is unsettled, or was settled after a takeover.
//! - `settled/ID`: one that was settled at its first ballot. These sort by age, so that one
//!   deletion of a range forgets them.
//!
//! A value is a byte for the format, and then records as in a log.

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

/// What this TM last saw of one transaction's keys. It is only a guess, which etcd checks.
#[derive(Clone, Default)]
struct Seen {
    records: Vec<Record>,
    /// The revisions of `live/ID` and `settled/ID`; 0 for a key that is absent.
    revisions: [i64; 2],
}

#[derive(Clone)]
struct Meta {
    /// Compared by value, since revisions start over in a wiped etcd.
    bytes: Vec<u8>,
    birth: u64,
    floor: Stamp,
}

pub(super) struct Store {
    kv: KvClient,
    prefix: String,
    patience: Duration,
    timer: SyncTimer,
    meta: Mutex<Meta>,
    seen: Mutex<HashMap<TxId, Seen>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn value(records: &[Record]) -> Vec<u8> {
    [vec![FORMAT], encode(&records)].concat()
}

fn records(pair: &KeyValue) -> Result<Vec<Record>, String> {
    let records = match pair.value().split_first() {
        Some((&FORMAT, records)) => decode(records),
        _ => Err(format!("its value is not in format {FORMAT}; did a newer Assent write it?")),
    };
    records.map_err(|error| format!("{}: {error}", String::from_utf8_lossy(pair.key())))
}

/// The first key that each `get` of a transaction found.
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
    // Without a leader, a member then refuses at once, and the next is tried.
    let options = ConnectOptions::new().with_require_leader(true);
    let Some(ca) = &etcd.ca_file else { return Ok(options) };
    let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(read(ca)?));
    if let Some(own) = etcd.credential_file.as_ref().map(read).transpose()? {
        tls = tls.identity(Identity::from_pem(&own, &own));
    }
    Ok(options.with_tls(tls))
}

impl Store {
    /// Connects to one member, and reads the birth or, in an empty etcd, writes it.
    pub(super) async fn open(
        shared: &Shared,
        etcd: &Etcd,
        endpoint: &str,
    ) -> Result<Store, String> {
        let client = Client::connect([endpoint], Some(options(shared, etcd)?)).await;
        let timeouts = &shared.config.timeouts;
        let new =
            Meta::new(wall_clock() + timeouts.clock_skew.as_micros() as u64, Stamp::default());
        let prefix = etcd.prefix.as_deref().unwrap_or("/assent").trim_end_matches('/');
        let store = Store {
            kv: client.map_err(describe)?.kv_client().max_decoding_message_size(64 << 20),
            prefix: format!("{prefix}/{}/", shared.cluster.name()),
            patience: timeouts.connect,
            timer: shared.metrics.sync.clone(),
            meta: Mutex::new(new.clone()),
            seen: Mutex::default(),
        };
        // Both ways write, so that an etcd that is out of space is not linked.
        let (meta, probe) = (store.key("meta"), TxnOp::put(store.key("probe"), [FORMAT], None));
        let txn = Txn::new()
            .when([Compare::version(&*meta, Equal, 0)])
            .and_then([TxnOp::put(&*meta, new.bytes, None)])
            .or_else([TxnOp::get(meta, None), probe]);
        match found(&store.txn(txn).await?).next() {
            Some(pair) => *lock(&store.meta) = Meta::read(pair)?,
            None => tracing::info!("starting a new log in etcd, under {}", store.prefix),
        }
        Ok(store)
    }

    pub(super) fn birth(&self) -> u64 {
        lock(&self.meta).birth
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    fn keys(&self, id: TxId) -> [String; 2] {
        ["live", "settled"].map(|folder| format!("{}{folder}/{id}", self.prefix))
    }

    async fn ask<T>(
        &self,
        request: impl Future<Output = Result<T, etcd_client::Error>>,
    ) -> Result<T, String> {
        let answer = tokio::time::timeout(self.patience, request).await;
        answer.map_err(|_| format!("no answer within {:?}", self.patience))?.map_err(describe)
    }

    async fn txn(&self, txn: Txn) -> Result<TxnResponse, String> {
        let began = Instant::now();
        self.ask(self.kv.clone().txn(txn)).await.inspect(|_| self.timer.record(began.elapsed()))
    }

    fn refresh(&self, pair: Option<KeyValue>) -> Result<Meta, String> {
        let meta = Meta::read(pair)?;
        if meta.birth != self.birth() {
            return Err("it has been wiped, which counts as a lost disk".into());
        }
        *lock(&self.meta) = meta.clone();
        Ok(meta)
    }
}
