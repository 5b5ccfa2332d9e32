//! The core's witness, run over records from etcd. No rule of the protocol is repeated here.

use std::sync::Arc;
use std::time::Duration;

use assent_core::{Config, Effect, Input, Link, Message, Node, Now, Record, Role, TxId, Witness};

use crate::shared::Shared;
use crate::wall_clock;

/// What a witness with these `records` appends for `messages`, and what it answers once that is
/// durable.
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
    let (now, tm): (_, Link) = (Now { monotonic: Duration::ZERO, wall: wall_clock() }, shared.me);
    let messages = messages.map(|message| Input::Message { from: tm.peer, message });
    let mut effects = Vec::new();
    for input in [Input::Linked(tm)].into_iter().chain(messages).chain([Input::Durable(u64::MAX)]) {
        node.step(now, input, &mut effects);
    }
    let (mut appended, mut answers) = (Vec::new(), Vec::new());
    for effect in effects {
        match effect {
            Effect::Append { record, .. } => appended.push(record),
            Effect::Send { message, .. } => answers.push(message),
            _ => {}
        }
    }
    (appended, answers)
}

/// The transaction that a record is of.
pub(super) fn subject(record: &Record) -> Option<TxId> {
    match record {
        Record::Promised { id, .. } | Record::Accepted { id, .. } | Record::Settled { id, .. } => {
            Some(*id)
        }
        _ => None,
    }
}

/// Appends to one transaction's records, and drops those that the new one outdates.
pub(super) fn append(records: &mut Vec<Record>, record: Record) {
    let promise = matches!(record, Record::Promised { .. });
    records.retain(|kept| promise && matches!(kept, Record::Accepted { .. }));
    records.push(record);
}
