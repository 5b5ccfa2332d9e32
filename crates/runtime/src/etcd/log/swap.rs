//! Answers a TM's messages on behalf of etcd, with one compare-and-swap for many transactions.
//!
//! The TM guesses what etcd holds, works out a witness's answers from that, and writes the new
//! records on condition that the guess was right. If it was wrong, the same etcd transaction
//! returns the true records, and the TM tries again with those.

use std::collections::BTreeMap;

use assent_core::{Message, Protocol, Record, TxId};
use etcd_client::CompareOp::Equal;
use etcd_client::{Compare, Txn, TxnOp};
use futures_util::future::try_join_all;

use super::{EtcdLog, Meta, Seen, found, lock, records, value};
use crate::etcd::rules;
use crate::shared::Shared;

/// The most ids in one etcd transaction. By default etcd allows 128 comparisons. Each id needs two,
/// and `meta` needs one.
const BATCH: usize = 63;

/// The most bytes of values in one etcd transaction. By default etcd allows requests of 1.5 MiB.
const BATCH_BYTES: usize = 512 << 10;

/// How many times a compare-and-swap is tried while other TMs keep changing its keys. After that
/// the messages go unanswered, and the core sends them again.
const TRIES: usize = 8;

impl EtcdLog {
    /// Handles messages as a witness would. Returns the answers once the records behind them are in
    /// etcd.
    pub(crate) async fn witness(
        &self,
        shared: &Shared,
        messages: Vec<Message>,
    ) -> Result<Vec<Message>, String> {
        let mut by_id = BTreeMap::<TxId, Vec<Message>>::new();
        for message in messages {
            let id = message.id().filter(|id| id.protocol() == Protocol::TwoPhase);
            if let Some(id) = id {
                by_id.entry(id).or_default().push(message);
            }
        }
        let by_id: Vec<_> = by_id.into_iter().collect();
        let answers =
            try_join_all(by_id.chunks(BATCH).map(|batch| self.swap(shared, batch))).await?;
        Ok(answers.into_iter().flatten().collect())
    }

    /// Handles the messages for one batch of ids, and splits the batch if its records are too
    /// large.
    async fn swap(
        &self,
        shared: &Shared,
        batch: &[(TxId, Vec<Message>)],
    ) -> Result<Vec<Message>, String> {
        let guess = |(id, _): &(TxId, _)| (*id, lock(&self.seen).remove(id).unwrap_or_default());
        let mut seen: BTreeMap<TxId, Seen> = batch.iter().map(guess).collect();
        let mut meta = lock(&self.meta).clone();
        for _ in 0..TRIES {
            let known = seen.values().flat_map(|seen| seen.records.iter().cloned());
            let known =
                [Record::Born(meta.birth), Record::Floor(meta.floor)].into_iter().chain(known);
            let messages = batch.iter().flat_map(|(_, messages)| messages.iter().cloned());
            let (appended, answers) = rules::run(shared, known, messages);
            let mut changed = BTreeMap::new();
            for (id, record) in appended.into_iter().filter_map(|r| Some((rules::subject(&r)?, r)))
            {
                let before = || seen.get(&id).map(|seen| seen.records.clone()).unwrap_or_default();
                rules::append(changed.entry(id).or_insert_with(before), record);
            }
            let (txn, bytes) = self.plan(&meta, &seen, &changed);
            if bytes > BATCH_BYTES && batch.len() > 1 {
                let (first, second) = batch.split_at(batch.len() / 2);
                let halves = [first, second].map(|half| Box::pin(self.swap(shared, half)));
                return Ok(try_join_all(halves).await?.concat());
            }
            let response = self.txn(txn).await?;
            if response.succeeded() {
                let revision = response.header().map_or(0, |header| header.revision());
                self.remember(changed, revision, shared.config.limits.unsettled);
                return Ok(answers);
            }
            // The guess was wrong. The reads come back in the order in which `plan` listed them.
            let mut pairs = found(&response);
            meta = self.refresh(pairs.next().flatten())?;
            for seen in seen.values_mut() {
                *seen = Seen::default();
                for (revision, pair) in seen.revisions.iter_mut().zip(&mut pairs) {
                    if let Some(pair) = pair {
                        *revision = pair.mod_revision();
                        seen.records.extend(records(&pair)?);
                    }
                }
            }
        }
        Ok(Vec::new())
    }

    /// Builds an etcd transaction that writes the `changed` records if the keys are still as in
    /// `meta` and `seen`, and otherwise reads them. Also returns the size of the values to write.
    fn plan(
        &self,
        meta: &Meta,
        seen: &BTreeMap<TxId, Seen>,
        changed: &BTreeMap<TxId, Vec<Record>>,
    ) -> (Txn, usize) {
        let mut compares = vec![Compare::value(self.key("meta"), Equal, meta.bytes.clone())];
        let mut reads = vec![TxnOp::get(self.key("meta"), None)];
        let mut writes = Vec::new();
        let mut bytes = 0;
        for (id, seen) in seen {
            let keys = self.keys(*id);
            for (key, revision) in keys.iter().zip(seen.revisions) {
                compares.push(Compare::mod_revision(key.as_str(), Equal, revision));
                reads.push(TxnOp::get(key.as_str(), None));
            }
            let (Some(records), [live, settled]) = (changed.get(id), keys) else { continue };
            let value = value(records);
            bytes += value.len();
            match records[..] {
                [Record::Settled { ballot, .. }] if ballot <= id.stamp() => {
                    writes.extend([TxnOp::delete(live, None), TxnOp::put(settled, value, None)]);
                }
                _ => writes.push(TxnOp::put(live, value, None)),
            }
        }
        (Txn::new().when(compares).and_then(writes).or_else(reads), bytes)
    }

    /// Remembers the unsettled records that were written. The next guess for them is then right, so
    /// settling takes one round trip instead of two.
    fn remember(&self, written: BTreeMap<TxId, Vec<Record>>, revision: i64, limit: usize) {
        let mut seen = lock(&self.seen);
        // Entries stay behind when another TM settles a transaction. Dropping them is safe, because
        // a wrong guess costs only a retry.
        if seen.len() > limit {
            seen.clear();
        }
        for (id, records) in written {
            if !matches!(records[..], [Record::Settled { .. }]) {
                seen.insert(id, Seen { records, revisions: [revision, 0] });
            }
        }
    }
}
