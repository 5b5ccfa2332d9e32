//! Stamps, which serve as transaction ids and as ballots, and the clock that issues them.
//!
//! Paxos needs ballots that are ordered and unique. A stamp is a time, a node and that node's incarnation.
//! One run never repeats a time, and no two runs share the other two parts, so no two stamps are equal, even
//! if the wall clock jumps. Because stamps follow the wall clock, a node can also tell how old a transaction
//! is, and can describe all that it has forgotten by a single stamp.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Peer;

/// A hybrid logical clock reading, made unique by the run of the node that took it.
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

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Protocol::TwoPhase => "2pc",
            Protocol::ThreePhase => "3pc",
        })
    }
}

impl FromStr for Protocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "2pc" => Ok(Protocol::TwoPhase),
            "3pc" => Ok(Protocol::ThreePhase),
            _ => Err(format!("{text:?} is not a protocol: use 2pc or 3pc")),
        }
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

    /// The highest id of the microsecond before this one's.
    pub(crate) fn just_before(&self) -> TxId {
        TxId::new(Stamp::last_at(self.stamp.time.saturating_sub(1)), Protocol::ThreePhase)
    }

    pub(crate) fn is_three_phase(&self) -> bool {
        self.protocol == Protocol::ThreePhase
    }
}

impl fmt::Display for TxId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stamp { time, node, incarnation } = self.stamp;
        write!(f, "{}-{time:014x}-{node:08x}-{incarnation:08x}", self.protocol)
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
    let mut parts = text.split('-');
    let protocol = parts.next()?.parse().ok()?;
    let mut hex = |digits: usize| {
        let part = parts.next()?;
        let valid = part.len() == digits && part.bytes().all(|b| b.is_ascii_hexdigit());
        u64::from_str_radix(part, 16).ok().filter(|_| valid)
    };
    let stamp = Stamp { time: hex(14)?, node: hex(8)? as u32, incarnation: hex(8)? as u32 };
    parts.next().is_none().then_some(TxId { stamp, protocol })
}

/// A duration in the unit of [`Stamp::time`].
pub(crate) fn micros(duration: Duration) -> u64 {
    duration.as_micros().min(u128::from(Stamp::MAX_TIME)) as u64
}

/// A hybrid logical clock: it follows the wall clock, but never repeats or runs backwards.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Clock {
    /// The wall clock at the present step.
    pub(crate) wall: u64,
    /// The latest time in any stamp that this run has issued or seen.
    last: u64,
}

impl Clock {
    /// The time of the next stamp.
    pub(crate) fn peek(&self) -> u64 {
        self.wall.max(self.last + 1)
    }

    /// Issues a stamp that is later than all that this run has issued or seen.
    pub(crate) fn stamp(&mut self, me: Peer) -> Stamp {
        self.last = self.peek();
        Stamp { time: self.last, node: me.name.number(), incarnation: me.incarnation }
    }

    /// Moves past another node's stamp, and returns true. It returns false for a stamp more than `bound`
    /// ahead of the wall clock, so that nobody can push this clock, or a witness's floor, into the future.
    pub(crate) fn observe(&mut self, stamp: Stamp, bound: Duration) -> bool {
        let plausible = stamp.time <= self.last.max(self.wall.saturating_add(micros(bound)));
        if plausible {
            self.last = self.last.max(stamp.time);
        }
        plausible
    }
}
