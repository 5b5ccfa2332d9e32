//! A witness's log: opening it, bringing it up from the released format, and counting its records.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use assent_cluster::Cluster;
use assent_cluster::settings::join;
use assent_core::{Charter, Config, Cutover, Node, Record, Replayed, Seat, Stage, Stamp};
use serde::{Deserialize, Serialize};

use crate::crash::Crash;
use crate::storage::{Journal, Opened, Owner};
use crate::{Disks, Error, random, wall_clock};

/// The folder of a witness's log, inside the data directory.
pub const WITNESS_DIR: &str = "log";

/// The version of [`Stored`] and of the core's records. Version 1 has no charters. It becomes version 2 by
/// gaining a new `Identity`, at which the release refuses to read on.
const FORMAT: u32 = 2;

/// A record in a witness's log. A variant is stored as its index, so add new ones only at the end.
#[derive(Debug, Serialize, Deserialize)]
pub enum Stored {
    /// The node that the log belongs to. In format 1, the text lists the cluster's witnesses.
    Identity(Owner, String),
    /// A change to what the node keeps.
    Witness(Record),
    /// The last record of a snapshot: how many `Witness` records the log had had until then (E2).
    Position(u64),
}

/// Lists the witnesses of both protocols as one string. Released nodes store it, and link only to peers
/// that send the same, so its form must never change.
pub fn membership(charter: &Charter) -> String {
    let sorted = |seats: &[Seat]| join(seats.iter().map(|seat| seat.name).collect::<BTreeSet<_>>());
    format!("2pc: {}; 3pc: {}", sorted(&charter.two_phase), sorted(&charter.participants))
}

/// Whether the data directory `dir` has a witness's log.
pub(crate) fn exists(dir: &Path) -> bool {
    dir.join(WITNESS_DIR).join("manifest").exists()
}

/// A witness's running log.
pub(crate) struct WitnessLog {
    pub(crate) journal: Journal<Stored>,
    owner: Owner,
    /// How many records the log had had, in all its life, when this process opened it.
    pub(crate) opened_at: u64,
    /// How many this process has appended.
    pub(crate) appended: u64,
}

impl WitnessLog {
    /// Opens or creates the log in the data directory `dir`, and replays it.
    pub(crate) fn open(
        dir: &Path,
        cluster: &Cluster,
        config: &Config,
        new_membership: bool,
        crash: Option<Arc<Crash>>,
        disks: &Disks,
    ) -> Result<(WitnessLog, Replayed), Error> {
        let dir = dir.join(WITNESS_DIR);
        let owner = Owner { format: FORMAT, cluster: cluster.settings().name, node: config.name };
        let mut identity = None;
        let mut replayed = Replayed::default();
        let mut position = 0u64;
        let mut log = Opened::open(&dir, cluster, crash, |record| {
            match record {
                Stored::Identity(found, membership) => {
                    found.check(&owner)?;
                    identity = Some((found.format, membership));
                }
                Stored::Witness(record) => {
                    position = position.saturating_add(1);
                    replayed.apply(record);
                }
                Stored::Position(at) => position = at,
            }
            Ok(())
        })?;
        // No released node can have issued an id later than this, even if its clock is ahead of ours.
        let horizon = wall_clock() + config.timeouts.clock_skew.as_micros() as u64;
        let records = match identity {
            None => {
                tracing::info!("starting a new log in {}", dir.display());
                vec![Record::Born(horizon), Record::Identified(random()?)]
            }
            Some((format, stored)) => {
                let stored = (format < FORMAT).then_some(stored);
                keep_released_rule(stored, &replayed, config, new_membership, horizon)
                    .map_err(|error| Error(format!("{} {error}", dir.display())))?
            }
        };
        if !records.is_empty() {
            let identity = Stored::Identity(owner.clone(), String::new());
            let stored = records.iter().cloned().map(Stored::Witness);
            log.write(&[identity].into_iter().chain(stored).collect::<Vec<_>>())?;
            position = position.saturating_add(records.len() as u64);
            records.into_iter().for_each(|record| replayed.apply(record));
        }
        let journal = log.start(disks)?;
        Ok((WitnessLog { journal, owner, opened_at: position, appended: 0 }, replayed))
    }

    pub(crate) fn append(&mut self, record: Record) {
        self.appended += 1;
        self.journal.append(&Stored::Witness(record));
    }

    /// Replaces the log's records with a snapshot of `node`, if the log has grown enough.
    pub(crate) fn compact_if_due(&self, node: &Node) {
        self.journal.compact_if_due(|write| {
            write(Stored::Identity(self.owner.clone(), String::new()));
            node.snapshot(|record| write(Stored::Witness(record)));
            write(Stored::Position(self.opened_at.saturating_add(self.appended)));
        });
    }
}

/// The records that a log needs until the cutover's stamp is chosen. `released` is the list of witnesses
/// in a log of format 1.
///
/// Until then the witnesses can change only as they do in the release: with `new_membership`, on a log that
/// has no unsettled transaction.
fn keep_released_rule(
    released: Option<String>,
    replayed: &Replayed,
    config: &Config,
    new_membership: bool,
    horizon: u64,
) -> Result<Vec<Record>, String> {
    let open = Cutover::open(config);
    let listed = membership(&open.members);
    let unfinished = replayed.cutover().filter(|cutover| cutover.stage < Stage::Cut);
    let is_open = unfinished.is_none_or(|cutover| cutover.stage == Stage::Open);
    let is_new = released.is_some();
    match released.or_else(|| Some(membership(&unfinished?.members))) {
        None => Ok(Vec::new()),
        Some(stored) if stored == listed => {
            Ok(Vec::from_iter(is_new.then_some(Record::Cutover(open))))
        }
        // The witnesses on the old list may have decided transactions that this one never saw. Raising
        // the floor above them makes such a transaction read as expired. It might otherwise read as
        // aborted, although it committed.
        Some(_) if new_membership && is_open && replayed.witness().unsettled_count() == 0 => {
            Ok(vec![Record::Floor(Stamp::last_at(horizon)), Record::Cutover(open)])
        }
        Some(stored) => Err(format!(
            "was written with the witnesses ({stored}), but the cluster file gives ({listed}). They \
             cannot change until every node with an address is upgraded. Restore the file, and \
             change it once `assent nodes` no longer awaits an upgrade. If every other node already \
             runs on the new file, see docs/upgrading.md"
        )),
    }
}
