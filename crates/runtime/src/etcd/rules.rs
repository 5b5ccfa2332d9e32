//! Runs the core's witness over records that were read from etcd.
//!
//! etcd only stores the records. A short-lived witness decides what to write and what to answer,
//! so the rules of the protocol exist once, in the core.

use std::sync::Arc;
use std::time::Duration;

use assent_core::{Config, Effect, Input, Link, Message, Node, Now, Record, Role, TxId, Witness};

use crate::shared::Shared;
use crate::wall_clock;

/// Gives `messages` to a witness whose log holds `records`. Returns the records that it appends,
/// and its answers. The caller must not send the answers until etcd has stored those records.
pub(super) fn run(
    shared: &Shared,
    records: impl Iterator<Item = Record>,
    messages: impl Iterator<Item = Message>,
) -> (Vec<Record>, Vec<Message>) {
    let mut witness = Witness::default();
    records.for_each(|record| witness.apply(record));
    let name = shared.config.witnesses[0];
    let config = Config { name, role: Role::Etcd, ..Config::clone(&shared.config) };
    let mut node = Node::new(Arc::new(config), 0, Some(witness));
    let now = Now { monotonic: Duration::ZERO, wall: wall_clock() };
    let tm: Link = shared.me;
    let mut effects = Vec::new();
    node.step(now, Input::Linked(tm), &mut effects);
    for message in messages {
        node.step(now, Input::Message { from: tm.peer, message }, &mut effects);
    }
    // The witness holds its answers until its records are durable, so this releases them.
    let appends = effects.iter().filter(|effect| matches!(effect, Effect::Append { .. })).count();
    node.step(now, Input::Durable(appends as u64), &mut effects);

    let mut appended = Vec::new();
    let mut answers = Vec::new();
    for effect in effects {
        match effect {
            Effect::Append { record, .. } => appended.push(record),
            Effect::Send { message, .. } => answers.push(message),
            _ => {}
        }
    }
    (appended, answers)
}

/// Returns the transaction that a record belongs to, if it belongs to one.
pub(super) fn subject(record: &Record) -> Option<TxId> {
    match record {
        Record::Promised { id, .. } | Record::Accepted { id, .. } | Record::Settled { id, .. } => {
            Some(*id)
        }
        _ => None,
    }
}

/// Appends to one transaction's records, and drops those that the new one outdates. A promise
/// keeps the accepted decision, because the next proposer must learn it.
pub(super) fn append(records: &mut Vec<Record>, record: Record) {
    let promise = matches!(record, Record::Promised { .. });
    records.retain(|kept| promise && matches!(kept, Record::Accepted { .. }));
    records.push(record);
}
