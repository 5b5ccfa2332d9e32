//! Converts charters, and what surveys and the cutover say, to and from their protobuf form.

use std::sync::Arc;

use assent_core::{Charter, Cutover, Run, Seat, Sighting, Stage, Stamp, Standing, TxId};

use crate::parts::{bounded, parse, required, roster};
use crate::v1::{cutover, sighted};
use crate::{Malformed, Result, v1};

/// The maximum length of an address. A host name has at most 253 bytes, and every log keeps a charter.
const ADDRESS_BYTES: usize = 300;

impl From<Run> for v1::Run {
    fn from(Run { node, incarnation }: Run) -> Self {
        v1::Run { node, incarnation }
    }
}

impl From<v1::Run> for Run {
    fn from(v1::Run { node, incarnation }: v1::Run) -> Self {
        Run { node, incarnation }
    }
}

impl From<&Seat> for v1::Seat {
    fn from(seat: &Seat) -> Self {
        v1::Seat { name: seat.name.to_string(), address: seat.address.clone(), log: seat.log }
    }
}

impl From<&Charter> for v1::Charter {
    fn from(charter: &Charter) -> Self {
        let all = |seats: &[Seat]| seats.iter().map(Into::into).collect();
        v1::Charter { two_phase: all(&charter.two_phase), participants: all(&charter.participants) }
    }
}

fn seats(seats: &[v1::Seat]) -> Result<Vec<Seat>> {
    let mut decoded: Vec<Seat> = Vec::new();
    for v1::Seat { name, address, log } in bounded(seats)? {
        let name = parse(name)?;
        // A witness that came twice would count twice toward a majority.
        if decoded.iter().any(|seat| seat.name == name) {
            return Err(Malformed(format!("a charter lists {name} twice")));
        }
        if address.len() > ADDRESS_BYTES {
            return Err(Malformed(format!("the address of {name} is over {ADDRESS_BYTES} bytes")));
        }
        decoded.push(Seat { name, address: address.clone(), log: *log });
    }
    Ok(decoded)
}

pub(crate) fn charter(charter: Option<v1::Charter>) -> Result<Arc<Charter>> {
    let charter = required(charter, "charter")?;
    let (two_phase, participants) = (seats(&charter.two_phase)?, seats(&charter.participants)?);
    Ok(Arc::new(Charter { two_phase, participants }))
}

pub(crate) fn encode_sighting(id: TxId, sighting: Sighting) -> v1::Sighted {
    let standing = match sighting.standing {
        Standing::Abstains => sighted::Standing::Abstains,
        Standing::Recorded => sighted::Standing::Recorded,
        Standing::Blank => sighted::Standing::Blank,
        Standing::Old => sighted::Standing::Old,
        Standing::Full => sighted::Standing::Full,
    };
    v1::Sighted {
        id: Some(id.into()),
        standing: standing.into(),
        branches: sighting.branches,
        committed: sighting.committed,
        roster: sighting.roster.map(Into::into),
    }
}

pub(crate) fn sighting(sighted: v1::Sighted) -> Result<Sighting> {
    let standing = match sighted.standing() {
        sighted::Standing::Unspecified | sighted::Standing::Abstains => Standing::Abstains,
        sighted::Standing::Recorded => Standing::Recorded,
        sighted::Standing::Blank => Standing::Blank,
        sighted::Standing::Old => Standing::Old,
        sighted::Standing::Full => Standing::Full,
    };
    let branches = bounded(&sighted.branches)?.to_vec();
    Ok(Sighting {
        standing,
        branches,
        committed: sighted.committed,
        roster: roster(sighted.roster)?,
    })
}

pub(crate) fn encode_cutover(cutover: Cutover, latest: u64) -> v1::Cutover {
    let stage = match cutover.stage {
        Stage::Open => cutover::Stage::Open,
        Stage::Paused => cutover::Stage::Paused,
        Stage::Cut => cutover::Stage::Cut,
        Stage::Done => cutover::Stage::Done,
    };
    let members = Some((&*cutover.members).into());
    v1::Cutover { members, stage: stage.into(), stamp: cutover.stamp, latest }
}

pub(crate) fn cutover(message: v1::Cutover) -> Result<Cutover> {
    let stage = match message.stage() {
        cutover::Stage::Unspecified => None,
        cutover::Stage::Open => Some(Stage::Open),
        cutover::Stage::Paused => Some(Stage::Paused),
        cutover::Stage::Cut => Some(Stage::Cut),
        cutover::Stage::Done => Some(Stage::Done),
    };
    if message.stamp.max(message.latest) > Stamp::MAX_TIME / 2 {
        return Err(Malformed("a cutover is dated later than any clock can show".into()));
    }
    let stage = required(stage, "stage")?;
    Ok(Cutover { members: charter(message.members)?, stage, stamp: message.stamp })
}
