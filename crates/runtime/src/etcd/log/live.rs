//! Keeps a copy of what `live/` holds, so that a scan need not read it.
//!
//! Every transaction leaves a deleted key in `live/`, and until those are compacted etcd walks over them all
//! to read that range. So a TM reads it once, and then follows a watch. Whenever the watch fails or lags, the
//! TM reads the range again. The copy only prompts takeovers and forgetting, and no vote rests on it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use assent_core::{Record, Stamp, TxId};
use etcd_client::{EventType, GetOptions, KeyValue, WatchOptions, WatchStream};
use tokio::time::{sleep, timeout};

use super::meta::records;
use super::{ANSWER_BYTES, EtcdLog, lock};

/// The most keys in one page of a read.
const PAGE: i64 = 100;

/// How long a copy is used. If a watch ever drops a change, the next read makes up for it.
const LIFETIME: Duration = Duration::from_secs(600);

/// A watch, and how far it has come.
struct Watch {
    stream: WatchStream,
    revision: i64,
    began: Instant,
}

/// The keys in `live/`. Each table has at most `limits.unsettled` entries.
#[derive(Default)]
pub(super) struct Live {
    /// Each unsettled transaction, with its highest ballot.
    unsettled: BTreeMap<Vec<u8>, (TxId, Stamp)>,
    /// Each settled transaction, with its ballot and the revision of its key.
    settled: BTreeMap<Vec<u8>, (TxId, Stamp, i64)>,
    /// `None` if the tables may lack something, so that the next update must read them anew.
    watch: Option<Watch>,
}

impl Live {
    /// The unsettled transactions, with their highest ballots.
    pub(super) fn unsettled(&self) -> impl Iterator<Item = (TxId, Stamp)> {
        self.unsettled.values().copied()
    }

    /// The key, id and ballot of each outcome that was written no later than the revision `until`.
    pub(super) fn settled_until(&self, until: i64) -> impl Iterator<Item = (&[u8], TxId, Stamp)> {
        let old = self.settled.iter().filter(move |(_, (.., revision))| *revision <= until);
        old.map(|(key, (id, ballot, _))| (&key[..], *id, *ballot))
    }

    /// Brings the copy up to the latest write that this TM knows of.
    pub(super) async fn update(&mut self, log: &EtcdLog) -> Result<(), String> {
        let probed = lock(&log.memory).probed;
        let _ = timeout(log.config.timeouts.connect, self.follow(probed, log)).await;
        match &self.watch {
            Some(watch) if watch.revision >= probed && watch.began.elapsed() < LIFETIME => Ok(()),
            _ => self.read(log).await,
        }
    }

    /// Takes in changes for `time`.
    pub(super) async fn follow_for(&mut self, time: Duration, log: &EtcdLog) {
        let _ = tokio::join!(timeout(time, self.follow(i64::MAX, log)), sleep(time));
    }

    /// Takes in changes until the watch has reached `revision`, or has failed.
    async fn follow(&mut self, revision: i64, log: &EtcdLog) {
        let folder = log.key("live/");
        while let Some(watch) = self.watch.as_mut().filter(|watch| watch.revision < revision) {
            // etcd cancels a watch that lags behind a compaction.
            let response = watch.stream.message().await.ok().flatten().filter(|r| !r.canceled());
            let Some(response) = response else { return self.watch = None };
            if let Some(last) = response.events().last().and_then(|event| event.kv()) {
                watch.revision = last.mod_revision();
            }
            for event in response.events() {
                let pair = event.kv().filter(|pair| pair.key().starts_with(folder.as_bytes()));
                let Some(pair) = pair else { continue };
                self.unsettled.remove(pair.key());
                self.settled.remove(pair.key());
                // If the value cannot be decoded, the read that follows reports that.
                if event.event_type() == EventType::Put && self.insert(pair, log).is_err() {
                    self.watch = None;
                }
            }
        }
    }

    /// Reads the keys anew. The watch starts first, so that no change falls between the two.
    async fn read(&mut self, log: &EtcdLog) -> Result<(), String> {
        *self = Live { watch: log.watch_live().await, ..Live::default() };
        let mut from = log.key("live/").into_bytes();
        while self.unsettled.len() < log.config.limits.unsettled {
            // `0` is the character after `/`, so the range ends after the last key in `live/`.
            let page = GetOptions::new().with_range(log.key("live0")).with_limit(PAGE);
            let page = log.range(&from, page).await?;
            page.iter().try_for_each(|pair| self.insert(pair, log))?;
            match page.last().filter(|_| page.len() == PAGE as usize) {
                Some(last) => from = [last.key(), b"\0"].concat(),
                None => return Ok(()),
            }
        }
        self.watch = None;
        Ok(())
    }

    /// Adds a key that the tables do not have, or gives the watch up if there is no room for it.
    fn insert(&mut self, pair: &KeyValue, log: &EtcdLog) -> Result<(), String> {
        let limit = log.config.limits.unsettled;
        match records(pair)?.last() {
            Some(Record::Settled { id, ballot, .. }) if self.settled.len() < limit => {
                self.settled.insert(pair.key().to_vec(), (*id, *ballot, pair.mod_revision()));
            }
            Some(Record::Promised { id, ballot } | Record::Accepted { id, ballot, .. })
                if self.unsettled.len() < limit =>
            {
                self.unsettled.insert(pair.key().to_vec(), (*id, *ballot));
            }
            _ => self.watch = None,
        }
        Ok(())
    }
}

impl EtcdLog {
    /// Starts to watch the keys from `live/` to `probe`. Every write includes `probe`, so the watch reaches
    /// the revision of each.
    async fn watch_live(&self) -> Option<Watch> {
        let mut client = self.client.watch_client().max_decoding_message_size(ANSWER_BYTES);
        let range = WatchOptions::new().with_range(self.key("probe\0"));
        let mut stream = self.ask(client.watch(self.key("live/"), Some(range))).await.ok()?;
        let first = self.ask(stream.message()).await.ok()??;
        let revision = first.header().filter(|_| first.created() && !first.canceled())?.revision();
        Some(Watch { stream, revision, began: Instant::now() })
    }
}
