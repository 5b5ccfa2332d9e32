//! Charters, which record who may decide a transaction.
//!
//! Every id names the *run* of the TM that issued it. A run's *charter* lists the logs that may witness its
//! ids. Nodes therefore need no agreement on the cluster's present witnesses, and may have different
//! cluster files: all of them count the same witnesses for any one id.
//!
//! **C1.** Only the run writes its charter, and it never changes a line. A seat is *blank* if the run
//! knew of no log for that node, and the run fills it in once, when it meets one. A blank seat counts in
//! the size of every majority, because another copy of the charter may have it filled.

use serde::{Deserialize, Serialize};

use crate::{Name, Peer, Stamp, TxId};

/// Tells a log from every other, also from an earlier or later log of the same node.
pub type LogId = u64;

/// One run of one TM, as its ids name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Run {
    /// [`Name::number`] of the TM.
    pub node: u32,
    /// The run's incarnation.
    pub incarnation: u32,
}

impl From<Peer> for Run {
    fn from(peer: Peer) -> Run {
        Run { node: peer.name.number(), incarnation: peer.incarnation }
    }
}

impl From<Stamp> for Run {
    fn from(stamp: Stamp) -> Run {
        Run { node: stamp.node, incarnation: stamp.incarnation }
    }
}

/// One witness in a charter.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Seat {
    /// The node.
    pub name: Name,
    /// Where to reach it once it has left the cluster file. It is empty for etcd.
    pub address: String,
    /// The only log of that node that may vote, or `None` while the seat is blank.
    pub log: Option<LogId>,
}

/// The logs that may witness the ids of one run.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Charter {
    /// The witnesses of every 2PC transaction.
    pub two_phase: Vec<Seat>,
    /// The participants that may take part in a 3PC transaction, and so witness it.
    pub participants: Vec<Seat>,
}

/// The names of some seats.
pub(crate) fn names(seats: &[Seat]) -> Vec<Name> {
    seats.iter().map(|seat| seat.name).collect()
}

impl Charter {
    /// Every seat. A participant that witnesses 2PC comes twice.
    pub fn seats(&self) -> impl Iterator<Item = &Seat> {
        self.two_phase.iter().chain(&self.participants)
    }

    /// The seat of the named node.
    pub fn seat(&self, name: Name) -> Option<&Seat> {
        self.seats().find(|seat| seat.name == name)
    }

    pub(crate) fn has_participant(&self, name: Name) -> bool {
        self.participants.iter().any(|seat| seat.name == name)
    }

    /// Whether the named node has a seat as a TM.
    pub(crate) fn has_tm(&self, name: Name) -> bool {
        self.seat(name).is_some() && !self.has_participant(name)
    }

    /// The seats that may witness `id`: under 3PC those are the participants and the owner.
    pub(crate) fn seats_for(&self, id: TxId) -> impl Iterator<Item = &Seat> {
        let participants = if id.is_three_phase() { &self.participants[..] } else { &[] };
        let counts =
            move |seat: &&Seat| !id.is_three_phase() || seat.name.number() == id.stamp.node;
        participants.iter().chain(self.two_phase.iter().filter(counts))
    }

    /// A copy in which the named node's seat has this log.
    pub(crate) fn filled(&self, name: Name, log: LogId) -> Charter {
        let mut charter = self.clone();
        for seat in charter.two_phase.iter_mut().chain(&mut charter.participants) {
            if seat.name == name {
                assert!(seat.log.is_none(), "the seat of {name} is filled twice");
                seat.log = Some(log);
            }
        }
        charter
    }

    /// Joins two copies of one run's charter. Returns `None` if they differ by more than blanks, which
    /// copies from one writer cannot.
    pub(crate) fn merged(&self, other: &Charter) -> Option<Charter> {
        let merge = |ours: &[Seat], theirs: &[Seat]| -> Option<Vec<Seat>> {
            let seats = ours.iter().zip(theirs).map(|(ours, theirs)| {
                let same = (ours.name, &ours.address) == (theirs.name, &theirs.address)
                    && ours.log.zip(theirs.log).is_none_or(|(ours, theirs)| ours == theirs);
                same.then(|| Seat { log: ours.log.or(theirs.log), ..ours.clone() })
            });
            (ours.len() == theirs.len()).then(|| seats.collect())?
        };
        Some(Charter {
            two_phase: merge(&self.two_phase, &other.two_phase)?,
            participants: merge(&self.participants, &other.participants)?,
        })
    }
}
