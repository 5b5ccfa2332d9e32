//! The key `meta`, which says which log this is, and how values are encoded.

use assent_core::{Config, Cutover, Record, Stage, Stamp};
use etcd_client::KeyValue;

use crate::storage::{decode, encode};

/// The format of a value that released TMs can read.
pub(super) const RELEASED_FORMAT: u8 = 1;

/// The format of a value that needs charters to be understood.
const FORMAT: u8 = 2;

/// Encodes a transaction's or a run's records as the value of a key.
pub(super) fn value(records: &[Record]) -> Vec<u8> {
    let released = |record: &Record| {
        matches!(record, Record::Promised { .. } | Record::Accepted { .. } | Record::Settled { .. })
    };
    let format = if records.iter().all(released) { RELEASED_FORMAT } else { FORMAT };
    [vec![format], encode(&records)].concat()
}

/// Decodes the records in a key's value.
pub(super) fn records(pair: &KeyValue) -> Result<Vec<Record>, String> {
    let records = match pair.value().split_first() {
        Some((&(RELEASED_FORMAT | FORMAT), records)) => decode(records),
        _ => Err(format!("its value is not in format 1 or {FORMAT}; did a newer Assent write it?")),
    };
    records.map_err(|error| format!("{}: {error}", String::from_utf8_lossy(pair.key())))
}

/// The contents of the key `meta`.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Meta {
    /// The log's birth, which is also its identity.
    pub(super) birth: u64,
    /// The floor of the ids that have no charter.
    pub(super) floor: Stamp,
    pub(super) cutover: Option<Cutover>,
}

impl Meta {
    /// Decodes the key. One in the released format stands for a cutover that is still open.
    pub(super) fn read(pair: Option<KeyValue>, config: &Config) -> Result<Meta, String> {
        let pair = pair.ok_or("its keys are gone, which counts as a lost disk")?;
        let released = pair.value().first() == Some(&RELEASED_FORMAT);
        let (birth, floor, cutover) = match &records(&pair)?[..] {
            [Record::Born(birth), Record::Floor(floor)] => {
                (*birth, *floor, released.then(|| Cutover::open(config)))
            }
            [Record::Born(birth), Record::Floor(floor), Record::Cutover(cutover)] => {
                (*birth, *floor, Some(cutover.clone()))
            }
            _ => return Err("its key `meta` is not Assent's: choose another `etcd.prefix`".into()),
        };
        Ok(Meta { birth, floor, cutover })
    }

    /// Whether released TMs may still use the log, so that it must stay in their format.
    pub(super) fn is_released(&self) -> bool {
        self.cutover.as_ref().is_some_and(|cutover| cutover.stage == Stage::Open)
    }

    /// The records that the key stands for.
    pub(super) fn records(&self) -> Vec<Record> {
        let cutover = self.cutover.clone().map(Record::Cutover);
        [Record::Born(self.birth), Record::Floor(self.floor)].into_iter().chain(cutover).collect()
    }

    /// The stored value. Writes compare this and not the key's revision, because revisions start again in
    /// an etcd that was wiped.
    pub(super) fn value(&self) -> Vec<u8> {
        match self.is_released() {
            true => [vec![RELEASED_FORMAT], encode(&&self.records()[..2])].concat(),
            false => value(&self.records()),
        }
    }

    /// Applies a record, if it is about the whole log.
    pub(super) fn apply(&mut self, record: &Record) {
        match record {
            Record::Born(birth) => self.birth = *birth,
            Record::Cutover(cutover) => self.cutover = Some(cutover.clone()),
            _ => {}
        }
    }
}
