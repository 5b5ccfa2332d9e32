//! Scans etcd for unsettled transactions, and forgets settled ones whose retention is over.
//!
//! Retention counts monotonic time since a transaction was settled (C7). etcd has no clock to ask, but each
//! key has the revision at which it was written. So a TM notes etcd's revision now and then, and forgets the
//! keys that are no later than the revision of one retention time ago.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use assent_core::{Record, Run, Stamp, TxId};
use etcd_client::CompareOp::{Equal, Less};
use etcd_client::{Compare, DeleteOptions, GetOptions, KeyValue, Txn, TxnOp};

use super::live::Live;
use super::meta::{records, value};
use super::{COMPARISONS, Change, EtcdLog, NO_SPACE, found, lock};
use crate::etcd::rules::{self, Subject};

/// The most keys in one page of a search for outcomes to forget.
const FORGET: i64 = 20_000;

/// How many revisions are noted within one retention time.
const STEPS: u32 = 16;

/// etcd's revision at some earlier times, oldest first.
#[derive(Default)]
pub(super) struct Revisions(VecDeque<(Instant, i64)>);

impl Revisions {
    /// Notes the present revision. Returns one that is at least `retention` old, each only once.
    fn note(&mut self, revision: i64, retention: Duration) -> Option<i64> {
        let now = Instant::now();
        if self.0.back().is_none_or(|(at, _)| now >= *at + retention / STEPS) {
            self.0.push_back((now, revision));
        }
        let old = self.0.partition_point(|(at, _)| now >= *at + retention);
        self.0.drain(..old).next_back().map(|(_, revision)| revision)
    }
}

/// What one scan leaves for the next, so that it need not walk over the keys that are deleted.
#[derive(Default)]
pub(crate) struct Scanner {
    live: Live,
    /// The key at which to search `settled/`, and when a search last began at its very start.
    settled: Option<(Vec<u8>, Instant)>,
}

impl Scanner {
    /// Waits for `time`, and meanwhile takes in the changes that etcd reports.
    pub(crate) async fn pause(&mut self, time: Duration, log: &EtcdLog) {
        self.live.follow_for(time, log).await;
    }
}

/// Keys to forget that have no other key between them.
struct Stretch {
    first: Vec<u8>,
    last: Vec<u8>,
    /// The highest ballot among each run's keys.
    floors: BTreeMap<Run, Stamp>,
}

impl Stretch {
    fn of(key: &[u8], run: Run, ballot: Stamp) -> Stretch {
        Stretch { first: key.to_vec(), last: key.to_vec(), floors: BTreeMap::from([(run, ballot)]) }
    }
}

impl EtcdLog {
    pub(super) async fn range(
        &self,
        from: &[u8],
        options: GetOptions,
    ) -> Result<Vec<KeyValue>, String> {
        Ok(self.ask(self.kv.clone().get(from, Some(options))).await?.take_kvs())
    }

    /// Returns the unsettled transactions with their highest ballots, and forgets settled ones
    /// whose retention is over.
    pub(crate) async fn scan_and_forget(
        &self,
        scanner: &mut Scanner,
    ) -> Result<Vec<(TxId, Stamp)>, String> {
        let revision = self.refresh().await?;
        let until = lock(&self.memory).revisions.note(revision, self.config.timeouts.retention);
        scanner.live.update(self).await?;
        // Forgetting raises floors, which takes space. A later scan makes up for this one.
        if let Some(until) = until.filter(|_| !self.is_full()) {
            match self.forget_until(until, scanner).await {
                Err(error) if error != NO_SPACE => return Err(error),
                _ => {}
            }
        }
        Ok(scanner.live.unsettled().collect())
    }

    /// Forgets the outcomes that were written no later than the revision `until`.
    async fn forget_until(&self, until: i64, scanner: &mut Scanner) -> Result<(), String> {
        let expired = scanner.live.settled_until(until);
        let expired = expired.map(|(key, id, ballot)| Stretch::of(key, id.run(), ballot));
        self.forget(&Vec::from_iter(expired), until).await?;
        // A search goes on from the first key that the last one saw. A key that has since been written
        // before that one is not due for a retention time, and by then a search has begun at the start.
        let retention = self.config.timeouts.retention;
        let last = scanner.settled.take().filter(|(_, began)| began.elapsed() < retention);
        let (from, began) = last.unwrap_or_else(|| (self.key("settled/").into(), Instant::now()));
        let first = self.forget_settled(from, until).await?;
        scanner.settled = Some((first.unwrap_or_else(|| self.key("settled0").into()), began));
        Ok(())
    }

    /// Forgets the keys in `settled/` from the key `from` on that were written no later than the revision
    /// `until`. They sort by the time in their ids, so the search ends at the first page that has none.
    /// Returns the first key that it saw.
    async fn forget_settled(
        &self,
        mut from: Vec<u8>,
        until: i64,
    ) -> Result<Option<Vec<u8>>, String> {
        let start = self.key("settled/");
        let mut first = None;
        loop {
            // `0` is the character after `/`, so the range ends after the last key in `settled/`.
            let page = GetOptions::new().with_range(self.key("settled0")).with_limit(FORGET);
            let page = self.range(&from, page.with_keys_only()).await?;
            first = first.or_else(|| Some(page.first()?.key().to_vec()));
            let mut stretches: Vec<Stretch> = Vec::new();
            let mut follows = false;
            for pair in &page {
                let is_old = pair.mod_revision() <= until;
                let followed = std::mem::replace(&mut follows, is_old);
                if !is_old {
                    continue;
                }
                let id = String::from_utf8_lossy(&pair.key()[start.len()..]).parse::<TxId>();
                let id =
                    id.map_err(|e| format!("a key under {start} is not a transaction id: {e}"))?;
                match stretches.last_mut().filter(|s| followed && s.floors.len() < COMPARISONS / 2)
                {
                    Some(stretch) => {
                        stretch.last = pair.key().to_vec();
                        let floor = stretch.floors.entry(id.run()).or_default();
                        *floor = id.stamp().max(*floor);
                    }
                    None => stretches.push(Stretch::of(pair.key(), id.run(), id.stamp())),
                }
            }
            self.forget(&stretches, until).await?;
            match page.last().filter(|_| page.len() == FORGET as usize && !stretches.is_empty()) {
                Some(last) => from = [last.key(), b"\0"].concat(),
                None => return Ok(first),
            }
        }
    }

    /// Forgets some stretches of keys, in as few etcd transactions as they fit in.
    async fn forget(&self, mut stretches: &[Stretch], until: i64) -> Result<(), String> {
        while !stretches.is_empty() {
            let mut size = 0;
            let fits = |stretch: &&Stretch| {
                size += 1 + stretch.floors.len();
                size <= COMPARISONS
            };
            let (batch, rest) = stretches.split_at(stretches.iter().take_while(fits).count());
            self.forget_at_once(batch, until).await?;
            stretches = rest;
        }
        Ok(())
    }

    /// Deletes the keys and raises their floors in one etcd transaction. It changes nothing if another TM
    /// has got in first, or has since written a key within a stretch. A later scan then tries again.
    async fn forget_at_once(&self, stretches: &[Stretch], until: i64) -> Result<(), String> {
        let mut change = Change::on(lock(&self.meta).clone());
        let mut floors = BTreeMap::<Run, Stamp>::new();
        for Stretch { first, last, floors: own } in stretches {
            let end = [last, &b"\0"[..]].concat();
            change
                .compares
                .push(Compare::mod_revision(&first[..], Less, until + 1).with_range(&end[..]));
            change
                .writes
                .push(TxnOp::delete(&first[..], Some(DeleteOptions::new().with_range(end))));
            for (run, ballot) in own {
                let floor = floors.entry(*run).or_default();
                *floor = (*ballot).max(*floor);
            }
        }
        let keys: Vec<String> =
            floors.keys().flat_map(|run| self.keys(Subject::Run(*run))).collect();
        let reads: Vec<TxnOp> = keys.iter().map(|key| TxnOp::get(key.as_str(), None)).collect();
        let pairs = found(&self.txn(Txn::new().and_then(reads)).await?);
        for (((run, floor), key), pair) in floors.into_iter().zip(keys).zip(pairs) {
            // A released TM knows only the one floor.
            let Some(pair) = pair.filter(|_| !change.meta.is_released()) else {
                change.new_meta.floor = change.new_meta.floor.max(floor);
                continue;
            };
            let mut records = records(&pair)?;
            let is_higher =
                |r: &Record| matches!(r, Record::RunFloor { floor: old, .. } if *old > floor);
            if !records.iter().any(is_higher) {
                rules::append(&mut records, Record::RunFloor { run, floor });
            }
            change.compares.push(Compare::mod_revision(key.as_str(), Equal, pair.mod_revision()));
            change.writes.push(TxnOp::put(key, value(&records), None));
        }
        self.change(change).await.map(drop)
    }
}
