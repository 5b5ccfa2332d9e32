//! Answers a TM's messages on behalf of etcd, with one compare-and-swap for many transactions.
//!
//! The TM guesses what etcd holds, works out a witness's answers from that, and writes the new
//! records on condition that the guess was right. If it was wrong, the same etcd transaction
//! returns the true records, and the TM tries again with those.
//!
//! An etcd that is out of space can only be read. The messages whose answers need no new record are still
//! answered, and the others count as lost.

use std::collections::{BTreeMap, BTreeSet};

use assent_core::{Link, Message, Record, TxId};
use etcd_client::CompareOp::Equal;
use etcd_client::{Compare, TxnOp};
use futures_util::future::try_join_all;

use super::meta::{Meta, records, value};
use super::{COMPARISONS, Change, EtcdLog, NO_SPACE, Seen, lock};
use crate::etcd::rules::{self, Subject};

/// The most bytes of values in one etcd transaction. By default etcd allows requests of 1.5 MiB.
const BATCH_BYTES: usize = 512 << 10;

/// How many times a compare-and-swap is tried while other TMs keep changing its keys. After that
/// the messages go unanswered, and the core sends them again.
const TRIES: usize = 8;

/// The messages about one transaction, in their order, or one message that is about none.
type Group = Vec<Message>;

/// Divides groups into batches whose keys one etcd transaction can compare.
fn batches(groups: Vec<Group>) -> Vec<Vec<Group>> {
    let mut batches: Vec<Vec<Group>> = Vec::new();
    let mut subjects = BTreeSet::new();
    for group in groups {
        let own = group.first().map(rules::subjects).unwrap_or_default();
        subjects.extend(own.iter().copied());
        match batches
            .last_mut()
            .filter(|_| subjects.iter().map(Subject::key_count).sum::<usize>() <= COMPARISONS)
        {
            Some(batch) => batch.push(group),
            None => {
                subjects = own.into_iter().collect();
                batches.push(vec![group]);
            }
        }
    }
    batches
}

impl Subject {
    fn key_count(&self) -> usize {
        if matches!(self, Subject::Tx(_)) { 3 } else { 1 }
    }
}

impl EtcdLog {
    /// Handles the messages of `tm` as a witness would. Returns the answers once the records behind them
    /// are in etcd.
    pub(crate) async fn witness(
        &self,
        tm: Link,
        messages: Vec<Message>,
    ) -> Result<Vec<Message>, String> {
        let released = lock(&self.meta).is_released();
        let mut general = Vec::new();
        let mut by_id = BTreeMap::<TxId, Group>::new();
        for message in messages {
            let message = match message {
                // A released TM would not look for a kept outcome, and would find no record at all.
                Message::Kept { id, outcome } if released => {
                    Message::Settled { id, outcome, ballot: id.stamp() }
                }
                message => message,
            };
            match message.id() {
                Some(id) => by_id.entry(id).or_default().push(message),
                None => general.push(vec![message]),
            }
        }
        // Charters go first, since the other messages may need them.
        let mut answers = Vec::new();
        for groups in [general, by_id.into_values().collect()] {
            let batches = batches(groups);
            answers.extend(try_join_all(batches.iter().map(|batch| self.handle(tm, batch))).await?);
        }
        Ok(answers.concat())
    }

    /// Handles one batch, as far as etcd's space allows.
    async fn handle(&self, tm: Link, batch: &[Group]) -> Result<Vec<Message>, String> {
        if !self.is_full() {
            match self.swap(tm, batch).await {
                Err(error) if error == NO_SPACE => {}
                answers => return answers,
            }
        }
        self.answer_by_reading(tm, batch).await
    }

    /// Reads the records of one batch, and answers the messages that would not change them.
    async fn answer_by_reading(&self, tm: Link, batch: &[Group]) -> Result<Vec<Message>, String> {
        let subjects: BTreeSet<Subject> =
            batch.iter().filter_map(|group| group.first()).flat_map(rules::subjects).collect();
        let keys = subjects.iter().flat_map(|subject| self.keys(*subject)).collect();
        let mut pairs = self.read(keys).await?.1.into_iter();
        let mut stored = BTreeMap::<Subject, Vec<Record>>::new();
        for subject in subjects {
            for pair in pairs.by_ref().take(subject.key_count()).flatten() {
                stored.entry(subject).or_default().extend(records(&pair)?);
            }
        }
        let meta = lock(&self.meta).records();
        let mut answers = Vec::new();
        // Each message gets a witness of its own, so that no answer rests on a record that is not stored.
        for message in batch.iter().flatten() {
            let own = rules::subjects(message).into_iter().filter_map(|s| stored.get(&s));
            let known = meta.iter().chain(own.flatten()).cloned();
            let (appended, own) =
                rules::run(&self.config, tm, known, [message.clone()].into_iter());
            if appended.is_empty() {
                answers.extend(own);
            }
        }
        Ok(answers)
    }

    /// Writes the records of one batch, and splits it if its records are too large.
    async fn swap(&self, tm: Link, batch: &[Group]) -> Result<Vec<Message>, String> {
        let subjects = batch.iter().filter_map(|group| group.first()).flat_map(rules::subjects);
        let guess =
            |subject| (subject, lock(&self.seen).get(&subject).cloned().unwrap_or_default());
        let mut seen: BTreeMap<Subject, Seen> = subjects.map(guess).collect();
        for _ in 0..TRIES {
            let meta = lock(&self.meta).clone();
            let known = seen.values().flat_map(|seen| seen.records.iter().cloned());
            let known = meta.records().into_iter().chain(known);
            let (appended, answers) =
                rules::run(&self.config, tm, known, batch.iter().flatten().cloned());
            let mut new_meta = meta.clone();
            appended.iter().for_each(|record| new_meta.apply(record));
            let mut changed = BTreeMap::new();
            for (subject, record) in appended.iter().flat_map(rules::split) {
                let before =
                    || seen.get(&subject).map(|seen| seen.records.clone()).unwrap_or_default();
                rules::append(changed.entry(subject).or_insert_with(before), record);
            }
            let (change, bytes) = self.plan(meta, new_meta, &seen, &changed);
            if bytes > BATCH_BYTES && batch.len() > 1 {
                let (first, second) = batch.split_at(batch.len() / 2);
                let halves = [first, second].map(|half| Box::pin(self.swap(tm, half)));
                return Ok(try_join_all(halves).await?.concat());
            }
            let mut pairs = match self.change(change).await? {
                Ok(revision) => {
                    self.remember(seen, changed, revision);
                    return Ok(answers);
                }
                Err(pairs) => pairs.into_iter(),
            };
            // The guess was wrong. The reads come back in the order in which `plan` listed them.
            for (subject, seen) in &mut seen {
                *seen = Seen::default();
                for (revision, pair) in
                    seen.revisions[..subject.key_count()].iter_mut().zip(&mut pairs)
                {
                    if let Some(pair) = pair {
                        *revision = pair.mod_revision();
                        seen.records.extend(records(&pair)?);
                    }
                }
            }
        }
        Ok(Vec::new())
    }

    /// Builds a change that writes the `changed` records if the keys are still as in `meta` and `seen`,
    /// and otherwise reads them. Also returns the size of the values to write.
    fn plan(
        &self,
        meta: Meta,
        new_meta: Meta,
        seen: &BTreeMap<Subject, Seen>,
        changed: &BTreeMap<Subject, Vec<Record>>,
    ) -> (Change, usize) {
        let mut change = Change { new_meta, ..Change::on(meta) };
        let mut bytes = 0;
        for (subject, seen) in seen {
            let keys = self.keys(*subject);
            for (key, revision) in keys.iter().zip(seen.revisions) {
                change.compares.push(Compare::mod_revision(key.as_str(), Equal, revision));
                change.reads.push(TxnOp::get(key.as_str(), None));
            }
            let Some(records) = changed.get(subject) else { continue };
            let home = match records[..] {
                [Record::Settled { id, ballot, .. }] if ballot <= id.stamp() => 1,
                [Record::Kept { .. }] => 2,
                _ => 0,
            };
            let value = value(records);
            bytes += value.len();
            let others = (0..keys.len()).filter(|at| *at != home && seen.revisions[*at] != 0);
            change.writes.extend(others.map(|at| TxnOp::delete(keys[at].as_str(), None)));
            change.writes.push(TxnOp::put(keys[home].as_str(), value, None));
        }
        (change, bytes)
    }

    /// Remembers the charters and the unsettled records of a swap that has succeeded at `revision`. The next
    /// guess for them is then right, so settling takes one round trip instead of two.
    fn remember(
        &self,
        seen: BTreeMap<Subject, Seen>,
        mut written: BTreeMap<Subject, Vec<Record>>,
        revision: i64,
    ) {
        let mut remembered = lock(&self.seen);
        // Entries stay behind when another TM settles a transaction. Dropping them is safe, because
        // a wrong guess costs only a retry.
        if remembered.len() > self.config.limits.unsettled {
            remembered.clear();
        }
        for (subject, seen) in seen {
            let now = written
                .remove(&subject)
                .map_or(seen, |records| Seen { records, revisions: [revision, 0, 0] });
            if matches!(now.records[..], [] | [Record::Settled { .. } | Record::Kept { .. }]) {
                remembered.remove(&subject);
            } else {
                remembered.insert(subject, now);
            }
        }
    }
}
