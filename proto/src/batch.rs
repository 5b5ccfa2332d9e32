//! Packs many messages into one envelope, and unpacks them.
//!
//! Under load, most messages differ from the one before them only in the time in their id, and most Prepares have the
//! same roster. A peer that reads *repeats* is sent just those times, and each roster once.

use std::sync::Arc;

use assent_core::{Ack, Bytes, Decision, Message, PreparedBranch, Roster, Stamp, TxId};
use prost::Message as _;

use crate::link::{decode_prepare, encode_without_roster};
use crate::v1::envelope::Kind;
use crate::{Malformed, Result, decode_message, encode_message, v1};

// These bound how much more a batch can cost its reader than its length suggests.
const REPEATED_BYTES: usize = 256;
const REPEATS: usize = 4096;
const ROSTER_ENTRIES: usize = 32;

/// The roster, if the next Prepare may leave it out.
fn if_short(roster: &Arc<Roster>) -> Option<Arc<Roster>> {
    (roster.branches.len() + roster.witnesses.len() <= ROSTER_ENTRIES).then(|| roster.clone())
}

/// Gives a message's id and ballot another time. Returns false, and changes nothing, if it cannot be repeated so.
fn retime(message: &mut Message, time: u64) -> bool {
    let id = match message {
        Message::Finish { branch, .. }
        | Message::Finished { branch, ack: Ack::Applied | Ack::Done } => &mut branch.tx,
        Message::Propose { id, ballot, .. }
        | Message::Accepted { id, ballot }
        | Message::Settled { id, ballot, .. }
            if *ballot == id.stamp() =>
        {
            ballot.time = time;
            id
        }
        _ => return false,
    };
    *id = TxId::new(Stamp { time, ..id.stamp() }, id.protocol());
    true
}

/// Gives what `==` would. That calls `memcmp` even on the built-in store's empty receipts, which is so slow on some
/// processors that it took a tenth of a coordinator's time.
fn is_same(one: &Message, two: &Message) -> bool {
    let same_receipt = |one: &Option<Bytes>, two: &Option<Bytes>| {
        one.is_some() == two.is_some() && one.iter().flatten().eq(two.iter().flatten())
    };
    let same_branch =
        |(PreparedBranch { member, receipt }, other): (&PreparedBranch, &PreparedBranch)| {
            *member == other.member && same_receipt(receipt, &other.receipt)
        };
    match (one, two) {
        (
            Message::Finish { branch, outcome, receipt },
            Message::Finish { branch: b, outcome: o, receipt: r },
        ) => (branch, outcome) == (b, o) && same_receipt(receipt, r),
        (
            Message::Propose { id, ballot, decision: Decision::Commit(branches), roster },
            Message::Propose { id: i, ballot: b, decision: Decision::Commit(others), roster: r },
        ) => {
            (id, ballot, roster, branches.len()) == (i, b, r, others.len())
                && branches.iter().zip(&**others).all(same_branch)
        }
        _ => one == two,
    }
}

/// The messages for one envelope of the kind `batch`.
#[derive(Default)]
pub struct Batch {
    /// Whether the peer reads repeats.
    may_repeat: bool,
    bytes: Vec<u8>,
    /// The last message, if it can be repeated.
    last: Option<Message>,
    /// The times at which it has been, which are not in `bytes` yet.
    times: Vec<u64>,
    /// How many messages of the batch are repeats.
    repeats: usize,
    /// The roster of the last Prepare, if the next may leave it out.
    roster: Option<Arc<Roster>>,
}

impl Batch {
    /// Starts a batch for a peer that reads repeats, or for one that does not.
    pub fn new(may_repeat: bool) -> Batch {
        Batch { may_repeat, ..Batch::default() }
    }

    /// About how many bytes the batch has.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Adds a message.
    pub fn push(&mut self, mut message: Message) {
        let time = message.id().map_or(0, |id| id.stamp().time);
        if self.repeats < REPEATS
            && self.last.as_mut().is_some_and(|last| retime(last, time) && is_same(last, &message))
        {
            self.repeats += 1;
            return self.times.push(time);
        }
        self.end_repeats();
        let last = (self.may_repeat && retime(&mut message, time)).then(|| message.clone());
        let envelope = match message {
            Message::Prepare(prepare)
                if self.may_repeat && !self.is_new_roster(&prepare.roster) =>
            {
                v1::Envelope { kind: Some(Kind::Prepare(encode_without_roster(prepare))) }
            }
            message => encode_message(message),
        };
        let start = self.bytes.len();
        self.append(&envelope);
        self.last = last.filter(|_| self.bytes.len() - start <= REPEATED_BYTES);
    }

    /// Notes the roster of a Prepare, and returns whether the peer must be sent it.
    fn is_new_roster(&mut self, roster: &Arc<Roster>) -> bool {
        let Roster { branches, witnesses } = &**roster;
        let is_last =
            |last: &Arc<Roster>| last.branches == *branches && last.witnesses.iter().eq(witnesses);
        let is_new = !self.roster.as_ref().is_some_and(is_last);
        if is_new {
            self.roster = if_short(roster);
        }
        is_new
    }

    fn append(&mut self, envelope: &v1::Envelope) {
        if self.bytes.is_empty() {
            self.bytes.reserve(4096);
        }
        envelope
            .encode_length_delimited(&mut self.bytes)
            .expect("a vector has room for any message");
    }

    fn end_repeats(&mut self) {
        if !self.times.is_empty() {
            let times = std::mem::take(&mut self.times);
            self.append(&v1::Envelope { kind: Some(Kind::Repeat(v1::Repeat { times })) });
        }
    }

    /// Returns the envelope, unless the batch is empty, and starts a new batch.
    pub fn take(&mut self) -> Option<v1::Envelope> {
        if self.bytes.is_empty() {
            return None;
        }
        self.end_repeats();
        let batch = std::mem::replace(self, Batch::new(self.may_repeat));
        Some(v1::Envelope { kind: Some(Kind::Batch(batch.bytes)) })
    }
}

/// Decodes an envelope, which holds one message or a batch, and adds its messages to `messages`.
pub fn decode_messages(kind: Kind, messages: &mut Vec<Message>) -> Result<()> {
    let Kind::Batch(batch) = kind else {
        messages.extend(decode_message(kind)?);
        return Ok(());
    };
    let mut rest = batch.as_slice();
    let mut roster = None;
    let mut repeats = 0;
    // Whether the last envelope is short enough to be repeated, and has given the last of `messages`.
    let mut can_repeat = false;
    while !rest.is_empty() {
        let (length, count) = (rest.len(), messages.len());
        let envelope = v1::Envelope::decode_length_delimited(&mut rest);
        match envelope.map_err(|error| Malformed(error.to_string()))?.kind {
            Some(Kind::Repeat(v1::Repeat { times })) => {
                repeats += times.len();
                let last = messages
                    .last()
                    .filter(|_| std::mem::take(&mut can_repeat) && repeats <= REPEATS);
                repeat(last.cloned(), &times, messages)?;
                continue;
            }
            Some(Kind::Prepare(prepare)) => {
                let prepare = decode_prepare(prepare, roster.take())?;
                roster = if_short(&prepare.roster);
                messages.push(Message::Prepare(prepare));
            }
            Some(kind) => messages.extend(decode_message(kind)?),
            None => {}
        }
        // The envelope's length comes before it, in up to two bytes.
        can_repeat = messages.len() > count && length - rest.len() <= REPEATED_BYTES + 2;
    }
    Ok(())
}

/// Adds a copy of `message` for each of the `times`.
fn repeat(message: Option<Message>, times: &[u64], messages: &mut Vec<Message>) -> Result<()> {
    let malformed = || {
        Malformed("a Repeat is over its limits, or follows no message that can be repeated".into())
    };
    let mut message = message.ok_or_else(malformed)?;
    messages.reserve(times.len());
    for &time in times {
        if time > Stamp::MAX_TIME || !retime(&mut message, time) {
            return Err(malformed());
        }
        messages.push(message.clone());
    }
    Ok(())
}
