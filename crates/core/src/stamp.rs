//! Stamps, which serve as transaction ids and as ballots, and the clock that issues them.
//!
//! Paxos needs ballots that are ordered and unique. A stamp is a time, a node and that node's incarnation.
//! One run never repeats a time, and no two runs share the other two parts, so no two ids are equal. The
//! time in an id is close to the wall clock, so that people can tell how old a transaction is. But the
//! protocol compares only stamps that belong to one run's ids, so a wrong clock spoils no other run (C7).

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Now, Peer, Run};

/// A reading of a logical clock, made unique by the run of the node that took it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Stamp {
    /// Microseconds since the Unix epoch, at most [`Stamp::MAX_TIME`].
    pub time: u64,
    /// [`Name::number`](crate::Name::number) of the node.
    pub node: u32,
    /// Tells one run of the node from another.
    pub incarnation: u32,
}

impl Stamp {
    /// The last time that a stamp can hold, in the year 4253.
    pub const MAX_TIME: u64 = (1 << 56) - 1;

    /// The highest stamp at `time`.
    pub fn last_at(time: u64) -> Stamp {
        Stamp { time, node: u32::MAX, incarnation: u32::MAX }
    }

    /// Whether `peer`, in this very run, took the stamp.
    pub fn is_from(&self, peer: Peer) -> bool {
        self.incarnation == peer.incarnation && self.node == peer.name.number()
    }
}

/// Who witnesses a transaction's outcome.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[non_exhaustive]
pub enum Protocol {
    /// Two-phase commit: the TMs are the witnesses.
    #[default]
    TwoPhase,
    /// Three-phase commit: the participants are the witnesses, so they can finish with no TM.
    ThreePhase,
}

impl Protocol {
    fn as_str(self) -> &'static str {
        match self {
            Protocol::TwoPhase => "2pc",
            Protocol::ThreePhase => "3pc",
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Protocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        [Protocol::TwoPhase, Protocol::ThreePhase]
            .into_iter()
            .find(|protocol| text.eq_ignore_ascii_case(protocol.as_str()))
            .ok_or_else(|| format!("{text:?} is not a protocol: use 2pc or 3pc"))
    }
}

/// A transaction's id. As text it is 36 characters, such as
/// `2pc-06464f0c9a1b20-5e2c11d7-9b03a4f1`, which [`str::parse`] reads back.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TxId {
    pub(crate) stamp: Stamp,
    pub(crate) protocol: Protocol,
}

/// Text that is not a [`TxId`].
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a transaction id: an id looks like 2pc-06464f0c9a1b20-5e2c11d7-9b03a4f1, \
     and `assent begin` prints a new one"
)]
pub struct BadId(String);

impl TxId {
    #[doc(hidden)]
    pub fn new(stamp: Stamp, protocol: Protocol) -> TxId {
        TxId { stamp, protocol }
    }

    /// The id's stamp, which is also the transaction's first ballot.
    #[doc(hidden)]
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// The protocol that the transaction runs under.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Whether one run of one TM issued both ids. Only then is the lower id sure to be the earlier, since
    /// a run's clock may have been wrong.
    pub fn has_same_run(&self, other: TxId) -> bool {
        self.run() == other.run()
    }

    /// The run that issued the id.
    #[doc(hidden)]
    pub fn run(&self) -> Run {
        self.stamp.into()
    }

    /// The highest id of the microsecond before this one's.
    pub(crate) fn just_before(&self) -> TxId {
        TxId::new(Stamp::last_at(self.stamp.time.saturating_sub(1)), Protocol::ThreePhase)
    }

    pub(crate) fn is_three_phase(&self) -> bool {
        self.protocol == Protocol::ThreePhase
    }
}

/// The length of an id as text, and where the time, the node and the incarnation stand in it. Every commit writes
/// and reads several ids, and fixed places make that far cheaper than `write!` and `split` are.
const ID_LENGTH: usize = 36;
const ID_NUMBERS: [Range<usize>; 3] = [4..18, 19..27, 28..36];

impl fmt::Display for TxId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stamp { time, node, incarnation } = self.stamp;
        let mut text = [b'-'; ID_LENGTH];
        text[..3].copy_from_slice(self.protocol.as_str().as_bytes());
        for (place, number) in ID_NUMBERS.into_iter().zip([time, node.into(), incarnation.into()]) {
            for (at, digit) in text[place].iter_mut().rev().enumerate() {
                *digit = b"0123456789abcdef"[(number >> (4 * at)) as usize & 15];
            }
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for TxId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for TxId {
    type Err = BadId;

    fn from_str(text: &str) -> Result<Self, BadId> {
        parse_id(text).ok_or_else(|| BadId(text.chars().take(64).collect()))
    }
}

fn parse_id(text: &str) -> Option<TxId> {
    let bytes: &[u8; ID_LENGTH] = text.as_bytes().try_into().ok()?;
    let add =
        |number: u64, digit: &u8| Some(number << 4 | u64::from(char::from(*digit).to_digit(16)?));
    let [time, node, incarnation] = ID_NUMBERS.map(|place| {
        let follows_dash = bytes[place.start - 1] == b'-';
        bytes[place].iter().try_fold(0, add).filter(|_| follows_dash)
    });
    let stamp = Stamp { time: time?, node: node? as u32, incarnation: incarnation? as u32 };
    Some(TxId { stamp, protocol: text.get(..3)?.parse().ok()? })
}

/// A duration in the unit of [`Stamp::time`].
pub(crate) fn micros(duration: Duration) -> u64 {
    duration.as_micros().min(u128::from(Stamp::MAX_TIME)) as u64
}

/// The least step of the wall clock that counts as one, whatever `timeouts.clock_skew` is. The two clocks
/// are not read at the same instant.
const LEAST_STEP: Duration = Duration::from_millis(250);

/// The clock of one run. It starts at the wall clock, and from then on follows the monotonic one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Clock {
    /// The wall clock at the present step.
    pub(crate) wall: u64,
    /// The monotonic clock at the present step, in microseconds.
    monotonic: u64,
    /// The wall clock less the monotonic one, when the run started.
    origin: Option<i64>,
    /// What is added to every reading, to keep it above the cutover.
    lift: u64,
    /// The time in the last stamp that this run has issued.
    last: u64,
}

impl Clock {
    pub(crate) fn set(&mut self, now: Now) {
        self.wall = now.wall.min(Stamp::MAX_TIME / 4);
        self.monotonic = micros(now.monotonic);
        self.origin = self.origin.or(Some(self.offset()));
    }

    fn offset(&self) -> i64 {
        self.wall as i64 - self.monotonic as i64
    }

    /// Whether the wall clock has moved by more than `bound` against the monotonic one during this run.
    pub(crate) fn has_stepped(&self, bound: Duration) -> bool {
        self.origin
            .is_some_and(|origin| origin.abs_diff(self.offset()) > micros(bound.max(LEAST_STEP)))
    }

    /// Starts again from the wall clock, for a run that has issued nothing.
    pub(crate) fn restart(&mut self) {
        *self = Clock { origin: Some(self.offset()), lift: 0, last: 0, ..*self };
    }

    /// Makes every later stamp of this run later than `time`.
    pub(crate) fn stay_above(&mut self, time: u64) {
        self.lift += (time.min(Stamp::MAX_TIME / 4) + 1).saturating_sub(self.reading());
    }

    fn reading(&self) -> u64 {
        self.monotonic.saturating_add_signed(self.origin.unwrap_or(0)) + self.lift
    }

    /// The time of the next stamp.
    pub(crate) fn peek(&self) -> u64 {
        self.reading().max(self.last + 1)
    }

    /// The next stamp, which is not issued by this.
    pub(crate) fn peek_stamp(&self, me: Peer) -> Stamp {
        Stamp { time: self.peek(), node: me.name.number(), incarnation: me.incarnation }
    }

    /// Issues a stamp that is later than all that this run has issued.
    pub(crate) fn stamp(&mut self, me: Peer) -> Stamp {
        let stamp = self.peek_stamp(me);
        self.last = stamp.time;
        stamp
    }

    /// Whether this run has issued a stamp at the time of `stamp`, or later.
    pub(crate) fn has_passed(&self, stamp: Stamp) -> bool {
        stamp.time <= self.last
    }
}
