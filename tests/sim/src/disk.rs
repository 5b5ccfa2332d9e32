//! A witness's real log on a simulated disk, and what is known to be durable in it.

use std::collections::BTreeSet;

use assent_core::{Decision, Input, Message, Name, Peer, Protocol, Record, Stamp, TxId};
use assent_core::{LogId, Node, Replayed, Stage, Vote};
use assent_wal::{Batch, Log, MemDisk, Options};
use fastrand::Rng;

use crate::charters::Voter;
use crate::oracle::Oracle;
use crate::plan::Chance;
use crate::process::host_of;
use crate::world::{Event, World};
use crate::{Counts, Rule};

/// What a message can depend on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fact {
    Roster,
    Promise(Stamp),
    Acceptance(Stamp),
}

pub(crate) struct Disk {
    name: Name,
    disk: MemDisk,
    log: Option<Log<MemDisk>>,
    /// Records of this run that are not written yet, and how many it has appended in all.
    pending: Vec<Record>,
    appended: u64,
    write_is_due: bool,
    /// What a replay must give, or else `torn`: the same with the group that a crash cut short.
    synced: Replayed,
    torn: Option<Replayed>,
    facts: BTreeSet<(TxId, Fact)>,
    /// How many groups of records it has ever synced.
    position: u64,
    birth: u64,
    /// If it is a backup, the identity of the log that has since gone on without it.
    copy_of: Option<LogId>,
}

/// Small enough for every run to rotate and compact.
fn options() -> Options {
    Options { segment_bytes: 8 << 10, compact_after_bytes: 10 << 10, faults: None }
}

fn encode(record: &Record) -> Vec<u8> {
    postcard::to_stdvec(record).expect("every record has an encoding")
}

fn snapshot(state: &Replayed) -> Batch {
    let mut batch = Batch::default();
    state.snapshot(|record| batch.push(&encode(&record)));
    batch
}

impl Disk {
    pub(crate) fn new(name: Name) -> Disk {
        Disk {
            name,
            disk: MemDisk::new(),
            log: None,
            pending: Vec::new(),
            appended: 0,
            write_is_due: false,
            synced: Replayed::default(),
            torn: None,
            facts: BTreeSet::new(),
            position: 0,
            birth: 0,
            copy_of: None,
        }
    }

    /// A backup of what is synced.
    pub(crate) fn backup(&self) -> Disk {
        let mut copy = Disk::new(self.name);
        let mut log = Log::open(copy.disk.clone(), options(), |_| Ok(())).expect("a sound disk");
        log.write(&snapshot(&self.synced)).expect("a sound disk");
        (copy.synced, copy.position) = (self.synced.clone(), self.position);
        copy.copy_of = self.synced.log();
        copy
    }

    /// Whether it is a backup that still passes for the log that it was taken of.
    pub(crate) fn is_stale(&self) -> bool {
        self.copy_of.is_some() && self.copy_of == self.synced.log()
    }

    /// The log's identity, and how far it has synced.
    pub(crate) fn position(&self) -> Option<(LogId, u64)> {
        Some((self.synced.log()?, self.position))
    }

    pub(crate) fn stage(&self) -> Option<Stage> {
        self.synced.cutover().map(|cutover| cutover.stage)
    }

    /// Replays the log, or begins a new one with the `first` records.
    pub(crate) fn open(
        &mut self,
        first: [Record; 2],
        oracle: &mut Oracle,
    ) -> Result<Replayed, String> {
        let name = self.name;
        let failed = |error| format!("the log of {name}: {error}");
        let mut records = Vec::new();
        let mut log = Log::open(self.disk.clone(), options(), |bytes| {
            records.push(postcard::from_bytes(bytes).map_err(|error| error.to_string())?);
            Ok(())
        })
        .map_err(failed)?;
        let new = records.is_empty();
        let expected = [Some(std::mem::take(&mut self.synced)), self.torn.take()];
        records.into_iter().for_each(|record| self.on_durable(record, oracle));
        if !expected.iter().flatten().any(|witness| *witness == self.synced) {
            return Err(format!("{name} replayed {:?}, and not {expected:?}", self.synced));
        }
        if new {
            log.write(&first.iter().map(encode).collect()).map_err(failed)?;
            first.into_iter().for_each(|record| self.on_durable(record, oracle));
        }
        self.log = Some(log);
        Ok(self.synced.clone())
    }

    fn on_durable(&mut self, record: Record, oracle: &mut Oracle) {
        match &record {
            Record::Enrolled { id, .. } => self.facts.extend([(*id, Fact::Roster)]),
            Record::Promised { id, ballot } => self.facts.extend([(*id, Fact::Promise(*ballot))]),
            Record::Accepted { id, ballot, decision } => {
                self.facts.insert((*id, Fact::Acceptance(*ballot)));
                if let (Decision::Commit(_), Some(log)) = (decision, self.synced.log()) {
                    let voter = Voter { name: self.name, log, birth: self.birth };
                    oracle.on_commit_accepted(voter, *id, *ballot);
                }
            }
            Record::Born(birth) => self.birth = *birth,
            _ => {}
        }
        self.synced.apply(record);
    }

    /// Whether the record that `message` depends on, if any, is durable.
    pub(crate) fn backs(&self, message: &Message) -> bool {
        let fact = match *message {
            Message::Promised { id, ballot, .. } => (id, Fact::Promise(ballot)),
            Message::Accepted { id, ballot } => (id, Fact::Acceptance(ballot)),
            Message::Vote { branch, vote: Vote::Yes { .. } }
                if branch.tx.protocol() == Protocol::ThreePhase =>
            {
                (branch.tx, Fact::Roster)
            }
            _ => return true,
        };
        self.facts.contains(&fact)
    }

    /// Writes what is pending, or a snapshot of `node` in its place. Returns whether it compacted.
    fn flush(&mut self, node: &Node) -> Result<bool, assent_wal::Error> {
        let log = self.log.as_mut().expect("a running node's log is open");
        if log.wants_compaction() {
            let mut batch = Batch::default();
            node.snapshot(|record| batch.push(&encode(&record)));
            return log.compact(&batch).map(|()| true);
        }
        log.write(&self.pending.iter().map(encode).collect()).map(|()| false)
    }

    /// Ends the run, perhaps part of the way through a write or a compaction.
    pub(crate) fn crash(&mut self, power_cut: bool, rng: &mut Rng, counts: &mut Counts) {
        let Some(mut log) = self.log.take() else { return };
        let pending = std::mem::take(&mut self.pending);
        let mut torn = self.synced.clone();
        pending.iter().for_each(|record| torn.apply(record.clone()));
        let (what, happened) = match rng.u8(..4) {
            0 => {
                self.disk.fail_nth(rng.u64(1..20));
                ("faults: crash in a compaction", log.compact(&snapshot(&torn)).is_err())
            }
            1 | 2 => {
                self.disk.fail_nth(rng.u64(1..=3));
                let batch = pending.iter().map(encode).collect();
                ("faults: crash in a write", log.write(&batch).is_err())
            }
            _ => ("faults: crash with records unwritten", !pending.is_empty()),
        };
        counts.add(what, happened.into());
        self.disk.fail_nth(u64::MAX);
        if power_cut {
            self.disk.crash(rng.u64(..));
        }
        (self.torn, self.appended, self.write_is_due) = (Some(torn), 0, false);
    }

    pub(crate) fn crash_in_recovery(&mut self, rng: &mut Rng) {
        self.disk.fail_nth(rng.u64(1..12));
        drop(Log::open(self.disk.clone(), options(), |_| Ok(())));
        self.disk.crash(rng.u64(..));
    }
}

impl World {
    pub(crate) fn append(&mut self, run: Peer, record: Record, urgent: bool) {
        let Some(disk) = &mut self.hosts[host_of(run)].disk else {
            return self
                .oracle
                .fail(Rule::Recovers, format!("{} has no log to append to", run.name));
        };
        if let Record::Settled { id, .. } | Record::Kept { id, .. } = record {
            // Nothing hangs on the roster of a settled transaction.
            disk.facts.insert((id, Fact::Roster));
        }
        disk.pending.push(record);
        disk.appended += 1;
        // Any other record waits for an urgent one, so that crashes lose many of them.
        if urgent && !std::mem::replace(&mut disk.write_is_due, true) {
            let delay = self.latency(self.plan.rates.slow_disk);
            self.after(delay, Event::Write(run));
        }
    }

    pub(crate) fn write(&mut self, run: Peer) {
        let host = &mut self.hosts[host_of(run)];
        let process = host.process.as_ref().filter(|process| process.run == run);
        let (Some(disk), Some(process)) = (&mut host.disk, process) else { return };
        match disk.flush(&process.node) {
            Ok(true) => self.counts.note("compactions"),
            Ok(false) => {}
            Err(error) => return self.oracle.fail(Rule::Recovers, error.to_string()),
        }
        for record in std::mem::take(&mut disk.pending) {
            disk.on_durable(record, &mut self.oracle);
        }
        disk.write_is_due = false;
        disk.position += 1;
        let durable = Input::Durable(disk.appended);
        let delay = self.latency(Chance(0)) / 4;
        self.after(delay, Event::Input(run, durable));
    }
}
