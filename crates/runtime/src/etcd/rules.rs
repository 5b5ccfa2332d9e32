//! Runs the core's witness over records that were read from etcd.
//!
//! etcd only stores the records. A short-lived witness decides what to write and what to answer,
//! so the rules of the protocol exist once, in the core.

use std::sync::Arc;
use std::time::Duration;

use assent_core::{
    Config, Effect, Input, Link, Message, Node, Now, Record, Replayed, Role, Run, TxId,
};

use crate::wall_clock;

/// What a record is about. Each subject has keys of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Subject {
    /// A run's charter and floor.
    Run(Run),
    /// A transaction's promise, decision or outcome.
    Tx(TxId),
}

/// The subjects whose records a witness needs in order to handle `message`.
pub(super) fn subjects(message: &Message) -> Vec<Subject> {
    match (message, message.id()) {
        (Message::Charter { runs, .. }, _) => runs.iter().copied().map(Subject::Run).collect(),
        (_, Some(id)) => vec![Subject::Run(id.run()), Subject::Tx(id)],
        (_, None) => Vec::new(),
    }
}

/// Gives the messages of `tm` to a witness whose log holds `records`. Returns the records that it appends,
/// and its answers. The caller must not send the answers until etcd has stored those records.
pub(super) fn run(
    config: &Config,
    tm: Link,
    records: impl Iterator<Item = Record>,
    messages: impl Iterator<Item = Message>,
) -> (Vec<Record>, Vec<Message>) {
    let mut log = Replayed::default();
    records.for_each(|record| log.apply(record));
    let config = Config { name: config.witnesses[0], role: Role::Etcd, ..config.clone() };
    let mut node = Node::new(Arc::new(config), 0, Some(log));
    let now = Now { monotonic: Duration::ZERO, wall: wall_clock() };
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

/// Splits a record into one for each of its subjects. A record about the whole log has none.
pub(super) fn split(record: &Record) -> Vec<(Subject, Record)> {
    match record {
        Record::Promised { id, .. }
        | Record::Accepted { id, .. }
        | Record::Settled { id, .. }
        | Record::Kept { id, .. } => vec![(Subject::Tx(*id), record.clone())],
        Record::Chartered { charter, runs } => {
            let one = |&run| {
                (Subject::Run(run), Record::Chartered { charter: charter.clone(), runs: vec![run] })
            };
            runs.iter().map(one).collect()
        }
        _ => Vec::new(),
    }
}

/// Appends to one subject's records, and drops those that the new one outdates. A promise keeps the
/// accepted decision, because the next proposer must learn it. A charter and its floor keep each other.
pub(super) fn append(records: &mut Vec<Record>, record: Record) {
    records.retain(|kept| {
        matches!(
            (&record, kept),
            (Record::Promised { .. }, Record::Accepted { .. })
                | (Record::Chartered { .. }, Record::RunFloor { .. })
                | (Record::RunFloor { .. }, Record::Chartered { .. })
        )
    });
    records.push(record);
}
