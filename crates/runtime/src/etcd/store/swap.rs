//! Answering a TM's messages, many in one compare-and-swap.

use std::collections::BTreeMap;

use assent_core::{Message, Protocol, Record, TxId};
use etcd_client::CompareOp::Equal;
use etcd_client::{Compare, Txn, TxnOp};
use futures_util::future::try_join_all;

use super::{Meta, Seen, Store, found, lock, records, value};
use crate::etcd::rules;
use crate::shared::Shared;

/// Ids in one etcd transaction. Each takes two comparisons and `meta` one, of the 128 that etcd
/// allows by default.
const BATCH: usize = 63;

/// Bytes of values in one etcd transaction, of the 1.5 MiB that etcd allows by default.
const BATCH_BYTES: usize = 512 << 10;

/// How often a transaction is tried that other TMs keep overtaking. The core repeats what is lost.
const TRIES: usize = 8;

impl Store {
    /// Takes messages as a witness does, and returns the answers once etcd has what they rest on.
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

    /// A transaction that writes what has `changed` if all is as `seen`, and otherwise reads.
    fn plan(
        &self,
        meta: &Meta,
        seen: &BTreeMap<TxId, Seen>,
        changed: &BTreeMap<TxId, Vec<Record>>,
    ) -> (Txn, usize) {
        let mut compares = vec![Compare::value(self.key("meta"), Equal, meta.bytes.clone())];
        let (mut reads, mut writes, mut bytes) =
            (vec![TxnOp::get(self.key("meta"), None)], vec![], 0);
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

    /// Keeps what was written, so that settling it takes one round trip and not two.
    fn remember(&self, written: BTreeMap<TxId, Vec<Record>>, revision: i64, limit: usize) {
        let mut seen = lock(&self.seen);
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
