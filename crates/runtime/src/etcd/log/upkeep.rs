//! Scans etcd for unsettled transactions, and forgets settled ones whose retention is over.

use assent_core::{Protocol, Record, Stamp, TxId};
use etcd_client::CompareOp::Equal;
use etcd_client::{Compare, DeleteOptions, GetOptions, KeyValue, Txn, TxnOp};

use super::{EtcdLog, Meta, lock, records};
use crate::shared::Shared;
use crate::wall_clock;

/// The most keys in one page of a scan. This many deletions also fit in one etcd transaction.
const PAGE: i64 = 100;

/// The most keys that are forgotten by one deletion of a range.
const FORGET: i64 = 20_000;

impl EtcdLog {
    async fn range(&self, from: &[u8], options: GetOptions) -> Result<Vec<KeyValue>, String> {
        Ok(self.ask(self.kv.clone().get(from, Some(options))).await?.take_kvs())
    }

    /// Returns the unsettled transactions with their highest ballots, and forgets settled ones
    /// whose retention is over. The etcd transaction that deletes them also raises the floor.
    pub(crate) async fn scan_and_forget(
        &self,
        shared: &Shared,
    ) -> Result<Vec<(TxId, Stamp)>, String> {
        let meta = self.range(self.key("meta").as_bytes(), GetOptions::new()).await?.pop();
        let meta = self.refresh(meta)?;
        let until =
            wall_clock().saturating_sub(shared.config.timeouts.retention.as_micros() as u64);
        let mut unsettled = Vec::new();
        let mut expired = Vec::new();
        let mut from = self.key("live/").into_bytes();
        while unsettled.len() < shared.config.limits.unsettled {
            // `0` is the character after `/`, so the range ends after the last key in `live/`.
            let page = GetOptions::new().with_range(self.key("live0")).with_limit(PAGE);
            let page = self.range(&from, page).await?;
            for pair in &page {
                from = [pair.key(), b"\0"].concat();
                match records(pair)?.last() {
                    Some(Record::Settled { ballot, .. }) if ballot.time <= until => {
                        expired.push((pair.key().to_vec(), pair.mod_revision(), *ballot));
                    }
                    Some(Record::Promised { id, ballot } | Record::Accepted { id, ballot, .. }) => {
                        unsettled.push((*id, *ballot));
                    }
                    _ => {}
                }
            }
            if page.len() < PAGE as usize {
                break;
            }
        }
        // This becomes `None` if another TM gets in first. The rest then waits for a later scan.
        let mut meta = Some(meta);
        for keys in expired.chunks(PAGE as usize) {
            let Some(current) = meta else { break };
            let floor = keys.iter().map(|(.., ballot)| *ballot).max().unwrap_or_default();
            let same = keys.iter().map(|(key, at, _)| Compare::mod_revision(&key[..], Equal, *at));
            let deletes = keys.iter().map(|(key, ..)| TxnOp::delete(&key[..], None));
            meta = self.raise_floor(current, floor, same.collect(), deletes.collect()).await?;
        }
        while let Some(current) = meta {
            meta = self.forget_settled(current, until).await?;
        }
        Ok(unsettled)
    }

    /// Forgets the oldest keys in `settled/` whose ids are from no later than `until`. Returns the
    /// new `meta` if there may be more to forget.
    async fn forget_settled(&self, meta: Meta, until: u64) -> Result<Option<Meta>, String> {
        let [_, end] = self.keys(TxId::new(Stamp::last_at(until), Protocol::TwoPhase));
        let start = self.key("settled/");
        let old = GetOptions::new().with_range(end).with_limit(FORGET).with_keys_only();
        let old = self.range(start.as_bytes(), old).await?;
        let Some(last) = old.last().map(KeyValue::key) else { return Ok(None) };
        let id = String::from_utf8_lossy(&last[start.len()..]).parse::<TxId>();
        let floor = id
            .map_err(|error| format!("a key under {start} is not a transaction id: {error}"))?
            .stamp();
        let range = DeleteOptions::new().with_range([last, b"\0"].concat());
        let meta =
            self.raise_floor(meta, floor, vec![], vec![TxnOp::delete(start, Some(range))]).await?;
        Ok(meta.filter(|_| old.len() == FORGET as usize))
    }

    /// Raises the floor and does `writes` in one etcd transaction, and returns the new `meta`.
    /// Returns `None`, and changes nothing, if `meta` is out of date or one of `compares` fails.
    async fn raise_floor(
        &self,
        meta: Meta,
        floor: Stamp,
        mut compares: Vec<Compare>,
        mut writes: Vec<TxnOp>,
    ) -> Result<Option<Meta>, String> {
        let raised = Meta::new(meta.birth, meta.floor.max(floor));
        compares.push(Compare::value(self.key("meta"), Equal, meta.bytes));
        writes.push(TxnOp::put(self.key("meta"), raised.bytes.clone(), None));
        let done = self.txn(Txn::new().when(compares).and_then(writes)).await?.succeeded();
        Ok(done.then_some(raised).inspect(|raised| *lock(&self.meta) = raised.clone()))
    }
}
